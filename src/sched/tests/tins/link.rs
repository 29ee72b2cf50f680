// SPDX-License-Identifier: GPL-2.0

//! Tins on a link of 20 Mbit/s, with a virtual clock.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use sched::confucius::tins::{Common, Diffserv, Labels, Options, Sums, Tins, Word};
use sched::confucius::{Config, Next, Scheduler, Shaped};
use sched::flowkey::{Endpoints, Hasher, TCP};
use sched::packet::DropReason;
use sched::shaper::{Link, Shaper};

use crate::support::{Heap, Parcel};

pub const MS: u64 = 1_000_000;
pub const RATE: u64 = 2_500_000;

type Boxed = Box<Scheduler<Parcel, Heap>>;

/// What the queues of one device have in common.
#[derive(Clone, Default)]
pub struct Words(Rc<[Cell<u64>; 5]>);

impl Common for Words {
    fn get(&self, word: Word) -> u64 {
        self.0[word as usize].get()
    }

    fn replace(&self, word: Word, old: u64, new: u64) {
        assert_eq!(self.0[word as usize].replace(new), old);
    }

    fn add(&self, word: Word, amount: u64) -> u64 {
        self.0[word as usize].set(self.get(word) + amount);
        self.get(word)
    }
}

pub struct Rig {
    pub common: Words,
    pub base: Shaped<Boxed>,
    pub tins: Tins<Boxed>,
    pub now: u64,
    pub dropped: Vec<(Parcel, DropReason)>,
    /// When the device can take the next packet. It limits the rate only where no shaper does.
    free_at: u64,
}

fn scheduler(config: Config) -> Boxed {
    let mut random = fastrand::Rng::with_seed(1);
    Box::new(Scheduler::new(config, Hasher([(); 10].map(|()| random.u32(..)))).unwrap())
}

fn tins(diffserv: Diffserv, config: Config) -> Tins<Boxed> {
    let mut tins = Tins::default();
    tins.fill(diffserv, || Ok::<_, ()>(scheduler(config)))
        .unwrap();
    tins
}

pub fn mode(diffserv: Diffserv) -> Options {
    Options {
        diffserv,
        ..Options::default()
    }
}

/// A packet of a download.
pub fn parcel(flow: u32, size: u32) -> Parcel {
    Parcel {
        flow,
        size,
        ends: Endpoints {
            sport: flow as u16,
            ip_version: 4,
            protocol: TCP,
            ..Endpoints::default()
        },
        ..Parcel::default()
    }
}

impl Rig {
    pub fn new(options: Options, config: Config, rate: u64) -> Self {
        let mut rig = Self {
            base: Shaped {
                scheduler: scheduler(config),
                shaper: Shaper::default(),
            },
            tins: tins(options.diffserv, config),
            common: Words::default(),
            now: MS,
            dropped: Vec::new(),
            free_at: 0,
        };
        rig.configure(options, config, rate);
        rig
    }

    pub fn configure(&mut self, options: Options, config: Config, rate: u64) {
        let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
        let old = *self.base.shaper.link();
        (self.base).configure(self.now, config, Link { rate, ..old }, drop);
        (self.tins).configure(&mut self.base, self.now, (options, &old), drop);
    }

    /// Moves to new tins, as a change of the mode does.
    pub fn replace_tins(&mut self, diffserv: Diffserv) {
        let config = *self.base.scheduler.config();
        let mut heir = tins(diffserv, config);
        let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
        (self.tins).hand_over(
            &mut self.base,
            self.now,
            Some(&mut heir),
            &mut Sums::default(),
            drop,
        );
        self.tins = heir;
        self.configure(mode(diffserv), config, config.rate);
    }

    /// Returns whether the flow lost a packet.
    pub fn offer(&mut self, dscp: u8, parcel: Parcel) -> bool {
        let tin = self.tins.choose(Labels {
            dscp,
            ..Labels::default()
        });
        let hash = self.base.scheduler.hasher().flow(&parcel.ends);
        let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
        (self.tins).enqueue(&mut self.base, self.now, (tin, hash), parcel, drop)
    }

    /// The next packet to leave before `end`, at whose time the clock then stands.
    pub fn next_before(&mut self, end: u64) -> Option<Parcel> {
        while self.tins.packets() > 0 && self.now.max(self.free_at) < end {
            self.now = self.now.max(self.free_at);
            let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
            match self
                .tins
                .dequeue(&mut self.base, self.now, &self.common, drop)
            {
                Next::Wait(until) => {
                    assert!(until > self.now);
                    self.now = until.min(end);
                }
                Next::Packet(parcel) => {
                    if !self.base.shaper.is_on() {
                        self.free_at = self.now + u64::from(parcel.size) * 1000 * MS / RATE;
                    }
                    return Some(parcel);
                }
            }
        }
        self.now = end;
        None
    }

    /// Keeps a backlog with each of these code points for a time. Returns their shares of the link.
    pub fn saturate(&mut self, dscps: &[u8], ms: u64) -> Vec<f64> {
        let mut bytes = BTreeMap::new();
        for &dscp in dscps.iter().cycle().take(4 * dscps.len()) {
            self.offer(dscp, parcel(dscp.into(), 1250));
        }
        let end = self.now + ms * MS;
        while let Some(sent) = self.next_before(end) {
            *bytes.entry(sent.flow).or_insert(0) += sent.size;
            let lost: Vec<_> = self.dropped.drain(..).map(|(lost, _)| lost).collect();
            for gone in lost.into_iter().chain([sent]) {
                if dscps.contains(&(gone.flow as u8)) {
                    self.offer(gone.flow as u8, parcel(gone.flow, 1250));
                }
            }
        }
        let share = |dscp: &u8| f64::from(*bytes.get(&u32::from(*dscp)).unwrap_or(&0));
        let link = (RATE * ms / 1000) as f64;
        dscps.iter().map(|dscp| share(dscp) / link).collect()
    }
}
