// SPDX-License-Identifier: GPL-2.0

//! Decides whose packet is next:
//!
//! 1. sparse flows with a small packet,
//! 2. protected flows, as the guard decides,
//! 3. established sparse flows with a large packet,
//! 4. the classes, by DWRR; within a class, its flows in turn.
//!
//! A flow is sparse while it has had less than a fair share. New ones are charged to Q_new, so a
//! flood of them gains nothing. The classes always keep a sixteenth of the link.

use super::classes::ages::Ages;
use super::classes::dwrr::Dwrr;
use super::classes::lists::{Lane, Lists, SLOTS};
use super::classes::Class;
use super::config::FlowMode;
use super::flows::hosts::{Hosts, ONE};
use super::flows::{Flow, Place, Start};
use super::guard::params::CROWDS;
use super::guard::{CrowdId, Grant};
use super::l4s::Scalable;
use super::FlowId;
use crate::sched::packet::{Memory, Packet, Queue};

/// Packets up to this size are small: DNS, handshakes, ACKs, audio and games.
const SMALL: u32 = 600;

/// The quantum is the power of two above the largest recent packet, within these bounds.
const MIN_QUANTUM_BITS: u32 = 11;
const MAX_QUANTUM_BITS: u32 = 17;

/// The bytes in an epoch, 12 Mbit/s, from which a full packet takes under a millisecond. Linux answers
/// packets that follow a loss with an ACK each, unless they come that close together. So on such a
/// link a turn has room for two, which spares a slow way back.
const FAST_LINK: u32 = 151_400;
const FAST_TURN: u32 = 3 << (MIN_QUANTUM_BITS - 1);

/// Not with more flows waiting than this: another host's lone flow would wait behind the pairs.
const FAST_FLOWS: u32 = 16;

/// Bytes served out of turn for each byte that the classes get, at most.
const OUT_OF_TURN: u32 = 15;

/// The lane for large packets takes at most this fraction of the link, in bursts of so many quanta.
/// It knows nothing of hosts, and a torrent is hundreds of flows that are each sparse.
const LARGE_PART: u32 = 32;
const LARGE_BURST: u32 = 4;

/// Small packets go ahead of protected flows by up to this many bytes, and beyond that they get
/// one byte for so many of theirs. A flood of tiny flows must not hold a call up.
const SMALL_LEAD: u32 = 4096;
const SMALL_PART: u32 = 4;

/// Of this many turns of Q_new, one goes to its large packets first, and one to its wheel, so that
/// its small packets cannot starve them.
const NEW_TURNS: u8 = 16;

/// Flows up to this number count as rivals, which keeps products with sizes small.
const MAX_RIVALS: u32 = 1024;

/// How a flow came to be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// No other flow held a packet.
    Alone,
    Express,
    /// By the guard, within the reserve or beyond it.
    Credit,
    Handover,
    Class,
}

impl Turn {
    pub(super) fn grant(self) -> Option<Grant> {
        match self {
            Self::Credit => Some(Grant::Credit),
            Self::Handover => Some(Grant::Handover),
            _ => None,
        }
    }
}

pub(super) struct Order<M: Memory> {
    lists: Lists<M>,
    dwrr: Dwrr,
    pub hosts: Hosts<M>,
    pub ages: Ages,
    /// The number of flows whose handshake is held back, in all and for each host.
    pub on_hold: u32,
    crowds: [u16; CROWDS],
    pub mode: FlowMode,
    /// All bytes sent.
    pub served: u32,
    /// Bytes served out of turn that the classes have not yet had their part for.
    out_of_turn: u32,
    /// Bytes that sparse flows have lately sent ahead of everyone.
    small_lead: u32,
    /// The count of `served` at which the lane for large packets will have had only its part.
    large_even_at: u32,
    /// Q_new's turns, counted so that its lanes cannot starve its wheel.
    new_turns: u8,
    /// The flow whose turn on a wheel is not over, and the bytes that it has sent in it, or else 0.
    unfinished: (FlowId, u32),
    /// Goes round by the golden ratio, to spread flows over a wheel.
    stagger: u8,
    quantum: u32,
    quantum_bits: u32,
    /// The bytes that a turn on a wheel must stay under, unless it has only one packet.
    turn: u32,
    /// Whether an L4S flow has sent in this epoch. It would feel the others' longer turns.
    pub has_scalable: bool,
    /// The sizes of this epoch's packets, or-ed together.
    sizes: u32,
}

