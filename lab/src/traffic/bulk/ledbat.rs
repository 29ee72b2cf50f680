// SPDX-License-Identifier: GPL-2.0-only
//! A sender like BitTorrent's uTP: LEDBAT (RFC 6817) with slow start, which yields to delay.
//!
//! Its bytes mean nothing, so a lost packet is made up for by the next one.

use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::Result;

use super::Transport;
use super::libtorrent::Libtorrent;
use crate::traffic::udp::HEADERS;
use crate::traffic::{Ends, NEVER, UdpFlow, World};

/// The queueing that it aims at.
const TARGET: Duration = Duration::from_millis(100);
const TIMEOUT: Duration = Duration::from_secs(1);
/// In packets.
const MIN_WINDOW: f64 = 2.0;
/// uTP's header, in words, and its first: the type, then the version.
const WORDS: usize = 5;
const DATA: u32 = 0x01 << 24;
const ACK: u32 = 0x21 << 24;
const PAYLOAD: usize = 1280;

/// The answer to one packet.
#[derive(Clone, Copy)]
struct Ack {
    number: u32,
    /// How many packets have arrived in all.
    arrived: u32,
    delay: Duration,
}

/// The sender's state. All counts are of packets.
struct Window {
    size: f64,
    slow_start: bool,
    least_delay: Duration,
    sent: u32,
    /// Packets below this number have arrived or are lost.
    settled: u32,
    lost: u32,
    /// Losses among the packets below this number have been reacted to.
    recovery_end: u32,
}

impl Window {
    fn new() -> Self {
        Self {
            size: MIN_WINDOW,
            slow_start: true,
            least_delay: NEVER,
            sent: 0,
            settled: 0,
            lost: 0,
            recovery_end: 0,
        }
    }

    fn in_flight(&self) -> u32 {
        self.sent - self.settled
    }

    fn has_room(&self) -> bool {
        f64::from(self.in_flight() + 1) <= self.size
    }

    fn on_ack(&mut self, ack: Ack) {
        self.least_delay = self.least_delay.min(ack.delay);
        let off_target = 1.0 - (ack.delay - self.least_delay).div_duration_f64(TARGET);
        // The news is a round trip old, in which slow start has doubled the window.
        if self.slow_start && off_target <= 0.0 {
            self.back_off(self.size / 2.0);
        }
        let change = if self.slow_start {
            1.0
        } else {
            off_target / self.size
        };
        // A window that the application leaves unused has not been tested, and does not grow.
        if change < 0.0 || f64::from(self.in_flight()) * 2.0 >= self.size {
            self.size += change;
        }
        let lost = (ack.number + 1).saturating_sub(ack.arrived);
        if lost > self.lost && ack.number >= self.recovery_end {
            self.back_off(self.size / 2.0);
        }
        self.lost = self.lost.max(lost);
        self.settled = self.settled.max(ack.number + 1);
        self.size = self.size.max(MIN_WINDOW);
    }

    fn on_timeout(&mut self) {
        self.back_off(MIN_WINDOW);
        self.lost += self.in_flight();
        self.settled = self.sent;
    }

    fn back_off(&mut self, size: f64) {
        (self.size, self.slow_start, self.recovery_end) = (size, false, self.sent);
    }
}

pub struct Ledbat {
    flow: UdpFlow,
    window: Window,
    timeout: Duration,
    arrived: u32,
    /// The bytes of data that it has sent, and those that have arrived.
    written: u64,
    delivered: u64,
    /// Without it, all packets have one size.
    libtorrent: Option<Libtorrent>,
}

fn write(packet: &mut [u8], words: [u32; WORDS]) {
    packet[..4 * WORDS].copy_from_slice(words.map(u32::to_be_bytes).as_flattened());
}

impl Ledbat {
    pub fn new(world: &World, ends: Ends) -> Result<Self> {
        Ok(Self {
            flow: UdpFlow::new(world, ends)?,
            window: Window::new(),
            timeout: NEVER,
            arrived: 0,
            written: 0,
            delivered: 0,
            libtorrent: None,
        })
    }

