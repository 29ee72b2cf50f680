// SPDX-License-Identifier: GPL-2.0

//! A ring of slots with a hand, which finds the next slot that is taken at a fixed cost.

pub const SLOTS: usize = 512;
const WORDS: usize = SLOTS / 32;

/// Positions have this many bits below a slot's number. They wrap.
const FRACTION: u32 = 12;
pub const LAP: u32 = (SLOTS as u32) << FRACTION;

#[derive(Default)]
pub struct Wheel {
    /// At the start of a slot.
    hand: u32,
    /// A bit for each word of `taken` that is not zero.
    words: u16,
    taken: [u32; WORDS],
}

impl Wheel {
    pub fn is_empty(&self) -> bool {
        self.words == 0
    }

    /// How far a position lies ahead of the hand, or 0 if that has passed it.
    pub fn ahead(&self, position: u32) -> u32 {
        Some(position.wrapping_sub(self.hand))
            .filter(|&way| way < LAP)
            .unwrap_or(0)
    }

    /// The position so far `ahead` of the hand, but within a lap.
    pub fn position(&self, ahead: u32) -> u32 {
        self.hand.wrapping_add(ahead.min(LAP - 1))
    }

    /// Takes the slot at a position, and gives its number.
    pub fn take(&mut self, position: u32) -> usize {
        let slot = (position >> FRACTION) as usize % SLOTS;
        self.taken[slot / 32] |= 1 << (slot % 32);
        self.words |= 1 << (slot / 32);
        slot
    }

    pub fn free(&mut self, slot: usize) {
        let word = slot / 32 % WORDS;
        self.taken[word] &= !(1 << (slot % 32));
        if self.taken[word] == 0 {
            self.words &= !(1 << word);
        }
    }

    /// Turns the hand to the next slot that is taken, which may be the one that it is at.
    pub fn turn(&mut self) -> Option<usize> {
        let from = (self.hand >> FRACTION) as usize % SLOTS;
        let slot = match self.taken[from / 32] >> (from % 32) {
            0 if self.is_empty() => return None,
            0 => {
                let next = from / 32 + 1;
                let word =
                    (next + self.words.rotate_right(next as u32).trailing_zeros() as usize) % WORDS;
                word * 32 + self.taken[word].trailing_zeros() as usize
            }
            here => from + here.trailing_zeros() as usize,
        };
        self.hand =
            (self.hand).wrapping_add(((slot.wrapping_sub(from) % SLOTS) as u32) << FRACTION);
        Some(slot)
    }
}
