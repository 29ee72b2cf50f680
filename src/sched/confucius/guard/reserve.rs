// SPDX-License-Identifier: GPL-2.0

//! The reserve: the part of the link in which protected flows go first.
//!
//! Each byte that the link sends, for anyone, adds its percentage to a pool of credit, so the
//! link's rate need not be known. The pool is shared out among hosts, and then among a host's
//! flows. A flow saves only a little, so what a small one does not use goes to the larger. A flow
//! with credit is served out of turn, and pays for every byte that it sends while others wait.

use super::handover::Handover;
use super::params::*;
use crate::sched::arith::bits;
use crate::sched::confucius::FlowId;
use crate::sched::time::{Ticks, Time};

/// A protected flow's place, as an index below `SEATS`.
pub type SeatId = u8;

/// A set of seats.
#[derive(Clone, Copy, Default)]
struct Seats(u32);

impl Seats {
    fn set(&mut self, seat: SeatId, member: bool) {
        let bit = 1 << (seat % SEATS as u8);
        self.0 = if member { self.0 | bit } else { self.0 & !bit };
    }

    fn has(self, seat: SeatId) -> bool {
        self.0 & 1 << (seat % SEATS as u8) != 0
    }

    fn iter(self) -> impl Iterator<Item = SeatId> {
        bits(self.0).map(|seat| seat as SeatId)
    }
}

#[derive(Clone, Copy)]
pub struct Seat {
    flow: u16,
    /// Hashes of its source and destination.
    hosts: [u16; 2],
    /// Its weight when credit is shared out.
    weight: u8,
    /// The epoch in which it last sent.
    seen: u32,
    credit: i32,
    /// Bytes sent in an epoch, smoothed.
    rate: u32,
    handover: Handover,
}

struct Row([Seat; SEATS]);

impl Default for Row {
    /// A constant is copied straight to where it is wanted; anything else goes by way of the stack.
    #[inline(always)]
    fn default() -> Self {
        const { Self([Seat::EMPTY; SEATS]) }
    }
}

impl Seat {
    const EMPTY: Self = Self {
        flow: 0,
        hosts: [0; 2],
        weight: 0,
        seen: 0,
        credit: 0,
        rate: 0,
        handover: Handover::NONE,
    };

    /// The most credit that it can save.
    fn depth(&self) -> i32 {
        (BURST + self.rate / FRAME_PART) as i32
    }
}

/// What the reserve needs to know of a flow at the end of an epoch.
pub struct Claim {
    pub flow: FlowId,
    pub hosts: [u16; 2],
    /// Whether it has shown frames, and is not just on trial.
    pub is_call: bool,
    pub is_stream: bool,
    /// Whether it sent as little as voice or a game does, in small packets.
    pub is_light: bool,
    /// Bytes sent in an epoch, smoothed.
    pub rate: u32,
}

/// Why a protected flow is served out of turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Credit,
    Handover,
}

#[derive(Default)]
pub struct Reserve {
    seats: Row,
    taken: Seats,
    calls: Seats,
    streams: Seats,
    light: Seats,
    /// Those that hold packets.
    waiting: Seats,
    /// Those with credit.
    funded: Seats,
    /// Those that have run out of it, in their present epoch and in their last.
    short: Seats,
    was_short: Seats,
    /// The seat that was served last, so that they take turns.
    last: SeatId,
    /// The seat that a call last tried to take from another.
    tried: SeatId,
    pool: u32,
    /// The link's byte count when the pool was last filled.
    counted: u32,
    /// The count before which sharing out is not worth the work.
    due: u32,
    /// The reserve in 256ths of the link.
    part: u32,
}

impl Reserve {
    fn seat(&mut self, seat: SeatId) -> &mut Seat {
        &mut self.seats.0[usize::from(seat) % SEATS]
    }

    fn seen(&self, seat: SeatId) -> &Seat {
        &self.seats.0[usize::from(seat) % SEATS]
    }

    fn on_trial(&self) -> Seats {
        Seats(self.taken.0 & !self.calls.0)
    }

    pub fn set_percent(&mut self, percent: u32) {
        self.part = percent * 256 / 100;
    }

    pub fn has_calls(&self) -> bool {
        self.calls.0 != 0
    }

    /// The calls that hold packets.
    pub fn waiting_calls(&self) -> u32 {
        (self.waiting.0 & self.calls.0).count_ones()
    }

    #[inline(always)]
    pub fn is_idle(&self) -> bool {
        self.waiting.0 == 0
    }

    pub fn set_waiting(&mut self, seat: SeatId, waiting: bool) {
        self.waiting.set(seat, waiting);
    }

    /// The number of protected flows.
    pub fn flows(&self) -> u32 {
        self.taken.0.count_ones()
    }

