// SPDX-License-Identifier: GPL-2.0

//! Packets and memory for the tests.

#![allow(dead_code)] // Each test crate uses a part.

use std::collections::VecDeque;

use sched::flowkey::Endpoints;
use sched::packet::{Memory, Note, Packet, Queue};
use sched::shaper::Segments;

#[derive(Default)]
pub struct Heap;

impl Memory for Heap {
    type Array<T> = Vec<T>;

    fn array<T: Default>(&self, len: usize) -> Option<Vec<T>> {
        Some((0..len).map(|_| T::default()).collect())
    }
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
    pub ect: bool,
    pub marked: bool,
    pub note: Note,
    /// Its first bytes, from the IP header on.
    pub header: &'static [u8],
}

impl Packet for Parcel {
    type Queue = Line;

    fn size(&self) -> u32 {
        self.size
    }

    fn memory(&self) -> u32 {
        2048 + self.bulk
    }

    fn is_aggregate(&self) -> bool {
        false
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
        let len = into.len().min(self.header.len());
        into[..len].copy_from_slice(&self.header[..len]);
        len
    }

    fn segments(&self) -> Segments {
        Segments::single(self.size)
    }
}

#[derive(Default)]
pub struct Line(VecDeque<Parcel>);

impl Queue<Parcel> for Line {
    fn push(&mut self, parcel: Parcel) {
        self.0.push_back(parcel);
    }

    fn pop(&mut self) -> Option<Parcel> {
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
