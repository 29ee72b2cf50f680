// SPDX-License-Identifier: GPL-2.0

//! Runs the ACK filter on any bytes, and judges each drop with a parser that is not ours.
//! The fuzz target uses it too.

use std::collections::VecDeque;

use etherparse::{Ipv4HeaderSlice, Ipv6HeaderSlice, TcpHeaderSlice, TcpOptionElement};
use sched::acks::AckFilter;
use sched::flowkey::Endpoints;
use sched::packet::{Note, Packet, Queue};
use sched::shaper::Segments;

/// A packet from its IP header on, and its place among those that arrived.
struct Numbered(usize, Vec<u8>);

impl Packet for Numbered {
    type Queue = Line;

    fn size(&self) -> u32 {
        self.1.len() as u32
    }

    fn memory(&self) -> u32 {
        self.size()
    }

    fn is_aggregate(&self) -> bool {
        false
    }

    fn note(&self) -> Note {
        Note::default()
    }

    fn set_note(&mut self, _: Note) {}

    fn mark(&mut self) -> bool {
        false
    }

    fn endpoints(&self, _: bool) -> Endpoints {
        Endpoints::default()
    }

    fn peek(&self, into: &mut [u8]) -> usize {
        let len = into.len().min(self.1.len());
        into[..len].copy_from_slice(&self.1[..len]);
        len
    }

    fn segments(&self) -> Segments {
        Segments::single(self.size())
    }
}

#[derive(Default)]
struct Line(VecDeque<Numbered>);

impl Queue<Numbered> for Line {
    fn push(&mut self, packet: Numbered) {
        self.0.push_back(packet);
    }

    fn pop(&mut self) -> Option<Numbered> {
        self.remove(0)
    }

    fn front(&self) -> Option<&Numbered> {
        self.iter().next()
    }

    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a Numbered>
    where
        Numbered: 'a,
    {
        self.0.iter()
    }

    fn remove(&mut self, index: usize) -> Option<Numbered> {
        self.0.remove(index)
    }
}

/// What a packet tells the other end.
struct Meaning<'a> {
    addresses: (Vec<u8>, Vec<u8>),
    ecn: Vec<u8>,
    data: usize,
    tcp: TcpHeaderSlice<'a>,
    timestamps: Vec<(u32, u32)>,
    blocks: Vec<(u32, u32)>,
    other_options: usize,
}

fn meaning(mut bytes: &[u8]) -> Option<Meaning<'_>> {
    let mut ecn = Vec::new();
    let (addresses, length) = loop {
        let (protocol, addresses, length) = if let Ok(ip) = Ipv4HeaderSlice::from_slice(bytes) {
            (!ip.is_fragmenting_payload() && ip.options().is_empty()).then_some(())?;
            ecn.push(ip.ecn().value());
            bytes = &bytes[ip.slice().len()..];
            let addresses = (ip.source().to_vec(), ip.destination().to_vec());
            (ip.protocol(), addresses, ip.payload_len().ok()?)
        } else {
            let ip = Ipv6HeaderSlice::from_slice(bytes).ok()?;
            ecn.push(ip.traffic_class() & 3);
            bytes = &bytes[ip.slice().len()..];
            let addresses = (ip.source().to_vec(), ip.destination().to_vec());
            (ip.next_header(), addresses, ip.payload_length())
        };
        match protocol.0 {
            6 => break (addresses, usize::from(length)),
            4 | 41 if ecn.len() == 1 => {}
            _ => return None,
        }
    };
    let tcp = TcpHeaderSlice::from_slice(bytes).ok()?;
    let (mut timestamps, mut blocks, mut other_options) = (Vec::new(), Vec::new(), 0);
    for option in tcp.options_iterator() {
        match option {
            Ok(TcpOptionElement::Noop) => {}
            Ok(TcpOptionElement::Timestamp(sent, echo)) => timestamps.push((sent, echo)),
            Ok(TcpOptionElement::SelectiveAcknowledgement(first, rest)) => {
                blocks.extend([first].into_iter().chain(rest.into_iter().flatten()));
            }
            _ => other_options += 1,
        }
    }
    Some(Meaning {
        addresses,
        ecn,
        data: length.checked_sub(tcp.slice().len())?,
        tcp,
        timestamps,
        blocks,
        other_options,
    })
}

fn at_most(a: u32, b: u32) -> bool {
    b.wrapping_sub(a) <= 1 << 31
}

fn within(inner: &(u32, u32), outer: &(u32, u32)) -> bool {
    at_most(outer.0, inner.0) && at_most(inner.1, outer.1)
}

fn assert_nothing_is_lost(dropped: &[u8], later: &[&[u8]]) {
    let gone = meaning(dropped).expect("only TCP is dropped");
    let ports = |of: &Meaning| (of.tcp.source_port(), of.tcp.destination_port());
    let next = (later.iter().filter_map(|bytes| meaning(bytes)))
        .find(|next| next.addresses == gone.addresses && ports(next) == ports(&gone))
        .expect("a packet of its connection follows");
    let (old, new) = (&gone.tcp, &next.tcp);

    assert_eq!((gone.data, gone.other_options), (0, 0));
    assert!(old.ack() && !(old.syn() || old.fin() || old.rst() || old.psh() || old.urg()));
    assert_eq!(old.slice()[12] & 0x0e, 0, "a reserved flag");
    assert!(new.ack() && !(new.syn() || new.rst()));
    let feedback = |tcp: &TcpHeaderSlice| (tcp.ece(), tcp.cwr(), tcp.ns());
    assert_eq!(feedback(old), feedback(new));
    let marks = |of: &Meaning| of.ecn.iter().filter(|&&ecn| ecn == 3).count();
    assert_eq!(marks(&gone), marks(&next));

    let (acknowledged, next_acknowledged) =
        (old.acknowledgment_number(), new.acknowledgment_number());
    assert!(at_most(acknowledged, next_acknowledged));
    assert!(
        acknowledged != next_acknowledged || gone.blocks != next.blocks,
        "a duplicate ACK signals a loss"
    );
    for block in &gone.blocks {
        assert!(next.blocks.iter().any(|later| within(block, later)));
    }
    if let [first, rest @ ..] = &gone.blocks[..] {
        let repeated = rest.first().is_some_and(|second| within(first, second));
        assert!(at_most(acknowledged, first.0) && !repeated, "a D-SACK");
    }
    for (sent, echo) in gone.timestamps {
        let is_later = |later: &(u32, u32)| at_most(sent, later.0) && at_most(echo, later.1);
        assert!(next.timestamps.iter().any(is_later));
    }
}

/// Queues the packets in turn, and returns the places of those that are left.
pub fn survivors(filter: AckFilter, packets: &[Vec<u8>]) -> Vec<usize> {
    let mut queue = Line::default();
    for (place, bytes) in packets.iter().enumerate() {
        let packet = Numbered(place, bytes.clone());
        let trigger = filter.trigger(&packet);
        queue.push(packet);
        if let Some(dropped) = trigger.and_then(|it| filter.thin::<Numbered>(&it, &mut queue)) {
            let later = queue.iter().filter(|packet| packet.0 > dropped.0);
            let later: Vec<_> = later.map(|packet| &packet.1[..]).collect();
            assert_nothing_is_lost(&dropped.1, &later);
        }
    }
    queue.iter().map(|packet| packet.0).collect()
}
