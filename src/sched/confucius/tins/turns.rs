// SPDX-License-Identifier: GPL-2.0

//! Decides which tin sends next.
//!
//! Each tin has a clock that runs at its threshold rate, and is due while it has sent less than
//! that. The most urgent tin that is due goes first, or else the one that will be due soonest.
//! Without a shaper the clocks run in a virtual time, which moves on only when no tin is due, so
//! the thresholds become weights. On one of several queues they run in the link time that this
//! queue is given, so the thresholds are parts of its share.

use super::diffserv::{Diffserv, MAX_TINS};
use crate::sched::shaper::Pace;

/// Without a shaper only the ratios matter, so any rate will do.
const VIRTUAL_RATE: u64 = 1 << 24;

/// An Ethernet frame at its longest, in ATM cells.
const FULL_PACKET: u32 = 33 * 53;

/// A set of tins.
#[derive(Clone, Copy, Default)]
pub(super) struct Set(u8);

impl Set {
    pub(super) fn has(self, tin: usize) -> bool {
        self.0 & 1 << (tin % MAX_TINS) != 0
    }

    pub(super) fn put(&mut self, tin: usize, present: bool) {
        let place = tin % MAX_TINS;
        self.0 = self.0 & !(1 << place) | u8::from(present) << place;
    }

    pub(super) fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub(super) fn has_several(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }
}

/// From the most urgent down.
impl Iterator for Set {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let tin = self.0.checked_ilog2()?;
        self.0 ^= 1 << tin;
        Some(tin as usize)
    }
}

#[derive(Clone, Copy, Default)]
struct Clock {
    due_ns: u64,
    pace: Pace,
}

/// What moves the time that the clocks are compared with.
#[derive(Clone, Copy, Default)]
enum Time {
    #[default]
    Real,
    /// The want of a tin that is due.
    Virtual(u64),
    /// Each packet sent, at the link's pace.
    Served(u64, Pace),
}

impl Time {
    #[inline(always)]
    fn at(&self, now_ns: u64) -> u64 {
        match *self {
            Self::Real => now_ns,
            Self::Virtual(ns) | Self::Served(ns, _) => ns,
        }
    }
}

#[derive(Default)]
pub(super) struct Turns {
    clocks: [Clock; MAX_TINS],
    time: Time,
    has_bulk_tin: bool,
}

impl Turns {
    #[inline(never)]
    pub(super) fn set_rate(&mut self, now_ns: u64, diffserv: Diffserv, rate: u64, shared: bool) {
        let before = self.time.at(now_ns);
        self.time = match (rate, shared) {
            (0, _) => Time::Virtual(now_ns),
            (_, true) => Time::Served(now_ns, Pace::new(rate)),
            (_, false) => Time::Real,
        };
        let rate = if rate == 0 { VIRTUAL_RATE } else { rate };
        for (tin, clock) in self.clocks.iter_mut().enumerate().take(diffserv.tins()) {
            clock.pace = Pace::new(diffserv.threshold(tin, rate));
            // At most a packet's wait or credit carries over, since it was earned at another rate.
            let wait = clock.due_ns.saturating_sub(before);
            let credit = before.saturating_sub(clock.due_ns);
            let full = clock.pace.time_ns(FULL_PACKET);
            clock.due_ns = (now_ns + wait.min(full)).saturating_sub(credit.min(full));
        }
        self.has_bulk_tin = diffserv.has_bulk_tin();
    }

    /// Notes that a tin has been empty until now, which earns it nothing.
    pub(super) fn wake(&mut self, now_ns: u64, tin: usize) {
        let due_ns = &mut self.clocks[tin % MAX_TINS].due_ns;
        *due_ns = self.time.at(now_ns).max(*due_ns);
    }

    /// The tin whose turn it is, among those that wait.
    #[inline(always)]
    pub(super) fn next(&mut self, now_ns: u64, mut waiting: Set) -> Option<usize> {
        if waiting.has_several() || matches!(self.time, Time::Virtual(_)) {
            return self.choose(now_ns, waiting);
        }
        waiting.next()
    }

    #[inline(always)]
    fn choose(&mut self, now_ns: u64, waiting: Set) -> Option<usize> {
        let now_ns = self.time.at(now_ns);
        let due_ns = |tin: usize| self.clocks[tin % MAX_TINS].due_ns;
        let mut soonest = None;
        for tin in waiting {
            if due_ns(tin) <= now_ns {
                let bulk = tin == 1 && self.has_bulk_tin && waiting.has(0) && due_ns(0) <= now_ns;
                return Some(if bulk { 0 } else { tin });
            }
            soonest = (soonest.filter(|&soonest| due_ns(soonest) <= due_ns(tin))).or(Some(tin));
        }
        if let Time::Virtual(virtual_ns) = &mut self.time {
            *virtual_ns = due_ns(soonest?);
        }
        soonest
    }

    /// Charges a tin for a packet. What it sends before it is due runs up no debt beyond that one
    /// packet, so a tin that has borrowed an idle link keeps its priority.
    #[inline(always)]
    pub(super) fn sent(&mut self, now_ns: u64, tin: usize, size: u32) {
        let now_ns = self.time.at(now_ns);
        let Clock { due_ns, pace } = &mut self.clocks[tin % MAX_TINS];
        *due_ns = (now_ns.min(*due_ns) + pace.time_ns(size)).max(*due_ns);
        if let Time::Served(served_ns, link) = &mut self.time {
            *served_ns += link.time_ns(size);
        }
    }
}
