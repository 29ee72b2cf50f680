// SPDX-License-Identifier: GPL-2.0-only
//! The one way from planned runs to a report. Scenario files, `csaqm`, `tonopah` and `cost` differ
//! only in what they plan, and in what a guest does with a job.
//!
//! ```text
//! Plan --run--> Results --conclude--> results.json, verdicts, report.html
//! ```

use std::fmt::Write as _;
use std::io::Write as _;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use serde::Serialize;

use crate::net::qdisc::kind;
use crate::report::{self, plot::Plot};
use crate::results::{Case, Measurement, Outcome, Results, Run};
use crate::runner::{self, Done, Runner};
use crate::scenario::{Check, Verdict};

/// The hidden subcommand that a guest runs. It takes a [`Job::KIND`], and the path for `runner::work`.
pub const WORKER: &str = "work";

/// The flags of every experiment.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "driver")]
pub struct Options {
    /// Run this qdisc again, and keep the others' runs; may be repeated
    #[arg(long, value_name = "QDISC", conflicts_with = "fresh")]
    pub redo: Vec<String>,
    /// List the runs, and make none
    #[arg(long)]
    pub dry_run: bool,
    /// Where results go [default: lab-results/NAME]
    #[arg(long, value_name = "DIR")]
    pub out: Option<PathBuf>,
    #[command(flatten)]
    pub runner: runner::Options,
}

impl Options {
    /// Where the results of the experiment `name` go.
    pub fn directory(&self, name: &str) -> PathBuf {
        (self.out.clone()).unwrap_or_else(|| Path::new("lab-results").join(name))
    }
}

/// All that decides one run. A guest turns it into a [`Measurement`].
pub trait Job: Serialize {
    /// Tells the guest which code does that.
    const KIND: &str;
}

/// A job, and what to call its run in the results.
pub struct Planned<J> {
    pub case: Case,
    pub qdisc: String,
    pub repeat: u32,
    pub job: J,
}

pub struct Plan<J> {
    /// The experiment's name, description and method, with no runs yet.
    pub results: Results,
    pub runs: Vec<Planned<J>>,
}

/// Results that record the command, with no runs yet.
pub fn new_results(name: &str, description: &str) -> Results {
    let mut results = Results::new(name, description);
    results.method.insert("command".into(), command_line());
    results
}

impl<J: Job> Plan<J> {
    pub fn new(name: &str, description: &str, runs: Vec<Planned<J>>) -> Self {
        let results = new_results(name, description);
        Self { results, runs }
    }

    /// Makes the runs in test VMs. After `--dry-run` there are no results.
    pub fn run(self, options: &Options) -> Result<Option<Results>> {
        self.run_with(options, |runs, directory| {
            in_guests(runs, directory, &options.runner, &options.redo)
        })
    }

    /// As [`Plan::run`], but `make` gives the outcome of each run, in order.
    pub fn run_with(
        self,
        options: &Options,
        make: impl FnOnce(&[Planned<J>], &Path) -> Result<Vec<Done<Measurement>>>,
    ) -> Result<Option<Results>> {
        let Self { mut results, runs } = self;
        for name in &options.redo {
            let known = runs.iter().any(|run| is_named(&run.qdisc, name));
            ensure!(known, "--redo {name}: the experiment has no such qdisc");
        }
        if options.dry_run {
            let mut list = String::new();
            for run in &runs {
                writeln!(list, "{}\t{}\t#{}", run.qdisc, run.case, run.repeat)?;
            }
            return print(&format!("{list}{} runs\n", runs.len())).map(|()| None);
        }
        eprintln!("{}: {} runs", results.experiment, runs.len());
        let outcomes = make(&runs, &options.directory(&results.experiment))?;
        results.runs = finish(runs, outcomes);
        Ok(Some(results))
    }
}

/// Joins planned runs with what came of each.
pub fn finish<J>(runs: Vec<Planned<J>>, outcomes: Vec<Done<Measurement>>) -> Vec<Run> {
    let finish = |(run, outcome): (Planned<J>, Done<Measurement>)| Run {
        case: run.case,
        qdisc: run.qdisc,
        repeat: run.repeat,
        outcome: outcome.map_or_else(Outcome::Failed, Outcome::Measured),
    };
    runs.into_iter().zip(outcomes).map(finish).collect()
}

