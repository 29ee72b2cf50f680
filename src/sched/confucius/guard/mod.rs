// SPDX-License-Identifier: GPL-2.0

//! The guard keeps a call's packets from waiting.
//!
//! It finds calls by how their packets arrive (`detect`, `state`) and by the queue that they keep
//! (`habit`). Those that fit in a reserved part of the link go first (`reserve`), and only what
//! exceeds it is handed over, gradually (`handover`). On ingress it also meters new connections
//! (`ingress`, `crowds`). Its constants are in `params`. It knows flows only by their index, and
//! nothing of classes.

mod crowds;
mod detect;
mod habit;
mod handover;
mod ingress;
pub(super) mod params;
mod reserve;
mod seats;
mod state;

pub(super) use crowds::CrowdId;
pub(super) use detect::{Handshake, Transport};
pub(super) use habit::Pauses;
pub(super) use ingress::{Expected, Ingress, Sender};
pub(super) use reserve::Grant;
pub(super) use state::State as GuardState;

use super::clock::{Load, EPOCHS_PER_SECOND};
use super::FlowId;
use crate::sched::arith::count;
use crate::sched::time::Ticks;
use detect::{Arrivals, Look, Pressure};
use habit::{Conduct, Habit, Queueing};
use params::*;
use reserve::{Claim, Reserve};
use seats::SeatId;
use state::Verdict;

/// What the guard keeps with each flow.
#[derive(Default)]
#[repr(C, align(4))]
pub(super) struct Record {
    pub arrivals: Arrivals,
    habit: Habit,
    verdict: Verdict,
    /// A flow is protected exactly while it has a seat in the reserve.
    seat: Option<SeatId>,
}

impl Record {
    pub fn state(&self) -> GuardState {
        self.verdict.state()
    }

    pub fn seat(&self) -> Option<SeatId> {
        self.seat
    }

    pub fn is_protected(&self) -> bool {
        self.seat.is_some()
    }

    /// Whether it is protected, and not just on trial.
    pub fn is_call(&self) -> bool {
        self.is_protected() && self.state() == GuardState::Call
    }

    /// Whether the queue that it keeps can win it anything. TCP and QUIC must show frames first.
    fn is_candidate(&self) -> bool {
        self.is_protected()
            || (self.arrivals.transport == Transport::Datagrams && self.state() != GuardState::New)
    }

    /// Whether it may be a call, for all that its queue has shown.
    pub fn may_be_sensitive(&self) -> bool {
        self.is_candidate() && self.habit.queueing() != Queueing::Long
    }

    /// Whether it sends full packets, and is no call.
    pub fn may_be_transfer(&self) -> bool {
        !self.is_call() && self.arrivals.is_full()
    }
}

/// What the scheduler knows of a flow when the guard judges it.
pub(super) struct Facts {
    pub id: FlowId,
    /// Epochs since it was last judged, and since it began.
    pub epochs: u32,
    pub age: u32,
    /// Bytes sent in an epoch, smoothed.
    pub rate: u32,
    /// The wait of its oldest packet.
    pub waited: Ticks,
    /// Whether the AQM has signalled it lately, and whether in the last second.
    pub signalled: bool,
    pub is_pressing: bool,
    /// Whether its queue has run empty since it was last judged, and whether its sender has paused lately.
    pub emptied: bool,
    pub paused: bool,
    /// Whether the guard is on.
    pub may_protect: bool,
}

/// The guard's events. They wrap.
#[derive(Clone, Copy, Debug, Default)]
pub struct GuardCounters {
    /// Times that a flow became protected.
    pub protections_won: u32,
    /// Times that a flow lost its protection, other than by falling silent.
    pub protections_lost: u32,
    /// Packets of protected flows that waited for over 100 ms.
    pub missed_deadlines: u32,
    /// Handshakes that had to wait, on ingress.
    pub held_handshakes: u32,
    /// Times that the guard began to serve flows out of turn, after an epoch in which it did not.
    pub episodes: u32,
    /// Packets that it served out of turn.
    pub packets: u32,
}

