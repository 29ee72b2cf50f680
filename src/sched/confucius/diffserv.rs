// SPDX-License-Identifier: GPL-2.0

//! Which tin a packet belongs in, and how much of the link each tin may claim.
//!
//! The groups and the shares are cake's. The code points are those of RFC 4594 and RFC 8622.

/// The most tins that any mode has.
pub const MAX_TINS: usize = 8;

/// How traffic is divided into tins.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Diffserv {
    /// It is not.
    #[default]
    BestEffort,
    /// Bulk, best effort and voice.
    Three,
    /// Bulk, best effort, video and voice.
    Four,
    /// Eight classes of service.
    Eight,
    /// By the first three bits of the DSCP.
    Precedence,
}

/// What a packet says about its tin.
#[derive(Clone, Copy, Debug, Default)]
pub struct Labels {
    /// Its DSCP, from 0 to 63.
    pub dscp: u8,
    /// The firewall's mark.
    pub mark: u32,
    /// The minor number of its priority, if the major is this qdisc's handle; or else 0.
    pub class: u32,
}

impl Labels {
    /// The DSCP of a packet with this EtherType, whose network header begins with `start`.
    pub fn dscp_of(ether_type: u16, start: u16) -> u8 {
        const IPV4: u16 = 0x0800;
        const IPV6: u16 = 0x86dd;
        const ARP: u16 = 0x0806;
        match (ether_type, start >> 12) {
            (IPV4, 4) => start as u8 >> 2,
            (IPV6, 6) => (start >> 4) as u8 >> 2,
            // Nothing else works without it.
            (ARP, _) => CS7,
            _ => 0,
        }
    }
}

const LE: u8 = 1;
/// The old "type of service" bits for throughput and for low delay.
const TOS_THROUGHPUT: u8 = 2;
const TOS_DELAY: u8 = 4;
const CS1: u8 = 8;
const CS2: u8 = 16;
const CS3: u8 = 24;
const CS4: u8 = 32;
const CS5: u8 = 40;
const VOICE_ADMIT: u8 = 44;
const EF: u8 = 46;
const CS6: u8 = 48;
const CS7: u8 = 56;

/// Tins are numbered from 0 in the order in which `tc` lists them, the least urgent first.
impl Diffserv {
    /// The number of tins.
    pub fn tins(self) -> usize {
        match self {
            Self::BestEffort => 1,
            Self::Three => 3,
            Self::Four => 4,
            Self::Eight | Self::Precedence => MAX_TINS,
        }
    }

    /// The tin for a DSCP.
    #[inline(never)]
    pub fn tin(self, dscp: u8) -> usize {
        // Assured forwarding has three code points in each of the classes 1 to 4.
        let assured = if matches!(dscp & 7, 2 | 4 | 6) {
            dscp >> 3
        } else {
            0
        };
        match (self, dscp, assured) {
            (Self::BestEffort, ..) => 0,
            (Self::Precedence, ..) => usize::from(dscp >> 3) % MAX_TINS,

            (Self::Three | Self::Four, LE | CS1, _) => 0,
            (Self::Three, TOS_DELAY | VOICE_ADMIT | EF | CS6 | CS7, _) => 2,
            (Self::Four, TOS_DELAY | CS2 | CS3, _) | (Self::Four, _, 2..=4) => 2,
            (Self::Four, CS4 | CS5 | VOICE_ADMIT | EF | CS6 | CS7, _) => 3,
            (Self::Three | Self::Four, ..) => 1,

            (Self::Eight, LE, _) => 0,
            (Self::Eight, TOS_THROUGHPUT | CS1, _) | (Self::Eight, _, 1) => 1,
            (Self::Eight, CS3, _) | (Self::Eight, _, 3 | 4) => 3,
            (Self::Eight, TOS_DELAY, _) | (Self::Eight, _, 2) => 4,
            (Self::Eight, CS2, _) => 5,
            (Self::Eight, CS4 | CS5 | VOICE_ADMIT | EF, _) => 6,
            (Self::Eight, CS6 | CS7, _) => 7,
            (Self::Eight, ..) => 2,
        }
    }

    /// The tin of packets without labels.
    pub(super) fn unmarked(self) -> usize {
        self.tin(0)
    }

    /// The part of `rate` up to which a tin has priority.
    #[inline(never)]
    pub fn threshold(self, tin: usize, rate: u64) -> u64 {
        match (self, tin) {
            (Self::Three | Self::Four, 0) => rate / 16,
            (Self::Three, 2) | (Self::Four, 3) => rate / 4,
            (Self::Four, 2) => rate / 2,
            (Self::Eight | Self::Precedence, _) => {
                (0..tin).fold(rate, |rate, _| rate - rate.div_ceil(8))
            }
            _ => rate,
        }
    }

    /// Whether the first tin has priority over the second. Its small threshold is then a floor.
    pub(super) fn has_bulk_tin(self) -> bool {
        matches!(self, Self::Three | Self::Four)
    }
}

/// A set of tins.
#[derive(Clone, Copy, Default)]
pub(super) struct TinSet(u8);

impl TinSet {
    pub fn has(self, tin: usize) -> bool {
        self.0 & 1 << (tin % MAX_TINS) != 0
    }

    pub fn put(&mut self, tin: usize, present: bool) {
        let place = tin % MAX_TINS;
        self.0 = self.0 & !(1 << place) | u8::from(present) << place;
    }

    pub fn has_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }
}

/// From the most urgent down.
impl Iterator for TinSet {
    type Item = usize;

    fn next(&mut self) -> Option<usize> {
        let tin = self.0.checked_ilog2()?;
        self.0 ^= 1 << tin;
        Some(tin as usize)
    }
}
