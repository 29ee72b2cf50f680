// SPDX-License-Identifier: GPL-2.0-only
//! Draws a home: its link, its router's set-up, and what its hosts do.

use std::time::Duration;

use fastrand::Rng;

use crate::net::Direction::{self, Download, Upload};
use crate::scenario::activity::{Activity, Kind};
use crate::scenario::setup::{Controller, Link, Sender, Shaper, Sizes};
use crate::scenario::units::{Rate, Size, Time};
use crate::scenario::{Recordings, Setup};
use crate::stats;

/// Activities start and stop within this time, in ms.
const SPAN_MS: u64 = 24_000;
const SHORTEST_MS: u64 = 6000;
/// A page is drawn only if the link can carry it in so many seconds, and is given up after a minute.
const PAGE_SECONDS: f64 = 8.0;
const PAGE_PATIENCE: Time = Time::ms(60_000);
/// Owners shape to this part of their line's rate.
const SHAPED: f64 = 0.9;
/// Nobody sends more than this part of the link in real time, unless the sender adapts.
const FITS: f64 = 0.7;
/// Above this rate, no encoder fills the link.
const FILLABLE: f64 = 50e6;
/// What a short connection sends each way, in bits.
const CONNECTION_BITS: f64 = 3000.0;

/// How often each kind is drawn. One that does not fit the link is drawn again.
const KINDS: [(Kind, u32); 15] = [
    (Kind::Call, 13),
    (Kind::RecordedCall, 8),
    (Kind::Voice, 5),
    (Kind::Game, 5),
    (Kind::Vr, 4),
    (Kind::Live, 3),
    (Kind::Page, 14),
    (Kind::Burst, 4),
    (Kind::Transfer, 17),
    (Kind::Torrent, 5),
    (Kind::Video, 8),
    (Kind::Ssh, 3),
    (Kind::Dns, 4),
    (Kind::Ping, 3),
    (Kind::Connections, 4),
];

#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Links {
    /// One link in five varies
    Any,
    Steady,
    Varying,
}

struct Dice<'a> {
    random: Rng,
    recordings: &'a Recordings,
}

/// Home `number` of a seed does not depend on how many are drawn.
pub fn home(seed: u64, number: u32, links: Links, recordings: &Recordings) -> Setup {
    let random = Rng::with_seed(
        Rng::with_seed(seed).u64(..) ^ Rng::with_seed(number.into()).u64(..).rotate_left(1),
    );
    let mut dice = Dice { random, recordings };
    let link = dice.link(links);
    let mut all = Vec::new();
    for host in 1..=dice.random.u8(1..=6) {
        let tunnel = dice.chance(0.15);
        for _ in 0..dice.random.u8(1..=3) {
            let drawn = std::iter::repeat_with(|| dice.activity(&link))
                .flatten()
                .next();
            let activity = Activity {
                host,
                tunnel,
                ..drawn.unwrap_or_default()
            };
            let is_call = matches!(activity.kind, Kind::Call | Kind::Voice);
            let answer = (is_call && dice.chance(0.5)).then(|| dice.other_way(&link, &activity));
            all.extend([Some(activity), answer.flatten()].into_iter().flatten());
        }
    }
    Setup {
        warmup: Time::ms(1000),
        link,
        activity: all,
        ..Setup::default()
    }
}

/// In whole kbit/s, which a file shows exactly.
fn rate(bits: f64) -> Rate {
    Rate::Bits((bits / 1e3).round() * 1e3)
}

fn capacity(link: &Link, direction: Direction) -> f64 {
    let rate = match direction {
        Download => link.rate,
        Upload => link.reverse,
    };
    rate.on(0.0).unwrap_or_default()
}

