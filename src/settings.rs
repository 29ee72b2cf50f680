// SPDX-License-Identifier: GPL-2.0

//! Everything that a user can set, under our own name or under cake's.

use crate::qdisc::{Error, Site};
use crate::sched::confucius::{Config, FlowMode};
use crate::sched::follow::Bounds;
use crate::sched::shaper::{Line, MAX_RATE, MIN_RATE};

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
    /// As the user gave it. `for_scheduler` has what is in force.
    pub(crate) config: Config,
    pub(crate) isolation: Isolation,
    pub(crate) split_gso: bool,
    pub(crate) wash: bool,
    /// The limits that the user gave, or 0 for defaults. Those in force are in `config`.
    pub(crate) limit: u32,
    pub(crate) memlimit: u32,
    /// The name of its pair, and the namespace in which that is looked for.
    pub(crate) pair: [u8; 16],
    pub(crate) namespace: u64,
}

impl Default for Settings {
    fn default() -> Self {
        let config = Config::default();
        Self {
            config,
            isolation: Isolation::Flows(config.flow_mode),
            split_gso: true,
            wash: false,
            limit: 0,
            memlimit: 0,
            pair: [0; 16],
            namespace: 0,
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
    /// The scheduler's settings. Any rate and round trip may be set, but its ranges have ends.
    #[inline(never)]
    pub(crate) fn for_scheduler(&self) -> Config {
        use crate::qdisc::bindings::{CONFUCIUS_RTT_MAX, CONFUCIUS_RTT_MIN};
        let rate = match self.config.line.rate {
            0 => 0,
            rate => rate.clamp(MIN_RATE, MAX_RATE),
        };
        Config {
            flow_mode: match self.isolation {
                Isolation::Flows(mode) => mode,
                _ => FlowMode::Flows,
            },
            rtt_us: (self.config.rtt_us).clamp(CONFUCIUS_RTT_MIN, CONFUCIUS_RTT_MAX),
            line: Line {
                rate,
                ..self.config.line
            },
            ..self.config
        }
    }

    /// Fills in what follows from the qdisc's site and from these default limits.
    pub(crate) fn complete(&mut self, site: &Site, limit: u32, memlimit: u32) {
        let or = |given, default| if given == 0 { default } else { given };
        self.config.limit = or(self.limit, limit);
        self.config.memlimit = or(self.memlimit, memlimit);
        (self.config.shared, self.namespace) = (site.is_one_of_many, site.namespace);
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let Bounds { floor, ceiling } = self.config.bounds;
        if self.config.shared && self.config.follows() {
            return Err(Error::invalid(
                c"bandwidth auto and autorate-ingress need one queue that sees all packets",
            ));
        }
        if ceiling != 0 && floor > ceiling {
            return Err(Error::invalid(c"floor must not be above ceiling"));
        }
        Ok(())
    }
}
