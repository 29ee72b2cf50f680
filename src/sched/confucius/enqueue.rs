// SPDX-License-Identifier: GPL-2.0

//! A packet's way in.

use super::flow::{Class, Flow, FlowId, Place};
use super::table::Tenure;
use super::{Scheduler, FORGET};
use crate::sched::arith::count;
use crate::sched::packet::{DropReason, Memory, Note, Packet, Queue};
use crate::sched::time::Time;

/// A flow that was silent for this many epochs has paused.
const PAUSE: u32 = 2;
/// If it then queues this many packets, it is a kept-alive connection with a new burst, and not an
/// audio stream with gaps.
const BURST: u32 = 4;

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// Queues a packet of the flow with `hash`. Packets that must go to keep the limits are handed
    /// to `drop`. Returns whether this flow lost one.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        now_ns: u64,
        hash: u32,
        mut packet: P,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        self.tick(now_ns);
        if packet.memory() > self.state.config.memlimit {
            count(&mut self.state.counters.overlimit_drops);
            drop(packet, DropReason::Overlimit);
            return true;
        }
        packet.set_note(Note {
            arrival: Time::at(now_ns),
            // An unused bucket's hash is zero.
            key: hash.max(1),
        });
        let id = self.admit(now_ns, packet);
        self.is_over_limit() && self.shed(id, drop)
    }

    #[inline(always)]
    pub(super) fn admit(&mut self, now_ns: u64, packet: P) -> Option<FlowId> {
        // The only packet needs no turn, so its flow joins a list only once it has company.
        let alone = self.state.held.packets == 0;
        if self.state.held.packets == 1 {
            let first = self.backlogs.first()?;
            if self.flows.get(first)?.place == Place::None {
                self.enlist(first, 1);
            }
        }

        let epoch = self.state.clock.epoch;
        let (id, tenure) = self.table.find(packet.note().key, epoch)?;
        let (flow, state) = (self.flows.get_mut(id)?, &mut self.state);
        let was_empty = flow.held.packets == 0;
        if was_empty {
            state.census.remove_resting(flow.class, flow.emptied, epoch);
            let silence = epoch.wrapping_sub(flow.emptied);
            if tenure == Tenure::Claimed || silence > FORGET {
                if state.census.flows(Class::New) == 0 {
                    self.order.ages.align(now_ns);
                }
                *flow = Flow {
                    stamp: state.clock.stamp,
                    reviewed: epoch,
                    born: epoch,
                    cohort: self.order.ages.now,
                    even_at: self.order.served,
                    ..Flow::default()
                };
                count(&mut state.counters.new_flows);
            } else if silence >= PAUSE {
                (flow.woke, flow.burst, flow.even_at) = (true, 0, self.order.served);
            }
            state.census.add(flow.class);
            flow.rank = self.backlogs.add(id);
        }

        let (size, arrival) = (packet.size(), packet.note().arrival);
        state.memory += u64::from(packet.memory());
        state.held.add(size);
        flow.held.add(size);
        flow.queue.push(packet);
        let meter = &mut state.meters[flow.class as usize];
        meter.backlog = meter.backlog.wrapping_add(size);
        if alone {
            return Some(id);
        }

        self.backlogs.grown(id, flow);
        if tenure == Tenure::Guest {
            count(&mut state.counters.collisions);
        }
        if was_empty {
            self.order
                .enlist(id, flow, size, arrival, self.backlogs.rivals()?);
        } else if tenure == Tenure::Guest {
            // A queue that passing flows keep filled must not age like one flow.
            if flow.class == Class::New && flow.cohort != self.order.ages.now {
                self.order.ages.remove(flow.cohort);
                flow.cohort = self.order.ages.now;
                self.order.ages.add(flow.cohort);
            }
        } else if flow.woke && flow.held.packets >= BURST && !flow.conduct.protected {
            self.renew(id);
        }
        Some(id)
    }

    #[cold]
    fn renew(&mut self, id: FlowId) {
        let cohort = self.order.ages.now;
        count(&mut self.state.counters.new_flows);
        self.reclassify(id, Class::New);
        self.requeue(id, |flow| (flow.woke, flow.cohort) = (false, cohort));
    }

    fn is_over_limit(&self) -> bool {
        let state = &self.state;
        state.held.packets > state.config.limit || state.memory > state.config.memlimit.into()
    }

    /// Drops the oldest packets of the fattest flows until the limits hold. Returns whether the
    /// `arriving` flow lost one.
    #[inline(never)]
    pub(super) fn shed(
        &mut self,
        arriving: Option<FlowId>,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        let mut lost = false;
        while self.is_over_limit() {
            let victim = self
                .backlogs
                .victim(&self.flows, arriving, &self.state.config);
            let Some(flow) = self.flows.get_mut(victim) else {
                break;
            };
            flow.conduct.note_signal();
            count(&mut self.state.meters[flow.class as usize].drops);
            count(&mut self.state.counters.overlimit_drops);
            let Some(packet) = self.take_packet(victim) else {
                break;
            };
            drop(packet, DropReason::Overlimit);
            lost |= arriving == Some(victim);
        }
        lost
    }
}
