// SPDX-License-Identifier: GPL-2.0
//! As a leaf: however packets are lost, every ancestor's counters match ours and the link runs on.

use crate::rig::bench::{Bench, Pace};
use crate::rig::kernel::is_debug;
use crate::rig::ns::{DEV, FAR_AWAY, Ns, OURS};
use crate::rig::stats::Stats;
use crate::rig::{eventually, ms, us};
use crate::{assert_timed, tests};

tests! {
    htb: EVERYWHERE,
    hfsc: EVERYWHERE,
    tbf: EVERYWHERE,
    drr: EVERYWHERE,
    prio: EVERYWHERE,
    shaping_beneath_a_faster_parent: EVERYWHERE,
    a_drop_leaves_the_grandparent_active: EVERYWHERE,
}

/// Builds a tree that sends at `rate`, with `leaf` as its leaf. DRR and prio do not shape, so
/// they hang beneath a qdisc that does. TBF, HFSC and DRR peek, and prio passes TBF's peek on.
pub fn build(ns: &Ns, parent: &str, rate: &str, leaf: &str) {
    build_on(ns, DEV, parent, rate, leaf);
}

pub fn build_on(ns: &Ns, device: &str, parent: &str, rate: &str, leaf: &str) {
    let htb = |handle| {
        format!(
            "qdisc add DEV root handle {handle}: htb default 1; \
             class add DEV parent {handle}: classid {handle}:1 htb rate {rate} quantum 1514"
        )
    };
    let tbf =
        |handle| format!("qdisc add DEV root handle {handle}: tbf rate {rate} burst 32k limit 1m");
    let tree = match parent {
        "htb" => htb(1),
        "tbf" => tbf(1),
        "hfsc" => format!(
            "qdisc add DEV root handle 1: hfsc default 1; \
             class add DEV parent 1: classid 1:1 hfsc sc rate {rate} ul rate {rate}"
        ),
        "link-sharing hfsc" => format!(
            "qdisc add DEV root handle 1: hfsc default 1; \
             class add DEV parent 1: classid 1:1 hfsc ls rate {rate} ul rate {rate}"
        ),
        "drr" => format!(
            "{}; qdisc add DEV parent 2:1 handle 1: drr; class add DEV parent 1: classid 1:1 drr; \
             filter add DEV parent 1: matchall classid 1:1",
            htb(2)
        ),
        "prio" => format!(
            "{}; qdisc add DEV parent 2:1 handle 1: prio priomap{}",
            tbf(2),
            " 0".repeat(16)
        ),
        _ => panic!("no parent is named {parent}"),
    };
    let leaf = format!("qdisc add DEV parent 1:1 handle {OURS} {leaf}");
    ns.tc(&format!("{tree}; {leaf}").replace("DEV", &format!("dev {device}")));
}

/// A packet may leave between one qdisc's dump and the next, so a mismatch must persist.
#[track_caller]
pub fn assert_tree_agrees(ns: &Ns, keys: &[&str], when: &str) {
    let mut seen = Vec::new();
    for _ in 0..if is_debug() { 500 } else { 10 } {
        let counters = |qdisc: &Stats| keys.iter().map(|key| qdisc.get(key)).collect::<Vec<_>>();
        seen = ns.qdiscs(DEV).iter().map(counters).collect();
        if seen.iter().all(|counters| *counters == seen[0]) {
            return;
        }
    }
    panic!("{when}, {keys:?} are {seen:?}, from the root down");
}

const COUNTERS: [&str; 4] = ["qlen", "backlog", "drops", "packets"];

/// Checks the counters with a backlog, and again once it has drained.
#[track_caller]
fn settle(ns: &Ns, bench: &mut Bench, when: &str) {
    // A leaf counts a packet as sent when its parent peeks at it.
    assert_tree_agrees(ns, &COUNTERS[..3], when);
    bench.drain();
    assert_tree_agrees(ns, &COUNTERS, when);
    ns.stats().assert_drained(bench.sent());
    assert_eq!(ns.stats().get("drops"), bench.lost(), "{when}");
}

/// Sends at twice the link's rate, which must be kept busy.
#[track_caller]
fn overload(bench: &mut Bench, when: &str) {
    bench.pace(0, Pace::Every(us(3000)));
    bench.pace(1, Pace::Every(us(2500)));
    bench.pace(2, Pace::Every(ms(7)));
    let span = bench.run(ms(700));
    let times: Vec<_> = bench
        .departures()
        .into_iter()
        .filter(|at| span.contains(at))
        .collect();
    let edges = [&[span.start], &times[..], &[span.end]].concat();
    let gap = edges
        .windows(2)
        .map(|pair| pair[1] - pair[0])
        .max()
        .unwrap();
    assert_timed!(gap < ms(15), "{when}, the link stood still for {gap:?}");
}

