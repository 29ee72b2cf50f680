// SPDX-License-Identifier: GPL-2.0-only
//! What the receiving browser saw of one call, and the figures that follow from it.

use serde::Deserialize;

use super::job::{Job, Load};
use crate::results::{Measurement, Series, Timeline, metric};
use crate::runner::Done;
use crate::stats;

/// The clock of RTP video, in ticks a millisecond.
const RTP_TICKS: f64 = 90.0;
/// The UDP, IP and Ethernet headers, which the shaper counts and Chromium does not.
const HEADERS: f64 = 42.0;
/// The width of a point in the plot of the bitrate.
const BIN_MS: f64 = 500.0;

/// The result of `watch` in call.js.
#[derive(Clone, Debug, Deserialize)]
pub struct Record {
    /// The counters once the call has reached its rate, when the load starts and ends, and at the end.
    pub settled: Counters,
    pub started: Counters,
    pub ended: Counters,
    pub last: Counters,
    pub load_bytes: u64,
    pub frames: Vec<Frame>,
}

/// From `getStats()`.
#[derive(Clone, Copy, Debug, Default, Deserialize)]
pub struct Counters {
    pub at_ms: f64,
    pub freezes: u32,
    pub frozen_s: f64,
    pub udp_bytes: f64,
    pub udp_packets: f64,
}

/// A video frame whose packets have all arrived.
#[derive(Clone, Copy, Debug, Deserialize)]
pub struct Frame {
    pub rtp_time: u32,
    pub arrival_ms: f64,
    pub bytes: u64,
}

impl Record {
    pub fn video_bytes(&self) -> u64 {
        self.frames.iter().map(|frame| frame.bytes).sum()
    }

    /// Each frame's arrival, and how much longer than the quickest frame it took since its capture.
    fn delays(&self) -> Vec<(f64, f64)> {
        // RTP time starts anywhere, and wraps.
        let first = self.frames.first().map_or(0, |frame| frame.rtp_time);
        let transit = |frame: &Frame| {
            frame.arrival_ms - f64::from(frame.rtp_time.wrapping_sub(first) as i32) / RTP_TICKS
        };
        let least = self.frames.iter().map(transit).fold(f64::MAX, f64::min);
        let delay = |frame: &Frame| (frame.arrival_ms, transit(frame) - least);
        self.frames.iter().map(delay).collect()
    }

    fn video_mbps(&self, from_ms: f64, to_ms: f64) -> f64 {
        let within = |frame: &&Frame| (from_ms..to_ms).contains(&frame.arrival_ms);
        let bytes: u64 = self.frames.iter().filter(within).map(|f| f.bytes).sum();
        mbps(bytes as f64, to_ms - from_ms)
    }

    pub fn measure(&self, job: &Job) -> Done<Measurement> {
        let Self {
            settled,
            started,
            ended,
            last,
            ..
        } = self;
        let mut figures = Measurement::default();
        figures.set(metric::FREEZES, f64::from(last.freezes - settled.freezes));
        figures.set(metric::FROZEN, (last.frozen_s - settled.frozen_s) * 1e3);

        // A frame that the load holds up arrives after it, so these go on to the end.
        let delays = self.delays().into_iter();
        let delays = delays.filter(|(at, _)| *at >= started.at_ms);
        let delays = Vec::from_iter(delays.map(|(_, delay)| delay));
        for (metric, percent) in [
            (metric::FRAME_DELAY_P50, 50.0),
            (metric::FRAME_DELAY_P95, 95.0),
            (metric::FRAME_DELAY_MAX, 100.0),
        ] {
            let delay = stats::percentile(&delays, percent);
            figures.set(metric, delay.ok_or("no frame came after the load began")?);
        }

        for (metric, from, to) in [
            (metric::CALL_RATE_BEFORE, settled, started),
            (metric::CALL_RATE, started, ended),
            (metric::CALL_RATE_AFTER, ended, last),
        ] {
            figures.set(metric, self.video_mbps(from.at_ms, to.at_ms));
        }
        let load_ms = ended.at_ms - started.at_ms;
        if let Some(reserve) = job.reserve() {
            let bytes = |counters: &Counters| counters.udp_bytes + counters.udp_packets * HEADERS;
            let used = mbps(bytes(ended) - bytes(started), load_ms) * 1e6;
            figures.set(metric::RESERVE_USED, 100.0 * used / reserve);
        }
        match job.load {
            Load::None => return Ok(figures),
            Load::Page => figures.set(metric::LOAD_TIME, load_ms),
            Load::Downloads => figures.set(metric::GOODPUT, mbps(self.load_bytes as f64, load_ms)),
        }
        figures.set_distribution("frame delay (ms)", &delays);
        figures.timeline = Some(self.timeline());
        Ok(figures)
    }

    fn timeline(&self) -> Timeline {
        let start = self.settled.at_ms;
        let seconds = |at_ms: f64| (at_ms - start).round() / 1e3;
        let delays = self.delays().into_iter().filter(|(at, _)| *at >= start);
        let delays = delays.map(|(at, delay)| (seconds(at - delay).max(0.0), delay.round()));
        // A frame that was sent again arrives after later ones.
        let mut delays = Vec::from_iter(delays);
        delays.sort_by(|a, b| a.0.total_cmp(&b.0));
        let bins = (0..((self.last.at_ms - start) / BIN_MS) as u32).map(|bin| {
            let from = start + f64::from(bin) * BIN_MS;
            let rate = self.video_mbps(from, from + BIN_MS);
            (seconds(from + BIN_MS / 2.0), rate)
        });
        let call = |points| {
            let name = "call".into();
            vec![Series { name, points }]
        };
        Timeline {
            frame_delay_ms: call(delays),
            rate_mbps: call(bins.collect()),
            events: vec![
                (seconds(self.started.at_ms), "load starts".into()),
                (seconds(self.ended.at_ms), "load ends".into()),
            ],
            ..Timeline::default()
        }
    }
}

fn mbps(bytes: f64, ms: f64) -> f64 {
    bytes * 8.0 / ms / 1e3
}
