// SPDX-License-Identifier: GPL-2.0

//! The guard: whom it takes for a call, what a call gets, and the bound on what a cheat gains.

use sched::confucius::{Class, Config, Reason};
use sched::flowkey::UDP;

use crate::bench::Sender::{Datagrams, Flood, Paced, Streamed, Window};
use crate::bench::{assert_near, Bench, LINK_MBIT};
use crate::ingress::QUIC_INITIAL;
use crate::support::configure;

/// A call within the reserve waits for a few packets at most.
const PROMPT_MS: f64 = 3.0;

pub fn with_call(config: Config, mbit: f64) -> Bench {
    let mut bench = Bench::new(config);
    bench.start(0, Paced(mbit));
    bench.run(3000);
    bench
}

fn reserve(reserve: u32) -> Config {
    Config {
        reserve,
        ..Config::default()
    }
}

#[track_caller]
pub fn assert_served(bench: &Bench, id: u32, within_ms: f64) {
    let record = bench.record(id);
    assert!(record.bytes > 0);
    assert!(record.worst_ms < within_ms, "{} ms", record.worst_ms);
    assert_eq!(record.drops, 0);
}

#[test]
fn a_call_within_the_reserve_is_served_promptly_for_good() {
    let mut bench = with_call(Config::default(), 0.48 * LINK_MBIT);
    bench.start_all(1..101, Window(4));
    bench.run(20_000);
    assert_served(&bench, 0, PROMPT_MS);
    let call = bench.stats(0);
    assert_eq!((call.class, call.reason), (Class::Q1, Reason::Call));
    let stats = bench.totals();
    let guard = stats.guard;
    assert_eq!((stats.protected_flows, guard.protections_won), (1, 1));
    assert_eq!((guard.protections_lost, guard.missed_deadlines), (0, 0));
    assert!(guard.episodes > 0 && guard.packets > 0);
}

#[test]
fn without_the_guard_the_same_call_is_late() {
    let config = Config {
        guard: false,
        ..Config::default()
    };
    let mut bench = with_call(config, 4.0);
    bench.start_all(1..101, Window(4));
    bench.run(3000);
    assert!(bench.record(0).worst_ms > 190.0);
    assert_eq!(bench.totals().guard.packets, 0);
    assert_eq!(bench.stats(0).reason, Reason::Off);
}

#[test]
fn a_call_that_joins_downloads_is_protected_at_once() {
    for sender in [Paced(3.0), Flood(3.0)] {
        let mut bench = Bench::new(Config::default());
        bench.start_all(1..41, Window(10));
        bench.run(3000);
        bench.start(0, sender);
        bench.run(500);
        assert_served(&bench, 0, 40.0);
        bench.run(5000);
        assert_served(&bench, 0, PROMPT_MS);
    }
}

#[test]
fn a_call_is_remembered_through_a_pause() {
    let mut bench = with_call(Config::default(), 4.0);
    bench.start(0, Paced(0.0));
    bench.start_all(1..41, Window(10));
    bench.run(8000);
    assert_eq!(bench.totals().protected_flows, 0);
    bench.start(0, Paced(4.0));
    bench.run(20);
    assert_served(&bench, 0, PROMPT_MS);
    assert_eq!(bench.stats(0).reason, Reason::Call);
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
fn each_kind_of_flow_is_told_why_it_is_or_is_not_protected() {
    for (sender, header, reason) in [
        (Window(2), &[][..], Reason::Bulk),
        (Window(1), &[], Reason::NoFrames),
        (Flood(2.0), &[], Reason::Trial),
        (Flood(2.0), &QUIC_INITIAL, Reason::NoFrames),
        (Flood(8.0), &[], Reason::Trial),
        (Datagrams(20), &[], Reason::Bulk),
        (Paced(2.0), &QUIC_INITIAL, Reason::Call),
        (Paced(1.2 * LINK_MBIT), &[], Reason::Flood),
        (Streamed(2.0), &[], Reason::Call),
    ] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, sender).header = header;
        bench.run(3000);
        let flow = bench.stats(0);
        assert_eq!(flow.reason, reason);
        let protects = matches!(reason, Reason::Trial | Reason::Call);
        assert_eq!(flow.protected, protects);
    }
}

