// SPDX-License-Identifier: GPL-2.0-only
//! From a scenario to its report: plans the runs, has them made, and judges them.

use std::fmt::Write as _;
use std::hash::{DefaultHasher, Hasher};
use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};

use crate::net::qdisc::kind;
use crate::results::{Case, Measurement, Outcome, Results, Run, metric};
use crate::run::{Engine, Job};
use crate::runner::{self, Runner};
use crate::scenario::{self, Half, Inputs, Scenario};
use crate::{report, run, sim};

/// The hidden subcommand that calls [`work`].
pub const WORKER: &str = "work";

#[derive(Debug, clap::Args)]
pub struct Options {
    /// HAR files, or directories of them [default: generated pages]
    #[arg(long, visible_alias = "har", value_name = "PATH", num_args = 1..)]
    pages: Vec<PathBuf>,
    /// Capacity traces, or directories of them [default: generated traces]
    #[arg(long, value_name = "PATH", num_args = 1..)]
    traces: Vec<PathBuf>,
    /// Use every second page and trace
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
    /// Run this qdisc again, and keep the others' runs; may be repeated
    #[arg(long, value_name = "QDISC", conflicts_with = "fresh")]
    redo: Vec<String>,
    /// Record a timeline of every run
    #[arg(long)]
    watch: bool,
    /// List the runs, and make none
    #[arg(long)]
    dry_run: bool,
    /// Where results go [default: lab-results/NAME]
    #[arg(long, value_name = "DIR")]
    out: Option<PathBuf>,
    #[command(flatten)]
    runner: runner::Options,
    #[command(flatten)]
    sim: sim::Options,
}

struct Planned {
    case: Case,
    repeat: u32,
    job: Job,
}

/// Gives whether every run finished and no check was missed.
pub fn run(name: &str, options: &Options) -> Result<bool> {
    let mut scenario = Scenario::find(name)?;
    let (planned, jobs): (Vec<_>, Vec<_>) = (plan(&mut scenario, options))
        .with_context(|| name.to_owned())?
        .into_iter()
        .map(|run| ((run.case, run.repeat), run.job))
        .unzip();
    if options.dry_run {
        let mut list = String::new();
        for ((case, repeat), job) in planned.iter().zip(&jobs) {
            writeln!(list, "{}\t{case}\t#{repeat}", job.qdisc)?;
        }
        return print(&format!("{list}{} runs\n", jobs.len())).map(|()| true);
    }

    let title = match Path::new(name).file_name().map(|n| n.to_string_lossy()) {
        Some(file) => file.trim_end_matches(".toml").to_owned(),
        None => name.to_owned(),
    };
    let title = match options.sim.simulate {
        true => title + "-simulated",
        false => title,
    };
    let directory = (options.out.clone()).unwrap_or(Path::new("lab-results").join(&title));
    let mut runner_options = options.runner.clone();
    runner_options.resume |= !options.redo.is_empty();
    let runner = Runner {
        directory: &directory,
        worker: &[WORKER],
        options: &runner_options,
    };
    eprintln!("{title}: {} runs", jobs.len());
    let stale = |job: &Job| options.redo.iter().any(|name| is_named(&job.qdisc, name));
    let outcomes = match options.sim.simulate {
        true => simulate(&planned, &jobs, options, &directory)?,
        false => runner.run_again::<Job, Measurement>(&jobs, stale)?,
    };

    let mut results = Results::new(&title, &scenario.description);
    describe(&mut results, &jobs);
    if options.sim.simulate {
        results.method.insert("network".into(), sim::METHOD.into());
    }
    for (((case, repeat), job), outcome) in planned.into_iter().zip(jobs).zip(outcomes) {
        results.runs.push(Run {
            case,
            qdisc: job.qdisc,
            repeat,
            outcome: outcome.map_or_else(Outcome::Failed, Outcome::Measured),
        });
    }
    results.save(&directory.join("results.json"))?;
    conclude(&scenario, &results, &directory)
}

