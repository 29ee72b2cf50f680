// SPDX-License-Identifier: GPL-2.0

//! The confucius qdisc's options, to and from netlink.

use crate::qdisc::bindings::*;
use crate::qdisc::{Attribute, Error, Writer};
use crate::sched::confucius::{Config, FlowMode};
use crate::sched::shaper::Link;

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
            TCA_CONFUCIUS_PAD => {}
            TCA_CONFUCIUS_LAMBDA => {
                let range = CONFUCIUS_LAMBDA_MIN..=CONFUCIUS_LAMBDA_MAX;
                config.lambda = attribute.u32(range, c"lambda must be from 0.00001 to 1 per ms")?;
            }
            TCA_CONFUCIUS_INTERVAL => {
                let range = CONFUCIUS_INTERVAL_MIN..=CONFUCIUS_INTERVAL_MAX;
                config.interval_us = attribute.u32(range, c"interval must be from 1ms to 10s")?;
            }
            TCA_CONFUCIUS_LIMIT => {
                let range = CONFUCIUS_LIMIT_MIN..=CONFUCIUS_LIMIT_MAX;
                config.limit = attribute.u32(range, c"limit must be from 1 to 1000000 packets")?;
            }
            TCA_CONFUCIUS_BUCKETS => {
                let range = CONFUCIUS_BUCKETS_MIN..=CONFUCIUS_BUCKETS_MAX;
                config.buckets =
                    (attribute.u32(range, c"buckets must be from 8 to 32768")? + 7) & !7;
            }
            TCA_CONFUCIUS_MEMLIMIT => {
                let range = CONFUCIUS_MEMLIMIT_MIN..=CONFUCIUS_MEMLIMIT_MAX;
                config.memlimit = attribute.u32(range, c"memlimit must be from 16Kb to 1Gb")?;
            }
            TCA_CONFUCIUS_RTT => {
                let range = CONFUCIUS_RTT_MIN..=CONFUCIUS_RTT_MAX;
                config.rtt_us = attribute.u32(range, c"rtt must be from 100us to 3600s")?;
            }
            TCA_CONFUCIUS_FLOW_MODE => {
                let range = 0..=CONFUCIUS_FLOW_TRIPLE_ISOLATE;
                config.flow_mode = match attribute.u32(range, c"flow mode must be from 0 to 3")? {
                    CONFUCIUS_FLOW_FLOWS => FlowMode::Flows,
                    CONFUCIUS_FLOW_DUAL_SRCHOST => FlowMode::DualSrcHost,
                    CONFUCIUS_FLOW_DUAL_DSTHOST => FlowMode::DualDstHost,
                    _ => FlowMode::TripleIsolate,
                };
            }
            TCA_CONFUCIUS_RESERVE => {
                let range = CONFUCIUS_RESERVE_MIN..=CONFUCIUS_RESERVE_MAX;
                config.reserve = attribute.u32(range, c"reserve must be from 0 to 90 percent")?;
            }
            TCA_CONFUCIUS_CE_THRESHOLD => {
                let range = CONFUCIUS_CE_THRESHOLD_MIN..=CONFUCIUS_CE_THRESHOLD_MAX;
                config.ce_threshold_us =
                    attribute.u32(range, c"ce_threshold must be from 1us to 1s")?;
            }
            TCA_CONFUCIUS_L4S => config.l4s = attribute.flag(c"l4s must be 0 or 1")?,
            TCA_CONFUCIUS_GUARD => config.guard = attribute.flag(c"guard must be 0 or 1")?,
            TCA_CONFUCIUS_AQM => config.aqm = attribute.flag(c"aqm must be 0 or 1")?,
            TCA_CONFUCIUS_ECN => config.ecn = attribute.flag(c"ecn must be 0 or 1")?,
            TCA_CONFUCIUS_NAT => config.nat = attribute.flag(c"nat must be 0 or 1")?,
            TCA_CONFUCIUS_SPLIT_GSO => {
                self.split_gso = attribute.flag(c"split-gso must be 0 or 1")?
            }
            TCA_CONFUCIUS_WASH => self.wash = attribute.flag(c"wash must be 0 or 1")?,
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
