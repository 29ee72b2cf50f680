// SPDX-License-Identifier: GPL-2.0-only
//! Finds random homes in which we are worse than cake: see `docs/contributing/households.md`.
//!
//! ```text
//! draw --> trial (ours, cake, the limit) --> findings --> summary, checks
//!            ^------------- shrink <-----------'
//! ```

mod checks;
mod draw;
mod margins;
mod shrink;
mod summary;
#[cfg(test)]
mod tests;
mod trial;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use maud::html;

use crate::driver::{self, Planned};
use crate::known::Known;
use crate::results::Run;
use crate::run::Job;
use crate::scenario::{Recordings, Verdict};
use crate::{report, runner, sim};
use summary::Table;
use trial::{Finding, Home, Trial};

const NAME: &str = "households";
/// The version of what `--json` prints.
const VERSION: u32 = 1;
/// The terminal shows so many losses. The report and the JSON have all.
const SHOWN: usize = 30;

/// Draw homes at random, and list where confucius is worse than cake
#[derive(Debug, clap::Args)]
pub struct Args {
    /// The same seed gives the same homes
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// How many homes to draw
    #[arg(long, value_name = "N", default_value_t = 50)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=10_000))]
    homes: u32,
    /// Run only these of them, by their numbers, and write each whole as a scenario file
    #[arg(long, value_name = "N", value_delimiter = ',')]
    only: Vec<u32>,
    /// Which links to draw
    #[arg(long, value_enum, default_value_t = draw::Links::Any)]
    links: draw::Links,
    /// A directory with the folders calls, streams, pages and links [default: generated ones]
    #[arg(long, value_name = "DIR")]
    recordings: Option<PathBuf>,
    /// Judge this in place of confucius, as in 'confucius noguard'
    #[arg(long, value_name = "QDISC", default_value = "confucius")]
    qdisc: String,
    /// Try cake at these percentages of each home's shaped rates, and compare with the one that freezes calls least
    #[arg(
        long,
        value_name = "PERCENT,...",
        value_delimiter = ',',
        default_value = "100"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(10..=200))]
    cake_rates: Vec<u32>,
    /// Run each home so many times under each qdisc, with other random timing
    #[arg(long, value_name = "N", default_value_t = 3)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// Make small cases of so many of the worst homes
    #[arg(long, value_name = "N", default_value_t = 5)]
    shrink: usize,
    /// Fail unless the losses are those that this file lists
    #[arg(long, value_name = "FILE")]
    expect: Option<PathBuf>,
    /// Run the homes through the loaded module too, and judge how well the two agree
    #[arg(long)]
    compare: bool,
    /// Print every finding as JSON, in place of the tables
    #[arg(long)]
    json: bool,
    /// Where results go
    #[arg(long, value_name = "DIR", default_value = "lab-results/households")]
    out: PathBuf,
    #[command(flatten)]
    runner: runner::Options,
}

fn simulate(planned: Vec<Planned<Job>>, threads: Option<u8>) -> Result<Vec<Run>> {
    let run = |planned: &Planned<Job>| sim::run(&planned.job, false).outcome;
    let outcomes = match threads {
        Some(threads) => runner::in_parallel(&planned, threads, "runs", run),
        None => planned.iter().map(run).collect(),
    };
    Ok(driver::finish(planned, outcomes))
}

/// The loss of activity `number` in a home, if it is one.
fn loss_in(trial: &Trial, home: &Home, number: usize) -> Result<Option<Finding>> {
    let outcome = trial.run(std::slice::from_ref(home), |runs| simulate(runs, None))?;
    let is_it = |f: &Finding| f.activity == number && f.verdict == trial::Verdict::Worse;
    Ok(outcome.findings.into_iter().find(is_it))
}

/// Writes a scenario file for the worst loss of each of the worst homes, and gives their paths.
fn write_cases(
    args: &Args,
    trial: &Trial,
    homes: &[Home],
    losses: &[&Finding],
) -> Result<Vec<PathBuf>> {
    let mut worst = indexmap::IndexMap::new();
    for &loss in losses {
        worst.entry(loss.home).or_insert(loss);
    }
    let worst = Vec::from_iter(worst.into_values().take(args.shrink));
    let write = |loss: &&Finding| {
        let home = homes.iter().find(|home| home.number == loss.home);
        let (home, loss) = (
            home.context("a loss has its home")?.clone(),
            Finding::clone(loss),
        );
        let (home, loss) = shrink::shrink(home, loss, |home, number| loss_in(trial, home, number))?;
        let name = format!("seed-{}-home-{}.toml", args.seed, home.number);
        let description = format!(
            "Activity {} is worse than under cake: {}. Simulated, it has {} against {}",
            loss.activity,
            loss.title(),
            loss.shown(loss.ours),
            loss.shown(loss.cake),
        );
        let text = shrink::scenario(&home.setup, &description, trial, args.recordings.as_deref())?;
        let path = args.out.join(name);
        driver::write(&path, &text).map(|()| path)
    };
    runner::in_parallel(&worst, args.runner.jobs, "small cases", write)
        .into_iter()
        .collect()
}

