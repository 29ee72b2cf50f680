// SPDX-License-Identifier: GPL-2.0-only
//! Whole runs, whose figures follow from the link's rate or from what a qdisc is known to do.

use std::time::Duration;

use etherparse::{LaxSlicedPacket, TransportSlice};
use sched::flowkey::Endpoints;
use sched::packet::Packet as _;

use super::packet::{Body, Packet, Route};
use super::tcp::{ACK, SYN, Segment};
use super::*;
use crate::results::{Metric, metric};
use crate::scenario::{Inputs, Scenario};
use crate::traffic::End;

/// A download of 5 s on a link of 5 Mbit/s.
const DOWNLOAD: &str = "duration = '5s'\nlink.rate = '5mbit'\ndownload.start = '0s'\n";
const GOODPUT: f64 = 5.0 * 1448.0 / 1514.0;

fn job(qdisc: &str, keys: &str) -> Job {
    let scenario = Scenario::parse(&format!("version = 1\n{keys}")).unwrap();
    let inputs = Inputs::load(&[], &[], None).unwrap();
    let (_, setup) = scenario.cases(&inputs).unwrap().remove(0);
    let job = serde_json::json!({ "setup": setup, "qdisc": qdisc, "seed": 1, "timeline": true });
    serde_json::from_value(job).unwrap()
}

fn figures<const N: usize>(qdisc: &str, keys: &str, metrics: [Metric; N]) -> [f64; N] {
    let measurement = run(&job(qdisc, keys), false).outcome.unwrap();
    metrics.map(|metric| measurement.get(metric).unwrap())
}

#[test]
fn a_download_fills_the_link_under_every_qdisc_and_shaper() {
    for qdisc in ["confucius", "cake", "fq_codel", "pfifo limit 50"] {
        for keys in ["", "link.shaper = 'own'", "link.direction = 'upload'"] {
            let [rate] = figures(qdisc, &format!("{DOWNLOAD}{keys}"), [metric::GOODPUT]);
            let share = rate / GOODPUT;
            assert!((0.9..1.03).contains(&share), "{qdisc} {keys}: {rate}");
        }
    }
}

#[test]
fn cubic_fills_a_fifo_and_bbr_does_not() {
    // Fifty packets take 121 ms.
    let wanted = [metric::BULK_QUEUEING_P50, metric::GOODPUT];
    let [cubic, _] = figures("pfifo limit 50", DOWNLOAD, wanted);
    assert!((70.0..122.0).contains(&cubic), "{cubic}");
    let keys = format!("{DOWNLOAD}download.tcp = 'bbr'");
    let [bbr, rate] = figures("pfifo limit 50", &keys, wanted);
    assert!(bbr < 40.0 && rate > 0.9 * GOODPUT, "{bbr} ms, {rate}");
}

#[test]
fn flow_queueing_lets_a_game_pass_unless_the_queue_is_elsewhere() {
    let wanted = [metric::SPARSE_DELAY_P50, metric::BULK_QUEUEING_P50];
    let keys = format!("{DOWNLOAD}sparse.kind = 'game'\n");
    for qdisc in ["fq_codel", "cake"] {
        let [game, bulk] = figures(qdisc, &keys, wanted);
        assert!(game < 2.5 && bulk < 25.0, "{qdisc}: {game} and {bulk} ms");
        for hop in ["before", "after"] {
            let keys = format!("{keys}link.{hop} = '80%'\nlink.buffer = '100ms'");
            let [game, _] = figures(qdisc, &keys, wanted);
            assert!((50.0..104.0).contains(&game), "{qdisc}, {hop}: {game} ms");
        }
    }
}

#[test]
fn cake_shares_among_hosts_and_fq_codel_among_flows() {
    let keys = "duration = '5s'\nlink = { rate = '10mbit', rtt = '10ms' }\n\
                download = [{ start = '0s' }, { start = '0s', host = 2, flows = 4 }]";
    // The kernel's cake gives 46.4%: a lone flow cannot use its half after each drop.
    for (qdisc, share) in [("cake", 46.4), ("fq_codel", 20.0)] {
        let [got] = figures(qdisc, keys, [metric::HOST_SHARE]);
        assert!((got - share).abs() < 4.0, "{qdisc}: {got}%");
    }
}

