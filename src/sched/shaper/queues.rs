// SPDX-License-Identifier: GPL-2.0

//! One rate for all of a device's queues, each of which has a qdisc and a lock of its own.
//!
//! The queues have one clock in common, which says until when the link is booked. A queue sends a
//! small batch, books its time at the end of that clock, and waits until the booking has run out.
//! So busy queues take turns, an idle one takes nothing, and the total is exact however the flows
//! are spread. A call does not wait for its queue's turn, but is booked like the rest. A few
//! counters tell each queue's guard what the others have done.

use super::clock::{Pace, Shaper};
use crate::sched::arith::saturate;
use crate::sched::time::{nanos, Ticks};

/// A batch is what the link sends in 1/16,384 s, about 60 µs, or one full packet if that is more.
const BATCH_SHIFT: u32 = 14;
const MIN_BATCH: u32 = 1400;

/// How often a queue hears what the others have done.
const NEWS_NS: u64 = 5_000_000;

/// The roll is called in periods of 2^26 ns, about 67 ms.
const PERIOD_SHIFT: u32 = 26;

/// A roll has the period's number, the queues that have answered, and the sum of their calls.
const PERIOD_AT: u32 = 48;
const QUEUES_AT: u32 = 36;

/// The numbers that the queues have in common.
#[derive(Clone, Copy)]
pub enum Word {
    /// The bytes that have been booked.
    Sent,
    /// Those that calls have sent before their queue's turn.
    Early,
    /// How often a queue has found that its flows compete.
    Contests,
    /// Until when the link is booked, in ns.
    Booked,
    /// The roll of even periods.
    EvenRoll,
    /// That of odd ones.
    OddRoll,
    /// Until when the link's time is promised to senders, on ingress, in ticks.
    Promised,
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

/// The surroundings of a device's only queue.
pub struct Alone;

impl Common for Alone {
    fn get(&self, _: Word) -> u64 {
        0
    }

    fn replace(&self, _: Word, _: u64, _: u64) {}

    fn add(&self, _: Word, amount: u64) -> u64 {
        amount
    }
}

/// What the other queues have done since the last news.
#[derive(Clone, Copy)]
pub struct News {
    /// The bytes that they have sent.
    pub sent: u32,
    /// Those of them that went before their queue's turn.
    pub early: u32,
    /// Whether flows have competed on any.
    pub was_contested: bool,
    /// What their calls send, in the unit in which each has given its own.
    pub calls: u32,
    /// How many queues have sent lately.
    pub queues: u32,
}

/// One queue's part.
#[derive(Default)]
pub struct Sharing {
    turn_ns: u64,
    news_ns: u64,
    rate: u64,
    pace: Pace,
    batch: u32,
    /// Bytes sent and not yet booked.
    unbooked: u32,
    /// As much of the first three words as is this queue's own, or has been in its news.
    known: [u32; 3],
    /// The last period in which it answered the roll.
    answered: u64,
    active_queues: u32,
    /// Whether the link may have been booked far ahead, at a much lower rate.
    is_overbooked: bool,
}

impl Sharing {
    /// Sets the bytes per second of all queues together.
    pub fn set_rate(&mut self, rate: u64) {
        // Cancelling the bookings lets a batch on each queue go for free, so it is not for the small
        // changes that a script may make many times a second.
        if rate > 2 * self.rate {
            (self.turn_ns, self.is_overbooked) = (0, true);
        }
        (self.rate, self.pace) = (rate, Pace::new(rate));
        self.batch = saturate(rate >> BATCH_SHIFT).max(MIN_BATCH);
    }

    /// When this queue may next send anything but a call.
    pub fn turn_ns(&self) -> u64 {
        self.turn_ns
    }

    /// The queues that had sent lately, when this one last did.
    pub fn active_queues(&self) -> u32 {
        self.active_queues
    }

    fn tell(&mut self, common: &impl Common, word: Word, amount: u32) {
        common.add(word, amount.into());
        let known = &mut self.known[word as usize % 3];
        *known = known.wrapping_add(amount);
    }