fn simulate(
    planned: &[(Case, u32)],
    jobs: &[Job],
    options: &Options,
    directory: &Path,
) -> Result<Vec<runner::Done<Measurement>>> {
    std::fs::create_dir_all(directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    let runs = sim::run_all(jobs, options.runner.jobs, options.sim.timeline);
    for (((case, repeat), job), run) in planned.iter().zip(jobs).zip(&runs) {
        if let Some(view) = &run.view {
            print(&format!("{}\t{case}\t#{repeat}\n{view}\n", job.qdisc))?;
        }
    }
    Ok(runs.into_iter().map(|run| run.outcome).collect())
}

fn is_named(qdisc: &str, name: &str) -> bool {
    qdisc == name || kind(qdisc) == name
}

fn plan(scenario: &mut Scenario, options: &Options) -> Result<Vec<Planned>> {
    let inputs = Inputs::load(&options.pages, &options.traces, options.half)?;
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
    for name in &options.redo {
        let known = qdiscs.iter().any(|qdisc| is_named(qdisc, name));
        ensure!(known, "--redo {name}: the experiment has no such qdisc");
    }

    let mut planned = Vec::new();
    for repeat in 0..options.repeats.unwrap_or(scenario.repeats) {
        for (index, (case, setup)) in cases.iter().enumerate() {
            let page = setup.page.as_ref().map(|page| inputs.page(&page.name));
            let trace = setup.link.trace.as_ref().map(|name| inputs.trace(name));
            let (page, trace) = (page.transpose()?, trace.transpose()?);
            let mut seed = DefaultHasher::new();
            seed.write(&serde_json::to_vec(&(setup, repeat))?);
            planned.extend(qdiscs.iter().map(|qdisc| Planned {
                case: case.clone(),
                repeat,
                job: Job {
                    setup: setup.clone(),
                    qdisc: qdisc.clone(),
                    page: page.clone(),
                    trace: trace.clone(),
                    seed: seed.finish(),
                    timeline: options.watch || setup.watch || (index, repeat) == (0, 0),
                },
            }));
        }
    }
    Ok(planned)
}

/// Records the command, and each qdisc as it is set up in the first case.
fn describe(results: &mut Results, jobs: &[Job]) {
    let words = std::env::args_os().skip(1).map(|word| {
        let word = word.to_string_lossy();
        match word.contains(' ') {
            true => format!("'{word}'"),
            false => word.into_owned(),
        }
    });
    let command = format!("scripts/lab {}", Vec::from_iter(words).join(" "));
    results.method.insert("command".into(), command);
    for job in jobs {
        let link = &job.setup.link;
        results.method.entry(job.qdisc.clone()).or_insert_with(|| {
            let rate = link.rate.on(0.0).unwrap_or_default() as u64;
            let commands = run::bottleneck(link, &job.qdisc, "DEV").install(rate);
            format!("tc {}", commands.join("; tc "))
        });
    }
}

fn conclude(scenario: &Scenario, results: &Results, directory: &Path) -> Result<bool> {
    let verdicts = Vec::from_iter(
        scenario
            .checks
            .iter()
            .flat_map(|check| check.judge(results)),
    );
    let mut shown = results.clone();
    for (number, verdict) in (1..).zip(&verdicts) {
        shown
            .method
            .insert(format!("check {number}"), verdict.to_string());
    }
    let page = directory.join("report.html");
    std::fs::write(&page, report::html(&shown)?)
        .with_context(|| format!("cannot write {}", page.display()))?;

    let mut metrics = metric::ALL.to_vec();
    metrics.retain(|metric| scenario.show.iter().any(|key| key == metric.key));
    let mut text = report::table_of(results, &[], &metrics);
    if !verdicts.is_empty() {
        text.push('\n');
    }
    for verdict in &verdicts {
        writeln!(
            text,
            "{}",
            verdict.to_string().replace(char::is_control, " ")
        )?;
    }
    writeln!(text, "\nReport: {}", std::path::absolute(&page)?.display())?;
    print(&text)?;
    let finished = results.runs.iter().all(|run| run.measurement().is_some());
    Ok(finished && verdicts.iter().all(|verdict| verdict.met != Some(false)))
}

fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        other => Ok(other?),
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
