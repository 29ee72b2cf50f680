// SPDX-License-Identifier: GPL-2.0

//! The parts of a link that must be allocated, which happens before its lock is taken.

use super::config::Config;
use super::fair::Fair;
use super::flows::Flows;
use super::guard::Holds;
use crate::sched::packet::{Memory, Packet};

/// The parts whose sizes follow the numbers of buckets and tins.
pub struct Tables<P: Packet, M: Memory> {
    pub(super) flows: Flows<P, M>,
    pub(super) fair: Fair<M>,
    pub(super) holds: Holds<M>,
}

impl<P: Packet, M: Memory> Tables<P, M> {
    /// Empty tables, or `None` if memory is short.
    #[inline(always)]
    pub fn new(config: &Config, memory: &M) -> Option<Self> {
        Some(Self {
            flows: Flows::new(config.buckets as usize, memory)?,
            fair: Fair::new(config, memory)?,
            holds: Holds::new(config.buckets as usize, memory)?,
        })
    }
}