#[test]
fn a_flood_after_posing_ends_at_its_fair_share_and_spares_a_real_call() {
    // One that the link could carry cannot be told from a call of equal packets, and has a handover first.
    for (flood, ms) in [
        (Flood(12.0), 11_000),
        (Flood(2.0 * LINK_MBIT), 3000),
        (Paced(2.0 * LINK_MBIT), 3000),
    ] {
        for posed in [2.0, 8.0, 16.0] {
            let mut bench = with_call(Config::default(), posed);
            bench.start(1, Paced(2.0));
            bench.run(1000);
            bench.start_all(2..6, Window(10));
            bench.start(0, flood);
            bench.run(ms);
            assert_served(&bench, 1, PROMPT_MS);
            bench.run(10_000);
            assert_near(bench.share(0), 0.9 / 5.0, 0.03);
            assert_served(&bench, 1, PROMPT_MS);
            assert_eq!(bench.totals().guard.protections_lost, 1);
        }
    }
}

#[test]
fn a_sender_that_never_yields_ends_with_the_reserve_or_its_fair_share() {
    for (percent, downloads, share) in [(50, 9, 0.5), (20, 9, 0.2), (0, 9, 0.1), (20, 2, 1.0 / 3.0)]
    {
        let mut bench = with_call(reserve(percent), 16.0);
        bench.start_all(1..1 + downloads, Window(10));
        bench.run(4500);
        assert_served(&bench, 0, 85.0);
        bench.run(1000);
        bench.run(10_000);
        assert_near(bench.share(0), share, 0.03);
        assert_eq!(bench.stats(0).reason, Reason::OverReserve);
        let missed = bench.totals().guard.missed_deadlines;
        assert!(missed > 0);
        assert_eq!(bench.stats(0).missed_deadlines, missed as u8);
    }
}

#[test]
fn copies_of_a_call_cannot_starve_another_hosts_call() {
    for copies in [1, 5, 60] {
        let mut bench = Bench::new(Config::default());
        bench.start_all(100..100 + copies, Paced(16.0 / f64::from(copies)));
        for id in 1..31 {
            bench.start(id, Window(10)).host = 1;
        }
        bench.run(3000);
        bench.start(0, Paced(4.0)).host = 1;
        bench.run(3000);
        bench.run(5000);
        assert_served(&bench, 0, 30.0);
        let copied: f64 = (100..100 + copies).map(|id| bench.share(id)).sum();
        assert!(copied < 0.52, "{copies}: {copied}");
    }
}

#[test]
fn the_smallest_of_a_hosts_calls_come_first() {
    let mut bench = with_call(Config::default(), 14.0);
    bench.start(1, Paced(3.0));
    bench.start_all(2..42, Window(10));
    bench.run(7000);
    bench.run(5000);
    assert_served(&bench, 1, PROMPT_MS);
    assert_near(bench.share(0) + bench.share(1), 0.5, 0.03);
}

#[test]
fn flows_on_trial_never_push_a_call_out() {
    let mut bench = with_call(Config::default(), 9.0);
    for id in 1..101 {
        bench.start(id, Flood(3.0));
        bench.run(50);
        assert_served(&bench, 0, PROMPT_MS);
    }
}

#[test]
fn voice_is_not_kept_behind_a_video_when_the_link_collapses() {
    let mut bench = with_call(Config::default(), 4.0);
    bench.start(1, Flood(0.06)).size = 150;
    bench.run(2000);
    assert_eq!(bench.stats(1).reason, Reason::Call);
    bench.start_all(2..12, Window(10));
    bench.run(200);
    bench.link_mbit = 0.3;
    bench.run(1500);
    assert_served(&bench, 1, 150.0);
    assert_near(bench.share(1), 0.2, 0.1);
}

