// SPDX-License-Identifier: GPL-2.0

//! CoDel (RFC 8289) for each flow, with an outright cut for flows that ignore it.

use super::config::Config;
use super::crowd::Crowd;
use crate::sched::arith::sqrt;
use crate::sched::time::{micros, millis, Ticks, Time};

/// The target is this fraction of the round trip, as in the RFC.
const TARGET_PART: u32 = 20;

/// With a queue of this many targets, a flow does not wait for its turn to be signalled.
const LONG_QUEUE: u32 = 4;

/// Packets are dropped regardless at an age of this many round trips, but no sooner than this.
const OVERLOAD_RTTS: u32 = 4;
const LEAST_OVERLOAD: Ticks = millis(400);

/// Longer round trips would leave the range of `Time`.
const LONGEST_RTT: Ticks = millis(100_000);

/// The queue that is left to a young flow. A drop there saves little, and often costs a web object
/// a retransmission timeout.
const YOUNG_QUEUE: u32 = 24 << 10;

/// Epochs after which a flow is not spared so. On a slow link, an endless upload stays young.
const YOUNG_AGE: u32 = 40;

/// The packets that are left to a flow that has the link to itself. On a slow link they take longer
/// than the target, but with fewer the link would idle after each signal.
pub(super) const LONE_PACKETS: u32 = 3;

/// The AQM's times, derived from the settings.
#[derive(Clone, Copy, Default)]
pub(super) struct Timing {
    /// The standing delay that is tolerated.
    pub target: Ticks,
    /// How long it must stand.
    pub interval: Ticks,
    /// The age at which packets are dropped regardless.
    pub overload: Ticks,
    /// The delay at which a scalable sender's packets are marked, or out of reach.
    pub shallow: Ticks,
    /// The delay up to which young flows may keep `YOUNG_QUEUE`.
    lenient: Ticks,
}

impl Timing {
    pub(super) fn new(config: &Config) -> Self {
        let interval = micros(config.rtt_us).min(LONGEST_RTT);
        let overload = (OVERLOAD_RTTS * interval).max(LEAST_OVERLOAD);
        let marks = config.aqm && config.ecn && config.l4s;
        Self {
            target: interval / TARGET_PART,
            interval,
            overload,
            shallow: if marks {
                micros(config.ce_threshold_us)
            } else {
                Ticks::MAX
            },
            // A crowd of flows stays young for long, and would keep a queue of many seconds. On
            // ingress, a longer slow start would fill the queue before us.
            lenient: if config.ingress { 0 } else { overload },
        }
    }

    /// The bytes that a flow may hold unsignalled while its packets wait for `delay`, given its `age`
    /// in epochs if it is young.
    #[inline(always)]
    pub(super) fn spared_queue(&self, age: Option<u32>, delay: Ticks, quantum: u32) -> Option<u32> {
        may_be_object(age).then(|| match delay < self.lenient {
            true => YOUNG_QUEUE.max(quantum),
            false => 2 * quantum,
        })
    }

    pub(super) fn marks_scalable(&self) -> bool {
        self.shallow != Ticks::MAX
    }
}

/// Whether a flow may be carrying a web object, given its `age` in epochs if it is young.
pub(super) fn may_be_object(age: Option<u32>) -> bool {
    age.is_some_and(|age| age < YOUNG_AGE)
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verdict {
    Pass,
    /// Mark the packet, or else drop it.
    Signal,
    Drop,
}

/// Where a flow's queue stands against the target. It is kept apart from `Codel`, because every
/// packet sets it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Phase {
    #[default]
    Below,
    Above,
    Signalling,
}

/// Packed, it leaves its flow two more bytes.
#[derive(Default)]
#[repr(C, packed(2))]
pub(super) struct Codel {
    due: Time,
    /// Signals in this spell.
    signals: u16,
}

impl Codel {
    /// Whether a packet that has waited for `delay`, which is at least the target, needs a verdict.
    #[inline(always)]
    pub(super) fn is_due(&self, phase: Phase, now: Time, delay: Ticks, timing: &Timing) -> bool {
        // `due` is never more than an interval away, unless the clock has leapt.
        let is_early = self.due.since(now).wrapping_sub(1) < timing.interval;
        !is_early
            || phase == Phase::Below
            || (phase == Phase::Signalling && delay > timing.overload)
    }

    /// Judges such a packet. With no `rivals`, the crowd plays no part.
    pub(super) fn judge(
        &mut self,
        phase: &mut Phase,
        now: Time,
        delay: Ticks,
        timing: &Timing,
        crowd: &Crowd,
        rivals: u32,
    ) -> Verdict {
        if *phase == Phase::Above && delay < LONG_QUEUE * timing.target {
            if let wait @ 1.. = crowd.wait(now, timing.interval, rivals) {
                self.due = now.after(wait);
                return Verdict::Pass;
            }
        }
        let verdict = match *phase {
            Phase::Below => {
                // If the queue is soon back, the last spell's rate of signals was about right.
                let soon = now.since(self.due).wrapping_add(timing.interval) < 9 * timing.interval;
                self.signals = if soon {
                    self.signals - self.signals.div_ceil(4)
                } else {
                    0
                };
                (*phase, self.due) = (Phase::Above, now);
                Verdict::Pass
            }
            Phase::Signalling if delay > timing.overload => return Verdict::Drop,
            _ => {
                if *phase == Phase::Above || now.since(self.due) >= timing.interval {
                    self.due = now;
                }
                *phase = Phase::Signalling;
                self.signals = self.signals.saturating_add(1);
                Verdict::Signal
            }
        };
        let gap = timing.interval * 16 / sqrt(u32::from(self.signals.max(1)) << 8).max(16);
        self.due = self.due.after(match verdict {
            Verdict::Pass => Crowd::patience(gap, rivals),
            _ => gap,
        });
        verdict
    }
}
