// SPDX-License-Identifier: GPL-2.0-only
//! What the two ends send each other.

use std::ops::Range;
use std::time::Duration;

/// IPv4's header and TCP's, with timestamps.
pub const HEADERS: u32 = 52;
const SYN_OPTIONS: u32 = 8;
const SACK_OPTION: u32 = 12;

pub const SYN: u8 = 0x02;
pub const PSH: u8 = 0x08;
pub const ACK: u8 = 0x10;
pub const ECE: u8 = 0x40;

/// The start of a segment's data.
pub type Head = [u8; 16];

#[derive(Clone, Debug, Default)]
pub struct Segment {
    pub flags: u8,
    /// Its data, counted from the stream's first byte.
    pub bytes: Range<u64>,
    pub head: Head,
    pub ack: u64,
    /// The newest segment beyond a gap, and those that adjoin it from below.
    pub sack: Range<u64>,
    /// When it was sent, and when the segment that it answers was.
    pub stamp: Duration,
    pub echo: Duration,
    /// Whether a queue may mark it.
    pub ect: bool,
}

impl Segment {
    pub fn data_bytes(&self) -> u32 {
        (self.bytes.end - self.bytes.start) as u32
    }

    /// The length of its IP packet.
    pub fn size(&self) -> u32 {
        let options = match (self.flags & SYN != 0, self.sack.is_empty()) {
            (true, _) => SYN_OPTIONS,
            (false, false) => SACK_OPTION,
            (false, true) => 0,
        };
        HEADERS + options + self.data_bytes()
    }
}
