// SPDX-License-Identifier: GPL-2.0-only
//! Flow queueing with CoDel (RFC 8290).

use std::collections::VecDeque;
use std::time::Duration;

use sched::flowkey::Hasher;
use sched::packet::Packet as _;

use super::codel::Codel;
use super::flows::{self, Backlog, QUEUES};
use super::{Next, Options, Packet, Qdisc};
use crate::traffic::NEVER;

#[derive(Default)]
struct Flow {
    backlog: Backlog,
    deficit: i64,
    listed: bool,
    codel: Codel,
}

pub struct FqCodel {
    options: Options,
    frame: u32,
    hasher: Hasher,
    flows: Vec<Flow>,
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    packets: u32,
    bytes: u32,
}

impl FqCodel {
    pub fn new(options: Options, frame: u32, seed: u64) -> Self {
        Self {
            options,
            frame,
            hasher: flows::hasher(&mut fastrand::Rng::with_seed(seed)),
            flows: flows::table(),
            new: VecDeque::new(),
            old: VecDeque::new(),
            packets: 0,
            bytes: 0,
        }
    }

    fn pop(&mut self, id: usize) -> Option<Packet> {
        let packet = self.flows[id].backlog.pop()?;
        self.bytes -= packet.bytes();
        self.packets -= 1;
        Some(packet)
    }

    /// The flow's first packet that CoDel lets pass.
    fn take(&mut self, now: Duration, id: usize, dropped: &mut Vec<Packet>) -> Option<Packet> {
        loop {
            let mut packet = self.pop(id)?;
            let late = now - packet.enqueued >= self.options.target && self.bytes > self.frame;
            if !self.flows[id].codel.signals(now, late, self.options.rtt()) || packet.mark() {
                return Some(packet);
            }
            dropped.push(packet);
        }
    }
}

impl Qdisc for FqCodel {
    fn enqueue(&mut self, now: Duration, mut packet: Packet, dropped: &mut Vec<Packet>) {
        let id = self.hasher.flow(&packet.key) as usize % QUEUES;
        let flow = &mut self.flows[id];
        if !std::mem::replace(&mut flow.listed, true) {
            flow.deficit = self.frame.into();
            self.new.push_back(id);
        }
        packet.enqueued = now;
        self.packets += 1;
        self.bytes += packet.bytes();
        flow.backlog.push(packet);
        if self.packets > self.options.config.limit {
            let listed = self.new.iter().chain(&self.old).copied();
            let fattest = listed.max_by_key(|&id| self.flows[id].backlog.bytes);
            dropped.extend(fattest.and_then(|id| self.pop(id)));
        }
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        while let Some(&id) = self.new.front().or(self.old.front()) {
            if self.flows[id].deficit <= 0 {
                self.flows[id].deficit += i64::from(self.frame);
            } else if let Some(packet) = self.take(now, id, dropped) {
                self.flows[id].deficit -= i64::from(packet.bytes());
                return Next::Packet(packet);
            } else {
                self.flows[id].codel.rest();
                // A new flow waits out a round before it can be new again.
                self.flows[id].listed = !self.new.is_empty() && !self.old.is_empty();
            }
            self.new.pop_front().or_else(|| self.old.pop_front());
            self.old.extend(self.flows[id].listed.then_some(id));
        }
        Next::Wait(NEVER)
    }
}
