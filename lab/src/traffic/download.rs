// SPDX-License-Identifier: GPL-2.0-only
//! One TCP flow that never runs out of data.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::tcp::{Connection, End};
use super::{Ends, NEVER, Samples, Traffic, World};

/// A request inside the connection, as a browser would make on it.
#[derive(Clone, Copy)]
struct Request {
    made: Duration,
    /// Once the sender has it, the place of its answer in the stream.
    answer_at: Option<u64>,
}

pub struct Download {
    connection: Connection,
    reversed: bool,
    timed: bool,
    makes_requests: bool,
    start: Duration,
    written: u64,
    delivered: u64,
    round_trips: Vec<(Duration, Duration)>,
    request: Option<Request>,
    request_times: Vec<(Duration, Duration)>,
}

impl Download {
    /// A `timed` download samples its round trip.
    pub fn new(world: &World, ends: Ends, tcp: &str, start: Duration, timed: bool) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(world, ends, tcp, 0)?,
            reversed: ends.reversed,
            timed,
            makes_requests: false,
            start,
            written: 0,
            delivered: 0,
            round_trips: Vec::new(),
            request: None,
            request_times: Vec::new(),
        })
    }

    /// Has it time a small request inside its connection, a few times a second.
    pub fn make_requests(&mut self) {
        self.makes_requests = true;
    }

    /// The answer goes ahead of all that the sender has not sent, so only the network delays it.
    fn follow_request(&mut self, now: Duration) -> Result<()> {
        let Some(request) = &mut self.request else {
            return Ok(());
        };
        if request.answer_at.is_none() && self.connection.read(End::Source)? > 0 {
            let info = self.connection.info(End::Source)?;
            request.answer_at = info.map(|info| self.written - info.unsent_bytes);
        }
        if request.answer_at.is_some_and(|at| self.delivered > at) {
            self.request_times.push((request.made, now - request.made));
            self.request = None;
        }
        Ok(())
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

    fn ready(&mut self, world: &World, now: Duration, _: usize) -> Result<()> {
        self.connection.advance(world)?;
        self.delivered += self.connection.read(End::Sink)?;
        self.follow_request(now)?;
        self.written += self.connection.write(End::Source, u64::MAX)?;
        Ok(())
    }

    fn delivered(&mut self, _: &World, now: Duration) -> Result<u64> {
        if self.timed
            && let Some(info) = self.connection.info(End::Source)?
        {
            self.round_trips.push((now, info.rtt));
        }
        if self.makes_requests && self.request.is_none() && self.connection.write(End::Sink, 1)? > 0
        {
            let (made, answer_at) = (now, None);
            self.request = Some(Request { made, answer_at });
        }
        Ok(self.delivered)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.connection.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        match self.reversed {
            false => samples.round_trips.append(&mut self.round_trips),
            true => samples.reverse_round_trips.append(&mut self.round_trips),
        }
        let unanswered = self.request.map(|request| samples.unfinished(request.made));
        (samples.loaded_requests).extend(self.request_times.drain(..).chain(unanswered));
        Ok(())
    }
}