/// TCP sends pairs and QUIC single packets, so a wait for a turn must not count as a standing queue.
#[test]
fn in_a_crowd_quic_gains_no_more_than_under_cake() {
    for other in ["", ", { start = '0s', host = 2 }"] {
        let keys = format!(
            "warmup = '3s'\nduration = '10s'\nbulk.lead = '3s'\n\
             link = {{ rate = '24mbit', shaper = 'own', options = 'dual-dsthost' }}\n\
             download = [{{ start = '0s', flows = 24 }}{other}]"
        );
        let [[ours], [cakes]] =
            ["confucius", "cake"].map(|qdisc| figures(qdisc, &keys, [metric::BULK_RATE]));
        assert!(ours < 1.2 * cakes, "{other}: {ours} and {cakes}");
    }
}

#[test]
fn on_ingress_a_copy_of_a_call_gets_no_more_than_the_reserve() {
    let keys = "warmup = '6s'\nduration = '6s'\ndownload = { flows = 8, start = '0s' }\n\
                link = { rate = '9mbit', shaper = 'own', ingress = true, before = '10mbit' }\n\
                bulk = { sender = 'mimic', rate = '65%', lead = '6s' }";
    let [[rate], [cakes]] = ["confucius", "cake"].map(|q| figures(q, keys, [metric::BULK_RATE]));
    // It passes for a call. But it never slows down, so a part of its reserve goes on drops.
    assert!((2.0 * cakes..4.5).contains(&rate), "{rate} and {cakes}");
}

#[test]
fn a_tunnel_at_either_place_costs_its_headers() {
    let keys = "duration = '5s'\nlink.rate = '5mbit'\nbulk = { sender = 'tcp', lead = '4s'";
    for tunnel in [", wireguard = true }", "}\nlink.wireguard = true"] {
        let keys = format!("{keys}{tunnel}");
        let [rate] = figures("pfifo limit 50", &keys, [metric::BULK_RATE]);
        assert!((rate - 5.0 * 1368.0 / 1494.0).abs() < 0.1, "{keys}: {rate}");
    }
}

#[test]
fn the_way_back_keeps_to_its_own_rate() {
    let keys =
        format!("{DOWNLOAD}download.reverse = true\nlink.reverse = '40%'\nlink.shaper = 'own'");
    for qdisc in ["confucius", "cake", "fq_codel"] {
        let [rate] = figures(qdisc, &keys, [metric::REVERSE_GOODPUT]);
        assert!((0.36..0.42).contains(&(rate / GOODPUT)), "{qdisc}: {rate}");
    }
}

#[test]
fn the_shaper_follows_a_rate_that_changes() {
    let keys = "duration = '5s'\nposer = {}\n\
                link = { rate = '5mbit', halve_every = '500ms', shaper = 'own' }";
    for qdisc in ["confucius", "cake", "pfifo limit 50"] {
        let [used] = figures(qdisc, keys, [metric::UTILISATION]);
        assert!((99.5..100.5).contains(&used), "{qdisc}: {used}%");
    }
}

#[test]
fn one_small_object_takes_two_round_trips() {
    let keys = "warmup = '0s'\nlink.rtt = '100ms'\nburst = { flows = 1, size = '1kb' }";
    let [time] = figures("confucius", keys, [metric::LOAD_TIME]);
    assert!((200.0..201.0).contains(&time), "{time}");
}

#[test]
fn a_job_gives_the_same_figures_on_any_thread_and_watched_or_not() {
    let keys = "warmup = '1s'\nlink.rate = '5mbit'\ncall = {}\nburst = {}";
    let jobs = ["confucius", "cake", "fq_codel"].map(|qdisc| job(qdisc, keys));
    for (job, viewed) in jobs
        .iter()
        .zip(crate::runner::in_parallel(&jobs, 3, "runs", |job| {
            run(job, true)
        }))
    {
        let unwatched = Job {
            timeline: false,
            ..job.clone()
        };
        let plain = run(&unwatched, false).outcome.unwrap();
        assert_eq!(viewed.outcome.unwrap().metrics, plain.metrics);
    }
}

