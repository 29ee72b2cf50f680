// SPDX-License-Identifier: GPL-2.0
//! On the devices that connect homes, and under them, we do no more harm than cake and no less good.

use std::collections::HashSet;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::OwnedFd;

use fastrand::Rng;
use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::socket::{self, AddressFamily, SockFlag, SockProtocol, SockType, sockopt};
use nix::unistd::Pid;

use super::parents;
use crate::rig::ns::{DEV, OURS};
use crate::rig::tunnel::{self, Kind, TUNNEL, Tunnel};
use crate::rig::{eventually, ms};
use crate::{note, tests};

tests! {
    l2tp_fragments_nothing: EVERYWHERE,
    each_is_carried_as_cake_carries_it: PLAIN | DEBUG,
    flows_inside_wireguard_are_kept_apart: PLAIN | DEBUG,
    one_inherited_hash_does_not_join_flows: EVERYWHERE,
}

const SINK: &str = "10.3.0.2:9";
const SINK6: &str = "[fd03::2]:9";

/// What a qdisc tells apart.
#[derive(Clone, Copy, Debug, PartialEq, PartialOrd)]
enum Sees {
    Nothing,
    Flows,
    FlowsAndHosts,
}

/// A name, the tunnel, where its packets go, and what we must see from under it. On a tunnel, we
/// must always see flows and hosts.
const TABLE: [(&str, Kind, &str, Sees); 10] = [
    ("L2TP", tunnel::L2TP, SINK, Sees::Flows),
    ("L2TP over IPv6", tunnel::L2TP_OVER_IPV6, SINK, Sees::Flows),
    ("PPPoE", Kind::Pppoe, SINK, Sees::FlowsAndHosts),
    ("GRE", tunnel::GRE, SINK, Sees::FlowsAndHosts),
    ("6in4", tunnel::SIX_IN_FOUR, SINK6, Sees::FlowsAndHosts),
    ("IP in IPv6", tunnel::IP_IN_IPV6, SINK, Sees::FlowsAndHosts),
    ("IP in IPv6 with NAT", tunnel::IP_IN_IPV6, SINK, Sees::Flows),
    ("VXLAN", tunnel::VXLAN, SINK, Sees::Flows),
    ("VLAN", tunnel::VLAN, SINK, Sees::FlowsAndHosts),
    ("WireGuard", Kind::WireGuard, SINK, Sees::Flows),
];

const PAYLOAD: usize = 1200;
/// One host has this many flows of 12 packets. The other has one of 40, sent last and in aggregates.
const CROWD: u8 = 8;

/// A connected socket gives its packets a hash, as a router's network card does.
fn socket_at_home(tunnel: &Tunnel, sink: SocketAddr, flow: u8) -> UdpSocket {
    let host = if flow < CROWD { 2 } else { 3 };
    let address = match sink {
        SocketAddr::V4(_) => format!("10.1.0.{host}"),
        SocketAddr::V6(_) => format!("fd01::{host}"),
    };
    let bind = || UdpSocket::bind((address, 10000 + u16::from(flow)));
    let socket = tunnel.home.within(bind).unwrap();
    socket::setsockopt(&socket, sockopt::SndBufForce, &(1 << 28)).unwrap();
    socket::setsockopt(&socket, sockopt::UdpGsoSegment, &(PAYLOAD as i32)).unwrap();
    socket.connect(sink).unwrap();
    socket
}

/// Returns the payloads, each of which starts with its flow's number.
fn send(tunnel: &Tunnel, sink: SocketAddr) -> Vec<Vec<u8>> {
    let (mut sent, mut rng) = (Vec::new(), Rng::with_seed(13));
    for flow in 0..=CROWD {
        let socket = socket_at_home(tunnel, sink, flow);
        let (writes, segments) = if flow < CROWD { (12, 1) } else { (10, 4) };
        for _ in 0..writes {
            let mut bytes = vec![0; segments * PAYLOAD];
            rng.fill(&mut bytes);
            bytes.iter_mut().step_by(PAYLOAD).for_each(|at| *at = flow);
            socket.send(&bytes).unwrap();
            sent.extend(bytes.chunks(PAYLOAD).map(Vec::from));
        }
    }
    sent
}

