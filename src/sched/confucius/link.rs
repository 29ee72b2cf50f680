// SPDX-License-Identifier: GPL-2.0

//! A packet's way through the scheduler, in the order in which it meets the parts.
//!
//! ```text
//!   enqueue:  tin -> flow's queue -> guard -> waits: held, sparse or in turn -> ACK filter -> limits
//!   dequeue:  shaper -> gate -> tin -> sparse, guarded or in turn -> AQM -> accounts -> waits again
//! ```
//!
//! A flow at an index that the table gave is always there. Where the code cannot know that, it gives
//! up with `None`, and a `dequeue` that then finds no packet rebuilds the lists.

use super::aqm::{self, Aqm, Verdict};
use super::classes::{self, Class, Classes, HeldBack};
use super::clock::{Clock, EPOCHS_PER_SECOND};
use super::config::Config;
use super::diffserv::Labels;
use super::fair::{self, Fair, Way};
use super::flows::{Flows, Found, FORGET};
use super::guard::{self, CrowdId, Facts, Grant, Guard, Holds, Scope};
use super::key::{FlowId, Key};
use super::meters::{Lengths, Meters};
use super::report::Report;
use super::tables::Tables;
use super::tins::Tins;
use crate::sched::acks::Segment;
use crate::sched::arith::count;
use crate::sched::flowkey::Hasher;
use crate::sched::follow::{Follower, Load};
use crate::sched::packet::{DropReason, Held, Memory, Note, Packet, Queue};
use crate::sched::shaper::{Common, Shaper, Sharing, MAX_RATE};
use crate::sched::time::{Ticks, Time};
use core::ops::DerefMut;

/// A flow that has paused, and then queues this many packets, is a kept-alive connection with a new
/// burst, and not an audio stream with gaps.
const BURST: u32 = 4;

/// The most packets that it drops in one dequeue. A link that has all but stopped sends one packet
/// for dozens that arrive.
const MAX_DROPS: u32 = 32;

/// The most handshakes of one host that are let go in one dequeue.
const MAX_RELEASES: usize = 4;

/// The wait after a repair, so that a fault which stays cannot become a storm of timers.
const AFTER_REPAIR_NS: u64 = 10_000_000;

// The classes' prices are paid on the wheel.
const _: () = assert!(classes::FULL == 1 << fair::PRICE_BITS);

/// What `Link::dequeue` has.
pub enum Next<P> {
    /// A packet to send.
    Packet(P),
    /// Nothing before this time, in ns, unless another packet comes.
    Wait(u64),
    /// Nothing, because no packet is held.
    Empty,
}

/// Who may send at a moment.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Gate {
    Open,
    /// On ingress, only those whose packets make no sender speed up.
    Metered,
    /// Only calls, since it is the turn of another of the device's queues.
    Booked,
}

/// How a flow came to be served.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Turn {
    /// No other flow held a packet.
    Alone,
    Fair(Way),
    Guarded(Grant),
}

/// The whole qdisc, for packets `P` and tables from `M`. Dropped packets are handed to `drop`.
pub struct Link<P: Packet, M: Memory> {
    config: Config,
    hasher: Hasher,
    clock: Clock,
    /// When the next period of any clock ends.
    next_tick_ns: u64,
    shaper: Shaper,
    follower: Option<Follower<M>>,
    sharing: Sharing,
    /// Whether any part asks what a packet takes on the line.
    needs_wire_size: bool,
    flows: Flows<P, M>,
    /// The only flow that holds packets needs no turn, and waits nowhere until it has company.
    lone: Option<FlowId>,
    guard: Guard,
    holds: Holds<M>,
    tins: Tins,
    fair: Fair<M>,
    classes: Classes,
    aqm: Aqm,
    meters: Meters,
}

impl<P: Packet, M: Memory> Link<P, M> {
    /// The key of a packet of the flow with `hash`. Its `labels` are read only if there are tins.
    #[inline(always)]
    pub fn key(&self, hash: u32, labels: impl FnOnce() -> Labels) -> Key {
        Key::new(hash, self.tins.of(labels))
    }

