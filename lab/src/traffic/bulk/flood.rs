// SPDX-License-Identifier: GPL-2.0-only
//! UDP that sends all that it is given, at once, whatever becomes of it.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::Transport;
use crate::traffic::{Ends, UdpFlow, World};

/// Seven cells of an MPEG transport stream, as IPTV sends.
const PAYLOAD: usize = 1316;

pub struct Flood {
    flow: UdpFlow,
    sent: u64,
    delivered: u64,
}

impl Flood {
    /// Its supply must have a rate.
    pub fn new(world: &World, ends: Ends) -> Result<Self> {
        Ok(Self {
            flow: UdpFlow::new(world, ends)?,
            sent: 0,
            delivered: 0,
        })
    }
}

impl Transport for Flood {
    fn open(&mut self, world: &World, _: Duration) -> Result<()> {
        self.flow.sink.watch(world, 0)
    }

    fn step(&mut self, world: &World, _: Duration, offered: u64) -> Result<()> {
        while self.sent + PAYLOAD as u64 <= offered {
            self.flow.source.send(&[0; PAYLOAD])?;
            self.sent += PAYLOAD as u64;
        }
        while let Some((bytes, _)) = self.flow.sink.receive(world.clock, &mut [0])? {
            self.delivered += bytes as u64;
        }
        Ok(())
    }

    fn delivered(&self) -> u64 {
        self.delivered
    }

    fn far_end(&self) -> SocketAddrV4 {
        self.flow.far_end
    }
}
