// SPDX-License-Identifier: GPL-2.0

//! What a packet takes on the line, with its overhead and framing.

use crate::sched::arith::saturate;

/// How the link cuts packets up.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Framing {
    /// It does not.
    #[default]
    None,
    /// ADSL: cells of 53 bytes that carry 48.
    Atm,
    /// VDSL2: 65 bytes that carry 64.
    Ptm,
}

/// The line that is being shaped for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Line {
    /// Bytes per second, from `MIN_RATE` to `MAX_RATE`; or 0 for no shaping.
    pub rate: u64,
    /// Bytes added to each packet.
    pub overhead: i32,
    /// Whether the overhead adds to the kernel's length of a packet, or to its IP length.
    pub raw: bool,
    /// The least that a packet takes, in bytes.
    pub mpu: u32,
    /// Applied last.
    pub framing: Framing,
    /// Whether the real bottleneck lies before us, so that dropped packets have used it too.
    pub ingress: bool,
}

impl Default for Line {
    fn default() -> Self {
        Self {
            rate: 0,
            overhead: 0,
            raw: true,
            mpu: 0,
            framing: Framing::None,
            ingress: false,
        }
    }
}

/// The sizes of the packets that one packet, perhaps an aggregate, becomes on the wire.
#[derive(Clone, Copy, Debug, Default)]
pub struct Segments {
    /// How many come before the last.
    pub full: u32,
    /// The length of each of those.
    pub full_size: u32,
    /// The length of the last or only one.
    pub last_size: u32,
    /// How much of each length precedes the IP header.
    pub link_header: u32,
}

impl Segments {
    /// One packet that starts with its IP header.
    pub fn single(size: u32) -> Self {
        Self {
            last_size: size,
            ..Self::default()
        }
    }
}

/// No packet counts for more.
const MAX_SIZE: u32 = 1 << 24;

impl Line {
    /// The bytes that a packet takes on this link.
    #[inline(always)]
    pub fn wire_size(&self, segments: Segments) -> u32 {
        let header = if self.raw { 0 } else { segments.link_header };
        let last = self.framed(segments.last_size, header);
        if segments.full == 0 {
            return last;
        }
        let full = u64::from(segments.full) * u64::from(self.framed(segments.full_size, header));
        saturate(full + u64::from(last)).min(MAX_SIZE)
    }

    #[inline(always)]
    fn framed(&self, size: u32, header: u32) -> u32 {
        let size = size.saturating_sub(header).min(MAX_SIZE) as i32;
        let size = size.wrapping_add(self.overhead).max(self.mpu as i32) as u32;
        match self.framing {
            Framing::None => size,
            Framing::Atm => size.div_ceil(48) * 53,
            Framing::Ptm => size + size.div_ceil(64),
        }
    }
}
