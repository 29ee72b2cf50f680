// SPDX-License-Identifier: GPL-2.0-only
//! One run: set the link up, play the traffic, and measure.

mod activities;
mod cast;
mod job;
mod kernel;
mod limit;
mod link;
mod meter;
mod peer;
mod stage;

use std::time::Duration;

use anyhow::{Result, ensure};

use crate::net::qdisc::kind;
use crate::results::{Measurement, metric};
use crate::traffic::{NEVER, Owner, Samples, Window, World};
use cast::{Actor, Role};
pub use job::Job;
pub use kernel::Engine;
pub use link::{Hop, Link, MIN_TRACE_RATE, bottleneck, way_back};
use meter::Meter;
pub use stage::{Counters, Queue, Rig, Stage};

/// After a load, the call is watched for at least the first, and until it recovers or the second.
const RECOVERY: [Duration; 2] = [Duration::from_secs(1), Duration::from_secs(10)];
/// Traffic goes on for this long, and half a round trip, so that the last packets can arrive.
const DRAIN: Duration = Duration::from_millis(400);
/// If the lab itself runs later than this, it measures its own slowness.
const MAX_LAG: Duration = Duration::from_millis(50);

pub fn measure(rig: &mut dyn Rig, job: &Job) -> Result<Measurement> {
    let (mut measurement, window) = play(rig, job, None)?;
    if job.setup.alone {
        let (alone, _) = play(rig, job, Some(window))?;
        let stalls = measurement.get(metric::STALL).zip(alone.get(metric::STALL));
        if let Some((with, without)) = stalls {
            measurement.set(metric::ADDED_STALL, with - without);
        }
    }
    if job.setup.against_limit && kind(&job.qdisc) == "confucius" {
        let (found, _) = play(rig, &limit::job(job, &measurement)?, None)?;
        limit::record(&mut measurement, &found);
    }
    Ok(measurement)
}

/// Given a `replayed` window, it leaves the load out and measures over the same time.
fn play(rig: &mut dyn Rig, job: &Job, replayed: Option<Window>) -> Result<(Measurement, Window)> {
    let setup = &job.setup;
    let mut random = fastrand::Rng::with_seed(job.seed);
    // A controller's rate rises and falls, and the load should meet it at any point of that.
    let start = setup.earliest_start() + Duration::from_micros(random.u64(..1_000_000));
    let mut link = Link::new(job, start, &mut random);
    let stage = &*rig.set_up(job, &link)?;
    let world = World::new(stage.network());
    let with_load = replayed.is_none();
    let mut actors = cast::cast(&world, job, &link, start, with_load, &mut random)?;
    activities::cast(&world, job, &link, start, &mut actors)?;
    let mut meter = Meter::new(job);
    let waits = actors.iter().any(|a| a.traffic.finished().is_some());
    let mut window = replayed.unwrap_or(Window {
        start,
        busy_end: if waits {
            NEVER
        } else {
            start + setup.duration.0
        },
        end: if waits {
            NEVER
        } else {
            start + setup.duration.0
        },
    });
    let drain = DRAIN + setup.link.rtt.0 / 2;
    stage.introduce(&Vec::from_iter(actors.iter().map(|a| a.name.as_str())));
    world.network.start_clock();

    let mut wakes = Vec::from_iter(actors.iter().map(|a| a.traffic.next_wake()));
    let (mut events, mut lag) = (Vec::new(), Duration::ZERO);
    loop {
        let now = world.clock.now();
        let mut one_has_finished = false;
        let mut served = |index: usize, actor: &Actor, wakes: &mut [Duration]| {
            wakes[index] = actor.traffic.next_wake();
            one_has_finished |= actor.traffic.finished() == Some(true);
        };
        for Owner { traffic, slot } in events {
            world.current.set(traffic);
            actors[traffic].traffic.ready(&world, now, slot)?;
            served(traffic, &actors[traffic], &mut wakes);
        }
        for index in 0..wakes.len() {
            if wakes[index] <= now {
                lag = lag.max(now - wakes[index]);
                world.current.set(index);
                actors[index].traffic.wake(&world, now)?;
                served(index, &actors[index], &mut wakes);
            }
        }
        if one_has_finished
            && window.busy_end == NEVER
            && (actors.iter()).all(|actor| actor.traffic.finished() != Some(false))
        {
            window.busy_end = now.max(start + Duration::from_millis(1));
        }
        if now >= link.next_wake() {
            link.wake(stage, now)?;
        }
        if now >= meter.next_wake(&window) {
            meter.read(stage, &world, &mut actors, &window, now)?;
            ensure!(
                window.busy_end != NEVER || now < start + setup.limit.0,
                "the load did not finish in {:?}",
                setup.limit.0
            );
            let since = now.saturating_sub(window.busy_end);
            let smooth = || {
                actors
                    .iter()
                    .all(|a| a.role == Role::Bulk || a.traffic.smooth(now))
            };
            if window.end == NEVER && since >= RECOVERY[0] && (since >= RECOVERY[1] || smooth()) {
                window.end = now;
            }
        }
        let stop = window.end.saturating_add(drain);
        if now >= stop {
            meter.read(stage, &world, &mut actors, &window, now)?;
            break;
        }
        let others = [link.next_wake(), meter.next_wake(&window), stop];
        let next = *wakes.iter().chain(&others).min().unwrap_or(&stop);
        events = world.network.wait(next)?;
    }
    // Other programs load from the host as they start, and virtual time leaps meanwhile.
    ensure!(
        lag <= MAX_LAG || actors.iter().any(|actor| actor.role == Role::Reference),
        "the lab fell {} ms behind: the test VM cannot carry so many packets",
        lag.as_millis()
    );

    stage.check()?;

    let mut samples = Samples::new(window, world.clock.now(), setup.link.rtt.0);
    // Bulk that copies a call is not judged as one.
    let counts = |actor: &&mut Actor| !matches!(actor.role, Role::Bulk | Role::Activity(_));
    for actor in actors.iter_mut().filter(counts) {
        actor.traffic.report(&mut samples)?;
    }
    let mut measurement = samples.measure();
    meter.measure(&actors, &link, &mut measurement);
    activities::measure(&world, job, start, &mut actors, &mut measurement)?;
    if job.timeline {
        measurement.timeline = Some(meter.timeline(&actors, &link, &samples));
    }
    Ok((measurement, window))
}
