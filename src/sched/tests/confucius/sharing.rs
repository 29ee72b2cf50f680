// SPDX-License-Identifier: GPL-2.0

//! Who gets how much: weights, classes, hosts, sparse flows, limits and the AQM.

use sched::confucius::{Class, Config, FlowMode};

use crate::bench::Sender::{Clocked, Paced, Rounds, Window};
use crate::bench::{assert_near, published, Bench, MS};

#[test]
fn an_old_flows_share_follows_equation_1() {
    for (new, lambda) in [
        (1, 0.004),
        (10, 0.004),
        (100, 0.004),
        (300, 0.004),
        (100, 0.0015),
    ] {
        let mut bench = Bench::new(Config {
            lambda: (lambda * 1e8) as u32,
            ..published()
        });
        bench.start(0, Window(20));
        bench.run(1500);
        bench.start_all(1..1 + new, Window(3));
        let step_ms = (1.0 / lambda) as u64;
        for step in 0..14 {
            // The first packets of each step settle the last step's debts.
            bench.run(step_ms / 5);
            bench.run(step_ms - step_ms / 5);
            let expected = 1.0 / (1.0 + f64::from(new.min(1 << step)));
            let packets = (step_ms - step_ms / 5) as f64 * 2.0;
            assert_near(bench.share(0), expected, 0.04 + 2.0 / (packets * expected));
        }
        assert_eq!(bench.totals().classes[0].flows, 0);
    }
}

#[test]
fn without_a_call_new_flows_are_not_held_back() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Window(20));
    bench.run(3000);
    bench.start_all(1..10, Window(3));
    bench.run(200);
    assert_near(bench.share(0), 0.1, 0.15);
}

#[test]
fn flows_are_sorted_by_their_queue_and_follow_it() {
    let mut bench = Bench::new(published());
    bench.start(0, Paced(2.0));
    bench.start(1, Window(27));
    bench.start(2, Window(200));
    bench.run(4000);
    assert_eq!(
        [0, 1, 2].map(|id| bench.class(id)),
        [Class::Q1, Class::Q2, Class::Q3]
    );
    assert_near(bench.share(1), bench.share(2), 0.05);

    bench.start(0, Paced(15.0));
    bench.start(2, Window(1));
    bench.run(4000);
    assert_eq!([0, 2].map(|id| bench.class(id)), [Class::Q3, Class::Q1]);
}

#[test]
fn a_class_moves_as_a_whole_when_none_of_its_flows_stands_out() {
    let mut bench = Bench::new(published());
    bench.start_all(0..2, Window(1));
    bench.run(1000);
    assert_eq!(bench.class(0), Class::Q1);
    bench.start_all(0..2, Window(200));
    bench.run(3000);
    assert_eq!([0, 1].map(|id| bench.class(id)), [Class::Q3; 2]);
    assert!(bench.totals().moves.queue_moves > 0);
}

#[test]
fn a_connection_that_wakes_with_a_burst_is_new_but_audio_with_gaps_is_not() {
    let mut bench = Bench::new(published());
    bench.start(0, Window(10));
    bench.start(1, Paced(0.06)).size = 150;
    bench.run(1000);
    bench.start(0, Window(0));
    bench.start(1, Paced(0.0));
    bench.run(500);
    bench.start(0, Window(10));
    bench.start(1, Paced(0.06));
    bench.run(100);
    assert_eq!([0, 1].map(|id| bench.class(id)), [Class::New, Class::Q1]);
}

#[test]
fn shares_are_by_bytes_and_not_by_class_or_packet() {
    let mut bench = Bench::new(Config {
        aqm: false,
        ..Config::default()
    });
    for (id, (window, size)) in (0..).zip([(2, 1500), (400, 200), (100, 1500), (3, 9000)]) {
        bench.start(id, Window(window)).size = size;
    }
    bench.run(2000);
    bench.run(3000);
    (0..4).for_each(|id| assert_near(bench.share(id), 0.25, 0.05));
}

