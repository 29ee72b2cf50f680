// SPDX-License-Identifier: GPL-2.0-only
//! A call between two peers of str0m: a whole WebRTC stack, with its own estimator and pacer.

use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use str0m::bwe::{Bitrate, BweKind};
use str0m::media::{Direction, Frequency, KeyframeRequestKind, MediaKind, MediaTime, Mid};
use str0m::net::{Protocol, Receive};
use str0m::stats::PeerStats;
use str0m::{Candidate, Event, Input, Output, Rtc};

use super::udp::{Port, UdpFlow};
use super::{Clock, Ends, Samples, Traffic, World};
use crate::call::{Config, Encoder, MIN_RATE, PACING_TICK, is_smooth};

/// The estimate includes headers, and the encoder's rate does not.
const PAYLOAD_SHARE: f64 = 0.94;
/// The least time between two wake-ups, so that packets leave in small batches.
const MIN_SLEEP: Duration = Duration::from_millis(1);
const KEY_REQUEST_INTERVAL: Duration = Duration::from_millis(300);
/// Enough packets for the largest frame to wait for a repair.
const REORDERING: usize = 2000;
/// A frame's number follows the bytes that VP8's depacketizer looks at.
const NUMBER_AT: usize = 16;
/// How often str0m reports the round trip.
const STATS_INTERVAL: Duration = Duration::from_millis(100);
/// More queueing than a handover causes, so that str0m's own estimator answers that.
const LONG_QUEUE: Duration = Duration::from_millis(100);
/// The time that a queue is given to drain after a cut.
const DRAIN: Duration = Duration::from_secs(1);
/// The factor by which the rate may then grow in a second: WebRTC's own.
const GROWTH: f64 = 1.08;

/// str0m has no congestion window, and its estimator takes a queue that grows slowly for normal. It
/// would fill any queue and never recover, so the encoder must notice a long one by itself.
struct Brake {
    least_rtt: Duration,
    /// When the rate was last cut, and to what.
    cut: Option<(Duration, f64)>,
}

impl Brake {
    /// What the encoder may use of an `estimate`.
    fn allow(&self, now: Duration, estimate: f64) -> f64 {
        self.cut.map_or(estimate, |(at, rate)| {
            estimate.min(rate * GROWTH.powf(now.saturating_sub(at).as_secs_f64()))
        })
    }

    fn note_rtt(&mut self, now: Duration, rtt: Duration, estimate: f64) {
        self.least_rtt = self.least_rtt.min(rtt);
        if rtt - self.least_rtt > LONG_QUEUE && self.cut.is_none_or(|(at, _)| now >= at + DRAIN) {
            self.cut = Some((now, (self.allow(now, estimate) / 2.0).max(MIN_RATE)));
        }
    }
}

/// The peers know each other by these names, which never reach the network.
fn name(host: u8) -> SocketAddr {
    (Ipv4Addr::new(10, 255, 0, host), 9).into()
}

struct Peer {
    rtc: Rtc,
    port: Port,
    own: SocketAddr,
    other: SocketAddr,
    origin: Instant,
    now: Duration,
    timeout: Duration,
    events: Vec<(Duration, Event)>,
    received: u64,
}

impl Peer {
    fn new(mut rtc: Rtc, port: Port, [own, other]: [u8; 2], origin: Instant) -> Result<Self> {
        rtc.add_local_candidate(Candidate::host(name(own), "udp")?);
        Ok(Self {
            rtc,
            port,
            own: name(own),
            other: name(other),
            origin,
            now: Duration::ZERO,
            timeout: Duration::ZERO,
            events: Vec::new(),
            received: 0,
        })
    }

    /// str0m wants this after every input and every change.
    fn flush(&mut self) -> Result<()> {
        loop {
            match self.rtc.poll_output()? {
                Output::Transmit(packet) => self.port.send(&packet.contents)?,
                Output::Event(event) => self.events.push((self.now, event)),
                Output::Timeout(at) => {
                    self.timeout = at.saturating_duration_since(self.origin);
                    return Ok(());
                }
            }
        }
    }

    fn advance(&mut self, clock: Clock, now: Duration) -> Result<()> {
        let mut buffer = [0; 2000];
        while let Some((bytes, at)) = self.port.receive(clock, &mut buffer)? {
            self.received += bytes as u64;
            self.run_timers(at)?;
            let packet = Receive::new(Protocol::Udp, self.other, self.own, &buffer[..bytes])?;
            (self.rtc).handle_input(Input::Receive(self.origin + self.now, packet))?;
            self.flush()?;
        }
        self.run_timers(now)
    }

    /// Each timer fires at its own time: the pacer gives one packet, then waits for a microsecond.
    fn run_timers(&mut self, until: Duration) -> Result<()> {
        // The bound is for a timer that never moves.
        for _ in 0..1000 {
            if self.timeout > until {
                break;
            }
            self.now = self.now.max(self.timeout);
            (self.rtc).handle_input(Input::Timeout(self.origin + self.now))?;
            self.flush()?;
        }
        self.now = self.now.max(until);
        Ok(())
    }
}

pub struct WebRtcCall {
    sender: Peer,
    receiver: Peer,
    far_end: SocketAddrV4,
    mid: Mid,
    config: Config,
    encoder: Encoder,
    estimate: f64,
    brake: Brake,
    wants_key: bool,
    /// While the receiver lacks a frame that later ones build on, when it next asks for a key frame.
    broken: Option<Duration>,
    shown: Vec<Option<Duration>>,
}

