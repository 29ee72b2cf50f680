// SPDX-License-Identifier: GPL-2.0

//! On ingress, lets senders speed up only as fast as the link can carry.
//!
//! There the queue that hurts a call is the provider's, and forty connections put 600 KB into it
//! before we see a byte of them. But what we let through decides what is sent next: a handshake
//! brings what its host's others have brought, in slow start each packet's acknowledgement brings
//! two more, and the end of a response may bring the next. So each counts as a promise of the link's time, and waits here while too much is
//! promised. But each host may always open connections at its own share of the link.

use super::crowds::{CrowdId, Crowds};
use super::header::Header;
use super::params::*;
use crate::sched::arith::{div64, saturate};
use crate::sched::packet::Packet;
use crate::sched::time::{millis, Ticks, Time};

/// Fractional bits of the time per byte, and of its inverse.
const FRACTION: u32 = 16;

/// What letting a packet through makes its sender do.
#[derive(Clone, Copy)]
pub enum Sender {
    /// Nothing: its response has arrived whole.
    Done,
    /// Perhaps send another response: this is the last packet, of a connection that has carried so
    /// many bytes.
    Asked(u32),
    /// Send about as much again.
    Steady,
    /// Send as much again, and perhaps what it has lost in its slow start.
    Repairing,
    /// Send twice as much.
    SlowStart,
}

/// How far a connection has come whose handshake was priced.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Opening {
    /// It has brought a first window, or was never priced.
    #[default]
    Over,
    /// It has brought no data yet.
    Asked,
    Answering,
    /// Its response has been passed on whole, so that more data would be another.
    Answered,
    /// The same, within its first window. Under TLS, that response was only the certificates.
    Paused,
}

/// What a flow's sender is expected to answer the packets that were let through with.
#[derive(Default)]
pub struct Expected {
    /// The bytes that were promised for it and have not arrived.
    promised: u32,
    /// How many more it may send, if its window grows or it repairs losses. They count once they
    /// arrive. Any beyond that are no answer to us, and holding others back would not stop them.
    possible: u16,
    opening: Opening,
    /// One more than the place of its host at home, once that has been looked up.
    crowd: u8,
}

impl Expected {
    pub fn crowd(&self) -> CrowdId {
        self.crowd.wrapping_sub(1) % CROWDS as u8
    }
}

#[derive(Default)]
pub struct Ingress {
    /// Whether a call needs it.
    pub is_on: bool,
    /// When the link's byte count was last compared with the clock, and what it should have been.
    due: (Time, u32),
    /// The link's bytes in a tick.
    speed: u32,
    /// The time that a promised byte counts for.
    pace: u32,
    /// How much of the link's time is promised, and when that was brought up to date.
    promised: Ticks,
    updated: Time,
    /// What of that the device's other queues have yet to be told, and how many queues are busy.
    untold: i32,
    pub queues: u32,
    /// When the first response was passed on whole that no other has followed, and the last.
    unfollowed: Option<(Time, Time)>,
    /// Whether any response of this page has followed another.
    is_reused: bool,
    crowds: Crowds,
    /// The bytes that have arrived in this epoch, and whether any packet has had to wait.
    arrived: u32,
    has_held: bool,
    /// How far promises are discounted, in parts of `FULL_DOUBT`.
    doubt: u32,
}

impl Ingress {
    /// Turns it on or off. What was promised while it was off is long past.
    pub fn switch(&mut self, is_on: bool) {
        if !core::mem::replace(&mut self.is_on, is_on) {
            self.untold = 0;
        }
    }

    /// Sets the link's bytes per second, and how many of them calls take.
    pub fn set_rates(&mut self, rate: u64, calls: u64) {
        let room = rate.saturating_sub(calls).max(rate / LEAST_ROOM);
        self.speed = saturate(div64(rate << FRACTION, millis(1000).into()));
        let second = u64::from(millis(1000)) << FRACTION;
        let pace = second / u64::from(FULL_DOUBT) * u64::from(FULL_DOUBT - self.doubt);
        self.pace = saturate(div64(pace, room.max(1)));
    }

