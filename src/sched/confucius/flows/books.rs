// SPDX-License-Identifier: GPL-2.0

//! The books of the packets that all queues hold.

use super::backlogs::Backlogs;
use super::flow::Flow;
use crate::sched::confucius::key::FlowId;
use crate::sched::packet::{Held, Memory, Packet, Queue};

pub struct Books<M: Memory> {
    pub held: Held,
    pub memory: u64,
    pub(super) backlogs: Backlogs<M>,
}

impl<M: Memory> Books<M> {
    pub fn new(buckets: usize, memory: &M) -> Option<Self> {
        Some(Self {
            held: Held::default(),
            memory: 0,
            backlogs: Backlogs::new(buckets, memory)?,
        })
    }

    pub(super) fn clear(&mut self) {
        (self.held, self.memory) = (Held::default(), 0);
        self.backlogs.clear();
    }

    /// How many flows hold packets.
    pub fn flows(&self) -> u32 {
        self.backlogs.flows()
    }

    /// Puts a packet at the back of the queue that the table has found for it.
    pub fn push<P: Packet>(&mut self, id: FlowId, flow: &mut Flow<P::Queue>, packet: P) {
        let size = packet.size();
        if flow.held.packets == 0 {
            flow.rank = self.backlogs.add(id);
        }
        self.memory += u64::from(packet.memory());
        self.held.add(size);
        flow.held.add(size);
        self.backlogs.grown(id, flow);
        flow.queue.push(packet);
    }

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
