// SPDX-License-Identifier: GPL-2.0-only
//! CoDel (RFC 8289): once packets have been late for an interval, signal ever more often.

use std::time::Duration;

/// A run of signals picks up from the last if that ended within so many intervals.
const MEMORY: u32 = 16;

#[derive(Default)]
pub struct Codel {
    late_since: Option<Duration>,
    signalling: bool,
    next: Duration,
    count: u32,
    first_count: u32,
}

impl Codel {
    fn gap(&self, interval: Duration) -> Duration {
        interval.div_f64(f64::from(self.count.max(1)).sqrt())
    }

    pub fn rest(&mut self) {
        (self.late_since, self.signalling) = (None, false);
    }

    /// Whether to drop or mark the packet that leaves now.
    pub fn signals(&mut self, now: Duration, late: bool, interval: Duration) -> bool {
        if !late {
            self.rest();
            return false;
        }
        if self.signalling && now >= self.next {
            self.count += 1;
        } else if !self.signalling && now >= *self.late_since.get_or_insert(now) + interval {
            let last_run = self.count - self.first_count;
            let recent = now < self.next + interval * MEMORY;
            self.count = if recent { last_run.max(1) } else { 1 };
            (self.first_count, self.next, self.signalling) = (self.count, now, true);
        } else {
            return false;
        }
        self.next += self.gap(interval);
        true
    }
}
