// SPDX-License-Identifier: GPL-2.0

//! Tells a sender to slow down before its queue grows long.
//!
//! Each flow has CoDel (RFC 8289), with an outright cut for flows that ignore it, and early marks for
//! scalable senders (L4S, RFC 9331). The caller says what queue a flow may keep unsignalled.

use super::config::Config;
use crate::sched::arith::sqrt;
use crate::sched::packet::{Held, Packet};
use crate::sched::time::{micros, millis, Ticks, Time};

/// The target is this fraction of the round trip, as in the RFC.
const TARGET_PART: u32 = 20;

/// Packets are dropped regardless at an age of this many round trips, but no sooner than this.
const OVERLOAD_RTTS: u32 = 4;
const LEAST_OVERLOAD: Ticks = millis(400);

/// Longer round trips would leave the range of `Time`.
const LONGEST_RTT: Ticks = millis(100_000);

/// A packet is marked early only with this many of its own flow's behind it. Fewer are what
/// turn-taking, or a slow link, leaves in any queue.
const SHALLOW_PACKETS: u32 = 2;

/// The epochs for which a signal is remembered. Cubic fills its queue again sooner.
const SIGNAL_MEMORY: u8 = 150;

/// The queue that a flow may keep unsignalled: a wait beyond the target, or so many bytes.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub delay: Ticks,
    pub bytes: u32,
}

impl Allowance {
    /// The same, but of at least so many `bytes`.
    pub fn or_bytes(self, bytes: u32) -> Self {
        let bytes = self.bytes.max(bytes);
        Self { bytes, ..self }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Verdict {
    Pass,
    Marked,
    MarkedEarly,
    Drop,
}

/// Where a flow's queue stands against the target.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Phase {
    #[default]
    Below,
    Above,
    Signalling,
}

/// What the AQM keeps with each flow.
#[derive(Default)]
pub struct Codel {
    due: Time,
    /// Signals in this spell.
    signals: u16,
    phase: Phase,
    /// The epochs for which the last signal is still remembered.
    remembered: u8,
}

impl Codel {
    pub fn was_signalled(&self) -> bool {
        self.remembered > 0
    }

    /// Whether a signal came within its last so many `epochs` of sending.
    pub fn was_signalled_within(&self, epochs: u32) -> bool {
        u32::from(SIGNAL_MEMORY - self.remembered) < epochs
    }

    pub fn age(&mut self, epochs: u32) {
        self.remembered = u32::from(self.remembered).saturating_sub(epochs) as u8;
    }

    /// Notes that the flow's queue stands above the target, and tells whether it is time for a signal.
    fn step(&mut self, now: Time, interval: Ticks) -> bool {
        // `due` is never more than an interval away, unless the clock has leapt.
        if self.phase != Phase::Below && self.due.since(now).wrapping_sub(1) < interval {
            return false;
        }
        if self.phase == Phase::Below {
            // If the queue is soon back, the last spell's rate of signals was about right.
            let soon = now.since(self.due).wrapping_add(interval) < 9 * interval;
            self.signals = (self.signals - self.signals.div_ceil(4)) * u16::from(soon);
            (self.phase, self.due) = (Phase::Above, now);
        } else {
            if self.phase == Phase::Above || now.since(self.due) >= interval {
                self.due = now;
            }
            (self.phase, self.signals) = (Phase::Signalling, self.signals.saturating_add(1));
        }
        let gap = interval * 16 / sqrt(u32::from(self.signals.max(1)) << 8).max(16);
        self.due = self.due.after(gap);
        self.phase == Phase::Signalling
    }
}

/// The AQM's settings.
#[derive(Clone, Copy, Default)]
pub struct Aqm {
    /// The standing delay that is tolerated.
    pub target: Ticks,
    /// How long it must stand.
    pub interval: Ticks,
    /// The age at which packets are dropped regardless.
    overload: Ticks,
    /// The delay at which a scalable sender's packets are marked, or out of reach.
    shallow: Ticks,
    is_on: bool,
    ecn: bool,
}

impl Aqm {
    pub fn new(config: &Config) -> Self {
        let interval = micros(config.rtt_us).min(LONGEST_RTT);
        Self {
            target: interval / TARGET_PART,
            interval,
            overload: (OVERLOAD_RTTS * interval).max(LEAST_OVERLOAD),
            shallow: match config.aqm && config.ecn && config.l4s {
                true => micros(config.ce_threshold_us),
                false => Ticks::MAX,
            },
            is_on: config.aqm,
            ecn: config.ecn,
        }
    }

    /// Whether a packet that has waited for `delay` needs a verdict. If not, its flow's queue is short.
    pub fn may_concern(&self, codel: &mut Codel, may_be_scalable: bool, delay: Ticks) -> bool {
        if delay < self.target {
            codel.phase = Phase::Below;
        }
        delay >= self.target || (may_be_scalable && delay > self.shallow)
    }

    /// Judges a packet that leaves `now`, with so many `behind` it. A flow's last packet is never
    /// dropped: a connection with nothing left in flight waits for a timeout.
    #[inline(always)]
    pub fn judge(
        &self,
        codel: &mut Codel,
        (packet, may_be_scalable): (&mut impl Packet, bool),
        now: Time,
        behind: Held,
        allowance: impl FnOnce(Ticks) -> Allowance,
    ) -> Verdict {
        let delay = now.since(packet.note().arrival);
        let is_beyond =
            |allowance: Allowance| delay >= allowance.delay && behind.bytes > allowance.bytes;
        if delay >= self.target && behind.packets == 0 && codel.phase == Phase::Signalling {
            // A small window often runs empty, which does not end a spell of signals.
        } else if delay < self.target
            || behind.packets == 0
            || !self.is_on
            || !is_beyond(allowance(delay))
        {
            codel.phase = Phase::Below;
        } else if codel.phase == Phase::Signalling && delay > self.overload {
            codel.remembered = SIGNAL_MEMORY;
            return Verdict::Drop;
        } else if codel.step(now, self.interval) {
            codel.remembered = SIGNAL_MEMORY;
            return match self.ecn && packet.mark() {
                true => Verdict::Marked,
                false => Verdict::Drop,
            };
        }
        let is_early = may_be_scalable && delay > self.shallow && behind.packets >= SHALLOW_PACKETS;
        match is_early && is_scalable(packet) && packet.mark() {
            true => Verdict::MarkedEarly,
            false => Verdict::Pass,
        }
    }
}

/// Whether a packet's ECN field is ECT(1), by which a scalable sender asks for early marks.
#[inline(never)]
pub fn is_scalable(packet: &impl Packet) -> bool {
    const ECT_1: u8 = 1;
    let mut bytes = [0; 2];
    packet.peek(&mut bytes);
    match bytes {
        [0x40..=0x4f, class] => class & 3 == ECT_1,
        [0x60..=0x6f, class] => class >> 4 & 3 == ECT_1,
        _ => false,
    }
}
