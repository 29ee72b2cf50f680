// SPDX-License-Identifier: GPL-2.0

//! The bottleneck's FIFO: section 3 of the paper.
//!
//! `live` (the paper's H_IN) counts the queue's bytes by value. Past the threshold, the excess of
//! least value defines the congestion threshold value, and packets below it are marked or dropped
//! at the head. At the maximum delay, an arrival pushes out bytes of less value: they move to
//! `doomed` (H_DROP), and packets of that value pay for them when they reach the head.

use super::capacity::Capacity;
use super::function::{Function, SILVER};
use super::histogram::{Histogram, VALUES};
use super::meter::{Meter, Valuer};
use crate::sched::arith::{count, div64, saturate};
use crate::sched::packet::{Held, Memory, Note, Packet, Queue};
use crate::sched::time::{to_micros, Time};

/// The threshold always allows two full frames, or a slow link would signal on every packet.
const MIN_THRESHOLD: u32 = 2 * 1514;
/// No packet counts for more, and the queue holds no more, so that the histograms cannot overflow.
const MAX_SIZE: u32 = 1 << 24;
const MAX_BYTES: u32 = 1 << 31;
/// The maximum delay, unless it is given, in thresholds.
const AUTO_MAX_DELAY: u32 = 4;
const UNMARKED_WINDOW_US: u32 = 40_000;

/// The queue's settings.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// The delay past which congestion is signalled.
    pub threshold_us: u32,
    /// The delay past which packets are pushed out, or 0 for four thresholds.
    pub max_delay_us: u32,
    /// How often the congestion threshold value is renewed.
    pub update_us: u32,
    /// The most packets held, pushed out or not.
    pub limit: u32,
    /// The most memory that they hold.
    pub memlimit: u32,
    /// Whether to mark packets that allow it, and not drop them.
    pub ecn: bool,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            threshold_us: 20_000,
            max_delay_us: 0,
            update_us: 1000,
            limit: 10240,
            memlimit: 32 << 20,
            ecn: true,
        }
    }
}

/// What has happened to packets. Each count wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    /// Below the congestion threshold value, and marked.
    pub ecn_marks: u32,
    /// Below it, and dropped.
    pub aqm_drops: u32,
    /// Pushed out or refused at the maximum delay.
    pub pushout_drops: u32,
    /// Refused at the limit of packets or of memory.
    pub overlimit_drops: u32,
    /// Came without a value.
    pub unmarked: u32,
}

/// The state of the queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct Stats {
    /// The congestion threshold value, from 0 to 65,536.
    pub threshold_value: u32,
    /// How long the last packet waited, or 0 if none is waiting now.
    pub delay_us: u32,
    /// The link's bytes per second, or 0 until it has had a backlog.
    pub rate: u64,
    /// The memory that packets hold.
    pub memory_used: u32,
    /// What has happened so far.
    pub counters: Counters,
}

/// The queue, for packets `P` and tables from `M`.
pub struct Csaqm<P: Packet, M: Memory> {
    config: Config,
    packets: P::Queue,
    held: Held,
    memory: u64,
    live: Histogram<M>,
    doomed: M::Array<u32>,
    doomed_bytes: u32,
    capacity: Capacity,
    /// The threshold and the maximum delay at the link's rate, in bytes.
    threshold: u32,
    room: u32,
    threshold_value: u32,
    /// How many more bytes of the value just below `threshold_value` to signal on.
    tie_bytes: u32,
    next_update_ns: u64,
    /// Traffic without values is marked here, as if all of it were one Silver subscriber.
    valuer: Valuer,
    unmarked: Meter,
    delay: u32,
    counters: Counters,
}

fn counted(packet: &impl Packet) -> u32 {
    packet.size().clamp(1, MAX_SIZE)
}

impl<P: Packet, M: Memory> Csaqm<P, M> {
    /// An empty queue, or `None` if memory is short.
    pub fn new(config: Config, seed: u32) -> Option<Self>
    where
        M: Default,
    {
        Self::new_in(config, seed, &M::default())
    }

