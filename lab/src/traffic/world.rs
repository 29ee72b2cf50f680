// SPDX-License-Identifier: GPL-2.0-only
//! What traffic needs from its surroundings: a network and its clock, real or simulated.

use std::cell::Cell;
use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::Result;

use super::{Connection, End, Port, UdpFlow};
use crate::net::{Direction, Layout, Path, TUNNEL_OVERHEAD, far_address};

/// The two hosts of a flow, and how its packets travel between them.
#[derive(Clone, Copy, Debug)]
pub struct Ends {
    pub home: Ipv4Addr,
    pub far: Ipv4Addr,
    /// Its source is the path's sink, and so its data goes against the link's direction.
    pub reversed: bool,
    pub dscp: u8,
}

impl Ends {
    pub fn new(home: Ipv4Addr, far: Ipv4Addr) -> Self {
        Self {
            home,
            far,
            reversed: false,
            dscp: 0,
        }
    }

    /// Whether it crosses the router as it is, and not inside a tunnel of its host's.
    pub fn is_bare(&self) -> bool {
        self.far.octets()[..2] == far_address(0).octets()[..2]
    }

    /// The largest packet that its ends can send.
    pub fn mtu(&self, layout: Layout) -> u32 {
        layout.inner_mtu() - u32::from(!self.is_bare()) * TUNNEL_OVERHEAD
    }

    /// The same with another server. A tunnel has only one.
    pub fn with_server(self, server: u16) -> Self {
        let far = match self.is_bare() {
            true => far_address(server),
            false => self.far,
        };
        Self { far, ..self }
    }

    /// Which end of the flow is at home.
    pub fn home_end(&self, layout: Layout) -> End {
        match (layout.direction == Direction::Download) != self.reversed {
            true => End::Sink,
            false => End::Source,
        }
    }
}

/// Whom a socket's events are for: the traffic's number, and a slot of that traffic's choosing.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub traffic: usize,
    pub slot: usize,
}

pub trait Network {
    fn layout(&self) -> Layout;

    /// The namespaces, for traffic that runs other programs in them.
    fn path(&self) -> Result<&Path>;

    /// Makes this moment the start of the run.
    fn start_clock(&self);

    /// The time since then.
    fn now(&self) -> Duration;

    /// The time that a socket's stamp on a datagram stands for.
    fn time_of(&self, stamp: Duration) -> Duration;

    /// The source and sink of this, and of `tcp`, are the path's, even if `ends` are reversed.
    fn udp(&self, ends: Ends, traffic: usize) -> Result<UdpFlow>;

    /// `control` is the kernel's name for a congestion control.
    fn tcp(&self, ends: Ends, control: &str, owner: Owner) -> Result<Connection>;

    /// The ends of flows that are to travel in a new WireGuard tunnel between `ends`. The router
    /// sees them as one.
    fn tunnel(&self, ends: Ends) -> Result<Ends>;

    /// A port that receives a copy of each packet that enters or leaves an end, from its IP header on.
    fn tap(&self, _end: End) -> Result<Port> {
        anyhow::bail!("timing each packet needs the kernel's network")
    }

    /// Waits until a watched socket changes or the time comes, and gives those sockets' owners.
    fn wait(&self, until: Duration) -> Result<Vec<Owner>>;
}

/// Time since the start of the run.
#[derive(Clone, Copy)]
pub struct Clock<'a>(&'a dyn Network);

impl Clock<'_> {
    pub fn now(&self) -> Duration {
        self.0.now()
    }

    pub(super) fn of_stamp(&self, stamp: Duration) -> Duration {
        self.0.time_of(stamp)
    }
}

pub struct World<'a> {
    pub network: &'a dyn Network,
    pub clock: Clock<'a>,
    /// The number of the traffic that is being made or served, which owns the sockets that it opens.
    pub current: Cell<usize>,
}

impl<'a> World<'a> {
    pub fn new(network: &'a dyn Network) -> Self {
        Self {
            network,
            clock: Clock(network),
            current: Cell::new(0),
        }
    }

    pub fn layout(&self) -> Layout {
        self.network.layout()
    }

    pub fn is_download(&self) -> bool {
        self.layout().direction == Direction::Download
    }

    pub(super) fn owner(&self, slot: usize) -> Owner {
        Owner {
            traffic: self.current.get(),
            slot,
        }
    }
}
