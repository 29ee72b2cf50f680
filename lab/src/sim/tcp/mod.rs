// SPDX-License-Identifier: GPL-2.0-only
//! One end of a TCP connection that behaves on the wire as Linux's does.
//!
//! It has the handshake, a first window of ten, delayed and selective acknowledgements, RACK, tail
//! probes, timeouts and ECN. It has no receive window and never closes: the lab's readers keep up,
//! and its connections outlast the run. Only the first bytes of each segment's data are carried.

mod bbr;
mod control;
mod cubic;
mod receiver;
mod scoreboard;
mod segment;
mod sender;
#[cfg(test)]
mod tests;

use std::time::Duration;

use anyhow::{Result, bail};

use crate::traffic::NEVER;
use receiver::Receiver;
use segment::HEADERS;
pub use segment::{ACK, ECE, PSH, SYN, Segment};
use sender::Sender;

const FIRST_TIMEOUT: Duration = Duration::from_secs(1);
/// Linux repeats a SYN this often before it begins to back off.
const LINEAR_SYN_TIMEOUTS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum State {
    /// Before the first SYN, at either end.
    Closed,
    /// It sends a segment with these flags until the other end answers.
    Opening(u8),
    Open,
}

pub struct Endpoint {
    state: State,
    next_syn: Duration,
    syns: u32,
    sender: Sender,
    receiver: Receiver,
}

impl Endpoint {
    /// `control` is the kernel's name for a congestion control.
    pub fn new(control: &str, mtu: u32, ecn: bool) -> Result<Self> {
        let mss = mtu - HEADERS;
        let control: Box<dyn control::Control> = match control {
            "cubic" => Box::new(cubic::Cubic::default()),
            "bbr" => Box::new(bbr::Bbr::new(mss)),
            _ => bail!("the simulation has no TCP named {control}, only cubic and bbr"),
        };
        Ok(Self {
            state: State::Closed,
            next_syn: NEVER,
            syns: 0,
            sender: Sender::new(control, mss, ecn),
            receiver: Receiver::new(),
        })
    }

    pub fn connect(&mut self, now: Duration) {
        (self.state, self.next_syn) = (State::Opening(SYN), now);
    }

    pub fn is_open(&self) -> bool {
        self.state == State::Open
    }

    pub fn sender(&self) -> &Sender {
        &self.sender
    }

    /// Takes as much of `bytes` as keeps the unsent data within `limit`.
    pub fn write(&mut self, now: Duration, bytes: &[u8], limit: usize) -> usize {
        self.sender.write(now, bytes, limit)
    }

    /// The bytes that have arrived in order since the last call.
    pub fn read(&mut self) -> u64 {
        self.receiver.read()
    }

    pub fn has_unread(&self) -> bool {
        self.receiver.has_unread()
    }

    /// `marked` if a queue has set its CE mark.
    pub fn on_segment(&mut self, now: Duration, segment: &Segment, marked: bool) {
        if segment.flags & (SYN | ACK) == SYN {
            if !self.is_open() {
                (self.state, self.next_syn) = (State::Opening(SYN | ACK), now);
                self.receiver.on_syn(segment);
            }
            return;
        }
        if !self.is_open() {
            (self.state, self.next_syn) = (State::Open, NEVER);
            self.sender.on_open(now, now - segment.echo);
        }
        if segment.flags & SYN != 0 {
            self.receiver.on_syn(segment);
            self.receiver.answer(now);
            return;
        }
        self.sender.on_ack(now, segment);
        if !segment.bytes.is_empty() {
            self.receiver.on_data(now, segment, marked);
        }
    }

    /// When [`Endpoint::poll`] next has work even if nothing arrives.
    pub fn next_wake(&self) -> Duration {
        (self.next_syn)
            .min(self.sender.next_wake())
            .min(self.receiver.next_wake())
    }

    /// The next segment to send. Call it until it gives nothing.
    pub fn poll(&mut self, now: Duration) -> Option<Segment> {
        let mut segment = match self.state {
            State::Closed => return None,
            State::Opening(flags) => self.poll_syn(now, flags)?,
            State::Open => (self.sender.poll(now)).or_else(|| {
                (self.receiver.next_wake() <= now).then(|| Segment {
                    flags: ACK,
                    ..Segment::default()
                })
            })?,
        };
        segment.stamp = now;
        self.receiver.acknowledge(now, &mut segment);
        Some(segment)
    }

    fn poll_syn(&mut self, now: Duration, flags: u8) -> Option<Segment> {
        if now < self.next_syn {
            return None;
        }
        let linear = if flags == SYN { LINEAR_SYN_TIMEOUTS } else { 0 };
        self.next_syn = now + FIRST_TIMEOUT * (1 << self.syns.saturating_sub(linear).min(6));
        self.syns += 1;
        Some(Segment {
            flags,
            ..Segment::default()
        })
    }
}
