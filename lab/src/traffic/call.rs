// SPDX-License-Identifier: GPL-2.0-only
//! A call over UDP.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::udp::{HEADERS, UdpFlow};
use super::{Ends, Probe, Samples, Traffic, World};
use crate::call::{Feedback, Packet, Receiver, Sender, is_smooth};

pub struct UdpCall {
    flow: UdpFlow,
    sender: Sender,
    receiver: Receiver,
    /// By their numbers.
    packets: Vec<Probe>,
    delivered: u64,
    buffer: Vec<u8>,
}

impl UdpCall {
    pub fn new(world: &World, ends: Ends, sender: Sender) -> Result<Self> {
        Ok(Self {
            flow: UdpFlow::new(world, ends)?,
            sender,
            receiver: Receiver::new(),
            packets: Vec::new(),
            delivered: 0,
            buffer: vec![0; 1500],
        })
    }
}

impl Traffic for UdpCall {
    /// Both ends work on the pacer's tick.
    fn next_wake(&self) -> Duration {
        self.sender.next_wake()
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        let mut header = [0; Packet::HEADER];
        while let Some((bytes, at)) = self.flow.sink.receive(world.clock, &mut header)? {
            self.delivered += bytes as u64;
            if let Some(packet) = Packet::read(&header) {
                self.packets[packet.seq as usize].arrived = Some(at);
                self.receiver.on_packet(at, &packet);
            }
        }
        while let Some(feedback) = self.receiver.poll(now) {
            self.flow.sink.send(&feedback.to_bytes())?;
        }
        while let Some((bytes, at)) = self.flow.source.receive(world.clock, &mut self.buffer)? {
            if let Some(feedback) = self.buffer.get(..bytes).and_then(Feedback::read) {
                self.sender.on_feedback(at.min(now), &feedback);
            }
        }
        while let Some(packet) = self.sender.poll(now) {
            packet.write(self.sender.captured(&packet, now), &mut self.buffer);
            let bytes = packet.size as usize - HEADERS;
            self.packets
                .push(Probe::sent(world.clock.now(), bytes + HEADERS));
            self.flow.source.send(&self.buffer[..bytes])?;
        }
        Ok(())
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.delivered)
    }

    fn smooth(&self, now: Duration) -> bool {
        is_smooth(self.sender.frames(), self.receiver.shown(), now)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.flow.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        let packets = std::mem::take(&mut self.packets);
        samples.add_call(self.sender.frames(), self.receiver.shown(), packets);
        Ok(())
    }
}
