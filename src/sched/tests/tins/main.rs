// SPDX-License-Identifier: GPL-2.0

//! The tins. The tests in the VM compare them with cake itself; these hold them to its rules.

mod link;
mod queues;
#[path = "../support/mod.rs"]
mod support;

use link::{mode, parcel, Rig, MS, RATE};
use queues::{play, Flow};
use sched::confucius::Diffserv::{self, BestEffort, Eight, Four, Precedence, Three};
use sched::confucius::{Config, Labels};
use sched::packet::Held;

const MODES: [Diffserv; 5] = [BestEffort, Three, Four, Eight, Precedence];
const CS1: u8 = 8;
const AF41: u8 = 34;
const EF: u8 = 46;

#[track_caller]
fn assert_shares(got: Vec<f64>, want: &[f64]) {
    let close = got.iter().zip(want).all(|(a, b)| (a - b).abs() < 0.01);
    assert!(close, "{got:.3?}, and not {want:.3?}");
}

#[test]
fn under_a_shaper_tins_get_their_thresholds_in_order_of_urgency() {
    let shares = |diffserv, dscps: &[u8]| Rig::new(mode(diffserv), RATE).saturate(dscps, 2000);
    assert_shares(shares(Three, &[CS1, 0, EF]), &[0.0625, 0.6875, 0.25]);
    assert_shares(
        shares(Four, &[CS1, 0, AF41, EF]),
        &[0.0625, 0.1875, 0.5, 0.25],
    );
    assert_shares(
        shares(Precedence, &[0, 40, 48, 56]),
        &[0.0, 0.158, 0.449, 0.393],
    );
    // A tin borrows what the others leave.
    assert_shares(shares(Three, &[CS1]), &[1.0]);
}

#[test]
fn without_a_shaper_thresholds_are_weights() {
    let mut rig = Rig::new(mode(Four), 0);
    let want = [1.0, 16.0, 8.0, 4.0].map(|weight| weight / 29.0);
    assert_shares(rig.saturate(&[CS1, 0, AF41, EF], 2000), &want);
}

#[test]
fn borrowing_an_idle_link_leaves_no_debt_and_resting_earns_no_credit() {
    for (rate, voice) in [(RATE, 0.25), (0, 0.2)] {
        for first in [0, EF] {
            let mut rig = Rig::new(mode(Three), rate);
            rig.saturate(&[first], 3000);
            assert_shares(rig.saturate(&[0, EF], 500), &[1.0 - voice, voice]);
        }
    }
}

#[test]
fn frequent_changes_of_rate_give_no_tin_more() {
    let mut rig = Rig::new(mode(Three), RATE);
    let mut bulk = 0.0;
    for _ in 0..100 {
        rig.configure(mode(Three), RATE);
        bulk += rig.saturate(&[CS1, 0], 5)[0] / 100.0;
    }
    assert_shares(vec![bulk], &[0.0625]);
}

#[test]
fn the_mark_comes_before_the_priority_and_that_before_the_dscp() {
    let options = Config {
        fwmark: 0xf00,
        ..mode(Four)
    };
    let rig = Rig::new(options, RATE);
    let choose = |mark, class| {
        let dscp = AF41;
        rig.link.key(0, || Labels { dscp, mark, class }).tin()
    };
    assert_eq!(choose(0x1_1ff, 4), 0);
    assert_eq!(choose(0x0ff, 4), 3);
    assert_eq!(choose(0x500, 2), 1);
    assert_eq!(choose(0x500, 5), 2);
}

#[test]
fn the_tins_share_one_limit_and_the_fullest_pays() {
    let limits = [(100, u32::MAX), (1000, 100 * 2048)];
    for (limit, memlimit) in limits {
        let config = Config {
            limit,
            memlimit,
            ..mode(Three)
        };
        let mut rig = Rig::new(config, RATE);
        assert!((0..100).all(|_| !rig.offer(CS1, parcel(1, 1250))));
        assert!((0..30).all(|_| !rig.offer(0, parcel(2, 1250))));
        assert!(rig.offer(CS1, parcel(1, 1250)));
        assert_eq!((rig.link.held().packets, rig.dropped.len()), (100, 31));
        assert!(rig.dropped.iter().all(|(lost, _)| lost.flow == 1));
    }
}

#[test]
fn packets_that_show_no_delay_raise_the_rate_to_just_below_theirs_and_never_lower_it() {
    for (start, share) in [(0, 0.0), (RATE / 10, 0.92), (RATE * 4, 4.0)] {
        let options = Config {
            autorate: true,
            ..Config::default()
        };
        let mut rig = Rig::new(options, start);
        (rig.link).swap_follower(&mut support::follower(&support::new_pair()));
        // A radio link: bursts of eight packets, every 4 ms.
        for _ in 0..5000 {
            for _ in 0..8 {
                rig.offer(0, parcel(1, 1250));
            }
            let end = rig.now + 4 * MS;
            while rig.next_before(end).is_some() {}
        }
        let found = rig.link.config().line.rate as f64 / RATE as f64;
        assert!((found - share).abs() < 0.02, "{found} from {start}");
    }
}

