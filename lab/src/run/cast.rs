// SPDX-License-Identifier: GPL-2.0-only
//! Turns a case's description into traffic.

use std::time::Duration;

use anyhow::{Context, Result};

use super::{Job, Link};
use crate::call::{Config, Controller, Copa, Fixed, Gcc, Quiet, Sender};
use crate::net::{far_address, home_address};
use crate::page::Page;
use crate::scenario::setup::{self, Controller as Kind};
use crate::traffic::bulk::{self, Bulk, Supply, Transport};
use crate::traffic::{
    CapturedCall, Download, Ends, Load, Ping, Poser, Reference, Scalable, Sparse, TcpCall, Traffic,
    UdpCall, Video, Visits, World,
};

/// A call starts from this part of its share of the link, which keeps the warm-up short.
const START_SHARE: f64 = 0.7;
/// A sender that never yields takes this part of the link unless it is told otherwise.
const FIXED_SHARE: f64 = 0.5;
/// No call goes faster, whatever the link.
pub const MAX_CALL_RATE: f64 = 100e6;
/// The rule that makes its packets ECT(1) outlasts the run, so no other traffic has this server.
const SCALABLE_SERVER: u16 = 0x7fff;
/// So many flows of each download sample their round trip.
const TIMED_FLOWS: u32 = 4;
/// Rare enough to take little of a link of 1 Mbit/s.
const VISIT_INTERVAL: Duration = Duration::from_millis(330);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// `greedy` if it takes all that it can get.
    Call {
        greedy: bool,
    },
    Load,
    Download,
    /// A download that goes the other way.
    Reverse,
    Scalable,
    Bulk,
    Sparse,
    Video,
    Poser,
    Reference,
    /// A part of the activity with this index.
    Activity(usize),
}

pub struct Actor {
    /// Flows of one name are drawn as one.
    pub name: String,
    pub role: Role,
    pub host: u8,
    pub traffic: Box<dyn Traffic>,
}

fn lowercase(value: impl std::fmt::Debug) -> String {
    format!("{value:?}").to_lowercase()
}

