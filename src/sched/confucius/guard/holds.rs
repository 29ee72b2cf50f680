// SPDX-License-Identifier: GPL-2.0

//! The handshakes that are held back on ingress, in a line for each host.

use super::crowds::CrowdId;
use super::params::CROWDS;
use crate::sched::confucius::key::FlowId;
use crate::sched::confucius::lists::Lists;
use crate::sched::packet::Memory;

pub struct Holds<M: Memory> {
    flows: u32,
    lines: Lists<M>,
    lengths: [u16; CROWDS],
}

impl<M: Memory> Holds<M> {
    pub fn new(buckets: usize, memory: &M) -> Option<Self> {
        Some(Self {
            flows: 0,
            lines: Lists::new(CROWDS, buckets, memory)?,
            lengths: [0; CROWDS],
        })
    }

    pub fn clear(&mut self) {
        self.lines.clear();
        (self.flows, self.lengths) = (0, [0; CROWDS]);
    }

    pub fn is_empty(&self) -> bool {
        self.flows == 0
    }

    /// The hosts that have handshakes held back.
    pub fn crowds(&self) -> impl Iterator<Item = CrowdId> + use<M> {
        let lengths = self.lengths;
        (0..CROWDS as CrowdId).filter(move |&crowd| lengths[usize::from(crowd) % CROWDS] > 0)
    }

    /// The first of a host's, and how many they are.
    pub fn first(&self, crowd: CrowdId) -> Option<(FlowId, u32)> {
        let line = usize::from(crowd) % CROWDS;
        Some((self.lines.first(line)?, self.lengths[line].into()))
    }

    pub fn hold(&mut self, id: FlowId, crowd: CrowdId) {
        let line = usize::from(crowd) % CROWDS;
        self.lines.append(line, id);
        self.lengths[line] += 1;
        self.flows += 1;
    }

    /// Takes a flow out of its line. Returns whether it was in it.
    pub fn release(&mut self, id: FlowId, crowd: CrowdId) -> bool {
        let was_held = !self.is_empty() && self.lines.contains(id);
        if was_held {
            self.lines.remove(id);
            self.lengths[usize::from(crowd) % CROWDS] -= 1;
            self.flows -= 1;
        }
        was_held
    }
}
