// SPDX-License-Identifier: GPL-2.0-only
//! The qdisc under test and its shaper, as `tc` commands.

use std::time::Duration;

/// Names that stand for a peer with the settings that its users would give it.
pub const PEERS: [&str; 10] = [
    "pfifo", "fq_codel", "fq", "codel", "red", "hhf", "cbq-1:1", "cbq-1:5", "priority", "cake",
];

/// The name that stands for cake with its rates set by the program of that name.
pub const AUTORATE: &str = "cake-autorate";

/// An Ethernet header, which shapers count.
const LINK_HEADER: u32 = 14;
/// How late a timer may be in virtual time.
const TIMER_SLACK: Duration = Duration::from_micros(250);
/// The far addresses of calls: the label for peers that need one.
const CALLS: &str = "10.2.0.0/24";

/// A qdisc on a device, limited to a rate.
#[derive(Clone, Debug)]
pub struct Bottleneck {
    pub device: &'static str,
    /// A name from [`PEERS`], or whatever may follow `tc qdisc add dev D root`.
    pub qdisc: String,
    /// Use the qdisc's `bandwidth` if it has one. Otherwise it is the leaf of an HTB.
    pub own_shaper: bool,
    /// More words for those qdiscs that take cake's options.
    pub options: String,
    pub mtu: u32,
}

/// The first word of a qdisc as typed.
pub fn kind(qdisc: &str) -> &str {
    match qdisc {
        AUTORATE => "cake",
        _ => qdisc.split_whitespace().next().unwrap_or_default(),
    }
}

/// Whether a qdisc as typed finds its own rate, and so is given none.
pub fn follows(qdisc: &str) -> bool {
    let words = || qdisc.split_whitespace();
    qdisc == AUTORATE || (words().zip(words().skip(1))).any(|pair| pair == ("bandwidth", "auto"))
}

impl Bottleneck {
    fn speaks_cake(&self) -> bool {
        matches!(kind(&self.qdisc), "cake" | "confucius" | "confucius_mq")
    }

    fn shapes_itself(&self) -> bool {
        self.own_shaper && self.speaks_cake()
    }

    /// Sets everything up at `rate` bit/s.
    pub fn install(&self, rate: u64) -> Vec<String> {
        self.install_with_slack(rate, TIMER_SLACK)
    }

    /// Likewise, where timers may be late by `slack`. HTB loses the time that its burst cannot make up.
    pub fn install_with_slack(&self, rate: u64, slack: Duration) -> Vec<String> {
        let mut commands = Vec::new();
        if !self.shapes_itself() {
            let device = self.device;
            commands.push(format!(
                "qdisc add dev {device} root handle 1: htb default 1"
            ));
            commands.push(self.htb_class("add", rate, slack));
        }
        commands.extend(self.replace(rate, 0));
        commands
    }

    /// Puts a new instance in place of the old, which a handle of its own forces.
    pub fn replace(&self, rate: u64, generation: u32) -> Vec<String> {
        let device = self.device;
        let (parent, bandwidth) = match self.shapes_itself() {
            true if follows(&self.qdisc) => ("root", String::new()),
            true => ("root", format!(" bandwidth {rate}bit")),
            false => ("parent 1:1", String::new()),
        };
        let handle = 10 + generation % 2;
        let settings = self.settings(rate);
        let mut commands = vec![format!(
            "qdisc replace dev {device} {parent} handle {handle}: {settings}{bandwidth}"
        )];
        let frame = self.mtu + LINK_HEADER;
        let weights = match self.qdisc.as_str() {
            "cbq-1:1" => vec![1, 1],
            "cbq-1:5" => vec![1, 5],
            "priority" => vec![],
            _ => return commands,
        };
        for (class, weight) in (1..).zip(weights) {
            let quantum = frame * weight;
            commands.push(format!(
                "class add dev {device} parent {handle}: classid {handle}:{class} drr quantum {quantum}"
            ));
        }
        for class in 1..=2 {
            commands.push(format!(
                "qdisc add dev {device} parent {handle}:{class} pfifo limit 1000"
            ));
        }
        let filter = format!("filter add dev {device} parent {handle}: protocol all");
        commands.extend([
            format!("{filter} prio 1 u32 match ip src {CALLS} flowid {handle}:1"),
            format!("{filter} prio 1 u32 match ip dst {CALLS} flowid {handle}:1"),
            format!("{filter} prio 2 matchall flowid {handle}:2"),
        ]);
        commands
    }