/// Gets UDP packets with their headers, which for IPv6 start at UDP's.
fn raw_socket(tunnel: &Tunnel, sink: SocketAddr) -> UdpSocket {
    let family = match sink {
        SocketAddr::V4(_) => AddressFamily::Inet,
        SocketAddr::V6(_) => AddressFamily::Inet6,
    };
    let open = || {
        socket::socket(
            family,
            SockType::Raw,
            SockFlag::SOCK_CLOEXEC,
            SockProtocol::Udp,
        )
    };
    let fd: OwnedFd = tunnel.far.within(open).unwrap();
    socket::setsockopt(&fd, sockopt::RcvBufForce, &(1 << 26)).unwrap();
    socket::setsockopt(&fd, sockopt::BindToDevice, &TUNNEL.into()).unwrap();
    let socket = UdpSocket::from(fd);
    socket.set_read_timeout(Some(ms(20_000))).unwrap();
    socket
}

fn payload(packet: &[u8]) -> &[u8] {
    &packet[packet.len().saturating_sub(PAYLOAD)..]
}

struct Outcome {
    /// Sorted, and without what differs from run to run.
    packets: Vec<Vec<u8>>,
    fragmented: u64,
    sees: Sees,
}

/// Queues every packet behind `first`, a crawling qdisc, and lets them go with the change `then`.
fn carry(tunnel: &Tunnel, sink: SocketAddr, device: &str, [first, then]: [&str; 2]) -> Outcome {
    let (router, before) = (&tunnel.router, tunnel.fragmented());
    let (raw, place) = (
        raw_socket(tunnel, sink),
        format!("dev {device} root handle {OURS}"),
    );
    router.tc(&format!("qdisc add {place} {first}"));
    let mut sent = send(tunnel, sink);
    eventually("the packets reached the qdisc", || {
        let stats = router.stats_on(device);
        stats.get("qlen") + stats.get("packets") >= sent.len() as u64
    });
    router.tc(&format!("qdisc change {place} {then}"));

    let mut packets = Vec::new();
    while packets.len() < sent.len() {
        let mut packet = vec![0; 2000];
        let length = raw.recv(&mut packet).unwrap_or_else(|_| {
            panic!(
                "{first} on {device}: {} of {} arrived",
                packets.len(),
                sent.len()
            )
        });
        packet.truncate(length);
        if sink.is_ipv4() {
            // The identification, and the checksum, which the far end has verified.
            [4, 5, 10, 11].into_iter().for_each(|at| packet[at] = 0);
        }
        packets.push(packet);
    }
    router.tc(&format!("qdisc del dev {device} root"));

    // The first 64 packets of a FIFO are of six flows. Confucius looks a flow's hosts up once it
    // has lasted an epoch. Of the 48 packets after the first 36, the single flow gets 5 if flows
    // share the link, and 24 if hosts do.
    let order: Vec<_> = packets.iter().map(|each| payload(each)[0]).collect();
    let flows = order[..64].iter().collect::<HashSet<_>>().len();
    let single = order[36..][..48]
        .iter()
        .filter(|&&flow| flow == CROWD)
        .count();
    let sees = match (flows > CROWD.into(), single >= 16) {
        (false, _) => Sees::Nothing,
        (true, false) => Sees::Flows,
        (true, true) => Sees::FlowsAndHosts,
    };

    // The sorts are stable, so each flow must also have kept its order.
    packets.sort_by_key(|packet| payload(packet)[0]);
    sent.sort_by_key(|payload| payload[0]);
    let arrived: Vec<_> = packets.iter().map(|packet| payload(packet)).collect();
    let is_intact = |payload: &Vec<u8>| arrived.contains(&&payload[..]);
    assert!(
        sent.iter().all(is_intact),
        "{first} on {device}: payloads changed"
    );
    assert!(arrived == sent, "{first} on {device}: a flow was reordered");
    Outcome {
        packets,
        fragmented: tunnel.fragmented() - before,
        sees,
    }
}

const CAKE: [&str; 2] = [
    "cake bandwidth 8kbit besteffort nat dual-srchost interplanetary",
    "cake bandwidth 10mbit",
];
/// The guard would try flows this short as calls, and let the whole of each go first.
const CONFUCIUS: [&str; 2] = [
    "confucius bandwidth 8kbit nat dual-srchost noaqm noguard",
    "confucius bandwidth 10mbit",
];
/// It has one queue, and would drop what waits long.
const CSAQM: [&str; 2] = ["csaqm bandwidth 10mbit threshold 10s", "csaqm"];

/// Keeps this thread, and all that it starts, on one CPU. Each CPU has its own queue for what a
/// veth receives, so packets that are sent from two may pass each other there.
fn stay_on_one_cpu() {
    let mut cpus = CpuSet::new();
    cpus.set(0).unwrap();
    sched_setaffinity(Pid::from_raw(0), &cpus).unwrap();
}

