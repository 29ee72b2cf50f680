// SPDX-License-Identifier: GPL-2.0

//! The guard keeps a call's packets from waiting.
//!
//! It finds calls by how their packets arrive (`detect`) and by the queue that they keep
//! (`habit`). Those that fit in a reserved part of the link go first (`reserve`), and only what
//! exceeds it is handed over, gradually (`handover`). On ingress it also meters new connections
//! (`ingress`, `crowds`, `holds`). Its constants are in `params`. It knows flows only by their index, and
//! nothing of classes. One guard serves all tins.

mod crowds;
mod detect;
mod habit;
mod handover;
mod header;
mod holds;
mod ingress;
mod load;
mod params;
mod record;
mod reserve;
mod seats;

pub use crowds::CrowdId;
pub use holds::Holds;
pub use record::{Reason, Record};
pub use reserve::{Grant, Scope};

use super::aqm::Allowance;
use super::clock::EPOCHS_PER_SECOND;
use super::config::Config;
use super::key::FlowId;
use crate::sched::arith::{count, div64, saturate};
use crate::sched::flowkey::Hasher;
use crate::sched::packet::Packet;
use crate::sched::shaper::News;
use crate::sched::time::{Ticks, Time};
use detect::Transport;
use header::Header;

use habit::{Conduct, Habit, Queueing};
use ingress::{Ingress, Sender};
use load::Load;
use params::*;
use record::{Role, Volume};
use reserve::{Claim, Reserve};
use seats::{Hosts, SeatId};

/// What the scheduler knows of a flow when the guard judges it.
pub struct Facts {
    pub id: FlowId,
    pub tin: usize,
    /// Epochs since it was last judged, and since it began.
    pub epochs: u32,
    pub age: u32,
    /// Bytes sent in an epoch, smoothed.
    pub rate: u32,
    /// The wait of its oldest packet.
    pub waited: Ticks,
    /// Whether its tin is the one for traffic that can wait.
    pub is_humble: bool,
    /// Whether the AQM has signalled it lately, and whether in the last second.
    pub signalled: bool,
    pub is_pressing: bool,
    /// Whether a test wants it taken for a call, or for none.
    pub forced: Option<bool>,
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
pub struct Guard {
    is_on: bool,
    /// The shaper's bytes per second.
    rate: u64,
    /// The link's byte count: all that it has sent, on any queue, or could have while we held packets back.
    served: u32,
    /// The last epoch's load, and this one's so far, whose `bytes` is the count when it began.
    load: Load,
    loading: Load,
    /// What the device's other queues have sent in this epoch, and what their calls send in one.
    sent_elsewhere: u32,
    calls_elsewhere: u32,
    /// Whether the link was contested there in this epoch.
    contested_elsewhere: bool,
    reserve: Reserve,
    ingress: Ingress,
    pub counters: GuardCounters,
    /// The bytes that live calls on ingress send in an epoch: the sum so far in this one, and lately.
    counting: u32,
    call_bytes: u32,
    /// The epochs for which a call counts as live, unless it sends again.
    live_for: u32,
    /// The epoch in which a flow was last served out of turn.
    helped: u32,
}

impl Guard {
    pub fn configure(&mut self, config: &Config) {
        (self.is_on, self.rate) = (config.guard, config.line.rate);
        self.reserve.set_percent(config.reserve);
        self.follow_calls();
    }

    /// Turns metering on ingress on or off, and tells it what calls leave of the link.
    #[inline(never)]
    fn follow_calls(&mut self) {
        let calls = u64::from(self.call_bytes) + u64::from(self.calls_elsewhere);
        self.ingress
            .switch(self.is_on && self.rate > 0 && calls > 0);
        if self.ingress.is_on {
            (self.ingress).set_rates(self.rate, calls * u64::from(EPOCHS_PER_SECOND));
        }
    }

