// SPDX-License-Identifier: GPL-2.0-only
//! The scheduler of `src/sched/`, which is the one that the modules run.

use std::cell::RefCell;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use sched::confucius::{self, Config, Labels, Link};
use sched::follow::{Follower, Pair};
use sched::packet::{Memory, Shared};
use sched::shaper::{Alone, MAX_RATE, MIN_RATE};

use super::{Next, Options, Packet, Qdisc, Standing, flows};
use crate::traffic::NEVER;

/// A kernel's clock is never at zero.
const UPTIME: Duration = Duration::from_secs(100);

pub struct Heap;

impl Memory for Heap {
    type Array<T> = Vec<T>;
    type Shared<T> = Common<T>;

    fn array<T: Default>(&self, len: usize) -> Option<Vec<T>> {
        Some((0..len).map(|_| T::default()).collect())
    }
}

pub struct Common<T>(Rc<RefCell<T>>);

impl<T> Shared<T> for Common<T> {
    fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.0.borrow_mut())
    }
}

/// The namespace in which a router's qdiscs find each other.
pub struct Router(Rc<RefCell<Pair<Heap>>>);

impl Default for Router {
    fn default() -> Self {
        Self(Rc::new(
            Pair::new(&Heap).expect("the heap never refuses").into(),
        ))
    }
}

pub struct Confucius {
    options: Options,
    link: Box<Link<Packet, Heap>>,
    /// When a packet last came or left. Told a later time, the link would do its periodic work.
    active_ns: Option<u64>,
}

fn ns(now: Duration) -> u64 {
    (UPTIME + now).as_nanos() as u64
}

fn config(options: &Options) -> Config {
    let mut config = options.config;
    let (limit, memlimit) = config.default_limits();
    config.memlimit = memlimit;
    if !options.has_limit {
        config.limit = limit;
    }
    config
}

impl Confucius {
    pub fn new(options: Options, seed: u64, router: &Router) -> Result<Self> {
        let (hasher, now) = (
            flows::hasher(&mut fastrand::Rng::with_seed(seed)),
            ns(Duration::ZERO),
        );
        let link = Link::build(now, config(&options), hasher, &Heap, Box::new);
        let mut link = link.context("out of memory")?;
        if options.config.follows() {
            link.swap_follower(&mut Follower::new(Common(router.0.clone()), &Heap));
        }
        Ok(Self {
            options,
            link,
            active_ns: None,
        })
    }
}

impl Qdisc for Confucius {
    fn enqueue(&mut self, now: Duration, packet: Packet, dropped: &mut Vec<Packet>) {
        let labels = || Labels {
            dscp: packet.dscp(),
            ..Labels::default()
        };
        let key = self.link.key(self.link.hasher().flow(&packet.key), labels);
        self.active_ns = Some(ns(now));
        (self.link).enqueue(ns(now), key, packet, &mut |lost, _| dropped.push(lost));
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        match (self.link).dequeue(ns(now), &Alone, &mut |lost, _| dropped.push(lost)) {
            confucius::Next::Packet(packet) => {
                self.active_ns = Some(ns(now));
                Next::Packet(packet)
            }
            confucius::Next::Wait(until) => {
                assert_eq!(
                    self.link.repairs(),
                    0,
                    "the scheduler found its lists broken"
                );
                Next::Wait(Duration::from_nanos(until).saturating_sub(UPTIME))
            }
            confucius::Next::Empty => Next::Wait(NEVER),
        }
    }

    fn set_rate(&mut self, now: Duration, rate: u64, dropped: &mut Vec<Packet>) {
        if self.options.config.follows() {
            return;
        }
        self.options.config.line.rate = (rate / 8).clamp(MIN_RATE, MAX_RATE);
        let drop = &mut |lost, _| dropped.push(lost);
        (self.link).configure(ns(now), config(&self.options), None, drop);
    }

    fn followed_rate(&self) -> Option<u64> {
        let config = self.link.config();
        Some(config.line.rate * 8).filter(|&rate| rate > 0 && config.follows())
    }

    fn standings(&mut self) -> Vec<Standing> {
        let buckets = 0..self.link.config().buckets as usize;
        let report = self.active_ns.map(|ns| self.link.report(ns));
        let standing = |id| {
            let flow = report.as_ref()?.flow(id)?;
            Some(Standing {
                ends: flow.endpoints?,
                class: format!("{:?}/{:?}", flow.class, flow.reason).to_lowercase(),
                protected: flow.protected,
            })
        };
        buckets.filter_map(standing).collect()
    }
}
