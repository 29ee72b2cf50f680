// SPDX-License-Identifier: GPL-2.0

//! The periodic work: once for the link when a period ends, and once for each flow that sends.

use super::classes::classify::Move;
use super::classes::Class;
use super::clock::{Load, EPOCHS_PER_SECOND};
use super::flows::{Flow, Place, Ports};
use super::guard::{Facts, Guard, GuardState, Transport};
use super::l4s::{is_scalable, Scalable};
use super::scheduler::{Scheduler, State};
use super::FlowId;
use crate::sched::arith::{count, div64, saturate};
use crate::sched::packet::{Memory, Packet, Queue};
use crate::sched::time::Time;

/// The link had no room for calls if other schedulers sent over this fraction of it.
const NEIGHBOURS_PART: u32 = 8;

impl<P: Packet, M: Memory> Scheduler<P, M> {
    #[inline(always)]
    pub(super) fn tick(&mut self, now_ns: u64) {
        if now_ns >= self.state.next_tick_ns {
            self.end_periods(now_ns);
        }
    }

    #[cold]
    #[inline(never)]
    fn end_periods(&mut self, now_ns: u64) {
        self.order.ages.advance(now_ns);
        let epochs = self.state.clock.pass_epochs(now_ns);
        if epochs > 0 {
            self.end_epochs(epochs);
        }
        let state = &mut self.state;
        if state.clock.pass_round(now_ns, state.config.interval_us) {
            state.classifier.end_round();
            for meter in &mut state.meters {
                meter.waits = [(0, 0), if epochs > 2 { (0, 0) } else { meter.waits[0] }];
            }
        }
        state.next_tick_ns = state.clock.next_ns().min(self.order.ages.next_ns());
    }

    fn end_epochs(&mut self, epochs: u32) {
        let (epoch, state) = (self.state.clock.epoch, &mut self.state);
        state.crowd.end_epoch();
        state.census.expire(epoch, epochs);
        self.backlogs.forget_victim();

        let count = state.neighbours.link_count(self.order.served);
        let bytes = count.wrapping_sub(state.counting.bytes);
        let others = state.neighbours.end_epoch();
        state.load = Load {
            bytes: bytes / epochs.max(1),
            ran_dry: state.counting.ran_dry,
            was_contested: state.counting.was_contested || others > bytes / NEIGHBOURS_PART,
        };
        (self.order).end_epoch(state.load.bytes, self.backlogs.flows());
        state.counting = Load {
            bytes: count,
            ran_dry: state.held.packets == 0,
            was_contested: false,
        };

        let shaped = saturate(div64(state.config.rate, EPOCHS_PER_SECOND.into()));
        self.guard.reserve.measure(&state.load, shaped);
        self.guard.end_epochs(epochs, count);
        let (flows, table) = (&mut self.flows, &mut self.table);
        let stays = |_, id: FlowId, is_absent: bool| {
            if let Some(flow) = flows.get_mut(id).filter(|_| is_absent) {
                Guard::evicted(&mut flow.guard);
                table.rank(id, flow.class != Class::New, false);
            }
            !is_absent
        };
        self.guard.reserve.retain(stays, epoch);
        if state.config.ingress {
            self.guard.ingress.end_epoch(shaped, others, epoch);
        }
        self.follow_calls();
    }

    /// Brings a flow that holds packets up to date with the clocks.
    #[cold]
    #[inline(never)]
    pub(super) fn review(&mut self, id: FlowId, now: Time) {
        let flow = invariant!(self.flows.get(id));
        if !flow.named || flow.share.counted {
            self.name(id);
        }
        let (flow, clock) = (invariant!(self.flows.get_mut(id)), &self.state.clock);
        flow.stamp = clock.stamp;
        self.order.has_scalable |= flow.scalable != Scalable::No;
        let epochs = flow.close_epochs(clock.epoch);
        if epochs > 0 || flow.guard.state() == GuardState::New {
            self.judge(id, epochs, now);
        }
        self.classify(id);
    }

    /// Has the guard judge a flow, `epochs` after it last did.
    fn judge(&mut self, id: FlowId, epochs: u32, now: Time) {
        let (flow, state) = (invariant!(self.flows.get_mut(id)), &self.state);
        let facts = Facts {
            id,
            epochs,
            age: state.clock.epoch.wrapping_sub(flow.born),
            rate: flow.rate,
            waited: invariant!(flow.waited::<P>(now)),
            signalled: flow.occupancy.was_signalled(),
            is_pressing: flow.occupancy.was_signalled_within(EPOCHS_PER_SECOND),
            emptied: state.clock.epoch.wrapping_sub(flow.emptied) <= epochs,
            paused: flow.pauses.close(),
            may_protect: state.config.guard,
        };
        let hosts = || state.true_hosts::<P>(&flow.queue);
        let evicted = (self.guard).judge(
            &mut flow.guard,
            &facts,
            hosts,
            &state.load,
            state.clock.epoch,
        );
        if state.config.ingress && !self.guard.ingress.is_on {
            self.follow_calls();
        }
        if let Some(id) = evicted {
            let flow = invariant!(self.flows.get_mut(id));
            Guard::evicted(&mut flow.guard);
            self.table.rank(id, flow.class != Class::New, false);
        }
    }

