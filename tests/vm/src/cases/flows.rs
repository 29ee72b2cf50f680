// SPDX-License-Identifier: GPL-2.0
//! Telling flows apart, keeping each in order, and listing them.

use std::collections::HashSet;

use fastrand::Rng;

use crate::rig::bench::{Bench, Pace, now};
use crate::rig::kernel::is_debug;
use crate::rig::ns::Ns;
use crate::rig::stats::FlowStats;
use crate::rig::tcp::Path;
use crate::rig::{frame, ms, us};
use crate::{assert_timed, note, tests};

tests! {
    an_idle_qdisc_is_not_bypassed: EVERYWHERE,
    ipv4_and_ipv6_flows_are_kept_apart: EVERYWHERE,
    a_steady_flow_is_listed_as_protected: QUICK | PLAIN,
    sparse_packets_pass_a_burst: QUICK | PLAIN,
    order_holds_across_moves: EVERYWHERE,
    order_holds_in_a_crowded_table: EVERYWHERE,
    a_tcp_timeout_does_not_move_a_flow: QUICK | PLAIN,
    a_newcomer_among_300_has_its_own_queue: QUICK | PLAIN,
    a_long_listing_has_each_flow_once: EVERYWHERE,
    a_flow_is_listed_with_what_it_sent_and_lost: EVERYWHERE,
    malformed_packets_are_carried: EVERYWHERE,
}

fn an_idle_qdisc_is_not_bypassed() {
    let ns = Ns::with_confucius("");
    let mut bench = Bench::new(&ns);
    let flow = bench.add(100, Pace::Off);
    bench.burst(flow, 1);
    let stats = ns.stats();
    assert_eq!((stats.get("new_flows"), stats.get("bytes")), (1, 114));
    assert_eq!(stats.sum_of_classes("sent_bytes"), 114);
    stats.assert_drained(1);
}

fn a_flow_is_listed_with_what_it_sent_and_lost() {
    // The first packet leaves at once, and the next not for 12 s.
    let ns = Ns::with_confucius("bandwidth 1kbit noaqm limit 10");
    let mut bench = Bench::new(&ns);
    let flow = bench.add(1486, Pace::Off);
    bench.burst(flow, 30);
    let text = ns.classes();
    assert!(
        text.contains("Sent 1500 bytes 1 pkt (dropped 19,"),
        "{text}"
    );
}

fn ipv4_and_ipv6_flows_are_kept_apart() {
    // The guard would take the flows with small windows for calls, and favour them.
    let ns = Ns::with_confucius("bandwidth 2mbit noaqm noguard");
    let mut bench = Bench::new(&ns);
    let hosts = [("10.1.0.2", "10.2.0.2"), ("2001:db8::1", "2001:db8:1::2")];
    for (src, dst) in hosts {
        for window in [3, 30] {
            bench.add_between(src, dst, 1000, Pace::Window(window));
        }
    }
    bench.run(ms(1000));
    let span = bench.run(ms(1000));
    bench.burst(0, 200);
    (1..4).for_each(|id| bench.burst(id, 50));
    for (id, flow) in bench.flows.iter().enumerate() {
        let share = bench.share(id, &span);
        assert_timed!((0.23..0.27).contains(&share), "{} got {share:.2}", flow.src);
        let listed = FlowStats::with_dport(ns.flows(), flow.dst.port());
        assert_eq!(listed.get("proto"), "udp");
        assert_eq!(listed.get("src"), flow.src.ip().to_string());
        assert_eq!(listed.get("dst"), flow.dst.ip().to_string());
        assert_eq!(listed.get("sport"), flow.src.port().to_string());
    }
}

