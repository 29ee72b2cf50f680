// SPDX-License-Identifier: GPL-2.0-only
//! The whole simulated network: its flows, the path between their ends, and the clock.

use std::cmp::Reverse;
use std::collections::{BinaryHeap, VecDeque};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use sched::flowkey::Endpoints;

use super::packet::{Body, Packet, Route};
use super::path::{Fates, Way};
use super::qdisc::Standing;
use super::tcp::Endpoint;
use super::view::View;
use crate::net::{Direction, Layout, TUNNEL_OVERHEAD};
use crate::run::Counters;
use crate::traffic::{End, Ends, NEVER, Owner, UNSENT_BYTES};

/// Linux's range of ports for sockets that name none.
const PORTS: std::ops::Range<u16> = 32_768..61_000;
/// The tunnel of `link.wireguard`, which ends at the router.
const ROUTER_TUNNEL: Route = Route {
    from: SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, 1), 51_820),
    to: SocketAddrV4::new(Ipv4Addr::new(10, 0, 0, 2), 51_820),
};
/// Time passes even for a caller that does not wait, so that none can hold the clock still.
const LEAST_WAIT: Duration = Duration::from_micros(1);

/// One end of a flow.
#[derive(Default)]
pub struct Socket {
    pub tos: u8,
    pub watcher: Option<Owner>,
    /// Datagrams, with their times of arrival.
    pub inbox: VecDeque<(Vec<u8>, Duration)>,
    pub tcp: Option<Box<Endpoint>>,
    /// A write did not fit, so its owner wants to know when there is room.
    pub blocked: bool,
    pub closed: bool,
    /// The time of its earliest entry among the timers.
    timer: Option<Duration>,
}

pub struct Flow {
    traffic: usize,
    /// From the source to the sink.
    route: Route,
    sockets: [Socket; 2],
    /// The flow that it travels in, if it is in a tunnel between two hosts.
    carrier: Option<usize>,
}

pub struct Wire {
    pub now: Duration,
    pub layout: Layout,
    pub forward: Way,
    pub back: Way,
    pub counters: Counters,
    pub view: Option<View>,
    pub fates: Fates,
    pub has_timestamps: bool,
    flows: Vec<Flow>,
    /// The address at home inside each such tunnel, and the flow that carries it.
    tunnels: Vec<(Ipv4Addr, usize)>,
    /// When to look at a TCP socket: its flow, and whether it is the sink.
    timers: BinaryHeap<Reverse<(Duration, usize, bool)>>,
    ready: Vec<Owner>,
    random: fastrand::Rng,
}

