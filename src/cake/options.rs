// SPDX-License-Identifier: GPL-2.0

//! cake's options, to and from netlink.

use crate::qdisc::bindings::*;
use crate::qdisc::{Attribute, Error, Rule, Site, Writer};
use crate::sched::acks::AckFilter;
use crate::sched::arith::saturate;
use crate::sched::confucius::{Diffserv, FlowMode};
use crate::sched::shaper::Framing;
use crate::settings::{choice, number, Isolation, Settings};

// In the order of cake's numbers.
const DIFFSERV: [Diffserv; 5] = [
    Diffserv::Three,
    Diffserv::Four,
    Diffserv::Eight,
    Diffserv::BestEffort,
    Diffserv::Precedence,
];
const ISOLATION: [Isolation; 8] = [
    Isolation::FlowBlind,
    Isolation::SrcHost,
    Isolation::DstHost,
    Isolation::Hosts,
    Isolation::Flows(FlowMode::Flows),
    Isolation::Flows(FlowMode::DualSrcHost),
    Isolation::Flows(FlowMode::DualDstHost),
    Isolation::Flows(FlowMode::TripleIsolate),
];
const FRAMING: [Framing; 3] = [Framing::None, Framing::Atm, Framing::Ptm];
const ACK_FILTER: [AckFilter; 3] = [AckFilter::Off, AckFilter::On, AckFilter::Aggressive];

/// cake's default `memlimit` holds four round trips, but no less than this,
const LEAST_MEMORY: u64 = 4 << 20;
/// and no more than so many of the device's longest packets.
const MOST_PACKETS: u64 = 10_240;

const fn any(kind: u32) -> Rule {
    Rule::u32(kind, 0..=u32::MAX, c"An option of cake must have 32 bits")
}

#[rustfmt::skip]
pub(super) const POLICY: &[Rule] = &[
    Rule::u64(CAKE_BASE_RATE64, 0..=u64::MAX, c"bandwidth must have 64 bits"),
    Rule::u32(CAKE_DIFFSERV_MODE, 0..=4, c"diffserv mode must be from 0 to 4"),
    Rule::u32(CAKE_ATM, 0..=2, c"atm mode must be from 0 to 2"),
    Rule::u32(CAKE_FLOW_MODE, 0..=7, c"flow mode must be from 0 to 7"),
    Rule::u32(CAKE_ACK_FILTER, 0..=2, c"ack filter must be from 0 to 2"),
    Rule::i32(CAKE_OVERHEAD, -32768..=32767, c"overhead must be from -32768 to 32767 bytes"),
    Rule::u32(CAKE_MPU, 0..=65535, c"mpu must be from 0 to 65535 bytes"),
    any(CAKE_RTT), any(CAKE_TARGET), any(CAKE_AUTORATE), any(CAKE_MEMORY), any(CAKE_NAT),
    any(CAKE_RAW), any(CAKE_WASH), any(CAKE_INGRESS), any(CAKE_SPLIT_GSO), any(CAKE_FWMARK),
];

#[derive(Clone, Copy)]
pub(crate) struct Options {
    pub(super) settings: Settings,
    /// tc derives it from the round trip, as our AQM does its own target. It is only shown again.
    pub(super) target_us: u32,
    /// Whether this request has said `raw`, which outranks an overhead before or after it.
    said_raw: bool,
}

impl Default for Options {
    fn default() -> Self {
        let mut settings = Settings::default();
        (settings.config.diffserv, settings.config.metered) = (Diffserv::Three, true);
        Self::new(settings, 5000)
    }
}

impl Options {
    pub(super) fn new(settings: Settings, target_us: u32) -> Self {
        Self {
            settings,
            target_us,
            said_raw: false,
        }
    }