fn a_steady_flow_is_listed_as_protected() {
    let ns = Ns::with_confucius("bandwidth 20mbit");
    let mut bench = Bench::new(&ns);
    let call = bench.add(1236, Pace::Every(ms(5)));
    bench.run(ms(4000));
    let flow = FlowStats::with_dport(ns.flows(), bench.flows[call].dst.port());
    assert_eq!(
        [flow.get("queue"), flow.get("protected"), flow.get("weight")],
        ["q1", "yes", "1"]
    );
    let rate = flow.get("rate").replace("Mbit", "000").replace("Kbit", "");
    assert!(
        (1800..2200).contains(&rate.parse::<u32>().unwrap()),
        "2Mbit is shown as {flow:?}"
    );
    let stats = ns.stats();
    assert_eq!(
        (stats.get("protected_flows"), stats.class("q1").get("flows")),
        (1, 1)
    );
    assert_eq!(stats.class("q1").0["weight"], 1);

    bench.drain();
    std::thread::sleep(ms(10_000));
    assert!(ns.flows().is_empty(), "a flow that ended is still listed");
    assert_eq!(ns.stats().sum_of_classes("flows"), 0);
}

fn sparse_packets_pass_a_burst() {
    // With the default AQM, senders that make up for their losses keep the burst going.
    pass_a_burst("", Pace::Window(40));
    pass_a_burst("noaqm", Pace::Off);
}

fn pass_a_burst(options: &str, pace: Pace) {
    let ns = Ns::with_confucius(&format!("bandwidth 20mbit {options}"));
    let mut bench = Bench::new(&ns);
    bench.add(1200, Pace::Every(ms(5)));
    bench.run(ms(2500));
    for _ in 0..50 {
        let download = bench.add(1500, pace);
        bench.burst(download, 40);
    }
    bench.run(ms(150));
    let lookups: Vec<_> = (0..20).map(|_| bench.add(80, Pace::Off)).collect();
    for &lookup in &lookups {
        assert!(ns.stats().get("qlen") > 100, "the burst ended too soon");
        bench.burst(lookup, 1);
        bench.run(ms(30));
    }
    let worst = lookups
        .iter()
        .map(|&id| bench.flows[id].worst_delay_since(ms(0)))
        .max()
        .unwrap();
    assert!(worst < ms(3), "a lone packet waited {worst:?} `{options}`");
}

/// Flows that swing between light and heavy. The bench fails on any packet out of order.
fn swing(ns: &Ns, flows: usize, mut between_rounds: impl FnMut(&mut Rng)) -> Bench {
    let (mut bench, rng) = (Bench::new(ns), &mut Rng::with_seed(1));
    for _ in 0..flows {
        bench.add(rng.usize(200..=1500), Pace::Off);
    }
    for _ in 0..12 {
        for id in 0..flows {
            let paces = [
                Pace::Off,
                Pace::Every(ms(20)),
                Pace::Window(2),
                Pace::Window(60),
            ];
            if rng.bool() {
                bench.pace(id, paces[rng.usize(..4)]);
            }
        }
        bench.run(ms(600));
        between_rounds(rng);
    }
    bench.drain();
    bench
}

fn order_holds_across_moves() {
    for mode in ["", "noguard noaqm"] {
        let ns = Ns::with_confucius(&format!("bandwidth 5mbit {mode}"));
        let bench = swing(&ns, 8, |_| {});
        let stats = ns.stats();
        note!(
            "{} packets in order over {} moves",
            stats.get("packets"),
            stats.moves()
        );
        assert_timed!(
            stats.get("graduations") >= 8 && stats.moves() >= 4,
            "too calm: {stats:?}"
        );
        stats.assert_drained(bench.sent());
        assert_eq!(stats.get("drops"), bench.lost());
    }
}

fn order_holds_in_a_crowded_table() {
    // The debug kernel sends too slowly to crowd a faster link.
    let rate = if is_debug() { "1mbit" } else { "10mbit" };
    let ns = Ns::with_confucius(&format!("bandwidth {rate} noaqm buckets 8"));
    let bench = swing(&ns, 24, |_| {});
    assert!(ns.stats().get("collisions") > 0);
    assert_eq!(bench.lost(), 0);

    ns.change("buckets 16");
    let bench = swing(&ns, 24, |rng| {
        ns.change(&format!("buckets {}", 8 << rng.u32(..6)))
    });
    assert_eq!(bench.lost(), 0);
}

