// SPDX-License-Identifier: GPL-2.0-only
//! Pings, as UDP packets that the other end sends back.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, UdpFlow};
use super::{Ends, Probe, Samples, Traffic, World};

/// As `ping` sends.
const PAYLOAD: usize = 56;

pub struct Ping {
    flow: UdpFlow,
    interval: Duration,
    next: Duration,
    /// Each with the time that it lay at the other end, which is not the network's doing.
    pings: Vec<(Probe, Duration)>,
    random: fastrand::Rng,
}

impl Ping {
    pub fn new(world: &World, ends: Ends, interval: Duration, seed: u64) -> Result<Self> {
        Ok(Self {
            flow: UdpFlow::new(world, ends)?,
            interval,
            next: Duration::ZERO,
            pings: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        })
    }

    fn answer_and_collect(&mut self, world: &World) -> Result<()> {
        let mut packet = [0; PAYLOAD];
        let number = |packet: &[u8; PAYLOAD]| {
            u32::from_be_bytes([packet[0], packet[1], packet[2], packet[3]]) as usize
        };
        while let Some((_, at)) = self.flow.sink.receive(world.clock, &mut packet)? {
            self.pings[number(&packet)].1 = world.clock.now().saturating_sub(at);
            self.flow.sink.send(&packet)?;
        }
        while let Some((_, at)) = self.flow.source.receive(world.clock, &mut packet)? {
            let (ping, lay) = &mut self.pings[number(&packet)];
            ping.arrived = Some(at.saturating_sub(*lay));
        }
        Ok(())
    }
}

impl Traffic for Ping {
    fn next_wake(&self) -> Duration {
        self.next
    }

    fn wake(&mut self, world: &World, _: Duration) -> Result<()> {
        // Uneven gaps keep the pings from meeting the same moment of every frame.
        self.next += self.interval.mul_f64(0.75 + self.random.f64() / 2.0);
        let mut packet = [0; PAYLOAD];
        packet[..4].copy_from_slice(&(self.pings.len() as u32).to_be_bytes());
        let ping = Probe::sent(world.clock.now(), PAYLOAD + HEADERS);
        self.pings.push((ping, Duration::ZERO));
        self.flow.source.send(&packet)?;
        self.answer_and_collect(world)
    }

    fn delivered(&mut self, world: &World, _: Duration) -> Result<u64> {
        self.answer_and_collect(world)?;
        let answered = self.pings.iter().filter(|(p, _)| p.arrived.is_some());
        Ok((answered.count() * PAYLOAD) as u64)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.flow.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        (samples.pings).extend(self.pings.iter().map(|(ping, _)| ping));
        Ok(())
    }
}
