// SPDX-License-Identifier: GPL-2.0

//! Joins the scheduler, the shaper and the tins to the kernel's packets. The qdiscs `confucius` and
//! `cake` are this, each behind its own options and statistics.

use crate::qdisc::bindings::{self as uapi, tc_confucius_flow_stats};
use crate::qdisc::{self, ClassView, Error, KernelMemory, Ledger, Next, Owned, Skb};
use crate::sched::confucius::tins::{self, Diffserv, Sums};
use crate::sched::confucius::{self, Config, Shaped};
use crate::sched::flowkey::Hasher;
use crate::sched::packet::{DropReason, Held, Packet, Queue};
use crate::sched::shaper::Shaper;
use crate::settings::{Isolation, Settings};

pub(crate) type Scheduler = confucius::Scheduler<Skb, KernelMemory>;
pub(crate) type Tins = tins::Tins<Owned<Scheduler>>;

/// With `METERED`, it always has the layer of tins, for the statistics that are kept there.
pub(crate) struct Engine<const METERED: bool> {
    queue: Shaped<Owned<Scheduler>>,
    tins: Option<Owned<Tins>>,
    settings: Settings,
    /// What tins that are gone had counted.
    past: Sums,
}

/// What a change needs to have allocated; and after it, what is to be freed.
#[derive(Default)]
pub(crate) struct Spare {
    scheduler: Option<Owned<Scheduler>>,
    tins: Option<Owned<Tins>>,
}

fn new_hasher() -> Hasher {
    Hasher([(); 10].map(|()| qdisc::random()))
}

#[inline(never)]
fn new_scheduler(config: Config, memory: &KernelMemory) -> Result<Owned<Scheduler>, Error> {
    let room = crate::qdisc::Room::new(memory)?;
    Scheduler::new_at(config, new_hasher(), memory, |new| room.fill(new)).ok_or(Error::NO_MEMORY)
}

#[inline(never)]
fn new_tins(
    diffserv: Diffserv,
    config: Config,
    memory: &KernelMemory,
) -> Result<Owned<Tins>, Error> {
    let mut tins = qdisc::Room::new(memory)?.fill(Tins::default());
    tins.fill(diffserv, || new_scheduler(config, memory))?;
    Ok(tins)
}

fn discard<'a, 'b>(ledger: &'a mut Ledger<'b>) -> impl FnMut(Skb, DropReason) + use<'a, 'b> {
    move |skb, reason| ledger.drop(skb, reason)
}

impl<const METERED: bool> Engine<METERED> {
    fn needs_tins(settings: &Settings) -> bool {
        METERED || settings.tins.need_tins()
    }

    #[inline(always)]
    pub(crate) fn new(settings: &Settings, memory: &KernelMemory) -> Result<Self, Error> {
        let (now, config, link) = (
            qdisc::now(),
            settings.for_scheduler(),
            settings.shaped_link(),
        );
        let mut queue = Shaped {
            scheduler: new_scheduler(config, memory)?,
            shaper: Shaper::default(),
        };
        queue.shaper.set_link(now, link);
        let mut tins = None;
        if Self::needs_tins(settings) {
            let tins = tins.insert(new_tins(settings.tins.diffserv, config, memory)?);
            tins.start(&queue, now, settings.tins);
        }
        Ok(Self {
            queue,
            tins,
            settings: *settings,
            past: Sums::default(),
        })
    }

    pub(crate) fn settings(&self) -> Settings {
        let mut settings = self.settings;
        // An estimate has replaced the rate that was set.
        let rate = self.queue.shaper.link().rate;
        if rate != settings.shaped_link().rate {
            settings.link.rate = rate;
        }
        settings
    }

    pub(crate) fn prepare(
        old: &Settings,
        new: &Settings,
        memory: &KernelMemory,
    ) -> Result<Spare, Error> {
        // The new schedulers take over under the old limits, and `change` then applies the new.
        let config = Config {
            buckets: new.config.buckets,
            ..old.for_scheduler()
        };
        let resized = config.buckets != old.config.buckets;
        let has_tins = Self::needs_tins(old) && old.tins.diffserv == new.tins.diffserv && !resized;
        let mut spare = Spare::default();
        if resized {
            spare.scheduler = Some(new_scheduler(config, memory)?);
        }
        if Self::needs_tins(new) && !has_tins {
            spare.tins = Some(new_tins(new.tins.diffserv, config, memory)?);
        }
        Ok(spare)
    }

