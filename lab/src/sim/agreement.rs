// SPDX-License-Identifier: GPL-2.0-only
//! How well the simulation agrees with the kernel on the same jobs.

use std::fmt;

use comfy_table::{CellAlignment, Table, presets};
use indexmap::IndexMap;

use crate::report::printable;
use crate::results::{Measurement, Metric, Run, metric};
use crate::runner::Done;
use crate::scenario::Verdict;
use crate::stats;

/// Under each qdisc, the two must agree on whether the call stalls in this share of the cases.
const STALL_PERCENT: usize = 90;
/// And no case's load time may differ by more.
const LOAD_PERCENT: f64 = 15.0;

/// A case's repeats under one qdisc: each in the kernel, and simulated. A failed run has no figures.
struct Pair<'a>(Vec<[Option<&'a Measurement>; 2]>);

impl Pair<'_> {
    fn failed(&self) -> bool {
        self.0.as_flattened().contains(&None)
    }

    fn means(&self, metric: Metric) -> Option<[f64; 2]> {
        let mean = |side: usize| {
            let values = self.0.iter().map(|both| both[side]?.get(metric));
            stats::mean(&values.collect::<Option<Vec<_>>>()?)
        };
        Some([mean(0)?, mean(1)?])
    }

    fn stalls_agree(&self) -> Option<bool> {
        let [kernel, simulated] = self.means(metric::STALL)?;
        Some((kernel > 0.0) == (simulated > 0.0))
    }

    /// The simulation's error, in percent.
    fn load_error(&self) -> Option<f64> {
        let [kernel, simulated] = self.means(metric::LOAD_TIME)?;
        Some(100.0 * (simulated / kernel - 1.0))
    }
}

/// By qdisc, then by case.
pub struct Agreement<'a>(IndexMap<&'a str, IndexMap<String, Pair<'a>>>);

impl<'a> Agreement<'a> {
    /// `simulated` has the outcome of the same job as each of `runs`.
    pub fn new(runs: &'a [Run], simulated: &'a [Done<Measurement>]) -> Self {
        let mut qdiscs = IndexMap::<_, IndexMap<_, _>>::new();
        for (run, twin) in runs.iter().zip(simulated) {
            let cases = qdiscs.entry(run.qdisc.as_str()).or_default();
            let pair = cases
                .entry(run.case.to_string())
                .or_insert(Pair(Vec::new()));
            pair.0.push([run.measurement(), twin.as_ref().ok()]);
        }
        Self(qdiscs)
    }

    pub fn verdicts(&self) -> Vec<Verdict> {
        let mut verdicts = Vec::new();
        for (qdisc, cases) in &self.0 {
            let mut judge = |met: Option<bool>, text: String| {
                let text = format!("{qdisc}, simulated: {text}");
                verdicts.push(Verdict { met, text });
            };
            let failed = cases.values().filter(|pair| pair.failed()).count();
            if failed > 0 {
                judge(
                    Some(false),
                    format!("{failed} cases have a run that failed"),
                );
            }
            let stalls = Vec::from_iter(cases.values().filter_map(Pair::stalls_agree));
            let (alike, all) = (stalls.iter().filter(|&&same| same).count(), stalls.len());
            judge(
                (all > 0).then_some(100 * alike >= STALL_PERCENT * all),
                format!(
                    "agrees on whether the call stalls in {alike} of {all} cases; \
                     at least {STALL_PERCENT}%"
                ),
            );
            let errors = Vec::from_iter(cases.values().filter_map(Pair::load_error).map(f64::abs));
            let close = errors
                .iter()
                .filter(|&&error| error <= LOAD_PERCENT)
                .count();
            let at = |percent| stats::percentile(&errors, percent).unwrap_or_default();
            judge(
                (!errors.is_empty()).then_some(close == errors.len()),
                format!(
                    "load time is within {LOAD_PERCENT}% in {close} of {} cases; \
                     the median error is {:.1}%, and the worst {:.1}%",
                    errors.len(),
                    at(50.0),
                    at(100.0)
                ),
            );
        }
        verdicts
    }
}

impl fmt::Display for Agreement<'_> {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        for (qdisc, cases) in &self.0 {
            let mut table = Table::new();
            table.load_style(presets::NOTHING);
            table.set_header([
                *qdisc,
                "stall (ms)",
                "simulated",
                "page load (ms)",
                "simulated",
                "error",
            ]);
            for (case, pair) in cases {
                let mut row = vec![printable(case, &[])];
                for metric in [metric::STALL, metric::LOAD_TIME] {
                    let means = pair
                        .means(metric)
                        .map(|both| both.map(|ms| format!("{ms:.0}")));
                    row.extend(means.unwrap_or_else(|| ["-", "-"].map(Into::into)));
                }
                row.extend(pair.load_error().map(|error| format!("{error:+.1}%")));
                table.add_row(row);
            }
            for column in table.column_iter_mut().skip(1) {
                column.set_cell_alignment(CellAlignment::Right);
            }
            writeln!(f, "{}\n", table.trim_fmt())?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::{Case, Outcome};

    fn figures(stall: f64, load: f64) -> Measurement {
        let mut measurement = Measurement::default();
        measurement.set(metric::STALL, stall);
        measurement.set(metric::LOAD_TIME, load);
        measurement
    }

    /// Twenty cases that stall and take a second, of which the first are simulated otherwise.
    fn judge(others: &[Done<Measurement>]) -> Vec<Option<bool>> {
        let runs = Vec::from_iter((0..20).map(|number| Run {
            case: Case::default().with("case", number),
            qdisc: "confucius".into(),
            repeat: 0,
            outcome: Outcome::Measured(figures(500.0, 1000.0)),
        }));
        let mut simulated = others.to_vec();
        simulated.resize(20, Ok(figures(33.0, 1000.0)));
        let verdicts = Agreement::new(&runs, &simulated).verdicts();
        verdicts.iter().map(|verdict| verdict.met).collect()
    }

    #[test]
    fn two_of_twenty_may_differ_on_stalls_and_none_on_load_time() {
        let smooth = |count| vec![Ok(figures(0.0, 860.0)); count];
        assert_eq!(judge(&smooth(2)), [Some(true), Some(true)]);
        assert_eq!(judge(&smooth(3)), [Some(false), Some(true)]);
        for load in [840.0, 1160.0] {
            assert_eq!(judge(&[Ok(figures(1.0, load))]), [Some(true), Some(false)]);
        }
    }

    #[test]
    fn a_run_that_failed_is_no_agreement() {
        assert_eq!(judge(&[Err("no model".into())])[0], Some(false));
    }
}
