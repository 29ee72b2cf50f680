// SPDX-License-Identifier: GPL-2.0

//! A 20 Mbit/s link with simple senders on it.

use std::collections::BTreeMap;

use sched::confucius::{Class, Config, FlowStats, Next, Stats};
use sched::flowkey::{Endpoints, TCP, UDP};
use sched::shaper::Alone;
use sched::time::{to_micros, Time};

use crate::support::{enqueue, new_link, Parcel, TestLink};

pub const MS: u64 = 1_000_000;
pub const LINK_MBIT: f64 = 20.0;

/// The paper's scheduler, without our additions.
pub fn published() -> Config {
    Config {
        guard: false,
        aqm: false,
        ..Config::default()
    }
}

#[derive(Clone, Copy)]
pub enum Sender {
    /// Keeps this many packets queued, as TCP does.
    Window(u32),
    /// The same over UDP, as uTP does.
    Datagrams(u32),
    /// The same in packets that vary, as from libtorrent or from a tunnel with voice in it.
    Mixed(u32),
    /// TCP that sends this many packets at once, whenever its last have all left.
    Rounds(u32),
    /// TCP with a window of one packet, which it sends at most once in so many ms.
    Clocked(u64),
    /// Sends these Mbit/s whatever happens, in packets that vary a little as a call's do.
    Paced(f64),
    /// The same over TCP.
    Streamed(f64),
    /// Sends these Mbit/s of UDP whatever happens, in packets that are all full.
    Flood(f64),
}

#[derive(Default)]
pub struct Record {
    pub bytes: u64,
    pub drops: u32,
    pub marks: u32,
    pub worst_ms: f64,
    /// When its first packet left, in ns.
    pub first_ns: Option<u64>,
}

pub struct Flow {
    pub sender: Sender,
    pub size: u32,
    pub host: u32,
    pub ect: bool,
    /// The first bytes of each of its packets.
    pub header: &'static [u8],
    queued: u32,
    sent: u32,
    next_ns: u64,
    record: Record,
}

pub struct Bench {
    pub link: TestLink,
    pub now: u64,
    pub link_mbit: f64,
    /// Whether all hosts hide behind one address.
    pub is_behind_nat: bool,
    /// Whether packets have been taken from a device's ingress.
    pub is_incoming: bool,
    flows: BTreeMap<u32, Flow>,
    /// When the link can take the next packet.
    free_at: u64,
}

impl Bench {
    pub fn new(config: Config) -> Self {
        Self::seeded(config, 1)
    }

    pub fn seeded(config: Config, seed: u64) -> Self {
        Self {
            link: new_link(config, seed),
            now: MS,
            link_mbit: LINK_MBIT,
            is_behind_nat: false,
            is_incoming: false,
            flows: BTreeMap::new(),
            free_at: 0,
        }
    }

    /// Starts a flow, or changes how it sends.
    pub fn start(&mut self, id: u32, sender: Sender) -> &mut Flow {
        let flow = self.flows.entry(id).or_insert(Flow {
            sender,
            size: 1250,
            host: 0,
            ect: false,
            header: &[],
            queued: 0,
            sent: 0,
            next_ns: 0,
            record: Record::default(),
        });
        (flow.sender, flow.next_ns) = (sender, self.now);
        flow
    }

    pub fn start_all(&mut self, ids: std::ops::Range<u32>, sender: Sender) {
        for id in ids {
            self.start(id, sender);
        }
    }

    /// Queues one packet of a flow that never sends again.
    pub fn passer_by(&mut self, id: u32, size: u32) {
        self.single(id, size, UDP);
    }

    /// Queues one packet of a flow, besides any that its sender makes.
    pub fn single(&mut self, id: u32, size: u32, protocol: u8) {
        self.single_with(id, size, protocol, &[]);
    }

    /// The same, of a packet that starts with `header`.
    pub fn single_with(&mut self, id: u32, size: u32, protocol: u8, header: &'static [u8]) {
        self.flows.entry(id).and_modify(|flow| flow.queued += 1);
        self.offer(Parcel {
            flow: id,
            size,
            ends: ends(id, 0, protocol),
            header,
            ..Parcel::default()
        });
    }

    /// Queues one packet that stands for so many equal ones of UDP.
    pub fn aggregate(&mut self, id: u32, segments: u32, size: u32) {
        self.offer(Parcel {
            flow: id,
            size: segments * size,
            segments,
            ends: ends(id, 0, UDP),
            ..Parcel::default()
        });
    }

    fn offer(&mut self, mut parcel: Parcel) {
        parcel.is_incoming = self.is_incoming;
        if self.is_behind_nat {
            parcel.behind_nat = Some(parcel.ends);
            parcel.ends.dst = [u32::MAX, 0, 0, 0];
        }
        let drop = &mut |lost, _| lose(&mut self.flows, lost);
        enqueue(&mut self.link, self.now, 0, parcel, drop);
    }