#[derive(Default)]
pub(super) struct Guard {
    pub reserve: Reserve,
    pub ingress: Ingress,
    pub counters: GuardCounters,
    /// The bytes that live calls send in an epoch: the sum so far in this one, and lately.
    counting: u32,
    call_bytes: u32,
    /// The epochs for which a call counts as live, unless it sends again.
    live_for: u32,
    /// The epoch in which a flow was last served out of turn.
    helped: u32,
}

impl Guard {
    /// Judges a flow that holds packets, and gives or takes its seat. Returns the flow whose seat it took, if any;
    /// the caller must pass that one's record to `evicted`. `hosts` gives the hashes of its two ends.
    pub fn judge(
        &mut self,
        record: &mut Record,
        facts: &Facts,
        hosts: impl FnOnce() -> [u32; 2],
        link: &Load,
        epoch: u32,
    ) -> Option<FlowId> {
        if record.state() == GuardState::New && !record.arrivals.has_several() {
            return None;
        }
        let (arrived, is_lively) = (record.arrivals.bytes, record.arrivals.is_lively());
        self.assess(record, facts, link);
        let (queueing, transport) = (record.habit.queueing(), record.arrivals.transport);
        let hosts = || hosts().map(|hash| hash as u16);
        if !(facts.may_protect && record.state().deserves_seat()) {
            if self.unseat(record) {
                count(&mut self.counters.protections_lost);
            }
            if record.state() == GuardState::Bulk && transport == Transport::Datagrams {
                self.reserve.note_bulk(hosts);
            }
            return None;
        }

        let claim = Claim {
            is_call: record.state() == GuardState::Call,
            queueing,
            is_stream: transport == Transport::Stream,
            is_light: arrived <= LIGHT_BYTES && !record.arrivals.is_full(),
            rate: facts.rate,
            arrived,
        };
        let mut evicted = None;
        let seat = match record.seat {
            Some(seat) => seat,
            None => {
                let Some((seat, former)) = self.reserve.take_seat(facts.id, claim.is_call, hosts)
                else {
                    // Were trials to queue for seats, a torrent would have the reserve in shifts.
                    if !claim.is_call && record.arrivals.is_full() {
                        record.verdict.step(Look::Bulk, 0, transport, false);
                    }
                    return None;
                };
                evicted = former;
                count(&mut self.counters.protections_won);
                if evicted.is_some() {
                    count(&mut self.counters.protections_lost);
                }
                self.reserve.set_waiting(seat, true);
                *record.seat.insert(seat)
            }
        };
        self.reserve.renew(seat, &claim, epoch, link.had_room());
        // Metering is for neither a trickle nor a transfer, whatever the verdict on them.
        let is_steady = is_lively && facts.epochs == 1 && facts.age >= LIVE_AGE;
        if is_steady && (record.habit.has_lead() || !facts.signalled) {
            self.live_for = (self.live_for).max(if claim.is_call { LIVE_PAUSE } else { ABSENT });
            self.counting = self.counting.saturating_add(arrived);
            self.call_bytes = self.call_bytes.max(1);
        }
        evicted
    }

