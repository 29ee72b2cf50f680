// SPDX-License-Identifier: GPL-2.0

//! The provider's queue in one direction, as a few far hosts see it.
//!
//! Each host's packets take some least time, its base, and anything beyond that was spent in a queue.
//! A far bottleneck, a bad clock or a lie delays one host, while our link delays them all.

use super::header::Sight;
use super::remote::Remote;
use crate::sched::packet::Memory;
use crate::sched::time::{millis, Ticks, Time};

/// The most connections that are heard, and the most of one host. Each host has one say.
pub const WITNESSES: usize = 12;
const OF_ONE_HOST: usize = 4;

/// A connection that has been silent for this long gives up its place.
const SILENCE: Ticks = millis(500);
/// A base is the least delay in this span and the last.
const BASE_SPAN: Ticks = millis(15_000);
/// Likewise the present delay, since a sender or a receiver may hold any one packet up.
const PRESENT_SPAN: Ticks = millis(15);
/// What a host has said counts for this long, but only so far beyond what another has said since.
const FRESH: Ticks = millis(400);
const OUTDATED: Ticks = millis(60);
/// A longer queue is not believed: it is an outage, or a clock that has leapt.
const LONGEST_QUEUE: Ticks = millis(4000);

/// The least of some values, in the present span and in the last.
#[derive(Clone, Copy, Default)]
struct Least {
    values: [i32; 2],
    since: Time,
}

impl Least {
    fn new(now: Time, value: i32) -> Self {
        Self {
            values: [value; 2],
            since: now,
        }
    }

    #[inline(never)]
    fn note(&mut self, now: Time, value: i32, span: Ticks) {
        match now.since(self.since) {
            age if age >= 2 * span => *self = Self::new(now, value),
            age if age >= span => (self.values, self.since) = ([value, self.values[0]], now),
            _ => self.values[0] = self.values[0].min(value),
        }
    }

    fn get(&self) -> i32 {
        self.values[0].min(self.values[1])
    }

    fn raise(&mut self, by: Ticks) {
        self.values = self.values.map(|value| value.wrapping_add_unsigned(by));
    }
}

/// One connection of one far host.
#[derive(Clone, Copy, Default)]
pub struct Witness {
    name: Option<(u32, u32)>,
    pub active: Time,
    pub clock: Remote,
    /// When it last told a delay, and that delay.
    heard: Option<(Time, i32)>,
    base: Least,
    /// None until its second packet, since the first only sets its base.
    present: Option<Least>,
    /// The mean step down from one delay to the next.
    jitter: Ticks,
}

impl Witness {
    /// Notes a packet's `delay`, with any constant offset, of which `elsewhere` was in the other
    /// direction's queue. A newcomer is taken to have met the `queue` that the others see.
    pub fn note(&mut self, now: Time, delay: Ticks, elsewhere: Ticks, queue: Ticks) {
        let delay = delay as i32;
        let own = delay.wrapping_sub_unsigned(elsewhere);
        match self.heard.replace((now, delay)) {
            Some((then, last)) if now.since(then) < BASE_SPAN => {
                let step = last.saturating_sub(delay).clamp(0, FRESH as i32) as Ticks;
                self.jitter = self.jitter - self.jitter / 16 + step / 16;
                self.base.note(now, delay, BASE_SPAN);
                self.present
                    .get_or_insert(Least::new(now, own))
                    .note(now, own, PRESENT_SPAN);
            }
            _ => {
                self.base = Least::new(now, own.wrapping_sub_unsigned(queue));
                self.present = None;
            }
        }
    }

    /// How long ago it spoke, and the queue that it saw, less what may be its sender's own jitter.
    fn report(&self, now: Time) -> Option<(Ticks, Ticks)> {
        let age = Some(now.since(self.heard?.0)).filter(|&age| age < FRESH)?;
        let excess = self.present?.get().saturating_sub(self.base.get()).max(0) as Ticks;
        (excess < LONGEST_QUEUE).then_some((age, excess.saturating_sub(2 * self.jitter)))
    }
}

pub struct Witnesses<M: Memory> {
    all: M::Array<Witness>,
    /// What they last agreed on.
    pub queue: Option<Ticks>,
}

impl<M: Memory> Witnesses<M> {
    #[inline(never)]
    pub fn new(memory: &M) -> Option<Self> {
        Some(Self {
            all: memory.array(WITNESSES)?,
            queue: None,
        })
    }

    pub fn clear(&mut self) {
        self.all.fill(Witness::default());
        self.queue = None;
    }

    /// The place of a packet's connection, if it has one.
    #[inline(never)]
    pub fn find(&mut self, sight: &Sight) -> Option<(usize, &mut Witness)> {
        let name = Some((sight.host, sight.stream));
        self.all
            .iter_mut()
            .enumerate()
            .find(|(_, it)| it.name == name)
    }

    /// Gives a packet's connection a place, if it has none and one is free. Returns whether it did.
    pub fn admit(&mut self, now: Time, sight: &Sight) -> bool {
        if self.find(sight).is_some() {
            return false;
        }
        let silence = |it: &Witness| it.name.map_or(Ticks::MAX, |_| now.since(it.active));
        let is_related = |it: &Witness| it.name.is_some_and(|(host, _)| host == sight.host);
        let has_enough = self.all.iter().filter(|it| is_related(it)).count() >= OF_ONE_HOST;
        let places = self
            .all
            .iter_mut()
            .filter(|it| !has_enough || is_related(it));
        let place = places
            .max_by_key(|it| silence(it))
            .filter(|it| silence(it) > SILENCE);
        let name = Some((sight.host, sight.stream));
        place
            .map(|it| {
                *it = Witness {
                    name,
                    active: now,
                    ..Witness::default()
                }
            })
            .is_some()
    }

    /// Brings `queue` up to date. It is the shortest that a host sees, or among three or more the next
    /// shortest, since a clock that runs fast hides any.
    pub fn agree(&mut self, now: Time) {
        for witness in self.all.iter_mut() {
            witness
                .heard
                .take_if(|(then, _)| now.since(*then) > BASE_SPAN);
        }
        let reports = || {
            self.all
                .iter()
                .filter_map(|it| Some((it.report(now)?, it.name?.0)))
        };
        let newest = reports().map(|((age, _), _)| age).min().unwrap_or(0);
        let least_but = |hosts: &[u32]| {
            let counts =
                |((age, _), host): &(_, u32)| age - newest < OUTDATED && !hosts.contains(host);
            reports()
                .filter(counts)
                .map(|((_, queue), host)| (queue, host))
                .min()
        };
        self.queue = least_but(&[]).map(|(least, first)| {
            let next =
                least_but(&[first]).filter(|&(_, second)| least_but(&[first, second]).is_some());
            next.map_or(least, |(queue, _)| queue)
        });
    }

    /// Takes so much of every host's delay for part of its base.
    pub fn forgive(&mut self, delay: Ticks) {
        self.all.iter_mut().for_each(|it| it.base.raise(delay));
    }
}