fn exercise(parent: &str) {
    let ns = Ns::with_device();
    build(&ns, parent, "4mbit", "confucius noaqm");
    let mut bench = Bench::new(&ns);
    // Of different sizes, so that dropping one packet to admit another changes the backlog.
    for size in [1500, 1100, 90] {
        bench.add(size, Pace::Off);
    }
    for (options, cause) in [
        ("limit 20", "overlimit_drops"),
        ("limit 1", "overlimit_drops"),
        ("limit 1000 memlimit 16kb", "overlimit_drops"),
        ("memlimit 8mb aqm noecn rtt 1ms", "aqm_drops"),
    ] {
        let before = ns.stats().get(cause);
        ns.change(options);
        overload(&mut bench, options);
        assert_timed!(
            ns.stats().get(cause) > before,
            "`{options}` made no {cause}"
        );
        settle(&ns, &mut bench, options);
    }

    for lowered in ["limit 10", "limit 1", "memlimit 16kb", "buckets 8"] {
        ns.change("noaqm limit 1000 memlimit 8mb");
        (0..3).for_each(|id| bench.burst(id, 60));
        ns.change(lowered);
        settle(&ns, &mut bench, lowered);
    }

    // Splitting makes the queue grow by more than the parent adds, with drops or without.
    let (socket, mut offered) = (ns.udp(1000), bench.sent());
    for options in ["limit 1000 memlimit 8mb", "limit 25", "limit 1"] {
        ns.change(options);
        for _ in 0..10 {
            socket.send_to(&[0; 10_000], FAR_AWAY).unwrap();
            offered += 10;
        }
        assert_tree_agrees(&ns, &COUNTERS[..2], options);
        eventually("the aggregates left", || ns.stats().get("qlen") == 0);
        assert_tree_agrees(&ns, &COUNTERS[..2], options);
        ns.stats().assert_drained(offered);
    }

    // The parent's backlog must go with a leaf that is replaced while full.
    ns.change("limit 1000");
    bench.burst(0, 100);
    ns.tc(&format!(
        "qdisc replace dev {DEV} parent 1:1 handle c1: confucius"
    ));
    assert_tree_agrees(&ns, &COUNTERS[..2], "after a replacement");
    bench.drain();
    let lost = bench.lost();
    bench.burst(1, 3);
    bench.drain();
    assert_eq!(bench.lost(), lost, "the link stopped");
}

fn htb() {
    exercise("htb");
}

fn hfsc() {
    exercise("hfsc");
}

fn tbf() {
    exercise("tbf");
}

fn drr() {
    exercise("drr");
}

fn prio() {
    exercise("prio");
}

/// A waiting shaper gives its parent nothing, so our timer must restart the whole tree.
fn shaping_beneath_a_faster_parent() {
    for parent in ["tbf", "prio"] {
        let ns = Ns::with_device();
        build(&ns, parent, "100mbit", "confucius bandwidth 4mbit limit 50");
        let mut bench = Bench::new(&ns);
        for size in [1500, 1100, 90] {
            bench.add(size, Pace::Off);
        }
        overload(&mut bench, parent);
        settle(&ns, &mut bench, parent);
    }
}

/// At `limit 1`, a packet that pushes out another flow's leaves one in the queue. If the drop is
/// reported before the parent has counted the newcomer, the parent looks empty to its own parent.
fn a_drop_leaves_the_grandparent_active() {
    let roots = [
        "hfsc default 1; class add DEV parent 1: classid 1:1 hfsc ls rate 100kbit ul rate 100kbit",
        "htb default 1; class add DEV parent 1: classid 1:1 htb rate 100kbit quantum 1514",
    ];
    for root in roots {
        let ns = Ns::with_device();
        let tree = format!(
            "qdisc add DEV root handle 1: {root}; qdisc add DEV parent 1:1 handle 2: prio priomap{}; \
             qdisc add DEV parent 2:1 handle {OURS} confucius noaqm limit 1",
            " 0".repeat(16)
        );
        ns.tc(&tree.replace("DEV", &format!("dev {DEV}")));
        let mut bench = Bench::new(&ns);
        let [fat, thin] = [1500, 100].map(|size| bench.add(size, Pace::Off));
        for _ in 0..3 {
            bench.burst(fat, 5);
            bench.burst(thin, 1);
            assert_tree_agrees(&ns, &COUNTERS[..3], root);
            bench.drain();
            assert_eq!(ns.stats().get("qlen"), 0, "a packet is stuck under {root}");
        }
        assert_eq!(bench.flows[thin].lost(), 0);
        ns.stats().assert_drained(bench.sent());
    }
}
