// SPDX-License-Identifier: GPL-2.0-only
//! Scenario files as experiments: plans their runs for the driver.

use std::fmt::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::driver::{self, Plan, Planned, print};
use crate::known::Known;
use crate::net::qdisc::AUTORATE;
use crate::results::{Measurement, metric};
use crate::run::{Engine, Job};
use crate::scenario::{self, Half, Inputs, Recordings, Scenario, Setup};
use crate::{input, report, run, runner, sim};

impl driver::Job for Job {
    const KIND: &str = "scenario";
}

#[derive(Debug, clap::Args)]
pub struct Options {
    /// HAR files, or directories of them [default: generated pages]
    #[arg(long, visible_alias = "har", value_name = "PATH", num_args = 1..)]
    pages: Vec<PathBuf>,
    /// Capacity traces, or directories of them [default: generated traces]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    traces: Vec<PathBuf>,
    /// Captures of calls (pcap, pcapng or text), or directories of them [default: generated ones]
    #[arg(long, visible_alias = "call", value_name = "PATH", num_args = 1..)]
    calls: Vec<PathBuf>,
    /// A directory with the folders calls, streams, pages and links, in place of the scenario's
    #[arg(long, value_name = "DIR")]
    recordings: Option<PathBuf>,
    /// A checkout of cake-autorate, for the peer of that name
    #[arg(long, value_name = "DIR")]
    cake_autorate: Option<PathBuf>,
    /// Use every second page, trace and capture
    #[arg(long)]
    half: Option<Half>,
    /// Compare these instead: a peer's name, or a qdisc with its options; may be repeated
    #[arg(long = "qdisc", value_name = "QDISC", value_delimiter = ',')]
    qdiscs: Vec<String>,
    /// Override a key of the scenario, as in link.rate=10mbit,50mbit; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUES")]
    overrides: Vec<String>,
    /// Keep the cases with this label, as in controller=gcc; may be repeated
    #[arg(long = "where", value_name = "LABEL=VALUES")]
    filters: Vec<String>,
    /// Run an even sample of so many cases, the same each time
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    sample: Option<u32>,
    /// Run each case so many times
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..=1000))]
    repeats: Option<u32>,
    /// Record a timeline of every run
    #[arg(long)]
    watch: bool,
    /// Count the missed checks that this file lists as skipped
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    #[command(flatten)]
    driver: driver::Options,
    #[command(flatten)]
    sim: sim::Options,
}

/// Gives whether every run finished and no check was missed.
pub fn run(name: &str, options: &Options) -> Result<bool> {
    let mut scenario = Scenario::find(name)?;
    let known = Known::read(options.expect.as_deref())?;
    let runs = plan(&mut scenario, options).with_context(|| name.to_owned())?;
    let title = match Path::new(name).file_name().map(|n| n.to_string_lossy()) {
        Some(file) => file.trim_end_matches(".toml").to_owned(),
        None => name.to_owned(),
    };
    let title = match options.sim.simulate {
        true => title + "-simulated",
        false => title,
    };
    let mut plan = Plan::new(&title, &heading(name, &scenario, options), runs);
    describe(&mut plan);
    let twins =
        (options.sim.compare && !options.driver.dry_run).then(|| simulate(&plan.runs, options));
    let results = match options.sim.simulate {
        true => {
            (plan.results.method).insert("network".into(), sim::METHOD.into());
            plan.run_with(&options.driver, |runs, _| simulate(runs, options))?
        }
        false => plan.run(&options.driver)?,
    };
    let Some(results) = results else {
        return Ok(true);
    };
    let mut metrics = metric::ALL.to_vec();
    metrics.retain(|metric| scenario.show.iter().any(|key| key == metric.key));
    let directory = options.driver.directory(&title);
    let mut conclusion = driver::conclude(&results, &scenario.checks, &[], &directory)?;
    let twins = twins.transpose()?;
    let agreement = (twins.as_ref()).map(|twins| sim::Agreement::new(&results.runs, twins));
    (conclusion.verdicts).extend(agreement.iter().flat_map(sim::Agreement::verdicts));
    for verdict in &mut conclusion.verdicts {
        known.excuse(&title, verdict);
    }
    conclusion.show(&match agreement {
        Some(agreement) => agreement.to_string(),
        None => report::table_of(&results, &[], &metrics),
    })
}

/// A description may name any of its scenario's values, so it holds only while none is changed.
fn heading(name: &str, scenario: &Scenario, options: &Options) -> String {
    let calls = (options.calls.iter()).map(|path| format!("the call in {}", input::name(path)));
    let changes = Vec::from_iter(calls.chain(options.overrides.iter().cloned()));
    match changes.is_empty() {
        true => scenario.description.clone(),
        false => format!("The scenario {name} with {}", changes.join(" and ")),
    }
}

fn simulate(planned: &[Planned<Job>], options: &Options) -> Result<Vec<runner::Done<Measurement>>> {
    let run = |planned: &Planned<Job>| sim::run(&planned.job, options.sim.timeline);
    let runs = runner::in_parallel(planned, options.driver.runner.jobs, "runs", run);
    for (plan, run) in planned.iter().zip(&runs) {
        if let Some(view) = &run.view {
            print(&format!(
                "{}\t{}\t#{}\n{view}\n",
                plan.qdisc, plan.case, plan.repeat
            ))?;
        }
    }
    Ok(runs.into_iter().map(|run| run.outcome).collect())
}

