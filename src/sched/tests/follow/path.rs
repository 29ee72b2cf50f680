// SPDX-License-Identifier: GPL-2.0

//! A provider's FIFO, and four far hosts whose transfers go at whatever rate the estimator chooses.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use etherparse::{PacketBuilder, TcpOptionElement};
use sched::follow::{Bounds, Follower, Load, Status};
use sched::packet::Note;
use sched::time::Time;

use crate::support::{follower, new_pair, Heap, Parcel};

const SIZE: u32 = 1500;
const HOSTS: u8 = 4;
const ONE_WAY: f64 = 0.02;
const TICK: f64 = 0.000_25;
/// The kernel's clock wraps in the first minute, as 32 bits of it do every 73.
const UPTIME: f64 = 4380.0;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Way {
    Down,
    Up,
}

pub struct Path {
    way: Way,
    /// In seconds.
    pub now: f64,
    /// The link's Mbit/s, and whether anybody wants it.
    pub mbit: f64,
    pub is_loaded: bool,
    /// The most Mbit/s that senders want.
    pub wanted: f64,
    /// What a host's clock shows at a time, if it has one, and the delay that its packets meet elsewhere.
    pub clock: fn(u8, f64) -> Option<f64>,
    pub elsewhere: fn(u8, f64) -> f64,
    pub bounds: Bounds,
    /// The estimator's bytes per second.
    pub rate: u64,
    up: Follower<Heap>,
    pub down: Option<Follower<Heap>>,
    /// Packets that may be sent, and those that have been.
    credit: f64,
    sent: u32,
    /// The waiting packets' numbers, each with when it reaches the link; and the link's credit.
    fifo: std::collections::VecDeque<(f64, u32)>,
    served: f64,
    /// When each packet, or its acknowledgement, comes down; its number; and when the far host sent it. In µs.
    coming: BinaryHeap<Reverse<(u64, u32, u64)>>,
}

/// What happened in a while.
#[derive(Debug)]
pub struct Span {
    /// The part of the link in use.
    pub used: f64,
    /// The longest wait in the provider's queue, in ms.
    pub worst_ms: f64,
}

fn time(seconds: f64) -> Time {
    Time::at(((UPTIME + seconds) * 1e9) as u64)
}

/// Packet `number` of all, or its acknowledgement.
fn parcel(number: u32, way: Way, is_ack: bool, clock: Option<f64>) -> Parcel {
    let (host, sequence) = (host(number), number / u32::from(HOSTS) * SIZE);
    let (far, home) = (([10, 2, 0, host], 443), ([10, 1, 0, 1], 5000));
    let (from, to) = if way == Way::Down {
        (far, home)
    } else {
        (home, far)
    };
    let stamp = clock.map(|seconds| TcpOptionElement::Timestamp((seconds * 1e3) as i64 as u32, 0));
    let headers = PacketBuilder::ipv4(from.0, to.0, 64).tcp(from.1, to.1, sequence, 1000);
    let headers = headers
        .ack(sequence + SIZE)
        .options(stamp.as_slice())
        .unwrap();
    let mut bytes = Vec::new();
    headers.write(&mut bytes, &[]).unwrap();
    let length = bytes.len() as u16 + SIZE as u16 * u16::from(!is_ack);
    bytes[2..4].copy_from_slice(&length.to_be_bytes());
    bytes.resize(80, 0);
    Parcel {
        size: if is_ack { 66 } else { SIZE },
        own_header: bytes.try_into().ok(),
        note: Note {
            key: u32::from(host) << 16,
            ..Note::default()
        },
        ..Parcel::default()
    }
}

fn host(number: u32) -> u8 {
    (number % u32::from(HOSTS)) as u8
}

impl Path {
    pub fn new(way: Way, mbit: f64) -> Self {
        let pair = new_pair();
        let (up, mut down) = (follower(&pair).unwrap(), follower(&pair).unwrap());
        down.set_direction(true);
        Self {
            way,
            now: 0.0,
            mbit,
            is_loaded: true,
            wanted: f64::MAX,
            clock: |host, now| Some(now + 1000.0 * f64::from(host)),
            elsewhere: |_, _| 0.0,
            bounds: Bounds::default(),
            rate: 0,
            up,
            down: Some(down),
            credit: 0.0,
            sent: 0,
            fifo: Default::default(),
            served: 0.0,
            coming: BinaryHeap::new(),
        }
    }

