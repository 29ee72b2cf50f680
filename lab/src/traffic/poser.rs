// SPDX-License-Identifier: GPL-2.0-only
//! A sender that wants more than its share: it looks like a call and then floods, or hops ports.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, UdpFlow};
use super::{Ends, Samples, Traffic, World};
use crate::call::PACING_TICK;
use crate::scenario::setup;

/// Packets to an abandoned port still count for this long.
const LINGER: Duration = Duration::from_secs(10);

pub struct Poser {
    settings: setup::Poser,
    ends: Ends,
    link_rate: f64,
    first_flood: Duration,
    /// Each flow with the time that it was last used, the newest first.
    flows: VecDeque<(UdpFlow, Duration)>,
    next_hop: Duration,
    next_tick: Duration,
    budget: f64,
    packet: Vec<u8>,
    delivered: u64,
}

impl Poser {
    pub fn new(
        world: &World,
        ends: Ends,
        settings: &setup::Poser,
        link: f64,
        start: Duration,
    ) -> Self {
        let size = world.layout().inner_mtu().min(1228) as usize;
        Self {
            settings: settings.clone(),
            ends,
            link_rate: link,
            first_flood: start,
            flows: VecDeque::new(),
            next_hop: start,
            next_tick: Duration::ZERO,
            budget: 0.0,
            packet: vec![0; size - HEADERS],
            delivered: 0,
        }
    }

    fn rate(&self, now: Duration) -> f64 {
        let (flood, pose) = (self.settings.flood.0, self.settings.pose.0);
        let flooding = now.checked_sub(self.first_flood).is_some_and(|since| {
            since.as_micros() % (flood + pose).as_micros() < flood.as_micros()
        });
        let rate = match flooding {
            true => self.settings.flood_rate,
            false => self.settings.pose_rate,
        };
        rate.on(self.link_rate).unwrap_or_default()
    }
}

impl Traffic for Poser {
    fn next_wake(&self) -> Duration {
        self.next_tick
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        let hop = self.settings.hop.filter(|_| now >= self.next_hop);
        if hop.is_some() || self.flows.is_empty() {
            self.flows
                .push_front((UdpFlow::new(world, self.ends)?, now));
            self.next_hop += hop.unwrap_or_default().0;
        }
        self.next_tick += PACING_TICK;
        self.budget += self.rate(now) / 8.0 * PACING_TICK.as_secs_f64();
        let (flow, used) = &mut self.flows[0];
        *used = now;
        while self.budget > 0.0 {
            flow.source.send(&self.packet)?;
            self.budget -= (self.packet.len() + HEADERS) as f64;
        }
        Ok(())
    }

    fn delivered(&mut self, world: &World, now: Duration) -> Result<u64> {
        for (flow, _) in &self.flows {
            while let Some((bytes, _)) = flow.sink.receive(world.clock, &mut [0])? {
                self.delivered += bytes as u64;
            }
        }
        self.flows.retain(|(_, used)| *used + LINGER > now);
        Ok(self.delivered)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.flows.front().map(|(flow, _)| flow.far_end)
    }

    fn report(&mut self, _: &mut Samples) -> Result<()> {
        Ok(())
    }
}
