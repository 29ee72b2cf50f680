// SPDX-License-Identifier: GPL-2.0-only
//! What one measurement is made under.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::results;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Load {
    /// Each packet leaves as soon as it arrives
    Idle,
    /// A standing queue, within the limits
    Backlogged,
    /// Twice as many packets arrive as leave, so the queue is at its limit
    Overloaded,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Traffic {
    /// The same flows throughout
    Steady,
    /// A new flow takes each one's place after ten packets
    Churn,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Case {
    pub load: Load,
    pub traffic: Traffic,
    pub flows: u32,
    pub size: u32,
}

impl Case {
    pub fn labels(&self) -> results::Case {
        let [load, traffic] = [format!("{:?}", self.load), format!("{:?}", self.traffic)];
        let (load, traffic) = (load.to_lowercase(), traffic.to_lowercase());
        results::cost::labels(&load, &traffic, self.flows, self.size)
    }
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub case: Case,
    pub qdisc: String,
    pub counts_lines: bool,
}
