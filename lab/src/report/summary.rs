// SPDX-License-Identifier: GPL-2.0-only
//! Runs reduced to one row for each qdisc.
//!
//! Repeats are averaged within their case, and cases weigh alike. A ratio uses only the cases
//! that the qdisc and the peers all finished, so failing on a hard case earns nothing.

use indexmap::{IndexMap, IndexSet};

use super::decimals;
use crate::results::metric::{self, Better};
use crate::results::{Metric, Run};
use crate::stats::{self, Estimate};

/// Ratios are to the better of these.
pub const PEERS: [&str; 2] = ["fq_codel", "cake"];
/// How to read a table.
pub(super) const KEY: &str = "Means, ± the 95% confidence interval over cases (over repeats \
    within one case). × is the ratio to the better of fq_codel and cake.";

/// One qdisc's runs, summed up.
#[derive(Debug)]
pub struct Row<'a> {
    pub qdisc: &'a str,
    pub runs: usize,
    pub failed: usize,
    /// Of the runs with a call, how many had no stall, and how many there were.
    pub stall_free: (usize, usize),
    cells: IndexMap<&'a str, Cell>,
}

#[derive(Clone, Copy, Debug)]
pub struct Cell {
    pub mean: Estimate,
    /// To the better peer. There is none without a peer, or where the peer's figure is zero.
    pub ratio: Option<Estimate>,
}

impl Row<'_> {
    pub fn cell(&self, metric: Metric) -> Option<Cell> {
        self.cells.get(metric.key).copied()
    }

    pub(super) fn runs_text(&self) -> String {
        match self.failed {
            0 => self.runs.to_string(),
            failed => format!("{} ({failed} FAILED)", self.runs),
        }
    }

    /// Rounded down, so that 100% means all.
    pub(super) fn stall_free_text(&self) -> String {
        match self.stall_free {
            (_, 0) => "-".into(),
            (free, all) => format!("{}% ({free}/{all})", 100 * free / all),
        }
    }
}

impl Cell {
    pub(super) fn mean_text(&self) -> String {
        let Estimate { value, margin } = self.mean;
        let places = decimals(value);
        match margin {
            Some(margin) => format!("{value:.places$} ±{margin:.places$}"),
            None => format!("{value:.places$}"),
        }
    }
}

/// One row for each qdisc of `runs`, in the order in which they first appear.
pub fn rows<'a>(runs: &[&'a Run]) -> Vec<Row<'a>> {
    let by_qdisc = group(runs, |run| Some(run.qdisc.as_str()));
    let mut rows: Vec<Row> = (by_qdisc.iter())
        .map(|(qdisc, runs)| {
            let stalls = || runs.iter().filter_map(|run| run.get(metric::STALL));
            Row {
                qdisc,
                runs: runs.len(),
                failed: failures(runs).count(),
                stall_free: (stalls().filter(|&ms| ms == 0.0).count(), stalls().count()),
                cells: IndexMap::new(),
            }
        })
        .collect();
    for metric in metrics(runs) {
        let with_metric = group(runs, |run| run.get(metric).map(|_| run.case.to_string()));
        let one_case = with_metric.len() == 1;
        let samples: IndexMap<&str, Samples> = (by_qdisc.iter())
            .map(|(&qdisc, runs)| (qdisc, samples(runs, metric, one_case)))
            .collect();
        let peers = PEERS.iter().filter_map(|peer| samples.get(peer));
        let peers: Vec<&Samples> = peers.filter(|peer| !peer.is_empty()).collect();
        for (row, own) in rows.iter_mut().zip(samples.values()) {
            let values: Vec<f64> = own.values().copied().collect();
            if let Some(mean) = Estimate::of_mean(&values) {
                let ratio = ratio(own, &peers, metric.better);
                row.cells.insert(metric.key, Cell { mean, ratio });
            }
        }
    }
    rows
}

/// A figure for each case, or for each repeat of the only case.
type Samples = IndexMap<String, f64>;

fn samples(runs: &[&Run], metric: Metric, one_case: bool) -> Samples {
    let groups = group(runs, |run| match one_case {
        true => Some(run.repeat.to_string()),
        false => Some(run.case.to_string()),
    });
    let means = groups.into_iter().filter_map(|(key, runs)| {
        let values: Vec<f64> = runs.iter().filter_map(|run| run.get(metric)).collect();
        Some((key, stats::mean(&values)?))
    });
    means.collect()
}

fn ratio(own: &Samples, peers: &[&Samples], better: Better) -> Option<Estimate> {
    let common: Vec<&String> = (own.keys())
        .filter(|key| peers.iter().all(|peer| peer.contains_key(*key)))
        .collect();
    let total = |peer: &Samples| common.iter().map(|key| peer[*key]).sum::<f64>();
    let order = |a: &&&Samples, b: &&&Samples| total(a).total_cmp(&total(b));
    let best = match better {
        Better::Lower => peers.iter().min_by(order)?,
        Better::Higher => peers.iter().max_by(order)?,
        Better::Neither => return None,
    };
    let pairs: Vec<_> = common.iter().map(|key| (own[*key], best[*key])).collect();
    Estimate::of_ratio(&pairs)
}

/// The metrics that any run has: the known ones in their order, then the rest.
pub fn metrics<'a>(runs: &[&'a Run]) -> Vec<Metric<'a>> {
    let measurements = runs.iter().filter_map(|run| run.measurement());
    let keys: IndexSet<&String> = measurements.flat_map(|m| m.metrics.keys()).collect();
    let mut metrics: Vec<Metric> = keys.into_iter().map(|key| Metric::named(key)).collect();
    let rank = |metric: &Metric| metric::ALL.iter().position(|known| known == metric);
    metrics.sort_by_key(|metric| rank(metric).unwrap_or(usize::MAX));
    metrics
}

/// Every label of the runs' cases.
pub fn labels<'a>(runs: &[&'a Run]) -> Vec<&'a str> {
    let labels = runs.iter().flat_map(|run| run.case.0.keys());
    let labels: IndexSet<&str> = labels.map(String::as_str).collect();
    labels.into_iter().collect()
}

/// The labels that take more than one value.
pub fn varying_labels<'a>(runs: &[&'a Run]) -> Vec<&'a str> {
    let mut labels = labels(runs);
    labels.retain(|label| group(runs, |run| Some(run.case.get(label))).len() > 1);
    labels
}

/// The runs for each combination of the values of `labels`.
pub fn by_labels<'a>(runs: &[&'a Run], labels: &[&str]) -> IndexMap<String, Vec<&'a Run>> {
    group(runs, |run| {
        let value = |label: &&str| run.case.get(label).unwrap_or("-");
        Some(labels.iter().map(value).collect::<Vec<_>>().join(", "))
    })
}

/// The runs that failed, each with its reason.
pub fn failures<'a>(runs: &[&'a Run]) -> impl Iterator<Item = (&'a Run, &'a str)> {
    runs.iter().filter_map(|&run| Some((run, run.failure()?)))
}

/// Groups runs by `key`, in the order in which keys first appear. `None` leaves a run out.
pub fn group<'a, K: std::hash::Hash + Eq>(
    runs: &[&'a Run],
    key: impl Fn(&'a Run) -> Option<K>,
) -> IndexMap<K, Vec<&'a Run>> {
    let mut groups: IndexMap<K, Vec<&Run>> = IndexMap::new();
    for &run in runs {
        if let Some(key) = key(run) {
            groups.entry(key).or_default().push(run);
        }
    }
    groups
}
