// SPDX-License-Identifier: GPL-2.0-only
//! The figures as text.

use std::collections::BTreeSet;

use indexmap::IndexSet;

use super::case::is_ours;
use crate::net::qdisc::kind;
use crate::report::summary::{by_labels, group};
use crate::report::{markdown, with_failures};
use crate::results::metric::{
    ABOVE_PFIFO, CODE_LINES, DATA_LINES, LONGEST_DEQUEUE, LONGEST_ENQUEUE,
};
use crate::results::{Metric, Results, Run};
use crate::stats;

const LABELS: [&str; 3] = ["load", "traffic", "flows"];

/// What one of ours is measured against: fq_codel, or when shaping cake, with the same options if
/// that was run.
fn peer_of<'a>(qdisc: &str, runs: &[&'a Run]) -> Option<&'a str> {
    let is_shaped = |qdisc: &str| qdisc.contains("bandwidth");
    let options = |qdisc| {
        str::split_whitespace(qdisc)
            .skip(1)
            .collect::<BTreeSet<_>>()
    };
    let peers = runs
        .iter()
        .map(|run| run.qdisc.as_str())
        .filter(|&other| match is_shaped(qdisc) {
            true => kind(other) == "cake" && is_shaped(other),
            false => other == "fq_codel",
        });
    let nearest = peers.min_by_key(|&other| options(other) != options(qdisc));
    nearest.filter(|_| is_ours(qdisc))
}

/// There is none if a run failed, since the rest would not compare with another qdisc's.
fn mean(qdisc: &str, runs: &[&Run], metric: Metric) -> Option<f64> {
    let own = runs.iter().filter(|run| run.qdisc == qdisc);
    stats::mean(&own.map(|run| run.get(metric)).collect::<Option<Vec<_>>>()?)
}

fn cell(qdisc: &str, runs: &[&Run]) -> Option<String> {
    let cost = mean(qdisc, runs, ABOVE_PFIFO)?;
    Some(
        match peer_of(qdisc, runs).and_then(|peer| mean(peer, runs, ABOVE_PFIFO)) {
            Some(peer) => format!("{cost:.0} ({:.2}×)", cost / peer),
            None => format!("{cost:.0}"),
        },
    )
}

fn lines_cell(qdisc: &str, runs: &[&Run]) -> Option<String> {
    let (data, code) = (
        mean(qdisc, runs, DATA_LINES)?,
        mean(qdisc, runs, CODE_LINES)?,
    );
    Some(format!("{data:.0}, {code:.0}"))
}

/// A row for each case and one for their mean, and a column for each qdisc.
fn grid(runs: &[&Run], cell: fn(&str, &[&Run]) -> Option<String>) -> String {
    let qdiscs: IndexSet<&str> = runs.iter().map(|run| run.qdisc.as_str()).collect();
    let names = qdiscs.iter().map(|&qdisc| qdisc.into());
    let header = [LABELS.join(", ")].into_iter().chain(names).collect();
    let cases = by_labels(runs, &LABELS).into_iter();
    let rows = cases
        .chain([("mean".into(), runs.to_vec())])
        .map(|(case, runs)| {
            let cells = (qdiscs.iter()).map(|qdisc| cell(qdisc, &runs).unwrap_or("-".into()));
            [case].into_iter().chain(cells).collect()
        });
    markdown(header, rows)
}

pub fn tables(results: &Results) -> String {
    let runs = Vec::from_iter(&results.runs);
    let by_qdisc = group(&runs, |run| Some(&run.qdisc));
    let longest = by_qdisc.into_iter().map(|(qdisc, runs)| {
        let mut line = vec![qdisc.clone()];
        for call in [LONGEST_ENQUEUE, LONGEST_DEQUEUE] {
            let calls = runs.iter().filter_map(|run| Some((run.get(call)?, run)));
            if let Some((cost, run)) = calls.max_by(|a, b| a.0.total_cmp(&b.0)) {
                line.push(format!("{cost:.0}"));
                line.extend(by_labels(&[run], &LABELS).into_keys());
            }
        }
        line
    });
    let calls = ["qdisc", "enqueue", "when", "dequeue", "when"].map(String::from);
    let mut parts = vec![
        "Instructions per packet above pfifo (ratios are to fq_codel, or with a shaper to cake):"
            .into(),
        grid(&runs, cell),
        "Instructions in the longest single call:".into(),
        markdown(calls.into(), longest),
    ];
    if runs.iter().any(|run| run.get(DATA_LINES).is_some()) {
        parts.push("Cache lines of data, and of code, that a packet touches:".into());
        parts.push(grid(&runs, lines_cell));
    }
    with_failures(parts, results)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::{Measurement, Outcome, cost};

    fn row(flows: u32, qdisc: &str, above_pfifo: f64, longest_enqueue: u32) -> Run {
        let mut measurement = Measurement::default();
        measurement.set(ABOVE_PFIFO, above_pfifo);
        measurement.set(LONGEST_ENQUEUE, longest_enqueue.into());
        Run {
            case: cost::labels("idle", "churn", flows, 600, None),
            qdisc: qdisc.into(),
            repeat: 0,
            outcome: Outcome::Measured(measurement),
        }
    }

    #[test]
    fn ratios_and_worst_calls_come_from_the_right_rows() {
        let case = |flows, scale: f64, longest| {
            [
                row(flows, "fq_codel", 800.0, 1),
                row(flows, "cake", 1000.0, 1),
                row(flows, "cake bandwidth 1gbit", 2000.0, 1),
                row(flows, "confucius", 400.0 * scale, longest),
                row(flows, "confucius bandwidth 1gbit", 600.0 * scale, 1),
            ]
        };
        let mut results = Results::new("cost", "");
        results.runs = [case(1, 1.0, 9000), case(100, 2.0, 700)].concat();
        let text = tables(&results).replace(' ', "");
        assert!(
            text.contains("|idle,churn,1|800|1000|2000|400(0.50×)|600(0.30×)|"),
            "{text}"
        );
        assert!(
            text.contains("|idle,churn,100|800|1000|2000|800(1.00×)|1200(0.60×)|"),
            "{text}"
        );
        assert!(
            text.contains("|mean|800|1000|2000|600(0.75×)|900(0.45×)|"),
            "{text}"
        );
        assert!(text.contains("|confucius|9000|idle,churn,1|"), "{text}");
    }

    #[test]
    fn ours_meet_the_cake_with_their_options_or_else_the_first() {
        let mut results = Results::new("cost", "");
        results.runs = vec![
            row(1, "cake bandwidth 1gbit", 1000.0, 1),
            row(1, "cake bandwidth 1gbit nat", 2000.0, 1),
            row(1, "stand-in nat bandwidth 1gbit", 500.0, 1),
            row(1, "confucius bandwidth 1gbit wash", 500.0, 1),
        ];
        let text = tables(&results).replace(' ', "");
        assert!(text.contains("|1000|2000|500(0.25×)|500(0.50×)|"), "{text}");
    }
}
