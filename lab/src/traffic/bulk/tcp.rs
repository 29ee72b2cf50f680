// SPDX-License-Identifier: GPL-2.0-only
//! One TCP connection.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::Transport;
use crate::traffic::tcp::{Connection, End};
use crate::traffic::{Ends, World};

pub struct Tcp {
    connection: Connection,
    written: u64,
    delivered: u64,
}

impl Tcp {
    pub fn new(world: &World, ends: Ends, control: &str) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(world, ends, control, 0)?,
            written: 0,
            delivered: 0,
        })
    }
}

impl Transport for Tcp {
    fn open(&mut self, world: &World, _: Duration) -> Result<()> {
        self.connection.open(world)
    }

    fn step(&mut self, world: &World, _: Duration, offered: u64) -> Result<()> {
        self.connection.advance(world)?;
        self.written += self.connection.write(End::Source, offered - self.written)?;
        self.delivered += self.connection.read(End::Sink)?;
        Ok(())
    }

    fn delivered(&self) -> u64 {
        self.delivered
    }

    fn far_end(&self) -> SocketAddrV4 {
        self.connection.far_end
    }
}
