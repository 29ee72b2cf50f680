// SPDX-License-Identifier: GPL-2.0-only
//! One case of a scenario: a link and its traffic. `docs/contributing/scenarios.md` has every key.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::activity::Activity;
use super::units::{Rate, Size, Time};
use crate::net::{Direction, Layout};

const MAX_FLOWS: u32 = 2000;
const MAX_ACTIVITIES: usize = 100;

/// A case's seed is a digest of its keys. Those that leave it out when unused keep older seeds.
fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Setup {
    /// The time before the load starts and measuring begins.
    pub warmup: Time,
    /// How long to measure when there is no page or burst to wait for.
    pub duration: Time,
    /// A load that takes longer fails the run.
    pub limit: Time,
    /// Run again without the load, to tell the stall that it adds.
    pub alone: bool,
    /// After confucius, run the load under cake with no call, on a link smaller by the call's rate.
    pub against_limit: bool,
    /// Time small requests, on new connections and inside those of the downloads.
    pub responsiveness: bool,
    /// Record a timeline, with each flow's class.
    pub watch: bool,
    /// Another tool that measures the link.
    pub reference: Option<Reference>,
    pub link: Link,
    pub page: Option<PageLoad>,
    pub burst: Option<Burst>,
    pub call: Vec<Call>,
    pub download: Vec<Download>,
    pub sparse: Vec<Sparse>,
    pub video: Vec<Video>,
    pub poser: Vec<Poser>,
    pub bulk: Vec<Bulk>,
    pub ping: Option<Ping>,
    pub scalable: Option<Scalable>,
    #[serde(skip_serializing_if = "is_default")]
    pub activity: Vec<Activity>,
}

