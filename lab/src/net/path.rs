// SPDX-License-Identifier: GPL-2.0-only
//! A chain of namespaces. Data flows from left to right, and as a rule only that way is limited.
//!
//! ```text
//! source ----- [before] ----- router ----- [after] ----- sink
//!    down    up      down   up     down   up     down   up
//!  (delay)         (FIFO) (IFB)  (qdisc)       (FIFO) (delay)
//! ```
//!
//! In a download the sink is the home and the source is far away; an upload is the reverse. The
//! home answers to all of 10.1/16 and the far side to all of 10.2/16, so each stands for many hosts.

use std::cell::{RefCell, RefMut};
use std::fmt::Write;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;
use serde::{Deserialize, Serialize};

use super::{Namespace, Tc};

const HOME: &str = "10.1.0.0/16";
const FAR: &str = "10.2.0.0/16";
/// What `wg-quick` leaves for the tunnel's headers.
pub const TUNNEL_OVERHEAD: u32 = 80;
const TUNNEL_PORT: u16 = 51820;

pub fn home_address(host: u8) -> Ipv4Addr {
    Ipv4Addr::new(10, 1, 0, host)
}

/// Peers that need labels take servers below 256 for calls.
pub fn far_address(server: u16) -> Ipv4Addr {
    let [high, low] = server.to_be_bytes();
    Ipv4Addr::new(10, 2, high, low)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Direction {
    #[default]
    Download,
    Upload,
}

/// All that cannot change once a path is built.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Layout {
    pub direction: Direction,
    /// Whether there is a hop before the router, and one after it.
    pub before: bool,
    pub after: bool,
    /// The qdisc sits on an IFB that takes what the router receives.
    pub ingress: bool,
    /// How many queues that IFB has.
    pub queues: u8,
    pub nat: bool,
    /// Everything travels in a tunnel between the router and the far side.
    pub wireguard: bool,
    /// The source sends in bursts and the router merges them. Otherwise no packet passes the MTU.
    pub gro: bool,
    pub mtu: u32,
}

impl Default for Layout {
    fn default() -> Self {
        Self {
            direction: Direction::Download,
            before: false,
            after: false,
            ingress: false,
            queues: 1,
            nat: false,
            wireguard: false,
            gro: false,
            mtu: 1500,
        }
    }
}

impl Layout {
    /// The largest packet that the ends can send.
    pub fn inner_mtu(&self) -> u32 {
        self.mtu - u32::from(self.wireguard) * TUNNEL_OVERHEAD
    }
}

/// netem takes a packet off its socket's account, so TCP feels no back-pressure from it.
fn netem(delay: Duration) -> String {
    format!("netem delay {}us limit 1000000", delay.as_micros())
}

/// A path lasts for many runs: [`Path::reset`] clears what one leaves behind.
pub struct Path {
    layout: Layout,
    nodes: Vec<Namespace>,
    shells: Vec<RefCell<Tc>>,
    /// The devices that have been given a qdisc, with their nodes.
    used: Vec<(usize, &'static str)>,
}

impl Path {
    pub fn new(layout: Layout) -> Result<Self> {
        let count = 3 + usize::from(layout.before) + usize::from(layout.after);
        let nodes = (0..count).map(|_| Namespace::new());
        let mut path = Self {
            layout,
            nodes: nodes.collect::<Result<_>>()?,
            shells: Vec::new(),
            used: Vec::new(),
        };
        for (index, node) in path.nodes.iter().enumerate() {
            node.ip(&path.wiring(index)?)?;
            path.shells.push(Tc::new(node)?.into());
        }
        if layout.ingress {
            let mut tc = path.router_tc();
            tc.run("qdisc add dev up ingress")?;
            tc.run("filter add dev up ingress matchall action mirred egress redirect dev ifb")?;
        }
        if layout.nat {
            let rules = format!(
                "table ip nat {{ chain out {{ type nat hook postrouting priority 100; \
                 ip saddr {HOME} masquerade; }}; }}\n"
            );
            path.router().run("nft", &["-f", "/dev/stdin"], &rules)?;
        }
        if layout.gro {
            let last = &path.nodes[path.router_index() - 1];
            last.run("ethtool", &["-K", "down", "tso", "off"], "")?;
            (path.router()).run("ethtool", &["-K", "up", "gro", "on"], "")?;
            path.source().sysctl("ipv4/tcp_min_tso_segs", "44")?;
        }
        if layout.wireguard {
            path.dig_tunnel()?;
        }
        Ok(path)
    }

