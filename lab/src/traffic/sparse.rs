// SPDX-License-Identifier: GPL-2.0-only
//! Small packets now and then: DNS answers, a game, a voice call.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, OpenFlows};
use super::{Ends, Probe, Samples, Traffic, World};
use crate::scenario::setup::SparseKind;

pub struct Sparse {
    kind: SparseKind,
    flows: OpenFlows,
    next: Duration,
    probes: Vec<Probe>,
    delivered: u64,
    random: fastrand::Rng,
}

impl Sparse {
    pub fn new(ends: Ends, kind: SparseKind, seed: u64) -> Self {
        Self {
            kind,
            flows: OpenFlows::new(ends, kind == SparseKind::Dns),
            next: Duration::ZERO,
            probes: Vec::new(),
            delivered: 0,
            random: fastrand::Rng::with_seed(seed),
        }
    }

    fn collect(&mut self, world: &World) -> Result<()> {
        let mut number = [0; 4];
        self.flows.collect(|flow| {
            let mut answered = false;
            while let Some((bytes, at)) = flow.sink.receive(world.clock, &mut number)? {
                self.probes[u32::from_be_bytes(number) as usize].arrived = Some(at);
                self.delivered += bytes as u64;
                answered = true;
            }
            Ok(answered)
        })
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
        let flow = self.flows.for_next_packet(world)?;
        let mut packet = [0; 172];
        packet[..4].copy_from_slice(&(self.probes.len() as u32).to_be_bytes());
        self.probes
            .push(Probe::sent(world.clock.now(), bytes + HEADERS));
        flow.source.send(&packet[..bytes])
    }

    fn delivered(&mut self, world: &World, _: Duration) -> Result<u64> {
        self.collect(world)?;
        Ok(self.delivered)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.flows
            .far_end()
            .filter(|_| self.kind != SparseKind::Dns)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        if self.kind == SparseKind::Audio {
            samples.audio.extend(&self.probes);
        }
        samples.sparse.append(&mut self.probes);
        Ok(())
    }
}
