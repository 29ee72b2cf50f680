// SPDX-License-Identifier: GPL-2.0-only
//! Each qdisc alone on a link of 10 Mbit/s, under senders that never slow down.

use std::net::SocketAddrV4;

use sched::shaper::{Framing, Line};

use super::*;
use crate::sim::packet::{Body, Route};
use crate::sim::path::{Fates, Way};
use crate::sim::tcp::{ACK, Segment};
use crate::traffic::End;

const RATE: u64 = 10_000_000;
const FRAME_TIME: f64 = 1514.0 * 8.0 / RATE as f64;
const CS1: u8 = 8;
const EF: u8 = 46;

/// A sender's DSCP, host and port, and what it offers as a share of the link.
type Sender = (u8, u8, u16, f64);

fn packet(now: Duration, flow: usize, (dscp, host, port, _): Sender, body: Body) -> Packet {
    let route = Route {
        from: SocketAddrV4::new([10, 1, 0, host].into(), port),
        to: SocketAddrV4::new([10, 2, 0, host].into(), 443),
    };
    Packet::new(now, flow, End::Sink, route, dscp << 2, body)
}

fn qdisc(words: &str, own_shaper: bool) -> Box<dyn Qdisc> {
    let bottleneck = Bottleneck {
        device: "",
        qdisc: words.into(),
        own_shaper,
        options: String::new(),
        mtu: 1500,
    };
    build(&bottleneck, RATE, 1, &Default::default()).unwrap()
}

/// Each sender's share of the link and its longest wait in ms, in the last second.
fn offer(qdisc: Box<dyn Qdisc>, seconds: u64, senders: &[Sender]) -> Vec<(f64, f64)> {
    let (mut way, mut fates) = (Way::new(Duration::ZERO), Fates::default());
    way.add_tested(qdisc);
    let (mut due, mut got) = (vec![0.0; senders.len()], vec![(0.0, 0.0); senders.len()]);
    for now in (0..seconds * 10_000).map(|tick| Duration::from_micros(tick * 100)) {
        for (flow, &sender) in senders.iter().enumerate() {
            if due[flow] <= now.as_secs_f64() {
                due[flow] += FRAME_TIME / sender.3;
                way.send(packet(now, flow, sender, Body::Datagram(vec![0; 1472])));
            }
        }
        way.advance(now, &mut fates);
        for packet in (fates.arrived.drain(..)).filter(|_| now.as_secs() + 1 == seconds) {
            let (share, wait) = got[packet.flow];
            let held = packet.held.as_secs_f64() * 1e3;
            got[packet.flow] = (share + FRAME_TIME, held.max(wait));
        }
    }
    got
}

#[test]
fn a_busy_tin_gets_its_threshold_and_all_of_an_idle_link() {
    for (words, dscp, share) in [
        ("cake", CS1, 1.0 / 16.0),
        ("cake", EF, 0.25),
        ("cake diffserv4", 34, 0.5),
        ("cake besteffort", CS1, 0.5),
        ("confucius diffserv3", CS1, 1.0 / 16.0),
        ("confucius diffserv4", EF, 0.25),
        ("confucius", CS1, 0.5),
    ] {
        let senders = [(dscp, 1, 1, 1.1), (0, 2, 1, 1.1)];
        for (senders, share) in [(&senders[..], share), (&senders[..1], 1.0)] {
            let (got, _) = offer(qdisc(words, true), 2, senders)[0];
            assert!((got / share - 1.0).abs() < 0.1, "{words}, {dscp}: {got}");
        }
    }
    let (got, _) = offer(qdisc("cake", false), 2, &[(EF, 1, 1, 1.1), (0, 2, 1, 1.1)])[0];
    assert!((got - 0.2).abs() < 0.01, "under HTB: {got}");
}

#[test]
fn thresholds_follow_a_new_rate() {
    for words in ["cake", "confucius diffserv3"] {
        let mut qdisc = qdisc(words, true);
        qdisc.set_rate(Duration::ZERO, RATE / 2, &mut Vec::new());
        let got = offer(qdisc, 2, &[(EF, 1, 1, 0.55), (0, 2, 1, 0.55)]);
        let (voice, rest) = (got[0].0, got[1].0);
        assert!(
            (voice - 0.125).abs() + (rest - 0.375).abs() < 0.02,
            "{words}: {got:?}"
        );
    }
}

#[test]
fn the_flows_of_every_tin_have_a_standing() {
    let mut qdisc = qdisc("confucius diffserv3", true);
    for (port, dscp) in (1..).zip([CS1, 0, EF]) {
        let packet = packet(
            Duration::ZERO,
            0,
            (dscp, 1, port, 0.0),
            Body::Datagram(vec![0; 99]),
        );
        qdisc.enqueue(Duration::ZERO, packet, &mut Vec::new());
    }
    let mut ports = Vec::from_iter(qdisc.standings().iter().map(|flow| flow.ends.sport));
    ports.sort();
    assert_eq!(ports, [1, 2, 3]);
}