/// After a timeout a socket gives its packets another hash.
fn a_tcp_timeout_does_not_move_a_flow() {
    let path = Path::new("confucius bandwidth 2mbit", ms(10));
    let download = path.download("cubic");
    std::thread::sleep(ms(300));
    path.client.tc("qdisc change dev eth root netem loss 100%");
    let timeouts = || {
        let table = path
            .server
            .within(|| std::fs::read_to_string("/proc/thread-self/net/netstat"));
        let table = table.unwrap();
        let mut lines = table.lines().map(str::split_whitespace);
        let mut pairs = lines.next().unwrap().zip(lines.next().unwrap());
        pairs.any(|(name, count)| name == "TcpTimeoutRehash" && count != "0")
    };
    crate::rig::eventually("the socket changed its hash", timeouts);
    std::thread::sleep(ms(20));
    let mut flows = path.router.flows();
    flows.retain(|flow| flow.get("dport") == download.port.to_string());
    assert_eq!(flows.len(), 1, "{flows:?}");
}

fn a_newcomer_among_300_has_its_own_queue() {
    let ns = Ns::with_confucius("bandwidth 4mbit noaqm");
    let mut bench = Bench::new(&ns);
    for _ in 0..300 {
        bench.add(1500, Pace::Window(3));
    }
    bench.run(ms(1000));
    let start = now();
    let mut probes = Vec::new();
    for _ in 0..200 {
        probes.push(bench.add(100, Pace::Off));
        bench.burst(bench.flows.len() - 1, 1);
        bench.run(us(30_000));
    }
    bench.drain();
    // A shared queue holds three packets, and is served about once a second.
    let shared = probes
        .iter()
        .filter(|&&id| bench.flows[id].worst_delay_since(start) > ms(1200))
        .count();
    note!("{shared} of {} had to share a queue", probes.len());
    // A plain hash table would make 50 of them share; ways of eight, about one.
    assert!(shared <= 10);
}

fn a_long_listing_has_each_flow_once() {
    // So slow that every flow stays queued, and so many that the dump takes several messages.
    let ns = Ns::with_confucius("bandwidth 8kbit noaqm buckets 16384");
    let mut bench = Bench::new(&ns);
    for id in 0..600 {
        bench.add(1500, Pace::Off);
        bench.burst(id, 2);
    }
    let text = ns.classes();
    let ids: Vec<_> = text
        .lines()
        .filter_map(|line| line.strip_prefix("class confucius "))
        .collect();
    assert_eq!(ids.len(), 600);
    assert_eq!(ids.iter().collect::<HashSet<_>>().len(), 600);
}

fn malformed_packets_are_carried() {
    let ns = Ns::with_confucius("bandwidth 2mbit overhead -64 nat wash rtt 1ms limit 200");
    let (bench, mut rng) = (Bench::new(&ns), Rng::with_seed(2));
    let ends = [
        ("10.1.0.2:1", "10.2.0.2:2"),
        ("[2001:db8::1]:1", "[2001:db8::2]:2"),
    ];
    // IPv4, IPv6, VLAN, stacked VLAN, PPPoE, MPLS, ARP.
    let kinds: [u16; 7] = [0x0800, 0x86dd, 0x8100, 0x88a8, 0x8864, 0x8847, 0x0806];
    let packets = 3000;
    for _ in 0..packets {
        let (src, dst) = ends[rng.usize(..2)];
        let mut frame = frame::build(src.parse().unwrap(), dst.parse().unwrap(), 0xba, 100, &[]);
        if rng.bool() {
            frame[12..14].copy_from_slice(&kinds[rng.usize(..kinds.len())].to_be_bytes());
        }
        for _ in 0..rng.usize(..4) {
            frame[rng.usize(14..60)] = rng.u8(..);
        }
        frame.truncate(rng.usize(frame::ETHERNET_HEADER..140));
        bench.send_frame(&frame);
    }
    crate::rig::eventually("the queue drained", || ns.stats().get("qlen") == 0);
    ns.stats().assert_drained(packets);
}
