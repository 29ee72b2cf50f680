// SPDX-License-Identifier: GPL-2.0-only
//! A real app's call, reduced to the times and lengths of its packets in one direction.
//!
//! A file streams through twice: once to learn which flows are the call, and once to keep them.
//! No address and no payload reaches a [`Capture`], so none can reach a result.

mod generate;
mod pcap;
mod pick;
#[cfg(test)]
mod tests;
mod text;

use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use crate::input;
pub use generate::{generated, generated_for_homes};
use pick::Census;
pub use pick::Tally;

/// So much of a call is kept for replay. Few runs last longer, and those repeat it.
const MAX_LENGTH: Duration = Duration::from_secs(120);
const MAX_PACKETS: usize = 250_000;
/// A shorter capture is followed by silence, or repeating it would make a flood.
const MIN_PERIOD: Duration = Duration::from_secs(1);
const ENDINGS: [&str; 4] = [".pcap", ".pcapng", ".cap", ".flow"];

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Capture {
    pub name: String,
    /// In the order of their times, of which the first is zero. Never empty.
    pub packets: Vec<Packet>,
}

/// Stored as a bare triple, because every run's job carries thousands.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(from = "(u32, u8, u16)", into = "(u32, u8, u16)")]
pub struct Packet {
    pub at_us: u32,
    /// The heaviest flow is 0.
    pub flow: u8,
    /// The IP packet's length.
    pub bytes: u16,
}

impl From<(u32, u8, u16)> for Packet {
    fn from((at_us, flow, bytes): (u32, u8, u16)) -> Self {
        Self { at_us, flow, bytes }
    }
}

impl From<Packet> for (u32, u8, u16) {
    fn from(packet: Packet) -> Self {
        (packet.at_us, packet.flow, packet.bytes)
    }
}

/// One direction of a conversation.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Flow {
    /// Where it was seen. A capture of several devices has a forwarded packet once for each.
    device: u64,
    pub from: SocketAddr,
    pub to: SocketAddr,
}

/// A UDP packet as a file has it.
#[derive(Clone, Copy, Debug)]
struct Datagram {
    at: Duration,
    flow: Flow,
    bytes: u16,
    /// Its payload begins as RTP's does.
    rtp: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Format {
    Pcap,
    Pcapng,
    Text,
}

/// A capture, and how it stands in its file.
#[derive(Debug)]
pub struct Recording {
    pub capture: Capture,
    pub format: Format,
    /// The flows that were picked, by their numbers, over the whole file.
    pub flows: Vec<(Flow, Tally)>,
    /// Whether any of them behaves as media does. If not, they are merely the heaviest.
    pub media: bool,
    /// The file's other packets.
    pub skipped: u64,
}

impl Capture {
    pub fn read(path: &Path) -> Result<Self> {
        Ok(Recording::read(path)?.capture)
    }

    /// Orders `packets`, each a time, a flow and a length, and counts time from the first.
    fn new(name: String, mut packets: Vec<(Duration, u8, u16)>) -> Self {
        packets.sort_by_key(|packet| packet.0);
        let zero = packets.first().map_or(Duration::ZERO, |first| first.0);
        let packets = (packets.into_iter())
            .map(|(at, flow, bytes)| ((at - zero).as_micros() as u32, flow, bytes).into());
        Self {
            name,
            packets: packets.collect(),
        }
    }

    pub fn flows(&self) -> usize {
        let highest = self.packets.iter().map(|packet| packet.flow).max();
        highest.map_or(0, |flow| usize::from(flow) + 1)
    }

    /// From the first packet to the last.
    pub fn length(&self) -> Duration {
        Duration::from_micros(self.packets.last().map_or(0, |last| last.at_us.into()))
    }

    /// In bit/s.
    pub fn mean_rate(&self) -> f64 {
        let bytes: f64 = self.packets.iter().map(|p| f64::from(p.bytes)).sum();
        8.0 * bytes / self.repeated(self.packets.len()).0.as_secs_f64()
    }

    /// Packet `number` of an endless replay, and its time. One mean gap parts the rounds.
    pub fn repeated(&self, number: usize) -> (Duration, Packet) {
        let count = self.packets.len();
        let period = (self.length() + self.length() / count as u32).max(MIN_PERIOD);
        let packet = self.packets[number % count];
        let at = period * (number / count) as u32 + Duration::from_micros(packet.at_us.into());
        (at, packet)
    }
}

impl Recording {
    pub fn read(path: &Path) -> Result<Self> {
        Self::pick_and_keep(path).with_context(|| path.display().to_string())
    }

    fn pick_and_keep(path: &Path) -> Result<Self> {
        ensure!(
            path.metadata()?.is_file(),
            "a capture is read twice, so it must be a plain file"
        );
        let format = pcap::format(path)?.unwrap_or(Format::Text);
        let scan = |visit: &mut dyn FnMut(Datagram)| match format {
            Format::Text => text::scan(path, visit),
            _ => pcap::scan(path, visit),
        };
        let mut census = Census::default();
        let total = scan(&mut |datagram| census.count(&datagram))?;
        ensure!(total > 0, "the capture is empty: it has no packets");
        let choice = match format {
            Format::Text => census.everything()?,
            _ => census.call()?,
        };

        let mut flows = Vec::from_iter(choice.flows.iter().map(|&f| (f, Tally::default())));
        let kept_times = choice.start..choice.start.saturating_add(MAX_LENGTH);
        let mut packets = Vec::new();
        scan(&mut |datagram| {
            let Some(number) = flows.iter().position(|(flow, _)| *flow == datagram.flow) else {
                return;
            };
            flows[number].1.count(&datagram);
            if kept_times.contains(&datagram.at) && packets.len() < MAX_PACKETS {
                packets.push((datagram.at, number as u8, datagram.bytes));
            }
        })?;
        ensure!(!packets.is_empty(), "the file changed while it was read");

        let name = input::name(path);
        let stem = name.rfind('.').filter(|&dot| is_named_so(&name[dot..]));
        let picked: u64 = flows.iter().map(|(_, tally)| tally.packets).sum();
        Ok(Self {
            capture: Capture::new(name[..stem.unwrap_or(name.len())].into(), packets),
            format,
            flows,
            media: choice.media,
            skipped: total.saturating_sub(picked),
        })
    }
}

/// Whether a file of this name is meant as a capture.
pub fn is_named_so(name: &str) -> bool {
    let name = name.to_lowercase();
    let name = name.trim_end_matches(".gz");
    ENDINGS.iter().any(|ending| name.ends_with(ending))
}

/// By its name first, so that a broken capture is reported as one.
pub fn is_capture(path: &Path) -> bool {
    is_named_so(&path.to_string_lossy())
        || path.is_file() && (matches!(pcap::format(path), Ok(Some(_))) || text::begins(path))
}
