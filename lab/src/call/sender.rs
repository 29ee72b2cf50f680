// SPDX-License-Identifier: GPL-2.0-only
//! The sending end: cuts frames into packets, paces them, probes, and repairs losses.

use std::collections::VecDeque;
use std::time::Duration;

use super::{
    Config, Controller, Encoder, Feedback, Frame, Outcome, PACING_TICK, Packet, Payload, Probe,
    Quiet, Sent,
};

/// Opus at 32 kbit/s with its headers. Audio shares the video's flow and is not paced.
const AUDIO: Piece = Piece {
    payload: Payload::Audio,
    size: 140,
};
const AUDIO_INTERVAL: Duration = Duration::from_millis(20);
const AUDIO_RATE: f64 = AUDIO.size as f64 * 8.0 / AUDIO_INTERVAL.as_secs_f64();
const KEEP_ALIVE: Duration = Duration::from_secs(1);
/// A frame older than this is not repaired: the call starts afresh from a key frame.
const REPAIR_LIMIT: Duration = Duration::from_secs(1);
const PROBE_TICK: Duration = Duration::from_millis(1);

#[derive(Clone, Copy)]
struct Piece {
    payload: Payload,
    size: u32,
}

struct Probing {
    probe: Probe,
    since: Duration,
    bytes: u32,
    packets: u32,
}

pub struct Sender {
    config: Config,
    controller: Box<dyn Controller>,
    encoder: Encoder,
    /// The capture time of each encoded frame.
    captured: Vec<Duration>,
    fresh: VecDeque<Piece>,
    repairs: VecDeque<Piece>,
    queued: u64,
    wants_key: bool,
    /// Frames before this one have been given up.
    first_wanted: u32,
    unreported: VecDeque<Sent>,
    in_flight: u64,
    next_seq: u32,
    next_audio: Duration,
    last_tick: Duration,
    next_tick: Duration,
    /// The bytes that the pacer may still release in this tick.
    budget: f64,
    probing: Option<Probing>,
    outcomes: Vec<Outcome>,
}

impl Sender {
    pub fn new(now: Duration, config: Config, controller: Box<dyn Controller>) -> Self {
        Self {
            config,
            controller,
            encoder: Encoder::new(now, &config),
            captured: Vec::new(),
            fresh: VecDeque::new(),
            repairs: VecDeque::new(),
            queued: 0,
            wants_key: false,
            first_wanted: 0,
            unreported: VecDeque::new(),
            in_flight: 0,
            next_seq: 0,
            next_audio: now,
            last_tick: now,
            next_tick: now,
            budget: 0.0,
            probing: None,
            outcomes: Vec::new(),
        }
    }

    /// Every capture so far.
    pub fn frames(&self) -> &[Frame] {
        self.encoder.frames()
    }

    /// When what a packet carries was captured, given that it is sent `now`.
    pub fn captured(&self, packet: &Packet, now: Duration) -> Duration {
        match packet.payload {
            Payload::Video { frame, .. } => self.captured[frame as usize],
            _ => now,
        }
    }

    /// The rate that the encoder is asked for.
    pub fn target_rate(&self) -> f64 {
        self.controller.rates().target.min(self.config.max_rate)
    }

    pub fn next_wake(&self) -> Duration {
        self.next_tick.min(self.encoder.next_capture())
    }

    /// The next packet to send now. Call it until it gives nothing.
    pub fn poll(&mut self, now: Duration) -> Option<Packet> {
        if now >= self.next_wake() {
            self.tick(now);
        }
        let video = match self.probing {
            Some(_) => self.poll_probe(now),
            None => self.poll_pacer(now),
        };
        if video.is_some() || now < self.next_audio || self.config.equal_packets {
            return video;
        }
        self.next_audio = match self.quiet_at(now) {
            Some(quiet) if !quiet.audio => quiet.until.min(now + KEEP_ALIVE),
            _ => self.next_audio + AUDIO_INTERVAL,
        };
        Some(self.send(now, Duration::ZERO, AUDIO, None))
    }

    fn quiet_at(&self, time: Duration) -> Option<Quiet> {
        (self.config.quiet).filter(|quiet| (quiet.from..quiet.until).contains(&time))
    }

    fn poll_pacer(&mut self, now: Duration) -> Option<Packet> {
        let rates = self.controller.rates();
        if self.budget <= 0.0 || self.in_flight >= rates.window {
            return None;
        }
        let piece = self.take_piece()?;
        let late = Duration::from_secs_f64(self.budget * 8.0 / rates.pacing / self.config.haste);
        self.budget -= f64::from(piece.size);
        Some(self.send(now, late.min(PACING_TICK), piece, None))
    }

