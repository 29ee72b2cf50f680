// SPDX-License-Identifier: GPL-2.0-only
//! The paper's experiments, and what each must show.

use std::ops::RangeInclusive;

use sched::csaqm::function::{Function, GOLD, Point, SILVER};
use serde::{Deserialize, Serialize};

use crate::results::Metric;
use crate::results::metric::{
    BALANCE, FLOOD_SHARE, QUEUEING_MAX, QUEUEING_MEAN, RESENT, SHARE_ERROR, UTILISATION, VOICE_LOST,
};

/// The paper's queue has no maximum delay unless it says so.
const PAPER: &str = "threshold 20ms maxdelay 60s";

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Policy {
    Gold,
    Silver,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Sender {
    Cubic,
    Dctcp,
    /// 60 Mbit/s, whatever happens.
    Udp,
    /// The same, claiming to heed ECN.
    Cheater,
}

/// Subscribers that are alike.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Group {
    pub policy: Policy,
    pub sender: Sender,
    /// How many send, in each phase.
    pub subscribers: Vec<u8>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Setup {
    pub mbps: u32,
    pub rtt_ms: u64,
    pub options: String,
    /// The queue is a leaf of HTB, and must measure the rate.
    pub leaf: bool,
    pub marker: bool,
    /// Whether Cubic asks for ECN.
    pub ecn: bool,
    pub connections_each: usize,
    pub groups: Vec<Group>,
}

pub struct Experiment {
    pub set: &'static str,
    pub name: String,
    pub setup: Setup,
    pub targets: Vec<(Metric<'static>, RangeInclusive<f64>)>,
}

impl Policy {
    fn points(self) -> &'static [Point] {
        match self {
            Self::Gold => GOLD,
            Self::Silver => SILVER,
        }
    }

    /// The highest rate, in bit/s, at which the function is still worth `level`.
    fn rate_at(self, level: u16) -> f64 {
        let function = Function::new(self.points()).unwrap_or_default();
        let (mut low, mut high) = (1, 1 << 36);
        while high - low > 1 {
            let middle = (low + high) / 2;
            *if function.value(middle) >= level {
                &mut low
            } else {
                &mut high
            } = middle;
        }
        low as f64 * 8.0
    }
}

impl Group {
    pub fn name(&self) -> String {
        format!("{:?} {:?}", self.policy, self.sender)
    }
}

impl Setup {
    pub fn phases(&self) -> usize {
        self.groups[0].subscribers.len()
    }

    /// What the functions give one subscriber of each group in a phase, in Mbit/s.
    pub fn ideal(&self, phase: usize) -> Vec<f64> {
        let demand = |level| -> f64 {
            let of = |g: &Group| f64::from(g.subscribers[phase]) * g.policy.rate_at(level);
            self.groups.iter().map(of).sum()
        };
        let levels = Vec::from_iter(0..=u16::MAX);
        let level = levels.partition_point(|&level| demand(level) > f64::from(self.mbps) * 1e6);
        let rate = |group: &Group| group.policy.rate_at(level as u16) / 1e6;
        self.groups.iter().map(rate).collect()
    }
}

fn setup(mbps: u32, groups: &[(Policy, Sender, u8)]) -> Setup {
    let group = |&(policy, sender, count): &_| Group {
        policy,
        sender,
        subscribers: vec![count],
    };
    Setup {
        mbps,
        rtt_ms: 10,
        options: PAPER.into(),
        leaf: false,
        marker: true,
        ecn: true,
        connections_each: 1,
        groups: groups.iter().map(group).collect(),
    }
}

pub const SETS: [&str; 5] = ["policies", "mixed", "changing", "unresponsive", "unmarked"];

pub fn all() -> Vec<Experiment> {
    use Policy::*;
    use Sender::*;
    let mut all = Vec::new();
    let mut add = |set, name: String, setup, targets: &[(Metric<'static>, RangeInclusive<f64>)]| {
        all.push(Experiment {
            set,
            name,
            setup,
            targets: targets.to_vec(),
        });
    };

    // Figures 3 and 4.
    for (sender, n) in [(Cubic, 5), (Dctcp, 5), (Cubic, 25), (Dctcp, 25)] {
        let mut targets = vec![
            (SHARE_ERROR, 0.0..=15.0),
            (UTILISATION, 95.0..=f64::INFINITY),
        ];
        targets.extend((sender == Cubic).then_some((QUEUEING_MEAN, 0.0..=25.0)));
        let setup = setup(100, &[(Gold, sender, n), (Silver, sender, n)]);
        add(
            "policies",
            format!("{n} Gold and {n} Silver, {sender:?}"),
            setup,
            &targets,
        );
    }

    // Figures 6 and 9.
    let balanced = [(BALANCE, 1.0..=2.0)];
    for (dctcp, cubic) in [(1, 1), (1, 9), (5, 5), (9, 1)] {
        let setup = setup(40, &[(Gold, Dctcp, dctcp), (Gold, Cubic, cubic)]);
        add(
            "mixed",
            format!("{dctcp} DCTCP and {cubic} Cubic"),
            setup,
            &balanced,
        );
    }
    let four = |cubic, dctcp| {
        [
            (Silver, Cubic, cubic),
            (Silver, Dctcp, dctcp),
            (Gold, Cubic, cubic),
            (Gold, Dctcp, dctcp),
        ]
    };
    for (dctcp, cubic) in [(1, 1), (1, 9), (5, 5), (9, 1)] {
        let name = format!("{dctcp} DCTCP and {cubic} Cubic of each policy");
        add("mixed", name, setup(40, &four(cubic, dctcp)), &balanced);
    }

    // Figure 5.
    let mut changing = Setup {
        rtt_ms: 100,
        connections_each: 5,
        ..setup(200, &four(0, 0))
    };
    for group in &mut changing.groups {
        group.subscribers = vec![4, 8, 12, 8, 4];
    }
    add(
        "changing",
        "16 to 48 subscribers and back".into(),
        changing,
        &balanced,
    );

    // Figures 10 and 11.
    for (leaf, place) in [(false, ""), (true, ", under HTB")] {
        let beside_tcp = |sender| Setup {
            options: "threshold 20ms maxdelay 40ms".into(),
            leaf,
            ..setup(40, &[(Gold, sender, 1), (Gold, Cubic, 1), (Gold, Dctcp, 1)])
        };
        let targets = [(FLOOD_SHARE, 0.0..=1.3), (VOICE_LOST, 0.0..=0.0)];
        add(
            "unresponsive",
            format!("UDP at 60 Mbit/s{place}"),
            beside_tcp(Udp),
            &targets,
        );
        let targets = [
            (RESENT, 0.0..=0.0),
            (QUEUEING_MAX, 0.0..=40.0),
            (VOICE_LOST, 0.0..=0.0),
        ];
        add(
            "unresponsive",
            format!("ECN cheater{place}"),
            beside_tcp(Cheater),
            &targets,
        );
    }

    for (mbps, rtt_ms, ecn) in [
        (40, 10, false),
        (40, 10, true),
        (20, 40, false),
        (20, 100, false),
    ] {
        let plain = setup(mbps, &[(Gold, Cubic, 6)]);
        let setup = Setup {
            rtt_ms,
            ecn,
            leaf: true,
            marker: false,
            options: String::new(),
            ..plain
        };
        let name = format!(
            "6 unmarked, {mbps} Mbit/s, {rtt_ms} ms{}",
            if ecn { ", ECN" } else { "" }
        );
        let targets = [
            (UTILISATION, 90.0..=f64::INFINITY),
            (QUEUEING_MEAN, 0.0..=30.0),
        ];
        add("unmarked", name, setup, &targets);
    }
    all
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ideal_shares_are_the_three_regions_of_the_papers_figure_1() {
        let pair = [
            (Policy::Gold, Sender::Cubic, 1),
            (Policy::Silver, Sender::Cubic, 1),
        ];
        for (mbps, expected) in [(15, [10.0, 5.0]), (40, [30.0, 10.0]), (100, [80.0, 20.0])] {
            for (ideal, expected) in setup(mbps, &pair).ideal(0).into_iter().zip(expected) {
                assert!((ideal / expected - 1.0).abs() < 0.002, "{ideal} of {mbps}");
            }
        }
    }
}
