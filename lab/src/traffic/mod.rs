// SPDX-License-Identifier: GPL-2.0-only
//! Traffic on a network, real or simulated. Each kind holds both of its ends, and one event loop drives them all.

pub mod bulk;
mod call;
mod capture;
mod diag;
mod download;
mod keystrokes;
mod load;
mod ping;
mod poser;
mod reference;
mod samples;
mod scalable;
mod sockets;
mod span;
mod sparse;
mod tcp;
mod tcp_call;
mod tunnel;
mod udp;
mod video;
mod visits;
#[cfg(feature = "str0m")]
mod webrtc;
mod world;

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

pub use call::UdpCall;
pub use capture::CapturedCall;
pub use download::Download;
pub use keystrokes::Keystrokes;
pub use load::Load;
pub use ping::Ping;
pub use poser::Poser;
pub use reference::Reference;
pub use samples::{Probe, Samples, Window};
pub use scalable::Scalable;
pub use sockets::Sockets;
pub use span::Span;
pub use sparse::Sparse;
pub use tcp::{Connection, End, Stream, TcpInfo, UNSENT_BYTES};
pub use tcp_call::TcpCall;
pub use udp::{Datagrams, Port, UdpFlow};
pub use video::Video;
pub use visits::Visits;
#[cfg(feature = "str0m")]
pub use webrtc::WebRtcCall;
pub use world::{Clock, Ends, Network, Owner, World};

/// A wake-up that never comes.
pub const NEVER: Duration = Duration::MAX;

pub trait Traffic {
    /// When it next wants [`Traffic::wake`].
    fn next_wake(&self) -> Duration;

    fn wake(&mut self, world: &World, now: Duration) -> Result<()>;

    /// Something happened on a socket that it registered under `slot`.
    fn ready(&mut self, _world: &World, _now: Duration, _slot: usize) -> Result<()> {
        Ok(())
    }

    /// The payload bytes that have arrived so far. Called a few times a second.
    fn delivered(&mut self, world: &World, now: Duration) -> Result<u64>;

    /// For traffic that the run waits for, whether it has finished.
    fn finished(&self) -> Option<bool> {
        None
    }

    /// False while a call is stalled.
    fn smooth(&self, _now: Duration) -> bool {
        true
    }

    /// The far end of its first flow, by which a qdisc's statistics name it.
    fn far_end(&self) -> Option<SocketAddrV4>;

    fn report(&mut self, samples: &mut Samples) -> Result<()>;
}
