// SPDX-License-Identifier: GPL-2.0

//! Deficit-weighted round robin across the four classes.
//!
//! A class weighs the sum of its flows that wait. Counting idle ones too would hand their shares
//! to their classmates.

use super::ages::FULL;
use super::Class;
use crate::sched::arith::bits;

/// Deficits are in 1/64 byte, so that a class 65,000 times lighter than another still gains.
const FRACTION: u32 = 6;

/// The deepest debt, in quanta. It bounds the rounds that one packet can take.
const MAX_DEBT: i32 = 16;

#[derive(Default)]
pub struct Dwrr {
    weights: [u32; 4],
    /// What a class weighed when it last ran empty. It pays off its debt at this weight; were the
    /// debt forgiven, a flow that keeps running empty could take any share.
    idle_weights: [u32; 4],
    deficits: [i32; 4],
    /// A bit for each class with flows that wait.
    waiting: u32,
    /// A bit for each class whose deficit is negative.
    owing: u32,
}

impl Dwrr {
    /// Adds a flow's weight, which is not zero.
    pub fn add(&mut self, class: Class, weight: u32) {
        self.weights[class as usize] += weight;
        self.waiting |= 1 << class as u32;
    }

    pub fn remove(&mut self, class: Class, weight: u32) {
        self.weights[class as usize] -= weight;
        if self.weights[class as usize] == 0 {
            self.idle_weights[class as usize] = weight;
            self.waiting &= !(1 << class as u32);
        }
    }

    pub fn is_idle(&self) -> bool {
        self.waiting == 0
    }

    /// Clears all debts. They mean nothing once the link has run dry.
    pub fn forgive(&mut self) {
        if self.owing != 0 {
            (self.deficits, self.owing) = ([0; 4], 0);
        }
    }

    /// Whether a class may borrow a turn.
    pub fn may_borrow(&self, class: Class, quantum: u32) -> bool {
        self.deficits[class as usize] > -(MAX_DEBT - 2) * (quantum << FRACTION) as i32
    }

    /// Charges a class for `size` bytes, at most a turn, unless it has the link to itself.
    #[inline(always)]
    pub fn charge(&mut self, class: Class, size: u32, quantum: u32) {
        if self.waiting | self.owing == 1 << class as u32 {
            (self.deficits[class as usize], self.owing) = (0, 0);
            return;
        }
        let deficit = &mut self.deficits[class as usize];
        *deficit =
            (*deficit - (size << FRACTION) as i32).max(-MAX_DEBT * (quantum << FRACTION) as i32);
        self.owing |= u32::from(*deficit < 0) << class as u32;
    }

    /// The class whose turn it is. `scales` gives a factor for each weight, in parts of `FULL`.
    #[inline(always)]
    pub fn pick(&mut self, quantum: u32, scales: impl FnOnce() -> [u32; 4]) -> Class {
        if self.waiting & !self.owing == 0 {
            self.replenish(quantum, scales());
        }
        let due = self.waiting & !self.owing;
        Class::from_bits(if due != 0 { due } else { self.waiting }.trailing_zeros())
    }

    /// Runs rounds until a waiting class is out of debt. Every one of them owes.
    #[inline(never)]
    fn replenish(&mut self, quantum: u32, scales: [u32; 4]) {
        let mut weights = [0; 4];
        let mut heaviest = u64::from(FULL);
        for class in classes(self.owing) {
            let waits = self.weights[class] != 0;
            let weight = if waits {
                self.weights[class]
            } else {
                self.idle_weights[class]
            };
            weights[class] = u64::from(weight) * u64::from(scales[class]);
            heaviest |= if waits { weights[class] } else { 0 };
        }
        // The heaviest class gains between a half and a whole quantum in each round.
        let gain = quantum << FRACTION;
        let (up, down) = (gain.trailing_zeros(), 64 - heaviest.leading_zeros());
        let (up, down) = (up.saturating_sub(down), down.saturating_sub(up));
        for _ in 0..2 * MAX_DEBT {
            for class in classes(self.owing) {
                let gain = ((weights[class].min(heaviest) >> down) as i32) << up;
                self.deficits[class] += gain.max(1);
                if self.deficits[class] >= 0 {
                    self.owing &= !(1 << class);
                }
            }
            if self.waiting & !self.owing != 0 {
                break;
            }
        }
        for class in classes(!(self.waiting | self.owing)) {
            self.deficits[class] = 0;
        }
    }
}

/// The classes whose bits are set in a `mask`.
fn classes(mask: u32) -> impl Iterator<Item = usize> {
    bits(mask & 0b1111).map(|class| class as usize % 4)
}