    fn hear(&mut self, common: &impl Common, word: Word) -> u32 {
        let all = common.get(word) as u32;
        all.wrapping_sub(core::mem::replace(&mut self.known[word as usize % 3], all))
    }

    /// If it is time, tells the others of this queue's `calls` and contests, and hears of theirs.
    pub fn exchange(
        &mut self,
        now_ns: u64,
        common: &impl Common,
        calls: u32,
        is_contested: bool,
    ) -> Option<News> {
        if now_ns < self.news_ns {
            return None;
        }
        self.news_ns = now_ns + NEWS_NS;
        if is_contested {
            self.tell(common, Word::Contests, 1);
        }
        let all_calls = self.call_roll(now_ns >> PERIOD_SHIFT, common, calls);
        Some(News {
            sent: self.hear(common, Word::Sent),
            early: self.hear(common, Word::Early),
            was_contested: self.hear(common, Word::Contests) > 0,
            calls: all_calls.saturating_sub(calls),
            queues: self.active_queues,
        })
    }

    /// Changes how much of the link's time the queues have promised, and gives that time.
    #[inline(never)]
    pub fn promise(now_ns: u64, common: &impl Common, change: i32) -> Ticks {
        let (now, until) = (nanos(now_ns), common.get(Word::Promised));
        if (until as i64) < now as i64 {
            // If this fails, another queue has just done the same.
            common.replace(Word::Promised, until, now);
        }
        let until = common.add(Word::Promised, i64::from(change) as u64);
        saturate(until.saturating_sub(now))
    }

    /// Gives the sum of all queues' calls. A queue that has fallen silent drops out by itself.
    fn call_roll(&mut self, period: u64, common: &impl Common, calls: u32) -> u32 {
        let word = |period: u64| [Word::EvenRoll, Word::OddRoll][period as usize % 2];
        let answers = |period: u64, roll: u64| {
            Some(roll ^ period << PERIOD_AT).filter(|answers| answers >> PERIOD_AT == 0)
        };
        if core::mem::replace(&mut self.answered, period) != period {
            let roll = common.get(word(period));
            if answers(period, roll).is_none() {
                common.replace(word(period), roll, period << PERIOD_AT);
            }
            common.add(word(period), 1 << QUEUES_AT | u64::from(calls));
        }
        let [this, last] = [period, period.wrapping_sub(1)]
            .map(|period| answers(period, common.get(word(period))).unwrap_or(0));
        self.active_queues = (this.max(last) >> QUEUES_AT) as u32;
        saturate((this % (1 << QUEUES_AT)).max(last % (1 << QUEUES_AT)))
    }

    /// Books the packet that this queue's own shaper has just been charged for. That shaper spaces
    /// the packets of a batch, and knows when the link was idle.
    #[inline(never)]
    pub fn sent(&mut self, now_ns: u64, common: &impl Common, shaper: &mut Shaper) {
        let size = shaper.last_charge();
        if core::mem::take(&mut self.is_overbooked) {
            let booked = common.get(Word::Booked);
            common.replace(Word::Booked, booked, booked.min(now_ns));
        }
        if now_ns < self.turn_ns {
            self.tell(common, Word::Early, size);
        }
        self.unbooked += size;
        if self.unbooked < self.batch {
            return;
        }
        let bytes = core::mem::take(&mut self.unbooked);
        self.tell(common, Word::Sent, bytes);
        // Rounded up, so that the rate is never exceeded.
        let time = self.pace.time_ns(bytes) + 1;
        let (booked, earliest) = (
            common.get(Word::Booked),
            shaper.free_ns().saturating_sub(time),
        );
        if booked < earliest {
            // If this fails, another queue has just done the same.
            common.replace(Word::Booked, booked, earliest);
        }
        let turn_ns = core::mem::replace(&mut self.turn_ns, common.add(Word::Booked, time));
        // The time that went to other queues is not this one's to catch up on.
        shaper.wake(turn_ns.min(now_ns) + self.pace.time_ns(size));
    }
}
