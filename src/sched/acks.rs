// SPDX-License-Identifier: GPL-2.0

//! Finds TCP acknowledgements that a later one has made redundant.
//!
//! On a link that is much slower up than down, the ACKs of a download can fill the upload. An ACK is
//! redundant if the very next packet of its connection tells the sender all that it does, and more.
//! That relation is transitive, so nothing is lost however many ACKs in a row are dropped. Whatever
//! is not understood here is kept.

use super::flowkey::TCP;
use super::packet::{Packet, Queue};

/// The longest headers that are read: IPv4 in IPv6 or the reverse, and TCP with all its options.
const MAX_HEADERS: usize = IPV4_HEADER + IPV6_HEADER + 60;

/// No bare ACK is longer, with any link's header.
pub const MAX_ACK_SIZE: u32 = 256;

/// The packets that are examined, from the front of a queue. Later ones are when they get there.
const MAX_SEARCH: usize = 32;

const IPV4_HEADER: usize = 20;
const IPV6_HEADER: usize = 40;
const TCP_HEADER: usize = 20;
const IPV4_IN_IP: u8 = 4;
const IPV6_IN_IP: u8 = 41;

const FIN: u16 = 0x001;
const SYN: u16 = 0x002;
const PSH: u16 = 0x008;
const ACK: u16 = 0x010;
/// ECE, CWR and AE, which accurate ECN uses as one counter.
const ECN_FLAGS: u16 = 0x1c0;

/// How many redundant ACKs a connection may keep in the queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum AckFilter {
    /// All of them.
    #[default]
    Off,
    /// One, so that the sender can bear the loss of the last.
    On,
    /// None.
    Aggressive,
}

/// A range of sequence numbers that a SACK option reports.
#[derive(Clone, Copy, Debug, Default)]
struct Block {
    start: u32,
    end: u32,
}

impl Block {
    fn covers(&self, other: &Self) -> bool {
        !precedes(other.start, self.start) && !precedes(self.end, other.end)
    }
}

/// Whether `a` comes before `b`, among numbers that wrap.
pub fn precedes(a: u32, b: u32) -> bool {
    (a.wrapping_sub(b) as i32) < 0
}

#[inline(always)]
fn number(bytes: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_be_bytes(*bytes.get(at..)?.first_chunk()?))
}

/// What the headers of one TCP packet say.
#[derive(Clone, Copy, Debug, Default)]
pub struct Segment {
    /// The IP version, both addresses, and the ports.
    connection: [u32; 10],
    /// The ECN field of each IP header.
    ecn: u8,
    flags: u16,
    /// The length of its data.
    data: u32,
    /// Whether it has no options but well-formed timestamps and SACK blocks.
    is_understood: bool,
    sequence: u32,
    acknowledged: u32,
    /// The sender's, and the one that it echoes.
    timestamps: Option<[u32; 2]>,
    blocks: [Block; 4],
    block_count: u8,
}

impl Segment {
    #[inline(never)]
    fn of(packet: &impl Packet) -> Option<Self> {
        let mut headers = [0; MAX_HEADERS];
        let len = packet.peek(&mut headers);
        Self::parse(headers.get(..len)?)
    }

    /// Reads a packet from its IP header on. It must be TCP, perhaps in one tunnel of IP in IP, and
    /// have neither IP options nor extension headers, nor be a fragment.
    #[inline(never)]
    pub fn parse(packet: &[u8]) -> Option<Self> {
        let mut segment = Self::default();
        let mut layer = segment.read_ip(packet)?;
        if let (IPV4_IN_IP | IPV6_IN_IP, _, inner) = layer {
            layer = segment.read_ip(inner)?;
        }
        let (TCP, length, tcp) = layer else {
            return None;
        };
        let offset_and_flags = number(tcp, 12)? >> 16;
        let header = (offset_and_flags >> 12) as usize * 4;
        segment.connection[9] = number(tcp, 0)?;
        segment.sequence = number(tcp, 4)?;
        segment.acknowledged = number(tcp, 8)?;
        segment.flags = offset_and_flags as u16 & 0xfff;
        segment.data = length.checked_sub(header)? as u32;
        segment.is_understood = segment.read_options(tcp.get(TCP_HEADER..header)?).is_some();
        Some(segment)
    }

