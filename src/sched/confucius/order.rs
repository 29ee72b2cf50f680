// SPDX-License-Identifier: GPL-2.0

//! Decides whose packet is next:
//!
//! 1. sparse flows with a small packet,
//! 2. protected flows whose deadline has come,
//! 3. established sparse flows with a large packet,
//! 4. the classes, by DWRR; within a class, its flows in turn.
//!
//! A flow is sparse while it has had less than a fair share. New ones are charged to Q_new, so a
//! flood of them gains nothing. The classes always keep a sixteenth of the link.

use super::ages::Ages;
use super::config::FlowMode;
use super::dwrr::Dwrr;
use super::flow::{Class, Flow, FlowId, Place};
use super::guard::Watch;
use super::hosts::{Hosts, ONE};
use super::lists::{Lane, Lists, SLOTS};
use crate::sched::packet::Memory;
use crate::sched::time::Time;

/// Packets up to this size are small: DNS, handshakes, ACKs, audio and games.
const SMALL: u32 = 600;

/// The quantum is the power of two above the largest recent packet, within these bounds.
const MIN_QUANTUM_BITS: u32 = 11;
const MAX_QUANTUM_BITS: u32 = 17;

/// Bytes served out of turn for each byte that the classes get, at most.
const OUT_OF_TURN: u32 = 15;

/// The lane for large packets takes at most this fraction of the link, in bursts of so many quanta.
/// It knows nothing of hosts, and a torrent is hundreds of flows that are each sparse.
const LARGE_PART: u32 = 32;
const LARGE_BURST: u32 = 4;

/// How a flow came to be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Turn {
    /// No other flow held a packet.
    Alone,
    Express,
    Guard,
    Class,
}

pub(super) struct Order<M: Memory> {
    lists: Lists<M>,
    dwrr: Dwrr,
    pub hosts: Hosts<M>,
    pub ages: Ages,
    pub watch: Watch,
    pub mode: FlowMode,
    /// All bytes sent.
    pub served: u32,
    /// Bytes served out of turn that the classes have not yet had their part for.
    out_of_turn: u32,
    /// The count of `served` at which the lane for large packets will have had only its part.
    large_even_at: u32,
    /// Q_new's turns, counted so that its lanes cannot starve its wheel.
    new_turns: u8,
    /// Goes round by the golden ratio, to spread flows over a wheel.
    stagger: u8,
    quantum: u32,
    quantum_bits: u32,
    /// The sizes of this epoch's packets, or-ed together.
    sizes: u32,
}

impl<M: Memory> Order<M> {
    pub(super) fn new(flows: usize, memory: &M) -> Option<Self> {
        Some(Self {
            lists: Lists::new(flows, memory)?,
            dwrr: Dwrr::default(),
            hosts: Hosts::new(memory)?,
            ages: Ages::new(),
            watch: Watch::default(),
            mode: FlowMode::Flows,
            served: 0,
            out_of_turn: 0,
            large_even_at: 0,
            new_turns: 0,
            stagger: 0,
            quantum: 1 << MIN_QUANTUM_BITS,
            quantum_bits: MIN_QUANTUM_BITS,
            sizes: 0,
        })
    }

    pub(super) fn quantum(&self) -> u32 {
        self.quantum
    }

    /// Fits the quantum and the hosts' weights to the epoch that has ended.
    pub(super) fn end_epoch(&mut self) {
        self.hosts.end_epoch();
        // Left behind for 2 GB, it would seem to lie ahead.
        self.large_even_at = self.served.wrapping_add(self.lead(self.large_even_at));
        let bits = 32 - core::mem::take(&mut self.sizes).leading_zeros();
        self.quantum_bits = bits.clamp(MIN_QUANTUM_BITS, MAX_QUANTUM_BITS);
        self.quantum = 1 << self.quantum_bits;
    }

    /// Notes that the link has run dry.
    pub(super) fn rest(&mut self) {
        self.dwrr.forgive();
        self.out_of_turn = 0;
    }

    /// The next flow to serve. `scales` gives the factors for the classes' weights.
    #[inline(always)]
    pub(super) fn next(
        &mut self,
        now: Time,
        scales: impl FnOnce(&Ages) -> [u32; 4],
    ) -> Option<(FlowId, Turn)> {
        let quantum = self.quantum();
        if !self.lists.lanes_are_empty() || self.watch.may_be_late(now) {
            if let Some(next) = self.next_out_of_turn(now) {
                return Some(next);
            }
        }
        let class = self.dwrr.pick(quantum, || scales(&self.ages));
        let mut newcomer = None;
        if class == Class::New && !self.lists.lanes_are_empty() {
            self.new_turns = self.new_turns.wrapping_add(1);
            let lanes = match self.new_turns % 16 {
                0 => [Lane::NewLarge, Lane::NewSmall],
                _ => [Lane::NewSmall, Lane::NewLarge],
            };
            newcomer = lanes
                .into_iter()
                .find_map(|lane| self.lists.first_in_lane(lane));
            if newcomer.is_some() && self.new_turns % 16 != 8 {
                return Some((newcomer?, Turn::Class));
            }
        }
        Some((self.lists.first_on_wheel(class).or(newcomer)?, Turn::Class))
    }

    fn next_out_of_turn(&mut self, now: Time) -> Option<(FlowId, Turn)> {
        let quantum = self.quantum();
        if self.out_of_turn > OUT_OF_TURN * quantum && !self.dwrr.is_idle() {
            return None;
        }
        let express = |lists: &Lists<M>, lane| Some((lists.first_in_lane(lane)?, Turn::Express));
        express(&self.lists, Lane::Urgent)
            .or_else(|| {
                express(&self.lists, Lane::NewSmall)
                    .filter(|_| self.dwrr.may_borrow(Class::New, quantum))
            })
            .or_else(|| {
                Some((
                    self.watch
                        .may_be_late(now)
                        .then(|| self.watch.late(now))??,
                    Turn::Guard,
                ))
            })
            .or_else(|| express(&self.lists, Lane::Large))
    }

