// SPDX-License-Identifier: GPL-2.0

//! How many flows each class has: those that hold packets, and those that did 100 to 200 ms ago.

use super::class::Class;

/// An empty flow counts for fewer epochs than this.
pub const RESTING: u32 = 2;

#[derive(Default)]
pub struct Census {
    flows: [u32; 4],
    /// The empty ones among them, by whether they ran empty in an even or an odd epoch.
    resting: [[u32; 2]; 4],
}

impl Census {
    pub fn flows(&self, class: Class) -> u32 {
        self.flows[class as usize]
    }

    /// The flows outside Q_new, counted as at least one so that new flows never weigh nothing.
    pub fn old_flows(&self) -> u32 {
        (self.flows[1] + self.flows[2] + self.flows[3]).max(1)
    }

    /// Counts a flow that holds packets.
    pub fn add(&mut self, class: Class) {
        self.flows[class as usize] += 1;
    }

    pub fn moved(&mut self, from: Class, to: Class) {
        self.flows[from as usize] -= 1;
        self.add(to);
    }

    /// Notes that a flow has run empty.
    pub fn rest(&mut self, class: Class, epoch: u32) {
        self.resting[class as usize][epoch as usize & 1] += 1;
    }

    /// Notes that a flow that ran empty in this epoch or the last holds packets again.
    pub fn resume(&mut self, class: Class, emptied: u32) {
        self.resting[class as usize][emptied as usize & 1] -= 1;
    }

    /// Stops counting a flow that ran empty in epoch `emptied`, if it still counts.
    pub fn remove_resting(&mut self, class: Class, emptied: u32, epoch: u32) {
        if epoch.wrapping_sub(emptied) < RESTING {
            self.resume(class, emptied);
            self.flows[class as usize] -= 1;
        }
    }

    /// Forgets the flows that have rested too long, now that `passed` epochs led to `epoch`.
    pub fn expire(&mut self, epoch: u32, passed: u32) {
        for (flows, resting) in self.flows.iter_mut().zip(&mut self.resting) {
            for back in 0..passed.min(RESTING) {
                *flows -= core::mem::take(&mut resting[(epoch ^ back) as usize & 1]);
            }
        }
    }
}
