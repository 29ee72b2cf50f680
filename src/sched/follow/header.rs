// SPDX-License-Identifier: GPL-2.0

//! What a packet's headers tell of its far end. Strangers write them, so nothing here is believed by itself.

use crate::sched::acks::Segment;
use crate::sched::flowkey::{Endpoints, TCP};
use crate::sched::packet::Packet;

/// Enough for IPv6, and TCP with all its options.
const MAX_HEADERS: usize = 100;

/// A tunnel's packets there can look like RTP, with their count in place of a clock (RFC 3948).
const IPSEC_PORT: u16 = 4500;

/// A reading of the sender's clock.
#[derive(Clone, Copy)]
pub enum Stamp {
    /// When the packet was sent.
    Tcp(u32),
    /// When its frame or sound was captured.
    Rtp(u32),
}

/// One packet of TCP or RTP.
pub struct Sight {
    /// The far end's address, or the network of an IPv6 one.
    pub host: u32,
    /// Tells that host's connections apart. It is the same in both directions, and on both sides of a NAT that keeps ports.
    pub stream: u32,
    pub stamp: Option<Stamp>,
    /// The sequence number after it, if it will be acknowledged.
    pub sent: Option<u32>,
    /// The furthest that it acknowledges.
    pub acknowledged: Option<u32>,
}

impl Sight {
    /// Reads a packet that comes from the far end if it `is_download`, and else goes there.
    #[inline(never)]
    pub fn of(packet: &impl Packet, is_download: bool) -> Option<Self> {
        let mut bytes = [0; MAX_HEADERS];
        let len = packet.peek(&mut bytes);
        let bytes = bytes.get(..len)?;
        let ends = Endpoints::parse(bytes)?;
        let (far, ports) = match is_download {
            true => (ends.src, [ends.sport, ends.dport]),
            false => (ends.dst, [ends.dport, ends.sport]),
        };
        let host = far[0] ^ far[1].rotate_left(16);
        let stream = u32::from(ports[0]) << 16 | u32::from(ports[1]);
        if ends.protocol == TCP {
            let segment = Segment::parse(bytes)?;
            return Some(Self {
                host,
                stream,
                stamp: segment.stamp().map(Stamp::Tcp),
                sent: segment.end(),
                acknowledged: segment.furthest_acknowledged(),
            });
        }
        if ports.contains(&IPSEC_PORT) {
            return None;
        }
        let (stamp, source) = rtp(bytes.get(if ends.ip_version == 4 { 28 } else { 48 }..)?)?;
        Some(Self {
            host,
            stream: stream ^ source,
            stamp: Some(Stamp::Rtp(stamp)),
            sent: None,
            acknowledged: None,
        })
    }
}

/// The timestamp and the source of an RTP packet (RFC 3550). Types 64 to 95 are RTCP's (RFC 5761).
fn rtp(payload: &[u8]) -> Option<(u32, u32)> {
    let &[0x80..=0xbf, kind, _, _, a, b, c, d, e, f, g, h] = payload.first_chunk()? else {
        return None;
    };
    let words = (
        u32::from_be_bytes([a, b, c, d]),
        u32::from_be_bytes([e, f, g, h]),
    );
    (!matches!(kind & 0x7f, 64..=95)).then_some(words)
}
