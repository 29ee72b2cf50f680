// SPDX-License-Identifier: GPL-2.0

//! The shaper's clock and its sizes on the wire.

use sched::shaper::{Framing, Line, Segments, Shaper};

use crate::bench::{assert_near, MS};

fn shaper(rate: u64, ingress: bool) -> Shaper {
    let mut shaper = Shaper::default();
    shaper.set_line(
        0,
        Line {
            rate,
            ingress,
            ..Line::default()
        },
    );
    shaper
}

/// Sends `packets` of 1,000 bytes on timers that are `late`, and returns when the last left.
fn send(shaper: &mut Shaper, mut now: u64, packets: u32, late: u64) -> u64 {
    for _ in 0..packets {
        now = shaper.wait_until(now).map_or(now, |until| until + late);
        shaper.sent(now, Segments::single(1000));
    }
    now
}

#[test]
fn the_rate_is_met_and_never_exceeded_even_with_late_timers() {
    for rate in [1000, 62_500, 2_500_000, 123_456_789, 50_000_000_000] {
        let exact = 100_000e12 / rate as f64;
        for late in [0, (exact / 10_000.0) as u64 % (5 * MS)] {
            let took = send(&mut shaper(rate, false), 0, 100_001, late) as f64;
            assert!(took + 1.0 >= exact);
            assert_near(took, exact, 0.001);
        }
    }
}

#[test]
fn an_idle_link_earns_no_burst_and_a_stalled_one_a_bounded_one() {
    let mut shaper = shaper(1_000_000, false);
    shaper.wake(1000 * MS);
    assert_eq!(send(&mut shaper, 1000 * MS, 2, 0), 1001 * MS);
    assert!(send(&mut shaper, 5000 * MS, 12, 0) > 5000 * MS);
}

#[test]
fn a_higher_rate_cuts_a_long_wait_short() {
    let mut shaper = shaper(1000, false);
    send(&mut shaper, 0, 1, 0);
    shaper.set_line(
        MS,
        Line {
            rate: 1_000_000,
            ..Line::default()
        },
    );
    assert_eq!(shaper.wait_until(MS), Some(2 * MS));
}

#[test]
fn sizes_match_a_calculation_by_hand() {
    let ethernet = |ip: u32| Segments {
        last_size: ip + 14,
        link_header: 14,
        ..Segments::default()
    };
    let link = |overhead, mpu, framing| Line {
        overhead,
        mpu,
        framing,
        raw: false,
        ..Line::default()
    };
    assert_eq!(Line::default().wire_size(ethernet(1500)), 1514);
    assert_eq!(link(38, 84, Framing::None).wire_size(ethernet(1500)), 1538);
    assert_eq!(link(38, 84, Framing::None).wire_size(ethernet(40)), 84);
    assert_eq!(link(10, 0, Framing::Atm).wire_size(ethernet(38)), 53);
    assert_eq!(link(10, 0, Framing::Atm).wire_size(ethernet(39)), 106);
    assert_eq!(link(30, 0, Framing::Ptm).wire_size(ethernet(1492)), 1546);
    assert_eq!(link(-64, 0, Framing::None).wire_size(ethernet(40)), 0);
    let aggregate = Segments {
        full: 3,
        full_size: 1514,
        ..ethernet(100)
    };
    assert_eq!(
        link(38, 84, Framing::None).wire_size(aggregate),
        3 * 1538 + 138
    );
}

#[test]
fn absurd_sizes_do_not_overflow() {
    let mut shaper = shaper(1000, true);
    let huge = Segments {
        full: u32::MAX,
        full_size: u32::MAX,
        last_size: u32::MAX,
        link_header: 0,
    };
    shaper.dropped(|| huge);
    shaper.sent(0, huge);
    assert!(shaper.wait_until(3_600_000 * MS).is_some());
}

#[test]
fn drops_use_the_link_only_on_ingress() {
    for (ingress, ms) in [(false, 10), (true, 12)] {
        let mut shaper = shaper(1_000_000, ingress);
        shaper.dropped(|| Segments::single(2000));
        assert_eq!(send(&mut shaper, 0, 11, 0), ms * MS);
    }
}

#[test]
fn time_for_which_packets_were_held_is_made_up_until_the_link_is_idle() {
    let mut shaper = shaper(1_000_000, true);
    shaper.held(3 * MS);
    let mut made_up = || {
        shaper.sent(3 * MS, Segments::single(1000));
        shaper.make_up();
        shaper.wait_until(3 * MS)
    };
    assert_eq!(
        [(); 4].map(|()| made_up()),
        [None, None, None, Some(4 * MS)]
    );
    shaper.held(50 * MS);
    shaper.wake(50 * MS);
    shaper.sent(50 * MS, Segments::single(1000));
    shaper.make_up();
    assert_eq!(shaper.wait_until(50 * MS), Some(51 * MS));
}
