// SPDX-License-Identifier: GPL-2.0-only
//! The words of a tc command that the simulation knows. It refuses the rest rather than guess.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use sched::acks::AckFilter;
use sched::confucius::{Config, Diffserv, FlowMode, Verdicts};
use sched::shaper::Framing;

use crate::scenario::units::{Rate, Time};

/// `Config::lambda` is fixed point.
const LAMBDA_SCALE: f64 = 1e8;

/// The overhead that each kind of link adds, and the framing and the least size that it sets.
const LINKS: [(&str, i32, Option<Framing>, Option<u32>); 13] = [
    ("ethernet", 38, None, Some(84)),
    ("ether-vlan", 4, None, None),
    ("docsis", 18, Some(Framing::None), Some(64)),
    ("pppoe-ptm", 30, Some(Framing::Ptm), None),
    ("bridged-ptm", 22, Some(Framing::Ptm), None),
    ("pppoa-vcmux", 10, Some(Framing::Atm), None),
    ("pppoa-llc", 14, Some(Framing::Atm), None),
    ("pppoe-vcmux", 32, Some(Framing::Atm), None),
    ("pppoe-llcsnap", 40, Some(Framing::Atm), None),
    ("bridged-vcmux", 24, Some(Framing::Atm), None),
    ("bridged-llcsnap", 32, Some(Framing::Atm), None),
    ("ipoa-vcmux", 8, Some(Framing::Atm), None),
    ("ipoa-llcsnap", 16, Some(Framing::Atm), None),
];

/// The models read the settings that they share with confucius from the same fields.
#[derive(Clone, Copy)]
pub struct Options {
    pub config: Config,
    pub target: Duration,
    pub has_limit: bool,
    has_overhead: bool,
}

fn number<T: FromStr + PartialOrd + Display>(text: &str, range: RangeInclusive<T>) -> Result<T> {
    let number = text.trim_end_matches('%').parse().ok();
    (number.filter(|number| range.contains(number)))
        .with_context(|| format!("write a number from {} to {}", range.start(), range.end()))
}

fn micros(text: &str, range: RangeInclusive<u32>) -> Result<u32> {
    let time = Time::try_from(text.to_owned()).map_err(|why| anyhow!(why))?;
    number(&time.0.as_micros().to_string(), range).context("in microseconds")
}

fn bytes_per_second(text: &str) -> Result<u64> {
    match Rate::try_from(text.to_owned()).map_err(|why| anyhow!(why))? {
        Rate::Bits(bits) => Ok(bits as u64 / 8),
        _ => bail!("write a rate such as 20mbit"),
    }
}

impl Options {
    /// `settings` begins with the qdisc's kind.
    pub fn parse(settings: &str) -> Result<Self> {
        let mut options = Self {
            config: Config::default(),
            target: Duration::from_millis(5),
            has_limit: false,
            has_overhead: false,
        };
        let mut words = settings.split_whitespace();
        let kind = words.next().unwrap_or_default();
        if kind == "cake" {
            options.config.diffserv = Diffserv::Three;
        }
        while let Some(word) = words.next() {
            if !options.switch(word) {
                let known = options.set(kind, word, words.next().unwrap_or_default());
                if !known.with_context(|| word.to_owned())? {
                    bail!("the simulation does not know the option {word}");
                }
            }
        }
        options.config.line.raw =
            !options.has_overhead || settings.split_whitespace().any(|it| it == "raw");
        Ok(options)
    }

    pub fn rtt(&self) -> Duration {
        Duration::from_micros(self.config.rtt_us.into())
    }

