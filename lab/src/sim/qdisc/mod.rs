// SPDX-License-Identifier: GPL-2.0-only
//! The qdiscs of the simulation: the real scheduler, and small models of what stands around it.

mod cake;
mod codel;
mod fifo;
mod flows;
mod fq_codel;
mod htb;
mod options;
mod ours;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::{Context, Result, bail};
use sched::shaper::{MAX_RATE, MIN_RATE};

use super::packet::{LINK_HEADER, Packet};
use crate::net::qdisc::{Bottleneck, kind};
use crate::run::Hop;
use cake::Cake;
use fifo::Fifo;
use fq_codel::FqCodel;
use htb::Htb;
use options::Options;
use ours::Confucius;
pub use ours::Router;

#[allow(clippy::large_enum_variant)] // It is returned and taken apart at once, never stored.
pub enum Next {
    Packet(Packet),
    /// Nothing before this time, unless another packet comes.
    Wait(Duration),
}

/// How a qdisc regards a flow.
#[derive(Clone, Debug)]
pub struct Standing {
    pub ends: sched::flowkey::Endpoints,
    pub class: String,
    pub protected: bool,
}

pub trait Qdisc {
    fn enqueue(&mut self, now: Duration, packet: Packet, dropped: &mut Vec<Packet>);

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next;

    /// Gives its own shaper a rate in bit/s.
    fn set_rate(&mut self, _now: Duration, _rate: u64, _dropped: &mut Vec<Packet>) {}

    /// The rate in bit/s that it has chosen for itself, if any.
    fn followed_rate(&self) -> Option<u64> {
        None
    }

    /// Asking must not change the run.
    fn standings(&mut self) -> Vec<Standing> {
        Vec::new()
    }
}

/// What the lab would set up with tc at `rate` bit/s.
pub fn build(
    bottleneck: &Bottleneck,
    rate: u64,
    seed: u64,
    router: &Router,
) -> Result<Box<dyn Qdisc>> {
    let settings = bottleneck.settings(rate);
    let shapes = bottleneck.own_shaper && matches!(kind(&settings), "confucius" | "cake");
    let options = || -> Result<_> {
        let mut options = Options::parse(&settings).with_context(|| settings.clone())?;
        if shapes && !options.config.auto {
            options.config.line.rate = (rate / 8).clamp(MIN_RATE, MAX_RATE);
        }
        Ok(options)
    };
    let frame = bottleneck.mtu + LINK_HEADER;
    let qdisc: Box<dyn Qdisc> = match kind(&settings) {
        "confucius" => Box::new(Confucius::new(options()?, seed, router)?),
        "cake" => Box::new(Cake::new(options()?, frame, seed)),
        "fq_codel" => Box::new(FqCodel::new(options()?, frame, seed)),
        "pfifo" => Box::new(Fifo::packets(options()?.config.limit)),
        _ => bail!(
            "the simulation has no model of {}, only of confucius, cake, fq_codel and pfifo",
            bottleneck.qdisc
        ),
    };
    Ok(match shapes {
        true => qdisc,
        false => Box::new(Htb::new(qdisc, rate, frame)),
    })
}

/// A provider's FIFO, or any other that is not under test.
pub fn fifo(hop: Hop, mtu: u32) -> Box<dyn Qdisc> {
    let fifo = Box::new(Fifo::bytes(hop.bytes));
    Box::new(Htb::new(fifo, hop.rate, mtu + LINK_HEADER))
}

fn time_to_send(bytes: u32, rate: u64) -> Duration {
    Duration::from_nanos(u64::from(bytes) * 8_000_000_000 / rate)
}
