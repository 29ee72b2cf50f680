// SPDX-License-Identifier: GPL-2.0-only
//! The scheduler, the shaper and the tins of `src/sched/`, joined as `src/engine.rs` joins them.

use std::time::Duration;

use anyhow::{Context, Result};
use sched::confucius::tins::{Common, Labels, MAX_TINS, Tins, Word};
use sched::confucius::{self, Config, Scheduler, Shaped};
use sched::packet::Memory;
use sched::shaper::{MAX_RATE, MIN_RATE, Shaper};

use super::{Next, Options, Packet, Qdisc, Standing, flows};
use crate::traffic::NEVER;

/// A kernel's clock is never at zero.
const UPTIME: Duration = Duration::from_secs(100);
/// As in `src/options.rs`: the most to which the limits grow, and the memory for each packet.
const MOST_MEMORY: u64 = 64 << 20;
const MEMORY_PER_PACKET: u32 = 2048;

#[derive(Default)]
struct Heap;

impl Memory for Heap {
    type Array<T> = Vec<T>;

    fn array<T: Default>(&self, len: usize) -> Option<Vec<T>> {
        Some((0..len).map(|_| T::default()).collect())
    }
}

/// A simulated device has one queue, so the tins never ask about others.
struct Alone;

impl Common for Alone {
    fn get(&self, _: Word) -> u64 {
        unreachable!()
    }

    fn replace(&self, _: Word, _: u64, _: u64) {
        unreachable!()
    }

    fn add(&self, _: Word, _: u64) -> u64 {
        unreachable!()
    }
}

type Owned = Box<Scheduler<Packet, Heap>>;

pub struct Confucius {
    options: Options,
    queue: Shaped<Owned>,
    tins: Option<Tins<Owned>>,
    /// When a packet last came to each tin or left it. Told a later time, its scheduler would do its
    /// periodic work.
    active_ns: [Option<u64>; MAX_TINS],
}

fn ns(now: Duration) -> u64 {
    (UPTIME + now).as_nanos() as u64
}

/// The scheduler's settings. On a fast link, the default limits grow to hold one round trip.
fn config(options: &Options) -> Config {
    let Options { config, link, .. } = *options;
    let in_flight = link.rate * u64::from(config.rtt_us.min(4_000_000)) / 1_000_000;
    let memlimit = config.memlimit.max(in_flight.min(MOST_MEMORY) as u32);
    let limit = match options.has_limit {
        true => config.limit,
        false => config.limit.max(memlimit / MEMORY_PER_PACKET),
    };
    Config {
        ingress: link.ingress,
        rate: link.rate,
        memlimit,
        limit,
        ..config
    }
}

impl Confucius {
    pub fn new(options: Options, seed: u64) -> Result<Self> {
        let (mut random, now) = (fastrand::Rng::with_seed(seed), ns(Duration::ZERO));
        let mut scheduler = || {
            let scheduler = Scheduler::new(config(&options), flows::hasher(&mut random));
            scheduler.map(Box::new).context("out of memory")
        };
        let mut queue = Shaped {
            scheduler: scheduler()?,
            shaper: Shaper::default(),
        };
        queue.shaper.set_link(now, options.link);
        let mut tins = options.tins.need_tins().then(Tins::default);
        if let Some(tins) = &mut tins {
            tins.fill(options.tins.diffserv, scheduler)?;
            tins.start(&queue, now, options.tins);
        }
        Ok(Self {
            options,
            queue,
            tins,
            active_ns: [None; MAX_TINS],
        })
    }

    /// Notes that a packet comes or goes, and gives its tin.
    fn touch(&mut self, now: Duration, packet: &Packet) -> usize {
        let labels = Labels {
            dscp: packet.dscp(),
            ..Labels::default()
        };
        let tin = self.tins.as_ref().map_or(0, |tins| tins.choose(labels));
        self.active_ns[tin] = Some(ns(now));
        tin
    }
}

impl Qdisc for Confucius {
    fn enqueue(&mut self, now: Duration, packet: Packet, dropped: &mut Vec<Packet>) {
        let tin = self.touch(now, &packet);
        let hash = self.queue.scheduler.hasher().flow(&packet.key);
        let drop = &mut |lost, _| dropped.push(lost);
        match &mut self.tins {
            Some(tins) => tins.enqueue(&mut self.queue, ns(now), (tin, hash), packet, drop),
            None => self.queue.enqueue(ns(now), hash, packet, drop),
        };
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        let (queue, drop) = (&mut self.queue, &mut |lost, _| dropped.push(lost));
        let next = match &mut self.tins {
            Some(tins) if tins.packets() > 0 => tins.dequeue(queue, ns(now), &Alone, drop),
            None if queue.scheduler.held().packets > 0 => queue.dequeue(ns(now), drop),
            _ => return Next::Wait(NEVER),
        };
        match next {
            confucius::Next::Packet(packet) => {
                self.touch(now, &packet);
                Next::Packet(packet)
            }
            confucius::Next::Wait(until) => {
                Next::Wait(Duration::from_nanos(until).saturating_sub(UPTIME))
            }
        }
    }

    fn set_rate(&mut self, now: Duration, rate: u64, dropped: &mut Vec<Packet>) {
        let (options, queue) = (&mut self.options, &mut self.queue);
        let (old, drop) = (options.link, &mut |lost, _| dropped.push(lost));
        options.link.rate = (rate / 8).clamp(MIN_RATE, MAX_RATE);
        queue.configure(ns(now), config(options), options.link, drop);
        if let Some(tins) = &mut self.tins {
            tins.configure(queue, ns(now), (options.tins, &old), drop);
        }
    }

    fn standings(&mut self) -> Vec<Standing> {
        let mut standings = Vec::new();
        for (tin, active_ns) in self.active_ns.into_iter().enumerate() {
            let scheduler = match &mut self.tins {
                Some(tins) => tins.scheduler_mut(&mut self.queue.scheduler, tin),
                None => &mut self.queue.scheduler,
            };
            let buckets = 0..scheduler.config().buckets as usize;
            standings.extend(buckets.filter_map(|id| {
                let flow = scheduler.flow_stats(active_ns?, id)?;
                Some(Standing {
                    ends: flow.endpoints?,
                    class: format!("{:?}/{:?}", flow.class, flow.reason).to_lowercase(),
                    protected: flow.protected,
                })
            }));
        }
        standings
    }
}
