// SPDX-License-Identifier: GPL-2.0

//! The reserve: the part of the link in which protected flows go first.
//!
//! Each byte that the link sends, for anyone, adds its percentage to a pool of credit, so the
//! link's rate need not be known. Hosts that fit in the reserve draw on the pool first, and the
//! others get what is left. Either way it is shared out among hosts, and then among a host's
//! flows. A flow saves only a little, so what a small one does not use goes to the larger. A flow
//! with credit is served out of turn, and pays for every byte that it sends while others wait.

use super::habit::Queueing;
use super::handover::Handover;
use super::load::Load;
use super::params::*;
use super::seats::{Hosts, SeatId, Seating, Seats};
use crate::sched::arith::bits;
use crate::sched::confucius::diffserv::MAX_TINS;
use crate::sched::confucius::key::FlowId;
use crate::sched::time::{Ticks, Time};

#[derive(Clone, Copy)]
pub struct Seat {
    flow: u16,
    /// Its weight when credit is shared out.
    weight: u8,
    /// The epoch in which it last sent.
    seen: u32,
    credit: i32,
    /// The most credit that it can save.
    depth: i32,
    /// Bytes sent in an epoch, smoothed.
    rate: u32,
    handover: Handover,
}

struct Row([Seat; SEATS]);

impl Default for Row {
    /// A constant is copied straight to where it is wanted; anything else goes by way of the stack. So
    /// does this, under some layouts of `Reserve`: the test `stack_frames` tells.
    #[inline(always)]
    fn default() -> Self {
        const { Self([Seat::EMPTY; SEATS]) }
    }
}

impl Seat {
    const EMPTY: Self = Self {
        flow: 0,
        weight: 0,
        seen: 0,
        credit: 0,
        depth: 0,
        rate: 0,
        handover: Handover::NONE,
    };
}

/// What the reserve needs to know of a flow at the end of an epoch.
pub struct Claim {
    /// Whether it has shown frames, and is not just on trial.
    pub is_call: bool,
    pub queueing: Queueing,
    pub is_stream: bool,
    pub tin: usize,
    /// Whether that is the one for traffic that can wait.
    pub is_humble: bool,
    /// Whether the AQM has signalled it lately.
    pub signalled: bool,
    /// Whether it sent as little as voice or a game does, in small packets.
    pub is_light: bool,
    /// Bytes sent in an epoch, smoothed, and those that arrived in the last.
    pub rate: u32,
    pub arrived: u32,
}

impl Claim {
    /// The credit that it may save. Savings are for a call's frames: in a transfer's hands they would
    /// only keep others waiting.
    fn depth(&self) -> i32 {
        let rate = self.rate.min(MAX_GRANT);
        let full = BURST + rate / FRAME_PART;
        (match self.queueing {
            Queueing::Long => LEAST_BURST,
            Queueing::Unknown if !self.is_call => full.min(LEAST_BURST + rate),
            _ => full,
        }) as i32
    }
}

/// Why a protected flow is served out of turn.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grant {
    Credit,
    Handover,
}

/// The protected flows that may be served out of turn at a moment.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scope {
    /// It is this tin's turn. Those of other tins may pass it only if they are more than on trial:
    /// any UDP at a modest rate begins there, and would undo the tins' shares. Nor may
    /// what may be a transfer, and has been marked as able to wait.
    Tin(usize),
    /// Data is being held on ingress.
    Metered,
    /// It is another queue's turn. Only calls pass that, and only within the reserve.
    Early,
}

