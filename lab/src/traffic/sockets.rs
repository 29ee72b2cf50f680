// SPDX-License-Identifier: GPL-2.0-only
//! The real network: the kernel's sockets at the two ends of a path.

use std::cell::{Cell, RefCell};
use std::io::{ErrorKind, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4};
use std::os::fd::{AsFd, AsRawFd};
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result};
use mio::unix::SourceFd;
use mio::{Events, Interest, Poll, Registry, Token};
use nix::errno::Errno;
use nix::libc::{EINPROGRESS, ETH_P_ALL, MSG_NOSIGNAL};
use nix::sys::socket::{ControlMessageOwned, MsgFlags, recv, recvmsg, setsockopt, sockopt};
use nix::sys::timerfd::{self, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};
use nix::time::{ClockId, clock_gettime};
use socket2::{Domain, Socket, Type};

use super::diag::Diag;
use super::tcp::{Connection, End, Stream, TcpInfo, UNSENT_BYTES};
use super::tunnel::Tunnel;
use super::udp::{Datagrams, Port, UdpFlow};
use super::world::{Ends, Network, Owner};
use crate::net::{Direction, Layout, Namespace, Path};

const TIMER: Token = Token(usize::MAX);
/// Stands for a traffic's number on the sockets of tunnels.
const TUNNELS: usize = u32::MAX as usize >> SLOT_BITS;
/// A token holds the traffic's number above this many bits of its slot.
const SLOT_BITS: u32 = 20;
const SLOT_MASK: usize = (1 << SLOT_BITS) - 1;
const BUFFER_BYTES: usize = 32 << 20;
const DISCARD_BYTES: usize = 256 << 10;

pub struct Sockets<'a> {
    path: &'a Path,
    shared: Rc<Shared>,
    poll: RefCell<(Poll, Events)>,
    tunnels: RefCell<Vec<Tunnel<'a>>>,
    timer: TimerFd,
    armed: Cell<Option<Duration>>,
    /// The start of the run on the timers' clock, and on that of packets' stamps.
    monotonic: Cell<Duration>,
    realtime: Cell<Duration>,
}

/// What every socket needs.
struct Shared {
    registry: Registry,
    /// For each [`End`].
    diags: [Diag; 2],
    discard: RefCell<Vec<u8>>,
}

impl Shared {
    fn watch(&self, socket: &Socket, owner: Owner, interest: Interest) -> Result<()> {
        let token = Token(owner.traffic << SLOT_BITS | owner.slot);
        let source = &mut SourceFd(&socket.as_raw_fd());
        Ok(self.registry.register(source, token, interest)?)
    }
}

fn read(clock: ClockId) -> Duration {
    clock_gettime(clock).map_or(Duration::ZERO, Duration::from)
}

fn address_of(socket: &Socket) -> Result<SocketAddrV4> {
    (socket.local_addr()?.as_socket_ipv4()).context("the socket is IPv4")
}

/// Lets datagrams lie in a socket for long, each with its time of arrival, and leave in bursts.
fn stamp_and_keep(socket: &Socket) -> Result<()> {
    setsockopt(socket, sockopt::ReceiveTimestampns, &true)?;
    setsockopt(socket, sockopt::SndBufForce, &BUFFER_BYTES)?;
    Ok(setsockopt(socket, sockopt::RcvBufForce, &BUFFER_BYTES)?)
}

impl<'a> Sockets<'a> {
    pub fn new(path: &'a Path) -> Result<Self> {
        let poll = Poll::new()?;
        let registry = poll.registry().try_clone()?;
        let timer = TimerFd::new(timerfd::ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        let source = &mut SourceFd(&timer.as_fd().as_raw_fd());
        registry.register(source, TIMER, Interest::READABLE)?;
        let sockets = Self {
            path,
            shared: Rc::new(Shared {
                registry,
                diags: [Diag::new(path.source())?, Diag::new(path.sink())?],
                discard: vec![0; DISCARD_BYTES].into(),
            }),
            poll: (poll, Events::with_capacity(64)).into(),
            tunnels: RefCell::default(),
            timer,
            armed: Cell::default(),
            monotonic: Cell::default(),
            realtime: Cell::default(),
        };
        sockets.start_clock();
        Ok(sockets)
    }

    fn is_download(&self) -> bool {
        self.layout().direction == Direction::Download
    }

    /// A socket at home and one far away, each bound to a free port.
    fn pair(&self, ends: Ends, kind: Type) -> Result<(Socket, Socket)> {
        let open = |address| {
            let socket = Socket::new(Domain::IPV4, kind.nonblocking(), None)?;
            socket.bind(&SocketAddrV4::new(address, 0).into())?;
            std::io::Result::Ok(socket)
        };
        let home = self.path.home().enter(|| open(ends.home))?;
        Ok((home, self.path.far().enter(|| open(ends.far))?))
    }
}

impl Network for Sockets<'_> {
    fn layout(&self) -> Layout {
        *self.path.layout()
    }

