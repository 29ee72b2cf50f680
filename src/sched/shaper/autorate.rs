// SPDX-License-Identifier: GPL-2.0

//! Estimates the rate of the link before us from the packets that it delivers.
//!
//! The method and its gains are those of cake's `autorate-ingress`. Radio links deliver in bursts,
//! so a sample runs from one unusually long gap between packets to the next.

use crate::sched::arith::div64;

const SECOND_NS: u64 = 1_000_000_000;

/// The least time between changes of the shaper's rate.
const HOLD_NS: u64 = 250_000_000;

/// The shaper stays this fraction below the estimate, so that the queue forms here.
const MARGIN: u64 = 16;

/// Moves an average a quarter of the way up to a sample, or 1/256 of the way down.
pub fn follow_peaks(average: u64, sample: u64) -> u64 {
    match sample.checked_sub(average) {
        Some(rise) => average + rise / 4,
        None => average - (average - sample) / 256,
    }
}

/// The estimator.
#[derive(Default)]
pub struct Autorate {
    capacity: u64,
    long_gap_ns: u64,
    last_packet_ns: u64,
    sample_began_ns: u64,
    sample_bytes: u32,
    next_change_ns: u64,
}

impl Autorate {
    /// Starts from a guess, in bytes per second.
    pub fn new(now_ns: u64, capacity: u64) -> Self {
        Self {
            capacity,
            last_packet_ns: now_ns,
            sample_began_ns: now_ns,
            next_change_ns: now_ns + HOLD_NS,
            ..Self::default()
        }
    }

    /// The estimate, in bytes per second.
    pub fn capacity(&self) -> u64 {
        self.capacity
    }

    /// Notes a packet. Returns the shaper's new rate, if it is time for one.
    #[inline(never)]
    pub fn arrived(&mut self, now_ns: u64, size: u32) -> Option<u64> {
        let gap = now_ns.saturating_sub(self.last_packet_ns).min(SECOND_NS);
        self.last_packet_ns = now_ns;
        self.sample_bytes = self.sample_bytes.saturating_add(size);
        self.long_gap_ns = follow_peaks(self.long_gap_ns, gap);
        if gap <= self.long_gap_ns {
            return None;
        }
        let bytes = u64::from(core::mem::take(&mut self.sample_bytes));
        let began = core::mem::replace(&mut self.sample_began_ns, now_ns);
        let sample = div64(bytes * SECOND_NS, now_ns.saturating_sub(began));
        self.capacity = follow_peaks(self.capacity, sample);
        if now_ns < self.next_change_ns {
            return None;
        }
        self.next_change_ns = now_ns + HOLD_NS;
        Some(self.capacity - self.capacity / MARGIN)
    }
}