fn each_is_carried_as_cake_carries_it() {
    stay_on_one_cpu();
    let mut faults = Vec::new();
    for (name, kind, sink, from_under) in TABLE {
        let tunnel = Tunnel::new(kind, sink);
        if name.ends_with("with NAT") {
            tunnel.masquerade();
        }
        for (place, device, least) in [
            ("on", TUNNEL, Sees::FlowsAndHosts),
            ("under", DEV, from_under),
        ] {
            let [cake, ours, csaqm] = [CAKE, CONFUCIUS, CSAQM]
                .map(|qdisc| carry(&tunnel, sink.parse().unwrap(), device, qdisc));
            note!(
                "{place} {name}: cake sees {:?}, confucius {:?}",
                cake.sees,
                ours.sees
            );
            if ours.sees < cake.sees || ours.sees < least {
                faults.push(format!("{place} {name}, confucius sees {:?}", ours.sees));
            }
            for (qdisc, outcome) in [("confucius", ours), ("csaqm", csaqm)] {
                if outcome.packets != cake.packets {
                    faults.push(format!("{place} {name}, {qdisc} changes headers"));
                }
                if outcome.fragmented > cake.fragmented {
                    let count = outcome.fragmented;
                    faults.push(format!("{place} {name}, {qdisc} fragments {count}"));
                }
            }
        }
    }
    assert!(faults.is_empty(), "{faults:#?}");
}

/// L2TP hands a packet's control block to IP as the qdisc left it, also after a parent's peek.
fn l2tp_fragments_nothing() {
    for kind in [tunnel::L2TP, tunnel::L2TP_OVER_IPV6] {
        let tunnel = Tunnel::new(kind, SINK);
        let (router, socket) = (&tunnel.router, tunnel.router.udp(0));
        for (parent, leaf) in [
            (None, "confucius noaqm"),
            (None, "csaqm threshold 10s"),
            (None, "csaqm_marker"),
            (Some("tbf"), "confucius noaqm"),
        ] {
            match parent {
                Some(parent) => parents::build_on(router, TUNNEL, parent, "100mbit", leaf),
                None => drop(router.tc(&format!("qdisc add dev {TUNNEL} root {leaf}"))),
            }
            for port in 0..100 {
                tunnel.home.udp(0).send_to(&[0; PAYLOAD], SINK).unwrap();
                socket
                    .send_to(&[0; PAYLOAD], ("10.3.0.2", 20000 + port))
                    .unwrap();
            }
            eventually("the queue drained", || {
                router.qdiscs(TUNNEL)[0].get("qlen") == 0
            });
            assert!(router.qdiscs(TUNNEL)[0].get("packets") >= 200);
            assert_eq!(tunnel.fragmented(), 0, "under {leaf}");
            router.tc(&format!("qdisc del dev {TUNNEL} root"));
        }
    }
}

/// Queues ten packets from each of five flows beneath the tunnel, and counts the queues.
fn assert_five_flows(tunnel: &Tunnel, mut send: impl FnMut(usize)) {
    let router = &tunnel.router;
    router.tc(&format!(
        "qdisc add dev {DEV} root handle {OURS} confucius bandwidth 8kbit noaqm"
    ));
    (0..50).for_each(|packet| send(packet % 5));
    eventually("the packets were queued", || {
        router.stats().get("qlen") > 40
    });
    let classes = router.classes();
    // ARP and the like have queues too, but never several packets in one.
    let is_long = |line: &&str| (5..=10).any(|packets| line.contains(&format!("b {packets}p ")));
    assert_eq!(classes.lines().filter(is_long).count(), 5, "{classes}");
    router.tc(&format!("qdisc del dev {DEV} root"));
}

fn flows_inside_wireguard_are_kept_apart() {
    let tunnel = Tunnel::new(Kind::WireGuard, SINK);
    let sockets = [(); 5].map(|()| tunnel.router.udp(0));
    assert_five_flows(&tunnel, |flow| {
        sockets[flow].send_to(&[0; 1000], SINK).unwrap();
    });
}

/// A connected socket leaves its one hash on every packet, wherever that is sent, as some mesh and
/// tunnel devices do. We read plain UDP ourselves, and GRE through the kernel's dissector.
fn one_inherited_hash_does_not_join_flows() {
    let tunnel = Tunnel::new(tunnel::GRE, SINK);
    let socket = tunnel.router.udp(0);
    socket.connect(SINK).unwrap();
    for far in ["10.2.0.2", "10.3.0.2"] {
        let _sinks: Vec<_> = (100..105)
            .map(|port| tunnel.far.within(|| UdpSocket::bind((far, port))).unwrap())
            .collect();
        assert_five_flows(&tunnel, |flow| {
            socket
                .send_to(&[0; 1000], (far, 100 + flow as u16))
                .unwrap();
        });
    }
}