#[test]
fn within_its_threshold_voice_goes_before_a_crowd() {
    let mut senders = Vec::from_iter((1..=10).map(|host| (0, host, 1, 0.2)));
    senders.push((EF, 11, 1, 0.2));
    for words in ["cake", "confucius diffserv3"] {
        let (share, wait) = offer(qdisc(words, true), 2, &senders)[10];
        assert!(share > 0.19 && wait < 1.5, "{words}: {share}, {wait} ms");
    }
}

#[test]
fn blue_keeps_a_flood_from_filling_the_memory() {
    // While the memory is full, each of its 1,820 packets waits for as many to arrive.
    let full = 1820.0 * FRAME_TIME / 4.0 * 1e3;
    let wait = |seconds| offer(qdisc("cake", true), seconds, &[(0, 1, 1, 4.0)])[0].1;
    let (early, late) = (wait(2), wait(20));
    assert!((early / full - 1.0).abs() < 0.1, "{early} ms");
    assert!(late < full / 2.0, "{late} ms");
}

#[test]
fn on_ingress_drops_count_but_leave_two_thirds_of_the_link() {
    let (got, _) = offer(qdisc("cake ingress", true), 3, &[(0, 1, 1, 4.0)])[0];
    assert!((got - 2.0 / 3.0).abs() < 0.01, "{got}");
}

#[test]
fn hosts_share_evenly_and_flows_with_one_key_share_a_queue() {
    let crowd = |flows, port: fn(u16) -> u16| {
        let crowd = (1..=flows).map(|flow| (0, 2, port(flow), 1.0 / f64::from(flows)));
        Vec::from_iter([(0, 1, 1, 1.0)].into_iter().chain(crowd))
    };
    for (words, senders, share) in [
        ("cake", crowd(40, |flow| flow), 0.5),
        ("cake flows", crowd(4, |flow| flow), 0.2),
        ("cake flows", crowd(4, |_| 1), 0.5),
        ("fq_codel", crowd(4, |_| 1), 0.5),
    ] {
        let (got, _) = offer(qdisc(words, true), 2, &senders)[0];
        assert!((got - share).abs() < 0.03, "{words}: {got}");
    }
}

#[test]
fn the_ack_filter_thins_a_queue_of_acks() {
    for kind in ["cake", "confucius"] {
        for (word, left) in [("", 9), ("ack-filter", 2), ("ack-filter-aggressive", 1)] {
            let (mut qdisc, mut dropped) = (qdisc(&format!("{kind} {word}"), true), Vec::new());
            for ack in 1..=9 {
                let mut segment = Segment::default();
                (segment.flags, segment.ack) = (ACK, ack);
                let packet = packet(Duration::ZERO, 0, (0, 1, 1, 0.0), Body::Segment(segment));
                qdisc.enqueue(Duration::ZERO, packet, &mut dropped);
            }
            assert_eq!(9 - dropped.len(), left, "{kind} {word}");
        }
    }
}

#[test]
fn the_keywords_are_those_of_the_tc_plugin() {
    let parse = |words: &str| Options::parse(&format!("cake {words}")).unwrap();
    let rows = |source: &'static str| {
        let rows = source.lines().filter_map(|it| it.strip_prefix("\t{ \""));
        rows.map(|row| Vec::from_iter(row.split([' ', ',', '"', '}']).filter(|it| !it.is_empty())))
    };
    let links = rows(include_str!("../../../../tc-plugin/link.c")).map(|row| {
        let link = parse(row[0]).config.line;
        let framing = format!("CONFUCIUS_FRAMING_{:?}", link.framing).to_uppercase();
        assert_eq!(framing, row[2].replace("KEEP", "CONFUCIUS_FRAMING_NONE"));
        assert_eq!((link.overhead, link.raw), (row[1].parse().unwrap(), false));
        assert_eq!(link.mpu, row[3].parse().unwrap_or(0));
    });
    let rtts = rows(include_str!("../../../../tc-plugin/q_confucius.c"))
        .filter(|row| row[1] == "TCA_CONFUCIUS_RTT" && row.len() == 3)
        .map(|row| assert_eq!(parse(row[0]).config.rtt_us.to_string(), row[2]));
    assert_eq!((links.count(), rtts.count()), (13, 8));
    let link = parse("conservative ether-vlan").config.line;
    assert_eq!((link.overhead, link.framing), (52, Framing::Atm));
    assert_eq!(parse("pppoe-ptm raw").config.line, Line::default());
}
