// SPDX-License-Identifier: GPL-2.0

//! Turns a far sender's timestamps into our own time, less an offset that nobody knows.

use super::header::Stamp;
use crate::sched::time::{millis, Ticks, Time};

/// Fractional bits of the ticks in one step of a clock.
const FRACTION: u32 = 16;

const fn step_of(hertz: u64) -> u32 {
    ((1_000_000_000 << (FRACTION - 10)) / hertz) as u32
}

/// The clocks that a protocol uses, and how to tell which one a sender has.
struct Clocks {
    steps: &'static [u32],
    /// After so long, its clock must be within this many eighths of one of them, faster or slower.
    after: Ticks,
    eighths: u64,
}

/// These lie far apart, so one is known at once, even while a queue grows. Coarser ones are of no use.
const TCP: Clocks = Clocks {
    steps: &[step_of(1000), step_of(1_000_000)],
    after: millis(24),
    eighths: 24,
};
const RTP: Clocks = Clocks {
    steps: &[
        step_of(90_000),
        step_of(48_000),
        step_of(16_000),
        step_of(8000),
    ],
    after: millis(500),
    eighths: 10,
};

#[derive(Clone, Copy, Default)]
pub struct Remote {
    /// The last timestamp, and the time that it stands for, with a fraction. Until the clock is known, the first.
    last: Option<(u32, u64)>,
    /// The ticks in one of its steps, or 0 until it is known.
    step: u32,
}

impl Remote {
    /// When a packet was sent, if its clock is known and has moved on. The first one is taken to
    /// have been sent when it `would_have_come` without a queue.
    pub fn read(&mut self, stamp: Stamp, would_have_come: Time) -> Option<Time> {
        let (stamp, clocks) = match stamp {
            Stamp::Tcp(stamp) => (stamp, &TCP),
            Stamp::Rtp(stamp) => (stamp, &RTP),
        };
        let Some((last, time)) = self.last else {
            self.last = Some((stamp, u64::from(would_have_come.0) << FRACTION));
            return Some(would_have_come);
        };
        let steps = u64::try_from(stamp.wrapping_sub(last) as i32)
            .ok()
            .filter(|&steps| steps > 0)?;
        let whole = |time: u64| Time((time >> FRACTION) as u32);
        if self.step == 0 {
            let passed = would_have_come.since(whole(time));
            let fits = |&&step: &&u32| {
                let (theirs, ours) = ((steps * u64::from(step)) >> FRACTION, u64::from(passed));
                theirs.max(ours) * 8 <= theirs.min(ours) * clocks.eighths
            };
            self.step = *clocks
                .steps
                .iter()
                .find(fits)
                .filter(|_| passed >= clocks.after)?;
        }
        let time = time.wrapping_add(steps * u64::from(self.step));
        self.last = Some((stamp, time));
        Some(whole(time))
    }
}
