// SPDX-License-Identifier: GPL-2.0

//! What the layers above need of a scheduler, and what they tell it of others on the same link:
//! those of other DiffServ tins, or of other queues of the device.

use super::scheduler::Scheduler;
use crate::sched::packet::{DropReason, Memory, Packet};

/// The other schedulers on the link.
#[derive(Clone, Copy, Default)]
pub(super) struct Neighbours {
    /// All that they have sent.
    served: u32,
    /// That count when this epoch began.
    counted: u32,
    /// What the link could have carried while we held packets back.
    withheld: u32,
    /// The bytes per second of their calls.
    pub calls: u64,
    /// Whether theirs wait behind our next packet, if that is a call's.
    waiting: bool,
}

impl Neighbours {
    /// The whole link's byte count, given ours.
    pub fn link_count(&self, served: u32) -> u32 {
        served.wrapping_add(self.served).wrapping_add(self.withheld)
    }

    pub fn note_withheld(&mut self, bytes: u32) {
        self.withheld = self.withheld.wrapping_add(bytes);
    }

    /// Returns what they sent in the epoch that has ended.
    pub fn end_epoch(&mut self) -> u32 {
        let counted = core::mem::replace(&mut self.counted, self.served);
        self.served.wrapping_sub(counted)
    }

    pub fn take_waiting(&mut self) -> bool {
        core::mem::take(&mut self.waiting)
    }
}

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// When to ask again, after `dequeue` gave nothing although packets are held.
    pub fn next_release_ns(&self) -> u64 {
        self.state.release_ns
    }

    /// Whether the packet that `dequeue` just gave may make up for time in which it gave none:
    /// it is on ingress, and its response has arrived whole.
    #[inline(always)]
    pub fn take_final(&mut self) -> bool {
        self.guard.ingress.is_on && core::mem::take(&mut self.guard.ingress.was_final)
    }

    /// Whether a protected flow waits that is within its part of the reserve. Other schedulers
    /// are taken to wait too, so its next packet is paid for, in turn or not. A flow that is only on
    /// trial counts if `trials_too`.
    #[inline(never)]
    pub fn has_call_waiting(&mut self, now_ns: u64, trials_too: bool) -> bool {
        if self.guard.reserve.is_idle() {
            return false;
        }
        self.tick(now_ns);
        self.state.neighbours.waiting = true;
        self.next_funded()
            .and_then(|id| self.flows.get(id))
            .is_some_and(|flow| trials_too || flow.guard.is_call())
    }

    /// Notes bytes that another scheduler has sent on the same link.
    pub fn others_sent(&mut self, bytes: u32) {
        let served = &mut self.state.neighbours.served;
        *served = served.wrapping_add(bytes);
    }

    /// The bytes per second that its calls have sent lately: 0 only if there is none.
    pub fn calls(&mut self, now_ns: u64) -> u64 {
        self.tick(now_ns);
        self.guard.call_rate()
    }

    /// Notes the sum of the other schedulers' `calls`.
    pub fn set_calls_elsewhere(&mut self, rate: u64) {
        if core::mem::replace(&mut self.state.neighbours.calls, rate) == 0 && rate > 0 {
            self.follow_calls();
        }
    }

    /// Drops one packet of the fattest flow. Returns false if none is held.
    #[inline(never)]
    pub fn shed_one(&mut self, drop: &mut impl FnMut(P, DropReason)) -> bool {
        self.state.held.packets > 0 && self.drop_from_fattest(None, drop).is_some()
    }

    /// Lets `remove` take one packet out of the queue of the flow with `hash`, if it has several.
    pub fn thin(
        &mut self,
        hash: u32,
        remove: impl FnOnce(&mut P::Queue) -> Option<P>,
    ) -> Option<P> {
        let flow = invariant!(self.flows.get_mut(self.table.own_queue(hash.max(1))?));
        if flow.held.packets < 2 {
            return None;
        }
        let packet = remove(&mut flow.queue)?;
        self.state.write_off(flow, &packet);
        (self.order).thinned(flow, packet.size(), self.backlogs.flows());
        Some(packet)
    }
}
