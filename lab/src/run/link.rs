// SPDX-License-Identifier: GPL-2.0-only
//! The link during a run: its rates, and the changes to them.

use std::time::Duration;

use anyhow::Result;

use super::{Job, Stage};
use crate::net::qdisc::Bottleneck;
use crate::scenario::setup::{self, Shaper};
use crate::scenario::units::Rate;
use crate::trace::Trace;
use crate::traffic::NEVER;

/// A shaper cannot stop, and one packet at a lower rate would outlast a trace's next step.
const MIN_TRACE_RATE: u64 = 100_000;
/// A trace's typical rate is its mean over about the length of a run.
const TYPICAL: Duration = Duration::from_secs(15);

/// A FIFO elsewhere on the path.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    /// In bit/s.
    pub rate: u64,
    pub bytes: u32,
}

pub struct Link {
    pub before: Option<Hop>,
    pub after: Option<Hop>,
    /// A fixed rate is a trace of one step.
    trace: Trace,
    offset: Duration,
    nominal: f64,
    rate: u64,
    next_change: Duration,
    replace_every: Duration,
    replaced: u32,
}

/// The qdisc under test as a scenario's link wants it.
pub fn bottleneck(link: &setup::Link, qdisc: &str, device: &'static str) -> Bottleneck {
    let own_shaper = link.shaper == Shaper::Own;
    let implied = [("nat", link.nat), ("ingress", link.ingress && own_shaper)];
    let implied = implied
        .into_iter()
        .filter(|(_, on)| *on)
        .map(|(word, _)| word);
    Bottleneck {
        device,
        qdisc: qdisc.into(),
        own_shaper,
        options: Vec::from_iter(implied.chain([link.options.as_str()])).join(" "),
        mtu: link.mtu,
    }
}

/// The same qdisc on the way back and its rate, if the scenario limits that way too.
pub fn way_back(job: &Job, link: &Link, device: &'static str) -> Option<(Bottleneck, u64)> {
    let rate = job.setup.link.reverse.on(link.nominal_rate())?;
    let settings = setup::Link {
        ingress: false,
        ..job.setup.link.clone()
    };
    Some((bottleneck(&settings, &job.qdisc, device), rate as u64))
}

impl Link {
    pub fn new(job: &Job, random: &mut fastrand::Rng) -> Self {
        let settings = &job.setup.link;
        let fixed = settings.rate.on(0.0).unwrap_or_default() as u64;
        let (mut offset, mut nominal) = (Duration::ZERO, fixed as f64);
        let trace = match (&job.trace, settings.halve_every) {
            (Some(trace), _) => {
                let mut trace = Trace::clone(trace);
                for step in &mut trace.steps {
                    step.bits_per_second = step.bits_per_second.max(MIN_TRACE_RATE);
                }
                offset = trace.duration().mul_f64(random.f64());
                nominal = trace.mean_rate(offset, TYPICAL);
                trace
            }
            (None, Some(every)) => Trace::from_rates("", every.0, [fixed, fixed / 2]),
            (None, None) => Trace::from_rates("", Duration::from_secs(3600), [fixed]),
        };

        let hop = |rate: Rate| {
            let rate = rate.on(nominal)?;
            let bytes = (rate / 8.0 * settings.buffer.0.as_secs_f64()) as u32;
            Some(Hop {
                rate: rate as u64,
                bytes: bytes.max(4 * settings.mtu),
            })
        };
        Self {
            before: hop(settings.before),
            after: hop(settings.after),
            rate: trace.rate_at(offset),
            trace,
            offset,
            nominal,
            next_change: Duration::ZERO,
            replace_every: settings.replace_every.map_or(NEVER, |every| every.0),
            replaced: 0,
        }
    }

    /// The rate at present, in bit/s.
    pub fn rate(&self) -> u64 {
        self.rate
    }

    /// The rate that a scenario's percentages refer to, in bit/s.
    pub fn nominal_rate(&self) -> f64 {
        self.nominal
    }

    /// What the whole path can carry between two times, on average, in bit/s.
    pub fn capacity(&self, from: Duration, to: Duration) -> f64 {
        let mean = self.trace.mean_rate(self.offset + from, to - from);
        let hops = self.before.iter().chain(&self.after);
        hops.fold(mean, |rate, hop| rate.min(hop.rate as f64))
    }

    /// Whether the qdisc's counters still cover the whole run.
    pub fn is_original(&self) -> bool {
        self.replaced == 0
    }

    fn next_replacement(&self) -> Duration {
        self.replace_every.saturating_mul(self.replaced + 1)
    }

    pub fn next_wake(&self) -> Duration {
        self.next_change.min(self.next_replacement())
    }

    pub fn wake(&mut self, stage: &dyn Stage, now: Duration) -> Result<()> {
        let mut changes = self.trace.changes(self.offset + now);
        let rate = changes.next().map_or(self.rate, |(_, rate)| rate);
        self.next_change = changes.next().map_or(NEVER, |(wait, _)| now + wait);
        if rate != std::mem::replace(&mut self.rate, rate) {
            stage.set_rate(rate)?;
        }
        if now >= self.next_replacement() {
            self.replaced += 1;
            stage.replace(rate, self.replaced)?;
        }
        Ok(())
    }
}