#[test]
fn hosts_share_equally_unless_told_otherwise() {
    use FlowMode::*;
    for (flow_mode, expected) in [
        (TripleIsolate, 0.5),
        (DualDstHost, 0.5),
        (DualSrcHost, 0.005),
        (Flows, 0.005),
    ] {
        let mut bench = Bench::new(Config {
            flow_mode,
            aqm: false,
            ..Config::default()
        });
        bench.start_all(1..200, Window(3));
        bench.start(0, Window(20)).host = 1;
        bench.run(1000);
        bench.run(3000);
        assert_near(
            bench.share(0),
            expected,
            if expected < 0.5 { 0.2 } else { 0.05 },
        );
    }
}

#[test]
fn a_host_keeps_its_part_whatever_the_hashes_of_a_crowds_far_ends() {
    for seed in 0..12 {
        let mut bench = Bench::seeded(Config::default(), seed);
        bench.start_all(1..200, Window(2));
        bench.start(0, Window(10)).host = 1;
        bench.run(800);
        bench.run(1200);
        assert_near(bench.share(0), 0.5, 0.1);
    }
}

#[test]
fn a_host_keeps_its_part_against_a_crowd_of_sparse_flows() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Window(10)).host = 1;
    for id in 1..200 {
        bench.start(id, Clocked(100));
        bench.run(1);
    }
    bench.run(3000);
    bench.run(3000);
    assert_near(bench.share(0), 0.5, 0.06);
}

#[test]
fn a_host_does_not_wait_for_a_whole_round_of_a_crowd() {
    let mut bench = Bench::new(Config::default());
    bench.start_all(1..200, Window(2));
    bench.start(0, Window(4)).host = 1;
    bench.run(4000);
    bench.run(2000);
    let worst = bench.record(0).worst_ms;
    assert!(worst < 15.0, "{worst}");
}

#[test]
fn a_crowd_of_young_flows_keeps_no_queue_of_seconds() {
    let mut bench = Bench::new(Config::default());
    bench.start_all(0..200, Window(12));
    bench.run(3000);
    assert!((0..200).all(|id| bench.record(id).drops > 0));
}

#[test]
fn sparse_flows_pass_at_once_in_the_middle_of_a_burst() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Paced(0.03)).size = 100;
    bench.run(1000);
    bench.start_all(10..310, Window(10));
    // A new flow of one packet, as DNS is.
    bench.start(1, Paced(0.0001)).size = 120;
    bench.run(2000);
    assert!(bench.record(1).bytes > 0);
    assert!(bench.record(0).worst_ms < 1.0 && bench.record(1).worst_ms < 1.0);
}

#[test]
fn with_300_other_flows_a_flow_almost_always_has_its_own_queue() {
    let shared = (0..200).filter(|&seed| {
        let mut bench = Bench::seeded(Config::default(), seed);
        (1..=300).for_each(|id| bench.passer_by(id, 1000));
        let before = bench.totals().collisions;
        bench.passer_by(0, 1000);
        bench.totals().collisions > before
    });
    assert!(shared.count() <= 3);
}

#[test]
fn at_a_limit_the_fattest_flow_loses() {
    for config in [
        Config {
            limit: 100,
            ..published()
        },
        Config {
            memlimit: 100 * 2048,
            ..published()
        },
    ] {
        let mut bench = Bench::new(config);
        bench.start(0, Paced(40.0));
        bench.run(500);
        bench.start_all(1..21, Window(2));
        bench.run(500);
        assert!(bench.record(0).drops > 100);
        assert!((1..21).all(|id| bench.record(id).drops == 0));
    }
}

#[test]
fn the_aqm_marks_if_it_can_and_else_drops() {
    for (ecn, ect) in [(true, true), (true, false), (false, true)] {
        let mut bench = Bench::new(Config {
            ecn,
            ..Config::default()
        });
        bench.start(0, Window(100)).ect = ect;
        bench.run(2000);
        let record = bench.record(0);
        assert_eq!(
            (record.marks > 0, record.drops > 0),
            (ecn && ect, !(ecn && ect))
        );
        assert_eq!(bench.class(0), Class::Q3);
    }
}

#[test]
fn among_others_a_flow_is_signalled_for_a_queue_of_two_packets() {
    let mut bench = Bench::new(Config::default());
    (0..20).for_each(|id| bench.start(id, Window(2)).ect = true);
    bench.run(5000);
    bench.run(1000);
    assert!((0..20).all(|id| bench.record(id).marks > 0));
}

