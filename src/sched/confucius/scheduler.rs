// SPDX-License-Identifier: GPL-2.0

//! The scheduler's parts, and a packet's way out, in the order in which it meets them. `intake` has
//! the way in.

use super::aqm::{self, Phase};
use super::classes::ages::{Ages, FULL};
use super::classes::census::Census;
use super::classes::classify::Classifier;
use super::clock::{Clock, Load};
use super::config::Config;
use super::crowd::Crowd;
use super::flows::backlogs::Backlogs;
use super::flows::table::Table;
use super::flows::{Addresses, Flow, Place};
use super::guard::params::FIRST_WINDOW;
use super::guard::Guard;
use super::l4s::Scalable;
use super::neighbours::Neighbours;
use super::order::{Order, Turn};
use super::restraint::Scene;
use super::stats::{Counters, Meter};
use super::FlowId;
use crate::sched::flowkey::Hasher;
use crate::sched::packet::{DropReason, Held, Memory, Packet, Queue};
use crate::sched::time::Time;

/// The scheduler, for packets `P` and tables from `M`.
// With `state` first, one register points at both. Left to the compiler, the order follows the
// fields' sizes, and another one costs each packet over 20 instructions.
#[repr(C)]
pub struct Scheduler<P: Packet, M: Memory> {
    pub(super) state: State,
    pub(super) order: Order<M>,
    pub(super) table: Table<M>,
    pub(super) backlogs: Backlogs<M>,
    pub(super) flows: M::Array<Flow<P::Queue>>,
    pub(super) addresses: M::Array<Addresses>,
    pub(super) guard: Guard,
}

