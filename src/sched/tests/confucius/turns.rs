// SPDX-License-Identifier: GPL-2.0

//! Packets that share a turn.

use sched::confucius::Config;

use crate::bench::Sender::{Clocked, Rounds, Streamed, Window};
use crate::bench::{assert_near, published, Bench, Flow};
use crate::l4s::ECT_1;

#[test]
fn small_packets_that_share_a_turn_win_no_more_bytes() {
    for (size, window) in [(70, 100), (300, 30), (600, 10), (1000, 10), (700, 3)] {
        let mut bench = Bench::new(published());
        bench.start(0, Window(window)).size = size;
        bench.start_all(1..4, Window(10));
        bench.run(2000);
        bench.run(2000);
        assert_near(bench.share(0), 0.25, 0.03);
    }
}

#[test]
fn a_flow_that_keeps_running_empty_wins_nothing_by_sharing_turns() {
    // None keeps a queue, so all are in one class.
    let mut bench = Bench::new(published());
    bench.start(0, Rounds(2));
    bench.start_all(1..4, Rounds(1));
    bench.run(2000);
    bench.run(2000);
    assert_near(bench.share(0), 0.25, 0.1);
}

#[test]
fn a_flow_that_was_away_for_a_round_waits_for_no_other_unless_hosts_compete() {
    let worst_ms = |host| {
        let mut bench = Bench::new(Config::default());
        (1..5).for_each(|id| bench.start(id, Window(2)).host = host * (id % 2));
        // Too fast for the lane of sparse flows, and too slow for its fair share.
        bench.start(0, Clocked(5));
        bench.run(5000);
        bench.run(1000);
        bench.record(0).worst_ms
    };
    assert!(worst_ms(0) < 0.5 && worst_ms(1) > 2.0);
}

#[test]
fn flows_that_are_often_away_leave_a_download_its_share() {
    for (flows, period_ms) in [(1, 1), (3, 1), (4, 2), (8, 4), (30, 15)] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, Window(1));
        for id in 1..=flows {
            bench.start(id, Clocked(period_ms));
            bench.run(1);
        }
        bench.run(2000);
        bench.run(2000);
        let fair = 1.0 / f64::from(flows + 1);
        assert!(bench.share(0) > 0.95 * fair, "{flows}: {}", bench.share(0));
    }
}

/// The part of a download's packets that leave right after another of its own.
fn paired(link_mbit: f64, flows: u32, neighbour: fn(&mut Flow)) -> f64 {
    const FULL: u32 = 1514;
    let mut bench = Bench::new(Config::default());
    bench.link_mbit = link_mbit;
    for id in 0..flows {
        let flow = bench.start(id, Window(10));
        (flow.size, flow.ect) = (FULL, true);
        if id == 1 {
            neighbour(flow);
        }
    }
    bench.run(1000);
    bench.run(2000);
    let record = bench.record(0);
    f64::from(record.paired * FULL) / record.bytes as f64
}

#[test]
fn full_packets_go_in_pairs_only_among_a_few_classic_flows_on_a_fast_link() {
    assert_near(paired(16.0, 4, |_| {}), 0.5, 0.05);
    assert!(paired(10.0, 4, |_| {}) < 0.05);
    assert!(paired(100.0, 40, |_| {}) < 0.05);
    assert!(paired(16.0, 4, |flow| flow.header = &ECT_1) < 0.05);
    let acks = |flow: &mut Flow| (flow.sender, flow.size) = (Streamed(3.0), 66);
    assert!(paired(16.0, 4, acks) < 0.1);
}
