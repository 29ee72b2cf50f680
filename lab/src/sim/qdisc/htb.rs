// SPDX-License-Identifier: GPL-2.0-only
//! HTB with one class, as the lab sets it up: a token bucket in front of another qdisc.

use std::time::Duration;

use super::{Next, Packet, Qdisc, Standing, time_to_send};

/// The bucket holds one packet, or this much time if that is more.
const TIMER_SLACK: Duration = Duration::from_micros(250);

pub struct Htb {
    leaf: Box<dyn Qdisc>,
    rate: u64,
    frame: u32,
    /// The bucket is in debt until then.
    solvent_at: Duration,
}

impl Htb {
    pub fn new(leaf: Box<dyn Qdisc>, rate: u64, frame: u32) -> Self {
        Self {
            leaf,
            rate,
            frame,
            solvent_at: Duration::ZERO,
        }
    }
}

impl Qdisc for Htb {
    fn enqueue(&mut self, now: Duration, packet: Packet, dropped: &mut Vec<Packet>) {
        self.leaf.enqueue(now, packet, dropped);
    }

    fn dequeue(&mut self, now: Duration, dropped: &mut Vec<Packet>) -> Next {
        if now < self.solvent_at {
            return Next::Wait(self.solvent_at);
        }
        let next = self.leaf.dequeue(now, dropped);
        if let Next::Packet(packet) = &next {
            let bucket = time_to_send(self.frame, self.rate).max(TIMER_SLACK);
            self.solvent_at = self.solvent_at.max(now.saturating_sub(bucket))
                + time_to_send(packet.bytes(), self.rate);
        }
        next
    }

    fn set_rate(&mut self, _: Duration, rate: u64, _: &mut Vec<Packet>) {
        self.rate = rate;
    }

    fn standings(&mut self) -> Vec<Standing> {
        self.leaf.standings()
    }
}