    /// One that has had time to find its link.
    pub fn settled(way: Way, mbit: f64) -> Self {
        let mut path = Self::new(way, mbit);
        path.run(5.0);
        path
    }

    pub fn status(&self) -> Status {
        let down = self.down.as_ref().filter(|_| self.way == Way::Down);
        down.unwrap_or(&self.up).status(time(self.now))
    }

    /// Sends so many bytes up, of which the estimator can read nothing.
    pub fn send_unseen(&mut self, bytes: u32) {
        self.up.left(time(self.now), &Parcel::default(), bytes);
    }

    /// Senders have a second of the link in flight at most.
    fn send(&mut self, link: f64) {
        let rate = if self.rate == 0 {
            1.5 * link
        } else {
            self.rate as f64 / f64::from(SIZE)
        };
        let rate = rate.min(self.wanted * 1e6 / 8.0 / f64::from(SIZE));
        self.credit += rate * TICK * f64::from(self.is_loaded && self.fifo.len() < 2000);
        while self.credit >= 1.0 {
            // A download's senders learn of our rate from the acknowledgements.
            let lag = if self.way == Way::Down {
                2.0 * ONE_WAY
            } else {
                0.0
            };
            self.fifo.push_back((self.now + lag, self.sent));
            if self.way == Way::Up {
                let packet = parcel(self.sent, Way::Up, false, None);
                self.up.left(time(self.now), &packet, SIZE);
            }
            (self.credit, self.sent) = (self.credit - 1.0, self.sent + 1);
        }
    }

    fn receive(&mut self) -> Option<()> {
        while self.coming.peek()?.0 .0 <= (self.now * 1e6) as u64 {
            let Reverse((_, number, sent)) = self.coming.pop()?;
            let clock = (self.clock)(host(number), sent as f64 / 1e6);
            let packet = parcel(number, Way::Down, self.way == Way::Up, clock);
            (self.down.as_mut()?).arrived(time(self.now), &packet, || packet.size);
        }
        Some(())
    }

    pub fn run(&mut self, seconds: f64) -> Span {
        let (end, link) = (self.now + seconds, self.mbit * 1e6 / 8.0 / f64::from(SIZE));
        let (mut delivered, mut worst) = (0.0, 0.0f64);
        while self.now < end {
            self.now += TICK;
            self.send(link);
            self.served = self.served.min(1.0) + link * TICK;
            while self.served >= 1.0 && self.fifo.front().is_some_and(|it| it.0 <= self.now) {
                let (reached, number) = self.fifo.pop_front().unwrap();
                let crossed = self.now + (self.elsewhere)(host(number), self.now);
                let (sent, comes) = match self.way {
                    Way::Down => (reached, crossed),
                    Way::Up => (crossed + ONE_WAY, crossed + 2.0 * ONE_WAY),
                };
                (self.coming).push(Reverse(((comes * 1e6) as u64, number, (sent * 1e6) as u64)));
                (self.served, delivered) = (self.served - 1.0, delivered + 1.0);
                worst = worst.max(self.now - reached);
            }
            self.receive();
            let ways = [
                (Way::Up, Some(&mut self.up)),
                (Way::Down, self.down.as_mut()),
            ];
            for (way, follower) in ways {
                let Some(follower) = follower.filter(|it| it.is_due(time(self.now))) else {
                    continue;
                };
                let load = Load {
                    has_backlog: self.is_loaded
                        && (1.0..self.wanted * 1e6 / 8.0).contains(&(self.rate as f64)),
                    calls: 0,
                    all: 0,
                };
                let rate = follower.step(time(self.now), self.rate, &self.bounds, load);
                if way == self.way {
                    self.rate = rate;
                }
            }
        }
        Span {
            used: delivered / (link * seconds),
            worst_ms: worst * 1e3,
        }
    }
}
