// SPDX-License-Identifier: GPL-2.0

//! Joins the scheduler to the kernel's packets. The qdiscs `confucius` and `cake` are this, each
//! behind its own options and statistics.

use crate::qdisc::bindings::{self as uapi, tc_confucius_flow_stats};
use crate::qdisc::{self, ClassView, Error, KernelMemory, Ledger, Member, Next, Owned, Room, Skb};
use crate::sched::confucius::{self, Key, Link, Tables};
use crate::sched::flowkey::Hasher;
use crate::sched::follow::Follower;
use crate::sched::packet::{DropReason, Packet, Queue};
use crate::settings::{Isolation, Settings};

pub(crate) type Report<'a> = confucius::Report<'a, Skb, KernelMemory>;

/// What a change needs to have allocated; and after it, what is to be freed.
#[derive(Default)]
pub(crate) struct Spare {
    tables: Option<Owned<Tables<Skb, KernelMemory>>>,
    follower: Option<Owned<Option<Follower<KernelMemory>>>>,
}

/// The estimator that these settings need, if any.
#[inline(never)]
fn follower(
    settings: &Settings,
    memory: &KernelMemory,
) -> Result<Owned<Option<Follower<KernelMemory>>>, Error> {
    let mut follower = None;
    if settings.config.follows() {
        let pair = Member::join(settings.namespace, settings.pair, memory)?;
        follower = Some(Follower::new(pair, memory).ok_or(Error::NO_MEMORY)?);
    }
    Owned::new(follower, memory)
}

pub(crate) struct Engine {
    link: Owned<Link<Skb, KernelMemory>>,
    settings: Settings,
    has_logged_repair: bool,
}

fn discard<'a, 'b>(ledger: &'a mut Ledger<'b>) -> impl FnMut(Skb, DropReason) + use<'a, 'b> {
    move |skb, reason| ledger.drop(skb, reason)
}

impl Engine {
    #[inline(never)]
    pub(crate) fn new(settings: &Settings, memory: &KernelMemory) -> Result<Self, Error> {
        let (room, hasher) = (
            Room::new(memory)?,
            Hasher([(); 10].map(|()| qdisc::random())),
        );
        let link = Link::build(
            qdisc::now(),
            settings.for_scheduler(),
            hasher,
            memory,
            |link| room.fill(link),
        );
        let mut link = link.ok_or(Error::NO_MEMORY)?;
        link.swap_follower(&mut *follower(settings, memory)?);
        Ok(Self {
            link,
            settings: *settings,
            has_logged_repair: false,
        })
    }

    #[inline(never)]
    pub(crate) fn settings(&self) -> Settings {
        let (mut settings, rate) = (self.settings, self.link.config().line.rate);
        // An estimate has replaced the rate that was set.
        if rate != settings.for_scheduler().line.rate {
            settings.config.line.rate = rate;
        }
        settings
    }

    pub(crate) fn prepare(
        old: &Settings,
        new: &Settings,
        memory: &KernelMemory,
    ) -> Result<Spare, Error> {
        let mut spare = Spare::default();
        if (old.config.follows(), old.pair) != (new.config.follows(), new.pair) {
            spare.follower = Some(follower(new, memory)?);
        }
        let (old, new) = (&old.config, &new.config);
        if (old.buckets, old.diffserv) != (new.buckets, new.diffserv) {
            let tables = Tables::new(new, memory).ok_or(Error::NO_MEMORY)?;
            spare.tables = Some(Owned::new(tables, memory)?);
        }
        Ok(spare)
    }

    pub(crate) fn change(&mut self, new: &Settings, spare: &mut Spare, ledger: &mut Ledger<'_>) {
        let (config, tables) = (new.for_scheduler(), spare.tables.as_deref_mut());
        (self.link).configure(qdisc::now(), config, tables, &mut discard(ledger));
        if let Some(follower) = &mut spare.follower {
            self.link.swap_follower(follower);
        }
        self.settings = *new;
    }

