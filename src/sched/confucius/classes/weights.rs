// SPDX-License-Identifier: GPL-2.0

//! The paper's equation 1: a new flow weighs `min(old / new × 2^(λ·age), 1)`.
//!
//! Only the mean weight in Q_new is needed, so flows are counted in cohorts by when they came, and a
//! doubling is one shift for a whole cohort, however many flows it has.

use crate::sched::arith::{div64, saturate};

/// A weight of 1.
pub const FULL: u32 = 1 << 16;

/// Cohorts per doubling. A flow doubles early by at most one cohort's span.
const COHORTS: u32 = 8;
/// After this many doublings a flow graduates, even from a burst of more than 2^12.
const DOUBLINGS: u32 = 12;
const OLDEST: u32 = COHORTS * DOUBLINGS;
const RING: usize = 128;

pub struct Ages {
    /// The cohort that is filling.
    pub now: u32,
    span_ns: u64,
    next_ns: u64,
    /// New flows that hold packets, by cohort. Those past `OLDEST` are only in the totals.
    cohorts: [u16; RING],
    flows: u32,
    /// The sum over them of 2^doublings.
    growth: u32,
}

impl Default for Ages {
    #[inline(always)]
    fn default() -> Self {
        const {
            Self {
                now: 0,
                span_ns: 0,
                next_ns: 0,
                cohorts: [0; RING],
                flows: 0,
                growth: 0,
            }
        }
    }
}

impl Ages {
    /// Forgets every flow.
    pub fn clear(&mut self) {
        (self.cohorts, self.flows, self.growth) = ([0; RING], 0, 0);
    }

    pub fn set_lambda(&mut self, lambda: u32) {
        const MS_SCALED: u64 = 1_000_000 * 100_000_000;
        let span_ns = div64(MS_SCALED / COHORTS as u64, lambda.into());
        self.next_ns = self.next_ns.saturating_sub(self.span_ns) + span_ns;
        self.span_ns = span_ns;
    }

    pub fn next_ns(&self) -> u64 {
        self.next_ns
    }

    /// Begins the present cohort's span anew, so that the first burst doubles exactly on time.
    pub fn align(&mut self, now_ns: u64) {
        self.next_ns = now_ns + self.span_ns;
    }

    /// Moves on to `now_ns`, but by at most one doubling: without packets, nobody is adapting.
    pub fn advance(&mut self, now_ns: u64) {
        for _ in 0..COHORTS {
            if now_ns < self.next_ns {
                return;
            }
            self.next_ns += self.span_ns;
            self.now = self.now.wrapping_add(1);
            if self.flows > 0 {
                for doubling in 0..DOUBLINGS {
                    let cohort = self.now.wrapping_sub((doubling + 1) * COHORTS);
                    self.growth += u32::from(*self.cohort(cohort)) << doubling;
                }
                *self.cohort(self.now.wrapping_sub(OLDEST)) = 0;
            }
        }
        if now_ns >= self.next_ns {
            self.align(now_ns);
        }
    }

    fn cohort(&mut self, cohort: u32) -> &mut u16 {
        &mut self.cohorts[cohort as usize % RING]
    }

    fn doublings(&self, cohort: u32) -> u32 {
        self.now.wrapping_sub(cohort).min(OLDEST) / COHORTS
    }

    pub fn add(&mut self, cohort: u32) {
        let doublings = self.doublings(cohort);
        self.flows += 1;
        self.growth += 1 << doublings;
        *self.cohort(cohort) += u16::from(doublings < DOUBLINGS);
    }

    pub fn remove(&mut self, cohort: u32) {
        self.flows -= 1;
        match self.now.wrapping_sub(cohort) {
            OLDEST.. => self.growth -= 1 << DOUBLINGS,
            age => {
                self.growth -= 1 << (age / COHORTS);
                *self.cohort(cohort) -= 1;
            }
        }
    }

    /// The mean weight of the new flows that hold packets, beside `old` others.
    #[inline(never)]
    pub fn mean_weight(&self, old: u32) -> u32 {
        let flows = self.flows.max(1);
        // In sixteenths, which keeps both divisions to 32 bits.
        let total = old.saturating_mul((self.growth << 4) / flows);
        if self.flows == 0 || total >= flows << 4 {
            FULL
        } else {
            (total << 12) / flows
        }
    }

    /// The weight of one flow among `new`, beside `old` others.
    pub fn weight(&self, cohort: u32, old: u32, new: u32) -> u32 {
        let grown = u64::from(old) << (16 + self.doublings(cohort));
        saturate(div64(grown, new.max(1).into())).min(FULL)
    }

    /// Whether a flow's weight has reached 1 at a doubling. Before its first, the burst that it
    /// belongs to may not have been counted yet.
    pub fn is_ripe(&self, cohort: u32, old: u32, new: u32) -> bool {
        let doublings = self.doublings(cohort);
        doublings == DOUBLINGS || (doublings > 0 && old << doublings >= new)
    }
}
