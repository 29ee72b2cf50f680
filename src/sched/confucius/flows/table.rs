// SPDX-License-Identifier: GPL-2.0

//! Finds a flow's queue from its hash.
//!
//! The table is 8-way set-associative, so a flow has a queue of its own unless eight others in its
//! set hold packets. It is then a guest in one of theirs, and stays there until that queue has run
//! empty, because leaving earlier would reorder it.

use crate::sched::confucius::key::{FlowId, Key};
use crate::sched::packet::Memory;

const WAYS: usize = 8;

/// The masks have a bit for each way.
#[derive(Default)]
pub struct Set {
    hashes: [u32; WAYS],
    /// For each way, a Bloom filter of its guests.
    guests: [u16; WAYS],
    /// Holds packets.
    busy: u8,
    /// Is protected by the guard, and so is not evicted while it sends.
    protected: u8,
    /// Has been used in this period, so passers-by should not evict it between its packets.
    used: u8,
    /// Sends its guests to its neighbour.
    diverted: u8,
    period: u8,
}

/// How a packet came by its queue.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Found {
    /// Its flow had it already.
    Own,
    /// Its flow has just taken it over, empty.
    Claimed,
    /// It is another flow's.
    Guest,
}

impl Set {
    #[inline(never)]
    fn search(&mut self, hash: u32, period: u8) -> (usize, Found) {
        if let Some(way) = self.hashes.iter().position(|&owner| owner == hash) {
            return (way, Found::Own);
        }
        if self.period != period {
            (self.period, self.used) = (period, 0);
        }
        let home = hash as usize % WAYS;
        let guest = || 1 << (hash >> 3 & 15);
        let usual_host = |set: &Self| (home ^ usize::from(set.diverted >> home & 1)) % WAYS;
        if self.guests[home] | self.guests[home ^ 1] != 0
            && self.guests[usual_host(self)] & guest() != 0
        {
            return (usual_host(self), Found::Guest);
        }

        let free = !(self.busy | self.protected);
        if free != 0 {
            let stale = free & !self.used;
            let choice = if stale != 0 { stale } else { free };
            let way = (home + choice.rotate_right(home as u32).trailing_zeros() as usize) % WAYS;
            self.hashes[way] = hash;
            return (way, Found::Claimed);
        }

        let is_protected = |way: usize| self.protected >> way & 1 != 0;
        let mut host = usual_host(self);
        if host == home && self.guests[home] == 0 && is_protected(home) && !is_protected(home ^ 1) {
            self.diverted |= 1 << home;
            host = home ^ 1;
        }
        self.guests[host] |= guest();
        (host, Found::Guest)
    }
}

pub struct Table<M: Memory> {
    sets: M::Array<Set>,
}

impl<M: Memory> Table<M> {
    pub fn new(buckets: usize, memory: &M) -> Option<Self> {
        Some(Self {
            sets: memory.array(buckets / WAYS)?,
        })
    }

    fn index(&self, hash: u32) -> usize {
        ((u64::from(hash) * self.sets.len() as u64) >> 32) as usize
    }

    /// The queue for a packet, which the caller must put there.
    pub fn find(&mut self, Key(hash): Key, epoch: u32) -> Option<(FlowId, Found)> {
        let index = self.index(hash);
        let set = self.sets.get_mut(index)?;
        // A flow takes its home if that is free, so most are there.
        let (way, found) = match hash as usize % WAYS {
            home if set.hashes[home] == hash => (home, Found::Own),
            _ => set.search(hash, (epoch >> 4) as u8),
        };
        set.busy |= 1 << way;
        set.used |= 1 << way;
        Some((index * WAYS + way, found))
    }

    /// Notes that a queue has run empty.
    pub fn vacate(&mut self, id: FlowId) {
        if let Some(set) = self.sets.get_mut(id / WAYS) {
            let way = id % WAYS;
            set.busy &= !(1 << way);
            if core::mem::take(&mut set.guests[way]) != 0 {
                set.diverted &= !(1 << (way ^ 1));
            }
        }
    }

    /// Notes whether a flow must keep its queue to itself.
    pub fn protect(&mut self, id: FlowId, is_protected: bool) {
        if let Some(set) = self.sets.get_mut(id / WAYS) {
            let way = id % WAYS;
            set.protected = set.protected & !(1 << way) | u8::from(is_protected) << way;
        }
    }

    /// The flow that owns a queue.
    pub fn owner(&self, id: FlowId) -> Option<Key> {
        Some(Key(self.sets.get(id / WAYS)?.hashes[id % WAYS]))
    }
}
