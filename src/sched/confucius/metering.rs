// SPDX-License-Identifier: GPL-2.0

//! Holds packets back on ingress, as `guard::ingress` decides. Other links never come here, except
//! to read how a connection opens.

use super::config::Config;
use super::flows::Place;
use super::guard::params::{CALL_POLL, LARGEST_ACK, LEAST_FULL};
use super::guard::{CrowdId, Handshake, Sender, Transport};
use super::order::Turn;
use super::scheduler::Scheduler;
use super::FlowId;
use crate::sched::arith::count;
use crate::sched::packet::{Memory, Packet, Queue};
use crate::sched::time::{Ticks, Time};

/// The most handshakes of one host that are let go in one dequeue.
const MAX_RELEASES: usize = 4;

impl<P: Packet, M: Memory> Scheduler<P, M> {
    /// Turns metering on ingress on or off, and tells it what calls leave of the link.
    #[inline(never)]
    pub(super) fn follow_calls(&mut self) {
        let Config {
            ingress,
            guard,
            rate,
            ..
        } = self.state.config;
        let (own, elsewhere) = (self.guard.call_rate(), self.state.neighbours.calls);
        self.guard.ingress.is_on = ingress && guard && rate > 0 && own | elsewhere > 0;
        if self.guard.ingress.is_on {
            (self.guard.ingress).set_rates(rate, own.saturating_add(elsewhere));
        }
    }

    /// Reads a new flow's first packet, and holds it back if it is a handshake that has to wait.
    #[inline(never)]
    pub(super) fn greet(&mut self, id: FlowId, now: Time, rivals: u32) {
        let flow = invariant!(self.flows.get_mut(id));
        let mut bytes = [0; Handshake::BYTES];
        let len = invariant!(flow.queue.front()).peek(&mut bytes);
        let handshake = bytes.get(..len).and_then(Handshake::parse);
        if handshake == Some(Handshake::Quic) {
            flow.guard.arrivals.transport = Transport::Stream;
        }
        if handshake.is_some() && self.guard.ingress.is_on {
            let ingress = &mut self.guard.ingress;
            ingress.attribute(&mut flow.expected, || {
                self.state.true_hosts::<P>(&flow.queue)[1]
            });
            let is_first = self.order.first_on_hold(flow.expected.crowd()).is_none();
            if !is_first || ingress.release(now, &mut flow.expected, 0, 1) > 0 {
                count(&mut self.guard.counters.held_handshakes);
                return self.order.hold(id, flow);
            }
        }
        if rivals > 0 {
            self.enlist(id, rivals);
        }
    }

    /// As `choose`, while a call needs what arrives to be metered. If it gives none, `release_ns`
    /// says when to ask again.
    #[inline(never)]
    pub(super) fn choose_on_ingress(&mut self, now_ns: u64) -> Option<(FlowId, Turn)> {
        let now = Time::at(now_ns);
        let neighbours = &mut self.state.neighbours;
        let count = neighbours.link_count(self.order.served);
        neighbours.note_withheld(self.guard.ingress.shortfall(now, count));
        let mut wait = Ticks::MAX;
        for crowd in self.order.crowds() {
            wait = wait.min(self.release_handshakes(now, crowd));
        }
        let rivals = self.backlogs.rivals()?;
        let data_wait = self.guard.ingress.data_wait(now);
        self.state.counting.was_contested |= data_wait > 0;
        let next = match data_wait {
            _ if self.order.on_hold == self.backlogs.flows() => None,
            0 => self.choose_out_of_line(now, rivals),
            _ => {
                wait = wait.min(data_wait);
                self.choose_harmless(now, rivals)
            }
        };
        let Some((id, turn)) = next else {
            if !self.guard.reserve.is_idle() {
                wait = wait.min(CALL_POLL);
            }
            self.state.release_ns = Time::ns_after(now_ns, wait);
            return None;
        };
        let flow = invariant!(self.flows.get_mut(id));
        if !self.guard.shelters(&flow.guard) {
            let size = invariant!(flow.queue.front()).size();
            let carried = flow.burst.saturating_add(flow.sent);
            let sender = match (flow.guard.arrivals.has_ended(), flow.held.packets) {
                (true, 1) if size > LARGEST_ACK => Sender::Asked(carried),
                (true, _) => Sender::Done,
                _ if flow.occupancy.was_signalled() => Sender::Steady,
                _ => Sender::SlowStart,
            };
            let ingress = &mut self.guard.ingress;
            if size >= LEAST_FULL {
                ingress.attribute(&mut flow.expected, || {
                    self.state.true_hosts::<P>(&flow.queue)[1]
                });
            }
            ingress.sent(now, size, &mut flow.expected, sender);
        }
        Some((id, turn))
    }

    /// A flow whose next packet makes no sender speed up: one that is sparse and small, or one
    /// that the guard would serve. A protected flow with no rival keeps nobody waiting.
    fn choose_harmless(&mut self, now: Time, rivals: u32) -> Option<(FlowId, Turn)> {
        let first = self.backlogs.first()?;
        let flow = self.flows.get(first)?;
        if rivals == 0 && self.guard.shelters(&flow.guard) {
            return Some((first, Turn::Alone));
        }
        if flow.place == Place::None {
            self.enlist(first, 1);
        }
        match self.order.first_small() {
            Some(id) => Some((id, Turn::Express)),
            None => self.next_protected(now, self.guard.meters_trials()),
        }
    }

    /// Lets those of a host's handshakes go whose time has come, and returns how long the next must wait.
    fn release_handshakes(&mut self, now: Time, crowd: CrowdId) -> Ticks {
        for _ in 0..MAX_RELEASES {
            let Some((id, held)) = self.order.first_on_hold(crowd) else {
                return Ticks::MAX;
            };
            let flow = invariant!(self.flows.get_mut(id));
            let waited = invariant!(flow.waited::<P>(now));
            if let wait @ 1.. = (self.guard.ingress).release(now, &mut flow.expected, waited, held)
            {
                return wait;
            }
            self.enlist(id, invariant!(self.backlogs.rivals()).max(1));
        }
        1
    }
}
