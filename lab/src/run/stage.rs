// SPDX-License-Identifier: GPL-2.0-only
//! What a run happens on: the kernel's qdiscs and sockets, or a simulation of them.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::{Job, Link};
use crate::traffic::Network;

pub trait Rig {
    /// An empty path with the job's qdisc on it, at the link's first rate.
    fn set_up(&mut self, job: &Job, link: &Link) -> Result<Box<dyn Stage + '_>>;
}

/// The queues whose rates can change.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Queue {
    /// The qdisc under test, and its twin on the way back.
    Tested,
    Reverse,
    /// The provider's FIFO on the way down, and on the way up.
    Before,
    Uplink,
}

impl Queue {
    pub fn is_on_the_way_back(self) -> bool {
        matches!(self, Self::Reverse | Self::Uplink)
    }
}

/// The path for one run.
pub trait Stage {
    fn network(&self) -> &dyn Network;

    /// In bit/s.
    fn set_rate(&self, queue: Queue, rate: u64) -> Result<()>;

    /// Sets the delay of the empty path: on the way `back`, or else towards the sink.
    fn set_delay(&self, back: bool, delay: Duration) -> Result<()>;

    /// Puts a new qdisc in place of the old, for the `generation`th time.
    fn replace(&self, rate: u64, generation: u32) -> Result<()>;

    fn counters(&self) -> Result<Counters>;

    /// The bit/s that the qdisc under test has chosen for itself, or its twin on the way `back`.
    fn followed_rate(&self, back: bool) -> Result<Option<u64>>;

    /// For the flow with each of these far ends, its class and whether it is protected.
    fn classes(&self, ends: &[SocketAddrV4]) -> Result<Vec<Option<(String, bool)>>>;

    /// Fails if the run that has ended is void.
    fn check(&self) -> Result<()> {
        Ok(())
    }

    /// Tells it the name of each traffic, by its number.
    fn introduce(&self, _names: &[&str]) {}
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// What has reached the sink, with Ethernet's headers.
    pub wire_bytes: u64,
    /// The same for the source.
    pub reverse_bytes: u64,
    /// The source's TCP timeouts.
    pub timeouts: u64,
    /// The drops of the qdisc under test.
    pub drops: u64,
}
