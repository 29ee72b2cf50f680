// SPDX-License-Identifier: GPL-2.0

//! What a flow has sent, and how old it is.

use crate::sched::confucius::clock::smoothed;

/// A flow is young until it has sent this many KB since its last pause: a large web object.
const YOUNG_KILOBYTES: u8 = 255;

#[derive(Default)]
pub struct Activity {
    pub sent_bytes: u64,
    pub sent_packets: u32,
    pub drops: u32,
    /// Bytes sent in an epoch, smoothed.
    pub rate: u32,
    /// The epoch in which it began.
    pub born: u32,
    /// The epoch in which its epochs were last summed up, and `sent_bytes` then. Both wrap.
    closed: u16,
    counted: u32,
    /// The epochs and the KB between its last pause and that moment.
    awake: u8,
    kilobytes: u8,
}

impl Activity {
    pub fn new(epoch: u32) -> Self {
        Self {
            born: epoch,
            closed: epoch as u16,
            ..Self::default()
        }
    }

    pub fn sent(&mut self, size: u32) {
        self.sent_bytes = self.sent_bytes.wrapping_add(size.into());
        self.sent_packets = self.sent_packets.wrapping_add(1);
    }

    /// Whether an epoch has ended that is not summed up yet.
    pub fn is_behind(&self, epoch: u32) -> bool {
        self.closed != epoch as u16
    }

    /// Sums up the epochs that have ended, and returns how many they are.
    pub fn close_epochs(&mut self, epoch: u32) -> u32 {
        let last = core::mem::replace(&mut self.closed, epoch as u16);
        let epochs = self.closed.wrapping_sub(last).into();
        let bytes = self.uncounted();
        if let Some(latest) = bytes.checked_div(epochs) {
            let add = |sum: u8, more: u32| sum.saturating_add(more.min(u8::MAX.into()) as u8);
            (self.rate, self.counted) = (smoothed(self.rate, latest), self.sent_bytes as u32);
            (self.awake, self.kilobytes) =
                (add(self.awake, epochs), add(self.kilobytes, bytes >> 10));
        }
        epochs
    }

    fn uncounted(&self) -> u32 {
        (self.sent_bytes as u32).wrapping_sub(self.counted)
    }

    /// Notes that it is back from a pause.
    pub fn wake(&mut self) {
        (self.awake, self.kilobytes) = (0, 0);
    }

    /// The bytes that it has sent since then, or some number that is no longer young.
    pub fn carried(&self) -> u32 {
        self.uncounted()
            .saturating_add(u32::from(self.kilobytes) << 10)
    }

    pub fn is_young(&self) -> bool {
        self.carried() >> 10 < YOUNG_KILOBYTES.into()
    }

    /// The epochs since its last pause, up to 255.
    pub fn awake(&self) -> u32 {
        self.awake.into()
    }
}
