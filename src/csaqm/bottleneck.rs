// SPDX-License-Identifier: GPL-2.0

//! The csaqm qdisc: the queue and the shaper.

use crate::qdisc::bindings::*;
use crate::qdisc::{
    self, try_init, vtable, Attribute, Error, Init, KernelMemory, Ledger, Next, Qdisc, Rule, Skb,
    Writer,
};
use crate::sched::csaqm::field;
use crate::sched::csaqm::queue::{Config, Csaqm};
use crate::sched::packet::{DropReason, Packet};
use crate::sched::shaper::{Line, Shaper};

const BANDWIDTH: &core::ffi::CStr = c"bandwidth must be from 8Kbit to 400Gbit, or unlimited";

#[rustfmt::skip]
const POLICY: &[Rule] = &[
    // `check` holds it to its least, since a policy's range can have no gap.
    Rule::u64(TCA_CONFUCIUS_BANDWIDTH, 0..=CONFUCIUS_BANDWIDTH_MAX, BANDWIDTH),
    Rule::u32(TCA_CONFUCIUS_MEMLIMIT, CONFUCIUS_MEMLIMIT_MIN..=CONFUCIUS_MEMLIMIT_MAX,
        c"memlimit must be from 16Kb to 1Gb"),
    Rule::u32(TCA_CSAQM_THRESHOLD, CSAQM_THRESHOLD_MIN..=CSAQM_THRESHOLD_MAX,
        c"threshold must be from 100us to 10s"),
    // `check` holds it to the threshold, and so to its least.
    Rule::u32(TCA_CSAQM_MAX_DELAY, 0..=CSAQM_MAX_DELAY_MAX, c"maxdelay must be at most 60s"),
    Rule::u32(TCA_CSAQM_UPDATE, CSAQM_UPDATE_MIN..=CSAQM_UPDATE_MAX,
        c"update must be from 10us to 1s"),
];

#[derive(Clone, Copy, Default)]
pub(crate) struct Settings {
    config: Config,
    line: Line,
    keep_aggregates: bool,
    wash: bool,
}

pub(crate) struct Bottleneck {
    queue: Csaqm<Skb, KernelMemory>,
    shaper: Shaper,
    settings: Settings,
}

#[inline(never)]
fn new_queue(settings: &Settings, memory: &KernelMemory) -> Option<Csaqm<Skb, KernelMemory>> {
    let mut queue = Csaqm::new_in(settings.config, qdisc::random(), memory)?;
    queue.configure(settings.config, settings.line.rate, &mut drop);
    Some(queue)
}

