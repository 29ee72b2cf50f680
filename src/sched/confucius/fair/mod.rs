// SPDX-License-Identifier: GPL-2.0

//! Decides whose turn it is within a tin.
//!
//! Each tin has a wheel. A flow waits on it ahead of the hand, by its next packet's length over its
//! weight, and the hand serves flows as it meets them. That is weighted round robin by bytes, at a
//! cost that depends on neither the number of flows nor their weights. A flow's weight is divided by
//! the number of its host's flows that wait.
//!
//! A flow with a small packet that has had no more than its share is *sparse*. It pays like any other,
//! but waits in a lane that goes first.

mod hosts;
mod wheel;

use super::config::{Config, FlowMode};
use super::diffserv::TinSet;
use super::key::FlowId;
use super::lists::Lists;
use crate::sched::packet::Memory;
use hosts::{Ends, Hosts};
use wheel::{Wheel, LAP, SLOTS};

/// Packets up to this size are small: DNS, handshakes, ACKs, audio and games.
const SMALL: u32 = 600;

/// The quantum is the power of two above the largest recent packet, within these bounds.
const MIN_QUANTUM_BITS: u32 = 11;
const MAX_QUANTUM_BITS: u32 = 17;

/// Prices have this many fractional bits.
pub const PRICE_BITS: u32 = 16;

/// Each tin has a list for each slot, and then its lane.
const LISTS: usize = SLOTS + 1;

/// Sparse flows go ahead of calls by up to this many bytes. Beyond that, they get one byte for so
/// many of the others'.
const SPARSE_LEAD: u32 = 4096;
const SPARSE_PART: u32 = 4;

/// Bytes served out of turn for each that is served in turn, at most.
const OUT_OF_TURN: u32 = 15;

/// How a flow came to be served.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Way {
    Sparse,
    Guarded,
    InTurn,
}

/// What is kept here with each flow.
#[derive(Default)]
pub struct Share {
    /// The position on the wheel at which its packets will have been no more than its share.
    due: u32,
    hosts: Ends,
    tin: u8,
    /// What each packet costs beyond its size.
    surcharge: u8,
    /// What its next packet costs for those that were dropped.
    wasted: u16,
}

impl Share {
    pub fn new(tin: usize) -> Self {
        let tin = tin as u8;
        Self {
            tin,
            ..Self::default()
        }
    }

    /// Notes that the ACK filter has taken one of `size` bytes. The flow's ACKs say more for having
    /// waited, so each now costs half as much again, so that uploads get no less than under cake.
    pub fn thinned(&mut self, size: u32) {
        self.surcharge = (size / 2).min(u8::MAX.into()) as u8;
    }

    /// Notes a dropped packet that has used the link all the same.
    pub fn waste(&mut self, size: u32) {
        self.wasted = (self.wasted).saturating_add(size.min(u16::MAX.into()) as u16);
    }

    pub fn tin(&self) -> usize {
        self.tin.into()
    }
}

#[derive(Default)]
pub struct Tin {
    /// The flows that wait.
    flows: u32,
    /// The most that one host has had waiting: in this epoch, and lately.
    peak: u32,
    busiest: u32,
    /// Bytes served out of turn that its wheel has not yet had its part for.
    jumped: u32,
    /// The most that this has lately come to for protected flows.
    deferred: u32,
    wheel: Wheel,
}

impl Tin {
    /// What a byte costs a flow whose host has so many waiting. The busiest host's pay in full: a
    /// price is renewed only when its flow is served, and this way none waits for more than a round.
    fn price(&mut self, load: u32, of_class: u32) -> u32 {
        self.peak = self.peak.max(load);
        self.busiest = self.busiest.max(load).min(self.flows);
        if load >= self.busiest {
            return of_class;
        }
        of_class * load / self.busiest
    }
}

pub struct Fair<M: Memory> {
    lists: Lists<M>,
    tins: M::Array<Tin>,
    hosts: Hosts<M>,
    mode: FlowMode,
    /// The tins in which flows wait, and those in which sparse ones do.
    waiting: TinSet,
    sparse: TinSet,
    /// Goes round by the golden ratio, to spread flows over a wheel.
    stagger: u8,
    /// What sparse flows have sent ahead of calls.
    sparse_lead: u32,
    quantum_bits: u32,
    /// The sizes of this epoch's packets, or-ed together.
    sizes: u32,
}

