// SPDX-License-Identifier: GPL-2.0-only
//! The `tonopah` command.

mod probe;
mod serve;
mod text;

use std::process::ExitCode;

use clap::Parser;

/// Finds out whether the bottleneck between two hosts has fair queuing.
#[derive(Parser)]
#[command(version)]
enum Command {
    /// Answer probes; run this on the far side of the link
    Serve(serve::Args),
    /// Fill the link to a server, and tell how its bottleneck queues
    Probe(probe::Args),
}

fn main() -> ExitCode {
    let result = match Command::parse() {
        Command::Serve(args) => serve::run(&args),
        Command::Probe(args) => probe::run(&args),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            text::note(format_args!("tonopah: {error:#}\n"));
            ExitCode::FAILURE
        }
    }
}
