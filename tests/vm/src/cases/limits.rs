// SPDX-License-Identifier: GPL-2.0
//! The packet and memory limits, and changes while packets are queued.

use crate::rig::bench::{Bench, Pace};
use crate::rig::ms;
use crate::rig::ns::Ns;
use crate::tests;

tests! {
    the_fattest_flow_loses_at_the_packet_limit: EVERYWHERE,
    the_fattest_flow_loses_at_the_memory_limit: EVERYWHERE,
    a_lowered_limit_drops_only_the_excess: EVERYWHERE,
    changes_under_traffic_lose_nothing: EVERYWHERE,
}

/// Slow enough that the queue hardly moves while a test fills it.
const CRAWL: &str = "bandwidth 8kbit noaqm";

fn overflow(limit: &str, gauge: &str, most: u64) {
    let ns = Ns::with_confucius(&format!("{CRAWL} {limit}"));
    let mut bench = Bench::new(&ns);
    let (thin, fat) = (bench.add(1500, Pace::Off), bench.add(1500, Pace::Off));
    bench.burst(thin, 5);
    bench.burst(fat, 300);
    for _ in 0..20 {
        let newcomer = bench.add(1500, Pace::Off);
        bench.burst(newcomer, 2);
        assert!(ns.stats().get(gauge) <= most, "{gauge} is over {most}");
    }
    ns.change("bandwidth 100mbit");
    bench.drain();
    assert!(bench.flows[fat].lost() > 0);
    assert_eq!(
        bench.lost(),
        bench.flows[fat].lost() as u64,
        "a thin flow lost packets"
    );
    let stats = ns.stats();
    assert_eq!(stats.get("overlimit_drops"), bench.lost());
    stats.assert_drained(bench.sent());
}

fn the_fattest_flow_loses_at_the_packet_limit() {
    overflow("limit 100", "qlen", 100);
}

fn the_fattest_flow_loses_at_the_memory_limit() {
    overflow("memlimit 256kb", "memory_used", 256 << 10);
}

fn a_lowered_limit_drops_only_the_excess() {
    let ns = Ns::with_confucius(CRAWL);
    let mut bench = Bench::new(&ns);
    let (thin, fat) = (bench.add(1500, Pace::Off), bench.add(1500, Pace::Off));
    bench.burst(fat, 300);
    bench.burst(thin, 5);
    ns.change("limit 100");
    let kept = ns.stats().get("qlen");
    assert!((98..=100).contains(&kept), "{kept} packets are left");

    ns.change("memlimit 64kb");
    let used = ns.stats().get("memory_used");
    assert!(
        (56 << 10..=64 << 10).contains(&used),
        "{used} bytes are left"
    );

    ns.change("bandwidth 100mbit");
    bench.drain();
    assert_eq!(bench.flows[thin].lost(), 0);
    ns.stats().assert_drained(bench.sent());
}

fn changes_under_traffic_lose_nothing() {
    let ns = Ns::with_confucius("bandwidth 5mbit noaqm");
    let mut bench = Bench::new(&ns);
    bench.add(200, Pace::Every(ms(20)));
    for host in 0..12 {
        bench.add_between(
            &format!("10.1.0.{}", 2 + host % 3),
            "10.2.0.2",
            1500,
            Pace::Window(10),
        );
    }
    let changes = "lambda 0.05, interval 10ms, limit 200, memlimit 1mb, buckets 8, buckets 32768, \
        noguard, guard, noecn, bandwidth 1mbit, bandwidth 8mbit, pppoe-vcmux, raw, mpu 200, ingress, \
        egress, no-split-gso, flows, dual-srchost, nat, dual-dsthost, triple-isolate, rtt 5ms, wash";
    for change in changes.split(", ") {
        bench.run(ms(100));
        ns.change(change);
        assert_eq!(ns.stats().get("drops"), 0, "after `{change}`");
    }
    bench.drain();
    assert_eq!(bench.lost(), 0);
    ns.stats().assert_drained(bench.sent());
}
