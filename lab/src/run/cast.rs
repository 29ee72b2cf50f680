// SPDX-License-Identifier: GPL-2.0-only
//! Turns a case's description into traffic.

use std::time::Duration;

use anyhow::Result;

use super::{Job, Link};
use crate::call::{Config, Controller, Copa, Fixed, Gcc, Sender};
use crate::net::{far_address, home_address};
use crate::page::Page;
use crate::scenario::setup::{self, Controller as Kind};
use crate::traffic::{
    Download, Ends, Load, Poser, Reference, Sparse, TcpCall, Traffic, UdpCall, Video, World,
};

/// A call starts from this part of its share of the link, which keeps the warm-up short.
const START_SHARE: f64 = 0.7;
/// A sender that never yields takes this part of the link unless it is told otherwise.
const FIXED_SHARE: f64 = 0.5;
/// No call goes faster, whatever the link.
const MAX_CALL_RATE: f64 = 100e6;
/// So many flows of each download sample their round trip.
const TIMED_FLOWS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Role {
    /// `greedy` if it takes all that it can get.
    Call {
        greedy: bool,
    },
    Load,
    Download,
    Sparse,
    Video,
    Poser,
    Reference,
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
    let ends = |host, server| Ends {
        home: home_address(host),
        far: far_address(server),
    };

    let calls: u32 = setup.call.iter().map(|call| call.count).sum();
    let each_call = setup.call.iter().flat_map(|c| (0..c.count).map(move |_| c));
    for (number, call) in (1..).zip(each_call) {
        let mut name = lowercase(call.controller);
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
        // Cameras are not in step with each other.
        let begin = Duration::from_micros(random.u64(..33_000));
        let traffic = make_call(world, ends(call.host, number), call, config, begin)?;
        let greedy = !fixed && cap.is_none();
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
            let traffic = Download::new(world, ends(host, server), tcp, from, flow < TIMED_FLOWS)?;
            let name = match (download.flows, host) {
                (1, 1) => tcp.clone(),
                (flows, 1) => format!("{flows} × {tcp}"),
                (flows, _) => format!("{flows} × {tcp}, host {host}"),
            };
            add(name, Role::Download, host, Box::new(traffic));
        }
    }
    for &setup::Sparse { host, kind } in &setup.sparse {
        let traffic = Sparse::new(ends(host, next_server()), kind, random.u64(..));
        add(lowercase(kind), Role::Sparse, host, Box::new(traffic));
    }
    for video in &setup.video {
        let rate = video.rate.on(link.nominal_rate()).unwrap_or_default();
        let traffic = Video::new(
            world,
            ends(video.host, next_server()),
            rate,
            video.segment.0,
        )?;
        add("video".into(), Role::Video, video.host, Box::new(traffic));
    }
    for poser in &setup.poser {
        let ends = ends(poser.host, next_server());
        let traffic = Poser::new(world, ends, poser, link.nominal_rate(), start);
        add("poser".into(), Role::Poser, poser.host, Box::new(traffic));
    }
    if let (Some(load), Some(page), true) = (&setup.page, &job.page, with_load) {
        let traffic = Load::new(world, load.host, page, start)?;
        add("page".into(), Role::Load, load.host, Box::new(traffic));
    }
    if let (Some(burst), true) = (&setup.burst, with_load) {
        let page = Page::burst(burst.flows as usize, burst.size.0);
        let traffic = Load::new(world, burst.host, &page, start)?;
        add("burst".into(), Role::Load, burst.host, Box::new(traffic));
    }
    if let Some(tool) = setup.reference {
        let ends = ends(1, next_server());
        let traffic = Reference::new(world, ends, tool, setup.warmup.0, setup.duration.0)?;
        add(lowercase(tool), Role::Reference, 1, Box::new(traffic));
    }
    Ok(actors)
}

fn make_call(
    world: &World,
    ends: Ends,
    call: &setup::Call,
    config: Config,
    begin: Duration,
) -> Result<Box<dyn Traffic>> {
    let controller: Box<dyn Controller> = match call.controller {
        Kind::Gcc => Box::new(Gcc::new(begin, &config)),
        Kind::Copa => Box::new(Copa::new(&config)),
        Kind::Fixed => Box::new(Fixed(config.max_rate)),
        Kind::Bbr => return Ok(Box::new(TcpCall::new(world, ends, "bbr", config)?)),
        Kind::Stream => return Ok(Box::new(TcpCall::new(world, ends, "cubic", config)?)),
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