    /// The `ip` commands for one node. Link `n` joins node `n`, as 10.0.n.1, to the next.
    fn wiring(&self, index: usize) -> Result<String> {
        let mut script = String::from("link set lo up\n");
        let layout = &self.layout;
        // Without ARP a device sends to its own address, so both ends have the same.
        let mut options = format!("address 02:00:00:00:00:01 mtu {} arp off", layout.mtu);
        if !layout.gro {
            options += " gso_max_segs 1";
        }
        let (mut up, mut down) = (None, None);
        if let Some(link) = index.checked_sub(1) {
            writeln!(script, "address add 10.0.{link}.2/24 dev up")?;
            writeln!(script, "link set dev up {options} up")?;
            up = Some(format!("10.0.{link}.1"));
        }
        if let Some(next) = self.nodes.get(index + 1) {
            let next = next.handle();
            writeln!(
                script,
                "link add name down type veth peer name up netns {next}"
            )?;
            writeln!(script, "address add 10.0.{index}.1/24 dev down")?;
            writeln!(script, "link set dev down {options} up")?;
            down = Some(format!("10.0.{index}.2"));
        }
        let (to_far, to_home) = match layout.direction {
            Direction::Download => (up, down),
            Direction::Upload => (down, up),
        };
        let mtu = layout.inner_mtu();
        script += &match (to_far, to_home) {
            (Some(far), Some(home)) => {
                format!("route add default via {far}\nroute add {HOME} via {home}\n")
            }
            (Some(far), None) => {
                format!("route add local {HOME} dev lo\nroute add default via {far} mtu {mtu}\n")
            }
            (None, home) => {
                let home = home.unwrap_or_default();
                format!("route add local {FAR} dev lo\nroute add default via {home}\n")
            }
        };
        if layout.ingress && index == self.router_index() {
            let Layout { mtu, queues, .. } = layout;
            writeln!(
                script,
                "link add ifb mtu {mtu} numtxqueues {queues} up type ifb"
            )?;
        }
        Ok(script)
    }

    fn dig_tunnel(&self) -> Result<()> {
        let far = match self.layout.direction {
            Direction::Download => Ipv4Addr::new(10, 0, 0, 1),
            Direction::Upload => Ipv4Addr::new(10, 0, self.nodes.len() as u8 - 2, 2),
        };
        let key_pair = || -> Result<_> {
            let private = self.router().run("wg", &["genkey"], "")?;
            let public = self.router().run("wg", &["pubkey"], &private)?;
            Ok((private, public))
        };
        let (ours, theirs) = (key_pair()?, key_pair()?);
        let mtu = self.layout.inner_mtu();
        for (node, private, public, peer, network) in [
            (self.far(), &theirs.0, &ours.1, self.wan_address(), HOME),
            (self.router(), &ours.0, &theirs.1, far, FAR),
        ] {
            node.ip(&format!(
                "link add wg mtu {mtu} gso_max_segs 1 type wireguard\n\
                 link set wg up\nroute add {network} dev wg\n"
            ))?;
            let settings = format!(
                "[Interface]\nListenPort={TUNNEL_PORT}\nPrivateKey={private}\
                 [Peer]\nEndpoint={peer}:{TUNNEL_PORT}\nAllowedIPs={network}\nPublicKey={public}"
            );
            node.run("wg", &["setconf", "wg", "/dev/stdin"], &settings)?;
        }
        Ok(())
    }

