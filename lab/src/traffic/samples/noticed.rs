// SPDX-License-Identifier: GPL-2.0-only
//! What the user of one activity would notice. The samples are that activity's alone.

use std::time::Duration;

use super::{Probe, Samples, ms};
use crate::call::STALL_THRESHOLD;
use crate::stats;

/// The part of `STALL_THRESHOLD` that a usual path takes. A longer one is not the qdisc's doing.
const USUAL_PATH: Duration = Duration::from_millis(20);
/// A query that is lost is asked again after this long.
const RETRY: Duration = Duration::from_secs(1);
/// People remember the slow answers.
const SLOW_PERCENT: f64 = 95.0;

impl Samples {
    /// The part of the window's time that the true ones among `flags` stand for.
    fn time_of(&self, flags: impl Iterator<Item = bool>) -> f64 {
        let flags = Vec::from_iter(flags.map(f64::from));
        stats::mean(&flags).unwrap_or_default() * ms(self.window.busy_end - self.window.start)
    }

    fn packets(&self) -> impl Iterator<Item = &Probe> {
        let packets = self.calls.iter().flat_map(|call| &call.packets);
        packets.filter(|packet| self.is_busy(packet.sent))
    }

    /// The time for which the picture was late or stood still.
    pub fn frozen_ms(&self) -> f64 {
        let most = STALL_THRESHOLD - USUAL_PATH + self.rtt / 2;
        let frames = self.calls.iter().flat_map(|call| &call.frames);
        let counted = frames.filter(|(frame, _)| self.is_busy(frame.captured));
        self.time_of(counted.map(|(_, delay)| delay.is_none_or(|delay| delay > most)))
    }

    /// The time that the packets stand for which were lost, or queued for longer than `patience`.
    pub fn late_ms(&self, patience: Duration) -> f64 {
        let most = patience + self.rtt / 2;
        self.time_of((self.packets()).map(|packet| packet.delay().is_none_or(|delay| delay > most)))
    }

    /// What its call took of the link, in Mbit/s.
    pub fn wire_mbps(&self) -> Option<f64> {
        self.on_the_wire(self.calls.first()?)
    }

    /// The time to the slowest answers. With none at all, the whole run was a wait.
    pub fn answer_ms(&self) -> f64 {
        let time = |ping: &Probe| (ping.sent, ping.delay().unwrap_or(RETRY + self.rtt));
        let pings = self.pings.iter().map(time);
        let times = self.during(&Vec::from_iter(pings.chain(self.visits.iter().copied())));
        stats::percentile(&times, SLOW_PERCENT).unwrap_or(ms(self.stopped - self.window.start))
    }

    /// A page that did not finish took at least until it was stopped.
    pub fn load_ms(&self) -> f64 {
        ms((self.load.as_ref()).map_or(self.stopped - self.window.start, |load| load.time))
    }
}
