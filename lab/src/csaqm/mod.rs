// SPDX-License-Identifier: GPL-2.0-only
//! `lab csaqm`: the CSAQM paper's experiments, through the marker and the queue.

mod cases;
mod figures;
mod run;

use std::path::Path;

use anyhow::{Result, ensure};
use clap::builder::PossibleValuesParser;
use serde_json::json;

use crate::driver::{self, Plan, Planned};
use crate::report::plot::{Plot, Style};
use crate::results::{Case, Results};
use crate::scenario::Check;
use crate::{report, runner};
use cases::Experiment;
pub use run::Job;

/// Of the experiment, and of the qdisc.
const NAME: &str = "csaqm";

impl driver::Job for Job {
    const KIND: &str = NAME;
}

/// Run the CSAQM paper's experiments
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Which experiments [default: all]
    #[arg(value_parser = PossibleValuesParser::new(cases::SETS))]
    sets: Vec<String>,
    /// Keep the experiments whose names contain this
    #[arg(long, value_name = "TEXT")]
    only: Option<String>,
    /// The length of a run, or of each of its phases; the first quarter is left to settle
    #[arg(long, default_value_t = 12, value_parser = clap::value_parser!(u32).range(1..=100))]
    seconds: u32,
    /// Run each so many times
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=1000))]
    repeats: u32,
    /// More options for every marker, such as 'window 100ms'
    #[arg(
        long,
        value_name = "OPTIONS",
        default_value = "",
        hide_default_value = true
    )]
    marker: String,
    #[command(flatten)]
    driver: driver::Options,
}

/// Makes runs, inside the test VM.
pub fn work(desk: &Path) -> Result<()> {
    runner::work(desk, |job: Job| run::run(&job))
}

/// Gives whether every run finished and every target was met.
pub fn run(args: &Args) -> Result<bool> {
    let mut experiments = cases::all();
    experiments.retain(|e| args.sets.is_empty() || args.sets.iter().any(|set| set == e.set));
    experiments.retain(|e| args.only.as_ref().is_none_or(|text| e.name.contains(text)));
    ensure!(!experiments.is_empty(), "--only matches no experiment");
    let runs = experiments.iter().flat_map(|experiment| {
        (0..args.repeats).map(|repeat| Planned {
            case: Case::default().with("case", &experiment.name),
            qdisc: NAME.into(),
            repeat,
            job: Job {
                setup: experiment.setup.clone(),
                phase_seconds: args.seconds,
                marker_options: args.marker.clone(),
                repeat,
            },
        })
    });
    let mut plan = Plan::new(NAME, "Sharing by policy from one FIFO.", runs.collect());
    let method = format!(
        "{} s for each run or phase; markers: POLICY {}",
        args.seconds, args.marker
    );
    plan.results.method.insert("settings".into(), method);
    let checks = experiments
        .iter()
        .flat_map(checks)
        .collect::<Result<Vec<_>>>()?;
    let Some(results) = plan.run(&args.driver)? else {
        return Ok(true);
    };
    let plots = Vec::from_iter(experiments.iter().flat_map(|e| timelines(e, &results)));
    driver::conclude(&results, &checks, &plots, &args.driver.directory(NAME))?
        .show(&report::with_failures(Vec::new(), &results))
}

fn checks(experiment: &Experiment) -> impl Iterator<Item = Result<Check>> {
    experiment.targets.iter().map(|(metric, range)| {
        let (side, bound) = match range.end().is_finite() {
            true => ("at_most", range.end()),
            false => ("at_least", range.start()),
        };
        let only = json!({"case": experiment.name});
        Check::with_keys(json!({"metric": metric.key, side: bound, "of": [NAME], "where": only}))
    })
}

/// Each subscriber's rate beside its ideal, and the queue's delay, in the first run that finished.
fn timelines(Experiment { name, setup, .. }: &Experiment, results: &Results) -> Vec<Plot> {
    let mut runs = (results.runs.iter()).filter(|run| run.case.get("case") == Some(name));
    let Some(timeline) = runs.find_map(|run| run.measurement()?.timeline.as_ref()) else {
        return Vec::new();
    };
    let mut rates = Plot::new(name, "time (s)", "Mbit/s for each subscriber");
    for series in &timeline.rate_mbps {
        rates = rates.series(&series.name, Style::Line, series.points.clone());
    }
    let end = timeline.rate_mbps[0]
        .points
        .last()
        .map_or(0.0, |point| point.0);
    let phases = setup.phases();
    for (index, group) in setup.groups.iter().enumerate() {
        if setup.marker
            && setup.groups[..index]
                .iter()
                .all(|g| g.policy != group.policy)
        {
            let ideal = (0..=phases).map(|phase| {
                (
                    end * phase as f64 / phases as f64,
                    setup.ideal(phase.min(phases - 1))[index],
                )
            });
            rates = rates.series(&format!("ideal {:?}", group.policy), Style::Steps, ideal);
        }
    }
    let mut delay = Plot::new(&format!("{name}: queueing"), "time (s)", "ms");
    for series in &timeline.queueing_ms {
        delay = delay.series(&series.name, Style::Line, series.points.clone());
    }
    vec![rates, delay.mark_y(20.0, "threshold")]
}
