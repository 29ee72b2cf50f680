// SPDX-License-Identifier: GPL-2.0

//! Following the link, in each direction.

mod path;
mod strangers;
#[path = "../support/mod.rs"]
mod support;

use path::{Path, Way};
use sched::follow::{Bounds, State};
use sched::time::Time;

const WAYS: [Way; 2] = [Way::Down, Way::Up];

#[test]
fn a_steady_link_is_found_from_a_cold_start() {
    for way in WAYS {
        for mbit in [10.0, 100.0] {
            let span = Path::settled(way, mbit).run(6.0);
            assert!(
                span.used > 0.9 && span.worst_ms < 15.0,
                "{way:?} {mbit} {span:?}"
            );
        }
    }
}

#[test]
fn a_fall_to_a_third_is_followed_in_a_second_and_a_half_and_the_rise_in_five() {
    for way in WAYS {
        let mut path = Path::settled(way, 30.0);
        path.mbit = 10.0;
        assert!(path.run(1.5).worst_ms > 50.0);
        let span = path.run(5.0);
        assert!(span.used > 0.9 && span.worst_ms < 50.0, "{way:?} {span:?}");
        path.mbit = 30.0;
        path.run(5.0);
        let span = path.run(1.0);
        assert!(span.used > 0.8, "{way:?} {span:?}");
    }
}

#[test]
fn one_hosts_own_queue_or_bad_clock_neither_slows_the_link_nor_hides_its_queue() {
    let faults: [fn(&mut Path); 7] = [
        |path| path.elsewhere = |host, now| f64::from(host == 0) * (now % 3.0) / 10.0,
        |path| path.clock = |host, now| Some(now * if host == 0 { 0.9 } else { 1.0 }),
        |path| path.clock = |host, now| Some(now * if host == 0 { 1.1 } else { 1.0 }),
        |path| path.clock = |host, now| Some(now - f64::from(host == 0) * now.floor() * 0.5),
        |path| path.clock = |host, now| Some(now + f64::from(host == 0) * now.floor() * 1e5),
        |path| path.clock = |host, now| Some(now * if host == 0 { 0.1 } else { 1.0 }),
        |path| path.clock = |host, now| Some(now * if host == 0 { 1e3 } else { 1.0 }),
    ];
    for way in WAYS {
        for (index, fault) in faults.iter().enumerate() {
            let mut path = Path::new(way, 20.0);
            fault(&mut path);
            path.run(5.0);
            let span = path.run(10.0);
            assert!(
                span.used > 0.9 && span.worst_ms < 50.0,
                "{way:?} {index} {span:?}"
            );
        }
    }
}

#[test]
fn a_base_delay_that_steps_costs_little() {
    for way in WAYS {
        let mut path = Path::settled(way, 20.0);
        path.elsewhere = |_, now| 0.03 * ((now / 15.0).floor() % 2.0);
        let span = path.run(45.0);
        assert!(span.used > 0.8, "{way:?} {span:?}");
    }
}

#[test]
fn the_rate_is_back_soon_after_an_outage() {
    for way in WAYS {
        let mut path = Path::settled(way, 20.0);
        path.mbit = 1e-6;
        path.run(5.0);
        path.mbit = 20.0;
        // The provider has over a second of packets by now.
        path.run(4.0);
        let span = path.run(5.0);
        assert!(span.used > 0.85 && span.worst_ms < 50.0, "{way:?} {span:?}");
    }
}

#[test]
fn an_idle_hour_changes_nothing() {
    for way in WAYS {
        let mut path = Path::settled(way, 20.0);
        path.is_loaded = false;
        path.run(1.0);
        let rate = path.rate;
        path.now += 3600.0;
        path.run(1.0);
        assert_eq!((path.rate, path.status().state), (rate, State::Waiting));
        path.is_loaded = true;
        let span = path.run(5.0);
        assert!(span.used > 0.9 && span.worst_ms < 15.0, "{way:?} {span:?}");
    }
}