impl<M: Memory> Fair<M> {
    pub fn new(config: &Config, memory: &M) -> Option<Self> {
        let tins = config.diffserv.tins();
        Some(Self {
            lists: Lists::new(tins * LISTS, config.buckets as usize, memory)?,
            tins: memory.array(tins)?,
            hosts: Hosts::new(memory)?,
            mode: config.flow_mode,
            waiting: TinSet::default(),
            sparse: TinSet::default(),
            stagger: 0,
            sparse_lead: 0,
            quantum_bits: MIN_QUANTUM_BITS,
            sizes: 0,
        })
    }

    pub fn set_mode(&mut self, mode: FlowMode) {
        self.mode = mode;
    }

    /// Makes every flow leave.
    pub fn clear(&mut self) {
        self.lists.clear();
        self.tins.fill_with(Tin::default);
        self.hosts.clear();
        (self.waiting, self.sparse) = Default::default();
    }

    /// The bytes that take a flow of the least weight half way round.
    pub fn quantum(&self) -> u32 {
        1 << self.quantum_bits
    }

    pub fn end_epoch(&mut self) {
        // The busiest host fades, since in one epoch none of its flows may have had a turn.
        for tin in self.tins.iter_mut() {
            tin.busiest = core::mem::take(&mut tin.peak).max(tin.busiest / 2);
            tin.deferred /= 2;
        }
        let bits = 32 - core::mem::take(&mut self.sizes).leading_zeros();
        self.quantum_bits = bits.clamp(MIN_QUANTUM_BITS, MAX_QUANTUM_BITS);
    }

    /// Notes the size of any packet that arrives.
    pub fn note_size(&mut self, size: u32) {
        self.sizes |= size;
    }

    /// Tells it the hashes of a flow's source and destination. That must be repeated from time to time.
    pub fn name(&mut self, id: FlowId, share: &mut Share, hashes: [u32; 2], epoch: u32) {
        let waits = i16::from(self.lists.contains(id));
        self.hosts.count(share.hosts, -waits);
        // A host shares each tin apart.
        share.hosts = (self.hosts).look_up(hashes.map(|hash| hash ^ u32::from(share.tin)), epoch);
        self.hosts.count(share.hosts, waits);
    }

    pub fn waiting_tins(&self) -> TinSet {
        self.waiting
    }

    pub fn sparse_tins(&self) -> TinSet {
        self.sparse
    }

    /// The flows that wait in a tin.
    pub fn flows(&self, tin: usize) -> u32 {
        self.tins.get(tin).map_or(0, |tin| tin.flows)
    }

    /// Whether only flows of this one's host wait in its tin.
    pub fn is_alone(&self, share: &Share) -> bool {
        self.has_all(share, self.flows(share.tin()))
    }

    /// Whether so many `flows` of this one's host wait in its tin, or hosts are not told apart.
    pub fn has_all(&self, share: &Share, flows: u32) -> bool {
        (self.hosts.load(share.hosts, self.mode)).is_none_or(|load| load >= flows)
    }

