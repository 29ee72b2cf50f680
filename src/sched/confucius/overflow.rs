// SPDX-License-Identifier: GPL-2.0

//! Finds the fattest flow when a limit is reached, without scanning the table.

use super::config::Config;
use super::flow::{Flow, FlowId};
use crate::sched::packet::Memory;

/// Flows examined for each drop. With more than this waiting, the search goes on at the next drop.
const SAMPLE: usize = 8;

/// The flows that hold packets.
pub(super) struct Backlogs<M: Memory> {
    ids: M::Array<u16>,
    len: usize,
    cursor: usize,
    /// The fattest flow seen lately, and its backlog then.
    fattest: FlowId,
    record: u32,
}

/// A protected flow holds a backlog because we make it wait, so it counts as thin unless it takes a
/// good part of a limit.
fn girth<Q>(flow: &Flow<Q>, config: &Config) -> u32 {
    let modest = || flow.held.packets <= config.limit / 4 && flow.held.bytes <= config.memlimit / 8;
    match flow.held.packets {
        0 => 0,
        _ if flow.conduct.protected && modest() => 1,
        _ => flow.held.bytes.saturating_add(2),
    }
}

impl<M: Memory> Backlogs<M> {
    pub(super) fn new(flows: usize, memory: &M) -> Option<Self> {
        Some(Self {
            ids: memory.array(flows)?,
            len: 0,
            cursor: 0,
            fattest: 0,
            record: 0,
        })
    }

    /// How many others a flow among them competes with. The cap keeps products with sizes small.
    pub(super) fn rivals(&self) -> Option<u32> {
        Some((self.len as u32).checked_sub(1)?.min(1024))
    }

    pub(super) fn first(&self) -> Option<FlowId> {
        self.ids.first().map(|&id| id.into())
    }

    /// Adds a flow, and returns its rank.
    pub(super) fn add(&mut self, id: FlowId) -> u16 {
        if let Some(slot) = self.ids.get_mut(self.len) {
            *slot = id as u16;
        }
        self.len += 1;
        (self.len - 1) as u16
    }

    /// Removes the flow at `rank`, and gives that rank to the last.
    #[inline(always)]
    pub(super) fn remove<Q>(&mut self, rank: u16, flows: &mut [Flow<Q>]) -> Option<()> {
        self.len -= 1;
        if usize::from(rank) != self.len {
            let last = *self.ids.get(self.len)?;
            *self.ids.get_mut(usize::from(rank))? = last;
            flows.get_mut(usize::from(last))?.rank = rank;
        }
        Some(())
    }

    /// Notes that a flow has grown.
    #[inline(always)]
    pub(super) fn grown<Q>(&mut self, id: FlowId, flow: &Flow<Q>) {
        if flow.held.bytes > self.record && !flow.conduct.protected {
            (self.fattest, self.record) = (id, flow.held.bytes);
        }
    }

    /// The flow that should lose a packet. `arriving` is the one that has just gained one, if any.
    pub(super) fn victim<Q>(
        &mut self,
        flows: &[Flow<Q>],
        arriving: Option<FlowId>,
        config: &Config,
    ) -> FlowId {
        let girth = |id: FlowId| flows.get(id).map_or(0, |flow| girth(flow, config));
        let mut best = (self.fattest, girth(self.fattest));
        let mut consider = |id: FlowId| {
            let girth = girth(id);
            if girth > best.1 {
                best = (id, girth);
            }
        };
        for _ in 0..self.len.min(SAMPLE) {
            self.cursor = if self.cursor + 1 < self.len {
                self.cursor + 1
            } else {
                0
            };
            consider(self.ids.get(self.cursor).map_or(0, |&id| id.into()));
        }
        if let Some(id) = arriving {
            consider(id);
        }
        (self.fattest, self.record) = best;
        best.0
    }
}
