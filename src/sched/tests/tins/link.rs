// SPDX-License-Identifier: GPL-2.0

//! Tins on a link of 20 Mbit/s, with a virtual clock.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;

use sched::confucius::{Config, Diffserv, Next};
use sched::flowkey::{Endpoints, TCP};
use sched::packet::DropReason;
use sched::shaper::{Common, Word};

use crate::support::{self, Parcel, TestLink};

pub const MS: u64 = 1_000_000;
pub const RATE: u64 = 2_500_000;

/// What the queues of one device have in common.
#[derive(Clone, Default)]
pub struct Words(Rc<[Cell<u64>; 7]>);

impl Common for Words {
    fn get(&self, word: Word) -> u64 {
        self.0[word as usize].get()
    }

    fn replace(&self, word: Word, old: u64, new: u64) {
        assert_eq!(self.0[word as usize].replace(new), old);
    }

    fn add(&self, word: Word, amount: u64) -> u64 {
        self.0[word as usize].set(self.get(word).wrapping_add(amount));
        self.get(word)
    }
}

pub struct Rig {
    pub common: Words,
    pub link: TestLink,
    pub now: u64,
    pub dropped: Vec<(Parcel, DropReason)>,
    /// When the device can take the next packet. It limits the rate only where no shaper does.
    free_at: u64,
}

pub fn mode(diffserv: Diffserv) -> Config {
    Config {
        diffserv,
        ..Config::default()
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
    pub fn new(config: Config, rate: u64) -> Self {
        let mut rig = Self {
            link: support::new_link(config, 1),
            common: Words::default(),
            now: MS,
            dropped: Vec::new(),
            free_at: 0,
        };
        rig.configure(config, rate);
        rig
    }

    pub fn configure(&mut self, mut config: Config, rate: u64) {
        config.line.rate = rate;
        let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
        support::configure(&mut self.link, self.now, config, drop);
    }

    /// Returns whether the flow lost a packet.
    pub fn offer(&mut self, dscp: u8, parcel: Parcel) -> bool {
        let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
        support::enqueue(&mut self.link, self.now, dscp, parcel, drop)
    }

    /// The next packet to leave before `end`, at whose time the clock then stands.
    pub fn next_before(&mut self, end: u64) -> Option<Parcel> {
        while self.now.max(self.free_at) < end {
            self.now = self.now.max(self.free_at);
            let drop = &mut |parcel, reason| self.dropped.push((parcel, reason));
            match self.link.dequeue(self.now, &self.common, drop) {
                Next::Empty => break,
                Next::Wait(until) => {
                    assert!(until > self.now && self.link.repairs() == 0);
                    self.now = until.min(end);
                }
                Next::Packet(parcel) => {
                    if self.link.config().line.rate == 0 {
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
