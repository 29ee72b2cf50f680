// SPDX-License-Identifier: GPL-2.0

//! The csaqm_marker qdisc: the marker, in front of a plain FIFO.

use crate::qdisc::bindings::*;
use crate::qdisc::{
    self, try_init, vtable, Attribute, Error, Init, KernelMemory, Ledger, Next, Qdisc, Rule, Skb,
    SkbQueue, Writer,
};
use crate::sched::arith::count;
use crate::sched::csaqm::function::{self, Flaw, Function, Point, MAX_POINTS};
use crate::sched::csaqm::marker::{self, Config, Marker, Subscriber};
use crate::sched::flowkey::Hasher;
use crate::sched::packet::{DropReason, Held, Packet, Queue};
use core::ffi::CStr;

type Table = marker::Table<KernelMemory>;

const _: () = assert!(MAX_POINTS == CSAQM_POINTS_MAX as usize);
const POINT_SIZE: u32 = core::mem::size_of::<tc_csaqm_point>() as u32;
const POINT_COUNT: &CStr = c"A function has 1 to 16 points, of 16 bytes each";
const POINT_RATE: Error = Error::invalid(c"A function's rates must be from 8bit to 400Gbit");

#[rustfmt::skip]
const POLICY: &[Rule] = &[
    Rule::u32(TCA_CSAQM_MARKER_POLICY, 0..=CSAQM_POLICY_VOICE, c"policy must be from 0 to 4"),
    Rule::bytes(TCA_CSAQM_MARKER_FUNCTION, POINT_SIZE..=POINT_SIZE * CSAQM_POINTS_MAX, POINT_COUNT),
    Rule::u32(TCA_CSAQM_MARKER_SUBSCRIBER, 0..=CSAQM_SUBSCRIBER_AGGREGATE,
        c"subscriber must be from 0 to 3"),
    Rule::u32(TCA_CSAQM_MARKER_PREFIX4, 0..=CSAQM_PREFIX4_MAX, c"prefix4 must be from 0 to 32"),
    Rule::u32(TCA_CSAQM_MARKER_PREFIX6, 0..=CSAQM_PREFIX6_MAX, c"prefix6 must be from 0 to 128"),
    Rule::u32(TCA_CSAQM_MARKER_WINDOW, CSAQM_WINDOW_MIN..=CSAQM_WINDOW_MAX,
        c"window must be from 1ms to 1s"),
    Rule::u32(TCA_CSAQM_MARKER_BUCKETS, CSAQM_BUCKETS_MIN..=CSAQM_BUCKETS_MAX,
        c"buckets must be from 8 to 262144"),
    Rule::u32(TCA_CSAQM_MARKER_LIMIT, CONFUCIUS_LIMIT_MIN..=CONFUCIUS_LIMIT_MAX,
        c"limit must be from 1 to 1000000 packets"),
];

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    config: Config,
    policy: u32,
    /// The custom policy's.
    points: [Point; MAX_POINTS],
    point_count: usize,
    buckets: u32,
    limit: u32,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            config: Config::default(),
            policy: CSAQM_POLICY_GOLD,
            points: Default::default(),
            point_count: 0,
            buckets: 4096,
            limit: 1000,
        }
    }
}

impl Settings {
    fn points(&self) -> &[Point] {
        match self.policy {
            CSAQM_POLICY_GOLD => function::GOLD,
            CSAQM_POLICY_SILVER => function::SILVER,
            CSAQM_POLICY_BACKGROUND => function::BACKGROUND,
            CSAQM_POLICY_VOICE => function::VOICE,
            _ => self.points.get(..self.point_count).unwrap_or_default(),
        }
    }

    fn config(&self) -> Config {
        let mut config = self.config;
        if self.policy == CSAQM_POLICY_VOICE {
            config.window_us = config.window_us.max(function::VOICE_WINDOW_US);
        }
        config
    }

    #[inline(never)]
    fn function(&self) -> Result<Function, Error> {
        Function::new(self.points()).map_err(|flaw| match flaw {
            Flaw::Count => Error::invalid(POINT_COUNT),
            Flaw::ZeroRate => POINT_RATE,
            Flaw::Unordered => Error::invalid(c"A function's rates must be in rising order"),
            Flaw::Rises => Error::invalid(c"The function rises, which would reward sending more"),
        })
    }

