// SPDX-License-Identifier: GPL-2.0

//! The statistics that cake keeps, with cake's meanings.

use crate::sched::arith::count;
use crate::sched::shaper::{Line, Segments};
use crate::sched::time::{to_micros, Ticks};

/// A moving average, with `FRACTION` bits below the point.
#[derive(Clone, Copy, Debug, Default)]
struct Average(i32);

const FRACTION: u32 = 8;

/// An average moves 1/2^this of the way to each sample.
const FAST: u32 = 2;
const SLOW: u32 = 8;

impl Average {
    /// The `sample` has `FRACTION` bits too.
    fn follow(&mut self, sample: i32, up: u32, down: u32) {
        let rise = sample - self.0;
        self.0 += rise >> if rise > 0 { up } else { down };
    }

    fn get(self) -> u32 {
        (self.0 as u32 + (1 << (FRACTION - 1))) >> FRACTION
    }
}

/// What has passed through one tin. The counts wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct CakeMeter {
    /// Bytes that have arrived.
    pub bytes: u64,
    /// Packets that have arrived.
    pub packets: u32,
    /// The length of the longest.
    pub longest: u32,
    delays: [Average; 3],
    /// Flows that have begun.
    pub new_flows: u32,
    /// Packets that had to share another flow's queue.
    pub collisions: u32,
    /// The flows heard from, and the unresponsive among them: in this epoch, and in the last.
    heard: [[u32; 2]; 2],
}

impl CakeMeter {
    pub(super) const ZERO: Self = Self {
        bytes: 0,
        packets: 0,
        longest: 0,
        delays: [Average(0); 3],
        new_flows: 0,
        collisions: 0,
        heard: [[0; 2]; 2],
    };

    pub(super) fn arrived(&mut self, size: u32) {
        count(&mut self.packets);
        self.bytes = self.bytes.wrapping_add(size.into());
        self.longest = self.longest.max(size);
    }

    pub(super) fn waited(&mut self, delay: Ticks) {
        let delay = (delay.min(i32::MAX as u32 >> FRACTION) << FRACTION) as i32;
        let [least, mean, peak] = &mut self.delays;
        least.follow(delay, SLOW, FAST);
        mean.follow(delay, SLOW, SLOW);
        peak.follow(delay, FAST, SLOW);
    }

    /// Counts a flow, once in an epoch.
    pub(in crate::sched) fn hear(&mut self, is_unresponsive: bool) {
        let [flows, unresponsive] = &mut self.heard[0];
        *flows = flows.saturating_add(1);
        *unresponsive = unresponsive.saturating_add(is_unresponsive.into());
    }

    pub(super) fn end_epochs(&mut self, epochs: u32) {
        self.heard = [[0; 2], if epochs == 1 { self.heard[0] } else { [0; 2] }];
    }

    /// The flows that were heard from in the last epoch, and those of them whose oldest packet had
    /// waited for longer than the AQM gives a sender to slow down.
    pub fn heard(&self) -> [u32; 2] {
        self.heard[1]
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
    link_header: u32,
}

impl Lengths {
    /// Before the first packet.
    pub const NONE: Self = Self {
        shortest: u32::MAX,
        longest: 0,
        link_header: 0,
    };

    pub(super) fn sent(&mut self, line: &Line, segments: Segments) {
        let header = if line.raw { 0 } else { segments.link_header };
        let last = segments.last_size.saturating_sub(header);
        self.shortest = self.shortest.min(last);
        self.longest = self.longest.max(last);
        if segments.full > 0 {
            self.longest = self.longest.max(segments.full_size.saturating_sub(header));
        }
        self.link_header = segments.link_header;
    }

    /// The shortest and the longest, before the link's overhead, if there has been a packet.
    pub fn range(&self) -> Option<[u32; 2]> {
        (self.shortest <= self.longest).then_some([self.shortest, self.longest])
    }

    /// The length of what preceded the last one's IP header.
    pub fn link_header(&self) -> u32 {
        self.link_header
    }
}
