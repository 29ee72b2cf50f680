// SPDX-License-Identifier: GPL-2.0-only
//! Runs homes under Confucius and under cake, and judges each activity.

use anyhow::Result;
use sched::confucius::Config;
use serde::Serialize;

use super::margins;
use crate::driver::Planned;
use crate::net::Direction;
use crate::results::{Case, Run};
use crate::run::Job;
use crate::scenario::activity::{Activity, Figure, Kind, wire_key};
use crate::scenario::units::Rate;
use crate::scenario::{Recordings, Setup};
use crate::stats;

pub const CAKE: &str = "cake";
/// Cake without the real-time flows, on a link that is smaller by what they keep under Confucius.
const LIMIT: &str = "the limit";

#[derive(Clone)]
pub struct Home {
    pub number: u32,
    pub setup: Setup,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Better,
    Level,
    Worse,
}

/// How one activity fared. Each figure is the median over the repeats.
#[derive(Clone, Debug, Serialize)]
pub struct Finding {
    pub home: u32,
    /// Counted from 1.
    pub activity: usize,
    pub kind: String,
    pub tunnel: bool,
    /// Where the qdisc sits that its data meets.
    pub place: &'static str,
    /// The shaped rate there.
    pub link_mbps: f64,
    pub varying: bool,
    /// Whether it is in real time, and all that is in its direction fits in the default reserve together.
    pub fits_reserve: bool,
    #[serde(serialize_with = "by_key")]
    pub figure: Figure,
    pub ours: f64,
    pub cake: f64,
    pub limit: Option<f64>,
    /// How far cake's runs lie apart.
    pub noise: f64,
    /// How many margins ours is worse by than cake's figure, or than the limit if that is kinder.
    pub margins: f64,
    pub verdict: Verdict,
}

fn by_key<S: serde::Serializer>(figure: &Figure, out: S) -> Result<S::Ok, S::Error> {
    out.serialize_str(figure.key())
}

/// What came of some homes. Those with a run that failed have no findings.
pub struct Outcome {
    pub findings: Vec<Finding>,
    pub runs: Vec<Run>,
}

pub struct Trial<'a> {
    pub recordings: &'a Recordings,
    pub qdisc: &'a str,
    /// Each has other random timing.
    pub repeats: u32,
    /// Cake gets whichever of these percentages of a home's shaped rates freezes its calls least.
    pub cake_rates: &'a [u32],
}

/// One home's runs.
struct Runs<'a>(Vec<&'a Run>);

impl<'a> Runs<'a> {
    fn of(home: &Home, all: &'a [Run]) -> Self {
        let case = case(home);
        Self(all.iter().filter(|run| run.case == case).collect())
    }

    fn values(&self, qdisc: &str, key: &str) -> Vec<f64> {
        let own = self.0.iter().filter(|run| run.qdisc == qdisc);
        own.filter_map(|run| run.measurement()?.metrics.get(key).copied())
            .collect()
    }

    fn median(&self, qdisc: &str, key: &str) -> Option<f64> {
        stats::percentile(&self.values(qdisc, key), 50.0)
    }
}

fn case(home: &Home) -> Case {
    Case::default().with("home", home.number)
}

fn cake_at(percent: u32) -> String {
    format!("{CAKE} at {percent}%")
}

