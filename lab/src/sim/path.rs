// SPDX-License-Identifier: GPL-2.0-only
//! The way between the two ends, as `net::Path` builds it from namespaces.
//!
//! ```text
//! source --> delay --> [FIFO] --> qdisc under test --> [FIFO] --> sink
//!        <-- [FIFO] <-- [the same qdisc] <-- delay <---------------
//! ```

use std::collections::VecDeque;
use std::time::Duration;

use super::packet::Packet;
use super::qdisc::{Next, Qdisc};
use crate::traffic::NEVER;

/// A qdisc that has nothing now, and says to ask again now, is asked after this long.
const RETRY: Duration = Duration::from_micros(10);

struct Hop {
    qdisc: Box<dyn Qdisc>,
    wake: Duration,
}

/// What has become of packets since the caller last took them away.
#[derive(Default)]
pub struct Fates {
    pub arrived: Vec<Packet>,
    /// By the qdisc under test, and by the others.
    pub dropped: Vec<Packet>,
    pub dropped_elsewhere: Vec<Packet>,
}

/// One direction: a delay, and then queues.
pub struct Way {
    pub delay: Duration,
    /// Each with the time of its arrival at the first queue.
    under_way: VecDeque<(Duration, Packet)>,
    hops: Vec<Hop>,
    /// The index of the qdisc under test.
    tested: Option<usize>,
}

impl Way {
    pub fn new(delay: Duration) -> Self {
        Self {
            delay,
            under_way: VecDeque::new(),
            hops: Vec::new(),
            tested: None,
        }
    }

    pub fn add(&mut self, qdisc: Box<dyn Qdisc>) {
        self.hops.push(Hop { qdisc, wake: NEVER });
    }

    pub fn add_tested(&mut self, qdisc: Box<dyn Qdisc>) {
        self.tested = Some(self.hops.len());
        self.add(qdisc);
    }

    pub fn tested(&mut self) -> Option<&mut Box<dyn Qdisc>> {
        Some(&mut self.hops[self.tested?].qdisc)
    }

    /// The qdisc that has `index` others before it.
    pub fn hop(&mut self, index: usize) -> &mut dyn Qdisc {
        self.hops[index].qdisc.as_mut()
    }

    /// Has every qdisc asked again, after a change to one.
    pub fn wake_at(&mut self, now: Duration) {
        self.hops.iter_mut().for_each(|hop| hop.wake = now);
    }

    pub fn send(&mut self, packet: Packet) {
        self.under_way.push_back((packet.sent + self.delay, packet));
    }

    pub fn next_wake(&self) -> Duration {
        let first = self.under_way.front();
        let arrival = first.map_or(NEVER, |(due, _)| *due);
        self.hops.iter().fold(arrival, |at, hop| at.min(hop.wake))
    }

    pub fn advance(&mut self, now: Duration, fates: &mut Fates) {
        for index in 0..self.hops.len() {
            if self.hops[index].wake <= now {
                self.drain(now, index, fates);
            }
        }
        while let Some((_, packet)) = (self.under_way).pop_front_if(|(due, _)| *due <= now) {
            self.pass(now, 0, packet, fates);
        }
    }

    fn losses<'a>(&self, index: usize, fates: &'a mut Fates) -> &'a mut Vec<Packet> {
        match self.tested == Some(index) {
            true => &mut fates.dropped,
            false => &mut fates.dropped_elsewhere,
        }
    }

    /// Like the kernel, it asks a qdisc for packets after each one that it gives it.
    fn pass(&mut self, now: Duration, index: usize, mut packet: Packet, fates: &mut Fates) {
        if index == self.hops.len() {
            return fates.arrived.push(packet);
        }
        packet.enqueued = now;
        let losses = self.losses(index, fates);
        self.hops[index].qdisc.enqueue(now, packet, losses);
        self.drain(now, index, fates);
    }

    fn drain(&mut self, now: Duration, index: usize, fates: &mut Fates) {
        loop {
            let losses = self.losses(index, fates);
            match self.hops[index].qdisc.dequeue(now, losses) {
                Next::Packet(mut packet) => {
                    if self.tested == Some(index) {
                        packet.held = now - packet.enqueued;
                    }
                    self.pass(now, index + 1, packet, fates);
                }
                Next::Wait(until) => {
                    self.hops[index].wake = if until > now { until } else { now + RETRY };
                    return;
                }
            }
        }
    }
}
