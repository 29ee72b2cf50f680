// SPDX-License-Identifier: GPL-2.0

//! The qdiscs `confucius` and `confucius_mq`.

#![deny(unsafe_code)]

mod engine;
mod line;
mod options;
#[allow(dead_code, unsafe_code)] // Every module has all of the wrapper, and uses a part.
mod qdisc;
#[allow(dead_code, unreachable_pub, unused_imports)] // Likewise; and Cargo exports it.
mod sched;
mod settings;
mod stats;

use engine::{Engine, Spare};
use qdisc::bindings::{tc_confucius_flow_stats, tc_confucius_qdisc_stats};
use qdisc::{
    try_init, vtable, Attribute, ClassView, Error, Init, KernelMemory, Ledger, Next, Qdisc, Rule,
    Site, Skb, Writer,
};
use settings::Settings;

qdisc::qdisc_module! {
    name: "sch_confucius",
    description: "Flow queueing that keeps calls smooth through bursts of new flows",
    // Older kernels ask for `sch_` and the qdisc's name.
    alias: ["net-sch-confucius", "net-sch-confucius_mq", "sch_confucius_mq"],
    qdiscs: [Confucius],
}

struct Confucius {
    engine: Engine,
}

#[vtable]
impl Qdisc for Confucius {
    const NAME: &'static str = "confucius";
    const MULTIQUEUE_NAME: &'static str = "confucius_mq";
    const TAKES_FILTERS: bool = true;
    const POLICY: &'static [&'static [Rule]] = &[options::POLICY, line::POLICY, line::QUEUE_POLICY];

    type Settings = Settings;
    type Spare = Spare;
    type Stats = tc_confucius_qdisc_stats;
    type ClassStats = tc_confucius_flow_stats;

    fn parse(settings: &mut Settings, attribute: Attribute<'_>) -> Result<(), Error> {
        options::parse(settings, attribute)
    }

    fn complete(settings: &mut Settings, site: &Site) {
        options::complete(settings, site);
    }

    fn check(settings: &Settings) -> Result<(), Error> {
        settings.check()
    }

    fn dump(settings: &Settings, writer: &mut Writer) {
        options::dump(settings, writer);
    }

    fn new(settings: &Settings, memory: &KernelMemory) -> impl Init<Self, Error> {
        try_init!(Self {
            engine: Engine::new(settings, memory)?,
        }? Error)
    }

    fn settings(&self) -> Settings {
        self.engine.settings()
    }

    fn prepare(old: &Settings, new: &Settings, memory: &KernelMemory) -> Result<Spare, Error> {
        Engine::prepare(old, new, memory)
    }

    fn change(&mut self, settings: &Settings, spare: &mut Spare, ledger: &mut Ledger<'_>) {
        self.engine.change(settings, spare, ledger);
    }

    #[inline(always)]
    fn enqueue(&mut self, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        self.engine.enqueue(skb, ledger)
    }

    #[inline(always)]
    fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next {
        self.engine.dequeue(ledger)
    }

    fn reset(&mut self, ledger: &mut Ledger<'_>) {
        self.engine.reset(ledger);
    }

    fn stats(&mut self) -> tc_confucius_qdisc_stats {
        stats::of(&self.engine.report())
    }

    fn classes(&self) -> u32 {
        self.engine.flows()
    }

    fn live_classes(&mut self, first: u32) -> u32 {
        self.engine.live_flows(first)
    }

    fn class(&mut self, index: u32) -> Option<ClassView<tc_confucius_flow_stats>> {
        self.engine.flow(index)
    }
}
