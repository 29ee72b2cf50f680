// SPDX-License-Identifier: GPL-2.0

//! The schedulers' statistics, added up over tins and over classes.

use super::Meter;
use crate::sched::confucius::{ClassStats, Scheduler, Stats};
use crate::sched::packet::{Memory, Packet};

/// Adds the named fields of one struct to those of another. Counts wrap.
macro_rules! add {
    ($sum:expr, $more:expr, $($field:ident),+) => {{
        $($sum.$field = $sum.$field.wrapping_add($more.$field);)+
    }};
}

/// The statistics of several tins.
#[derive(Clone, Copy, Default)]
pub struct Sums {
    /// Their schedulers'. A class's delay is the longest in any tin.
    pub stats: Stats,
    /// ACKs that the filter has dropped.
    pub ack_drops: u32,
}

impl Sums {
    /// Adds a tin.
    pub fn add(&mut self, stats: &Stats, meter: &Meter) {
        self.add_events(stats);
        add!(self, meter, ack_drops);
        add!(
            self.stats,
            stats,
            memory_used,
            protected_flows,
            backlogged_flows
        );
        for (sum, class) in self.stats.classes.iter_mut().zip(&stats.classes) {
            add!(sum, class, flows, backlog);
            sum.weight = sum.weight.saturating_add(class.weight);
            sum.delay_us = sum.delay_us.max(class.delay_us);
        }
    }

    /// Adds what a scheduler has counted, and nothing of its present state.
    #[inline(never)]
    pub(super) fn add_events(&mut self, stats: &Stats) {
        let (counters, guard) = (&mut self.stats.counters, &mut self.stats.guard);
        add!(counters, stats.counters, new_flows, graduations, collisions);
        add!(counters, stats.counters, promotions, demotions, queue_moves);
        add!(counters, stats.counters, overlimit_drops, aqm_drops);
        add!(counters, stats.counters, ecn_marks, l4s_marks);
        add!(guard, stats.guard, protections_won, protections_lost);
        add!(guard, stats.guard, missed_deadlines, held_handshakes);
        add!(guard, stats.guard, episodes, packets);
        for (sum, class) in self.stats.classes.iter_mut().zip(&stats.classes) {
            add!(sum, class, sent_bytes, drops, marks);
        }
    }
}

impl Stats {
    /// The flows, bytes, drops and marks of all classes together, and the longest delay.
    pub fn all_classes(&self) -> ClassStats {
        let mut all = ClassStats::default();
        for class in &self.classes {
            add!(all, class, sent_bytes, flows, backlog, drops, marks);
            all.delay_us = all.delay_us.max(class.delay_us);
        }
        all
    }
}

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// The bytes that a flow may send in its turn.
    pub fn quantum(&self) -> u32 {
        self.order.quantum()
    }

    /// The flows whose oldest packet has waited for longer than the AQM gives a sender to slow
    /// down. This looks at every flow, so it is not for the path of a packet.
    pub fn unresponsive_flows(&mut self, now_ns: u64, stats: &Stats) -> u32 {
        let flows =
            (0..self.config().buckets as usize).filter_map(|id| self.flow_stats(now_ns, id));
        let waiting = flows
            .filter(|flow| flow.packets > 0)
            .take(stats.backlogged_flows as usize);
        waiting
            .filter(|flow| flow.delay_us > stats.interval_us)
            .count() as u32
    }
}
