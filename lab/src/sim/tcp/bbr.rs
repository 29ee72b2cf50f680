// SPDX-License-Identifier: GPL-2.0-only
//! The first version of BBR, which is the one in Linux, without its search for policers.

use std::time::Duration;

use super::control::{Ack, Control, FIRST_WINDOW, Window};

/// 2 / ln 2 doubles the rate each round trip.
const STARTUP_GAIN: f64 = 2.885;
const WINDOW_GAIN: f64 = 2.0;
const CYCLE: [f64; 8] = [1.25, 0.75, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0];
const PACING_MARGIN: f64 = 0.99;
const RATE_ROUNDS: usize = 10;
/// Start-up ends after so many rounds in which the rate did not grow by a quarter.
const FLAT_ROUNDS: u32 = 3;
const MIN_RTT_LIFE: Duration = Duration::from_secs(10);
const PROBE_RTT_TIME: Duration = Duration::from_millis(200);
const MIN_WINDOW: u32 = 4;
/// Room for the segments that the two ends hold back.
const SPARE_SEGMENTS: u32 = 6;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Startup,
    Drain,
    ProbeRate {
        phase: usize,
        since: Duration,
    },
    /// The end is set once the flight has shrunk.
    ProbeRtt {
        until: Option<Duration>,
    },
}

pub struct Bbr {
    mss: u32,
    mode: Mode,
    /// The highest rate of each of the last rounds, in segments a second.
    rates: [f64; RATE_ROUNDS],
    round: usize,
    min_rtt: Duration,
    min_rtt_at: Duration,
    full_rate: f64,
    flat_rounds: u32,
    pacing_rate: f64,
    /// The window to return to after a recovery or a probe of the round trip.
    saved_window: u32,
    /// In the first round of a recovery, it sends one segment for each that arrives.
    conserving: bool,
}

impl Bbr {
    pub fn new(mss: u32) -> Self {
        Self {
            mss,
            mode: Mode::Startup,
            rates: [0.0; RATE_ROUNDS],
            round: 0,
            min_rtt: Duration::MAX,
            min_rtt_at: Duration::ZERO,
            full_rate: 0.0,
            flat_rounds: 0,
            pacing_rate: 0.0,
            saved_window: 0,
            conserving: false,
        }
    }

    fn rate(&self) -> f64 {
        self.rates.into_iter().fold(0.0, f64::max)
    }

    fn is_full(&self) -> bool {
        self.flat_rounds >= FLAT_ROUNDS
    }

    fn flight(&self, gain: f64) -> u32 {
        (gain * self.rate() * self.min_rtt.as_secs_f64()).ceil() as u32 + SPARE_SEGMENTS
    }

    fn note_rate(&mut self, ack: &Ack) {
        let Some((rate, app_limited)) = ack.rate else {
            return;
        };
        let probing_rtt = matches!(self.mode, Mode::ProbeRtt { .. });
        if (app_limited || probing_rtt) && rate < self.rate() {
            return;
        }
        if ack.new_round {
            self.round = (self.round + 1) % RATE_ROUNDS;
            self.rates[self.round] = 0.0;
        }
        self.rates[self.round] = self.rates[self.round].max(rate);
        if ack.new_round && !app_limited && !self.is_full() {
            self.flat_rounds += 1;
            if self.rate() >= self.full_rate * CYCLE[0] {
                (self.full_rate, self.flat_rounds) = (self.rate(), 0);
            }
        }
    }

    fn next_mode(&self, ack: &Ack) -> Mode {
        let now = ack.now;
        // The clock picks the phase, so that flows do not probe in step.
        let cruise = Mode::ProbeRate {
            phase: (2 + now.subsec_micros() as usize % (CYCLE.len() - 1)) % CYCLE.len(),
            since: now,
        };
        match self.mode {
            Mode::Startup if self.is_full() => Mode::Drain,
            Mode::Drain if ack.in_flight <= self.flight(1.0) => cruise,
            Mode::ProbeRate { phase, since } => {
                let elapsed = now - since > self.min_rtt;
                let flight = ack.in_flight + ack.delivered;
                let done = match phase {
                    0 => elapsed && (ack.recovering || flight >= self.flight(CYCLE[0])),
                    1 => elapsed || flight <= self.flight(1.0),
                    _ => elapsed,
                };
                let (phase, since) = match done {
                    true => ((phase + 1) % CYCLE.len(), now),
                    false => (phase, since),
                };
                Mode::ProbeRate { phase, since }
            }
            Mode::ProbeRtt { until: None } if ack.in_flight <= MIN_WINDOW => Mode::ProbeRtt {
                until: Some(now + PROBE_RTT_TIME),
            },
            Mode::ProbeRtt { until: Some(end) } if now >= end && self.is_full() => cruise,
            Mode::ProbeRtt { until: Some(end) } if now >= end => Mode::Startup,
            mode => mode,
        }
    }
}

impl Control for Bbr {
    fn on_ack(&mut self, window: &mut Window, ack: &Ack) {
        self.note_rate(ack);
        self.mode = self.next_mode(ack);
        let expired = self.min_rtt != Duration::MAX && ack.now > self.min_rtt_at + MIN_RTT_LIFE;
        if let Some(rtt) = ack.rtt.filter(|&rtt| rtt < self.min_rtt || expired) {
            (self.min_rtt, self.min_rtt_at) = (rtt, ack.now);
            if expired {
                self.mode = Mode::ProbeRtt { until: None };
                self.saved_window = self.saved_window.max(window.size);
            }
        }
        let (pacing_gain, window_gain) = match self.mode {
            Mode::Startup => (STARTUP_GAIN, STARTUP_GAIN),
            Mode::Drain => (1.0 / STARTUP_GAIN, STARTUP_GAIN),
            Mode::ProbeRate { phase, .. } => (CYCLE[phase], WINDOW_GAIN),
            Mode::ProbeRtt { .. } => (1.0, 0.0),
        };
        let mut pacing_rate = pacing_gain * self.rate() * PACING_MARGIN;
        if !self.is_full() {
            let first = STARTUP_GAIN * f64::from(FIRST_WINDOW) / self.min_rtt.as_secs_f64();
            pacing_rate = pacing_rate.max(self.pacing_rate).max(first);
        }
        self.pacing_rate = pacing_rate;

        self.conserving &= ack.recovering && !ack.new_round;
        if matches!(self.mode, Mode::ProbeRtt { .. }) {
            window.size = MIN_WINDOW;
        } else if self.conserving {
            window.size = ack.in_flight + ack.delivered.max(1);
        } else {
            if !ack.recovering {
                window.size = window.size.max(std::mem::take(&mut self.saved_window));
            }
            let (target, grown) = (self.flight(window_gain), window.size + ack.delivered);
            if self.is_full() {
                window.size = grown.min(target);
            } else if window.size < target {
                window.size = grown;
            }
        }
    }

    fn on_congestion(&mut self, window: &Window) -> u32 {
        self.saved_window = self.saved_window.max(window.size);
        self.conserving = true;
        window.threshold
    }

    fn pacing_rate(&self) -> Option<f64> {
        Some(self.pacing_rate.max(1.0))
    }

    fn estimate(&self) -> Option<f64> {
        Some(self.rate() * f64::from(self.mss) * 8.0)
    }
}
