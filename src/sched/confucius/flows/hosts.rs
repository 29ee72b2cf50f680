// SPDX-License-Identifier: GPL-2.0

//! Fairness between hosts: a flow's weight is divided by the number of its host's flows that wait.
//!
//! Weights are multiplied by the busiest host's number, so the least is 1. A weight is renewed only
//! when its flow is served, and this way a stale one never makes a flow wait more than a round.

use crate::sched::confucius::FlowMode;
use crate::sched::packet::Memory;

/// The entries for each end. They are 8-way set-associative: two hosts that shared one would get
/// one host's part, and a torrent has hundreds of far ends to collide with.
const BUCKETS: usize = 1024;
const WAYS: usize = 8;

/// A weight of 1. With `MAX_WEIGHT`, the sum over the largest table fits in 32 bits.
pub const ONE: u32 = 64;
const MAX_WEIGHT: u32 = 1023 * ONE;

/// A flow's part of the link.
#[derive(Default)]
pub struct Share {
    /// What it adds to its class's weight, while it waits there.
    pub weight: u16,
    src: u16,
    dst: u16,
    /// The part of a wheel's slot by which it was last placed too early, in 256ths.
    pub carry: u8,
    pub counted: bool,
}

impl Share {
    /// How many flows as heavy as this one so many `rivals` are worth, at the least.
    pub fn equals(&self, rivals: u32) -> u32 {
        rivals * ONE / u32::from(self.weight).max(ONE)
    }
}

#[derive(Clone, Copy, Default)]
pub struct Host {
    /// Its flows that wait.
    load: u16,
    tag: u16,
    /// The epoch in which it was last looked up.
    seen: u16,
}

pub struct Hosts<M: Memory> {
    /// Sources, then destinations.
    entries: M::Array<Host>,
    flows: u32,
    /// The highest load seen in this epoch, and lately.
    peak: u32,
    busiest: u32,
}

impl<M: Memory> Hosts<M> {
    pub fn new(memory: &M) -> Option<Self> {
        Some(Self {
            entries: memory.array(2 * BUCKETS)?,
            flows: 0,
            peak: 0,
            busiest: 0,
        })
    }

    /// The busiest host fades, since in one epoch none of its flows may have had a turn.
    pub fn end_epoch(&mut self) {
        self.busiest = core::mem::take(&mut self.peak).max(self.busiest / 2);
    }

    /// Finds the entries of a flow's hosts, and leaves it uncounted. An idle host may lose its
    /// entry, so this is repeated from time to time.
    pub fn look_up(&mut self, share: &mut Share, hashes: [u32; 2], epoch: u32) {
        self.count(share, false);
        share.src = self.entry(0, hashes[0], epoch as u16).unwrap_or(0);
        share.dst = self.entry(BUCKETS, hashes[1], epoch as u16).unwrap_or(0);
    }

    #[inline(never)]
    fn entry(&mut self, base: usize, hash: u32, epoch: u16) -> Option<u16> {
        let (first, tag) = (
            base + hash as usize % (BUCKETS / WAYS) * WAYS,
            (hash >> 16) as u16,
        );
        let set = self.entries.get_mut(first..first + WAYS)?;
        let way = set.iter().position(|host| host.tag == tag).or_else(|| {
            let worth = |host: &Host| {
                u32::from(host.load) << 16 | u32::from(!epoch.wrapping_sub(host.seen))
            };
            Some(
                set.iter()
                    .enumerate()
                    .min_by_key(|(_, host)| worth(host))?
                    .0,
            )
        })?;
        let host = set.get_mut(way)?;
        (host.tag, host.seen) = (tag, epoch);
        Some((first + way) as u16)
    }

    /// Counts a flow for its hosts, or stops doing so.
    #[inline(always)]
    pub fn count(&mut self, share: &mut Share, counted: bool) {
        if share.counted == counted {
            return;
        }
        share.counted = counted;
        let change = if counted { 1 } else { -1 };
        self.flows = self.flows.wrapping_add_signed(change.into());
        for host in [share.src, share.dst] {
            if let Some(host) = self.entries.get_mut(usize::from(host)) {
                host.load = host.load.wrapping_add_signed(change);
            }
        }
    }

    /// The waiting flows of a counted flow's host.
    #[inline(always)]
    fn load(&self, share: &Share, mode: FlowMode) -> u32 {
        let load = |host: u16| {
            self.entries
                .get(usize::from(host))
                .map_or(0, |host| u32::from(host.load))
        };
        match mode {
            FlowMode::Flows => self.flows,
            FlowMode::DualSrcHost => load(share.src),
            FlowMode::DualDstHost => load(share.dst),
            FlowMode::TripleIsolate => load(share.src).max(load(share.dst)),
        }
    }

    /// Whether only flows of this one's host wait.
    #[inline(always)]
    pub fn is_alone(&self, share: &Share, mode: FlowMode) -> bool {
        self.flows == 0 || (share.counted && self.load(share, mode) >= self.flows)
    }

    /// A flow's weight, from `ONE` up.
    #[inline(always)]
    pub fn weight(&mut self, share: &Share, mode: FlowMode) -> u16 {
        if !share.counted {
            return ONE as u16;
        }
        let load = self.load(share, mode);
        self.peak = self.peak.max(load);
        self.busiest = self.busiest.max(load).min(self.flows);
        if load >= self.busiest {
            return ONE as u16;
        }
        (self.busiest * ONE / load.max(1)).min(MAX_WEIGHT) as u16
    }
}
