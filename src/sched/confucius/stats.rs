// SPDX-License-Identifier: GPL-2.0

//! What the scheduler tells about itself.

use super::classes::ages::FULL;
use super::classes::Class;
use super::clock::{EPOCHS_PER_SECOND, EPOCH_NS};
use super::config::Config;
use super::flows::{Flow, FORGET};
use super::guard::{GuardCounters, GuardState};
use super::scheduler::Scheduler;
use crate::sched::arith::{count, div64, saturate};
use crate::sched::flowkey::{Endpoints, Hasher};
use crate::sched::packet::{Held, Memory, Packet, Queue};
use crate::sched::time::{to_micros, Ticks, Time};

/// Events since the qdisc was made. They wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Flows that have joined Q_new.
    pub new_flows: u32,
    /// Flows that have left it.
    pub graduations: u32,
    /// Single flows moved towards Q3.
    pub promotions: u32,
    /// Single flows moved towards Q1.
    pub demotions: u32,
    /// Whole classes moved.
    pub queue_moves: u32,
    /// Packets that had to share another flow's queue.
    pub collisions: u32,
    /// Packets dropped at a limit.
    pub overlimit_drops: u32,
    /// Packets dropped by the AQM.
    pub aqm_drops: u32,
    /// Packets marked by the AQM.
    pub ecn_marks: u32,
    /// Packets of scalable senders marked at the shallow threshold.
    pub l4s_marks: u32,
}

/// What is counted for a class as packets pass.
#[derive(Clone, Copy, Default)]
pub(super) struct Meter {
    pub sent_bytes: u64,
    pub backlog: u32,
    pub drops: u32,
    pub marks: u32,
    /// Packets and the sum of their waits, in this round and in the last.
    pub waits: [(u32, u64); 2],
}

impl Meter {
    #[inline(always)]
    pub(super) fn count_sent(&mut self, size: u32, delay: Ticks) {
        self.sent_bytes = self.sent_bytes.wrapping_add(size.into());
        let (packets, waited) = &mut self.waits[0];
        count(packets);
        *waited = waited.wrapping_add(delay.into());
    }
}

/// Why a flow is protected, or is not. The numbers are those of `CONFUCIUS_GUARD_*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// No: the guard is off.
    Off = 1,
    /// No: it has not been judged yet.
    New,
    /// No: it is TCP or QUIC, and has not shown frames.
    NoFrames,
    /// No: it sends full packets as fast as it may.
    Bulk,
    /// No: it sends faster than the link.
    Flood,
    /// No: too many others are, or it has fallen silent.
    NoSeat,
    /// Yes: it sends at a modest rate, and may be a call.
    Trial,
    /// Yes: it sends frames.
    Call,
    /// Yes, but it wants more than its part of the reserve.
    OverReserve,
}

/// One class. Weights are times 65,536.
#[derive(Clone, Copy, Debug, Default)]
pub struct ClassStats {
    /// Bytes sent.
    pub sent_bytes: u64,
    /// Flows heard from lately.
    pub flows: u32,
    /// The sum of their weights, before fairness between hosts.
    pub weight: u32,
    /// Bytes held.
    pub backlog: u32,
    /// The mean wait over the last interval.
    pub delay_us: u32,
    /// Packets dropped.
    pub drops: u32,
    /// Packets marked.
    pub marks: u32,
}

/// The whole qdisc.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// By class.
    pub classes: [ClassStats; 4],
    /// Events.
    pub counters: Counters,
    /// Bytes of memory held by packets.
    pub memory_used: u32,
    /// Flows that the guard protects.
    pub protected_flows: u32,
    /// The guard's events.
    pub guard: GuardCounters,
    /// Flows that hold packets.
    pub backlogged_flows: u32,
    /// The AQM's target.
    pub target_us: u32,
    /// The time for which a queue must stand above it.
    pub interval_us: u32,
}

