// SPDX-License-Identifier: GPL-2.0-only
//! A model of Linux's cake: its shaper, its tins and its limit on memory.

mod cobalt;
mod queues;

use std::time::Duration;

use sched::confucius::Diffserv;
use sched::flowkey::Hasher;
use sched::packet::Packet as _;
use sched::shaper::MIN_RATE;

use super::{Next, Options, Packet, Qdisc, flows};
use crate::traffic::NEVER;
use cobalt::Timing;
use queues::Queues;

/// The memory limit is what the link carries in four round trips, within these bounds.
const LEAST_MEMORY: u64 = 4 << 20;
const MOST_FRAMES: u64 = 10_240;
/// The target is this part of the round trip.
const TARGET_SHARE: u32 = 20;

struct Tin {
    queues: Queues,
    timing: Timing,
    packets: u32,
    /// Its threshold in bytes per second, and when it will be within that again.
    rate: u64,
    clock: Duration,
    /// Without a shaper, the tins take turns by these.
    weight: i64,
    deficit: i64,
}

pub struct Cake {
    options: Options,
    frame: u32,
    random: fastrand::Rng,
    hasher: Hasher,
    /// In rising order of priority.
    tins: Vec<Tin>,
    turn: usize,
    memory: u64,
    limit: u64,
    free_at: Duration,
    /// A second clock, which runs at 2/3 of the rate but ignores drops. Either lets a packet go, so
    /// a flood on ingress cannot stop the link.
    failsafe: Duration,
}

/// At `rate` bytes per second. Zero is no limit.
fn time(bytes: u32, rate: u64) -> Duration {
    match rate {
        0 => Duration::ZERO,
        rate => super::time_to_send(bytes, rate.max(MIN_RATE) * 8),
    }
}

/// From a tin's number in `Diffserv` to its priority, and back. Within its small threshold, the
/// bulk tin goes before best effort.
fn rank(diffserv: Diffserv, tin: usize) -> usize {
    match (diffserv, tin) {
        (Diffserv::Three | Diffserv::Four, 0 | 1) => 1 - tin,
        _ => tin,
    }
}

impl Cake {
    pub fn new(options: Options, frame: u32, seed: u64) -> Self {
        let diffserv = options.config.diffserv;
        let full_weight = if diffserv.tins() == 8 { 256 } else { 1024 };
        let tin = |index| Tin {
            queues: Queues::new(options.config.flow_mode),
            timing: Timing::default(),
            packets: 0,
            rate: 0,
            clock: Duration::ZERO,
            weight: diffserv.threshold(rank(diffserv, index), full_weight) as i64,
            deficit: 0,
        };
        let mut random = fastrand::Rng::with_seed(seed);
        let mut cake = Self {
            options,
            frame,
            hasher: flows::hasher(&mut random),
            random,
            tins: (0..diffserv.tins()).map(tin).collect(),
            turn: 0,
            memory: 0,
            limit: 0,
            free_at: Duration::ZERO,
            failsafe: Duration::ZERO,
        };
        cake.set_rate(
            Duration::ZERO,
            options.config.line.rate * 8,
            &mut Vec::new(),
        );
        cake
    }

    /// Moves the clocks on, and gives the bytes that the packet takes on the link.
    fn charge(&mut self, now: Duration, tin: usize, packet: &Packet, sent: bool) -> i64 {
        let (link, tin) = (&self.options.config.line, &mut self.tins[tin]);
        let bytes = link.wire_size(packet.segments());
        let (on_link, in_tin) = (time(bytes, link.rate), time(bytes, tin.rate));
        // What a tin sends beyond its threshold is not held against it later.
        tin.clock = tin.clock.max(tin.clock.min(now) + in_tin);
        self.free_at += on_link;
        self.failsafe += on_link * 3 / 2 * sent.into();
        bytes.into()
    }

    fn release(&mut self, tin: usize, packet: &Packet) {
        self.tins[tin].packets -= 1;
        self.memory -= u64::from(packet.memory());
    }

    /// Drops a packet out of turn.
    fn discard(&mut self, now: Duration, tin: usize, packet: Packet, dropped: &mut Vec<Packet>) {
        self.release(tin, &packet);
        if self.options.config.line.ingress {
            self.charge(now, tin, &packet, false);
        }
        dropped.push(packet);
    }

    /// Takes the first packet of the longest queue.
    fn overflow(&mut self, now: Duration) -> Option<(usize, Packet)> {
        let flows = (self.tins.iter().enumerate())
            .flat_map(|(index, tin)| tin.queues.in_line().map(move |id| (index, id)));
        let (index, id) =
            flows.max_by_key(|&(index, id)| self.tins[index].queues.flows[id].backlog.bytes)?;
        let tin = &mut self.tins[index];
        tin.queues.flows[id].cobalt.overflowed(now, tin.timing);
        Some((index, tin.queues.flows[id].backlog.pop()?))
    }

