// SPDX-License-Identifier: GPL-2.0

//! The confucius qdisc's options, to and from netlink.

use crate::qdisc::bindings::*;
use crate::qdisc::{Attribute, Error, Rule, Writer};
use crate::sched::confucius::{Config, FlowMode};
use crate::sched::shaper::Link;

#[rustfmt::skip]
pub(crate) const POLICY: &[Rule] = &[
    Rule::u32(TCA_CONFUCIUS_LAMBDA, CONFUCIUS_LAMBDA_MIN..=CONFUCIUS_LAMBDA_MAX,
        c"lambda must be from 0.00001 to 1 per ms"),
    Rule::u32(TCA_CONFUCIUS_INTERVAL, CONFUCIUS_INTERVAL_MIN..=CONFUCIUS_INTERVAL_MAX,
        c"interval must be from 1ms to 10s"),
    Rule::u32(TCA_CONFUCIUS_BUCKETS, CONFUCIUS_BUCKETS_MIN..=CONFUCIUS_BUCKETS_MAX,
        c"buckets must be from 8 to 32768"),
    Rule::flag(TCA_CONFUCIUS_GUARD, c"guard must be 0 or 1"),
    Rule::flag(TCA_CONFUCIUS_AQM, c"aqm must be 0 or 1"),
    Rule::u32(TCA_CONFUCIUS_FLOW_MODE, 0..=CONFUCIUS_FLOW_TRIPLE_ISOLATE,
        c"flow mode must be from 0 to 3"),
    Rule::flag(TCA_CONFUCIUS_NAT, c"nat must be 0 or 1"),
    Rule::u32(TCA_CONFUCIUS_RTT, CONFUCIUS_RTT_MIN..=CONFUCIUS_RTT_MAX,
        c"rtt must be from 100us to 3600s"),
    Rule::u32(TCA_CONFUCIUS_RESERVE, CONFUCIUS_RESERVE_MIN..=CONFUCIUS_RESERVE_MAX,
        c"reserve must be from 0 to 90 percent"),
    Rule::flag(TCA_CONFUCIUS_L4S, c"l4s must be 0 or 1"),
    Rule::u32(TCA_CONFUCIUS_CE_THRESHOLD, CONFUCIUS_CE_THRESHOLD_MIN..=CONFUCIUS_CE_THRESHOLD_MAX,
        c"ce_threshold must be from 1us to 1s"),
];

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    pub(crate) config: Config,
    pub(crate) link: Link,
    pub(crate) split_gso: bool,
    pub(crate) wash: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            config: Config::default(),
            link: Link::default(),
            split_gso: true,
            wash: false,
        }
    }
}

impl Settings {
    /// The scheduler's settings, with those that it takes from the shaper's.
    pub(crate) fn for_scheduler(&self) -> Config {
        Config {
            ingress: self.link.ingress,
            rate: self.link.rate,
            ..self.config
        }
    }

    pub(crate) fn parse(&mut self, attribute: Attribute<'_>) -> Result<(), Error> {
        let (config, link) = (&mut self.config, &mut self.link);
        match attribute.kind {
            TCA_CONFUCIUS_LAMBDA => config.lambda = attribute.u32(),
            TCA_CONFUCIUS_INTERVAL => config.interval_us = attribute.u32(),
            TCA_CONFUCIUS_LIMIT => config.limit = attribute.u32(),
            TCA_CONFUCIUS_BUCKETS => config.buckets = (attribute.u32() + 7) & !7,
            TCA_CONFUCIUS_MEMLIMIT => config.memlimit = attribute.u32(),
            TCA_CONFUCIUS_RTT => config.rtt_us = attribute.u32(),
            TCA_CONFUCIUS_FLOW_MODE => {
                config.flow_mode = match attribute.u32() {
                    CONFUCIUS_FLOW_FLOWS => FlowMode::Flows,
                    CONFUCIUS_FLOW_DUAL_SRCHOST => FlowMode::DualSrcHost,
                    CONFUCIUS_FLOW_DUAL_DSTHOST => FlowMode::DualDstHost,
                    _ => FlowMode::TripleIsolate,
                };
            }
            TCA_CONFUCIUS_RESERVE => config.reserve = attribute.u32(),
            TCA_CONFUCIUS_CE_THRESHOLD => config.ce_threshold_us = attribute.u32(),
            TCA_CONFUCIUS_L4S => config.l4s = attribute.flag(),
            TCA_CONFUCIUS_GUARD => config.guard = attribute.flag(),
            TCA_CONFUCIUS_AQM => config.aqm = attribute.flag(),
            TCA_CONFUCIUS_ECN => config.ecn = attribute.flag(),
            TCA_CONFUCIUS_NAT => config.nat = attribute.flag(),
            TCA_CONFUCIUS_SPLIT_GSO => self.split_gso = attribute.flag(),
            TCA_CONFUCIUS_WASH => self.wash = attribute.flag(),
            _ => crate::link::parse(link, attribute)?,
        }
        Ok(())
    }

    pub(crate) fn dump(&self, writer: &mut Writer) {
        let config = &self.config;
        let flow_mode = match config.flow_mode {
            FlowMode::Flows => CONFUCIUS_FLOW_FLOWS,
            FlowMode::DualSrcHost => CONFUCIUS_FLOW_DUAL_SRCHOST,
            FlowMode::DualDstHost => CONFUCIUS_FLOW_DUAL_DSTHOST,
            FlowMode::TripleIsolate => CONFUCIUS_FLOW_TRIPLE_ISOLATE,
        };
        for (kind, value) in [
            (TCA_CONFUCIUS_LAMBDA, config.lambda),
            (TCA_CONFUCIUS_INTERVAL, config.interval_us),
            (TCA_CONFUCIUS_LIMIT, config.limit),
            (TCA_CONFUCIUS_BUCKETS, config.buckets),
            (TCA_CONFUCIUS_MEMLIMIT, config.memlimit),
            (TCA_CONFUCIUS_GUARD, config.guard.into()),
            (TCA_CONFUCIUS_AQM, config.aqm.into()),
            (TCA_CONFUCIUS_ECN, config.ecn.into()),
            (TCA_CONFUCIUS_SPLIT_GSO, self.split_gso.into()),
            (TCA_CONFUCIUS_FLOW_MODE, flow_mode),
            (TCA_CONFUCIUS_NAT, config.nat.into()),
            (TCA_CONFUCIUS_RTT, config.rtt_us),
            (TCA_CONFUCIUS_WASH, self.wash.into()),
            (TCA_CONFUCIUS_RESERVE, config.reserve),
            (TCA_CONFUCIUS_L4S, config.l4s.into()),
            (TCA_CONFUCIUS_CE_THRESHOLD, config.ce_threshold_us),
        ] {
            writer.put(kind, &value);
        }
        crate::link::dump(&self.link, writer);
    }
}
