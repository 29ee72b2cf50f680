// SPDX-License-Identifier: GPL-2.0-only
//! A captured call, sent again with its own timing and flows. It heeds neither delay nor loss.

use std::net::SocketAddrV4;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, UdpFlow};
use super::{Ends, Probe, Samples, Traffic, World};
use crate::call::STALL_THRESHOLD;
use crate::capture::Capture;

/// Each packet carries its number.
const NUMBER_BYTES: usize = 4;

pub struct CapturedCall {
    capture: Arc<Capture>,
    flows: Vec<UdpFlow>,
    begin: Duration,
    next: usize,
    packets: Vec<Probe>,
    delivered: u64,
    /// As long as the path's largest payload.
    buffer: Vec<u8>,
}

impl CapturedCall {
    pub fn new(world: &World, ends: Ends, capture: Arc<Capture>, begin: Duration) -> Result<Self> {
        let flows = (0..capture.flows()).map(|_| UdpFlow::new(world, ends));
        Ok(Self {
            flows: flows.collect::<Result<_>>()?,
            capture,
            begin,
            next: 0,
            packets: Vec::new(),
            delivered: 0,
            buffer: vec![0; ends.mtu(world.layout()) as usize - HEADERS],
        })
    }
}

impl Traffic for CapturedCall {
    fn next_wake(&self) -> Duration {
        self.begin + self.capture.repeated(self.next).0
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        while self.next_wake() <= now {
            let (_, packet) = self.capture.repeated(self.next);
            self.next += 1;
            // What a host merged before the capture saw it crossed the link in pieces.
            let payload = usize::from(packet.bytes).saturating_sub(HEADERS);
            let payload = payload.max(NUMBER_BYTES);
            let pieces = payload.div_ceil(self.buffer.len());
            for _ in 0..pieces {
                let (number, bytes) = (self.packets.len() as u32, payload / pieces);
                self.buffer[..NUMBER_BYTES].copy_from_slice(&number.to_be_bytes());
                (self.packets).push(Probe::sent(world.clock.now(), bytes + HEADERS));
                let flow = &self.flows[usize::from(packet.flow)];
                flow.source.send(&self.buffer[..bytes])?;
            }
        }
        Ok(())
    }

    fn delivered(&mut self, world: &World, _: Duration) -> Result<u64> {
        let mut number = [0; NUMBER_BYTES];
        for flow in &self.flows {
            while let Some((bytes, at)) = flow.sink.receive(world.clock, &mut number)? {
                self.packets[u32::from_be_bytes(number) as usize].arrived = Some(at);
                self.delivered += bytes as u64;
            }
        }
        Ok(self.delivered)
    }

    /// Whether the newest packet that has had time enough has arrived in time.
    fn smooth(&self, now: Duration) -> bool {
        let due = |packet: &&Probe| packet.sent + STALL_THRESHOLD <= now;
        (self.packets.iter().rfind(due))
            .is_none_or(|packet| packet.delay().is_some_and(|d| d <= STALL_THRESHOLD))
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.flows.first().map(|flow| flow.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        samples.add_captured_call(std::mem::take(&mut self.packets));
        Ok(())
    }
}
