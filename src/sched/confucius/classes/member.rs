// SPDX-License-Identifier: GPL-2.0

//! What the classes keep with each flow.

use super::class::Class;
use crate::sched::time::Ticks;

#[derive(Default)]
pub struct Member {
    pub class: Class,
    /// When it joined Q_new, on the clock of `Ages`.
    pub(super) cohort: u32,
    /// The epoch in which it last ran empty; 0 if it never held a packet.
    pub emptied: u32,
    /// The shortest wait in this round, inverted so that zero means none yet.
    pub(super) least: Ticks,
    /// That wait, smoothed: the paper's occupancy.
    pub standing: Ticks,
    /// The round in which it was last reviewed.
    pub round: u8,
    /// Whether the AQM has had to restrain it lately. It then counts as filling its queue.
    pub(super) is_restrained: bool,
    /// Whether it moved in the last round.
    pub(super) resting: bool,
}

impl Member {
    /// The epochs since it last ran empty.
    pub fn silence(&self, epoch: u32) -> u32 {
        epoch.wrapping_sub(self.emptied)
    }

    /// Notes a packet's `delay`, which counts as none unless a queue stands behind it.
    pub fn observe(&mut self, delay: Ticks, is_standing: bool) {
        self.least = if is_standing {
            self.least.max(!delay)
        } else {
            !0
        };
    }
}
