// SPDX-License-Identifier: GPL-2.0

//! The delay guard: what it promises to a call, and the bound on what a cheat gains.

use sched::confucius::{Class, Config};

use crate::bench::Sender::{Paced, Streamed, Window};
use crate::bench::{assert_near, Bench, LINK_MBIT};

fn with_call(config: Config, mbit: f64) -> Bench {
    let mut bench = Bench::new(config);
    bench.start(0, Paced(mbit));
    bench.run(3000);
    bench
}

#[test]
fn a_call_within_the_reserve_keeps_its_delay_and_class_for_good() {
    let mut bench = with_call(Config::default(), LINK_MBIT / 2.0);
    bench.start_all(1..101, Window(4));
    bench.run(20_000);
    assert!(
        bench.record(0).worst_ms < 85.0,
        "{}",
        bench.record(0).worst_ms
    );
    assert_eq!(bench.record(0).drops, 0);
    assert_eq!(bench.class(0), Class::Q1);
    let stats = bench.scheduler.stats(bench.now);
    assert!(stats.protected_flows == 1 && stats.counters.guard_episodes > 0);
}

#[test]
fn without_the_guard_the_same_call_is_late() {
    let mut bench = with_call(
        Config {
            guard: false,
            ..Config::default()
        },
        4.0,
    );
    bench.start_all(1..101, Window(4));
    bench.run(3000);
    assert!(bench.record(0).worst_ms > 190.0);
    assert_eq!(bench.scheduler.stats(bench.now).counters.guard_packets, 0);
}

#[test]
fn a_call_that_keeps_a_small_queue_by_itself_is_protected() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Paced(2.0 * LINK_MBIT));
    bench.run(40);
    bench.start(0, Paced(LINK_MBIT));
    bench.run(2500);
    assert!(bench.record(0).worst_ms > 30.0);
    assert!(bench.stats(0).protected);
}

#[test]
fn a_tcp_download_is_never_protected_even_if_its_queue_is_short() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Window(1));
    bench.run(5000);
    assert!(!bench.stats(0).protected);
}

#[test]
fn a_flood_after_posing_gains_little_and_spares_a_real_call() {
    for posed in [2.0, 8.0, 16.0] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, Paced(posed));
        bench.start(1, Paced(2.0));
        bench.run(4000);
        bench.start_all(2..6, Window(10));
        bench.start(0, Paced(2.0 * LINK_MBIT));
        bench.run(30_000);
        let fair = 0.9 / 5.0;
        assert!(bench.share(0) < 1.15 * fair, "{posed}: {}", bench.share(0));
        assert!(bench.record(1).worst_ms < 85.0);
    }
}

#[test]
fn a_sender_that_never_yields_gains_no_more_than_the_bound() {
    let mut bench = with_call(Config::default(), 16.0);
    bench.start_all(1..10, Window(10));
    bench.run(20_000);
    // Its fair tenth, 1.5 s of the link, and the reserve and income for the 10 s that those last.
    let bound = 0.1 + (1.5 + 10.0 * (0.4 + 0.1)) / 20.0;
    assert!((0.2..bound).contains(&bench.share(0)), "{}", bench.share(0));
    assert!(!bench.stats(0).protected);
}

#[test]
fn a_flood_that_builds_no_queue_gains_little() {
    for (posed, flood) in [(6.0, 12.0), (10.0, 18.0)] {
        let mut bench = with_call(Config::default(), posed);
        bench.start_all(1..5, Window(10));
        bench.start(0, Paced(flood));
        bench.run(30_000);
        assert!(bench.share(0) < 1.2 / 5.0, "{posed}: {}", bench.share(0));
    }
}

#[test]
fn a_call_that_yields_only_once_its_credit_is_spent_loses_nothing() {
    let mut bench = with_call(Config::default(), 16.0);
    bench.start_all(1..10, Window(10));
    let overdue = (0..200).any(|_| {
        bench.run(100);
        bench.record(0).worst_ms > 120.0
    });
    assert!(overdue);
    bench.start(0, Paced(8.0));
    bench.run(2000);
    assert_eq!(bench.record(0).drops, 0);
    assert!(bench.stats(0).protected);
}

#[test]
fn a_brief_load_hardly_delays_a_call() {
    let mut bench = with_call(Config::default(), 16.0);
    bench.start_all(1..21, Window(4));
    bench.run(100);
    assert!(
        bench.record(0).worst_ms < 12.0,
        "{}",
        bench.record(0).worst_ms
    );
    bench.run(1000);
    assert!(
        bench.record(0).worst_ms > 70.0,
        "{}",
        bench.record(0).worst_ms
    );
}

#[test]
fn a_tcp_stream_is_delayed_steadily_and_more_beyond_the_reserve() {
    for (mbit, delay_ms) in [(6.0, 30.0), (13.0, 110.0)] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, Streamed(mbit));
        bench.run(3000);
        bench.start_all(1..21, Window(4));
        bench.run(2000);
        for _ in 0..10 {
            bench.run(100);
            assert_near(bench.record(0).worst_ms, delay_ms, 0.1);
        }
    }
}

#[test]
fn a_call_survives_a_flood_of_distinct_flows() {
    for size in [60, 1500] {
        let mut bench = with_call(Config::default(), 8.0);
        let mut passer = 1000..;
        let per_step = 1 + 1000 / size;
        bench.run_with(5000, |bench| {
            passer
                .by_ref()
                .take(per_step as usize)
                .for_each(|id| bench.passer_by(id, size));
        });
        assert!(bench.scheduler.stats(bench.now).counters.overlimit_drops > 0);
        assert_eq!(bench.record(0).drops, 0);
        assert!(
            bench.record(0).worst_ms < 85.0,
            "{size}: {}",
            bench.record(0).worst_ms
        );
    }
}

#[test]
fn a_new_table_keeps_a_calls_protection() {
    let mut bench = with_call(Config::default(), 4.0);
    bench.start_all(1..51, Window(4));
    bench.run(2000);
    let mut resized = Bench::seeded(
        Config {
            buckets: 256,
            ..Config::default()
        },
        2,
    )
    .scheduler;
    resized.take_over(bench.now, &mut bench.scheduler);
    bench.scheduler = resized;
    bench.run(2000);
    assert!(
        bench.record(0).worst_ms < 85.0,
        "{}",
        bench.record(0).worst_ms
    );
}
