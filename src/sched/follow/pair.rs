// SPDX-License-Identifier: GPL-2.0

//! What a link's two directions share. An upload's delay shows only in the acknowledgements that come down.

use super::delivery::Delivery;
use super::header::Sight;
use super::witnesses::{Witnesses, WITNESSES};
use crate::sched::acks::precedes;
use crate::sched::packet::Memory;
use crate::sched::time::{Ticks, Time};

/// The most packets of one connection whose acknowledgements are awaited.
const MARKS: usize = 16;

/// A packet that has gone up.
#[derive(Clone, Copy, Default)]
struct Mark {
    /// The sequence number after it.
    end: u32,
    left: Time,
    /// All bytes that had gone up with it.
    total: u32,
}

/// One connection's marks, in the order of their numbers.
#[derive(Default)]
pub struct Flight {
    marks: [Mark; MARKS],
    first: usize,
    len: usize,
    newest: Option<Mark>,
    round_trip: Ticks,
}

impl Flight {
    /// Marks are spread over a round trip. A packet that is sent again has none, since nobody can tell which copy arrived.
    fn push(&mut self, mark: Mark) -> bool {
        let is_due = |last: Mark| {
            precedes(last.end, mark.end)
                && mark.left.since(last.left) >= self.round_trip / (MARKS as u32 / 2)
        };
        let is_taken = self.len < MARKS && self.newest.is_none_or(is_due);
        if is_taken {
            self.marks[(self.first + self.len) % MARKS] = mark;
            (self.len, self.newest) = (self.len + 1, Some(mark));
        }
        is_taken
    }

    /// Takes the marks that have been `acknowledged`, and gives the last of them.
    fn take(&mut self, acknowledged: u32) -> Option<Mark> {
        let mut last = None;
        while self.len > 0 && !precedes(acknowledged, self.marks[self.first % MARKS].end) {
            last = Some(self.marks[self.first % MARKS]);
            (self.first, self.len) = ((self.first + 1) % MARKS, self.len - 1);
        }
        last
    }
}

/// The state of a pair of qdiscs.
pub struct Pair<M: Memory> {
    /// How many shape uploads, and how many downloads.
    members: [u32; 2],
    /// The way up.
    pub(super) witnesses: Witnesses<M>,
    pub(super) delivery: Delivery,
    flights: M::Array<Flight>,
}

impl<M: Memory> Pair<M> {
    /// One without members, or `None` if memory is short.
    pub fn new(memory: &M) -> Option<Self> {
        Some(Self {
            members: [0; 2],
            witnesses: Witnesses::new(memory)?,
            delivery: Delivery::default(),
            flights: memory.array(WITNESSES)?,
        })
    }

    /// Counts a member in or out. What an earlier one has sent no longer counts.
    #[inline(never)]
    pub(super) fn count(&mut self, is_download: bool, change: i32) {
        let members = &mut self.members[usize::from(is_download)];
        *members = members.wrapping_add_signed(change);
        self.witnesses.clear();
        self.delivery = Delivery::default();
    }

    /// Whether it has one of each. Among more, nobody knows which belong together.
    pub(super) fn is_whole(&self) -> bool {
        self.members == [1, 1]
    }

    /// Whether an upload is waiting to hear of its packets.
    pub(super) fn is_listening(&self) -> bool {
        self.is_whole() && self.flights.iter().any(|flight| flight.len > 0)
    }

    /// Notes a packet that goes up, and makes a `total` of bytes.
    pub(super) fn left(&mut self, now: Time, sight: &Sight, total: u32) -> Option<()> {
        let end = sight.sent.filter(|_| self.is_whole())?;
        let is_new = self.witnesses.admit(now, sight);
        let (place, witness) = self.witnesses.find(sight)?;
        let flight = self.flights.get_mut(place)?;
        if is_new {
            (flight.len, flight.newest, flight.round_trip) = (0, None, 0);
        }
        let left = now;
        flight
            .push(Mark { end, left, total })
            .then(|| witness.active = now)
    }

    /// Notes a packet that has come down, through a queue of about `down`.
    pub(super) fn came(&mut self, now: Time, sight: &Sight, down: Ticks) -> Option<()> {
        let queue = self.witnesses.queue.unwrap_or(0);
        let (place, witness) = self.witnesses.find(sight)?;
        let flight = self.flights.get_mut(place)?;
        let mark = flight.take(sight.acknowledged?)?;
        (flight.round_trip, witness.active) = (now.since(mark.left), now);
        match sight.stamp {
            Some(stamp) => {
                if let Some(answered) = witness.clock.read(stamp, now.before(down)) {
                    witness.note(now, answered.since(mark.left), 0, queue);
                }
            }
            None => witness.note(now, flight.round_trip, down, queue),
        }
        // The link keeps packets in order, so all that went before this one have crossed it.
        (self.delivery.is_news(now, mark.total)).then(|| self.delivery.note(now, mark.total))
    }
}
