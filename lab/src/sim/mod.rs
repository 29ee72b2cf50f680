// SPDX-License-Identifier: GPL-2.0-only
//! Runs jobs on the host, on a virtual clock: see `docs/contributing/simulation.md`.
//!
//! The traffic, the figures and the scheduler are the very code that runs in the test VM. Only the
//! kernel around them is a model: its TCP, its other qdiscs and the path.

mod agreement;
mod packet;
mod path;
mod qdisc;
mod rig;
mod sockets;
mod tcp;
#[cfg(test)]
mod tests;
mod view;
mod wire;

use std::panic::{AssertUnwindSafe, catch_unwind};

use crate::results::Measurement;
use crate::run::{self, Job};
use crate::runner::Done;
pub use agreement::Agreement;
use rig::Simulator;
pub use view::View;

/// What a report says of figures that come from here.
pub const METHOD: &str = "simulated on the host, with models of TCP and of the other qdiscs";

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "sim")]
pub struct Options {
    /// Run on the host, on a virtual clock, in place of the test VM
    #[arg(long, conflicts_with_all = ["kernel", "redo", "resume"])]
    pub simulate: bool,
    /// Print each simulated run as a table, with a row for each 100 ms
    #[arg(long, requires = "simulate")]
    pub timeline: bool,
    /// Make each run both in the test VM and simulated, and judge how well the two agree
    #[arg(long, conflicts_with = "simulate")]
    pub compare: bool,
}

pub struct Simulated {
    pub outcome: Done<Measurement>,
    pub view: Option<View>,
}

/// The same job gives the same figures, unless a sender has randomness of its own.
pub fn run(job: &Job, wants_view: bool) -> Simulated {
    let mut simulator = Simulator::new(wants_view);
    let outcome = match catch_unwind(AssertUnwindSafe(|| run::measure(&mut simulator, job))) {
        Ok(result) => result.map_err(|error| format!("{error:#}")),
        Err(_) => Err("the simulation panicked".into()),
    };
    Simulated {
        outcome,
        view: simulator.into_view(),
    }
}
