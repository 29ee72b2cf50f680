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

/// On egress, packets beyond a flow's allowance are dropped regardless at an age of this many round trips, but no sooner than this.
const OVERLOAD_RTTS: u32 = 4;
const LEAST_OVERLOAD: Ticks = millis(400);

/// Longer round trips would leave the range of `Time`.
const LONGEST_RTT: Ticks = millis(100_000);

/// A packet is marked early only with this many of its own flow's behind it. Fewer are what
/// turn-taking, or a slow link, leaves in any queue.
const SHALLOW_PACKETS: u32 = 2;

/// No queue is too long that takes less time than so many full packets. With fewer, a slow link would
/// idle after each signal.
pub const LEAST_PACKETS: u32 = 3;
const FULL_PACKET: u32 = 1514;

/// On ingress it is so many for each flow that waits, since a dropped packet crosses the link twice.
const PACKETS_ON_INGRESS: u32 = 2;

/// For so many epochs after a pause, a flow may be in slow start, and gets its first signal at once. A
/// shaper may stand behind the provider's link, where each round trip more adds one to everybody's queue.
pub const SLOW_START: u32 = 40;

/// The epochs for which a signal is remembered. Cubic fills its queue again sooner.
const SIGNAL_MEMORY: u8 = 150;

/// The queue that a flow may keep unsignalled: a wait beyond the target, or so many bytes.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub delay: Ticks,
    pub bytes: u32,
    /// Whether its first signal waits until the queue has stood for a round trip, as later ones do.
    pub is_patient: bool,
}

impl Allowance {
    /// The same, but of at least such a `delay`, so many `bytes`, and that patience.
    pub fn at_least(self, delay: Ticks, bytes: u32, is_patient: bool) -> Self {
        Self {
            delay: self.delay.max(delay),
            bytes: self.bytes.max(bytes),
            is_patient: self.is_patient || is_patient,
        }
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
    fn step(&mut self, now: Time, interval: Ticks, is_patient: bool) -> bool {
        // `due` is never more than an interval away, unless the clock has leapt.
        if self.phase != Phase::Below && self.due.since(now).wrapping_sub(1) < interval {
            return false;
        }
        if self.phase == Phase::Below {
            // If the queue is soon back, the last spell's rate of signals was about right.
            let soon = now.since(self.due).wrapping_add(interval) < 9 * interval;
            self.signals = (self.signals - self.signals.div_ceil(4)) * u16::from(soon);
            (self.phase, self.due) = (Phase::Above, now);
            if !is_patient && !self.was_signalled() {
                return false;
            }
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
    is_ingress: bool,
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
            is_ingress: config.line.ingress,
        }
    }

    /// The bytes whose time on the link is no queue yet, while so many `flows` wait.
    pub fn least_queue(&self, flows: u32) -> u32 {
        let each = PACKETS_ON_INGRESS * u32::from(self.is_ingress);
        FULL_PACKET * LEAST_PACKETS.max(each * flows)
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
        let is_late = self.is_on && delay >= self.target && behind.packets > 0;
        let is_beyond = |it: &Allowance| delay >= it.delay && behind.bytes > it.bytes;
        if let Some(allowance) = is_late.then(|| allowance(delay)).filter(is_beyond) {
            // Behind the slow link a drop saves nothing, and frees the sender's window for one more.
            let is_overloaded = codel.phase == Phase::Signalling
                && delay > self.overload
                && !(self.is_ingress || packet.is_incoming());
            if is_overloaded || codel.step(now, self.interval, allowance.is_patient) {
                codel.remembered = SIGNAL_MEMORY;
                return match !is_overloaded && self.ecn && packet.mark() {
                    true => Verdict::Marked,
                    false => Verdict::Drop,
                };
            }
        } else if behind.packets > 0 || codel.phase != Phase::Signalling {
            // A small window often runs empty, which does not end a spell of signals.
            codel.phase = Phase::Below;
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
