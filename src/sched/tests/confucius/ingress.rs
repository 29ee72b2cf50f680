// SPDX-License-Identifier: GPL-2.0

//! Metering new connections on ingress.

use std::ops::Range;

use sched::confucius::Config;
use sched::flowkey::{TCP, UDP};

use crate::bench::Sender::{Clocked, Datagrams, Flood, Paced, Window};
use crate::bench::{Bench, MS};
use crate::guard::assert_served;

const fn packet<const N: usize>(start: &[(usize, u8)]) -> [u8; N] {
    let (mut bytes, mut index) = ([0; N], 0);
    while index < start.len() {
        bytes[start[index].0] = start[index].1;
        index += 1;
    }
    bytes
}

pub const SYN_ACK: [u8; 40] = packet(&[(0, 0x45), (9, TCP), (33, 0x12)]);
pub const QUIC_INITIAL: [u8; 40] = packet(&[(0, 0x45), (9, UDP), (28, 0xc3), (32, 1), (34, 8)]);
const SYN_ACK_V6: [u8; 60] = packet(&[(0, 0x60), (6, TCP), (53, 0x52)]);
/// Of a version that no list has.
const OTHER_QUIC: [u8; 60] = packet(&[
    (0, 0x45),
    (9, UDP),
    (28, 0xc3),
    (29, 0xfa),
    (30, 0xce),
    (33, 8),
    (42, 8),
]);
/// It begins like QUIC, but its second connection ID would be too long.
const NOT_QUIC: [u8; 60] = packet(&[(0, 0x45), (9, UDP), (28, 0xc3), (32, 1), (33, 8), (42, 21)]);
/// A reply with a high ID, one question and eight answers.
const DNS: [u8; 60] = packet(&[
    (0, 0x45),
    (9, UDP),
    (28, 0xc3),
    (30, 0x81),
    (33, 1),
    (35, 8),
]);
/// The first packet of an IPsec tunnel with a high SPI.
const ESP: [u8; 60] = packet(&[(0, 0x45), (9, UDP), (28, 0xc3), (35, 1)]);
const ACK: [u8; 40] = packet(&[(0, 0x45), (3, 52), (9, TCP), (32, 0x80), (33, 0x10)]);
const ONE_BYTE: [u8; 40] = packet(&[(0, 0x45), (3, 53), (9, TCP), (32, 0x80), (33, 0x18)]);
const SYN: [u8; 40] = packet(&[(0, 0x45), (9, TCP), (33, 0x02)]);

/// What a server's first window of 15 KB takes of the 16 Mbit/s that the call leaves.
const WINDOW_MS: f64 = 7.5;

pub const INGRESS: fn(&mut Config) =
    |config| (config.line.ingress, config.line.rate) = (true, 2_500_000);

pub fn beside_call(change: fn(&mut Config), mbit: f64) -> Bench {
    let mut config = Config::default();
    change(&mut config);
    let mut bench = Bench::new(config);
    bench.start(0, Paced(mbit));
    bench.run(2000);
    bench
}

/// Opens connections, each with one small packet that starts with `header`.
fn open(bench: &mut Bench, ids: Range<u32>, header: &'static [u8]) {
    for id in ids {
        let flow = bench.start(id, Clocked(100_000));
        (flow.size, flow.header) = (60, header);
    }
}

/// When each of so many connections' first packets leaves, in ms after all have arrived at once.
fn starts(change: fn(&mut Config), call: f64, header: &'static [u8], flows: u32) -> Vec<u64> {
    let mut bench = beside_call(change, call);
    let began = bench.now;
    open(&mut bench, 1..flows + 1, header);
    bench.run(3100);
    assert!(bench.record(0).worst_ms < 10.0);
    let start = |id| (bench.record(id).first_ns.expect("it has left") - began) / MS;
    (1..=flows).map(start).collect()
}

#[test]
fn beside_a_call_a_few_connections_begin_at_once_and_the_rest_in_turn() {
    for header in [&SYN_ACK[..], &SYN_ACK_V6, &QUIC_INITIAL, &OTHER_QUIC] {
        let starts = starts(INGRESS, 4.0, header, 40);
        assert!(starts[3] < 2 && starts.is_sorted(), "{starts:?}");
        for (before, &start) in (0..).zip(&starts) {
            // The provider's queue neither runs dry nor grows beyond what a call can spare.
            let queue_ms = f64::from(before) * WINDOW_MS - start as f64;
            assert!((-WINDOW_MS..80.0).contains(&queue_ms), "{starts:?}");
        }
    }
}

#[test]
fn a_crowd_waits_past_its_timeout_only_if_the_link_cannot_carry_it_sooner() {
    for flows in [90, 200, 800] {
        let last = *starts(INGRESS, 4.0, &SYN_ACK, flows).iter().max().unwrap();
        // A client asks again after a second, and soon after three it gives up.
        let needed = (f64::from(flows) * WINDOW_MS).min(3010.0);
        let allowed = needed / 2.0..needed.max(1000.0);
        assert!(allowed.contains(&(last as f64)), "{flows}: {last}");
    }
}

