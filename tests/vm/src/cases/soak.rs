// SPDX-License-Identifier: GPL-2.0
//! Ten million packets under random changes, with exact counters after every epoch.

use std::thread::sleep;

use fastrand::Rng;

use super::parents;
use super::random::{self, CONFUCIUS, CSAQM, Grammar, MARKER};
use crate::rig::ns::{DEV, Ns};
use crate::rig::pktgen::Pktgen;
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
    format!(
        "flows {flows}; flowlen {lifetime}; dst_min 10.16.0.0; dst_max 10.31.0.0; tos {tos}; \
         min_pkt_size 60; max_pkt_size {largest}"
    )
}

/// One instance in one place, changed until it has seen `packets`. Returns packets, drops and changes.
fn epoch(grammar: &Grammar, rng: &mut Rng, parent: Option<&str>, packets: u64) -> [u64; 3] {
    let (kind, unlimited) = (grammar.kind, grammar.bandwidth("unlimited"));
    let ns = match parent {
        None => Ns::with(kind),
        Some(parent) => {
            let ns = Ns::with_device();
            parents::build(&ns, parent, random::one_of(rng, "2mbit 20mbit 1gbit"), kind);
            ns
        }
    };
    // These parents expect a packet from any leaf that has one.
    let unshaped = if matches!(parent, Some("htb" | "hfsc" | "drr")) {
        unlimited.as_str()
    } else {
        ""
    };
    // Two emulated CPUs that fight over the qdisc's lock carry half of what one does. So a long epoch
    // has one sender, and only the changes race with it.
    let senders = if packets > 100_000 { 1 } else { 2 };
    let mut pktgen = Pktgen::start_at_most(senders, &ns, DEV, &random_traffic(rng));
    let mut changes = 0;
    while pktgen.offered() < packets {
        ns.change_kind(kind, &format!("{} {unshaped}", grammar.options(rng)));
        changes += 1;
        if rng.u8(..20) == 0 {
            ns.classes();
        }
        sleep(us(rng.u64(..packets / 4)));
    }
    let offered = pktgen.stop();
    ns.change_kind(kind, &format!("{unlimited} limit 100"));
    eventually("the queue drained", || ns.stats().get("qlen") == 0);
    parents::assert_tree_agrees(&ns, &["qlen", "backlog", "packets", "drops"], "at the end");
    let stats = ns.stats();
    stats.assert_drained(offered);
    [offered, stats.get("drops"), changes]
}

fn soak(grammar: &Grammar, packets: u64, epochs: usize) {
    let places = [
        None,
        Some("htb"),
        Some("hfsc"),
        Some("tbf"),
        Some("drr"),
        Some("prio"),
    ];
    let mut totals = [0; 3];
    for (seed, parent) in places.into_iter().cycle().take(epochs).enumerate() {
        let counts = epoch(
            grammar,
            &mut Rng::with_seed(seed as u64),
            parent,
            packets.div_ceil(epochs as u64),
        );
        totals = std::array::from_fn(|i| totals[i] + counts[i]);
        if (seed + 1) % places.len() == 0 {
            let [offered, drops, changes] = totals;
            note!("{offered} packets, of which {drops} dropped, over {changes} changes");
        }
    }
}
