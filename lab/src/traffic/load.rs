// SPDX-License-Identifier: GPL-2.0-only
//! A page or a burst, replayed over the kernel's TCP.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;
use indexmap::IndexSet;

use super::tcp::{Connection, End};
use super::{Ends, NEVER, Samples, Traffic, World};
use crate::page::{Action, Page, Replay, Side};

/// The page's hosts get the servers from this one on.
const FIRST_SERVER: u16 = 0x8000;

pub struct Load {
    replay: Replay,
    connections: Vec<Connection>,
    delivered: u64,
}

fn end(side: Side) -> End {
    match side {
        Side::Server => End::Source,
        Side::Client => End::Sink,
    }
}

impl Load {
    /// Each of the page's hosts is a server of its own, unless `ends` are those of a tunnel.
    pub fn new(world: &World, ends: Ends, page: &Page, start: Duration) -> Result<Self> {
        let mut hosts = IndexSet::new();
        let connections = page.connections.iter().enumerate().map(|(slot, link)| {
            let (server, _) = hosts.insert_full(&link.host);
            let ends = ends.with_server(FIRST_SERVER | server as u16);
            let mut connection = Connection::new(world, ends, "cubic", slot)?;
            connection.tls = link.tls;
            Ok(connection)
        });
        Ok(Self {
            connections: connections.collect::<Result<_>>()?,
            replay: Replay::new(page, start)?,
            delivered: 0,
        })
    }

    fn write(&mut self, index: usize, side: Side) -> Result<()> {
        let pending = self.replay.pending(index, side);
        let written = self.connections[index].write(end(side), pending)?;
        self.replay.wrote(index, side, written);
        Ok(())
    }
}

impl Traffic for Load {
    fn next_wake(&self) -> Duration {
        self.replay.next_wake().unwrap_or(NEVER)
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        while let Some(action) = self.replay.poll(now) {
            match action {
                Action::Connect(index) => self.connections[index].open(world)?,
                Action::Write(index, side) => self.write(index, side)?,
            }
        }
        Ok(())
    }

    fn ready(&mut self, world: &World, now: Duration, index: usize) -> Result<()> {
        if self.connections[index].advance(world)? {
            self.replay.connected(index, now);
        }
        for side in [Side::Client, Side::Server] {
            let bytes = self.connections[index].read(end(side))?;
            self.replay.read(index, side, bytes, now);
            if side == Side::Client {
                self.delivered += bytes;
            }
            self.write(index, side)?;
        }
        self.wake(world, now)
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.delivered)
    }

    fn finished(&self) -> Option<bool> {
        Some(self.replay.done())
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.connections.first().map(|first| first.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        samples.load = self.replay.load();
        Ok(())
    }
}
