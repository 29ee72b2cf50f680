// SPDX-License-Identifier: GPL-2.0

//! Lists the flows that hold packets, and finds the fattest of them without scanning the table.

use super::flow::Flow;
use crate::sched::confucius::config::Config;
use crate::sched::confucius::key::FlowId;
use crate::sched::packet::Memory;

/// Flows examined in one search. With more than this waiting, the next search goes on from there.
const SAMPLE: usize = 8;

/// The flows that hold packets.
pub struct Backlogs<M: Memory> {
    ids: M::Array<u16>,
    len: usize,
    cursor: usize,
    /// The fattest flow seen lately, and its backlog then.
    fattest: FlowId,
    record: u32,
    /// That flow goes on losing packets, with no new search, while its backlog is above this.
    enough: u32,
}

/// One search serves until its victim has lost this fraction of its backlog, or is down to this
/// many bytes. fq_codel likewise takes half of a backlog at once.
const BATCH_PART: u32 = 2;
const LEAST_FAT: u32 = 1024;

/// A call counts as thin up to these fractions of the limits on packets and on memory.
const CALL_PACKETS: u32 = 4;
const CALL_BYTES: u32 = 8;
/// A flow on trial does so only up to this backlog, which is two epochs at a modest rate.
const TRIAL_BYTES: u32 = 128 << 10;

/// A flow's backlog for the choice of a victim: 0 only if it is empty, and least for a protected one, which
/// holds a backlog because we make it wait.
fn backlog<Q>(flow: &Flow<Q>, config: &Config) -> u32 {
    let modest = || {
        flow.held.packets <= config.limit / CALL_PACKETS
            && flow.held.bytes <= config.memlimit / CALL_BYTES
    };
    match flow.held.packets {
        0 => 0,
        _ if flow.guard.is_call() && modest() => 1,
        _ if flow.guard.is_protected() && modest() && flow.held.bytes <= TRIAL_BYTES => 2,
        _ => flow.held.bytes.saturating_add(3),
    }
}

impl<M: Memory> Backlogs<M> {
    pub fn new(flows: usize, memory: &M) -> Option<Self> {
        Some(Self {
            ids: memory.array(flows)?,
            len: 0,
            cursor: 0,
            fattest: 0,
            record: 0,
            enough: u32::MAX,
        })
    }

    pub fn flows(&self) -> u32 {
        self.len as u32
    }

    pub fn clear(&mut self) {
        self.len = 0;
    }

    /// Makes the next drop search anew.
    pub fn forget_victim(&mut self) {
        self.enough = u32::MAX;
    }

    /// Adds a flow, and returns its rank.
    pub fn add(&mut self, id: FlowId) -> u16 {
        if let Some(slot) = self.ids.get_mut(self.len) {
            *slot = id as u16;
        }
        self.len += 1;
        (self.len - 1) as u16
    }

    /// Removes the flow at `rank`, and gives that rank to the last.
    pub fn remove<Q>(&mut self, rank: u16, flows: &mut [Flow<Q>]) -> Option<()> {
        self.len -= 1;
        if usize::from(rank) != self.len {
            let last = *self.ids.get(self.len)?;
            *self.ids.get_mut(usize::from(rank))? = last;
            flows.get_mut(usize::from(last))?.rank = rank;
        }
        Some(())
    }

    /// Notes that a flow has grown.
    pub fn grown<Q>(&mut self, id: FlowId, flow: &Flow<Q>) {
        if flow.held.bytes > self.record && !flow.guard.is_protected() {
            (self.fattest, self.record) = (id, flow.held.bytes);
        }
    }

    /// The flow that should lose a packet. `arriving` is the one that has just gained one, if any.
    pub fn victim<Q>(
        &mut self,
        flows: &[Flow<Q>],
        arriving: Option<FlowId>,
        config: &Config,
    ) -> FlowId {
        let is_fat = |flow: &Flow<Q>| backlog(flow, config) > self.enough;
        if !flows.get(self.fattest).is_some_and(is_fat) {
            self.search(flows, arriving, config);
        }
        self.fattest
    }

    #[inline(never)]
    fn search<Q>(&mut self, flows: &[Flow<Q>], arriving: Option<FlowId>, config: &Config) {
        let backlog = |id: FlowId| flows.get(id).map_or(0, |flow| backlog(flow, config));
        let mut best = (self.fattest, backlog(self.fattest));
        let mut consider = |id: FlowId| {
            let backlog = backlog(id);
            if backlog > best.1 {
                best = (id, backlog);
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
        self.enough = (best.1 - best.1 / BATCH_PART).max(LEAST_FAT);
    }
}