/// The settings, clocks and totals.
pub(super) struct State {
    pub config: Config,
    pub hasher: Hasher,
    pub held: Held,
    pub memory: u64,
    /// When the next period of any clock ends.
    pub next_tick_ns: u64,
    /// When the first handshake that is held may go.
    pub release_ns: u64,
    pub clock: Clock,
    pub census: Census,
    pub timing: aqm::Timing,
    pub crowd: Crowd,
    pub classifier: Classifier,
    /// The last epoch's.
    pub load: Load,
    /// This epoch's so far; `bytes` is the link's count when it began.
    pub counting: Load,
    pub neighbours: Neighbours,
    pub meters: [Meter; 4],
    pub counters: Counters,
}

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// The next packet. Those that the AQM drops are handed to `drop`; it never drops the last.
    /// On ingress, there may be none until `next_release_ns` although some are held.
    #[inline(always)]
    pub fn dequeue(&mut self, now_ns: u64, drop: &mut impl FnMut(P, DropReason)) -> Option<P> {
        self.dequeue_as::<true>(now_ns, drop)
    }

    /// The same. Without `INLINE` it is a little slower, and shares most of its code. Passed by value,
    /// `drop` takes no room on the stack until it is needed.
    #[inline(always)]
    pub(super) fn dequeue_as<const INLINE: bool>(
        &mut self,
        now_ns: u64,
        drop: impl FnMut(P, DropReason),
    ) -> Option<P> {
        self.tick(now_ns);
        let now = Time::at(now_ns);
        let rivals = self.backlogs.rivals()?;
        let (id, turn) = if self.guard.ingress.is_on || self.order.on_hold > 0 {
            self.choose_on_ingress(now_ns)?
        } else if INLINE {
            invariant!(self.choose(now, rivals))
        } else {
            invariant!(self.choose_out_of_line(now, rivals))
        };
        let mut flow = invariant!(self.flows.get_mut(id));
        // The review may move the flow, but the turn was this class's.
        let class = flow.class;
        if flow.stamp != self.state.clock.stamp {
            self.review(id, now);
            flow = invariant!(self.flows.get_mut(id));
        }
        let (state, order) = (&mut self.state, &mut self.order);
        let mut packet: P = invariant!(state.pop(flow));

        let mut delay = now.since(packet.note().arrival);
        flow.occupancy.observe(delay, order.is_backlogged(flow));
        if delay < state.timing.target {
            flow.phase = Phase::Below;
        } else {
            let scene = || Scene {
                quantum: order.quantum(),
                rivals,
                guard: &self.guard,
            };
            state.counting.was_contested |=
                flow.guard.arrivals.is_full() && !flow.guard.is_protected();
            if state.needs_verdict(flow, now, delay, scene()) {
                packet = state.restrain(flow, packet, now, scene(), &mut { drop });
                delay = now.since(packet.note().arrival);
            }
        }

        let size = packet.size();
        state.meters[flow.class as usize].count_sent(size, delay);
        flow.sent = flow.sent.wrapping_add(size);
        order.count_sent(size);
        if let Some(seat) = flow.guard.seat() {
            let others_wait = state.neighbours.take_waiting() || turn != Turn::Alone;
            let contended = others_wait.then(|| state.neighbours.link_count(order.served));
            let epoch = state.clock.epoch;
            (self.guard).sent(seat, (size, delay), turn.grant(), contended, epoch);
        }

        let is_scalable = flow.scalable != Scalable::No;
        if is_scalable && state.steer(order, (id, turn), flow, &mut packet, delay) {
            return Some(packet);
        }
        let Some(size) = order.end_turn::<P>(id, flow, turn, size) else {
            return Some(packet);
        };
        order.charge(flow, (class, turn), size, rivals);
        let Some(next) = flow.queue.front() else {
            flow.pauses.begin(packet.note().arrival);
            match INLINE {
                true => self.retire(id),
                false => self.retire_out_of_line(id),
            }
            return Some(packet);
        };
        match flow.place {
            Place::Wheel if turn != Turn::Class => {}
            Place::Wheel | Place::Newcomer => order.rotate(id, flow, [size, next.size()], rivals),
            Place::Express if order.keep_urgent(id, flow, next.size(), rivals) => {}
            Place::Express | Place::OnHold | Place::None => {
                self.enlist(id, rivals);
                flow = invariant!(self.flows.get_mut(id));
            }
        }
        if !flow.named && flow.sent > FIRST_WINDOW && self.order.is_backlogged(flow) {
            self.name(id);
        }
        Some(packet)
    }

    #[inline(never)]
    pub(super) fn choose_out_of_line(&mut self, now: Time, rivals: u32) -> Option<(FlowId, Turn)> {
        self.choose(now, rivals)
    }

    /// Chooses among the flows that wait, of which there are `rivals` and one more.
    #[inline(always)]
    fn choose(&mut self, now: Time, rivals: u32) -> Option<(FlowId, Turn)> {
        if rivals == 0 {
            return Some((self.backlogs.first()?, Turn::Alone));
        }
        let calls_wait = !self.guard.reserve.is_idle();
        if (calls_wait || self.order.has_sparse_flows()) && self.order.may_jump() {
            let small = self.order.next_small();
            if calls_wait && (small.is_none() || self.order.small_ones_lead()) {
                let within_reserve = |&(_, turn): &_| small.is_none() || turn == Turn::Credit;
                if let Some(next) = self.next_protected(now, false).filter(within_reserve) {
                    return Some(next);
                }
            }
            if let Some(id) = small.or_else(|| self.order.next_large()) {
                return Some((id, Turn::Express));
            }
        }
        let scales = |ages: &Ages| self.state.scales(&self.guard, ages);
        Some((self.order.next_in_turn(scales)?, Turn::Class))
    }

    /// The protected flow that the guard would serve, if any. With `skip_transfers`, it is none that
    /// may be one.
    #[inline(never)]
    pub(super) fn next_protected(
        &mut self,
        now: Time,
        skip_transfers: bool,
    ) -> Option<(FlowId, Turn)> {
        let funded = self.next_funded();
        let is_skipped = |flow: &Flow<_>| skip_transfers && flow.guard.may_be_transfer();
        let flow = |id: FlowId| self.flows.get(id).filter(|flow| !is_skipped(flow));
        let waited = |id| flow(id)?.waited::<P>(now);
        let reserve = &mut self.guard.reserve;
        let (id, turn) = match funded.filter(|&id| flow(id).is_some()) {
            Some(id) => (id, Turn::Credit),
            None => (reserve.next_late(now, waited)?, Turn::Handover),
        };
        match reserve.ahead_of(flow(id)?.guard.seat()?) {
            Some(other) if flow(other).is_some() => Some((other, Turn::Handover)),
            _ => Some((id, turn)),
        }
    }

    /// The protected flow that is next within the reserve.
    #[inline(never)]
    pub(super) fn next_funded(&mut self) -> Option<FlowId> {
        let (flows, order) = (&self.flows, &self.order);
        let is_alone = |flow: &Flow<_>| order.hosts.is_alone(&flow.share, order.mode);
        let count = self.state.neighbours.link_count(order.served);
        (self.guard.reserve).next_funded(count, |id| flows.get(id).is_some_and(is_alone))
    }

    /// Takes a flow's first packet out of turn, and charges nobody for it.
    pub(super) fn take_packet(&mut self, id: FlowId) -> Option<P> {
        let flow = self.flows.get_mut(id)?;
        let packet = self.state.pop(flow)?;
        if flow.held.packets == 0 {
            self.retire_out_of_line(id);
        }
        Some(packet)
    }

    /// Makes a flow that holds packets wait anew for its turn. With no `rivals`, it takes no lane.
    pub(super) fn enlist(&mut self, id: FlowId, rivals: u32) {
        let flow = invariant!(self.flows.get_mut(id));
        let size = invariant!(flow.queue.front()).size();
        self.order.leave_out_of_line(id, flow);
        self.order.enlist(id, flow, size, rivals);
    }

    #[inline(never)]
    fn retire_out_of_line(&mut self, id: FlowId) {
        self.retire(id);
    }

    /// Puts a flow that has run empty to rest.
    #[inline(always)]
    fn retire(&mut self, id: FlowId) {
        let flow = invariant!(self.flows.get_mut(id));
        self.order.leave(id, flow);
        flow.emptied = self.state.clock.epoch;
        self.state.census.rest(flow.class, flow.emptied);
        self.table.vacate(id);
        if let Some(seat) = flow.guard.seat() {
            self.guard.reserve.set_waiting(seat, false);
        }
        self.backlogs.remove(flow.rank, &mut self.flows);
        if self.state.held.packets == 0 {
            self.state.counting.ran_dry = true;
            self.order.rest();
        }
    }
}