impl Default for Setup {
    fn default() -> Self {
        Self {
            warmup: Time::ms(5000),
            duration: Time::ms(15_000),
            limit: Time::ms(120_000),
            alone: false,
            against_limit: false,
            responsiveness: false,
            watch: false,
            reference: None,
            link: Link::default(),
            page: None,
            burst: None,
            call: Vec::new(),
            download: Vec::new(),
            sparse: Vec::new(),
            video: Vec::new(),
            poser: Vec::new(),
            bulk: Vec::new(),
            ping: None,
            scalable: None,
            activity: Vec::new(),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Reference {
    Iperf3,
    Irtt,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Link {
    pub rate: Rate,
    /// The name of a trace, which then sets the rate.
    pub trace: Option<String>,
    pub rtt: Time,
    pub direction: Direction,
    pub shaper: Shaper,
    /// Words for the qdiscs that take cake's options.
    pub options: String,
    pub ingress: bool,
    /// The rate of a FIFO on the way to the router, and of one past it.
    pub before: Rate,
    pub after: Rate,
    /// What those FIFOs hold.
    pub buffer: Time,
    /// The rate of the way back, which then has the same qdisc.
    pub reverse: Rate,
    /// The rate of a FIFO past the router on the way back, where `before` is.
    #[serde(skip_serializing_if = "is_default")]
    pub uplink: Rate,
    /// The name of a link that `before`, `uplink` and the delays follow, from a time within it on.
    #[serde(skip_serializing_if = "is_default")]
    pub provider: Option<String>,
    #[serde(skip_serializing_if = "is_default")]
    pub provider_from: Time,
    /// The round trip stays `rtt`, whatever delays that link has recorded.
    #[serde(skip_serializing_if = "is_default")]
    pub steady_delay: bool,
    pub queues: u8,
    pub nat: bool,
    pub wireguard: bool,
    pub gro: bool,
    pub ecn: bool,
    /// TCP has none, as under Windows.
    #[serde(skip_serializing_if = "is_default")]
    pub no_timestamps: bool,
    pub mtu: u32,
    /// The rate is halved, then restored, and so on, this often.
    pub halve_every: Option<Time>,
    pub replace_every: Option<Time>,
}

impl Default for Link {
    fn default() -> Self {
        Self {
            rate: Rate::Bits(20e6),
            trace: None,
            rtt: Time::ms(40),
            direction: Direction::Download,
            shaper: Shaper::Htb,
            options: String::new(),
            ingress: false,
            before: Rate::Unlimited,
            after: Rate::Unlimited,
            buffer: Time::ms(500),
            reverse: Rate::Unlimited,
            uplink: Rate::Unlimited,
            provider: None,
            provider_from: Time::ms(0),
            steady_delay: false,
            queues: 1,
            nat: false,
            wireguard: false,
            gro: false,
            ecn: false,
            no_timestamps: false,
            mtu: 1500,
            halve_every: None,
            replace_every: None,
        }
    }
}

impl Link {
    pub fn layout(&self) -> Layout {
        Layout {
            direction: self.direction,
            before: self.before != Rate::Unlimited,
            after: self.after != Rate::Unlimited,
            ingress: self.ingress,
            queues: self.queues,
            nat: self.nat,
            wireguard: self.wireguard,
            gro: self.gro,
            mtu: self.mtu,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Shaper {
    Htb,
    Own,
}

/// Declares a table of traffic, with each key's default beside it.
macro_rules! traffic {
    ($name:ident { $($(#[$doc:meta])* $key:ident: $kind:ty = $default:expr,)* }) => {
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct $name {
            /// Which of the home's hosts it belongs to.
            pub host: u8,
            $($(#[$doc])* pub $key: $kind,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { host: 1, $($key: $default,)* }
            }
        }
    };
}

traffic!(PageLoad {
    name: String = "demo".into(),
});

traffic!(Burst {
    flows: u32 = 10,
    size: Size = Size(15_000),
});

traffic!(Call {
    controller: Controller = Controller::Gcc,
    cap: Rate = Rate::Unlimited,
    count: u32 = 1,
    sizes: Sizes = Sizes::Varying,
    /// The name of a capture, which is then sent in place of a controller's frames.
    capture: Option<String> = None,
    /// Its picture starts so long before the load. By default, at the start of the run.
    lead: Option<Time> = None,
    /// What it sends before that. By default, nothing.
    quiet: Option<Quiet> = None,
    /// It is quiet only for so long, and has a picture before.
    pause: Option<Time> = None,
    /// It travels in a tunnel of its own.
    wireguard: bool = false,
});

traffic!(Download {
    /// The kernel's name for a congestion control.
    tcp: String = "cubic".into(),
    flows: u32 = 1,
    /// Each flow has a server of its own, as in a torrent.
    spread: bool = false,
    /// Counted from the start of the run. By default, the end of the warm-up.
    start: Option<Time> = None,
    /// Its data goes against the link's direction.
    reverse: bool = false,
    dscp: u8 = 0,
});

traffic!(Scalable {});

traffic!(Sparse {
    kind: SparseKind = SparseKind::Dns,
});

traffic!(Bulk {
    sender: Sender = Sender::QuicCubic,
    /// What the application hands each flow, and how often.
    rate: Rate = Rate::Unlimited,
    segment: Time = Time::ms(10),
    flows: u32 = 1,
    /// It starts so long before the measuring.
    lead: Time = Time::ms(0),
    /// It travels in a tunnel of its own.
    wireguard: bool = false,
});

traffic!(Ping {
    interval: Time = Time::ms(50),
});

traffic!(Video {
    rate: Rate = Rate::Bits(4e6),
    segment: Time = Time::ms(2000),
});

traffic!(Poser {
    /// It sends steadily at `pose_rate` through the warm-up, then floods and poses by turns.
    pose_rate: Rate = Rate::Share(0.3),
    pose: Time = Time::ms(0),
    flood_rate: Rate = Rate::Share(1.2),
    flood: Time = Time::ms(1000),
    /// It moves to new ports this often.
    hop: Option<Time> = None,
});

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Controller {
    Gcc,
    Copa,
    Fixed,
    /// Frames over the kernel's TCP with BBR.
    Bbr,
    /// A live stream: frames over TCP with Cubic, at a fixed rate unless they pile up.
    Stream,
    Str0m,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Sizes {
    /// Each frame is cut into packets of a size of its own.
    Varying,
    Equal,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Sender {
    QuicCubic,
    QuicBbr,
    /// It yields to delay, as BitTorrent's uTP does.
    Ledbat,
    /// The same, in packets like libtorrent's.
    Torrent,
    /// With Cubic.
    Tcp,
    TcpBbr,
    /// UDP that heeds nothing.
    Flood,
    /// The very packets of a call that never yields.
    Mimic,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Quiet {
    /// The camera is off.
    Audio,
    /// A still screen: one packet a second.
    Still,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SparseKind {
    Dns,
    Game,
    Audio,
}

impl Call {
    fn validate(&self) -> Result<()> {
        use Controller::{Copa, Fixed, Gcc};
        ensure!(
            self.capture.is_none() || (self.controller, self.cap) == (Gcc, Rate::Unlimited),
            "a capture is sent as it is, so call.capture excludes controller and cap"
        );
        let is_ours = self.capture.is_none() && matches!(self.controller, Gcc | Copa | Fixed);
        ensure!(
            self.quiet.is_none() || is_ours,
            "call.quiet needs the controller gcc, copa or fixed"
        );
        ensure!(
            self.sizes == Sizes::Varying || (is_ours && self.quiet.is_none()),
            "equal call.sizes need the controller gcc, copa or fixed, and exclude call.quiet"
        );
        ensure!(
            self.quiet.is_none() || self.lead.is_some(),
            "call.quiet needs call.lead, which says when it ends"
        );
        ensure!(
            self.pause.is_none() || self.quiet.is_some(),
            "call.pause needs call.quiet"
        );
        Ok(())
    }
}

impl Setup {
    /// The warm-up, or longer if something must begin further ahead of the load.
    pub fn earliest_start(&self) -> Duration {
        let ahead =
            |call: &Call| call.lead.unwrap_or_default().0 + call.pause.unwrap_or_default().0;
        self.call
            .iter()
            .map(ahead)
            .chain(self.bulk.iter().map(|bulk| bulk.lead.0))
            .fold(self.warmup.0, Duration::max)
    }

    /// Whether anything but calls and the load takes much of the link.
    pub fn has_long_flows(&self) -> bool {
        self.download.len() + self.video.len() + self.poser.len() + self.bulk.len() > 0
            || self.scalable.is_some()
    }

    fn validate_bulk(&self) -> Result<()> {
        for bulk in &self.bulk {
            let heeds_nothing = matches!(bulk.sender, Sender::Flood | Sender::Mimic);
            ensure!(
                !heeds_nothing || bulk.rate != Rate::Unlimited,
                "a flood or a mimic needs bulk.rate"
            );
            ensure!(
                (1..=100).contains(&bulk.flows),
                "bulk.flows must be from 1 to 100"
            );
        }
        let link = &self.link;
        let tunnels = self.bulk.iter().any(|bulk| bulk.wireguard)
            || self.call.iter().any(|call| call.wireguard)
            || self.activity.iter().any(|activity| activity.tunnel);
        ensure!(
            !(tunnels && link.wireguard),
            "a host's own tunnel excludes link.wireguard"
        );
        ensure!(
            link.mtu >= 1440 || self.bulk.is_empty(),
            "bulk needs a link.mtu of 1440 or more"
        );
        Ok(())
    }

    fn validate_activities(&self) -> Result<()> {
        let link = &self.link;
        let [has_before, has_reverse, has_uplink] =
            [link.before, link.reverse, link.uplink].map(|rate| rate != Rate::Unlimited);
        ensure!(
            !has_uplink || (has_before && has_reverse && link.direction == Direction::Download),
            "link.uplink needs link.before, link.reverse and the direction download"
        );
        ensure!(
            link.provider.is_none() || has_uplink,
            "link.provider needs link.uplink"
        );
        ensure!(
            self.activity.is_empty() || (link.mtu >= 1440 && !self.alone && !self.against_limit),
            "activities need a link.mtu of 1440 or more, and exclude alone and against_limit"
        );
        ensure!(
            self.activity.len() <= MAX_ACTIVITIES,
            "at most {MAX_ACTIVITIES} activities"
        );
        for (number, activity) in (1..).zip(&self.activity) {
            (activity.validate(link)).with_context(|| format!("activity {number}"))?;
            ensure!(
                activity.start.0 + activity.length.0 < self.limit.0,
                "activity {number} must end before the limit"
            );
        }
        Ok(())
    }

    /// Refuses what the types allow and a run could not do.
    pub fn validate(&self) -> Result<()> {
        let link = &self.link;
        ensure!(
            matches!(link.rate, Rate::Bits(_)),
            "link.rate must be a rate such as 20mbit"
        );
        ensure!(
            (576..=9000).contains(&link.mtu),
            "link.mtu must be from 576 to 9000"
        );
        ensure!(
            !(link.nat && link.wireguard),
            "link.nat and link.wireguard exclude each other"
        );
        ensure!(
            link.trace.is_none() || link.halve_every.is_none(),
            "link.trace and link.halve_every exclude each other"
        );
        ensure!(
            self.page.is_none() || self.burst.is_none(),
            "page and burst exclude each other"
        );
        let has_load = self.page.is_some() || self.burst.is_some();
        ensure!(
            !self.alone || (has_load && !self.call.is_empty()),
            "alone needs a call, and a page or a burst"
        );

        ensure!(
            !self.against_limit || (has_load && !self.call.is_empty()),
            "against_limit needs a call, and a page or a burst"
        );
        ensure!(
            !self.against_limit || link.halve_every.is_none(),
            "against_limit and link.halve_every exclude each other"
        );
        self.call.iter().try_for_each(Call::validate)?;
        self.validate_bulk()?;
        self.validate_activities()?;
        ensure!(
            self.download.iter().all(|download| download.dscp < 64),
            "download.dscp must be from 0 to 63"
        );
        ensure!(
            !self.responsiveness || !self.download.is_empty(),
            "responsiveness needs a download"
        );
        ensure!(
            link.queues == 1 || (link.ingress && (2..=16).contains(&link.queues)),
            "link.queues must be 1, or up to 16 with link.ingress"
        );
        ensure!(
            self.scalable.is_none() || !(link.wireguard || link.gro),
            "scalable excludes link.wireguard and link.gro"
        );

        let mut periods = vec![
            (
                "ping.interval",
                self.ping.as_ref().map(|ping| ping.interval),
            ),
            ("duration", Some(self.duration)),
            ("link.halve_every", link.halve_every),
            ("link.replace_every", link.replace_every),
        ];
        periods.extend(
            self.video
                .iter()
                .map(|v| ("video.segment", Some(v.segment))),
        );
        periods.extend(self.bulk.iter().map(|b| ("bulk.segment", Some(b.segment))));
        for poser in &self.poser {
            periods.extend([("poser.flood", Some(poser.flood)), ("poser.hop", poser.hop)]);
        }
        for (key, period) in periods {
            let long_enough = period.is_none_or(|period| period.0.as_millis() >= 10);
            ensure!(long_enough, "{key} must be 10ms or more");
        }
        let posers = self.poser.iter().flat_map(|p| [p.pose_rate, p.flood_rate]);
        ensure!(
            (posers.chain(self.video.iter().map(|v| v.rate))).all(|rate| rate != Rate::Unlimited),
            "the rate of a video or a poser cannot be none"
        );

        let calls: u64 = self.call.iter().map(|call| u64::from(call.count)).sum();
        ensure!(calls <= 100, "at most 100 calls");
        let downloads: u64 = self.download.iter().map(|d| u64::from(d.flows)).sum();
        ensure!(
            downloads <= MAX_FLOWS.into(),
            "at most {MAX_FLOWS} download flows"
        );
        ensure!(
            (self.burst.iter()).all(|burst| (1..=MAX_FLOWS).contains(&burst.flows)),
            "burst.flows must be from 1 to {MAX_FLOWS}"
        );
        let others = self.sparse.len()
            + self.video.len()
            + self.poser.len()
            + self.ping.iter().len()
            + self.scalable.iter().len()
            + self.activity.len()
            + self.bulk.len();
        ensure!(
            has_load || self.reference.is_some() || calls + downloads + others as u64 > 0,
            "there is no traffic: add an activity, call, page, burst, download, bulk, sparse, ping, video or poser"
        );
        Ok(())
    }
}
