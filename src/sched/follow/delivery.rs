// SPDX-License-Identifier: GPL-2.0

//! The rate at which the link has lately delivered.

use crate::sched::acks::precedes;
use crate::sched::arith::div64;
use crate::sched::time::{millis, Ticks, Time};

const POINTS: usize = 16;
const SPACING: Ticks = millis(10);

/// A rate is taken over at least so long and so many bytes, but reaches back no further than the longest span.
const LEAST_SPAN: Ticks = millis(50);
const LEAST_BYTES: u32 = 9000;
const LONGEST_SPAN: Ticks = millis(400);

/// A running count of bytes, at a few moments.
#[derive(Default)]
pub struct Delivery {
    points: [(Time, u32); POINTS],
    newest: usize,
    latest: (Time, u32),
}

impl Delivery {
    /// Notes that the link has delivered a `total` of bytes by `now`. It wraps.
    pub fn note(&mut self, now: Time, total: u32) {
        self.latest = (now, total);
        if now.since(self.points[self.newest % POINTS].0) >= SPACING {
            self.newest = (self.newest + 1) % POINTS;
            self.points[self.newest % POINTS] = self.latest;
        }
    }

    /// Whether a `total` is news. After a pause any is, since the count may have gone round meanwhile.
    pub fn is_news(&self, now: Time, total: u32) -> bool {
        !precedes(total, self.latest.1) || now.since(self.latest.0) > LONGEST_SPAN
    }

    /// Bytes per second, or 0 during a pause and right after it.
    pub fn rate(&self, now: Time) -> u64 {
        let (mut span, mut bytes) = (0, 0);
        for back in 0..POINTS {
            let (time, total) = self.points[(self.newest + POINTS - back) % POINTS];
            let is_enough = span >= LEAST_SPAN && bytes >= LEAST_BYTES;
            if is_enough || self.latest.0.since(time) > LONGEST_SPAN {
                break;
            }
            (span, bytes) = (self.latest.0.since(time), self.latest.1.wrapping_sub(total));
        }
        let bytes = u64::from(bytes)
            * u64::from(span >= SPACING && now.since(self.latest.0) < LONGEST_SPAN);
        div64(bytes * u64::from(millis(1000)), span.into())
    }
}
