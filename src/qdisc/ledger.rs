// SPDX-License-Identifier: GPL-2.0

//! The wrapper's own count of the packets that a qdisc holds.
//!
//! The kernel and the parents rely on that count, so the qdisc is never asked for it. A packet is
//! counted in when the kernel hands it over, and out when the qdisc gives it back.

use super::bindings::{self, sk_buff, Qdisc as Sch};
use super::{Siblings, Skb, SkbQueue};
use crate::sched::confucius::tins::Labels;
use crate::sched::packet::{DropReason, Held, Packet, Queue};

/// An aggregate is too long if the link would take more than 1/4,096 s, about 250 µs, to send it.
const SPLIT_SHIFT: u32 = 12;

/// How dropped packets are freed.
#[derive(Clone, Copy)]
pub(super) enum Disposal {
    /// Through this list, once the lock is released.
    List(*mut *mut sk_buff),
    Now,
    /// When the caller releases RTNL. These do not count as drops.
    Reset,
}

/// Takes every packet that a qdisc does not send.
///
/// # Invariants
///
/// `sch` is a valid qdisc, which is locked unless the disposal is `Reset`. What the disposal relies
/// on holds.
pub(crate) struct Ledger<'a> {
    sch: *mut Sch,
    disposal: Disposal,
    held: &'a mut Held,
}

impl<'a> Ledger<'a> {
    /// # Safety
    ///
    /// The arguments meet the invariants for `'a`.
    pub(super) unsafe fn new(sch: *mut Sch, disposal: Disposal, held: &'a mut Held) -> Self {
        Self {
            sch,
            disposal,
            held,
        }
    }

    /// The packets that the qdisc holds, with any that it is being given.
    pub(crate) fn held(&self) -> Held {
        *self.held
    }

    /// What the qdisc has in common with those on its device's other queues.
    pub(crate) fn siblings(&self) -> Siblings<'a> {
        // SAFETY: By the invariants, the qdisc is valid for `'a`.
        unsafe { Siblings::of(self.sch) }
    }

    /// What a packet says about its tin in this qdisc.
    #[inline(always)]
    pub(crate) fn labels(&self, skb: &Skb) -> Labels {
        // SAFETY: By the invariants, the qdisc is valid.
        unsafe { skb.labels(self.sch) }
    }

    /// Drops a packet, and tells the kernel why.
    #[inline(always)]
    pub(crate) fn drop(&mut self, skb: Skb, reason: DropReason) {
        let reason = match reason {
            DropReason::Overlimit => bindings::RQ_DROP_OVERLIMIT,
            DropReason::Congested => bindings::RQ_DROP_CONGESTED,
            DropReason::Redundant => bindings::RQ_DROP_OTHER,
        };
        self.dispose(skb, reason);
    }

    /// Drops a packet for a reason that the kernel has no name for.
    pub(crate) fn discard(&mut self, skb: Skb) {
        self.dispose(skb, bindings::RQ_DROP_OTHER);
    }

    #[inline(never)]
    fn dispose(&mut self, skb: Skb, reason: u32) {
        self.held.remove(skb.size());
        let skb = skb.into_raw();
        // SAFETY: The packet is ours to give, and the invariants cover the rest.
        unsafe {
            match self.disposal {
                Disposal::List(list) => bindings::rq_drop_later(self.sch, skb, list, reason),
                Disposal::Now => bindings::rq_drop_now(self.sch, skb, reason),
                Disposal::Reset => bindings::rq_free_after_rtnl(skb),
            }
        }
    }

    /// Whether an aggregate is better split, on a link of `rate` bytes per second. Under a size
    /// table it always is, because the kernel adds the table's overhead only once for the whole.
    pub(crate) fn should_split(&self, aggregate: &Skb, rate: u64) -> bool {
        u64::from(aggregate.size()) > rate >> SPLIT_SHIFT
            // SAFETY: By the invariants, the qdisc is valid.
            || unsafe { bindings::rq_has_size_table(self.sch) } != 0
    }

    /// Splits an aggregate into its packets. If that fails, it is dropped.
    #[inline(never)]
    pub(crate) fn split(&mut self, aggregate: Skb) -> Option<SkbQueue> {
        let size = aggregate.size();
        // SAFETY: By the invariants, the qdisc is valid.
        match unsafe { aggregate.split(self.sch) } {
            Ok(segments) => {
                segments.iter().for_each(|each| self.held.add(each.size()));
                self.held.remove(size);
                Some(segments)
            }
            Err(aggregate) => {
                self.discard(aggregate);
                None
            }
        }
    }
}
