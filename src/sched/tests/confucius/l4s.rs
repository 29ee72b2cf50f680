// SPDX-License-Identifier: GPL-2.0

//! Early marks for scalable senders.

use sched::confucius::Config;

use crate::bench::Sender::{Clocked, Paced, Rounds, Window};
use crate::bench::{assert_near, Bench, Sender};

pub const ECT_1: [u8; 2] = [0x45, 0xb9];
const ECT_1_V6: [u8; 2] = [0x60, 0x10];
const ECT_0: [u8; 2] = [0x45, 0x02];

/// The marks that a sender gets in a second, beside `others` downloads. A packet takes 0.5 ms.
fn marks(config: Config, sender: Sender, header: &'static [u8], others: u32) -> u32 {
    let mut bench = Bench::new(config);
    bench.start_all(1..1 + others, Window(10));
    let flow = bench.start(0, sender);
    (flow.ect, flow.header) = (true, header);
    bench.run(1000);
    bench.record(0).marks
}

#[test]
fn only_a_scalable_senders_shallow_queue_is_marked() {
    let marks = |window, header| marks(Config::default(), Window(window), header, 0);
    assert!(marks(6, &ECT_1) > 1900 && marks(6, &ECT_1_V6) > 1900);
    assert_eq!(marks(6, &ECT_0), 0);
    assert_eq!(marks(2, &ECT_1), 0);
}

#[test]
fn alone_or_not_a_flow_may_keep_the_link_busy_but_keeps_no_queue() {
    let marks = |window, rival| {
        let mut bench = Bench::new(Config::default());
        bench.start(1, rival);
        let flow = bench.start(0, Window(window));
        (flow.ect, flow.header) = (true, &ECT_1);
        bench.run(2000);
        bench.run(1000);
        bench.record(0).marks
    };
    for rival in [Clocked(50), Clocked(1)] {
        assert_eq!(marks(2, rival), 0);
        assert!(marks(6, rival) > 500);
    }
}

#[test]
fn a_protected_flow_is_marked_too() {
    assert!(marks(Config::default(), Paced(20.2), &ECT_1, 0) > 1000);
}

#[test]
fn waiting_for_a_turn_earns_no_early_mark() {
    // CoDel treats both alike.
    let marks = |header| marks(Config::default(), Window(2), header, 40);
    assert_eq!(marks(&ECT_1), marks(&ECT_0));
}

/// The mean wait of the last of four packets that come together, beside a download. A packet takes 1 ms.
fn worst_of_four(header: &'static [u8]) -> f64 {
    let mut bench = Bench::new(Config::default());
    bench.link_mbit = 10.0;
    bench.start(1, Window(1));
    let worst_ms = |_| {
        let flow = bench.start(0, Window(4));
        (flow.ect, flow.header) = (true, header);
        let mut has_sent = false;
        bench.run_with(20, |bench| {
            if std::mem::replace(&mut has_sent, true) {
                bench.start(0, Window(0));
            }
        });
        bench.record(0).worst_ms
    };
    let rounds: Vec<f64> = (0..200).map(worst_ms).collect();
    rounds[100..].iter().sum::<f64>() / 100.0
}

#[test]
fn a_scalable_senders_burst_waits_no_longer_than_a_classic_ones() {
    let (scalable, classic) = (worst_of_four(&ECT_1), worst_of_four(&ECT_0));
    assert!(scalable < 1.05 * classic, "{scalable} and {classic} ms");
}

#[test]
fn asking_for_early_marks_wins_no_more_of_the_link() {
    for sender in [Window(3), Window(8), Rounds(3), Rounds(4), Rounds(6)] {
        for others in [1, 4] {
            let share = |header| {
                let mut bench = Bench::new(Config::default());
                (1..=others).for_each(|id| bench.start(id, Window(4)).ect = true);
                let flow = bench.start(0, sender);
                (flow.ect, flow.header) = (true, header);
                bench.run(1000);
                bench.run(2000);
                bench.share(0)
            };
            assert_near(share(&ECT_1), share(&ECT_0), 0.03);
        }
    }
}

#[test]
fn options_move_the_threshold_or_turn_it_off() {
    let changes: [fn(&mut Config); 4] = [
        |config| config.ce_threshold_us = 4000,
        |config| config.l4s = false,
        |config| config.ecn = false,
        |config| config.aqm = false,
    ];
    for change in changes {
        let mut config = Config::default();
        change(&mut config);
        assert_eq!(marks(config, Window(6), &ECT_1, 0), 0);
    }
}

#[test]
fn a_flow_that_ignores_the_marks_is_still_bounded() {
    let mut bench = Bench::new(Config::default());
    let flow = bench.start(0, Paced(30.0));
    (flow.ect, flow.header) = (true, &ECT_1);
    bench.run(3000);
    bench.run(1000);
    assert!(bench.record(0).drops > 0 && bench.record(0).worst_ms < 450.0);
}

#[test]
fn a_flow_may_begin_to_ask_for_early_marks_late() {
    let mut bench = Bench::new(Config::default());
    let flow = bench.start(0, Window(6));
    (flow.ect, flow.header) = (true, &ECT_0);
    bench.run(2000);
    assert_eq!(bench.record(0).marks, 0);
    bench.start(0, Window(6)).header = &ECT_1;
    bench.run(1000);
    assert!(bench.record(0).marks > 1700);
}
