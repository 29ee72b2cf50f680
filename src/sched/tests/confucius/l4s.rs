// SPDX-License-Identifier: GPL-2.0

//! Early marks for scalable senders.

use sched::confucius::Config;

use crate::bench::Sender::{Paced, Window};
use crate::bench::{Bench, Sender};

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
fn a_protected_flow_is_marked_too() {
    assert!(marks(Config::default(), Paced(20.2), &ECT_1, 0) > 1000);
}

#[test]
fn waiting_for_a_turn_earns_no_mark() {
    assert_eq!(marks(Config::default(), Window(2), &ECT_1, 40), 0);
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
