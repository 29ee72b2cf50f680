// SPDX-License-Identifier: GPL-2.0-only
//! A video call, without I/O: the caller passes in the time and carries the packets.
//!
//! ```text
//! Encoder -> Sender (pacer, Controller) --Packet--> Receiver -> frames, in order
//!                 ^------------------- Feedback ------'
//! ```
//!
//! Call [`Sender::poll`] until it gives nothing, and again at [`Sender::next_wake`]. Hand what
//! arrives to [`Receiver::on_packet`], and carry [`Receiver::poll`]'s feedback back to
//! [`Sender::on_feedback`]. Times are offsets from any common origin; rates are in bit/s and
//! sizes in bytes, both of IP packets.

mod copa;
mod encoder;
mod frames;
mod gcc;
mod packet;
mod receiver;
mod sender;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use copa::Copa;
pub use encoder::Encoder;
pub use frames::{Frame, delays, is_smooth, stall};
pub use gcc::Gcc;
pub use packet::{Feedback, Packet, Payload};
pub use receiver::Receiver;
pub use sender::Sender;

/// The usual time between captures: 30 frames a second.
pub const FRAME_INTERVAL: Duration = Duration::from_nanos(33_333_333);
/// A frame that is shown later than this after its capture is part of a stall.
pub const STALL_THRESHOLD: Duration = Duration::from_millis(190);
/// The packets that have come due leave together, this often.
pub const PACING_TICK: Duration = Duration::from_millis(5);
/// The receiver reports this often, and at once after a loss.
pub const FEEDBACK_INTERVAL: Duration = Duration::from_millis(25);
/// No controller asks the encoder for less.
pub const MIN_RATE: f64 = 100e3;

/// What a call is allowed to do.
#[derive(Clone, Copy, Debug)]
pub struct Config {
    /// The first estimate.
    pub start_rate: f64,
    /// The most that the encoder makes. A call that fills the link has this above the link's rate.
    pub max_rate: f64,
    /// The largest packet.
    pub packet_size: u32,
    /// Whether every packet is that large. Frames are then padded, and there is no audio.
    pub equal_packets: bool,
    pub frame_interval: Duration,
    /// Its packets leave so many times as fast as its controller would pace them.
    pub haste: f64,
    /// Seeds the variation in frame size.
    pub seed: u64,
    pub quiet: Option<Quiet>,
}

/// A time without pictures: the camera is off, or a shared screen stands still.
#[derive(Clone, Copy, Debug)]
pub struct Quiet {
    pub from: Duration,
    pub until: Duration,
    /// Whether audio goes on. If not, one packet a second does.
    pub audio: bool,
}

impl Config {
    pub fn new(start_rate: f64, max_rate: f64, seed: u64) -> Self {
        Self {
            start_rate: start_rate.min(max_rate).max(MIN_RATE),
            max_rate: max_rate.max(MIN_RATE),
            packet_size: 1228,
            equal_packets: false,
            frame_interval: FRAME_INTERVAL,
            haste: 1.0,
            seed,
            quiet: None,
        }
    }
}

/// A packet as its sender remembers it.
#[derive(Clone, Copy, Debug)]
pub struct Sent {
    pub packet: Packet,
    pub at: Duration,
    /// When the pacer meant it to leave, which is up to a tick earlier.
    pub due: Duration,
    /// The probe that it was part of.
    pub probe: Option<Probe>,
}

/// What became of a packet.
#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub sent: Sent,
    pub arrived: Option<Duration>,
}

/// A request to send briefly at a higher rate, with padding if need be.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub id: i32,
    pub rate: f64,
    pub min_bytes: u32,
    pub min_packets: u32,
}

/// What a controller wants of the encoder and the pacer.
#[derive(Clone, Copy, Debug)]
pub struct Rates {
    pub target: f64,
    pub pacing: f64,
    /// The most bytes in flight.
    pub window: u64,
    /// The share of frames that the encoder leaves out.
    pub skip: f64,
}

/// Congestion control.
pub trait Controller {
    fn rates(&self) -> Rates;

    /// Called at least once a frame.
    fn on_tick(&mut self, _now: Duration) {}

    fn on_sent(&mut self, _sent: &Sent, _in_flight: u64) {}

    /// `reported` is when the receiver sent the report. The last outcome is an arrival.
    fn on_feedback(
        &mut self,
        _now: Duration,
        _reported: Duration,
        _outcomes: &[Outcome],
        _in_flight: u64,
    ) {
    }

    fn next_probe(&mut self) -> Option<Probe> {
        None
    }
}

/// No control at all: the encoder keeps to this rate whatever happens.
pub struct Fixed(pub f64);

impl Controller for Fixed {
    fn rates(&self) -> Rates {
        Rates {
            target: self.0,
            pacing: self.0 * 2.5,
            window: u64::MAX,
            skip: 0.0,
        }
    }
}
