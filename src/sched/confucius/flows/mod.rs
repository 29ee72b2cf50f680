// SPDX-License-Identifier: GPL-2.0

//! The flows of all tins, and the books of the packets that they hold.

mod activity;
mod backlogs;
mod flow;
mod names;
mod table;

pub use flow::{Flow, FORGET};
pub use table::Found;

use super::config::Config;
use super::fair::Share;
use super::key::{FlowId, Key};
use crate::sched::packet::{Held, Memory, Packet, Queue};
use backlogs::Backlogs;
use names::Names;
use table::Table;

/// What all queues hold.
#[derive(Clone, Copy, Default)]
pub struct Books {
    pub held: Held,
    pub memory: u64,
}

impl Books {
    /// Takes a packet that has left a flow's queue off the books.
    pub fn write_off<P: Packet>(&mut self, flow: &mut Held, packet: &P) {
        flow.remove(packet.size());
        self.held.remove(packet.size());
        self.memory -= u64::from(packet.memory());
    }

    /// Takes a flow's oldest packet.
    pub fn pop<P: Packet>(&mut self, flow: &mut Flow<P::Queue>) -> Option<P> {
        let packet = flow.queue.pop()?;
        self.write_off(&mut flow.held, &packet);
        Some(packet)
    }
}

pub struct Flows<P: Packet, M: Memory> {
    pub books: Books,
    pub all: M::Array<Flow<P::Queue>>,
    pub table: Table<M>,
    backlogs: Backlogs<M>,
    pub names: Names<M>,
}

impl<P: Packet, M: Memory> Flows<P, M> {
    pub fn new(buckets: usize, memory: &M) -> Option<Self> {
        Some(Self {
            books: Books::default(),
            all: memory.array(buckets)?,
            table: Table::new(buckets, memory)?,
            backlogs: Backlogs::new(buckets, memory)?,
            names: Names::new(buckets, memory)?,
        })
    }

    /// How many hold packets.
    pub fn backlogged(&self) -> u32 {
        self.backlogs.flows()
    }

    pub fn is_over_limit(&self, config: &Config) -> bool {
        self.books.held.packets > config.limit || self.books.memory > config.memlimit.into()
    }

    /// Puts a packet at the back of the queue that the table has found for it.
    pub fn push(&mut self, id: FlowId, packet: P) -> Option<()> {
        let flow = self.all.get_mut(id)?;
        if flow.held.packets == 0 {
            flow.rank = self.backlogs.add(id);
        }
        flow.held.add(packet.size());
        self.books.held.add(packet.size());
        self.books.memory += u64::from(packet.memory());
        flow.queue.push(packet);
        self.backlogs.grown(id, flow);
        Some(())
    }

    /// Notes that a queue has run empty.
    pub fn vacate(&mut self, id: FlowId) -> Option<()> {
        self.table.vacate(id);
        self.backlogs.remove(self.all.get(id)?.rank, &mut self.all)
    }

    /// The flow that should lose a packet at a limit. `arriving` is the one that has just gained one.
    pub fn fattest(&mut self, arriving: Option<FlowId>, config: &Config) -> FlowId {
        self.backlogs.victim(&self.all, arriving, config)
    }

    pub fn end_epoch(&mut self) {
        self.backlogs.forget_victim();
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
        self.books = Books::default();
        self.backlogs.clear();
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