    /// Closes a flow's epoch, and renews what the guard takes it for.
    fn assess(&self, record: &mut Record, facts: &Facts, link: &Load) {
        let (reserve, seat) = (&self.reserve, record.seat);
        // A link that falls under a call does not make the call a flood.
        let usual = seat.map_or(0, |seat| reserve.most_usual(seat));
        let floods = !link.ran_dry && record.arrivals.bytes > link.bytes.max(usual);
        if facts.may_protect && record.is_candidate() {
            let is_served = |seat| reserve.has_no_queue(seat, facts.waited);
            let conduct = Conduct {
                stood: !link.ran_dry && !seat.is_some_and(is_served),
                floods: floods && usual > 0,
                signalled: facts.signalled,
                is_pressing: facts.is_pressing,
                is_framed: facts.paused || record.arrivals.shows_frames(),
                age: facts.age,
            };
            // An unprotected flow would count as its own rival.
            let was_contested = link.was_contested && (seat.is_some() || !link.ran_dry);
            record.habit.step(&conduct, link.ran_dry, was_contested);
        } else {
            record.habit = Habit::default();
        }
        let keeps_short = record.habit.queueing() == Queueing::Short;
        let look = record.arrivals.close(&Pressure {
            waits_for_us: facts.epochs > 1 && facts.waited > STALLED && seat.is_none(),
            rate: facts.rate,
            overdrawn: seat.is_some_and(|seat| reserve.is_overdrawn(seat)) && !facts.emptied,
            keeps_short,
            floods,
        });
        let transport = record.arrivals.transport;
        (record.verdict).step(look, facts.epochs, transport, keeps_short);
    }

    /// Whether ingress meters what may be a transfer on trial. A call should not have to risk it.
    pub fn meters_trials(&self) -> bool {
        self.ingress.is_on && self.reserve.has_calls()
    }

    /// Whether a flow is protected, and not metered like a download.
    pub fn shelters(&self, record: &Record) -> bool {
        record.is_protected() && !(self.meters_trials() && record.may_be_transfer())
    }

    /// The wait that the AQM leaves to a flow, given its `target`. Protection alone earns none.
    pub fn patience(&self, record: &Record, target: Ticks) -> Ticks {
        let seat = record.seat.filter(|_| self.shelters(record));
        let squeezed = seat.map_or(0, |seat| self.reserve.patience(seat));
        squeezed.max(LENIENCE * target * u32::from(record.may_be_sensitive()))
    }

    /// Whether a new flow's first packet, of `size` bytes, is worth reading.
    pub fn may_be_handshake(&self, size: u32) -> bool {
        size >= QUIC_INITIAL || self.ingress.is_on
    }

    /// Notes that a flow's seat has been taken, or has lapsed.
    pub fn evicted(record: &mut Record) {
        record.seat = None;
    }

    /// Ends a flow's protection. Returns whether it had any.
    #[inline(always)]
    pub fn unseat(&mut self, record: &mut Record) -> bool {
        let Some(seat) = record.seat else {
            return false;
        };
        self.reserve.leave_seat(seat);
        record.seat = None;
        true
    }

    /// The bytes per second that live calls have sent lately: 0 only if there is none.
    pub fn call_rate(&self) -> u64 {
        u64::from(self.call_bytes) * u64::from(EPOCHS_PER_SECOND)
    }

    /// Closes so many `epochs`, at the link's byte count `served`.
    pub fn end_epochs(&mut self, epochs: u32, served: u32) {
        self.reserve.share_out(served);
        let bytes = core::mem::take(&mut self.counting);
        (self.call_bytes, self.live_for) = match self.live_for.checked_sub(epochs) {
            Some(left) => (self.call_bytes.midpoint(bytes).max(1), left),
            None => (0, 0),
        };
    }

    /// Accounts for a protected flow's packet that leaves after `delay`. It is free unless
    /// others wait, and then `contended` gives the link's byte count.
    #[inline(never)]
    pub fn sent(
        &mut self,
        seat: SeatId,
        (size, delay): (u32, Ticks),
        grant: Option<Grant>,
        contended: Option<u32>,
        epoch: u32,
    ) {
        if let Some(served) = contended {
            self.reserve.charge(seat, size, grant, served);
        }
        if delay > DEADLINE {
            count(&mut self.counters.missed_deadlines);
        }
        if grant.is_some() {
            count(&mut self.counters.packets);
            if epoch.wrapping_sub(core::mem::replace(&mut self.helped, epoch)) > 1 {
                count(&mut self.counters.episodes);
            }
        }
    }
}