/// When each of so many flows is first marked, in ms after they all begin to queue for about 10 ms.
fn first_marks(flows: u32) -> Vec<u64> {
    let mut bench = Bench::new(Config::default());
    (0..flows).for_each(|id| bench.start(id, Window(1)).ect = true);
    bench.run(5000);
    bench.start_all(0..flows, Window(20 / flows));
    let (began, mut times) = (bench.now, Vec::new());
    bench.run_with(300, |bench| {
        let marked = (0..flows).filter(|&id| bench.record(id).marks > 0).count();
        times.resize(marked, (bench.now - began) / MS);
    });
    times
}

#[test]
fn signals_begin_when_a_queue_has_stood_for_a_round_trip_and_no_later_in_a_crowd() {
    let (alone, crowd) = (first_marks(1), first_marks(4));
    assert!((100..115).contains(&alone[0]), "{alone:?}");
    assert!(crowd[0] < 115 && crowd.len() > 1, "{crowd:?}");
}

#[test]
fn a_hosts_only_flow_is_not_signalled_as_one_of_another_hosts_crowd() {
    let mut bench = Bench::new(Config::default());
    (1..200).for_each(|id| bench.start(id, Window(1)).ect = true);
    let flow = bench.start(0, Window(2));
    (flow.host, flow.ect) = (1, true);
    bench.run(5000);
    // A burst is forgiven, and a queue that stands is not.
    bench.start(0, Window(30));
    bench.run(30);
    assert_eq!(bench.record(0).marks, 0);
    bench.run(100);
    assert!(bench.record(0).marks > 0);
}

#[test]
fn a_flow_that_is_slower_than_another_is_not_signalled_early() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Window(20)).ect = true;
    bench.start(1, Clocked(2)).ect = true;
    bench.run(5000);
    bench.start(1, Window(10));
    bench.run(90);
    assert_eq!(bench.record(1).marks, 0);
    bench.run(90);
    assert!(bench.record(1).marks > 0);
}

#[test]
fn a_flow_that_has_the_link_to_itself_keeps_a_few_packets_however_slow_it_is() {
    let marks = |window| {
        let mut bench = Bench::new(Config::default());
        // Each takes 12 ms, as a full packet does at 1 Mbit/s.
        let flow = bench.start(0, Window(window));
        (flow.size, flow.ect) = (30_000, true);
        bench.run(3000);
        bench.record(0).marks
    };
    // With fewer than three the link would idle, and eight are a tenth of a second.
    assert!(marks(3) == 0 && marks(8) > 0);
}

#[test]
fn on_a_link_that_all_but_stops_stale_packets_go_as_fast_as_they_come() {
    let mut bench = Bench::new(Config::default());
    // A packet takes 200 ms, in which twenty more arrive.
    bench.start(0, Paced(400.0)).size = 500_000;
    let config = Config {
        memlimit: 1 << 30,
        ..Config::default()
    };
    bench
        .link
        .configure(bench.now, config, None, &mut |_, _| ());
    bench.run(3000);
    bench.run(5000);
    assert!(bench.record(0).worst_ms < 450.0);
}

#[test]
fn a_flow_that_ignores_marks_hurts_only_itself() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Paced(30.0)).ect = true;
    bench.start(1, Window(4));
    bench.run(3000);
    bench.run(1000);
    assert!(bench.record(0).worst_ms < 450.0);
    assert_eq!(bench.record(1).drops, 0);
    assert_near(bench.share(1), 0.5, 0.03);
}

#[test]
fn a_flow_that_has_sent_nothing_yet_is_listed_with_its_addresses() {
    let mut bench = Bench::new(Config::default());
    bench.passer_by(7, 1250);
    assert_eq!(bench.stats(7).held.bytes, 1250);
}

#[test]
fn a_small_window_that_runs_empty_stays_in_its_spell_of_signals() {
    let mut bench = Bench::new(Config::default());
    // A round takes 40 ms, so two packets never stand for a round trip.
    bench.link_mbit = 1.0;
    (0..4).for_each(|id| bench.start(id, Window(2)).ect = true);
    bench.run(3000);
    let mut marks = 0;
    for _ in 0..10 {
        bench.start(0, Window(2));
        bench.run(1000);
        bench.start(0, Rounds(2));
        bench.run(200);
        bench.run(200);
        marks += bench.record(0).marks;
    }
    assert!(marks > 5, "{marks}");
}
