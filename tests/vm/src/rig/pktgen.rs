// SPDX-License-Identifier: GPL-2.0
//! The lab's packet generator, sending to a bench's addresses until it is dropped.

use super::ns::{MAC, Ns};

pub struct Pktgen<'a>(lab::net::Pktgen<'a>);

impl<'a> Pktgen<'a> {
    /// Starts a sender on every CPU. `settings` are pktgen's commands, separated by semicolons.
    pub fn start(ns: &'a Ns, device: &str, settings: &str) -> Self {
        Self::start_at_most(usize::MAX, ns, device, settings)
    }

    pub fn start_at_most(senders: usize, ns: &'a Ns, device: &str, settings: &str) -> Self {
        let settings = format!("dst_mac {MAC}; src_min 10.9.0.1; dst_min 10.2.0.2; {settings}");
        Self(lab::net::Pktgen::start(&ns.namespace, device, senders, &settings).unwrap())
    }

    /// Packets given to the qdisc so far, whatever it answered.
    pub fn offered(&self) -> u64 {
        self.0.offered().unwrap()
    }

    /// Returns how many packets it offered in all.
    pub fn stop(&mut self) -> u64 {
        self.0.stop().unwrap()
    }
}
