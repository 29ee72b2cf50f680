// SPDX-License-Identifier: GPL-2.0

//! What cake's options add above the scheduler: tins, the ACK filter, the estimated rate, and
//! one rate for all of a device's queues.
//!
//! A tin is a class of traffic, chosen by a packet's labels, and has a scheduler of its own. The
//! tins share one shaper and one set of limits, and take turns as cake's do (`turns`), except that a
//! call goes first whichever tin it is in. Unmarked packets stay in the scheduler of the `Shaped`
//! that this layer is laid over, so turning it on or off disturbs no flow of theirs, and a qdisc
//! that uses none of these options does without it.

mod diffserv;
mod meter;
mod passing;
mod queues;
mod sums;
mod turns;

pub use diffserv::{Diffserv, Labels, MAX_TINS};
pub use meter::{Lengths, Meter};
pub use queues::{Common, Word};
pub use sums::Sums;

use super::shaped::charging;
use super::{Config, Next, Scheduler, Shaped};
use crate::sched::acks::AckFilter;
use crate::sched::arith::{count, saturate};
use crate::sched::autorate::Autorate;
use crate::sched::packet::{DropReason, Memory, Packet};
use crate::sched::shaper::{Link, MAX_RATE, MIN_RATE};
use crate::sched::time::Time;
use core::ops::DerefMut;
use passing::{Pass, Passing, CALL_BURST};
use queues::Sharing;
use turns::{Set, Turns};

/// How often each scheduler hears what the others have done.
const BRIEFING_NS: u64 = 5_000_000;

/// What a user can set.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Options {
    /// The tins.
    pub diffserv: Diffserv,
    /// The bits of the firewall's mark that name a tin, from 1.
    pub fwmark: u32,
    /// The ACK filter.
    pub ack_filter: AckFilter,
    /// Whether the shaper's rate follows that at which packets arrive.
    pub autorate: bool,
    /// Whether the device's other queues keep to the shaper's rate together with this one.
    pub shared: bool,
    /// Whether to keep the statistics that only cake has.
    pub metered: bool,
}

impl Options {
    /// Whether they ask for anything that needs `Tins`.
    pub fn need_tins(&self) -> bool {
        let fwmark = self.fwmark;
        *self
            != Self {
                fwmark,
                ..Self::default()
            }
    }
}

struct Tin<S> {
    /// `None` for the tin of unmarked packets, and for those that the mode lacks.
    own: Option<S>,
    meter: Meter,
    /// As much of `Tins::sent` as its scheduler knows of.
    known: u32,
}

/// The layer. Every method takes the `Shaped` that it lies over, which must always be the same.
pub struct Tins<S> {
    options: Options,
    tins: [Tin<S>; MAX_TINS],
    by_dscp: [u8; 64],
    turns: Turns,
    /// The tins that hold packets, and the packets and memory in all of them.
    busy: Set,
    packets: u32,
    memory: u64,
    peak_memory: u64,
    /// Bytes sent on the link. It wraps.
    sent: u32,
    next_briefing_ns: u64,
    passing: Passing,
    autorate: Autorate,
    sharing: Option<Sharing>,
    lengths: Lengths,
}

impl<S> Default for Tins<S> {
    /// One tin.
    #[inline(always)]
    fn default() -> Self {
        Self {
            options: Options::default(),
            tins: [const { Tin::EMPTY }; MAX_TINS],
            by_dscp: [0; 64],
            turns: Turns::default(),
            busy: Set::default(),
            packets: 0,
            memory: 0,
            peak_memory: 0,
            sent: 0,
            next_briefing_ns: 0,
            passing: Passing::default(),
            autorate: Autorate::default(),
            sharing: None,
            lengths: Lengths::default(),
        }
    }
}

impl<S> Tin<S> {
    const EMPTY: Self = Self {
        own: None,
        meter: Meter::ZERO,
        known: 0,
    };

    #[inline(always)]
    fn scheduler<'a>(&'a mut self, unmarked: &'a mut S) -> &'a mut S {
        self.own.as_mut().unwrap_or(unmarked)
    }
}