    fn path(&self) -> Result<&Path> {
        Ok(self.path)
    }

    fn start_clock(&self) {
        self.monotonic.set(read(ClockId::CLOCK_MONOTONIC));
        self.realtime.set(read(ClockId::CLOCK_REALTIME));
        self.armed.set(None);
    }

    fn now(&self) -> Duration {
        read(ClockId::CLOCK_MONOTONIC) - self.monotonic.get()
    }

    fn time_of(&self, stamp: Duration) -> Duration {
        stamp.saturating_sub(self.realtime.get())
    }

    fn udp(&self, ends: Ends, _: usize) -> Result<UdpFlow> {
        let (home, far) = self.pair(ends, Type::DGRAM)?;
        for socket in [&home, &far] {
            stamp_and_keep(socket)?;
        }
        let (mut home_end, far_end) = (address_of(&home)?, address_of(&far)?);
        home.connect(&far_end.into())?;
        if self.layout().nat && ends.is_bare() {
            // Masquerading keeps the port, and a first datagram from inside opens it.
            home_end.set_ip(self.path.wan_address());
            if ends.home_end(self.layout()) == End::Sink {
                home.send(&[])?;
            }
        }
        far.connect(&home_end.into())?;
        let port = |socket| Port(Box::new(Udp(socket, self.shared.clone())));
        let (source, sink) = match self.is_download() {
            true => (port(far), port(home)),
            false => (port(home), port(far)),
        };
        Ok(UdpFlow {
            source,
            sink,
            far_end,
        })
    }

    fn tcp(&self, ends: Ends, control: &str, owner: Owner) -> Result<Connection> {
        let (home, far) = self.pair(ends, Type::STREAM)?;
        for socket in [&home, &far] {
            (socket.set_tcp_congestion(control.as_bytes()))
                .with_context(|| format!("the kernel has no TCP named {control}"))?;
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_notsent_lowat(UNSENT_BYTES as u32)?;
            // Closing discards what is unsent, so nothing spills into the next run.
            socket.set_linger(Some(Duration::ZERO))?;
        }
        far.listen(1)?;
        let far_end = address_of(&far)?;
        let stream = Tcp {
            home,
            far,
            far_end,
            home_is: match self.is_download() {
                true => End::Sink,
                false => End::Source,
            },
            home_open: false,
            far_open: false,
            shared: self.shared.clone(),
        };
        Ok(Connection::over(Box::new(stream), far_end, owner.slot))
    }

    fn tunnel(&self, ends: Ends) -> Result<Ends> {
        let mut tunnels = self.tunnels.borrow_mut();
        let number = tunnels.len().try_into().context("too many tunnels")?;
        let owner = Owner {
            traffic: TUNNELS,
            slot: tunnels.len(),
        };
        let UdpFlow { source, sink, .. } = self.udp(ends, TUNNELS)?;
        let outer = match self.is_download() {
            true => [sink, source],
            false => [source, sink],
        };
        let local = |node: &Namespace, port| -> Result<(Port, u16)> {
            let socket =
                node.enter(|| Socket::new(Domain::IPV4, Type::DGRAM.nonblocking(), None))?;
            stamp_and_keep(&socket)?;
            socket.connect(&SocketAddrV4::new(Ipv4Addr::LOCALHOST, port).into())?;
            let own = address_of(&socket)?.port();
            Ok((Port(Box::new(Udp(socket, self.shared.clone()))), own))
        };
        let tunnel = Tunnel::new(self.path, number, outer, local)?;
        tunnel.ports().try_for_each(|port| port.0.watch(owner))?;
        let inside = tunnel.inside;
        tunnels.push(tunnel);
        Ok(inside)
    }

    fn tap(&self, end: End) -> Result<Port> {
        let node = match end {
            End::Source => self.path.source(),
            End::Sink => self.path.sink(),
        };
        let all = i32::from((ETH_P_ALL as u16).to_be()).into();
        let open = || Socket::new(Domain::PACKET, Type::DGRAM.nonblocking(), Some(all));
        let socket = node.enter(open)?;
        stamp_and_keep(&socket)?;
        Ok(Port(Box::new(Udp(socket, self.shared.clone()))))
    }

    fn wait(&self, until: Duration) -> Result<Vec<Owner>> {
        if self.armed.replace(Some(until)) != Some(until) {
            let at = Expiration::OneShot((self.monotonic.get() + until).into());
            self.timer.set(at, TimerSetTimeFlags::TFD_TIMER_ABSTIME)?;
        }
        let (poll, events) = &mut *self.poll.borrow_mut();
        match poll.poll(events, None) {
            Err(error) if error.kind() == ErrorKind::Interrupted => {}
            other => other?,
        }
        let mut owners = Vec::new();
        for event in events.iter() {
            match event.token() {
                TIMER => self.armed.set(None),
                Token(token) if token >> SLOT_BITS == TUNNELS => {
                    self.tunnels.borrow()[token & SLOT_MASK].relay()?;
                }
                Token(token) => owners.push(Owner {
                    traffic: token >> SLOT_BITS,
                    slot: token & SLOT_MASK,
                }),
            }
        }
        Ok(owners)
    }
}

