// SPDX-License-Identifier: GPL-2.0

//! The seats of protected flows, and which of them belong to one host.

use super::params::SEATS;
use crate::sched::arith::bits;

/// A protected flow's place, as an index below `SEATS`.
pub type SeatId = u8;

/// A set of seats.
#[derive(Clone, Copy, Default)]
pub struct Seats(pub u32);

impl Seats {
    pub fn set(&mut self, seat: SeatId, member: bool) {
        let bit = 1 << (seat % SEATS as u8);
        self.0 = if member { self.0 | bit } else { self.0 & !bit };
    }

    pub fn has(self, seat: SeatId) -> bool {
        self.0 & 1 << (seat % SEATS as u8) != 0
    }

    pub fn iter(self) -> impl Iterator<Item = SeatId> {
        bits(self.0).map(|seat| seat as SeatId)
    }
}

/// The hashes of a flow's source and destination.
pub type Hosts = [u16; 2];

#[derive(Default)]
pub struct Seating {
    pub taken: Seats,
    hosts: [Hosts; SEATS],
    /// The seat that a call last tried to take from another.
    tried: SeatId,
}

impl Seating {
    pub fn hosts(&self, seat: SeatId) -> Hosts {
        self.hosts[usize::from(seat) % SEATS]
    }

    pub fn take(&mut self, seat: SeatId, hosts: Hosts) {
        self.taken.set(seat, true);
        self.hosts[usize::from(seat) % SEATS] = hosts;
    }

    /// The seats with this source, and those with this destination.
    #[inline(never)]
    fn sharing(&self, hosts: Hosts) -> [u32; 2] {
        let (mut src, mut dst) = (Seats(0), Seats(0));
        for seat in self.taken.iter() {
            let theirs = self.hosts(seat);
            src.set(seat, theirs[0] == hosts[0]);
            dst.set(seat, theirs[1] == hosts[1]);
        }
        [src.0, dst.0]
    }

    /// The seats of a flow's host. An address that all seats share is a server or the router, and
    /// tells no hosts apart.
    pub fn host_of(&self, seat: SeatId) -> Seats {
        let [src, dst] = self.sharing(self.hosts(seat));
        match src == self.taken.0 || dst == self.taken.0 {
            true => Seats(src & dst),
            false => Seats(src | dst),
        }
    }

    /// The seats that may be of a flow's host, since they share either of its `hosts`.
    pub fn related(&self, hosts: Hosts) -> Seats {
        let [src, dst] = self.sharing(hosts);
        Seats(src | dst)
    }

    /// The seats that have passed for several hosts in `host_of`, and that a flow between `hosts` shows to be one.
    pub fn united_by(&self, hosts: Hosts) -> Seats {
        let first = self.taken.0.trailing_zeros() as SeatId;
        let is_common = self.sharing(self.hosts(first)).contains(&self.taken.0);
        Seats(self.taken.0 * u32::from(is_common && self.sharing(hosts) == [0; 2]))
    }

    /// The next seat in turn, if its host has two more than `ours`. One is tried at a time, to bound
    /// the work; a crowd holds most of them, so that is enough.
    pub fn seat_of_a_crowd(&mut self, ours: Hosts) -> Option<SeatId> {
        self.tried = (self.tried + 1) % SEATS as u8;
        let theirs = self.hosts(self.tried);
        let seats = |hosts| {
            let [src, dst] = self.sharing(hosts).map(u32::count_ones);
            (src * u32::from(theirs[0] != ours[0])).max(dst * u32::from(theirs[1] != ours[1]))
        };
        (seats(theirs) > seats(ours) + 1).then_some(self.tried)
    }
}