#[test]
fn the_ends_of_responses_leave_in_turn_until_it_is_clear_that_no_more_follow() {
    let mut bench = beside_call(INGRESS, 4.0);
    for size in [1500, 1000] {
        (1..41).for_each(|id| bench.single(id, size, TCP));
    }
    let mut held_after = |ms| {
        bench.run(ms);
        bench.link.held().packets
    };
    // Beside the call the link could send them all in 50 ms. One packet may be the call's.
    assert!(held_after(60) > 1);
    assert!(held_after(120) <= 1);
}

#[test]
fn a_short_response_gives_back_what_its_handshake_promised() {
    let released = |response: &[u32]| {
        let mut bench = beside_call(INGRESS, 4.0);
        open(&mut bench, 1..41, &SYN_ACK);
        bench.run(1);
        let begun: Vec<u32> = (1..=40).filter(|&id| bench.record(id).bytes > 0).collect();
        for &id in &begun {
            (response.iter()).for_each(|&size| bench.single(id, size, TCP));
        }
        bench.run(1);
        (
            begun.len(),
            (1..=40)
                .filter(|id| !begun.contains(id) && bench.record(*id).bytes > 0)
                .count(),
        )
    };
    // The server acknowledges the request before it answers, which gives nothing back.
    let (at_once, after_ack) = released(&[52]);
    assert!(at_once > 4 && after_ack == 0);
    assert!(released(&[52, 700, 600]).1 > 1);
}

#[test]
fn nothing_else_is_held() {
    let unguarded: fn(&mut Config) = |config| {
        INGRESS(config);
        config.guard = false;
    };
    let egress: fn(&mut Config) = |config| config.line.rate = 2_500_000;
    for (change, call, header) in [
        (INGRESS, 0.0, &SYN_ACK[..]),
        (INGRESS, 4.0, &SYN),
        (INGRESS, 4.0, &NOT_QUIC),
        (INGRESS, 4.0, &DNS),
        (INGRESS, 4.0, &ESP),
        (unguarded, 4.0, &SYN_ACK),
        (egress, 4.0, &SYN_ACK),
    ] {
        assert!(starts(change, call, header, 40).iter().all(|&ms| ms < 5));
    }
}

#[test]
fn beside_a_call_slow_start_gets_half_of_the_room_and_loses_nothing() {
    let sent_in_200_ms = |call| {
        let mut bench = beside_call(INGRESS, call);
        // A longer queue would be signalled, which ends a slow start.
        bench.start_all(1..21, Window(10));
        bench.run(200);
        assert!(bench.record(0).worst_ms < 3.0);
        let drops: u32 = (1..21).map(|id| bench.record(id).drops).sum();
        ((1..21).map(|id| bench.record(id).bytes).sum::<u64>(), drops)
    };
    // Half of 16 Mbit/s, as each packet brings two, for that time and at most the 80 ms that a call can spare.
    let (bytes, drops) = sent_in_200_ms(4.0);
    assert!((200_000..280_000).contains(&bytes) && drops == 0, "{bytes}");
    // The shaper counts what is dropped too.
    let (bytes, drops) = sent_in_200_ms(0.0);
    assert!(bytes + 1250 * u64::from(drops) > 490_000);
}

#[test]
fn a_stream_on_trial_is_not_metered() {
    for call in [0.0, 2.0] {
        let mut bench = beside_call(INGRESS, call);
        bench.start(1, Flood(4.0));
        bench.run(20_000);
        open(&mut bench, 2..202, &SYN_ACK);
        bench.run(1500);
        assert!(bench.totals().guard.held_handshakes > 0);
        assert_served(&bench, 1, 3.0);
    }
}

#[test]
fn long_downloads_keep_two_packets_each_and_no_more_beside_a_call() {
    let drops = |call, window| {
        let mut bench = beside_call(INGRESS, call);
        bench.start_all(1..17, Window(window));
        bench.run(5000);
        bench.run(1000);
        (1..17).map(|id| bench.record(id).drops).sum::<u32>()
    };
    assert!(drops(0.0, 2) == 0 && drops(0.0, 4) > 0 && drops(4.0, 4) > 0);
}

#[test]
fn handshakes_that_bring_nothing_do_not_starve_a_download() {
    let mut bench = beside_call(INGRESS, 4.0);
    // It never slows down, so it is marked: dropped packets would use the link up.
    bench.start(1, Window(10)).ect = true;
    let mut bytes = 0;
    for id in 2..802 {
        open(&mut bench, id..id + 1, &SYN_ACK);
        bench.run(5);
        bytes += u64::from(id >= 402) * bench.record(1).bytes;
    }
    // Of the 4 MB that the call leaves in the last 2 s.
    assert!(bytes > 3_000_000, "{bytes}");
}

