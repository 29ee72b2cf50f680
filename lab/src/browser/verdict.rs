// SPDX-License-Identifier: GPL-2.0-only
//! What Confucius must do for the call, and whether the machine was fit to show it.

use anyhow::Result;
use serde_json::{Value, json};

use super::job::{CALL_RATE, Job, Load};
use crate::net::qdisc::kind;
use crate::results::{Results, Run, metric};
use crate::scenario::{Check, Verdict};

/// The call's rate at the shaper, with RTP's headers and those below, over that of its video.
const WITH_HEADERS: f64 = 1.08;

/// The checks of each loaded call under Confucius.
pub fn checks<'a>(jobs: impl Iterator<Item = &'a Job>) -> Result<Vec<Check>> {
    let (mut seen, mut checks) = (Vec::new(), Vec::new());
    // Nothing is promised on a link that may fall below the call's rate.
    for job in jobs.filter(|job| job.load != Load::None && job.trace.is_none()) {
        let Some(reserve) = job.reserve().filter(|_| !seen.contains(&job)) else {
            continue;
        };
        seen.push(job);
        for mut keys in promises(reserve) {
            keys["of"] = json!([job.qdisc]);
            keys["where"] = json!(job.case().0);
            checks.push(Check::with_keys(keys)?);
        }
    }
    Ok(checks)
}

fn promises(reserve: f64) -> Vec<Value> {
    let mut promises = vec![json!({
        "metric": metric::FREEZES.key, "statistic": "max", "at_most": 0,
    })];
    if CALL_RATE * WITH_HEADERS <= reserve {
        promises.push(json!({
            "metric": metric::FRAME_DELAY_MAX.key, "statistic": "max",
            "versus": {"load": Load::None.name()}, "at_most": "1x", "margin": 80,
        }));
        promises.extend([metric::CALL_RATE, metric::CALL_RATE_AFTER].map(|rate| {
            json!({
                "metric": rate.key, "versus_metric": metric::CALL_RATE_BEFORE.key,
                "at_least": "0.9x",
            })
        }));
    } else if reserve > 0.0 {
        promises.push(json!({"metric": metric::RESERVE_USED.key, "at_least": 80}));
    }
    promises
}

/// Takes out the calls that could not be made under a peer, which say nothing of Confucius, and names
/// them. A peer with no call at all is set up wrongly, so its failures stay.
pub fn take_missing(results: &mut Results) -> Vec<Verdict> {
    let made = results.runs.iter().filter(|run| run.failure().is_none());
    let mut peers = Vec::from_iter(made.map(|run| run.qdisc.clone()));
    peers.retain(|qdisc| kind(qdisc) != "confucius");
    let mut missing = Vec::new();
    results.runs.retain(|run| {
        let why = run.failure().filter(|_| peers.contains(&run.qdisc));
        missing.extend(why.map(|why| Verdict {
            met: None,
            text: format!(
                "{} {} #{} is missing: {why}",
                run.qdisc, run.case, run.repeat
            ),
        }));
        why.is_none()
    });
    missing
}

/// Why the results cannot be trusted, if they cannot. With no load, no qdisc has a queue to keep, so
/// a call that suffers then was short of processor time.
pub fn doubt(results: &Results) -> Option<String> {
    let unloaded = |run: &&Run| run.case.get("load") == Some(Load::None.name());
    let unloaded = Vec::from_iter(results.runs.iter().filter(unloaded));
    let bad = (unloaded.iter()).filter(|run| run.get(metric::FREEZES) != Some(0.0));
    let (bad, all) = (bad.count(), unloaded.len());
    (bad > 0).then(|| {
        format!(
            "{bad} of {all} calls with no load froze or failed, so the machine is too busy. \
             Stop other work, and try again"
        )
    })
}