#[derive(Default)]
pub struct Reserve {
    seats: Row,
    seating: Seating,
    calls: Seats,
    streams: Seats,
    light: Seats,
    /// Those in the tin for traffic that can wait.
    humble: Seats,
    /// Those that have shown that they keep a short queue.
    proven: Seats,
    tins: [Seats; MAX_TINS],
    /// Those that keep a long queue, and those that have needed the AQM and look like a torrent's peers.
    doubtful: Seats,
    /// Those whose host also sends datagrams in bulk, as found in this epoch (if looked for) and in the last.
    beside_bulk: (Option<Seats>, Seats),
    /// Transfers, those that may well be, and those whose host wants more than the whole reserve.
    oversized: Seats,
    /// Those that are more than on trial and have a handover left, and those of them that may still use it in their epoch.
    entitled: Seats,
    solvent: Seats,
    /// Those that hold packets.
    waiting: Seats,
    /// Those that have run empty with credit to spare, in their present epoch.
    drained: Seats,
    /// Those with credit.
    funded: Seats,
    /// Those that have run out of it, in their present epoch and in their last.
    short: Seats,
    was_short: Seats,
    /// The seat that was served last, so that they take turns.
    last: SeatId,
    pool: u32,
    /// What the device's other queues have spent, and the pool has yet to pay for.
    owed: u32,
    /// The link's byte count when the pool was last filled.
    counted: u32,
    /// The count before which sharing out is not worth the work.
    due: u32,
    /// The reserve in 256ths of the link.
    part: u32,
    /// The bytes that the link can send in an epoch, or 0 until it has been seen full.
    capacity: u32,
    /// The reserve's part of them.
    room: u32,
}

impl Reserve {
    fn seat(&mut self, seat: SeatId) -> &mut Seat {
        &mut self.seats.0[usize::from(seat) % SEATS]
    }

    fn seen(&self, seat: SeatId) -> &Seat {
        &self.seats.0[usize::from(seat) % SEATS]
    }

    fn on_trial(&self) -> Seats {
        Seats(self.seating.taken.0 & !self.calls.0)
    }

    /// The order in which flows get credit and spend it.
    fn tiers(&self) -> [Seats; 4] {
        let (calls, trials, last) = (self.calls.0, self.on_trial().0, self.oversized.0);
        [calls & !last, trials & !last, calls & last, trials & last].map(Seats)
    }

    pub fn set_percent(&mut self, percent: u32) {
        self.part = percent * 256 / 100;
    }

    /// Whether no flow is protected.
    pub fn is_empty(&self) -> bool {
        self.seating.taken.0 == 0
    }

    pub fn is_idle(&self) -> bool {
        self.waiting.0 == 0
    }

    pub fn set_waiting(&mut self, seat: SeatId, waiting: bool) {
        self.waiting.set(seat, waiting);
        if !waiting && self.funded.has(seat) {
            self.drained.set(seat, true);
        }
    }

    /// The number of protected flows in a tin.
    pub fn flows(&self, tin: usize) -> u32 {
        (self.seating.taken.0 & self.tins[tin % MAX_TINS].0).count_ones()
    }

    /// Whether a flow has lately wanted more than its part.
    pub fn is_short(&self, seat: SeatId) -> bool {
        self.short.has(seat) || self.was_short.has(seat)
    }

    /// Whether so many `bytes` in an epoch fit in the reserve, as any do until the link has been full.
    pub fn has_room_for(&self, bytes: u32) -> bool {
        self.capacity == 0 || bytes <= self.room
    }

    /// The most bytes that a flow can send in an epoch without having sped up.
    pub fn most_usual(&self, seat: SeatId) -> u32 {
        self.seen(seat).handover.most_usual()
    }

    /// Whether any flow is handing bandwidth over.
    pub fn is_handing_over(&self) -> bool {
        (self.short.0 | self.was_short.0) & self.entitled.0 != 0
    }

    /// Whether a flow whose oldest packet has `waited` has no standing queue of its own making.
    pub fn has_no_queue(&self, seat: SeatId, waited: Ticks) -> bool {
        self.drained.has(seat) || waited < self.patience(seat)
    }

    /// The wait that the AQM leaves to a flow because others squeeze it.
    pub fn patience(&self, seat: SeatId) -> Ticks {
        match self.is_short(seat) && Seats(self.calls.0 | self.proven.0).has(seat) {
            true => self.seen(seat).handover.patience(),
            false => 0,
        }
    }

    /// Finds a seat for a flow, and also gives the flow that had it, if any. A call may take the
    /// seat of a flow on trial, or of a host that has many more. Its `hosts` are dear to look up.
    pub fn take_seat(
        &mut self,
        flow: FlowId,
        is_call: bool,
        hosts: impl FnOnce() -> Hosts,
    ) -> Option<(SeatId, Option<FlowId>)> {
        let free = Seats(!self.seating.taken.0).iter().next();
        let hosts = (free.is_some() || is_call).then(hosts)?;
        let seat = match free.or(self.on_trial().iter().next()) {
            Some(seat) => seat,
            None => self.seating.seat_of_a_crowd(hosts)?,
        };
        let evicted = free.is_none().then_some(self.seen(seat).flow.into());
        self.leave_seat(seat);
        let united = self.seating.united_by(hosts);
        if self.exceeds_reserve(united) {
            self.oversized.0 |= united.0;
        }
        self.seating.take(seat, hosts);
        self.seat(seat).flow = flow as u16;
        Some((seat, evicted))
    }

