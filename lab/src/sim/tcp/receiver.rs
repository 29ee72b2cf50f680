// SPDX-License-Identifier: GPL-2.0-only
//! Puts data in order, and decides when to acknowledge it.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::Duration;

use super::segment::{ECE, Segment};
use crate::traffic::NEVER;

const ACK_DELAY: Duration = Duration::from_millis(40);
/// So many segments are acknowledged one by one, after the start, a pause or a loss.
const QUICK_ACKS: u32 = 16;
const PAUSE: Duration = Duration::from_millis(250);
/// What a full segment is taken to be until a larger one comes.
const SMALLEST_MSS: u64 = 536;

pub struct Receiver {
    next: u64,
    read: u64,
    acknowledged: u64,
    /// What lies beyond a gap: the start and end of each unbroken run.
    early: BTreeMap<u64, u64>,
    sack: Range<u64>,
    echo: Duration,
    congested: bool,
    largest: u64,
    last_data: Option<Duration>,
    quick_acks: u32,
    /// This end answers data with data, so an acknowledgement can wait for a ride.
    interactive: bool,
    due: Duration,
}

impl Receiver {
    pub fn new() -> Self {
        Self {
            next: 0,
            read: 0,
            acknowledged: 0,
            early: BTreeMap::new(),
            sack: 0..0,
            echo: Duration::ZERO,
            congested: false,
            largest: SMALLEST_MSS,
            last_data: None,
            quick_acks: 0,
            interactive: false,
            due: NEVER,
        }
    }

    pub fn has_unread(&self) -> bool {
        self.next > self.read
    }

    pub fn read(&mut self) -> u64 {
        self.next - std::mem::replace(&mut self.read, self.next)
    }

    pub fn on_syn(&mut self, segment: &Segment) {
        self.echo = segment.stamp;
    }

    pub fn answer(&mut self, now: Duration) {
        self.due = now;
    }

    pub fn on_data(&mut self, now: Duration, segment: &Segment, marked: bool) {
        let Range { start, end } = segment.bytes;
        if (start..end).contains(&self.acknowledged) {
            self.echo = segment.stamp;
        }
        if self
            .last_data
            .replace(now)
            .is_none_or(|at| now > at + PAUSE)
        {
            self.quick_acks = QUICK_ACKS;
        }
        self.largest = self.largest.max(end - start);
        self.congested |= marked;

        let in_order = start == self.next && self.early.is_empty();
        if end <= self.next {
            (self.quick_acks, self.interactive) = (QUICK_ACKS, false);
        } else if start > self.next {
            self.sack = self.keep_early(start, end)..end;
        } else {
            self.next = end;
            if let Some(end) = self.early.remove(&self.next) {
                self.next = end;
            }
        }
        let quick = self.quick_acks > 0 && !self.interactive;
        let at_once = quick || marked || !in_order || self.next - self.acknowledged > self.largest;
        self.due = self.due.min(if at_once { now } else { now + ACK_DELAY });
    }

    /// Gives the start of the run that the bytes have become part of.
    fn keep_early(&mut self, start: u64, end: u64) -> u64 {
        let before = self.early.range(..=start).next_back();
        let (first, last) = match before.filter(|&(_, &last)| last >= start) {
            Some((&first, &last)) => (first, last.max(end)),
            None => (start, end),
        };
        let last = self.early.remove(&last).unwrap_or(last);
        self.early.insert(first, last);
        first
    }

    pub fn next_wake(&self) -> Duration {
        self.due
    }

    /// Writes the acknowledgement into a segment that is leaving.
    pub fn acknowledge(&mut self, now: Duration, segment: &mut Segment) {
        let since_data = self.last_data.map_or(NEVER, |at| now - at);
        if segment.bytes.is_empty() {
            segment.sack = std::mem::take(&mut self.sack);
            self.interactive &= since_data.is_zero();
        } else {
            self.interactive |= since_data < ACK_DELAY;
        }
        if self.due != NEVER {
            self.quick_acks = self.quick_acks.saturating_sub(1);
        }
        if std::mem::take(&mut self.congested) {
            segment.flags |= ECE;
        }
        (segment.ack, segment.echo) = (self.next, self.echo);
        self.acknowledged = self.next;
        // A segment with data has no room for the selective acknowledgement.
        self.due = if self.sack.is_empty() { NEVER } else { now };
    }
}
