// SPDX-License-Identifier: GPL-2.0-only
//! The lab's command line.

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Parser;
use lab::driver::{self, Job as _};
use lab::{experiment, inspect, report};

/// Runs calls, pages and downloads through real qdiscs in the test kernel.
#[derive(Parser)]
#[command(name = "lab", bin_name = "scripts/lab", version)]
enum Command {
    /// A call meets a page load, under confucius, fq_codel and cake
    Demo(experiment::Options),
    /// Compare confucius, fq_codel and cake on a sample of calls, pages and rates
    Quick(experiment::Options),
    /// List the named experiments
    List,
    /// Run a named experiment or a scenario file
    Run {
        /// A name that `list` shows, or a file
        experiment: String,
        #[command(flatten)]
        options: experiment::Options,
    },
    Households(lab::households::Args),
    Browser(lab::browser::Args),
    Cost(lab::cost::Args),
    Csaqm(lab::csaqm::Args),
    Tonopah(lab::tonopah::Args),
    Inspect(inspect::Args),
    Report(report::Args),
    #[command(name = lab::browser::router::COMMAND, hide = true)]
    BrowserRouter,
    #[command(name = driver::WORKER, hide = true)]
    Work {
        kind: String,
        desk: PathBuf,
    },
}

/// Gives whether all went as expected.
fn run(command: Command) -> Result<bool> {
    match command {
        Command::Demo(options) => return experiment::run("demo", &options),
        Command::Quick(options) => return experiment::run("quick", &options),
        Command::Run {
            experiment,
            options,
        } => return experiment::run(&experiment, &options),
        Command::List => experiment::list()?,
        Command::Households(args) => return lab::households::run(&args),
        Command::Browser(args) => return lab::browser::run(&args),
        Command::BrowserRouter => lab::browser::router::serve()?,
        Command::Cost(args) => return lab::cost::run(&args),
        Command::Csaqm(args) => return lab::csaqm::run(&args),
        Command::Tonopah(args) => return lab::tonopah::run(&args),
        Command::Inspect(args) => inspect::run(&args)?,
        Command::Report(args) => report::run(&args)?,
        Command::Work { kind, desk } => match kind.as_str() {
            lab::run::Job::KIND => experiment::work(&desk)?,
            lab::cost::Job::KIND => lab::cost::work(&desk)?,
            lab::csaqm::Job::KIND => lab::csaqm::work(&desk)?,
            lab::tonopah::Job::KIND => lab::tonopah::work(&desk)?,
            _ => bail!("no kind of job is called {kind}"),
        },
    }
    Ok(true)
}

fn main() -> ExitCode {
    match run(Command::parse()) {
        Ok(true) => ExitCode::SUCCESS,
        Ok(false) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("lab: {}", report::printable(&format!("{error:#}"), &['\n']));
            ExitCode::from(2)
        }
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_two_flags_collide() {
        <super::Command as clap::CommandFactory>::command().debug_assert();
    }
}
