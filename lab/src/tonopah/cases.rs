// SPDX-License-Identifier: GPL-2.0-only
//! What is run in each cell of the grid, and what it must show.

use anyhow::Result;
use serde_json::{Value, json};

use crate::results::Metric;
use crate::results::metric::{
    ACCURACY, CHANGE_LAG, MISSED_CHANGE, QUEUEING_MEAN, RENO_SHARE, UTILISATION, WRONG_VERDICT,
};
use crate::results::probe::Setup;
use crate::scenario::Check;

pub const SETS: [&str; 9] = [
    "alone",
    "cross",
    "fq_codel",
    "published",
    "qdiscs",
    "change",
    "delay",
    "compete",
    "upload",
];

fn set(name: &str) -> Vec<Setup> {
    let (pfifo, fq, fq_codel) = (
        || Setup::new("pfifo"),
        || Setup::new("fq"),
        || Setup::new("fq_codel"),
    );
    match name {
        "alone" => vec![pfifo(), fq()],
        "cross" => vec![pfifo().cross(), fq().cross()],
        "fq_codel" => vec![fq_codel()],
        "published" => [pfifo(), fq(), fq_codel()]
            .map(|case| case.rule("published"))
            .into(),
        "qdiscs" => ["cake", "confucius", "codel", "red", "csaqm"]
            .map(Setup::new)
            .into(),
        "change" => vec![pfifo().then("fq_codel"), fq_codel().then("pfifo")],
        "delay" => vec![fq(), fq().rule("off")],
        "compete" => vec![pfifo().cross(), pfifo().cross().rule("off")],
        _ => ["pfifo", "confucius"]
            .map(|qdisc| Setup {
                upload: true,
                ..Setup::new(qdisc)
            })
            .into(),
    }
}

/// The cases of these sets, or of all, each once.
pub fn select(sets: &[String]) -> Vec<Setup> {
    let chosen = SETS
        .into_iter()
        .filter(|name| sets.is_empty() || sets.iter().any(|set| set == name));
    let mut cases = Vec::new();
    for case in chosen.flat_map(set) {
        if !cases.contains(&case) {
            cases.push(case);
        }
    }
    cases
}

/// The targets of the refined rule. Those against plain NewReno apply if `cases` has its runs too.
fn targets(case: &Setup, cases: &[Setup]) -> Vec<(Metric<'static>, Value)> {
    let never = json!({"statistic": "max", "at_most": 0});
    if case.then.is_some() {
        let promptly = json!({"statistic": "max", "at_most": 5});
        return vec![(CHANGE_LAG, promptly), (MISSED_CHANGE, never)];
    }
    let accuracy =
        |statistic, least| (ACCURACY, json!({"statistic": statistic, "at_least": least}));
    let mut targets = match case.qdisc.as_str() {
        _ if case.upload => vec![],
        "pfifo" | "fq" => vec![accuracy("median", 99)],
        "fq_codel" => vec![accuracy("median", 95), accuracy("min", 80)],
        _ => vec![],
    };
    targets.push((WRONG_VERDICT, never));
    let plain = json!({"rule": "off"});
    match (cases.contains(&case.clone().rule("off")), case.cross) {
        (false, _) => {}
        (true, true) => targets.push((
            RENO_SHARE,
            json!({"versus": plain, "at_least": "0.8x", "at_most": "1.25x"}),
        )),
        (true, false) => targets.extend([
            (
                QUEUEING_MEAN,
                json!({"versus": plain, "at_most": "0.3333x"}),
            ),
            (UTILISATION, json!({"versus": plain, "at_least": "0.95x"})),
        ]),
    }
    targets
}

pub fn checks(cases: &[Setup]) -> Result<Vec<Check>> {
    let mut checks = Vec::new();
    for case in cases.iter().filter(|case| case.rule == "refined") {
        for (metric, mut keys) in targets(case, cases) {
            keys["metric"] = json!(metric.key);
            keys["of"] = json!([case.qdisc]);
            keys["where"] = json!(case.labels());
            checks.push(Check::with_keys(keys)?);
        }
    }
    Ok(checks)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::results::probe::tests::run;
    use crate::results::{Outcome, Results, Run};

    /// Whether a probe with these verdicts meets every target, perhaps beside one that failed.
    fn met(case: Setup, verdicts: &str, failed: bool) -> bool {
        let (job, record) = run(case.clone(), verdicts);
        let failure = failed.then(|| Outcome::Failed("no answer".into()));
        let outcomes = [Outcome::Measured(job.figures(&record))].into_iter();
        let mut results = Results::new("tonopah", "");
        results
            .runs
            .extend(outcomes.chain(failure).map(|outcome| Run {
                case: job.labels(),
                qdisc: case.qdisc.clone(),
                repeat: 0,
                outcome,
            }));
        let checks = checks(&[case]).unwrap();
        let mut verdicts = checks.iter().flat_map(|check| check.judge(&results));
        verdicts.all(|verdict| verdict.met != Some(false))
    }

    #[test]
    fn wrong_verdicts_and_failed_runs_miss_the_targets() {
        let (cake, fq) = (|| Setup::new("cake"), || Setup::new("fq"));
        assert!(met(cake(), "?yyy", false));
        assert!(!met(cake(), "?yyy", true) && !met(cake(), "nnnn", false));
        assert!(met(fq(), &"y".repeat(120), false) && !met(fq(), &"y".repeat(90), false));
    }

    #[test]
    fn a_change_that_is_followed_late_or_never_misses_them() {
        let follows = |verdicts| met(Setup::new("pfifo").then("fq"), verdicts, false);
        assert!(follows("nnnyy") && !follows("nnnnnnnyy") && !follows("nnnnn"));
    }

    #[test]
    fn every_set_has_valid_targets() {
        assert_eq!(checks(&select(&[])).unwrap().len(), 25);
    }
}
