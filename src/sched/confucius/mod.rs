// SPDX-License-Identifier: GPL-2.0

//! The Confucius scheduler.
//!
//! Packets queue by flow. Flows belong to classes, which DWRR serves by the sum of their flows'
//! weights. A new flow starts light and doubles its weight until it graduates (`ages`), so a burst
//! of them takes the link over gradually. Established flows are sorted by the queue that they keep
//! (`classify`). Flows that behave like calls get a bound on their delay (`guard`); the others get
//! an AQM (`aqm`). The work for a packet is constant: nothing here scans the flows.

mod ages;
mod aqm;
mod census;
mod classify;
mod clock;
mod config;
mod dequeue;
mod dwrr;
mod enqueue;
mod flow;
mod guard;
mod hosts;
mod lists;
mod order;
mod overflow;
mod review;
mod shaped;
mod stats;
mod table;
pub mod tins;

pub use config::{Config, FlowMode};
pub use flow::Class;
pub use shaped::{Next, Shaped};
pub use stats::{ClassStats, Counters, FlowStats, Stats};

use crate::sched::flowkey::{Endpoints, Hasher};
use crate::sched::packet::{DropReason, Held, Memory, Packet, Queue};
use ages::{Ages, FULL};
use flow::{Flow, FlowId, Place};

/// Epochs of silence after which a flow is forgotten.
const FORGET: u32 = 10;

/// The scheduler, for packets `P` and tables from `M`.
pub struct Scheduler<P: Packet, M: Memory> {
    state: State,
    order: order::Order<M>,
    table: table::Table<M>,
    backlogs: overflow::Backlogs<M>,
    flows: M::Array<Flow<P::Queue>>,
    /// The flows' addresses, apart from the rest because few packets need them.
    names: M::Array<Endpoints>,
}

/// All that does not depend on the table's size.
struct State {
    config: Config,
    hasher: Hasher,
    held: Held,
    memory: u64,
    /// When any of the clocks next strikes.
    next_tick_ns: u64,
    clock: clock::Clock,
    census: census::Census,
    timing: aqm::Timing,
    classifier: classify::Classifier,
    /// The last epoch's.
    link: guard::Conditions,
    /// This epoch's so far; `bytes` is the link's count when it began.
    counting: guard::Conditions,
    meters: [stats::Meter; 4],
    counters: Counters,
}

impl State {
    /// Holding new flows back helps only a flow that needs time to adapt. The published scheme
    /// cannot tell, and always does.
    fn holds_back(&self) -> bool {
        !self.config.guard || self.link.protected_flows > 0
    }

