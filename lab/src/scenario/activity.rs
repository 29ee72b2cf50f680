// SPDX-License-Identifier: GPL-2.0-only
//! What one person or program at home does for a while, and the one figure by which it is judged.

use std::time::Duration;

use anyhow::{Result, ensure};
use serde::{Deserialize, Serialize};

use super::setup::{Controller, Link, Sender, Sizes};
use super::units::{Rate, Size, Time};
use crate::net::Direction;

/// What is sent in an activity's last second and round trip is not judged: it had no time to arrive.
pub const SETTLING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Kind {
    Call,
    /// Frames over TCP, as to a streaming site.
    Live,
    RecordedCall,
    Voice,
    Game,
    Vr,
    Page,
    Burst,
    Transfer,
    Torrent,
    /// A player that fetches a chunk, then rests.
    Video,
    Ssh,
    Dns,
    Ping,
    /// Many short ones.
    Connections,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Figure {
    Frozen,
    /// Packets are late if they queue for longer than this.
    Late(Duration),
    Load,
    Goodput,
    Answer,
}

impl Figure {
    /// Its name and its unit, as in a key.
    pub fn key(self) -> &'static str {
        match self {
            Self::Frozen => "frozen_ms",
            Self::Late(_) => "late_ms",
            Self::Load => "load_ms",
            Self::Goodput => "goodput_mbps",
            Self::Answer => "answer_ms",
        }
    }

    pub fn is_real_time(self) -> bool {
        matches!(self, Self::Frozen | Self::Late(_))
    }
}

impl Kind {
    /// Whether it sends a recording's packets again.
    pub fn is_replayed(self) -> bool {
        matches!(self.figure(), Figure::Late(_))
    }

    pub fn figure(self) -> Figure {
        match self {
            Self::Call | Self::Live => Figure::Frozen,
            // A call's buffer hides more than a game's can.
            Self::RecordedCall | Self::Voice => Figure::Late(Duration::from_millis(150)),
            Self::Game | Self::Vr => Figure::Late(Duration::from_millis(50)),
            Self::Page | Self::Burst => Figure::Load,
            Self::Transfer | Self::Torrent | Self::Video => Figure::Goodput,
            Self::Ssh | Self::Dns | Self::Ping | Self::Connections => Figure::Answer,
        }
    }

    /// Whether its data may go up as well as down. The others ask, and are answered.
    pub fn has_direction(self) -> bool {
        self.figure().is_real_time() || matches!(self, Self::Transfer | Self::Torrent)
    }
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Activity {
    pub kind: Kind,
    pub host: u8,
    /// From the end of the warm-up.
    pub start: Time,
    /// A page or a burst is given up after this long.
    pub length: Time,
    pub direction: Direction,
    /// It travels in its host's one tunnel.
    pub tunnel: bool,
    pub dscp: u8,
    /// The page or the recording.
    pub name: Option<String>,
    pub rate: Rate,
    pub flows: u32,
    pub size: Size,
    /// Frames, queries or connections.
    pub per_second: u32,
    pub sender: Sender,
    pub controller: Controller,
    pub sizes: Sizes,
    /// A call's packets leave so many times as fast as its controller would pace them.
    pub haste: u32,
}

impl Default for Activity {
    fn default() -> Self {
        Self {
            kind: Kind::Call,
            host: 1,
            start: Time::ms(0),
            length: Time::ms(15_000),
            direction: Direction::Download,
            tunnel: false,
            dscp: 0,
            name: None,
            rate: Rate::Unlimited,
            flows: 1,
            size: Size(15_000),
            per_second: 30,
            sender: Sender::Tcp,
            controller: Controller::Gcc,
            sizes: Sizes::Varying,
            haste: 1,
        }
    }
}

/// The key of what the activity with this index took of the link, if it sends in real time.
pub fn wire_key(index: usize) -> String {
    format!("activity_{}_wire_mbps", index + 1)
}

impl Activity {
    /// The key of its figure among a run's metrics, given its index.
    pub fn key(&self, index: usize) -> String {
        format!("activity_{}_{}", index + 1, self.kind.figure().key())
    }

