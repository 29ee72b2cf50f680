// SPDX-License-Identifier: GPL-2.0

//! What the algorithms need from their surroundings: packets, queues of them, and memory.

use super::flowkey::Endpoints;
use super::shaper::Segments;
use super::time::Time;
use core::ops::DerefMut;

/// What a qdisc keeps with each packet that it holds.
#[derive(Clone, Copy, Debug, Default)]
pub struct Note {
    /// When the packet was queued.
    pub arrival: Time,
    /// The qdisc's own: a flow's hash, or a packet's value.
    pub key: u32,
}

/// A packet, owned.
pub trait Packet: Sized {
    /// A queue of such packets.
    type Queue: Queue<Self>;

    /// Its length in bytes, which does not change while it is queued.
    fn size(&self) -> u32;
    /// The memory that it holds in bytes, which does not change while it is queued.
    fn memory(&self) -> u32;
    /// Whether it stands for several packets on the wire.
    fn is_aggregate(&self) -> bool;
    /// What `set_note` stored.
    fn note(&self) -> Note;
    /// Stores a note.
    fn set_note(&mut self, note: Note);
    /// Marks it as having met congestion. Returns false if its sender does not use ECN.
    fn mark(&mut self) -> bool;
    /// Its addresses; with `nat`, those of the hosts behind this machine's address translation.
    fn endpoints(&self, nat: bool) -> Endpoints;
    /// Copies its first bytes, from the IP header on, and returns how many: none if it is not IP.
    fn peek(&self, into: &mut [u8]) -> usize;
    /// What it becomes on the wire.
    fn segments(&self) -> Segments;
    /// Whether it was taken from a device's ingress, and so has already crossed the slow link.
    fn is_incoming(&self) -> bool {
        false
    }
    /// The host that a tc filter has put in the place of both its addresses, or 0.
    fn host(&self) -> u16 {
        0
    }
}

/// Why a packet is dropped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DropReason {
    /// The qdisc holds too many packets or too much memory.
    Overlimit,
    /// Its sender is being told to slow down.
    Congested,
    /// A later packet says all that it does.
    Redundant,
}

/// First in, first out, without allocating.
pub trait Queue<P>: Default {
    /// Adds a packet at the back.
    fn push(&mut self, packet: P);
    /// Takes the packet at the front.
    fn pop(&mut self) -> Option<P>;
    /// The packet at the front.
    fn front(&self) -> Option<&P>;
    /// The packets, from the front.
    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a P>
    where
        P: 'a;
    /// Takes the packet that has `index` others before it.
    fn remove(&mut self, index: usize) -> Option<P>;
}

/// A source of tables. Only set-up has one, so the packet path cannot allocate.
pub trait Memory {
    /// An owned slice.
    type Array<T>: DerefMut<Target = [T]>;
    /// A value that several qdiscs have in common.
    type Shared<T>: Shared<T>;

    /// `len` default values, or `None` if memory is short.
    fn array<T: Default>(&self, len: usize) -> Option<Self::Array<T>>;
}

/// A value behind a lock.
pub trait Shared<T> {
    /// Runs a short `action` on it, which takes no other lock.
    fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R;
}

/// The packets that a qdisc holds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Held {
    /// How many they are.
    pub packets: u32,
    /// The sum of their lengths. It wraps, as the kernel's own sum does.
    pub bytes: u32,
}

impl Held {
    /// Counts a packet of `size` bytes in.
    pub fn add(&mut self, size: u32) {
        self.packets += 1;
        self.bytes = self.bytes.wrapping_add(size);
    }

    /// Counts a packet of `size` bytes out.
    pub fn remove(&mut self, size: u32) {
        self.packets -= 1;
        self.bytes = self.bytes.wrapping_sub(size);
    }
}
