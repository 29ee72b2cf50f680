// SPDX-License-Identifier: GPL-2.0

//! What the guard keeps with each flow.

use super::crowds::CrowdId;
use super::detect::{Arrivals, Transport};
use super::habit::{Habit, Pauses, Queueing};
use super::ingress::Expected;
use super::params::EARLY_BACKLOG;
use super::seats::SeatId;
use super::state::{State, Verdict};

#[derive(Default)]
pub struct Record {
    pub(super) arrivals: Arrivals,
    pub(super) pauses: Pauses,
    pub(super) habit: Habit,
    pub(super) verdict: Verdict,
    pub(super) expected: Expected,
    /// A flow is protected exactly while it has a seat in the reserve.
    pub(super) seat: Option<SeatId>,
}

impl Record {
    pub(super) fn state(&self) -> State {
        self.verdict.state()
    }

    /// Notes the flow's IP protocol.
    pub fn name(&mut self, protocol: u8) {
        if Transport::is_stream(protocol) {
            self.arrivals.transport = Transport::Stream;
        }
    }

    /// Whether it is new, and has queued so much that its verdict cannot wait for the epoch's end.
    pub fn is_urgent(&self, backlog: u32) -> bool {
        backlog > EARLY_BACKLOG && self.state() == State::New
    }

    /// The host in whose line its handshake waits.
    pub fn crowd(&self) -> CrowdId {
        self.expected.crowd()
    }

    /// Notes that its seat has been taken, or has lapsed.
    pub fn evicted(&mut self) {
        self.seat = None;
    }

    pub fn is_protected(&self) -> bool {
        self.seat.is_some()
    }

    /// Whether it is protected, and not just on trial.
    pub fn is_call(&self) -> bool {
        self.is_protected() && self.state() == State::Call
    }

    /// Whether the queue that it keeps can win it anything. TCP and QUIC must show frames first.
    pub(super) fn is_candidate(&self) -> bool {
        self.is_protected()
            || (self.arrivals.transport == Transport::Datagrams && self.state() != State::New)
    }

    /// Whether it may be a call, for all that its queue has shown.
    pub fn may_be_sensitive(&self) -> bool {
        self.is_candidate() && self.habit.queueing() != Queueing::Long
    }

    /// Whether it sends full packets, and is no call.
    pub fn may_be_transfer(&self) -> bool {
        !self.is_call() && self.arrivals.is_full()
    }
}

/// Why a flow is protected, or is not. The numbers are those of `CONFUCIUS_GUARD_*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reason {
    /// No: the guard is off.
    Off = 1,
    /// No: it has not been judged yet.
    New,
    /// No: it is TCP or QUIC, and has not shown frames.
    NoFrames,
    /// No: it sends full packets as fast as it may.
    Bulk,
    /// No: it sends faster than the link.
    Flood,
    /// No: too many others are, or it has fallen silent.
    NoSeat,
    /// Yes: it sends at a modest rate, and may be a call.
    Trial,
    /// Yes: it sends frames.
    Call,
    /// Yes, but it wants more than its part of the reserve.
    OverReserve,
}