pub fn cast(
    world: &World,
    job: &Job,
    link: &Link,
    start: Duration,
    with_load: bool,
    random: &mut fastrand::Rng,
) -> Result<Vec<Actor>> {
    let setup = &job.setup;
    let mut actors = Vec::new();
    let mut add = |name: String, role, host, traffic: Box<dyn Traffic>| {
        actors.push(Actor {
            name,
            role,
            host,
            traffic,
        });
        world.current.set(actors.len());
    };
    let ends = |host, server| Ends::new(home_address(host), far_address(server));

    let perhaps_in_tunnel = |ends, wireguard| match wireguard {
        true => world.network.tunnel(ends),
        false => Ok(ends),
    };

    let calls: u32 = setup.call.iter().map(|call| call.count).sum();
    let each_call = setup.call.iter().flat_map(|c| (0..c.count).map(move |_| c));
    for (number, call) in (1..).zip(each_call) {
        let mut name = call.capture.clone().unwrap_or(lowercase(call.controller));
        if calls > 1 {
            name += &format!(" {number}");
        }
        let fixed = matches!(call.controller, Kind::Fixed | Kind::Stream);
        let cap = call.cap.on(link.nominal_rate());
        let share = link.capacity(Duration::ZERO, Duration::from_secs(1)) / f64::from(calls);
        let most = cap.unwrap_or(match fixed {
            true => FIXED_SHARE * link.nominal_rate() / f64::from(calls),
            false => 2.0 * link.nominal_rate().max(share),
        });
        let first = if fixed { most } else { START_SHARE * share };
        let mut config = Config::new(first, most.min(MAX_CALL_RATE), random.u64(..));
        config.packet_size = config.packet_size.min(world.layout().inner_mtu());
        config.equal_packets = call.sizes == setup::Sizes::Equal;
        // Cameras are not in step with each other.
        let begin = Duration::from_micros(random.u64(..33_000));
        let picture = begin + call.lead.map_or(Duration::ZERO, |lead| start - lead.0);
        config.quiet = call.quiet.map(|quiet| Quiet {
            from: call.pause.map_or(Duration::ZERO, |pause| picture - pause.0),
            until: picture,
            audio: quiet == setup::Quiet::Audio,
        });
        let begin = if call.quiet.is_some() { begin } else { picture };
        let ends = perhaps_in_tunnel(ends(call.host, number), call.wireguard)?;
        let traffic = make_call(world, job, ends, call, config, begin)?;
        let greedy = !fixed && cap.is_none() && call.capture.is_none();
        add(name, Role::Call { greedy }, call.host, traffic);
    }

    let mut server = 255;
    let mut next_server = || {
        server += 1;
        server
    };
    for download in &setup.download {
        let mut server = next_server();
        for flow in 0..download.flows {
            if download.spread {
                server = next_server();
            }
            let (host, tcp) = (download.host, &download.tcp);
            let from = download.start.map_or(start, |time| time.0);
            let timed = flow < TIMED_FLOWS;
            let ends = Ends {
                reversed: download.reverse,
                dscp: download.dscp,
                ..ends(host, server)
            };
            let mut traffic = Download::new(world, ends, tcp, from, timed)?;
            if setup.responsiveness && timed {
                traffic.make_requests();
            }
            let mut name = match (download.flows, host) {
                (1, 1) => tcp.clone(),
                (flows, 1) => format!("{flows} × {tcp}"),
                (flows, _) => format!("{flows} × {tcp}, host {host}"),
            };
            if download.dscp != 0 {
                name += &format!(", DSCP {}", download.dscp);
            }
            let mut role = Role::Download;
            if download.reverse {
                (name, role) = (name + ", reverse", Role::Reverse);
            }
            add(name, role, host, Box::new(traffic));
        }
    }
    if let Some(setup::Scalable { host }) = setup.scalable {
        let traffic = Scalable::new(world, ends(host, SCALABLE_SERVER))?;
        add("L4S".into(), Role::Scalable, host, Box::new(traffic));
    }
    if setup.responsiveness {
        let traffic = Visits::new(ends(1, next_server()), Duration::ZERO, VISIT_INTERVAL);
        add("visits".into(), Role::Sparse, 1, Box::new(traffic));
    }
    for bulk in &setup.bulk {
        let ends = perhaps_in_tunnel(ends(bulk.host, next_server()), bulk.wireguard)?;
        let rate = bulk.rate.on(link.nominal_rate());
        for _ in 0..bulk.flows {
            let traffic = make_bulk(world, ends, bulk, rate, start - bulk.lead.0, random.u64(..))?;
            add(lowercase(bulk.sender), Role::Bulk, bulk.host, traffic);
        }
    }
    for &setup::Sparse { host, kind } in &setup.sparse {
        let traffic = Sparse::new(ends(host, next_server()), kind, random.u64(..));
        add(lowercase(kind), Role::Sparse, host, Box::new(traffic));
    }
    if let Some(setup::Ping { host, interval }) = setup.ping {
        let traffic = Ping::new(
            ends(host, next_server()),
            Duration::ZERO,
            interval.0,
            false,
            random.u64(..),
        );
        add("ping".into(), Role::Sparse, host, Box::new(traffic));
    }
    for video in &setup.video {
        let rate = video.rate.on(link.nominal_rate()).unwrap_or_default();
        let traffic = Video::new(
            world,
            ends(video.host, next_server()),
            rate,
            video.segment.0,
            Duration::ZERO,
        )?;
        add("video".into(), Role::Video, video.host, Box::new(traffic));
    }
    for poser in &setup.poser {
        let ends = ends(poser.host, next_server());
        let traffic = Poser::new(world, ends, poser, link.nominal_rate(), start);
        add("poser".into(), Role::Poser, poser.host, Box::new(traffic));
    }
    if let (Some(load), Some(page), true) = (&setup.page, &job.page, with_load) {
        let traffic = Load::new(world, ends(load.host, 0), page, start)?;
        add("page".into(), Role::Load, load.host, Box::new(traffic));
    }
    if let (Some(burst), true) = (&setup.burst, with_load) {
        let page = Page::burst(burst.flows as usize, burst.size.0);
        let traffic = Load::new(world, ends(burst.host, 0), &page, start)?;
        add("burst".into(), Role::Load, burst.host, Box::new(traffic));
    }
    if let Some(tool) = setup.reference {
        let ends = ends(1, next_server());
        let traffic = Reference::new(world, ends, tool, setup.warmup.0, setup.duration.0)?;
        add(lowercase(tool), Role::Reference, 1, Box::new(traffic));
    }
    Ok(actors)
}