    fn parse_points(&mut self, payload: &[u8]) -> Result<(), Error> {
        let records = payload.chunks_exact(POINT_SIZE as usize);
        if !records.remainder().is_empty() {
            return Err(Error::invalid(POINT_COUNT));
        }
        (self.policy, self.point_count) = (CSAQM_POLICY_CUSTOM, records.len());
        for (point, record) in self.points.iter_mut().zip(records) {
            let [r0, r1, r2, r3, r4, r5, r6, r7, v0, v1, v2, v3, 0, 0, 0, 0] = *record else {
                return Err(Error::UNKNOWN);
            };
            point.rate = u64::from_ne_bytes([r0, r1, r2, r3, r4, r5, r6, r7]);
            point.value = u32::from_ne_bytes([v0, v1, v2, v3]);
            if point.rate > CONFUCIUS_BANDWIDTH_MAX {
                return Err(POINT_RATE);
            }
        }
        self.function().map(drop)
    }
}

pub(crate) struct Edge {
    marker: Marker<KernelMemory>,
    packets: SkbQueue,
    held: Held,
    settings: Settings,
    marked: u32,
    unmarked: u32,
}

#[inline(never)]
fn new_marker(settings: &Settings, memory: &KernelMemory) -> Result<Marker<KernelMemory>, Error> {
    let table = Table::new_in(settings.buckets, memory).ok_or(Error::NO_MEMORY)?;
    let hasher = Hasher([(); 10].map(|()| qdisc::random()));
    let (config, function) = (settings.config(), settings.function()?);
    Ok(Marker::new(
        config,
        function,
        table,
        hasher,
        qdisc::random(),
    ))
}

impl Edge {
    fn take(&mut self) -> Option<Skb> {
        let skb = self.packets.pop()?;
        self.held.remove(skb.size());
        Some(skb)
    }

    fn trim(&mut self, limit: u32, mut drop: impl FnMut(Skb)) {
        for _ in limit..self.held.packets {
            if let Some(skb) = self.take() {
                drop(skb);
            }
        }
    }

    fn admit(&mut self, now: u64, mut skb: Skb) -> Result<(), Skb> {
        if self.held.packets >= self.settings.limit {
            return Err(skb);
        }
        let size = skb.size();
        let mark = |header: &mut [u8]| self.marker.mark(now, header, size);
        match skb.edit_header(mark) {
            Some(true) => count(&mut self.marked),
            Some(false) => count(&mut self.unmarked),
            // Unchanged, it might carry a value of its sender's.
            None => return Err(skb),
        }
        self.held.add(size);
        self.packets.push(skb);
        Ok(())
    }
}

