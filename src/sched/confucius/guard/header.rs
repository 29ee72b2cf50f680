// SPDX-License-Identifier: GPL-2.0

//! What the guard reads in a packet's headers. They can be faked, so they never win a flow anything.

use crate::sched::flowkey::{TCP, UDP};
use crate::sched::packet::Packet;

/// A packet's part in opening a connection.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Header {
    /// A TCP server's answer. The client sends its request, or starts TLS, only after this.
    SynAck,
    /// A QUIC packet with a long header.
    Quic,
    /// A TCP segment with data.
    Data,
    Other,
}

impl Header {
    #[inline(never)]
    pub fn of(packet: &impl Packet) -> Self {
        // Enough for IPv6, UDP, and the length of QUIC's second connection ID.
        let mut bytes = [0; 75];
        let len = packet.peek(&mut bytes);
        (bytes.get(..len).and_then(Self::parse)).unwrap_or(Self::Other)
    }

    /// Reads the first bytes of an IP packet.
    fn parse(packet: &[u8]) -> Option<Self> {
        let (protocol, length, transport) = match *packet {
            [0x45, _, high, low, _, _, flags, 0, _, protocol, ..] if flags & 0x1f == 0 => {
                let length = u16::from_be_bytes([high, low]).wrapping_sub(20);
                (protocol, length, packet.get(20..)?)
            }
            [0x60..=0x6f, _, _, _, high, low, protocol, ..] => {
                (protocol, u16::from_be_bytes([high, low]), packet.get(40..)?)
            }
            _ => return None,
        };
        match (protocol, transport.get(8..14)?) {
            (TCP, &[.., flags]) if flags & 0x12 == 0x12 => Some(Self::SynAck),
            (TCP, &[.., words, _]) => (length > u16::from(words >> 4) * 4).then_some(Self::Data),
            // Whatever its version: the first byte is 192 or more (RFC 9443), and two IDs of at
            // most 20 bytes follow the version, each after its length (RFC 9000, section 17.2).
            // DNS has a 1 for the first length, and a young IPsec tunnel has 0 for both.
            (UDP, &[0xc0..=0xff, .., first @ (0 | 2..=20)]) => {
                let second = *transport.get(14 + usize::from(first))?;
                (second <= 20 && first.max(second) >= 4).then_some(Self::Quic)
            }
            _ => None,
        }
    }
}
