// SPDX-License-Identifier: GPL-2.0

//! Bounds what goes out of turn, so that sparse flows cannot starve a call, nor both the others.

/// Sparse flows go ahead of calls by up to this many bytes. Beyond that, they get one byte for so
/// many of the others'.
const SPARSE_LEAD: u32 = 4096;
const SPARSE_PART: u32 = 4;

/// Bytes served out of turn for each that is served in turn, at most.
const OUT_OF_TURN: u32 = 15;

/// How a flow came to be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Sparse,
    Guarded,
    InTurn,
}

#[derive(Default)]
pub struct Leads {
    sparse: u32,
    out_of_turn: u32,
}

impl Leads {
    /// Whether sparse flows have gone ahead of calls for long enough.
    pub fn sparse_flows_lead(&self) -> bool {
        self.sparse >= SPARSE_LEAD
    }

    /// Whether the flows that take turns have had their part.
    pub fn may_jump(&self, quantum: u32) -> bool {
        self.out_of_turn <= OUT_OF_TURN * quantum
    }

    /// Notes a packet, whose `size` is at most a `quantum`.
    pub fn sent(&mut self, way: Way, size: u32, quantum: u32) {
        self.sparse = match way {
            Way::Sparse => self.sparse.min(SPARSE_LEAD) + size,
            _ => self.sparse.saturating_sub(size / SPARSE_PART),
        };
        self.out_of_turn = match way {
            Way::InTurn => self.out_of_turn.saturating_sub(OUT_OF_TURN * size),
            _ => self.out_of_turn.min(OUT_OF_TURN * quantum) + size,
        };
    }
}
