// SPDX-License-Identifier: GPL-2.0-only
//! One stream of QUIC, with `noq-proto`'s pacing, acknowledgements and congestion controls.

use std::net::SocketAddrV4;
use std::num::NonZeroUsize;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use noq_proto::congestion::{Bbr3Config, CubicConfig};
use noq_proto::{
    ClientConfig, Connection, ConnectionHandle, DatagramEvent, Dir, Endpoint, EndpointConfig,
    Event, FourTuple, ServerConfig, StreamId, TransportConfig, WriteError,
};

use super::Transport;
use super::unencrypted::Unencrypted;
use crate::traffic::{End, Ends, NEVER, Port, UdpFlow, World};

/// As Chromium sends.
const DATAGRAM_BYTES: u16 = 1250;
/// Enough for 1 Gbit/s over 100 ms.
const WINDOW: u32 = 16 << 20;
static ZEROS: [u8; 64 << 10] = [0; 64 << 10];

#[derive(Clone, Copy, Debug)]
pub enum Control {
    Cubic,
    Bbr,
}

struct Peer {
    port: Port,
    endpoint: Endpoint,
    connection: Option<(ConnectionHandle, Connection)>,
    stream: Option<StreamId>,
}

pub struct Quic {
    source: Peer,
    sink: Peer,
    home: End,
    client: ClientConfig,
    far_end: SocketAddrV4,
    /// Stands for the start of the run: the library takes no other kind of time.
    epoch: Instant,
    written: u64,
    delivered: u64,
    buffer: Vec<u8>,
}

impl Peer {
    /// The port is connected, so each end may know the other by any one `address`.
    fn receive(&mut self, world: &World, now: Instant, address: SocketAddrV4) -> Result<()> {
        let (mut datagram, mut reply) = ([0; DATAGRAM_BYTES as usize], Vec::new());
        while let Some((bytes, _)) = self.port.receive(world.clock, &mut datagram)? {
            let (path, data) = (FourTuple::from_remote(address.into()), &datagram[..bytes]);
            match self
                .endpoint
                .handle(now, path, None, data.into(), &mut reply)
            {
                Some(DatagramEvent::ConnectionEvent(_, event)) => {
                    if let Some((_, connection)) = &mut self.connection {
                        connection.handle_event(event);
                    }
                }
                Some(DatagramEvent::NewConnection(incoming)) if self.connection.is_none() => {
                    let accepted = self.endpoint.accept(incoming, now, &mut reply, None);
                    self.connection = Some(accepted.map_err(|e| anyhow!("QUIC: {}", e.cause))?);
                }
                Some(DatagramEvent::NewConnection(repeated)) => self.endpoint.ignore(repeated),
                Some(DatagramEvent::Response(_)) | None => {}
            }
        }
        let Some((handle, connection)) = &mut self.connection else {
            return Ok(());
        };
        connection.handle_timeout(now);
        while let Some(event) = connection.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(*handle, event) {
                connection.handle_event(answer);
            }
        }
        while let Some(event) = connection.poll() {
            if let Event::ConnectionLost { reason } = event {
                bail!("QUIC: {reason}");
            }
        }
        Ok(())
    }

    fn transmit(&mut self, now: Instant, buffer: &mut Vec<u8>) -> Result<()> {
        while let Some((_, connection)) = &mut self.connection
            && connection
                .poll_transmit(now, NonZeroUsize::MIN, buffer)
                .is_some()
        {
            self.port.send(buffer)?;
            buffer.clear();
        }
        Ok(())
    }

    /// The connection and its one stream, once `find` has given that.
    fn stream(
        &mut self,
        find: fn(&mut Connection) -> Option<StreamId>,
    ) -> Option<(&mut Connection, StreamId)> {
        let (_, connection) = self.connection.as_mut()?;
        if self.stream.is_none() && !connection.is_handshaking() {
            self.stream = find(connection);
        }
        Some((connection, self.stream?))
    }

    /// Writes as much of `bytes` as the windows allow, and says how much that was.
    fn write(&mut self, bytes: u64) -> Result<u64> {
        let Some((connection, stream)) = self.stream(|c| c.streams().open(Dir::Uni)) else {
            return Ok(0);
        };
        let mut written = 0;
        while written < bytes {
            let chunk = &ZEROS[..(bytes - written).min(ZEROS.len() as u64) as usize];
            let chunks = &mut &mut [Bytes::from_static(chunk)][..];
            match connection.send_stream(stream).write_chunks(chunks) {
                Err(WriteError::Blocked) => break,
                taken => written += taken? as u64,
            }
        }
        Ok(written)
    }

    /// Discards what has arrived, and says how much that was. Kept in order, it could have more
    /// gaps than the library allows.
    fn read(&mut self) -> Result<u64> {
        let Some((connection, stream)) = self.stream(|c| c.streams().accept(Dir::Uni)) else {
            return Ok(0);
        };
        let mut stream = connection.recv_stream(stream);
        let (mut chunks, mut total) = (stream.read(false)?, 0);
        while let Ok(Some(chunk)) = chunks.next(usize::MAX) {
            total += chunk.bytes.len() as u64;
        }
        Ok(total)
    }
}

