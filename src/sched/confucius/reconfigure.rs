// SPDX-License-Identifier: GPL-2.0

//! Making a scheduler, changing its settings, and moving it to a table of another size.

use super::classes::lists::Lists;
use super::classes::Class;
use super::clock::{Clock, Load};
use super::config::Config;
use super::flows::backlogs::Backlogs;
use super::flows::hosts::Hosts;
use super::flows::table::{Found, Table};
use super::flows::{Flow, FORGET};
use super::order::Order;
use super::scheduler::{Scheduler, State};
use super::{aqm, FlowId};
use crate::sched::flowkey::Hasher;
use crate::sched::packet::{DropReason, Held, Memory, Packet, Queue};
use core::ops::DerefMut;

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// An empty scheduler, or `None` if memory is short.
    #[inline(always)]
    pub fn new(config: Config, hasher: Hasher) -> Option<Self>
    where
        M: Default,
    {
        Self::new_in(config, hasher, &M::default())
    }

    /// As `new`, with tables from `memory`.
    #[inline(always)]
    pub fn new_in(config: Config, hasher: Hasher, memory: &M) -> Option<Self> {
        let mut scheduler = Self::assemble(config, hasher, memory, |scheduler| scheduler)?;
        scheduler.derive_settings();
        Some(scheduler)
    }

    /// As `new_in`, but built in the memory that `store` moves it to: it is too large for a
    /// kernel's stack.
    #[inline(always)]
    pub fn new_at<S: DerefMut<Target = Self>>(
        config: Config,
        hasher: Hasher,
        memory: &M,
        store: impl FnOnce(Self) -> S,
    ) -> Option<S> {
        let mut scheduler = Self::assemble(config, hasher, memory, store)?;
        scheduler.derive_settings();
        Some(scheduler)
    }

    /// All that can fail comes first, so that the compiler need not keep a copy for `store`.
    #[inline(always)]
    fn assemble<S>(
        config: Config,
        hasher: Hasher,
        memory: &M,
        store: impl FnOnce(Self) -> S,
    ) -> Option<S> {
        let buckets = config.buckets as usize;
        let (nodes, hosts) = (Lists::nodes(buckets, memory)?, Hosts::new(memory)?);
        let (table, backlogs) = (
            Table::new(buckets, memory)?,
            Backlogs::new(buckets, memory)?,
        );
        let (flows, addresses) = (memory.array(buckets)?, memory.array(buckets)?);
        Some(store(Self {
            order: Order::new(Lists::new(nodes), hosts),
            table,
            backlogs,
            flows,
            addresses,
            guard: Default::default(),
            state: State {
                config,
                hasher,
                held: Held::default(),
                memory: 0,
                next_tick_ns: 0,
                release_ns: 0,
                clock: Clock::new(),
                census: Default::default(),
                timing: Default::default(),
                classifier: Default::default(),
                load: Load::IDLE,
                counting: Load::IDLE,
                crowd: Default::default(),
                neighbours: Default::default(),
                meters: Default::default(),
                counters: Default::default(),
            },
        }))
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
                self.requeue(id, &|flow| flow.named &= config.nat == old.nat);
                if !config.guard {
                    self.unseat(id);
                }
            }
        }
        self.shed(None, drop);
    }

    fn derive_settings(&mut self) {
        let State { config, .. } = self.state;
        self.state.timing = aqm::Timing::new(&config);
        let target = config.aqm.then_some(self.state.timing.target);
        self.state.classifier.set_targets(target);
        self.state.next_tick_ns = 0;
        self.order.ages.set_lambda(config.lambda);
        self.order.mode = config.flow_mode;
        self.guard.reserve.set_percent(config.reserve);
        self.follow_calls();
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
        (self.state.load, self.state.counting) = (old.state.load, old.state.counting);
        self.state.neighbours = old.state.neighbours;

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
        // Their backlogs are zero by now.
        self.state.meters = old.state.meters;
        core::mem::swap(&mut self.guard, &mut old.guard);
        let seat_of = |id: FlowId| self.flows.get(id).and_then(|flow| flow.guard.seat());
        (self.guard.reserve).retain(|seat, id, _| seat_of(id) == Some(seat), 0);
        while let Some(packet) = packets.pop() {
            self.admit(now_ns, packet);
        }
        self.state.counters = old.state.counters;
    }

    /// Moves in the record of a flow that holds no packets, if there is room.
    fn adopt(&mut self, old: &mut Self, old_id: FlowId) {
        let epoch = self.state.clock.epoch;
        let hash = invariant!(old.table.owner(old_id));
        let (id, found) = invariant!(self.table.find(hash, epoch));
        self.table.vacate(id);
        if found == Found::Guest {
            return;
        }
        let (flow, census) = (invariant!(self.flows.get_mut(id)), &mut self.state.census);
        census.remove_resting(flow.class, flow.emptied, epoch);
        *flow = core::mem::take(invariant!(old.flows.get_mut(old_id)));
        *invariant!(self.addresses.get_mut(id)) = *invariant!(old.addresses.get(old_id));
        flow.emptied = epoch;
        census.add(flow.class);
        census.rest(flow.class, epoch);
        if let Some(seat) = flow.guard.seat() {
            old.guard.reserve.move_flow(seat, id);
        }
        (self.table).rank(id, flow.class != Class::New, flow.guard.is_protected());
    }

    /// Gives up every packet.
    pub fn purge(&mut self, mut take: impl FnMut(P)) {
        for _ in 0..self.state.held.packets {
            let first = invariant!(self.backlogs.first());
            take(invariant!(self.take_packet(first)));
        }
    }
}
