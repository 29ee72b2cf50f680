// SPDX-License-Identifier: GPL-2.0-only
//! What decides one call: the link, the qdisc and the load.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

use crate::net::qdisc::kind;
use crate::results::Case;
use crate::scenario::setup::{Link, Shaper};
use crate::scenario::units::{Rate, Time};
use crate::trace::Trace;

/// The most that the call's encoder may spend, in bit/s.
pub const CALL_RATE: f64 = 4e6;
/// On ingress the qdisc gets this part of the link's rate, as docs/setup.md advises.
const INGRESS_SHARE: f64 = 0.9;
const PROVIDER_FIFO: Time = Time::ms(300);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ValueEnum)]
pub enum Place {
    /// In front of the link, at its full rate
    Egress,
    /// Behind a provider's FIFO of 300 ms, at 90% of its rate
    Ingress,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize, ValueEnum)]
pub enum Load {
    /// Nothing
    None,
    /// 2.4 MB in 73 requests to 8 servers
    Page,
    /// 16 downloads for 10 s
    Downloads,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Job {
    pub place: Place,
    /// The link's rate.
    pub mbps: u32,
    pub load: Load,
    pub qdisc: String,
    /// The provider's link follows this while the load lasts, scaled to a mean of `mbps`.
    pub trace: Option<Trace>,
}

impl crate::driver::Job for Job {
    const KIND: &str = super::NAME;
}

impl Place {
    pub fn name(self) -> &'static str {
        match self {
            Self::Egress => "egress",
            Self::Ingress => "ingress",
        }
    }

    pub fn usual_qdiscs(self) -> &'static [&'static str] {
        match self {
            Self::Egress => &["confucius", "cake", "fq_codel"],
            Self::Ingress => &["confucius", "cake"],
        }
    }
}

impl Load {
    pub fn name(self) -> &'static str {
        match self {
            Self::None => "none",
            Self::Page => "page",
            Self::Downloads => "downloads",
        }
    }
}

impl Job {
    pub fn case(&self) -> Case {
        let trace = (self.trace.as_ref()).map_or(String::new(), |it| format!(" as {}", it.name));
        Case::default()
            .with("place", self.place.name())
            .with("link", format!("{} Mbit/s{trace}", self.mbps))
            .with("load", self.load.name())
    }

    /// In bit/s.
    pub fn link_rate(&self) -> f64 {
        f64::from(self.mbps) * 1e6
    }

    /// What the qdisc is set to, in bit/s.
    pub fn shaped_rate(&self) -> f64 {
        match self.place {
            Place::Egress => self.link_rate(),
            Place::Ingress => self.link_rate() * INGRESS_SHARE,
        }
    }

    /// What Confucius keeps for calls, in bit/s. Other qdiscs have no reserve.
    pub fn reserve(&self) -> Option<f64> {
        let words = Vec::from_iter(self.qdisc.split_whitespace());
        let typed = words.windows(2).rfind(|pair| pair[0] == "reserve");
        let percent = match typed {
            Some(pair) => pair[1].trim_end_matches('%').parse().ok()?,
            None => sched::confucius::Config::default().reserve,
        };
        (kind(&self.qdisc) == "confucius").then(|| self.shaped_rate() * f64::from(percent) / 100.0)
    }

    /// The same link as a scenario file would describe it.
    pub fn link(&self) -> Link {
        let ingress = self.place == Place::Ingress;
        Link {
            rate: Rate::Bits(self.shaped_rate()),
            shaper: Shaper::Own,
            ingress,
            before: match ingress {
                true => Rate::Bits(self.link_rate()),
                false => Rate::Unlimited,
            },
            buffer: PROVIDER_FIFO,
            ..Link::default()
        }
    }
}

impl fmt::Display for Job {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let (place, load) = (self.place.name(), self.load.name());
        write!(f, "{}, {place}, {} Mbit/s, {load}", self.qdisc, self.mbps)
    }
}
