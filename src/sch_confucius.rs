// SPDX-License-Identifier: GPL-2.0

//! The confucius qdisc: joins the scheduler and the shaper to the kernel.

#![deny(unsafe_code)]

mod link;
mod options;
#[allow(dead_code, unsafe_code)] // Every module has all of the wrapper, and uses a part.
mod qdisc;
#[allow(dead_code, unreachable_pub, unused_imports)] // Likewise; and Cargo exports it.
mod sched;

use options::Settings;
use qdisc::bindings::{self as uapi, tc_confucius_flow_stats, tc_confucius_qdisc_stats};
use qdisc::{
    try_init, vtable, Attribute, ClassView, Error, Init, KernelMemory, Ledger, Next, Owned, Qdisc,
    Rule, Skb, Writer,
};
use sched::confucius::{self, Config, Shaped};
use sched::flowkey::Hasher;
use sched::packet::{DropReason, Held, Packet, Queue};
use sched::shaper::Shaper;

qdisc::qdisc_module! {
    name: "sch_confucius",
    description: "Flow queueing that keeps calls smooth through bursts of new flows",
    alias: ["net-sch-confucius"],
    qdiscs: [Confucius],
}

type Scheduler = sched::confucius::Scheduler<Skb, KernelMemory>;

struct Confucius {
    queue: Shaped<Owned<Scheduler>>,
    split_gso: bool,
    wash: bool,
}

#[inline(never)]
fn new_scheduler(config: Config, memory: &KernelMemory) -> Result<Owned<Scheduler>, Error> {
    let hasher = Hasher([(); 10].map(|()| qdisc::random()));
    let scheduler = Scheduler::new_in(config, hasher, memory).ok_or(Error::NO_MEMORY)?;
    Owned::new(scheduler, memory)
}

fn discard<'a, 'b>(ledger: &'a mut Ledger<'b>) -> impl FnMut(Skb, DropReason) + use<'a, 'b> {
    |skb, reason| ledger.drop(skb, reason)
}

impl Confucius {
    /// Without a shaper, the throughput is all that is known of the link. It errs on the low side.
    fn rate(&self) -> u64 {
        match self.queue.shaper.link().rate {
            0 => self.queue.scheduler.throughput(),
            rate => rate,
        }
    }

    /// Kept apart, because its loop would cost every other packet registers.
    #[inline(never)]
    fn enqueue_segments(&mut self, now: u64, hash: u32, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let Some(mut segments) = ledger.split(skb) else {
            return true;
        };
        let (mut lost, mut discard) = (false, discard(ledger));
        while let Some(skb) = segments.pop() {
            lost |= self.queue.enqueue(now, hash, skb, &mut discard);
        }
        lost
    }
}

