// SPDX-License-Identifier: GPL-2.0-only
//! Counters read during a run: who got how much, and which class each flow was in.

use std::collections::{BTreeMap, HashMap};
use std::time::Duration;

use anyhow::Result;
use indexmap::IndexMap;

use super::{Actor, Counters, Job, Link, Role, Stage};
use crate::net::qdisc::{follows, kind};
use crate::results::{ClassMove, Measurement, Series, Timeline, metric};
use crate::scenario::units::Rate;
use crate::stats;
use crate::traffic::{Samples, Window, World};

const INTERVAL: Duration = Duration::from_millis(250);

/// The counters at an edge of the busy period.
struct Edge {
    at: Duration,
    delivered: Vec<u64>,
    counters: Counters,
}

pub struct Meter {
    watch_classes: bool,
    /// For each way on which the qdisc chooses its own rate, whether it is the way back, and those rates.
    followed: Vec<(bool, Vec<(Duration, u64)>)>,
    next: Duration,
    readings: Vec<(Duration, Vec<u64>)>,
    edges: Vec<Edge>,
    classes: HashMap<String, (String, bool)>,
    moves: Vec<ClassMove>,
}

impl Meter {
    pub fn new(job: &Job) -> Self {
        let has_way = |&back: &bool| !back || job.setup.link.reverse != Rate::Unlimited;
        let ways = [false, true].into_iter().filter(has_way);
        Self {
            followed: Vec::from_iter(
                (ways.filter(|_| job.timeline && follows(&job.qdisc)))
                    .map(|back| (back, Vec::new())),
            ),
            watch_classes: job.timeline && kind(&job.qdisc) == "confucius",
            next: Duration::ZERO,
            readings: Vec::new(),
            edges: Vec::new(),
            classes: HashMap::new(),
            moves: Vec::new(),
        }
    }

    fn next_edge(&self, window: &Window) -> Duration {
        let edges = [window.start, window.busy_end];
        edges
            .get(self.edges.len())
            .copied()
            .unwrap_or(Duration::MAX)
    }

    pub fn next_wake(&self, window: &Window) -> Duration {
        self.next.min(self.next_edge(window))
    }

    pub fn read(
        &mut self,
        stage: &dyn Stage,
        world: &World,
        actors: &mut [Actor],
        window: &Window,
        now: Duration,
    ) -> Result<()> {
        let delivered = actors.iter_mut().map(|a| a.traffic.delivered(world, now));
        let delivered = delivered.collect::<Result<Vec<_>>>()?;
        if now >= self.next_edge(window) {
            self.edges.push(Edge {
                at: now,
                delivered: delivered.clone(),
                counters: stage.counters()?,
            });
        }
        if now >= self.next {
            self.next = now + INTERVAL;
            self.readings.push((now, delivered));
            for (back, rates) in &mut self.followed {
                rates.extend(stage.followed_rate(*back)?.map(|rate| (now, rate)));
            }
            if self.watch_classes {
                self.note_classes(stage, actors, now)?;
            }
        }
        Ok(())
    }

    /// Follows the first flow of each name.
    fn note_classes(&mut self, stage: &dyn Stage, actors: &[Actor], now: Duration) -> Result<()> {
        let firsts = actors.chunk_by(|a, b| a.name == b.name).map(|g| &g[0]);
        let (names, ends): (Vec<_>, Vec<_>) = firsts
            .filter_map(|actor| Some((&actor.name, actor.traffic.far_end()?)))
            .unzip();
        for (name, state) in names.into_iter().zip(stage.classes(&ends)?) {
            let Some(state) = state else {
                continue;
            };
            if self.classes.insert(name.clone(), state.clone()).as_ref() != Some(&state) {
                self.moves.push(ClassMove {
                    at_s: now.as_secs_f64(),
                    flow: name.clone(),
                    class: state.0,
                    protected: state.1,
                });
            }
        }
        Ok(())
    }