#[vtable]
impl Qdisc for Edge {
    const NAME: &'static str = "csaqm_marker";
    const POLICY: &'static [&'static [Rule]] = &[POLICY];

    type Settings = Settings;
    /// A table of the new size; after the change, the old one.
    type Spare = Option<Table>;
    type Stats = tc_csaqm_marker_stats;
    type ClassStats = ();

    fn parse(settings: &mut Settings, attribute: Attribute<'_>) -> Result<(), Error> {
        let config = &mut settings.config;
        match attribute.kind {
            TCA_CSAQM_MARKER_POLICY => settings.policy = attribute.u32(),
            TCA_CSAQM_MARKER_FUNCTION => settings.parse_points(attribute.payload)?,
            TCA_CSAQM_MARKER_SUBSCRIBER => {
                config.subscriber = match attribute.u32() {
                    CSAQM_SUBSCRIBER_DSTHOST => Subscriber::DstHost,
                    CSAQM_SUBSCRIBER_SRCHOST => Subscriber::SrcHost,
                    CSAQM_SUBSCRIBER_FLOWS => Subscriber::Flow,
                    _ => Subscriber::Aggregate,
                };
            }
            TCA_CSAQM_MARKER_PREFIX4 => config.prefix4 = attribute.u32(),
            TCA_CSAQM_MARKER_PREFIX6 => config.prefix6 = attribute.u32(),
            TCA_CSAQM_MARKER_WINDOW => config.window_us = attribute.u32(),
            TCA_CSAQM_MARKER_BUCKETS => {
                settings.buckets = attribute.u32().next_multiple_of(marker::WAYS)
            }
            TCA_CSAQM_MARKER_LIMIT => settings.limit = attribute.u32(),
            _ => return Err(Error::UNKNOWN),
        }
        Ok(())
    }

    fn check(settings: &Settings) -> Result<(), Error> {
        settings.function().map(drop)
    }

    fn dump(settings: &Settings, writer: &mut Writer) {
        let config = &settings.config;
        let subscriber = match config.subscriber {
            Subscriber::DstHost => CSAQM_SUBSCRIBER_DSTHOST,
            Subscriber::SrcHost => CSAQM_SUBSCRIBER_SRCHOST,
            Subscriber::Flow => CSAQM_SUBSCRIBER_FLOWS,
            Subscriber::Aggregate => CSAQM_SUBSCRIBER_AGGREGATE,
        };
        writer.put(TCA_CSAQM_MARKER_POLICY, &settings.policy);
        writer.put(TCA_CSAQM_MARKER_SUBSCRIBER, &subscriber);
        writer.put(TCA_CSAQM_MARKER_PREFIX4, &config.prefix4);
        writer.put(TCA_CSAQM_MARKER_PREFIX6, &config.prefix6);
        writer.put(TCA_CSAQM_MARKER_WINDOW, &config.window_us);
        writer.put(TCA_CSAQM_MARKER_BUCKETS, &settings.buckets);
        writer.put(TCA_CSAQM_MARKER_LIMIT, &settings.limit);
        if settings.policy == CSAQM_POLICY_CUSTOM {
            let points = settings.points.map(|Point { rate, value }| tc_csaqm_point {
                rate,
                value,
                reserved: 0,
            });
            writer.put(
                TCA_CSAQM_MARKER_FUNCTION,
                points.get(..settings.point_count).unwrap_or_default(),
            );
        }
    }

    fn new(settings: &Settings, memory: &KernelMemory) -> impl Init<Self, Error> {
        try_init!(Self {
            marker: new_marker(settings, memory)?,
            packets: SkbQueue::default(),
            held: Held::default(),
            marked: 0,
            unmarked: 0,
            settings: *settings,
        }? Error)
    }

    fn settings(&self) -> Settings {
        self.settings
    }

    fn prepare(
        old: &Settings,
        new: &Settings,
        memory: &KernelMemory,
    ) -> Result<Self::Spare, Error> {
        (new.buckets != old.buckets)
            .then(|| Table::new_in(new.buckets, memory).ok_or(Error::NO_MEMORY))
            .transpose()
    }

    fn change(&mut self, settings: &Settings, spare: &mut Self::Spare, ledger: &mut Ledger<'_>) {
        if let Some(table) = spare {
            self.marker.swap_table(table);
        }
        if let Ok(function) = settings.function() {
            self.marker.configure(settings.config(), function);
        }
        self.settings = *settings;
        self.trim(settings.limit, |skb| {
            ledger.drop(skb, DropReason::Overlimit)
        });
    }

    /// Aggregates are always split: each segment needs a value of its own, and whatever split them
    /// later would count IPv4's identification up.
    fn enqueue(&mut self, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let (now, split) = (qdisc::now(), skb.is_aggregate());
        super::offer(skb, split, ledger, |skb| self.admit(now, skb))
    }

    fn dequeue(&mut self, _: &mut Ledger<'_>) -> Next {
        self.take().map_or(Next::Empty, Next::Packet)
    }

    fn reset(&mut self, ledger: &mut Ledger<'_>) {
        self.trim(0, |skb| ledger.discard(skb));
    }

    fn stats(&mut self) -> tc_csaqm_marker_stats {
        tc_csaqm_marker_stats {
            marked: self.marked,
            unmarked: self.unmarked,
            collisions: self.marker.collisions(),
        }
    }
}
