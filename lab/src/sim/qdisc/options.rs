// SPDX-License-Identifier: GPL-2.0-only
//! The words of a tc command that the simulation knows. It refuses the rest rather than guess.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use sched::confucius::{Config, FlowMode};
use sched::shaper::{Framing, Link};

use crate::scenario::units::Time;

/// `Config::lambda` is fixed point.
const LAMBDA_SCALE: f64 = 1e8;

/// The models read the settings that they share with confucius from the same fields.
pub struct Options {
    pub config: Config,
    pub link: Link,
    pub target: Duration,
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

impl Options {
    /// `settings` begins with the qdisc's kind.
    pub fn parse(settings: &str) -> Result<Self> {
        let mut options = Self {
            config: Config::default(),
            link: Link::default(),
            target: Duration::from_millis(5),
        };
        let mut words = settings.split_whitespace();
        let kind = words.next().unwrap_or_default();
        while let Some(word) = words.next() {
            if !options.switch(word) {
                let known = options.set(kind, word, words.next().unwrap_or_default());
                if !known.with_context(|| word.to_owned())? {
                    bail!("the simulation does not know the option {word}");
                }
            }
        }
        Ok(options)
    }

    /// Gives whether it knows the word.
    fn switch(&mut self, word: &str) -> bool {
        let (config, link) = (&mut self.config, &mut self.link);
        let on = !word.starts_with("no");
        match word.strip_prefix("no").unwrap_or(word) {
            "guard" => config.guard = on,
            "aqm" => config.aqm = on,
            "ecn" => config.ecn = on,
            "l4s" => config.l4s = on,
            "nat" => config.nat = on,
            _ => match word {
                "ingress" | "egress" => link.ingress = word == "ingress",
                "atm" => link.framing = Framing::Atm,
                "ptm" => link.framing = Framing::Ptm,
                "noatm" => link.framing = Framing::None,
                "flows" => config.flow_mode = FlowMode::Flows,
                "dual-srchost" => config.flow_mode = FlowMode::DualSrcHost,
                "dual-dsthost" => config.flow_mode = FlowMode::DualDstHost,
                "triple-isolate" => config.flow_mode = FlowMode::TripleIsolate,
                // These change nothing that the simulation has.
                "besteffort" | "no-ack-filter" | "split-gso" | "no-split-gso" | "wash"
                | "nowash" => {}
                _ => return false,
            },
        }
        true
    }

    /// Gives whether it knows the word. The ranges are the module's.
    fn set(&mut self, kind: &str, word: &str, value: &str) -> Result<bool> {
        let (config, link) = (&mut self.config, &mut self.link);
        match (kind, word) {
            ("fq_codel", "target") => {
                self.target = Duration::from_micros(micros(value, 1..=u32::MAX)?.into());
            }
            ("fq_codel", "interval") | (_, "rtt") => config.rtt_us = micros(value, 100..=u32::MAX)?,
            (_, "limit") => config.limit = number(value, 1..=1_000_000)?,
            (_, "overhead") => (link.overhead, link.raw) = (number(value, -64..=256)?, false),
            (_, "mpu") => link.mpu = number(value, 0..=256)?,
            ("confucius", "interval") => config.interval_us = micros(value, 1000..=10_000_000)?,
            ("confucius", "ce_threshold") => config.ce_threshold_us = micros(value, 1..=1_000_000)?,
            ("confucius", "reserve") => config.reserve = number(value, 0..=90)?,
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