    #[inline(never)]
    pub fn leave_seat(&mut self, seat: SeatId) {
        for seats in [
            &mut self.seating.taken,
            &mut self.calls,
            &mut self.doubtful,
            &mut self.oversized,
            &mut self.entitled,
            &mut self.solvent,
            &mut self.waiting,
            &mut self.funded,
            &mut self.short,
            &mut self.was_short,
        ] {
            seats.set(seat, false);
        }
        *self.seat(seat) = Seat::EMPTY;
    }

    /// The bytes that these seats send in an epoch, each counted up to `most`.
    #[inline(never)]
    fn load(&self, seats: Seats, most: u32) -> u32 {
        let rate = |seat| self.seen(seat).rate.min(most);
        seats.iter().map(rate).sum()
    }

    /// The bytes that calls send in an epoch, but for those that may be transfers.
    pub fn call_load(&self) -> u32 {
        let known = (self.calls.0 | self.proven.0) & self.seating.taken.0;
        self.load(Seats(known & !self.doubtful.0), MAX_GRANT)
    }

    fn exceeds_reserve(&self, seats: Seats) -> bool {
        !self.has_room_for(self.load(seats, MAX_GRANT))
    }

    /// Closes a seated flow's epoch. Returns whether its host has more flows that are not light than an app would.
    pub fn renew(&mut self, seat: SeatId, claim: &Claim, epoch: u32, had_room: bool) -> bool {
        let short = self.short.has(seat);
        self.short.set(seat, false);
        self.drained.set(seat, false);
        self.was_short.set(seat, short);
        self.calls.set(seat, claim.is_call);
        let is_transfer = claim.queueing == Queueing::Long;
        self.streams.set(seat, claim.is_stream);
        self.light.set(seat, claim.is_light);
        self.humble.set(seat, claim.is_humble);
        self.proven.set(seat, claim.queueing == Queueing::Short);
        for (tin, seats) in self.tins.iter_mut().enumerate() {
            seats.set(seat, tin == claim.tin);
        }
        let rate = claim.rate.clamp(1, MAX_GRANT);
        self.seat(seat).rate = rate;

        // A host's flows on trial do not count against its calls.
        let kind = if claim.is_call {
            self.calls
        } else {
            self.on_trial()
        };
        let host = Seats(self.seating.host_of(seat).0 & kind.0);
        let related = self.seating.related(self.seating.hosts(seat)).0;
        // A peer that passes for a call keeps a short queue only because it goes first.
        let is_suspect = related & self.beside_bulk.1 .0 != 0;
        let is_in_crowd = (related & !self.light.0).count_ones() > APP_FLOWS;
        let is_peer = is_suspect || is_in_crowd;
        (self.doubtful).set(seat, is_transfer || (is_peer && claim.signalled));
        // What a squeezed host sends says nothing of what it wants.
        let is_oversized = is_transfer
            || is_suspect
            || (short && self.oversized.has(seat))
            || self.exceeds_reserve(host);
        self.oversized.set(seat, is_oversized);
        // A host's weight is divided among its flows, of which a slower one counts only in part.
        let weigh = |seats| HOST_WEIGHT * rate / self.load(seats, rate).max(rate);
        let (weight, part_of_burst) = (weigh(host), weigh(Seats(related & kind.0)));

        let own = self.seat(seat);
        (own.weight, own.seen, own.depth) = (weight as u8, epoch, claim.depth());
        own.credit = own.credit.min(own.depth);
        own.handover.follow_sender(claim.arrived, short);
        own.handover.close_epoch(claim.rate, had_room, short);
        if is_transfer {
            own.handover = Handover::NONE;
        }
        if had_room {
            // In part, or a torrent that has the link to itself would have a burst for each peer.
            own.credit = (own.credit).max(own.depth / HOST_WEIGHT as i32 * part_of_burst as i32);
        }
        let is_known = claim.is_call || claim.queueing == Queueing::Short;
        let (funded, entitled) = (own.credit > 0, is_known && !own.handover.is_spent());
        self.funded.set(seat, funded);
        self.entitled.set(seat, entitled);
        self.solvent.set(seat, entitled);
        is_in_crowd
    }

