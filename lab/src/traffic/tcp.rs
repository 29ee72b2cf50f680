// SPDX-License-Identifier: GPL-2.0-only
//! Both ends of one TCP connection. The home always opens it.

use std::cell::Cell;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::world::{Ends, Owner, World};

/// Little waits in a socket, so that what is written next can still be chosen.
pub const UNSENT_BYTES: usize = 32 << 10;
const CHUNK: usize = 64 << 10;

/// Zeros after a TLS record's type and version and, in a handshake, the message's type.
const fn record(kind: u8, message: u8) -> [u8; CHUNK] {
    let mut bytes = [0; CHUNK];
    (bytes[0], bytes[1], bytes[2], bytes[5]) = (kind, 3, 3, message);
    bytes
}

static ZEROS: [u8; CHUNK] = [0; CHUNK];
static CLIENT_HELLO: [u8; CHUNK] = record(22, 1);
static SERVER_HELLO: [u8; CHUNK] = record(22, 2);
static APPLICATION_DATA: [u8; CHUNK] = record(23, 0);

/// The source sends across the bottleneck, towards the sink.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum End {
    Source,
    Sink,
}

impl End {
    pub fn other(self) -> Self {
        match self {
            Self::Source => Self::Sink,
            Self::Sink => Self::Source,
        }
    }
}

/// What is known of a sending socket.
#[derive(Debug, Default)]
pub struct TcpInfo {
    pub rtt: Duration,
    pub unsent_bytes: u64,
    /// BBR's estimate of the path in bit/s, or zero.
    pub bbr_rate: f64,
}

/// A network's side of a [`Connection`]. An end is used only once it is open.
pub trait Stream {
    fn set_tos(&self, tos: u8) -> Result<()>;

    fn open(&self, owner: Owner) -> Result<()>;

    /// Takes note of how far the handshake has come.
    fn advance(&mut self, owner: Owner) -> Result<()>;

    fn is_open(&self, end: End) -> bool;

    /// Says how many of the bytes it took.
    fn send(&self, end: End, bytes: &[u8]) -> Result<usize>;

    fn discard(&self, end: End) -> Result<u64>;

    fn info(&self, end: End) -> Result<TcpInfo>;
}

pub struct Connection {
    stream: Box<dyn Stream>,
    slot: usize,
    reversed: bool,
    pub far_end: SocketAddrV4,
    /// Each end's first write begins as a TLS handshake does, and its later ones as TLS data.
    pub tls: bool,
    has_written: [Cell<bool>; 2],
}

impl Connection {
    /// Makes the sockets and sends nothing, so that many can then open at the same moment.
    pub fn new(world: &World, ends: Ends, control: &str, slot: usize) -> Result<Self> {
        let mut connection = world.network.tcp(ends, control, world.owner(slot))?;
        connection.reversed = ends.reversed;
        if ends.dscp != 0 {
            connection.set_tos(ends.dscp << 2)?;
        }
        Ok(connection)
    }

    /// What a network gives for [`Connection::new`].
    pub fn over(stream: Box<dyn Stream>, far_end: SocketAddrV4, slot: usize) -> Self {
        Self {
            stream,
            slot,
            reversed: false,
            far_end,
            tls: false,
            has_written: Default::default(),
        }
    }

    /// Sets the DSCP of both ends, as the upper six bits of `tos`.
    pub fn set_tos(&self, tos: u8) -> Result<()> {
        self.stream.set_tos(tos)
    }

    pub fn open(&self, world: &World) -> Result<()> {
        self.stream.open(world.owner(self.slot))
    }

    /// Follows the handshake. Call it on every event; it is true once, when the sink has opened.
    pub fn advance(&mut self, world: &World) -> Result<bool> {
        let was_open = self.is_open(End::Sink);
        self.stream.advance(world.owner(self.slot))?;
        Ok(!was_open && self.is_open(End::Sink))
    }

    fn on_path(&self, end: End) -> End {
        if self.reversed { end.other() } else { end }
    }

    pub fn is_open(&self, end: End) -> bool {
        self.stream.is_open(self.on_path(end))
    }

    /// None until that end is open.
    pub fn info(&self, end: End) -> Result<Option<TcpInfo>> {
        let open = self.is_open(end);
        open.then(|| self.stream.info(self.on_path(end)))
            .transpose()
    }

    /// Writes as much of `bytes` as the socket takes, and says how much that was.
    pub fn write(&self, end: End, bytes: u64) -> Result<u64> {
        let has_written = &self.has_written[end as usize];
        let mut written = 0;
        while self.is_open(end) && written < bytes {
            let chunk = match (self.tls, has_written.get(), end) {
                (false, ..) => &ZEROS,
                (true, true, _) => &APPLICATION_DATA,
                (true, false, End::Sink) => &CLIENT_HELLO,
                (true, false, End::Source) => &SERVER_HELLO,
            };
            let length = (bytes - written).min(CHUNK as u64) as usize;
            match self.stream.send(self.on_path(end), &chunk[..length])? {
                0 => break,
                sent => written += sent as u64,
            }
            has_written.set(true);
        }
        Ok(written)
    }

    /// Discards what has arrived, without copying it, and says how much that was.
    pub fn read(&self, end: End) -> Result<u64> {
        match self.is_open(end) {
            true => self.stream.discard(self.on_path(end)),
            false => Ok(0),
        }
    }
}