    /// As `new`, with tables from `memory`.
    #[inline(always)]
    pub fn new_in(config: Config, seed: u32, memory: &M) -> Option<Self> {
        Some(Self {
            config,
            packets: P::Queue::default(),
            held: Held::default(),
            memory: 0,
            live: Histogram::new(memory)?,
            doomed: memory.array(VALUES)?,
            doomed_bytes: 0,
            capacity: Capacity::default(),
            threshold: MAX_BYTES,
            room: MAX_BYTES,
            threshold_value: 0,
            tie_bytes: 0,
            next_update_ns: 0,
            valuer: Valuer::new(Function::new(SILVER).ok()?, UNMARKED_WINDOW_US, seed),
            unmarked: Meter::default(),
            delay: 0,
            counters: Counters::default(),
        })
    }

    /// The packets that it holds.
    pub fn held(&self) -> Held {
        self.held
    }

    /// The link's bytes per second, or 0 until it has had a backlog.
    pub fn rate(&self) -> u64 {
        self.capacity.rate()
    }

    /// The statistics.
    pub fn stats(&self) -> Stats {
        let waiting = self.held.packets > 0;
        Stats {
            threshold_value: if waiting { self.threshold_value } else { 0 },
            delay_us: if waiting { to_micros(self.delay) } else { 0 },
            rate: self.rate(),
            memory_used: saturate(self.memory),
            counters: self.counters,
        }
    }

    /// Changes the settings, and drops what no longer fits. `shaped` is the shaper's rate, or 0.
    pub fn configure(&mut self, config: Config, shaped: u64, drop: &mut impl FnMut(P)) {
        self.config = config;
        self.capacity.set_ceiling(shaped);
        self.derive_lengths();
        self.next_update_ns = 0;
        while self.held.packets > config.limit || self.memory > config.memlimit.into() {
            let Some((packet, _)) = self.take() else {
                break;
            };
            count(&mut self.counters.overlimit_drops);
            drop(packet);
        }
    }

    /// Drops every packet.
    pub fn clear(&mut self, drop: &mut impl FnMut(P)) {
        while let Some((packet, _)) = self.take() {
            drop(packet);
        }
        self.next_update_ns = 0;
    }

    /// Queues a packet with the value that it carries, or hands it back to be dropped.
    #[inline(always)]
    pub fn enqueue(&mut self, now_ns: u64, mut packet: P, value: Option<u16>) -> Result<(), P> {
        let size = counted(&packet);
        let value = value.unwrap_or_else(|| {
            count(&mut self.counters.unmarked);
            self.valuer.value(&mut self.unmarked, now_ns, size, false)
        });
        let memory = self.memory + u64::from(packet.memory());
        if self.held.packets >= self.config.limit
            || memory > self.config.memlimit.into()
            || self.live.total() + self.doomed_bytes + size > MAX_BYTES
        {
            count(&mut self.counters.overlimit_drops);
            return Err(packet);
        }
        if self.live.total() + size > self.room && !self.push_out(value, size) {
            count(&mut self.counters.pushout_drops);
            return Err(packet);
        }
        self.live.add(value, size);
        self.held.add(packet.size());
        self.memory = memory;
        packet.set_note(Note {
            arrival: Time::at(now_ns),
            key: value.into(),
        });
        self.packets.push(packet);
        Ok(())
    }

    /// Makes room for a packet from bytes of less value. Returns whether it may enter.
    #[inline(never)]
    fn push_out(&mut self, value: u16, size: u32) -> bool {
        // At most the packet's own size, so that the work stays small when the room shrinks. One
        // that is larger than all the room may enter an empty queue.
        let mut needed = (self.live.total() + size - self.room)
            .min(size)
            .min(self.live.total());
        while needed > 0 {
            let Some((least, _, bytes)) = self.live.find(0).filter(|found| found.0 < value) else {
                return false;
            };
            let Some(doomed) = self.doomed.get_mut(usize::from(least)) else {
                return false;
            };
            let bytes = bytes.min(needed);
            self.live.remove(least, bytes);
            *doomed += bytes;
            self.doomed_bytes += bytes;
            needed -= bytes;
        }
        true
    }