#[test]
fn a_call_goes_first_even_in_a_tin_that_would_be_starved() {
    for (diffserv, call, others) in [(Three, CS1, 0), (Four, 0, AF41), (Precedence, 0, 8)] {
        let mut queues = [Rig::new(mode(diffserv), RATE)];
        let flows = [
            Flow::call(0, call, 8.0),
            Flow::download(0, others, 1250),
            Flow::download(0, EF, 1250),
        ];
        play(&mut queues, &flows, 2000);
        let call = &play(&mut queues, &flows, 2000)[0];
        assert!(
            call.share > 0.39 && call.worst_ms < 40.0,
            "{diffserv:?}: {call:?}"
        );
    }
}

#[test]
fn downloads_over_udp_do_not_upset_the_shares() {
    let mut queues = [Rig::new(mode(Three), RATE / 2)];
    let flows = [CS1, 0, EF].map(|dscp| Flow::datagrams(0, dscp));
    play(&mut queues, &flows, 1500);
    for (got, want) in play(&mut queues, &flows, 2000)
        .iter()
        .zip([0.0625, 0.6875, 0.25])
    {
        assert!((2.0 * got.share - want).abs() < 0.04, "{got:?}");
    }
}

/// The ACKs of four downloads at 25 Mbit/s meet four uploads on 2 Mbit/s. cake gives them 45%.
#[test]
fn acks_that_are_being_thinned_take_no_more_than_under_cake() {
    let options = Config {
        ack_filter: sched::acks::AckFilter::On,
        ..Config::default()
    };
    let (mut rig, mut bytes) = (Rig::new(options, RATE / 10), [0; 2]);
    let random = &mut fastrand::Rng::with_seed(2);
    for id in 0..12 {
        rig.offer(0, parcel(4 + id % 4, 1514));
    }
    for number in 0..40_000 {
        let flow = random.u32(..4);
        let ack = etherparse::PacketBuilder::ipv4([1; 4], [2; 4], 64).tcp(flow as u16, 1, 0, 1);
        let mut header = Vec::new();
        ack.ack(number).write(&mut header, &[]).unwrap();
        let header = header.leak();
        rig.offer(
            0,
            support::Parcel {
                header,
                ..parcel(flow, 66)
            },
        );
        let end = rig.now + 242_000;
        let lost = rig.dropped.drain(..).map(|(lost, _)| lost);
        let mut gone: Vec<_> = lost.collect();
        while let Some(sent) = rig.next_before(end) {
            bytes[usize::from(sent.flow >= 4)] += sent.size;
            gone.push(sent);
        }
        for upload in gone.into_iter().filter(|gone| gone.flow >= 4) {
            rig.offer(0, upload);
        }
    }
    let share = f64::from(bytes[0]) / f64::from(bytes[0] + bytes[1]);
    assert!((0.3..0.46).contains(&share), "{share}");
}

#[test]
fn calls_in_every_tin_together_keep_to_the_reserve() {
    let mut queues = [Rig::new(mode(Precedence), RATE)];
    let calls = [0, 8, 16, 24].map(|dscp| Flow::call(0, dscp, 4.5));
    let flows = [
        &calls[..],
        &[48, 56].map(|dscp| Flow::download(0, dscp, 1250)),
    ]
    .concat();
    play(&mut queues, &flows, 3000);
    let got = play(&mut queues, &flows, 3000);
    let downloads = got[4].share + got[5].share;
    assert!((0.49..0.6).contains(&downloads), "{got:?}");
}

#[test]
fn a_call_does_not_get_the_reserve_on_top_of_its_tins_share() {
    let mut queues = [Rig::new(mode(Three), RATE)];
    let flows = [Flow::call(0, EF, 17.0), Flow::download(0, 0, 1250)];
    play(&mut queues, &flows, 3000);
    let got = play(&mut queues, &flows, 3000);
    assert!((0.48..0.52).contains(&got[0].share), "{got:?}");
}

