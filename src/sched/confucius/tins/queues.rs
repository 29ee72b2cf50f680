// SPDX-License-Identifier: GPL-2.0

//! One rate for all of a device's queues, each of which has a qdisc and a lock of its own.
//!
//! The queues have one clock in common, which says until when the link is booked. A queue sends a
//! small batch, books its time at the end of that clock, and waits until the booking has run out.
//! So busy queues take turns, an idle one takes nothing, and the total is exact however the flows
//! are spread. A call does not wait for its queue's turn, but is booked like the rest; a second
//! clock keeps such calls, on all queues together, to the reserve.

use crate::sched::arith::{div64, saturate};
use crate::sched::confucius::Config;
use crate::sched::shaper::{Pace, Shaper};

/// A batch is what the link sends in 1/16,384 s, about 60 µs, or one full packet if that is more.
const BATCH_SHIFT: u32 = 14;
const MIN_BATCH: u32 = 1400;

/// Calls are added up in periods of 2^26 ns, about 67 ms, in 40 bits.
const PERIOD_SHIFT: u32 = 26;
const RATE_BITS: u32 = 40;

/// The numbers that the queues have in common.
#[derive(Clone, Copy)]
pub enum Word {
    /// Until when the link is booked, in ns.
    Link,
    /// Until when the reserve is.
    Reserve,
    /// The bytes that have been booked.
    Bytes,
    /// In even and in odd periods, the period's number, and below it the sum of the calls' rates.
    EvenCalls,
    /// Likewise.
    OddCalls,
}

/// Where they are kept. Each method is atomic, and none waits for another queue.
pub trait Common {
    /// A word's value, which is 0 at first.
    fn get(&self, word: Word) -> u64;
    /// Sets a word to `new`, unless it is no longer `old`.
    fn replace(&self, word: Word, old: u64, new: u64);
    /// Adds to a word, and returns the sum.
    fn add(&self, word: Word, amount: u64) -> u64;
}

/// Books `time` on a clock, from `earliest` on, and returns when the booking ends.
fn book(common: &impl Common, word: Word, earliest: u64, time: u64) -> u64 {
    let booked = common.get(word);
    if booked < earliest {
        // If this fails, another queue has just done the same.
        common.replace(word, booked, earliest);
    }
    common.add(word, time)
}

/// One queue's part.
#[derive(Default)]
pub(super) struct Sharing {
    link: Pace,
    reserve: Pace,
    batch: u32,
    /// Bytes sent and not yet booked.
    unbooked: u32,
    /// As much of `Word::Bytes` as is this queue's own, or has been reported.
    known: u32,
    turn_ns: u64,
    /// The last period in which it added its calls.
    counted: u64,
    /// The bytes per second of the link and of the reserve.
    rates: [u64; 2],
    /// Whether the clocks may have been booked far ahead, at much lower rates.
    is_overbooked: bool,
}

impl Sharing {
    pub(super) fn set_rate(&mut self, config: &Config) {
        let reserve = div64(config.rate * u64::from(config.reserve), 100);
        // Cancelling the bookings lets a batch on each queue go for free, so it is not for the small
        // changes that a script may make many times a second.
        if config.rate > 2 * self.rates[0] || reserve > 2 * self.rates[1] {
            (self.turn_ns, self.is_overbooked) = (0, true);
        }
        self.rates = [config.rate, reserve];
        (self.link, self.reserve) = (Pace::new(config.rate), Pace::new(reserve));
        self.batch = saturate(config.rate >> BATCH_SHIFT).max(MIN_BATCH);
    }

    /// When this queue may next send anything but a call.
    pub(super) fn turn_ns(&self) -> u64 {
        self.turn_ns
    }

    /// Whether calls that went before their turn are within `burst` bytes of the reserve.
    pub(super) fn has_room(&self, now_ns: u64, common: &impl Common, burst: u32) -> bool {
        common.get(Word::Reserve) <= now_ns + self.reserve.time_ns(burst)
    }

    /// The bytes that the other queues have sent since this was last asked.
    pub(super) fn others_sent(&mut self, common: &impl Common) -> u32 {
        let all = common.get(Word::Bytes) as u32;
        all.wrapping_sub(core::mem::replace(&mut self.known, all))
    }

    /// The bytes per second of the calls on all queues, given that of this one's. A queue that has
    /// fallen silent drops out of the sum by itself.
    pub(super) fn all_calls(&mut self, now_ns: u64, common: &impl Common, own: u64) -> u64 {
        let period = now_ns >> PERIOD_SHIFT;
        let word = |period: u64| [Word::EvenCalls, Word::OddCalls][period as usize % 2];
        let sum = |period: u64, value: u64| {
            Some(value ^ period << RATE_BITS).filter(|sum| sum >> RATE_BITS == 0)
        };
        if own > 0 && core::mem::replace(&mut self.counted, period) != period {
            let value = common.get(word(period));
            if sum(period, value).is_none() {
                common.replace(word(period), value, period << RATE_BITS);
            }
            common.add(word(period), saturate(own).into());
        }
        let sum_in = |period| sum(period, common.get(word(period))).unwrap_or(0);
        own.max(sum_in(period)).max(sum_in(period.wrapping_sub(1)))
    }

    /// Books the packet that this queue's own shaper has just been charged for. That shaper spaces
    /// the packets of a batch, and knows when the link was idle.
    #[inline(never)]
    pub(super) fn sent(&mut self, now_ns: u64, common: &impl Common, shaper: &mut Shaper) {
        let size = shaper.last_charge();
        if core::mem::take(&mut self.is_overbooked) {
            for clock in [Word::Link, Word::Reserve] {
                let booked = common.get(clock);
                common.replace(clock, booked, booked.min(now_ns));
            }
        }
        if now_ns < self.turn_ns {
            book(common, Word::Reserve, now_ns, self.reserve.time_ns(size));
        }
        self.unbooked += size;
        if self.unbooked < self.batch {
            return;
        }
        let bytes = core::mem::take(&mut self.unbooked);
        common.add(Word::Bytes, bytes.into());
        self.known = self.known.wrapping_add(bytes);
        // Rounded up, so that the rate is never exceeded.
        let time = self.link.time_ns(bytes) + 1;
        let end_ns = book(
            common,
            Word::Link,
            shaper.free_ns().saturating_sub(time),
            time,
        );
        let turn_ns = core::mem::replace(&mut self.turn_ns, end_ns);
        // The time that went to other queues is not this one's to catch up on.
        shaper.wake(turn_ns.min(now_ns) + self.link.time_ns(size));
    }
}