    fn is_absent(&self, seat: SeatId, epoch: u32) -> bool {
        epoch.wrapping_sub(self.seen(seat).seen) > ABSENT && !self.waiting.has(seat)
    }

    /// Whether a flow has lately wanted more than its part.
    pub fn is_short(&self, seat: SeatId) -> bool {
        self.short.has(seat) || self.was_short.has(seat)
    }

    /// Whether it does now, with no handover left.
    pub fn is_overdrawn(&self, seat: SeatId) -> bool {
        self.short.has(seat) && self.seen(seat).handover.is_spent()
    }

    /// The most bytes that a flow can send in an epoch without having sped up.
    pub fn most_usual(&self, seat: SeatId) -> u32 {
        self.seen(seat).handover.most_usual()
    }

    /// Whether any flow is handing bandwidth over.
    pub fn is_handing_over(&self) -> bool {
        self.short.0 | self.was_short.0 != 0
    }

    /// Finds a seat for a flow, and also gives the flow that had it, if any. A call may take the
    /// seat of a flow on trial, or of a host that has many more.
    pub fn take_seat(&mut self, claim: &Claim) -> Option<(SeatId, Option<FlowId>)> {
        let (seat, evicted) = match Seats(!self.taken.0).iter().next() {
            Some(seat) => (seat, None),
            None if claim.is_call => {
                let on_trial = self.on_trial().iter().next();
                let seat = on_trial.or_else(|| self.seat_of_a_crowd(claim))?;
                (seat, Some(self.seen(seat).flow.into()))
            }
            None => return None,
        };
        self.leave_seat(seat);
        self.taken.set(seat, true);
        self.seat(seat).flow = claim.flow as u16;
        Some((seat, evicted))
    }

    /// The next seat in turn, if its host has two more than the claimant's. One is tried at a
    /// time, to bound the work; a crowd holds most of them, so that is enough.
    fn seat_of_a_crowd(&mut self, claim: &Claim) -> Option<SeatId> {
        self.tried = (self.tried + 1) % SEATS as u8;
        let (theirs, ours) = (self.seen(self.tried).hosts, claim.hosts);
        let seats = |hosts: [u16; 2]| {
            let count = |end: usize| {
                let same = |seat: &&Seat| seat.hosts[end % 2] == hosts[end % 2];
                self.seats.0.iter().filter(same).count()
            };
            (0..2)
                .filter(|&end| theirs[end] != ours[end])
                .map(count)
                .max()
        };
        (seats(theirs)? > seats(ours)? + 1).then_some(self.tried)
    }

    #[inline(never)]
    pub fn leave_seat(&mut self, seat: SeatId) {
        for seats in [
            &mut self.taken,
            &mut self.calls,
            &mut self.waiting,
            &mut self.funded,
            &mut self.short,
            &mut self.was_short,
        ] {
            seats.set(seat, false);
        }
        *self.seat(seat) = Seat::EMPTY;
    }

    /// A flow's weight among `rivals`: a host's weight over the number of its flows, of which one
    /// that sends less than this one counts only in part. An address that all of them share is a
    /// server or the router, and tells no hosts apart.
    fn weight(&self, hosts: [u16; 2], rate: u32, rivals: Seats) -> u8 {
        let rate = rate.clamp(1, MAX_GRANT);
        let (mut all, mut same) = (0, [0; 2]);
        for seat in rivals.iter().map(|seat| self.seen(seat)) {
            let part = seat.rate.clamp(1, rate);
            all += part;
            same[0] += part * u32::from(seat.hosts[0] == hosts[0]);
            same[1] += part * u32::from(seat.hosts[1] == hosts[1]);
        }
        let own = match same {
            [src, dst] if src == all || dst == all => src.min(dst),
            [src, dst] => src.max(dst),
        };
        (HOST_WEIGHT * rate / own.max(rate).max(1)) as u8
    }

    /// Closes a seated flow's epoch.
    pub fn renew(&mut self, seat: SeatId, claim: &Claim, epoch: u32, had_room: bool) {
        let short = self.short.has(seat);
        self.short.set(seat, false);
        self.was_short.set(seat, short);
        self.calls.set(seat, claim.is_call);
        self.streams.set(seat, claim.is_stream);
        self.light.set(seat, claim.is_light);
        let own = self.seat(seat);
        (own.hosts, own.rate) = (claim.hosts, claim.rate.min(MAX_GRANT));
        let tier = if claim.is_call {
            self.calls
        } else {
            self.on_trial()
        };
        let weight = self.weight(claim.hosts, claim.rate, tier);

        let own = self.seat(seat);
        (own.weight, own.seen) = (weight, epoch);
        own.handover.close_epoch(claim.rate, had_room, short);
        if had_room {
            // By weight, or a host would have a burst for each of its flows.
            let burst = own.depth() / HOST_WEIGHT as i32 * i32::from(weight);
            own.credit = own.credit.max(burst);
            self.funded.set(seat, true);
        }
    }

