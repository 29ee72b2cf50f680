// SPDX-License-Identifier: GPL-2.0

//! What the scheduler tells about itself. Nothing here looks at more than 32 flows.

use super::aqm::Aqm;
use super::classes::{Class, Classes, HeldBack, Moves};
use super::clock::{EPOCHS_PER_SECOND, EPOCH_NS};
use super::config::Config;
use super::diffserv::MAX_TINS;
use super::flows::Flows;
use super::guard::{Guard, GuardCounters, Reason};
use super::meters::{CakeMeter, Counters, Lengths, Meters};
use crate::sched::arith::{div64, saturate};
use crate::sched::flowkey::Endpoints;
use crate::sched::follow::Status;
use crate::sched::packet::{Held, Memory, Packet, Queue};
use crate::sched::time::{to_micros, Time};

/// One class. Weights are times 65,536.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassStats {
    /// Flows heard from lately.
    pub flows: u32,
    /// The sum of their weights, before fairness between hosts.
    pub weight: u32,
    /// Its packets, in all tins.
    pub traffic: Traffic,
}

/// What has passed through a class or a tin.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Bytes held.
    pub backlog: u32,
    /// The mean wait over the last interval, in that class of a tin where it was longest.
    pub delay_us: u32,
    /// Packets dropped.
    pub drops: u32,
    /// Packets marked.
    pub marks: u32,
}

/// One tin.
#[derive(Clone, Copy, Debug, Default)]
pub struct TinStats {
    /// The bytes per second up to which it has priority, or 0 without a shaper.
    pub threshold: u64,
    /// Its packets, of all classes.
    pub traffic: Traffic,
    /// ACKs that the filter has dropped.
    pub ack_drops: u32,
    /// Flows that the guard protects.
    pub protected_flows: u32,
    /// Flows that hold packets.
    pub backlogged_flows: u32,
    /// What only cake reports. Its packets are counted only under `Config::metered`.
    pub cake: CakeMeter,
}

/// The whole qdisc.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// By class.
    pub classes: [ClassStats; 4],
    /// Events.
    pub counters: Counters,
    /// Those of the classes.
    pub moves: Moves,
    /// Those of the guard.
    pub guard: GuardCounters,
    /// Packets that had to share another flow's queue.
    pub collisions: u32,
    /// ACKs that the filter has dropped.
    pub ack_drops: u32,
    /// Bytes of memory held by packets.
    pub memory_used: u32,
    /// Flows that the guard protects.
    pub protected_flows: u32,
    /// Flows that hold packets.
    pub backlogged_flows: u32,
}

/// One live flow.
#[derive(Clone, Copy, Debug)]
pub struct FlowStats {
    /// Its tin.
    pub tin: usize,
    /// Its class.
    pub class: Class,
    /// Whether the guard protects it.
    pub protected: bool,
    /// Why, or why not.
    pub reason: Reason,
    /// Its weight times 65,536, before fairness between hosts.
    pub weight: u32,
    /// Bytes per second.
    pub rate: u64,
    /// The wait of its oldest packet, or else its standing delay.
    pub delay_us: u32,
    /// The time since it began.
    pub age_ms: u32,
    /// What it holds.
    pub held: Held,
    /// The bytes that it has sent.
    pub sent_bytes: u64,
    /// The packets that it has sent.
    pub sent_packets: u32,
    /// Those that it has lost.
    pub drops: u32,
    /// Those that waited too long while it was protected. It wraps.
    pub missed_deadlines: u8,
    /// Its addresses, if they are on record or it holds a packet.
    pub endpoints: Option<Endpoints>,
}

/// A view of the scheduler at one moment.
pub struct Report<'a, P: Packet, M: Memory> {
    pub(super) now: Time,
    pub(super) epoch: u32,
    /// The settings in force.
    pub config: &'a Config,
    pub(super) flows: &'a Flows<P, M>,
    pub(super) guard: &'a Guard,
    pub(super) classes: &'a Classes,
    pub(super) held_back: HeldBack,
    pub(super) aqm: &'a Aqm,
    pub(super) meters: &'a Meters,
    /// The bytes in a turn of the lightest flows.
    pub quantum: u32,
    /// What it believes of the link, while it follows that.
    pub following: Option<Status>,
    /// The device's queues that have lately kept to one rate together, or 0.
    pub active_queues: u32,
}

