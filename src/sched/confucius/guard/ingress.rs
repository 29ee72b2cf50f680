// SPDX-License-Identifier: GPL-2.0

//! On ingress, lets new connections begin only as fast as the link can carry their first windows.
//!
//! There the queue that hurts a call is the provider's, and forty connections put 600 KB into it
//! before we see a byte of them. But we see each handshake first, and a server sends nothing until
//! that completes.

use super::params::*;
use crate::sched::arith::{div64, saturate};
use crate::sched::time::{millis, Ticks, Time};

#[derive(Default)]
pub struct Ingress {
    /// The time that a first window takes, in what calls leave of the link.
    window_time: Ticks,
    /// When the last handshake was let go.
    last: Time,
    /// How much of the link's time was promised then.
    promised: Ticks,
}

impl Ingress {
    /// Sets the bytes per second that are left for new connections.
    pub fn set_room(&mut self, rate: u64) {
        let window = u64::from(FIRST_WINDOW) * u64::from(millis(1000));
        self.window_time = saturate(div64(window, rate.max(1))).min(MAX_HOLD);
    }

    /// How much longer the first of `held` handshakes must wait, which has for `waited`.
    pub fn wait(&self, now: Time, waited: Ticks, held: u32) -> Ticks {
        let since = now.since(self.last);
        let for_room = self.promised.saturating_sub(since).saturating_sub(AHEAD);
        // Those that cannot all wait for room are spread over the time that is left.
        let spacing = MAX_HOLD.saturating_sub(waited.saturating_sub(since)) / held.max(1);
        for_room.min(spacing.saturating_sub(since))
    }

    /// Notes that a handshake is let go.
    pub fn release(&mut self, now: Time) {
        let since = now.since(core::mem::replace(&mut self.last, now));
        self.promised = (self.promised.saturating_sub(since) + self.window_time).min(MAX_HOLD);
    }
}