    /// Accounts for a packet that a flow has sent, with `rivals` other flows waiting.
    #[inline(always)]
    pub(super) fn charge<Q>(&mut self, flow: &mut Flow<Q>, turn: Turn, size: u32, rivals: u32) {
        self.sizes |= size;
        self.served = self.served.wrapping_add(size);
        if turn == Turn::Alone {
            flow.even_at = self.served;
            return;
        }
        let quantum = self.quantum();
        let size = size.min(quantum);
        if turn == Turn::Class {
            self.out_of_turn = self.out_of_turn.saturating_sub(OUT_OF_TURN * size);
        } else if !self.dwrr.is_idle() {
            self.out_of_turn += size;
        }
        if turn == Turn::Class || flow.place == Place::Newcomer {
            self.dwrr.charge(flow.class, size, quantum);
        }
        // A flow's lead is remembered for about one more packet.
        let lead = self.lead(flow.even_at).min(size.max(SMALL) * rivals);
        flow.even_at = self.served.wrapping_add(lead + size * rivals);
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
            (false, false) if !flow.conduct.protected => {
                if self.lead(self.large_even_at) > LARGE_PART * LARGE_BURST * self.quantum() {
                    return None;
                }
                Lane::Large
            }
            (false, _) => Lane::Urgent,
        };
        (self.lead(flow.even_at) <= SMALL * rivals && rivals > 0).then_some(lane)
    }

    /// Counts a flow that waits in its class for its hosts, once they are known.
    #[inline(always)]
    pub(super) fn count_hosts<Q>(&mut self, flow: &mut Flow<Q>) {
        if flow.named && self.mode != FlowMode::Flows {
            self.hosts.count(&mut flow.share, true);
        }
    }

    /// Makes a flow wait whose first packet has `size` bytes and came at `arrival`.
    #[inline(always)]
    pub(super) fn enlist<Q>(
        &mut self,
        id: FlowId,
        flow: &mut Flow<Q>,
        size: u32,
        arrival: Time,
        rivals: u32,
    ) {
        self.join(id, flow, self.lane(flow, size, rivals), size);
        if flow.place == Place::Wheel {
            self.set_deadline(id, flow, arrival);
        }
    }

    /// Watches a flow on its wheel whose first packet came at `arrival`, if it is protected.
    #[inline(always)]
    pub(super) fn set_deadline<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, arrival: Time) {
        if flow.conduct.protected {
            let deadline = flow.conduct.deadline(arrival);
            self.watch.set(id, &mut flow.conduct, deadline);
        }
    }

    /// Makes a flow wait in `lane`, or else on its wheel as if it had just sent `size` bytes.
    #[inline(always)]
    fn join<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, lane: Option<Lane>, size: u32) {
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
        self.wait_in_class(id, flow, lane, size);
    }

    #[inline(always)]
    fn wait_in_class<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, lane: Option<Lane>, size: u32) {
        if let Some(lane) = lane {
            flow.place = Place::Newcomer;
            self.lists.join_lane(lane, id);
        } else {
            flow.place = Place::Wheel;
            self.step(id, flow, size);
        }
    }

    /// Takes a flow out of wherever it waits.
    #[inline(always)]
    pub(super) fn leave<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>) {
        let place = core::mem::take(&mut flow.place);
        if place == Place::None {
            return;
        }
        self.lists.remove(id);
        if place == Place::Express {
            return;
        }
        self.watch.clear(&mut flow.conduct);
        self.hosts.count(&mut flow.share, false);
        self.dwrr.remove(flow.class, flow.share.weight.into());
        if flow.class == Class::New {
            self.ages.remove(flow.cohort);
        }
    }

    /// Moves a flow on along its wheel, after its turn.
    #[inline(always)]
    pub(super) fn rotate<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, size: u32) {
        self.reweigh(flow);
        self.lists.remove(id);
        self.step(id, flow, size);
    }

    /// Moves a flow from one of Q_new's lanes to where its next packet, of `size` bytes, must wait.
    /// It stays in its class, so this costs much less than to leave and join.
    #[inline(always)]
    pub(super) fn rotate_newcomer<Q>(
        &mut self,
        id: FlowId,
        flow: &mut Flow<Q>,
        size: u32,
        rivals: u32,
    ) {
        self.reweigh(flow);
        self.lists.remove(id);
        self.wait_in_class(id, flow, self.lane(flow, size, rivals), size);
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

    /// At weight 1, a quantum takes a flow half way round, give or take a quarter of that. With
    /// equal steps a crowd bunches in a few slots, and a heavier flow waits for the whole bunch.
    #[inline(always)]
    fn step<Q>(&mut self, id: FlowId, flow: &mut Flow<Q>, size: u32) {
        const HALF_WAY: u32 = 256 * SLOTS as u32 / 2;
        self.stagger = self.stagger.wrapping_add(159);
        let way = HALF_WAY / 1024 * (769 + 2 * u32::from(self.stagger));
        let size = size.min(self.quantum());
        let mut step = ((u64::from(size) * u64::from(way)) >> (self.quantum_bits % 32)) as u32;
        let weight = u32::from(flow.share.weight);
        if weight > ONE {
            step = step * ONE / weight;
        }
        step += u32::from(flow.share.carry);
        flow.share.carry = step as u8;
        self.lists.join_wheel(flow.class, step as usize >> 8, id);
    }
}