    /// Closes so many `epochs`. `evict` is given each flow that has fallen silent and lost its seat.
    pub fn end_epochs(
        &mut self,
        epochs: u32,
        epoch: u32,
        is_empty: bool,
        evict: impl FnMut(FlowId),
    ) {
        self.load = Load {
            bytes: self.served.wrapping_sub(self.loading.bytes) / epochs.max(1),
            ran_dry: self.loading.ran_dry,
            was_contested: self.loading.was_contested
                | core::mem::take(&mut self.contested_elsewhere),
        };
        self.loading = Load {
            bytes: self.served,
            ran_dry: is_empty,
            was_contested: false,
        };
        let shaped = saturate(div64(self.rate, EPOCHS_PER_SECOND.into()));
        self.reserve.measure(&self.load, shaped);
        self.reserve.share_out(self.served);
        self.reserve.evict_absent(epoch, evict);

        let bytes = core::mem::take(&mut self.counting);
        (self.call_bytes, self.live_for) = match self.live_for.checked_sub(epochs) {
            Some(left) => (self.call_bytes.midpoint(bytes).max(1), left),
            None => (0, 0),
        };
        let elsewhere = core::mem::take(&mut self.sent_elsewhere);
        self.ingress.end_epoch(shaped, elsewhere, epoch);
        self.follow_calls();
    }

    /// What the device's other queues need to know: the bytes that live calls send in an epoch, and
    /// whether this one has been contested.
    pub fn own_news(&self) -> (u32, bool) {
        (self.call_bytes, self.loading.was_contested)
    }

    /// Takes in what they have done.
    pub fn hear(&mut self, news: News) {
        self.served = self.served.wrapping_add(news.sent);
        self.sent_elsewhere = self.sent_elsewhere.saturating_add(news.sent);
        self.contested_elsewhere |= news.was_contested;
        self.reserve.spent_elsewhere(news.early);
        self.ingress.queues = news.queues;
        if core::mem::replace(&mut self.calls_elsewhere, news.calls) == 0 && news.calls > 0 {
            self.follow_calls();
        }
    }

    /// While metering, gives `pool` the change in what this queue has promised of the link's time,
    /// and takes from it what all queues have.
    pub fn pool_promises(&mut self, now: Time, pool: impl FnOnce(i32) -> Ticks) {
        if self.ingress.is_on {
            self.ingress.pool(now, pool);
        }
    }

    /// Notes a packet that comes to a flow's queue, and whether it `is_own` or a guest.
    /// `carried` gives the bytes that came before it.
    pub fn arrived(
        &mut self,
        record: &mut Record,
        packet: &impl Packet,
        is_own: bool,
        carried: impl FnOnce() -> u32,
    ) {
        if is_own {
            record.arrivals.note(packet);
        }
        if self.ingress.is_on {
            let has_ended = record.arrivals.has_ended();
            (self.ingress).arrived(packet, &mut record.expected, has_ended, carried());
        }
    }

    /// Notes that a flow of so many bytes in an epoch holds a packet again, and whether it `is_alone`.
    pub fn resume(&mut self, record: &mut Record, now: Time, rate: u32, is_alone: bool) {
        if is_alone {
            record.pauses.end(now, rate);
        }
        if let Some(seat) = record.seat {
            self.reserve.set_waiting(seat, true);
        }
    }

    /// Notes that a flow has run empty of a packet with this `arrival`, and whether the link has too.
    pub fn rest(&mut self, record: &mut Record, arrival: Time, was_last: bool) {
        record.pauses.begin(arrival);
        if let Some(seat) = record.seat {
            self.reserve.set_waiting(seat, false);
        }
        self.loading.ran_dry |= was_last;
    }

    /// Ends the protection of a flow that is back after so many epochs of `silence`. Returns whether
    /// the verdict on it is still remembered.
    pub fn recall(&mut self, record: &mut Record, silence: u32) -> bool {
        self.unseat(record);
        (record.expected, record.pauses) = Default::default();
        silence <= MEMORY
    }

