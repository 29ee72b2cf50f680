// SPDX-License-Identifier: GPL-2.0

//! Packets, and queues of them.

use super::bindings::{self, rq_endpoints, rq_layout, rq_skb, sk_buff, Qdisc as Sch};
use crate::sched::confucius::Labels;
use crate::sched::flowkey::{Endpoints, Hasher, TCP};
use crate::sched::packet::{Note, Packet, Queue};
use crate::sched::shaper::Segments;
use crate::sched::time::Time;
use core::mem::ManuallyDrop;
use core::ptr::{self, NonNull};

const HEADER_BYTES: usize = bindings::RQ_HEADER_BYTES as usize;
type Header = [u8; HEADER_BYTES];

/// A packet.
///
/// # Invariants
///
/// It points to a valid `sk_buff` that we own and that packet.c has adopted. Its `next` is null
/// unless it is in an [`SkbQueue`].
#[repr(transparent)]
pub(crate) struct Skb(NonNull<sk_buff>);

// SAFETY: A packet belongs to no thread or CPU.
unsafe impl Send for Skb {}

impl Skb {
    /// Takes a packet that the kernel hands to `sch`, and counts it there.
    ///
    /// # Safety
    ///
    /// The caller gives up a valid packet that is in no list, and holds the lock of `sch`.
    pub(super) unsafe fn adopt(raw: *mut sk_buff, sch: *mut Sch, filters_class: u32) -> Self {
        // SAFETY: The packet is valid, so not null, and ours. The qdisc is locked.
        let mut skb = unsafe {
            bindings::rq_arrived(raw, sch);
            Self(NonNull::new_unchecked(raw))
        };
        skb.head_mut().next = ptr::null_mut();
        skb.head_mut().class = filters_class;
        skb
    }

    pub(super) fn into_raw(self) -> *mut sk_buff {
        ManuallyDrop::new(self).raw()
    }

    fn raw(&self) -> *mut sk_buff {
        self.0.as_ptr()
    }

    fn head(&self) -> &rq_skb {
        // SAFETY: The packet is valid and ours, and packet.c checks that it starts with an `rq_skb`.
        unsafe { self.0.cast().as_ref() }
    }

    fn head_mut(&mut self) -> &mut rq_skb {
        // SAFETY: As in `head`.
        unsafe { self.0.cast().as_mut() }
    }

    /// Its first bytes from the IP header on, if they lie in one piece, as they nearly always do.
    #[inline(always)]
    fn linear_header(&self) -> Option<&Header> {
        // SAFETY: The packet is valid. The result is null or points at so many of its bytes, which
        // change only through `&mut self`.
        unsafe {
            let start = bindings::rq_skb_linear_header(self.raw());
            start.cast::<Header>().as_ref()
        }
    }

    /// Calls `read` with the first bytes from the IP header on: none if it is not IP.
    #[inline(always)]
    pub(crate) fn with_header<R>(&self, read: impl FnOnce(&[u8]) -> R) -> R {
        self.read_header(self.linear_header(), read)
    }

    /// The same, given what `linear_header` has found.
    #[inline(always)]
    fn read_header<R>(&self, linear: Option<&Header>, read: impl FnOnce(&[u8]) -> R) -> R {
        let mut copy;
        read(match linear {
            Some(header) => header,
            None => {
                copy = [0; HEADER_BYTES];
                let len = self.peek(&mut copy);
                copy.get(..len).unwrap_or_default()
            }
        })
    }

    /// Lets `edit` change the bytes that `with_header` shows. Gives `None`, and leaves the packet as
    /// it was, if it shares its bytes and memory is too short for a copy.
    pub(crate) fn edit_header<R>(&mut self, edit: impl FnOnce(&mut [u8]) -> R) -> Option<R> {
        let mut copy = [0; HEADER_BYTES];
        let (result, len) = self.with_header(|header| {
            let copy = copy.get_mut(..header.len())?;
            copy.copy_from_slice(header);
            let result = edit(copy);
            let changed = copy.iter().zip(header).any(|(new, old)| new != old);
            Some((result, if changed { header.len() } else { 0 }))
        })?;
        // SAFETY: The packet is valid and ours, and it and `copy` both have `len` bytes of header.
        (len == 0
            || unsafe { bindings::rq_skb_store_header(self.raw(), copy.as_ptr(), len as u32) } != 0)
            .then_some(result)
    }

