// SPDX-License-Identifier: GPL-2.0
//! DiffServ tins, filters and cake's other ways to divide a link, each beside cake itself.

use std::process::Command;
use std::thread::sleep;

use lab::net::Transfer;

use crate::rig::bench::{Bench, Pace};
use crate::rig::cake::{OUR_SERVERS, Server};
use crate::rig::ns::{DEV, FAR_AWAY, Ns, OURS};
use crate::rig::replay::{TOO_LATE, call_meets_page};
use crate::rig::stats::Stats;
use crate::rig::tcp::Path;
use crate::rig::tool::output;
use crate::rig::{frame, ms};
use crate::{assert_timed, note, tests};

tests! {
    every_code_point_has_cakes_tin: QUICK | PLAIN,
    downloads_share_the_link_as_under_cake: PLAIN,
    floods_share_the_link_as_under_cake: PLAIN,
    filters_and_modes_choose_the_flow_as_in_cake: PLAIN,
    actions_may_drop_or_steal: EVERYWHERE,
    an_aggregate_keeps_its_filters_flow: EVERYWHERE,
    a_call_is_protected_in_any_tin: PLAIN,
    changes_of_mode_lose_no_packet: EVERYWHERE,
    the_ack_filter_frees_a_slow_upload: PLAIN,
    the_aggressive_ack_filter_does_too: PLAIN,
    the_rate_follows_the_link_before: PLAIN,
    fast_links_are_filled: PLAIN,
}

/// Each mode, with a DSCP for each of its tins.
const MODES: [(&str, &[u8]); 4] = [
    ("diffserv3", &[8, 0, 46]),
    ("diffserv4", &[8, 0, 34, 46]),
    ("diffserv8", &[1, 8, 0, 34, 18, 16, 46, 48]),
    ("precedence", &[0, 8, 16, 24, 32, 40, 48, 56]),
];

fn tins(stats: &Stats, key: &str) -> Vec<u64> {
    let tins = stats.0["tins"].as_array().unwrap().iter();
    tins.map(|tin| tin[key].as_u64().unwrap()).collect()
}

fn every_code_point_has_cakes_tin() {
    // Sizes that differ in one bit each tell in one reading where each of eight packets went.
    let bytes_by_tin = |kind: &str| {
        let mut readings = Vec::new();
        for (mode, _) in MODES {
            let ns = Ns::with(&format!("{kind} {mode} wash"));
            let bench = Bench::new(&ns);
            for dscp in 0..64_u8 {
                for (src, dst) in [("10.1.0.2:1", "10.2.0.2:2"), ("[fd00::1]:1", "[fd00::2]:2")] {
                    let (src, dst) = (src.parse().unwrap(), dst.parse().unwrap());
                    let size = 512 - frame::ETHERNET_HEADER + (1 << (dscp % 8));
                    bench.send_frame(&frame::build(src, dst, dscp << 2 | 2, size, &[]));
                }
                if dscp % 8 == 7 {
                    readings.push((mode, dscp, tins(&ns.stats(), "sent_bytes")));
                }
            }
            let arp = [[2; 12].as_slice(), &[0x08, 0x06], &[0; 28]].concat();
            bench.send_frame(&arp);
            readings.push((mode, u8::MAX, tins(&ns.stats(), "sent_bytes")));
        }
        readings
    };
    let cakes = Server::Cake.serve(bytes_by_tin);
    for server in OUR_SERVERS {
        for (ours, cakes) in server.serve(bytes_by_tin).iter().zip(&cakes) {
            assert_eq!(ours, cakes, "{server:?}");
        }
    }
}

/// Runs `measure` under cake and under us, and holds each share to within `tolerance` of cake's.
#[track_caller]
fn assert_shares_as_cake(
    case: &str,
    servers: &[Server],
    tolerance: f64,
    measure: impl Fn(&str) -> Vec<f64>,
) {
    let cakes = Server::Cake.serve(&measure);
    for server in servers {
        let ours = server.serve(&measure);
        let gaps = ours
            .iter()
            .zip(&cakes)
            .map(|(ours, cakes)| (ours - cakes).abs());
        let worst = gaps.fold(0.0, f64::max);
        note!(
            "{case}: {server:?} is within {:.1}% of {cakes:.3?}",
            100.0 * worst
        );
        assert!(worst <= tolerance, "{ours:.3?}");
    }
}

