// SPDX-License-Identifier: GPL-2.0

//! Applies the AQM to a flow whose packet has waited too long: who is spared, and who is marked or
//! loses packets.

use super::aqm::{self, Phase, Verdict, LONE_PACKETS};
use super::flows::Flow;
use super::guard::params::HELD_DELAY;
use super::guard::{Guard, Ingress};
use super::scheduler::State;
use crate::sched::arith::count;
use crate::sched::packet::{DropReason, Packet};
use crate::sched::time::{Ticks, Time};

/// The most packets that the AQM drops in one dequeue. A link that has all but stopped sends one
/// packet for dozens that arrive.
const MAX_DROPS: u32 = 32;

/// The link, as a packet leaves.
#[derive(Clone, Copy)]
pub(super) struct Scene<'a> {
    pub quantum: u32,
    /// The other flows that wait.
    pub rivals: u32,
    pub guard: &'a Guard,
}

impl State {
    /// The epochs since a flow woke, if it has sent little since.
    #[inline(always)]
    fn age_if_young<Q>(&self, flow: &Flow<Q>) -> Option<u32> {
        let age = || u32::from((self.clock.epoch as u16).wrapping_sub(flow.woken));
        flow.is_young().then(age)
    }

    /// Whether the AQM leaves a flow its queue, although a packet has waited past the target.
    #[inline(always)]
    fn tolerates<Q>(&self, flow: &Flow<Q>, delay: Ticks, scene: Scene<'_>) -> bool {
        let spared = (self.timing).spared_queue(self.age_if_young(flow), delay, scene.quantum);
        spared.is_some_and(|bytes| flow.held.bytes <= bytes)
            || ((scene.guard.ingress.is_on || flow.guard.may_be_sensitive())
                && self.guard_tolerates(flow, delay, scene.guard))
            || (self.held.packets <= LONE_PACKETS && self.held.packets == flow.held.packets)
            || !self.config.aqm
    }

    /// The same for a flow whose queue may be the guard's doing.
    #[cold]
    #[inline(never)]
    fn guard_tolerates<Q>(&self, flow: &Flow<Q>, delay: Ticks, guard: &Guard) -> bool {
        let spared = || Ingress::spared_queue(self.age_if_young(flow));
        let is_metered = guard.ingress.is_on && !guard.shelters(&flow.guard);
        (is_metered && delay < HELD_DELAY && flow.held.bytes <= spared())
            || delay < guard.patience(&flow.guard, self.timing.target)
    }

    /// Whether CoDel must judge a packet that has waited past the target. A flow's last packet is
    /// always sent, but leaves a spell of signals running.
    #[inline(always)]
    pub(super) fn needs_verdict<Q>(
        &self,
        flow: &mut Flow<Q>,
        now: Time,
        delay: Ticks,
        scene: Scene<'_>,
    ) -> bool {
        if self.tolerates(flow, delay, scene) {
            flow.phase = Phase::Below;
            return false;
        }
        flow.held.packets > 0 && flow.codel.is_due(flow.phase, now, delay, &self.timing)
    }

    /// Applies CoDel to such a packet, and returns the one to send. It is marked as cold so that
    /// less is inlined into it, which keeps the module small.
    #[cold]
    #[inline(never)]
    pub(super) fn restrain<P: Packet>(
        &mut self,
        flow: &mut Flow<P::Queue>,
        mut packet: P,
        now: Time,
        scene: Scene<'_>,
        drop: &mut dyn FnMut(P, DropReason),
    ) -> P {
        let mut delay = now.since(packet.note().arrival);
        // A web object would only finish later for an early signal, and a frame is no standing queue.
        let is_object = aqm::may_be_object(self.age_if_young(flow));
        let is_early =
            !is_object && !flow.guard.may_be_sensitive() && self.crowd.is_leader(flow.rate);
        let rivals = match is_early {
            true => flow.share.equals(scene.rivals),
            false => 0,
        };
        for _ in 0..MAX_DROPS {
            let (timing, crowd) = (&self.timing, &self.crowd);
            let verdict = (flow.codel).judge(&mut flow.phase, now, delay, timing, crowd, rivals);
            if verdict == Verdict::Pass {
                break;
            }
            self.crowd.signalled = now;
            flow.occupancy.note_signal();
            if verdict == Verdict::Signal && self.config.ecn && packet.mark() {
                count(&mut self.meters[flow.class as usize].marks);
                count(&mut self.counters.ecn_marks);
                break;
            }
            let Some(next) = self.pop(flow) else { break };
            count(&mut self.meters[flow.class as usize].drops);
            count(&mut self.counters.aqm_drops);
            drop(core::mem::replace(&mut packet, next), DropReason::Congested);
            delay = now.since(packet.note().arrival);
            if delay < self.timing.target || flow.held.packets == 0 {
                flow.phase = Phase::Below;
                break;
            }
            if !self.needs_verdict(flow, now, delay, scene) {
                break;
            }
        }
        packet
    }
}