/// Has test VMs make the runs, and keeps in `directory` what is needed to resume.
pub fn in_guests<J: Job>(
    runs: &[Planned<J>],
    directory: &Path,
    options: &runner::Options,
    redo: &[String],
) -> Result<Vec<Done<Measurement>>> {
    let mut flags = options.clone();
    flags.resume |= !redo.is_empty();
    let runner = Runner {
        directory,
        worker: &[WORKER, J::KIND],
        options: &flags,
    };
    let jobs = Vec::from_iter(runs.iter().map(|run| &run.job));
    let stale = |index: usize| redo.iter().any(|name| is_named(&runs[index].qdisc, name));
    runner.run(&jobs, stale)
}

fn is_named(qdisc: &str, name: &str) -> bool {
    qdisc == name || kind(qdisc) == name
}

/// A word as a shell needs it.
pub fn quoted(word: &std::ffi::OsStr) -> String {
    let word = word.to_string_lossy();
    match word.contains(|c: char| !c.is_alphanumeric() && !"-_./=,:%+".contains(c)) {
        true => format!("'{}'", word.replace('\'', r"'\''")),
        false => word.into_owned(),
    }
}

fn command_line() -> String {
    let words = std::env::args_os().skip(1).map(|word| quoted(&word));
    format!("scripts/lab {}", Vec::from_iter(words).join(" "))
}

/// How an experiment ended.
pub struct Conclusion {
    pub verdicts: Vec<Verdict>,
    pub failed_runs: usize,
    pub report: PathBuf,
}

/// Judges the results, and writes `results.json` and `report.html`, which starts with `plots`.
pub fn conclude(
    results: &Results,
    checks: &[Check],
    plots: &[Plot],
    directory: &Path,
) -> Result<Conclusion> {
    create_directory(directory)?;
    results.save(&directory.join("results.json"))?;
    let conclusion = Conclusion {
        verdicts: checks
            .iter()
            .flat_map(|check| check.judge(results))
            .collect(),
        failed_runs: results.runs.iter().filter_map(Run::failure).count(),
        report: std::path::absolute(directory.join("report.html"))?,
    };
    let mut shown = results.clone();
    for (number, line) in (1..).zip(conclusion.lines().lines()) {
        shown.method.insert(format!("check {number}"), line.into());
    }
    write(&conclusion.report, &report::html_with(&shown, plots)?)?;
    Ok(conclusion)
}

impl Conclusion {
    /// A line for each check.
    pub fn lines(&self) -> String {
        let line = |verdict: &Verdict| report::printable(&verdict.to_string(), &[]) + "\n";
        self.verdicts.iter().map(line).collect()
    }

    fn count(&self, met: Option<bool>) -> usize {
        let runs = if met == Some(false) {
            self.failed_runs
        } else {
            0
        };
        runs + self.verdicts.iter().filter(|v| v.met == met).count()
    }

    /// Every run finished, and no check was missed.
    pub fn passed(&self) -> bool {
        self.count(Some(false)) == 0
    }

    /// Prints the experiment's tables, the verdicts, the report's path and the counts that
    /// `scripts/test` adds up. Gives whether it passed.
    pub fn show(&self, tables: &str) -> Result<bool> {
        let [met, failed, skipped] = [Some(true), Some(false), None].map(|met| self.count(met));
        let mut end = format!("Report: {}", self.report.display());
        if met + failed + skipped > 0 {
            write!(end, "\n{met} passed, {failed} failed, {skipped} skipped")?;
        }
        let lines = self.lines();
        let parts = [tables.trim_end(), lines.trim_end(), &end];
        let parts = Vec::from_iter(parts.into_iter().filter(|part| !part.is_empty()));
        print(&(parts.join("\n\n") + "\n")).map(|()| self.passed())
    }
}

pub fn create_directory(path: &Path) -> Result<()> {
    std::fs::create_dir_all(path).with_context(|| format!("cannot create {}", path.display()))
}

pub fn write(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// A reader that has seen enough, such as `head`, is no error.
pub fn print(text: &str) -> Result<()> {
    match std::io::stdout().write_all(text.as_bytes()) {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        other => Ok(other?),
    }
}
