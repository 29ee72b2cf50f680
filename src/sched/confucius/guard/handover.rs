// SPDX-License-Identifier: GPL-2.0

//! Hands over gradually what a call sends beyond its part of the reserve.
//!
//! Cut to its part at once, the call would queue for seconds before it had slowed down. So for a
//! while, a packet that has waited for an allowance is sent all the same. WebRTC yields to rising
//! delay and ignores constant delay, so the allowance climbs, falls back, and climbs again.

use super::params::*;
use crate::sched::confucius::clock::smoothed;
use crate::sched::time::{Ticks, Time};

/// One call's handover.
#[derive(Clone, Copy)]
pub struct Handover {
    /// When the allowance last began to climb, while a handover is under way.
    began: Option<Time>,
    /// Bytes in an epoch before it began. The call may keep that rate, but not raise it.
    usual: u32,
    /// Bytes that may still be sent in this epoch.
    budget: u32,
    /// The bytes that its sender offers in an epoch, smoothed, and that rate when it last slowed down.
    offered: u32,
    slowed_to: u32,
    epochs_left: u8,
    /// The epochs for which it still counts as slowing down.
    slowing: u8,
}

impl Handover {
    pub const NONE: Self = Self {
        began: None,
        usual: 0,
        budget: 0,
        offered: 0,
        slowed_to: 0,
        epochs_left: 0,
        slowing: 0,
    };

    /// Whether the call can get no more than its part.
    pub fn is_spent(&self) -> bool {
        self.epochs_left == 0
    }

    /// The most bytes in an epoch that show no speeding up.
    pub fn most_usual(&self) -> u32 {
        self.usual.saturating_add(self.usual / USUAL_MARGIN)
    }

    /// Closes an epoch in which the call sent at `rate`. Time is earned only while the link has
    /// room, when it costs nobody anything.
    pub fn close_epoch(&mut self, rate: u32, had_room: bool, was_short: bool) {
        if had_room {
            self.epochs_left = (self.epochs_left + HANDOVER_EARNED).min(HANDOVER);
            self.usual = rate.max(self.usual - self.usual / USUAL_DECAY);
        } else if was_short {
            // Chromium hardly yields until its handover ends, and needs a moment to begin.
            if self.epochs_left == 1 {
                self.slowing = SLOWING;
            }
            self.epochs_left = self.epochs_left.saturating_sub(1);
        }
        if !was_short {
            self.began = None;
        }
        self.budget = if self.is_spent() { 0 } else { self.usual };
    }

    /// Notes the bytes that have `arrived` in an epoch, to tell whether the sender is giving way.
    pub fn follow_sender(&mut self, arrived: u32, was_short: bool) {
        self.offered = smoothed(self.offered, arrived);
        self.slowing = self.slowing.saturating_sub(1);
        if !was_short {
            self.slowed_to = self.offered;
        } else if self.offered < self.slowed_to - self.slowed_to / RATE_STEP {
            (self.slowed_to, self.slowing) = (self.offered, SLOWING);
        }
    }

    /// The wait that the AQM leaves to a call which others squeeze: a long one while it is slowing
    /// down, and otherwise only what the handover itself imposes.
    pub fn patience(&self) -> Ticks {
        match (self.slowing, self.epochs_left) {
            (1.., _) => PATIENCE,
            (0, 1..) => DEADLINE,
            (0, 0) => 0,
        }
    }

    /// Whether a packet that has waited for `delay` must go now. A `steady` call's allowance stays
    /// at the ceiling: BBR would take the burst after a fall for bandwidth.
    pub fn is_due(&mut self, now: Time, delay: Ticks, steady: bool) -> bool {
        if self.budget == 0 {
            return false;
        }
        let began = self.began.get_or_insert(now);
        let mut allowance = FLOOR + now.since(*began) / CLIMB_DIVISOR;
        if allowance > CEILING && !steady {
            (*began, allowance) = (now, FLOOR);
        }
        delay >= allowance.min(CEILING)
    }

    /// Pays for such a packet. Returns whether another may follow in this epoch.
    pub fn spend(&mut self, size: u32) -> bool {
        self.budget = self.budget.saturating_sub(size);
        self.budget > 0
    }
}
