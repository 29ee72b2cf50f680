// SPDX-License-Identifier: GPL-2.0

//! The confucius qdisc's statistics, as netlink carries them.

use crate::engine::Report;
use crate::qdisc::bindings::*;
use crate::sched::time::to_micros;

/// The sums over all tins, and a few figures for each.
pub(crate) fn of(report: &Report<'_>) -> tc_confucius_qdisc_stats {
    let (mut tins, mut tin_count) = (
        [tc_confucius_tin_stats::default(); CONFUCIUS_TINS as usize],
        0,
    );
    for (out, tin) in tins.iter_mut().zip((0..).map_while(|tin| report.tin(tin))) {
        *out = tc_confucius_tin_stats {
            threshold: tin.threshold,
            sent_bytes: tin.traffic.sent_bytes,
            backlog: tin.traffic.backlog,
            delay_us: tin.traffic.delay_us,
            drops: tin.traffic.drops,
            marks: tin.traffic.marks,
            ack_drops: tin.ack_drops,
            protected_flows: tin.protected_flows,
        };
        tin_count += 1;
    }
    let (sum, following) = (report.stats(), report.following);
    let (counters, moves, guard) = (&sum.counters, &sum.moves, &sum.guard);
    tc_confucius_qdisc_stats {
        type_: CONFUCIUS_XSTATS_QDISC,
        memory_used: sum.memory_used,
        classes: sum.classes.map(|class| tc_confucius_class_stats {
            sent_bytes: class.traffic.sent_bytes,
            flows: class.flows,
            weight: class.weight,
            backlog: class.traffic.backlog,
            delay_us: class.traffic.delay_us,
            drops: class.traffic.drops,
            marks: class.traffic.marks,
        }),
        new_flows: moves.new_flows,
        graduations: moves.graduations,
        promotions: moves.promotions,
        demotions: moves.demotions,
        queue_moves: moves.queue_moves,
        collisions: sum.collisions,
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
        ack_drops: sum.ack_drops,
        tin_count: if tin_count > 1 { tin_count } else { 0 },
        tins,
        repairs: counters.repairs,
        reserve: report.config.reserve as u16,
        auto_is_pinned: (following.is_some() && report.config.bounds.is_pinned()).into(),
        auto_rate: following.map_or(0, |_| report.rate()),
        auto_delay_us: following.map_or(0, |it| to_micros(it.queue)),
        auto_state: following.map_or(0, |it| it.state as u16),
        auto_is_paired: following.is_some_and(|it| it.is_paired).into(),
    }
}