impl Wire {
    pub fn new(layout: Layout, forward: Way, back: Way, seed: u64) -> Self {
        Self {
            now: Duration::ZERO,
            layout,
            forward,
            back,
            counters: Counters::default(),
            view: None,
            fates: Fates::default(),
            has_timestamps: true,
            flows: Vec::new(),
            tunnels: Vec::new(),
            timers: BinaryHeap::new(),
            ready: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    pub fn home_end(&self) -> End {
        match self.layout.direction {
            Direction::Download => End::Sink,
            Direction::Upload => End::Source,
        }
    }

    /// Gives the new flow's number and its far end.
    pub fn add_flow(&mut self, ends: Ends, traffic: usize) -> (usize, SocketAddrV4) {
        let [home, far] =
            [ends.home, ends.far].map(|ip| SocketAddrV4::new(ip, self.random.u16(PORTS)));
        let (from, to) = match self.home_end() {
            End::Sink => (far, home),
            End::Source => (home, far),
        };
        let tunnel = self.tunnels.iter().find(|(home, _)| *home == ends.home);
        self.flows.push(Flow {
            traffic,
            route: Route { from, to },
            sockets: Default::default(),
            carrier: tunnel.map(|&(_, carrier)| carrier),
        });
        (self.flows.len() - 1, far)
    }

    /// Gives the ends of flows that are to travel in a new tunnel between `ends`.
    pub fn add_tunnel(&mut self, ends: Ends) -> Ends {
        let [high, low] = (self.tunnels.len() as u16).to_be_bytes();
        let [home, far] = [3, 4].map(|side| Ipv4Addr::new(10, side, high, low));
        let (carrier, _) = self.add_flow(ends, 0);
        self.tunnels.push((home, carrier));
        Ends::new(home, far)
    }

    /// The largest packet that a flow's ends can send.
    pub fn mtu(&self, flow: usize) -> u32 {
        self.layout.inner_mtu() - self.flows[flow].carrier.map_or(0, |_| TUNNEL_OVERHEAD)
    }

    pub fn socket(&mut self, flow: usize, end: End) -> &mut Socket {
        &mut self.flows[flow].sockets[end as usize]
    }

    pub fn send(&mut self, flow: usize, end: End, body: Body) {
        let tos = self.socket(flow, end).tos;
        let facing = |Route { from, to }| match end {
            End::Source => Route { from, to },
            End::Sink => Route { from: to, to: from },
        };
        let route = facing(self.flows[flow].route);
        let mut packet = Packet::new(self.now, flow, end.other(), route, tos, body);
        packet.has_timestamps = self.has_timestamps;
        if let Some(carrier) = self.flows[flow].carrier {
            packet.wrap(facing(self.flows[carrier].route), self.mtu(flow));
            packet.forget_inner_flow();
        }
        // An IFB comes before the translation, and an uplink's qdisc after it.
        packet.is_incoming = self.layout.ingress && packet.to == End::Sink;
        packet.masked = match end == self.home_end() {
            true => self.layout.nat.then_some(End::Source),
            false => (self.layout.nat && self.layout.ingress).then_some(End::Sink),
        };
        if self.layout.wireguard {
            packet.wrap(facing(ROUTER_TUNNEL), self.layout.inner_mtu());
        }
        match end {
            End::Source => self.forward.send(packet),
            End::Sink => self.back.send(packet),
        }
    }

    /// Sends what a TCP socket has to send, and sets its timer.
    pub fn flush(&mut self, flow: usize, end: End) {
        let now = self.now;
        let timeouts = |socket: &Socket| socket.tcp.as_ref().map_or(0, |t| t.sender().timeouts());
        let before = timeouts(self.socket(flow, end));
        while let Some(segment) = (self.socket(flow, end).tcp.as_mut()).and_then(|t| t.poll(now)) {
            self.send(flow, end, Body::Segment(segment));
        }
        let socket = &mut self.flows[flow].sockets[end as usize];
        if end == End::Source {
            self.counters.timeouts += timeouts(socket) - before;
        }
        let Some(tcp) = &socket.tcp else {
            return;
        };
        let wake = tcp.next_wake();
        if wake < socket.timer.unwrap_or(NEVER) {
            socket.timer = Some(wake);
            self.timers.push(Reverse((wake, flow, end == End::Sink)));
        }
        if socket.blocked && tcp.sender().unsent_bytes() < UNSENT_BYTES / 2 {
            socket.blocked = false;
            self.notify(flow, end);
        }
    }

    fn notify(&mut self, flow: usize, end: End) {
        let watcher = self.socket(flow, end).watcher;
        (self.ready).extend(watcher.filter(|owner| self.ready.last() != Some(owner)));
    }

    fn deliver(&mut self, packet: Packet) {
        let (now, flow, end, marked) = (self.now, packet.flow, packet.to, packet.is_marked());
        if end == End::Sink {
            self.counters.wire_bytes += u64::from(packet.bytes());
            if let Some(view) = &mut self.view {
                let queued = (now - packet.sent).saturating_sub(self.forward.delay);
                view.on_arrival(self.flows[flow].traffic, &packet, queued);
            }
        } else {
            self.counters.reverse_bytes += u64::from(packet.bytes());
        }
        let socket = self.socket(flow, end);
        match (packet.body, &mut socket.tcp) {
            (Body::Datagram(bytes), _) if !socket.closed => {
                socket.inbox.push_back((bytes, now));
                self.notify(flow, end);
            }
            (Body::Segment(segment), Some(tcp)) => {
                let was_open = tcp.is_open();
                tcp.on_segment(now, &segment, marked);
                if tcp.has_unread() || tcp.is_open() != was_open {
                    self.notify(flow, end);
                }
                self.flush(flow, end);
            }
            _ => {}
        }
    }

    /// Runs until a watched socket changes or the time comes.
    pub fn wait(&mut self, until: Duration) -> Vec<Owner> {
        let until = until.max(self.now + LEAST_WAIT);
        while self.ready.is_empty() && self.now < until {
            let timer = self.timers.peek().map_or(NEVER, |timer| timer.0.0);
            let row = self.view.as_ref().map_or(NEVER, View::next_row);
            let packets = self.forward.next_wake().min(self.back.next_wake());
            self.now = until.min(timer).min(row).min(packets).max(self.now);
            self.step();
            if self.now >= row {
                self.end_row();
            }
        }
        std::mem::take(&mut self.ready)
    }

    fn step(&mut self) {
        let now = self.now;
        let mut fates = std::mem::take(&mut self.fates);
        self.forward.advance(now, &mut fates);
        self.back.advance(now, &mut fates);
        self.counters.drops += fates.dropped.len() as u64;
        for packet in (fates.dropped.drain(..)).chain(fates.dropped_elsewhere.drain(..)) {
            if let Some(view) = &mut self.view {
                view.on_drop(self.flows[packet.flow].traffic);
            }
        }
        for packet in fates.arrived.drain(..) {
            self.deliver(packet);
        }
        self.fates = fates;
        while let Some(&Reverse((at, flow, is_sink))) = self.timers.peek()
            && at <= now
        {
            self.timers.pop();
            let end = if is_sink { End::Sink } else { End::Source };
            if self.socket(flow, end).timer.take_if(|t| *t == at).is_some() {
                self.flush(flow, end);
            }
        }
    }

    pub fn standings(&mut self) -> Vec<Standing> {
        (self.forward.tested()).map_or_else(Vec::new, |qdisc| qdisc.standings())
    }

    fn traffic_of(&self, ends: &Endpoints) -> Option<usize> {
        let is_it = |flow: &&Flow| {
            let outer = flow.carrier.map_or(*flow, |carrier| &self.flows[carrier]);
            // NAT may hide one address, and leaves the ports.
            let own = outer.route.endpoints(ends.protocol);
            (own.sport, own.dport) == (ends.sport, ends.dport)
                && (own.src == ends.src || own.dst == ends.dst)
        };
        Some(self.flows.iter().rfind(is_it)?.traffic)
    }

    fn end_row(&mut self) {
        let standings = self.standings().into_iter();
        let known = standings.filter_map(|flow| Some((self.traffic_of(&flow.ends)?, flow)));
        let known = Vec::from_iter(known);
        if let Some(view) = &mut self.view {
            view.end_row(&known);
        }
    }
}