struct Udp(Socket, Rc<Shared>);

impl Datagrams for Udp {
    fn set_tos(&self, tos: u8) -> Result<()> {
        Ok(self.0.set_tos_v4(tos.into())?)
    }

    fn watch(&self, owner: Owner) -> Result<()> {
        self.1.watch(&self.0, owner, Interest::READABLE)
    }

    fn send(&self, bytes: &[u8]) -> Result<()> {
        match self.0.send(bytes) {
            // What the network refuses is lost, like any other packet.
            Err(error) if error.kind() != ErrorKind::ConnectionRefused => Err(error.into()),
            _ => Ok(()),
        }
    }

    fn receive(&self, buffer: &mut [u8]) -> Result<Option<(usize, Duration)>> {
        let mut control = [0; 64];
        loop {
            let (socket, parts) = (self.0.as_raw_fd(), &mut [IoSliceMut::new(buffer)]);
            let message =
                match recvmsg::<()>(socket, parts, Some(&mut control), MsgFlags::MSG_TRUNC) {
                    Err(Errno::EAGAIN) => return Ok(None),
                    Err(Errno::ECONNREFUSED) => continue,
                    Ok(message) if message.bytes == 0 => continue,
                    message => message?,
                };
            let stamp = message.cmsgs()?.find_map(|message| match message {
                ControlMessageOwned::ScmTimestampns(stamp) => Some(stamp),
                _ => None,
            });
            let stamp = stamp.context("a datagram came without its time")?;
            return Ok(Some((message.bytes, stamp.into())));
        }
    }
}

struct Tcp {
    home: Socket,
    /// The listener, until it has accepted.
    far: Socket,
    far_end: SocketAddrV4,
    home_is: End,
    home_open: bool,
    far_open: bool,
    shared: Rc<Shared>,
}

impl Tcp {
    fn socket(&self, end: End) -> &Socket {
        match end == self.home_is {
            true => &self.home,
            false => &self.far,
        }
    }

    fn watch(&self, socket: &Socket, owner: Owner) -> Result<()> {
        (self.shared).watch(socket, owner, Interest::READABLE | Interest::WRITABLE)
    }
}

impl Stream for Tcp {
    fn set_tos(&self, tos: u8) -> Result<()> {
        self.home.set_tos_v4(tos.into())?;
        Ok(self.far.set_tos_v4(tos.into())?)
    }

    fn open(&self, owner: Owner) -> Result<()> {
        match self.home.connect(&self.far_end.into()) {
            Err(error) if error.raw_os_error() != Some(EINPROGRESS) => return Err(error.into()),
            _ => {}
        }
        self.watch(&self.home, owner)?;
        self.watch(&self.far, owner)
    }

    fn advance(&mut self, owner: Owner) -> Result<()> {
        if !self.home_open {
            if let Some(error) = self.home.take_error()? {
                return Err(error).context("a connection could not open");
            }
            self.home_open = self.home.peer_addr().is_ok();
        }
        if !self.far_open {
            match self.far.accept() {
                Err(error) if error.kind() == ErrorKind::WouldBlock => {}
                accepted => {
                    (self.far, self.far_open) = (accepted?.0, true);
                    self.far.set_nonblocking(true)?;
                    self.watch(&self.far, owner)?;
                }
            }
        }
        Ok(())
    }

    fn is_open(&self, end: End) -> bool {
        match end == self.home_is {
            true => self.home_open,
            false => self.far_open,
        }
    }

    fn send(&self, end: End, bytes: &[u8]) -> Result<usize> {
        match self.socket(end).send_with_flags(bytes, MSG_NOSIGNAL) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => Ok(0),
            sent => sent.context("a connection broke"),
        }
    }

    fn discard(&self, end: End) -> Result<u64> {
        let buffer = &mut self.shared.discard.borrow_mut();
        let mut total = 0;
        loop {
            let bytes = match recv(self.socket(end).as_raw_fd(), buffer, MsgFlags::MSG_TRUNC) {
                Err(Errno::EAGAIN) => 0,
                bytes => bytes.context("a connection broke")?,
            };
            total += bytes as u64;
            if bytes < buffer.len() {
                return Ok(total);
            }
        }
    }

    fn info(&self, end: End) -> Result<TcpInfo> {
        let socket = self.socket(end);
        let peer = socket.peer_addr()?.as_socket_ipv4().context("IPv4")?;
        self.shared.diags[end as usize].query(address_of(socket)?, peer)
    }
}