/// Two downloads in each tin, which they choose in each of the ways that there are.
fn downloads_share_the_link_as_under_cake() {
    const RATE: f64 = 10e6;
    for (mode, dscps) in MODES {
        for way in ["dscp", "wash", "fwmark 0xf0", "filter"] {
            let measure = |kind: &str| {
                let path = Path::new(&format!("{kind} bandwidth 10mbit besteffort"), ms(20));
                let pairs: Vec<_> = (dscps.iter())
                    .map(|_| [(); 2].map(|()| path.download("cubic")))
                    .collect();
                let mut rules =
                    "add table ip t; add chain ip t c { type filter hook forward priority 0; }"
                        .to_owned();
                for ((tin, dscp), pair) in (1..).zip(dscps).zip(&pairs) {
                    for Transfer { port, .. } in pair {
                        let rule = format!("; add rule ip t c tcp dport {port}");
                        match way {
                            "filter" => drop(path.router.tc(&format!(
                                "filter add dev {DEV} parent {OURS} prio 1 protocol ip u32 \
                                 match ip dport {port} 0xffff action skbedit priority {OURS}{tin}"
                            ))),
                            "dscp" | "wash" => rules += &format!("{rule} ip dscp set {dscp}"),
                            _ => rules += &format!("{rule} meta mark set {}", tin << 4 | 0x101),
                        }
                    }
                }
                path.router
                    .within(|| output(Command::new("nft").arg(rules)));
                let option = if matches!(way, "dscp" | "filter") {
                    ""
                } else {
                    way
                };
                path.router.change_kind(kind, &format!("{mode} {option}"));
                sleep(ms(2000));
                let received = || {
                    pairs
                        .iter()
                        .map(|[a, b]| (a.received() + b.received()) as f64)
                };
                let before: Vec<_> = received().collect();
                sleep(ms(4000));
                let shares = received()
                    .zip(before)
                    .map(|(now, before)| (now - before) * 8.0 / 4.0 / RATE);
                let shares: Vec<_> = shares.collect();
                assert!(
                    shares.iter().sum::<f64>() > 0.85,
                    "the link is not full: {shares:?}"
                );
                shares
            };
            assert_shares_as_cake(
                &format!("{mode} by {way}"),
                &[Server::Confucius],
                0.05,
                measure,
            );
        }
    }
}

fn shares(bench: &mut Bench) -> Vec<f64> {
    bench.run(ms(1500));
    let span = bench.run(ms(2000));
    (0..bench.flows.len())
        .map(|id| bench.share(id, &span))
        .collect()
}

/// With our shaper, and without it under HTB, where the thresholds are weights.
fn floods_share_the_link_as_under_cake() {
    for (mode, dscps) in MODES {
        for shaped in [true, false] {
            let measure = |kind: &str| {
                let ns = Ns::with_device();
                ns.tc(&match shaped {
                    true => format!(
                        "qdisc add dev {DEV} root handle {OURS} {kind} bandwidth 10mbit {mode}"
                    ),
                    false => format!(
                        "qdisc add dev {DEV} root handle 1: htb default 1; \
                         class add dev {DEV} parent 1: classid 1:1 htb rate 10mbit; \
                         qdisc add dev {DEV} parent 1:1 handle {OURS} {kind} {mode}"
                    ),
                });
                let mut bench = Bench::new(&ns);
                for dscp in dscps {
                    let id = bench.add(1500, Pace::Window(6));
                    bench.flows[id].tos = dscp << 2;
                }
                shares(&mut bench)
            };
            assert_shares_as_cake(
                &format!("{mode}, shaped: {shaped}"),
                &[Server::StandIn],
                0.05,
                measure,
            );
        }
    }
}