    pub(crate) fn change(&mut self, new: &Settings, spare: &mut Spare, ledger: &mut Ledger<'_>) {
        let (now, queue, discard) = (qdisc::now(), &mut self.queue, &mut discard(ledger));
        if let Some(resized) = &mut spare.scheduler {
            resized.take_over(now, &mut queue.scheduler);
            core::mem::swap(resized, &mut queue.scheduler);
        }
        let old_link = *queue.shaper.link();
        queue.configure(now, new.for_scheduler(), new.shaped_link(), discard);
        if spare.tins.is_some() || !Self::needs_tins(new) {
            if let Some(old) = &mut self.tins {
                old.hand_over(
                    queue,
                    now,
                    spare.tins.as_deref_mut(),
                    &mut self.past,
                    discard,
                );
            }
            core::mem::swap(&mut spare.tins, &mut self.tins);
        }
        if let Some(tins) = &mut self.tins {
            tins.configure(queue, now, (new.tins, &old_link), discard);
        }
        self.settings = *new;
    }

    /// The hash of the queue that a packet belongs in.
    #[inline(always)]
    fn hash(&self, skb: &Skb) -> u32 {
        match (self.settings.isolation, skb.flow()) {
            (Isolation::Flows(_), 0) => skb.flow_hash(self.queue.scheduler.hasher()),
            _ => self.hash_by_hosts_or_filter(skb),
        }
    }

    #[inline(never)]
    fn hash_by_hosts_or_filter(&self, skb: &Skb) -> u32 {
        let hasher = self.queue.scheduler.hasher();
        let (by_src, by_dst) = match self.settings.isolation {
            Isolation::FlowBlind => return 1,
            Isolation::Flows(_) => (false, false),
            Isolation::SrcHost => (true, false),
            Isolation::DstHost => (false, true),
            Isolation::Hosts => (true, true),
        };
        let hosts = match skb.host() {
            _ if !(by_src || by_dst) => 0,
            0 => {
                let ends = skb.endpoints(self.settings.config.nat);
                let host = |counts, address| if counts { hasher.host(address) } else { 0 };
                // Rotated, so that a pair's two directions differ.
                host(by_src, ends.src) ^ host(by_dst, ends.dst).rotate_left(1)
            }
            host => u32::from(host) << 16,
        };
        hasher.rekey(hosts ^ u32::from(skb.flow()))
    }

    #[inline(always)]
    fn should_split(&self, skb: &Skb, ledger: &Ledger<'_>) -> bool {
        // Without a shaper, the throughput is all that is known of the link. It errs on the low side.
        let rate = || match self.queue.shaper.link().rate {
            0 => self.queue.scheduler.throughput(),
            rate => rate,
        };
        skb.is_aggregate() && self.settings.split_gso && ledger.should_split(skb, rate())
    }

    #[inline(always)]
    pub(crate) fn enqueue(&mut self, mut skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let now = qdisc::now();
        let hash = self.hash(&skb);
        if self.should_split(&skb, ledger) {
            return self.enqueue_segments(now, hash, skb, ledger);
        }
        if METERED || self.tins.is_some() {
            return self.enqueue_out_of_line(now, hash, skb, ledger);
        }
        if self.settings.wash {
            skb.clear_dscp();
        }
        self.queue.enqueue(now, hash, skb, discard(ledger))
    }

    /// Kept apart, because its loop would cost every other packet registers.
    #[inline(never)]
    fn enqueue_segments(&mut self, now: u64, hash: u32, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let Some(mut segments) = ledger.split(skb) else {
            return true;
        };
        let mut lost = false;
        while let Some(skb) = segments.pop() {
            lost |= self.enqueue_out_of_line(now, hash, skb, ledger);
        }
        lost
    }

