// SPDX-License-Identifier: GPL-2.0

//! The confucius qdisc's options, to and from netlink.

use crate::qdisc::bindings::*;
use crate::qdisc::{Attribute, Error, Rule, Site, Writer};
use crate::sched::acks::AckFilter;
use crate::sched::confucius::{Diffserv, FlowMode};
use crate::settings::{choice, number, Isolation, Settings};

// In the order of their numbers in uapi.h.
const ISOLATION: [Isolation; 8] = [
    Isolation::Flows(FlowMode::Flows),
    Isolation::Flows(FlowMode::DualSrcHost),
    Isolation::Flows(FlowMode::DualDstHost),
    Isolation::Flows(FlowMode::TripleIsolate),
    Isolation::FlowBlind,
    Isolation::SrcHost,
    Isolation::DstHost,
    Isolation::Hosts,
];
const DIFFSERV: [Diffserv; 5] = [
    Diffserv::BestEffort,
    Diffserv::Three,
    Diffserv::Four,
    Diffserv::Eight,
    Diffserv::Precedence,
];
const ACK_FILTER: [AckFilter; 3] = [AckFilter::Off, AckFilter::On, AckFilter::Aggressive];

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
    Rule::u32(TCA_CONFUCIUS_FLOW_MODE, 0..=CONFUCIUS_FLOW_HOSTS,
        c"flowmode must be from 0 to 7"),
    Rule::flag(TCA_CONFUCIUS_NAT, c"nat must be 0 or 1"),
    Rule::u32(TCA_CONFUCIUS_RTT, 1..=u32::MAX, c"rtt must have 32 bits, and be at least 1us"),
    Rule::u64(TCA_CONFUCIUS_BANDWIDTH, 0..=u64::MAX, c"bandwidth must have 64 bits"),
    Rule::u32(TCA_CONFUCIUS_MEMLIMIT, 0..=u32::MAX, c"memlimit must have 32 bits"),
    Rule::u32(TCA_CONFUCIUS_RESERVE, CONFUCIUS_RESERVE_MIN..=CONFUCIUS_RESERVE_MAX,
        c"reserve must be from 0 to 90 percent"),
    Rule::flag(TCA_CONFUCIUS_L4S, c"l4s must be 0 or 1"),
    Rule::u32(TCA_CONFUCIUS_CE_THRESHOLD, CONFUCIUS_CE_THRESHOLD_MIN..=CONFUCIUS_CE_THRESHOLD_MAX,
        c"ce_threshold must be from 1us to 1s"),
    Rule::u32(TCA_CONFUCIUS_DIFFSERV, 0..=CONFUCIUS_DIFFSERV_PRECEDENCE,
        c"diffserv must be from 0 to 4"),
    Rule::u32(TCA_CONFUCIUS_FWMARK, 0..=u32::MAX, c"fwmark must have 32 bits"),
    Rule::u32(TCA_CONFUCIUS_ACK_FILTER, 0..=CONFUCIUS_ACK_FILTER_AGGRESSIVE,
        c"ack-filter must be from 0 to 2"),
    Rule::flag(TCA_CONFUCIUS_AUTORATE, c"autorate must be 0 or 1"),
    Rule::flag(TCA_CONFUCIUS_AUTO, c"auto must be 0 or 1"),
    Rule::u64(TCA_CONFUCIUS_FLOOR, 0..=CONFUCIUS_BANDWIDTH_MAX, c"floor must be at most 400Gbit"),
    Rule::u64(TCA_CONFUCIUS_CEILING, 0..=CONFUCIUS_BANDWIDTH_MAX, c"ceiling must be at most 400Gbit"),
    Rule::bytes(TCA_CONFUCIUS_PAIR, CONFUCIUS_PAIR_SIZE..=CONFUCIUS_PAIR_SIZE, c"pair must have 16 bytes"),
];

