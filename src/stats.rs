// SPDX-License-Identifier: GPL-2.0

//! The confucius qdisc's statistics, as netlink carries them.

use crate::engine::Engine;
use crate::qdisc::{self, bindings::*};

/// The sums over all tins, and a few figures for each.
pub(crate) fn of(engine: &mut Engine<false>) -> tc_confucius_qdisc_stats {
    let (now, settings) = (qdisc::now(), engine.settings());
    let (diffserv, rate) = (settings.tins.diffserv, settings.shaped_link().rate);
    let mut sums = *engine.past();
    let mut tins = [tc_confucius_tin_stats::default(); CONFUCIUS_TINS as usize];
    for (index, tin) in tins.iter_mut().enumerate().take(diffserv.tins()) {
        let stats = engine.scheduler(index).stats(now);
        let meter = engine
            .tins()
            .map(|tins| *tins.meter(index))
            .unwrap_or_default();
        sums.add(&stats, &meter);
        let all = stats.all_classes();
        *tin = tc_confucius_tin_stats {
            threshold: diffserv.threshold(index, rate),
            sent_bytes: all.sent_bytes,
            backlog: all.backlog,
            delay_us: all.delay_us,
            drops: all.drops,
            marks: all.marks,
            ack_drops: meter.ack_drops,
            protected_flows: stats.protected_flows,
        };
    }
    let sum = &sums.stats;
    let (counters, guard) = (&sum.counters, &sum.guard);
    tc_confucius_qdisc_stats {
        type_: CONFUCIUS_XSTATS_QDISC,
        memory_used: sum.memory_used,
        classes: sum.classes.map(|class| tc_confucius_class_stats {
            sent_bytes: class.sent_bytes,
            flows: class.flows,
            weight: class.weight,
            backlog: class.backlog,
            delay_us: class.delay_us,
            drops: class.drops,
            marks: class.marks,
        }),
        new_flows: counters.new_flows,
        graduations: counters.graduations,
        promotions: counters.promotions,
        demotions: counters.demotions,
        queue_moves: counters.queue_moves,
        collisions: counters.collisions,
        overlimit_drops: counters.overlimit_drops,
        aqm_drops: counters.aqm_drops,
        ecn_marks: counters.ecn_marks,
        protected_flows: sum.protected_flows,
        guard_episodes: guard.episodes,
        guard_packets: guard.packets,
        protections_won: guard.protections_won,
        protections_lost: guard.protections_lost,
        missed_deadlines: guard.missed_deadlines,
        held_handshakes: guard.held_handshakes,
        l4s_marks: counters.l4s_marks,
        backlogged_flows: sum.backlogged_flows,
        ack_drops: sums.ack_drops,
        tin_count: match diffserv.tins() {
            1 => 0,
            count => count as u32,
        },
        tins,
    }
}