impl Dice<'_> {
    fn chance(&mut self, probability: f64) -> bool {
        self.random.f64() < probability
    }

    /// Each doubling between the two is as likely as any other.
    fn spread(&mut self, least: f64, most: f64) -> f64 {
        least * (most / least).powf(self.random.f64())
    }

    fn pick<T: Copy, const N: usize>(&mut self, choices: [T; N]) -> T {
        choices[self.random.usize(..N)]
    }

    fn link(&mut self, links: Links) -> Link {
        let mut link = Link {
            shaper: Shaper::Own,
            rtt: Time::ms(self.spread(5.0, 600.0) as u64),
            buffer: Time::ms(self.spread(30.0, 2000.0) as u64),
            ..Link::default()
        };
        let mut down = self.spread(1e6, 500e6);
        let mut up = down / self.spread(1.0, (down / 0.5e6).min(20.0));
        let varies = self.chance(0.2);
        if links == Links::Varying || (varies && links == Links::Any) {
            [down, up] = self.provider(&mut link);
        }
        (link.before, link.rate) = (rate(down), rate(down * SHAPED));
        (link.uplink, link.reverse) = (rate(up), rate(up * SHAPED));

        // The lab says `ingress` on an IFB, and `nat` behind NAT, unless a later word takes it back.
        let (side, nat);
        (link.ingress, side) = self.pick([(false, ""), (true, ""), (true, " egress")]);
        (link.nat, nat) = self.pick([(false, ""), (true, ""), (true, " nonat")]);
        link.options = format!("{}{side}{nat}", self.pick(["besteffort", "diffserv3"]));
        link
    }

    /// Makes a link follow a trace, and gives the median rates that its owner would measure.
    fn provider(&mut self, link: &mut Link) -> [f64; 2] {
        let trace = &self.recordings.links[self.random.usize(..self.recordings.links.len())];
        let from = Time::ms(self.random.u64(..=trace.duration_us / 1000));
        (link.provider, link.provider_from) = (Some(trace.name.clone()), from);
        let ways = [Download, Upload].map(|direction| trace.towards(direction));
        let times = (0..SPAN_MS)
            .step_by(100)
            .map(|ms| from.0 + Duration::from_millis(ms));
        let delay = |at| {
            Some(f64::from(
                ways[0].step_at(at).0.delay_us? + ways[1].step_at(at).0.delay_us?,
            ))
        };
        if let Some(us) = stats::percentile(&Vec::from_iter(times.clone().filter_map(delay)), 50.0)
        {
            link.rtt = Time::ms(us as u64 / 1000);
        }
        [(&ways[0], 1e6), (&ways[1], 0.5e6)].map(|(way, least)| {
            let rates = Vec::from_iter(times.clone().map(|at| way.rate_at(at) as f64));
            stats::percentile(&rates, 50.0)
                .unwrap_or_default()
                .max(least)
        })
    }

    fn kind(&mut self) -> Kind {
        let mut each = KINDS
            .iter()
            .flat_map(|&(kind, weight)| (0..weight).map(move |_| kind));
        let total = each.clone().count();
        each.nth(self.random.usize(..total)).unwrap_or(Kind::Call)
    }

    fn activity(&mut self, link: &Link) -> Option<Activity> {
        let kind = self.kind();
        let start = self.random.u64(..=SPAN_MS - SHORTEST_MS);
        // Half of all that lasts is under way before the others come.
        let start = if self.chance(0.5) && kind.has_direction() {
            start / 10
        } else {
            start
        };
        let upward = match kind {
            Kind::Live => 1.0,
            Kind::Game | Kind::Vr => 0.0,
            Kind::Transfer => 0.35,
            _ => 0.5 * f64::from(kind.has_direction()),
        };
        let activity = Activity {
            kind,
            start: Time::ms(start),
            length: Time::ms(self.random.u64(SHORTEST_MS..=SPAN_MS - start)),
            direction: if self.chance(upward) {
                Upload
            } else {
                Download
            },
            dscp: self.dscp(kind),
            ..Activity::default()
        };
        self.details(link, activity)
    }

    /// The same call, as its other end sends it.
    fn other_way(&mut self, link: &Link, call: &Activity) -> Option<Activity> {
        let mut answer = call.clone();
        answer.direction = if call.direction == Upload {
            Download
        } else {
            Upload
        };
        self.details(link, answer)
    }

    /// Some programs mark their packets: as EF or AF41, as CS1, or as CS2.
    fn dscp(&mut self, kind: Kind) -> u8 {
        let mark = match kind {
            Kind::Voice | Kind::Game => 46,
            Kind::Call | Kind::RecordedCall => self.pick([34, 46]),
            Kind::Transfer | Kind::Torrent => 8,
            Kind::Ssh => 16,
            _ => 0,
        };
        mark * u8::from(self.chance(0.2))
    }

    /// Draws what the sender is free to choose. None if nothing of its kind fits the link.
    fn details(&mut self, link: &Link, mut it: Activity) -> Option<Activity> {
        let capacity = capacity(link, it.direction);
        let page_bytes = capacity / 8.0 * PAGE_SECONDS;
        let mut modest = |least: f64, most: f64| {
            let most = most.min(FITS * capacity);
            (least < most).then(|| rate(self.spread(least, most)))
        };
        match it.kind {
            Kind::Call => {
                it.rate = modest(0.3e6, 4e6)?;
                use Controller::{Copa, Fixed, Gcc};
                it.controller = self.pick([Gcc, Gcc, Gcc, Copa, Fixed]);
                if it.controller != Fixed && capacity <= FILLABLE && self.chance(0.4) {
                    it.rate = Rate::Unlimited;
                }
                it.sizes = self.pick([Sizes::Varying, Sizes::Varying, Sizes::Equal]);
                it.per_second = self.pick([15, 24, 30, 30, 60]);
                // A frame of equal packets has at least one, so a slow call has few frames.
                let most = it.rate.on(0.0).unwrap_or(capacity) / 20e3;
                it.per_second = it.per_second.min(most as u32);
                it.haste = self.pick([1, 1, 2, 20]);
            }
            Kind::Live => it.rate = modest(0.5e6, 6e6)?,
            Kind::Video => it.rate = modest(0.5e6, 16e6)?,
            Kind::RecordedCall | Kind::Voice | Kind::Game | Kind::Vr => {
                let captures = self.recordings.captures.iter();
                let fit = captures
                    .filter(|(kind, c)| *kind == it.kind && c.mean_rate() <= FITS * capacity);
                it.name = Some(self.random.choice(Vec::from_iter(fit))?.1.name.clone());
            }
            Kind::Page => {
                let pages = self.recordings.pages.iter();
                let fit = pages.filter(|page| page.bytes() as f64 <= page_bytes);
                it.name = Some(self.random.choice(Vec::from_iter(fit))?.name.clone());
                it.length = PAGE_PATIENCE;
            }
            Kind::Burst => {
                (it.flows, it.size) =
                    (self.random.u32(10..=100), Size(self.pick([15_000, 50_000])));
                it.length = PAGE_PATIENCE;
                (f64::from(it.flows) * it.size.0 as f64 <= page_bytes).then_some(())?;
            }
            Kind::Transfer => {
                // QUIC's BBR is left out, because its library cannot be seeded.
                it.sender =
                    self.pick([Sender::Tcp, Sender::Tcp, Sender::TcpBbr, Sender::QuicCubic]);
                it.flows = self.pick([1, 1, 1, 2, 4, 8]);
            }
            Kind::Torrent => it.flows = self.random.u32(3..=12),
            Kind::Ssh => {}
            Kind::Dns | Kind::Ping => it.per_second = self.pick([5, 10, 20]),
            Kind::Connections => {
                let most = (FITS * self::capacity(link, Upload) / CONNECTION_BITS).min(300.0);
                it.per_second = self.spread(30.0, most) as u32;
            }
        }
        Some(it)
    }
}
