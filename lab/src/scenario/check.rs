// SPDX-License-Identifier: GPL-2.0-only
//! What a scenario expects of its results.

use std::fmt;

use anyhow::{Result, ensure};
use indexmap::IndexMap;
use serde::Deserialize;

use super::{check_metric, has_label, units};
use crate::net::qdisc::kind;
use crate::results::metric::Better;
use crate::results::{Case, Metric, Results, Run};
use crate::stats;

#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Check {
    metric: String,
    #[serde(default)]
    statistic: Statistic,
    at_most: Option<Bound>,
    at_least: Option<Bound>,
    /// Widens both bounds, in the metric's unit.
    #[serde(default)]
    margin: f64,
    /// A ratio is also met by a figure this close to the one it is to, in the metric's unit.
    or_within: Option<f64>,
    /// The qdiscs to judge. By default, each that is a confucius.
    #[serde(default)]
    of: Vec<String>,
    /// A ratio is to the best of these.
    #[serde(default = "usual_peers")]
    against: Vec<String>,
    /// Or to the same qdisc in the cases with these labels, perhaps on another metric.
    #[serde(default)]
    versus: IndexMap<String, String>,
    versus_metric: Option<String>,
    /// Judge only the cases with these labels.
    #[serde(default, rename = "where")]
    only: IndexMap<String, String>,
    /// Judge separately for each value of these labels.
    #[serde(default)]
    by: Vec<String>,
}

fn usual_peers() -> Vec<String> {
    vec!["fq_codel".into(), "cake".into()]
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Statistic {
    #[default]
    Mean,
    Median,
    Max,
    Min,
    /// The percentage of runs in which the metric is zero.
    ZeroPercent,
}

#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(try_from = "toml::Value")]
enum Bound {
    Value(f64),
    /// Written `"0.4x"`.
    Ratio(f64),
}

impl TryFrom<toml::Value> for Bound {
    type Error = &'static str;

    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let text = super::plain(&value);
        let number = |text: &str| text.parse().ok().filter(|n: &f64| n.is_finite());
        let bound = match text.strip_suffix('x') {
            Some(ratio) => number(ratio).map(Self::Ratio),
            None => number(&text).map(Self::Value),
        };
        bound.ok_or("a bound is a number, or a ratio such as \"0.4x\"")
    }
}

/// One check on one qdisc and one group of cases.
#[derive(Debug)]
pub struct Verdict {
    /// None if the results lack what the check needs.
    pub met: Option<bool>,
    pub text: String,
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let word = match self.met {
            Some(true) => "met    ",
            Some(false) => "MISSED ",
            None => "skipped",
        };
        write!(f, "{word} {}", self.text)
    }
}

fn has(case: &Case, labels: &IndexMap<String, String>) -> bool {
    labels
        .iter()
        .all(|(label, value)| has_label(case, label, value))
}

fn short(number: f64) -> String {
    let decimals = [100.0, 10.0, 1.0].iter().filter(|&&l| number.abs() < l);
    format!("{number:.*}", decimals.count())
}

impl Check {
    /// A check of a built-in experiment, with the keys that a `[[check]]` has in a file.
    pub fn with_keys(keys: serde_json::Value) -> Result<Self> {
        let check: Self = serde_json::from_value(keys)?;
        check.validate().map(|()| check)
    }

    pub fn validate(&self) -> Result<()> {
        for key in [&self.metric].into_iter().chain(&self.versus_metric) {
            check_metric(key)?;
        }
        ensure!(
            self.at_most.is_some() || self.at_least.is_some(),
            "the check of {} needs at_most or at_least",
            self.metric
        );
        ensure!(
            self.or_within.is_none() || self.is_relative(),
            "the check of {} has or_within, which needs a ratio such as \"1.1x\"",
            self.metric
        );
        Ok(())
    }

    fn is_relative(&self) -> bool {
        [self.at_least, self.at_most]
            .iter()
            .any(|bound| matches!(bound, Some(Bound::Ratio(_))))
    }

    /// Refuses labels that no case has, with which the check could never be missed.
    pub fn check_labels(&self, cases: &[&Case]) -> Result<()> {
        for (label, value) in self.only.iter().chain(&self.versus) {
            let known = cases.iter().any(|case| has_label(case, label, value));
            ensure!(known, "check: no case has {label}={value}");
        }
        for label in &self.by {
            let known = cases.iter().any(|case| case.get(label).is_some());
            ensure!(known, "check: no case has the label {label}");
        }
        Ok(())
    }

    pub fn judge(&self, results: &Results) -> Vec<Verdict> {
        let mut groups: IndexMap<(&str, Vec<Option<&str>>), Vec<&Run>> = IndexMap::new();
        for run in &results.runs {
            let judged = match self.of.is_empty() {
                true => kind(&run.qdisc) == "confucius",
                false => self.of.contains(&run.qdisc),
            };
            if judged && has(&run.case, &self.only) {
                let values = self.by.iter().map(|label| run.case.get(label)).collect();
                groups.entry((&run.qdisc, values)).or_default().push(run);
            }
        }
        let title = Metric::named(&self.metric).title;
        if groups.is_empty() {
            let text = format!("{title}: no run to judge");
            return vec![Verdict { met: None, text }];
        }
        let judge = |((qdisc, values), runs): ((&str, Vec<Option<&str>>), Vec<&Run>)| {
            let (met, figures) = self.compare(results, &runs);
            let names = self.only.values().map(String::as_str);
            let names = [qdisc]
                .into_iter()
                .chain(names)
                .chain(values.into_iter().flatten());
            let text = format!("{}: {title} {figures}", Vec::from_iter(names).join(", "));
            Verdict { met, text }
        };
        groups.into_iter().map(judge).collect()
    }

