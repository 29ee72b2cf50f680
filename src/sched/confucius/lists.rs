// SPDX-License-Identifier: GPL-2.0

//! First-in, first-out lists of flows, from which any flow can leave at once. A flow is in at most one.

use super::key::FlowId;
use crate::sched::packet::Memory;

#[derive(Clone, Copy, Default)]
pub struct Node {
    prev: u16,
    next: u16,
}

/// Each list is a ring through a node of its own, and those follow the flows' nodes. A flow that is
/// in no list is a ring by itself.
pub struct Lists<M: Memory> {
    nodes: M::Array<Node>,
    flows: usize,
}

impl<M: Memory> Lists<M> {
    pub fn new(lists: usize, flows: usize, memory: &M) -> Option<Self> {
        let nodes = memory.array(flows + lists)?;
        let mut lists = Self { nodes, flows };
        lists.clear();
        Some(lists)
    }

    pub fn clear(&mut self) {
        for (at, node) in self.nodes.iter_mut().enumerate() {
            (node.prev, node.next) = (at as u16, at as u16);
        }
    }

    pub fn contains(&self, id: FlowId) -> bool {
        (self.nodes.get(id)).is_some_and(|node| usize::from(node.next) != id)
    }

    pub fn first(&self, list: usize) -> Option<FlowId> {
        Some(self.nodes.get(self.flows + list)?.next.into()).filter(|&id| id < self.flows)
    }

    pub fn append(&mut self, list: usize, id: FlowId) -> Option<()> {
        let (nodes, next) = (&mut *self.nodes, (self.flows + list) as u16);
        let prev = core::mem::replace(&mut nodes.get_mut(usize::from(next))?.prev, id as u16);
        nodes.get_mut(usize::from(prev))?.next = id as u16;
        *nodes.get_mut(id)? = Node { prev, next };
        Some(())
    }

    /// Takes a flow out of its list. Gives that list if it is now empty.
    pub fn remove(&mut self, id: FlowId) -> Option<usize> {
        let (nodes, own) = (&mut *self.nodes, id as u16);
        let alone = Node {
            prev: own,
            next: own,
        };
        let Node { prev, next } = core::mem::replace(nodes.get_mut(id)?, alone);
        nodes.get_mut(usize::from(prev))?.next = next;
        nodes.get_mut(usize::from(next))?.prev = prev;
        usize::from(prev)
            .checked_sub(self.flows)
            .filter(|_| prev == next)
    }
}