    /// Ends a flow's protection.
    pub(super) fn unseat(&mut self, id: FlowId) {
        let flow = invariant!(self.flows.get_mut(id));
        if self.guard.unseat(&mut flow.guard) {
            self.table.rank(id, flow.class != Class::New, false);
        }
    }

    /// Moves a flow to the class that it now belongs to.
    fn classify(&mut self, id: FlowId) {
        let (flow, state) = (invariant!(self.flows.get_mut(id)), &mut self.state);
        let (class, is_call) = (flow.class, flow.guard.is_call());
        let (classifier, counters) = (&mut state.classifier, &mut state.counters);
        let moved = classifier.review(&mut flow.occupancy, class, state.clock.round, is_call);
        let (old, new) = (state.census.old_flows(), state.census.flows(Class::New));
        let next = match moved {
            _ if is_call => Class::Q1,
            _ if class == Class::New && self.order.ages.is_ripe(flow.cohort, old, new) => {
                classifier.nearest(&flow.occupancy)
            }
            Some((next, _)) => next,
            None => class,
        };
        self.table
            .rank(id, next != Class::New, flow.guard.is_protected());
        match moved {
            _ if next == class => return,
            _ if class == Class::New => count(&mut counters.graduations),
            Some((_, Move::Queue)) if !is_call => {
                if classifier.starts_queue_move(class) {
                    count(&mut counters.queue_moves);
                }
            }
            _ if next > class => count(&mut counters.promotions),
            _ => count(&mut counters.demotions),
        }
        self.reclassify(id, next);
    }

    /// Reads the headers of a flow that holds packets, and looks up its hosts. This is dear, so it
    /// waits for the flow's first review, or for more than a first window: until then, it has the
    /// least weight.
    #[cold]
    #[inline(never)]
    pub(super) fn name(&mut self, id: FlowId) {
        let (flow, state) = (invariant!(self.flows.get_mut(id)), &self.state);
        let packet = invariant!(flow.queue.front());
        if !core::mem::replace(&mut flow.named, true) {
            let ends = packet.endpoints(state.config.nat);
            if Transport::is_stream(ends.protocol) {
                flow.guard.arrivals.transport = Transport::Stream;
            }
            *invariant!(self.addresses.get_mut(id)) = [ends.src, ends.dst];
            flow.ports = Ports::of(&ends);
        }
        if flow.scalable == Scalable::No && state.timing.marks_scalable() && is_scalable(packet) {
            flow.scalable = Scalable::InTurn;
        }
        let hosts = self.host_hashes(id);
        let flow = invariant!(self.flows.get_mut(id));
        (self.order.hosts).look_up(&mut flow.share, hosts, self.state.clock.epoch);
        if matches!(flow.place, Place::Newcomer | Place::Wheel) {
            self.order.count_hosts(flow);
        }
    }

    /// The hashes of the source and destination of a named flow that holds packets.
    fn host_hashes(&self, id: FlowId) -> [u32; 2] {
        let (ends, hasher) = (invariant!(self.addresses.get(id)), &self.state.hasher);
        match invariant!(invariant!(self.flows.get(id)).queue.front()).host() {
            0 => ends.map(|address| hasher.host(address)),
            chosen => [hasher.rekey(chosen.into()); 2],
        }
    }

    /// Moves a flow that holds packets to another class.
    pub(super) fn reclassify(&mut self, id: FlowId, class: Class) {
        let (flow, state) = (invariant!(self.flows.get(id)), &mut self.state);
        state.census.moved(flow.class, class);
        let from = &mut state.meters[flow.class as usize].backlog;
        *from = from.wrapping_sub(flow.held.bytes);
        let to = &mut state.meters[class as usize].backlog;
        *to = to.wrapping_add(flow.held.bytes);
        self.requeue(id, &|flow| flow.class = class);
    }

    /// Changes what decides where a flow waits.
    #[inline(never)]
    pub(super) fn requeue(&mut self, id: FlowId, change: &dyn Fn(&mut Flow<P::Queue>)) {
        let flow = invariant!(self.flows.get_mut(id));
        let rivals = match flow.place {
            Place::None | Place::OnHold => return change(flow),
            Place::Wheel => 0,
            Place::Express | Place::Newcomer => invariant!(self.backlogs.rivals()),
        };
        self.order.leave_out_of_line(id, flow);
        change(flow);
        self.enlist(id, rivals);
    }
}

impl State {
    /// The hashes by which the guard tells a flow's source and destination from others. It looks
    /// behind address translation with or without `nat`. The host at home may be in either pair of
    /// addresses, depending on which side of the router we are, so both count.
    #[inline(never)]
    pub(super) fn true_hosts<P: Packet>(&self, queue: &P::Queue) -> [u32; 2] {
        let packet = invariant!(queue.front());
        if let chosen @ 1.. = packet.host() {
            return [self.hasher.rekey(chosen.into()); 2];
        }
        let mut hashes = [0u32; 2];
        for nat in [false, true] {
            let ends = packet.endpoints(nat);
            for (hash, address) in hashes.iter_mut().zip([ends.src, ends.dst]) {
                *hash = hash.rotate_left(1) ^ self.hasher.host(address);
            }
        }
        hashes
    }
}
