// SPDX-License-Identifier: GPL-2.0-only
//! Transfers that a scheduler might take for calls: over UDP, or at a pace of their own.

mod flood;
mod ledbat;
mod libtorrent;
mod quic;
mod tcp;
mod unencrypted;

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::{NEVER, Samples, Traffic, World};
pub use flood::Flood;
pub use ledbat::Ledbat;
pub use quic::{Control, Quic};
pub use tcp::Tcp;

/// Both ends of a way to move bytes from the source to the sink.
pub trait Transport {
    /// Sends the first packet, if it needs one, and watches its sockets.
    fn open(&mut self, world: &World, now: Duration) -> Result<()>;

    /// Does all that is due. The application has `offered` so many bytes since the start.
    fn step(&mut self, world: &World, now: Duration, offered: u64) -> Result<()>;

    fn next_wake(&self) -> Duration {
        NEVER
    }

    fn delivered(&self) -> u64;

    fn far_end(&self) -> SocketAddrV4;
}

/// What the application hands over, and how often: a throttle if often, a video's chunks if not.
#[derive(Clone, Copy, Debug)]
pub struct Supply {
    pub bytes: u64,
    pub every: Duration,
}

impl Supply {
    /// For `rate` bit/s, or else without end.
    pub fn new(rate: Option<f64>, every: Duration) -> Self {
        match rate {
            Some(rate) => Self {
                bytes: (rate / 8.0 * every.as_secs_f64()).ceil() as u64,
                every,
            },
            None => Self {
                bytes: u64::MAX,
                every: NEVER,
            },
        }
    }
}

pub struct Bulk {
    transport: Box<dyn Transport>,
    supply: Supply,
    next_supply: Duration,
    offered: u64,
}

impl Bulk {
    pub fn new(transport: Box<dyn Transport>, supply: Supply, begin: Duration) -> Self {
        Self {
            transport,
            supply,
            next_supply: begin,
            offered: 0,
        }
    }
}

impl Traffic for Bulk {
    fn next_wake(&self) -> Duration {
        self.next_supply.min(self.transport.next_wake())
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        if self.offered == 0 {
            self.transport.open(world, now)?;
        }
        while self.next_supply <= now {
            self.offered += self.supply.bytes;
            self.next_supply = self.next_supply.saturating_add(self.supply.every);
        }
        self.transport.step(world, now, self.offered)
    }

    fn ready(&mut self, world: &World, now: Duration, _: usize) -> Result<()> {
        self.transport.step(world, now, self.offered)
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.transport.delivered())
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.transport.far_end())
    }

    fn report(&mut self, _: &mut Samples) -> Result<()> {
        Ok(())
    }
}
