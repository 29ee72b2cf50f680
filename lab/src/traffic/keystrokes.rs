// SPDX-License-Identifier: GPL-2.0-only
//! Typing in a remote shell: each key crosses one TCP connection, and is echoed.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::tcp::{Connection, End};
use super::{Ends, Samples, Traffic, World};

/// What ssh makes of one key.
const KEY_BYTES: u64 = 36;

pub struct Keystrokes {
    connection: Connection,
    next: Duration,
    opened: bool,
    echoed: u64,
    /// When each key was pressed that has no echo yet.
    waiting: VecDeque<Duration>,
    done: Vec<(Duration, Duration)>,
    random: fastrand::Rng,
}

impl Keystrokes {
    /// The source types.
    pub fn new(world: &World, ends: Ends, begin: Duration, seed: u64) -> Result<Self> {
        Ok(Self {
            connection: Connection::new(world, ends, "cubic", 0)?,
            next: begin,
            opened: false,
            echoed: 0,
            waiting: VecDeque::new(),
            done: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
        })
    }
}

impl Traffic for Keystrokes {
    fn next_wake(&self) -> Duration {
        self.next
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        self.next += Duration::from_millis(self.random.u64(60..300));
        if !std::mem::replace(&mut self.opened, true) {
            self.connection.open(world)?;
        }
        if self.connection.write(End::Source, KEY_BYTES)? > 0 {
            self.waiting.push_back(now);
        }
        Ok(())
    }

    fn ready(&mut self, world: &World, now: Duration, _: usize) -> Result<()> {
        let connection = &mut self.connection;
        connection.advance(world)?;
        connection.write(End::Sink, connection.read(End::Sink)?)?;
        self.echoed += connection.read(End::Source)?;
        while self.echoed / KEY_BYTES > self.done.len() as u64
            && let Some(pressed) = self.waiting.pop_front()
        {
            self.done.push((pressed, now - pressed));
        }
        Ok(())
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.echoed)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.connection.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        let open = self.waiting.iter().map(|&at| samples.unfinished(at));
        self.done.extend(open);
        samples.visits.append(&mut self.done);
        Ok(())
    }
}