/// One live flow.
#[derive(Clone, Copy, Debug)]
pub struct FlowStats {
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
    /// Packets held.
    pub packets: u32,
    /// Bytes held.
    pub backlog: u32,
    /// Its addresses, if they are on record or it holds a packet.
    pub endpoints: Option<Endpoints>,
}

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// The settings.
    pub fn config(&self) -> &Config {
        &self.state.config
    }

    /// The hash by which `enqueue` expects flows to be told apart.
    pub fn hasher(&self) -> &Hasher {
        &self.state.hasher
    }

    /// The packets that it holds.
    pub fn held(&self) -> Held {
        self.state.held
    }

    /// The bytes of memory that they hold.
    pub fn memory(&self) -> u64 {
        self.state.memory
    }

    /// The bytes per second that the link has sent lately.
    pub fn throughput(&self) -> u64 {
        u64::from(self.state.load.bytes) * u64::from(EPOCHS_PER_SECOND)
    }

    fn reason(&self, flow: &Flow<P::Queue>) -> Reason {
        match (flow.guard.state(), flow.guard.seat()) {
            _ if !self.state.config.guard => Reason::Off,
            (_, Some(seat)) if self.guard.reserve.is_short(seat) => Reason::OverReserve,
            (GuardState::New, _) => Reason::New,
            (GuardState::Stream, _) => Reason::NoFrames,
            (GuardState::Bulk, _) => Reason::Bulk,
            (GuardState::Flood, _) => Reason::Flood,
            (_, None) => Reason::NoSeat,
            (GuardState::Trial, _) => Reason::Trial,
            (GuardState::Call, _) => Reason::Call,
        }
    }

    /// The state of the whole qdisc.
    pub fn stats(&mut self, now_ns: u64) -> Stats {
        self.tick(now_ns);
        let state = &self.state;
        let scales = state.scales(&self.guard, &self.order.ages);
        let classes = Class::ALL.map(|class| {
            let meter = &state.meters[class as usize];
            let flows = state.census.flows(class);
            let (packets, waited) = meter.waits[1];
            ClassStats {
                sent_bytes: meter.sent_bytes,
                flows,
                weight: flows.saturating_mul(scales[class as usize]),
                backlog: meter.backlog,
                delay_us: to_micros(saturate(div64(waited, packets.into()))),
                drops: meter.drops,
                marks: meter.marks,
            }
        });
        Stats {
            classes,
            counters: state.counters,
            memory_used: saturate(state.memory),
            protected_flows: self.guard.reserve.flows(),
            guard: self.guard.counters,
            backlogged_flows: self.backlogs.flows(),
            target_us: to_micros(state.timing.target),
            interval_us: to_micros(state.timing.interval),
        }
    }

    /// The state of the flow in bucket `id`, if one lives there.
    pub fn flow_stats(&mut self, now_ns: u64, id: usize) -> Option<FlowStats> {
        self.tick(now_ns);
        let (flow, state) = (self.flows.get(id)?, &self.state);
        let epochs_since = |epoch| state.clock.epoch.wrapping_sub(epoch);
        if flow.held.packets == 0 && epochs_since(flow.emptied) > FORGET {
            return None;
        }
        let (old, new) = (state.census.old_flows(), state.census.flows(Class::New));
        let waited = flow.waited::<P>(Time::at(now_ns));
        let addresses = self.addresses.get(id).filter(|_| flow.named);
        let name = addresses.map(|&addresses| flow.ports.between(addresses));
        Some(FlowStats {
            class: flow.class,
            protected: flow.guard.is_protected(),
            reason: self.reason(flow),
            weight: match flow.class {
                Class::New if state.holds_back(&self.guard) => {
                    self.order.ages.weight(flow.cohort, old, new)
                }
                Class::New => FULL,
                class => state.scales(&self.guard, &self.order.ages)[class as usize],
            },
            rate: u64::from(flow.rate) * u64::from(EPOCHS_PER_SECOND),
            delay_us: to_micros(waited.unwrap_or(flow.occupancy.standing)),
            age_ms: epochs_since(flow.born).saturating_mul(EPOCH_NS / 1_000_000),
            packets: flow.held.packets,
            backlog: flow.held.bytes,
            endpoints: name.or_else(|| Some(flow.queue.front()?.endpoints(state.config.nat))),
        })
    }
}
