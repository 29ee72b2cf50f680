// SPDX-License-Identifier: GPL-2.0

//! What the guard takes a flow for. `Verdict::step` is the only place where that changes.
//!
//! ```text
//!            datagrams              frames
//!   New ----------------> Trial -------------> Call
//!    |                      |                 ^  |  ^
//!    | TCP, QUIC            | bulk, or        |  |  |
//!    |                      v a flood  frames |  |  | frames,
//!    |                 Bulk, Flood -----------+  |  | for longer
//!    |                      ^                    |  |
//!    |                      +--------------------+  |
//!    +-----> Stream <---------- no more frames ---->+
//! ```
//!
//! Datagrams that keep their queue short (`habit`) are on trial at least, whatever they look like.

use super::detect::{Look, Transport};
use super::params::*;

/// What the guard takes a flow for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum State {
    /// Not judged yet.
    #[default]
    New,
    /// TCP or QUIC that has not shown frames.
    Stream,
    /// Datagrams at a modest rate or with a short queue, which may be a call.
    /// They get what calls leave of the reserve.
    Trial,
    /// It sends frames.
    Call,
    /// It sends full packets as fast as it may.
    Bulk,
    /// It sends faster than the link.
    Flood,
}

impl State {
    /// Whether such a flow is protected, if there is a seat for it.
    pub(super) fn deserves_seat(self) -> bool {
        matches!(self, Self::Trial | Self::Call)
    }
}

/// A state, and the evidence for it.
#[derive(Default)]
pub struct Verdict {
    state: State,
    /// Rises with each epoch of frames, and falls with each that speaks against a call.
    score: u8,
}

impl Verdict {
    pub fn state(&self) -> State {
        self.state
    }

    /// Takes in how the flow looked, `epochs` after it was last judged, and whether it `keeps_short` its queue.
    pub fn step(&mut self, look: Look, epochs: u32, transport: Transport, keeps_short: bool) {
        let is_stream = transport == Transport::Stream;
        // Datagrams are remembered through a pause. A connection that pauses is fetching objects.
        let lapses = match is_stream {
            true => epochs.saturating_sub(1).min(MAX_SCORE.into()) as u8,
            false => 0,
        };
        self.score = self.score.saturating_sub(lapses * BULK_PENALTY);
        self.score = match look {
            Look::Frames => (self.score + 1).min(MAX_SCORE),
            Look::Unclear if !is_stream => self.score,
            Look::Unclear | Look::Flood => self.score.saturating_sub(1),
            Look::Bulk => self.score.saturating_sub(BULK_PENALTY),
        };

        let enough = if is_stream {
            STREAM_SCORE
        } else {
            DATAGRAM_SCORE
        };
        self.state = match (self.state, look) {
            _ if self.score >= enough => State::Call,
            _ if self.score == 0 && keeps_short && !is_stream => State::Trial,
            (_, Look::Bulk) if self.score == 0 => State::Bulk,
            (_, Look::Flood) if self.score == 0 => State::Flood,
            (State::New, _) if !is_stream => State::Trial,
            (State::New, _) => State::Stream,
            (State::Call, _) if self.score == 0 => State::Stream,
            (state, _) => state,
        };
    }
}
