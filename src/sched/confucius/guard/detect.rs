// SPDX-License-Identifier: GPL-2.0

//! What a flow's arrivals say about its sender.
//!
//! A call sends on its own clock. Every frame or sound has another length, so packets of new sizes
//! keep coming, or else they are small and steady. Bulk fills every packet. Neither depends on whether
//! the flow's queue drains, which under load it cannot. Sizes only ever speak for a flow: what speaks
//! against it is its queue (`habit`).

use super::params::*;
use crate::sched::flowkey::TCP;
use crate::sched::packet::Packet;

/// How a flow carries its data, as far as its headers tell.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub enum Transport {
    /// UDP, or a tunnel: usually a call, a game or voice, so it gets the benefit of the doubt.
    #[default]
    Datagrams,
    /// TCP, QUIC or ICMP: usually not a call, so it has to show frames first.
    Stream,
}

impl Transport {
    /// Whether an IP protocol is known to be a `Stream` by its number alone: 1 and 58 are ICMP.
    pub fn is_stream(protocol: u8) -> bool {
        matches!(protocol, TCP | 1 | 58)
    }
}

/// A flow's arrivals in this epoch. Packed, so that a flow fits in two cache lines.
#[derive(Default)]
#[repr(C, packed(2))]
pub struct Arrivals {
    pub bytes: u32,
    /// The last two sizes, the latest first. Two, so that acknowledgements that share a tunnel with
    /// full packets do not pass for frames.
    sizes: [u16; 2],
    /// Packets of neither size.
    new_sizes: u8,
    pub transport: Transport,
}

impl Arrivals {
    /// Notes a packet. An aggregate counts as those that it stands for.
    pub fn note(&mut self, packet: &impl Packet) {
        let size = packet.size();
        self.bytes = self.bytes.wrapping_add(size);
        if size as u16 == self.sizes[0] {
            return;
        }
        match packet.is_aggregate() {
            true => self.note_segments(packet),
            false => self.note_size(size),
        }
    }

    #[inline(never)]
    fn note_segments(&mut self, packet: &impl Packet) {
        let segments = packet.segments();
        for size in [segments.full_size, segments.last_size] {
            if size > 0 && size as u16 != self.sizes[0] {
                self.note_size(size);
            }
        }
    }

    fn note_size(&mut self, size: u32) {
        let [latest, other] = self.sizes;
        self.sizes = [size as u16, latest];
        let may_be_ack = self.transport == Transport::Stream && size <= LARGEST_ACK;
        let is_tail = size < u32::from(latest) / TAIL_PART;
        let slack = if is_tail { TAIL_SLACK } else { 0 };
        if (size as u16).abs_diff(other) > slack && !may_be_ack {
            self.new_sizes = self.new_sizes.saturating_add(1);
        }
    }

    /// Whether there is anything to judge: more than one packet has come.
    pub fn has_several(&self) -> bool {
        self.bytes > self.sizes[0].into()
    }

    /// Whether it has sent as little as voice or a game does, in small packets.
    pub fn is_light(&self) -> bool {
        self.bytes <= LIGHT_BYTES && !self.is_full()
    }

    /// Whether packets of new sizes have come, or else the steady trickle of a telephone.
    pub fn shows_frames(&self) -> bool {
        let is_voice = self.transport == Transport::Datagrams
            && self.is_light()
            && u32::from(self.sizes[0]) > LARGEST_ACK
            && self.has_several();
        self.new_sizes >= FRAMES_PER_EPOCH || is_voice
    }

    /// Whether more has come than a keep-alive: several packets, or one of a new size, as in voice.
    pub fn is_lively(&self) -> bool {
        self.has_several() || self.new_sizes > 0
    }

    /// Whether the last packet was large enough to be a full one.
    pub fn is_full(&self) -> bool {
        u32::from(self.sizes[0]) >= LEAST_FULL
    }

    /// Whether either of the last two sizes was.
    pub fn has_full(&self) -> bool {
        u32::from(self.sizes[0].max(self.sizes[1])) >= LEAST_FULL
    }

    /// Whether the last packet was shorter than the one before, as the end of a response is.
    pub fn has_ended(&self) -> bool {
        self.sizes[0] < self.sizes[1]
    }

    pub fn begin_epoch(&mut self) {
        (self.bytes, self.new_sizes) = (0, 0);
    }
}

/// Whether a flow has shown frames for long enough.
#[derive(Default)]
pub struct Frames {
    /// Rises with each epoch of frames, and falls with others.
    score: u8,
    /// Set at a high score, and cleared at none.
    pub are_shown: bool,
}

impl Frames {
    /// Takes in a flow's `arrivals`, so many `epochs` after the last. One that `floods` the link shows none.
    pub fn step(&mut self, arrivals: &Arrivals, epochs: u32, floods: bool) {
        let (enough, is_against) = match arrivals.transport {
            Transport::Stream => (STREAM_SCORE, true),
            Transport::Datagrams => (DATAGRAM_SCORE, arrivals.is_full()),
        };
        // Datagrams are remembered through a pause. A connection that pauses is fetching objects.
        if arrivals.transport == Transport::Stream && epochs > 1 {
            let left = u32::from(self.score).saturating_sub(epochs);
            self.score = left as u8 * u8::from(self.are_shown);
        }
        self.score = match arrivals.shows_frames() && !floods {
            true => (self.score + 1).min(STREAM_SCORE),
            false => self.score.saturating_sub(is_against.into()),
        };
        self.are_shown = self.score >= enough || (self.are_shown && self.score > 0);
    }
}
