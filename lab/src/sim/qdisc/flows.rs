// SPDX-License-Identifier: GPL-2.0-only
//! What the qdiscs that queue by flow have in common.

use sched::flowkey::Hasher;
use sched::packet::Queue as _;

use crate::sim::packet::{Line, Packet};

/// The queues of fq_codel, and of each of cake's tins.
pub const QUEUES: usize = 1024;

pub fn hasher(random: &mut fastrand::Rng) -> Hasher {
    Hasher(std::array::from_fn(|_| random.u32(..)))
}

pub fn table<T: Default>() -> Vec<T> {
    (0..QUEUES).map(|_| T::default()).collect()
}

/// One flow's packets.
#[derive(Default)]
pub struct Backlog {
    line: Line,
    pub bytes: u32,
}

impl Backlog {
    pub fn push(&mut self, packet: Packet) {
        self.bytes += packet.bytes();
        self.line.push(packet);
    }

    pub fn pop(&mut self) -> Option<Packet> {
        self.take(Line::pop)
    }

    pub fn take(&mut self, pick: impl FnOnce(&mut Line) -> Option<Packet>) -> Option<Packet> {
        pick(&mut self.line).inspect(|packet| self.bytes -= packet.bytes())
    }
}
