// SPDX-License-Identifier: GPL-2.0

//! Chooses the rate, from the provider's queue and what the link delivers.
//!
//! While that queue stands, the link is full, so what it delivers is its rate. Whether the link has
//! become faster shows only by trying. A call slows down whenever delay climbs steeply, so on a link that has
//! been steady the rate creeps past the last one found, and hurries only once that has proved wrong.
//!
//! ```text
//!            packets wait here            the queue is long
//!   Steady <-------------------> Rising -------------------> Draining
//!      ^                                                        |
//!      +------ it has drained, or slowing down does not move it +
//! ```

use crate::sched::arith::{div64, saturate};
use crate::sched::time::{millis, Ticks};

/// Fractions are in parts of this.
const ONE: u32 = 1 << 10;

const fn percent(percent: u32) -> u32 {
    percent * ONE / 100
}

const SECOND: Ticks = millis(1000);
/// No more time than this counts between two steps: the rest was idle.
const LONGEST_STEP: Ticks = millis(50);
/// The least rate without a floor, in bytes per second. With less, too few packets pass to tell anything.
const LEAST_RATE: u64 = 16_000;
const FULL_PACKET: u64 = 1514;

/// The queue is long from this on, beyond the time of one packet. Timestamps are good to 1 ms.
const LONG: Ticks = millis(4);
/// So much more is borne on a restless link, and on one that we are not holding to a rate.
const TOLERANCE: Ticks = millis(20);
/// We are not, once no packet has waited here for this long.
const SLACK: Ticks = millis(500);

/// The part of the link's rate that is kept to, so that the queue forms here.
const MARGIN: u32 = percent(92);
/// The queue is drained in about this time, but transfers keep this part of their rate.
const DRAIN: Ticks = millis(300);
const LEAST_PART: u32 = percent(20);
/// A queue is not ours if it stays within this band for so long after we could have seen it shrink.
const FLAT_BAND: Ticks = millis(6);
const FLAT_TIME: Ticks = millis(200);

/// The rate's growth in a second: near the link's last rate, on a restless link, and at most.
const CREEP: u32 = percent(3);
const RESTLESS: u32 = percent(200);
const FASTEST: u32 = percent(300);
/// Beyond the link's last rate and this part of it, growth adds so many times the excess.
const NEAR: u32 = percent(2);
const HURRY: u32 = 8;

/// The link's rate is a surprise if it differs by this much from the last.
const SURPRISE: u32 = percent(12);
/// Each finding counts for this fraction in how often it has been, and one surprise alone for nothing.
const FINDINGS: u32 = 4;

/// The times in which the link's rate follows what a full link delivers, and the usual rate a rise and a fall.
const LINK_LAG: Ticks = millis(100);
const RISE_LAG: Ticks = millis(300);
const FALL_LAG: Ticks = millis(2000);
/// Senders are taken to keep this much time at the usual rate in flight.
const IN_FLIGHT: Ticks = millis(200);

fn part(rate: u64, fraction: u32) -> u64 {
    (rate * u64::from(fraction)) >> ONE.ilog2()
}

/// Moves an average towards a `sample` that stands for the time that has `passed`.
fn follow(average: &mut u64, sample: u64, passed: Ticks, lag: Ticks) {
    let weight = passed * ONE / lag.max(1);
    *average = *average - part(*average, weight) + part(sample, weight);
}

/// The bytes per second that a user allows, or 0 for no bound.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bounds {
    /// The least.
    pub floor: u64,
    /// The most.
    pub ceiling: u64,
}

impl Bounds {
    /// Whether they allow one rate only.
    pub fn is_pinned(&self) -> bool {
        self.ceiling > 0 && self.floor == self.ceiling
    }

    /// The nearest rate that they allow. 0 is no limit.
    pub fn clamp(&self, rate: u64) -> u64 {
        match (rate, self.ceiling) {
            (0, ceiling) => ceiling,
            (_, 0) => rate.max(self.floor),
            (_, ceiling) => rate.max(self.floor).min(ceiling),
        }
    }
}

/// What the estimator is doing. The numbers are those of `CONFUCIUS_AUTO_*`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// No packet shows the provider's queue.
    #[default]
    Waiting = 1,
    /// That queue is short, and nobody wants more.
    Steady,
    /// It is short, and packets wait here.
    Rising,
    /// It is long.
    Draining,
}

/// What is known at one step. Rates are in bytes per second.
pub struct Seen {
    /// The time since the last step.
    pub passed: Ticks,
    pub queue: Option<Ticks>,
    /// What the link has lately delivered, or 0 if that is unknown.
    pub delivered: u64,
    /// Whether packets wait for the shaper.
    pub has_backlog: bool,
    /// What calls send.
    pub calls: u64,
    /// Whether anything else passes. Holding calls back would only move their wait here.
    pub has_others: bool,
}

/// A time in which the queue is long.
#[derive(Clone, Copy, Default)]
struct Episode {
    /// Our rate and the link's before it.
    rate: u64,
    link: u64,
    /// The shortest and the longest queue of late, and for how long they have been close.
    band: (Ticks, Ticks),
    flat: Ticks,
}

#[derive(Default)]
pub struct Control {
    pub state: State,
    /// The provider's queue, as last seen.
    pub queue: Ticks,
    /// The wait that a dip of the rate adds here, for senders that keep their windows.
    pub grace: Ticks,
    /// What the link delivered when it was last full, and what it usually does under load.
    link: u64,
    usual: u64,
    /// How often that has lately been a surprise, as a fraction.
    surprises: u32,
    /// For how long no packet has waited here while the queue could be seen, up to `SLACK`.
    slack: Ticks,
    episode: Episode,
    /// Our rate, the link's and the usual one before a queue that came without load. A trickle that meets a
    /// hiccup looks just so, so they come back unless the rate has since been raised into a queue again.
    unproven: Option<(u64, u64, u64)>,
}