    /// Judges a flow that holds packets, and gives or takes its seat. Returns the flow whose seat it took, if any;
    /// the caller must tell that one's record. `hosts` gives the hashes of its two ends, and
    /// `is_incoming` whether its packets have already crossed the slow link.
    pub fn judge(
        &mut self,
        record: &mut Record,
        facts: &Facts,
        hosts: impl FnOnce() -> [u32; 2],
        is_incoming: impl FnOnce() -> bool,
        epoch: u32,
    ) -> Option<FlowId> {
        let is_due = match record.volume {
            Some(_) => facts.epochs > 0,
            None => record.arrivals.has_several(),
        };
        if !is_due {
            return None;
        }
        self.assess(record, facts);
        let role = match facts.forced {
            Some(is_call) => record.force(is_call),
            None => record.role(),
        };
        let arrivals = &record.arrivals;
        let claim = Claim {
            is_call: role == Role::Call,
            queueing: record.habit.queueing(),
            is_stream: arrivals.transport == Transport::Stream,
            tin: facts.tin,
            is_humble: facts.is_humble,
            is_light: arrivals.is_light(),
            signalled: facts.signalled,
            rate: facts.rate,
            arrived: arrivals.bytes,
        };
        // Metering is for neither a trickle nor a transfer, whatever the verdict on them.
        let is_steady = arrivals.is_lively() && facts.epochs == 1 && facts.age >= LIVE_AGE;
        let is_live = match arrivals.shows_frames() {
            true => is_steady || !claim.is_light,
            false => is_steady && (claim.is_call || arrivals.has_full()),
        } && (record.habit.has_lead() || !facts.signalled);
        record.arrivals.begin_epoch();
        let hosts = || hosts().map(|hash| hash as u16);
        if !self.is_on || role == Role::Ordinary {
            if self.unseat(record) {
                count(&mut self.counters.protections_lost);
                // Or it would be metered for the sake of its own former rate.
                self.call_bytes -= claim.arrived.min(self.call_bytes.saturating_sub(1));
                self.follow_calls();
            }
            if claim.queueing == Queueing::Long {
                self.reserve.note_bulk(hosts);
            }
            return None;
        }

        let evicted = self.seat(record, facts.id, claim.is_call, hosts);
        let had_room = self.load.had_room();
        let is_one_too_many = match record.seat {
            Some(seat) => self.reserve.renew(seat, &claim, epoch, had_room) && !claim.is_light,
            None => record.arrivals.is_full(),
        };
        // A torrent's peers would take the seats in shifts, and on a fast link never meet a queue.
        if is_one_too_many && !claim.is_call && claim.queueing != Queueing::Short {
            record.habit = Habit::LONG;
        }
        if is_live && record.is_protected() && is_incoming() {
            self.live_for = (self.live_for).max(if claim.is_call { LIVE_PAUSE } else { ABSENT });
            self.counting = self.counting.saturating_add(claim.arrived);
            if self.call_bytes == 0 {
                self.call_bytes = 1;
                self.follow_calls();
            }
        }
        evicted
    }

    /// Finds a seat for a flow that has none. Returns the flow that had it, if any.
    fn seat(
        &mut self,
        record: &mut Record,
        id: FlowId,
        is_call: bool,
        hosts: impl FnOnce() -> Hosts,
    ) -> Option<FlowId> {
        if record.is_protected() {
            return None;
        }
        let (seat, evicted) = self.reserve.take_seat(id, is_call, hosts)?;
        record.seat = Some(seat);
        self.reserve.set_waiting(seat, true);
        count(&mut self.counters.protections_won);
        evicted.inspect(|_| count(&mut self.counters.protections_lost))
    }

    /// Adds a flow's epoch to the evidence on it.
    fn assess(&self, record: &mut Record, facts: &Facts) {
        let (reserve, seat, link) = (&self.reserve, record.seat, &self.load);
        let has_paused = record.pauses.close();
        let arrived = record.arrivals.bytes / facts.epochs.max(1);
        // A link that falls under a call does not make the call a flood.
        let usual = seat.map_or(0, |seat| reserve.most_usual(seat));
        let floods = !link.ran_dry && arrived - arrived / RATE_STEP > link.bytes && arrived > usual;
        let is_modest = reserve.has_room_for(arrived);
        if self.is_on && record.is_candidate() {
            let is_served = |seat| reserve.has_no_queue(seat, facts.waited);
            let conduct = Conduct {
                stood: !link.ran_dry && !seat.map_or(facts.waited < FLOOR, is_served),
                floods: floods && usual > 0,
                insists: is_modest
                    && facts.epochs == 1
                    && facts.waited > 2 * DEADLINE
                    && arrived.saturating_sub(facts.rate) > facts.rate / RATE_STEP,
                signalled: facts.signalled,
                is_pressing: facts.is_pressing && seat.is_none_or(|seat| reserve.is_short(seat)),
                is_framed: has_paused || (record.arrivals.shows_frames() && !floods),
                is_call: record.frames.are_shown,
                has_full: record.arrivals.has_full(),
                epochs: facts.epochs,
                age: facts.age,
            };
            // An unprotected flow would count as its own rival.
            let was_contested = link.was_contested && (seat.is_some() || !link.ran_dry);
            record.habit.step(&conduct, link.ran_dry, was_contested);
        } else {
            record.habit = Habit::default();
        }
        record.frames.step(&record.arrivals, facts.epochs, floods);
        record.volume = Some(match is_modest {
            _ if floods => Volume::Flood,
            true => Volume::Modest,
            false => Volume::Large,
        });
    }

