// SPDX-License-Identifier: GPL-2.0-only
//! The simulated network as traffic sees it.

use std::cell::{RefCell, RefMut};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Result, bail};

use super::packet::Body;
use super::tcp::Endpoint;
use super::wire::{Socket, Wire};
use crate::net::{Layout, Path};
use crate::traffic::{
    Connection, Datagrams, End, Ends, Network, Owner, Port, Stream, TcpInfo, UNSENT_BYTES, UdpFlow,
};

const BOTH: [End; 2] = [End::Source, End::Sink];

pub struct Sockets {
    pub wire: Rc<RefCell<Wire>>,
    /// Whether TCP uses ECN.
    pub ecn: bool,
}

impl Network for Sockets {
    fn layout(&self) -> Layout {
        self.wire.borrow().layout
    }

    fn path(&self) -> Result<&Path> {
        bail!("other programs cannot run in the simulation")
    }

    /// Setting up takes no simulated time.
    fn start_clock(&self) {}

    fn now(&self) -> Duration {
        self.wire.borrow().now
    }

    fn time_of(&self, stamp: Duration) -> Duration {
        stamp
    }

    fn udp(&self, ends: Ends, traffic: usize) -> Result<UdpFlow> {
        let (flow, far_end) = self.wire.borrow_mut().add_flow(ends, traffic);
        let [source, sink] = BOTH.map(|end| {
            let wire = self.wire.clone();
            Port(Box::new(Udp { wire, flow, end }))
        });
        Ok(UdpFlow {
            source,
            sink,
            far_end,
        })
    }

    fn tcp(&self, ends: Ends, control: &str, owner: Owner) -> Result<Connection> {
        let mut wire = self.wire.borrow_mut();
        let (flow, far_end) = wire.add_flow(ends, owner.traffic);
        for end in BOTH {
            let endpoint = Endpoint::new(control, wire.mtu(flow), self.ecn)?;
            wire.socket(flow, end).tcp = Some(Box::new(endpoint));
        }
        let stream = Tcp {
            wire: self.wire.clone(),
            flow,
            open: [false; 2],
        };
        Ok(Connection::over(Box::new(stream), far_end, owner.slot))
    }

    fn tunnel(&self, ends: Ends) -> Result<Ends> {
        Ok(self.wire.borrow_mut().add_tunnel(ends))
    }

    fn wait(&self, until: Duration) -> Result<Vec<Owner>> {
        Ok(self.wire.borrow_mut().wait(until))
    }
}

struct Udp {
    wire: Rc<RefCell<Wire>>,
    flow: usize,
    end: End,
}

impl Udp {
    fn socket(&self) -> RefMut<'_, Socket> {
        RefMut::map(self.wire.borrow_mut(), |w| w.socket(self.flow, self.end))
    }
}

impl Datagrams for Udp {
    fn set_tos(&self, tos: u8) -> Result<()> {
        self.socket().tos = tos;
        Ok(())
    }

    fn watch(&self, owner: Owner) -> Result<()> {
        self.socket().watcher = Some(owner);
        Ok(())
    }

    fn send(&self, bytes: &[u8]) -> Result<()> {
        (self.wire.borrow_mut()).send(self.flow, self.end, Body::Datagram(bytes.into()));
        Ok(())
    }

    fn receive(&self, buffer: &mut [u8]) -> Result<Option<(usize, Duration)>> {
        Ok(self.socket().inbox.pop_front().map(|(bytes, at)| {
            let length = bytes.len().min(buffer.len());
            buffer[..length].copy_from_slice(&bytes[..length]);
            (bytes.len(), at)
        }))
    }
}

impl Drop for Udp {
    fn drop(&mut self) {
        self.socket().closed = true;
    }
}

struct Tcp {
    wire: Rc<RefCell<Wire>>,
    flow: usize,
    /// As the last [`Stream::advance`] found them.
    open: [bool; 2],
}

impl Tcp {
    fn endpoint(&self, end: End) -> RefMut<'_, Endpoint> {
        RefMut::map(self.wire.borrow_mut(), |wire| {
            let endpoint = wire.socket(self.flow, end).tcp.as_deref_mut();
            endpoint.expect("a connection has its ends until it is dropped")
        })
    }

    fn each_socket(&self, change: impl Fn(&mut Socket)) {
        for end in BOTH {
            change(self.wire.borrow_mut().socket(self.flow, end));
        }
    }

    fn now(&self) -> Duration {
        self.wire.borrow().now
    }
}

impl Stream for Tcp {
    fn set_tos(&self, tos: u8) -> Result<()> {
        self.each_socket(|socket| socket.tos = tos);
        Ok(())
    }

    fn open(&self, owner: Owner) -> Result<()> {
        self.each_socket(|socket| socket.watcher = Some(owner));
        let (now, home) = (self.now(), self.wire.borrow().home_end());
        self.endpoint(home).connect(now);
        self.wire.borrow_mut().flush(self.flow, home);
        Ok(())
    }

    fn advance(&mut self, _: Owner) -> Result<()> {
        self.open = BOTH.map(|end| self.endpoint(end).is_open());
        Ok(())
    }

    fn is_open(&self, end: End) -> bool {
        self.open[end as usize]
    }

    fn send(&self, end: End, bytes: &[u8]) -> Result<usize> {
        let now = self.now();
        let taken = self.endpoint(end).write(now, bytes, UNSENT_BYTES);
        let mut wire = self.wire.borrow_mut();
        wire.socket(self.flow, end).blocked = taken == 0;
        wire.flush(self.flow, end);
        Ok(taken)
    }

    fn discard(&self, end: End) -> Result<u64> {
        Ok(self.endpoint(end).read())
    }

    fn info(&self, end: End) -> Result<TcpInfo> {
        let endpoint = self.endpoint(end);
        let sender = endpoint.sender();
        Ok(TcpInfo {
            rtt: sender.rtt(),
            unsent_bytes: sender.unsent_bytes() as u64,
            bbr_rate: sender.estimate().unwrap_or_default(),
        })
    }
}

impl Drop for Tcp {
    fn drop(&mut self) {
        self.each_socket(|socket| socket.tcp = None);
    }
}
