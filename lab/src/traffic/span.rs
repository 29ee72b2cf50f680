// SPDX-License-Identifier: GPL-2.0-only
//! Traffic that stops at a given time.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::{NEVER, Samples, Traffic, World};

pub struct Span {
    inner: Box<dyn Traffic>,
    stop: Duration,
    /// What had been delivered when it stopped.
    last: Option<u64>,
}

impl Span {
    pub fn new(inner: Box<dyn Traffic>, stop: Duration) -> Self {
        Self {
            inner,
            stop,
            last: None,
        }
    }
}

impl Traffic for Span {
    fn next_wake(&self) -> Duration {
        match self.finished() {
            Some(true) => NEVER,
            _ => self.inner.next_wake().min(self.stop),
        }
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        if now < self.stop {
            return self.inner.wake(world, now);
        }
        self.last = Some(self.inner.delivered(world, now)?);
        Ok(())
    }

    fn ready(&mut self, world: &World, now: Duration, slot: usize) -> Result<()> {
        match self.last {
            Some(_) => Ok(()),
            None => self.inner.ready(world, now, slot),
        }
    }

    fn delivered(&mut self, world: &World, now: Duration) -> Result<u64> {
        (self.last).map_or_else(|| self.inner.delivered(world, now), Ok)
    }

    fn finished(&self) -> Option<bool> {
        Some(self.last.is_some() || self.inner.finished() == Some(true))
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.inner.far_end()
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        self.inner.report(samples)
    }
}