fn plan(scenario: &mut Scenario, options: &Options) -> Result<Vec<Planned<Job>>> {
    let mut inputs = Inputs::load(&options.pages, &options.traces, options.half)?
        .with_captures(&options.calls, options.half)?;
    let directory = options.recordings.as_ref().or(scenario.recordings.as_ref());
    let given = directory.map(|it| Recordings::load(Some(it))).transpose()?;
    let links = given.iter().flat_map(|recordings| &recordings.links);
    inputs.links.extend(links.map(|link| link.name.clone()));
    if !scenario.checks.is_empty() {
        // Before the overrides, which may well take a checked case away.
        scenario.check_labels(&scenario.cases(&inputs)?)?;
    }
    for assignment in &options.overrides {
        scenario.set(assignment)?;
    }
    let mut cases = scenario.cases(&inputs)?;
    ensure!(
        options.pages.is_empty() || cases.iter().any(|(_, setup)| setup.page.is_some()),
        "it loads no page, so --pages would do nothing"
    );
    ensure!(
        options.traces.is_empty() || cases.iter().any(|(_, setup)| setup.link.trace.is_some()),
        "it uses no trace, so --traces would do nothing; add --set link.trace=all"
    );
    ensure!(
        options.calls.is_empty() || cases.iter().any(|(_, setup)| !setup.call.is_empty()),
        "it has no call, so --calls would do nothing"
    );
    for filter in &options.filters {
        let (label, values) = (filter.split_once('='))
            .with_context(|| format!("--where {filter}: write LABEL=VALUE"))?;
        cases.retain(|(case, _)| {
            values
                .split(',')
                .any(|v| scenario::has_label(case, label, v))
        });
        ensure!(!cases.is_empty(), "no case has {filter}; see --dry-run");
    }
    if let Some(count) = options.sample.map(|n| n as usize).or(scenario.sample) {
        cases = scenario::sample(cases, count);
    }
    let qdiscs = match options.qdiscs.is_empty() {
        true => &scenario.qdiscs,
        false => &options.qdiscs,
    };
    let qdiscs: indexmap::IndexSet<String> = (qdiscs.iter())
        .map(|qdisc| Vec::from_iter(qdisc.split_whitespace()).join(" "))
        .collect();
    ensure!(!qdiscs.contains(""), "a qdisc has no name");

    let peer = (qdiscs.contains(AUTORATE)).then(|| checkout(options.cake_autorate.as_deref()));
    let peer = peer.transpose()?;

    // Generating them takes time.
    let is_needed = |setup: &Setup| !setup.activity.is_empty() || setup.link.provider.is_some();
    let recordings = match given {
        Some(given) => given,
        None if cases.iter().any(|(_, setup)| is_needed(setup)) => Recordings::load(None)?,
        None => Recordings::default(),
    };
    let mut planned = Vec::new();
    for repeat in 0..options.repeats.unwrap_or(scenario.repeats) {
        for (index, (case, setup)) in cases.iter().enumerate() {
            let page = setup.page.as_ref().map(|page| inputs.page(&page.name));
            let trace = setup.link.trace.as_ref().map(|name| inputs.trace(name));
            let (page, trace) = (page.transpose()?, trace.transpose()?);
            let captures = inputs.captures_of(setup)?;
            let job = Job {
                page,
                trace,
                captures,
                timeline: options.watch || setup.watch || (index, repeat) == (0, 0),
                ..Job::new(setup, "", repeat)
            };
            let job = job.with(&recordings)?;
            planned.extend(qdiscs.iter().map(|qdisc| Planned {
                case: case.clone(),
                qdisc: qdisc.clone(),
                repeat,
                job: Job {
                    qdisc: qdisc.clone(),
                    cake_autorate: peer.clone().filter(|_| qdisc == AUTORATE),
                    ..job.clone()
                },
            }));
        }
    }
    Ok(planned)
}

fn checkout(path: Option<&Path>) -> Result<PathBuf> {
    let path =
        path.context("the peer cake-autorate needs --cake-autorate DIR, a checkout of it")?;
    ensure!(
        path.join("cake-autorate.sh").is_file(),
        "{} is not a checkout of cake-autorate",
        path.display()
    );
    Ok(path.canonicalize()?)
}

/// Records each qdisc as it is set up in the first case.
fn describe(Plan { results, runs }: &mut Plan<Job>) {
    for Planned { job, .. } in runs {
        let link = &job.setup.link;
        results.method.entry(job.qdisc.clone()).or_insert_with(|| {
            let rate = link.rate.on(0.0).unwrap_or_default() as u64;
            let commands = run::bottleneck(link, &job.qdisc, "DEV").install(rate);
            format!("tc {}", commands.join("; tc "))
        });
    }
}

/// Prints each named experiment with what it shows.
pub fn list() -> Result<()> {
    let mut text = String::new();
    for (name, file) in scenario::BUILT_IN {
        writeln!(text, "{name:17} {}", Scenario::parse(file)?.description)?;
    }
    print(&text)
}

/// Makes runs, inside the test VM.
pub fn work(desk: &Path) -> Result<()> {
    let mut engine = Engine::default();
    runner::work(desk, |job: Job| engine.run(&job))
}
