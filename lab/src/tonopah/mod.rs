// SPDX-License-Identifier: GPL-2.0-only
//! `lab tonopah`: the Tonopah paper's experiments, with the command's own code through real qdiscs.

mod cases;
mod figures;
mod run;

use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::value_parser;

use crate::driver::{self, Plan, Planned};
pub use crate::results::probe::Job;
use crate::results::probe::{DESCRIPTION, NAME};
use crate::runner;

impl driver::Job for Job {
    const KIND: &str = NAME;
}

/// Run the Tonopah paper's experiments
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Which experiments [default: all]
    #[arg(value_parser = PossibleValuesParser::new(cases::SETS))]
    sets: Vec<String>,
    /// Round trips, in ms
    #[arg(
        long,
        value_name = "MS,...",
        value_delimiter = ',',
        default_value = "10,50,100"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    rtt: Vec<u32>,
    /// Rates, in Mbit/s
    #[arg(
        long,
        value_name = "MBPS,...",
        value_delimiter = ',',
        default_value = "10,50,100"
    )]
    #[arg(value_parser = value_parser!(u32).range(1..=1000))]
    rate: Vec<u32>,
    /// The length of a probe, or one for each rate or each cell; the start weighs more in a short one
    #[arg(
        long,
        value_name = "S,...",
        value_delimiter = ',',
        default_value = "90"
    )]
    #[arg(value_parser = value_parser!(u32).range(5..=120))]
    seconds: Vec<u32>,
    /// Run each so many times
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = value_parser!(u32).range(1..=100))]
    repeats: u32,
    /// Test this build of tonopah's example both_ends [default: build the checkout's]
    #[arg(long, value_name = "FILE")]
    program: Option<PathBuf>,
    #[command(flatten)]
    driver: driver::Options,
}

/// Makes runs, inside the test VM.
pub fn work(desk: &Path) -> Result<()> {
    // Paging a program in from the host would make virtual time leap.
    let program = Path::new("/run").join(NAME);
    fs::copy(runner::directory_of(desk)?.join(NAME), &program)?;
    runner::work(desk, |job: Job| Ok(job.figures(&run::run(&program, &job)?)))
}

/// Gives whether every run finished and every target was met.
pub fn run(args: &Args) -> Result<bool> {
    let (rates, cells) = (args.rate.len(), args.rate.len() * args.rtt.len());
    ensure!(
        [1, rates, cells].contains(&args.seconds.len()),
        "--seconds takes one length, or one for each of the {rates} rates or the {cells} cells"
    );
    let directory = args.driver.directory(NAME);
    let build = match args.driver.dry_run {
        true => 0,
        false => stage_program(args.program.clone().map_or_else(build, Ok)?, &directory)?,
    };
    let (cases, mut jobs) = (cases::select(&args.sets), Vec::new());
    for case in &cases {
        let mut lengths = args.seconds.iter().cycle();
        for &rtt_ms in &args.rtt {
            for (&mbps, &seconds) in args.rate.iter().zip(&mut lengths) {
                jobs.extend((0..args.repeats).map(|repeat| Job {
                    case: case.clone(),
                    rtt_ms,
                    mbps,
                    seconds,
                    repeat,
                    build,
                }));
            }
        }
    }
    let runs = jobs.into_iter().map(|job| Planned {
        case: job.labels(),
        qdisc: job.case.qdisc.clone(),
        repeat: job.repeat,
        job,
    });
    let checks = cases::checks(&cases)?;
    let Some(results) = Plan::new(NAME, DESCRIPTION, runs.collect()).run(&args.driver)? else {
        return Ok(true);
    };

    let (tables, plot) = (figures::tables(&results), figures::plot(&results));
    let conclusion = driver::conclude(&results, &checks, plot.as_slice(), &directory)?;
    let text = format!("{tables}\n```text\n{}```\n", conclusion.lines());
    driver::write(&directory.join("tables.md"), &text)?;
    if let Some(plot) = plot {
        driver::write(&directory.join("change.svg"), &plot.svg()?)?;
    }
    conclusion.show(&tables)
}

/// Copies the command to where the guests see it, and gives a digest of it.
fn stage_program(source: PathBuf, directory: &Path) -> Result<u64> {
    let bytes = fs::read(&source).with_context(|| format!("cannot read {}", source.display()))?;
    let mut digest = DefaultHasher::new();
    digest.write(&bytes);
    fs::create_dir_all(directory)
        .with_context(|| format!("cannot create {}", directory.display()))?;
    let copy = directory.canonicalize()?.join(NAME);
    if source.canonicalize()? != copy {
        fs::copy(source, copy)?;
    }
    Ok(digest.finish())
}

/// Builds the command next to this program.
fn build() -> Result<PathBuf> {
    let lab = std::env::current_exe()?;
    let target = lab
        .ancestors()
        .nth(2)
        .context("the lab is not in a target directory")?;
    let manifest = concat!(env!("CARGO_MANIFEST_DIR"), "/../tonopah/Cargo.toml");
    let mut cargo = Command::new("cargo");
    cargo
        .args([
            "build",
            "--profile=emulated",
            "--example=both_ends",
            "--manifest-path",
            manifest,
            "--target-dir",
        ])
        .arg(target);
    ensure!(
        cargo.status().context("cannot run cargo")?.success(),
        "building tonopah failed"
    );
    Ok(target.join("emulated/examples/both_ends"))
}
