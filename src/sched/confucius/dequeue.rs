// SPDX-License-Identifier: GPL-2.0

//! A packet's way out.

use super::aqm::Verdict;
use super::flow::{Flow, Place};
use super::order::Turn;
use super::{Scheduler, State};
use crate::sched::arith::count;
use crate::sched::packet::{DropReason, Memory, Packet, Queue};
use crate::sched::time::Time;

/// The most packets that the AQM drops in one call.
const MAX_DROPS: usize = 4;

/// The queue that the AQM leaves to a young flow. A drop there saves little, and often costs a web
/// object a retransmission timeout.
const YOUNG_QUEUE: u32 = 24 << 10;

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// The next packet, if there is any. Those that the AQM drops are handed to `drop`; it never
    /// drops the last.
    #[inline(always)]
    pub fn dequeue(&mut self, now_ns: u64, drop: &mut impl FnMut(P, DropReason)) -> Option<P> {
        self.tick(now_ns);
        let now = Time::at(now_ns);
        let rivals = self.backlogs.rivals()?;
        let (id, turn) = if rivals == 0 {
            (self.backlogs.first()?, Turn::Alone)
        } else {
            self.order.next(now, |ages| self.state.scales(ages))?
        };
        let (flow, state) = (self.flows.get_mut(id)?, &mut self.state);
        let mut packet: P = state.pop(flow)?;

        // One packet behind this one is no standing queue: at a low rate it alone takes long.
        let quantum = self.order.quantum();
        let drained = flow.held.bytes <= quantum;
        let mut delay = now.since(packet.note().arrival);
        flow.occupancy.observe(if drained { 0 } else { delay });
        if drained || delay < state.timing.target {
            flow.codel.relax();
        } else {
            packet = state.restrain(flow, packet, now, quantum, drop);
            delay = now.since(packet.note().arrival);
        }

        let size = packet.size();
        let meter = &mut state.meters[flow.class as usize];
        meter.sent_bytes = meter.sent_bytes.wrapping_add(size.into());
        let (packets, waited) = &mut meter.waits[0];
        count(packets);
        *waited = waited.wrapping_add(delay.into());
        flow.sent = flow.sent.wrapping_add(size);
        let single = (!packet.is_aggregate()).then_some(size);
        flow.conduct.observe(single, delay, drained, rivals > 0);
        self.order.charge(flow, turn, size, rivals);
        if turn == Turn::Guard {
            count(&mut state.counters.guard_packets);
            if flow.conduct.spend(now, size) {
                count(&mut state.counters.guard_episodes);
            }
        }
        if flow.stamp != state.clock.stamp {
            self.review(id, &packet);
        } else if !flow.named && flow.sent > quantum && !drained {
            self.name(id, &packet);
        }

        let flow = self.flows.get_mut(id)?;
        let Some(next) = flow.queue.front() else {
            self.retire(id);
            return Some(packet);
        };
        let (next_size, arrival) = (next.size(), next.note().arrival);
        match flow.place {
            Place::Wheel => {
                if turn == Turn::Class {
                    self.order.rotate(id, flow, size);
                }
                self.order.set_deadline(id, flow, arrival);
            }
            Place::Newcomer => self.order.rotate_newcomer(id, flow, next_size, rivals),
            Place::Express | Place::None => {
                self.order.leave(id, flow);
                self.enlist(id, rivals);
            }
        }
        Some(packet)
    }
}

impl State {
    /// Applies the AQM to a packet that has waited past its target, and returns the one to send.
    #[inline(never)]
    fn restrain<P: Packet>(
        &mut self,
        flow: &mut Flow<P::Queue>,
        mut packet: P,
        now: Time,
        quantum: u32,
        drop: &mut impl FnMut(P, DropReason),
    ) -> P {
        let young = flow.is_young();
        for _ in 0..MAX_DROPS {
            let delay = now.since(packet.note().arrival);
            // A crowd of flows stays young for long, and would keep a queue of many seconds. On
            // ingress, a longer slow start would fill the queue before us.
            let spared = match young {
                true if delay < self.timing.overload && !self.config.ingress => {
                    YOUNG_QUEUE.max(quantum)
                }
                true => 2 * quantum,
                false => quantum,
            };
            if !self.config.aqm
                || (self.config.guard && flow.conduct.is_spared(delay))
                || flow.held.bytes <= spared
                || delay < self.timing.target
            {
                flow.codel.relax();
                break;
            }
            let verdict = flow.codel.judge(now, delay, &self.timing);
            if verdict == Verdict::Pass {
                break;
            }
            flow.occupancy.note_signal();
            flow.conduct.note_signal();
            if verdict == Verdict::Signal && self.config.ecn && packet.mark() {
                count(&mut self.meters[flow.class as usize].marks);
                count(&mut self.counters.ecn_marks);
                break;
            }
            let Some(next) = self.pop(flow) else {
                break;
            };
            count(&mut self.meters[flow.class as usize].drops);
            count(&mut self.counters.aqm_drops);
            drop(core::mem::replace(&mut packet, next), DropReason::Congested);
        }
        packet
    }
}
