// SPDX-License-Identifier: GPL-2.0

//! The shaper's options, to and from netlink. Every qdisc that shapes gives them the same numbers.

use crate::qdisc::bindings::*;
use crate::qdisc::{Attribute, Error, Rule, Writer};
use crate::sched::shaper::{Framing, Line};

/// Each qdisc has its own rule for the bandwidth.
#[rustfmt::skip]
pub(crate) const POLICY: &[Rule] = &[
    Rule::pad(TCA_CONFUCIUS_PAD),
    Rule::i32(TCA_CONFUCIUS_OVERHEAD, CONFUCIUS_OVERHEAD_MIN..=CONFUCIUS_OVERHEAD_SUM_MAX as i32,
        c"overhead must be from -64 to 32767 bytes"),
    Rule::flag(TCA_CONFUCIUS_RAW, c"raw must be 0 or 1"),
    Rule::u32(TCA_CONFUCIUS_MPU, 0..=CONFUCIUS_MPU_MAX, c"mpu must be from 0 to 256 bytes"),
    Rule::u32(TCA_CONFUCIUS_FRAMING, 0..=CONFUCIUS_FRAMING_PTM, c"framing must be from 0 to 2"),
    Rule::flag(TCA_CONFUCIUS_INGRESS, c"ingress must be 0 or 1"),
];

/// Options of the queue behind the shaper, which each qdisc applies itself.
#[rustfmt::skip]
pub(crate) const QUEUE_POLICY: &[Rule] = &[
    Rule::u32(TCA_CONFUCIUS_LIMIT, CONFUCIUS_LIMIT_MIN..=CONFUCIUS_LIMIT_MAX,
        c"limit must be from 1 to 1000000 packets"),
    Rule::flag(TCA_CONFUCIUS_ECN, c"ecn must be 0 or 1"),
    Rule::flag(TCA_CONFUCIUS_SPLIT_GSO, c"split-gso must be 0 or 1"),
    Rule::flag(TCA_CONFUCIUS_WASH, c"wash must be 0 or 1"),
];

/// Applies an attribute that the qdisc does not know itself.
pub(crate) fn parse(line: &mut Line, attribute: Attribute<'_>) -> Result<(), Error> {
    match attribute.kind {
        TCA_CONFUCIUS_PAD => {}
        TCA_CONFUCIUS_BANDWIDTH => line.rate = attribute.u64(),
        TCA_CONFUCIUS_OVERHEAD => line.overhead = attribute.i32(),
        TCA_CONFUCIUS_MPU => line.mpu = attribute.u32(),
        TCA_CONFUCIUS_FRAMING => {
            line.framing = match attribute.u32() {
                CONFUCIUS_FRAMING_ATM => Framing::Atm,
                CONFUCIUS_FRAMING_PTM => Framing::Ptm,
                _ => Framing::None,
            };
        }
        TCA_CONFUCIUS_RAW => line.raw = attribute.flag(),
        TCA_CONFUCIUS_INGRESS => line.ingress = attribute.flag(),
        _ => return Err(Error::UNKNOWN),
    }
    Ok(())
}

/// Writes the options as `parse` reads them.
pub(crate) fn dump(line: &Line, writer: &mut Writer) {
    let framing = match line.framing {
        Framing::None => CONFUCIUS_FRAMING_NONE,
        Framing::Atm => CONFUCIUS_FRAMING_ATM,
        Framing::Ptm => CONFUCIUS_FRAMING_PTM,
    };
    writer.put(TCA_CONFUCIUS_BANDWIDTH, &line.rate);
    writer.put(TCA_CONFUCIUS_OVERHEAD, &line.overhead);
    writer.put(TCA_CONFUCIUS_RAW, &u32::from(line.raw));
    writer.put(TCA_CONFUCIUS_MPU, &line.mpu);
    writer.put(TCA_CONFUCIUS_FRAMING, &framing);
    writer.put(TCA_CONFUCIUS_INGRESS, &u32::from(line.ingress));
}
