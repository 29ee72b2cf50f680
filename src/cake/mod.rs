// SPDX-License-Identifier: GPL-2.0

//! The engine behind cake's netlink interface.

mod options;
mod stats;

use crate::engine::{Engine, Report, Spare};
use crate::qdisc::bindings::{
    tc_confucius_flow_stats, TCA_CAKE_STATS_CONFUCIUS_FLOW, TCA_CAKE_STATS_CONFUCIUS_QDISC,
};
use crate::qdisc::{
    try_init, vtable, Attribute, ClassView, Error, Init, KernelMemory, Ledger, Next, Qdisc, Rule,
    Site, Skb, Writer,
};
use options::Options;

pub(crate) struct Cake {
    engine: Engine,
    target_us: u32,
}

/// Kept apart, since they take much of a stack frame.
#[inline(never)]
fn write_own_stats(report: &Report<'_>, writer: &mut Writer) {
    writer.put(TCA_CAKE_STATS_CONFUCIUS_QDISC, &crate::stats::of(report));
}

#[vtable]
impl Qdisc for Cake {
    const NAME: &'static str = "cake";
    const MULTIQUEUE_NAME: &'static str = "cake_mq";
    const STANDS_IN: bool = true;
    const TAKES_FILTERS: bool = true;
    const POLICY: &'static [&'static [Rule]] = &[options::POLICY];
    const STRICT: bool = false;

    type Settings = Options;
    type Spare = Spare;
    type Stats = ();
    type ClassStats = tc_confucius_flow_stats;

    fn parse(options: &mut Options, attribute: Attribute<'_>) -> Result<(), Error> {
        options.parse(attribute)
    }

    fn complete(options: &mut Options, site: &Site) {
        options.complete(site);
    }

    fn check(options: &Options) -> Result<(), Error> {
        options.settings.check()
    }

    fn dump(options: &Options, writer: &mut Writer) {
        options.dump(writer);
    }

    fn new(options: &Options, memory: &KernelMemory) -> impl Init<Self, Error> {
        try_init!(Self {
            engine: Engine::new(&options.settings, memory)?,
            target_us: options.target_us,
        }? Error)
    }

    fn settings(&self) -> Options {
        Options::new(self.engine.settings(), self.target_us)
    }

    fn prepare(old: &Options, new: &Options, memory: &KernelMemory) -> Result<Spare, Error> {
        Engine::prepare(&old.settings, &new.settings, memory)
    }

    fn change(&mut self, options: &Options, spare: &mut Spare, ledger: &mut Ledger<'_>) {
        self.target_us = options.target_us;
        self.engine.change(&options.settings, spare, ledger);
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

    fn stats(&mut self) {}

    fn write_stats(&mut self, writer: &mut Writer) {
        let settings = self.engine.settings();
        let report = self.engine.report();
        stats::write(&report, &settings.config, writer);
        write_own_stats(&report, writer);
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

    /// cake's own figures for a flow are the state of its scheduler and AQM, which ours lack.
    fn write_class_stats(flow: &tc_confucius_flow_stats, writer: &mut Writer) {
        writer.put(TCA_CAKE_STATS_CONFUCIUS_FLOW, flow);
    }
}