    /// Returns the protocol that the header carries, the length of that, and its first bytes.
    #[inline(always)]
    fn read_ip<'a>(&mut self, packet: &'a [u8]) -> Option<(u8, usize, &'a [u8])> {
        /// Version 4, and a header of five words.
        const PLAIN_IPV4: u8 = 0x45;
        /// The flag "more fragments", and the fragment's offset.
        const FRAGMENT: u32 = 0x3fff;
        let (first, second) = (number(packet, 0)?, number(packet, 4)?);
        let (ecn, protocol, length, addresses, header) = match *packet {
            [PLAIN_IPV4, tos, ..] if second & FRAGMENT == 0 => {
                let length = (first as usize & 0xffff).checked_sub(IPV4_HEADER)?;
                (tos, *packet.get(9)?, length, 12, IPV4_HEADER)
            }
            [0x60..=0x6f, class, _, _, _, _, protocol, ..] => {
                (class >> 4, protocol, second as usize >> 16, 8, IPV6_HEADER)
            }
            _ => return None,
        };
        self.ecn = self.ecn << 2 | ecn & 3;
        let [version, words @ .., _] = &mut self.connection;
        *version = first >> 28;
        let addresses = packet.get(addresses..header)?;
        for (index, word) in words.iter_mut().enumerate() {
            *word = number(addresses, 4 * index).unwrap_or(0);
        }
        Some((protocol, length, packet.get(header..)?))
    }

    /// Gives `None` at an option that is unknown, malformed or repeated.
    fn read_options(&mut self, mut options: &[u8]) -> Option<()> {
        const END: u8 = 0;
        const PADDING: u8 = 1;
        const SACK: u8 = 5;
        const TIMESTAMPS: u8 = 8;
        loop {
            let length = match *options {
                [] | [END, ..] => return Some(()),
                [PADDING, ..] => 1,
                [TIMESTAMPS, length @ 10, ..] if self.timestamps.is_none() => {
                    self.timestamps = Some([number(options, 2)?, number(options, 6)?]);
                    length
                }
                [SACK, length @ (10 | 18 | 26 | 34), ..] if self.block_count == 0 => {
                    self.block_count = length / 8;
                    let blocks = self.blocks.iter_mut().take(self.block_count.into());
                    for (index, block) in blocks.enumerate() {
                        block.start = number(options, 2 + 8 * index)?;
                        block.end = number(options, 6 + 8 * index)?;
                        precedes(block.start, block.end).then_some(())?;
                    }
                    length
                }
                _ => return None,
            };
            options = options.get(length.into()..)?;
        }
    }

    fn blocks(&self) -> &[Block] {
        self.blocks
            .get(..self.block_count.into())
            .unwrap_or_default()
    }

    /// Its sender's timestamp.
    pub fn stamp(&self) -> Option<u32> {
        self.timestamps.map(|[sent, _]| sent)
    }

    /// The sequence number after it, if it will be acknowledged.
    pub fn end(&self) -> Option<u32> {
        let length = self.data + u32::from(self.flags & SYN != 0);
        (length > 0).then(|| self.sequence.wrapping_add(length))
    }

    /// The sequence number after the newest data that it reports, beyond any gap.
    pub fn furthest_acknowledged(&self) -> Option<u32> {
        let newest = self.blocks().first().map(|block| block.end);
        let beyond = newest.filter(|&end| precedes(self.acknowledged, end));
        (self.flags & ACK != 0).then_some(beyond.unwrap_or(self.acknowledged))
    }

    fn is_bare_ack(&self) -> bool {
        self.flags & !ECN_FLAGS == ACK && self.data == 0 && self.is_understood
    }

    /// Whether it reports data that arrived twice (RFC 2883), which no later ACK will repeat.
    fn reports_duplicate(&self) -> bool {
        match self.blocks() {
            [first, ..] if precedes(first.start, self.acknowledged) => true,
            [first, second, ..] => second.covers(first),
            _ => false,
        }
    }

    fn has_blocks_of(&self, other: &Self) -> bool {
        let has = |block| self.blocks().iter().any(|ours| ours.covers(block));
        other.blocks().iter().all(has)
    }

    /// Whether `next`, which follows it in its connection, says all that it does, and more. An ACK
    /// that only repeats another is itself a signal, of loss.
    fn is_replaced_by(&self, next: &Self) -> bool {
        let is_as_recent = match (self.timestamps, next.timestamps) {
            (Some([sent, echo]), Some([next_sent, next_echo])) => {
                !precedes(next_sent, sent) && !precedes(next_echo, echo)
            }
            (ours, _) => ours.is_none(),
        };
        self.is_bare_ack()
            && next.is_understood
            && next.flags & !(PSH | FIN) == self.flags
            && (next.ecn, next.sequence) == (self.ecn, self.sequence)
            && is_as_recent
            && !self.reports_duplicate()
            && next.has_blocks_of(self)
            && (precedes(self.acknowledged, next.acknowledged)
                || (self.acknowledged == next.acknowledged && !self.has_blocks_of(next)))
    }
}

impl AckFilter {
    /// Whether a packet of this length is worth a look.
    #[inline(always)]
    pub fn may_apply(self, size: u32) -> bool {
        size <= MAX_ACK_SIZE && self != Self::Off
    }

    /// The headers of a packet that arrives, if it calls for a search of its queue.
    #[inline(always)]
    pub fn trigger(self, packet: &impl Packet) -> Option<Segment> {
        if !self.may_apply(packet.size()) {
            return None;
        }
        Segment::of(packet).filter(Segment::is_bare_ack)
    }

    /// Takes the oldest redundant ACK of the `trigger`'s connection out of a queue, if there are
    /// more than it may keep. That is never the queue's last packet.
    #[inline(never)]
    pub fn thin<P: Packet>(self, trigger: &Segment, queue: &mut P::Queue) -> Option<P> {
        let (mut previous, mut oldest) = (None::<(usize, Segment)>, None);
        let mut packets = queue.iter().take(MAX_SEARCH).enumerate();
        let victim = loop {
            let (index, packet) = packets.next()?;
            let same = |segment: &Segment| {
                let mut words = segment.connection.iter().zip(&trigger.connection);
                words.all(|(a, b)| a == b)
            };
            let Some(segment) = Segment::of(packet).filter(same) else {
                continue;
            };
            match &previous {
                Some((at, ack)) if ack.is_replaced_by(&segment) => match oldest {
                    Some(oldest) => break oldest,
                    None if self == Self::Aggressive => break *at,
                    None => oldest = Some(*at),
                },
                _ => {}
            }
            previous = Some((index, segment));
        };
        drop(packets);
        queue.remove(victim)
    }
}
