// SPDX-License-Identifier: GPL-2.0-only
//! A video being watched: one connection that fetches a segment, then rests until the next.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::tcp::{Connection, End};
use super::{Ends, NEVER, Samples, Traffic, World};

pub struct Video {
    connection: Connection,
    segment: Duration,
    segment_bytes: u64,
    /// When the next segment is wanted. A player that has fallen behind fetches without rest.
    due: Duration,
    fetching_since: Option<Duration>,
    wanted: u64,
    written: u64,
    delivered: u64,
    fetches: Vec<(Duration, Duration)>,
}

impl Video {
    pub fn new(
        world: &World,
        ends: Ends,
        rate: f64,
        segment: Duration,
        begin: Duration,
    ) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(world, ends, "cubic", 0)?,
            segment,
            segment_bytes: (rate / 8.0 * segment.as_secs_f64()).ceil() as u64,
            due: begin,
            fetching_since: None,
            wanted: 0,
            written: 0,
            delivered: 0,
            fetches: Vec::new(),
        })
    }
}

impl Traffic for Video {
    fn next_wake(&self) -> Duration {
        self.fetching_since.map_or(self.due, |_| NEVER)
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        if self.wanted == 0 {
            self.connection.open(world)?;
        }
        self.fetching_since = Some(now);
        self.due += self.segment;
        self.wanted += self.segment_bytes;
        self.ready(world, now, 0)
    }

    fn ready(&mut self, world: &World, now: Duration, _: usize) -> Result<()> {
        self.connection.advance(world)?;
        self.written += (self.connection).write(End::Source, self.wanted - self.written)?;
        self.delivered += self.connection.read(End::Sink)?;
        if let Some(since) = self
            .fetching_since
            .take_if(|_| self.delivered == self.wanted)
        {
            self.fetches.push((since, now - since));
            self.due = self.due.max(now);
        }
        Ok(())
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.delivered)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.connection.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        samples.segments.append(&mut self.fetches);
        Ok(())
    }
}
