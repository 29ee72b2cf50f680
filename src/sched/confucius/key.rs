// SPDX-License-Identifier: GPL-2.0

//! How flows are named.

use super::diffserv::MAX_TINS;

/// An index into the table of flows.
pub type FlowId = usize;

/// A flow's hash, with its tin in some of the bits. So a connection whose packets are in several
/// tins has a queue in each.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Key(pub(super) u32);

/// The table reads the bits below these, and the highest.
const TIN_AT: u32 = 7;
const TIN_BITS: u32 = (MAX_TINS as u32 - 1) << TIN_AT;

/// An unused bucket's key is zero.
const IN_USE: u32 = (MAX_TINS as u32) << TIN_AT;

impl Key {
    pub(super) fn new(hash: u32, tin: usize) -> Self {
        Self(hash & !TIN_BITS | (tin as u32) << TIN_AT | IN_USE)
    }

    /// Its tin.
    pub fn tin(self) -> usize {
        ((self.0 & TIN_BITS) >> TIN_AT) as usize
    }
}
