// SPDX-License-Identifier: GPL-2.0-only
//! What a search is held to: the list of known losses, and the kernel's findings in the same homes.

use super::NAME;
use super::summary::Table;
use super::trial::{Finding, Verdict::Worse};
use crate::known::Known;
use crate::scenario::Verdict;
use crate::scenario::activity::Figure;

/// The two must agree in this share of the activities.
const AGREEING_PERCENT: usize = 90;
/// A simulated figure is near the kernel's within this part of it, or a time within so many ms.
const NEAR: (f64, f64) = (0.2, 10.0);

/// A known loss counts as skipped. A new one fails, and so does a known one that is gone.
pub fn expected(known: &Known, seed: u64, findings: &[Finding]) -> Vec<Verdict> {
    let missed = |text| Verdict {
        met: Some(false),
        text,
    };
    let loss = |it: &Finding| {
        let (ours, cake) = (it.shown(it.ours), it.shown(it.cake));
        let name = format!(
            "seed {seed} home {}.{} {}",
            it.home,
            it.activity,
            it.title()
        );
        missed(format!("{name} has {ours} against {cake}"))
    };
    let mut verdicts = Vec::from_iter(findings.iter().filter(|it| it.verdict == Worse).map(loss));
    let others = findings.len() - verdicts.len();
    let homes = findings.chunk_by(|a, b| a.home == b.home);
    let starts = homes.map(|home| format!("seed {seed} home {}.", home[0].home));
    let gone = Vec::from_iter(starts.flat_map(|start| known.needless(NAME, &start, &verdicts)));
    verdicts
        .iter_mut()
        .for_each(|verdict| known.excuse(NAME, verdict));
    verdicts.extend(
        gone.iter()
            .map(|entry| missed(format!("no longer a loss, so unlist it: {entry}"))),
    );
    verdicts.push(Verdict {
        met: Some(others > 0),
        text: format!("{others} other activities are no worse than under cake"),
    });
    verdicts
}

/// How far the simulation agrees with the kernel, and the activities in which it does not.
/// One that the kernel has no figures for agrees in nothing.
pub fn agreement(simulated: &[Finding], kernel: &[Finding]) -> (Vec<Verdict>, Table) {
    let (mut alike, mut near, mut rows) = (0, 0, Vec::new());
    for own in simulated {
        let is_twin = |twin: &&Finding| (twin.home, twin.activity) == (own.home, own.activity);
        let Some(twin) = kernel.iter().find(is_twin) else {
            continue;
        };
        let slack = if own.figure == Figure::Goodput {
            0.0
        } else {
            NEAR.1
        };
        let is_near = (own.cake - twin.cake).abs() <= (NEAR.0 * twin.cake).max(slack);
        let is_alike = (own.verdict == Worse) == (twin.verdict == Worse);
        (alike, near) = (alike + usize::from(is_alike), near + usize::from(is_near));
        if !(is_alike && is_near) {
            let mut row = vec![format!("{}.{} {}", own.home, own.activity, own.title())];
            for side in [own, twin] {
                let verdict = format!("{:?}", side.verdict).to_lowercase();
                row.extend([side.shown(side.ours), side.shown(side.cake), verdict]);
            }
            rows.push(row);
        }
    }
    let all = simulated.len();
    let verdict = |(count, what): (usize, &str)| Verdict {
        met: Some(all > 0 && 100 * count >= AGREEING_PERCENT * all),
        text: format!("{what} in {count} of {all} activities; at least {AGREEING_PERCENT}%"),
    };
    let verdicts = [
        (
            alike,
            "the simulation and the kernel agree on whether we are worse",
        ),
        (
            near,
            "simulated cake is within 20% or 10 ms of the kernel's",
        ),
    ];
    let header = [
        "they differ",
        "simulated: ours",
        "cake",
        "",
        "kernel: ours",
        "cake",
        "",
    ];
    let header = header.map(Into::into).into();
    (verdicts.map(verdict).into(), Table { header, rows })
}
