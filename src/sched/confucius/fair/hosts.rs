// SPDX-License-Identifier: GPL-2.0

//! Counts the flows that wait for each host, so that hosts can share equally.

use crate::sched::confucius::config::FlowMode;
use crate::sched::packet::Memory;

/// The entries for each end. They are 8-way set-associative: two hosts that shared one would get
/// one host's part, and a torrent has hundreds of far ends to collide with.
const BUCKETS: usize = 1024;
const WAYS: usize = 8;
const ENTRIES: usize = 2 * BUCKETS;

/// The entries of a flow's source and destination.
pub type Ends = [u16; 2];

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
}

impl<M: Memory> Hosts<M> {
    pub fn new(memory: &M) -> Option<Self> {
        let entries = memory.array(ENTRIES)?;
        Some(Self { entries })
    }

    pub fn clear(&mut self) {
        self.entries.fill(Host::default());
    }

    /// Finds the entries of two hosts. An idle host may lose its entry.
    pub fn look_up(&mut self, [src, dst]: [u32; 2], epoch: u32) -> Ends {
        [(0, src), (BUCKETS, dst)]
            .map(|(base, hash)| self.entry(base, hash, epoch as u16).unwrap_or(0))
    }

    #[inline(never)]
    fn entry(&mut self, base: usize, hash: u32, epoch: u16) -> Option<u16> {
        let (first, tag) = (
            base + hash as usize % (BUCKETS / WAYS) * WAYS,
            (hash >> 16) as u16,
        );
        let set = self.entries.get_mut(first..first + WAYS)?;
        let worth = |(_, host): &(usize, &Host)| {
            u32::from(host.load) << 16 | u32::from(!epoch.wrapping_sub(host.seen))
        };
        let way = match set.iter().position(|host| host.tag == tag) {
            Some(way) => way,
            None => set.iter().enumerate().min_by_key(worth)?.0,
        };
        let host = set.get_mut(way)?;
        (host.tag, host.seen) = (tag, epoch);
        Some((first + way) as u16)
    }

    /// Counts one flow more or less for both ends.
    pub fn count(&mut self, ends: Ends, change: i16) -> Option<()> {
        let entries = self.entries.first_chunk_mut::<ENTRIES>()?;
        for end in ends {
            let load = &mut entries[usize::from(end) % ENTRIES].load;
            *load = load.wrapping_add_signed(change);
        }
        Some(())
    }

    /// The waiting flows of a flow's host, or none if hosts are not told apart.
    pub fn load(&self, ends: Ends, mode: FlowMode) -> Option<u32> {
        let entries = self.entries.first_chunk::<ENTRIES>()?;
        let [src, dst] = ends.map(|end| u32::from(entries[usize::from(end) % ENTRIES].load));
        match mode {
            FlowMode::Flows => None,
            FlowMode::DualSrcHost => Some(src),
            FlowMode::DualDstHost => Some(dst),
            FlowMode::TripleIsolate => Some(src.max(dst)),
        }
    }
}