impl<P: Packet, M: Memory> Report<'_, P, M> {
    /// Adds up the meters of some classes in some tins.
    #[inline(never)]
    fn traffic(&self, tins: core::ops::Range<usize>, classes: &[Class]) -> Traffic {
        let mut sum = Traffic::default();
        for tin in self.meters.tins.get(tins).unwrap_or_default() {
            for meter in classes.iter().map(|&class| &tin.classes[class as usize]) {
                let (packets, waited) = meter.waits;
                sum = Traffic {
                    sent_bytes: sum.sent_bytes.wrapping_add(meter.sent_bytes),
                    backlog: sum.backlog.wrapping_add(meter.backlog),
                    delay_us: (sum.delay_us)
                        .max(to_micros(saturate(div64(waited, packets.into())))),
                    drops: sum.drops.wrapping_add(meter.drops),
                    marks: sum.marks.wrapping_add(meter.marks),
                };
            }
        }
        sum
    }

    /// The whole qdisc.
    pub fn stats(&self) -> Stats {
        let mut stats = Stats {
            counters: self.meters.counters,
            moves: self.classes.moves,
            guard: self.guard.counters,
            memory_used: saturate(self.flows.books.memory),
            backlogged_flows: self.flows.books.flows(),
            ..Stats::default()
        };
        for (class, stats) in Class::ALL.into_iter().zip(&mut stats.classes) {
            let flows = self.classes.flows(class);
            *stats = ClassStats {
                flows,
                weight: flows.saturating_mul(self.classes.weight(class, self.held_back)),
                traffic: self.traffic(0..MAX_TINS, &[class]),
            };
        }
        for (index, tin) in self.meters.tins.iter().enumerate() {
            stats.collisions = stats.collisions.wrapping_add(tin.cake.collisions);
            stats.ack_drops = stats.ack_drops.wrapping_add(tin.ack_drops);
            stats.protected_flows += self.guard.protected_flows(index);
        }
        stats
    }

    /// One of the tins that the mode has.
    pub fn tin(&self, tin: usize) -> Option<TinStats> {
        let Config { diffserv, line, .. } = self.config;
        let meter = self
            .meters
            .tins
            .get(tin)
            .filter(|_| tin < diffserv.tins())?;
        Some(TinStats {
            threshold: diffserv.threshold(tin, line.rate),
            traffic: self.traffic(tin..tin + 1, &Class::ALL),
            ack_drops: meter.ack_drops,
            protected_flows: self.guard.protected_flows(tin),
            backlogged_flows: meter.flows,
            cake: meter.cake,
        })
    }

    /// The shaper's bytes per second, or 0 without one.
    pub fn rate(&self) -> u64 {
        self.config.line.rate
    }

    /// The AQM's target in µs, and the time for which a queue must stand above it.
    pub fn aqm_us(&self) -> [u32; 2] {
        [self.aqm.target, self.aqm.interval].map(to_micros)
    }

    /// Under `Config::metered`, the lengths of the packets sent.
    pub fn lengths(&self) -> &Lengths {
        &self.meters.lengths
    }

    /// Likewise, the most memory that packets have held, in bytes.
    pub fn peak_memory(&self) -> u32 {
        saturate(self.meters.peak_memory)
    }

    /// A bit for each of the 32 buckets from `first` on in which a flow lives.
    pub fn live_flows(&self, first: usize) -> u32 {
        (0..32).fold(0, |live, bit| {
            live | u32::from(self.has_flow(first + bit)) << bit
        })
    }

    fn has_flow(&self, id: usize) -> bool {
        self.flows
            .all
            .get(id)
            .is_some_and(|flow| flow.is_live(self.epoch))
    }

    /// The flow in bucket `id`, if one lives there.
    pub fn flow(&self, id: usize) -> Option<FlowStats> {
        let flow = self.flows.all.get(id).filter(|_| self.has_flow(id))?;
        let (activity, waited) = (&flow.activity, flow.waited::<P>(self.now));
        Some(FlowStats {
            tin: flow.share.tin(),
            class: flow.member.class,
            protected: flow.guard.is_protected(),
            reason: self.guard.reason(&flow.guard),
            weight: self.classes.weight_of(&flow.member, self.held_back),
            rate: u64::from(activity.rate) * u64::from(EPOCHS_PER_SECOND),
            delay_us: to_micros(waited.unwrap_or(flow.member.standing)),
            age_ms: (self.epoch.wrapping_sub(activity.born)).saturating_mul(EPOCH_NS / 1_000_000),
            held: flow.held,
            sent_bytes: activity.sent_bytes,
            sent_packets: activity.sent_packets,
            drops: activity.drops,
            missed_deadlines: flow.guard.missed_deadlines,
            endpoints: match flow.is_named {
                true => self.flows.names.get(id),
                false => flow
                    .queue
                    .front()
                    .map(|packet| packet.endpoints(self.config.nat)),
            },
        })
    }
}
