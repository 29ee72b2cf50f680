// SPDX-License-Identifier: GPL-2.0

//! The three bounds that limit what a wrong verdict of the guard can do.

use sched::confucius::{Config, Reason};

use crate::bench::Sender::{Clocked, Datagrams, Flood, Mixed, Paced, Window};
use crate::bench::{assert_near, Bench, LINK_MBIT};
use crate::guard::{assert_served, with_call};
use crate::ingress::{beside_call, INGRESS, SYN_ACK};

const EGRESS: fn(&mut Config) = |config| config.line.rate = 2_500_000;

/// An empty link in each direction, with and without a NAT that the qdisc is not told of.
fn homes() -> impl Iterator<Item = Bench> {
    let home = |(change, is_behind_nat): (fn(&mut Config), bool)| {
        let mut config = Config::default();
        change(&mut config);
        let mut bench = Bench::new(config);
        bench.is_behind_nat = is_behind_nat;
        bench
    };
    let sides = [EGRESS, INGRESS].into_iter();
    (sides.flat_map(|side| [(side, false), (side, true)])).map(home)
}

/// Opens a connection for a host, with a handshake.
fn connect(bench: &mut Bench, id: u32, host: u32) {
    let flow = bench.start(id, Clocked(100_000));
    (flow.size, flow.header, flow.host) = (60, &SYN_ACK, host);
}

#[test]
fn a_queue_that_stands_gets_the_aqm_whatever_the_verdict() {
    // Each keeps 25 ms of queue.
    for (sender, mbit) in [(Datagrams(10), 4.0), (Mixed(10), 4.0), (Mixed(50), 20.0)] {
        for mut bench in homes() {
            bench.link_mbit = mbit;
            bench.start(0, sender);
            bench.run(2000);
            for _ in 0..5 {
                bench.run(500);
                assert!(bench.record(0).drops > 0);
            }
        }
    }
}

#[test]
fn a_squeezed_call_is_spared_only_while_it_slows_down() {
    for (step, is_spared) in [(0.85, true), (1.0, false)] {
        let mut bench = with_call(Config::default(), 16.0);
        bench.start_all(1..10, Window(10));
        bench.run(4000);
        let (mut mbit, mut drops, mut worst_ms) = (13.0 / step, 0, 0.0f64);
        for _ in 0..3 {
            mbit *= step;
            bench.start(0, Paced(mbit));
            bench.run(1000);
            drops += bench.record(0).drops;
            worst_ms = worst_ms.max(bench.record(0).worst_ms);
        }
        assert!(worst_ms > 100.0, "{worst_ms}");
        assert_eq!(drops == 0, is_spared);
    }
}

#[test]
fn a_stream_that_has_proved_itself_stays_protected_when_its_host_opens_a_crowd() {
    for mut bench in homes() {
        bench.start(0, Flood(0.1 * LINK_MBIT));
        bench.run(3000);
        bench.start_all(1..9, Datagrams(10));
        for _ in 0..20 {
            bench.run(100);
            assert!(bench.stats(0).protected && bench.record(0).drops == 0);
        }
    }
}

#[test]
fn a_torrent_that_passes_for_calls_takes_nothing_from_another_hosts_call() {
    for mut bench in homes() {
        bench.start_all(1..7, Mixed(10));
        bench.run(5000);
        assert!(bench.stats(1).protected);
        bench.start(0, Paced(0.4 * LINK_MBIT)).host = 1;
        bench.run(10_000);
        assert_served(&bench, 0, 25.0);
    }
}

#[test]
fn a_peer_that_keeps_a_short_queue_comes_after_another_hosts_call() {
    for mut bench in homes() {
        bench.start_all(1..6, Datagrams(10));
        bench.run(1000);
        bench.start(6, Paced(0.25 * LINK_MBIT));
        bench.run(2000);
        assert!(bench.stats(6).protected);
        bench.start(0, Paced(0.45 * LINK_MBIT)).host = 1;
        bench.run(10_000);
        assert_served(&bench, 0, 25.0);
    }
}

#[test]
fn a_torrent_leaves_another_host_its_half_when_several_of_its_flows_pass_for_calls() {
    for calls in [2, 4, 6] {
        let mut bench = Bench::new(Config::default());
        bench.start_all(1..1 + calls, Mixed(40));
        bench.start_all(1 + calls..7, Window(10));
        bench.run(5000);
        bench.start(0, Window(10)).host = 1;
        bench.run(500);
        bench.run(2000);
        assert!(bench.share(0) > 0.47, "{calls}: {}", bench.share(0));
    }
}

