// SPDX-License-Identifier: GPL-2.0

//! A packet's way in: it finds its flow's queue, the flow begins to wait, and the limits are kept.

use super::classes::census::RESTING;
use super::classes::Class;
use super::flows::table::Found;
use super::flows::{Flow, Place, FORGET};
use super::guard::params::{EARLY_BACKLOG, MEMORY};
use super::guard::{Guard, GuardState};
use super::order::Order;
use super::scheduler::{Scheduler, State};
use super::FlowId;
use crate::sched::arith::count;
use crate::sched::packet::{DropReason, Memory, Note, Packet, Queue};
use crate::sched::time::Time;

/// A flow that has paused, and then queues this many packets, is a kept-alive connection with a new
/// burst, and not an audio stream with gaps.
const BURST: u32 = 4;

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// Queues a packet of the flow with `hash`. Packets that must go to keep the limits are handed
    /// to `drop`. Returns whether this flow lost one.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        now_ns: u64,
        hash: u32,
        mut packet: P,
        mut drop: impl FnMut(P, DropReason),
    ) -> bool {
        self.tick(now_ns);
        if packet.memory() > self.state.config.memlimit {
            count(&mut self.state.meters[Class::New as usize].drops);
            count(&mut self.state.counters.overlimit_drops);
            drop(packet, DropReason::Overlimit);
            return true;
        }
        packet.set_note(Note {
            arrival: Time::at(now_ns),
            // An unused bucket's hash is zero.
            key: hash.max(1),
        });
        let id = self.admit(now_ns, packet);
        self.is_over_limit() && self.shed(id, &mut { drop })
    }

    /// Puts a packet in its flow's queue, and makes the flow wait for its turn.
    #[inline(never)]
    pub(super) fn admit(&mut self, now_ns: u64, packet: P) -> Option<FlowId> {
        // The only packet needs no turn, so its flow joins a list only once it has company.
        if self.state.held.packets == 1 {
            let first = invariant!(self.backlogs.first());
            if invariant!(self.flows.get(first)).place == Place::None {
                self.enlist(first, 1);
            }
        }
        let (id, found) = invariant!(self.table.find(packet.note().key, self.state.clock.epoch));
        if found == Found::Claimed {
            self.begin_flow(now_ns, id, packet);
        } else if invariant!(self.flows.get(id)).held.packets == 0 {
            self.begin_queue(now_ns, id, found, packet);
        } else {
            self.lengthen_queue(now_ns, id, found, packet);
        }
        Some(id)
    }

    /// Takes in the first packet of a flow that has just claimed its queue. Among thousands of flows,
    /// that is nearly every packet.
    #[inline(always)]
    fn begin_flow(&mut self, now_ns: u64, id: FlowId, packet: P) {
        let flow = invariant!(self.flows.get_mut(id));
        self.guard.unseat(&mut flow.guard);
        self.state.restart(&mut self.order, flow, now_ns);
        let (size, rivals) = (packet.size(), self.backlogs.flows());
        (self.state).push(&mut self.guard, flow, Found::Claimed, packet);
        flow.rank = self.backlogs.add(id);
        if self.guard.may_be_handshake(size) {
            self.greet(id, Time::at(now_ns), rivals);
        } else if rivals > 0 {
            self.order.welcome(id, flow, size);
        }
    }

    /// Takes in the packet of a known flow that holds none.
    #[inline(always)]
    fn begin_queue(&mut self, now_ns: u64, id: FlowId, found: Found, packet: P) {
        let mut flow = invariant!(self.flows.get_mut(id));
        let (size, rivals) = (packet.size(), self.backlogs.flows());
        let mut may_be_handshake = false;
        if self.state.clock.epoch.wrapping_sub(flow.emptied) < RESTING {
            self.state.census.resume(flow.class, flow.emptied);
        } else {
            may_be_handshake = self.wake(id, found, now_ns) && self.guard.may_be_handshake(size);
            flow = invariant!(self.flows.get_mut(id));
        }
        if rivals == 0 {
            flow.pauses.end(Time::at(now_ns), flow.rate);
        }
        flow.rank = self.backlogs.add(id);
        if let Some(seat) = flow.guard.seat() {
            self.guard.reserve.set_waiting(seat, true);
        }
        self.state.push(&mut self.guard, flow, found, packet);

        if may_be_handshake {
            self.greet(id, Time::at(now_ns), rivals);
        } else if rivals > 0 {
            self.backlogs.grown(id, flow);
            self.order.enlist(id, flow, size, rivals);
            if self.order.has_rested(flow) {
                flow.forgive();
            }
            if flow.stamp != self.state.clock.stamp {
                self.review(id, Time::at(now_ns));
            }
        }
    }

    /// Takes in the packet of a flow that already waits.
    #[inline(always)]
    fn lengthen_queue(&mut self, now_ns: u64, id: FlowId, found: Found, packet: P) {
        let mut flow = invariant!(self.flows.get_mut(id));
        self.state.push(&mut self.guard, flow, found, packet);
        self.backlogs.grown(id, flow);
        if found == Found::Guest {
            // A queue that passing flows keep filled must not age like one flow.
            self.order.rejuvenate(flow);
            if flow.place == Place::OnHold {
                // The guest may be any host's, and must not wait for seconds.
                return self.enlist(id, invariant!(self.backlogs.rivals()).max(1));
            }
        } else if flow.held.packets == BURST && flow.woke && !flow.guard.is_call() {
            self.renew(id);
            flow = invariant!(self.flows.get_mut(id));
        }
        let is_early = flow.held.bytes > EARLY_BACKLOG && flow.guard.state() == GuardState::New;
        if (is_early && found != Found::Guest) || flow.stamp != self.state.clock.stamp {
            self.review(id, Time::at(now_ns));
        }
    }

    /// Readies an empty queue for a flow that has paused. Returns whether it counts as new.
    #[inline(never)]
    fn wake(&mut self, id: FlowId, found: Found, now_ns: u64) -> bool {
        let (flow, epoch) = (invariant!(self.flows.get_mut(id)), self.state.clock.epoch);
        let silence = epoch.wrapping_sub(flow.emptied);
        if silence > FORGET {
            self.guard.unseat(&mut flow.guard);
            let past = flow.take_past();
            self.state.restart(&mut self.order, flow, now_ns);
            if found == Found::Own && silence <= MEMORY {
                flow.remember(past);
            }
            return true;
        }
        flow.even_at = self.order.served;
        // On a slow link an upload pauses to repair each loss, and would be spared for ever.
        if !flow.occupancy.was_signalled_within(FORGET) {
            (flow.woke, flow.burst, flow.woken) = (true, 0, epoch as u16);
        }
        self.state.census.add(flow.class);
        false
    }

    /// Makes a connection that wakes with a burst a new flow again.
    #[cold]
    fn renew(&mut self, id: FlowId) {
        let cohort = self.order.ages.now;
        count(&mut self.state.counters.new_flows);
        self.reclassify(id, Class::New);
        self.requeue(id, &|flow| (flow.woke, flow.cohort) = (false, cohort));
    }

    fn is_over_limit(&self) -> bool {
        let state = &self.state;
        state.held.packets > state.config.limit || state.memory > state.config.memlimit.into()
    }

    /// Drops packets until the limits hold. Returns whether the `arriving` flow lost one.
    #[inline(never)]
    pub(super) fn shed(
        &mut self,
        arriving: Option<FlowId>,
        drop: &mut dyn FnMut(P, DropReason),
    ) -> bool {
        let mut lost = false;
        while self.is_over_limit() {
            lost |= Some(invariant!(self.drop_from_fattest(arriving, drop))) == arriving;
        }
        lost
    }

    /// Drops the oldest packet of the fattest flow, and returns that flow.
    #[inline(always)]
    pub(super) fn drop_from_fattest(
        &mut self,
        arriving: Option<FlowId>,
        drop: &mut dyn FnMut(P, DropReason),
    ) -> Option<FlowId> {
        let victim = (self.backlogs).victim(&self.flows, arriving, &self.state.config);
        let class = invariant!(self.flows.get(victim)).class;
        drop(self.take_packet(victim)?, DropReason::Overlimit);
        count(&mut self.state.meters[class as usize].drops);
        count(&mut self.state.counters.overlimit_drops);
        Some(victim)
    }
}