    fn figure(&self, samples: &[f64]) -> Option<f64> {
        let values = samples.iter().copied();
        match self.statistic {
            Statistic::Mean => stats::mean(samples),
            Statistic::Median => stats::percentile(samples, 50.0),
            Statistic::Max => values.reduce(f64::max),
            Statistic::Min => values.reduce(f64::min),
            Statistic::ZeroPercent => {
                stats::mean(&Vec::from_iter(values.map(|v| f64::from(v == 0.0) * 100.0)))
            }
        }
    }

    /// For each baseline that was run, its name and its value beside each of `runs`.
    fn baselines(&self, results: &Results, runs: &[&Run]) -> Vec<(String, Vec<Option<f64>>)> {
        let metric = Metric::named(self.versus_metric.as_ref().unwrap_or(&self.metric));
        let mut versus = self.versus.clone();
        versus.values_mut().for_each(|v| *v = units::label(v));
        let values = |peer: Option<&String>| {
            let twin = |run: &&Run| {
                let mut case = run.case.clone();
                case.0.extend(versus.clone());
                let qdisc = peer.unwrap_or(&run.qdisc);
                let same = |r: &&Run| r.repeat == run.repeat && r.qdisc == *qdisc && r.case == case;
                results.runs.iter().find(same)?.get(metric)
            };
            runs.iter().map(twin).collect::<Vec<_>>()
        };
        let mut baselines: Vec<_> = if !versus.is_empty() {
            vec![(
                Vec::from_iter(versus.values().cloned()).join(" "),
                values(None),
            )]
        } else if self.versus_metric.is_some() {
            vec![(metric.title.into(), values(None))]
        } else {
            let peers = self.against.iter();
            peers.map(|p| (p.clone(), values(Some(p)))).collect()
        };
        baselines.retain(|(_, values)| values.iter().any(Option::is_some));
        baselines
    }

    fn compare(&self, results: &Results, runs: &[&Run]) -> (Option<bool>, String) {
        let metric = Metric::named(&self.metric);
        let bounds = [
            (self.at_least, "at least", -1.0),
            (self.at_most, "at most", 1.0),
        ];
        let relative = self.is_relative();
        let baselines = match relative {
            true => self.baselines(results, runs),
            false => Vec::new(),
        };
        // Compare like with like: only the cases in which every baseline has a figure.
        let paired: Vec<usize> = (0..runs.len())
            .filter(|&i| baselines.iter().all(|(_, values)| values[i].is_some()))
            .collect();
        let failed = paired.iter().filter(|&&i| runs[i].measurement().is_none());
        let failed = failed.count();
        let kept = || paired.iter().filter(|&&i| runs[i].get(metric).is_some());
        let Some(ours) = self.figure(&Vec::from_iter(kept().filter_map(|&i| runs[i].get(metric))))
        else {
            return ((failed > 0).then_some(false), "was not measured".into());
        };
        let sign = if metric.better == Better::Higher {
            -1.0
        } else {
            1.0
        };
        let best = baselines.iter().filter_map(|(name, values)| {
            Some((
                name,
                self.figure(&Vec::from_iter(kept().filter_map(|&i| values[i])))?,
            ))
        });
        let best = best.min_by(|a, b| (a.1 * sign).total_cmp(&(b.1 * sign)));

        let mut text = match self.statistic {
            Statistic::Mean => format!("{} {}", short(ours), metric.unit),
            Statistic::Median => format!("at its median {} {}", short(ours), metric.unit),
            Statistic::Max => format!("at its highest {} {}", short(ours), metric.unit),
            Statistic::Min => format!("at its lowest {} {}", short(ours), metric.unit),
            Statistic::ZeroPercent => format!("is zero in {}% of runs", short(ours)),
        };
        text.truncate(text.trim_end().len());
        match best {
            Some((name, theirs)) if theirs > 0.0 => {
                text += &format!(
                    " against {} ({name}) = {:.3}x",
                    short(theirs),
                    ours / theirs
                );
            }
            Some((name, theirs)) => text += &format!(" against {} ({name})", short(theirs)),
            None if relative => return (None, text + ", with nothing to compare to"),
            None => {}
        }
        let mut met = failed == 0;
        for (bound, words, side) in bounds {
            let (limit, shown) = match bound {
                Some(Bound::Value(value)) => (value, value.to_string()),
                Some(Bound::Ratio(ratio)) => {
                    let theirs = best.map_or(0.0, |b| b.1).max(0.0);
                    match self.or_within {
                        Some(near) => (
                            theirs + side * near.max((ratio - 1.0) * theirs * side),
                            format!("{ratio}x or within {near} {}", metric.unit),
                        ),
                        None => (ratio * theirs, format!("{ratio}x")),
                    }
                }
                None => continue,
            };
            met &= (ours - limit) * side <= self.margin;
            text += &format!("; {words} {shown}");
        }
        if self.margin != 0.0 {
            text += &format!(", give or take {} {}", self.margin, metric.unit);
        }
        if failed > 0 {
            text += &format!("; {failed} of its runs failed");
        }
        (Some(met), text)
    }
}