/// Five flows between two sources and two destinations, with filters for some of their ports.
fn filters_and_modes_choose_the_flow_as_in_cake() {
    let cases: [(&str, &[&str]); 8] = [
        ("flowblind", &[]),
        ("srchost", &[]),
        ("dsthost", &[]),
        ("hosts", &[]),
        ("flows", &["0:7", "0:7", "0:7"]),
        ("flows", &["0:401", "0:401", "0:401"]),
        ("dual-srchost", &["1:0", "2:0", "2:0", "2:0", "2:0"]),
        ("srchost", &["1:0", "2:0", "2:0", "3:0", "3:0"]),
    ];
    for (mode, classes) in cases {
        let measure = |kind: &str| {
            let ns = Ns::with(&format!(
                "{kind} besteffort bandwidth 10mbit rtt 10s {mode}"
            ));
            let mut bench = Bench::new(&ns);
            for (src, dst) in [(1, 1), (1, 1), (1, 1), (1, 2), (2, 1)] {
                let (src, dst) = (format!("10.1.0.{src}"), format!("10.2.1.{dst}"));
                bench.add_between(&src, &dst, 1500, Pace::Window(6));
            }
            for (flow, class) in bench.flows.iter().zip(classes) {
                ns.tc(&format!(
                    "filter add dev {DEV} parent {OURS} prio 1 protocol ip u32 \
                     match ip dport {} 0xffff classid {class}",
                    flow.dst.port()
                ));
            }
            shares(&mut bench)
        };
        assert_shares_as_cake(&format!("{mode} {classes:?}"), &OUR_SERVERS, 0.02, measure);
    }
}

fn actions_may_drop_or_steal() {
    let outcome = |kind: &str| {
        let ns = Ns::with(kind);
        ns.ip("link add other up type dummy");
        let mut bench = Bench::new(&ns);
        let actions = [
            "drop",
            "mirred egress redirect dev other",
            "mirred egress mirror dev other",
            "pass",
        ];
        for action in actions {
            let id = bench.add(100, Pace::Off);
            ns.tc(&format!(
                "filter add dev {DEV} parent {OURS} prio 1 protocol ip u32 \
                 match ip dport {} 0xffff action {action}",
                bench.flows[id].dst.port()
            ));
            bench.burst(id, 3);
        }
        ns.tc(&format!("filter del dev {DEV} parent {OURS}"));
        bench.burst(0, 1);
        let stats = ns.stats();
        ["packets", "drops", "qlen"].map(|key| stats.get(key))
    };
    for server in [Server::Cake, Server::StandIn, Server::Confucius] {
        assert_eq!(server.serve(outcome), [7, 3, 0], "{server:?}");
    }
}

fn an_aggregate_keeps_its_filters_flow() {
    let ns = Ns::with_confucius("bandwidth 8kbit diffserv3");
    ns.tc(&format!(
        "filter add dev {DEV} parent {OURS} matchall classid 0:5 action skbedit priority {OURS}3"
    ));
    for _ in 0..2 {
        ns.udp(1000).send_to(&[0; 8000], FAR_AWAY).unwrap();
    }
    let flows = ns.flows();
    assert_eq!(flows.len(), 1, "{flows:?}");
    assert_eq!(flows[0].get("tin"), "3");
    assert!(tins(&ns.stats(), "backlog")[2] > 8000);
}

fn a_call_is_protected_in_any_tin() {
    // The call's DSCP and the page's. In diffserv8, the page alone would starve the call.
    let cases = [
        ("diffserv3", 0, 0),
        ("diffserv3", 8, 0),
        ("diffserv3", 0, 8),
        ("diffserv4", 0, 34),
        ("diffserv4", 8, 46),
        ("diffserv4", 34, 34),
        ("diffserv8", 0, 18),
    ];
    for (mode, call, page) in cases {
        let worst = |kind: &str| {
            let ns = Ns::with(&format!("{kind} bandwidth 10mbit {mode}"));
            let mut bench = Bench::new(&ns);
            for id in 0..41 {
                bench.add(1500, Pace::Off);
                bench.flows[id].tos = if id == 0 { call } else { page } << 2;
            }
            call_meets_page(&mut bench)
        };
        let waits = OUR_SERVERS.map(|server| server.serve(worst));
        note!("{mode}, a call with DSCP {call} and a page with {page}: at worst {waits:.0?}");
        assert!(waits.iter().all(|&wait| wait < TOO_LATE));
    }
}

