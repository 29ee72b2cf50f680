// SPDX-License-Identifier: GPL-2.0-only
//! A camera and an encoder that follows a target rate.

use std::time::Duration;

use super::{Config, Frame, MIN_RATE};

/// Frames differ from their mean size by up to this share.
const VARIATION: f64 = 0.15;
/// A key frame is this many times as large as the others.
const KEY_FRAME_COST: f64 = 3.0;
/// The encoder makes up for a backlog at the sender over this many seconds.
const CATCH_UP: f64 = 0.25;
/// Frames are left out while the backlog is worth more seconds than this.
const MAX_BACKLOG: f64 = 0.5;

pub struct Encoder {
    frames: Vec<Frame>,
    interval: Duration,
    next_capture: Duration,
    encoded: u32,
    skip_credit: f64,
    random: fastrand::Rng,
}

impl Encoder {
    pub fn new(start: Duration, config: &Config) -> Self {
        Self {
            frames: Vec::new(),
            interval: config.frame_interval,
            next_capture: start,
            encoded: 0,
            skip_credit: 0.0,
            random: fastrand::Rng::with_seed(config.seed),
        }
    }

    pub fn next_capture(&self) -> Duration {
        self.next_capture
    }

    /// Every capture so far.
    pub fn frames(&self) -> &[Frame] {
        &self.frames
    }

    /// Lets the time of a picture pass without one, which nobody misses.
    pub fn rest(&mut self) {
        self.next_capture += self.interval;
    }

    /// Takes the next picture, and gives its number and size unless it is left out.
    ///
    /// `backlog` is the bytes that still wait at the sender, and `skip` the share to leave out.
    pub fn capture(&mut self, rate: f64, backlog: u64, skip: f64, key: bool) -> Option<(u32, u32)> {
        let backlog_bits = backlog as f64 * 8.0;
        self.skip_credit += skip;
        let skipped = self.skip_credit >= 1.0 || backlog_bits > rate.max(MIN_RATE) * MAX_BACKLOG;
        self.skip_credit = self.skip_credit.fract();

        let encoded = (key || !skipped).then(|| {
            let rate = (rate - backlog_bits / CATCH_UP).max(rate / 4.0);
            let variation = 1.0 + VARIATION * (2.0 * self.random.f64() - 1.0);
            let cost = if key { KEY_FRAME_COST } else { variation };
            let bytes = rate / 8.0 * self.interval.as_secs_f64() * cost;
            self.encoded += 1;
            (self.encoded - 1, (bytes as u32).max(100))
        });
        self.frames.push(Frame {
            captured: self.next_capture,
            number: encoded.map(|(number, _)| number),
            bytes: encoded.map_or(0, |(_, bytes)| bytes),
        });
        self.next_capture += self.interval;
        encoded
    }
}
