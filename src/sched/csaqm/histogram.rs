// SPDX-License-Identifier: GPL-2.0

//! Bytes by coded value, under a tree of sums, so that a search takes 64 steps and not 65,536.

use crate::sched::packet::Memory;

/// A node has 16 children.
const BITS: u32 = 4;
const FAN: usize = 1 << BITS;
/// For each level from the root down: where its nodes begin, and the bits of a value below it.
const LEVELS: [(usize, u32); 4] = [(0, 12), (16, 8), (16 + 256, 4), (LEAVES, 0)];
const LEAVES: usize = 16 + 256 + 4096;
pub(super) const VALUES: usize = 1 << 16;

pub(super) struct Histogram<M: Memory> {
    nodes: M::Array<u32>,
    total: u32,
}

impl<M: Memory> Histogram<M> {
    pub(super) fn new(memory: &M) -> Option<Self> {
        Some(Self {
            nodes: memory.array(LEAVES + VALUES)?,
            total: 0,
        })
    }

    pub(super) fn total(&self) -> u32 {
        self.total
    }

    #[inline(always)]
    pub(super) fn add(&mut self, value: u16, bytes: u32) {
        self.total = self.total.wrapping_add(bytes);
        let Some(nodes) = self.nodes.get_mut(..LEAVES + VALUES) else {
            return;
        };
        for (start, shift) in LEVELS {
            if let Some(node) = nodes.get_mut(start + usize::from(value >> shift)) {
                *node = node.wrapping_add(bytes);
            }
        }
    }

    #[inline(always)]
    pub(super) fn remove(&mut self, value: u16, bytes: u32) {
        self.add(value, bytes.wrapping_neg());
    }

    /// With the bytes lined up from the least value to the greatest: the value of the one that has
    /// `rank` before it, how many of those share its value, and how many bytes have that value.
    pub(super) fn find(&self, mut rank: u32) -> Option<(u16, u32, u32)> {
        let (mut index, mut bytes) = (0, 0);
        for (start, _) in LEVELS {
            index <<= BITS;
            let mut children = self.nodes.get(start + index..start + index + FAN)?.iter();
            loop {
                bytes = *children.next()?;
                if rank < bytes {
                    break;
                }
                rank -= bytes;
                index += 1;
            }
        }
        Some((index as u16, rank, bytes))
    }
}
