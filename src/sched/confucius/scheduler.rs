// SPDX-License-Identifier: GPL-2.0

//! A packet's way in and out, in the order in which it meets each part.

use super::aqm::{self, Phase};
use super::classes::ages::{Ages, FULL};
use super::classes::census::{Census, RESTING};
use super::classes::classify::Classifier;
use super::classes::Class;
use super::clock::{Clock, Load};
use super::config::Config;
use super::crowd::Crowd;
use super::flows::backlogs::Backlogs;
use super::flows::table::{Found, Table};
use super::flows::{Addresses, Flow, Place, FORGET};
use super::guard::params::{EARLY_BACKLOG, FIRST_WINDOW, MEMORY};
use super::guard::{Guard, GuardState};
use super::neighbours::Neighbours;
use super::order::{Order, Turn};
use super::restraint::Scene;
use super::stats::{Counters, Meter};
use super::FlowId;
use crate::sched::arith::count;
use crate::sched::flowkey::Hasher;
use crate::sched::packet::{DropReason, Held, Memory, Note, Packet, Queue};
use crate::sched::time::Time;

/// A flow that has paused, and then queues this many packets, is a kept-alive connection with a new
/// burst, and not an audio stream with gaps.
const BURST: u32 = 4;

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
    /// Whether full packets of a flow that is not a call have had to queue in this epoch.
    pub others_queued: bool,
    pub neighbours: Neighbours,
    pub meters: [Meter; 4],
    pub counters: Counters,
}

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// Queues a packet of the flow with `hash`. Packets that must go to keep the limits are handed
    /// to `drop`. Returns whether this flow lost one.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        now_ns: u64,
        hash: u32,
        packet: P,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        self.enqueue_as::<true>(now_ns, hash, packet, drop)
    }

    /// The same. Without `INLINE` it is a little slower, and shares most of its code.
    #[inline(always)]
    pub(super) fn enqueue_as<const INLINE: bool>(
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
        let id = match INLINE {
            true => self.admit(now_ns, packet),
            false => self.admit_out_of_line(now_ns, packet),
        };
        self.is_over_limit() && self.shed(id, &mut { drop })
    }

    #[inline(never)]
    pub(super) fn admit_out_of_line(&mut self, now_ns: u64, packet: P) -> Option<FlowId> {
        self.admit(now_ns, packet)
    }

    /// Puts a packet in its flow's queue, and makes the flow wait for its turn.
    #[inline(always)]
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
    #[inline(never)]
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

    /// The next packet. Those that the AQM drops are handed to `drop`; it never drops the last.
    /// On ingress, there may be none until `next_release_ns` although some are held.
    #[inline(always)]
    pub fn dequeue(&mut self, now_ns: u64, drop: &mut impl FnMut(P, DropReason)) -> Option<P> {
        self.dequeue_as::<true>(now_ns, drop)
    }

    /// The same, with `INLINE` as in `enqueue_as`. Passed by value, `drop` takes no room on the
    /// stack until it is needed.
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
                is_metered: self.guard.ingress.is_on,
            };
            state.others_queued |= !flow.guard.is_call() && flow.guard.arrivals.is_full();
            if state.needs_verdict(flow, now, delay, scene()) {
                packet = state.restrain(flow, packet, now, scene(), &mut { drop });
                delay = now.since(packet.note().arrival);
            }
        }
        if flow.is_scalable && state.timing.is_shallow_queue(delay, flow.held.packets) {
            state.mark_scalable(flow.class, &mut packet);
        }

        let size = packet.size();
        state.meters[flow.class as usize].count_sent(size, delay);
        flow.sent = flow.sent.wrapping_add(size);
        order.count_sent(size);
        if let Some(seat) = flow.guard.seat() {
            let others_wait = state.neighbours.take_passed() || turn != Turn::Alone;
            let contended = others_wait.then(|| state.neighbours.link_count(order.served));
            let epoch = state.clock.epoch;
            (self.guard).sent(seat, (size, delay), turn.grant(), contended, epoch);
        }

        let Some(size) = order.end_turn::<P>(id, flow, turn, size) else {
            return Some(packet);
        };
        order.charge(flow, (class, turn), size, rivals);
        let Some(next) = flow.queue.front() else {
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

    /// The protected flow that the guard would serve, if any. With `skip_metered`, it is none that
    /// ingress holds back beside a call.
    #[inline(never)]
    pub(super) fn next_protected(
        &mut self,
        now: Time,
        skip_metered: bool,
    ) -> Option<(FlowId, Turn)> {
        let flow =
            |id: FlowId| (self.flows.get(id)).filter(|flow| !flow.guard.is_metered(skip_metered));
        let waited = |id| flow(id)?.waited::<P>(now);
        let reserve = &mut self.guard.reserve;
        let funded = reserve.next_funded(self.state.neighbours.link_count(self.order.served));
        match funded.filter(|&id| flow(id).is_some()) {
            Some(id) => Some((id, Turn::Credit)),
            None => Some((reserve.next_late(now, waited)?, Turn::Handover)),
        }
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
        self.order.leave(id, flow);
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
            (self.state.counting.ran_dry, self.state.counting.had_room) = (true, true);
            self.order.rest();
        } else if !self.guard.reserve.is_idle() {
            self.note_room();
        }
    }

    /// Notes that the link has room, if only calls wait.
    #[inline(never)]
    pub(super) fn note_room(&mut self) {
        self.state.counting.had_room |= self.backlogs.flows() == self.guard.reserve.waiting_calls();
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