#[test]
fn transfers_over_udp_that_have_the_link_to_themselves_lose_their_trial() {
    // With the longer round trip, their queues stay below the AQM's target.
    for rtt_us in [100_000, 10_000_000] {
        let mut bench = Bench::new(Config {
            rtt_us,
            ..Config::default()
        });
        bench.start(0, Datagrams(6)).host = 1;
        bench.start_all(1..9, Datagrams(6));
        bench.run(1000);
        bench.run(3000);
        assert!((0..9).all(|id| bench.stats(id).reason == Reason::Bulk));
        assert_near(bench.share(0), 0.5, 0.05);
    }
}

#[test]
fn a_crowd_of_transfers_does_not_take_turns_on_trial() {
    for crowd in [100, 400, 1000] {
        let mut bench = Bench::new(Config {
            buckets: 4096,
            aqm: false,
            ..Config::default()
        });
        bench.start_all(1..1 + crowd, Datagrams(3));
        bench.start(0, Datagrams(20)).host = 1;
        bench.run(1500);
        bench.run(2000);
        assert_near(bench.share(0), 0.5, 0.06);
    }
}

#[test]
fn a_call_that_yields_late_loses_nothing() {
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
fn beyond_the_reserve_a_brief_load_hardly_delays_a_call_and_a_long_one_does() {
    let mut bench = with_call(Config::default(), 16.0);
    bench.start_all(1..21, Window(4));
    bench.run(100);
    assert_served(&bench, 0, 12.0);
    bench.run(1000);
    // Enough for its sender to notice, and too little to freeze it.
    assert!((25.0..85.0).contains(&bench.record(0).worst_ms));
}

#[test]
fn an_old_flow_with_a_short_queue_gets_a_handover_whatever_its_packets_look_like() {
    for sender in [Paced(16.0), Flood(16.0)] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, sender);
        bench.run(3000);
        bench.start_all(1..41, Window(4));
        bench.run(3000);
        assert_served(&bench, 0, 85.0);
    }
}

#[test]
fn a_transfer_that_has_had_the_link_to_itself_gets_none() {
    for sender in [Window(20), Datagrams(20)] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, sender);
        bench.run(5000);
        bench.start_all(1..10, Window(10));
        bench.run(500);
        assert_near(bench.share(0), 0.1, 0.1);
    }
}

#[test]
fn a_tcp_stream_is_delayed_only_beyond_the_reserve_and_then_steadily() {
    for (mbit, delay_ms) in [(6.0, 0.0..PROMPT_MS), (13.0, PROMPT_MS..85.0)] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, Streamed(mbit));
        bench.run(3000);
        bench.start_all(1..21, Window(4));
        bench.run(2000);
        let mut worst = [(); 10].map(|()| {
            bench.run(100);
            bench.record(0).worst_ms
        });
        worst.sort_by(f64::total_cmp);
        assert!(worst.iter().all(|ms| delay_ms.contains(ms)), "{worst:?}");
        assert!(worst[9] - worst[0] < 10.0, "{worst:?}");
    }
}

#[test]
fn a_call_survives_a_flood_of_distinct_flows() {
    for (size, call) in [
        (60, Paced(8.0)),
        (1500, Paced(8.0)),
        (60, Flood(2.0)),
        (1500, Flood(2.0)),
    ] {
        let mut bench = Bench::new(Config::default());
        bench.start(0, call);
        bench.run(3000);
        let mut passer = 1000..;
        let per_step = 1 + 1000 / size;
        bench.run_with(5000, |bench| {
            passer
                .by_ref()
                .take(per_step as usize)
                .for_each(|id| bench.passer_by(id, size));
        });
        assert!(bench.totals().counters.overlimit_drops > 0);
        assert_served(&bench, 0, 85.0);
    }
}

#[test]
fn a_new_table_keeps_a_calls_protection() {
    let mut bench = with_call(Config::default(), 4.0);
    bench.start_all(1..51, Window(4));
    bench.run(2000);
    let config = Config {
        buckets: 256,
        ..Config::default()
    };
    configure(&mut bench.link, bench.now, config, &mut |_, _| {
        panic!("dropped")
    });
    bench.run(2000);
    assert_served(&bench, 0, PROMPT_MS);
    assert_eq!(bench.totals().guard.protections_won, 1);
}

