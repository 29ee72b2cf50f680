// SPDX-License-Identifier: GPL-2.0

//! The delay guard: serves a protected flow out of turn before its packets get too old.
//!
//! A flow earns protection by behaving like a call, and pays for each packet served out of turn
//! from a credit that it has earned. `docs/algorithm.md` derives the bound on what it can gain.

use super::clock::EPOCHS_PER_SECOND;
use super::flow::FlowId;
use crate::sched::arith::{div64, saturate};
use crate::sched::time::{millis, Ticks, Time};

// The allowance is how long a protected flow's packets may wait. It is short for the first epochs,
// so that a brief load does not cost the call its bitrate, and then lends the call's slack to the
// page. It climbs, because WebRTC yields to rising delay and ignores constant delay, and falls back
// whenever it reaches the ceiling.
const GRACE: Ticks = millis(10);
const GRACE_EPOCHS: u8 = 2;
const START: Ticks = millis(30);
const FLOOR: Ticks = millis(15);
/// This leaves a frame time to cross a path with a round trip of 150 ms.
const CEILING: Ticks = millis(80);
/// The climb, in 256ths of the time that passes. At twice this, WebRTC no longer yields.
const SLOPE: u32 = 30;
/// TCP's allowance never falls back, since BBR would take the burst for bandwidth. It moves towards
/// this while the flow exceeds the reserve: BBR yields only once the queue fills its window.
const TCP_CEILING: Ticks = millis(110);

/// The queue that a flow with frames may keep by itself.
const TOLERATED: Ticks = millis(100);

/// Epochs of steady sending that earn protection.
const EARN: u8 = 15;
/// Epochs without a beat that break a steady run, and that end protection.
const PAUSE: u8 = 2;
const LONG_PAUSE: u8 = 6;
/// Epochs with a standing queue that break a steady run, and that end protection if nobody else
/// is to blame.
const STANDING: u8 = 8;
const LONG_STANDING: u8 = 20;

/// The most credit: this many epochs at the flow's own rate, and at the link's.
const OWN_EPOCHS: u32 = 4 * EPOCHS_PER_SECOND;
const LINK_EPOCHS: u32 = 15;

/// Protected flows may together keep this fraction of the link for as long as they like.
const RESERVE: u32 = 2;
/// What a flow that speeds up while it is helped pays for each byte of the excess.
const SURCHARGE: u32 = 4;

/// A backlog of this many epochs at the flow's usual rate, and a key frame, is a flood.
const FLOOD_EPOCHS: u32 = 5;
const KEY_FRAME: u32 = 1 << 16;

/// What the link did in the last epoch.
#[derive(Clone, Copy, Default)]
pub(super) struct Conditions {
    pub bytes: u32,
    pub ran_dry: bool,
    pub protected_flows: u32,
    pub protected_bytes: u32,
}

/// A flow's record.
#[derive(Default)]
pub(super) struct Conduct {
    /// Bytes per epoch, smoothed.
    pub rate: u32,
    /// The rate that it has lately reached without help.
    usual: u32,
    /// Bytes that may be served out of turn.
    credit: u32,
    /// Those that were, in this epoch.
    helped: u32,
    allowance: Ticks,
    /// When the allowance last climbed.
    climbed: Time,
    last_size: u16,
    /// Counts of epochs.
    steady: u8,
    paused: u8,
    standing: u8,
    /// Those in a row in which it was helped.
    episode: u8,
    /// Its slot in the `Watch` plus one, or zero.
    slot: u8,
    pub protected: bool,
    pub is_tcp: bool,
    over_reserve: bool,
    /// What happened in this epoch.
    events: u8,
}

const BEAT: u8 = 1;
const DRAINED: u8 = 2;
const CROWDED: u8 = 4;

impl Conduct {
    /// Notes a packet that leaves after `delay`.
    ///
    /// A bulk transfer sends only full packets, while a call ends each frame with a shorter one.
    /// TCP must show that to count as steady. Other protocols that show it may keep a small queue,
    /// as WebRTC does at the limit of a link.
    #[inline(always)]
    pub(super) fn observe(
        &mut self,
        size: Option<u32>,
        delay: Ticks,
        drained: bool,
        crowded: bool,
    ) {
        let shorter = size
            .is_some_and(|size| size < core::mem::replace(&mut self.last_size, size as u16).into());
        if shorter || !self.is_tcp {
            self.events |= BEAT;
        }
        if drained || (shorter && !self.is_tcp && delay < TOLERATED) {
            self.events |= DRAINED;
        }
        if crowded {
            self.events |= CROWDED;
        }
    }

    /// Whether the AQM should leave it alone: it is protected, or on its way there.
    pub(super) fn is_spared(&self, delay: Ticks) -> bool {
        self.protected || (!self.is_tcp && self.standing == 0 && delay < TOLERATED)
    }

    /// Notes an AQM signal.
    pub(super) fn note_signal(&mut self) {
        self.steady = 0;
    }

    /// Pays for a packet served out of turn. Returns whether it begins an episode.
    pub(super) fn spend(&mut self, now: Time, size: u32) -> bool {
        self.credit = self.credit.saturating_sub(size);
        self.helped = self.helped.saturating_add(size);
        let passed = now.since(core::mem::replace(&mut self.climbed, now));
        if self.allowance == 0 {
            self.allowance = START;
            return true;
        }
        if self.episode < GRACE_EPOCHS {
            return false;
        }
        let step = passed.min(millis(50)) * SLOPE / 256;
        self.allowance = match (self.is_tcp, self.allowance + step) {
            (true, higher) if self.over_reserve => higher.min(TCP_CEILING),
            (true, _) => self.allowance.saturating_sub(step).max(START),
            (false, higher) if higher <= CEILING => higher,
            (false, _) => FLOOR,
        };
        false
    }