fn changes_of_mode_lose_no_packet() {
    let ns = Ns::with_confucius("bandwidth 8kbit noaqm");
    let (socket, rng) = (ns.udp(0), &mut fastrand::Rng::with_seed(9));
    let words =
        "besteffort diffserv3 diffserv4 diffserv8 precedence ack-filter no-ack-filter hosts flows";
    for _ in 0..40 {
        for _ in 0..5 {
            let tos = i32::from(rng.u8(..64)) << 2;
            nix::sys::socket::setsockopt(&socket, nix::sys::socket::sockopt::Ipv4Tos, &tos)
                .unwrap();
            socket.send_to(&[0; 1000], FAR_AWAY).unwrap();
        }
        let word = super::random::one_of(rng, words);
        ns.change(&format!("{word} buckets {}", 64 << rng.u8(..2)));
    }
    ns.change("diffserv8 buckets 32768");
    ns.change("unlimited");
    crate::rig::eventually("the queue drained", || ns.stats().get("qlen") == 0);
    let stats = ns.stats();
    stats.assert_drained(200);
    assert_eq!(stats.get("drops"), 0);
    assert_eq!(stats.sum_of_classes("sent_bytes"), stats.get("bytes"));
}

/// On 100/2 Mbit/s, with four transfers each way.
fn compare_ack_filters(filter: &str) {
    let goodput = |kind: &str| {
        let path = Path::new(&format!("{kind} bandwidth 100mbit"), ms(20));
        let up = format!("qdisc add dev lan root handle {OURS} {kind} bandwidth 2mbit {filter}");
        path.router.tc(&up);
        // As from a real link: the receiver sees single packets, and acknowledges every other one.
        for ns in [&path.server, &path.client] {
            ns.ip("link set eth gso_max_segs 1");
        }
        let server = (&path.server.namespace, "10.1.0.2".parse().unwrap());
        let upload = || Transfer::start(&path.client.namespace, server, "cubic", ms(0)).unwrap();
        let both = [
            [(); 4].map(|()| path.download("cubic")),
            [(); 4].map(|()| upload()),
        ];
        let received = || {
            both.each_ref()
                .map(|way| way.iter().map(Transfer::received).sum::<u64>())
        };
        sleep(ms(3000));
        let before = received();
        sleep(ms(5000));
        let after = received();
        [0, 1].map(|way| (after[way] - before[way]) as f64 * 8.0 / 5e6)
    };
    let (cakes, ours) = (
        Server::Cake.serve(goodput),
        Server::Confucius.serve(goodput),
    );
    note!("{filter}: {ours:.2?} Mbit/s down and up, and under cake {cakes:.2?}");
    assert!(
        ours.iter()
            .zip(cakes)
            .all(|(ours, cakes)| *ours >= 0.97 * cakes)
    );
}

fn the_ack_filter_frees_a_slow_upload() {
    compare_ack_filters("ack-filter");
}

fn the_aggressive_ack_filter_does_too() {
    compare_ack_filters("ack-filter-aggressive");
}

fn the_rate_follows_the_link_before() {
    let estimate = |kind: &str| {
        let ns = Ns::with(&format!("{kind} bandwidth 2mbit autorate-ingress"));
        let mut bench = Bench::new(&ns);
        bench.add(1236, Pace::Off);
        // A radio link at 10 Mbit/s: four frames of 1,250 bytes every 4 ms.
        let start = crate::rig::bench::now();
        for step in 1..1000 {
            bench.burst(0, 4);
            bench.run((start + step * ms(4)).saturating_sub(crate::rig::bench::now()));
        }
        vec![ns.stats().options()["bandwidth"].as_f64().unwrap() * 8.0 / 10e6]
    };
    assert_shares_as_cake("autorate-ingress", &OUR_SERVERS, 0.03, estimate);
}

fn fast_links_are_filled() {
    for mbit in [2500, 10_000] {
        let path = Path::new(&format!("confucius bandwidth {mbit}mbit"), ms(10));
        for ns in [&path.server, &path.client] {
            for name in ["ipv4/tcp_rmem", "ipv4/tcp_wmem"] {
                ns.sysctl(name, "4096 131072 67108864");
            }
        }
        let downloads = [(); 4].map(|()| path.download("cubic"));
        sleep(ms(600));
        let before = path.router.stats();
        let (start, _) = (std::time::Instant::now(), sleep(ms(400)));
        let after = path.router.stats();
        let bits = (after.get("bytes") - before.get("bytes")) as f64 * 8.0;
        let share = bits / start.elapsed().as_secs_f64() / (f64::from(mbit) * 1e6);
        note!(
            "{mbit} Mbit/s: {:.1}% of the link, {} drops at a limit",
            100.0 * share,
            after.get("overlimit_drops")
        );
        drop(downloads);
        assert_timed!(share > 0.95);
    }
}