    /// Closes an epoch in which `capacity` bytes could have arrived, here and `elsewhere` on the
    /// link. If packets waited although fewer did, then promises are not being kept, as when a
    /// torrent opens connections that carry little. They then count for less, until more arrives
    /// than should.
    pub fn end_epoch(&mut self, capacity: u32, elsewhere: u32, epoch: u32) {
        self.crowds.begin_epoch(epoch);
        let arrived = u64::from(core::mem::take(&mut self.arrived)) + u64::from(elsewhere);
        let was_idle = arrived < u64::from(capacity - capacity / RATE_STEP);
        self.doubt = match core::mem::take(&mut self.has_held) && was_idle {
            true => (self.doubt + 1).min(FULL_DOUBT - 1),
            false if arrived > u64::from(capacity) => self.doubt / 2,
            false => self.doubt.saturating_sub(1),
        };
    }

    /// Notes a packet that arrives after so many bytes were `carried`. What a response that has ended
    /// still owes will never come.
    #[inline(never)]
    pub fn arrived(
        &mut self,
        packet: &impl Packet,
        expected: &mut Expected,
        has_ended: bool,
        carried: u32,
    ) {
        let (size, is_first) = (packet.size(), expected.opening == Opening::Asked);
        self.arrived = self.arrived.saturating_add(size);
        if matches!(expected.opening, Opening::Answered | Opening::Paused) {
            if size <= LARGEST_ACK {
                return;
            }
            (self.unfollowed, self.is_reused) = (None, true);
        }
        if expected.opening == Opening::Answered {
            expected.opening = Opening::Over;
        }
        let has_data = || size > LARGEST_ACK || Header::of(packet) == Header::Data;
        if expected.opening != Opening::Over && (!is_first || has_data()) {
            self.crowds.learn(expected.crowd(), size, is_first);
            expected.opening = match carried.saturating_add(size) {
                FIRST_WINDOW.. => Opening::Over,
                _ => Opening::Answering,
            };
        }
        let more = size
            .saturating_sub(expected.promised)
            .min(expected.possible.into());
        expected.promised = expected.promised.saturating_sub(size);
        expected.possible -= more as u16;
        self.promise(more);
        // A bare acknowledgement of the request is short too, but the response is still to come.
        if has_ended && size > LARGEST_ACK {
            let refund = self.time(core::mem::take(&mut expected.promised));
            expected.possible = 0;
            self.set_promised(self.promised.saturating_sub(refund));
        }
    }

    /// The bytes by which the link's byte `count` has fallen behind its rate. The link was busy with
    /// what we hold back or drop, so calls have earned their part of them too.
    pub fn shortfall(&mut self, now: Time, count: u32) -> u32 {
        let bytes = |span: Ticks| {
            saturate((u64::from(span) * u64::from(self.speed)) >> FRACTION).min(MAX_GRANT)
        };
        let capacity = bytes(now.since(self.due.0).min(MAX_PROMISED));
        let behind = self.due.1.wrapping_add(capacity).wrapping_sub(count) as i32;
        // The shaper catches up on a short hold, and other queues report late: neither may count twice.
        let behind = (behind.min(capacity as i32)).max(-(bytes(DATA_AHEAD) as i32));
        self.due = (now, count.wrapping_add_signed(behind));
        behind.max(0) as u32
    }

    /// How much longer packets of data must wait.
    pub fn data_wait(&mut self, now: Time) -> Ticks {
        self.wait(now, DATA_AHEAD)
    }

    /// Notes that a flow's host uses the link. `host` gives its hash, which is dear.
    pub fn attribute(&mut self, expected: &mut Expected, host: impl FnOnce() -> u32) {
        if expected.crowd == 0 {
            expected.crowd = self.crowds.find(host()) + 1;
        }
        self.crowds.note_active(expected.crowd());
    }

