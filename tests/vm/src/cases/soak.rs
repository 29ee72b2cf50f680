// SPDX-License-Identifier: GPL-2.0
//! Ten million packets under random changes, with exact counters after every epoch.

use std::thread::sleep;
use std::time::{Duration, Instant};

use fastrand::Rng;

use super::parents;
use super::random::{self, CONFUCIUS, CSAQM, Grammar, MARKER};
use crate::rig::kernel::is_debug;
use crate::rig::ns::{DEV, Ns, OURS};
use crate::rig::pktgen::Pktgen;
use crate::rig::roundabout::Roundabout;
use crate::rig::{eventually, us};
use crate::{note, tests};

tests! {
    briefly: EVERYWHERE,
    csaqm_briefly: EVERYWHERE,
    ten_million_packets: PLAIN | SOAK,
}

fn briefly() {
    soak(&CONFUCIUS, 30_000, 6);
}

fn csaqm_briefly() {
    soak(&CSAQM, 30_000, 6);
    soak(&MARKER, 12_000, 6);
}

fn ten_million_packets() {
    soak(&CONFUCIUS, 10_000_000, 48);
}

fn random_traffic(rng: &mut Rng) -> String {
    let flows = rng.choice([1, 5, 50, 500, 5000]).unwrap();
    let lifetime = rng.choice([3, 100, 1_000_000]).unwrap();
    let largest = rng.choice([61, 200, 1514]).unwrap();
    let tos = rng.choice(["00", "02", "ba"]).unwrap();
    let flows = lab::net::Pktgen::flows(flows, lifetime);
    format!("{flows}; tos {tos}; min_pkt_size 60; max_pkt_size {largest}")
}

/// Settings that let few packets through must not take up the whole soak.
const LONGEST_EPOCH: Duration = Duration::from_secs(20);

#[derive(Default)]
struct Totals {
    packets: u64,
    /// Those that came straight from pktgen.
    fresh: u64,
    drops: u64,
    changes: u64,
}

/// One instance in one place, changed until it has seen `packets`.
fn epoch(
    grammar: &Grammar,
    rng: &mut Rng,
    parent: Option<&str>,
    packets: u64,
    totals: &mut Totals,
) {
    let (kind, unlimited) = (grammar.kind, grammar.bandwidth("unlimited"));
    let recycles = is_debug() && packets > 100_000;
    let ns = if recycles {
        Ns::new()
    } else {
        Ns::with_device()
    };
    let roundabout = recycles.then(|| Roundabout::new(&ns));
    match parent {
        None => drop(ns.tc(&format!("qdisc add dev {DEV} root handle {OURS} {kind}"))),
        Some(parent) => {
            parents::build(&ns, parent, random::one_of(rng, "2mbit 20mbit 1gbit"), kind)
        }
    }
    // These parents expect a packet from any leaf that has one.
    let unshaped = if matches!(parent, Some("htb" | "hfsc" | "drr")) {
        unlimited.as_str()
    } else {
        ""
    };
    // Two emulated CPUs that fight over the qdisc's lock carry half of what one does. So a long epoch
    // has one sender, and only the changes race with it.
    let senders = if recycles { 1 } else { 2 };
    let mut pktgen = Pktgen::start_at_most(senders, &ns, DEV, &random_traffic(rng));
    let start = Instant::now();
    loop {
        ns.change_kind(kind, &format!("{} {unshaped}", grammar.options(rng)));
        totals.changes += 1;
        if rng.u8(..20) == 0 {
            ns.classes();
        }
        let offered = pktgen.offered() + roundabout.as_ref().map_or(0, Roundabout::offered);
        if offered >= packets || start.elapsed() > LONGEST_EPOCH {
            break;
        }
        sleep(us(rng.u64(..if recycles { 2_000_000 } else { packets / 4 })));
    }
    let fresh = pktgen.stop();
    let offered = fresh + roundabout.as_ref().map_or(0, Roundabout::stop);
    ns.change_kind(kind, &format!("{unlimited} limit 100"));
    eventually("the queue drained", || ns.stats().get("qlen") == 0);
    parents::assert_tree_agrees(&ns, &["qlen", "backlog", "packets", "drops"], "at the end");
    let stats = ns.stats();
    stats.assert_drained(offered);
    totals.packets += offered;
    totals.fresh += fresh;
    totals.drops += stats.get("drops");
}

/// Goes round the places until it has offered `packets`, in at least `epochs` epochs.
fn soak(grammar: &Grammar, packets: u64, epochs: u64) {
    let places = [
        None,
        Some("htb"),
        Some("hfsc"),
        Some("tbf"),
        Some("drr"),
        Some("prio"),
    ];
    let (mut totals, mut seeds) = (Totals::default(), 0..);
    while totals.packets < packets || seeds.start < epochs {
        for (parent, seed) in places.into_iter().zip(&mut seeds) {
            let rng = &mut Rng::with_seed(seed);
            epoch(grammar, rng, parent, packets.div_ceil(epochs), &mut totals);
        }
        note!(
            "{} packets, of which {} fresh and {} dropped, over {} changes of {} instances",
            totals.packets,
            totals.fresh,
            totals.drops,
            totals.changes,
            seeds.start
        );
    }
}