impl State {
    /// Holding new flows back helps only a call that has to slow down. The published scheme
    /// cannot tell, and always does.
    pub(super) fn holds_back(&self, guard: &Guard) -> bool {
        !self.config.guard || guard.reserve.is_handing_over()
    }

    /// The factor for each class's weight, in parts of `FULL`.
    pub(super) fn scales(&self, guard: &Guard, ages: &Ages) -> [u32; 4] {
        if !self.holds_back(guard) {
            return [FULL; 4];
        }
        let new = ages.mean_weight(self.census.old_flows());
        // What is kept from a page is meant for the call, not for a download that happens to run.
        let bulk = if self.config.guard { new } else { FULL };
        [new, FULL, bulk, bulk]
    }

    /// Takes a flow's first packet off the books.
    #[inline(always)]
    pub(super) fn pop<P: Packet>(&mut self, flow: &mut Flow<P::Queue>) -> Option<P> {
        let packet: P = flow.queue.pop()?;
        self.write_off(flow, &packet);
        Some(packet)
    }

    /// Takes a packet that has left a flow's queue off the books.
    #[inline(always)]
    pub(super) fn write_off<P: Packet>(&mut self, flow: &mut Flow<P::Queue>, packet: &P) {
        let size = packet.size();
        flow.held.remove(size);
        self.held.remove(size);
        self.memory -= u64::from(packet.memory());
        let meter = &mut self.meters[flow.class as usize];
        meter.backlog = meter.backlog.wrapping_sub(size);
    }
}
