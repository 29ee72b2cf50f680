// SPDX-License-Identifier: GPL-2.0

//! Times CoDel's first signal to a flow that shares the link.
//!
//! A lone flow needs a queue for a whole round trip, or the link idles when it slows down. In a crowd
//! the others fill what it gives up, so it can be signalled sooner, as long as they do not all slow
//! down together.

use crate::sched::time::{Ticks, Time};

/// Only a flow within this fraction of the fastest one's rate is signalled early. Otherwise senders
/// that heed signals would lose their share to those that do not, such as BBR.
const LEADER_PART: u32 = 8;

/// The fastest rate is forgotten by this fraction in each epoch.
const DECAY: u32 = 32;

/// What is known of the flows whose queues stand above the target.
#[derive(Default)]
pub(super) struct Crowd {
    /// The most bytes in an epoch that any of them has lately sent.
    fastest: u32,
    /// When any of them was last signalled.
    pub signalled: Time,
}

impl Crowd {
    pub(super) fn end_epoch(&mut self) {
        self.fastest -= self.fastest / DECAY;
    }

    /// Notes a flow's `rate`, and tells whether it is among the fastest.
    pub(super) fn is_leader(&mut self, rate: u32) -> bool {
        self.fastest = self.fastest.max(rate);
        rate >= self.fastest - self.fastest / LEADER_PART
    }

    /// The part of an `interval` for which a queue must stand, with `rivals` other flows waiting.
    pub(super) fn patience(interval: Ticks, rivals: u32) -> Ticks {
        interval / (rivals << 1 | 1)
    }

    /// How much longer its signal must then wait, so that two intervals go round the crowd.
    pub(super) fn wait(&self, now: Time, interval: Ticks, rivals: u32) -> Ticks {
        let spacing = match rivals {
            0 => 0,
            _ => 2 * interval / rivals.saturating_add(1),
        };
        spacing.saturating_sub(now.since(self.signalled))
    }
}
