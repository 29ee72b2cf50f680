// SPDX-License-Identifier: GPL-2.0-only
//! One TCP flow that never runs out of data.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::tcp::{Connection, End};
use super::{Ends, NEVER, Samples, Traffic, World};

pub struct Download {
    connection: Connection,
    timed: bool,
    start: Duration,
    delivered: u64,
    round_trips: Vec<(Duration, Duration)>,
}

impl Download {
    /// A `timed` download samples its round trip.
    pub fn new(world: &World, ends: Ends, tcp: &str, start: Duration, timed: bool) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(world, ends, tcp, 0)?,
            timed,
            start,
            delivered: 0,
            round_trips: Vec::new(),
        })
    }
}

impl Traffic for Download {
    fn next_wake(&self) -> Duration {
        self.start
    }

    fn wake(&mut self, world: &World, _: Duration) -> Result<()> {
        self.start = NEVER;
        self.connection.open(world)
    }

    fn ready(&mut self, world: &World, _: Duration, _: usize) -> Result<()> {
        self.connection.advance(world)?;
        self.delivered += self.connection.read(End::Sink)?;
        self.connection.write(End::Source, u64::MAX).map(drop)
    }

    fn delivered(&mut self, _: &World, now: Duration) -> Result<u64> {
        if self.timed
            && let Some(info) = self.connection.source_info()?
        {
            self.round_trips.push((now, info.rtt));
        }
        Ok(self.delivered)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.connection.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        samples.round_trips.append(&mut self.round_trips);
        Ok(())
    }
}
