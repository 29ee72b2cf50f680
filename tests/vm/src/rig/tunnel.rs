// SPDX-License-Identifier: GPL-2.0
//! A home behind a router that reaches its provider through a tunnel.
//!
//! ```text
//! home: eth --- lan :router: tunnel ============ tunnel :far
//! 10.1.0.2, .3               10.3.0.1          10.3.0.2
//!                               wan ------------ wan
//!                            10.2.0.1          10.2.0.2
//! ```
//!
//! Each network `10.N.0.0` has the IPv6 twin `fd0N::`. The router tracks connections, as OpenWrt does.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::process::{Child, Command, Stdio};

use super::ns::{DEV, Ns};
use super::tool::output;
use super::{eventually, ms};

pub const TUNNEL: &str = "tunnel";

#[derive(Clone, Copy)]
pub enum Kind {
    /// Commands for `ip`, in which THIS and THAT are the last parts of the two ends' addresses.
    Ip(&'static str),
    Pppoe,
    WireGuard,
}

pub const L2TP: Kind = Kind::Ip(
    "l2tp add tunnel tunnel_id 1 peer_tunnel_id 1 local 10.2.0.THIS remote 10.2.0.THAT \
     udp_sport 1701 udp_dport 1701; \
     l2tp add session name tunnel tunnel_id 1 session_id 1 peer_session_id 1",
);
pub const L2TP_OVER_IPV6: Kind = Kind::Ip(
    "l2tp add tunnel tunnel_id 1 peer_tunnel_id 1 local fd02::THIS remote fd02::THAT \
     udp_sport 1701 udp_dport 1701; \
     l2tp add session name tunnel tunnel_id 1 session_id 1 peer_session_id 1",
);
pub const GRE: Kind = Kind::Ip("link add tunnel type gre local 10.2.0.THIS remote 10.2.0.THAT");
pub const SIX_IN_FOUR: Kind =
    Kind::Ip("link add tunnel type sit local 10.2.0.THIS remote 10.2.0.THAT");
pub const IP_IN_IPV6: Kind = Kind::Ip(
    "link add tunnel type ip6tnl mode ipip6 local fd02::THIS remote fd02::THAT encaplimit none",
);
pub const VXLAN: Kind =
    Kind::Ip("link add tunnel type vxlan id 7 local 10.2.0.THIS remote 10.2.0.THAT dstport 4789");
pub const VLAN: Kind = Kind::Ip("link add tunnel link wan type vlan id 7");

pub struct Tunnel {
    pub home: Ns,
    pub router: Ns,
    pub far: Ns,
    /// At the far end, so that what arrives causes no ICMP error.
    pub sink: UdpSocket,
    daemons: Vec<Child>,
}

fn address(ns: &Ns, device: &str, net: u8, host: u8) {
    ns.ip(&format!(
        "link set dev {device} up; address replace 10.{net}.0.{host}/24 dev {device}; \
         address replace fd0{net}::{host}/64 dev {device} nodad"
    ));
}

fn mac(end: u8) -> String {
    format!("02:00:00:00:00:0{end}")
}

/// With a session's number given, pppd needs no access concentrator.
fn start_pppd(ns: &Ns, this: u8, that: u8) -> Child {
    let options = format!(
        "plugin rp-pppoe.so nic-{DEV} rp_pppoe_sess 1:{} ifname {TUNNEL} \
         10.3.0.{this}:10.3.0.{that} nodetach noauth noccp novj noipv6 lcp-echo-interval 0",
        mac(that)
    );
    let mut pppd = Command::new("pppd");
    pppd.args(options.split_whitespace()).stdout(Stdio::null());
    ns.within(|| pppd.spawn()).expect("pppd")
}

fn add_wireguard(ends: [&Ns; 2]) {
    let keys = [1, 2].map(|end| {
        let file = format!("/run/wg{end}.key");
        fs::write(&file, output(Command::new("wg").arg("genkey"))).unwrap();
        let private = fs::File::open(&file).unwrap();
        let public = output(Command::new("wg").arg("pubkey").stdin(private));
        (file, public)
    });
    for (this, that) in [(0, 1), (1, 0)] {
        ends[this].ip(&format!("link add {TUNNEL} type wireguard"));
        let settings = format!(
            "set {TUNNEL} listen-port 51820 private-key {} peer {} allowed-ips 0.0.0.0/0 \
             endpoint 10.2.0.{}:51820",
            keys[this].0,
            keys[that].1,
            that + 1
        );
        ends[this].within(|| output(Command::new("wg").args(settings.split_whitespace())));
    }
}

impl Tunnel {
    /// Returns once the tunnel carries packets to `sink`, an address of the far end.
    pub fn new(kind: Kind, sink: &str) -> Self {
        let [home, router, far] = [(); 3].map(|()| {
            let ns = Ns::new();
            ns.sysctl("ipv6/conf/default/disable_ipv6", "0");
            ns.sysctl("ipv6/conf/default/accept_dad", "0");
            ns.sysctl("ipv6/conf/default/router_solicitations", "0");
            ns
        });
        router.ip(&format!(
            "link add lan type veth peer name eth netns {}; \
             link add {DEV} address {} type veth peer name {DEV} address {} netns {}",
            home.path(),
            mac(1),
            mac(2),
            far.path()
        ));
        for (ns, device, net, host) in [
            (&router, "lan", 1, 1),
            (&home, "eth", 1, 2),
            (&home, "eth", 1, 3),
            (&router, DEV, 2, 1),
            (&far, DEV, 2, 2),
        ] {
            address(ns, device, net, host);
        }
        home.ip("route add default via 10.1.0.1; route add default via fd01::1");
        // Labels are random, and packets are compared between runs.
        home.sysctl("ipv6/auto_flowlabels", "0");
        router.sysctl("ipv4/ip_forward", "1");
        router.sysctl("ipv6/conf/all/forwarding", "1");

        let sink: SocketAddr = sink.parse().unwrap();
        let anywhere = if sink.is_ipv4() { "0.0.0.0" } else { "::" };
        let mut tunnel = Self {
            sink: far
                .within(|| UdpSocket::bind((anywhere, sink.port())))
                .unwrap(),
            daemons: Vec::new(),
            home,
            router,
            far,
        };
        tunnel.nft(
            "add table inet t; add chain inet t out { type nat hook postrouting priority 100; }; \
             add rule inet t out ct state new",
        );
        tunnel.connect(kind);
        tunnel.wait_for(sink, anywhere);
        tunnel
    }

