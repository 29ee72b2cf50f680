// SPDX-License-Identifier: GPL-2.0-only
//! The flat rows that `lab cost --json` prints, to and from results.

use anyhow::{Context, Result};
use serde::{Deserialize, Serialize};

use super::metric::{ABOVE_PFIFO, LONGEST_DEQUEUE, LONGEST_ENQUEUE, PER_PACKET};
use super::{Case, Measurement, Outcome, Results, Run};

pub const NAME: &str = "cost";
pub const DESCRIPTION: &str = "Instructions per packet, and in the longest single call.";

#[derive(Serialize, Deserialize)]
pub struct Rows {
    version: u32,
    rows: Vec<Row>,
}

#[derive(Serialize, Deserialize)]
struct Row {
    load: String,
    traffic: String,
    flows: u32,
    size: u32,
    /// The first release had one, and did not say so.
    #[serde(skip_serializing_if = "Option::is_none")]
    hosts: Option<u32>,
    qdisc: String,
    above_pfifo: f64,
    per_packet: f64,
    longest_enqueue: u64,
    longest_dequeue: u64,
}

pub fn labels(load: &str, traffic: &str, flows: u32, size: u32, hosts: Option<u32>) -> Case {
    let case = Case::default().with("load", load).with("traffic", traffic);
    let case = case.with("flows", flows).with("size", size);
    match hosts {
        Some(hosts) => case.with("hosts", hosts),
        None => case,
    }
}

impl Row {
    fn of(run: &Run) -> Option<Self> {
        Some(Self {
            load: run.case.get("load")?.into(),
            traffic: run.case.get("traffic")?.into(),
            flows: run.case.get("flows")?.parse().ok()?,
            size: run.case.get("size")?.parse().ok()?,
            hosts: run.case.get("hosts").and_then(|hosts| hosts.parse().ok()),
            qdisc: run.qdisc.clone(),
            above_pfifo: run.get(ABOVE_PFIFO)?,
            per_packet: run.get(PER_PACKET)?,
            longest_enqueue: run.get(LONGEST_ENQUEUE)? as u64,
            longest_dequeue: run.get(LONGEST_DEQUEUE)? as u64,
        })
    }

    fn into_run(self) -> Run {
        let mut measurement = Measurement::default();
        measurement.set(ABOVE_PFIFO, self.above_pfifo);
        measurement.set(PER_PACKET, self.per_packet);
        measurement.set(LONGEST_ENQUEUE, self.longest_enqueue as f64);
        measurement.set(LONGEST_DEQUEUE, self.longest_dequeue as f64);
        Run {
            case: labels(&self.load, &self.traffic, self.flows, self.size, self.hosts),
            qdisc: self.qdisc,
            repeat: 0,
            outcome: Outcome::Measured(measurement),
        }
    }
}

impl Rows {
    /// A row cannot say that its run failed, so that is an error.
    pub fn of(results: &Results) -> Result<Self> {
        let row = |run: &Run| {
            Row::of(run).with_context(|| {
                let why = run.failure().unwrap_or("not measured");
                format!("{} ({}): {why}", run.qdisc, run.case)
            })
        };
        let rows = results.runs.iter().map(row).collect::<Result<_>>()?;
        Ok(Self { version: 1, rows })
    }

    pub fn into_results(self) -> Results {
        Results {
            runs: self.rows.into_iter().map(Row::into_run).collect(),
            ..Results::new(NAME, DESCRIPTION)
        }
    }
}
