// SPDX-License-Identifier: GPL-2.0

//! What the tins need of a scheduler, beyond what a qdisc does.

use crate::sched::arith::count;
use crate::sched::confucius::Scheduler;
use crate::sched::packet::{DropReason, Memory, Packet};

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// The bytes of memory that its packets hold.
    pub fn memory(&self) -> u64 {
        self.state.memory
    }

    /// Drops the oldest packet of the fattest flow. Returns whether there was one.
    pub fn shed_one(&mut self, drop: &mut impl FnMut(P, DropReason)) -> bool {
        let victim = self.backlogs.victim(&self.flows, None, &self.state.config);
        let Some(flow) = self.flows.get_mut(victim) else {
            return false;
        };
        flow.conduct.note_signal();
        count(&mut self.state.meters[flow.class as usize].drops);
        count(&mut self.state.counters.overlimit_drops);
        let packet = self.take_packet(victim);
        packet
            .map(|packet| drop(packet, DropReason::Overlimit))
            .is_some()
    }

    /// Lets `take` remove one packet, not the only one, from the queue of the flow with `hash`.
    pub fn thin(&mut self, hash: u32, take: impl FnOnce(&mut P::Queue) -> Option<P>) -> Option<P> {
        let (id, _) = self.table.find(hash.max(1), self.state.clock.epoch)?;
        let flow = self.flows.get_mut(id)?;
        if flow.held.packets == 0 {
            self.table.vacate(id);
        }
        let packet = take(&mut flow.queue)?;
        flow.held.remove(packet.size());
        self.state.held.remove(packet.size());
        self.state.memory -= u64::from(packet.memory());
        let backlog = &mut self.state.meters[flow.class as usize].backlog;
        *backlog = backlog.wrapping_sub(packet.size());
        Some(packet)
    }
}