impl Control {
    /// The rate to shape to, in place of `rate`. 0 is no limit. `forgive` is given any delay that is no queue of ours.
    pub fn step(
        &mut self,
        rate: u64,
        bounds: &Bounds,
        seen: &Seen,
        forgive: impl FnOnce(Ticks),
    ) -> u64 {
        let (passed, delivered) = (seen.passed.min(LONGEST_STEP), seen.delivered);
        let was_draining = self.state == State::Draining;
        self.queue = seen.queue.unwrap_or(0);
        self.slack =
            (self.slack + passed).min(SLACK) * u32::from(!seen.has_backlog || seen.queue.is_none());
        if delivered > 0 && (self.slack < SLACK || seen.has_backlog || was_draining) {
            let lag = if delivered > self.usual {
                RISE_LAG
            } else {
                FALL_LAG
            };
            follow(&mut self.usual, delivered, passed, lag);
        }

        let packet = saturate(div64(FULL_PACKET * u64::from(SECOND), delivered)).min(SECOND);
        let is_slack = self.slack == SLACK || rate == 0;
        let tolerance = match is_slack {
            true => TOLERANCE,
            false => TOLERANCE * self.restlessness() / ONE,
        };
        let is_long = self.queue > LONG + packet + tolerance && delivered > 0;
        let rate = if is_long && (was_draining || seen.has_others) {
            if !was_draining {
                self.episode = Episode {
                    rate,
                    link: self.link,
                    ..Episode::default()
                };
                if is_slack {
                    self.unproven.get_or_insert((rate, self.link, self.usual));
                } else if rate >= self.link {
                    self.unproven = None;
                }
                (self.state, self.link) = (State::Draining, delivered);
            }
            follow(&mut self.link, delivered, passed, LINK_LAG);
            // Above a floor that is too high, the queue is ours and stays all the same.
            if rate - rate / 8 <= delivered && self.is_flat(passed, packet) {
                forgive(self.episode.band.0);
                (self.state, self.link) = (State::Steady, self.episode.link);
                self.episode.rate
            } else {
                drain(seen, self.queue - tolerance)
            }
        } else if was_draining {
            self.resume()
        } else if let Some(before) = self.unproven.take_if(|_| is_slack) {
            (_, self.link, self.usual) = before;
            self.state = State::Steady;
            before.0
        } else if is_long {
            self.state = State::Steady;
            rate
        } else {
            self.probe(rate, seen, passed)
        };
        let rate = bounds.clamp(rate);
        let dip = self.usual.saturating_sub(rate) * u64::from(IN_FLIGHT);
        self.grace = saturate(div64(dip, rate)).min(SECOND);
        rate
    }

    /// How little the link's last rate says of its next, as a fraction.
    fn restlessness(&self) -> u32 {
        (self.surprises * FINDINGS).saturating_sub(ONE) / (FINDINGS - 1)
    }

    /// Whether the queue has stayed as it is, although packets that left after the cut have come through it.
    fn is_flat(&mut self, passed: Ticks, packet: Ticks) -> bool {
        let Episode { band, flat, .. } = &mut self.episode;
        (*band, *flat) = match (band.0.min(self.queue), band.1.max(self.queue)) {
            (low, high) if high - low > FLAT_BAND => ((self.queue, self.queue), 0),
            wider => (wider, *flat + passed),
        };
        *flat > FLAT_TIME + self.queue + 4 * packet
    }

    /// The rate once the queue has drained. On a restless link, a dip is soon over.
    fn resume(&mut self) -> u64 {
        let (last, usual) = (self.episode.link, part(self.usual, self.restlessness()));
        let is_surprise = last > 0 && self.link.abs_diff(last) > part(last, SURPRISE);
        self.surprises =
            (self.surprises * (FINDINGS - 1) + ONE * u32::from(is_surprise)) / FINDINGS;
        self.state = State::Steady;
        part(self.link.max(usual), MARGIN).max(LEAST_RATE)
    }

    /// The rate while the queue is short, or unknown.
    fn probe(&mut self, rate: u64, seen: &Seen, passed: Ticks) -> u64 {
        // Until senders have used a rate, nothing speaks for a higher one.
        let is_wanted = seen.has_backlog && (1..2 * seen.delivered).contains(&rate);
        self.state = match seen.queue {
            None => State::Waiting,
            Some(_) if is_wanted => State::Rising,
            Some(_) => State::Steady,
        };
        match self.state {
            // The link can do at least what it has done.
            State::Waiting if rate > 0 => rate.max(part(self.usual, MARGIN)),
            State::Rising => {
                let excess = rate.saturating_sub(self.link) << ONE.ilog2();
                let excess = saturate(div64(excess, self.link.max(1))).min(ONE);
                let restless = RESTLESS * self.restlessness() / ONE;
                let growth = CREEP + HURRY * excess.saturating_sub(NEAR) + restless;
                rate + part(part(rate, growth.min(FASTEST)), passed * ONE / SECOND).max(1)
            }
            _ => rate,
        }
    }
}

/// The rate that drains a `queue`. Calls keep theirs, and the others pay.
fn drain(seen: &Seen, queue: Ticks) -> u64 {
    let kept = (DRAIN.saturating_sub(queue) * ONE / DRAIN).max(LEAST_PART);
    let calls = seen.calls.min(seen.delivered);
    part(calls + part(seen.delivered - calls, kept), MARGIN).max(LEAST_RATE)
}