    /// Makes a flow wait to send `size` bytes, at the `price` of its class: anew, or after its turn.
    pub fn join(&mut self, id: FlowId, share: &mut Share, size: u32, price: u32) -> Option<()> {
        const GOLDEN_RATIO: u8 = 159;
        if self.lists.contains(id) {
            self.unlist(id, share.tin());
        } else {
            self.tins.get_mut(share.tin())?.flows += 1;
            self.hosts.count(share.hosts, 1);
            self.waiting.put(share.tin(), true);
        }
        let (quantum, tin) = (self.quantum(), self.tins.get_mut(share.tin())?);
        let price = match self.hosts.load(share.hosts, self.mode) {
            Some(load) => tin.price(load, price),
            None => price,
        };

        let cost = size.saturating_add(share.surcharge.into());
        let wasted = u32::from(core::mem::take(&mut share.wasted)).min(quantum);
        let way = (cost.min(quantum) + wasted) << ((LAP / 2).ilog2() - self.quantum_bits);
        let step = ((u64::from(way) * u64::from(price)) >> PRICE_BITS).max(1) as u32;
        let lead = tin.wheel.ahead(share.due);
        share.due = tin.wheel.position(lead + step);
        let list = if size <= SMALL && wasted == 0 && lead * size <= step * SMALL {
            self.sparse.put(share.tin(), true);
            SLOTS
        } else {
            // It waits anywhere along its step. Otherwise a crowd bunches in a few slots, and a
            // heavier flow waits for the whole bunch.
            self.stagger = self.stagger.wrapping_add(GOLDEN_RATIO);
            tin.wheel.take(
                tin.wheel
                    .position(lead + ((step * u32::from(self.stagger)) >> 8)),
            )
        };
        self.lists.append(share.tin() * LISTS + list, id)
    }

    /// Takes a flow out of where it waits, if it does.
    #[inline(always)]
    pub fn leave(&mut self, id: FlowId, share: &Share) -> Option<()> {
        if self.lists.contains(id) {
            self.unlist(id, share.tin());
            self.hosts.count(share.hosts, -1);
            let tin = self.tins.get_mut(share.tin())?;
            tin.flows -= 1;
            self.waiting.put(share.tin(), tin.flows > 0);
        }
        Some(())
    }

    fn unlist(&mut self, id: FlowId, tin: usize) -> Option<()> {
        match self.lists.remove(id)?.wrapping_sub(tin * LISTS) {
            SLOTS => self.sparse.put(tin, false),
            slot => self.tins.get_mut(tin)?.wheel.free(slot),
        }
        Some(())
    }

    pub fn next_sparse(&self, tin: usize) -> Option<FlowId> {
        self.sparse
            .has(tin)
            .then(|| self.lists.first(tin * LISTS + SLOTS))?
    }

    pub fn next_in_turn(&mut self, tin: usize) -> Option<FlowId> {
        let slot = self.tins.get_mut(tin)?.wheel.turn()?;
        self.lists.first(tin * LISTS + slot)
    }

    /// Whether a tin's wheel has had its part, so that a flow may be served ahead of it.
    pub fn may_jump(&self, tin: usize) -> bool {
        let has_had_part =
            |tin: &Tin| tin.jumped <= OUT_OF_TURN * self.quantum() || tin.wheel.is_empty();
        self.tins.get(tin).is_some_and(has_had_part)
    }

    /// The most bytes of protected flows that a tin's others have lately had to wait for at once.
    pub fn deferred(&self, tin: usize) -> u32 {
        self.tins.get(tin).map_or(0, |tin| tin.deferred)
    }

    /// Whether sparse flows have gone ahead of calls for long enough.
    pub fn sparse_flows_lead(&self) -> bool {
        self.sparse_lead >= SPARSE_LEAD
    }

    /// Notes a packet that has left a tin while others waited. A guarded one has passed every tin.
    pub fn sent(&mut self, own: usize, way: Way, size: u32) -> Option<()> {
        let (quantum, mut passed) = (self.quantum(), TinSet::default());
        let size = size.min(quantum);
        self.sparse_lead = match way {
            Way::Sparse => self.sparse_lead.min(SPARSE_LEAD) + size,
            _ => self.sparse_lead.saturating_sub(size / SPARSE_PART),
        };
        match way {
            Way::Sparse => passed.put(own, true),
            Way::Guarded => passed = self.waiting,
            Way::InTurn => {
                let jumped = &mut self.tins.get_mut(own)?.jumped;
                *jumped = jumped.saturating_sub(OUT_OF_TURN * size);
            }
        }
        for tin in passed {
            let tin = self.tins.get_mut(tin)?;
            tin.jumped = tin.jumped.min(OUT_OF_TURN * quantum) + size;
            if way == Way::Guarded {
                tin.deferred = tin.deferred.max(tin.jumped);
            }
        }
        Some(())
    }
}
