// SPDX-License-Identifier: GPL-2.0-only
//! The command's `serve` and `probe` as two threads, for the lab. An emulator forgets its address
//! translations whenever it changes processes, which would take most of an experiment's time.

#[path = "../src/bin/tonopah/probe.rs"]
mod probe;
#[path = "../src/bin/tonopah/serve.rs"]
mod serve;
#[path = "../src/bin/tonopah/text.rs"]
mod text;

use std::fs::File;
use std::path::PathBuf;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use nix::sched::{CloneFlags, setns};

/// Serves in this network namespace, and probes from another.
#[derive(Parser)]
struct Args {
    /// The probe's namespace
    #[arg(long, value_name = "FILE")]
    netns: PathBuf,
    #[command(flatten)]
    serve: serve::Args,
    #[command(flatten)]
    probe: probe::Args,
}

fn main() -> Result<()> {
    let args = Args::parse();
    let server = thread::spawn(move || serve::run(&args.serve));
    // Time for it to bind its port.
    thread::sleep(Duration::from_millis(100));
    if server.is_finished() {
        return server.join().ok().context("the server panicked")?;
    }
    setns(File::open(args.netns)?, CloneFlags::CLONE_NEWNET)?;
    probe::run(&args.probe)
}
