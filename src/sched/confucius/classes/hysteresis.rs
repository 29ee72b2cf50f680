// SPDX-License-Identifier: GPL-2.0

//! Sorts established flows into Q1 to Q3 by the queue that they keep, with hysteresis.
//!
//! The paper measures occupancy as a fraction of the buffer, which changes with the limit and the
//! rate. Here it is the standing delay: the shortest wait in each round, smoothed.

use super::class::Class;
use super::member::Member;
use crate::sched::time::{millis, Ticks};

/// The paper's α of 10%, as a divisor.
const ALPHA: u64 = 10;

/// Why a flow moves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Move {
    /// It stands out in its class.
    Outlier,
    /// Its whole class has left its band.
    Queue,
}

#[derive(Clone, Copy, Default)]
struct Tally {
    flows: u32,
    sum: u64,
}

#[derive(Default)]
pub struct Classifier {
    /// The standing delay that each class stands for.
    targets: [Ticks; 4],
    counting: [Tally; 4],
    /// The last round's, which this round's moves go by.
    tallies: [Tally; 4],
    /// A bit for each class that has begun to move as a whole in this round.
    moving: u8,
}

impl Classifier {
    /// An AQM keeps a download's queue at about twice its target, so the classes then lie around that.
    pub fn set_targets(&mut self, aqm_target: Option<Ticks>) {
        self.targets = match aqm_target {
            Some(target) => [0, 2 * target / 3, 2 * target, 4 * target],
            None => [0, millis(5), millis(30), millis(100)],
        };
    }

    pub fn end_round(&mut self) {
        self.tallies = core::mem::take(&mut self.counting);
        self.moving = 0;
    }

    /// Returns true for the first flow of a round that moves with all of `class`.
    pub fn starts_queue_move(&mut self, class: Class) -> bool {
        let bit = 1 << class as u8;
        let first = self.moving & bit == 0;
        self.moving |= bit;
        first
    }

    fn level(&self, flow: &Member) -> Ticks {
        let floor = if flow.is_restrained {
            self.targets[3] + 1
        } else {
            0
        };
        flow.standing.max(floor)
    }

    /// The class whose target is nearest to a flow's occupancy.
    pub fn nearest(&self, flow: &Member) -> Class {
        let [_, q1, q2, q3] = self.targets;
        match self.level(flow) {
            level if level <= (q1 + q2) / 2 => Class::Q1,
            level if level <= (q2 + q3) / 2 => Class::Q2,
            _ => Class::Q3,
        }
    }

    /// Closes a flow's round if a new one has begun and it has sent, and says whether it should move. A `squeezed`
    /// flow's queue is our doing, and does not count against it.
    pub fn review(
        &mut self,
        flow: &mut Member,
        round: u8,
        squeezed: bool,
    ) -> Option<(Class, Move)> {
        if core::mem::replace(&mut flow.round, round) == round || flow.least == 0 {
            return None;
        }
        let class = flow.class;
        let least = !core::mem::take(&mut flow.least);
        let sample = if squeezed {
            0
        } else {
            least.min(millis(10_000))
        };
        // The tallies are a round old, so they are compared with the flow as it was then.
        let level = u64::from(self.level(flow));
        flow.standing = (3 * flow.standing + sample) / 4;
        let renewed = u64::from(self.level(flow));
        let counting = &mut self.counting[class as usize];
        counting.flows += 1;
        counting.sum += renewed;

        // A flow only ever moves towards the target nearest to it. That is the floor which keeps
        // a call from being the outlier of an almost empty class.
        let nearest = self.nearest(flow);
        if class == Class::New || core::mem::take(&mut flow.resting) || nearest == class {
            return None;
        }
        let Tally { flows, sum } = self.tallies[class as usize];
        let (flows, up) = (u64::from(flows), nearest > class);
        let next = Class::from_bits(if up {
            class as u32 + 1
        } else {
            class as u32 - 1
        });
        let border = flows * u64::from(self.targets[next as usize]);
        // α is taken of the fair share. Taken of the whole, it never demotes among ten flows.
        let (queue, outlier) = if up {
            (sum > border, level * flows * ALPHA > sum * (ALPHA + 1))
        } else {
            (sum < border, level * flows * ALPHA < sum * (ALPHA - 1))
        };
        flow.resting = queue || outlier;
        flow.resting
            .then_some((next, if queue { Move::Queue } else { Move::Outlier }))
    }
}