    /// Runs for a time, with `each_step` called every 100 µs. Records cover only this run.
    pub fn run_with(&mut self, ms: u64, mut each_step: impl FnMut(&mut Self)) {
        self.flows
            .values_mut()
            .for_each(|flow| flow.record = Record::default());
        let mut due = Vec::new();
        for _ in 0..ms * 10 {
            each_step(self);
            for (&id, flow) in &mut self.flows {
                while let Some((size, protocol)) = flow.next_packet(self.now) {
                    let ends = ends(id, flow.host, protocol);
                    due.push(Parcel {
                        flow: id,
                        size,
                        ends,
                        ect: flow.ect,
                        header: flow.header,
                        ..Parcel::default()
                    });
                }
            }
            due.drain(..).for_each(|parcel| self.offer(parcel));
            self.free_at = self.free_at.max(self.now);
            self.now += MS / 10;
            while self.free_at < self.now && self.send().is_some() {}
        }
        assert_eq!(self.link.repairs(), 0);
    }

    pub fn run(&mut self, ms: u64) {
        self.run_with(ms, |_| {});
    }

    fn send(&mut self) -> Option<()> {
        let drop = &mut |lost, _| lose(&mut self.flows, lost);
        let Next::Packet(parcel) = self.link.dequeue(self.now, &Alone, drop) else {
            return None;
        };
        self.free_at += (f64::from(parcel.size) * 8000.0 / self.link_mbit) as u64;
        if let Some(flow) = self.flows.get_mut(&parcel.flow) {
            let waited = to_micros(Time::at(self.now).since(parcel.note.arrival));
            flow.queued -= 1;
            flow.record.first_ns.get_or_insert(self.now);
            flow.record.bytes += u64::from(parcel.size);
            flow.record.marks += u32::from(parcel.marked);
            flow.record.worst_ms = flow.record.worst_ms.max(f64::from(waited) / 1000.0);
        }
        Some(())
    }

    pub fn record(&self, id: u32) -> &Record {
        &self.flows[&id].record
    }

    /// A flow's part of all that was sent in the last run.
    pub fn share(&self, id: u32) -> f64 {
        let all: u64 = self.flows.values().map(|flow| flow.record.bytes).sum();
        self.record(id).bytes as f64 / all as f64
    }

    pub fn totals(&mut self) -> Stats {
        self.link.report(self.now).stats()
    }

    pub fn stats(&mut self, id: u32) -> FlowStats {
        (0..self.link.config().buckets as usize)
            .filter_map(|bucket| self.link.report(self.now).flow(bucket))
            .find(|flow| flow.endpoints.is_some_and(|ends| ends.src[0] == id))
            .expect("the flow is known")
    }

    pub fn class(&mut self, id: u32) -> Class {
        self.stats(id).class
    }
}

impl Flow {
    fn next_packet(&mut self, now: u64) -> Option<(u32, u8)> {
        let packet = match self.sender {
            Sender::Window(window) if self.queued < window => (self.size, TCP),
            Sender::Datagrams(window) if self.queued < window => (self.size, UDP),
            Sender::Mixed(window) if self.queued < window => (self.size - self.sent % 4, UDP),
            Sender::Rounds(round) if self.queued == 0 || self.sent % round != 0 => (self.size, TCP),
            Sender::Clocked(ms) if self.queued == 0 && self.next_ns <= now => {
                self.next_ns = now + ms * MS;
                (self.size, TCP)
            }
            Sender::Paced(mbit) | Sender::Streamed(mbit) if mbit > 0.0 && self.next_ns <= now => {
                let size = self.size - self.sent % 4;
                self.next_ns += (f64::from(size) * 8000.0 / mbit) as u64;
                (
                    size,
                    if matches!(self.sender, Sender::Paced(_)) {
                        UDP
                    } else {
                        TCP
                    },
                )
            }
            Sender::Flood(mbit) if self.next_ns <= now => {
                self.next_ns += (f64::from(self.size) * 8000.0 / mbit) as u64;
                (self.size, UDP)
            }
            _ => return None,
        };
        self.queued += 1;
        self.sent += 1;
        Some(packet)
    }
}

fn ends(flow: u32, host: u32, protocol: u8) -> Endpoints {
    let (src, dst) = ([flow, 0, 0, 0], [host, 0, 0, 0]);
    Endpoints {
        src,
        dst,
        sport: 443,
        dport: flow as u16,
        ip_version: 4,
        protocol,
    }
}

fn lose(flows: &mut BTreeMap<u32, Flow>, lost: Parcel) {
    if let Some(flow) = flows.get_mut(&lost.flow) {
        flow.queued -= 1;
        flow.record.drops += 1;
    }
}

#[track_caller]
pub fn assert_near(value: f64, expected: f64, tolerance: f64) {
    let near = (value - expected).abs() <= tolerance * expected;
    assert!(near, "{value} is not within {tolerance} of {expected}");
}
