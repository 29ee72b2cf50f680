// SPDX-License-Identifier: GPL-2.0

//! cake's statistics, each with cake's meaning and our own value.

use crate::engine::Report;
use crate::qdisc::{bindings::*, Writer};
use crate::sched::confucius::{Config, TinStats};
use crate::sched::shaper::{Line, Segments};

/// What cake gives as the shortest and the longest length until there has been a packet.
const NO_LENGTHS: [u32; 2] = [u16::MAX as u32, 0];

pub(super) fn write(report: &Report<'_>, config: &Config, writer: &mut Writer) {
    write_link(report, config, writer);
    writer.nest(CAKE_STATS_TIN_STATS, |writer| {
        for (index, tin) in (0..).map_while(|index| Some((index, report.tin(index)?))) {
            let threshold = config.diffserv.threshold(index, config.line.rate);
            writer.nest(index as u32 + 1, |writer| {
                write_tin(report, &tin, threshold, writer)
            });
        }
    });
}

fn write_link(report: &Report<'_>, config: &Config, writer: &mut Writer) {
    let line = Line {
        raw: true,
        ..config.line
    };
    let lengths = report.lengths().range();
    let on_wire = lengths.map(|range| range.map(|size| line.wire_size(Segments::single(size))));
    let ([shortest, longest], [least, most]) =
        (lengths.unwrap_or(NO_LENGTHS), on_wire.unwrap_or(NO_LENGTHS));
    writer.put(CAKE_STATS_CAPACITY_ESTIMATE64, &report.rate());
    for (kind, value) in [
        (CAKE_STATS_MEMORY_LIMIT, config.memlimit),
        (CAKE_STATS_MEMORY_USED, report.peak_memory()),
        (CAKE_STATS_AVG_NETOFF, report.lengths().link_header()),
        (CAKE_STATS_MIN_NETLEN, shortest),
        (CAKE_STATS_MAX_NETLEN, longest),
        (CAKE_STATS_MIN_ADJLEN, least),
        (CAKE_STATS_MAX_ADJLEN, most),
        (CAKE_STATS_ACTIVE_QUEUES, report.active_queues),
    ] {
        writer.put(kind, &value);
    }
}

fn write_tin(report: &Report<'_>, tin: &TinStats, threshold: u64, writer: &mut Writer) {
    let (meter, all) = (&tin.cake, &tin.traffic);
    let ([heard, unresponsive], [target, interval]) = (meter.heard(), report.aqm_us());
    let [least_delay, mean_delay, peak_delay] = meter.delays_us();
    writer.put(CAKE_TIN_THRESHOLD_RATE64, &threshold);
    // Despite their names, cake counts these two as packets arrive.
    writer.put(CAKE_TIN_SENT_BYTES64, &meter.bytes);
    for (kind, value) in [
        (CAKE_TIN_SENT_PACKETS, meter.packets),
        (CAKE_TIN_BACKLOG_BYTES, all.backlog),
        (CAKE_TIN_TARGET_US, target),
        (CAKE_TIN_INTERVAL_US, interval),
        (CAKE_TIN_DROPPED_PACKETS, all.drops),
        (CAKE_TIN_ECN_MARKED_PACKETS, all.marks),
        (CAKE_TIN_ACKS_DROPPED_PACKETS, tin.ack_drops),
        (CAKE_TIN_PEAK_DELAY_US, peak_delay),
        (CAKE_TIN_AVG_DELAY_US, mean_delay),
        (CAKE_TIN_BASE_DELAY_US, least_delay),
        // Our table searches a whole set at once, so no hit in it is indirect.
        (CAKE_TIN_WAY_INDIRECT_HITS, 0),
        (CAKE_TIN_WAY_MISSES, meter.new_flows),
        (CAKE_TIN_WAY_COLLISIONS, meter.collisions),
        (
            CAKE_TIN_SPARSE_FLOWS,
            heard.saturating_sub(tin.backlogged_flows),
        ),
        (CAKE_TIN_BULK_FLOWS, tin.backlogged_flows),
        (CAKE_TIN_UNRESPONSIVE_FLOWS, unresponsive),
        (CAKE_TIN_MAX_SKBLEN, meter.longest),
        (CAKE_TIN_FLOW_QUANTUM, report.quantum),
    ] {
        writer.put(kind, &value);
    }
}