    /// One of a torrent's connections.
    pub fn like_libtorrent(world: &World, ends: Ends) -> Result<Self> {
        let mtu = ends.mtu(world.layout()).min(1500);
        Ok(Self {
            libtorrent: Some(Libtorrent::new(mtu as usize - HEADERS - 4 * WORDS)),
            ..Self::new(world, ends)?
        })
    }
}

impl Transport for Ledbat {
    fn open(&mut self, world: &World, _: Duration) -> Result<()> {
        self.flow.source.watch(world, 0)?;
        self.flow.sink.watch(world, 0)
    }

    fn step(&mut self, world: &World, now: Duration, offered: u64) -> Result<()> {
        let (UdpFlow { source, sink, .. }, window) = (&self.flow, &mut self.window);
        let mut header = [[0; 4]; WORDS];
        while let Some((bytes, at)) = sink.receive(world.clock, header.as_flattened_mut())? {
            let [DATA, number, sent_us, ..] = header.map(u32::from_be_bytes) else {
                continue;
            };
            self.delivered += (bytes - 4 * WORDS) as u64;
            let delay_us = (at.as_micros() as u32).saturating_sub(sent_us);
            self.arrived += 1;
            write(
                header.as_flattened_mut(),
                [ACK, number, self.arrived, delay_us, 0],
            );
            sink.send(header.as_flattened())?;
        }
        while source
            .receive(world.clock, header.as_flattened_mut())?
            .is_some()
        {
            let [_, number, arrived, delay_us, _] = header.map(u32::from_be_bytes);
            let delay = Duration::from_micros(delay_us.into());
            window.on_ack(Ack {
                number,
                arrived,
                delay,
            });
            if let Some(libtorrent) = &mut self.libtorrent {
                libtorrent.on_ack(number);
            }
            self.timeout = now + TIMEOUT;
        }
        if now >= self.timeout && window.in_flight() > 0 {
            window.on_timeout();
        }
        if window.in_flight() == 0 {
            self.timeout = now + TIMEOUT;
        }
        let mut packet = [0; 1500];
        while window.has_room() && u64::from(window.sent - window.lost) < offered / PAYLOAD as u64 {
            write(
                &mut packet,
                [DATA, window.sent, now.as_micros() as u32, 0, 0],
            );
            let sized = |libtorrent: &mut Libtorrent| libtorrent.next_size(window.sent);
            let bytes = self.libtorrent.as_mut().map_or(PAYLOAD, sized);
            source.send(&packet[..4 * WORDS + bytes])?;
            window.sent += 1;
            if self.libtorrent.is_some() && Libtorrent::ends_a_block(self.written, bytes) {
                write(&mut packet, [ACK, 0, 0, 0, 0]);
                source.send(&packet[..4 * WORDS])?;
            }
            self.written += bytes as u64;
        }
        Ok(())
    }

    fn next_wake(&self) -> Duration {
        self.timeout
    }

    fn delivered(&self) -> u64 {
        self.delivered
    }

    fn far_end(&self) -> SocketAddrV4 {
        self.flow.far_end
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Keeps the window full and answers its oldest packet, after `lost` losses in all.
    fn answer(window: &mut Window, delay_ms: u64, lost: u32) {
        while window.has_room() {
            window.sent += 1;
        }
        let number = window.settled + lost - window.lost;
        window.on_ack(Ack {
            number,
            arrived: number + 1 - lost,
            delay: Duration::from_millis(delay_ms),
        });
    }

    #[test]
    fn it_settles_at_its_target_and_halves_once_for_a_round_of_losses() {
        // One packet a millisecond and 40 ms of path: 140 packets make 100 ms of queue.
        let mut window = Window::new();
        for _ in 0..100_000 {
            let queued = u64::from(window.in_flight()).saturating_sub(40);
            answer(&mut window, 20 + queued, 0);
        }
        assert!((138.0..144.0).contains(&window.size), "{}", window.size);
        answer(&mut window, 120, 1);
        answer(&mut window, 120, 2);
        assert!((69.0..72.0).contains(&window.size), "{}", window.size);
    }
}