impl<P: Packet, M: Memory, S: DerefMut<Target = Scheduler<P, M>>> Tins<S> {
    /// Gives an unused layer its tins, with schedulers from `make`. `start` or `configure` must
    /// come before the first packet.
    pub fn fill<E>(
        &mut self,
        diffserv: Diffserv,
        mut make: impl FnMut() -> Result<S, E>,
    ) -> Result<(), E> {
        self.options.diffserv = diffserv;
        for (dscp, tin) in self.by_dscp.iter_mut().enumerate() {
            *tin = diffserv.tin(dscp as u8) as u8;
        }
        for (index, tin) in self.tins.iter_mut().enumerate().take(diffserv.tins()) {
            if index != diffserv.tin(0) {
                tin.own = Some(make()?);
            }
        }
        Ok(())
    }

    /// The tin for a packet. The firewall's mark comes first, then the priority, then the DSCP.
    #[inline(always)]
    pub fn choose(&self, labels: Labels) -> usize {
        let Options {
            diffserv, fwmark, ..
        } = self.options;
        let by_dscp = self.by_dscp[usize::from(labels.dscp % 64)].into();
        if labels.mark & fwmark | labels.class == 0 {
            return by_dscp;
        }
        let mark = (labels.mark & fwmark).wrapping_shr(fwmark.trailing_zeros());
        let named = |number: u32| {
            Some(number.wrapping_sub(1) as usize).filter(|&tin| tin < diffserv.tins())
        };
        named(mark).or(named(labels.class)).unwrap_or(by_dscp)
    }