    /// Adds the figures that are about shares of the link.
    pub fn measure(&self, actors: &[Actor], link: &Link, measurement: &mut Measurement) {
        let [first, last] = &self.edges[..] else {
            return;
        };
        let mbps = |bytes: u64| bytes as f64 * 8e-6 / (last.at - first.at).as_secs_f64();
        let rate = |index: usize| mbps(last.delivered[index] - first.delivered[index]);
        let rates = |wanted: &dyn Fn(Role) -> bool| -> Vec<f64> {
            let chosen = actors.iter().enumerate().filter(|(_, a)| wanted(a.role));
            chosen.map(|(index, _)| rate(index)).collect()
        };
        for (role, metric) in [
            (Role::Download, metric::GOODPUT),
            (Role::Video, metric::STREAM_RATE),
            (Role::Bulk, metric::BULK_RATE),
            (Role::Reverse, metric::REVERSE_GOODPUT),
            (Role::Scalable, metric::SCALABLE_RATE),
            (Role::Poser, metric::CHEAT_RATE),
        ] {
            let rates = rates(&|own| own == role);
            if !rates.is_empty() {
                measurement.set(metric, rates.iter().sum());
            }
        }
        let goodputs = [metric::SCALABLE_RATE, metric::GOODPUT].map(|m| measurement.get(m));
        if let [Some(own), Some(others)] = goodputs {
            measurement.set(metric::SCALABLE_SHARE, 100.0 * own / (own + others));
        }
        let greedy = rates(&|role| matches!(role, Role::Download | Role::Call { greedy: true }));
        if let Some(jain) = stats::jain(&greedy).filter(|_| greedy.len() > 1) {
            measurement.set(metric::JAIN, jain);
        }

        // For each host, its downloads' flows and the rate of all its traffic.
        let mut hosts = BTreeMap::<u8, (usize, f64)>::new();
        for (index, actor) in actors.iter().enumerate() {
            let host = hosts.entry(actor.host).or_default();
            *host = (
                host.0 + usize::from(actor.role == Role::Download),
                host.1 + rate(index),
            );
        }
        let busy = Vec::from_iter(hosts.values().filter(|(flows, _)| *flows > 0));
        if let Some(light) = busy
            .iter()
            .min_by_key(|host| host.0)
            .filter(|_| busy.len() > 1)
        {
            let total: f64 = busy.iter().map(|host| host.1).sum();
            measurement.set(metric::HOST_SHARE, 100.0 * light.1 / total);
        }

        let wire = mbps(last.counters.wire_bytes - first.counters.wire_bytes);
        measurement.set(metric::WIRE_RATE, wire);
        let capacity = link.capacity(first.at, last.at) / 1e6;
        measurement.set(metric::UTILISATION, 100.0 * wire / capacity);
        if link.uplink.is_some() {
            let wire = mbps(last.counters.reverse_bytes - first.counters.reverse_bytes);
            let capacity = link.slowest(true, first.at, last.at) / 1e6;
            measurement.set(metric::REVERSE_UTILISATION, 100.0 * wire / capacity);
        }
        if (actors.iter()).any(|a| matches!(a.role, Role::Load | Role::Download | Role::Video)) {
            measurement.set(
                metric::TCP_TIMEOUTS,
                (last.counters.timeouts - first.counters.timeouts) as f64,
            );
        }
        if link.is_original() {
            measurement.set(
                metric::DROPS,
                last.counters.drops.saturating_sub(first.counters.drops) as f64,
            );
        }
    }

    pub fn timeline(self, actors: &[Actor], link: &Link, samples: &Samples) -> Timeline {
        let round = |value: f64| (value * 1e3).round() / 1e3;
        let mut rates = IndexMap::<&str, Vec<(f64, f64)>>::new();
        for ((from, before), (to, after)) in self.readings.iter().zip(&self.readings[1..]) {
            let mut sums = IndexMap::<&str, f64>::new();
            sums.insert("link", link.capacity(*from, *to));
            if link.uplink.is_some() {
                sums.insert("link, way back", link.slowest(true, *from, *to));
            }
            for (index, actor) in actors.iter().enumerate() {
                let bits = (after[index] - before[index]) as f64 * 8.0;
                *sums.entry(&actor.name).or_default() += bits / (*to - *from).as_secs_f64();
            }
            for (name, rate) in sums {
                let point = (round(to.as_secs_f64()), round(rate / 1e6));
                rates.entry(name).or_default().push(point);
            }
        }
        for (back, chosen) in &self.followed {
            let point =
                |&(at, rate): &(Duration, u64)| (round(at.as_secs_f64()), round(rate as f64 / 1e6));
            rates.insert(
                if *back { "shaper, way back" } else { "shaper" },
                chosen.iter().map(point).collect(),
            );
        }
        let series = |(name, points): (&str, Vec<(f64, f64)>)| Series {
            name: name.into(),
            points,
        };
        let calls = actors
            .iter()
            .filter(|a| matches!(a.role, Role::Call { .. }));
        let delays = calls.zip(samples.frame_delays()).map(|(call, frames)| {
            let points = frames.map(|(at, ms)| (round(at), round(ms)));
            series((&call.name, points.collect()))
        });
        let load = actors.iter().find(|actor| actor.role == Role::Load);
        let what = load.map_or("measuring", |load| &load.name);
        let edges = self.edges.iter().zip(["starts", "ends"]);
        Timeline {
            frame_delay_ms: delays.collect(),
            rate_mbps: rates.into_iter().map(series).collect(),
            queueing_ms: Vec::new(),
            class_moves: self.moves,
            events: Vec::from_iter(
                edges.map(|(e, verb)| (e.at.as_secs_f64(), format!("{what} {verb}"))),
            ),
        }
    }
}