    /// The factor for each class's weight, in parts of `FULL`.
    fn scales(&self, ages: &Ages) -> [u32; 4] {
        if !self.holds_back() {
            return [FULL; 4];
        }
        let new = ages.mean_weight(self.census.old_flows());
        // What is kept from a page is meant for the call, not for a download that happens to run.
        let bulk = if self.config.guard { new } else { FULL };
        [new, FULL, bulk, bulk]
    }
}

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// An empty scheduler, or `None` if memory is short.
    pub fn new(config: Config, hasher: Hasher) -> Option<Self>
    where
        M: Default,
    {
        Self::new_in(config, hasher, &M::default())
    }

    /// As `new`, with tables from `memory`.
    #[inline(always)]
    pub fn new_in(config: Config, hasher: Hasher, memory: &M) -> Option<Self> {
        let buckets = config.buckets as usize;
        let mut scheduler = Self {
            order: order::Order::new(buckets, memory)?,
            table: table::Table::new(buckets, memory)?,
            backlogs: overflow::Backlogs::new(buckets, memory)?,
            flows: memory.array(buckets)?,
            names: memory.array(buckets)?,
            state: State {
                config,
                hasher,
                held: Held::default(),
                memory: 0,
                next_tick_ns: 0,
                clock: clock::Clock::new(),
                census: Default::default(),
                timing: Default::default(),
                classifier: Default::default(),
                link: Default::default(),
                counting: Default::default(),
                meters: Default::default(),
                counters: Counters::default(),
            },
        };
        scheduler.derive_settings();
        Some(scheduler)
    }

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

    /// The bytes per second sent lately.
    pub fn throughput(&self) -> u64 {
        u64::from(self.state.link.bytes) * u64::from(clock::EPOCHS_PER_SECOND)
    }

    /// When to ask again, after `dequeue` gave nothing although packets are held.
    pub fn next_release_ns(&self) -> u64 {
        self.state.next_tick_ns
    }

    /// Whether the guard would serve a call before anything else.
    pub fn has_call_waiting(&self, now_ns: u64) -> bool {
        self.order
            .watch
            .may_be_late(crate::sched::time::Time::at(now_ns))
    }

    /// Notes bytes that another scheduler has sent on the same link.
    pub fn others_sent(&mut self, bytes: u32) {
        self.state.counting.bytes = self.state.counting.bytes.wrapping_sub(bytes);
    }

    /// Changes every setting but `buckets`, and drops what no longer fits.
    pub fn configure(&mut self, config: Config, drop: &mut impl FnMut(P, DropReason)) {
        let old = self.state.config;
        self.state.config = Config {
            buckets: old.buckets,
            ..config
        };
        self.derive_settings();
        if config.interval_us != old.interval_us {
            self.state.clock.cut_round();
        }
        if (config.flow_mode, config.nat, config.guard) != (old.flow_mode, old.nat, old.guard) {
            for id in 0..self.flows.len() {
                self.requeue(id, |flow| {
                    flow.named &= config.nat == old.nat;
                    flow.conduct.protected &= config.guard;
                });
            }
        }
        self.shed(None, drop);
    }

    fn derive_settings(&mut self) {
        let State { config, .. } = self.state;
        self.state.timing = aqm::Timing::new(config.rtt_us);
        self.state
            .classifier
            .set_targets(config.aqm.then_some(self.state.timing.target));
        self.state.next_tick_ns = 0;
        self.order.ages.set_lambda(config.lambda);
        self.order.mode = config.flow_mode;
    }

    /// Takes over the packets, flows and counters of a scheduler with another table, and leaves it
    /// empty. This one must be unused.
    pub fn take_over(&mut self, now_ns: u64, old: &mut Self) {
        old.tick(now_ns);
        self.state.hasher = old.state.hasher;
        core::mem::swap(&mut self.state.clock, &mut old.state.clock);
        self.order.ages.now = old.order.ages.now;
        self.order.ages.align(now_ns);
        self.order.served = old.order.served;
        (self.state.link, self.state.counting) = (old.state.link, old.state.counting);
        let counters = old.state.counters;
        self.state.meters = old.state.meters.map(|meter| stats::Meter {
            backlog: 0,
            ..meter
        });

        // Records first, so that established flows get queues of their own.
        let mut packets = P::Queue::default();
        for id in 0..old.flows.len() {
            let live = |flow: &Flow<_>| {
                flow.held.packets > 0 || self.state.clock.epoch.wrapping_sub(flow.emptied) <= FORGET
            };
            if old.flows.get(id).is_some_and(live) {
                while let Some(packet) = old.take_packet(id) {
                    packets.push(packet);
                }
                self.adopt(old, id);
            }
        }
        while let Some(packet) = packets.pop() {
            self.admit(now_ns, packet);
        }
        self.state.counters = counters;
    }

    /// Moves in the record of a flow that holds no packets, if there is room.
    fn adopt(&mut self, old: &mut Self, old_id: FlowId) -> Option<()> {
        let epoch = self.state.clock.epoch;
        let (id, tenure) = self.table.find(old.table.owner(old_id)?, epoch)?;
        self.table.vacate(id);
        if tenure == table::Tenure::Guest {
            return None;
        }
        let flow = self.flows.get_mut(id)?;
        self.state
            .census
            .remove_resting(flow.class, flow.emptied, epoch);
        *flow = core::mem::take(old.flows.get_mut(old_id)?);
        *self.names.get_mut(id)? = *old.names.get(old_id)?;
        flow.emptied = epoch;
        self.state.census.add(flow.class);
        self.state.census.rest(flow.class, epoch);
        self.table
            .rank(id, flow.class != Class::New, flow.conduct.protected);
        Some(())
    }

    /// Gives up every packet.
    pub fn purge(&mut self, mut take: impl FnMut(P)) {
        for _ in 0..self.state.held.packets {
            if let Some(packet) = self.backlogs.first().and_then(|id| self.take_packet(id)) {
                take(packet);
            }
        }
    }

    /// Takes a flow's first packet out of turn, and charges nobody for it.
    fn take_packet(&mut self, id: FlowId) -> Option<P> {
        let flow = self.flows.get_mut(id)?;
        let packet = self.state.pop(flow)?;
        if flow.held.packets == 0 {
            self.retire(id);
        }
        Some(packet)
    }

    /// Makes a flow that holds packets wait for its turn. With no `rivals`, it takes no lane.
    fn enlist(&mut self, id: FlowId, rivals: u32) -> Option<()> {
        let flow = self.flows.get_mut(id)?;
        let packet = flow.queue.front()?;
        let (size, arrival) = (packet.size(), packet.note().arrival);
        self.order.enlist(id, flow, size, arrival, rivals);
        Some(())
    }

    /// Changes what decides where a flow waits.
    fn requeue(&mut self, id: FlowId, change: impl FnOnce(&mut Flow<P::Queue>)) -> Option<()> {
        let flow = self.flows.get_mut(id)?;
        let place = flow.place;
        self.order.leave(id, flow);
        change(flow);
        if place == Place::None {
            return None;
        }
        let rivals = self.backlogs.rivals()?;
        self.enlist(id, if place == Place::Wheel { 0 } else { rivals })
    }

    /// Puts a flow that has run empty to rest.
    #[inline(always)]
    fn retire(&mut self, id: FlowId) -> Option<()> {
        let flow = self.flows.get_mut(id)?;
        self.order.leave(id, flow);
        flow.emptied = self.state.clock.epoch;
        self.state.census.rest(flow.class, flow.emptied);
        self.table.vacate(id);
        if self.state.held.packets == 0 {
            self.state.counting.ran_dry = true;
            self.order.rest();
        }
        self.backlogs.remove(flow.rank, &mut self.flows)
    }
}

impl State {
    /// Takes a flow's first packet off the books.
    #[inline(always)]
    fn pop<P: Packet>(&mut self, flow: &mut Flow<P::Queue>) -> Option<P> {
        let packet: P = flow.queue.pop()?;
        let size = packet.size();
        flow.held.remove(size);
        self.held.remove(size);
        self.memory -= u64::from(packet.memory());
        let meter = &mut self.meters[flow.class as usize];
        meter.backlog = meter.backlog.wrapping_sub(size);
        Some(packet)
    }
}