    /// The hash of the queue that a packet belongs in.
    #[inline(always)]
    fn hash(&self, skb: &Skb) -> u32 {
        match (self.settings.isolation, skb.flow()) {
            (Isolation::Flows(_), 0) => skb.flow_hash(self.link.hasher()),
            _ => self.hash_by_hosts_or_filter(skb),
        }
    }

    #[inline(never)]
    fn hash_by_hosts_or_filter(&self, skb: &Skb) -> u32 {
        let hasher = self.link.hasher();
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
    pub(crate) fn enqueue(&mut self, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let (now, key) = (
            qdisc::now(),
            self.link.key(self.hash(&skb), || ledger.labels(&skb)),
        );
        if skb.is_aggregate()
            && self.settings.split_gso
            && ledger.should_split(&skb, self.link.rate())
        {
            return self.enqueue_segments(now, key, skb, ledger);
        }
        self.enqueue_packet(now, key, skb, ledger)
    }

    /// Kept apart, because its loop would cost every other packet registers.
    #[inline(never)]
    fn enqueue_segments(&mut self, now: u64, key: Key, skb: Skb, ledger: &mut Ledger<'_>) -> bool {
        let Some(mut segments) = ledger.split(skb) else {
            return true;
        };
        let mut lost = false;
        while let Some(skb) = segments.pop() {
            lost |= self.enqueue_packet(now, key, skb, ledger);
        }
        lost
    }

    #[inline(always)]
    fn enqueue_packet(
        &mut self,
        now: u64,
        key: Key,
        mut skb: Skb,
        ledger: &mut Ledger<'_>,
    ) -> bool {
        if self.settings.wash {
            skb.clear_dscp();
        }
        self.link.enqueue(now, key, skb, &mut discard(ledger))
    }

    #[inline(always)]
    pub(crate) fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next {
        let next = (self.link).dequeue(qdisc::now(), &ledger.siblings(), &mut discard(ledger));
        match next {
            confucius::Next::Packet(skb) => Next::Packet(skb),
            confucius::Next::Empty => Next::Empty,
            confucius::Next::Wait(until) => {
                if self.link.repairs() > 0 && !core::mem::replace(&mut self.has_logged_repair, true)
                {
                    ledger.log_repair();
                }
                Next::Wait(until)
            }
        }
    }

    pub(crate) fn reset(&mut self, ledger: &mut Ledger<'_>) {
        self.link.purge(|skb| ledger.discard(skb));
    }

    pub(crate) fn report(&mut self) -> Report<'_> {
        self.link.report(qdisc::now())
    }

    /// The bound on the indices of `flow`.
    pub(crate) fn flows(&self) -> u32 {
        self.settings.config.buckets
    }

    /// A bit for each of the 32 indices from `first` on at which a flow lives.
    pub(crate) fn live_flows(&mut self, first: u32) -> u32 {
        self.report().live_flows(first as usize)
    }

    /// The flow at `index`, if one lives there.
    pub(crate) fn flow(&mut self, index: u32) -> Option<ClassView<tc_confucius_flow_stats>> {
        let (flow, tins) = (
            self.report().flow(index as usize)?,
            self.settings.config.diffserv.tins(),
        );
        let ends = flow.endpoints.unwrap_or_default();
        let bytes = |address: [u32; 4]| {
            let mut bytes = [0; 16];
            for (to, word) in bytes.chunks_exact_mut(4).zip(address) {
                to.copy_from_slice(&word.to_ne_bytes());
            }
            bytes
        };
        Some(ClassView {
            held: flow.held,
            sent_bytes: flow.sent_bytes,
            sent_packets: flow.sent_packets,
            drops: flow.drops,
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
                tin: if tins > 1 { flow.tin as u32 + 1 } else { 0 },
                missed_deadlines: flow.missed_deadlines.into(),
            },
        })
    }
}
