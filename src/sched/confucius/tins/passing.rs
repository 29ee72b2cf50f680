// SPDX-License-Identifier: GPL-2.0

//! Bounds what protected flows send ahead of other tins.
//!
//! Each scheduler keeps its own protected flows to the reserve. This does so for all tins together.

/// The most that calls may send out of turn at once, in bytes: a key frame.
pub(super) const CALL_BURST: u32 = 128 << 10;

/// The same for flows on trial. It is less, so they get only what calls leave of the reserve.
const TRIAL_BURST: u32 = 32 << 10;

/// Any UDP at a modest rate is on trial, so in the long run such flows may move only this
/// percentage of the link between tins. That is enough for voice, games and a call's first frames.
const TRIAL_PERCENT: u32 = 3;

/// The claim on which a packet goes ahead of the tin whose turn it is.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Pass {
    Call,
    Trial,
}

/// What has been sent out of turn beyond each allowance, in hundredths of a byte.
#[derive(Default)]
pub(super) struct Passing {
    all: u32,
    trials: u32,
}

impl Passing {
    pub(super) fn allows(&self, pass: Pass) -> bool {
        match pass {
            Pass::Call => self.all <= 100 * CALL_BURST,
            Pass::Trial => self.all.max(self.trials) <= 100 * TRIAL_BURST,
        }
    }

    /// Notes any packet that the link sends. `reserve` is a percentage.
    #[inline(always)]
    pub(super) fn sent(&mut self, size: u32, pass: Option<Pass>, reserve: u32) {
        if pass.is_none() && self.all | self.trials == 0 {
            return;
        }
        let size = size.min(CALL_BURST);
        let settle = |debt: u32, owes: bool, percent: u32| {
            (debt + 100 * size * u32::from(owes)).saturating_sub(percent * size)
        };
        self.all = settle(self.all, pass.is_some(), reserve);
        self.trials = settle(self.trials, pass == Some(Pass::Trial), TRIAL_PERCENT);
    }
}
