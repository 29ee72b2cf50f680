// SPDX-License-Identifier: GPL-2.0-only
//! The link during a run: its rates, and the changes to them.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;

use super::{Job, Queue, Stage};
use crate::net::Direction;
use crate::net::qdisc::{Bottleneck, follows};
use crate::scenario::setup::{self, Shaper};
use crate::scenario::units::Rate;
use crate::trace::Trace;
use crate::traffic::NEVER;

/// A shaper cannot stop, and one packet at a lower rate would outlast a trace's next step.
pub const MIN_TRACE_RATE: u64 = 100_000;
/// A trace's typical rate is its mean over about the length of a run.
const TYPICAL: Duration = Duration::from_secs(15);

/// A FIFO elsewhere on the path.
#[derive(Clone, Copy, Debug)]
pub struct Hop {
    /// In bit/s.
    pub rate: u64,
    pub bytes: u32,
}

/// A queue, and the rates that it takes. A fixed rate is a trace of one step.
struct Dial {
    queue: Queue,
    trace: Trace,
    offset: Duration,
    /// As they were last set.
    rate: u64,
    delay_us: Option<u32>,
}

impl Dial {
    fn new(queue: Queue, mut trace: Trace, offset: Duration, is_recorded: bool) -> Self {
        if is_recorded {
            for step in &mut trace.steps {
                step.bits_per_second = step.bits_per_second.max(MIN_TRACE_RATE);
            }
        }
        Self {
            queue,
            rate: trace.rate_at(offset),
            trace,
            offset,
            delay_us: None,
        }
    }
}

/// What the link lacks for a while, because an activity is [`Job::withheld`].
struct Cut {
    back: bool,
    time: Range<Duration>,
    rate: u64,
}

pub struct Link {
    pub before: Option<Hop>,
    pub after: Option<Hop>,
    pub uplink: Option<Hop>,
    /// The first is the qdisc under test.
    dials: Vec<Dial>,
    cuts: Vec<Cut>,
    nominal: f64,
    is_guessed: bool,
    next_change: Duration,
    replace_every: Duration,
    replaced: u32,
}

fn steady(rate: u64) -> Trace {
    Trace::from_rates("", Duration::from_secs(3600), [rate])
}

/// The qdisc under test as a scenario's link wants it.
pub fn bottleneck(link: &setup::Link, qdisc: &str, device: &'static str) -> Bottleneck {
    let own_shaper = link.shaper == Shaper::Own;
    // On the home's side of the router, a qdisc cannot see that it follows the way down.
    let is_behind = link.ingress || (follows(qdisc) && link.before != Rate::Unlimited);
    let implied = [("nat", link.nat), ("ingress", is_behind && own_shaper)];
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
        before: Rate::Unlimited,
        ..job.setup.link.clone()
    };
    Some((bottleneck(&settings, &job.qdisc, device), rate as u64))
}

impl Link {
    /// `start` is the end of the warm-up.
    pub fn new(job: &Job, start: Duration, random: &mut fastrand::Rng) -> Self {
        let settings = &job.setup.link;
        let fixed = settings.rate.on(0.0).unwrap_or_default() as u64;
        let (trace, offset) = match (&job.trace, settings.halve_every) {
            (Some(trace), _) => {
                let offset = trace.duration().mul_f64(random.f64());
                (trace.towards(settings.direction), offset)
            }
            (None, Some(every)) => (
                Trace::from_rates("", every.0, [fixed, fixed / 2]),
                Duration::ZERO,
            ),
            (None, None) => (steady(fixed), Duration::ZERO),
        };
        let mut dials = vec![Dial::new(Queue::Tested, trace, offset, job.trace.is_some())];
        let nominal = match job.trace {
            Some(_) => dials[0].trace.mean_rate(offset, TYPICAL),
            None => fixed as f64,
        };
        for (queue, rate, direction) in [
            (Queue::Reverse, settings.reverse, None),
            (Queue::Before, settings.before, Some(Direction::Download)),
            (Queue::Uplink, settings.uplink, Some(Direction::Upload)),
        ] {
            let Some(rate) = rate.on(nominal) else {
                continue;
            };
            let followed = job.provider.as_ref().zip(direction);
            let mut trace = followed.map_or(steady(rate as u64), |(link, way)| link.towards(way));
            if settings.steady_delay {
                trace.steps.iter_mut().for_each(|step| step.delay_us = None);
            }
            let offset = settings.provider_from.0;
            dials.push(Dial {
                rate: rate as u64,
                ..Dial::new(queue, trace, offset, followed.is_some())
            });
        }
        let cuts = job.withheld.iter().map(|&(index, rate)| {
            let activity = &job.setup.activity[index];
            let from = start + activity.start.0;
            Cut {
                back: activity.direction != settings.direction,
                time: from..from + activity.length.0,
                rate,
            }
        });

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
            uplink: hop(settings.uplink),
            dials,
            cuts: cuts.collect(),
            nominal,
            is_guessed: job.provider.is_some()
                || (follows(&job.qdisc) && settings.before != Rate::Unlimited),
            next_change: Duration::ZERO,
            replace_every: settings.replace_every.map_or(NEVER, |every| every.0),
            replaced: 0,
        }
    }

    /// The rate at present, in bit/s.
    pub fn rate(&self) -> u64 {
        self.dials[0].rate
    }

    /// The rate that a scenario's percentages refer to, in bit/s.
    pub fn nominal_rate(&self) -> f64 {
        self.nominal
    }

    /// What the whole path can carry between two times, on average, in bit/s.
    pub fn capacity(&self, from: Duration, to: Duration) -> f64 {
        let mean = self.slowest(false, from, to);
        (self.after.iter()).fold(mean, |rate, hop| rate.min(hop.rate as f64))
    }

    /// The same for the queues whose rates can change, on the way `back` or the other.
    pub fn slowest(&self, back: bool, from: Duration, to: Duration) -> f64 {
        // Beside a provider's link that varies, the shaper's rate is only the owner's guess.
        let counts = |dial: &&Dial| {
            dial.queue.is_on_the_way_back() == back
                && !(self.is_guessed && matches!(dial.queue, Queue::Tested | Queue::Reverse))
        };
        let mean = |dial: &Dial| dial.trace.mean_rate(dial.offset + from, to - from);
        (self.dials.iter().filter(counts).map(mean)).fold(f64::INFINITY, f64::min)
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
        let edges = self
            .cuts
            .iter()
            .flat_map(|cut| [cut.time.start, cut.time.end]);
        self.next_change = edges.filter(|&edge| edge > now).min().unwrap_or(NEVER);
        for dial in &mut self.dials {
            let (step, lasts) = dial.trace.step_at(dial.offset + now);
            self.next_change = self.next_change.min(now + lasts);
            let back = dial.queue.is_on_the_way_back();
            let cuts = (self.cuts.iter()).filter(|cut| cut.back == back && cut.time.contains(&now));
            let (whole, cut) = (step.bits_per_second, cuts.map(|cut| cut.rate).sum());
            let rate = whole.saturating_sub(cut).max(whole.min(MIN_TRACE_RATE));
            if rate != std::mem::replace(&mut dial.rate, rate) {
                stage.set_rate(dial.queue, rate)?;
            }
            if dial.queue != Queue::Tested
                && let Some(delay_us) = step.delay_us
                && dial.delay_us.replace(delay_us) != step.delay_us
            {
                stage.set_delay(back, Duration::from_micros(delay_us.into()))?;
            }
        }
        if now >= self.next_replacement() {
            self.replaced += 1;
            stage.replace(self.rate(), self.replaced)?;
        }
        Ok(())
    }
}