#[test]
fn no_hash_key_lets_a_sudden_flood_into_a_streams_queue() {
    for seed in 0..40 {
        let mut bench = Bench::seeded(Config::default(), seed);
        bench.start(0, Flood(2.0));
        bench.run(3000 + 5 * seed);
        let mut passer = 1000..;
        bench.run_with(300, |bench| {
            (passer.by_ref().take(10)).for_each(|id| bench.passer_by(id, 1514));
        });
        assert_served(&bench, 0, 10.0);
    }
}

#[test]
fn a_stream_that_a_stall_has_bunched_up_stays_on_trial() {
    let mut bench = Bench::new(Config::default());
    bench.start(0, Flood(2.0));
    bench.run(3000);
    bench.start_all(1..41, Window(10));
    (0..60).for_each(|_| bench.single(0, 1250, UDP));
    bench.run(1000);
    assert_eq!(bench.stats(0).reason, Reason::Trial);
}

#[test]
fn the_tails_of_equal_writes_are_not_frames() {
    for (tails, reason) in [
        ([298, 314, 298, 298], Reason::Trial),
        ([298, 410, 186, 650], Reason::Call),
    ] {
        let mut bench = Bench::new(Config::default());
        for tail in tails.into_iter().cycle().take(100) {
            for size in [1354, 1354, 1354, 1354, tail] {
                bench.passer_by(0, size);
            }
            bench.run(20);
        }
        assert_eq!(bench.stats(0).reason, reason);
    }
}

#[test]
fn a_stream_of_equal_packets_that_was_taken_for_bulk_wins_its_place_back_on_a_full_link() {
    let mut bench = Bench::new(Config::default());
    bench.start_all(1..11, Window(10));
    bench.start(0, Flood(1.5 * LINK_MBIT));
    bench.run(3000);
    assert!(!bench.stats(0).protected);
    bench.start(0, Flood(LINK_MBIT / 3.0));
    bench.run(5000);
    bench.run(5000);
    assert_served(&bench, 0, PROMPT_MS);
}

#[test]
fn a_telephone_takes_a_seat_from_flows_on_trial_and_goes_before_its_hosts_video() {
    // Other hosts' flows keep their seats, and share the credit with it.
    for (others, within_ms) in [(0, PROMPT_MS), (1, 20.0)] {
        let mut bench = with_call(Config::default(), 16.0);
        (1..33).for_each(|id| bench.start(id, Flood(0.2)).host = id * others);
        bench.run(1000);
        // G.711 has 50 packets a second, all of one size.
        bench.start(40, Flood(0.08)).size = 200;
        bench.run(1000);
        bench.run(5000);
        assert_eq!(bench.stats(40).reason, Reason::Call);
        assert_served(&bench, 40, within_ms);
    }
}

#[test]
fn frames_show_in_packets_that_were_merged_and_the_merging_itself_makes_none() {
    for (step, reason) in [(40, Reason::Call), (0, Reason::Trial)] {
        let mut bench = Bench::new(Config::default());
        for frame in 0..60 {
            bench.aggregate(0, 3 + frame % 5, 1000 + frame % 7 * step);
            bench.run(33);
        }
        assert_eq!(bench.stats(0).reason, reason);
    }
}

#[test]
fn under_a_shaper_a_slow_start_is_signalled_at_once_unless_it_is_alone() {
    for (rate, call, is_signalled) in [
        (2_500_000, 0.1, true),
        (2_500_000, 0.0, false),
        (0, 0.1, false),
    ] {
        let mut config = Config::default();
        config.line.rate = rate;
        let mut bench = with_call(config, call);
        bench.start(1, Window(40));
        bench.run(30);
        assert_eq!(bench.record(1).drops > 0, is_signalled);
    }
}

#[test]
fn a_hosts_crowd_of_flows_on_trial_leaves_other_hosts_their_share() {
    let mut bench = Bench::new(Config::default());
    // Together they fit in the reserve, and are nearly twice their host's share.
    bench.start_all(1..10, Flood(1.0));
    (11..14).for_each(|id| bench.start(id, Window(10)).host = id);
    bench.run(2000);
    bench.run(5000);
    assert!(bench.share(11) > 0.22, "{}", bench.share(11));
}