    /// Removes every qdisc, and the packets in it, and sets the round trip.
    pub fn reset(&mut self, rtt: Duration) -> Result<()> {
        for (node, device) in std::mem::take(&mut self.used) {
            self.shells[node]
                .get_mut()
                .run(&format!("qdisc del dev {device} root"))?;
        }
        let netem = netem(rtt / 2);
        for (node, device) in self.delays() {
            self.shells[node]
                .get_mut()
                .run(&format!("qdisc add dev {device} root {netem}"))?;
            self.used.push((node, device));
        }
        Ok(())
    }

    /// The `tc` and the device for the qdisc under test, which the caller must add.
    pub fn claim_bottleneck(&mut self) -> (&mut Tc, &'static str) {
        let (node, device) = (self.router_index(), self.device());
        self.used.push((node, device));
        (self.shells[node].get_mut(), device)
    }

    /// Likewise for the hop before the router, or the one after it, if the layout has it.
    pub fn claim_hop(&mut self, after: bool) -> (&mut Tc, &'static str) {
        let node = if after { self.router_index() + 1 } else { 1 };
        self.used.push((node, "down"));
        (self.shells[node].get_mut(), "down")
    }

    /// The `tc` for the FIFO that the hop before the router has on the way back, on its device `up`.
    pub fn claim_uplink(&mut self) -> &mut Tc {
        self.used.push((1, "up"));
        self.shells[1].get_mut()
    }

    /// The `tc` of the hop before the router.
    pub fn provider_tc(&self) -> RefMut<'_, Tc> {
        self.shells[1].borrow_mut()
    }

    /// Changes the delay of the way back, or of the other. With a rate, netem keeps packets in order.
    pub fn set_delay(&self, back: bool, delay: Duration) -> Result<()> {
        let (node, device) = self.delays()[usize::from(back)];
        let command = format!("qdisc change dev {device} root {} rate 1tbit", netem(delay));
        self.shells[node].borrow_mut().run(&command).map(drop)
    }

    fn delays(&self) -> [(usize, &'static str); 2] {
        [(0, "down"), (self.nodes.len() - 1, "up")]
    }

    /// The `tc` for a qdisc on the router's device `up`, which limits the way back.
    pub fn claim_way_back(&mut self) -> &mut Tc {
        let node = self.router_index();
        self.used.push((node, "up"));
        self.shells[node].get_mut()
    }

    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    fn router_index(&self) -> usize {
        1 + usize::from(self.layout.before)
    }

    /// The router's device that has the qdisc under test.
    pub fn device(&self) -> &'static str {
        if self.layout.ingress { "ifb" } else { "down" }
    }

    pub fn router_tc(&self) -> RefMut<'_, Tc> {
        self.shells[self.router_index()].borrow_mut()
    }

    pub fn router(&self) -> &Namespace {
        &self.nodes[self.router_index()]
    }

    pub fn source(&self) -> &Namespace {
        &self.nodes[0]
    }

    pub fn sink(&self) -> &Namespace {
        &self.nodes[self.nodes.len() - 1]
    }

    pub fn home(&self) -> &Namespace {
        match self.layout.direction {
            Direction::Download => self.sink(),
            Direction::Upload => self.source(),
        }
    }

    pub fn far(&self) -> &Namespace {
        match self.layout.direction {
            Direction::Download => self.source(),
            Direction::Upload => self.sink(),
        }
    }

    /// The router's address towards the far side, behind which NAT hides the home.
    pub fn wan_address(&self) -> Ipv4Addr {
        let router = self.router_index() as u8;
        match self.layout.direction {
            Direction::Download => Ipv4Addr::new(10, 0, router - 1, 2),
            Direction::Upload => Ipv4Addr::new(10, 0, router, 1),
        }
    }
}