#[test]
fn no_packet_is_lost_from_the_books_whatever_changes() {
    for seed in 0..40 {
        let random = &mut fastrand::Rng::with_seed(seed);
        let (mut config, mut rate) = (mode(Four), RATE);
        let mut rig = Rig::new(config, rate);
        let (mut offered, mut sent) = (0, 0);
        for _ in 0..3000 {
            match random.u32(..300) {
                0 => {
                    let held = rig.link.held().packets;
                    config.diffserv = MODES[random.usize(..5)];
                    rig.configure(config, rate);
                    assert_eq!(rig.link.held().packets, held);
                }
                1 => {
                    config.limit = random.u32(1..200);
                    rate = [0, 64, RATE, 50_000_000_000][random.usize(..4)];
                    rig.configure(config, rate);
                }
                2 => rig.link.purge(|_| sent += 1),
                3..100 => sent += usize::from(rig.next_before(rig.now + MS).is_some()),
                _ => {
                    let size = [random.u32(..2000), random.u32(..)][usize::from(seed == 0)];
                    rig.offer(random.u8(..64), parcel(random.u32(..20), size));
                    offered += 1;
                }
            }
            let (
                Held {
                    packets: held,
                    bytes,
                },
                report,
            ) = (rig.link.held(), rig.link.report(rig.now));
            let in_tins = (0..).map_while(|tin| Some(report.tin(tin)?.traffic.backlog));
            assert_eq!(in_tins.fold(0, u32::wrapping_add), bytes);
            assert!(held <= config.limit);
            assert_eq!(offered, sent + rig.dropped.len() + held as usize);
        }
    }
}

#[test]
fn cakes_counts_of_flows_are_kept_for_each_tin() {
    let mut queues = [Rig::new(mode(Three), RATE)];
    play(
        &mut queues,
        &[
            Flow::call(0, EF, 1.0),
            Flow::call(0, CS1, 30.0),
            Flow::download(0, CS1, 1250),
        ],
        3000,
    );
    let [Rig { link, now, .. }] = &mut queues;
    let report = link.report(*now);
    assert_eq!(
        [0, 1, 2].map(|tin| report.tin(tin).unwrap().cake.heard()),
        [[2, 1], [0, 0], [1, 0]]
    );
}

#[test]
fn credit_from_under_a_shaper_starves_no_tin_without_one() {
    let mut rig = Rig::new(mode(Four), RATE);
    rig.saturate(&[0, AF41], 5000);
    rig.configure(mode(Four), 0);
    assert_shares(rig.saturate(&[0, AF41], 1000), &[2.0 / 3.0, 1.0 / 3.0]);
}

#[test]
fn a_tin_below_its_threshold_goes_ahead_of_a_lone_upload() {
    let mut rig = Rig::new(mode(Four), RATE);
    (0..200).for_each(|_| assert!(!rig.offer(0, parcel(1, 1250))));
    for _ in 0..5 {
        (0..10).for_each(|_| assert!(rig.next_before(u64::MAX).is_some()));
        rig.offer(EF, parcel(2, 1200));
        assert_eq!(rig.next_before(u64::MAX).unwrap().flow, 2);
    }
}

#[test]
fn small_new_flows_leave_the_others_in_their_tin_a_part() {
    let mut rig = Rig::new(mode(Three), RATE);
    let mut backup = 0;
    for id in 10..4000 {
        rig.offer(CS1, parcel(id, 200));
        rig.offer(0, parcel(1, 1250));
        rig.offer(0, parcel(1, 1250));
        rig.offer(CS1, parcel(2, 1250));
        let end = rig.now + MS;
        while let Some(sent) = rig.next_before(end) {
            backup += u32::from(sent.flow == 2 && id > 2000);
        }
    }
    // A sixteenth of a sixteenth of the link is 15 packets in that time.
    assert!(backup >= 10, "{backup}");
}

#[test]
fn a_change_of_tables_counts_nothing_again_and_leaves_no_old_delay() {
    let mut rig = Rig::new(mode(Four), RATE);
    rig.saturate(&[CS1, 0, AF41, EF], 1000);
    (0..100).for_each(|id| assert!(!rig.offer(0, parcel(id, 100))));
    let before = rig.link.report(rig.now).stats();
    rig.configure(
        Config {
            buckets: 8,
            ..Config::default()
        },
        RATE,
    );
    rig.link.purge(drop);
    let after = rig.link.report(rig.now + 1000 * MS).stats();
    assert_eq!(
        (after.collisions, after.moves.new_flows),
        (before.collisions, before.moves.new_flows)
    );
    assert!(before
        .classes
        .iter()
        .any(|class| class.traffic.delay_us > 0));
    assert!(after
        .classes
        .iter()
        .all(|class| class.traffic.delay_us == 0));
}

#[test]
fn traffic_in_another_tin_on_an_idle_link_leaves_a_call_its_handover() {
    let mut queues = [Rig::new(mode(Three), RATE)];
    let mut flows = vec![Flow::call(0, 0, 14.0)];
    play(&mut queues, &[flows[0], Flow::call(0, EF, 3.0)], 3000);
    flows.extend((0..40).map(|_| Flow::download(0, 0, 1250)));
    let call = &play(&mut queues, &flows, 3000)[0];
    assert!(call.share > 0.66 && call.worst_ms < 100.0, "{call:?}");
}
