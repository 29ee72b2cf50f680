// SPDX-License-Identifier: GPL-2.0-only
//! Results for people: a terminal table, an HTML page and plots.

mod figures;
mod html;
pub mod plot;
pub mod summary;
mod table;
#[cfg(test)]
mod tests;

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};

use crate::results::{Metric, Results};

pub use figures::stall_against_load_time;
pub use html::{html, html_with, page, plots};
pub use table::{markdown, printable, table, table_of, with_failures};

/// Show saved results again, as a table, a page or a plot
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A results file of the lab
    pub results: PathBuf,
    /// Keep the runs whose case has this label; repeat it to allow more values or test more labels
    #[arg(long = "where", value_name = "LABEL=VALUE")]
    pub filters: Vec<String>,
    /// Break the table down by these labels together [default: by each in turn]
    #[arg(long, value_name = "LABELS", value_delimiter = ',')]
    pub by: Vec<String>,
    /// Show these figures only, such as stall_ms,jain
    #[arg(long, value_name = "KEYS", value_delimiter = ',')]
    pub metrics: Vec<String>,
    /// Write the HTML report
    #[arg(long, value_name = "FILE")]
    pub html: Option<PathBuf>,
    /// Write the plot of stall against load time
    #[arg(long, value_name = "FILE")]
    pub svg: Option<PathBuf>,
    /// Write the plots of one run's rates and its call's delay, as one SVG
    #[arg(long, value_name = "FILE")]
    pub timeline: Option<PathBuf>,
}

pub fn run(args: &Args) -> Result<()> {
    let mut results = Results::load(&args.results)?;
    keep_matching(&mut results, &args.filters)?;
    let runs: Vec<_> = results.runs.iter().collect();
    let labels = summary::labels(&runs);
    let known: Vec<&str> = summary::metrics(&runs).iter().map(|m| m.key).collect();
    check_names("label", &args.by, &labels)?;
    check_names("figure", &args.metrics, &known)?;

    let write = |path: &Path, text: String| {
        let overwrites = fs::canonicalize(path).ok() == fs::canonicalize(&args.results).ok();
        ensure!(!overwrites, "{} holds the results", path.display());
        fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
    };
    if let Some(path) = &args.svg {
        let plot = stall_against_load_time(&results);
        let plot = plot.context("no run has both a stall time and a page load time to plot")?;
        write(path, plot.svg()?)?;
    }
    if let Some(path) = &args.timeline {
        let plots =
            figures::following(&runs).context("no run has a call's timeline; see --watch")?;
        write(path, plot::stacked(&plots)?)?;
    }
    if let Some(path) = &args.html {
        write(path, html(&results)?)?;
    }
    let by: Vec<&str> = args.by.iter().map(String::as_str).collect();
    let metrics: Vec<Metric> = args.metrics.iter().map(|key| Metric::named(key)).collect();
    Ok(io::stdout().write_all(table::table_of(&results, &by, &metrics).as_bytes())?)
}

fn check_names(kind: &str, names: &[String], known: &[&str]) -> Result<()> {
    match names.iter().find(|name| !known.contains(&name.as_str())) {
        Some(name) => bail!("no {kind} {name:?}: the results have {}", known.join(", ")),
        None => Ok(()),
    }
}

fn keep_matching(results: &mut Results, filters: &[String]) -> Result<()> {
    let mut wanted = Vec::new();
    for filter in filters {
        let (label, value) = (filter.split_once('='))
            .with_context(|| format!("--where {filter}: expected LABEL=VALUE"))?;
        let mut cases = results.runs.iter().map(|run| &run.case);
        ensure!(
            cases.any(|case| case.get(label) == Some(value)),
            "no run has {filter}"
        );
        wanted.push((label, value));
    }
    results.runs.retain(|run| {
        wanted.iter().all(|&(label, _)| {
            let value = run.case.get(label);
            value.is_some_and(|value| wanted.contains(&(label, value)))
        })
    });
    if !filters.is_empty() {
        ensure!(!results.runs.is_empty(), "no run has all of those labels");
        let shown = filters.join(", ");
        results.method.insert("shown here".into(), shown);
    }
    Ok(())
}

/// Three significant digits, or all that stand before the point.
fn decimals(value: f64) -> usize {
    match value.abs() {
        size if size == 0.0 || size >= 99.95 => 0,
        size if size >= 9.995 => 1,
        size if size >= 0.9995 => 2,
        _ => 3,
    }
}