    /// Adds what the link has sent, up to its byte count `served`, to the pool, and shares that out.
    #[inline(never)]
    pub fn share_out(&mut self, served: u32) {
        let sent = served.wrapping_sub(core::mem::replace(&mut self.counted, served));
        self.pool += (sent.min(MAX_GRANT - 1) * self.part) >> 8;
        let mut wanting = 0;
        for tier in [self.calls, self.on_trial()] {
            wanting = self.fill(tier);
            if wanting > 0 {
                break;
            }
        }
        self.pool = self.pool.min(if wanting > 0 { MAX_GRANT } else { BURST });
        self.due = served.wrapping_add(wanting * LEAST_GRANT);
    }

    fn share_out_if_due(&mut self, served: u32) {
        if served.wrapping_sub(self.due) as i32 > 0 {
            self.share_out(served);
        }
    }

    /// Shares the pool among a tier's flows. Returns how many of them could take more.
    fn fill(&mut self, tier: Seats) -> u32 {
        let wants = |seat: &Seat| u32::from(seat.weight) * u32::from(seat.credit < seat.depth());
        let weights: u32 = tier.iter().map(|seat| wants(self.seen(seat))).sum();
        let Some(unit) = self.pool.checked_div(weights) else {
            return 0;
        };
        let mut wanting = 0;
        for id in tier.iter() {
            let seat = self.seat(id);
            let grant = (unit * wants(seat)).min((seat.depth() - seat.credit).max(0) as u32);
            seat.credit += grant as i32;
            wanting += u32::from(wants(seat) > 0);
            let funded = seat.credit > 0;
            self.funded.set(id, funded);
            self.pool -= grant;
        }
        wanting
    }

    /// The next waiting flow that has credit. Light flows come first, or a video's saved credit would
    /// silence them for seconds when the link collapses. Then come calls, and last flows on trial.
    pub fn next_funded(&mut self, served: u32) -> Option<FlowId> {
        let starved = self.waiting.0 & !self.funded.0 != 0;
        if starved {
            self.share_out_if_due(served);
        }
        let ready = self.waiting.0 & self.funded.0;
        let first = match (ready & self.light.0, ready & self.calls.0) {
            (0, 0) => ready,
            (0, calls) => calls,
            (light, _) => light,
        };
        let seat = self.in_turn(first).next()?;
        Some(self.seen(seat).flow.into())
    }

    /// The next flow whose handover lets it send. `delay` gives the wait of a flow's oldest packet.
    pub fn next_late(
        &mut self,
        now: Time,
        delay: impl Fn(FlowId) -> Option<Ticks>,
    ) -> Option<FlowId> {
        self.in_turn(self.waiting.0).find_map(|id| {
            let steady = self.streams.has(id);
            let seat = self.seat(id);
            let flow = FlowId::from(seat.flow);
            let late = !seat.handover.is_spent() && seat.handover.is_due(now, delay(flow)?, steady);
            late.then_some(flow)
        })
    }

    /// The seats in `mask`, from the one after the last served.
    fn in_turn(&self, mask: u32) -> impl Iterator<Item = SeatId> {
        let first = self.last + 1;
        bits(mask.rotate_right(first.into()))
            .map(move |seat| (seat as SeatId + first) % SEATS as u8)
    }

    /// Charges a flow for a packet that it has sent while others waited.
    pub fn charge(&mut self, id: SeatId, size: u32, grant: Option<Grant>, served: u32) {
        self.last = id % SEATS as u8;
        let seat = self.seat(id);
        if grant == Some(Grant::Handover) {
            seat.handover.spend(size);
        } else {
            let size = size.min(MAX_GRANT) as i32;
            seat.credit = (seat.credit - size).max(-MAX_DEBT.max(size));
        }
        if seat.credit <= 0 {
            self.funded.set(id, false);
            self.share_out_if_due(served);
            // Credit that is spent as it comes in is a shortage too.
            if self.seen(id).credit < size as i32 {
                self.short.set(id, true);
            }
        }
    }

    /// Notes that a flow has another index, in a new table.
    pub fn move_flow(&mut self, seat: SeatId, flow: FlowId) {
        self.seat(seat).flow = flow as u16;
    }

    /// Keeps only the seats that `keep` accepts. It is also told whether the flow has fallen silent.
    pub fn retain(&mut self, mut keep: impl FnMut(SeatId, FlowId, bool) -> bool, epoch: u32) {
        for seat in self.taken.iter() {
            if !keep(
                seat,
                self.seen(seat).flow.into(),
                self.is_absent(seat, epoch),
            ) {
                self.leave_seat(seat);
            }
        }
    }
}