    pub(super) fn parse(&mut self, attribute: Attribute<'_>) -> Result<(), Error> {
        let (settings, value, flag) = (&mut self.settings, attribute.u32(), attribute.flag());
        let config = &mut settings.config;
        match attribute.kind {
            CAKE_BASE_RATE64 => config.line.rate = attribute.u64(),
            CAKE_DIFFSERV_MODE => config.diffserv = choice(&DIFFSERV, value)?,
            CAKE_ATM => config.line.framing = choice(&FRAMING, value)?,
            CAKE_FLOW_MODE => settings.isolation = choice(&ISOLATION, value)?,
            CAKE_OVERHEAD => {
                (config.line.overhead, config.line.raw) = (attribute.i32(), self.said_raw)
            }
            CAKE_RAW => (config.line.raw, self.said_raw) = (true, true),
            CAKE_RTT => config.rtt_us = value.max(1),
            CAKE_TARGET => self.target_us = value.max(1),
            CAKE_AUTORATE => config.autorate = flag,
            CAKE_MEMORY => settings.memlimit = value,
            CAKE_NAT => config.nat = flag,
            CAKE_WASH => settings.wash = flag,
            CAKE_MPU => config.line.mpu = value,
            CAKE_INGRESS => config.line.ingress = flag,
            CAKE_ACK_FILTER => config.ack_filter = choice(&ACK_FILTER, value)?,
            CAKE_SPLIT_GSO => settings.split_gso = flag,
            CAKE_FWMARK => config.fwmark = value,
            _ => {}
        }
        Ok(())
    }

    /// cake limits only memory.
    pub(super) fn complete(&mut self, site: &Site) {
        let (settings, wishes) = (&mut self.settings, site.wishes());
        let rate = settings.for_scheduler().line.rate;
        let config = &mut settings.config;
        let is_watched = wishes.watches != 0 && !config.autorate;
        // Its tools could not act on a refusal, so `cake_mq` keeps its rate.
        config.auto = (wishes.follows != 0 || is_watched) && rate > 0 && !site.is_one_of_many;
        let bound = if config.auto && is_watched { rate } else { 0 };
        (config.bounds.floor, config.bounds.ceiling) = (bound, bound);
        (config.reserve, settings.pair) = (wishes.reserve, wishes.pair);
        let wanted = match settings.config.line.rate {
            0 => u64::MAX,
            _ => (4 * settings.for_scheduler().bytes_in_flight()).max(LEAST_MEMORY),
        };
        let memlimit = saturate(wanted.min(MOST_PACKETS * u64::from(site.mtu)));
        settings.complete(site, CONFUCIUS_LIMIT_MAX, memlimit);
    }

    pub(super) fn dump(&self, writer: &mut Writer) {
        let settings = &self.settings;
        let (config, line) = (&settings.config, &settings.config.line);
        writer.put(CAKE_BASE_RATE64, &line.rate);
        writer.put(CAKE_OVERHEAD, &line.overhead);
        if line.raw {
            writer.put(CAKE_RAW, &0_u32);
        }
        for (kind, value) in [
            (CAKE_DIFFSERV_MODE, number(&DIFFSERV, config.diffserv)),
            (CAKE_ATM, number(&FRAMING, line.framing)),
            (CAKE_FLOW_MODE, number(&ISOLATION, settings.isolation)),
            (CAKE_RTT, settings.config.rtt_us),
            (CAKE_TARGET, self.target_us),
            (CAKE_AUTORATE, config.autorate.into()),
            (CAKE_MEMORY, settings.memlimit),
            (CAKE_NAT, settings.config.nat.into()),
            (CAKE_WASH, settings.wash.into()),
            (CAKE_MPU, line.mpu),
            (CAKE_INGRESS, line.ingress.into()),
            (CAKE_ACK_FILTER, number(&ACK_FILTER, config.ack_filter)),
            (CAKE_SPLIT_GSO, settings.split_gso.into()),
            (CAKE_FWMARK, config.fwmark),
        ] {
            writer.put(kind, &value);
        }
    }
}