pub fn make_bulk(
    world: &World,
    ends: Ends,
    settings: &setup::Bulk,
    rate: Option<f64>,
    begin: Duration,
    seed: u64,
) -> Result<Box<dyn Traffic>> {
    let quic = |control| bulk::Quic::new(world, ends, control, seed);
    let transport: Box<dyn Transport> = match settings.sender {
        setup::Sender::QuicCubic => Box::new(quic(bulk::Control::Cubic)?),
        setup::Sender::QuicBbr => Box::new(quic(bulk::Control::Bbr)?),
        setup::Sender::Ledbat => Box::new(bulk::Ledbat::new(world, ends)?),
        setup::Sender::Tcp => Box::new(bulk::Tcp::new(world, ends, "cubic")?),
        setup::Sender::TcpBbr => Box::new(bulk::Tcp::new(world, ends, "bbr")?),
        setup::Sender::Torrent => Box::new(bulk::Ledbat::like_libtorrent(world, ends)?),
        setup::Sender::Flood => Box::new(bulk::Flood::new(world, ends)?),
        setup::Sender::Mimic => {
            let rate = rate.unwrap_or_default().min(MAX_CALL_RATE);
            let sender = Sender::new(begin, Config::new(rate, rate, seed), Box::new(Fixed(rate)));
            return Ok(Box::new(UdpCall::new(world, ends, sender)?));
        }
    };
    let supply = Supply::new(rate, settings.segment.0);
    Ok(Box::new(Bulk::new(transport, supply, begin)))
}

pub fn make_call(
    world: &World,
    job: &Job,
    ends: Ends,
    call: &setup::Call,
    config: Config,
    begin: Duration,
) -> Result<Box<dyn Traffic>> {
    if let Some(name) = &call.capture {
        let capture = job.captures.iter().find(|capture| capture.name == *name);
        let capture = capture.context("the job lacks its capture")?.clone();
        return Ok(Box::new(CapturedCall::new(world, ends, capture, begin)?));
    }
    let controller: Box<dyn Controller> = match call.controller {
        Kind::Gcc => Box::new(Gcc::new(begin, &config)),
        Kind::Copa => Box::new(Copa::new(&config)),
        Kind::Fixed => Box::new(Fixed(config.max_rate)),
        Kind::Bbr => return Ok(Box::new(TcpCall::new(world, ends, "bbr", config, begin)?)),
        Kind::Stream => return Ok(Box::new(TcpCall::new(world, ends, "cubic", config, begin)?)),
        #[cfg(feature = "str0m")]
        Kind::Str0m => {
            return Ok(Box::new(crate::traffic::WebRtcCall::new(
                world, ends, config, begin,
            )?));
        }
        #[cfg(not(feature = "str0m"))]
        Kind::Str0m => anyhow::bail!("this build of the lab lacks the feature str0m"),
    };
    let sender = Sender::new(begin, config, controller);
    Ok(Box::new(UdpCall::new(world, ends, sender)?))
}
