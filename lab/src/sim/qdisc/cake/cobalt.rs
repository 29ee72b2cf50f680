// SPDX-License-Identifier: GPL-2.0-only
//! COBALT, cake's AQM: CoDel for senders that slow down, and BLUE for those that fill the memory.

use std::time::Duration;

use sched::packet::Packet as _;

use crate::sim::packet::Packet;

/// BLUE's chance of a drop is in so many parts. It falls by one at a time, and rises by `RISE`.
const CERTAIN: u32 = 4096;
const RISE: u32 = 16;

#[derive(Clone, Copy, Default)]
pub struct Timing {
    pub target: Duration,
    pub interval: Duration,
}

#[derive(Default)]
pub struct Cobalt {
    late: bool,
    count: u32,
    /// The time between signals, in intervals. As in the kernel, it is zero until the count first
    /// takes a step, so a queue's first signal ever comes at once.
    spacing: f64,
    /// When the next signal is due; or with no count, when the queue may be given up.
    next: Duration,
    chance: u32,
    chance_changed: Duration,
}

impl Cobalt {
    fn step(&mut self, change: i32, timing: Timing) {
        self.count = self.count.saturating_add_signed(change);
        let count = f64::from(self.count.max(1));
        // For larger counts, the kernel makes do with one step of Newton's method.
        self.spacing = match self.count {
            ..16 => count.sqrt().recip(),
            _ => self.spacing * (3.0 - count * self.spacing * self.spacing) / 2.0,
        };
        self.next += timing.interval.mul_f64(self.spacing);
    }

    fn is_due(&self, now: Duration) -> bool {
        self.count > 0 && now >= self.next
    }

    fn set_chance(&mut self, now: Duration, chance: u32, timing: Timing) {
        if now > self.chance_changed + timing.target {
            (self.chance, self.chance_changed) = (chance.min(CERTAIN), now);
        }
    }

    pub fn overflowed(&mut self, now: Duration, timing: Timing) {
        self.set_chance(now, self.chance + RISE, timing);
        (self.late, self.count, self.next) = (true, self.count.max(1), now);
    }

    /// The queue's turn found it empty. Gives whether all is now forgotten.
    pub fn rests(&mut self, now: Duration, timing: Timing) -> bool {
        if self.chance > 0 {
            self.set_chance(now, self.chance - 1, timing);
        }
        self.late = false;
        if self.is_due(now) {
            self.step(-1, timing);
        }
        self.chance == 0 && self.count == 0 && now >= self.next
    }

    /// Whether to drop the packet that leaves now. CoDel marks it instead if it can; BLUE never does.
    pub fn drops(
        &mut self,
        now: Duration,
        (packet, late): (&mut Packet, bool),
        timing: Timing,
        random: &mut fastrand::Rng,
    ) -> bool {
        let (due, mut behind) = (self.is_due(now), now > self.next);
        if late && !self.late {
            self.next = now + timing.interval.mul_f64(self.spacing);
        }
        (self.late, self.count) = (late, self.count.max(late.into()));
        if due && late {
            self.step(1, timing);
            behind = now > self.next;
        }
        // Between runs of signals, the count falls as fast as it rose.
        while !late && self.is_due(now) {
            self.step(-1, timing);
            behind = false;
        }
        let drops = (due && late && !packet.mark())
            || (self.chance > 0 && random.u32(..CERTAIN) < self.chance);
        if self.count == 0 {
            self.next = now + timing.interval;
        } else if behind && !drops {
            self.next = now;
        }
        drops
    }
}
