// SPDX-License-Identifier: GPL-2.0
//! The wrapper's promises. src/qdisc/tests/wrong.rs breaks the rules, and the kernel must stay sound.

use std::fs;
use std::ops::Range;
use std::process::Command;

use super::parents::{self, assert_tree_agrees};
use crate::rig::bench::{Bench, Pace};
use crate::rig::kernel::{Log, Setting, write};
use crate::rig::netlink::{Netlink, attribute, options};
use crate::rig::ns::{DEV, FAR_AWAY, Ns, OURS};
use crate::rig::tool::output;
use crate::rig::{eventually, ms};
use crate::tests;

tests! {
    a_wrong_qdisc_harms_no_parent: PLAIN | DEBUG,
    a_qdisc_that_loses_packets_harms_no_parent: PLAIN | DEBUG,
    a_reset_that_keeps_packets_is_caught: EVERYWHERE,
    every_drop_has_a_reason: DEBUG,
}

/// The wrapper's own line in the log.
const RETIRED: &str = "lost track of";

/// In the module's order, from 1, each with whether it loses track of packets.
const VICES: [(&str, bool); 7] = [
    ("false counts", false),
    ("frees a table under the lock", false),
    ("splits and drops in dequeue", false),
    ("keeps packets in reset", true),
    ("drops in secret", true),
    ("hides packets", true),
    ("loses packets in change", true),
];

fn misbehave(ns: &Ns, parent: &str, vice: usize) {
    let (name, loses) = VICES[vice];
    let when = format!("when it {name} under {parent}");
    parents::build(ns, parent, "1mbit", "wrong");
    let (netlink, mut bench) = (Netlink::new(ns, "wrong"), Bench::new(ns));
    let set = |value: u32| netlink.change(&options(&attribute(1, &value.to_ne_bytes())));
    let agree = || assert_tree_agrees(ns, &["qlen", "backlog"], &when);
    let drain = || {
        eventually(&when, || ns.qdiscs(DEV)[0].get("qlen") == 0);
        agree();
        assert_eq!(ns.stats().get("backlog"), 0, "{when}");
    };
    let early = bench.add(1500, Pace::Off);

    set(vice as u32 + 1).unwrap();
    ns.udp(1000).send_to(&[0; 5000], FAR_AWAY).unwrap();
    bench.burst(early, 60);
    agree();
    ns.classes();
    // It may be retired by now.
    let _ = set(vice as u32 + 1);
    drain();

    bench.burst(early, 200);
    ns.ip(&format!("link set {DEV} down; link set {DEV} up"));
    agree();
    assert_eq!(ns.stats().get("qlen"), 0, "{when}");
    let retired = set(0).is_err_and(|refusal| refusal.message.contains("now a FIFO"));
    assert_eq!(retired, loses, "{when}");

    // Whatever its leaf, Linux 6.12 never again serves a real-time class that was reset while busy.
    if parent == "hfsc" {
        ns.tc(&format!("qdisc del dev {DEV} root"));
        return;
    }

    // The link works, and sends nothing from before the reset.
    let (mut after, sent) = (Bench::new(ns), ns.stats().get("packets"));
    // The first has the number of `early`, and so gets any packet of that.
    let [stale, late] = [1500, 700].map(|size| after.add(size, Pace::Off));
    after.burst(late, 20);
    drain();
    after.run(ms(10));
    after.drain();
    assert_eq!(
        (after.flows[stale].arrivals.len(), after.flows[late].lost()),
        (0, 0),
        "{when}"
    );
    assert_eq!(ns.stats().get("packets") - sent, 20, "{when}");

    // It is destroyed while it holds packets.
    after.burst(late, 100);
    ns.tc(&format!("qdisc del dev {DEV} root"));
}

fn under_each_parent(vices: Range<usize>) {
    let ns = Ns::with_device();
    for parent in ["htb", "hfsc", "link-sharing hfsc", "tbf", "drr", "prio"] {
        vices.clone().for_each(|vice| misbehave(&ns, parent, vice));
    }
}

fn a_wrong_qdisc_harms_no_parent() {
    Log::excuse(RETIRED);
    under_each_parent(0..4);
}

/// The loss shows only when a parent asks for a packet and gets none, which the parent remarks on.
fn a_qdisc_that_loses_packets_harms_no_parent() {
    Log::excuse(RETIRED);
    Log::excuse("is non-work-conserving");
    under_each_parent(4..VICES.len());
}

fn a_reset_that_keeps_packets_is_caught() {
    Log::excuse(RETIRED);
    misbehave(&Ns::with_device(), "htb", 3);
}

/// Linux 6.12 has one reason for all of a qdisc's drops, and later kernels have one for each cause.
fn every_drop_has_a_reason() {
    const TRACING: &str = "/sys/kernel/tracing";
    if !fs::exists(format!("{TRACING}/trace")).unwrap() {
        output(Command::new("mount").args(["-t", "tracefs", "none", TRACING]));
    }
    for (kind, aqm) in [
        ("confucius", "limit 100 noecn rtt 1ms"),
        ("csaqm", "limit 4 threshold 50ms maxdelay 10s"),
    ] {
        let ns = Ns::with_device();
        ns.tc(&format!(
            "qdisc add dev {DEV} root handle {OURS} {kind} bandwidth 200kbit {aqm}"
        ));
        let socket = ns.udp(0);
        write(&format!("{TRACING}/trace"), "");
        let tracing = Setting::new(&format!("{TRACING}/events/skb/kfree_skb/enable"), 1);
        let burst = || {
            for _ in 0..300 {
                socket.send_to(&[0; 1000], FAR_AWAY).unwrap();
            }
        };
        // csaqm's AQM drops by values that are drawn at random, so one burst may not meet it.
        eventually("the AQM dropped a packet", || {
            burst();
            ns.stats().get("aqm_drops") > 0
        });
        burst();
        ns.change_kind(
            kind,
            if kind == "csaqm" {
                "limit 2"
            } else {
                "limit 50"
            },
        );
        eventually("the queue drained", || ns.stats().get("qlen") == 0);
        drop(tracing);

        let (stats, trace) = (
            ns.stats(),
            fs::read_to_string(format!("{TRACING}/trace")).unwrap(),
        );
        assert!(
            stats.get("aqm_drops") > 0 && stats.get("overlimit_drops") > 0,
            "{stats:?}"
        );
        let explained = trace.lines().filter(|line| line.contains("reason: QDISC_"));
        assert_eq!(explained.count() as u64, stats.get("drops"), "{kind}");
    }
}
