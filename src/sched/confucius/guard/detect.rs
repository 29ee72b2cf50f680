// SPDX-License-Identifier: GPL-2.0

//! What a flow's arrivals say about its sender.
//!
//! A call sends on its own clock, and every frame or sound has another length, so packets of new
//! sizes keep coming. Bulk fills every packet. Neither depends on whether the flow's queue drains,
//! which under load it cannot.

use super::params::*;
use crate::sched::flowkey::{TCP, UDP};
use crate::sched::packet::Packet;

const ICMP: u8 = 1;
const ICMPV6: u8 = 58;

/// How a flow carries its data, as far as its headers tell.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Transport {
    /// UDP, or a tunnel: usually a call, a game or voice, so it gets the benefit of the doubt.
    #[default]
    Datagrams,
    /// TCP, QUIC or ICMP: usually not a call, so it has to show frames first.
    Stream,
}

impl Transport {
    /// Whether an IP protocol is known to be a `Stream` by its number alone.
    pub fn is_stream(protocol: u8) -> bool {
        matches!(protocol, TCP | ICMP | ICMPV6)
    }
}

/// A packet that opens a connection. Headers can be faked, so they never win a flow anything.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Handshake {
    /// A TCP server's answer. The client sends its request, or starts TLS, only after this.
    SynAck,
    /// A QUIC packet with a long header.
    Quic,
}

impl Handshake {
    #[inline(never)]
    pub fn of(packet: &impl Packet) -> Option<Self> {
        // Enough for IPv6 and TCP's flags, or UDP and QUIC's version.
        let mut bytes = [0; 56];
        let len = packet.peek(&mut bytes);
        Self::parse(bytes.get(..len)?)
    }

    /// Reads the first bytes of an IP packet.
    fn parse(packet: &[u8]) -> Option<Self> {
        const SYN_ACK: u8 = 0x12;
        let (protocol, transport) = match *packet {
            [0x45, _, _, _, _, _, flags, 0, _, protocol, ..] if flags & 0x1f == 0 => {
                (protocol, packet.get(20..)?)
            }
            [0x60..=0x6f, _, _, _, _, _, protocol, ..] => (protocol, packet.get(40..)?),
            _ => return None,
        };
        match protocol {
            TCP => (transport.get(13)? & SYN_ACK == SYN_ACK).then_some(Self::SynAck),
            // Versions 1 (RFC 9000) and 2 (RFC 9369).
            UDP => match *transport.get(8..13)? {
                [0xc0..=0xff, 0, 0, 0, 1] | [0xc0..=0xff, 0x6b, 0x33, 0x43, 0xcf] => {
                    Some(Self::Quic)
                }
                _ => None,
            },
            _ => None,
        }
    }
}

/// What one epoch of a flow looked like.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Look {
    /// Packets of changing sizes.
    Frames,
    /// Too few packets to tell, or packets of one size at a modest rate.
    Unclear,
    /// Packets of one size, and either many of them or more than it may send.
    Bulk,
    /// More than the whole link carried.
    Flood,
}

/// What the rest of the scheduler saw of a flow in the epoch.
pub struct Pressure {
    /// Whether nothing came for a whole epoch while its packets waited, as when a sender waits for
    /// acknowledgements.
    pub waits_for_us: bool,
    /// The bytes that it sends in an epoch, smoothed.
    pub rate: u32,
    /// Whether it wanted more than its part of the reserve, with no handover left.
    pub overdrawn: bool,
    /// Whether it has shown that it keeps its queue short. Then no rate makes it bulk.
    pub keeps_short: bool,
    /// Whether it sent more than the whole link carried.
    pub floods: bool,
}

/// A flow's arrivals in this epoch. Packed, so that a flow fits in two cache lines.
#[derive(Default)]
#[repr(C, packed(2))]
pub struct Arrivals {
    pub bytes: u32,
    /// The last two sizes, the latest first. Two, so that acknowledgements that share a tunnel with
    /// full packets do not pass for frames.
    sizes: [u16; 2],
    /// Packets of neither size.
    new_sizes: u8,
    pub transport: Transport,
}

impl Arrivals {
    /// Notes a packet. An aggregate's size says only that the flow has not ended.
    pub fn note(&mut self, size: u32, is_aggregate: impl FnOnce() -> bool) {
        self.bytes = self.bytes.wrapping_add(size);
        let [latest, other] = self.sizes;
        if size as u16 == latest {
            return;
        }
        if is_aggregate() {
            self.sizes = [latest.max(other), latest.min(other)];
            return;
        }
        self.sizes = [size as u16, latest];
        let may_be_ack = self.transport == Transport::Stream && size <= LARGEST_ACK;
        let is_tail = size < u32::from(latest) / TAIL_PART;
        let slack = if is_tail { TAIL_SLACK } else { 0 };
        if (size as u16).abs_diff(other) > slack && !may_be_ack {
            self.new_sizes = self.new_sizes.saturating_add(1);
        }
    }

    /// Whether there is anything to judge: more than one packet has come.
    pub fn has_several(&self) -> bool {
        self.bytes > self.sizes[0].into()
    }

    pub fn shows_frames(&self) -> bool {
        self.new_sizes >= FRAMES_PER_EPOCH
    }

    /// Whether more has come than a keep-alive: several packets, or one of a new size, as in voice.
    pub fn is_lively(&self) -> bool {
        self.has_several() || self.new_sizes > 0
    }

    /// Whether the last packet was large enough to be a full one.
    pub fn is_full(&self) -> bool {
        u32::from(self.sizes[0]) >= LEAST_FULL
    }

    /// Whether the last packet was shorter than the one before, as the end of a response is.
    pub fn has_ended(&self) -> bool {
        self.sizes[0] < self.sizes[1]
    }

    /// Judges the epoch, and begins the next.
    pub fn close(&mut self, pressure: &Pressure) -> Look {
        let (bytes, new_sizes, shows_frames) = (self.bytes, self.new_sizes, self.shows_frames());
        (self.bytes, self.new_sizes) = (0, 0);
        // One epoch alone may hold what a stall of the sender or of its Wi-Fi has bunched up.
        let is_fast = bytes.min(pressure.rate) > MODEST_BYTES;
        let presses = !pressure.keeps_short && (is_fast || (pressure.overdrawn && self.is_full()));
        if pressure.floods {
            Look::Flood
        } else if shows_frames {
            Look::Frames
        } else if (new_sizes == 0 && presses) || (pressure.waits_for_us && self.is_full()) {
            Look::Bulk
        } else {
            Look::Unclear
        }
    }
}
