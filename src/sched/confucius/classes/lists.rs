// SPDX-License-Identifier: GPL-2.0

//! The lists in which flows wait: four lanes, a wheel for each class, and on ingress a line of
//! handshakes for each host.
//!
//! A wheel is a ring of lists with a hand. A flow that has been served goes back in ahead of the
//! hand by its packet's length over its weight. That is weighted round robin by bytes, at a cost
//! that depends on neither the number of flows nor how small their weights are.

use super::Class;
use crate::sched::arith::bits;
use crate::sched::confucius::guard::{params::CROWDS, CrowdId};
use crate::sched::confucius::FlowId;
use crate::sched::packet::Memory;

/// The slots of a wheel.
pub const SLOTS: usize = 512;
const WORDS: usize = SLOTS / 32;

/// A first-in, first-out list of sparse flows.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Lane {
    /// Established flows with a small packet.
    Urgent,
    /// New flows with a small packet: DNS, handshakes.
    NewSmall,
    /// Established flows with a large packet.
    Large,
    /// New flows with a large packet.
    NewLarge,
}

/// The lanes, and after them the lines.
const FIRST_LINE: usize = 4;
const LANES: usize = FIRST_LINE + CROWDS;

// Every list is circular through a head node. The wheels' come first, then the lanes', then flows.
const FIRST_LANE: usize = 4 * SLOTS;
const FIRST_FLOW: usize = FIRST_LANE + LANES;
const _: () = assert!(LANES <= 32);

#[derive(Clone, Copy, Default)]
pub struct Node {
    prev: u16,
    next: u16,
}

/// Where a wheel's hand stood, in steps of `MARK_SLOTS`. It repeats after four laps.
#[derive(Clone, Copy, Default)]
pub struct Mark(u8);

const MARK_SLOTS: usize = 8;

#[derive(Default)]
struct Wheel {
    /// The slots that it has passed in all. It wraps.
    hand: usize,
    /// A bit for each slot that has flows.
    slots: [u32; WORDS],
    /// A bit for each word of `slots` that is not zero.
    words: u16,
}

pub struct Lists<M: Memory> {
    nodes: M::Array<Node>,
    wheels: [Wheel; 4],
    /// A bit for each lane that has flows.
    lanes: u32,
}

impl<M: Memory> Lists<M> {
    /// The nodes of empty lists.
    pub fn nodes(flows: usize, memory: &M) -> Option<M::Array<Node>> {
        let mut nodes = memory.array::<Node>(FIRST_FLOW + flows)?;
        for (at, node) in nodes.iter_mut().enumerate() {
            (node.prev, node.next) = (at as u16, at as u16);
        }
        Some(nodes)
    }

    #[inline(always)]
    pub fn new(nodes: M::Array<Node>) -> Self {
        Self {
            nodes,
            wheels: Default::default(),
            lanes: 0,
        }
    }

    #[inline(always)]
    fn append(&mut self, head: usize, id: FlowId) {
        let (nodes, node) = (&mut *self.nodes, FIRST_FLOW + id);
        let prev = core::mem::replace(&mut invariant!(nodes.get_mut(head)).prev, node as u16);
        invariant!(nodes.get_mut(usize::from(prev))).next = node as u16;
        *invariant!(nodes.get_mut(node)) = Node {
            prev,
            next: head as u16,
        };
    }

    fn first(&self, head: usize) -> Option<FlowId> {
        usize::from(self.nodes.get(head)?.next).checked_sub(FIRST_FLOW)
    }

    /// Takes a flow out of the list that it is in.
    #[inline(always)]
    pub fn remove(&mut self, id: FlowId) {
        let nodes = &mut *self.nodes;
        let Node { prev, next } = *invariant!(nodes.get(FIRST_FLOW + id));
        invariant!(nodes.get_mut(usize::from(prev))).next = next;
        invariant!(nodes.get_mut(usize::from(next))).prev = prev;
        if prev == next {
            let head = usize::from(prev);
            if let Some(wheel) = self.wheels.get_mut(head / SLOTS) {
                let word = head / 32 % WORDS;
                wheel.slots[word] &= !(1 << (head % 32));
                if wheel.slots[word] == 0 {
                    wheel.words &= !(1 << word);
                }
            } else {
                self.lanes &= !(1 << (head % 32));
            }
        }
    }

    pub fn join_lane(&mut self, lane: Lane, id: FlowId) {
        self.lanes |= 1 << lane as u8;
        self.append(FIRST_LANE + lane as usize, id);
    }

    /// Whether any flow waits in a lane from which it may be served.
    pub fn has_sparse_flows(&self) -> bool {
        self.lanes % (1 << FIRST_LINE) != 0
    }

    pub fn first_in_lane(&self, lane: Lane) -> Option<FlowId> {
        if self.lanes & 1 << lane as u8 == 0 {
            return None;
        }
        self.first(FIRST_LANE + lane as usize)
    }

    pub fn join_line(&mut self, crowd: CrowdId, id: FlowId) {
        let lane = FIRST_LINE + usize::from(crowd) % CROWDS;
        self.lanes |= 1 << lane;
        self.append(FIRST_LANE + lane, id);
    }

    /// The hosts whose lines have flows.
    pub fn lines(&self) -> impl Iterator<Item = CrowdId> + use<M> {
        bits(self.lanes >> FIRST_LINE).map(|crowd| crowd as CrowdId)
    }

    pub fn first_in_line(&self, crowd: CrowdId) -> Option<FlowId> {
        self.first(FIRST_LANE + FIRST_LINE + usize::from(crowd) % CROWDS)
    }

    /// Puts a flow `ahead` slots before the hand, which is less than `SLOTS`.
    #[inline(always)]
    pub fn join_wheel(&mut self, class: Class, ahead: usize, id: FlowId) {
        let wheel = &mut self.wheels[class as usize];
        let slot = wheel.hand.wrapping_add(ahead) % SLOTS;
        wheel.slots[slot / 32] |= 1 << (slot % 32);
        wheel.words |= 1 << (slot / 32);
        self.append(class as usize * SLOTS + slot, id);
    }

    pub fn mark(&self, class: Class) -> Mark {
        Mark((self.wheels[class as usize].hand / MARK_SLOTS) as u8)
    }

    /// The slots that the hand has passed since a `mark`, at the least.
    pub fn passed(&self, class: Class, mark: Mark) -> usize {
        usize::from(self.mark(class).0.wrapping_sub(mark.0).saturating_sub(1)) * MARK_SLOTS
    }

    /// Turns the hand to the next flow.
    #[inline(always)]
    pub fn first_on_wheel(&mut self, class: Class) -> Option<FlowId> {
        let wheel = &mut self.wheels[class as usize];
        let word = wheel.hand / 32 % WORDS;
        let here = wheel.slots[word] >> (wheel.hand % 32);
        if here != 0 {
            wheel.hand += here.trailing_zeros() as usize;
        } else if wheel.words != 0 {
            let skipped = wheel.words.rotate_right(word as u32 + 1).trailing_zeros();
            let word = (word + 1 + skipped as usize) % WORDS;
            let slot = word * 32 + wheel.slots[word].trailing_zeros() as usize;
            wheel.hand = (wheel.hand).wrapping_add(slot.wrapping_sub(wheel.hand) % SLOTS);
        } else {
            return None;
        }
        let head = class as usize * SLOTS + wheel.hand % SLOTS;
        self.first(head)
    }
}