    /// When a packet that came at `arrival` must be served, if the guard acts for this flow.
    pub(super) fn deadline(&self, arrival: Time) -> Option<Time> {
        let allowance = if self.episode < GRACE_EPOCHS {
            GRACE
        } else if self.allowance == 0 {
            START
        } else {
            self.allowance
        };
        (self.protected && self.credit > 0).then_some(arrival.after(allowance))
    }

    /// Closes `epochs` epochs, at least one, in which the flow sent `sent` bytes.
    pub(super) fn review(&mut self, epochs: u8, sent: u32, backlog: u32, link: &Conditions) {
        let events = core::mem::take(&mut self.events);
        let helped = core::mem::take(&mut self.helped);
        let had = |event| events & event != 0;
        self.rate = self.rate - self.rate.div_ceil(4) + sent / u32::from(epochs.max(1)) / 4;
        if helped == 0 {
            self.usual = (self.usual - self.usual / 32).max(self.rate);
            (self.allowance, self.episode) = (0, 0);
        } else {
            self.episode = self.episode.saturating_add(1);
            self.over_reserve = self.rate > link.bytes / RESERVE;
            if !self.is_tcp && sent < self.rate - self.rate / 5 {
                // It is yielding fast. More delay would only trap frames behind its shrinking window.
                self.allowance = FLOOR;
            }
            let excess = (self.rate - self.rate / 5).saturating_sub(self.usual);
            self.credit = self.credit.saturating_sub(excess.saturating_mul(SURCHARGE));
        }

        self.paused = if had(BEAT) {
            0
        } else {
            self.paused.saturating_add(1)
        }
        .saturating_add(epochs - 1);
        if had(DRAINED) {
            self.standing = 0;
        } else if !(self.protected && had(CROWDED) && self.credit > 0) {
            self.standing = self.standing.saturating_add(1);
        }
        let broken = self.paused >= PAUSE || self.standing >= STANDING;
        self.steady = if broken {
            0
        } else {
            self.steady.saturating_add(1)
        };

        if self.protected {
            let floods = backlog.saturating_sub(KEY_FRAME) / FLOOD_EPOCHS > self.usual;
            if floods || self.paused >= LONG_PAUSE || self.standing >= LONG_STANDING {
                (self.protected, self.steady, self.credit) = (false, 0, 0);
            }
        } else {
            self.protected = self.steady >= EARN;
        }
        if self.protected || self.steady > 0 {
            self.earn(sent, helped, link);
        }
    }

    /// Credit comes fast while the link has room, since that costs nobody anything, and otherwise at
    /// an eighth of the flow's rate. Help within the reserve is paid back.
    fn earn(&mut self, sent: u32, helped: u32, link: &Conditions) {
        let mut income = if link.ran_dry {
            self.rate.saturating_mul(3)
        } else {
            self.rate / 8
        };
        if helped > 0 {
            let part = u64::from(link.bytes / RESERVE) * u64::from(sent);
            let part = saturate(div64(part, link.protected_bytes.max(sent).into()));
            let free = part
                .min(self.usual)
                .saturating_sub(sent.saturating_sub(helped));
            income = income.saturating_add(free.min(helped));
        }
        let own = self.usual.saturating_mul(OWN_EPOCHS);
        let most = own.min(link.bytes.max(self.usual).saturating_mul(LINK_EPOCHS));
        // A limit that has fallen takes effect slowly: the rate drops just when credit is needed.
        let most = most.max(self.credit - self.credit / 64);
        self.credit = self.credit.saturating_add(income).min(most);
    }
}

const SLOTS: usize = 32;

/// The deadlines of the protected flows that wait. Past 32 of them, the rest wait their turn.
#[derive(Default)]
pub(super) struct Watch {
    flows: [u16; SLOTS],
    deadlines: [Time; SLOTS],
    /// A bit for each slot in use.
    used: u32,
    /// Where the next search begins, so that late flows take turns.
    cursor: u32,
    /// No deadline is earlier.
    earliest: Time,
}

impl Watch {
    /// Sets or clears a flow's deadline.
    pub(super) fn set(&mut self, id: FlowId, conduct: &mut Conduct, deadline: Option<Time>) {
        let Some(deadline) = deadline else {
            return self.clear(conduct);
        };
        if self.used == 0 || self.earliest.reached(deadline) {
            self.earliest = deadline;
        }
        if conduct.slot == 0 {
            if self.used == u32::MAX {
                return;
            }
            conduct.slot = self.used.trailing_ones() as u8 + 1;
        }
        let slot = usize::from(conduct.slot - 1) % SLOTS;
        self.used |= 1 << slot;
        (self.flows[slot], self.deadlines[slot]) = (id as u16, deadline);
    }

    #[inline(always)]
    pub(super) fn clear(&mut self, conduct: &mut Conduct) {
        if conduct.slot != 0 {
            self.used &= !(1 << (usize::from(conduct.slot - 1) % SLOTS));
            conduct.slot = 0;
        }
    }

    #[inline(always)]
    pub(super) fn may_be_late(&self, now: Time) -> bool {
        self.used != 0 && now.reached(self.earliest)
    }

    /// The next flow whose deadline has come.
    pub(super) fn late(&mut self, now: Time) -> Option<FlowId> {
        let mut left = self.used.rotate_right(self.cursor);
        let mut wait = CEILING;
        while left != 0 {
            let slot = (self.cursor + left.trailing_zeros()) as usize % SLOTS;
            if now.reached(self.deadlines[slot]) {
                self.cursor = slot as u32 + 1;
                return Some(self.flows[slot].into());
            }
            wait = wait.min(self.deadlines[slot].since(now));
            left &= left - 1;
        }
        self.earliest = now.after(wait);
        None
    }
}