#[test]
fn a_call_that_pauses_is_still_looked_after_for_a_few_seconds() {
    let held_after = |pause_ms| {
        let mut bench = beside_call(INGRESS, 4.0);
        bench.start(0, Paced(0.0));
        bench.run(pause_ms);
        open(&mut bench, 1..41, &SYN_ACK);
        bench.run(10);
        bench.totals().guard.held_handshakes
    };
    assert!(held_after(3000) > held_after(0) / 2);
    assert_eq!(held_after(10_000), 0);
}

#[test]
fn responses_that_have_begun_go_on_while_a_crowd_waits() {
    let mut bench = beside_call(INGRESS, 4.0);
    open(&mut bench, 2..202, &SYN_ACK);
    bench.start(1, Window(10));
    bench.run(100);
    bench.run(100);
    let bytes = bench.record(1).bytes;
    assert!(bytes > 15_000 && bench.record(201).bytes == 0, "{bytes}");
}

#[test]
fn small_new_flows_do_not_starve_a_call_while_data_is_held() {
    let mut bench = beside_call(INGRESS, 4.0);
    bench.start_all(1..21, Window(20));
    // Together they send as fast as the link.
    let mut passer = 1000..;
    bench.run_with(1000, |bench| bench.passer_by(passer.next().unwrap(), 250));
    assert_served(&bench, 0, 25.0);
    assert!(bench.record(0).bytes > 490_000);
}

#[test]
fn ingress_is_seen_in_the_packets_without_the_word() {
    for is_incoming in [false, true] {
        let mut bench = beside_call(|config| config.line.rate = 2_500_000, 0.0);
        bench.is_incoming = is_incoming;
        bench.start(0, Paced(4.0));
        bench.run(1000);
        open(&mut bench, 1..41, &SYN_ACK);
        bench.run(10);
        assert_eq!(bench.totals().guard.held_handshakes > 0, is_incoming);
    }
}

#[test]
fn a_handshake_costs_what_its_hosts_others_have_brought_until_they_pause() {
    // The longest wait of a handshake once the first of a crowd have been answered, and in a later burst.
    let waits = |header: &'static [u8], size, packets| {
        let mut bench = beside_call(INGRESS, 4.0);
        let mut worst_ms: f64 = 0.0;
        let mut waiting = Vec::new();
        for id in 1..401 {
            open(&mut bench, id..id + 1, &SYN_ACK);
            waiting.push(id);
            bench.run(2);
            for id in std::mem::take(&mut waiting) {
                if bench.record(id).bytes == 0 {
                    waiting.push(id);
                    continue;
                }
                worst_ms = worst_ms.max(bench.record(id).worst_ms * f64::from(id > 30));
                (0..packets).for_each(|_| bench.single_with(id, size, TCP, header));
            }
        }
        bench.run(5000);
        open(&mut bench, 500..540, &SYN_ACK);
        bench.run(1000);
        (worst_ms, bench.record(539).worst_ms)
    };
    let (learnt, after_pause) = waits(&ONE_BYTE, 53, 1);
    assert!(
        learnt < 3.0 && after_pause > 200.0,
        "{learnt} {after_pause}"
    );
    // An acknowledgement says nothing of the response, and a whole window confirms the guess.
    assert!(waits(&ACK, 52, 1).0 > 200.0);
    assert!(waits(&[], 1500, 10).0 > 200.0);
}

#[test]
fn a_connection_is_priced_by_what_follows_its_certificates_too() {
    let mut bench = beside_call(INGRESS, 4.0);
    for id in 1..9 {
        open(&mut bench, id..id + 1, &SYN_ACK);
        for flight in [&[1500, 700][..], &[1500; 9]] {
            bench.run(40);
            flight.iter().for_each(|&size| bench.single(id, size, TCP));
        }
    }
    bench.run(300);
    open(&mut bench, 100..140, &SYN_ACK);
    bench.run(1000);
    // At the price of the certificates alone, all would have gone in 50 ms.
    assert!(bench.record(139).worst_ms > 20.0 * WINDOW_MS);
}

#[test]
fn a_window_that_ignores_loss_is_not_cut_so_hard_that_it_overruns_the_link() {
    let mut bench = beside_call(INGRESS, 0.0);
    // Like BBR on a long round trip, it answers each drop with another packet.
    bench.start(1, Window(1200));
    bench.run(3000);
    bench.run(2000);
    let record = bench.record(1);
    let arrived = record.bytes + 1250 * u64::from(record.drops);
    assert!(arrived < 5_100_000, "{arrived}");
}

#[test]
fn a_small_window_that_never_needs_the_aqm_is_not_held_as_a_slow_start() {
    let mut bench = beside_call(INGRESS, 0.1);
    bench.start(1, Datagrams(4));
    bench.run(2000);
    assert!(!bench.stats(1).protected);
    assert!(
        bench.record(1).bytes > 4_900_000,
        "{}",
        bench.record(1).bytes
    );
}
