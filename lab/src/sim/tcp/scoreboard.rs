// SPDX-License-Identifier: GPL-2.0-only
//! The segments that are not yet acknowledged, and which of them are lost (RACK, RFC 8985).

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;
use std::time::Duration;

use super::segment::{Head, Segment};
use crate::traffic::NEVER;

/// How far delivery had come at some moment. Two of these give a rate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Progress {
    /// In segments.
    pub delivered: u64,
    pub delivered_at: Duration,
    /// When the newest of those was sent.
    pub sent_at: Duration,
    /// The sender had too little data to fill the path.
    pub app_limited: bool,
}

#[derive(Clone, Debug)]
pub struct Sent {
    pub bytes: Range<u64>,
    pub head: Head,
    pub at: Duration,
    pub progress: Progress,
    pub repeated: bool,
    sacked: bool,
    /// Counts transmissions, of which many may leave at the same moment.
    serial: u64,
}

/// What an acknowledgement tells for the first time.
#[derive(Default)]
pub struct News {
    pub delivered: u32,
    /// The last to be sent of those.
    pub newest: Option<Sent>,
    /// Whether the first unacknowledged byte moved.
    pub advanced: bool,
}

#[derive(Default)]
pub struct Scoreboard {
    segments: VecDeque<Sent>,
    sacked: u32,
    /// The starts of the segments that wait to be sent again.
    lost: BTreeSet<u64>,
    /// Each transmission's serial and start, in order, until its fate is known.
    unsettled: VecDeque<(u64, u64)>,
    serial: u64,
    /// The last transmission that is known to have arrived, and its round trip.
    arrived: u64,
    arrived_rtt: Duration,
}

impl Scoreboard {
    pub fn outstanding(&self) -> u32 {
        self.segments.len() as u32
    }

    pub fn sacked(&self) -> u32 {
        self.sacked
    }

    pub fn has_lost(&self) -> bool {
        !self.lost.is_empty()
    }

    pub fn in_flight(&self) -> u32 {
        self.outstanding() - self.sacked - self.lost.len() as u32
    }

    pub fn oldest(&self) -> Option<&Sent> {
        self.segments.front()
    }

    fn index(&self, start: u64) -> Option<usize> {
        (self.segments)
            .binary_search_by_key(&start, |sent| sent.bytes.start)
            .ok()
    }

    pub fn push(&mut self, now: Duration, bytes: Range<u64>, head: Head, progress: Progress) {
        self.serial += 1;
        self.unsettled.push_back((self.serial, bytes.start));
        self.segments.push_back(Sent {
            bytes,
            head,
            at: now,
            progress,
            repeated: false,
            sacked: false,
            serial: self.serial,
        });
    }

    /// Sends the first lost segment again, or else the last of all.
    pub fn repeat(&mut self, now: Duration, progress: Progress) -> Option<&Sent> {
        let index = match self.lost.pop_first() {
            Some(start) => self.index(start)?,
            None => self.segments.len().checked_sub(1)?,
        };
        let sent = &mut self.segments[index];
        (sent.at, sent.progress, sent.repeated) = (now, progress, true);
        self.serial += 1;
        sent.serial = self.serial;
        self.unsettled.push_back((sent.serial, sent.bytes.start));
        Some(sent)
    }

    pub fn on_ack(&mut self, now: Duration, segment: &Segment) -> News {
        let Segment { ack, ref sack, .. } = *segment;
        let mut news = News::default();
        let covered = (self.segments).partition_point(|sent| sent.bytes.end <= sack.end);
        for index in (0..covered).rev() {
            let sent = &mut self.segments[index];
            if sent.bytes.start < sack.start || std::mem::replace(&mut sent.sacked, true) {
                break;
            }
            self.sacked += 1;
            self.deliver(now, self.segments[index].clone(), NEVER, &mut news);
        }
        while let Some(sent) = self.segments.pop_front_if(|sent| sent.bytes.end <= ack) {
            news.advanced = true;
            match sent.sacked {
                true => self.sacked -= 1,
                false => self.deliver(now, sent, segment.echo, &mut news),
            }
        }
        news
    }

    fn deliver(&mut self, now: Duration, sent: Sent, echo: Duration, news: &mut News) {
        self.lost.remove(&sent.bytes.start);
        news.delivered += 1;
        // The answer is to an earlier transmission.
        if sent.repeated && echo < sent.at {
            return;
        }
        if sent.serial > self.arrived {
            (self.arrived, self.arrived_rtt) = (sent.serial, now - sent.at);
            news.newest = Some(sent);
        }
    }

    /// Marks what a later segment has overtaken by `patience`. Gives how many, and when to look again.
    pub fn find_losses(&mut self, now: Duration, patience: Duration) -> (u32, Duration) {
        let mut found = 0;
        while let Some(&(serial, start)) = self.unsettled.front().filter(|t| t.0 <= self.arrived) {
            let sent = self.index(start).map(|index| &self.segments[index]);
            if let Some(sent) = sent.filter(|sent| sent.serial == serial && !sent.sacked) {
                let deadline = sent.at + self.arrived_rtt + patience;
                if deadline > now {
                    return (found, deadline);
                }
                found += u32::from(self.lost.insert(start));
            }
            self.unsettled.pop_front();
        }
        (found, NEVER)
    }

    pub fn lose_all(&mut self) {
        let missing = self.segments.iter().filter(|sent| !sent.sacked);
        self.lost.extend(missing.map(|sent| sent.bytes.start));
    }

    /// Takes back [`Scoreboard::lose_all`].
    pub fn forgive(&mut self) {
        self.lost.clear();
    }
}
