// SPDX-License-Identifier: GPL-2.0-only
//! A link's capacity over time.

mod read;
#[cfg(test)]
mod tests;

use std::time::Duration;

use fastrand::Rng;
use serde::{Deserialize, Serialize};

use crate::net::Direction;

/// A capacity that changes in steps, and repeats when it reaches its end.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Trace {
    pub name: String,
    /// In order of time, the first at zero.
    pub steps: Vec<Step>,
    /// The same for the way up, if the link was recorded in both directions. `steps` is then the way down.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub upload: Vec<Step>,
    /// When the last step ends.
    pub duration_us: u64,
}

/// The capacity from `at_us` until the next step. It may be zero.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Step {
    pub at_us: u64,
    pub bits_per_second: u64,
    /// The empty link's delay in this direction, if it was recorded.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delay_us: Option<u32>,
}

impl Trace {
    /// One step of equal length for each of `rates`, in bit/s.
    pub fn from_rates(name: &str, step: Duration, rates: impl IntoIterator<Item = u64>) -> Self {
        let step_us = step.as_micros() as u64;
        let steps: Vec<Step> = (0..)
            .zip(rates)
            .map(|(index, bits_per_second)| Step {
                at_us: index * step_us,
                bits_per_second,
                delay_us: None,
            })
            .collect();
        Self {
            name: name.into(),
            duration_us: steps.len() as u64 * step_us,
            steps,
            upload: Vec::new(),
        }
    }

    /// One direction alone. A trace of one direction serves for either.
    pub fn towards(&self, direction: Direction) -> Self {
        let steps = match direction {
            Direction::Upload if !self.upload.is_empty() => &self.upload,
            _ => &self.steps,
        };
        Self {
            name: self.name.clone(),
            steps: steps.clone(),
            upload: Vec::new(),
            duration_us: self.duration_us,
        }
    }

    /// Two minutes of a wireless link around `mean` bit/s, which wanders and sometimes fades.
    pub fn generated(seed: u64, mean: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let mut level = 0.0_f64;
        let shape: Vec<f64> = (0..600)
            .map(|_| {
                let fade = if rng.f64() < 0.01 { 1.2 } else { 0.0 };
                level = 0.85 * level + 0.4 * (rng.f64() - 0.5) - fade;
                level.exp()
            })
            .collect();
        let scale = mean as f64 * shape.len() as f64 / shape.iter().sum::<f64>();
        let rates = shape.iter().map(|share| (share * scale) as u64);
        let name = format!("generated-{seed}");
        Self::from_rates(&name, Duration::from_millis(200), rates)
    }

    /// The same in both directions. The delay steps every 15 s if it `is_satellite`.
    pub fn generated_link(seed: u64, [down, up]: [u64; 2], is_satellite: bool) -> Self {
        let mut link = Self::generated(seed, down);
        (link.name, link.upload) = (format!("link-{seed}"), Self::generated(!seed, up).steps);
        for step in link.steps.iter_mut().chain(&mut link.upload) {
            let delay = Rng::with_seed(seed + step.at_us / 15_000_000).u32(12_000..35_000);
            step.delay_us = is_satellite.then_some(delay);
        }
        link
    }

    pub fn duration(&self) -> Duration {
        Duration::from_micros(self.duration_us)
    }

    /// The capacity at `time`, in bit/s.
    pub fn rate_at(&self, time: Duration) -> u64 {
        self.step_at(time).0.bits_per_second
    }

    /// The step at `time`, and how much longer it lasts.
    pub fn step_at(&self, time: Duration) -> (Step, Duration) {
        let at = time.as_micros() as u64 % self.duration_us.max(1);
        let begun = self.steps.partition_point(|step| step.at_us <= at);
        let end = self
            .steps
            .get(begun)
            .map_or(self.duration_us, |next| next.at_us);
        (self.steps[begun - 1], Duration::from_micros(end - at))
    }

    /// The steps from `offset` on, without end: the time since `offset`, and the rate in bit/s.
    pub fn changes(&self, offset: Duration) -> impl Iterator<Item = (Duration, u64)> + '_ {
        let offset = offset.as_micros() as u64 % self.duration_us.max(1);
        let begun = self.steps.partition_point(|step| step.at_us <= offset);
        let steps = self.steps.iter().cycle().enumerate();
        steps.skip(begun.saturating_sub(1)).map(move |(n, step)| {
            let at = (n / self.steps.len()) as u64 * self.duration_us + step.at_us;
            let since = Duration::from_micros(at.saturating_sub(offset));
            (since, step.bits_per_second)
        })
    }

    /// The mean capacity over `length` from `offset` on, in bit/s.
    pub fn mean_rate(&self, offset: Duration, length: Duration) -> f64 {
        let ends = self.changes(offset).skip(1);
        let bits: f64 = (self.changes(offset).zip(ends))
            .take_while(|&((from, _), _)| from < length)
            .map(|((from, rate), (to, _))| (to.min(length) - from).as_secs_f64() * rate as f64)
            .sum();
        bits / length.as_secs_f64()
    }
}