fn page(
    title: &str,
    findings: &[Finding],
    tables: &[Table],
    verdicts: &[Verdict],
) -> Result<String> {
    let body = html! {
        (report::plots(&summary::plots(findings))?)
        @for verdict in verdicts { p { (verdict) } }
        @for table in tables {
            div.scroll { table.figures {
                thead { tr { @for cell in &table.header { th { (cell) } } } }
                @for row in &table.rows { tr { th { (row[0]) } @for cell in &row[1..] { td { (cell) } } } }
            } }
        }
    };
    Ok(report::page(NAME, title, body))
}

/// Gives whether every run finished, and the checks that were asked for are met.
pub fn run(args: &Args) -> Result<bool> {
    let known = Known::read(args.expect.as_deref())?;
    let recordings = Recordings::load(args.recordings.as_deref())?;
    ensure!(
        args.qdisc != trial::CAKE,
        "cake is the peer: give --qdisc another, or options"
    );
    let mut numbers = Vec::from_iter(1..=args.homes);
    if let Some(number) = args.only.iter().find(|number| !numbers.contains(number)) {
        anyhow::bail!(
            "--only {number}: the homes are 1 to {}; see --homes",
            args.homes
        );
    }
    numbers.retain(|number| args.only.is_empty() || args.only.contains(number));
    let draw = |number| Home {
        number,
        setup: draw::home(args.seed, number, args.links, &recordings),
    };
    let homes = Vec::from_iter(numbers.into_iter().map(draw));
    let trial = Trial {
        recordings: &recordings,
        qdisc: &args.qdisc,
        repeats: args.repeats,
        cake_rates: &args.cake_rates,
    };
    driver::create_directory(&args.out)?;
    for home in homes.iter().filter(|_| !args.only.is_empty()) {
        let name = format!("seed-{}-home-{}-whole", args.seed, home.number);
        let text = shrink::scenario(&home.setup, &name, &trial, args.recordings.as_deref())?;
        driver::write(&args.out.join(name + ".toml"), &text)?;
    }
    let title = format!(
        "{} homes of seed {}, {}",
        homes.len(),
        args.seed,
        sim::METHOD
    );
    eprintln!("{NAME}: {title}");
    let simulated = trial.run(&homes, |runs| simulate(runs, Some(args.runner.jobs)))?;
    let findings = &simulated.findings;
    let mut verdicts = save(&title, simulated.runs, &args.out.join("results.json"))?;
    if args.expect.is_some() {
        verdicts.extend(checks::expected(&known, args.seed, findings));
    }

    let mut losses = Vec::from_iter(
        findings
            .iter()
            .filter(|f| f.verdict == trial::Verdict::Worse),
    );
    losses.sort_by(|a, b| b.margins.total_cmp(&a.margins));
    let cases = write_cases(args, &trial, &homes, &losses)?;
    let (mut tables, mut kernel) = (summary::tables(findings), None);
    if args.compare {
        let mut rounds = ["kernel", "kernel-limits"].into_iter();
        let outcome = trial.run(&homes, |runs| {
            let directory = args.out.join(rounds.next().unwrap_or_default());
            let outcomes = driver::in_guests(&runs, &directory, &args.runner, &[])?;
            Ok(driver::finish(runs, outcomes))
        })?;
        verdicts.extend(save(
            "through the loaded module",
            outcome.runs,
            &args.out.join("kernel.json"),
        )?);
        let (agreeing, differences) = checks::agreement(findings, &outcome.findings);
        verdicts.extend(agreeing);
        tables.push(differences);
        kernel = Some(outcome.findings);
    }
    tables.insert(0, summary::losses(&losses));
    let report = std::path::absolute(args.out.join("report.html"))?;
    driver::write(&report, &page(&title, findings, &tables, &verdicts)?)?;
    let json = serde_json::json!({
        "version": VERSION, "seed": args.seed, "homes": homes.len(), "losses": losses,
        "findings": findings, "kernel": kernel, "cases": cases,
        "failures": Vec::from_iter(verdicts.iter().filter(|v| v.met == Some(false)).map(|v| &v.text)),
    });
    driver::write(&args.out.join("findings.json"), &format!("{json}\n"))?;

    let conclusion = driver::Conclusion {
        verdicts,
        failed_runs: 0,
        report,
    };
    if args.json {
        return driver::print(&format!("{json}\n")).map(|()| conclusion.passed());
    }
    tables[0].rows.truncate(SHOWN);
    let tables = tables.into_iter().filter(|table| !table.rows.is_empty());
    let mut parts = Vec::from_iter(tables.map(|table| report::markdown(table.header, table.rows)));
    parts.push(String::from_iter(cases.iter().map(|path| {
        format!("scripts/lab run {}\n", driver::quoted(path.as_os_str()))
    })));
    conclusion.show(&parts.join("\n\n"))
}

/// Stores runs, and gives a missed check for each that failed.
fn save(description: &str, runs: Vec<Run>, path: &Path) -> Result<Vec<Verdict>> {
    let mut results = driver::new_results(NAME, description);
    results.runs = runs;
    results.save(path)?;
    let failed = |run: &Run| {
        let text = format!(
            "{} under {} failed: {}",
            run.case,
            run.qdisc,
            run.failure()?
        );
        Some(Verdict {
            met: Some(false),
            text,
        })
    };
    Ok(results.runs.iter().filter_map(failed).collect())
}