    /// The hash of its flow. Ask before `set_note`, which overwrites the hash that it came with.
    ///
    /// A hash that came with the packet is mixed in, because WireGuard leaves the inner flow's
    /// there. It cannot stand alone: some devices leave one value on all their packets. TCP's is
    /// left out, since a socket changes it after a timeout, which would reorder the flow.
    #[inline(always)]
    pub(crate) fn flow_hash(&self, hasher: &Hasher) -> u32 {
        let header = self.linear_header();
        match header.and_then(|header| Endpoints::parse_ipv4(header)) {
            Some(ends) => self.mix(hasher, &ends),
            None => self.other_flow_hash(hasher, header),
        }
    }

    /// Kept apart, because IPv6's addresses would cost every other packet registers.
    #[inline(never)]
    fn other_flow_hash(&self, hasher: &Hasher, linear: Option<&Header>) -> u32 {
        match self.read_header(linear, Endpoints::parse) {
            Some(ends) => self.mix(hasher, &ends),
            // SAFETY: The packet is valid and ours.
            None => hasher.rekey(unsafe { bindings::rq_skb_hash(self.raw()) }),
        }
    }

    #[inline(always)]
    fn mix(&self, hasher: &Hasher, ends: &Endpoints) -> u32 {
        let brought = self.head().key;
        hasher.flow(ends) ^ if ends.protocol == TCP { 0 } else { brought }
    }

    /// The flow that a filter has put it in, or 0.
    #[inline(always)]
    pub(crate) fn flow(&self) -> u16 {
        self.head().class as u16
    }

    /// What it says about its tin.
    ///
    /// # Safety
    ///
    /// `sch` is a valid qdisc.
    #[inline(always)]
    pub(super) unsafe fn labels(&self, sch: *mut Sch) -> Labels {
        let mut labels = bindings::rq_labels::default();
        // SAFETY: All three pointers are valid.
        unsafe { bindings::rq_skb_labels(self.raw(), sch, &mut labels) };
        Labels {
            dscp: Labels::dscp_of(labels.protocol, labels.start),
            mark: labels.mark,
            class: labels.priority,
        }
    }

    /// Splits an aggregate into its packets, or gives it back if that fails.
    ///
    /// # Safety
    ///
    /// `sch` is a valid qdisc.
    pub(super) unsafe fn split(self, sch: *mut Sch) -> Result<SkbQueue, Self> {
        let class = self.head().class;
        // SAFETY: The packet is valid and ours, and the caller vouches for `sch`.
        let mut next = unsafe { bindings::rq_skb_split(self.raw(), sch) };
        if next.is_null() {
            return Err(self);
        }
        // The call has consumed it.
        self.into_raw();
        let mut queue = SkbQueue::default();
        while let Some(mut segment) = NonNull::new(next).map(Self) {
            next = core::mem::replace(&mut segment.head_mut().next, ptr::null_mut());
            segment.head_mut().class = class;
            queue.push(segment);
        }
        Ok(queue)
    }

    /// How many segments of an aggregate come before the last, their length, and that of the last.
    #[inline(never)]
    fn cut(&self) -> [u32; 3] {
        let mut layout = rq_layout::default();
        // SAFETY: Both pointers are valid.
        unsafe { bindings::rq_skb_layout(self.raw(), &mut layout) };
        let payload = layout.len.saturating_sub(layout.all_headers);
        let full = payload
            .saturating_sub(1)
            .checked_div(layout.gso_size)
            .unwrap_or(0);
        let full_size = layout.all_headers.saturating_add(layout.gso_size);
        [full, full_size, layout.len - full * layout.gso_size]
    }

    /// Clears its DSCP, and keeps its ECN bits.
    pub(crate) fn clear_dscp(&mut self) {
        // SAFETY: The packet is valid and ours.
        unsafe { bindings::rq_skb_clear_dscp(self.raw()) }
    }
}

impl Packet for Skb {
    type Queue = SkbQueue;

    fn size(&self) -> u32 {
        self.head().pkt_len
    }

    fn memory(&self) -> u32 {
        self.head().truesize
    }

    fn is_aggregate(&self) -> bool {
        self.head().gso_size != 0
    }

    fn note(&self) -> Note {
        Note {
            arrival: Time(self.head().arrival),
            key: self.head().key,
        }
    }

    fn set_note(&mut self, note: Note) {
        let head = self.head_mut();
        (head.arrival, head.key) = (note.arrival.0, note.key);
    }

    fn mark(&mut self) -> bool {
        // SAFETY: The packet is valid and ours.
        unsafe { bindings::rq_skb_set_ce(self.raw()) != 0 }
    }

