// SPDX-License-Identifier: GPL-2.0-only
//! What one measurement is made under.

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::net::qdisc::kind;
use crate::results;

/// What `--qdisc` calls our module that serves the name `cake`.
pub const STAND_IN: &str = "stand-in";

pub fn is_ours(qdisc: &str) -> bool {
    matches!(kind(qdisc), "confucius" | STAND_IN)
}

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
    pub hosts: u32,
}

impl Case {
    pub fn labels(&self) -> results::Case {
        let [load, traffic] = [format!("{:?}", self.load), format!("{:?}", self.traffic)];
        let (load, traffic) = (load.to_lowercase(), traffic.to_lowercase());
        results::cost::labels(&load, &traffic, self.flows, self.size, Some(self.hosts))
    }

    /// The number of flows of each host that has any.
    pub fn flows_by_host(&self) -> Vec<u32> {
        let hosts = 0..self.hosts.min(self.flows);
        Vec::from_iter(hosts.map(|host| (self.flows - host).div_ceil(self.hosts)))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Job {
    pub case: Case,
    pub qdisc: String,
    pub counts_lines: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_share_the_flows_evenly() {
        let case = |flows| Case {
            load: Load::Idle,
            traffic: Traffic::Steady,
            flows,
            size: 600,
            hosts: 4,
        };
        assert_eq!(case(1).flows_by_host(), [1]);
        assert_eq!(case(10).flows_by_host(), [3, 3, 2, 2]);
    }
}
