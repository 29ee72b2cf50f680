// SPDX-License-Identifier: GPL-2.0-only
//! Frames over the kernel's TCP: a call that follows BBR's estimate, or a live stream.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::tcp::{Connection, End};
use super::{Ends, Samples, Traffic, World};
use crate::call::{Config, Encoder, MIN_RATE, is_smooth};

/// The encoder leaves BBR some room, or frames would always queue in the socket.
const HEADROOM: f64 = 0.9;

pub struct TcpCall {
    connection: Connection,
    config: Config,
    encoder: Encoder,
    opened: bool,
    encoded: u64,
    written: u64,
    delivered: u64,
    /// Where in the stream each frame that is under way ends.
    frame_ends: VecDeque<u64>,
    shown: Vec<Option<Duration>>,
}

impl TcpCall {
    /// With any `control` but BBR, the encoder aims at its highest rate.
    pub fn new(
        world: &World,
        ends: Ends,
        control: &str,
        config: Config,
        begin: Duration,
    ) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(world, ends, control, 0)?,
            config,
            encoder: Encoder::new(begin, &config),
            opened: false,
            encoded: 0,
            written: 0,
            delivered: 0,
            frame_ends: VecDeque::new(),
            shown: Vec::new(),
        })
    }

    fn write(&mut self) -> Result<()> {
        self.written += (self.connection).write(End::Source, self.encoded - self.written)?;
        Ok(())
    }
}

impl Traffic for TcpCall {
    fn next_wake(&self) -> Duration {
        self.encoder.next_capture()
    }

    fn wake(&mut self, world: &World, _: Duration) -> Result<()> {
        if !std::mem::replace(&mut self.opened, true) {
            self.connection.open(world)?;
        }
        let Some(info) = self.connection.info(End::Source)? else {
            self.encoder.capture(MIN_RATE, 0, 1.0, false);
            return Ok(());
        };
        let rate = match info.bbr_rate > 0.0 {
            true => info.bbr_rate * HEADROOM,
            false => self.config.start_rate,
        };
        let rate = rate.clamp(MIN_RATE, self.config.max_rate);
        let backlog = self.encoded - self.written + info.unsent_bytes;
        if let Some((_, bytes)) = self.encoder.capture(rate, backlog, 0.0, false) {
            self.encoded += u64::from(bytes);
            self.frame_ends.push_back(self.encoded);
        }
        self.write()
    }

    fn ready(&mut self, world: &World, now: Duration, _: usize) -> Result<()> {
        self.connection.advance(world)?;
        self.delivered += self.connection.read(End::Sink)?;
        while (self.frame_ends.front()).is_some_and(|&end| end <= self.delivered) {
            self.frame_ends.pop_front();
            self.shown.push(Some(now));
        }
        self.write()
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.delivered)
    }

    fn smooth(&self, now: Duration) -> bool {
        is_smooth(self.encoder.frames(), &self.shown, now)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.connection.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        samples.add_call(self.encoder.frames(), &self.shown, Vec::new());
        Ok(())
    }
}
