// SPDX-License-Identifier: GPL-2.0-only
//! Runs on the kernel's own qdiscs and sockets, inside the test VM.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::{Context, Result};

use super::peer::Autorate;
use super::{Counters, Hop, Job, Link, Queue, Rig, Stage, bottleneck, way_back};
use crate::net::qdisc::{AUTORATE, Bottleneck};
use crate::net::{Path, Tc};
use crate::results::Measurement;
use crate::scenario::setup;
use crate::scenario::units::Rate;
use crate::traffic::{Network, Sockets};

/// Runs jobs, keeping the namespaces from one to the next where it can.
#[derive(Default)]
pub struct Engine {
    path: Option<Path>,
}

impl Engine {
    pub fn run(&mut self, job: &Job) -> Result<Measurement> {
        // After a failure the path is in no known state.
        super::measure(self, job).inspect_err(|_| self.path = None)
    }
}

impl Rig for Engine {
    fn set_up(&mut self, job: &Job, link: &Link) -> Result<Box<dyn Stage + '_>> {
        let settings = &job.setup.link;
        let layout = settings.layout();
        let kept = self.path.take().filter(|path| *path.layout() == layout);
        let path = self
            .path
            .insert(kept.map_or_else(|| Path::new(layout), Ok)?);

        path.reset(settings.rtt.0)?;
        for node in [path.source(), path.sink()] {
            node.sysctl("ipv4/tcp_ecn", if settings.ecn { "1" } else { "2" })?;
            node.sysctl(
                "ipv4/tcp_timestamps",
                if settings.no_timestamps { "0" } else { "1" },
            )?;
        }
        for (after, hop) in [(false, link.before), (true, link.after)] {
            let Some(hop) = hop else {
                continue;
            };
            let (tc, device) = path.claim_hop(after);
            install(tc, &fifo(settings, hop, device), hop.rate)?;
        }
        let before = link.before.map(|hop| fifo(settings, hop, "down"));
        let uplink = link.uplink.map(|hop| (fifo(settings, hop, "up"), hop.rate));
        if let Some((fifo, rate)) = &uplink {
            install(path.claim_uplink(), fifo, *rate)?;
        }
        let reverse = way_back(job, link, "up");
        if let Some((bottleneck, rate)) = &reverse {
            install(path.claim_way_back(), bottleneck, *rate)?;
        }
        let (tc, device) = path.claim_bottleneck();
        let bottleneck = bottleneck(settings, &job.qdisc, device);
        install(tc, &bottleneck, link.nominal_rate() as u64)?;
        // Showing it once loads the parts of tc that the run will need.
        let show = ["qdisc", "class"].map(|what| format!("{what} show dev {device}"));
        let first_rate = bottleneck.change_rate(link.rate());
        for command in [first_rate].into_iter().chain(show) {
            tc.run(&command)?;
        }
        let peer = (job.qdisc == AUTORATE).then(|| Autorate::start(job, path));
        Ok(Box::new(Kernel {
            peer: peer.transpose()?,
            sockets: Sockets::new(path)?,
            path,
            bottleneck,
            reverse: reverse.map(|(bottleneck, _)| bottleneck),
            before,
            uplink: uplink.map(|(fifo, _)| fifo),
        }))
    }
}

fn install(tc: &mut Tc, bottleneck: &Bottleneck, rate: u64) -> Result<()> {
    let commands = bottleneck.install(rate);
    commands.iter().try_for_each(|line| tc.run(line).map(drop))
}

fn fifo(settings: &setup::Link, hop: Hop, device: &'static str) -> Bottleneck {
    bottleneck(settings, &format!("bfifo limit {}", hop.bytes), device)
}

struct Kernel<'a> {
    peer: Option<Autorate>,
    path: &'a Path,
    sockets: Sockets<'a>,
    bottleneck: Bottleneck,
    reverse: Option<Bottleneck>,
    before: Option<Bottleneck>,
    uplink: Option<Bottleneck>,
}

/// The word after `key` in tc's output.
fn after<'a>(text: &'a str, key: &str) -> Option<&'a str> {
    let mut words = text.split([' ', '\n', '(', ',']);
    words.find(|word| *word == key)?;
    words.next()
}

impl Kernel<'_> {
    fn tc(&self, command: &str) -> Result<String> {
        self.path.router_tc().run(command)
    }

    fn show(&self, what: &str) -> Result<String> {
        self.tc(&format!("{what} show dev {}", self.path.device()))
    }
}

impl Stage for Kernel<'_> {
    fn network(&self) -> &dyn Network {
        &self.sockets
    }

    fn set_rate(&self, queue: Queue, rate: u64) -> Result<()> {
        let (bottleneck, mut tc) = match queue {
            Queue::Tested => (Some(&self.bottleneck), self.path.router_tc()),
            Queue::Reverse => (self.reverse.as_ref(), self.path.router_tc()),
            Queue::Before => (self.before.as_ref(), self.path.provider_tc()),
            Queue::Uplink => (self.uplink.as_ref(), self.path.provider_tc()),
        };
        let bottleneck = bottleneck.context("the path has no such queue")?;
        tc.run(&bottleneck.change_rate(rate)).map(drop)
    }

    fn set_delay(&self, back: bool, delay: Duration) -> Result<()> {
        self.path.set_delay(back, delay)
    }

    fn replace(&self, rate: u64, generation: u32) -> Result<()> {
        let commands = self.bottleneck.replace(rate, generation);
        commands.iter().try_for_each(|line| self.tc(line).map(drop))
    }

    fn counters(&self) -> Result<Counters> {
        // The root comes first, and counts the drops of all below it.
        let drops = after(&self.show("qdisc")?, "dropped").and_then(|n| n.parse().ok());
        Ok(Counters {
            wire_bytes: self.path.sink().received_bytes("up")?,
            reverse_bytes: self.path.source().received_bytes("down")?,
            timeouts: self.path.source().tcp_counter("TCPTimeouts")?,
            drops: drops.unwrap_or(0),
        })
    }

    fn followed_rate(&self, back: bool) -> Result<Option<u64>> {
        let device = if back { "up" } else { self.path.device() };
        let listing = self.tc(&format!("qdisc show dev {device}"))?;
        let rate = after(&listing, "auto_rate").or(after(&listing, "bandwidth"));
        Ok(rate.and_then(|text| Some(Rate::try_from(text.to_lowercase()).ok()?.on(0.0)? as u64)))
    }

    fn check(&self) -> Result<()> {
        self.peer.as_ref().map_or(Ok(()), Autorate::check)
    }

    fn classes(&self, ends: &[SocketAddrV4]) -> Result<Vec<Option<(String, bool)>>> {
        let listing = self.show("class")?;
        let class_of = |end: &SocketAddrV4| {
            let (address, port) = (end.ip().to_string(), end.port().to_string());
            let is_ours = |line: &&str| {
                [("src", "sport"), ("dst", "dport")]
                    .iter()
                    .any(|(host, service)| {
                        after(line, host) == Some(&address) && after(line, service) == Some(&port)
                    })
            };
            let line = listing.lines().find(is_ours)?;
            let class = after(line, "queue").unwrap_or_default().to_owned();
            Some((class, after(line, "protected") == Some("yes")))
        };
        Ok(ends.iter().map(class_of).collect())
    }
}