#[vtable]
impl Qdisc for Confucius {
    const NAME: &'static str = "confucius";
    const POLICY: &'static [&'static [Rule]] = &[options::POLICY, link::POLICY, link::QUEUE_POLICY];

    type Settings = Settings;
    /// A scheduler with a table of the new size; after the change, the old one.
    type Spare = Option<Owned<Scheduler>>;
    type Stats = tc_confucius_qdisc_stats;
    type ClassStats = tc_confucius_flow_stats;

    fn parse(settings: &mut Settings, attribute: Attribute<'_>) -> Result<(), Error> {
        settings.parse(attribute)
    }

    fn dump(settings: &Settings, writer: &mut Writer) {
        settings.dump(writer);
    }

    fn new(settings: &Settings, memory: &KernelMemory) -> impl Init<Self, Error> {
        let mut shaper = Shaper::default();
        shaper.set_link(qdisc::now(), settings.link);
        try_init!(Self {
            queue: Shaped {
                scheduler: new_scheduler(settings.for_scheduler(), memory)?,
                shaper,
            },
            split_gso: settings.split_gso,
            wash: settings.wash,
        }? Error)
    }

    fn settings(&self) -> Settings {
        Settings {
            config: *self.queue.scheduler.config(),
            link: *self.queue.shaper.link(),
            split_gso: self.split_gso,
            wash: self.wash,
        }
    }

    fn prepare(
        old: &Settings,
        new: &Settings,
        memory: &KernelMemory,
    ) -> Result<Self::Spare, Error> {
        let buckets = new.config.buckets;
        let resized = || {
            new_scheduler(
                Config {
                    buckets,
                    ..old.config
                },
                memory,
            )
        };
        (buckets != old.config.buckets).then(resized).transpose()
    }

    fn change(&mut self, settings: &Settings, spare: &mut Self::Spare, ledger: &mut Ledger<'_>) {
        let now = qdisc::now();
        if let Some(resized) = spare {
            resized.take_over(now, &mut self.queue.scheduler);
            core::mem::swap(resized, &mut self.queue.scheduler);
        }
        self.queue
            .scheduler
            .configure(settings.for_scheduler(), &mut discard(ledger));
        self.queue.shaper.set_link(now, settings.link);
        (self.split_gso, self.wash) = (settings.split_gso, settings.wash);
    }

    #[inline(always)]
    fn enqueue(&mut self, mut skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let now = qdisc::now();
        if self.wash {
            skb.clear_dscp();
        }
        let hash = skb.flow_hash(self.queue.scheduler.hasher());
        if skb.is_aggregate() && self.split_gso && ledger.should_split(&skb, self.rate()) {
            return self.enqueue_segments(now, hash, skb, ledger);
        }
        let mut discard = discard(ledger);
        self.queue.enqueue(now, hash, skb, &mut discard)
    }

    #[inline(always)]
    fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next {
        match self.queue.dequeue(qdisc::now(), &mut discard(ledger)) {
            confucius::Next::Packet(skb) => Next::Packet(skb),
            confucius::Next::Wait(until) => Next::Wait(until),
        }
    }

    fn reset(&mut self, ledger: &mut Ledger<'_>) {
        self.queue.scheduler.purge(|skb| ledger.discard(skb));
    }

    fn stats(&mut self) -> tc_confucius_qdisc_stats {
        let stats = self.queue.scheduler.stats(qdisc::now());
        let counters = stats.counters;
        tc_confucius_qdisc_stats {
            type_: uapi::CONFUCIUS_XSTATS_QDISC,
            memory_used: stats.memory_used,
            classes: stats.classes.map(|class| uapi::tc_confucius_class_stats {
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
            protected_flows: stats.protected_flows,
            guard_episodes: stats.guard.episodes,
            guard_packets: stats.guard.packets,
            protections_won: stats.guard.protections_won,
            protections_lost: stats.guard.protections_lost,
            missed_deadlines: stats.guard.missed_deadlines,
            held_handshakes: stats.guard.held_handshakes,
            l4s_marks: counters.l4s_marks,
            backlogged_flows: stats.backlogged_flows,
        }
    }

    fn classes(&self) -> u32 {
        self.queue.scheduler.config().buckets
    }

    fn class(&mut self, index: u32) -> Option<ClassView<tc_confucius_flow_stats>> {
        let flow = self
            .queue
            .scheduler
            .flow_stats(qdisc::now(), index as usize)?;
        let ends = flow.endpoints.unwrap_or_default();
        let bytes = |address: [u32; 4]| {
            core::array::from_fn(|at| address[at / 4 % 4].to_ne_bytes()[at % 4])
        };
        Some(ClassView {
            held: Held {
                packets: flow.packets,
                bytes: flow.backlog,
            },
            stats: tc_confucius_flow_stats {
                type_: uapi::CONFUCIUS_XSTATS_FLOW,
                queue: flow.class as u32,
                rate: flow.rate,
                is_protected: flow.protected.into(),
                weight: flow.weight,
                delay_us: flow.delay_us,
                age_ms: flow.age_ms,
                ip_version: ends.ip_version,
                protocol: ends.protocol,
                reason: flow.reason as u16,
                sport: ends.sport,
                dport: ends.dport,
                src: bytes(ends.src),
                dst: bytes(ends.dst),
            },
        })
    }
}
