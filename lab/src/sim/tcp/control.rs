// SPDX-License-Identifier: GPL-2.0-only
//! What a congestion control is told, and what it decides. Windows count segments.

use std::time::Duration;

pub const FIRST_WINDOW: u32 = 10;

#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub size: u32,
    /// Slow start ends here.
    pub threshold: u32,
}

/// An acknowledgement.
pub struct Ack {
    pub now: Duration,
    /// The segments that it is the first to report.
    pub delivered: u32,
    pub in_flight: u32,
    pub rtt: Option<Duration>,
    /// It answers something that was sent after the last round began.
    pub new_round: bool,
    /// Segments a second, and whether a lack of data held that down.
    pub rate: Option<(f64, bool)>,
    /// The sender has been filling its window.
    pub window_limited: bool,
    /// Losses or marks are being answered.
    pub recovering: bool,
}

pub trait Control {
    fn on_ack(&mut self, window: &mut Window, ack: &Ack);

    /// The window to come down to after a loss or a mark.
    fn on_congestion(&mut self, window: &Window) -> u32;

    fn on_timeout(&mut self) {}

    /// Sending resumes with nothing in flight, `idle` after the last segment.
    fn on_restart(&mut self, _now: Duration, _idle: Duration) {}

    /// In segments a second. A control that paces also sees to its own window, in recovery and
    /// after a pause, and does not use ECN.
    fn pacing_rate(&self) -> Option<f64> {
        None
    }

    /// Its estimate of the path in bit/s, if it keeps one.
    fn estimate(&self) -> Option<f64> {
        None
    }
}
