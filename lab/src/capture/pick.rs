// SPDX-License-Identifier: GPL-2.0-only
//! Which of a file's flows are the call.
//!
//! Media keeps sending, in mixed sizes. A download over UDP fills its packets, and a video that
//! is fetched in chunks also rests for most of the time.

use std::cmp::Reverse;
use std::collections::{HashMap, HashSet};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::{Datagram, Flow};

/// When so many flows are known, the lighter half is forgotten.
const MAX_KNOWN: usize = 100_000;
const MAX_PICKED: usize = 16;
/// Fewer packets are an exchange, and not a stream.
const MIN_PACKETS: u64 = 10;
/// Media lasts for at least `MIN_SLOTS` of these, and sends in one of `BUSY_ONE_IN` or more.
const SLOT_MS: u128 = 250;
const MIN_SLOTS: u64 = 4;
const BUSY_ONE_IN: u64 = 3;
/// In a download, one length of at least `FULL_BYTES` outnumbers all others by this share.
const UNIFORM_SHARE: f64 = 0.8;
const FULL_BYTES: u16 = 1000;
/// The replay skips the wait before the first flow that has this share of the call's bytes,
/// but for the last `PRELUDE` of it.
const MAIN_SHARE: f64 = 0.05;
const PRELUDE: Duration = Duration::from_secs(1);
const DNS_PORT: u16 = 53;

/// What one flow sent.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tally {
    pub packets: u64,
    pub bytes: u64,
    pub first: Duration,
    pub last: Duration,
    busy_slots: u64,
    rtp_packets: u64,
    /// Boyer and Moore's majority vote: the commonest length, and its lead over the rest.
    usual_bytes: u16,
    usual_lead: u64,
}

fn slot(at: Duration) -> u128 {
    at.as_millis() / SLOT_MS
}

impl Tally {
    pub(super) fn count(&mut self, datagram: &Datagram) {
        let is_first = self.packets == 0;
        self.busy_slots += u64::from(is_first || slot(datagram.at) > slot(self.last));
        if is_first || datagram.at < self.first {
            self.first = datagram.at;
        }
        self.last = self.last.max(datagram.at);
        self.packets += 1;
        self.bytes += u64::from(datagram.bytes);
        self.rtp_packets += u64::from(datagram.rtp);
        if self.usual_lead == 0 {
            self.usual_bytes = datagram.bytes;
        }
        match self.usual_bytes == datagram.bytes {
            true => self.usual_lead += 1,
            false => self.usual_lead -= 1,
        }
    }

    fn keeps_sending(&self) -> bool {
        let slots = slot(self.last) - slot(self.first) + 1;
        self.busy_slots >= MIN_SLOTS && u128::from(self.busy_slots * BUSY_ONE_IN) >= slots
    }

    fn is_download(&self) -> bool {
        self.usual_bytes >= FULL_BYTES
            && self.usual_lead as f64 >= UNIFORM_SHARE * self.packets as f64
            && self.rtp_packets * 2 < self.packets
    }
}

impl Flow {
    fn hosts(&self) -> (IpAddr, IpAddr) {
        (self.from.ip(), self.to.ip())
    }

    /// The same for both directions.
    fn conversation(&self) -> (SocketAddr, SocketAddr) {
        (self.from.min(self.to), self.from.max(self.to))
    }

    fn could_be_a_call(&self) -> bool {
        let to_all = matches!(self.to.ip(), IpAddr::V4(to) if to.is_broadcast());
        let is_dns = [self.from.port(), self.to.port()].contains(&DNS_PORT);
        !(to_all || self.to.ip().is_multicast() || is_dns)
    }
}

pub struct Choice {
    /// The heaviest first.
    pub flows: Vec<Flow>,
    pub media: bool,
    /// Where the replay begins.
    pub start: Duration,
}

type Counted = (Flow, Tally);

fn weight(flows: &[Counted]) -> u64 {
    flows.iter().map(|(_, tally)| tally.bytes).sum()
}

impl Choice {
    fn new(flows: &[Counted], media: bool) -> Self {
        let least = MAIN_SHARE * weight(flows) as f64;
        let main = flows.iter().filter(|(_, t)| t.bytes as f64 >= least);
        let first = main.map(|(_, tally)| tally.first).min();
        Self {
            flows: flows.iter().map(|(flow, _)| *flow).collect(),
            media,
            start: first.unwrap_or_default().saturating_sub(PRELUDE),
        }
    }
}

#[derive(Default)]
pub struct Census(HashMap<Flow, Tally>);

impl Census {
    pub fn count(&mut self, datagram: &Datagram) {
        if self.0.len() >= MAX_KNOWN {
            let mut counts = Vec::from_iter(self.0.values().map(|tally| tally.packets));
            let median = *counts.select_nth_unstable(MAX_KNOWN / 2).1;
            self.0.retain(|_, tally| tally.packets > median);
        }
        self.0.entry(datagram.flow).or_default().count(datagram);
    }

    fn heaviest_first(self) -> Vec<Counted> {
        let mut flows = Vec::from_iter(self.0);
        flows.sort_unstable_by_key(|(flow, tally)| (Reverse(tally.bytes), *flow));
        flows
    }

    /// For a file that holds a call and nothing else.
    pub fn everything(self) -> Result<Choice> {
        let flows = self.heaviest_first();
        ensure!(
            flows.len() <= MAX_PICKED,
            "a call has at most {MAX_PICKED} flows"
        );
        let media = (flows.iter()).any(|(_, t)| t.keeps_sending() && !t.is_download());
        Ok(Choice::new(&flows, media))
    }

    /// The media that one host sends or receives, whichever is more, and all else that goes the
    /// same way between the same hosts, such as keep-alives or a camera that is mostly off.
    pub fn call(self) -> Result<Choice> {
        let mut flows = self.heaviest_first();
        flows.retain(|(flow, _)| flow.could_be_a_call());
        // Between two ports of one host, only their weights tell the directions apart.
        let mut seen = HashSet::new();
        flows.retain(|(f, _)| f.from.ip() != f.to.ip() || seen.insert(f.conversation()));

        // A download's acknowledgements keep coming too.
        let downloads = flows.iter().filter(|(_, tally)| tally.is_download());
        let downloads: HashSet<_> = downloads.map(|(flow, _)| flow.conversation()).collect();
        let streams = || flows.iter().filter(|(_, t)| t.packets >= MIN_PACKETS);
        let media = streams()
            .filter(|(f, tally)| tally.keeps_sending() && !downloads.contains(&f.conversation()));
        let media = Vec::from_iter(media.map(|(flow, _)| *flow).take(2 * MAX_PICKED));

        let around = |main: &Flow| -> Vec<Counted> {
            let belongs = |(flow, _): &&Counted| {
                let shares_a_host =
                    flow.from.ip() == main.from.ip() || flow.to.ip() == main.to.ip();
                flow.device == main.device
                    && (flow.hosts() == main.hosts() || shares_a_host && media.contains(flow))
            };
            Vec::from_iter(flows.iter().filter(belongs).take(MAX_PICKED).copied())
        };
        let best = media.iter().map(around).min_by_key(|f| Reverse(weight(f)));
        let picked = best.or_else(|| Some(around(&streams().next()?.0)));
        let picked = picked.with_context(|| {
            format!(
                "it holds no call: no UDP flow between two hosts has {MIN_PACKETS} packets, \
                 and a call over TCP cannot be replayed"
            )
        })?;
        Ok(Choice::new(&picked, !media.is_empty()))
    }
}
