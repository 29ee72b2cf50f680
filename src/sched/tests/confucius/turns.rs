// SPDX-License-Identifier: GPL-2.0

//! However turns are taken, shares stay fair and light flows wait little.

use sched::confucius::Config;

use crate::bench::Sender::{Clocked, Paced, Rounds, Window};
use crate::bench::{assert_near, published, Bench};
use crate::guard::assert_served;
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
fn a_flow_below_its_fair_share_waits_no_longer_than_a_round() {
    for hosts in [1, 2] {
        let mut bench = Bench::new(Config::default());
        (1..5).for_each(|id| bench.start(id, Window(2)).host = id % hosts);
        bench.start(0, Clocked(5));
        bench.run(5000);
        bench.run(1000);
        // All that the others have queued takes 4 ms.
        assert_served(&bench, 0, 4.5);
    }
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

#[test]
fn downloads_of_full_packets_share_equally_and_hardly_delay_a_game() {
    const FULL: u32 = 1514;
    for (link_mbit, flows) in [(10.0, 4), (16.0, 4), (100.0, 40)] {
        for header in [&[][..], &ECT_1] {
            let mut bench = Bench::new(Config::default());
            bench.link_mbit = link_mbit;
            for id in 1..=flows {
                let flow = bench.start(id, Window(10));
                (flow.size, flow.ect) = (FULL, true);
            }
            bench.start(1, Window(10)).header = header;
            bench.start(0, Paced(0.05)).size = 100;
            bench.run(1000);
            bench.run(2000);
            (1..=flows).for_each(|id| assert_near(bench.share(id), 1.0 / f64::from(flows), 0.05));
            let packet_ms = f64::from(FULL) * 0.008 / link_mbit;
            assert_served(&bench, 0, 2.0 * packet_ms);
        }
    }
}