impl State {
    /// Makes an empty queue, which has no seat, a new flow's.
    #[inline(always)]
    fn restart<M: Memory, Q: Default>(
        &mut self,
        order: &mut Order<M>,
        flow: &mut Flow<Q>,
        now_ns: u64,
    ) {
        (self.census).remove_resting(flow.class, flow.emptied, self.clock.epoch);
        if self.census.flows(Class::New) == 0 {
            order.ages.align(now_ns);
        }
        self.census.add(Class::New);
        count(&mut self.counters.new_flows);
        flow.begin(&self.clock, &order.start());
    }

    /// Shows a packet to the guard, and puts it on the books, at the back of a flow's queue.
    #[inline(always)]
    fn push<P: Packet>(
        &mut self,
        guard: &mut Guard,
        flow: &mut Flow<P::Queue>,
        found: Found,
        packet: P,
    ) {
        let size = packet.size();
        match found {
            Found::Guest => count(&mut self.counters.collisions),
            _ => flow.guard.arrivals.note(size, || packet.is_aggregate()),
        }
        let (class, memory) = (flow.class, packet.memory());
        flow.held.add(size);
        flow.queue.push(packet);
        self.memory += u64::from(memory);
        self.held.add(size);
        let meter = &mut self.meters[class as usize];
        meter.backlog = meter.backlog.wrapping_add(size);
        if guard.ingress.is_on {
            let has_ended = flow.guard.arrivals.has_ended();
            guard.ingress.arrived(size, &mut flow.expected, has_ended);
        }
    }
}
