// SPDX-License-Identifier: GPL-2.0-only
//! Cubic (RFC 9438), with the HyStart that Linux uses to leave slow start before a loss.

use std::time::Duration;

use super::control::{Ack, Control, Window};

const BETA: f64 = 0.7;
/// Segments per second cubed.
const C: f64 = 0.4;
/// What it adds each round trip to keep up with Reno.
const RENO_GAIN: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

const HYSTART_WINDOW: u32 = 16;
const HYSTART_SAMPLES: u32 = 8;
/// The rise in the round trip that ends slow start is an eighth of it, within these.
const HYSTART_RISE: [Duration; 2] = [Duration::from_millis(4), Duration::from_millis(16)];
/// Acknowledgements this close together are a train.
const TRAIN_GAP: Duration = Duration::from_millis(2);
const TRAIN_CUSHION: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Cubic {
    /// The window at the last loss.
    peak: f64,
    epoch: Option<Epoch>,
    /// Growth that does not yet add up to a segment.
    credit: f64,
    min_rtt: Option<Duration>,
    round: Round,
}

/// The time since the last loss.
struct Epoch {
    start: Duration,
    /// The curve is flat at this window, so many seconds after the start.
    plateau: f64,
    k: f64,
    reno_window: f64,
}

/// One round trip of slow start.
#[derive(Default)]
struct Round {
    start: Duration,
    train_end: Duration,
    samples: u32,
    min_rtt: Duration,
}

impl Cubic {
    /// Whether a train of acknowledgements or a longer round trip shows that the path is full.
    fn path_is_full(&mut self, now: Duration, rtt: Duration, min_rtt: Duration) -> bool {
        let round = &mut self.round;
        if now - round.train_end <= TRAIN_GAP {
            round.train_end = now;
        }
        round.samples += 1;
        round.min_rtt = round.min_rtt.min(rtt);
        let rise = (min_rtt / 8).clamp(HYSTART_RISE[0], HYSTART_RISE[1]);
        round.train_end - round.start > (min_rtt + TRAIN_CUSHION) / 2
            || (round.samples > HYSTART_SAMPLES && round.min_rtt > min_rtt + rise)
    }

    fn avoid_congestion(&mut self, window: &mut Window, now: Duration, acked: f64) {
        let size = f64::from(window.size);
        let epoch = self.epoch.get_or_insert_with(|| Epoch {
            start: now,
            plateau: self.peak.max(size),
            k: ((self.peak - size).max(0.0) / C).cbrt(),
            reno_window: size,
        });
        epoch.reno_window += RENO_GAIN * acked / size;
        let t = (now.saturating_sub(epoch.start) + self.min_rtt.unwrap_or_default()).as_secs_f64();
        let target = (epoch.plateau + C * (t - epoch.k).powi(3)).max(epoch.reno_window);
        // Until the first loss, it grows by at least a twentieth each round trip.
        let least = if self.peak == 0.0 { 0.05 } else { 0.0 };
        self.credit += acked * ((target.floor() - size) / size).clamp(least, 0.5);
        window.size += self.credit as u32;
        self.credit = self.credit.fract();
    }
}

impl Control for Cubic {
    fn on_ack(&mut self, window: &mut Window, ack: &Ack) {
        if ack.new_round {
            self.round = Round {
                start: ack.now,
                train_end: ack.now,
                samples: 0,
                min_rtt: Duration::MAX,
            };
        }
        if let Some(rtt) = ack.rtt {
            let min_rtt = *self.min_rtt.insert(self.min_rtt.unwrap_or(rtt).min(rtt));
            if (HYSTART_WINDOW..window.threshold).contains(&window.size)
                && self.path_is_full(ack.now, rtt, min_rtt)
            {
                window.threshold = window.size;
            }
        }
        if ack.recovering || !ack.window_limited {
            return;
        }
        let slow_start = (window.threshold.saturating_sub(window.size)).min(ack.delivered);
        window.size += slow_start;
        if ack.delivered > slow_start {
            self.avoid_congestion(window, ack.now, (ack.delivered - slow_start).into());
        }
    }

    fn on_congestion(&mut self, window: &Window) -> u32 {
        let size = f64::from(window.size);
        // A flow whose peak is falling makes room for a newcomer.
        let yielding = size < self.peak;
        self.peak = size * if yielding { (1.0 + BETA) / 2.0 } else { 1.0 };
        (self.epoch, self.credit) = (None, 0.0);
        ((size * BETA) as u32).max(2)
    }

    fn on_timeout(&mut self) {
        *self = Self::default();
    }

    fn on_restart(&mut self, now: Duration, idle: Duration) {
        if let Some(epoch) = &mut self.epoch {
            epoch.start = now.min(epoch.start + idle);
        }
    }
}
