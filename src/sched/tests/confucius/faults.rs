// SPDX-License-Identifier: GPL-2.0

//! What the scheduler tells of its flows, and what it does when its own lists fail it.

use sched::confucius::{Config, Next};
use sched::packet::DropReason;
use sched::shaper::Alone;

use crate::bench::Sender::{Paced, Window};
use crate::bench::{assert_near, Bench};
use crate::guard::with_call;
use crate::support::JAMS;

#[test]
fn each_flow_counts_its_own_bytes_and_drops() {
    let config = Config {
        limit: 150,
        ..Config::default()
    };
    let mut bench = Bench::new(config);
    bench.start(0, Paced(40.0));
    bench.start(1, Window(20));
    bench.start(2, Paced(0.1));
    bench.run(3000);
    let counters = bench.totals().counters;
    assert!(counters.aqm_drops > 0 && counters.overlimit_drops > 0);
    for id in 0..3 {
        let (flow, record) = (bench.stats(id), bench.record(id));
        assert_eq!((flow.sent_bytes, flow.drops), (record.bytes, record.drops));
        assert_near(flow.sent_packets.into(), record.bytes as f64 / 1250.0, 0.01);
    }
}

#[test]
fn the_buckets_that_are_listed_are_those_with_flows() {
    let mut bench = Bench::new(Config {
        buckets: 72,
        ..Config::default()
    });
    bench.start_all(0..20, Window(2));
    bench.run(100);
    let report = bench.link.report(bench.now);
    let is_listed = |id: usize| report.live_flows(id / 32 * 32) >> (id % 32) & 1 == 1;
    assert!((0..96).all(|id| is_listed(id) == report.flow(id).is_some()));
    assert_eq!((0..96).filter(|&id| is_listed(id)).count(), 20);
}

#[test]
fn a_broken_list_is_counted_and_rebuilt_and_no_packet_is_lost() {
    let mut bench = with_call(Config::default(), 4.0);
    bench.start_all(1..11, Window(4));
    bench.run(1000);
    let (held, mut now) = (bench.link.held(), bench.now);
    JAMS.set(1);
    let mut signalled = 0;
    let drop = &mut |_, reason| {
        assert_eq!(reason, DropReason::Congested);
        signalled += 1;
    };
    let next = bench.link.dequeue(now, &Alone, drop);
    assert!(matches!(next, Next::Wait(until) if until > now));
    assert_eq!(
        (bench.link.held(), bench.totals().counters.repairs),
        (held, 1)
    );
    assert!(bench.stats(0).protected);
    let mut sent = 0;
    while let Next::Packet(_) = bench.link.dequeue(now, &Alone, drop) {
        (now, sent) = (now + 1000, sent + 1);
    }
    assert_eq!(
        (sent + signalled, bench.link.held().packets),
        (held.packets, 0)
    );
    assert_eq!(bench.link.repairs(), 1);
}
