// SPDX-License-Identifier: GPL-2.0-only
//! New connections that make three round trips each, as TCP, TLS and a small request do.

use std::collections::BTreeMap;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::tcp::Connection;
use super::{Ends, Samples, Traffic, World};

/// After TCP's handshake.
const EXCHANGES: u64 = 2;

struct Visit {
    connection: Connection,
    opened: Duration,
    /// Each message is a byte.
    asked: u64,
    answered: u64,
}

pub struct Visits {
    ends: Ends,
    begin: Duration,
    interval: Duration,
    count: u32,
    open: BTreeMap<usize, Visit>,
    /// When each began, and how long it took.
    done: Vec<(Duration, Duration)>,
}

impl Visits {
    pub const ROUND_TRIPS: f64 = 1.0 + EXCHANGES as f64;

    pub fn new(ends: Ends, begin: Duration, interval: Duration) -> Self {
        Self {
            ends,
            begin,
            interval,
            count: 0,
            open: BTreeMap::new(),
            done: Vec::new(),
        }
    }
}

impl Traffic for Visits {
    fn next_wake(&self) -> Duration {
        self.begin + self.interval * self.count
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        let slot = self.count as usize;
        self.count += 1;
        let visit = Visit {
            connection: Connection::new(world, self.ends, "cubic", slot)?,
            opened: now,
            asked: 0,
            answered: 0,
        };
        visit.connection.open(world)?;
        self.open.insert(slot, visit);
        Ok(())
    }

    fn ready(&mut self, world: &World, now: Duration, slot: usize) -> Result<()> {
        let Some(visit) = self.open.get_mut(&slot) else {
            return Ok(());
        };
        let home = self.ends.home_end(world.layout());
        let connection = &mut visit.connection;
        connection.advance(world)?;
        connection.write(home.other(), connection.read(home.other())?)?;
        visit.answered += connection.read(home)?;
        if visit.answered == EXCHANGES {
            self.done.push((visit.opened, now - visit.opened));
            self.open.remove(&slot);
        } else if visit.asked == visit.answered {
            visit.asked += connection.write(home, 1)?;
        }
        Ok(())
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(0)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        None
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        let open = self
            .open
            .values()
            .map(|visit| samples.unfinished(visit.opened));
        self.done.extend(open);
        samples.visits.append(&mut self.done);
        Ok(())
    }
}