impl WebRtcCall {
    pub fn new(world: &World, ends: Ends, config: Config, begin: Duration) -> Result<Self> {
        let flow = UdpFlow::new(world, ends)?;
        let origin = Instant::now();
        let builder = || Rtc::builder().clear_codecs().enable_vp8(true);
        let start = Some(Bitrate::bps(config.start_rate as u64));
        let sender = builder()
            .enable_bwe(start)
            .set_stats_interval(Some(STATS_INTERVAL))
            .build(origin);
        let receiver = builder()
            .set_reordering_size_video(REORDERING)
            .build(origin);
        let mut sender = Peer::new(sender, flow.source, [1, 2], origin)?;
        let mut receiver = Peer::new(receiver, flow.sink, [2, 1], origin)?;

        let mut change = sender.rtc.sdp_api();
        let mid = change.add_media(MediaKind::Video, Direction::SendOnly, None, None, None);
        let (offer, pending) = change.apply().context("str0m made no offer")?;
        let answer = receiver.rtc.sdp_api().accept_offer(offer)?;
        sender.rtc.sdp_api().accept_answer(pending, answer)?;
        let desired = Bitrate::bps(config.max_rate as u64);
        sender.rtc.bwe().set_bitrate(Bitrate::ZERO, desired);
        Ok(Self {
            sender,
            receiver,
            far_end: flow.far_end,
            mid,
            config,
            encoder: Encoder::new(begin, &config),
            estimate: config.start_rate,
            brake: Brake {
                least_rtt: Duration::MAX,
                cut: None,
            },
            wants_key: true,
            broken: Some(Duration::from_secs(1)),
            shown: Vec::new(),
        })
    }

    fn capture(&mut self) -> Result<()> {
        let (rtc, at) = (&mut self.sender.rtc, self.encoder.next_capture());
        if !rtc.is_connected() {
            self.encoder.capture(MIN_RATE, 0, 1.0, false);
            return Ok(());
        }
        let mut streams = rtc.direct_api();
        let stream = streams.stream_tx_by_mid(self.mid, None);
        let backlog = stream
            .and_then(|s| s.queue_info())
            .map_or(0, |q| q.byte_size());
        let allowed = self.brake.allow(at, self.estimate);
        let rate = allowed.clamp(MIN_RATE, self.config.max_rate) * PAYLOAD_SHARE;
        let key = std::mem::take(&mut self.wants_key);
        let Some((number, bytes)) = self.encoder.capture(rate, backlog as u64, 0.0, key) else {
            return Ok(());
        };
        let mut frame = vec![0; bytes as usize];
        frame[0] = u8::from(!key);
        frame[NUMBER_AT..][..4].copy_from_slice(&number.to_be_bytes());
        let writer = rtc.writer(self.mid).context("the video has a writer")?;
        let format = writer
            .payload_params()
            .next()
            .context("VP8 is agreed")?
            .pt();
        let time = MediaTime::new(at.as_micros() as u64 * 9 / 100, Frequency::NINETY_KHZ);
        writer.write(format, self.sender.origin + at, time, frame)?;
        self.sender.flush()
    }

    /// Shows what a decoder could: after a gap, nothing until a key frame.
    fn decode(&mut self, now: Duration) -> Result<()> {
        for (at, event) in self.receiver.events.drain(..) {
            let Event::MediaData(frame) = event else {
                continue;
            };
            let number = frame.data.get(NUMBER_AT..).and_then(<[u8]>::first_chunk);
            let number = u32::from_be_bytes(*number.context("a frame is too short")?) as usize;
            let key = frame.data[0] == 0;
            if number == self.shown.len() || (key && number > self.shown.len()) {
                self.shown.resize(number, None);
                self.shown.push(Some(at));
                self.broken = None;
            } else {
                self.broken.get_or_insert(at);
            }
        }
        if self.broken.is_some_and(|due| due <= now)
            && let Some(mut writer) = self.receiver.rtc.writer(self.mid)
        {
            // It cannot ask before the first packet has come, and then tries again.
            let _ = writer.request_keyframe(None, KeyframeRequestKind::Pli);
            self.broken = Some(now + KEY_REQUEST_INTERVAL);
            self.receiver.flush()?;
        }
        Ok(())
    }
}

impl Traffic for WebRtcCall {
    fn next_wake(&self) -> Duration {
        let (last, timeout) = (
            self.sender.now,
            self.sender.timeout.min(self.receiver.timeout),
        );
        let timeout = timeout.clamp(last + MIN_SLEEP, last + PACING_TICK);
        timeout.min(self.encoder.next_capture())
    }

    fn wake(&mut self, world: &World, now: Duration) -> Result<()> {
        while now >= self.encoder.next_capture() {
            self.capture()?;
        }
        self.sender.advance(world.clock, now)?;
        for (_, event) in self.sender.events.drain(..) {
            match event {
                Event::EgressBitrateEstimate(BweKind::Twcc { estimate, .. }) => {
                    self.estimate = estimate.as_f64();
                }
                Event::PeerStats(PeerStats { rtt: Some(rtt), .. }) => {
                    let estimate = self.estimate.min(self.config.max_rate);
                    self.brake.note_rtt(now, rtt, estimate);
                }
                Event::KeyframeRequest(_) => self.wants_key = true,
                _ => {}
            }
        }
        self.receiver.advance(world.clock, now)?;
        self.decode(now)
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(self.receiver.received)
    }

    fn smooth(&self, now: Duration) -> bool {
        is_smooth(self.encoder.frames(), &self.shown, now)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        Some(self.far_end)
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        samples.add_call(self.encoder.frames(), &self.shown, Vec::new());
        Ok(())
    }
}