pub(crate) fn parse(settings: &mut Settings, attribute: Attribute<'_>) -> Result<(), Error> {
    let config = &mut settings.config;
    let (value, flag) = (attribute.u32(), attribute.flag());
    match attribute.kind {
        TCA_CONFUCIUS_LAMBDA => config.lambda = value,
        TCA_CONFUCIUS_INTERVAL => config.interval_us = value,
        TCA_CONFUCIUS_LIMIT => settings.limit = value,
        TCA_CONFUCIUS_BUCKETS => config.buckets = (value + 7) & !7,
        TCA_CONFUCIUS_MEMLIMIT => settings.memlimit = value,
        TCA_CONFUCIUS_RTT => config.rtt_us = value,
        TCA_CONFUCIUS_FLOW_MODE => settings.isolation = choice(&ISOLATION, value)?,
        TCA_CONFUCIUS_RESERVE => config.reserve = value,
        TCA_CONFUCIUS_CE_THRESHOLD => config.ce_threshold_us = value,
        TCA_CONFUCIUS_L4S => config.l4s = flag,
        TCA_CONFUCIUS_GUARD => config.guard = flag,
        TCA_CONFUCIUS_AQM => config.aqm = flag,
        TCA_CONFUCIUS_ECN => config.ecn = flag,
        TCA_CONFUCIUS_NAT => config.nat = flag,
        TCA_CONFUCIUS_SPLIT_GSO => settings.split_gso = flag,
        TCA_CONFUCIUS_WASH => settings.wash = flag,
        TCA_CONFUCIUS_DIFFSERV => config.diffserv = choice(&DIFFSERV, value)?,
        TCA_CONFUCIUS_FWMARK => config.fwmark = value,
        TCA_CONFUCIUS_ACK_FILTER => config.ack_filter = choice(&ACK_FILTER, value)?,
        TCA_CONFUCIUS_AUTORATE => config.autorate = flag,
        TCA_CONFUCIUS_AUTO => config.auto = flag,
        TCA_CONFUCIUS_FLOOR => config.bounds.floor = attribute.u64(),
        TCA_CONFUCIUS_CEILING => config.bounds.ceiling = attribute.u64(),
        TCA_CONFUCIUS_PAIR => {
            settings.pair = *attribute.payload.first_chunk().ok_or(Error::UNKNOWN)?
        }
        kind => {
            if kind == TCA_CONFUCIUS_BANDWIDTH {
                (config.auto, config.autorate) = (false, false);
            }
            crate::line::parse(&mut config.line, attribute)?;
        }
    }
    Ok(())
}

pub(crate) fn complete(settings: &mut Settings, site: &Site) {
    let (limit, memlimit) = settings.for_scheduler().default_limits();
    settings.complete(site, limit, memlimit);
}

pub(crate) fn dump(settings: &Settings, writer: &mut Writer) {
    let config = &settings.config;
    crate::line::dump(&config.line, writer);
    for (kind, value) in [
        (TCA_CONFUCIUS_LAMBDA, config.lambda),
        (TCA_CONFUCIUS_INTERVAL, config.interval_us),
        (TCA_CONFUCIUS_LIMIT, config.limit),
        (TCA_CONFUCIUS_BUCKETS, config.buckets),
        (TCA_CONFUCIUS_MEMLIMIT, config.memlimit),
        (TCA_CONFUCIUS_GUARD, config.guard.into()),
        (TCA_CONFUCIUS_AQM, config.aqm.into()),
        (TCA_CONFUCIUS_ECN, config.ecn.into()),
        (TCA_CONFUCIUS_SPLIT_GSO, settings.split_gso.into()),
        (
            TCA_CONFUCIUS_FLOW_MODE,
            number(&ISOLATION, settings.isolation),
        ),
        (TCA_CONFUCIUS_NAT, config.nat.into()),
        (TCA_CONFUCIUS_RTT, config.rtt_us),
        (TCA_CONFUCIUS_WASH, settings.wash.into()),
        (TCA_CONFUCIUS_RESERVE, config.reserve),
        (TCA_CONFUCIUS_L4S, config.l4s.into()),
        (TCA_CONFUCIUS_CE_THRESHOLD, config.ce_threshold_us),
        (TCA_CONFUCIUS_DIFFSERV, number(&DIFFSERV, config.diffserv)),
        (TCA_CONFUCIUS_FWMARK, config.fwmark),
        (
            TCA_CONFUCIUS_ACK_FILTER,
            number(&ACK_FILTER, config.ack_filter),
        ),
        (TCA_CONFUCIUS_AUTORATE, config.autorate.into()),
        (TCA_CONFUCIUS_AUTO, config.auto.into()),
    ] {
        writer.put(kind, &value);
    }
    writer.put(TCA_CONFUCIUS_FLOOR, &config.bounds.floor);
    writer.put(TCA_CONFUCIUS_CEILING, &config.bounds.ceiling);
    writer.put(TCA_CONFUCIUS_PAIR, settings.pair.as_slice());
}