#[vtable]
impl Qdisc for Bottleneck {
    const NAME: &'static str = "csaqm";
    const POLICY: &'static [&'static [Rule]] =
        &[POLICY, crate::line::POLICY, crate::line::QUEUE_POLICY];

    type Settings = Settings;
    type Spare = ();
    type Stats = tc_csaqm_stats;
    type ClassStats = ();

    fn parse(settings: &mut Settings, attribute: Attribute<'_>) -> Result<(), Error> {
        let config = &mut settings.config;
        match attribute.kind {
            TCA_CSAQM_THRESHOLD => config.threshold_us = attribute.u32(),
            TCA_CSAQM_MAX_DELAY => config.max_delay_us = attribute.u32(),
            TCA_CSAQM_UPDATE => config.update_us = attribute.u32(),
            TCA_CONFUCIUS_LIMIT => config.limit = attribute.u32(),
            TCA_CONFUCIUS_MEMLIMIT => config.memlimit = attribute.u32(),
            TCA_CONFUCIUS_ECN => config.ecn = attribute.flag(),
            TCA_CONFUCIUS_WASH => settings.wash = attribute.flag(),
            TCA_CONFUCIUS_SPLIT_GSO => settings.keep_aggregates = !attribute.flag(),
            _ => crate::line::parse(&mut settings.line, attribute)?,
        }
        Ok(())
    }

    fn check(Settings { config, line, .. }: &Settings) -> Result<(), Error> {
        if (1..config.threshold_us).contains(&config.max_delay_us) {
            Err(Error::invalid(c"maxdelay must not be below the threshold"))
        } else if (1..CONFUCIUS_BANDWIDTH_MIN.into()).contains(&line.rate) {
            Err(Error::invalid(BANDWIDTH))
        } else if line.ingress {
            Err(Error::invalid(c"csaqm has no ingress mode"))
        } else {
            Ok(())
        }
    }

    fn dump(settings: &Settings, writer: &mut Writer) {
        crate::line::dump(&settings.line, writer);
        let config = &settings.config;
        writer.put(TCA_CSAQM_THRESHOLD, &config.threshold_us);
        writer.put(TCA_CSAQM_MAX_DELAY, &config.max_delay_us);
        writer.put(TCA_CSAQM_UPDATE, &config.update_us);
        writer.put(TCA_CONFUCIUS_LIMIT, &config.limit);
        writer.put(TCA_CONFUCIUS_MEMLIMIT, &config.memlimit);
        writer.put(TCA_CONFUCIUS_ECN, &u32::from(config.ecn));
        writer.put(TCA_CONFUCIUS_WASH, &u32::from(settings.wash));
        writer.put(
            TCA_CONFUCIUS_SPLIT_GSO,
            &u32::from(!settings.keep_aggregates),
        );
    }

    fn new(settings: &Settings, memory: &KernelMemory) -> impl Init<Self, Error> {
        let mut shaper = Shaper::default();
        shaper.set_line(qdisc::now(), settings.line);
        try_init!(Self {
            queue: new_queue(settings, memory).ok_or(Error::NO_MEMORY)?,
            shaper: shaper,
            settings: *settings,
        }? Error)
    }

    fn settings(&self) -> Settings {
        self.settings
    }

    fn change(&mut self, settings: &Settings, (): &mut (), ledger: &mut Ledger<'_>) {
        self.settings = *settings;
        self.shaper.set_line(qdisc::now(), settings.line);
        let mut drop = |skb| ledger.drop(skb, DropReason::Overlimit);
        self.queue
            .configure(settings.config, settings.line.rate, &mut drop);
    }

    #[inline(always)]
    fn enqueue(&mut self, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let now = qdisc::now();
        if self.shaper.is_on() && self.queue.held().packets == 0 {
            self.shaper.wake(now);
        }
        // Read first, since splitting counts IPv4's identification up.
        let value = skb.with_header(field::read);
        let split = skb.is_aggregate()
            && !self.settings.keep_aggregates
            && ledger.should_split(&skb, self.queue.rate());
        super::offer(skb, split, ledger, |skb| {
            self.queue.enqueue(now, skb, value)
        })
    }

    #[inline(always)]
    fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next {
        let now = qdisc::now();
        if let Some(until) = self.shaper.wait_until(now) {
            return Next::Wait(until);
        }
        self.queue
            .dequeue(now, &mut |skb| ledger.drop(skb, DropReason::Congested))
            .map_or(Next::Empty, |mut skb| {
                if self.settings.wash {
                    // If memory is too short to change it, it is better sent as it is.
                    let _ = skb.edit_header(field::clear);
                }
                if self.shaper.is_on() {
                    self.shaper.sent(now, skb.segments());
                }
                Next::Packet(skb)
            })
    }

    fn reset(&mut self, ledger: &mut Ledger<'_>) {
        self.queue.clear(&mut |skb| ledger.discard(skb));
    }

    fn stats(&mut self) -> tc_csaqm_stats {
        let stats = self.queue.stats();
        tc_csaqm_stats {
            rate: stats.rate,
            threshold_value: stats.threshold_value,
            delay_us: stats.delay_us,
            memory_used: stats.memory_used,
            ecn_marks: stats.counters.ecn_marks,
            aqm_drops: stats.counters.aqm_drops,
            pushout_drops: stats.counters.pushout_drops,
            overlimit_drops: stats.counters.overlimit_drops,
            unmarked: stats.counters.unmarked,
        }
    }
}