    /// Its kind in words, such as `call, up`.
    pub fn title(&self) -> String {
        let kind = serde_json::to_value(self.kind).unwrap_or_default();
        let kind = kind.as_str().unwrap_or_default().replace('-', " ");
        match (self.kind, self.direction) {
            (Kind::Transfer, Direction::Download) => "download".into(),
            (Kind::Transfer, Direction::Upload) => "backup".into(),
            (Kind::Live, _) => "live stream".into(),
            _ if !self.kind.has_direction() => kind,
            (_, Direction::Download) => kind + ", down",
            (_, Direction::Upload) => kind + ", up",
        }
    }

    /// The direction in which its traffic's source sends.
    pub fn source_side(&self) -> Direction {
        match self.kind {
            Kind::Ssh | Kind::Dns | Kind::Ping => Direction::Upload,
            _ => self.direction,
        }
    }

    /// The keys that its kind takes, beside those that all do.
    fn own_keys(&self) -> &'static str {
        match self.kind {
            Kind::Call => "direction rate controller sizes per_second haste",
            Kind::Live => "direction rate",
            Kind::RecordedCall | Kind::Voice | Kind::Game | Kind::Vr => "direction name",
            Kind::Page => "name",
            Kind::Burst => "flows size",
            Kind::Transfer => "direction rate flows sender",
            Kind::Torrent => "direction rate flows",
            Kind::Video => "rate",
            Kind::Ssh => "",
            Kind::Dns | Kind::Ping | Kind::Connections => "per_second",
        }
    }

    pub fn validate(&self, link: &Link) -> Result<()> {
        let (kind, title) = (self.kind, self.title());
        let keys = format!("kind host start length tunnel dscp {}", self.own_keys());
        let takes = |key: &str| keys.split(' ').any(|own| own == key);
        let usual = toml::Table::try_from(Self::default())?;
        for (key, value) in &toml::Table::try_from(self)? {
            ensure!(
                takes(key) || usual.get(key) == Some(value),
                "{title} takes no {key}"
            );
        }
        ensure!(
            !takes("name") || self.name.is_some(),
            "{title} needs a name"
        );
        ensure!(
            self.direction == link.direction || link.reverse != Rate::Unlimited,
            "{title} goes against link.direction, and so needs link.reverse"
        );
        let needs_rate = matches!(kind, Kind::Live | Kind::Video)
            || self.controller == Controller::Fixed
            || matches!(self.sender, Sender::Flood | Sender::Mimic);
        ensure!(
            !needs_rate || self.rate != Rate::Unlimited,
            "{title} needs a rate"
        );
        ensure!(
            self.length.0 > SETTLING + link.rtt.0,
            "length must be longer than 1s and a round trip"
        );
        let most = if kind == Kind::Dns { 50 } else { 1000 };
        for (key, value, range) in [
            ("host", self.host.into(), 1..=254),
            ("dscp", self.dscp.into(), 0..=63),
            ("flows", self.flows, 1..=100),
            ("per_second", self.per_second, 1..=most),
            ("haste", self.haste, 1..=100),
        ] {
            let (least, most) = (range.start(), range.end());
            ensure!(
                range.contains(&value),
                "{key} must be from {least} to {most}"
            );
        }
        Ok(())
    }
}

/// Whether a metric's key has the form of an activity's figure.
pub fn is_key(key: &str) -> bool {
    use Figure::{Answer, Frozen, Goodput, Late, Load};
    let figures = [Frozen, Late(Duration::ZERO), Load, Goodput, Answer].map(Figure::key);
    (key.strip_prefix("activity_")
        .and_then(|rest| rest.split_once('_')))
    .is_some_and(|(number, figure)| {
        number.parse::<usize>().is_ok() && (figures.contains(&figure) || figure == "wire_mbps")
    })
}
