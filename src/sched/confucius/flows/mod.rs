// SPDX-License-Identifier: GPL-2.0

//! One flow's queue, and what each part of the scheduler knows about it.

pub(super) mod backlogs;
pub(super) mod hosts;
pub(super) mod table;

use super::aqm::{Codel, Phase};
use super::classes::classify::Occupancy;
use super::classes::lists::Mark;
use super::classes::Class;
use super::clock::{smoothed, Clock};
use super::guard::{Expected, Pauses, Record};
use super::l4s::Scalable;
use crate::sched::flowkey::Endpoints;
use crate::sched::packet::{Held, Packet, Queue};
use crate::sched::time::{Ticks, Time};
use hosts::Share;

/// Epochs of silence after which a flow is new again.
pub(super) const FORGET: u32 = 10;

/// A flow is young until it has sent this much since its last pause: a large web object.
const YOUNG_BYTES: u32 = 256 << 10;

/// Where a flow waits for its turn.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Place {
    /// Nowhere: it is empty, or it holds the only packet.
    #[default]
    None,
    /// In a lane for sparse flows, outside the classes.
    Express,
    /// Among the handshakes that are held back on ingress.
    OnHold,
    /// In a lane for sparse flows that belongs to Q_new.
    Newcomer,
    /// On its class's wheel.
    Wheel,
}

/// Where a new flow starts, on the counts that order flows.
pub(super) struct Start {
    pub cohort: u32,
    pub served: u32,
}

/// What is remembered of a flow through a long pause.
pub(super) struct Past {
    guard: Record,
    reviewed: u32,
    born: u32,
}

/// A flow's source and destination. They are kept apart from it, because few packets need them.
pub(super) type Addresses = [[u32; 4]; 2];

/// The rest of its `Endpoints`.
#[derive(Clone, Copy, Default)]
pub(super) struct Ports {
    numbers: [u16; 2],
    ip_version: u8,
    protocol: u8,
}

impl Ports {
    pub fn of(ends: &Endpoints) -> Self {
        Self {
            numbers: [ends.sport, ends.dport],
            ip_version: ends.ip_version,
            protocol: ends.protocol,
        }
    }

    pub fn between(self, [src, dst]: Addresses) -> Endpoints {
        Endpoints {
            src,
            dst,
            sport: self.numbers[0],
            dport: self.numbers[1],
            ip_version: self.ip_version,
            protocol: self.protocol,
        }
    }
}

/// In the kernel it takes two cache lines. A packet touches only the first, which ends with the
/// start of `occupancy`, unless it is late, or fills or empties the queue.
#[derive(Default)]
#[repr(C, align(8))]
pub(super) struct Flow<Q> {
    pub queue: Q,
    /// Gives a queue of two pointers the same room on every processor.
    padding: [u8; 16 - 2 * size_of::<usize>()],
    pub held: Held,
    /// Bytes sent since its last review.
    pub sent: u32,
    pub guard: Record,
    pub share: Share,
    /// The clock's stamp when it was last reviewed.
    pub stamp: u16,
    pub class: Class,
    pub place: Place,
    pub phase: Phase,
    /// Whether its addresses have been looked up.
    pub named: bool,
    /// Bytes that each turn costs besides its packet's, once the ACK filter has thinned it.
    pub surcharge: u8,
    pub scalable: Scalable,
    pub occupancy: Occupancy,
    pub codel: Codel,
    pub pauses: Pauses,
    /// The link's byte count at which its last packets will have been its fair share.
    pub even_at: u32,
    /// Its position among the flows that hold packets.
    pub rank: u16,
    /// The epoch in which it began, or last came back from a pause. It wraps.
    pub woken: u16,
    /// The epoch in which it last ran empty; 0 if it never held a packet.
    pub emptied: u32,
    /// When it joined Q_new, on the clock of `Ages`.
    pub cohort: u32,
    /// The epoch in which it was last reviewed.
    pub reviewed: u32,
    /// The epoch in which it began.
    pub born: u32,
    /// Bytes sent between its last pause and its last review.
    pub burst: u32,
    /// Bytes sent in an epoch, smoothed.
    pub rate: u32,
    pub expected: Expected,
    pub ports: Ports,
    /// Whether it came back from a pause lately.
    pub woke: bool,
    /// When it last left its class's wheel.
    pub left: Mark,
}

const _: () = {
    type InKernel = Flow<[usize; 2]>;
    assert!(size_of::<InKernel>() == 128 && core::mem::offset_of!(InKernel, occupancy) == 60);
};

impl<Q: Default> Flow<Q> {
    /// Makes an empty queue a new flow's.
    #[inline(always)]
    pub fn begin(&mut self, clock: &Clock, start: &Start) {
        let new = Self {
            stamp: clock.stamp,
            reviewed: clock.epoch,
            born: clock.epoch,
            woken: clock.epoch as u16,
            cohort: start.cohort,
            even_at: start.served,
            ..Self::default()
        };
        // There is nothing to free, and a call that might would hide the new state from the compiler.
        core::mem::forget(core::mem::replace(self, new));
    }
}

impl<Q> Flow<Q> {
    pub fn take_past(&mut self) -> Past {
        Past {
            guard: core::mem::take(&mut self.guard),
            reviewed: self.reviewed,
            born: self.born,
        }
    }

    /// Gives a flow that is back from a pause the guard's verdict on it, to be renewed at once.
    pub fn remember(&mut self, past: Past) {
        (self.guard, self.reviewed, self.born) = (past.guard, past.reviewed, past.born);
        self.stamp = self.stamp.wrapping_sub(1);
    }

    /// Notes that it has been empty for a whole round. Its queue was then no standing one, and a turn
    /// that it took in advance is paid back.
    #[inline(always)]
    pub fn forgive(&mut self) {
        self.phase = Phase::Below;
        self.scalable = self.scalable.min(Scalable::InTurn);
    }

    pub fn is_young(&self) -> bool {
        self.burst.saturating_add(self.sent) < YOUNG_BYTES
    }

    /// How long its oldest packet has waited.
    pub fn waited<P: Packet>(&self, now: Time) -> Option<Ticks>
    where
        Q: Queue<P>,
    {
        Some(now.since(self.queue.front()?.note().arrival))
    }

    /// Sums up the epochs that have ended since its last review, and returns how many they are.
    pub fn close_epochs(&mut self, epoch: u32) -> u32 {
        let epochs = epoch.wrapping_sub(core::mem::replace(&mut self.reviewed, epoch));
        if let Some(latest) = self.sent.checked_div(epochs) {
            self.rate = smoothed(self.rate, latest);
            // The first review after a pause closes the time before it.
            if self.woke && epochs > 1 {
                self.burst = 0;
            } else {
                (self.woke, self.burst) = (false, self.burst.saturating_add(self.sent));
            }
            self.sent = 0;
            self.occupancy.age(epochs);
        }
        epochs
    }
}
