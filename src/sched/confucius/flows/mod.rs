// SPDX-License-Identifier: GPL-2.0

//! The flows of all tins, and the books of the packets that they hold.

mod activity;
mod backlogs;
mod books;
mod flow;
mod names;
mod table;

pub use flow::{Flow, FORGET};
pub use table::Found;

use super::config::Config;
use super::fair::Share;
use super::key::{FlowId, Key};
use crate::sched::packet::{Held, Memory, Packet, Queue};
use books::Books;
use names::Names;
use table::Table;

pub struct Flows<P: Packet, M: Memory> {
    pub books: Books<M>,
    pub all: M::Array<Flow<P::Queue>>,
    pub table: Table<M>,
    pub names: Names<M>,
}

impl<P: Packet, M: Memory> Flows<P, M> {
    pub fn new(buckets: usize, memory: &M) -> Option<Self> {
        Some(Self {
            books: Books::new(buckets, memory)?,
            all: memory.array(buckets)?,
            table: Table::new(buckets, memory)?,
            names: Names::new(buckets, memory)?,
        })
    }

    pub fn is_over_limit(&self, config: &Config) -> bool {
        self.books.held.packets > config.limit || self.books.memory > config.memlimit.into()
    }

    /// Notes that a queue has run empty.
    #[inline(always)]
    pub fn vacate(&mut self, id: FlowId) -> Option<()> {
        self.table.vacate(id);
        self.books
            .backlogs
            .remove(self.all.get(id)?.rank, &mut self.all)
    }

    /// The flow that should lose a packet at a limit. `arriving` is the one that has just gained one.
    pub fn fattest(&mut self, arriving: Option<FlowId>, config: &Config) -> FlowId {
        self.books.backlogs.victim(&self.all, arriving, config)
    }

    pub fn end_epoch(&mut self) {
        self.books.backlogs.forget_victim();
    }

    /// Empties every queue, and trusts none of the books for that. The flows stay on record.
    pub fn drain(&mut self) -> P::Queue {
        let mut packets = P::Queue::default();
        for (id, flow) in self.all.iter_mut().enumerate() {
            while let Some(packet) = flow.queue.pop() {
                packets.push(packet);
            }
            flow.held = Held::default();
            self.table.vacate(id);
        }
        self.books.clear();
        packets
    }

    /// Notes that the guard has taken a flow's seat.
    pub fn evict(&mut self, id: FlowId) {
        if let Some(flow) = self.all.get_mut(id) {
            flow.guard.evicted();
            self.table.protect(id, false);
        }
    }

    /// Moves in the records of the `old` flows, which are empty, as far as there is room. `rekey`
    /// gives each one's new key, if it is to stay.
    pub fn adopt(&mut self, old: &mut Self, epoch: u32, rekey: impl Fn(Key) -> Option<Key>) {
        for (old_id, flow) in old
            .all
            .iter_mut()
            .enumerate()
            .filter(|(_, flow)| flow.is_live(epoch))
        {
            let Some(key) = old.table.owner(old_id).and_then(&rekey) else {
                continue;
            };
            let Some((id, found)) = self.table.find(key, epoch) else {
                continue;
            };
            self.table.vacate(id);
            if let (Found::Claimed, Some(place), Some(ends)) =
                (found, self.all.get_mut(id), old.names.get(old_id))
            {
                core::mem::swap(place, flow);
                place.share = Share::new(key.tin());
                self.table.protect(id, place.guard.is_protected());
                self.names.set(id, &ends);
            }
        }
    }
}
