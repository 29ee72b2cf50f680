// SPDX-License-Identifier: GPL-2.0-only
//! `lab cost`: instructions per packet, and the longest single call. docs/cost.md has the method.

mod case;
mod measure;
mod table;

use std::path::Path;

use anyhow::Result;

use crate::driver::{self, Plan, Planned};
use crate::results::cost::{DESCRIPTION, NAME, Rows};
use crate::results::metric::{ABOVE_PFIFO, PER_PACKET};
use crate::results::{Outcome, Run};
use crate::runner;
pub use case::Job;
use case::{Case, Load, Traffic, is_ours};

impl driver::Job for Job {
    const KIND: &str = NAME;
}

/// Its cost is that of the path around any qdisc, and is subtracted from the others'.
const BASELINE: &str = "pfifo limit 10240";

/// No shaper here ever waits, as on a router that has run out of CPU.
const QDISCS: [&str; 8] = [
    "fq_codel",
    "confucius",
    "cake bandwidth 100gbit besteffort",
    "confucius bandwidth 100gbit besteffort",
    "stand-in bandwidth 100gbit besteffort",
    "cake bandwidth 100gbit diffserv3 nat",
    "confucius bandwidth 100gbit diffserv3 nat",
    "stand-in bandwidth 100gbit diffserv3 nat",
];

/// Count instructions per packet, and find the longest single call
#[derive(Debug, clap::Args)]
pub struct Args {
    /// A qdisc and its options, as typed to tc, with `stand-in` for our module that serves the name
    /// cake; may be repeated [default: fq_codel and confucius, and then cake, confucius and stand-in
    /// shaping, with `besteffort` and with `diffserv3 nat`]
    #[arg(long, value_name = "QDISC")]
    qdisc: Vec<String>,
    /// How full the queue is
    #[arg(
        long,
        value_delimiter = ',',
        default_value = "idle,backlogged,overloaded"
    )]
    load: Vec<Load>,
    /// Whether flows last
    #[arg(long, value_delimiter = ',', default_value = "steady,churn")]
    traffic: Vec<Traffic>,
    /// How many flows send at once
    #[arg(
        long,
        value_name = "N",
        value_delimiter = ',',
        default_value = "1,10,100"
    )]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=65536))]
    flows: Vec<u32>,
    /// How many hosts at home share the flows
    #[arg(long, value_name = "N", default_value_t = 4)]
    #[arg(value_parser = clap::value_parser!(u32).range(1..=64))]
    hosts: u32,
    /// The size of each Ethernet frame
    #[arg(long, value_name = "BYTES", default_value_t = 600)]
    #[arg(value_parser = clap::value_parser!(u32).range(60..=1514))]
    size: u32,
    /// Also count the cache lines that a packet touches, which is slow (x86 only)
    #[arg(long)]
    cache_lines: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    driver: driver::Options,
}

impl Args {
    fn cases(&self) -> Vec<Case> {
        let (mut cases, size) = (Vec::new(), self.size);
        for &load in &self.load {
            for &traffic in &self.traffic {
                cases.extend(self.flows.iter().map(|&flows| Case {
                    load,
                    traffic,
                    flows,
                    size,
                    hosts: self.hosts,
                }));
            }
        }
        cases
    }
}

/// Makes runs, inside the test VM.
pub fn work(desk: &Path) -> Result<()> {
    runner::work(desk, |job: Job| {
        measure::measure(&job, &runner::lines_file(desk))
    })
}

/// Gives whether every run finished.
pub fn run(args: &Args) -> Result<bool> {
    let mut qdiscs = vec![BASELINE];
    qdiscs.extend(args.qdisc.iter().map(|qdisc| qdisc.trim()));
    if args.qdisc.is_empty() {
        qdiscs.extend(QDISCS);
    }
    let runs = args.cases().into_iter().flat_map(|case| {
        qdiscs.iter().map(move |&qdisc| Planned {
            case: case.labels(),
            qdisc: qdisc.into(),
            repeat: 0,
            job: Job {
                case,
                qdisc: qdisc.into(),
                counts_lines: args.cache_lines,
            },
        })
    });
    let mut options = args.driver.clone();
    options.runner.count_lines = args.cache_lines;
    if options.runner.resume {
        // Resuming keeps the peers' figures, and measures ours again, since the module may have changed.
        let ours = qdiscs.iter().filter(|qdisc| is_ours(qdisc));
        options.redo.extend(ours.map(|&qdisc| qdisc.into()));
    }
    let Some(mut results) = Plan::new(NAME, DESCRIPTION, runs.collect()).run(&options)? else {
        return Ok(true);
    };
    results.runs = (results.runs.chunks(qdiscs.len()).flat_map(above_baseline)).collect();

    let conclusion = driver::conclude(&results, &[], &[], &options.directory(NAME))?;
    if args.json {
        let rows = serde_json::to_value(Rows::of(&results)?)?;
        return driver::print(&format!("{rows:#}\n")).map(|()| conclusion.passed());
    }
    conclusion.show(&table::tables(&results))
}

/// The runs of one case, less the first, which is the baseline. They fail if it did.
fn above_baseline(same_case: &[Run]) -> Vec<Run> {
    let (baseline, mut runs) = (&same_case[0], same_case[1..].to_vec());
    for run in &mut runs {
        let above = run.get(PER_PACKET).zip(baseline.get(PER_PACKET));
        match (&mut run.outcome, above) {
            (Outcome::Measured(figures), Some((own, path))) => figures.set(ABOVE_PFIFO, own - path),
            (Outcome::Measured(_), None) => {
                let why = baseline.failure().unwrap_or("no packet was counted");
                run.outcome = Outcome::Failed(format!("{BASELINE}: {why}"));
            }
            (Outcome::Failed(_), _) => {}
        }
    }
    runs
}