impl Quic {
    pub fn new(world: &World, ends: Ends, control: Control, seed: u64) -> Result<Self> {
        let mut transport = TransportConfig::default();
        transport
            .initial_mtu(DATAGRAM_BYTES)
            .mtu_discovery_config(None)
            .max_idle_timeout(None)
            .stream_receive_window(WINDOW.into())
            .send_window(WINDOW.into())
            .congestion_controller_factory(match control {
                Control::Cubic => Arc::new(CubicConfig::default()),
                Control::Bbr => Arc::new(Bbr3Config::default()),
            });
        let transport = Arc::new(transport);
        let mut client = ClientConfig::new(Arc::new(Unencrypted));
        client.transport_config(transport.clone());
        let mut server = ServerConfig::new(Arc::new(Unencrypted), Arc::new(Unencrypted));
        server.transport_config(transport);
        let server = Arc::new(server);

        let mut random = fastrand::Rng::with_seed(seed);
        let mut peer = |port| {
            let mut config = EndpointConfig::new(Arc::new(Unencrypted));
            // Browsers leave the bit set by which RFC 9443 tells QUIC from media.
            config.grease_quic_bit(false);
            config.rng_seed(Some(std::array::from_fn(|_| random.u8(..))));
            Peer {
                port,
                endpoint: Endpoint::new(config.into(), Some(server.clone()), false),
                connection: None,
                stream: None,
            }
        };
        let flow = UdpFlow::new(world, ends)?;
        Ok(Self {
            source: peer(flow.source),
            sink: peer(flow.sink),
            home: ends.home_end(world.layout()),
            client,
            far_end: flow.far_end,
            epoch: Instant::now(),
            written: 0,
            delivered: 0,
            buffer: Vec::new(),
        })
    }
}

impl Transport for Quic {
    fn open(&mut self, world: &World, now: Duration) -> Result<()> {
        self.source.port.watch(world, 0)?;
        self.sink.port.watch(world, 0)?;
        let home = match self.home {
            End::Sink => &mut self.sink,
            End::Source => &mut self.source,
        };
        let (now, config) = (self.epoch + now, self.client.clone());
        home.connection = Some(
            home.endpoint
                .connect(now, config, self.far_end.into(), "")?,
        );
        Ok(())
    }

    fn step(&mut self, world: &World, now: Duration, offered: u64) -> Result<()> {
        let now = self.epoch + now;
        self.sink.receive(world, now, self.far_end)?;
        self.delivered += self.sink.read()?;
        self.sink.transmit(now, &mut self.buffer)?;
        self.source.receive(world, now, self.far_end)?;
        self.written += self.source.write(offered - self.written)?;
        self.source.transmit(now, &mut self.buffer)
    }

    fn next_wake(&self) -> Duration {
        let timeout = |peer: &Peer| peer.connection.as_ref()?.1.poll_timeout();
        let timeouts = [&self.source, &self.sink].into_iter().filter_map(timeout);
        timeouts.min().map_or(NEVER, |at| at - self.epoch)
    }

    fn delivered(&self) -> u64 {
        self.delivered
    }

    fn far_end(&self) -> SocketAddrV4 {
        self.far_end
    }
}