    fn endpoints(&self, nat: bool) -> Endpoints {
        let mut ends = rq_endpoints::default();
        match self.with_header(Endpoints::parse) {
            Some(parsed) if !nat => return parsed,
            // SAFETY: Both pointers are valid.
            _ => unsafe { bindings::rq_skb_dissect(self.raw(), nat.into(), &mut ends) },
        }
        Endpoints {
            src: ends.src,
            dst: ends.dst,
            sport: ends.sport,
            dport: ends.dport,
            ip_version: ends.ip_version,
            protocol: ends.protocol,
        }
    }

    fn is_incoming(&self) -> bool {
        // SAFETY: The packet is valid and ours.
        unsafe { bindings::rq_skb_is_incoming(self.raw()) != 0 }
    }

    fn host(&self) -> u16 {
        (self.head().class >> 16) as u16
    }

    fn peek(&self, into: &mut [u8]) -> usize {
        // SAFETY: The packet is valid, and the call writes no more bytes than `into` has.
        unsafe { bindings::rq_skb_peek(self.raw(), into.as_mut_ptr(), into.len() as u32) as usize }
    }

    #[inline(always)]
    fn segments(&self) -> Segments {
        // The qdisc's length of a single packet includes any size table that the user set.
        let single = Segments {
            link_header: self.head().link_header.into(),
            ..Segments::single(self.size())
        };
        match self.is_aggregate().then(|| self.cut()) {
            Some([full, full_size, last_size]) if full > 0 => Segments {
                full,
                full_size,
                last_size,
                ..single
            },
            _ => single,
        }
    }
}

impl Drop for Skb {
    fn drop(&mut self) {
        // SAFETY: The packet is valid and ours.
        unsafe { bindings::rq_skb_free(self.raw()) }
    }
}

/// Packets linked through their own `next`.
///
/// # Invariants
///
/// It owns the packets that are linked from `first`. If there are any, `last` is the last.
pub(crate) struct SkbQueue {
    first: Option<ManuallyDrop<Skb>>,
    last: *mut rq_skb,
}

// SAFETY: It owns its packets, which may go to any thread.
unsafe impl Send for SkbQueue {}

impl Drop for SkbQueue {
    #[inline(always)]
    fn drop(&mut self) {
        if let Some(first) = &self.first {
            // SAFETY: By the invariants, the list is ours.
            unsafe { bindings::rq_skb_free_list(first.raw()) }
        }
    }
}

impl Default for SkbQueue {
    fn default() -> Self {
        Self {
            first: None,
            last: ptr::null_mut(),
        }
    }
}

impl Queue<Skb> for SkbQueue {
    fn push(&mut self, skb: Skb) {
        let last = core::mem::replace(&mut self.last, skb.raw().cast());
        if self.first.is_none() {
            self.first = Some(ManuallyDrop::new(skb));
        } else {
            // SAFETY: By the invariants, `last` is a packet that we own.
            unsafe { (*last).next = skb.into_raw() };
        }
    }

    fn pop(&mut self) -> Option<Skb> {
        let mut skb = ManuallyDrop::into_inner(self.first.take()?);
        let next = core::mem::replace(&mut skb.head_mut().next, ptr::null_mut());
        self.first = NonNull::new(next).map(|next| ManuallyDrop::new(Skb(next)));
        Some(skb)
    }

    fn front(&self) -> Option<&Skb> {
        self.first.as_deref()
    }

    fn iter<'a>(&'a self) -> impl Iterator<Item = &'a Skb>
    where
        Skb: 'a,
    {
        core::iter::successors(self.front(), |skb: &&'a Skb| {
            let next = &skb.head().next;
            // SAFETY: An `Skb` is just a pointer that is not null, and by the invariants this one
            // is to a packet that the queue owns for as long as it is borrowed.
            (!next.is_null()).then(|| unsafe { &*ptr::from_ref(next).cast::<Skb>() })
        })
    }

    fn remove(&mut self, index: usize) -> Option<Skb> {
        let Some(before) = index.checked_sub(1) else {
            return self.pop();
        };
        let before: *mut rq_skb = self.iter().nth(before)?.raw().cast();
        // SAFETY: By the invariants we own that packet and the one after it, which is unlinked.
        let skb = unsafe {
            let mut skb = Skb(NonNull::new((*before).next)?);
            (*before).next = core::mem::replace(&mut skb.head_mut().next, ptr::null_mut());
            skb
        };
        if self.last == skb.raw().cast() {
            self.last = before;
        }
        Some(skb)
    }
}