#[test]
fn an_idle_link_gives_a_host_one_burst_however_many_peers_it_has() {
    let mut bench = Bench::new(Config {
        reserve: 0,
        ..Config::default()
    });
    bench.start_all(1..9, Paced(1.0));
    bench.run(3000);
    bench.start_all(1..9, Mixed(10));
    bench.start(0, Window(10)).host = 1;
    bench.run(150);
    assert!(bench.share(0) > 0.15, "{}", bench.share(0));
}

#[test]
fn a_call_with_a_transfer_inside_keeps_the_reserve_from_its_own_host_alone() {
    // Among four hosts it has its share, and its host's downloads have no claim on the reserve.
    for (hosts, share) in [(1, 0.5), (4, 0.25)] {
        let mut bench = Bench::new(Config::default());
        for id in 1..7 {
            bench.start(id, Window(10)).host = (1 + id % 3) * u32::from(hosts > 1);
        }
        bench.run(1000);
        bench.start(0, Mixed(40));
        bench.run(6000);
        bench.run(2000);
        assert!(bench.record(0).drops > 0);
        assert_near(bench.share(0), share, 0.05);
    }
}

#[test]
fn a_handover_takes_nothing_from_a_call_that_fits_in_the_reserve() {
    for flows in [1, 4] {
        for mut bench in homes() {
            bench.start_all(1..1 + flows, Paced(18.0 / f64::from(flows)));
            bench.run(3000);
            bench.start(0, Paced(0.4 * LINK_MBIT)).host = 1;
            bench.run(4000);
            assert_served(&bench, 0, 25.0);
        }
    }
}

#[test]
fn nor_does_it_take_anything_from_such_a_calls_first_frame() {
    for mut bench in homes() {
        bench.start(1, Paced(18.0));
        bench.run(3000);
        bench.start_all(2..12, Window(4));
        bench.run(1000);
        // The link sends this frame in 10 ms, and the reserve in 20.
        bench.start(0, Datagrams(20)).host = 1;
        bench.run(1);
        bench.start(0, Datagrams(0));
        bench.run(100);
        assert_served(&bench, 0, 15.0);
    }
}

#[test]
fn a_handover_ends() {
    let mut bench = with_call(Config::default(), 16.0);
    bench.start_all(1..10, Window(10));
    bench.run(8000);
    assert_eq!(bench.stats(0).reason, Reason::OverReserve);
    bench.start_all(10..50, Window(4));
    bench.run(50);
    let held_back = (10..50).filter(|&id| bench.stats(id).weight < 1 << 16);
    assert_eq!(held_back.count(), 0);
}

#[test]
fn beside_a_call_a_host_waits_only_for_its_own_connections() {
    for is_behind_nat in [false, true] {
        let mut bench = beside_call(INGRESS, 4.0);
        bench.is_behind_nat = is_behind_nat;
        // It never slows down, so it is marked: dropped packets would use the link up.
        let download = bench.start(1, Window(10));
        (download.host, download.ect) = (2, true);
        bench.run(1000);
        (100..400).for_each(|id| connect(&mut bench, id, 1));
        for id in 2..10 {
            connect(&mut bench, id, 2);
            bench.run(100);
            assert_served(&bench, id, 3.0);
            // Of the 200 KB that the call leaves.
            assert!(bench.record(1).bytes > 80_000, "{}", bench.record(1).bytes);
        }
        assert!(bench.link.held().packets > 150);
    }
}

#[test]
fn a_connection_does_not_wait_behind_a_held_one_whose_queue_it_shares() {
    let mut bench = beside_call(INGRESS, 4.0);
    bench.run(1000);
    // As many as there are queues.
    (100..1124).for_each(|id| connect(&mut bench, id, 1));
    bench.run(100);
    for id in 2..30 {
        connect(&mut bench, id, 2);
        bench.run(50);
        assert_served(&bench, id, 3.0);
    }
}

#[test]
fn neither_a_trickle_nor_a_transfer_holds_a_connection_up() {
    for (sender, size, flows) in [
        (Flood(0.004), 100, 1),
        (Paced(0.004), 100, 1),
        (Flood(0.008), 100, 1),
        (Mixed(10), 1250, 6),
    ] {
        let mut bench = beside_call(INGRESS, 0.0);
        (1..=flows).for_each(|id| bench.start(id, sender).size = size);
        bench.run(10_000);
        assert!(bench.stats(1).protected);
        (100..200).for_each(|id| connect(&mut bench, id, 1));
        bench.run(10);
        assert_eq!(bench.totals().guard.held_handshakes, 0);
    }
}