    /// Notes a packet of data that is let through.
    pub fn sent(&mut self, now: Time, size: u32, expected: &mut Expected, sender: Sender) {
        let (bytes, possible) = match sender {
            Sender::Done => (0, 0),
            Sender::Asked(carried) => {
                // A host whose connections bring little is not loading a page.
                let price = self.crowds.price(expected.crowd(), now);
                expected.opening = match expected.opening {
                    Opening::Over | Opening::Answered => Opening::Answered,
                    _ => Opening::Paused,
                };
                (
                    self.next_response(now, carried) * price / FIRST_WINDOW,
                    u16::MAX,
                )
            }
            // Less than its size, or long downloads alone would keep the link promised.
            Sender::Steady => (size - size / RATE_STEP, 0),
            Sender::Repairing => (size, size as u16),
            Sender::SlowStart => (size.saturating_mul(2), 0),
        };
        expected.promised = expected.promised.saturating_add(bytes);
        expected.possible = expected.possible.saturating_add(possible);
        self.promise(bytes);
    }

    /// The bytes that may come at once if a connection is used again. Browsers either go on asking
    /// or have finished, so nothing is promised once no response has followed another for a while.
    fn next_response(&mut self, now: Time, carried: u32) -> u32 {
        let first = match self.unfollowed {
            Some((first, last)) if now.since(last) < NEXT_PAGE => first,
            Some(_) => {
                self.is_reused = false;
                now
            }
            None => now,
        };
        self.unfollowed = Some((first, now));
        let patience = if self.is_reused {
            REUSED_WAIT
        } else {
            REUSE_WAIT
        };
        carried.clamp(FIRST_WINDOW, 2 * FIRST_WINDOW) * u32::from(now.since(first) < patience)
    }

    /// Lets the first of a host's `held` handshakes go, which has `waited`, or says how much longer it must wait.
    #[inline(never)]
    pub fn release(
        &mut self,
        now: Time,
        expected: &mut Expected,
        waited: Ticks,
        held: u32,
    ) -> Ticks {
        let since = self.crowds.since_release(expected.crowd(), now);
        let price = self.crowds.price(expected.crowd(), now);
        let lines = self.crowds.hosts() * self.queues.max(1);
        let pace = self.time((price + price / BEGUN_PART).saturating_mul(lines));
        let in_turn = (self.wait(now, HANDSHAKE_AHEAD)).min(pace.saturating_sub(since));
        // A crowd that the link cannot carry is spread over the time that is left.
        let spread = MAX_HOLD.saturating_sub(waited.saturating_sub(since)) / held.max(1);
        let wait = in_turn.min(spread.saturating_sub(since));
        if wait == 0 {
            self.crowds.release(expected.crowd(), now);
            // Beyond its host's share, a window counts only once it arrives, or other hosts would wait for it.
            expected.promised = price * u32::from(in_turn == 0);
            expected.possible = (FIRST_WINDOW - expected.promised) as u16;
            expected.opening = Opening::Asked;
            self.promise(expected.promised);
        }
        wait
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
        let promised = self.promised.saturating_add(self.time(bytes));
        self.set_promised(promised.min(MAX_PROMISED));
    }

    fn set_promised(&mut self, promised: Ticks) {
        let change = promised.wrapping_sub(core::mem::replace(&mut self.promised, promised));
        self.untold = self.untold.wrapping_add(change as i32);
    }

    /// Gives `pool` the change in this queue's promises, and takes those of all queues from it.
    pub fn pool(&mut self, now: Time, pool: impl FnOnce(i32) -> Ticks) {
        let all = pool(core::mem::take(&mut self.untold));
        (self.promised, self.updated) = (all.min(MAX_PROMISED), now);
    }
}
