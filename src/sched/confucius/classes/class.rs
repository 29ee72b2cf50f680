// SPDX-License-Identifier: GPL-2.0

//! The paper's four classes.

/// A set of flows. Packets stay in their flow's queue, so a move between classes reorders nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Class {
    /// Flows whose weight is still rising.
    #[default]
    New,
    /// Flows that keep their queue short: calls, games.
    Q1,
    /// Flows with a moderate queue.
    Q2,
    /// Flows that fill any queue: downloads.
    Q3,
}

impl Class {
    /// Every class, in order.
    pub const ALL: [Self; 4] = [Self::New, Self::Q1, Self::Q2, Self::Q3];

    pub(super) fn from_bits(bits: u32) -> Self {
        Self::ALL[bits as usize % 4]
    }
}
