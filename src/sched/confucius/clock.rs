// SPDX-License-Identifier: GPL-2.0

//! The slow beats of the scheduler.
//!
//! Nothing scans the flow table when a period ends. Only a count changes, and each flow catches
//! up when it next sends, so periodic work is spread over the packets.

use crate::sched::arith::saturate;

/// The period over which rates are measured and idleness is counted.
pub(super) const EPOCH_NS: u32 = 100_000_000;
pub(super) const EPOCHS_PER_SECOND: u32 = 10;

/// The count starts here, so that a flow with no history looks long idle.
const FIRST_EPOCH: u32 = 1000;

/// A rate after one more epoch, in which there were so many `bytes`. It moves a quarter of the way.
pub(super) fn smoothed(rate: u32, bytes: u32) -> u32 {
    const SMOOTHING: u32 = 4;
    rate - rate.div_ceil(SMOOTHING) + bytes / SMOOTHING
}

pub(super) struct Clock {
    pub epoch: u32,
    /// The count of reclassifications.
    pub round: u8,
    next_epoch_ns: u64,
    next_round_ns: u64,
}

impl Clock {
    pub(super) fn new() -> Self {
        Self {
            epoch: FIRST_EPOCH,
            round: 0,
            next_epoch_ns: 0,
            next_round_ns: 0,
        }
    }

    pub(super) fn next_ns(&self) -> u64 {
        self.next_epoch_ns.min(self.next_round_ns)
    }

    /// Returns how many epochs have ended; about forty for any longer time.
    pub(super) fn pass_epochs(&mut self, now_ns: u64) -> u32 {
        let Some(late) = now_ns.checked_sub(self.next_epoch_ns) else {
            return 0;
        };
        let late = saturate(late);
        let epochs = 1 + late / EPOCH_NS;
        self.next_epoch_ns = now_ns + u64::from(EPOCH_NS - late % EPOCH_NS);
        self.epoch = self.epoch.wrapping_add(epochs);
        epochs
    }

    /// Returns whether a round has ended.
    pub(super) fn pass_round(&mut self, now_ns: u64, interval_us: u32) -> bool {
        if now_ns < self.next_round_ns {
            return false;
        }
        self.next_round_ns = now_ns + u64::from(interval_us) * 1000;
        self.round = self.round.wrapping_add(1);
        true
    }

    /// Ends the round at the next packet, so that a new interval applies.
    pub(super) fn cut_round(&mut self) {
        self.next_round_ns = 0;
    }
}