    /// Ends a flow's protection. Returns whether it had any.
    pub fn unseat(&mut self, record: &mut Record) -> bool {
        let seat = record.seat.take();
        seat.inspect(|&seat| self.reserve.leave_seat(seat))
            .is_some()
    }

    /// Keeps only the seats of these flows, which are empty and may have other indices than before.
    pub fn reseat<'a>(&mut self, flows: impl Iterator<Item = (FlowId, &'a Record)>) {
        (self.reserve).keep_only(flows.filter_map(|(id, record)| Some((record.seat?, id))));
    }

    /// Whether any protected flow holds packets.
    pub fn has_waiting(&self) -> bool {
        !self.reserve.is_idle()
    }

    /// The protected flow that should be served out of turn, as `Reserve::next` has it. `waited` gives
    /// the wait of a flow's oldest packet, and `is_alone` whether only its host's flows wait.
    #[inline(never)]
    pub fn next(
        &mut self,
        now: Time,
        scope: (Scope, bool),
        waited: impl Fn(FlowId) -> Option<Ticks>,
        is_alone: impl FnOnce(FlowId) -> bool,
    ) -> Option<(FlowId, Grant)> {
        self.reserve.next(now, self.served, scope, waited, is_alone)
    }

    /// The queue that the AQM must leave to a flow whose packet has waited for `delay`, because it may
    /// be the guard's doing. Protection alone earns none. So many `flows` wait, all of its
    /// host and tin if it `is_alone`.
    pub fn allowance(
        &self,
        record: &Record,
        delay: Ticks,
        target: Ticks,
        (is_young, is_alone, flows): (bool, bool, u32),
    ) -> Allowance {
        let is_held =
            self.ingress.is_on && is_young && record.seat.is_none() && delay < 2 * PATIENCE;
        let is_trusted = record.is_trusted();
        let lenience = LENIENCE * target * u32::from(is_trusted);
        Allowance {
            delay: lenience.max(record.seat.map_or(0, |seat| self.reserve.patience(seat))),
            bytes: HELD_QUEUE * flows * u32::from(is_held),
            // With nobody to spare, a page or a download is the better for it.
            is_patient: is_trusted || (self.reserve.is_empty() && is_alone),
        }
    }

    /// Notes that a flow's packet has had to queue for longer than the AQM's target.
    pub fn note_queueing(&mut self, record: &Record) {
        self.loading.was_contested |= record.arrivals.is_full() && !record.is_protected();
    }

    /// Accounts for a packet that leaves after `delay`. It is free unless it `was_contended`.
    #[inline(always)]
    pub fn sent(
        &mut self,
        record: &mut Record,
        (size, delay): (u32, Ticks),
        grant: Option<Grant>,
        was_contended: bool,
        epoch: u32,
    ) {
        self.served = self.served.wrapping_add(size);
        let Some(seat) = record.seat else { return };
        if delay > DEADLINE {
            count(&mut self.counters.missed_deadlines);
            record.missed_deadlines = record.missed_deadlines.wrapping_add(1);
        }
        if was_contended {
            self.charge(seat, size, grant, epoch);
        }
    }

    #[inline(never)]
    fn charge(&mut self, seat: SeatId, size: u32, grant: Option<Grant>, epoch: u32) {
        self.reserve.charge(seat, size, grant, self.served);
        if grant.is_some() {
            count(&mut self.counters.packets);
            if epoch.wrapping_sub(core::mem::replace(&mut self.helped, epoch)) > 1 {
                count(&mut self.counters.episodes);
            }
        }
    }

    /// Whether what arrives is being metered, on ingress.
    pub fn is_metering(&self) -> bool {
        self.ingress.is_on
    }

    /// Reads a new flow's first packet, if that is worth it. Returns whether it is a handshake that
    /// must ask `admit` before it may leave.
    pub fn greet(&mut self, record: &mut Record, packet: &impl Packet, hasher: &Hasher) -> bool {
        if packet.size() < QUIC_INITIAL && !self.ingress.is_on {
            return false;
        }
        let header = Header::of(packet);
        if header == Header::Quic {
            record.arrivals.transport = Transport::Stream;
        }
        let must_ask = matches!(header, Header::SynAck | Header::Quic) && self.ingress.is_on;
        if must_ask {
            (self.ingress).attribute(&mut record.expected, || hosts_of(packet, hasher)[1]);
        }
        must_ask
    }

    /// Lets the first of a host's `held` handshakes go, which has `waited`, or says how much longer it must wait.
    pub fn admit(&mut self, record: &mut Record, now: Time, waited: Ticks, held: u32) -> Ticks {
        self.ingress
            .release(now, &mut record.expected, waited, held)
    }

    /// While metering, how much longer packets must wait that would make a sender speed up.
    pub fn data_wait(&mut self, now: Time) -> Ticks {
        self.served = (self.served).wrapping_add(self.ingress.shortfall(now, self.served));
        let wait = self.ingress.data_wait(now);
        self.loading.was_contested |= wait > 0;
        wait
    }

    /// How soon to look again for a call that has credit, while everything else is held.
    pub fn poll(&self) -> Ticks {
        if self.has_waiting() {
            CALL_POLL
        } else {
            Ticks::MAX
        }
    }

    /// While metering, notes a packet that is let through. Returns whether it is of a response that
    /// has arrived whole.
    #[inline(never)]
    pub fn meter(
        &mut self,
        record: &mut Record,
        (packet, is_last): (&impl Packet, bool),
        (was_signalled, is_young, carried): (bool, bool, u32),
        now: Time,
        hasher: &Hasher,
    ) -> bool {
        if record.is_protected() {
            return false;
        }
        let (size, has_ended) = (packet.size(), record.arrivals.has_ended());
        let sender = match has_ended {
            true if is_last && size > LARGEST_ACK => Sender::Asked(carried),
            true => Sender::Done,
            false if !was_signalled && record.habit.queueing() != Queueing::Long => {
                Sender::SlowStart
            }
            false if is_young => Sender::Repairing,
            false => Sender::Steady,
        };
        if size >= LEAST_FULL {
            (self.ingress).attribute(&mut record.expected, || hosts_of(packet, hasher)[1]);
        }
        self.ingress.sent(now, size, &mut record.expected, sender);
        has_ended
    }

    /// Whether any flow is handing bandwidth over.
    pub fn is_handing_over(&self) -> bool {
        self.reserve.is_handing_over()
    }

    /// The bytes per second that calls have sent lately.
    pub fn call_rate(&self) -> u64 {
        u64::from(self.reserve.call_load()) * u64::from(EPOCHS_PER_SECOND)
    }

    /// The bytes per second that the link has sent lately.
    pub fn throughput(&self) -> u64 {
        u64::from(self.load.bytes) * u64::from(EPOCHS_PER_SECOND)
    }

    /// The number of protected flows in a tin.
    pub fn protected_flows(&self, tin: usize) -> u32 {
        self.reserve.flows(tin)
    }

    pub fn reason(&self, record: &Record) -> Reason {
        match (record.role(), record.seat) {
            _ if !self.is_on => Reason::Off,
            (_, Some(seat)) if self.reserve.is_short(seat) => Reason::OverReserve,
            _ if record.volume.is_none() => Reason::New,
            (Role::Ordinary, _) if record.volume == Some(Volume::Flood) => Reason::Flood,
            (Role::Ordinary, _) if record.is_candidate() => Reason::Bulk,
            (Role::Ordinary, _) if record.volume == Some(Volume::Large) => Reason::Bulk,
            (Role::Ordinary, _) => Reason::NoFrames,
            (_, None) => Reason::NoSeat,
            (Role::Trial, _) => Reason::Trial,
            (Role::Call, _) => Reason::Call,
        }
    }
}

/// The hashes by which the guard tells a packet's source and destination from others. It looks
/// behind address translation with or without `nat`. The host at home may be in either pair of
/// addresses, depending on which side of the router we are, so both count.
#[inline(never)]
pub fn hosts_of(packet: &impl Packet, hasher: &Hasher) -> [u32; 2] {
    if let chosen @ 1.. = packet.host() {
        return [hasher.rekey(chosen.into()); 2];
    }
    let mut hashes = [0u32; 2];
    for nat in [false, true] {
        let ends = packet.endpoints(nat);
        for (hash, address) in hashes.iter_mut().zip([ends.src, ends.dst]) {
            *hash = hash.rotate_left(1) ^ hasher.host(address);
        }
    }
    hashes
}
