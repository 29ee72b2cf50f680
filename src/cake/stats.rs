// SPDX-License-Identifier: GPL-2.0

//! cake's statistics, each with cake's meaning and our own value.

use crate::engine::{Engine, Tins};
use crate::qdisc::{self, bindings::*, Writer};
use crate::sched::shaper::{Link, Segments};
use crate::settings::Settings;

/// What cake gives as the shortest and the longest length until there has been a packet.
const NO_LENGTHS: [u32; 2] = [u16::MAX as u32, 0];

pub(super) fn write(engine: &mut Engine<true>, writer: &mut Writer) {
    let settings = engine.settings();
    if let Some(tins) = engine.tins() {
        write_link(tins, &settings, writer);
    }
    writer.nest(CAKE_STATS_TIN_STATS, |writer| {
        for tin in 0..settings.tins.diffserv.tins() {
            writer.nest(tin as u32 + 1, |writer| {
                write_tin(engine, tin, &settings, writer)
            });
        }
    });
}

fn write_link(tins: &Tins, settings: &Settings, writer: &mut Writer) {
    let link = Link {
        raw: true,
        ..settings.link
    };
    let lengths = tins.lengths().range();
    let on_wire = lengths.map(|range| range.map(|size| link.wire_size(Segments::single(size))));
    let ([shortest, longest], [least, most]) =
        (lengths.unwrap_or(NO_LENGTHS), on_wire.unwrap_or(NO_LENGTHS));
    writer.put(CAKE_STATS_CAPACITY_ESTIMATE64, &tins.capacity());
    for (kind, value) in [
        (CAKE_STATS_MEMORY_LIMIT, settings.config.memlimit),
        (CAKE_STATS_MEMORY_USED, tins.peak_memory()),
        (CAKE_STATS_AVG_NETOFF, tins.lengths().link_header()),
        (CAKE_STATS_MIN_NETLEN, shortest),
        (CAKE_STATS_MAX_NETLEN, longest),
        (CAKE_STATS_MIN_ADJLEN, least),
        (CAKE_STATS_MAX_ADJLEN, most),
    ] {
        writer.put(kind, &value);
    }
}

fn write_tin(engine: &mut Engine<true>, tin: usize, settings: &Settings, writer: &mut Writer) {
    let meter = engine
        .tins()
        .map(|tins| *tins.meter(tin))
        .unwrap_or_default();
    let scheduler = engine.scheduler(tin);
    let now = qdisc::now();
    let stats = scheduler.stats(now);
    let unresponsive = scheduler.unresponsive_flows(now, &stats);
    let (all, counters) = (stats.all_classes(), &stats.counters);
    let [least_delay, mean_delay, peak_delay] = meter.delays_us();
    let threshold = (settings.tins.diffserv).threshold(tin, settings.link.rate);
    writer.put(CAKE_TIN_THRESHOLD_RATE64, &threshold);
    // Despite their names, cake counts these two as packets arrive.
    writer.put(CAKE_TIN_SENT_BYTES64, &meter.bytes);
    for (kind, value) in [
        (CAKE_TIN_SENT_PACKETS, meter.packets),
        (CAKE_TIN_BACKLOG_BYTES, all.backlog),
        (CAKE_TIN_TARGET_US, stats.target_us),
        (CAKE_TIN_INTERVAL_US, stats.interval_us),
        (CAKE_TIN_DROPPED_PACKETS, all.drops),
        (CAKE_TIN_ECN_MARKED_PACKETS, all.marks),
        (CAKE_TIN_ACKS_DROPPED_PACKETS, meter.ack_drops),
        (CAKE_TIN_PEAK_DELAY_US, peak_delay),
        (CAKE_TIN_AVG_DELAY_US, mean_delay),
        (CAKE_TIN_BASE_DELAY_US, least_delay),
        // Our table searches a whole set at once, so no hit in it is indirect.
        (CAKE_TIN_WAY_INDIRECT_HITS, 0),
        (CAKE_TIN_WAY_MISSES, counters.new_flows),
        (CAKE_TIN_WAY_COLLISIONS, counters.collisions),
        (
            CAKE_TIN_SPARSE_FLOWS,
            all.flows.saturating_sub(stats.backlogged_flows),
        ),
        (CAKE_TIN_BULK_FLOWS, stats.backlogged_flows),
        (CAKE_TIN_UNRESPONSIVE_FLOWS, unresponsive),
        (CAKE_TIN_MAX_SKBLEN, meter.longest),
        (CAKE_TIN_FLOW_QUANTUM, scheduler.quantum()),
    ] {
        writer.put(kind, &value);
    }
}
