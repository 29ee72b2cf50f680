// SPDX-License-Identifier: GPL-2.0-only
//! A simulated packet, and how it looks to a qdisc.

use std::collections::VecDeque;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use etherparse::tcp_option::{KIND_SELECTIVE_ACK, KIND_TIMESTAMP};
use etherparse::{IpNumber, Ipv4Header, TcpHeader, UdpHeader};
use sched::flowkey::{Endpoints, TCP, UDP};
use sched::packet::{self, Note};
use sched::shaper::Segments;

use super::tcp::{self, Segment};
use crate::traffic::End;

/// Qdiscs count Ethernet's header.
pub const LINK_HEADER: u32 = 14;
const UDP_HEADERS: u32 = (Ipv4Header::MIN_LEN + UdpHeader::LEN) as u32;
/// WireGuard pads to this, and adds a header and a tag of the same length.
const TUNNEL_BLOCK: u32 = 16;
/// The start of a WireGuard message with data.
const TUNNEL_DATA: [u8; 16] = [4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
/// What the kernel allocates for a packet, beyond its length.
const KERNEL_OVERHEAD: u32 = 790;
/// The router's address towards the provider.
const WAN: Ipv4Addr = Ipv4Addr::new(10, 0, 0, 2);
const ECN_BITS: u8 = 3;
const ECT0: u8 = 2;

/// From where to where.
#[derive(Clone, Copy, Debug)]
pub struct Route {
    pub from: SocketAddrV4,
    pub to: SocketAddrV4,
}

impl Route {
    pub fn endpoints(self, protocol: u8) -> Endpoints {
        let words = |end: SocketAddrV4| [u32::from_ne_bytes(end.ip().octets()), 0, 0, 0];
        Endpoints {
            src: words(self.from),
            dst: words(self.to),
            sport: self.from.port(),
            dport: self.to.port(),
            ip_version: 4,
            protocol,
        }
    }
}

pub enum Body {
    Datagram(Vec<u8>),
    Segment(Segment),
}

pub struct Packet {
    /// The flow's number, and the end of it that the packet is for.
    pub flow: usize,
    pub to: End,
    pub body: Body,
    /// What its flow is hashed by.
    pub key: Endpoints,
    /// What its outer headers say.
    route: Route,
    encrypted: bool,
    /// The end of it that the router's own address hides from a qdisc, under NAT.
    pub masked: Option<End>,
    /// Whether it reaches the qdisc under test on an IFB.
    pub is_incoming: bool,
    /// Without them, TCP's header has padding in their place.
    pub has_timestamps: bool,
    /// Its IP length.
    length: u32,
    tos: u8,
    note: Note,
    pub sent: Duration,
    /// When it reached the qdisc under test, and how long it stayed.
    pub enqueued: Duration,
    pub held: Duration,
}

impl Packet {
    pub fn new(now: Duration, flow: usize, to: End, route: Route, tos: u8, body: Body) -> Self {
        let (protocol, length, tos) = match &body {
            Body::Datagram(bytes) => (UDP, UDP_HEADERS + bytes.len() as u32, tos),
            Body::Segment(segment) => {
                let ecn = if segment.ect { ECT0 } else { 0 };
                (TCP, segment.size(), tos & !ECN_BITS | ecn)
            }
        };
        Self {
            flow,
            to,
            body,
            key: route.endpoints(protocol),
            route,
            encrypted: false,
            masked: None,
            is_incoming: false,
            has_timestamps: true,
            length,
            tos,
            note: Note::default(),
            sent: now,
            enqueued: now,
            held: Duration::ZERO,
        }
    }

    /// Wraps it as WireGuard does, on an interface with this MTU. It keeps its flow's hash.
    pub fn wrap(&mut self, tunnel: Route, mtu: u32) {
        let padded = self.length.next_multiple_of(TUNNEL_BLOCK).min(mtu);
        self.length = padded.max(self.length) + 2 * TUNNEL_BLOCK + UDP_HEADERS;
        self.tos &= ECN_BITS;
        (self.route, self.encrypted) = (tunnel, true);
    }

    /// Makes it a packet of its outer flow, as it is once a wire has carried it.
    pub fn forget_inner_flow(&mut self) {
        self.key = self.route.endpoints(UDP);
    }

    fn is_tcp(&self) -> bool {
        !self.encrypted && matches!(self.body, Body::Segment(_))
    }

    /// Its length at a qdisc.
    pub fn bytes(&self) -> u32 {
        self.length + LINK_HEADER
    }

    pub fn dscp(&self) -> u8 {
        self.tos >> 2
    }

    pub fn is_marked(&self) -> bool {
        self.tos & ECN_BITS == ECN_BITS
    }

    /// Writes its headers and the start of its data, until `out` is full.
    fn write_start(&self, out: &mut impl std::io::Write) -> std::io::Result<()> {
        let Route { from, to } = self.route;
        let mut ip = Ipv4Header {
            total_len: self.length as u16,
            time_to_live: 63,
            protocol: if self.is_tcp() {
                IpNumber::TCP
            } else {
                IpNumber::UDP
            },
            source: from.ip().octets(),
            destination: to.ip().octets(),
            ..Ipv4Header::default()
        }
        .to_bytes();
        ip[1] = self.tos;
        out.write_all(&ip)?;
        let data: &[u8] = match &self.body {
            _ if self.encrypted => &TUNNEL_DATA,
            Body::Datagram(bytes) => bytes,
            Body::Segment(segment) => {
                out.write_all(&tcp_header(self.route, segment, self.has_timestamps).to_bytes())?;
                let length = segment.head.len().min(segment.data_bytes() as usize);
                return out.write_all(&segment.head[..length]);
            }
        };
        let udp = UdpHeader {
            source_port: from.port(),
            destination_port: to.port(),
            length: (self.length as usize - Ipv4Header::MIN_LEN) as u16,
            checksum: 0,
        };
        out.write_all(&udp.to_bytes())?;
        out.write_all(data)
    }
}

fn tcp_header(route: Route, segment: &Segment, has_timestamps: bool) -> TcpHeader {
    const PADDING: u8 = 1;
    let has = |flag: u8| segment.flags & flag != 0;
    let sequence = segment.bytes.start as u32;
    let mut header = TcpHeader::new(route.from.port(), route.to.port(), sequence, u16::MAX);
    header.acknowledgment_number = segment.ack as u32;
    (header.syn, header.ack) = (has(tcp::SYN), has(tcp::ACK));
    (header.psh, header.ece) = (has(tcp::PSH), has(tcp::ECE));
    let headers = (segment.size() - segment.data_bytes()) as usize;
    let mut options = Vec::new();
    let mut add = |kind: u8, words: [u32; 2]| {
        options.extend([PADDING, PADDING, kind, 10]);
        options.extend(words.into_iter().flat_map(u32::to_be_bytes));
    };
    if has_timestamps {
        add(
            KIND_TIMESTAMP,
            [segment.stamp, segment.echo].map(|time| time.as_millis() as u32),
        );
    }
    if !segment.sack.is_empty() {
        add(
            KIND_SELECTIVE_ACK,
            [segment.sack.start as u32, segment.sack.end as u32],
        );
    }
    options.resize(headers - Ipv4Header::MIN_LEN - TcpHeader::MIN_LEN, PADDING);
    header.set_options_raw(&options).expect("the options fit");
    header
}

impl packet::Packet for Packet {
    type Queue = Line;

    fn size(&self) -> u32 {
        self.bytes()
    }

    fn memory(&self) -> u32 {
        self.bytes() + KERNEL_OVERHEAD
    }

    fn is_aggregate(&self) -> bool {
        false
    }

    fn is_incoming(&self) -> bool {
        self.is_incoming
    }

    fn note(&self) -> Note {
        self.note
    }

    fn set_note(&mut self, note: Note) {
        self.note = note;
    }

    fn mark(&mut self) -> bool {
        if self.tos & ECN_BITS != 0 {
            self.tos |= ECN_BITS;
        }
        self.is_marked()
    }

    fn endpoints(&self, nat: bool) -> Endpoints {
        let mut route = self.route;
        match self.masked.filter(|_| !nat) {
            Some(End::Source) => route.from.set_ip(WAN),
            Some(End::Sink) => route.to.set_ip(WAN),
            None => {}
        }
        route.endpoints(if self.is_tcp() { TCP } else { UDP })
    }

    fn peek(&self, into: &mut [u8]) -> usize {
        let wanted = into.len().min(self.length as usize);
        into[..wanted].fill(0);
        // The only error is that there is no more room.
        let _ = self.write_start(&mut &mut into[..wanted]);
        wanted
    }

    fn segments(&self) -> Segments {
        Segments {
            link_header: LINK_HEADER,
            ..Segments::single(self.bytes())
        }
    }
}

#[derive(Default)]
pub struct Line(VecDeque<Packet>);

impl packet::Queue<Packet> for Line {
    fn push(&mut self, packet: Packet) {
        self.0.push_back(packet);
    }

    fn pop(&mut self) -> Option<Packet> {
        self.0.pop_front()
    }

    fn front(&self) -> Option<&Packet> {
        self.0.front()
    }

    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a Packet>
    where
        Packet: 'a,
    {
        self.0.iter()
    }

    fn remove(&mut self, index: usize) -> Option<Packet> {
        self.0.remove(index)
    }
}