impl Trial<'_> {
    /// `make` makes runs. It is called again for the limit, of those homes that need it.
    pub fn run(
        &self,
        homes: &[Home],
        mut make: impl FnMut(Vec<Planned<Job>>) -> Result<Vec<Run>>,
    ) -> Result<Outcome> {
        let mut planned = Vec::new();
        for home in homes {
            planned.extend(self.plan(home, self.qdisc, 100, Vec::new())?);
            for &percent in self.cake_rates {
                let runs = self.plan(home, CAKE, percent, Vec::new())?.into_iter();
                planned.extend(runs.map(|run| Planned {
                    qdisc: cake_at(percent),
                    ..run
                }));
            }
        }
        let mut runs = make(planned)?;

        let mut planned = Vec::new();
        for home in homes {
            let percent = self.choose_cake(home, &mut runs);
            let withheld = self.kept(home, &Runs::of(home, &runs));
            if !withheld.is_empty() {
                planned.extend(self.plan(home, CAKE, percent, withheld)?);
            }
        }
        let limits = if planned.is_empty() {
            Vec::new()
        } else {
            make(planned)?
        };
        runs.extend(limits);
        let findings = homes
            .iter()
            .flat_map(|home| self.judge(home, &Runs::of(home, &runs)))
            .collect();
        Ok(Outcome { findings, runs })
    }

    /// Names the runs at the best of its rates `CAKE`, and gives that rate. Of equals, it is the highest.
    fn choose_cake(&self, home: &Home, runs: &mut [Run]) -> u32 {
        let own = Runs::of(home, runs);
        let frozen = |percent: u32| -> f64 {
            let all = home.setup.activity.iter().enumerate();
            (all.filter(|(_, activity)| activity.kind.figure() == Figure::Frozen))
                .filter_map(|(index, call)| own.median(&cake_at(percent), &call.key(index)))
                .sum()
        };
        let rates = self.cake_rates.iter().copied();
        let best = rates.min_by(|&a, &b| frozen(a).total_cmp(&frozen(b)).then(b.cmp(&a)));
        let best = best.unwrap_or(100);
        let (case, name) = (case(home), cake_at(best));
        for run in (runs.iter_mut()).filter(|run| run.qdisc == name && run.case == case) {
            run.qdisc = CAKE.into();
        }
        best
    }

    fn plan(
        &self,
        home: &Home,
        qdisc: &str,
        percent: u32,
        withheld: Vec<(usize, u64)>,
    ) -> Result<Vec<Planned<Job>>> {
        let plan = |repeat| {
            let mut job = Job::new(&home.setup, qdisc, repeat).with(self.recordings)?;
            job.withheld = withheld.clone();
            for rate in [&mut job.setup.link.rate, &mut job.setup.link.reverse] {
                if let Rate::Bits(bits) = rate {
                    *bits *= f64::from(percent) / 100.0;
                }
            }
            Ok(Planned {
                case: case(home),
                qdisc: if withheld.is_empty() { qdisc } else { LIMIT }.into(),
                repeat,
                job,
            })
        };
        (0..self.repeats).map(plan).collect()
    }

    /// The real-time flows that keep more than under cake, each with its rate in bit/s, if anything else is worse off.
    fn kept(&self, home: &Home, runs: &Runs) -> Vec<(usize, u64)> {
        let kept = (0..home.setup.activity.len()).filter_map(|index| {
            let [ours, cake] = [self.qdisc, CAKE].map(|qdisc| runs.median(qdisc, &wire_key(index)));
            margins::keeps_more(ours?, cake?).then_some((index, (ours? * 1e6) as u64))
        });
        let mut kept = Vec::from_iter(kept);
        let pays = |finding: &Finding| {
            finding.verdict == Verdict::Worse
                && kept.iter().all(|(index, _)| index + 1 != finding.activity)
        };
        if !self.judge(home, runs).iter().any(pays) {
            kept.clear();
        }
        kept
    }

    fn judge(&self, home: &Home, runs: &Runs) -> Vec<Finding> {
        if runs.0.iter().any(|run| run.failure().is_some()) {
            return Vec::new();
        }
        let judge = |(index, activity): (usize, &Activity)| {
            let (key, figure) = (activity.key(index), activity.kind.figure());
            let (ours, cake) = (runs.median(self.qdisc, &key)?, runs.median(CAKE, &key)?);
            let [least, most] =
                [0.0, 100.0].map(|p| stats::percentile(&runs.values(CAKE, &key), p));
            let (noise, limit) = (
                most? - least?,
                runs.median(LIMIT, &key).filter(|_| !figure.is_real_time()),
            );
            let excess = |peer| margins::excess(figure, ours, peer);
            let peer = limit
                .filter(|&limit| excess(limit) < excess(cake))
                .unwrap_or(cake);
            let verdict = if excess(peer) > 1.0 && (ours - peer).abs() > noise {
                Verdict::Worse
            } else if margins::excess(figure, cake, ours) > 1.0 && (ours - cake).abs() > noise {
                Verdict::Better
            } else {
                Verdict::Level
            };
            let link = &home.setup.link;
            let (place, rate) = match activity.direction {
                Direction::Upload => ("egress, up", link.reverse),
                Direction::Download if !link.ingress => ("egress, down", link.rate),
                Direction::Download if link.options.contains("egress") => ("IFB", link.rate),
                Direction::Download => ("IFB with ingress", link.rate),
            };
            let link_mbps = rate.on(0.0)? / 1e6;
            // What a call sends when it is squeezed says nothing of what it wants.
            let wanted = |(index, other): (usize, &Activity)| match other.kind {
                _ if other.direction != activity.direction => None,
                Kind::Call | Kind::Live => {
                    Some((other.rate.on(link_mbps * 1e6)).map_or(link_mbps, |cap| cap / 1e6))
                }
                _ => runs.median(self.qdisc, &wire_key(index)),
            };
            let all = home.setup.activity.iter().enumerate();
            let real_time_mbps: f64 = all.filter_map(wanted).sum();
            let reserve_mbps = link_mbps * f64::from(Config::default().reserve) / 100.0;
            Some(Finding {
                home: home.number,
                activity: index + 1,
                kind: activity.title(),
                tunnel: activity.tunnel,
                place,
                link_mbps,
                fits_reserve: figure.is_real_time() && real_time_mbps <= reserve_mbps,
                varying: link.provider.is_some(),
                figure,
                ours,
                cake,
                limit,
                noise,
                margins: excess(peer),
                verdict,
            })
        };
        home.setup
            .activity
            .iter()
            .enumerate()
            .filter_map(judge)
            .collect()
    }
}
