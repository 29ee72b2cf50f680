// SPDX-License-Identifier: GPL-2.0-only
//! Pings and DNS queries, as UDP packets that the other end sends back.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, OpenFlows};
use super::{Ends, Probe, Samples, Traffic, World};

/// As `ping` sends.
const PAYLOAD: usize = 56;

pub struct Ping {
    flows: OpenFlows,
    interval: Duration,
    next: Duration,
    /// Each with the time that it lay at the other end, which is not the network's doing.
    pings: Vec<(Probe, Duration)>,
    random: fastrand::Rng,
}

impl Ping {
    /// With `fresh_ports`, each packet has a flow of its own, as a DNS query does.
    pub fn new(
        ends: Ends,
        begin: Duration,
        interval: Duration,
        fresh_ports: bool,
        seed: u64,
    ) -> Self {
        Self {
            flows: OpenFlows::new(ends, fresh_ports),
            interval,
            next: begin,
            pings: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        }
    }

    fn answer_and_collect(&mut self, world: &World) -> Result<()> {
        let mut packet = [0; PAYLOAD];
        let number = |packet: &[u8; PAYLOAD]| {
            u32::from_be_bytes([packet[0], packet[1], packet[2], packet[3]]) as usize
        };
        self.flows.collect(|flow| {
            while let Some((_, at)) = flow.sink.receive(world.clock, &mut packet)? {
                self.pings[number(&packet)].1 = world.clock.now().saturating_sub(at);
                flow.sink.send(&packet)?;
            }
            let mut answered = false;
            while let Some((_, at)) = flow.source.receive(world.clock, &mut packet)? {
                let (ping, lay) = &mut self.pings[number(&packet)];
                (ping.arrived, answered) = (Some(at.saturating_sub(*lay)), true);
            }
            Ok(answered)
        })
    }
}

impl Traffic for Ping {
    fn next_wake(&self) -> Duration {
        self.next
    }

    fn wake(&mut self, world: &World, _: Duration) -> Result<()> {
        // Uneven gaps keep the pings from meeting the same moment of every frame.
        self.next += self.interval.mul_f64(0.75 + self.random.f64() / 2.0);
        let flow = self.flows.for_next_packet(world)?;
        let mut packet = [0; PAYLOAD];
        packet[..4].copy_from_slice(&(self.pings.len() as u32).to_be_bytes());
        let ping = Probe::sent(world.clock.now(), PAYLOAD + HEADERS);
        self.pings.push((ping, Duration::ZERO));
        flow.source.send(&packet)?;
        self.answer_and_collect(world)
    }

    fn delivered(&mut self, world: &World, _: Duration) -> Result<u64> {
        self.answer_and_collect(world)?;
        let answered = self.pings.iter().filter(|(p, _)| p.arrived.is_some());
        Ok((answered.count() * PAYLOAD) as u64)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.flows.far_end()
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        (samples.pings).extend(self.pings.iter().map(|(ping, _)| ping));
        Ok(())
    }
}
