// SPDX-License-Identifier: GPL-2.0-only
//! `lab browser`: Chromium holds a WebRTC call through the module while it loads a page or downloads.
//!
//! Unlike the lab's other experiments, this one runs in real time and mostly on the host. Only the
//! router is a guest: see [`rig`].

mod camera;
mod chromium;
mod figures;
mod job;
mod record;
mod rig;
pub mod router;
#[cfg(test)]
mod tests;
mod verdict;
mod web;

use std::path::PathBuf;

use anyhow::{Result, bail, ensure};
use clap::value_parser;
use indexmap::IndexSet;

use crate::driver::{self, Plan, Planned};
use crate::results::Measurement;
use crate::runner::{self, Done};
use crate::trace::Trace;
use job::{Job, Load, Place};
use rig::Rig;

const NAME: &str = "browser";
const DESCRIPTION: &str = "Chromium holds a WebRTC call while it loads a page or 16 downloads";

/// Hold a real call in Chromium while it loads a page or downloads, in real time
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Compare these: a peer's name, or a qdisc with its options
    /// [default: confucius, cake and, on egress, fq_codel]
    #[arg(long = "qdisc", value_name = "QDISC,...", value_delimiter = ',')]
    qdiscs: Vec<String>,
    /// Where the qdisc stands
    #[arg(long, value_name = "PLACE,...", value_delimiter = ',')]
    #[arg(default_value = "egress,ingress")]
    place: Vec<Place>,
    /// The link's rates, in Mbit/s
    #[arg(long, value_name = "MBPS,...", value_delimiter = ',')]
    #[arg(default_value = "12,6", value_parser = value_parser!(u32).range(6..=100))]
    rate: Vec<u32>,
    /// What the call meets; a call with no load is always made too
    #[arg(long, value_name = "LOAD,...", value_delimiter = ',')]
    #[arg(default_value = "page,downloads")]
    load: Vec<Load>,
    /// During each load, the provider's link follows this trace, scaled to the rate; needs --place ingress
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// Make each call so many times
    #[arg(long, value_name = "N", default_value_t = 1)]
    #[arg(value_parser = value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// The router's kernel, one of Debian's
    #[arg(long, value_name = "NAME", default_value = "amd64-6.12")]
    #[arg(value_parser = ["amd64-6.1", "amd64-6.12", "amd64-newest"])]
    kernel: String,
    /// The browser to run
    #[arg(long, value_name = "PROGRAM", default_value = "chromium")]
    chromium: PathBuf,
    /// List the runs, and make none
    #[arg(long)]
    dry_run: bool,
    /// Where results go [default: lab-results/browser]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
}

/// Gives whether no check was missed, and every run finished that is not a peer's missing one.
pub fn run(args: &Args) -> Result<bool> {
    let options = driver::Options {
        redo: Vec::new(),
        dry_run: args.dry_run,
        out: args.out.clone(),
        runner: runner::Options {
            jobs: 1,
            resume: false,
            fresh: true,
            kernel: Some(args.kernel.clone()),
            count_lines: false,
        },
    };
    let runs = plan(args)?;
    let checks = verdict::checks(runs.iter().map(|run| &run.job))?;
    let mut method = Vec::new();
    let results = Plan::new(NAME, DESCRIPTION, runs).run_with(&options, |runs, directory| {
        driver::create_directory(directory)?;
        let mut rig = Rig::start(&args.kernel, &args.chromium)?;
        method = rig.method(runs.iter().map(|run| &run.job));
        let outcomes = make(&mut rig, runs)?;
        driver::write(&directory.join("tc.txt"), &rig.statistics)?;
        rig.stop().map(|()| outcomes)
    })?;
    let Some(mut results) = results else {
        return Ok(true);
    };
    results.method.extend(method);

    let missing = verdict::take_missing(&mut results);
    for call in &missing {
        results.description += &format!(". {}", call.text);
    }
    let doubt = verdict::doubt(&results);
    if let Some(doubt) = &doubt {
        results.description += &format!(". There is no verdict: {doubt}.");
    }
    let checks = if doubt.is_some() { &[] } else { &checks[..] };
    let plots = figures::plots(&results);
    let mut conclusion = driver::conclude(&results, checks, &plots, &options.directory(NAME))?;
    conclusion.verdicts.extend(missing);
    let passed = conclusion.show(&figures::table(&results))?;
    match doubt {
        Some(doubt) => bail!("no verdict: {doubt}"),
        None => Ok(passed),
    }
}

/// Each qdisc's calls follow one another, so that the one with no load vouches for its neighbours.
fn plan(args: &Args) -> Result<Vec<Planned<Job>>> {
    let typed = args.qdiscs.iter();
    let typed: IndexSet<String> =
        (typed.map(|qdisc| Vec::from_iter(qdisc.split_whitespace()).join(" "))).collect();
    ensure!(!typed.contains(""), "a qdisc has no name");
    let loads = [Load::None].iter().chain(&args.load);
    let loads: IndexSet<Load> = loads.copied().collect();
    let trace = args.trace.as_deref().map(Trace::read).transpose()?;
    ensure!(
        trace.is_none() || args.place == [Place::Ingress],
        "--trace needs --place ingress"
    );

    let mut runs = Vec::new();
    for repeat in 0..args.repeats {
        for &place in IndexSet::<_>::from_iter(&args.place) {
            let qdiscs = match typed.is_empty() {
                true => place.usual_qdiscs().to_vec(),
                false => typed.iter().map(String::as_str).collect(),
            };
            for &mbps in IndexSet::<_>::from_iter(&args.rate) {
                for &qdisc in &qdiscs {
                    runs.extend(loads.iter().map(|&load| {
                        let job = Job {
                            place,
                            mbps,
                            load,
                            qdisc: qdisc.into(),
                            trace: trace.clone().filter(|_| load != Load::None),
                        };
                        Planned {
                            case: job.case(),
                            qdisc: qdisc.into(),
                            repeat,
                            job,
                        }
                    }));
                }
            }
        }
    }
    Ok(runs)
}

/// A call that fails is recorded as such. If the rig itself breaks, the experiment ends.
fn make(rig: &mut Rig, runs: &[Planned<Job>]) -> Result<Vec<Done<Measurement>>> {
    let mut outcomes = Vec::new();
    for (number, Planned { job, .. }) in (1..).zip(runs) {
        let outcome = rig.call(job)?.and_then(|record| record.measure(job));
        let summary = figures::summary(&outcome);
        eprintln!("{number} of {}: {job}: {summary}", runs.len());
        outcomes.push(outcome);
    }
    Ok(outcomes)
}