    /// Queues a packet. Returns whether its flow lost one at a limit.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        now_ns: u64,
        key: Key,
        mut packet: P,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        self.tick(now_ns);
        let size = packet.size();
        if self.config.metered {
            let memory = self.flows.books.memory + u64::from(packet.memory());
            self.meters.arrived_for_cake(key.tin(), size, memory);
        }
        if packet.memory() > self.config.memlimit {
            self.meters
                .dropped(key.tin(), Class::New, 0, DropReason::Overlimit);
            drop(packet, DropReason::Overlimit);
            return true;
        }
        if self.held().packets == 0 {
            self.shaper.wake(now_ns);
        }
        packet.set_note(Note {
            arrival: Time::at(now_ns),
            key: key.0,
        });
        if self.follower.is_some() {
            self.follow_arrival(now_ns, &packet);
        }
        let ack = self.config.ack_filter.trigger(&packet);
        let id = self.admit(now_ns, packet);
        if let (Some(ack), Some(id)) = (&ack, id) {
            self.thin(id, ack, drop);
        }
        self.flows.is_over_limit(&self.config) && self.shed(id, drop)
    }

    /// Puts a packet in its flow's queue, and makes the flow wait for its turn.
    #[inline(never)]
    fn admit(&mut self, now_ns: u64, packet: P) -> Option<FlowId> {
        let (now, epoch, size) = (Time::at(now_ns), self.clock.epoch, packet.size());
        let (id, found) = self.flows.table.find(Key(packet.note().key), epoch)?;
        let is_alone = self.flows.books.held.packets == 0;
        let mut flow = self.flows.all.get_mut(id)?;
        let was_empty = flow.held.packets == 0;

        let (mut has_paused, mut must_ask) = (false, false);
        if was_empty {
            if found == Found::Claimed || flow.member.silence(epoch) > FORGET {
                (has_paused, must_ask) = (true, self.begin_flow(now_ns, id, found, &packet)?);
                flow = self.flows.all.get_mut(id)?;
            } else {
                // On a slow link an upload pauses to repair each loss, and would stay young for ever.
                has_paused = self.classes.resume(&flow.member, epoch)
                    && !flow.codel.was_signalled_within(FORGET);
                (self.guard).resume(&mut flow.guard, now, flow.activity.rate, is_alone);
            }
            self.meters.tin(flow.share.tin()).flows += 1;
        }

        let (meter, is_own) = (self.meters.tin(flow.share.tin()), found != Found::Guest);
        meter.class(flow.member.class).queued(size);
        if !is_own {
            count(&mut meter.cake.collisions);
        }
        let carried = || flow.activity.carried().saturating_add(flow.held.bytes);
        self.guard
            .arrived(&mut flow.guard, &packet, is_own, carried);
        self.fair.note_size(size);
        self.flows.books.push(id, flow, packet);
        let is_burst = flow.held.packets == BURST;
        if flow.is_behind(&self.clock) || (flow.guard.is_urgent(flow.held.bytes) && is_own) {
            self.review(id, now);
        }

        if was_empty {
            if has_paused {
                self.flows.all.get_mut(id)?.activity.wake();
            }
            if let Some(first) = self.lone.take() {
                // It was there first, and does not wait for those that come.
                self.enlist(first, true);
            }
            if must_ask && self.hold(id, now)? {
                count(&mut self.guard.counters.held_handshakes);
            } else if is_alone {
                self.lone = Some(id);
            } else {
                self.enlist(id, false);
            }
        } else if !is_own {
            // The guest may be any host's, and must not wait for seconds.
            self.let_go(id);
        } else if is_burst {
            self.renew(id);
        }
        Some(id)
    }

    /// Makes an empty queue a new flow's. Returns whether its first packet must ask before it may leave.
    #[inline(never)]
    fn begin_flow(&mut self, now_ns: u64, id: FlowId, found: Found, packet: &P) -> Option<bool> {
        let (flow, tin) = (self.flows.all.get_mut(id)?, Key(packet.note().key).tin());
        let silence = flow.member.silence(self.clock.epoch);
        if flow.guard.is_protected() {
            self.flows.table.protect(id, false);
        }
        if self.guard.recall(&mut flow.guard, silence) && found == Found::Own {
            (flow.activity.rate, flow.codel) = Default::default();
        } else {
            flow.begin(tin, self.clock.epoch);
        }
        self.classes.begin(&mut flow.member, now_ns, &self.clock);
        count(&mut self.meters.tin(tin).cake.new_flows);
        Some(self.guard.greet(&mut flow.guard, packet, &self.hasher))
    }

    /// Makes a connection that has just woken with a burst a new flow again.
    #[inline(never)]
    fn renew(&mut self, id: FlowId) -> Option<()> {
        if !self.flows.all.get(id)?.is_named {
            self.name(id);
        }
        let flow = self.flows.all.get_mut(id)?;
        let class = flow.member.class;
        if class != Class::New
            && flow.activity.is_young()
            && flow.activity.awake() == 0
            && !flow.guard.is_call()
        {
            self.classes.renew(&mut flow.member);
            (self.meters).moved(flow.share.tin(), [class, Class::New], flow.held.bytes);
        }
        Some(())
    }

    /// Holds a handshake back on ingress, unless it may go at once. Returns whether it is held.
    #[inline(never)]
    fn hold(&mut self, id: FlowId, now: Time) -> Option<bool> {
        let record = &mut self.flows.all.get_mut(id)?.guard;
        let is_held =
            self.holds.first(record.crowd()).is_some() || self.guard.admit(record, now, 0, 1) > 0;
        if is_held {
            self.holds.hold(id, record.crowd());
        }
        Some(is_held)
    }

    /// Ends the hold on a flow, if there is one.
    #[inline(never)]
    fn let_go(&mut self, id: FlowId) -> Option<()> {
        let was_held = self
            .holds
            .release(id, self.flows.all.get(id)?.guard.crowd());
        was_held.then(|| self.enlist(id, false))?
    }

    /// Makes a flow wait for the turn of its oldest packet, which costs it nothing if it `is_free`.
    #[inline(never)]
    fn enlist(&mut self, id: FlowId, is_free: bool) -> Option<()> {
        if !self.flows.all.get(id)?.is_named {
            self.name(id);
        }
        let (held_back, flow) = (self.held_back(), self.flows.all.get_mut(id)?);
        let price = self.classes.price(flow.member.class, held_back) * u32::from(!is_free);
        if !self.fair.waiting_tins().has(flow.share.tin()) {
            self.tins.wake(flow.share.tin());
        }
        (self.fair).join(id, &mut flow.share, flow.queue.front()?.size(), price)
    }

    /// Holding new flows back helps only a call that has to slow down. The published scheme cannot
    /// tell, and always does.
    fn held_back(&self) -> HeldBack {
        match self.config.guard {
            true if self.guard.is_handing_over() => HeldBack::AllButQ1,
            true => HeldBack::None,
            false => HeldBack::New,
        }
    }

    /// Drops an ACK that the flow's latest has made redundant.
    #[inline(never)]
    fn thin(
        &mut self,
        id: FlowId,
        latest: &Segment,
        drop: &mut impl FnMut(P, DropReason),
    ) -> Option<()> {
        let flow = self.flows.all.get_mut(id)?;
        let ack: P = self.config.ack_filter.thin(latest, &mut flow.queue)?;
        self.flows.books.write_off(&mut flow.held, &ack);
        flow.share.thinned(ack.size());
        self.discard(id, ack, DropReason::Redundant, drop);
        Some(())
    }

    /// Drops the oldest packets of the fattest flows until the limits hold. Returns whether the
    /// `arriving` flow lost one.
    #[inline(never)]
    fn shed(&mut self, arriving: Option<FlowId>, drop: &mut impl FnMut(P, DropReason)) -> bool {
        let mut lost = false;
        while self.flows.is_over_limit(&self.config) {
            let id = self.flows.fattest(arriving, &self.config);
            let Some(flow) = self.flows.all.get_mut(id) else {
                break;
            };
            let Some(packet) = self.flows.books.pop::<P>(flow) else {
                break;
            };
            if flow.held.packets == 0 {
                self.holds.release(id, flow.guard.crowd());
                self.retire(id, packet.note().arrival);
            }
            self.discard(id, packet, DropReason::Overlimit, drop);
            lost |= arriving == Some(id);
        }
        lost
    }

    /// Drops a packet that has been taken from a flow's queue.
    #[inline(never)]
    fn discard(
        &mut self,
        id: FlowId,
        packet: P,
        reason: DropReason,
        drop: &mut impl FnMut(P, DropReason),
    ) {
        if let Some(flow) = self.flows.all.get_mut(id) {
            count(&mut flow.activity.drops);
            (self.meters).dropped(flow.share.tin(), flow.member.class, packet.size(), reason);
        }
        self.shaper.dropped(|| packet.segments());
        drop(packet, reason);
    }

    /// The next packet, or when to ask again. `common` is used only under `Config::shared`.
    #[inline(always)]
    pub fn dequeue(
        &mut self,
        now_ns: u64,
        common: &impl Common,
        drop: &mut impl FnMut(P, DropReason),
    ) -> Next<P> {
        if self.held().packets == 0 {
            return Next::Empty;
        }
        if let Some(until_ns) = self.shaper.wait_until(now_ns) {
            return Next::Wait(until_ns);
        }
        self.tick(now_ns);
        let (mut gate, mut until_ns) = (Gate::Open, u64::MAX);
        if self.guard.is_metering() || !self.holds.is_empty() || self.is_shared() {
            (gate, until_ns) = self.gate(now_ns, common);
        }
        let next = match self.lone {
            Some(id) if gate == Gate::Open => Some((id, Turn::Alone)),
            _ => self.choose(Time::at(now_ns), gate),
        };
        match next.and_then(|(id, turn)| self.send(now_ns, id, turn, drop)) {
            Some(packet) => {
                if self.is_shared() {
                    self.sharing.sent(now_ns, common, &mut self.shaper);
                    self.pool_promises(now_ns, common);
                }
                Next::Packet(packet)
            }
            None if next.is_some() || until_ns == u64::MAX => self.repair(now_ns),
            None if gate == Gate::Booked => Next::Wait(until_ns),
            None => {
                self.shaper.held(now_ns);
                Next::Wait(until_ns)
            }
        }
    }

    fn is_shared(&self) -> bool {
        self.config.shared && self.shaper.is_on()
    }

    /// On ingress, the device's queues promise the time of one link.
    fn pool_promises(&mut self, now_ns: u64, common: &impl Common) {
        let pool = |change| Sharing::promise(now_ns, common, change);
        self.guard.pool_promises(Time::at(now_ns), pool);
    }

    /// Who may send now, and when that may change. It lets go the handshakes whose time has come.
    #[inline(never)]
    fn gate(&mut self, now_ns: u64, common: &impl Common) -> (Gate, u64) {
        if self.is_shared() {
            let (calls, is_contested) = self.guard.own_news();
            if let Some(news) = self.sharing.exchange(now_ns, common, calls, is_contested) {
                self.guard.hear(news);
            }
            self.pool_promises(now_ns, common);
            if now_ns < self.sharing.turn_ns() {
                return (Gate::Booked, self.sharing.turn_ns());
            }
        }
        let (now, mut gate, mut wait) = (Time::at(now_ns), Gate::Open, Ticks::MAX);
        if !self.holds.is_empty() {
            for crowd in self.holds.crowds() {
                wait = wait.min(self.release_handshakes(now, crowd).unwrap_or(Ticks::MAX));
            }
            if self.is_shared() {
                self.pool_promises(now_ns, common);
            }
        }
        if self.guard.is_metering() {
            if let data @ 1.. = self.guard.data_wait(now) {
                (gate, wait) = (Gate::Metered, wait.min(data).min(self.guard.poll()));
            }
        }
        match wait {
            Ticks::MAX => (gate, u64::MAX),
            wait => (gate, Time::ns_after(now_ns, wait)),
        }
    }

    /// Lets those of a host's handshakes go whose time has come. Gives the wait of the next, if any.
    fn release_handshakes(&mut self, now: Time, crowd: CrowdId) -> Option<Ticks> {
        for _ in 0..MAX_RELEASES {
            let (id, held) = self.holds.first(crowd)?;
            let flow = self.flows.all.get_mut(id)?;
            let waited = flow.waited::<P>(now)?;
            if let wait @ 1.. = self.guard.admit(&mut flow.guard, now, waited, held) {
                return Some(wait);
            }
            self.let_go(id);
        }
        Some(1)
    }

    /// The flow to serve: first a sparse one, then a protected one, then the next in turn. The first
    /// two go ahead only so far.
    #[inline(always)]
    fn choose(&mut self, now: Time, gate: Gate) -> Option<(FlowId, Turn)> {
        if let Some(id) = self.lone {
            // A protected flow with no rival keeps nobody waiting.
            if gate == Gate::Metered && self.flows.all.get(id)?.guard.is_protected() {
                return Some((id, Turn::Alone));
            }
            self.lone = None;
            self.enlist(id, false);
        }
        let (tin, scope) = match gate {
            Gate::Open => {
                let tin = self.tins.next(self.fair.waiting_tins())?;
                (Some(tin), Scope::Tin(tin))
            }
            Gate::Metered => (self.tins.next(self.fair.sparse_tins()), Scope::Metered),
            Gate::Booked => (None, Scope::Early),
        };
        let sparse = tin.and_then(|tin| self.fair.next_sparse(tin));
        let is_wanted = sparse.is_some() || self.guard.has_waiting();
        if is_wanted && (gate != Gate::Open || self.fair.may_jump(tin?)) {
            if self.guard.has_waiting() && (sparse.is_none() || self.fair.sparse_flows_lead()) {
                let (flows, fair) = (&self.flows.all, &self.fair);
                let waited = |id: FlowId| flows.get(id)?.waited::<P>(now);
                let is_alone =
                    |id: FlowId| flows.get(id).is_some_and(|flow| fair.is_alone(&flow.share));
                // No handover keeps a sparse flow waiting.
                let scope = (scope, sparse.is_none());
                if let Some((id, grant)) = self.guard.next(now, scope, waited, is_alone) {
                    if !self.holds.is_empty() {
                        self.let_go(id);
                    }
                    return Some((id, Turn::Guarded(grant)));
                }
            }
            if let Some(id) = sparse {
                return Some((id, Turn::Fair(Way::Sparse)));
            }
        }
        let id = self
            .fair
            .next_in_turn(tin.filter(|_| gate == Gate::Open)?)?;
        Some((id, Turn::Fair(Way::InTurn)))
    }

    /// Takes a flow's next packet past the AQM, accounts for it, and makes the flow wait again.
    #[inline(always)]
    fn send(
        &mut self,
        now_ns: u64,
        id: FlowId,
        turn: Turn,
        drop: &mut impl FnMut(P, DropReason),
    ) -> Option<P> {
        let (now, mut flow) = (Time::at(now_ns), self.flows.all.get_mut(id)?);
        if flow.is_behind(&self.clock) {
            self.review(id, now);
            flow = self.flows.all.get_mut(id)?;
        }
        let mut packet: P = self.flows.books.pop(flow)?;
        if self.aqm.may_concern(
            &mut flow.codel,
            flow.is_scalable,
            now.since(packet.note().arrival),
        ) {
            packet = self.restrain(id, packet, now, drop)?;
            flow = self.flows.all.get_mut(id)?;
        }
        let (size, arrival, tin) = (packet.size(), packet.note().arrival, flow.share.tin());
        let delay = now.since(arrival);

        let mut wire_size = size;
        if self.needs_wire_size {
            let segments = packet.segments();
            wire_size = self.shaper.sent(now_ns, segments);
            if self.config.metered {
                (self.meters).sent_for_cake(tin, delay, self.shaper.line(), segments);
            }
            if let Some(follower) = &mut self.follower {
                follower.left(now, &packet, wire_size);
            }
        }
        if self.guard.is_metering() {
            let (activity, leaving) = (&flow.activity, (&packet, flow.held.packets == 0));
            let past = (
                flow.codel.was_signalled(),
                activity.is_young(),
                activity.carried(),
            );
            if (self.guard).meter(&mut flow.guard, leaving, past, now, &self.hasher) {
                self.shaper.make_up();
            }
        }
        let (way, grant) = match turn {
            Turn::Alone => (None, None),
            Turn::Fair(way) => (Some(way), None),
            Turn::Guarded(grant) => (Some(Way::Guarded), Some(grant)),
        };
        self.tins.sent(tin, wire_size);
        if let Some(way) = way {
            self.fair.sent(tin, way, size);
        }
        (self.guard).sent(
            &mut flow.guard,
            (size, delay),
            grant,
            way.is_some(),
            self.clock.epoch,
        );
        // One packet is no standing queue: at a low rate it alone takes long.
        flow.member
            .observe(delay, flow.held.bytes > self.fair.quantum());
        flow.activity.sent(size);
        self.meters
            .tin(tin)
            .class(flow.member.class)
            .sent(size, delay);

        if flow.held.packets == 0 {
            self.retire(id, arrival);
        } else if way.is_some() && self.flows.books.flows() == 1 {
            self.fair.leave(id, &self.flows.all.get(id)?.share);
            self.lone = Some(id);
        } else if way.is_some() && grant.is_none() {
            self.enlist(id, false);
        }
        Some(packet)
    }

    /// Shows the AQM a flow's oldest packet, and those after it, until one may pass.
    #[inline(never)]
    fn restrain(
        &mut self,
        id: FlowId,
        mut packet: P,
        now: Time,
        drop: &mut impl FnMut(P, DropReason),
    ) -> Option<P> {
        let (flows, least) = (self.flows.books.flows(), self.least_delay(id)?);
        for drops in 0..=MAX_DROPS {
            let flow = self.flows.all.get_mut(id)?;
            if now.since(packet.note().arrival) >= self.aqm.target {
                self.guard.note_queueing(&flow.guard);
            }
            // Without a shaper, only a flow that is alone shows how long packets take.
            let lone = (packet.size()).saturating_mul(aqm::LEAST_PACKETS * u32::from(flows == 1));
            let allowance = |delay| {
                let is_alone = flows == 1 || self.fair.has_all(&flow.share, flows);
                let may_be_starting =
                    self.shaper.is_on() && flow.activity.awake() < aqm::SLOW_START;
                let (target, is_young) = (self.aqm.target, flow.activity.is_young());
                (self
                    .guard
                    .allowance(&flow.guard, delay, target, (is_young, is_alone, flows)))
                .at_least(least, lone, !may_be_starting)
            };
            let leaving = (&mut packet, flow.is_scalable);
            match self
                .aqm
                .judge(&mut flow.codel, leaving, now, flow.held, allowance)
            {
                Verdict::Drop if drops < MAX_DROPS => {
                    let next = self.flows.books.pop(flow)?;
                    if self.config.line.ingress {
                        flow.share.waste(packet.size());
                    }
                    self.discard(
                        id,
                        core::mem::replace(&mut packet, next),
                        DropReason::Congested,
                        drop,
                    );
                }
                Verdict::Pass | Verdict::Drop => break,
                mark => {
                    (self.meters).marked(
                        flow.share.tin(),
                        flow.member.class,
                        mark == Verdict::MarkedEarly,
                    );
                    break;
                }
            }
        }
        Some(packet)
    }

    /// The delay that is not a flow's own doing: that of a slow link, and of calls that go first.
    #[inline(always)]
    fn least_delay(&self, id: FlowId) -> Option<Ticks> {
        if !self.shaper.is_on() {
            return Some(self.aqm.target);
        }
        let flow = self.flows.all.get(id)?;
        let tin = flow.share.tin();
        let least = self.aqm.least_queue(self.fair.flows(tin));
        let own = self.shaper.time(self.tins.stretch(tin, least));
        let deferred = self.fair.deferred(tin) * u32::from(!flow.guard.is_protected());
        let dip = self.follower.as_ref().map_or(0, Follower::grace);
        Some(
            (own.max(self.aqm.target))
                .saturating_add(self.shaper.time(deferred).saturating_add(dip)),
        )
    }

    /// Puts a flow to rest that has run empty of a packet with this `arrival`.
    #[inline(always)]
    fn retire(&mut self, id: FlowId, arrival: Time) -> Option<()> {
        let is_last = self.held().packets == 0;
        let flow = self.flows.all.get_mut(id)?;
        if self.lone.take().is_none() {
            self.fair.leave(id, &flow.share);
        }
        self.guard.rest(&mut flow.guard, arrival, is_last);
        self.classes.rest(&mut flow.member, self.clock.epoch);
        self.meters.tin(flow.share.tin()).flows -= 1;
        self.flows.vacate(id)
    }

    fn tick(&mut self, now_ns: u64) {
        if now_ns >= self.next_tick_ns {
            self.end_periods(now_ns);
        }
    }

    /// The link's periodic work. Each flow catches up in `review`, when a packet of its comes or goes.
    #[cold]
    #[inline(never)]
    fn end_periods(&mut self, now_ns: u64) {
        let epochs = self.clock.pass_epochs(now_ns);
        let (epoch, round_ended) = (
            self.clock.epoch,
            self.clock.pass_round(now_ns, self.config.interval_us),
        );
        if epochs > 0 {
            self.flows.end_epoch();
            self.fair.end_epoch();
            self.tins.end_epoch();
            let (is_empty, flows) = (self.held().packets == 0, &mut self.flows);
            (self.guard).end_epochs(epochs, epoch, is_empty, |id| flows.evict(id));
        }
        (self.meters).tick(epochs, round_ended, self.config.diffserv.tins());
        let next_ns = self.classes.tick(now_ns, epoch, epochs, round_ended);
        self.next_tick_ns = self.clock.next_ns().min(next_ns);
    }

    /// Brings a flow that holds packets up to date with the clocks.
    #[cold]
    #[inline(never)]
    fn review(&mut self, id: FlowId, now: Time) -> Option<()> {
        self.name(id);
        let (flow, epoch) = (self.flows.all.get_mut(id)?, self.clock.epoch);
        let epochs = flow.activity.close_epochs(epoch);
        flow.codel.age(epochs);
        let facts = Facts {
            id,
            tin: flow.share.tin(),
            forced: self.config.verdicts.forced(id, epoch / EPOCHS_PER_SECOND),
            is_humble: flow.share.tin() == 0 && self.config.diffserv.has_bulk_tin(),
            epochs,
            age: epoch.wrapping_sub(flow.activity.born),
            rate: flow.activity.rate,
            waited: flow.waited::<P>(now)?,
            signalled: flow.codel.was_signalled(),
            is_pressing: flow.codel.was_signalled_within(EPOCHS_PER_SECOND),
        };
        let packet: &P = flow.queue.front()?;
        let hosts = || guard::hosts_of(packet, &self.hasher);
        let is_incoming = || self.config.line.ingress || packet.is_incoming();
        let evicted = self
            .guard
            .judge(&mut flow.guard, &facts, hosts, is_incoming, epoch);
        self.flows.table.protect(id, flow.guard.is_protected());

        let class = flow.member.class;
        (self.classes).review(
            &mut flow.member,
            self.clock.round,
            flow.guard.is_call(),
            facts.signalled,
        );
        (self.meters).moved(facts.tin, [class, flow.member.class], flow.held.bytes);
        if epochs > 0 {
            let meter = &mut self.meters.tin(facts.tin).cake;
            meter.hear(facts.waited > self.aqm.interval);
        }
        self.flows.evict(evicted?);
        Some(())
    }

    /// Reads the headers of a flow that holds packets, and looks up its hosts. This is dear, so it waits
    /// until the flow first has a rival, a burst or a review.
    #[cold]
    #[inline(never)]
    fn name(&mut self, id: FlowId) -> Option<()> {
        let flow = self.flows.all.get_mut(id)?;
        let packet: &P = flow.queue.front()?;
        if !core::mem::replace(&mut flow.is_named, true) {
            let ends = packet.endpoints(self.config.nat);
            flow.guard.name(ends.protocol);
            self.flows.names.set(id, &ends);
        }
        flow.is_scalable = flow.is_scalable || aqm::is_scalable(packet);
        let ends = self.flows.names.get(id)?;
        let hosts = match packet.host() {
            0 => [ends.src, ends.dst].map(|address| self.hasher.host(address)),
            chosen => [self.hasher.rekey(chosen.into()); 2],
        };
        self.fair.name(id, &mut flow.share, hosts, self.clock.epoch);
        Some(())
    }

    /// Shows the estimator a packet that comes, and from time to time takes its rate.
    #[inline(never)]
    fn follow_arrival(&mut self, now_ns: u64, packet: &P) -> Option<()> {
        let (now, line, follower) = (
            Time::at(now_ns),
            &mut self.config.line,
            self.follower.as_mut()?,
        );
        follower.arrived(now, packet, || line.wire_size(packet.segments()));
        if follower.is_due(now) {
            let load = Load {
                has_backlog: self.flows.books.held.packets > 0,
                calls: self.guard.call_rate(),
                all: self.guard.throughput(),
            };
            let rate = follower
                .step(now, line.rate, &self.config.bounds, load)
                .min(MAX_RATE);
            if core::mem::replace(&mut line.rate, rate) != rate {
                self.apply_rate(now_ns);
            }
        }
        Some(())
    }

    /// An empty link, or `None` if memory is short. It is built in the memory that `store` moves it
    /// to, being too large for a kernel's stack.
    #[inline(always)]
    pub fn build<S: DerefMut<Target = Self>>(
        now_ns: u64,
        config: Config,
        hasher: Hasher,
        memory: &M,
        store: impl FnOnce(Self) -> S,
    ) -> Option<S> {
        // All that can fail comes first, so that the compiler need not keep a copy for `store`.
        let tables = Tables::new(&config, memory)?;
        let clock = Clock::new();
        let mut link = store(Self {
            config,
            hasher,
            clock,
            next_tick_ns: 0,
            shaper: Shaper::default(),
            follower: None,
            sharing: Sharing::default(),
            needs_wire_size: false,
            flows: tables.flows,
            lone: None,
            guard: Guard::default(),
            holds: tables.holds,
            tins: Tins::default(),
            fair: tables.fair,
            classes: Classes::default(),
            aqm: Aqm::default(),
            meters: Meters::ZERO,
        });
        link.apply(now_ns);
        Some(link)
    }

    /// Exchanges the estimator that `Config::follows` needs.
    pub fn swap_follower(&mut self, follower: &mut Option<Follower<M>>) {
        core::mem::swap(&mut self.follower, follower);
        self.direct_follower();
    }

    fn direct_follower(&mut self) {
        if let Some(follower) = &mut self.follower {
            follower.set_direction(self.config.is_download());
        }
    }

    /// Tells the parts that depend on the rate.
    #[inline(never)]
    fn apply_rate(&mut self, now_ns: u64) {
        self.shaper.set_line(now_ns, self.config.line);
        self.guard.configure(&self.config);
        self.tins.set_shaped(self.shaper.is_on());
    }

    /// Gives each part its settings.
    #[inline(never)]
    fn apply(&mut self, now_ns: u64) {
        if self.config.follows() {
            self.config.line.rate = self.config.bounds.clamp(self.config.line.rate);
        }
        self.apply_rate(now_ns);
        let config = &self.config;
        self.sharing.set_rate(config.line.rate);
        self.tins.configure(config);
        self.needs_wire_size =
            self.shaper.is_on() || config.follows() || config.metered || self.tins.are_several();
        self.fair.set_mode(config.flow_mode);
        self.aqm = Aqm::new(config);
        (self.classes).configure(config.lambda, config.aqm.then_some(self.aqm.target));
        self.next_tick_ns = 0;
    }

    /// Changes the settings, and drops what no longer fits. `buckets` and `diffserv` change only with
    /// `tables` that were made for them, in which the old ones are then left.
    #[inline(never)]
    pub fn configure(
        &mut self,
        now_ns: u64,
        config: Config,
        tables: Option<&mut Tables<P, M>>,
        drop: &mut impl FnMut(P, DropReason),
    ) {
        self.tick(now_ns);
        let old = core::mem::replace(&mut self.config, config);
        if tables.is_none() {
            (self.config.buckets, self.config.diffserv) = (old.buckets, old.diffserv);
        }
        if config.interval_us != old.interval_us {
            self.clock.cut_round();
        }
        if config.is_download() != old.is_download() {
            self.direct_follower();
        }
        if config.line.raw != old.line.raw {
            self.meters.lengths = Lengths::NONE;
        }
        if (config.nat, config.guard) != (old.nat, old.guard) {
            for (id, flow) in self.flows.all.iter_mut().enumerate() {
                flow.is_named &= config.nat == old.nat;
                if !config.guard && self.guard.unseat(&mut flow.guard) {
                    self.flows.table.protect(id, false);
                }
            }
        }
        if tables.is_some() {
            let packets = self.take_packets(&old, tables);
            self.apply(now_ns);
            self.put_back(now_ns, packets, old.diffserv != config.diffserv);
        } else {
            self.apply(now_ns);
        }
        self.shed(None, drop);
    }

    /// Gives up every packet.
    pub fn purge(&mut self, mut take: impl FnMut(P)) {
        if self.held().packets == 0 {
            return;
        }
        let mut packets = self.take_packets(&{ self.config }, None);
        while let Some(packet) = packets.pop() {
            take(packet);
        }
    }

    /// Rebuilds the lists from the packets in the queues, after they have failed to give one.
    #[cold]
    #[inline(never)]
    fn repair(&mut self, now_ns: u64) -> Next<P> {
        count(&mut self.meters.counters.repairs);
        let packets = self.take_packets(&{ self.config }, None);
        self.put_back(now_ns, packets, false);
        match self.held().packets {
            0 => Next::Empty,
            _ => Next::Wait(now_ns + AFTER_REPAIR_NS),
        }
    }

    /// Empties the queues and every list, and keeps what is known of the flows: in other `tables`, if
    /// it is given some. Under another mode than the `old` one, only unmarked flows are kept.
    #[cold]
    #[inline(never)]
    fn take_packets(&mut self, old: &Config, tables: Option<&mut Tables<P, M>>) -> P::Queue {
        let (epoch, diffserv) = (self.clock.epoch, self.config.diffserv);
        self.classes.clear();
        for flow in self.flows.all.iter_mut().filter(|flow| flow.is_live(epoch)) {
            flow.member.emptied = epoch;
        }
        let packets = self.flows.drain();
        if let Some(tables) = tables {
            core::mem::swap(&mut self.flows, &mut tables.flows);
            core::mem::swap(&mut self.fair, &mut tables.fair);
            core::mem::swap(&mut self.holds, &mut tables.holds);
            self.flows
                .adopt(&mut tables.flows, epoch, |key| match key.tin() {
                    _ if diffserv == old.diffserv => Some(key),
                    tin => (tin == old.diffserv.unmarked())
                        .then(|| Key::new(key.0, diffserv.unmarked())),
                });
        }
        self.lone = None;
        self.fair.clear();
        self.holds.clear();
        self.meters
            .clear(old.diffserv.unmarked(), diffserv.unmarked());
        for flow in self.flows.all.iter().filter(|flow| flow.is_live(epoch)) {
            self.classes.adopt(&flow.member);
        }
        (self.guard).reseat(self.flows.all.iter().map(|flow| &flow.guard).enumerate());
        packets
    }

    /// Queues such packets again. With `as_unmarked` they leave their tins, since their labels may
    /// have been washed off.
    #[cold]
    #[inline(never)]
    fn put_back(&mut self, now_ns: u64, mut packets: P::Queue, as_unmarked: bool) {
        // They have been counted before.
        let (moves, guard) = (self.classes.moves, self.guard.counters);
        let hashing = self.meters.hashing();
        while let Some(mut packet) = packets.pop() {
            if as_unmarked {
                let Note { arrival, key } = packet.note();
                let Key(key) = Key::new(key, self.config.diffserv.unmarked());
                packet.set_note(Note { arrival, key });
            }
            self.admit(now_ns, packet);
        }
        (self.classes.moves, self.guard.counters) = (moves, guard);
        self.meters.set_hashing(hashing);
    }

    /// The settings. While it follows the link, the rate is the present one.
    pub fn config(&self) -> &Config {
        &self.config
    }

    /// The hash by which `key` expects flows to be told apart.
    pub fn hasher(&self) -> &Hasher {
        &self.hasher
    }

    /// The packets that it holds.
    pub fn held(&self) -> Held {
        self.flows.books.held
    }

    /// How often it has had to rebuild its lists. That is never, unless the code has a fault.
    pub fn repairs(&self) -> u32 {
        self.meters.counters.repairs
    }

    /// The shaper's bytes per second. Without one it is those sent lately, which errs on the low side.
    pub fn rate(&self) -> u64 {
        match self.config.line.rate {
            0 => self.guard.throughput(),
            rate => rate,
        }
    }

    /// Its statistics.
    #[inline(never)]
    pub fn report(&mut self, now_ns: u64) -> Report<'_, P, M> {
        self.tick(now_ns);
        Report {
            now: Time::at(now_ns),
            epoch: self.clock.epoch,
            config: &self.config,
            flows: &self.flows,
            guard: &self.guard,
            classes: &self.classes,
            held_back: self.held_back(),
            aqm: &self.aqm,
            meters: &self.meters,
            quantum: self.fair.quantum(),
            following: (self.follower.as_ref()).map(|it| it.status(Time::at(now_ns))),
            active_queues: if self.is_shared() {
                self.sharing.active_queues()
            } else {
                0
            },
        }
    }
}
