// SPDX-License-Identifier: GPL-2.0

//! Packets and memory for the tests.

#![allow(dead_code)] // Each test crate uses a part.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;

use sched::confucius::{Config, Labels, Link, Tables};
use sched::flowkey::{Endpoints, Hasher};
use sched::follow::{Follower, Pair};
use sched::packet::{DropReason, Memory, Note, Packet, Queue, Shared};
use sched::shaper::Segments;

#[derive(Default)]
pub struct Heap;

impl Memory for Heap {
    type Array<T> = Vec<T>;
    type Shared<T> = Common<T>;

    fn array<T: Default>(&self, len: usize) -> Option<Vec<T>> {
        Some((0..len).map(|_| T::default()).collect())
    }
}

pub struct Common<T>(pub Rc<RefCell<T>>);

impl<T> Shared<T> for Common<T> {
    fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        action(&mut self.0.borrow_mut())
    }
}

/// A qdisc's estimator, in the same pair as all that are made from this `pair`.
pub fn follower(pair: &Rc<RefCell<Pair<Heap>>>) -> Option<Follower<Heap>> {
    Follower::new(Common(pair.clone()), &Heap)
}

pub fn new_pair() -> Rc<RefCell<Pair<Heap>>> {
    Rc::new(Pair::new(&Heap).unwrap().into())
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Parcel {
    pub id: u32,
    pub size: u32,
    /// Memory held beyond 2 KB.
    pub bulk: u32,
    /// Its flow, for Confucius.
    pub flow: u32,
    pub ends: Endpoints,
    /// Its ends behind address translation, if they differ.
    pub behind_nat: Option<Endpoints>,
    /// Its value, for CSAQM.
    pub value: u16,
    /// How many equal packets it stands for, if it is an aggregate.
    pub segments: u32,
    pub is_incoming: bool,
    pub ect: bool,
    pub marked: bool,
    pub note: Note,
    /// Its first bytes, from the IP header on.
    pub header: &'static [u8],
    /// The same, if they differ from packet to packet.
    pub own_header: Option<[u8; 80]>,
}

impl Packet for Parcel {
    type Queue = Fifo;

    fn size(&self) -> u32 {
        self.size
    }

    fn memory(&self) -> u32 {
        2048 + self.bulk
    }

    fn is_aggregate(&self) -> bool {
        self.segments > 1
    }

    fn is_incoming(&self) -> bool {
        self.is_incoming
    }

    fn note(&self) -> Note {
        self.note
    }

    fn set_note(&mut self, note: Note) {
        self.note = note;
    }

    fn mark(&mut self) -> bool {
        self.marked = self.ect;
        self.ect
    }

    fn endpoints(&self, nat: bool) -> Endpoints {
        self.behind_nat.filter(|_| nat).unwrap_or(self.ends)
    }

    fn peek(&self, into: &mut [u8]) -> usize {
        let header = (self.own_header.as_ref()).map_or(self.header, |own| own);
        let len = into.len().min(header.len());
        into[..len].copy_from_slice(&header[..len]);
        len
    }

    fn segments(&self) -> Segments {
        let size = self.size / self.segments.max(1);
        Segments {
            full: self.segments.saturating_sub(1),
            full_size: size,
            ..Segments::single(size)
        }
    }
}

thread_local! {
    /// How many more times a queue will deny having a packet, as a broken list would.
    pub static JAMS: Cell<u32> = const { Cell::new(0) };
}

#[derive(Default)]
pub struct Fifo(VecDeque<Parcel>);

impl Queue<Parcel> for Fifo {
    fn push(&mut self, parcel: Parcel) {
        self.0.push_back(parcel);
    }

    fn pop(&mut self) -> Option<Parcel> {
        if JAMS.replace(JAMS.get().saturating_sub(1)) > 0 {
            return None;
        }
        self.0.pop_front()
    }

    fn front(&self) -> Option<&Parcel> {
        self.0.front()
    }

    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a Parcel>
    where
        Parcel: 'a,
    {
        self.0.iter()
    }

    fn remove(&mut self, index: usize) -> Option<Parcel> {
        self.0.remove(index)
    }
}

pub type TestLink = Box<Link<Parcel, Heap>>;

pub fn hasher(seed: u64) -> Hasher {
    let mut random = fastrand::Rng::with_seed(seed);
    Hasher([(); 10].map(|()| random.u32(..)))
}

pub fn new_link(config: Config, seed: u64) -> TestLink {
    Link::build(0, config, hasher(seed), &Heap, Box::new).unwrap()
}

/// Returns whether the flow lost a packet.
pub fn enqueue(
    link: &mut TestLink,
    now: u64,
    dscp: u8,
    parcel: Parcel,
    drop: &mut impl FnMut(Parcel, DropReason),
) -> bool {
    let labels = || Labels {
        dscp,
        ..Labels::default()
    };
    let key = link.key(link.hasher().flow(&parcel.ends), labels);
    link.enqueue(now, key, parcel, drop)
}

/// Changes the settings as the module does, with new tables if they are needed.
pub fn configure(
    link: &mut TestLink,
    now: u64,
    config: Config,
    drop: &mut impl FnMut(Parcel, DropReason),
) {
    let old = link.config();
    let is_resized = (old.buckets, old.diffserv) != (config.buckets, config.diffserv);
    let mut tables = is_resized.then(|| Tables::new(&config, &Heap).unwrap());
    link.configure(now, config, tables.as_mut(), drop);
}
