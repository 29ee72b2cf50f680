// SPDX-License-Identifier: GPL-2.0

//! Telling flows apart by their headers.
//!
//! Nearly every packet is plain TCP or UDP, which this reads for a fraction of what the kernel's
//! general dissector costs. The rest is left to that.

/// TCP's protocol number.
pub const TCP: u8 = 6;
/// UDP's protocol number.
pub const UDP: u8 = 17;

/// Who talks to whom.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Endpoints {
    /// The source address as it lies in the packet. IPv4 takes the first word.
    pub src: [u32; 4],
    /// The destination address, likewise.
    pub dst: [u32; 4],
    /// The source port, or 0.
    pub sport: u16,
    /// The destination port, or 0.
    pub dport: u16,
    /// 4, 6, or 0 if unknown.
    pub ip_version: u8,
    /// The transport's protocol number.
    pub protocol: u8,
}

#[inline(always)]
fn word(header: &[u8], at: usize) -> Option<u32> {
    Some(u32::from_ne_bytes(header.get(at..at + 4)?.try_into().ok()?))
}

#[inline(always)]
fn ipv6_address(header: &[u8], at: usize) -> Option<[u32; 4]> {
    let part = |index: usize| word(header, at + 4 * index);
    Some([part(0)?, part(1)?, part(2)?, part(3)?])
}

impl Endpoints {
    /// Reads an IP packet that is whole, has no options, and carries TCP or UDP.
    #[inline(always)]
    pub fn parse(header: &[u8]) -> Option<Self> {
        Self::parse_ipv4(header).or_else(|| Self::parse_ipv6(header))
    }

    /// As `parse`, for IPv4 alone.
    #[inline(always)]
    pub fn parse_ipv4(header: &[u8]) -> Option<Self> {
        let header: &[u8; 24] = header.first_chunk()?;
        let is_fragment = word(header, 4)? & 0x3fff_u32.to_be() != 0;
        if header[0] != 0x45 || is_fragment {
            return None;
        }
        let address = |at| Some([word(header, at)?, 0, 0, 0]);
        let addresses = [address(12)?, address(16)?];
        Self::of(4, header[9], addresses, word(header, 20)?)
    }

    /// As `parse`, for IPv6 alone.
    #[inline(always)]
    pub fn parse_ipv6(header: &[u8]) -> Option<Self> {
        let header: &[u8; 44] = header.first_chunk()?;
        if header[0] >> 4 != 6 {
            return None;
        }
        let addresses = [ipv6_address(header, 8)?, ipv6_address(header, 24)?];
        Self::of(6, header[6], addresses, word(header, 40)?)
    }

    #[inline(always)]
    fn of(ip_version: u8, protocol: u8, [src, dst]: [[u32; 4]; 2], ports: u32) -> Option<Self> {
        let ports = u32::from_be(ports);
        (protocol == TCP || protocol == UDP).then_some(Self {
            src,
            dst,
            sport: (ports >> 16) as u16,
            dport: ports as u16,
            ip_version,
            protocol,
        })
    }
}

/// A keyed hash, so that a sender cannot aim at another's queue.
///
/// It is NH, the universal hash of UMAC: a sum of products of words, each offset by a key word.
#[derive(Clone, Copy)]
pub struct Hasher(pub [u32; 10]);

impl Hasher {
    /// The hash of a flow.
    #[inline(always)]
    pub fn flow(&self, ends: &Endpoints) -> u32 {
        let [k0, k1, k2, k3, k4, k5, k6, k7, k8, k9] = self.0;
        let ([s0, s1, s2, s3], [d0, d1, d2, d3]) = (ends.src, ends.dst);
        let ports = u32::from(ends.sport) << 16 | u32::from(ends.dport);
        let mut sum = pair(s0, k0, d0, k1).wrapping_add(pair(ports, k2, ends.protocol.into(), k3));
        if ends.ip_version == 6 {
            sum = sum
                .wrapping_add(pair(s1, k4, d1, k5))
                .wrapping_add(pair(s2, k6, d2, k7))
                .wrapping_add(pair(s3, k8, d3, k9));
        }
        fold(sum)
    }

    /// The hash of one address.
    pub fn host(&self, [a, b, c, d]: [u32; 4]) -> u32 {
        let [k0, k1, k2, k3, ..] = self.0;
        fold(pair(a, k0, b, k1).wrapping_add(pair(c, k2, d, k3)))
    }

    /// Keys a hash that was made elsewhere.
    pub fn rekey(&self, hash: u32) -> u32 {
        fold(pair(hash, self.0[8], 0, self.0[9] | 1))
    }
}

fn pair(a: u32, key_a: u32, b: u32, key_b: u32) -> u64 {
    u64::from(a.wrapping_add(key_a)) * u64::from(b.wrapping_add(key_b))
}

/// NH is linear, so a run of ports would land in a pattern. This breaks it up.
fn fold(sum: u64) -> u32 {
    let mixed = (sum as u32 ^ (sum >> 32) as u32).wrapping_mul(0x9e37_79b1);
    mixed ^ (mixed >> 15)
}
