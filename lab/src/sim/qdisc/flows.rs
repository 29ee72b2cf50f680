// SPDX-License-Identifier: GPL-2.0-only
//! Flow queueing with CoDel (RFC 8290), which stands for fq_codel and for cake.
//!
//! As cake, it also shapes, shares among hosts, and on ingress counts what it drops. It has no
//! tins, no BLUE and no hash collisions.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use sched::confucius::FlowMode;
use sched::packet::Packet as _;
use sched::shaper::Link;

use super::codel::Codel;
use super::{Next, Options, Packet, Qdisc, time_to_send};
use crate::traffic::NEVER;

/// cake holds 4 MiB, which is about so many full packets.
const CAKE_LIMIT: u32 = 1820;
/// cake's quantum is what it sends in 1/4096 s, but no less than this.
const CAKE_MIN_QUANTUM: u64 = 300;
/// cake's target is this part of the round trip that it expects.
const CAKE_TARGET_SHARE: u32 = 20;

#[derive(Default)]
struct Flow {
    queue: VecDeque<Packet>,
    bytes: u32,
    deficit: i64,
    listed: bool,
    hosts: [u32; 2],
    codel: Codel,
}

pub struct Flows {
    is_cake: bool,
    flows: Vec<Flow>,
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    /// How many old flows each address has.
    host_flows: BTreeMap<u32, i64>,
    mode: FlowMode,
    packets: u32,
    bytes: u32,
    limit: u32,
    frame: u32,
    quantum: i64,
    target: Duration,
    interval: Duration,
    link: Link,
    /// The shaper's, in bit/s, or zero.
    rate: u64,
    free_at: Duration,
}

impl Flows {
    pub fn fq_codel(options: &Options, frame: u32) -> Self {
        Self {
            is_cake: false,
            flows: Vec::new(),
            new: VecDeque::new(),
            old: VecDeque::new(),
            host_flows: BTreeMap::new(),
            mode: FlowMode::Flows,
            packets: 0,
            bytes: 0,
            limit: options.config.limit,
            frame,
            quantum: frame.into(),
            target: options.target,
            interval: Duration::from_micros(options.config.rtt_us.into()),
            link: options.link,
            rate: 0,
            free_at: Duration::ZERO,
        }
    }

    pub fn cake(options: &Options, frame: u32) -> Self {
        let plain = Self::fq_codel(options, frame);
        Self {
            is_cake: true,
            mode: options.config.flow_mode,
            limit: CAKE_LIMIT,
            target: plain.interval / CAKE_TARGET_SHARE,
            ..plain
        }
    }

    fn time_to_send(&self, bytes: u32) -> Duration {
        match self.rate {
            0 => Duration::ZERO,
            rate => time_to_send(bytes, rate),
        }
    }

    /// A flow's quantum, less for a host that has many.
    fn quantum_of(&self, id: usize) -> i64 {
        let load = |end: usize| {
            *self
                .host_flows
                .get(&self.flows[id].hosts[end])
                .unwrap_or(&0)
        };
        let flows = match self.mode {
            FlowMode::Flows => 1,
            FlowMode::DualSrcHost => load(0),
            FlowMode::DualDstHost => load(1),
            FlowMode::TripleIsolate => load(0).max(load(1)),
        };
        (self.quantum / flows.max(1)).max(1)
    }

    fn count_hosts(&mut self, id: usize, change: i64) {
        for host in self.flows[id].hosts {
            *self.host_flows.entry(host).or_default() += change;
        }
    }

    /// Takes the flow whose turn it is off its list.
    fn end_turn(&mut self, id: usize) {
        if self.new.pop_front().is_none() {
            self.old.pop_front();
            self.count_hosts(id, -1);
        }
    }

    fn make_old(&mut self, id: usize) {
        self.old.push_back(id);
        self.count_hosts(id, 1);
    }