#[test]
fn a_trickle_that_meets_a_hiccup_leaves_the_rate_as_it_was() {
    for way in WAYS {
        for mut path in [Path::new(way, 20.0), Path::settled(way, 20.0)] {
            path.wanted = 1.0;
            path.run(2.0);
            let rate = path.rate;
            path.mbit = 0.5;
            path.run(0.4);
            assert_ne!(path.rate, rate, "{way:?}");
            path.mbit = 20.0;
            path.run(8.0);
            assert_eq!(path.rate, rate, "{way:?}");
        }
    }
}

#[test]
fn an_upload_is_followed_after_gigabytes_that_showed_nothing() {
    let mut path = Path::settled(Way::Up, 30.0);
    path.send_unseen(3 << 30);
    path.run(2.0);
    path.mbit = 10.0;
    path.run(1.5);
    assert!(path.run(3.0).worst_ms < 50.0);
}

#[test]
fn an_upload_needs_no_timestamps() {
    let mut path = Path::new(Way::Up, 20.0);
    path.clock = |_, _| None;
    path.run(5.0);
    let span = path.run(5.0);
    assert!(span.used > 0.9 && span.worst_ms < 15.0, "{span:?}");
}

#[test]
fn a_link_that_was_learnt_stays_shaped_when_packets_show_nothing() {
    let mut path = Path::settled(Way::Down, 20.0);
    path.run(1.0);
    path.clock = |_, _| None;
    path.run(5.0);
    let span = path.run(30.0);
    assert!(span.used > 0.85 && span.worst_ms < 50.0, "{span:?}");
    assert_eq!(path.status().state, State::Waiting);
}

#[test]
fn the_rate_keeps_to_its_bounds() {
    for (mbit, rate) in [(5.0, 1_000_000), (50.0, 2_000_000)] {
        let mut path = Path::settled(Way::Down, 12.0);
        path.mbit = mbit;
        path.bounds = Bounds {
            floor: 1_000_000,
            ceiling: 2_000_000,
        };
        path.run(6.0);
        assert_eq!(path.rate, rate);
    }
}

#[test]
fn an_upload_that_is_left_alone_says_so_and_stops_probing() {
    let mut path = Path::settled(Way::Up, 20.0);
    assert!(path.status().is_paired);
    path.down = None;
    let span = path.run(20.0);
    assert!(
        !path.status().is_paired && span.used > 0.85 && span.worst_ms < 50.0,
        "{span:?}"
    );
}

#[test]
fn a_third_qdisc_leaves_all_three_alone() {
    let pair = support::new_pair();
    let mut all = [false, true, true].map(|is_download| {
        let mut follower = support::follower(&pair);
        follower.as_mut().unwrap().set_direction(is_download);
        follower
    });
    let is_paired = |all: &[Option<_>]| {
        let mut members = all.iter().flatten();
        members.any(|it: &sched::follow::Follower<_>| it.status(Time(0)).is_paired)
    };
    assert!(!is_paired(&all));
    all[1] = None;
    assert!(is_paired(&all));
}

#[test]
fn any_packets_are_safe() {
    let mut random = fastrand::Rng::with_seed(1);
    // TCP with timestamps, and RTP, between two ports that are the same both ways.
    let starts: [&[u8]; 2] = [
        &[
            0, 0x45, 2, 5, 9, 6, 32, 0x80, 33, 0x10, 40, 8, 41, 10, 50, 1, 51, 1,
        ],
        &[0, 0x45, 2, 5, 9, 17, 28, 0x80],
    ];
    for start in starts.repeat(300) {
        let mut edits = start.to_vec();
        for _ in 0..500 {
            let offset = match random.u8(..40) {
                0 => random.u8(..80),
                1..20 => random
                    .choice([24, 26, 27, 28, 30, 31, 32, 35, 42, 44, 45])
                    .unwrap(),
                _ => random.u8(80..),
            };
            edits.extend([offset, random.u8(..)]);
        }
        strangers::play(&edits);
    }
}