    /// Notes a flow of datagrams that is bulk. Its `hosts` are dear to look up, so one counts in an epoch.
    pub fn note_bulk(&mut self, hosts: impl FnOnce() -> Hosts) {
        if self.beside_bulk.0.is_none() {
            self.beside_bulk.0 = Some(self.seating.related(hosts()));
        }
    }

    /// Learns how much the link can send in an epoch: the `shaped` bytes, or without a shaper what it
    /// sends when it is full.
    pub fn measure(&mut self, link: &Load, shaped: u32) {
        self.beside_bulk.1 = self.beside_bulk.0.take().unwrap_or_default();
        self.capacity = match link.ran_dry {
            _ if shaped > 0 => shaped,
            true if self.capacity == 0 => 0,
            true => self.capacity.max(link.bytes),
            false => link.bytes,
        };
        self.room = (self.capacity >> 8) * self.part;
    }

    /// Adds what the link has sent, up to its byte count `served`, to the pool, and shares that out.
    #[inline(never)]
    pub fn share_out(&mut self, served: u32) {
        let sent = served.wrapping_sub(core::mem::replace(&mut self.counted, served));
        self.pool += (sent.min(MAX_GRANT - 1) * self.part) >> 8;
        let paid = self.pool.min(self.owed);
        (self.pool, self.owed) = (self.pool - paid, self.owed - paid);
        let mut wanting = 0;
        for tier in self.tiers() {
            wanting = self.fill(tier);
            if wanting > 0 {
                break;
            }
        }
        self.pool = self.pool.min(if wanting > 0 { MAX_GRANT } else { BURST });
        self.due = served.wrapping_add(wanting * LEAST_GRANT);
    }

    /// Notes bytes that calls on the device's other queues have taken from the reserve.
    pub fn spent_elsewhere(&mut self, bytes: u32) {
        self.owed = self.owed.saturating_add(bytes).min(BURST);
    }

    fn share_out_if_due(&mut self, served: u32) {
        if served.wrapping_sub(self.due) as i32 > 0 {
            self.share_out(served);
        }
    }

    /// Shares the pool among a tier's flows. Returns how many of them could take more.
    #[inline(never)]
    fn fill(&mut self, tier: Seats) -> u32 {
        let wants = |seat: &Seat| u32::from(seat.weight) * u32::from(seat.credit < seat.depth);
        let weights: u32 = tier.iter().map(|seat| wants(self.seen(seat))).sum();
        let Some(unit) = self.pool.checked_div(weights) else {
            return 0;
        };
        let mut wanting = 0;
        for id in tier.iter() {
            let seat = self.seat(id);
            let grant = (unit * wants(seat)).min((seat.depth - seat.credit).max(0) as u32);
            seat.credit += grant as i32;
            wanting += u32::from(wants(seat) > 0);
            let funded = seat.credit > 0;
            self.funded.set(id, funded);
            self.pool -= grant;
        }
        wanting
    }

    /// The flow within `scope` that should be served out of turn, at the link's byte count `served`:
    /// on credit, or if it `may_hand_over`, beyond.
    pub fn next(
        &mut self,
        now: Time,
        served: u32,
        (scope, may_hand_over): (Scope, bool),
        waited: impl Fn(FlowId) -> Option<Ticks>,
        is_alone: impl FnOnce(FlowId) -> bool,
    ) -> Option<(FlowId, Grant)> {
        let calls = self.calls.0;
        let among = self.waiting.0
            & match scope {
                Scope::Tin(tin) => {
                    let urgent =
                        (calls | self.light.0 | self.proven.0) & !(self.humble.0 & self.doubtful.0);
                    self.tins[tin % MAX_TINS].0 | urgent
                }
                Scope::Metered => u32::MAX,
                Scope::Early => calls,
            };
        let (seat, grant) = match self.next_funded(among, served, is_alone) {
            Some(seat) => (seat, Grant::Credit),
            None if scope == Scope::Early || !may_hand_over => return None,
            None => (self.next_late(among, now, waited)?, Grant::Handover),
        };
        // One that wants more than the reserve gives its turn to one that fits, and has only just run
        // out of credit. A call that has just begun has saved none.
        let modest = among & !self.oversized.0 & !self.was_short.0;
        let (seat, grant) = match self
            .in_turn(modest)
            .next()
            .filter(|_| self.oversized.has(seat))
        {
            Some(other) => (other, Grant::Handover),
            None => (seat, grant),
        };
        Some((self.seen(seat).flow.into(), grant))
    }