    fn connect(&mut self, kind: Kind) {
        let ends = [(&self.router, 1, 2), (&self.far, 2, 1)];
        match kind {
            Kind::Ip(commands) => {
                for (ns, this, that) in ends {
                    let commands = commands.replace("THIS", &this.to_string());
                    ns.ip(&commands.replace("THAT", &that.to_string()));
                }
            }
            Kind::WireGuard => add_wireguard([&self.router, &self.far]),
            Kind::Pppoe => {
                self.daemons = ends
                    .map(|(ns, this, that)| start_pppd(ns, this, that))
                    .into();
                return;
            }
        }
        for (ns, this, _) in ends {
            address(ns, TUNNEL, 3, this);
        }
    }

    fn wait_for(&self, sink: SocketAddr, anywhere: &str) {
        let probe = self.home.within(|| UdpSocket::bind((anywhere, 0))).unwrap();
        self.sink.set_read_timeout(Some(ms(200))).unwrap();
        eventually("the tunnel came up", || {
            probe.send_to(&[], sink).is_ok() && self.sink.recv(&mut []).is_ok()
        });
        while self.sink.recv(&mut []).is_ok() {}
    }

    fn nft(&self, rules: &str) {
        self.router
            .within(|| output(Command::new("nft").arg(rules)));
    }

    /// Gives all that enters the tunnel the router's address.
    pub fn masquerade(&self) {
        self.nft(&format!(
            "add rule inet t out oifname {TUNNEL:?} masquerade"
        ));
    }

    /// How many packets the router has cut into fragments, or has tried to.
    pub fn fragmented(&self) -> u64 {
        let read = |name| {
            let path = format!("/proc/thread-self/net/{name}");
            self.router.within(|| fs::read_to_string(path)).unwrap()
        };
        let (ipv4, ipv6) = (read("snmp"), read("snmp6"));
        let mut table = ipv4.lines().map(str::split_whitespace);
        let counters = (table.next().unwrap().zip(table.next().unwrap()))
            .chain(ipv6.lines().filter_map(|line| line.split_once('\t')))
            .filter(|(name, _)| name.contains("FragOKs") || name.contains("FragFails"));
        let counts: Vec<u64> = counters.map(|(_, n)| n.parse().unwrap()).collect();
        assert_eq!(counts.len(), 4, "counters are missing");
        counts.iter().sum()
    }
}

impl Drop for Tunnel {
    fn drop(&mut self) {
        for daemon in &mut self.daemons {
            let _ = daemon.kill();
            let _ = daemon.wait();
        }
    }
}