impl<M: Memory> Order<M> {
    #[inline(always)]
    pub(super) fn new(lists: Lists<M>, hosts: Hosts<M>) -> Self {
        Self {
            lists,
            dwrr: Dwrr::default(),
            hosts,
            ages: Ages::new(),
            on_hold: 0,
            crowds: [0; CROWDS],
            mode: FlowMode::Flows,
            served: 0,
            out_of_turn: 0,
            small_lead: 0,
            large_even_at: 0,
            new_turns: 0,
            unfinished: (0, 0),
            stagger: 0,
            quantum: 1 << MIN_QUANTUM_BITS,
            turn: 1 << MIN_QUANTUM_BITS,
            quantum_bits: MIN_QUANTUM_BITS,
            has_scalable: false,
            sizes: 0,
        }
    }

    pub(super) fn quantum(&self) -> u32 {
        self.quantum
    }

    /// Whether a flow holds more than a packet's worth. One packet is no standing queue: at a low
    /// rate it alone takes long.
    pub(super) fn is_backlogged<Q>(&self, flow: &Flow<Q>) -> bool {
        flow.held.bytes > self.quantum
    }

    /// Fits the quantum, turns and hosts' weights to an epoch in which the link has sent `bytes`, and
    /// at whose end so many `flows` wait.
    pub(super) fn end_epoch(&mut self, bytes: u32, flows: u32) {
        self.hosts.end_epoch();
        // Left behind for 2 GB, it would seem to lie ahead.
        self.large_even_at = self.served.wrapping_add(self.lead(self.large_even_at));
        let bits = 32 - core::mem::take(&mut self.sizes).leading_zeros();
        self.quantum_bits = bits.clamp(MIN_QUANTUM_BITS, MAX_QUANTUM_BITS);
        self.quantum = 1 << self.quantum_bits;
        let has_scalable = core::mem::take(&mut self.has_scalable);
        // A link that is full of ACKs is itself the slow way, and pairs would only lengthen its queues.
        let is_way_back = self.small_lead > 0;
        let is_long = bytes >= FAST_LINK && flows <= FAST_FLOWS && !has_scalable && !is_way_back;
        self.turn = self.quantum.max(if is_long { FAST_TURN } else { 0 });
    }

    /// Notes that the link has run dry.
    pub(super) fn rest(&mut self) {
        self.dwrr.forgive();
        self.out_of_turn = 0;
    }

    pub(super) fn start(&self) -> Start {
        Start {
            cohort: self.ages.now,
            served: self.served,
        }
    }

    pub(super) fn has_sparse_flows(&self) -> bool {
        self.lists.has_sparse_flows()
    }

    /// Whether the classes have had their part, so that a flow may be served out of turn.
    pub(super) fn may_jump(&self) -> bool {
        self.out_of_turn <= OUT_OF_TURN * self.quantum() || self.dwrr.is_idle()
    }

    /// The sparse flow with a small packet that may go out of turn, if any.
    #[inline(always)]
    pub(super) fn next_small(&self) -> Option<FlowId> {
        self.lists.first_in_lane(Lane::Urgent).or_else(|| {
            let newcomer = self.lists.first_in_lane(Lane::NewSmall);
            newcomer.filter(|_| self.dwrr.may_borrow(Class::New, self.quantum()))
        })
    }

    /// Whether such flows have gone ahead of protected ones for long enough.
    pub(super) fn small_ones_lead(&self) -> bool {
        self.small_lead >= SMALL_LEAD
    }

    /// The established sparse flow with a large packet that is next, if any.
    pub(super) fn next_large(&self) -> Option<FlowId> {
        self.lists.first_in_lane(Lane::Large)
    }

    /// The next flow of the classes. `scales` gives the factors for their weights.
    #[inline(always)]
    pub(super) fn next_in_turn(
        &mut self,
        scales: impl FnOnce(&Ages) -> [u32; 4],
    ) -> Option<FlowId> {
        if let (id, 1..) = self.unfinished {
            return Some(id);
        }
        let class = self.dwrr.pick(self.quantum(), || scales(&self.ages));
        let mut newcomer = None;
        if class == Class::New && self.has_sparse_flows() {
            self.new_turns = (self.new_turns + 1) % NEW_TURNS;
            newcomer = self.next_newcomer();
            if newcomer.is_some() && self.new_turns != NEW_TURNS / 2 {
                return newcomer;
            }
        }
        self.lists.first_on_wheel(class).or(newcomer)
    }

    /// The next of Q_new's sparse flows.
    #[inline(never)]
    fn next_newcomer(&self) -> Option<FlowId> {
        let first = |lane| self.lists.first_in_lane(lane);
        match self.new_turns {
            0 => first(Lane::NewLarge).or_else(|| first(Lane::NewSmall)),
            _ => first(Lane::NewSmall).or_else(|| first(Lane::NewLarge)),
        }
    }

