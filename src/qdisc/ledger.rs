// SPDX-License-Identifier: GPL-2.0

//! The wrapper's own count of the packets that a qdisc holds.
//!
//! The kernel and the parents rely on that count, so the qdisc is never asked for it. A packet is
//! counted in when the kernel hands it over, and out when the qdisc gives it back.

use super::bindings::{self, sk_buff, Qdisc as Sch};
use super::{Siblings, Skb, SkbQueue};
use crate::sched::confucius::Labels;
use crate::sched::packet::{DropReason, Held, Packet, Queue};
use core::ffi::c_int;
use core::marker::PhantomData;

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
/// `sch` is the qdisc that it belongs to. While it is lent out, for `'a`, that is locked unless the
/// disposal is `Reset`, and what the disposal relies on holds.
pub(crate) struct Ledger<'a> {
    sch: *mut Sch,
    disposal: Disposal,
    held: Held,
    /// The packets and bytes that the kernel counts and we no longer hold. A split makes them
    /// negative.
    unreported: (c_int, c_int),
    loan: PhantomData<&'a Sch>,
}

impl Ledger<'static> {
    pub(super) fn new(sch: *mut Sch) -> Self {
        Self {
            sch,
            disposal: Disposal::Now,
            held: Held::default(),
            unreported: (0, 0),
            loan: PhantomData,
        }
    }

    /// Readies it for a call of the qdisc, which may not keep it.
    ///
    /// # Safety
    ///
    /// The invariants hold until that call returns.
    #[inline(always)]
    pub(super) unsafe fn lend(&mut self, disposal: Disposal) -> &mut Self {
        self.disposal = disposal;
        self
    }

    /// Counts a packet that the kernel has handed over.
    pub(super) fn arrived(&mut self, skb: &Skb) {
        self.held.add(skb.size());
    }

    /// Counts a packet that is handed back.
    pub(super) fn sent(&mut self, skb: &Skb) {
        self.held.remove(skb.size());
    }

    /// Whether the kernel's count is ours.
    pub(super) fn is_settled(&self) -> bool {
        self.unreported.0 | self.unreported.1 == 0
    }

    /// Brings the kernel's count down to ours. Gives the packets and bytes that it fell by, and the
    /// packets that are left.
    ///
    /// # Safety
    ///
    /// The caller holds the qdisc's lock.
    #[inline(never)]
    pub(super) unsafe fn settle(&mut self) -> ((c_int, c_int), u32) {
        let (packets, bytes) = core::mem::take(&mut self.unreported);
        // SAFETY: By the invariants the qdisc is valid, and the caller has locked it.
        let left = unsafe { bindings::rq_shrink(self.sch, packets, bytes) };
        ((packets, bytes), left)
    }

    /// Forgets drops that the kernel has no use for, because it clears its count itself.
    pub(super) fn forget_drops(&mut self) {
        self.unreported = (0, 0);
    }
}

impl<'a> Ledger<'a> {
    /// Notes a change in what is held that the kernel does not know of yet.
    fn lose(&mut self, packets: c_int, bytes: c_int) {
        let (held, (lost_packets, lost_bytes)) = (&mut self.held, &mut self.unreported);
        held.packets = held.packets.wrapping_sub(packets as u32);
        held.bytes = held.bytes.wrapping_sub(bytes as u32);
        *lost_packets = lost_packets.wrapping_add(packets);
        *lost_bytes = lost_bytes.wrapping_add(bytes);
    }

    /// The packets that the qdisc holds, with any that it is being given.
    pub(crate) fn held(&self) -> Held {
        self.held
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

    /// Says in the kernel's log that the qdisc has mended a fault of its own.
    pub(crate) fn log_repair(&self) {
        // SAFETY: By the invariants, the qdisc is valid.
        unsafe { bindings::rq_log_repair(self.sch) }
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
        self.lose(1, skb.size() as c_int);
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
                for each in segments.iter() {
                    self.lose(-1, (each.size() as c_int).wrapping_neg());
                }
                self.lose(1, size as c_int);
                Some(segments)
            }
            Err(aggregate) => {
                self.discard(aggregate);
                None
            }
        }
    }
}