#[test]
fn the_view_shows_each_groups_rate_waits_and_drops() {
    let keys = "warmup = '0s'\nduration = '2s'\nlink.rate = '5mbit'\n\
                poser = { pose_rate = '200%', flood_rate = '200%' }";
    let view = run(&job("pfifo limit 10", keys), true).view.unwrap();
    let text = view.to_string();
    assert_eq!(text.lines().next().unwrap().trim(), "| poser");
    let row = text.lines().find(|l| l.starts_with("  1.0 |")).unwrap();
    let row = Vec::from_iter(row.split_whitespace().flat_map(str::parse::<f64>));
    // Half of 102 packets pass, each behind ten that take 2 ms.
    for (got, expected) in row[1..].iter().zip([5.0, 20.0, 20.0, 51.0]) {
        assert!((got / expected - 1.0).abs() < 0.06, "{row:?}");
    }
}

#[test]
fn what_is_not_modelled_fails_the_run_and_is_named() {
    for (qdisc, keys, cause) in [
        ("red", "", "no model of red"),
        ("confucius hosts", "", "does not know the option hosts"),
        ("confucius reserve 91", "", "reserve: write a number from 0"),
        ("confucius limit", "", "limit: write a number from 1"),
        ("cake", "link.gro = true", "link.gro"),
        ("cake", "download.tcp = 'vegas'", "no TCP named vegas"),
        ("cake", "reference = 'iperf3'", "other programs"),
    ] {
        let job = job(qdisc, &format!("{DOWNLOAD}{keys}"));
        let error = run(&job, false).outcome.unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_qdisc_reads_real_headers() {
    let route = |from: &str, to: &str| Route {
        from: from.parse().unwrap(),
        to: to.parse().unwrap(),
    };
    let inner = route("10.2.0.1:443", "10.1.0.1:50000");
    let packet = |body| Packet::new(Duration::ZERO, 0, End::Sink, inner, 0, body);
    let read = |packet: &Packet| {
        let mut bytes = [0xff; 64];
        let length = packet.peek(&mut bytes);
        assert_eq!(Endpoints::parse(&bytes), Some(packet.endpoints(false)));
        let ip_length = u16::from_be_bytes([bytes[2], bytes[3]]);
        match LaxSlicedPacket::from_ip(&bytes[..length])
            .unwrap()
            .transport
        {
            Some(TransportSlice::Tcp(tcp)) => {
                (ip_length, tcp.syn(), tcp.payload().first().copied())
            }
            Some(TransportSlice::Udp(udp)) => (ip_length, false, udp.payload().first().copied()),
            _ => panic!("neither TCP nor UDP"),
        }
    };
    let segment = |flags, bytes| {
        packet(Body::Segment(Segment {
            flags,
            bytes,
            head: [22; 16],
            ..Segment::default()
        }))
    };
    assert_eq!(read(&segment(SYN | ACK, 0..0)), (60, true, None));
    assert_eq!(read(&segment(ACK, 0..1448)), (1500, false, Some(22)));
    let mut datagram = packet(Body::Datagram(vec![0x80; 1000]));
    assert_eq!(read(&datagram), (1028, false, Some(0x80)));
    datagram.wrap(route("10.0.0.1:51820", "10.0.0.2:51820"), 1420);
    assert_eq!(read(&datagram), (1100, false, Some(4)));
}

#[test]
fn the_way_back_is_measured_and_a_download_is_followed_on_the_homes_side() {
    let keys = "duration = '8s'\ncall = {}\ndownload = [{}, { reverse = true }]\n\
                link = { shaper = 'own', before = '8mbit', uplink = '4mbit', reverse = '1mbit' }";
    let measurement = run(&job("confucius bandwidth auto", keys), false)
        .outcome
        .unwrap();
    let used = measurement.get(metric::REVERSE_UTILISATION).unwrap();
    assert!((70.0..101.0).contains(&used), "{used}");
    let rates = measurement.timeline.unwrap().rate_mbps;
    let shaper = rates.iter().find(|it| it.name == "shaper").unwrap();
    assert!((5.0..9.0).contains(&shaper.points.last().unwrap().1));
}