    pub fn change_rate(&self, rate: u64) -> String {
        let (device, kind) = (self.device, kind(&self.qdisc));
        match self.shapes_itself() {
            true if follows(&self.qdisc) => format!("qdisc show dev {device}"),
            true => format!("qdisc change dev {device} root {kind} bandwidth {rate}bit"),
            false => self.htb_class("change", rate, TIMER_SLACK),
        }
    }

    /// Adds or changes the class that limits a qdisc with no shaper of its own.
    pub fn htb_class(&self, verb: &str, rate: u64, slack: Duration) -> String {
        // A link has no bursts: allow one packet, or the timer's slack if that is more.
        let frame = u64::from(self.mtu + LINK_HEADER);
        let burst = frame.max(rate / 8 * slack.as_micros() as u64 / 1_000_000);
        format!(
            "class {verb} dev {} parent 1: classid 1:1 htb rate {rate}bit \
             burst {burst} cburst {burst} quantum {frame}",
            self.device
        )
    }

    /// The qdisc's own part of its command.
    pub fn settings(&self, rate: u64) -> String {
        let frame = u64::from(self.mtu + LINK_HEADER);
        let bytes_in = |ms: u64| rate / 8 * ms / 1000;
        match self.qdisc.as_str() {
            "pfifo" => "pfifo limit 1000".into(),
            // CoDel's target must cover a packet and a half, which router scripts see to.
            name @ ("fq_codel" | "codel") if bytes_in(5) < frame * 3 / 2 => {
                let target = frame * 12_000_000 / rate;
                format!("{name} target {target}us interval {}us", target + 95_000)
            }
            // Plain fair queuing: its defaults suit a server's own paced sockets.
            "fq" => format!("fq flow_limit 1000 quantum {frame} initial_quantum {frame} nopacing"),
            "red" => {
                let min = bytes_in(10).max(3 * frame);
                let (max, limit, burst) = (3 * min, 24 * min, 5 * min / (3 * frame) + 1);
                format!(
                    "red limit {limit} min {min} max {max} avpkt {frame} burst {burst} \
                     bandwidth {rate}bit adaptive ecn"
                )
            }
            "cbq-1:1" | "cbq-1:5" => "drr".into(),
            "priority" => format!("prio bands 2 priomap{}", " 1".repeat(16)),
            typed if self.speaks_cake() => {
                // What the user typed comes last, and so wins.
                let rest = typed.split_once(' ').map_or("", |(_, rest)| rest);
                let words = [kind(typed), self.options.trim(), rest].into_iter();
                Vec::from_iter(words.filter(|w| !w.is_empty())).join(" ")
            }
            typed => typed.into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn own(qdisc: &str) -> Bottleneck {
        Bottleneck {
            device: "down",
            qdisc: qdisc.into(),
            own_shaper: true,
            options: "nat".into(),
            mtu: 1500,
        }
    }

    #[test]
    fn a_qdisc_with_a_shaper_needs_one_line() {
        assert_eq!(
            own("confucius noguard").install(2_000_000),
            ["qdisc replace dev down root handle 10: confucius nat noguard bandwidth 2000000bit"]
        );
    }

    #[test]
    fn fq_codel_gets_an_htb_and_a_target_that_suits_the_rate() {
        let slow = own("fq_codel").install(1_000_000);
        assert!(slow[1].contains("htb rate 1000000bit"));
        assert!(slow[2].ends_with("fq_codel target 18168us interval 113168us"));
        assert_eq!(own("fq_codel").settings(20_000_000), "fq_codel");
    }
}
