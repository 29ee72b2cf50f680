// SPDX-License-Identifier: GPL-2.0

//! On ingress, lets senders speed up only as fast as the link can carry.
//!
//! There the queue that hurts a call is the provider's, and forty connections put 600 KB into it
//! before we see a byte of them. But what we let through decides what is sent next: a handshake
//! brings a first window, and in slow start each packet's acknowledgement brings two more. So each
//! counts as a promise of the link's time, and waits here while too much is promised.

use super::params::*;
use crate::sched::arith::{div64, saturate};
use crate::sched::time::{millis, Ticks, Time};

/// Fractional bits of the time per byte.
const FRACTION: u32 = 16;

/// What letting a packet through makes its sender do.
#[derive(Clone, Copy)]
pub enum Sender {
    /// Nothing: its response has arrived whole.
    Done,
    /// Send as much again.
    Steady,
    /// Send twice as much.
    SlowStart,
}

#[derive(Default)]
pub struct Ingress {
    /// Whether a call needs it.
    pub is_on: bool,
    /// The time that a promised byte counts for.
    pace: u32,
    /// How much of the link's time is promised, and when that was brought up to date.
    promised: Ticks,
    updated: Time,
    /// When the last handshake was let go.
    released: Time,
    /// The bytes that have arrived in this epoch, and whether any packet has had to wait.
    arrived: u32,
    has_held: bool,
    /// How far promises are discounted, in parts of `FULL_DOUBT`.
    doubt: u32,
}

impl Ingress {
    /// Sets the bytes per second that calls leave of the link.
    pub fn set_room(&mut self, room: u64) {
        let second = u64::from(millis(1000)) << FRACTION;
        let pace = second / u64::from(FULL_DOUBT) * u64::from(FULL_DOUBT - self.doubt);
        self.pace = saturate(div64(pace, room.max(1)));
    }

    /// Closes an epoch in which `capacity` bytes could have arrived, here and `elsewhere` on the
    /// link. If packets waited although fewer did, then promises are not being kept, as when a
    /// torrent opens connections that carry little. They then count for less.
    pub fn end_epoch(&mut self, capacity: u32, elsewhere: u32) {
        let arrived = u64::from(core::mem::take(&mut self.arrived)) + u64::from(elsewhere);
        let was_idle = arrived * 100 < u64::from(capacity) * BUSY_PERCENT;
        self.doubt = match core::mem::take(&mut self.has_held) && was_idle {
            true => (self.doubt + 1).min(FULL_DOUBT - 1),
            false => self.doubt.saturating_sub(1),
        };
    }

    /// Notes a packet that arrives, for a flow from which so many bytes are `expected`. What a
    /// response that has ended still owes will never come.
    pub fn arrived(&mut self, size: u32, expected: &mut u32, has_ended: bool) {
        self.arrived = self.arrived.saturating_add(size);
        *expected = expected.saturating_sub(size);
        if has_ended {
            let refund = self.time(core::mem::take(expected));
            self.promised = self.promised.saturating_sub(refund);
        }
    }

    /// How much longer packets of data must wait.
    pub fn data_wait(&mut self, now: Time) -> Ticks {
        self.wait(now, DATA_AHEAD)
    }

    /// Notes a packet of data that is let through.
    pub fn sent(&mut self, size: u32, expected: &mut u32, sender: Sender) {
        let bytes = match sender {
            Sender::Done => 0,
            Sender::Steady => size,
            Sender::SlowStart => size.saturating_mul(2),
        };
        *expected = expected.saturating_add(bytes);
        self.promise(bytes);
    }

    /// How much longer the first of `held` handshakes must wait, which has for `waited`.
    pub fn handshake_wait(&mut self, now: Time, waited: Ticks, held: u32) -> Ticks {
        // Those that cannot all wait for room are spread over the time that is left.
        let since = now.since(self.released);
        let spacing = MAX_HOLD.saturating_sub(waited.saturating_sub(since)) / held.max(1);
        self.wait(now, HANDSHAKE_AHEAD)
            .min(spacing.saturating_sub(since))
    }

    /// Notes that a handshake is let go.
    pub fn release(&mut self, now: Time) {
        self.released = now;
        self.promise(FIRST_WINDOW);
    }

    /// The time until no more than `ahead` is promised.
    fn wait(&mut self, now: Time, ahead: Ticks) -> Ticks {
        let passed = now.since(core::mem::replace(&mut self.updated, now));
        self.promised = self.promised.saturating_sub(passed);
        self.has_held |= self.promised > ahead;
        self.promised.saturating_sub(ahead)
    }

    fn time(&self, bytes: u32) -> Ticks {
        saturate((u64::from(bytes) * u64::from(self.pace)) >> FRACTION)
    }

    fn promise(&mut self, bytes: u32) {
        self.promised = self.promised.saturating_add(self.time(bytes)).min(MAX_HOLD);
    }
}
