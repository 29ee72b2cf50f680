// SPDX-License-Identifier: GPL-2.0

//! Counts what passes through each class of each tin. Nothing depends on these counts, and they wrap.

mod cake;

pub use cake::{CakeMeter, Lengths};

use super::classes::Class;
use super::diffserv::MAX_TINS;
use crate::sched::arith::count;
use crate::sched::packet::DropReason;
use crate::sched::shaper::{Line, Segments};
use crate::sched::time::Ticks;

/// Events since the qdisc was made. They wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct Counters {
    /// Packets dropped at a limit.
    pub overlimit_drops: u32,
    /// Packets dropped by the AQM.
    pub aqm_drops: u32,
    /// Packets marked by the AQM.
    pub ecn_marks: u32,
    /// Packets of scalable senders marked at the shallow threshold.
    pub l4s_marks: u32,
    /// Times that the scheduler found its own lists broken, and rebuilt them.
    pub repairs: u32,
}

#[derive(Clone, Copy)]
pub struct ClassMeter {
    pub sent_bytes: u64,
    pub backlog: u32,
    /// The packets sent in this round, and the sum of their waits.
    packets: u32,
    waited: u64,
    /// The same for the last round.
    pub waits: (u32, u64),
    pub drops: u32,
    pub marks: u32,
}

impl ClassMeter {
    pub fn queued(&mut self, bytes: u32) {
        self.backlog = self.backlog.wrapping_add(bytes);
    }

    pub fn unqueued(&mut self, bytes: u32) {
        self.backlog = self.backlog.wrapping_sub(bytes);
    }

    pub fn sent(&mut self, size: u32, delay: Ticks) {
        self.unqueued(size);
        self.sent_bytes = self.sent_bytes.wrapping_add(size.into());
        count(&mut self.packets);
        self.waited = self.waited.wrapping_add(delay.into());
    }
}

pub struct TinMeter {
    pub classes: [ClassMeter; 4],
    /// The flows that hold packets.
    pub flows: u32,
    pub ack_drops: u32,
    pub cake: CakeMeter,
}

impl TinMeter {
    const ZERO: Self = Self {
        classes: [ClassMeter {
            sent_bytes: 0,
            backlog: 0,
            packets: 0,
            waited: 0,
            waits: (0, 0),
            drops: 0,
            marks: 0,
        }; 4],
        flows: 0,
        ack_drops: 0,
        cake: CakeMeter::ZERO,
    };

    pub fn class(&mut self, class: Class) -> &mut ClassMeter {
        &mut self.classes[class as usize]
    }
}

pub struct Meters {
    /// For as many tins as there can be, so that a change of mode loses no count.
    pub tins: [TinMeter; MAX_TINS],
    pub counters: Counters,
    pub lengths: Lengths,
    pub peak_memory: u64,
}

impl Meters {
    /// A constant is copied straight to where it is wanted; anything else goes by way of the stack.
    pub const ZERO: Self = Self {
        tins: [TinMeter::ZERO; MAX_TINS],
        counters: Counters {
            overlimit_drops: 0,
            aqm_drops: 0,
            ecn_marks: 0,
            l4s_marks: 0,
            repairs: 0,
        },
        lengths: Lengths::NONE,
        peak_memory: 0,
    };

    pub fn tin(&mut self, tin: usize) -> &mut TinMeter {
        &mut self.tins[tin % MAX_TINS]
    }

    /// Follows the clock, on which so many `epochs` have ended.
    pub fn tick(&mut self, epochs: u32, round_ended: bool, tins: usize) {
        for tin in self.tins.iter_mut().take(tins) {
            if epochs > 0 {
                tin.cake.end_epochs(epochs);
            }
            for meter in tin.classes.iter_mut().filter(|_| round_ended) {
                let waits = (
                    core::mem::take(&mut meter.packets),
                    core::mem::take(&mut meter.waited),
                );
                meter.waits = if epochs > 2 { (0, 0) } else { waits };
            }
        }
    }

    /// Notes that every queue is empty, and that unmarked packets now have another tin.
    pub fn clear(&mut self, from: usize, to: usize) {
        for tin in self.tins.iter_mut() {
            tin.flows = 0;
            for meter in &mut tin.classes {
                (meter.backlog, meter.packets, meter.waited, meter.waits) = Default::default();
            }
        }
        self.tins.swap(from % MAX_TINS, to % MAX_TINS);
    }

    /// Each tin's counts of new flows and of collisions.
    pub fn hashing(&self) -> [[u32; 2]; MAX_TINS] {
        self.tins
            .each_ref()
            .map(|tin| [tin.cake.new_flows, tin.cake.collisions])
    }

    pub fn set_hashing(&mut self, counts: [[u32; 2]; MAX_TINS]) {
        for (tin, counts) in self.tins.iter_mut().zip(counts) {
            [tin.cake.new_flows, tin.cake.collisions] = counts;
        }
    }

    /// Notes that so many `bytes` of a flow's are now in another class.
    pub fn moved(&mut self, tin: usize, [from, to]: [Class; 2], bytes: u32) {
        let tin = self.tin(tin);
        tin.class(from).unqueued(bytes);
        tin.class(to).queued(bytes);
    }

    /// Counts a packet of `size` bytes that is dropped from a queue.
    pub fn dropped(&mut self, tin: usize, class: Class, size: u32, reason: DropReason) {
        let tin = &mut self.tins[tin % MAX_TINS];
        tin.class(class).unqueued(size);
        count(match reason {
            DropReason::Overlimit => &mut self.counters.overlimit_drops,
            DropReason::Congested => &mut self.counters.aqm_drops,
            DropReason::Redundant => &mut tin.ack_drops,
        });
        if reason != DropReason::Redundant {
            count(&mut tin.class(class).drops);
        }
    }

    pub fn marked(&mut self, tin: usize, class: Class, is_early: bool) {
        count(&mut self.tin(tin).class(class).marks);
        count(match is_early {
            true => &mut self.counters.l4s_marks,
            false => &mut self.counters.ecn_marks,
        });
    }

    /// Keeps cake's statistics for a packet that has arrived, with which so much `memory` is in use.
    pub fn arrived_for_cake(&mut self, tin: usize, size: u32, memory: u64) {
        self.tin(tin).cake.arrived(size);
        self.peak_memory = self.peak_memory.max(memory);
    }

    /// The same for one that leaves after `delay`.
    pub fn sent_for_cake(&mut self, tin: usize, delay: Ticks, line: &Line, segments: Segments) {
        self.tin(tin).cake.waited(delay);
        self.lengths.sent(line, segments);
    }
}