    /// Holds back a flow that waits nowhere yet.
    pub(super) fn hold<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>) {
        flow.place = Place::OnHold;
        self.on_hold += 1;
        self.crowds[usize::from(flow.expected.crowd())] += 1;
        self.lists.join_line(flow.expected.crowd(), id);
    }

    /// The first sparse flow with a small packet, whatever Q_new owes.
    pub(super) fn first_small(&self) -> Option<FlowId> {
        (self.lists.first_in_lane(Lane::Urgent))
            .or_else(|| self.lists.first_in_lane(Lane::NewSmall))
    }

    /// The hosts that have handshakes held back.
    pub(super) fn crowds(&self) -> impl Iterator<Item = CrowdId> + use<M> {
        self.lists.lines()
    }

    /// The first of a host's held handshakes, and how many they are.
    pub(super) fn first_on_hold(&self, crowd: CrowdId) -> Option<(FlowId, u32)> {
        let held = self.crowds[usize::from(crowd) % CROWDS];
        Some((self.lists.first_in_line(crowd)?, held.into()))
    }

    /// Moves a flow that waits in Q_new to the youngest cohort.
    pub(super) fn rejuvenate<Q>(&mut self, flow: &mut Flow<Q>) {
        let waits = matches!(flow.place, Place::Newcomer | Place::Wheel);
        if flow.class == Class::New && flow.cohort != self.ages.now && waits {
            self.ages.remove(flow.cohort);
            flow.cohort = self.ages.now;
            self.ages.add(flow.cohort);
        }
    }

    /// Counts a packet that the link sends.
    #[inline(always)]
    pub(super) fn count_sent(&mut self, size: u32) {
        self.sizes |= size;
        self.served = self.served.wrapping_add(size);
    }

    /// What a turn costs that ends with a packet of `size` bytes, or none if it goes on.
    /// Packets that fit share a turn on a wheel, unless a sparse flow waits. A flow's last packet has its
    /// own, since a flow that runs empty does not move on the wheel.
    #[inline(always)]
    pub(super) fn end_turn<P: Packet>(
        &mut self,
        id: FlowId,
        flow: &Flow<P::Queue>,
        turn: Turn,
        size: u32,
    ) -> Option<u32> {
        let mut cost = size.min(self.quantum) + u32::from(flow.surcharge);
        if turn == Turn::Class {
            cost += core::mem::take(&mut self.unfinished.1);
            let fits = |next: &P| cost.saturating_add(next.size()) < self.turn;
            let has_more = flow.place == Place::Wheel && flow.held.packets > 1;
            if has_more && !self.has_sparse_flows() && flow.queue.front().is_some_and(fits) {
                self.unfinished = (id, cost);
                return None;
            }
        }
        Some(cost)
    }

    /// Leaves its turn on a wheel to the flow that has just sent, and charges nothing for that packet.
    pub(super) fn keep_turn(&mut self, id: FlowId) {
        self.unfinished = (id, self.unfinished.1.max(1));
    }

    /// Accounts for a turn that has cost `size` bytes, with `rivals` other flows waiting.
    #[inline(always)]
    pub(super) fn charge<Q>(
        &mut self,
        flow: &mut Flow<Q>,
        (class, turn): (Class, Turn),
        size: u32,
        rivals: u32,
    ) {
        let quantum = self.quantum();
        match turn {
            Turn::Alone => return flow.even_at = self.served,
            Turn::Class => {
                if self.out_of_turn | self.small_lead != 0 {
                    self.out_of_turn = self.out_of_turn.saturating_sub(OUT_OF_TURN * size);
                    self.small_lead = self.small_lead.saturating_sub(size / SMALL_PART);
                }
                self.dwrr.charge(class, size, quantum);
                // It cannot be sparse before it has left the wheel.
                if flow.place == Place::Wheel && flow.held.packets > 0 {
                    return;
                }
            }
            Turn::Express => {
                self.jumped(size);
                self.small_lead = (self.small_lead + size).min(SMALL_LEAD + quantum);
                if class == Class::New {
                    self.dwrr.charge(class, size, quantum);
                }
            }
            Turn::Credit | Turn::Handover => {
                self.jumped(size);
                self.small_lead = self.small_lead.saturating_sub(size / SMALL_PART);
            }
        }
        // A flow's lead is remembered for about one more packet.
        let rivals = rivals.min(MAX_RIVALS);
        let lead = self.lead(flow.even_at);
        flow.even_at = self.served.wrapping_add(size * rivals);
        if lead > 0 {
            flow.even_at = (flow.even_at).wrapping_add(lead.min(size.max(SMALL) * rivals));
        }
    }

    fn jumped(&mut self, size: u32) {
        if !self.dwrr.is_idle() {
            self.out_of_turn += size;
        }
    }

    /// Notes that the ACK filter has taken a packet of `size` bytes from a flow, one of so many
    /// `flows` that hold packets. Its queue is short, but it is not sparse. Its ACKs say more for
    /// having waited, so from now on each costs it half as much again, which leaves uploads cake's share.
    pub(super) fn thinned<Q>(&self, flow: &mut Flow<Q>, size: u32, flows: u32) {
        flow.even_at = self.served.wrapping_add(2 * SMALL * flows);
        flow.surcharge = (size / 2).min(u8::MAX.into()) as u8;
    }

    /// Whether a flow that has been empty has let a whole round go by.
    pub(super) fn has_rested<Q>(&self, flow: &Flow<Q>) -> bool {
        self.lead(flow.even_at) == 0
    }

    /// How many bytes the link must carry before a flow or a lane has had no more than its share.
    fn lead(&self, even_at: u32) -> u32 {
        (even_at.wrapping_sub(self.served) as i32).max(0) as u32
    }

    /// The lane for a flow whose next packet has `size` bytes, if it is sparse.
    #[inline(always)]
    fn lane<Q>(&self, flow: &Flow<Q>, size: u32, rivals: u32) -> Option<Lane> {
        let lane = match (flow.class == Class::New, size <= SMALL) {
            (true, true) => Lane::NewSmall,
            (true, false) => Lane::NewLarge,
            (false, false) if flow.guard.is_protected() => return None,
            (false, false) => {
                if self.lead(self.large_even_at) > LARGE_PART * LARGE_BURST * self.quantum() {
                    return None;
                }
                Lane::Large
            }
            (false, true) => Lane::Urgent,
        };
        (self.lead(flow.even_at) <= SMALL * rivals.min(MAX_RIVALS) && rivals > 0).then_some(lane)
    }

    /// Counts a flow that waits in its class for its hosts, once they are known.
    #[inline(always)]
    pub(super) fn count_hosts<Q>(&mut self, flow: &mut Flow<Q>) {
        if flow.named && self.mode != FlowMode::Flows {
            self.hosts.count(&mut flow.share, true);
        }
    }

    /// Makes a flow wait whose first packet has `size` bytes: in a lane, or else on its wheel.
    #[inline(always)]
    pub(super) fn enlist<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, size: u32, rivals: u32) {
        let lane = self.lane(flow, size, rivals);
        if let Some(lane @ (Lane::Urgent | Lane::Large)) = lane {
            if lane == Lane::Large {
                let lead = self.lead(self.large_even_at) + LARGE_PART * size.min(self.quantum());
                self.large_even_at = self.served.wrapping_add(lead);
            }
            flow.place = Place::Express;
            return self.lists.join_lane(lane, id);
        }
        self.count_hosts(flow);
        flow.share.weight = self.hosts.weight(&flow.share, self.mode);
        self.dwrr.add(flow.class, flow.share.weight.into());
        if flow.class == Class::New {
            self.ages.add(flow.cohort);
        }
        let waited = match lane.is_none() && self.has_rested(flow) {
            true => self.time_away(flow),
            false => 0,
        };
        self.wait_in_class(id, flow, lane, size, waited);
    }

    /// The slots of its wheel that a flow has already waited for by being empty. None count while
    /// another host waits: a torrent's slow flows must wait too, or they would escape its share.
    #[inline(never)]
    fn time_away<Q>(&self, flow: &Flow<Q>) -> usize {
        // That time pays for a turn in advance instead, if it took one.
        match flow.scalable != Scalable::Ahead && self.hosts.is_alone(&flow.share, self.mode) {
            true => self.lists.passed(flow.class, flow.left),
            false => 0,
        }
    }

    /// As `enlist`, for a flow that has just begun and has rivals: it is sparse, and has no hosts yet.
    #[inline(always)]
    pub(super) fn welcome<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, size: u32) {
        (flow.place, flow.share.weight) = (Place::Newcomer, ONE as u16);
        self.dwrr.add(Class::New, ONE);
        self.ages.add(self.ages.now);
        let lane = if size <= SMALL {
            Lane::NewSmall
        } else {
            Lane::NewLarge
        };
        debug_assert!(self.lane(flow, size, 1) == Some(lane) && !flow.named);
        self.lists.join_lane(lane, id);
    }

    #[inline(always)]
    fn wait_in_class<Q>(
        &mut self,
        id: FlowId,
        flow: &mut Flow<Q>,
        lane: Option<Lane>,
        size: u32,
        waited: usize,
    ) {
        if let Some(lane) = lane {
            flow.place = Place::Newcomer;
            self.lists.join_lane(lane, id);
        } else {
            flow.place = Place::Wheel;
            let ahead = self.step(flow, size).saturating_sub(waited);
            self.lists.join_wheel(flow.class, ahead, id);
        }
    }

    /// Sends a sparse flow to the back of the lane for small packets, if its `next` packet belongs
    /// there. A crowd of such flows does this for every packet, so it must be cheaper than `enlist`.
    #[inline(always)]
    pub(super) fn keep_urgent<Q>(
        &mut self,
        id: FlowId,
        flow: &Flow<Q>,
        next: u32,
        rivals: u32,
    ) -> bool {
        let stays = next <= SMALL && self.lane(flow, next, rivals) == Some(Lane::Urgent);
        if stays {
            self.lists.remove(id);
            self.lists.join_lane(Lane::Urgent, id);
        }
        stays
    }

    #[inline(never)]
    pub(super) fn leave_out_of_line<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>) {
        self.leave(id, flow);
    }

    /// Takes a flow out of wherever it waits.
    #[inline(always)]
    pub(super) fn leave<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>) {
        let place = core::mem::take(&mut flow.place);
        if place == Place::None {
            return;
        }
        self.lists.remove(id);
        if matches!(place, Place::Express | Place::OnHold) {
            if place == Place::OnHold {
                self.on_hold -= 1;
                self.crowds[usize::from(flow.expected.crowd())] -= 1;
            }
            return;
        }
        if place == Place::Wheel {
            flow.left = self.lists.mark(flow.class);
        }
        if self.unfinished.0 == id {
            self.unfinished.1 = 0;
        }
        self.hosts.count(&mut flow.share, false);
        self.dwrr.remove(flow.class, flow.share.weight.into());
        if flow.class == Class::New {
            self.ages.remove(flow.cohort);
        }
    }

    /// Moves a flow on within its class, after a turn of `size` bytes: along its wheel, or from
    /// one of Q_new's lanes to where its `next` packet must wait.
    #[inline(always)]
    pub(super) fn rotate<Q>(
        &mut self,
        id: FlowId,
        flow: &mut Flow<Q>,
        [size, next]: [u32; 2],
        rivals: u32,
    ) {
        let (lane, size) = match flow.place {
            Place::Newcomer if self.is_backlogged(flow) => (None, next),
            Place::Newcomer => (self.lane(flow, next, rivals), next),
            _ => (None, size),
        };
        self.reweigh(flow);
        self.lists.remove(id);
        self.wait_in_class(id, flow, lane, size, 0);
    }

    #[inline(always)]
    fn reweigh<Q>(&mut self, flow: &mut Flow<Q>) {
        let weight = self.hosts.weight(&flow.share, self.mode);
        if weight != flow.share.weight {
            self.dwrr.add(flow.class, weight.into());
            self.dwrr.remove(
                flow.class,
                core::mem::replace(&mut flow.share.weight, weight).into(),
            );
        }
    }

    /// The slots that `size` bytes take a flow along its wheel. At weight 1, a quantum takes it half way
    /// round, give or take a quarter of that. With equal steps a crowd bunches in a few slots, and a
    /// heavier flow waits for the whole bunch.
    #[inline(always)]
    fn step<Q>(&mut self, flow: &mut Flow<Q>, size: u32) -> usize {
        const HALF_WAY: u32 = 256 * SLOTS as u32 / 2;
        // In 256ths of a turn; and the shortest way, in 1,024ths of `HALF_WAY`.
        const GOLDEN_RATIO: u8 = 159;
        const SHORTEST: u32 = 769;
        // The longest step must stay short of a whole round.
        const { assert!(FAST_TURN * (SHORTEST + 2 * 255) < 2000 << MIN_QUANTUM_BITS) };
        self.stagger = self.stagger.wrapping_add(GOLDEN_RATIO);
        let way = HALF_WAY / 1024 * (SHORTEST + 2 * u32::from(self.stagger));
        let size = size.min(self.turn);
        let mut step = ((u64::from(size) * u64::from(way)) >> (self.quantum_bits % 32)) as u32;
        let weight = u32::from(flow.share.weight);
        if weight > ONE {
            step = step * ONE / weight;
        }
        step += u32::from(flow.share.carry);
        flow.share.carry = step as u8;
        step as usize >> 8
    }
}