    #[inline(never)]
    fn enqueue_out_of_line(
        &mut self,
        now: u64,
        hash: u32,
        mut skb: Skb,
        ledger: &mut Ledger<'_>,
    ) -> bool {
        let tin = (self.tins.as_ref()).map_or(0, |tins| tins.choose(ledger.labels(&skb)));
        if self.settings.wash {
            skb.clear_dscp();
        }
        let discard = &mut discard(ledger);
        match &mut self.tins {
            Some(tins) => tins.enqueue(&mut self.queue, now, (tin, hash), skb, discard),
            None => self.queue.enqueue(now, hash, skb, discard),
        }
    }

    #[inline(always)]
    pub(crate) fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next {
        let now = qdisc::now();
        let next = match &mut self.tins {
            Some(tins) => dequeue_from(tins, &mut self.queue, now, ledger),
            None if METERED => return Next::Empty,
            None => self.queue.dequeue(now, discard(ledger)),
        };
        match next {
            confucius::Next::Packet(skb) => Next::Packet(skb),
            confucius::Next::Wait(until) => Next::Wait(until),
        }
    }

    pub(crate) fn reset(&mut self, ledger: &mut Ledger<'_>) {
        let mut discard = |skb| ledger.discard(skb);
        match &mut self.tins {
            Some(tins) => tins.purge(&mut self.queue, discard),
            None => self.queue.scheduler.purge(&mut discard),
        }
    }

    /// The layer of tins, if it is there.
    pub(crate) fn tins(&self) -> Option<&Tins> {
        self.tins.as_deref()
    }

    /// What tins that are gone had counted.
    #[allow(dead_code)] // cake has no statistics for the qdisc as a whole.
    pub(crate) fn past(&self) -> &Sums {
        &self.past
    }

    /// A tin's scheduler.
    pub(crate) fn scheduler(&mut self, tin: usize) -> &mut Scheduler {
        match &mut self.tins {
            Some(tins) => tins.scheduler_mut(&mut self.queue.scheduler, tin),
            None => &mut self.queue.scheduler,
        }
    }

    /// The bound on the indices of `flow`.
    pub(crate) fn flows(&self) -> u32 {
        self.settings.flows()
    }

    /// The flow at `index`, if one lives there. Each tin's follow those of the one before.
    pub(crate) fn flow(&mut self, index: u32) -> Option<ClassView<tc_confucius_flow_stats>> {
        let (buckets, tins) = (
            self.settings.config.buckets,
            self.settings.tins.diffserv.tins(),
        );
        let tin = (index.checked_div(buckets)? as usize..tins).next()?;
        let bucket = index.checked_rem(buckets)? as usize;
        let flow = self.scheduler(tin).flow_stats(qdisc::now(), bucket)?;
        let ends = flow.endpoints.unwrap_or_default();
        let bytes = |address: [u32; 4]| {
            let mut bytes = [0; 16];
            for (to, word) in bytes.chunks_exact_mut(4).zip(address) {
                to.copy_from_slice(&word.to_ne_bytes());
            }
            bytes
        };
        Some(ClassView {
            held: Held {
                packets: flow.packets,
                bytes: flow.backlog,
            },
            stats: tc_confucius_flow_stats {
                type_: uapi::CONFUCIUS_XSTATS_FLOW,
                queue: flow.class as u32,
                rate: flow.rate,
                is_protected: flow.protected.into(),
                weight: flow.weight,
                delay_us: flow.delay_us,
                age_ms: flow.age_ms,
                ip_version: ends.ip_version,
                protocol: ends.protocol,
                reason: flow.reason as u16,
                sport: ends.sport,
                dport: ends.dport,
                src: bytes(ends.src),
                dst: bytes(ends.dst),
                tin: if tins > 1 { tin as u32 + 1 } else { 0 },
                reserved: 0,
            },
        })
    }
}

#[inline(never)]
fn dequeue_from(
    tins: &mut Tins,
    queue: &mut Shaped<Owned<Scheduler>>,
    now: u64,
    ledger: &mut Ledger<'_>,
) -> confucius::Next<Skb> {
    tins.dequeue(queue, now, &ledger.siblings(), &mut discard(ledger))
}
