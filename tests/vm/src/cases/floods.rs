// SPDX-License-Identifier: GPL-2.0
//! Floods stay inside the memory limit, and a call that was already running survives them.

use std::time::Duration;

use crate::rig::bench::{Bench, Pace, now};
use crate::rig::ns::{DEV, Ns};
use crate::rig::pktgen::Pktgen;
use crate::rig::{kernel, ms};
use crate::{assert_timed, note, tests};

tests! {
    a_million_flows_of_the_smallest_packets: PLAIN | DEBUG,
    many_flows_between_the_calls_own_hosts: PLAIN,
    the_largest_packets: EVERYWHERE,
    packets_that_share_no_page_stay_within_the_limit: QUICK | PLAIN,
    pktgens_flows_all_differ: QUICK | PLAIN,
}

const MEMLIMIT: u64 = 8 << 20;
/// The slabs round up, and the test's own tap holds some.
const MOST_TAKEN: u64 = MEMLIMIT * 5 / 4;
/// For the call: the time that three of the largest packets take to send.
const MOST_DELAY: Duration = ms(78);
/// Every packet has a destination of its own.
const DISTINCT: &str = "dst_min 10.16.0.0; dst_max 10.47.255.255";

/// What a flood did.
struct Damage {
    /// The most that the qdisc said it held, in bytes.
    counted: u64,
    /// The most that the machine had in use for it.
    taken: u64,
    lost: usize,
    delay: Duration,
}

fn offer(qdisc: &str, settings: &str, packets: u64) -> Damage {
    let ns = Ns::with(&format!("{qdisc} bandwidth 20mbit memlimit {MEMLIMIT}"));
    ns.ip(&format!("link set {DEV} mtu 65535"));
    let mut bench = Bench::new(&ns);
    let call = bench.add(1200, Pace::Every(ms(5)));
    bench.run(ms(3000));

    let (start, memory_before) = (now(), kernel::memory_in_use());
    let mut pktgen = Pktgen::start(&ns, DEV, settings);
    let (mut counted, mut taken) = (0, 0);
    while pktgen.offered() < packets {
        bench.run(ms(100));
        counted = counted.max(ns.stats().get("memory_used"));
        taken = taken.max(kernel::memory_in_use() - memory_before);
    }
    let offered = pktgen.stop();
    bench.run(ms(300));
    ns.change_kind(qdisc, "unlimited");
    bench.drain();
    if qdisc == "confucius" {
        ns.stats().assert_drained(offered + bench.sent());
    }

    let call = &bench.flows[call];
    let (lost, delay) = (call.lost(), call.worst_delay_since(start));
    note!(
        "{qdisc}, {offered} packets: at most {} KiB counted and {} KiB taken; the call lost {lost} of {} and waited at most {delay:?}",
        counted >> 10,
        taken >> 10,
        call.sent
    );
    Damage {
        counted,
        taken: taken as u64,
        lost,
        delay,
    }
}

impl Damage {
    fn assert_harmless(&self) {
        assert!(self.counted <= MEMLIMIT);
        assert_timed!(self.counted > MEMLIMIT / 2, "the flood was too weak");
        assert_timed!(self.lost == 0 && self.delay < MOST_DELAY);
    }
}

/// Like most drivers, pktgen cuts packets from pages of 32 KB, and one queued packet pins its whole
/// page. The kernel reports only the packet's part, so there we promise no more than cake does.
fn flood(settings: &str, packets: u64) {
    let packets = packets / if kernel::is_debug() { 50 } else { 1 };
    let damage = offer("confucius", settings, packets);
    if damage.taken > MOST_TAKEN && !kernel::is_debug() {
        // Runs differ by 6%.
        let by_cake = offer("cake", settings, packets).taken;
        assert!(damage.taken <= by_cake + by_cake / 10);
    }
    damage.assert_harmless();
}

fn packets_that_share_no_page_stay_within_the_limit() {
    let damage = offer(
        "confucius",
        &format!("flag NODE; pkt_size 1514; {DISTINCT}"),
        30_000,
    );
    assert!(damage.taken <= MOST_TAKEN);
    damage.assert_harmless();
}

fn a_million_flows_of_the_smallest_packets() {
    flood(&format!("pkt_size 42; {DISTINCT}"), 1_000_000);
}

/// Fairness between hosts is no help here.
fn many_flows_between_the_calls_own_hosts() {
    let ports = "udp_src_min 30000; udp_src_max 65000; udp_dst_min 30000; udp_dst_max 64999";
    flood(
        &format!("pkt_size 1514; src_min 10.1.0.2; {ports}"),
        300_000,
    );
}

fn the_largest_packets() {
    flood(&format!("pkt_size 65000; {DISTINCT}"), 10_000);
}

/// The cost benchmark and the soak rely on it.
fn pktgens_flows_all_differ() {
    let ns = Ns::with_confucius("");
    let flows = lab::net::Pktgen::flows(200, 1_000_000);
    let mut pktgen = Pktgen::start_at_most(1, &ns, DEV, &flows);
    while pktgen.offered() < 5000 {
        std::thread::sleep(ms(10));
    }
    pktgen.stop();
    assert!(ns.stats().get("new_flows") >= 195);
}
