// SPDX-License-Identifier: GPL-2.0

//! The statistics that cake keeps, with cake's meanings.

use crate::sched::arith::count;
use crate::sched::shaper::{Link, Segments};
use crate::sched::time::{to_micros, Ticks};

/// A moving average, with `FRACTION` bits below the point.
#[derive(Clone, Copy, Debug, Default)]
struct Average(u32);

const FRACTION: u32 = 8;

/// An average moves 1/2^this of the way to each sample.
const FAST: u32 = 2;
const SLOW: u32 = 8;

impl Average {
    #[inline(always)]
    fn follow(&mut self, sample: u32, up: u32, down: u32) {
        let sample = sample.min(u32::MAX >> FRACTION) << FRACTION;
        match sample.checked_sub(self.0) {
            Some(rise) => self.0 += rise >> up,
            None => self.0 -= (self.0 - sample) >> down,
        }
    }

    fn get(self) -> u32 {
        self.0.saturating_add(1 << (FRACTION - 1)) >> FRACTION
    }
}

/// What has passed through one tin. The counts wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Meter {
    /// Bytes that have arrived.
    pub bytes: u64,
    /// Packets that have arrived.
    pub packets: u32,
    /// The length of the longest.
    pub longest: u32,
    /// ACKs that the filter has dropped.
    pub ack_drops: u32,
    delays: [Average; 3],
}

impl Meter {
    pub(super) const ZERO: Self = Self {
        bytes: 0,
        packets: 0,
        longest: 0,
        ack_drops: 0,
        delays: [Average(0); 3],
    };

    #[inline(always)]
    pub(super) fn arrived(&mut self, size: u32) {
        count(&mut self.packets);
        self.bytes = self.bytes.wrapping_add(size.into());
        self.longest = self.longest.max(size);
    }

    #[inline(always)]
    pub(super) fn waited(&mut self, delay: Ticks) {
        let [least, mean, peak] = &mut self.delays;
        least.follow(delay, SLOW, FAST);
        mean.follow(delay, SLOW, SLOW);
        peak.follow(delay, FAST, SLOW);
    }

    /// Averages of the recent waits in µs: one that follows the shortest, the mean, and one that
    /// follows the longest.
    pub fn delays_us(&self) -> [u32; 3] {
        self.delays.map(|delay| to_micros(delay.get()))
    }
}

/// The lengths of the packets that have been sent.
#[derive(Clone, Copy, Debug)]
pub struct Lengths {
    shortest: u32,
    longest: u32,
    link_header: Average,
}

impl Default for Lengths {
    fn default() -> Self {
        Self {
            shortest: u32::MAX,
            longest: 0,
            link_header: Average::default(),
        }
    }
}

impl Lengths {
    #[inline(always)]
    pub(super) fn sent(&mut self, link: &Link, segments: Segments) {
        let header = if link.raw { 0 } else { segments.link_header };
        let last = segments.last_size.saturating_sub(header);
        self.shortest = self.shortest.min(last);
        self.longest = self.longest.max(last);
        if segments.full > 0 {
            self.longest = self.longest.max(segments.full_size.saturating_sub(header));
        }
        // An average stops up to one unit short, which for so small a number would show.
        (self.link_header).follow(segments.link_header << FRACTION, SLOW, SLOW);
    }

    /// The shortest and the longest, before the link's overhead, if there has been a packet.
    pub fn range(&self) -> Option<[u32; 2]> {
        (self.shortest <= self.longest).then_some([self.shortest, self.longest])
    }

    /// The mean length of what precedes the IP header.
    pub fn link_header(&self) -> u32 {
        Average(self.link_header.get()).get()
    }
}