    fn tick(&mut self, now: Duration) {
        self.controller.on_tick(now);
        while now >= self.encoder.next_capture() {
            self.capture();
        }
        let bytes_per_second = self.controller.rates().pacing * self.config.haste / 8.0;
        let earned = bytes_per_second * (now - self.last_tick).as_secs_f64();
        self.budget = (self.budget + earned).min(bytes_per_second * PACING_TICK.as_secs_f64());
        if self.probing.is_none() && self.quiet_at(now).is_none() {
            self.probing = self.controller.next_probe().map(|probe| Probing {
                probe,
                since: now,
                bytes: 0,
                packets: 0,
            });
        }
        self.last_tick = now;
        self.next_tick = match self.probing {
            Some(_) => now + PROBE_TICK,
            None => now + PACING_TICK,
        };
    }

    fn capture(&mut self) {
        if self.quiet_at(self.encoder.next_capture()).is_some() {
            // The picture comes back with a key frame.
            self.wants_key = true;
            return self.encoder.rest();
        }
        let key = std::mem::take(&mut self.wants_key);
        if key {
            self.fresh.clear();
            self.repairs.clear();
            self.queued = 0;
            self.first_wanted = self.captured.len() as u32;
        }
        let at = self.encoder.next_capture();
        // The encoder leaves room for the audio, or for half a packet of padding.
        let rate = self.target_rate()
            - match self.config.equal_packets {
                true => {
                    f64::from(self.config.packet_size) * 4.0
                        / self.config.frame_interval.as_secs_f64()
                }
                false => AUDIO_RATE,
            };
        let skip = self.controller.rates().skip;
        let Some((frame, bytes)) = self.encoder.capture(rate, self.queued, skip, key) else {
            return;
        };
        self.captured.push(at);
        let count = bytes.div_ceil(self.config.packet_size);
        let size = self.padded(bytes / count);
        self.queued += u64::from(size * count);
        self.fresh.extend((0..count).map(|index| Piece {
            payload: Payload::Video {
                frame,
                index,
                count,
                key,
            },
            size,
        }));
    }

    fn padded(&self, size: u32) -> u32 {
        match self.config.equal_packets {
            true => self.config.packet_size,
            false => size.min(self.config.packet_size),
        }
    }

    fn take_piece(&mut self) -> Option<Piece> {
        let piece = self
            .repairs
            .pop_front()
            .or_else(|| self.fresh.pop_front())?;
        self.queued -= u64::from(piece.size);
        Some(piece)
    }

    fn poll_probe(&mut self, now: Duration) -> Option<Packet> {
        let mut probing = self.probing.take_if(|p| {
            f64::from(p.bytes) * 8.0 <= p.probe.rate * (now - p.since).as_secs_f64()
        })?;
        let probe = probing.probe;
        let piece = self.take_piece().unwrap_or(Piece {
            payload: Payload::Padding,
            size: self.padded((probe.min_bytes / probe.min_packets).max(200)),
        });
        probing.bytes += piece.size;
        probing.packets += 1;
        if probing.bytes < probe.min_bytes || probing.packets < probe.min_packets {
            self.probing = Some(probing);
        }
        Some(self.send(now, Duration::ZERO, piece, Some(probe)))
    }

    fn send(&mut self, at: Duration, late: Duration, piece: Piece, probe: Option<Probe>) -> Packet {
        let (seq, Piece { payload, size }) = (self.next_seq, piece);
        let packet = Packet { seq, size, payload };
        let earliest = self
            .unreported
            .back()
            .map_or(Duration::ZERO, |last| last.due);
        let due = at.saturating_sub(late).max(earliest);
        let sent = Sent {
            packet,
            at,
            due,
            probe,
        };
        self.next_seq += 1;
        self.in_flight += u64::from(size);
        self.unreported.push_back(sent);
        self.controller.on_sent(&sent, self.in_flight);
        packet
    }

    pub fn on_feedback(&mut self, now: Duration, feedback: &Feedback) {
        let end = feedback.first_seq + feedback.arrivals.len() as u32;
        while let Some(&sent) = self.unreported.front().filter(|s| s.packet.seq < end) {
            self.unreported.pop_front();
            self.in_flight -= u64::from(sent.packet.size);
            // A packet from before this report was in one that got lost, so it is sent again.
            let arrived = (sent.packet.seq.checked_sub(feedback.first_seq))
                .and_then(|slot| feedback.arrivals[slot as usize]);
            if arrived.is_none() {
                self.repair(now, sent.packet);
            }
            self.outcomes.push(Outcome { sent, arrived });
        }
        if self.outcomes.last().is_some_and(|o| o.arrived.is_some()) {
            self.controller
                .on_feedback(now, feedback.sent, &self.outcomes, self.in_flight);
            self.outcomes.clear();
        }
    }

    fn repair(&mut self, now: Duration, Packet { payload, size, .. }: Packet) {
        let Payload::Video { frame, .. } = payload else {
            return;
        };
        if frame < self.first_wanted {
            return;
        }
        if now > self.captured[frame as usize] + REPAIR_LIMIT {
            self.wants_key = true;
        } else {
            self.queued += u64::from(size);
            self.repairs.push_back(Piece { payload, size });
        }
    }
}