    /// Gives whether it knows the word.
    fn switch(&mut self, word: &str) -> bool {
        let config = &mut self.config;
        let line = &mut config.line;
        if let Some(&(_, overhead, framing, mpu)) = LINKS.iter().find(|link| link.0 == word) {
            (line.overhead, self.has_overhead) = (line.overhead + overhead, true);
            (line.framing, line.mpu) = (framing.unwrap_or(line.framing), mpu.unwrap_or(line.mpu));
            return true;
        }
        let on = !word.starts_with("no");
        match word.strip_prefix("no").unwrap_or(word) {
            "guard" => config.guard = on,
            "aqm" => config.aqm = on,
            "ecn" => config.ecn = on,
            "l4s" => config.l4s = on,
            "nat" => config.nat = on,
            _ => match word {
                "ingress" | "egress" => line.ingress = word == "ingress",
                "atm" => line.framing = Framing::Atm,
                "ptm" => line.framing = Framing::Ptm,
                "noatm" => line.framing = Framing::None,
                "raw" => (line.overhead, line.framing) = (0, Framing::None),
                "conservative" => {
                    (line.overhead, line.framing, self.has_overhead) = (48, Framing::Atm, true)
                }
                "datacentre" => config.rtt_us = 100,
                "lan" => config.rtt_us = 1000,
                "metro" => config.rtt_us = 10_000,
                "regional" => config.rtt_us = 30_000,
                "internet" => config.rtt_us = 100_000,
                "oceanic" => config.rtt_us = 300_000,
                "satellite" => config.rtt_us = 1_000_000,
                "interplanetary" => config.rtt_us = 1_000_000_000,
                "besteffort" => config.diffserv = Diffserv::BestEffort,
                "diffserv3" => config.diffserv = Diffserv::Three,
                "diffserv4" | "diffserv" => config.diffserv = Diffserv::Four,
                "diffserv8" => config.diffserv = Diffserv::Eight,
                "precedence" => config.diffserv = Diffserv::Precedence,
                "no-ack-filter" => config.ack_filter = AckFilter::Off,
                "ack-filter" => config.ack_filter = AckFilter::On,
                "ack-filter-aggressive" => config.ack_filter = AckFilter::Aggressive,
                "flows" => config.flow_mode = FlowMode::Flows,
                "dual-srchost" => config.flow_mode = FlowMode::DualSrcHost,
                "dual-dsthost" => config.flow_mode = FlowMode::DualDstHost,
                "triple-isolate" => config.flow_mode = FlowMode::TripleIsolate,
                // These change nothing that the simulation has.
                "via-ethernet" | "split-gso" | "no-split-gso" | "wash" | "nowash" => {}
                _ => return false,
            },
        }
        true
    }

    /// Gives whether it knows the word. The ranges are the module's.
    fn set(&mut self, kind: &str, word: &str, value: &str) -> Result<bool> {
        let config = &mut self.config;
        let line = &mut config.line;
        match (kind, word) {
            ("fq_codel", "target") => {
                self.target = Duration::from_micros(micros(value, 1..=u32::MAX)?.into());
            }
            ("fq_codel", "interval") | (_, "rtt") => {
                config.rtt_us = micros(value, 100..=3_600_000_000)?
            }
            (_, "limit") => (config.limit, self.has_limit) = (number(value, 1..=1_000_000)?, true),
            (_, "overhead") => {
                (line.overhead, self.has_overhead) = (number(value, -64..=256)?, true)
            }
            (_, "mpu") => line.mpu = number(value, 0..=256)?,
            ("confucius", "interval") => config.interval_us = micros(value, 1000..=10_000_000)?,
            ("confucius", "ce_threshold") => config.ce_threshold_us = micros(value, 1..=1_000_000)?,
            ("confucius", "reserve") => config.reserve = number(value, 0..=90)?,
            ("confucius", "bandwidth") if value == "auto" => config.auto = true,
            ("confucius", "start") => line.rate = bytes_per_second(value)?,
            ("confucius", "floor") => config.bounds.floor = bytes_per_second(value)?,
            ("confucius", "ceiling") => config.bounds.ceiling = bytes_per_second(value)?,
            // The module has no such option.
            ("confucius", "verdicts") => {
                config.verdicts = match value {
                    "all" => Verdicts::All,
                    "none" => Verdicts::None,
                    "random" => Verdicts::Random,
                    _ => bail!("write all, none or random"),
                }
            }
            ("confucius", "buckets") => {
                config.buckets = number(value, 8..=32_768u32)?.next_multiple_of(8);
            }
            ("confucius", "lambda") => {
                config.lambda = (number(value, 1e-5..=1.0)? * LAMBDA_SCALE).round() as u32;
            }
            _ => return Ok(false),
        }
        Ok(true)
    }
}
