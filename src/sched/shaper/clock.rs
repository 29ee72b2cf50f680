// SPDX-License-Identifier: GPL-2.0

//! A shaper on a virtual clock.
//!
//! Each packet moves the clock on by its time on the wire, and the next may leave when real time
//! has caught up. A late timer therefore costs no throughput, and an idle link earns no burst.

use super::line::{Line, Segments};
use crate::sched::arith::{div64, saturate};
use crate::sched::time::{nanos, Ticks};

/// The lowest rate in bytes per second, which is cake's too. A full packet then takes 24 s.
pub const MIN_RATE: u64 = 64;
/// The highest: 400 Gbit/s.
pub const MAX_RATE: u64 = 50_000_000_000;

/// Fractional bits of the time per byte: enough for 0.01% at the highest rate.
const FRACTION: u32 = 19;

/// A rate as a time per byte, so that no packet needs a division.
#[derive(Clone, Copy, Default)]
pub struct Pace {
    ns_per_byte: u64,
    /// The most bytes whose time fits in 64 bits. At the lowest rate, that is four hours.
    max_size: u32,
}

impl Pace {
    /// The pace of `rate` bytes per second, or of `MIN_RATE` if that is more.
    #[inline(never)]
    pub fn new(rate: u64) -> Self {
        let rate = rate.max(MIN_RATE);
        // Rounded up, so that the rate is never exceeded.
        let ns_per_byte = div64((1_000_000_000 << FRACTION) + rate - 1, rate);
        let max_size = saturate((1 << ns_per_byte.leading_zeros().min(32)) / 2);
        Self {
            ns_per_byte,
            max_size,
        }
    }

    fn exact_time(&self, size: u32) -> u64 {
        u64::from(size.min(self.max_size)) * self.ns_per_byte
    }

    /// The time that `size` bytes take.
    pub fn time_ns(&self, size: u32) -> u64 {
        self.exact_time(size) >> FRACTION
    }
}

/// How far behind the clock may fall. After a longer delay, catching up would be a burst that
/// queues in the modem.
const MAX_CATCH_UP_NS: u64 = 10_000_000;

/// The most time that is remembered for which packets were held back, on ingress. On a slow link,
/// a page is held for about this long.
const MAX_ARREARS_NS: u64 = 3_000_000_000;

/// The most dropped bytes that are remembered, on ingress.
const MAX_WASTE: u32 = 1 << 16;

/// The clock.
#[derive(Default)]
pub struct Shaper {
    line: Line,
    pace: Pace,
    next_ns: u64,
    fraction: u64,
    last_size: u32,
    waste: u32,
    /// The time for which packets have been held back since the link was last idle.
    arrears_ns: u64,
}

impl Shaper {
    /// The line that is being shaped for.
    pub fn line(&self) -> &Line {
        &self.line
    }

    /// Whether there is a rate to keep to.
    pub fn is_on(&self) -> bool {
        self.line.rate != 0
    }

    /// The time that so many bytes take, or none without a rate.
    pub fn time(&self, bytes: u32) -> Ticks {
        saturate(nanos(self.pace.time_ns(bytes)))
    }

    /// Changes the line. A wait that began at a lower rate is cut to what the new one needs.
    pub fn set_line(&mut self, now_ns: u64, line: Line) {
        self.line = line;
        self.pace = match line.rate {
            0 => Pace::default(),
            rate => Pace::new(rate),
        };
        self.next_ns = self.next_ns.min(now_ns + self.pace.time_ns(self.last_size));
    }

    /// Notes that the link has been idle until now.
    pub fn wake(&mut self, now_ns: u64) {
        self.next_ns = self.next_ns.max(now_ns);
        self.arrears_ns = 0;
    }

    /// Notes that packets wait, but have been held back until now.
    pub fn held(&mut self, now_ns: u64) {
        let lost = now_ns.saturating_sub(self.next_ns);
        self.next_ns += lost;
        self.arrears_ns = (self.arrears_ns + lost).min(MAX_ARREARS_NS);
    }

    /// Takes the last packet's time out of such arrears, as far as they go. This is for a packet
    /// that has already crossed the link, and makes its sender send nothing more.
    pub fn make_up(&mut self) {
        let time = self.pace.time_ns(self.last_size).min(self.arrears_ns);
        self.arrears_ns -= time;
        self.next_ns = self.next_ns.saturating_sub(time);
    }

    /// When the next packet may leave, if that is still to come.
    pub fn wait_until(&self, now_ns: u64) -> Option<u64> {
        (self.next_ns > now_ns).then_some(self.next_ns)
    }

    /// When the packets sent so far will have left the link.
    pub fn free_ns(&self) -> u64 {
        self.next_ns
    }

    /// The bytes that the last packet was charged, with those dropped before it on ingress.
    pub fn last_charge(&self) -> u32 {
        self.last_size
    }

    /// Charges a packet that leaves now, and returns the bytes that it takes on the link.
    #[inline(always)]
    pub fn sent(&mut self, now_ns: u64, segments: Segments) -> u32 {
        let size = self.line.wire_size(segments);
        if !self.is_on() {
            return size;
        }
        self.last_size = size;
        if self.waste > 0 {
            // Waste takes at most a third of the link, or a flood would shut everyone out.
            let waste = self.waste.min(size / 2);
            (self.waste, self.last_size) = (self.waste - waste, size + waste);
        }
        let time = self.pace.exact_time(self.last_size) + self.fraction;
        self.fraction = time & ((1 << FRACTION) - 1);
        self.next_ns =
            (self.next_ns + MAX_CATCH_UP_NS).max(now_ns) - MAX_CATCH_UP_NS + (time >> FRACTION);
        size
    }

    /// Charges a dropped packet, if it has used the link.
    pub fn dropped(&mut self, segments: impl FnOnce() -> Segments) {
        if self.line.ingress && self.is_on() {
            self.waste = (self.waste + self.line.wire_size(segments())).min(MAX_WASTE);
        }
    }
}
