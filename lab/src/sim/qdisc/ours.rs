// SPDX-License-Identifier: GPL-2.0-only
//! The scheduler and the shaper of `src/sched/`, joined as the module joins them.

use std::time::Duration;

use anyhow::{Context, Result};
use sched::confucius::{self, Config, Scheduler, Shaped};
use sched::flowkey::Hasher;
use sched::packet::Memory;
use sched::shaper::{Link, Shaper};

use super::{Next, Options, Packet, Qdisc, Standing};
use crate::traffic::NEVER;

/// A kernel's clock is never at zero.
const UPTIME: Duration = Duration::from_secs(100);

#[derive(Default)]
struct Heap;

impl Memory for Heap {
    type Array<T> = Vec<T>;

    fn array<T: Default>(&self, len: usize) -> Option<Vec<T>> {
        Some((0..len).map(|_| T::default()).collect())
    }
}

pub struct Confucius {
    queue: Shaped<Box<Scheduler<Packet, Heap>>>,
    /// When a packet last came or went. Told a later time, the scheduler would do its periodic work.
    active_ns: Option<u64>,
}

fn ns(now: Duration) -> u64 {
    (UPTIME + now).as_nanos() as u64
}

impl Confucius {
    pub fn new(options: &Options, seed: u64) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(seed);
        let hasher = Hasher(std::array::from_fn(|_| random.u32(..)));
        let config = Config {
            ingress: options.link.ingress,
            rate: options.link.rate,
            ..options.config
        };
        let scheduler = Box::new(Scheduler::new(config, hasher).context("out of memory")?);
        let mut shaper = Shaper::default();
        shaper.set_link(ns(Duration::ZERO), options.link);
        Ok(Self {
            queue: Shaped { scheduler, shaper },
            active_ns: None,
        })
    }
}

impl Qdisc for Confucius {
    fn enqueue(&mut self, now: Duration, packet: Packet, dropped: &mut Vec<Packet>) {
        self.active_ns = Some(ns(now));
        let hash = self.queue.scheduler.hasher().flow(&packet.key);
        self.queue
            .enqueue(ns(now), hash, packet, &mut |lost, _| dropped.push(lost));
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        if self.queue.scheduler.held().packets == 0 {
            return Next::Wait(NEVER);
        }
        match self
            .queue
            .dequeue(ns(now), &mut |lost, _| dropped.push(lost))
        {
            confucius::Next::Packet(packet) => {
                self.active_ns = Some(ns(now));
                Next::Packet(packet)
            }
            confucius::Next::Wait(until) => {
                Next::Wait(Duration::from_nanos(until).saturating_sub(UPTIME))
            }
        }
    }

    fn set_rate(&mut self, now: Duration, rate: u64, dropped: &mut Vec<Packet>) {
        let link = Link {
            rate: rate / 8,
            ..*self.queue.shaper.link()
        };
        let config = *self.queue.scheduler.config();
        self.queue
            .configure(ns(now), config, link, &mut |lost, _| dropped.push(lost));
    }

    fn standings(&mut self) -> Vec<Standing> {
        let scheduler = &mut self.queue.scheduler;
        let buckets = 0..scheduler.config().buckets as usize;
        let standing = |id| {
            let flow = scheduler.flow_stats(self.active_ns?, id)?;
            Some(Standing {
                ends: flow.endpoints?,
                class: format!("{:?}/{:?}", flow.class, flow.reason).to_lowercase(),
                protected: flow.protected,
            })
        };
        buckets.filter_map(standing).collect()
    }
}
