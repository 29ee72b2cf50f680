// SPDX-License-Identifier: GPL-2.0-only
//! Small packets now and then: DNS answers, a game, a voice call.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, UdpFlow};
use super::{Ends, Probe, Samples, Traffic, World};
use crate::scenario::setup::SparseKind;

/// A DNS answer is awaited for so many later queries.
const OPEN_QUERIES: usize = 100;

pub struct Sparse {
    kind: SparseKind,
    ends: Ends,
    /// Each DNS answer is a flow of its own, and the other kinds have one.
    flows: VecDeque<UdpFlow>,
    next: Duration,
    probes: Vec<Probe>,
    delivered: u64,
    random: fastrand::Rng,
}

impl Sparse {
    pub fn new(ends: Ends, kind: SparseKind, seed: u64) -> Self {
        Self {
            kind,
            ends,
            flows: VecDeque::new(),
            next: Duration::ZERO,
            probes: Vec::new(),
            delivered: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    fn collect(&mut self, world: &World) -> Result<()> {
        let mut number = [0; 4];
        for flow in std::mem::take(&mut self.flows) {
            let mut answered = false;
            while let Some((bytes, at)) = flow.sink.receive(world.clock, &mut number)? {
                self.probes[u32::from_be_bytes(number) as usize].arrived = Some(at);
                self.delivered += bytes as u64;
                answered = true;
            }
            if !(answered && self.kind == SparseKind::Dns) {
                self.flows.push_back(flow);
            }
        }
        Ok(())
    }
}

impl Traffic for Sparse {
    fn next_wake(&self) -> Duration {
        self.next
    }

    fn wake(&mut self, world: &World, _: Duration) -> Result<()> {
        // Uneven gaps keep the packets from meeting the same moment of every frame.
        let (gap_us, bytes) = match self.kind {
            SparseKind::Dns => (self.random.u64(25_000..75_000), 120),
            SparseKind::Game => (self.random.u64(14_000..19_000), 100),
            SparseKind::Audio => (20_000, 172),
        };
        self.next += Duration::from_micros(gap_us);
        if self.flows.is_empty() || self.kind == SparseKind::Dns {
            self.flows.push_front(UdpFlow::new(world, self.ends)?);
            self.flows.truncate(OPEN_QUERIES);
        }
        let mut packet = [0; 172];
        packet[..4].copy_from_slice(&(self.probes.len() as u32).to_be_bytes());
        self.probes
            .push(Probe::sent(world.clock.now(), bytes + HEADERS));
        self.flows[0].source.send(&packet[..bytes])
    }

    fn delivered(&mut self, world: &World, _: Duration) -> Result<u64> {
        self.collect(world)?;
        Ok(self.delivered)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        let flow = self.flows.front().filter(|_| self.kind != SparseKind::Dns);
        flow.map(|flow| flow.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        if self.kind == SparseKind::Audio {
            samples.audio.extend(&self.probes);
        }
        samples.sparse.append(&mut self.probes);
        Ok(())
    }
}
