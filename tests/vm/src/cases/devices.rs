// SPDX-License-Identifier: GPL-2.0
//! Other places to hang: under mq, on an IFB, as the default qdisc, with a size table.

use std::net::UdpSocket;

use super::parents;
use crate::rig::bench::{Bench, Pace};
use crate::rig::kernel::{self, Setting};
use crate::rig::ns::{DEV, FAR_AWAY, MAC, Ns, OURS};
use crate::rig::tcp::Path;
use crate::rig::{eventually, ms};
use crate::{assert_timed, note, tests};

tests! {
    under_mq_each_queue_has_its_own: EVERYWHERE,
    on_an_ifb: EVERYWHERE,
    as_the_default_qdisc: EVERYWHERE,
    with_a_size_table: EVERYWHERE,
    segments_keep_a_size_table: EVERYWHERE,
    tcp_stays_within_an_adsl_line: PLAIN,
}

/// Sends what [`DEV`] receives through confucius on a device named `ifb`.
pub fn redirect_to_ifb(ns: &Ns, options: &str) {
    ns.ip("link add ifb up type ifb");
    ns.tc(&format!(
        "qdisc add dev ifb root handle {OURS} confucius {options}; qdisc add dev {DEV} ingress; \
         filter add dev {DEV} ingress matchall action mirred egress redirect dev ifb"
    ));
}

/// Sends from many flows, and checks that each of the four leaves of `mq` carried some.
fn spread_over_four_queues(ns: &Ns) {
    let mut bench = Bench::new(ns);
    for id in 0..100 {
        bench.add(500, Pace::Off);
        bench.burst(id, 3);
    }
    bench.drain();
    assert_eq!(bench.lost(), 0);
    let qdiscs = ns.qdiscs(DEV);
    let leaves = qdiscs.iter().filter(|qdisc| qdisc.0["kind"] == "confucius");
    let carried: Vec<_> = leaves.map(|leaf| leaf.get("packets")).collect();
    assert!(
        carried.len() == 4 && !carried.contains(&0),
        "the leaves carried {carried:?}"
    );
    assert_eq!(
        [
            carried.iter().sum(),
            qdiscs[0].get("packets"),
            qdiscs[0].get("qlen")
        ],
        [300, 300, 0]
    );
}

fn under_mq_each_queue_has_its_own() {
    let ns = Ns::new();
    ns.ip(&format!("link add {DEV} up numtxqueues 4 type dummy"));
    ns.tc(&format!("qdisc add dev {DEV} root handle 1: mq"));
    for queue in 1..=4 {
        ns.tc(&format!(
            "qdisc add dev {DEV} parent 1:{queue} confucius bandwidth 5mbit noaqm"
        ));
    }
    spread_over_four_queues(&ns);
}

fn on_an_ifb() {
    let ns = Ns::new();
    ns.ip(&format!(
        "link add {DEV} address {MAC} up type veth peer name isp; link set isp up"
    ));
    redirect_to_ifb(&ns, "bandwidth 4mbit ingress overhead 0");
    let mut bench = Bench::between(&ns, "isp", "ifb");
    let light = bench.add(100, Pace::Every(ms(20)));
    let bulk = bench.add(1000, Pace::Window(4));
    let span = bench.run(ms(2000));
    bench.drain();
    let mbit = (bench.flows[light].arrived_in(&span) + 10 * bench.flows[bulk].arrived_in(&span))
        as f64
        * 400e-6;
    assert_timed!((3.96..4.02).contains(&mbit), "{mbit} Mbit/s");
    assert_timed!(bench.flows[light].worst_delay_since(span.start) < ms(5));
    assert_eq!(bench.flows[light].lost(), 0);
    ns.stats_on("ifb").assert_drained(bench.sent());
}

fn as_the_default_qdisc() {
    kernel::unload();
    let setting = Setting::new("/proc/sys/net/core/default_qdisc", "confucius");
    assert!(!kernel::try_unload(), "the default qdisc could be unloaded");
    // Unlike a dummy, an IFB gets the default qdisc.
    let ns = Ns::new();
    ns.ip(&format!(
        "link add {DEV} up numtxqueues 4 type ifb; link add single up type ifb"
    ));
    let single = &ns.qdiscs("single")[0];
    assert_eq!(single.0["kind"], "confucius");
    assert_eq!(single.options()["bandwidth"], "unlimited");
    spread_over_four_queues(&ns);
    drop((setting, ns));
    kernel::unload();
}

/// A size table sets the length that we see, and can make it far larger than any packet.
fn with_a_size_table() {
    for (overhead, options) in [
        (986, "bandwidth 8mbit"),
        (1_000_000, ""),
        (1_000_000, "bandwidth 8gbit"),
    ] {
        let ns = Ns::with_device();
        ns.tc(&format!("qdisc add dev {DEV} root handle {OURS} stab overhead {overhead} confucius noaqm {options}"));
        let mut bench = Bench::new(&ns);
        for id in 0..4 {
            bench.add(1000, Pace::Off);
            bench.burst(id, 25);
        }
        bench.drain();
        let stats = ns.stats();
        stats.assert_drained(100);
        assert_eq!(stats.get("bytes"), 100 * (1014 + overhead));
        if overhead == 986 {
            let times = bench.departures();
            assert_timed!((ms(196)..ms(200)).contains(&(times[99] - times[0])));
        }
    }
}

/// SQM's `simplest.qos` on ADSL: the root's size table counts the cells that each packet takes.
fn htb_for_adsl(ns: &Ns, leaf: &str) {
    ns.tc(&format!(
        "qdisc replace dev {DEV} root handle 1: stab overhead 40 linklayer atm htb default 1; \
         class add dev {DEV} parent 1: classid 1:1 htb rate 20mbit quantum 1514; \
         qdisc add dev {DEV} parent 1:1 handle {OURS} {leaf}"
    ));
}

fn segments_keep_a_size_table() {
    // The fast ones would keep these aggregates whole, were it not for the table.
    for leaf in [
        "confucius",
        "confucius bandwidth 10gbit",
        "csaqm",
        "csaqm bandwidth 10gbit",
        "csaqm_marker",
    ] {
        // The larger goes past the end of the table.
        for size in [1000, 3000] {
            let ns = Ns::with_device();
            htb_for_adsl(&ns, leaf);
            let charged = |socket: UdpSocket, writes: &[usize]| {
                let before = ns.stats().get("bytes");
                for &bytes in writes {
                    socket.send_to(&vec![0; bytes], FAR_AWAY).unwrap();
                }
                eventually("the queue drained", || ns.stats().get("qlen") == 0);
                parents::assert_tree_agrees(&ns, &["qlen", "backlog", "bytes"], leaf);
                ns.stats().get("bytes") - before
            };
            ns.ip(&format!("link set {DEV} mtu 9000"));
            let one_by_one = charged(ns.udp(0), &[size, size, size, 100]);
            assert_eq!(one_by_one % 53, 0, "the table is not in use");
            let together = charged(ns.udp(size as i32), &[3 * size + 100]);
            assert_eq!(together, one_by_one, "under {leaf}");
        }
    }
}

fn tcp_stays_within_an_adsl_line() {
    let path = Path::new("pfifo", ms(20));
    htb_for_adsl(&path.router, "confucius");
    let download = path.download("cubic");
    std::thread::sleep(ms(2000));
    let mbit = download.goodput(ms(4000)) / 1e6;
    note!("{mbit:.2} Mbit/s");
    // A frame of 1,514 bytes and its overhead fill 33 cells, and carry 1,448: 16.56 Mbit/s.
    assert!((15.5..16.7).contains(&mbit));
}
