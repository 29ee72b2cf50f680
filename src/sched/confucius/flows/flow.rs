// SPDX-License-Identifier: GPL-2.0

//! One flow's queue, and what each part of the scheduler keeps with it.

use super::activity::Activity;
use crate::sched::confucius::aqm::Codel;
use crate::sched::confucius::classes::Member;
use crate::sched::confucius::clock::Clock;
use crate::sched::confucius::fair::Share;
use crate::sched::confucius::guard::Record;
use crate::sched::packet::{Held, Packet, Queue};
use crate::sched::time::{Ticks, Time};

/// Epochs of silence after which a flow is new again.
pub const FORGET: u32 = 10;

#[derive(Default)]
pub struct Flow<Q> {
    pub queue: Q,
    pub held: Held,
    pub activity: Activity,
    pub guard: Record,
    pub member: Member,
    pub share: Share,
    pub codel: Codel,
    /// Its position among the flows that hold packets.
    pub(super) rank: u16,
    /// Whether its addresses are on record.
    pub is_named: bool,
    /// Whether its packets have asked for early marks.
    pub is_scalable: bool,
}

// Two cache lines, in the kernel.
const _: () = assert!(size_of::<Flow<[usize; 2]>>() <= 128);

impl<Q> Flow<Q> {
    /// Makes an empty queue, which has no seat, a new flow's. `Classes` does the same for `member`.
    pub fn begin(&mut self, tin: usize, epoch: u32) {
        (self.activity, self.share) = (Activity::new(epoch), Share::new(tin));
        (self.guard, self.codel) = Default::default();
        (self.is_named, self.is_scalable) = (false, false);
    }

    /// Whether it holds packets, or has lately.
    pub fn is_live(&self, epoch: u32) -> bool {
        self.held.packets > 0 || self.member.silence(epoch) <= FORGET
    }

    /// Whether an epoch or a round has ended since it was last reviewed.
    pub fn is_behind(&self, clock: &Clock) -> bool {
        self.activity.is_behind(clock.epoch) || self.member.round != clock.round
    }

    /// How long its oldest packet has waited.
    pub fn waited<P: Packet>(&self, now: Time) -> Option<Ticks>
    where
        Q: Queue<P>,
    {
        Some(now.since(self.queue.front()?.note().arrival))
    }
}
