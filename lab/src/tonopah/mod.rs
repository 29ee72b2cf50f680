// SPDX-License-Identifier: GPL-2.0-only
//! `lab tonopah`: the Tonopah paper's experiments, with the command's own code through real qdiscs.

mod cases;
mod figures;
mod run;

use std::fs;
use std::hash::{DefaultHasher, Hasher};
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context, Result, ensure};
use clap::builder::PossibleValuesParser;
use clap::value_parser;
use serde_json::json;

use crate::runner::{self, Runner};
use figures::Runs;
use run::{Job, Measured};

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
    /// Where results go
    #[arg(long, value_name = "DIR", default_value = "lab-results/tonopah")]
    out: PathBuf,
    #[command(flatten)]
    runner: runner::Options,
    #[arg(long, hide = true)]
    worker: Option<PathBuf>,
}

/// Gives whether every run finished and every target was met.
pub fn run(args: &Args) -> Result<bool> {
    if let Some(desk) = &args.worker {
        // Paging a program in from the host would make virtual time leap.
        let program = Path::new("/run/tonopah");
        fs::copy(args.program.as_ref().context("no program")?, program)?;
        return runner::work(desk, |job: Job| run::run(program, &job)).map(|()| true);
    }
    let (rates, cells) = (args.rate.len(), args.rate.len() * args.rtt.len());
    ensure!(
        [1, rates, cells].contains(&args.seconds.len()),
        "--seconds takes one length, or one for each of the {rates} rates or the {cells} cells"
    );
    let (program, build) = stage_program(args)?;
    let mut jobs = Vec::new();
    for case in cases::select(&args.sets) {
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
    let program = program
        .to_str()
        .context("the directory's name is not UTF-8")?;
    let worker = &["tonopah", "--program", program, "--worker"];
    let outcomes = Runner {
        directory: &args.out,
        worker,
        options: &args.runner,
    }
    .run::<Job, Measured>(&jobs)?;

    let runs = Runs(jobs.into_iter().zip(outcomes).collect());
    let stored = runs
        .0
        .iter()
        .map(|(job, outcome)| json!({"job": job, "outcome": outcome}));
    let stored = json!({"format": "tonopah", "version": 1, "runs": Vec::from_iter(stored)});
    let (checks, met) = runs.checks();
    let text = runs.tables(&args.rtt, &args.rate) + &checks;
    let mut files = vec![
        ("runs.json", stored.to_string()),
        ("tables.md", text.clone()),
    ];
    if let Some(plot) = runs.plot() {
        files.push(("change.svg", plot.svg()?));
    }
    for (name, contents) in files {
        let path = args.out.join(name);
        fs::write(&path, contents).with_context(|| format!("cannot write {}", path.display()))?;
    }
    writeln!(io::stdout(), "{text}\nResults: {}", args.out.display())?;
    Ok(met)
}

/// Copies the command to where the guests see it. Gives that path, and a digest of the command.
fn stage_program(args: &Args) -> Result<(PathBuf, u64)> {
    let source = args.program.clone().map_or_else(build, Ok)?;
    let bytes = fs::read(&source).with_context(|| format!("cannot read {}", source.display()))?;
    let mut digest = DefaultHasher::new();
    digest.write(&bytes);
    fs::create_dir_all(&args.out)
        .with_context(|| format!("cannot create {}", args.out.display()))?;
    let (source, copy) = (
        source.canonicalize()?,
        args.out.canonicalize()?.join("tonopah"),
    );
    if source != copy {
        fs::copy(source, &copy)?;
    }
    Ok((copy, digest.finish()))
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
