// SPDX-License-Identifier: GPL-2.0
//! What is done to packets: the AQM's drops and marks, and `wash`.

use crate::rig::bench::{Bench, Pace};
use crate::rig::ns::Ns;
use crate::rig::stats::Stats;
use crate::rig::{eventually, frame, kernel, ms};
use crate::{assert_timed, tests};

tests! {
    capable_packets_are_marked: EVERYWHERE,
    other_packets_are_dropped: EVERYWHERE,
    an_unresponsive_flow_hurts_only_itself: QUICK | PLAIN,
    wash_clears_dscp_and_keeps_ecn: EVERYWHERE,
    headers_are_read_and_marked_beneath_pppoe: EVERYWHERE,
}

const ECT1: u8 = 1;
const ECT0: u8 = 2;
const CE: u8 = 3;
const FAMILIES: [(&str, &str); 2] = [("10.1.0.2", "10.2.0.2"), ("2001:db8::1", "2001:db8::2")];

/// A standing queue in each family. Returns how many packets of each arrived marked.
fn stand(options: &str, tos: u8) -> (Stats, Vec<u64>) {
    // On a busy machine the debug kernel cannot send 2 Mbit/s, and then no queue would stand.
    let slowdown = if kernel::is_debug() { 8 } else { 1 };
    let ns = Ns::with_confucius(&format!("bandwidth {}kbit {options}", 2000 / slowdown));
    let mut bench = Bench::new(&ns);
    for (src, dst) in FAMILIES {
        let id = bench.add_between(src, dst, 1000, Pace::Window(30));
        bench.flows[id].tos = tos;
    }
    bench.run(ms(1500 * slowdown));
    bench.drain();
    let stats = ns.stats();
    stats.assert_drained(bench.sent());
    // The bench also counts a packet as lost if its checksum is wrong.
    assert_eq!(stats.get("aqm_drops"), bench.lost());
    let flows = bench.flows.iter();
    let marked = flows.map(|flow| {
        flow.arrivals
            .iter()
            .filter(|packet| packet.tos == CE)
            .count() as u64
    });
    (stats, marked.collect())
}

fn capable_packets_are_marked() {
    let (stats, marked) = stand("", ECT0);
    assert!(marked.iter().all(|&count| count > 0), "marked: {marked:?}");
    assert_eq!(stats.get("ecn_marks"), marked.iter().sum::<u64>());
    assert_eq!(stats.get("ecn_marks"), stats.sum_of_classes("marks"));
    assert_timed!(stats.get("drops") == 0);
}

fn other_packets_are_dropped() {
    for (options, tos, drops) in [("", 0, true), ("noecn", ECT0, true), ("noaqm", ECT0, false)] {
        let (stats, marked) = stand(options, tos);
        assert_eq!(
            (marked, stats.get("ecn_marks")),
            (vec![0, 0], 0),
            "with \"{options}\""
        );
        assert_eq!(stats.get("aqm_drops") > 0, drops, "with \"{options}\"");
    }
}

fn an_unresponsive_flow_hurts_only_itself() {
    let ns = Ns::with_confucius("bandwidth 5mbit limit 500");
    let mut bench = Bench::new(&ns);
    let light = bench.add(1000, Pace::Every(ms(10)));
    let flood = bench.add(1500, Pace::Every(ms(1)));
    let span = bench.run(ms(4000));
    bench.drain();
    assert!(bench.flows[flood].lost() > 1000);
    assert_eq!(bench.flows[light].lost(), 0);
    let worst = bench.flows[light].worst_delay_since(span.start);
    assert!(worst < ms(20), "the light flow waited {worst:?}");
}

fn wash_clears_dscp_and_keeps_ecn() {
    for (option, kept) in [("nowash", 0xff), ("wash", 0x03)] {
        let ns = Ns::with_confucius(option);
        let mut bench = Bench::new(&ns);
        for (src, dst) in FAMILIES {
            for tos in [0xb8, 0xb9, 0x22, 0xff, 0x02] {
                let id = bench.add_between(src, dst, 100, Pace::Off);
                bench.flows[id].tos = tos;
                bench.burst(id, 1);
            }
        }
        bench.drain();
        for flow in &bench.flows {
            let arrived: Vec<_> = flow.arrivals.iter().map(|packet| packet.tos).collect();
            assert_eq!(arrived, [flow.tos & kept], "{option}, from {}", flow.src);
        }
    }
}

fn headers_are_read_and_marked_beneath_pppoe() {
    const SIZE: usize = 1000;
    let [v4, v6] = FAMILIES;
    // PPP's numbers for IPv4 and IPv6, and for its own control messages.
    for ((src, dst), protocol, is_ip) in [(v4, 0x21, true), (v6, 0x57, true), (v4, 0xc021, false)] {
        let ns = Ns::with_confucius("bandwidth 1mbit");
        let end = |address: &str| (address.parse::<std::net::IpAddr>().unwrap(), 9).into();
        let mut frame = frame::build(end(src), end(dst), ECT1, SIZE, &[]);
        // The EtherType, the version and code, the session, the length and the protocol.
        let session: [u16; 5] = [0x8864, 0x1100, 1, SIZE as u16 + 2, protocol];
        frame.splice(12..14, session.into_iter().flat_map(u16::to_be_bytes));
        let bench = Bench::new(&ns);
        (0..10).for_each(|_| bench.send_frame(&frame));
        eventually("the queue drained", || ns.stats().get("qlen") == 0);
        let stats = ns.stats();
        stats.assert_drained(10);
        assert_eq!(stats.get("l4s_marks") > 0, is_ip, "{protocol:#x}");
    }
}
