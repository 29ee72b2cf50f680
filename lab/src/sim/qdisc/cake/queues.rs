// SPDX-License-Identifier: GPL-2.0-only
//! The queues of one tin: which a flow gets, and whose turn it is.

use std::collections::VecDeque;
use std::time::Duration;

use sched::confucius::FlowMode;

use super::cobalt::{Cobalt, Timing};
use crate::sim::qdisc::flows::{self, Backlog, QUEUES};

const WAYS: usize = 8;

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Free,
    Sparse,
    /// It emptied as its quantum ran out. It waits among the bulk flows, but does not count as one.
    Spent,
    Bulk,
    /// Empty, but kept for its flow until the AQM has come to rest.
    Decaying,
}

#[derive(Default)]
pub struct Flow {
    pub backlog: Backlog,
    pub cobalt: Cobalt,
    pub deficit: i64,
    tag: u32,
    state: State,
    hosts: [usize; 2],
    /// How often it has woken. An entry among the decaying from before the last time is void.
    wakes: u32,
}

#[derive(Default)]
struct Host {
    tag: u32,
    bulk: u32,
}

pub struct Queues {
    pub flows: Vec<Flow>,
    pub quantum: u32,
    /// How many flows are bulk.
    pub bulk: u32,
    mode: FlowMode,
    /// Sources, and destinations.
    hosts: [Vec<Host>; 2],
    new: VecDeque<usize>,
    old: VecDeque<usize>,
    decaying: VecDeque<(usize, u32)>,
}

/// The place in a hash's set that it has, or else a free one, or else one to share.
fn place<T>(table: &[T], hash: u32, tag: fn(&T) -> u32, is_free: fn(&T) -> bool) -> usize {
    let home = hash as usize % QUEUES;
    let set = || (0..WAYS).map(|way| home / WAYS * WAYS + (home + way) % WAYS);
    (set().find(|&id| tag(&table[id]) == hash))
        .or_else(|| set().find(|&id| is_free(&table[id])))
        .unwrap_or(home)
}

impl Queues {
    pub fn new(mode: FlowMode) -> Self {
        Self {
            flows: flows::table(),
            quantum: 0,
            bulk: 0,
            mode,
            hosts: [flows::table(), flows::table()],
            new: VecDeque::new(),
            old: VecDeque::new(),
            decaying: VecDeque::new(),
        }
    }

    fn set_state(&mut self, id: usize, state: State) {
        let flow = &mut self.flows[id];
        let change = i32::from(state == State::Bulk) - i32::from(flow.state == State::Bulk);
        flow.state = state;
        self.bulk = self.bulk.strict_add_signed(change);
        for (hosts, host) in self.hosts.iter_mut().zip(flow.hosts) {
            hosts[host].bulk = hosts[host].bulk.strict_add_signed(change);
        }
    }

    /// A flow's quantum, less for a host that has many. Chance rounds it, so it is right on average.
    fn quantum_of(&self, id: usize, random: &mut fastrand::Rng) -> i64 {
        let [src, dst] = [0, 1].map(|end| self.hosts[end][self.flows[id].hosts[end]].bulk.max(1));
        let load = match self.mode {
            FlowMode::Flows => 1,
            FlowMode::DualSrcHost => src,
            FlowMode::DualDstHost => dst,
            FlowMode::TripleIsolate => src.max(dst),
        };
        ((self.quantum + random.u32(..load)) / load).into()
    }

    /// The queue for a packet, given the hashes of its flow and its hosts. It is then in line.
    pub fn wake(&mut self, hash: u32, hosts: [u32; 2], random: &mut fastrand::Rng) -> usize {
        let id = place(&self.flows, hash, |it| it.tag, |it| it.state == State::Free);
        let Flow { tag, state, .. } = self.flows[id];
        if tag != hash || state == State::Free {
            self.set_state(id, State::Free);
            self.flows[id].tag = hash;
            for (end, hash) in hosts.into_iter().enumerate() {
                let host = place(&self.hosts[end], hash, |it| it.tag, |it| it.bulk == 0);
                (self.hosts[end][host].tag, self.flows[id].hosts[end]) = (hash, host);
            }
            self.set_state(id, state);
        }
        if matches!(state, State::Free | State::Decaying) {
            self.set_state(id, State::Sparse);
            self.flows[id].deficit = self.quantum_of(id, random);
            self.flows[id].wakes += 1;
            self.new.push_back(id);
        } else if state == State::Spent {
            self.set_state(id, State::Bulk);
        }
        id
    }

    /// The flows in line. Some may have emptied since their last turn.
    pub fn in_line(&self) -> impl Iterator<Item = usize> {
        self.new.iter().chain(&self.old).copied()
    }

    /// The first flow in line with some of its quantum left.
    pub fn in_turn(&mut self, random: &mut fastrand::Rng) -> Option<usize> {
        loop {
            let id = *self.new.front().or(self.old.front())?;
            if self.flows[id].deficit > 0 {
                return Some(id);
            }
            match self.new.pop_front() {
                Some(_) if self.flows[id].backlog.bytes == 0 => self.set_state(id, State::Spent),
                Some(_) => self.set_state(id, State::Bulk),
                None => _ = self.old.pop_front(),
            }
            self.flows[id].deficit += self.quantum_of(id, random);
            self.old.push_back(id);
        }
    }

    /// Takes the flow whose turn it is out of line.
    pub fn retire(&mut self, now: Duration, timing: Timing) {
        if let Some(id) = self.new.pop_front().or_else(|| self.old.pop_front()) {
            self.rest(now, id, timing);
        }
    }

    /// Lets the AQM of one empty queue relax.
    pub fn decay(&mut self, now: Duration, timing: Timing) {
        while let Some((id, wakes)) = self.decaying.pop_front() {
            if self.flows[id].wakes == wakes {
                return self.rest(now, id, timing);
            }
        }
    }

    fn rest(&mut self, now: Duration, id: usize, timing: Timing) {
        if self.flows[id].cobalt.rests(now, timing) {
            return self.set_state(id, State::Free);
        }
        self.set_state(id, State::Decaying);
        self.decaying.push_back((id, self.flows[id].wakes));
    }
}
