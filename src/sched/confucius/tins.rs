// SPDX-License-Identifier: GPL-2.0

//! Decides which tin a packet is in, and which tin sends next. Best effort is one tin.
//!
//! Time here is the bytes that the link has sent. Each tin has a clock, which its own bytes move on
//! by the link's rate over its threshold, so it is due while it has had less than that part. The most
//! urgent tin that is due goes first, or else the one that will be due soonest. Without a shaper,
//! time moves on only when no tin is due, so the thresholds become weights. Both are cake's rules.

use super::config::Config;
use super::diffserv::{Diffserv, Labels, TinSet, MAX_TINS};

/// Fractional bits of time.
const FRACTION: u32 = 8;

#[derive(Clone, Copy, Default)]
struct Clock {
    due: u64,
    /// How far one of the tin's bytes moves it.
    pace: u32,
}

pub struct Tins {
    diffserv: Diffserv,
    is_shaped: bool,
    fwmark: u32,
    now: u64,
    clocks: [Clock; MAX_TINS],
    by_dscp: [u8; 64],
}

impl Default for Tins {
    #[inline(always)]
    fn default() -> Self {
        Self {
            diffserv: Diffserv::BestEffort,
            is_shaped: false,
            fwmark: 0,
            now: 0,
            clocks: Default::default(),
            by_dscp: [0; 64],
        }
    }
}

impl Tins {
    pub fn configure(&mut self, config: &Config) {
        const ANY_RATE: u32 = 1 << 20;
        let diffserv = config.diffserv;
        if diffserv != self.diffserv {
            self.restart();
        }
        (self.diffserv, self.fwmark) = (diffserv, config.fwmark);
        for (tin, clock) in self.clocks.iter_mut().enumerate() {
            let threshold = diffserv.threshold(tin, ANY_RATE.into()) as u32;
            clock.pace = (ANY_RATE << FRACTION) / threshold.max(1);
        }
        for (dscp, tin) in self.by_dscp.iter_mut().enumerate() {
            *tin = diffserv.tin(dscp as u8) as u8;
        }
    }

    pub fn set_shaped(&mut self, is_shaped: bool) {
        if core::mem::replace(&mut self.is_shaped, is_shaped) != is_shaped {
            self.restart();
        }
    }

    pub fn are_several(&self) -> bool {
        self.diffserv != Diffserv::BestEffort
    }

    /// The bytes that the link sends while a tin that keeps to its threshold sends so many.
    pub fn stretch(&self, tin: usize, bytes: u32) -> u32 {
        (bytes >> FRACTION).saturating_mul(self.clocks[tin % MAX_TINS].pace)
    }

    /// Forgets every tin's credit and debt.
    fn restart(&mut self) {
        self.now = 0;
        self.clocks.iter_mut().for_each(|clock| clock.due = 0);
    }

    /// Keeps the clocks from overflowing, which would take weeks on the fastest link.
    pub fn end_epoch(&mut self) {
        if self.now > 1 << 62 {
            self.restart();
        }
    }

    /// The tin for a packet. The firewall's mark comes first, then the priority, then the DSCP.
    pub fn of(&self, labels: impl FnOnce() -> Labels) -> usize {
        if !self.are_several() {
            return 0;
        }
        let Labels { dscp, mark, class } = labels();
        let (by_dscp, mark) = (
            self.by_dscp[usize::from(dscp % 64)].into(),
            mark & self.fwmark,
        );
        if mark | class == 0 {
            return by_dscp;
        }
        let named = |number: u32| {
            Some(number.wrapping_sub(1) as usize).filter(|&tin| tin < self.diffserv.tins())
        };
        let mark = mark.wrapping_shr(self.fwmark.trailing_zeros());
        named(mark).or(named(class)).unwrap_or(by_dscp)
    }

    /// Notes that a tin has been empty until now, which earns it nothing.
    pub fn wake(&mut self, tin: usize) {
        let due = &mut self.clocks[tin % MAX_TINS].due;
        *due = self.now.max(*due);
    }

    /// The tin whose turn it is, among those that wait.
    #[inline(always)]
    pub fn next(&mut self, mut waiting: TinSet) -> Option<usize> {
        if !self.are_several() {
            return waiting.has(0).then_some(0);
        }
        match waiting.has_several() || !self.is_shaped {
            true => self.choose(waiting),
            false => waiting.next(),
        }
    }

    #[inline(never)]
    fn choose(&mut self, waiting: TinSet) -> Option<usize> {
        let due = |tin: usize| self.clocks[tin % MAX_TINS].due;
        if let Some(tin) = waiting.clone().find(|&tin| due(tin) <= self.now) {
            let bulk_is_due = self.diffserv.has_bulk_tin() && waiting.has(0) && due(0) <= self.now;
            return Some(if tin == 1 && bulk_is_due { 0 } else { tin });
        }
        let soonest = waiting.min_by_key(|&tin| due(tin))?;
        if !self.is_shaped {
            self.now = due(soonest);
        }
        Some(soonest)
    }

    /// Charges a tin for a packet. What it sends before it is due
    /// runs up no debt beyond that one packet, so a tin that has borrowed keeps its priority.
    pub fn sent(&mut self, tin: usize, size: u32) {
        if !self.are_several() {
            return;
        }
        let Clock { due, pace } = &mut self.clocks[tin % MAX_TINS];
        *due = (self.now.min(*due) + u64::from(size) * u64::from(*pace)).max(*due);
        if self.is_shaped {
            self.now += u64::from(size) << FRACTION;
        }
    }
}
