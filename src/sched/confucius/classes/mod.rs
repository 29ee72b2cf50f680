// SPDX-License-Identifier: GPL-2.0

//! The paper's scheme, in its sections 4 to 6.
//!
//! ```text
//!            weight doubles every 1/λ             hysteresis, every interval
//!   new flow ------------------------> Q_new ---> Q1 <-----> Q2 <-----> Q3
//!            old/new × 2^(λ·age)         at 1     short queue     fills any queue
//! ```
//!
//! A new flow starts light, and doubles its weight until it graduates (`weights`). Old flows weigh 1,
//! and are sorted by the queue that they keep (`hysteresis`). The paper serves each class by the sum of
//! its flows' weights. Serving each flow by its own gives the same shares, so a class needs no queue.

mod census;
mod class;
mod hysteresis;
mod member;
mod weights;

pub use class::Class;
pub use member::Member;
pub use weights::FULL;

use super::clock::Clock;
use crate::sched::arith::count;
use crate::sched::time::Ticks;
use census::{Census, RESTING};
use hysteresis::{Classifier, Move};
use weights::Ages;

/// Moves into and between the classes. The counts wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moves {
    /// Flows that have joined Q_new.
    pub new_flows: u32,
    /// Flows that have left it.
    pub graduations: u32,
    /// Single flows moved towards Q3.
    pub promotions: u32,
    /// Single flows moved towards Q1.
    pub demotions: u32,
    /// Whole classes moved.
    pub queue_moves: u32,
}

/// The classes that have the weight of new flows. The others have 1.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum HeldBack {
    None,
    /// As published.
    New,
    /// What is kept from a page is meant for a call, and not for a download that happens to run.
    AllButQ1,
}

impl HeldBack {
    fn has(self, class: Class) -> bool {
        match self {
            Self::None => false,
            Self::New => class == Class::New,
            Self::AllButQ1 => class != Class::Q1,
        }
    }
}

#[derive(Default)]
pub struct Classes {
    census: Census,
    ages: Ages,
    classifier: Classifier,
    pub moves: Moves,
}

impl Classes {
    pub fn configure(&mut self, lambda: u32, aqm_target: Option<Ticks>) {
        self.ages.set_lambda(lambda);
        self.classifier.set_targets(aqm_target);
    }

    /// Follows the clock, on which so many `epochs` have ended. Returns when to do so again.
    pub fn tick(&mut self, now_ns: u64, epoch: u32, epochs: u32, round_ended: bool) -> u64 {
        self.ages.advance(now_ns);
        self.census.expire(epoch, epochs);
        if round_ended {
            self.classifier.end_round();
        }
        self.ages.next_ns()
    }

    /// Forgets every flow. Each that is to stay must be given to `adopt`.
    pub fn clear(&mut self) {
        self.census = Census::default();
        self.ages.clear();
    }

    /// Counts a flow that has just run empty.
    pub fn adopt(&mut self, member: &Member) {
        self.census.add(member.class);
        self.census.rest(member.class, member.emptied);
    }

    /// Makes an empty queue a new flow's, which is about to hold a packet.
    pub fn begin(&mut self, member: &mut Member, now_ns: u64, clock: &Clock) {
        (self.census).remove_resting(member.class, member.emptied, clock.epoch);
        if self.census.flows(Class::New) == 0 {
            self.ages.align(now_ns);
        }
        *member = Member::default();
        (member.cohort, member.round) = (self.ages.now, clock.round);
        self.census.add(Class::New);
        self.ages.add(member.cohort);
        count(&mut self.moves.new_flows);
    }

    /// Notes that a known flow is about to hold a packet again. Returns whether it had paused.
    pub fn resume(&mut self, member: &Member, epoch: u32) -> bool {
        let has_paused = member.silence(epoch) >= RESTING;
        match has_paused {
            true => self.census.add(member.class),
            false => self.census.resume(member.class, member.emptied),
        }
        if member.class == Class::New {
            self.ages.add(member.cohort);
        }
        has_paused
    }

    /// Notes that a flow has run empty.
    #[inline(always)]
    pub fn rest(&mut self, member: &mut Member, epoch: u32) {
        member.emptied = epoch;
        self.census.rest(member.class, epoch);
        if member.class == Class::New {
            self.ages.remove(member.cohort);
        }
    }

    /// Makes an old flow that holds packets new again.
    pub fn renew(&mut self, member: &mut Member) {
        self.census.moved(member.class, Class::New);
        (member.class, member.cohort) = (Class::New, self.ages.now);
        self.ages.add(member.cohort);
        count(&mut self.moves.new_flows);
    }

    /// Moves a flow that holds packets to the class that it now belongs to. A call's is Q1.
    pub fn review(&mut self, member: &mut Member, round: u8, is_call: bool, is_restrained: bool) {
        member.is_restrained = is_restrained;
        let (class, classifier, moves) = (member.class, &mut self.classifier, &mut self.moves);
        let moved = classifier.review(member, round, is_call);
        let (old, new) = (self.census.old_flows(), self.census.flows(Class::New));
        member.class = match moved {
            _ if is_call => Class::Q1,
            _ if class == Class::New && self.ages.is_ripe(member.cohort, old, new) => {
                classifier.nearest(member)
            }
            Some((next, _)) => next,
            None => class,
        };
        match moved {
            _ if member.class == class => return,
            _ if class == Class::New => {
                self.ages.remove(member.cohort);
                count(&mut moves.graduations);
            }
            Some((_, Move::Queue)) if !is_call => {
                if classifier.starts_queue_move(class) {
                    count(&mut moves.queue_moves);
                }
            }
            _ if member.class > class => count(&mut moves.promotions),
            _ => count(&mut moves.demotions),
        }
        self.census.moved(class, member.class);
    }

    /// The flows of a class that hold packets, or did 100 to 200 ms ago.
    pub fn flows(&self, class: Class) -> u32 {
        self.census.flows(class)
    }

    /// The mean weight of a class's flows, in parts of `FULL`.
    pub fn weight(&self, class: Class, held_back: HeldBack) -> u32 {
        match held_back.has(class) {
            true => self.ages.mean_weight(self.census.old_flows()),
            false => FULL,
        }
    }

    /// The same for one flow.
    pub fn weight_of(&self, member: &Member, held_back: HeldBack) -> u32 {
        let (old, new) = (self.census.old_flows(), self.census.flows(Class::New));
        match member.class {
            Class::New if held_back.has(Class::New) => self.ages.weight(member.cohort, old, new),
            class => self.weight(class, held_back),
        }
    }

    /// What a byte costs a class's flows, in parts of `FULL`: the least weight over theirs. Light
    /// flows pay in full and heavy ones less, because a heavy flow is served often, and so follows a
    /// change of the weights at once.
    #[inline(always)]
    pub fn price(&self, class: Class, held_back: HeldBack) -> u32 {
        match held_back.has(class) {
            true => FULL,
            false => self.weight(Class::New, held_back),
        }
    }
}
