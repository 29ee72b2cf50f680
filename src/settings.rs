// SPDX-License-Identifier: GPL-2.0

//! Everything that a user can set, under our own name or under cake's.

use crate::qdisc::{Error, Site};
use crate::sched::confucius::tins::Options;
use crate::sched::confucius::{Config, FlowMode};
use crate::sched::shaper::{Link, MAX_RATE, MIN_RATE};

/// What has a queue of its own, and how those queues share the link. The names are tc's.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Isolation {
    FlowBlind,
    SrcHost,
    DstHost,
    Hosts,
    Flows(FlowMode),
}

#[derive(Clone, Copy)]
pub(crate) struct Settings {
    /// Its `flow_mode`, `ingress` and `rate` follow from the other fields.
    pub(crate) config: Config,
    pub(crate) link: Link,
    pub(crate) isolation: Isolation,
    pub(crate) tins: Options,
    pub(crate) split_gso: bool,
    pub(crate) wash: bool,
    /// The limits that the user gave, or 0 for defaults. Those in force are in `config`.
    pub(crate) limit: u32,
    pub(crate) memlimit: u32,
}

impl Default for Settings {
    fn default() -> Self {
        let config = Config::default();
        Self {
            config,
            link: Link::default(),
            isolation: Isolation::Flows(config.flow_mode),
            tins: Options::default(),
            split_gso: true,
            wash: false,
            limit: 0,
            memlimit: 0,
        }
    }
}

/// The choice with this number in netlink, whose rule has kept it in range.
pub(crate) fn choice<T: Copy>(choices: &[T], number: u32) -> Result<T, Error> {
    choices.get(number as usize).copied().ok_or(Error::UNKNOWN)
}

/// The reverse of `choice`.
pub(crate) fn number<T: PartialEq>(choices: &[T], choice: T) -> u32 {
    choices.iter().position(|each| *each == choice).unwrap_or(0) as u32
}

impl Settings {
    /// The link that is shaped for. Any rate may be set, but the shaper's range has ends.
    pub(crate) fn shaped_link(&self) -> Link {
        let rate = match self.link.rate {
            0 => 0,
            rate => rate.clamp(MIN_RATE, MAX_RATE),
        };
        Link { rate, ..self.link }
    }

    /// The scheduler's settings, likewise.
    pub(crate) fn for_scheduler(&self) -> Config {
        use crate::qdisc::bindings::{CONFUCIUS_RTT_MAX, CONFUCIUS_RTT_MIN};
        Config {
            flow_mode: match self.isolation {
                Isolation::Flows(mode) => mode,
                _ => FlowMode::Flows,
            },
            rtt_us: (self.config.rtt_us).clamp(CONFUCIUS_RTT_MIN, CONFUCIUS_RTT_MAX),
            ingress: self.link.ingress,
            rate: self.shaped_link().rate,
            ..self.config
        }
    }

    /// The bytes that the link carries in the expected round trip, or in 4 s if that is less.
    pub(crate) fn bytes_in_flight(&self) -> u64 {
        const SECOND_US: u32 = 1_000_000;
        let rtt_us = self.config.rtt_us.min(4 * SECOND_US);
        crate::sched::arith::div64(
            self.shaped_link().rate * u64::from(rtt_us),
            SECOND_US.into(),
        )
    }

    /// Fills in what follows from the qdisc's site and from these default limits.
    pub(crate) fn complete(&mut self, site: &Site, limit: u32, memlimit: u32) {
        let or = |given, default| if given == 0 { default } else { given };
        self.config.limit = or(self.limit, limit);
        self.config.memlimit = or(self.memlimit, memlimit);
        self.tins.shared = site.is_one_of_many;
    }

    /// The bound on the numbers of the flows, which `tc` lists as classes.
    pub(crate) fn flows(&self) -> u32 {
        self.config.buckets * self.tins.diffserv.tins() as u32
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        if self.tins.shared && self.tins.autorate {
            return Err(Error::invalid(
                c"autorate-ingress cannot follow several queues",
            ));
        }
        if self.flows() > u16::MAX.into() {
            return Err(Error::invalid(
                c"buckets times the number of tins must be at most 65535",
            ));
        }
        Ok(())
    }
}