    fn pop(&mut self, id: usize) -> Option<Packet> {
        let packet = self.flows[id].queue.pop_front()?;
        self.flows[id].bytes -= packet.bytes();
        self.bytes -= packet.bytes();
        self.packets -= 1;
        Some(packet)
    }

    fn charge(&mut self, id: usize, packet: &Packet) {
        let bytes = self.link.wire_size(packet.segments());
        self.flows[id].deficit -= i64::from(bytes);
        self.free_at += self.time_to_send(bytes);
    }

    fn is_congested(&mut self, now: Duration, id: usize, packet: &Packet) -> bool {
        let waited = now - packet.enqueued;
        if !self.is_cake {
            let late = waited >= self.target && self.bytes > self.frame;
            return self.flows[id].codel.signals(now, late, self.interval);
        }
        // On a slow link, the target grows to cover a few packets; on ingress, two of each flow.
        let frame_time = self.time_to_send(self.frame);
        let target = self.target.max(frame_time * 3 / 2);
        let interval = (self.interval + target - self.target).max(target * 2);
        let rivals = self.old.len() as u32 * u32::from(self.link.ingress);
        let late = waited > target.max(frame_time * 2 * rivals.max(2));
        let flow = &mut self.flows[id];
        flow.codel.signals_as_cake(now, late, interval) && !flow.queue.is_empty()
    }

    /// The flow's first packet that CoDel lets pass.
    fn take(&mut self, now: Duration, id: usize, dropped: &mut Vec<Packet>) -> Option<Packet> {
        loop {
            let mut packet = self.pop(id)?;
            if !self.is_congested(now, id, &packet) || packet.mark() {
                return Some(packet);
            }
            if self.link.ingress {
                self.charge(id, &packet);
            }
            dropped.push(packet);
        }
    }
}

impl Qdisc for Flows {
    fn enqueue(&mut self, now: Duration, mut packet: Packet, dropped: &mut Vec<Packet>) {
        if self.packets == 0 {
            self.free_at = self.free_at.max(now);
        }
        let id = packet.flow;
        if id >= self.flows.len() {
            self.flows.resize_with(id + 1, Flow::default);
        }
        if !std::mem::replace(&mut self.flows[id].listed, true) {
            let ends = packet.endpoints(true);
            self.flows[id].hosts = [ends.src[0], ends.dst[0]];
            self.flows[id].deficit = self.quantum_of(id);
            self.new.push_back(id);
        }
        packet.enqueued = now;
        self.packets += 1;
        self.bytes += packet.bytes();
        self.flows[id].bytes += packet.bytes();
        self.flows[id].queue.push_back(packet);
        if self.packets > self.limit {
            let listed = self.new.iter().chain(&self.old).copied();
            let fattest = listed.max_by_key(|&id| self.flows[id].bytes);
            dropped.extend(fattest.and_then(|id| self.pop(id)));
        }
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        if self.packets == 0 {
            return Next::Wait(NEVER);
        }
        if now < self.free_at {
            return Next::Wait(self.free_at);
        }
        while let Some(&id) = self.new.front().or(self.old.front()) {
            if self.flows[id].deficit <= 0 {
                self.end_turn(id);
                self.make_old(id);
                self.flows[id].deficit += self.quantum_of(id);
            } else if let Some(packet) = self.take(now, id, dropped) {
                self.charge(id, &packet);
                return Next::Packet(packet);
            } else {
                // fq_codel makes a new flow wait out a round before it can be new again.
                let waits = !self.is_cake && !self.new.is_empty() && !self.old.is_empty();
                self.end_turn(id);
                self.flows[id].codel.rest();
                self.flows[id].listed = waits;
                if waits {
                    self.make_old(id);
                }
            }
        }
        Next::Wait(NEVER)
    }

    fn set_rate(&mut self, _: Duration, rate: u64, _: &mut Vec<Packet>) {
        self.rate = rate;
        self.quantum = (rate / 8 / 4096).clamp(CAKE_MIN_QUANTUM, self.frame.into()) as i64;
    }
}