    /// The next of these seats that has credit. Light flows come first, or a video's saved credit would
    /// silence them for seconds when the link collapses. Then come the tiers in their order.
    /// What may be a transfer counts only if it `is_alone`, with no other host's flows waiting: its own
    /// host may well favour the call inside it, but the others owe it no more than cake would give.
    #[inline(always)]
    fn next_funded(
        &mut self,
        among: u32,
        served: u32,
        is_alone: impl FnOnce(FlowId) -> bool,
    ) -> Option<SeatId> {
        let starved = among & !self.funded.0 != 0;
        if starved {
            self.share_out_if_due(served);
        }
        let mut ready = among & self.funded.0;
        let transfer = Seats(ready & self.doubtful.0).iter().next();
        if transfer.is_some_and(|seat| !is_alone(self.seen(seat).flow.into())) {
            ready &= !self.doubtful.0;
        }
        let mut first = ready & self.light.0;
        for tier in self.tiers() {
            if first == 0 {
                first = ready & tier.0;
            }
        }
        self.in_turn(first).next()
    }

    /// The next of these seats whose handover lets it send.
    fn next_late(
        &mut self,
        among: u32,
        now: Time,
        waited: impl Fn(FlowId) -> Option<Ticks>,
    ) -> Option<SeatId> {
        self.in_turn(among & self.solvent.0).find(|&id| {
            let steady = self.streams.has(id);
            let seat = self.seat(id);
            waited(seat.flow.into()).is_some_and(|delay| seat.handover.is_due(now, delay, steady))
        })
    }

    /// The seats in `mask`, from the one after the last served.
    fn in_turn(&self, mask: u32) -> impl Iterator<Item = SeatId> {
        let first = self.last + 1;
        bits(mask.rotate_right(first.into()))
            .map(move |seat| (seat as SeatId + first) % SEATS as u8)
    }

    /// Charges a flow for a packet that it has sent while others waited.
    pub fn charge(&mut self, id: SeatId, size: u32, grant: Option<Grant>, served: u32) {
        self.last = id % SEATS as u8;
        if grant == Some(Grant::Handover) {
            let has_more = self.seat(id).handover.spend(size);
            self.solvent.set(id, has_more);
        } else {
            let seat = self.seat(id);
            let size = size.min(MAX_GRANT) as i32;
            seat.credit = (seat.credit - size).max(-MAX_DEBT.max(size));
        }
        if self.seen(id).credit <= 0 {
            self.funded.set(id, false);
            self.share_out_if_due(served);
            // Credit that is spent as it comes in is a shortage too.
            if self.seen(id).credit < size as i32 {
                self.short.set(id, true);
            }
        }
    }

    /// Frees the seats of flows that have fallen silent, and gives each of those to `evict`.
    pub fn evict_absent(&mut self, epoch: u32, mut evict: impl FnMut(FlowId)) {
        for seat in Seats(self.seating.taken.0 & !self.waiting.0).iter() {
            if epoch.wrapping_sub(self.seen(seat).seen) > ABSENT {
                evict(self.seen(seat).flow.into());
                self.leave_seat(seat);
            }
        }
    }

    /// Frees all seats but these, each with its flow, which is empty.
    pub fn keep_only(&mut self, kept: impl Iterator<Item = (SeatId, FlowId)>) {
        let mut others = self.seating.taken;
        for (seat, flow) in kept {
            self.seat(seat).flow = flow as u16;
            others.set(seat, false);
        }
        others.iter().for_each(|seat| self.leave_seat(seat));
        self.waiting = Seats::default();
    }
}
