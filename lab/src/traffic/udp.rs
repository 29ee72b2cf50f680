// SPDX-License-Identifier: GPL-2.0-only
//! One UDP flow. The network stamps each arrival, so nobody needs to wake up for it.

use std::collections::VecDeque;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::world::{Clock, Ends, Owner, World};

/// IPv4's and UDP's.
pub const HEADERS: usize = 28;
/// A query's answer is awaited for so many later queries.
const OPEN_QUERIES: usize = 100;

pub struct UdpFlow {
    pub source: Port,
    pub sink: Port,
    pub far_end: SocketAddrV4,
}

/// A network's side of a [`Port`].
pub trait Datagrams {
    fn set_tos(&self, tos: u8) -> Result<()>;

    fn watch(&self, owner: Owner) -> Result<()>;

    fn send(&self, bytes: &[u8]) -> Result<()>;

    /// The next datagram's whole length and the network's stamp on it.
    fn receive(&self, buffer: &mut [u8]) -> Result<Option<(usize, Duration)>>;
}

pub struct Port(pub Box<dyn Datagrams>);

impl UdpFlow {
    pub fn new(world: &World, ends: Ends) -> Result<Self> {
        let mut flow = world.network.udp(ends, world.current.get())?;
        if ends.reversed {
            std::mem::swap(&mut flow.source, &mut flow.sink);
        }
        if ends.dscp != 0 {
            flow.source.set_tos(ends.dscp << 2)?;
            flow.sink.set_tos(ends.dscp << 2)?;
        }
        Ok(flow)
    }
}

/// One lasting flow, or one for each packet, as DNS queries have.
pub struct OpenFlows {
    ends: Ends,
    fresh_ports: bool,
    /// The newest comes first.
    flows: VecDeque<UdpFlow>,
}

impl OpenFlows {
    pub fn new(ends: Ends, fresh_ports: bool) -> Self {
        Self {
            ends,
            fresh_ports,
            flows: VecDeque::new(),
        }
    }

    pub fn for_next_packet(&mut self, world: &World) -> Result<&UdpFlow> {
        if self.flows.is_empty() || self.fresh_ports {
            self.flows.push_front(UdpFlow::new(world, self.ends)?);
            self.flows.truncate(OPEN_QUERIES);
        }
        Ok(&self.flows[0])
    }

    /// Has `read` look at each flow and say whether it was answered, which closes a query's.
    pub fn collect(&mut self, mut read: impl FnMut(&UdpFlow) -> Result<bool>) -> Result<()> {
        for flow in std::mem::take(&mut self.flows) {
            if !(read(&flow)? && self.fresh_ports) {
                self.flows.push_back(flow);
            }
        }
        Ok(())
    }

    pub fn far_end(&self) -> Option<SocketAddrV4> {
        self.flows.front().map(|flow| flow.far_end)
    }
}

impl Port {
    /// Makes its packets say that their sender heeds ECN.
    pub fn claim_ecn(&self) -> Result<()> {
        const ECT0: u8 = 2;
        self.set_tos(ECT0)
    }

    /// Sets the byte of its packets that holds the DSCP and ECN.
    pub fn set_tos(&self, tos: u8) -> Result<()> {
        self.0.set_tos(tos)
    }

    /// Has the current traffic's `ready` called with `slot` when datagrams arrive.
    pub fn watch(&self, world: &World, slot: usize) -> Result<()> {
        self.0.watch(world.owner(slot))
    }

    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        self.0.send(bytes)
    }

    /// The next datagram's whole length and its time of arrival. Only what fits is copied.
    pub fn receive(&self, clock: Clock, buffer: &mut [u8]) -> Result<Option<(usize, Duration)>> {
        let received = self.0.receive(buffer)?;
        Ok(received.map(|(bytes, stamp)| (bytes, clock.of_stamp(stamp))))
    }
}