    /// The next packet to send. Those that are dropped on the way go to `drop`. The last never is:
    /// the link would idle, and a parent expects a packet from a child that holds any.
    #[inline(always)]
    pub fn dequeue(&mut self, now_ns: u64, drop: &mut impl FnMut(P)) -> Option<P> {
        if now_ns >= self.next_update_ns && self.held.packets > 0 {
            self.update(now_ns);
        }
        loop {
            let (mut packet, doomed) = self.take()?;
            let Note {
                arrival,
                key: value,
            } = packet.note();
            let size = counted(&packet);
            let last = self.held.packets == 0;
            if doomed && !last {
                count(&mut self.counters.pushout_drops);
                drop(packet);
                continue;
            }
            if value < self.threshold_value && self.is_excess(value, size) {
                if self.config.ecn && packet.mark() {
                    count(&mut self.counters.ecn_marks);
                } else if !last {
                    count(&mut self.counters.aqm_drops);
                    drop(packet);
                    continue;
                }
            }
            self.delay = Time::at(now_ns).since(arrival);
            if self.capacity.sent(now_ns, size) {
                self.derive_lengths();
            }
            if last {
                self.capacity.idle();
            }
            return Some(packet);
        }
    }

    /// The paper signals on every packet of the value at the boundary, which would flush a queue
    /// whose packets all have one value. Only the excess of them is taken.
    fn is_excess(&mut self, value: u32, size: u32) -> bool {
        if value + 1 < self.threshold_value {
            return true;
        }
        let excess = self.tie_bytes > 0;
        self.tie_bytes = self.tie_bytes.saturating_sub(size);
        excess
    }

    /// Finds the least value such that the bytes of that value and above fit the threshold.
    #[inline(never)]
    fn update(&mut self, now_ns: u64) {
        self.next_update_ns = now_ns + u64::from(self.config.update_us) * 1000;
        let last_excess = self.live.total().checked_sub(self.threshold + 1);
        (self.threshold_value, self.tie_bytes) = match last_excess.and_then(|at| self.live.find(at))
        {
            Some((value, before, _)) => (u32::from(value) + 1, before + 1),
            None => (0, 0),
        };
    }

    /// Takes the head, and says whether it had been pushed out.
    #[inline(always)]
    fn take(&mut self) -> Option<(P, bool)> {
        let Some(packet) = self.packets.pop() else {
            self.capacity.idle();
            return None;
        };
        let (value, size) = (packet.note().key as u16, counted(&packet));
        self.held.remove(packet.size());
        self.memory -= u64::from(packet.memory());
        let mut owed = 0;
        if self.doomed_bytes > 0 {
            if let Some(doomed) = self.doomed.get_mut(usize::from(value)) {
                owed = size.min(*doomed);
                *doomed -= owed;
                self.doomed_bytes -= owed;
            }
        }
        self.live.remove(value, size - owed);
        Some((packet, owed > 0))
    }

    #[inline(never)]
    fn derive_lengths(&mut self) {
        let Config {
            threshold_us,
            max_delay_us,
            ..
        } = self.config;
        let bytes_in = |us: u32| match self.capacity.rate() {
            0 => MAX_BYTES,
            rate => saturate(div64(rate.saturating_mul(us.into()), 1_000_000)).min(MAX_BYTES),
        };
        let max_delay_us = match max_delay_us {
            0 => threshold_us.saturating_mul(AUTO_MAX_DELAY),
            given => given,
        };
        self.threshold = bytes_in(threshold_us).max(MIN_THRESHOLD);
        self.room = bytes_in(max_delay_us).max(2 * MIN_THRESHOLD);
    }
}
