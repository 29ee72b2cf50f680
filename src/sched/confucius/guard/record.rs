// SPDX-License-Identifier: GPL-2.0

//! What the guard keeps with each flow, and what it takes the flow for.
//!
//! There are two pieces of evidence: whether the flow shows frames (`detect`), and the queue that it
//! keeps (`habit`). `Record::role` puts them together.
//!
//! ```text
//!                    |  datagrams whose queue  |  datagrams whose queue is long,
//!                    |  is not long            |  TCP and QUIC
//!   -----------------+-------------------------+--------------------------------
//!   shows no frames  |  Trial                  |  Ordinary
//!   shows frames     |  Call                   |  Call, unless its queue is long and its packets small
//! ```

use super::crowds::CrowdId;
use super::detect::{Arrivals, Frames, Transport};
use super::habit::{Habit, Pauses, Queueing};
use super::ingress::Expected;
use super::params::EARLY_BACKLOG;
use super::seats::SeatId;

/// What the guard takes a flow for.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// Not protected.
    Ordinary,
    /// It may be a call, and gets what calls leave of the reserve.
    Trial,
    Call,
}

/// How much a flow sent in its last epoch.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Volume {
    /// No more than the reserve.
    Modest,
    Large,
    /// More than the link carried.
    Flood,
}

#[derive(Default)]
pub struct Record {
    pub(super) arrivals: Arrivals,
    pub(super) frames: Frames,
    pub(super) pauses: Pauses,
    pub(super) habit: Habit,
    pub(super) expected: Expected,
    /// A flow is protected exactly while it has a seat in the reserve.
    pub(super) seat: Option<SeatId>,
    /// None until it has been judged.
    pub(super) volume: Option<Volume>,
    /// It wraps.
    pub missed_deadlines: u8,
}

impl Record {
    pub(super) fn role(&self) -> Role {
        match (self.frames.are_shown, self.may_be_sensitive()) {
            (true, true) => Role::Call,
            (false, true) => Role::Trial,
            // A long queue of small packets is a tunnel's acknowledgements.
            (true, false) if self.arrivals.has_full() => Role::Call,
            (_, false) => Role::Ordinary,
        }
    }

    /// Takes it for a call or for none, whatever its packets look like.
    pub(super) fn force(&mut self, is_call: bool) -> Role {
        self.frames.are_shown = is_call;
        if is_call {
            Role::Call
        } else {
            Role::Ordinary
        }
    }

    /// Notes the flow's IP protocol.
    pub fn name(&mut self, protocol: u8) {
        if Transport::is_stream(protocol) {
            self.arrivals.transport = Transport::Stream;
        }
    }

    /// Whether it is new, and has queued so much that its verdict cannot wait for the epoch's end.
    pub fn is_urgent(&self, backlog: u32) -> bool {
        backlog > EARLY_BACKLOG && self.volume.is_none()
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
        self.is_protected() && self.frames.are_shown
    }

    /// Whether the queue that it keeps can win it anything. TCP and QUIC must show frames first.
    pub(super) fn is_candidate(&self) -> bool {
        self.frames.are_shown || self.arrivals.transport == Transport::Datagrams
    }

    /// Whether it may be a call, for all that its queue has shown.
    pub fn may_be_sensitive(&self) -> bool {
        self.is_candidate() && self.habit.queueing() != Queueing::Long
    }

    /// Whether its bursts are more likely frames than a transfer's slow start.
    pub(super) fn is_trusted(&self) -> bool {
        let is_modest = matches!(self.volume, None | Some(Volume::Modest));
        let is_proven = self.habit.queueing() == Queueing::Short;
        self.may_be_sensitive() && (is_modest || self.frames.are_shown || is_proven)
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
    /// No: it keeps a long queue or sends more than the reserve, and shows no frames.
    Bulk,
    /// No: it sends faster than the link.
    Flood,
    /// No: too many others are, or it has fallen silent.
    NoSeat,
    /// Yes: it has kept no long queue, and may be a call.
    Trial,
    /// Yes: it sends frames.
    Call,
    /// Yes, but it wants more than its part of the reserve.
    OverReserve,
}
