// SPDX-License-Identifier: GPL-2.0

//! The paper's test: an old flow that has kept its queue short is sensitive to delay, whatever its
//! packets look like. One that needs the AQM for that has a transfer inside, whatever else it carries.
//!
//! A call that fills the link meets the AQM too, when it overshoots. So an epoch in which the link
//! runs dry speaks for a flow that has had no signal lately, and also for one that shows frames or
//! pauses to wait for them. Once there have been signals, any other epoch speaks against it.
//!
//! On a link that stays full, a flow can still show that it has a clock of its own: it insists on its
//! rate however we serve it, which a sender that waits for acknowledgements cannot.
//!
//! ```text
//!         0.5 s in favour, or no more signals,
//!         or it insists for 3 s on a rate that fits        1 s in favour
//!   Long ------------------------------------------> Unknown ---------------> Short
//!        <------------------------------------------         <---------------
//!                   more against than for                    up to 3 s against
//! ```

use super::params::*;
use crate::sched::confucius::clock::EPOCH_NS;
use crate::sched::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Queueing {
    Long,
    Unknown,
    Short,
}

/// What a flow's queue did in an epoch.
pub struct Conduct {
    /// Whether its packets had to wait throughout, and were not being spared.
    pub stood: bool,
    /// Whether it sent far more than before, and more than the link carried.
    pub floods: bool,
    /// Whether it sent far more than it was served, however long its packets waited, and would fit in the reserve.
    pub insists: bool,
    /// Whether the AQM has signalled the flow lately, and whether in the last second, for wanting more than it gets.
    pub signalled: bool,
    pub is_pressing: bool,
    /// Whether its sender has shown frames, or has paused.
    pub is_framed: bool,
    /// Whether it has shown frames for long enough to be a call.
    pub is_call: bool,
    /// Whether any of its packets were full ones.
    pub has_full: bool,
    /// The epochs since it was last judged, and since it began.
    pub epochs: u32,
    pub age: u32,
}

#[derive(Default)]
pub struct Habit {
    /// The epochs that speak for a short queue, less those against.
    trust: i8,
    /// The epochs without a break for which its queue has stood; or once that is long, for which it has insisted.
    streak: i8,
}

impl Habit {
    pub const LONG: Self = Self {
        trust: -PROOF / 2,
        streak: 0,
    };

    pub fn queueing(&self) -> Queueing {
        match self.trust {
            PROOF.. => Queueing::Short,
            0..PROOF => Queueing::Unknown,
            ..0 => Queueing::Long,
        }
    }

    /// Whether more has spoken for a short queue than against.
    pub fn has_lead(&self) -> bool {
        self.trust > 0
    }

    /// Closes an epoch. If the link `was_contested`, a short queue may be what protection has made of
    /// it, and so stops short of a proof. Nor do signals then undo the proof of a flow that may
    /// carry video: only a flood does, or a queue that stands without a break.
    pub fn step(&mut self, conduct: &Conduct, ran_dry: bool, was_contested: bool) {
        let (is_long, is_proven) = (self.trust < 0, self.trust >= PROOF);
        let goes_on = if is_long {
            conduct.insists
        } else {
            conduct.stood
        };
        let more = conduct.epochs.min(OVERSHOOT as u32) as i8;
        self.streak = (self.streak + more).min(OVERSHOOT) * i8::from(goes_on);
        let forgiven = if conduct.is_framed || is_proven {
            OVERSHOOT
        } else {
            PROOF
        };
        let is_calm = conduct.is_framed || !conduct.signalled;
        let trust = match ran_dry {
            // A slow start insists too, but only until its losses are repaired.
            _ if is_long && self.streak == OVERSHOOT => PROOF - 1,
            _ if !is_long && self.streak >= forgiven => i8::MIN,
            _ if was_contested && conduct.floods => self.trust.min(0),
            _ if was_contested && is_proven && conduct.has_full => self.trust,
            _ if was_contested && conduct.is_pressing => self.trust - 1,
            _ if was_contested => {
                let gains =
                    !conduct.stood && (conduct.is_framed || (is_long && !conduct.signalled));
                self.trust + i8::from(gains && self.trust < PROOF - 1)
            }
            true if is_calm => self.trust + 1,
            _ => self.trust - i8::from(conduct.signalled),
        };
        // A call overshoots while it looks for its rate. One framed epoch does not make a transfer a call.
        let is_excused =
            conduct.is_framed && (conduct.age <= (PROOF + OVERSHOOT) as u32 || !conduct.signalled);
        let least = if is_excused && (conduct.is_call || !is_long) {
            0
        } else {
            Self::LONG.trust
        };
        self.trust = trust.clamp(least, PROOF + OVERSHOOT);
        if is_long != (self.trust < 0) {
            self.streak = 0;
        }
    }
}

/// Finds the pauses in a flow's arrivals. Only those count at whose end nothing waits, since a
/// transfer pauses too while its packets wait among others.
#[derive(Default)]
pub struct Pauses {
    /// When the last packet arrived, in steps of `1 << STEP_BITS` ticks. It wraps after two frames.
    last: u8,
    /// The epochs for which the last pause still counts.
    counts_for: u8,
}

const STEP_BITS: u32 = 8;

impl Pauses {
    /// Notes the `arrival` of a packet that has left its queue empty.
    pub fn begin(&mut self, arrival: Time) {
        self.last = (arrival.0 >> STEP_BITS) as u8;
    }

    /// Notes the next packet of a flow that sends `rate` bytes in an epoch.
    pub fn end(&mut self, now: Time, rate: u32) {
        const STEPS: u32 = Time::at(EPOCH_NS as u64).0 >> STEP_BITS;
        let gap = u32::from(((now.0 >> STEP_BITS) as u8).wrapping_sub(self.last));
        if gap >= LEAST_PAUSE >> STEP_BITS && rate / STEPS * gap >= PAUSE_BYTES {
            self.counts_for = PAUSE_MEMORY;
        }
    }

    /// Closes an epoch, and tells whether the flow has paused lately.
    pub fn close(&mut self) -> bool {
        let has_paused = self.counts_for > 0;
        self.counts_for -= u8::from(has_paused);
        has_paused
    }
}
