// SPDX-License-Identifier: GPL-2.0-only
//! What crosses the network, and its form on the wire.

use std::time::Duration;

/// A packet from the sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Packet {
    /// Counts every packet sent, so a retransmission has a new number.
    pub seq: u32,
    pub size: u32,
    pub payload: Payload,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Payload {
    /// Piece `index` of the `count` that make a frame. Frames are numbered as they are encoded,
    /// and a key frame can be shown without those before it.
    Video {
        frame: u32,
        index: u32,
        count: u32,
        key: bool,
    },
    Audio,
    Padding,
}

/// The receiver's report on consecutive packets. A gap in it asks for a retransmission.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Feedback {
    pub sent: Duration,
    pub first_seq: u32,
    pub arrivals: Vec<Option<Duration>>,
}

const LOST: u32 = u32::MAX;

fn words(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().map(|&w| u32::from_be_bytes(w))
}

/// Microseconds in 32 bits last for 71 minutes, which is longer than any run.
fn micros(time: Duration) -> u32 {
    time.as_micros() as u32
}

impl Packet {
    /// The bytes at the start of a packet that mean something.
    pub const HEADER: usize = 36;

    /// It begins as RTP does, with the time at which its frame or its sound was `captured`.
    pub fn write(&self, captured: Duration, bytes: &mut [u8]) {
        const RTP_VERSION: u32 = 2 << 30;
        let (source, hertz) = match self.payload {
            Payload::Video { .. } => (96, 90_000.0),
            Payload::Audio => (111, 48_000.0),
            Payload::Padding => (97, 0.0),
        };
        let rtp = RTP_VERSION | source << 16 | self.seq & 0xffff;
        let stamp = (captured.as_secs_f64() * hertz) as u32;
        let [kind, frame, index, count] = match self.payload {
            Payload::Video {
                frame,
                index,
                count,
                key,
            } => [u32::from(key), frame, index, count],
            Payload::Audio => [2, 0, 0, 0],
            Payload::Padding => [3, 0, 0, 0],
        };
        let fields = [
            rtp, stamp, source, self.seq, self.size, kind, frame, index, count,
        ];
        for (chunk, field) in bytes.as_chunks_mut().0.iter_mut().zip(fields) {
            *chunk = field.to_be_bytes();
        }
    }

    pub fn read(bytes: &[u8]) -> Option<Self> {
        let mut words = words(bytes).skip(3);
        let (seq, size) = (words.next()?, words.next()?);
        let payload = match words.next()? {
            kind @ (0 | 1) => Payload::Video {
                frame: words.next()?,
                index: words.next()?,
                count: words.next()?,
                key: kind == 1,
            },
            2 => Payload::Audio,
            _ => Payload::Padding,
        };
        Some(Self { seq, size, payload })
    }
}

impl Feedback {
    pub fn to_bytes(&self) -> Vec<u8> {
        [micros(self.sent), self.first_seq]
            .into_iter()
            .chain(self.arrivals.iter().map(|at| at.map_or(LOST, micros)))
            .flat_map(u32::to_be_bytes)
            .collect()
    }

    pub fn read(bytes: &[u8]) -> Option<Self> {
        let time = |word: u32| Duration::from_micros(word.into());
        let mut words = words(bytes);
        Some(Self {
            sent: time(words.next()?),
            first_seq: words.next()?,
            arrivals: words.map(|w| (w != LOST).then(|| time(w))).collect(),
        })
    }
}
