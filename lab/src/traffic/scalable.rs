// SPDX-License-Identifier: GPL-2.0-only
//! An L4S sender (RFC 9331): the kernel's DCTCP, with its packets changed to ECT(1).
//!
//! TCP's smoothed round trip would hide a queue of a millisecond, so each packet is timed: when it
//! leaves the source, past the path's delay, and when it reaches the sink.

use std::collections::HashMap;
use std::net::{Ipv4Addr, SocketAddrV4};
use std::time::Duration;

use anyhow::{Result, ensure};
use etherparse::{IpNumber, Ipv4HeaderSlice};

use super::tcp::End;
use super::{Download, Ends, Port, Samples, Traffic, World};

/// The taps are emptied this often, so that doing so never keeps the sender waiting for long.
const TICK: Duration = Duration::from_millis(1);
const ECT1: u8 = 1;
/// A longer packet carries data.
const MAX_ACK_BYTES: u16 = 100;

pub struct Scalable {
    download: Download,
    server: Ipv4Addr,
    leaving: Port,
    arriving: Port,
    next_tick: Duration,
    /// By their IP ids, which come round only long after a packet has arrived or is lost.
    under_way: HashMap<u16, Duration>,
    /// When each packet left, and how long it took.
    waits: Vec<(Duration, Duration)>,
}

impl Scalable {
    /// No other traffic may use the far one of `ends`.
    pub fn new(world: &World, ends: Ends) -> Result<Self> {
        let server = ends.far;
        let side = if world.is_download() {
            "saddr"
        } else {
            "daddr"
        };
        // Adding the table first lets it be deleted whether or not an earlier run left one.
        let rules = format!(
            "add table ip l4s\ndelete table ip l4s\n\
             table ip l4s {{ chain out {{ type filter hook output priority 0; \
             ip {side} {server} ip ecn ect0 ip ecn set ect1; }}; }}\n"
        );
        let source = world.network.path()?.source();
        source.run("nft", &["-f", "/dev/stdin"], &rules)?;
        Ok(Self {
            download: Download::new(world, ends, "dctcp", Duration::ZERO, false)?,
            server,
            leaving: world.network.tap(End::Source)?,
            arriving: world.network.tap(End::Sink)?,
            next_tick: Duration::ZERO,
            under_way: HashMap::new(),
            waits: Vec::new(),
        })
    }

    /// The id, ECN field and time of the next of its data packets that a tap has seen.
    fn next(&self, tap: &Port, world: &World) -> Result<Option<(u16, u8, Duration)>> {
        let mut bytes = [0; 20];
        while let Some((_, at)) = tap.receive(world.clock, &mut bytes)? {
            if let Ok(ip) = Ipv4HeaderSlice::from_slice(&bytes)
                && ip.protocol() == IpNumber::TCP
                && ip.total_len() > MAX_ACK_BYTES
                && [ip.source_addr(), ip.destination_addr()].contains(&self.server)
            {
                return Ok(Some((ip.identification(), ip.ecn().value(), at)));
            }
        }
        Ok(None)
    }
}

impl Traffic for Scalable {
    fn next_wake(&self) -> Duration {
        self.next_tick
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        if self.download.next_wake() <= now {
            self.download.wake(world, now)?;
        }
        self.next_tick = now + TICK;
        // Arrivals first, so that each one's departure is among those read next.
        let arrivals = std::iter::from_fn(|| self.next(&self.arriving, world).transpose());
        let arrivals = arrivals.collect::<Result<Vec<_>>>()?;
        while let Some((id, ecn, at)) = self.next(&self.leaving, world)? {
            if ecn == ECT1 {
                self.under_way.insert(id, at);
            }
        }
        for (id, _, at) in arrivals {
            let left = self.under_way.remove(&id);
            (self.waits).extend(left.map(|left| (left, at.saturating_sub(left))));
        }
        Ok(())
    }

    fn ready(&mut self, world: &World, now: Duration, slot: usize) -> Result<()> {
        self.download.ready(world, now, slot)
    }

    fn delivered(&mut self, world: &World, now: Duration) -> Result<u64> {
        self.download.delivered(world, now)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        self.download.far_end()
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        ensure!(!self.waits.is_empty(), "no ECT(1) packet crossed the link");
        samples.scalable_waits.append(&mut self.waits);
        Ok(())
    }
}
