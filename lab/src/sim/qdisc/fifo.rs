// SPDX-License-Identifier: GPL-2.0-only
//! pfifo and bfifo: what does not fit is dropped as it arrives.

use std::collections::VecDeque;
use std::time::Duration;

use super::{Next, Packet, Qdisc};
use crate::traffic::NEVER;

pub struct Fifo {
    queue: VecDeque<Packet>,
    room: u32,
    cost: fn(&Packet) -> u32,
}

impl Fifo {
    pub fn packets(limit: u32) -> Self {
        Self {
            queue: VecDeque::new(),
            room: limit,
            cost: |_| 1,
        }
    }

    pub fn bytes(limit: u32) -> Self {
        Self {
            cost: Packet::bytes,
            ..Self::packets(limit)
        }
    }
}

impl Qdisc for Fifo {
    fn enqueue(&mut self, _: Duration, packet: Packet, dropped: &mut Vec<Packet>) {
        match self.room.checked_sub((self.cost)(&packet)) {
            Some(room) => {
                self.room = room;
                self.queue.push_back(packet);
            }
            None => dropped.push(packet),
        }
    }

    fn dequeue(&mut self, _: Duration, _: &mut Vec<Packet>) -> Next {
        let Some(packet) = self.queue.pop_front() else {
            return Next::Wait(NEVER);
        };
        self.room += (self.cost)(&packet);
        Next::Packet(packet)
    }
}