    /// As `Shaped::enqueue`, into a tin that `choose` gave.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        base: &mut Shaped<S>,
        now_ns: u64,
        (tin, hash): (usize, u32),
        packet: P,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        if self.options.autorate {
            self.follow_rate(base, now_ns, packet.size(), drop);
        }
        if self.packets == 0 {
            base.shaper.wake(now_ns);
        }
        if !self.busy.has(tin) {
            self.turns.wake(now_ns, tin);
        }
        let size = packet.size();
        let drop = &mut charging(&mut base.shaper, drop);
        let lost = if self.options.ack_filter.may_apply(size) {
            self.admit_and_thin(&mut base.scheduler, now_ns, (tin, hash), packet, drop)
        } else {
            self.with(&mut base.scheduler, tin, |scheduler| {
                scheduler.enqueue(now_ns, hash, packet, &mut *drop)
            })
        };
        if self.options.metered {
            self.tins[tin % MAX_TINS].meter.arrived(size);
            self.peak_memory = self.peak_memory.max(self.memory);
        }
        let over = self.is_over_limit(base.scheduler.config());
        lost | (over && self.shed(&mut base.scheduler, Some((tin, hash)), drop))
    }

    #[inline(never)]
    fn admit_and_thin(
        &mut self,
        unmarked: &mut S,
        now_ns: u64,
        (tin, hash): (usize, u32),
        packet: P,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        let filter = self.options.ack_filter;
        let trigger = filter.trigger(&packet);
        let (lost, redundant) = self.with(unmarked, tin, |scheduler| {
            let lost = scheduler.enqueue(now_ns, hash, packet, &mut *drop);
            let thin = |trigger| scheduler.thin(hash, |queue| filter.thin(trigger, queue));
            (lost, trigger.as_ref().and_then(thin))
        });
        if let Some(ack) = redundant {
            count(&mut self.tins[tin % MAX_TINS].meter.ack_drops);
            drop(ack, DropReason::Redundant);
        }
        lost
    }

    /// As `Shaped::dequeue`. `common` is used only if the rate is shared.
    #[inline(always)]
    pub fn dequeue(
        &mut self,
        base: &mut Shaped<S>,
        now_ns: u64,
        common: &impl Common,
        drop: &mut impl FnMut(P, DropReason),
    ) -> Next<P> {
        if let Some(until) = base.shaper.wait_until(now_ns) {
            return Next::Wait(until);
        }
        if now_ns >= self.next_briefing_ns {
            self.brief(&mut base.scheduler, now_ns, common);
        }
        let (mut waiting, mut release_ns) = (self.busy, u64::MAX);
        if let Some(turn_ns) = self.sharing.as_ref().map(Sharing::turn_ns) {
            if turn_ns > now_ns {
                waiting = self.calls_before_turn(&mut base.scheduler, now_ns, common);
                if waiting.is_empty() {
                    return Next::Wait(turn_ns);
                }
                release_ns = turn_ns;
            }
        }
        while let Some(in_turn) = self.turns.next(now_ns, waiting) {
            let call = self.call(&mut base.scheduler, now_ns, waiting);
            let (tin, pass) = match call {
                Some((tin, pass)) if tin != in_turn => (tin, Some(pass)),
                _ => (in_turn, None),
            };
            let packet = self.with(&mut base.scheduler, tin, |scheduler| {
                scheduler.dequeue_as::<false>(now_ns, charging(&mut base.shaper, &mut *drop))
            });
            if let Some(packet) = packet {
                self.charge(base, now_ns, tin, pass, &packet);
                if let Some(sharing) = &mut self.sharing {
                    sharing.sent(now_ns, common, &mut base.shaper);
                }
                return Next::Packet(packet);
            }
            // It is holding its packets back, which must not hold up the others.
            release_ns = release_ns.min(self.scheduler(&base.scheduler, tin).next_release_ns());
            waiting.put(tin, false);
        }
        base.shaper.held(now_ns);
        Next::Wait(release_ns)
    }

    /// The tins with a call that need not wait for this queue's turn. Flows on trial do wait, or
    /// transfers over UDP would race each other for the reserve.
    #[inline(never)]
    fn calls_before_turn(&mut self, unmarked: &mut S, now_ns: u64, common: &impl Common) -> Set {
        let mut calls = Set::default();
        if (self.sharing.as_ref()).is_some_and(|it| it.has_room(now_ns, common, CALL_BURST)) {
            for tin in self.busy {
                let scheduler = self.scheduler_mut(unmarked, tin);
                calls.put(tin, scheduler.has_call_waiting(now_ns, false));
            }
        }
        calls
    }

    /// The most urgent tin with a call that may go out of turn.
    #[inline(always)]
    fn call(&mut self, unmarked: &mut S, now_ns: u64, waiting: Set) -> Option<(usize, Pass)> {
        if !waiting.has_several() {
            return None;
        }
        self.find_call(unmarked, now_ns, waiting)
    }

    #[inline(never)]
    fn find_call(&mut self, unmarked: &mut S, now_ns: u64, waiting: Set) -> Option<(usize, Pass)> {
        let mut first = |pass| {
            let mut tins = self.passing.allows(pass).then_some(waiting)?;
            let tin = tins.find(|&tin| {
                (self.scheduler_mut(unmarked, tin)).has_call_waiting(now_ns, pass == Pass::Trial)
            });
            Some((tin?, pass))
        };
        first(Pass::Call).or_else(|| first(Pass::Trial))
    }

    #[inline(always)]
    fn charge(
        &mut self,
        base: &mut Shaped<S>,
        now_ns: u64,
        tin: usize,
        pass: Option<Pass>,
        packet: &P,
    ) {
        let segments = packet.segments();
        let size = base.shaper.sent(now_ns, segments);
        if self.scheduler_mut(&mut base.scheduler, tin).take_final() {
            base.shaper.make_up();
        }
        self.turns.sent(now_ns, tin, size);
        (self.passing).sent(size, pass, base.scheduler.config().reserve);
        self.sent = self.sent.wrapping_add(packet.size());
        let tin = &mut self.tins[tin % MAX_TINS];
        tin.known = tin.known.wrapping_add(packet.size());
        if self.options.metered {
            self.lengths.sent(base.shaper.link(), segments);
            (tin.meter).waited(Time::at(now_ns).since(packet.note().arrival));
        }
    }

    /// Runs `action` on a tin's scheduler, and keeps the totals.
    #[inline(always)]
    fn with<R>(
        &mut self,
        unmarked: &mut S,
        tin: usize,
        action: impl FnOnce(&mut Scheduler<P, M>) -> R,
    ) -> R {
        let scheduler = self.tins[tin % MAX_TINS].scheduler(unmarked);
        self.packets -= scheduler.held().packets;
        self.memory -= scheduler.memory();
        let result = action(scheduler);
        self.packets += scheduler.held().packets;
        self.memory += scheduler.memory();
        self.busy.put(tin, scheduler.held().packets != 0);
        result
    }

    /// Tells each scheduler of the rest of the link.
    #[cold]
    fn brief(&mut self, unmarked: &mut S, now_ns: u64, common: &impl Common) {
        self.next_briefing_ns = now_ns + BRIEFING_NS;
        let tins = self.options.diffserv.tins();
        let mut calls: u64 = (self.tins.iter_mut().take(tins))
            .map(|tin| tin.scheduler(unmarked).calls(now_ns))
            .sum();
        if let Some(sharing) = &mut self.sharing {
            self.sent = self.sent.wrapping_add(sharing.others_sent(common));
            calls = sharing.all_calls(now_ns, common, calls);
        }
        for tin in self.tins.iter_mut().take(tins) {
            let others = self.sent.wrapping_sub(tin.known);
            tin.known = self.sent;
            let scheduler = tin.scheduler(unmarked);
            scheduler.others_sent(others);
            let own = scheduler.calls(now_ns);
            scheduler.set_calls_elsewhere(calls.saturating_sub(own));
        }
    }

    fn is_over_limit(&self, config: &Config) -> bool {
        self.packets > config.limit || self.memory > config.memlimit.into()
    }

    /// Drops from the fullest tins until the limits hold. Returns whether the `arriving` flow, given
    /// by its tin and its hash, lost a packet.
    #[inline(never)]
    fn shed(
        &mut self,
        unmarked: &mut S,
        arriving: Option<(usize, u32)>,
        drop: &mut impl FnMut(P, DropReason),
    ) -> bool {
        let mut lost = false;
        while self.is_over_limit(unmarked.config()) {
            let too_many = self.packets > unmarked.config().limit;
            let fullest = self.busy.max_by_key(|&tin| {
                let scheduler = self.scheduler(unmarked, tin);
                match too_many {
                    true => scheduler.held().packets.into(),
                    false => scheduler.memory(),
                }
            });
            let Some(tin) = fullest else { break };
            let mut drop = |packet: P, reason| {
                lost |= arriving == Some((tin, packet.note().key));
                drop(packet, reason);
            };
            if !self.with(unmarked, tin, |scheduler| scheduler.shed_one(&mut drop)) {
                break;
            }
        }
        lost
    }

    #[inline(never)]
    fn follow_rate(
        &mut self,
        base: &mut Shaped<S>,
        now_ns: u64,
        size: u32,
        drop: &mut impl FnMut(P, DropReason),
    ) {
        if let Some(rate) = self.autorate.arrived(now_ns, size) {
            let link = Link {
                rate: rate.clamp(MIN_RATE, MAX_RATE),
                ..*base.shaper.link()
            };
            base.configure(now_ns, *base.scheduler.config(), link, drop);
            self.follow(base, now_ns, drop);
        }
    }

    /// Lays the layer over an empty `Shaped`, whose settings its schedulers were made with.
    pub fn start(&mut self, base: &Shaped<S>, now_ns: u64, options: Options) {
        self.autorate = Autorate::new(now_ns, base.shaper.link().rate);
        self.set_options(options);
        self.set_rate(now_ns, base.scheduler.config());
    }

    fn set_options(&mut self, options: Options) {
        self.options = Options {
            diffserv: self.options.diffserv,
            ..options
        };
    }

    fn set_rate(&mut self, now_ns: u64, config: &Config) {
        let shared = self.options.shared && config.rate != 0;
        (self.turns).set_rate(now_ns, self.options.diffserv, config.rate, shared);
        if shared {
            self.sharing
                .get_or_insert_with(Sharing::default)
                .set_rate(config);
        } else {
            self.sharing = None;
        }
    }

    /// Changes every option but `diffserv`, and takes on the settings of the `Shaped`, whose link
    /// was `old` until now. Drops what no longer fits.
    pub fn configure(
        &mut self,
        base: &mut Shaped<S>,
        now_ns: u64,
        (options, old): (Options, &Link),
        drop: &mut impl FnMut(P, DropReason),
    ) {
        let link = base.shaper.link();
        if link.raw != old.raw {
            self.lengths = Lengths::default();
        }
        if link.rate != old.rate || !(options.autorate && self.options.autorate) {
            self.autorate = Autorate::new(now_ns, link.rate);
        }
        self.set_options(options);
        self.follow(base, now_ns, drop);
    }

    #[inline(never)]
    fn follow(&mut self, base: &mut Shaped<S>, now_ns: u64, drop: &mut impl FnMut(P, DropReason)) {
        let config = *base.scheduler.config();
        let drop = &mut charging(&mut base.shaper, drop);
        for scheduler in self.in_use().filter_map(|tin| tin.own.as_mut()) {
            scheduler.configure(config, drop);
        }
        self.set_rate(now_ns, &config);
        self.recount(&base.scheduler);
        self.shed(&mut base.scheduler, None, drop);
    }

    fn in_use(&mut self) -> impl Iterator<Item = &mut Tin<S>> {
        self.tins.iter_mut().take(self.options.diffserv.tins())
    }

    fn recount(&mut self, unmarked: &S) {
        (self.packets, self.memory) = (0, 0);
        for tin in 0..self.options.diffserv.tins() {
            let scheduler = self.scheduler(unmarked, tin);
            let (packets, memory) = (scheduler.held().packets, scheduler.memory());
            self.packets += packets;
            self.memory += memory;
            self.busy.put(tin, packets != 0);
        }
    }

    /// Empties these tins for good. An unused `heir` with the same tins takes over their packets,
    /// flows and counters. Otherwise the packets join the unmarked ones, since their labels may
    /// have been washed off, and the counters are added to `past`.
    #[inline(never)]
    pub fn hand_over(
        &mut self,
        base: &mut Shaped<S>,
        now_ns: u64,
        heir: Option<&mut Self>,
        past: &mut Sums,
        drop: &mut impl FnMut(P, DropReason),
    ) {
        if let Some(heir) = heir.filter(|heir| heir.options.diffserv == self.options.diffserv) {
            for (old, new) in self.in_use().zip(&mut heir.tins) {
                new.meter = old.meter;
                if let (Some(old), Some(new)) = (&mut old.own, &mut new.own) {
                    new.take_over(now_ns, old);
                }
            }
            (heir.lengths, heir.peak_memory) = (self.lengths, self.peak_memory);
            return;
        }
        let drop = &mut charging(&mut base.shaper, drop);
        for tin in self.in_use() {
            past.ack_drops = past.ack_drops.wrapping_add(tin.meter.ack_drops);
            if let Some(scheduler) = &mut tin.own {
                scheduler.purge(|packet| {
                    (base.scheduler).enqueue(now_ns, packet.note().key, packet, &mut *drop);
                });
                past.add_events(&scheduler.stats(now_ns));
            }
        }
    }

    /// Gives up every packet.
    pub fn purge(&mut self, base: &mut Shaped<S>, mut take: impl FnMut(P)) {
        for tin in self.busy {
            self.with(&mut base.scheduler, tin, |tin| tin.purge(&mut take));
        }
    }

    /// The number of packets held.
    pub fn packets(&self) -> u32 {
        self.packets
    }

    /// A tin's scheduler, given that of the `Shaped`.
    #[inline(always)]
    pub fn scheduler<'a>(&'a self, unmarked: &'a S, tin: usize) -> &'a S {
        self.tins[tin % MAX_TINS].own.as_ref().unwrap_or(unmarked)
    }

    /// Likewise, for its statistics.
    pub fn scheduler_mut<'a>(&'a mut self, unmarked: &'a mut S, tin: usize) -> &'a mut S {
        self.tins[tin % MAX_TINS].scheduler(unmarked)
    }

    /// What has passed through a tin.
    pub fn meter(&self, tin: usize) -> &Meter {
        &self.tins[tin % MAX_TINS].meter
    }

    /// The lengths of the packets sent.
    pub fn lengths(&self) -> &Lengths {
        &self.lengths
    }

    /// The most memory that packets have held, in bytes.
    pub fn peak_memory(&self) -> u32 {
        saturate(self.peak_memory)
    }

    /// The link's rate in bytes per second: the estimate, or else the one that was set.
    pub fn capacity(&self) -> u64 {
        self.autorate.capacity()
    }
}