    /// The most urgent tin within its threshold, or else the one that will be so first.
    fn choose_tin(&mut self, now: Duration) -> usize {
        let is_busy = |tin: &Tin| tin.queues.in_line().next().is_some();
        if self.options.config.line.rate != 0 {
            let busy = (self.tins.iter().enumerate().rev()).filter(|(_, tin)| is_busy(tin));
            let first = busy.min_by_key(|(_, tin)| tin.clock.max(now));
            return first.expect("a packet is held").0;
        }
        loop {
            let tin = &mut self.tins[self.turn];
            if tin.deficit >= 0 && is_busy(tin) {
                return self.turn;
            }
            tin.deficit += if tin.deficit <= 0 { tin.weight } else { 0 };
            self.turn = (self.turn + 1) % self.tins.len();
        }
    }

    /// The tin's next packet that the AQM lets pass, unless an empty queue's turn comes first.
    fn serve(&mut self, now: Duration, index: usize, dropped: &mut Vec<Packet>) -> Option<Packet> {
        let ingress = self.options.config.line.ingress;
        loop {
            let tin = &mut self.tins[index];
            let id = tin.queues.in_turn(&mut self.random)?;
            // A queue may always hold four frames; on ingress, two for each bulk flow.
            let frames = 2 * (tin.queues.bulk * u32::from(ingress)).max(2);
            let allowed = tin.timing.target.max(time(self.frame, tin.rate) * frames);
            let flow = &mut tin.queues.flows[id];
            let Some(mut packet) = flow.backlog.pop() else {
                tin.queues.retire(now, tin.timing);
                return None;
            };
            let late = now - packet.enqueued > allowed;
            let drops = (flow.cobalt).drops(now, (&mut packet, late), tin.timing, &mut self.random);
            // A queue's last packet is spared.
            let sent = !drops || flow.backlog.bytes == 0;
            self.release(index, &packet);
            if sent || ingress {
                let bytes = self.charge(now, index, &packet, sent);
                self.tins[index].deficit -= bytes;
                self.tins[index].queues.flows[id].deficit -= bytes;
            }
            if sent {
                return Some(packet);
            }
            dropped.push(packet);
        }
    }
}

impl Qdisc for Cake {
    fn enqueue(&mut self, now: Duration, mut packet: Packet, dropped: &mut Vec<Packet>) {
        let (diffserv, filter) = (self.options.config.diffserv, self.options.config.ack_filter);
        let index = rank(diffserv, diffserv.tin(packet.dscp()));
        let tin = &mut self.tins[index];
        if tin.packets == 0 {
            tin.clock = tin.clock.max(now);
        }
        if self.memory == 0 && self.free_at < now {
            (self.free_at, self.failsafe) = (now, now);
        }
        let ends = packet.endpoints(self.options.config.nat);
        let hosts = [ends.src, ends.dst].map(|address| self.hasher.host(address));
        let id = (tin.queues).wake(self.hasher.flow(&packet.key), hosts, &mut self.random);
        let trigger = filter.trigger(&packet);
        packet.enqueued = now;
        tin.packets += 1;
        self.memory += u64::from(packet.memory());
        let backlog = &mut tin.queues.flows[id].backlog;
        backlog.push(packet);
        if let Some(ack) = backlog.take(|line| filter.thin(&trigger?, line)) {
            self.discard(now, index, ack, dropped);
        }
        while self.memory > self.limit {
            let (tin, packet) = self.overflow(now).expect("a packet is held");
            self.discard(now, tin, packet, dropped);
        }
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        let mut first = true;
        while self.memory > 0 {
            let due = self.free_at.min(self.failsafe);
            if now < due {
                return Next::Wait(due);
            }
            let index = self.choose_tin(now);
            if std::mem::take(&mut first) {
                let tin = &mut self.tins[index];
                tin.queues.decay(now, tin.timing);
            }
            if let Some(packet) = self.serve(now, index, dropped) {
                return Next::Packet(packet);
            }
        }
        Next::Wait(NEVER)
    }

    fn set_rate(&mut self, _: Duration, rate: u64, _: &mut Vec<Packet>) {
        let (rate, rtt, diffserv) = (rate / 8, self.options.rtt(), self.options.config.diffserv);
        self.options.config.line.rate = rate;
        self.limit = MOST_FRAMES * u64::from(self.frame);
        if rate != 0 {
            let wanted = (rate as f64 * 4.0 * rtt.as_secs_f64()) as u64;
            self.limit = self.limit.min(wanted.max(LEAST_MEMORY));
        }
        for (index, tin) in self.tins.iter_mut().enumerate() {
            tin.rate = diffserv.threshold(rank(diffserv, index), rate);
            tin.queues.quantum = match tin.rate {
                0 => 1514,
                rate => (rate / 4096).clamp(300, 1514) as u32,
            };
            // In a slow tin, the target grows to cover a frame and a half.
            let target = (rtt / TARGET_SHARE).max(time(self.frame, tin.rate) * 3 / 2);
            let interval = (rtt + target - rtt / TARGET_SHARE).max(target * 2);
            tin.timing = Timing { target, interval };
        }
    }
}
