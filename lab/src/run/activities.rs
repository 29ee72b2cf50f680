// SPDX-License-Identifier: GPL-2.0-only
//! Turns a home's activities into traffic, and takes each one's figure.

use std::collections::hash_map::{Entry, HashMap};
use std::time::Duration;

use anyhow::{Context, Result};

use super::cast::{Actor, MAX_CALL_RATE, Role, make_bulk, make_call};
use super::{Job, Link};
use crate::call::Config;
use crate::net::{far_address, home_address};
use crate::page::Page;
use crate::results::Measurement;
use crate::scenario::activity::{Activity, Figure, Kind, SETTLING, wire_key};
use crate::scenario::setup::{self, Controller, Sender, Sizes};
use crate::traffic::{
    Ends, Keystrokes, Load, Ping, Samples, Span, Traffic, Video, Visits, Window, World,
};

/// Each activity has so many servers, from this one on. A host's tunnel ends at one below.
const SERVERS: u16 = 100;
const FIRST_SERVER: u16 = 0x4000;
/// People are not in step, so each activity starts up to this much late.
const JITTER_US: u64 = 100_000;
/// A call starts at no more than this part of the link.
const START_SHARE: f64 = 0.5;
const SEGMENT: Duration = Duration::from_secs(2);

/// The activities that run, each with its index, the time at which it begins, and its randomness.
/// Those of one do not depend on the others, which may be withheld.
fn running(
    job: &Job,
    start: Duration,
) -> impl Iterator<Item = (usize, &Activity, Duration, fastrand::Rng)> {
    let mut random = fastrand::Rng::with_seed(!job.seed);
    let all = job.setup.activity.iter().enumerate();
    let all = all.map(move |(index, activity)| {
        let begin = start + activity.start.0 + Duration::from_micros(random.u64(..JITTER_US));
        (index, activity, begin, random.fork())
    });
    all.filter(|(index, ..)| job.withheld.iter().all(|(other, _)| other != index))
}

pub fn cast(
    world: &World,
    job: &Job,
    link: &Link,
    start: Duration,
    actors: &mut Vec<Actor>,
) -> Result<()> {
    let settings = &job.setup.link;
    let mut tunnels = HashMap::new();
    for (index, activity, begin, mut random) in running(job, start) {
        let (home, host) = (home_address(activity.host), u16::from(activity.host));
        let server = FIRST_SERVER + SERVERS * index as u16;
        let ends = match (activity.tunnel, tunnels.entry(host)) {
            (false, _) => Ends::new(home, far_address(server)),
            (true, Entry::Occupied(known)) => *known.get(),
            (true, Entry::Vacant(new)) => {
                let outside = Ends::new(home, far_address(FIRST_SERVER - 1 - host));
                *new.insert(world.network.tunnel(outside)?)
            }
        };
        let reversed = activity.source_side() != settings.direction;
        let ends = Ends {
            reversed,
            dscp: activity.dscp,
            ..ends
        };
        let nominal = link.nominal_rate();
        let capacity = settings.reverse.on(nominal).filter(|_| reversed);
        let is_spread = matches!(activity.kind, Kind::Transfer | Kind::Torrent);
        for flow in 0..if is_spread { activity.flows } else { 1 } {
            world.current.set(actors.len());
            let peer = flow as u16 * u16::from(activity.kind == Kind::Torrent);
            let (ends, seed) = (ends.with_server(server + peer), random.u64(..));
            let capacity = capacity.unwrap_or(nominal);
            let traffic = make(world, job, activity, ends, begin, capacity, seed)?;
            actors.push(Actor {
                name: format!("{} {}", index + 1, activity.title()),
                role: Role::Activity(index),
                host: activity.host,
                traffic: Box::new(Span::new(traffic, begin + activity.length.0)),
            });
        }
    }
    Ok(())
}

/// `capacity` is the link's in the activity's direction.
fn make(
    world: &World,
    job: &Job,
    activity: &Activity,
    ends: Ends,
    begin: Duration,
    capacity: f64,
    seed: u64,
) -> Result<Box<dyn Traffic>> {
    let rate = activity.rate.on(capacity);
    let interval = Duration::from_secs(1) / activity.per_second;
    let call = |controller| {
        let most = rate.unwrap_or(2.0 * capacity).min(MAX_CALL_RATE);
        let first = match controller {
            Controller::Fixed | Controller::Stream => most,
            _ => START_SHARE * capacity,
        };
        let mut config = Config::new(first, most, seed);
        config.packet_size = config.packet_size.min(ends.mtu(world.layout()));
        config.equal_packets = activity.sizes == Sizes::Equal;
        (config.frame_interval, config.haste) = (interval, activity.haste.into());
        let call = setup::Call {
            controller,
            capture: activity.name.clone(),
            ..Default::default()
        };
        make_call(world, job, ends, &call, config, begin)
    };
    let bulk = |sender| {
        let settings = setup::Bulk {
            sender,
            ..Default::default()
        };
        make_bulk(world, ends, &settings, rate, begin, seed)
    };
    Ok(match activity.kind {
        Kind::Call | Kind::RecordedCall | Kind::Voice | Kind::Game | Kind::Vr => {
            call(activity.controller)?
        }
        Kind::Live => call(Controller::Stream)?,
        Kind::Transfer => bulk(activity.sender)?,
        Kind::Torrent => bulk(Sender::Torrent)?,
        Kind::Page => {
            let mut pages = job.pages.iter();
            let page = pages.find(|page| Some(&page.name) == activity.name.as_ref());
            let page = page.context("the job lacks its page")?;
            Box::new(Load::new(world, ends, page, begin)?)
        }
        Kind::Burst => {
            let page = Page::burst(activity.flows as usize, activity.size.0);
            Box::new(Load::new(world, ends, &page, begin)?)
        }
        Kind::Video => {
            let rate = rate.unwrap_or_default();
            Box::new(Video::new(world, ends, rate, SEGMENT, begin)?)
        }
        Kind::Ssh => Box::new(Keystrokes::new(world, ends, begin, seed)?),
        Kind::Connections => Box::new(Visits::new(ends, begin, interval)),
        Kind::Ping | Kind::Dns => {
            let fresh_ports = activity.kind == Kind::Dns;
            Box::new(Ping::new(ends, begin, interval, fresh_ports, seed))
        }
    })
}

pub fn measure(
    world: &World,
    job: &Job,
    start: Duration,
    actors: &mut [Actor],
    measurement: &mut Measurement,
) -> Result<()> {
    let rtt = job.setup.link.rtt.0;
    for (index, activity, begin, _) in running(job, start) {
        let length = activity.length.0;
        let end = begin + length.saturating_sub(SETTLING + rtt);
        let window = Window {
            start: begin,
            busy_end: end,
            end,
        };
        let (mut samples, mut bytes) = (Samples::new(window, begin + length, rtt), 0);
        for actor in (actors.iter_mut()).filter(|actor| actor.role == Role::Activity(index)) {
            bytes += actor.traffic.delivered(world, world.clock.now())?;
            actor.traffic.report(&mut samples)?;
        }
        let figure = match activity.kind.figure() {
            Figure::Frozen => samples.frozen_ms(),
            Figure::Late(patience) => samples.late_ms(patience),
            Figure::Load => samples.load_ms(),
            Figure::Goodput => bytes as f64 * 8e-6 / length.as_secs_f64(),
            Figure::Answer => samples.answer_ms(),
        };
        let metrics = &mut measurement.metrics;
        metrics.insert(activity.key(index), figure);
        metrics.extend(samples.wire_mbps().map(|rate| (wire_key(index), rate)));
    }
    Ok(())
}
