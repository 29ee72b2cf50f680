// SPDX-License-Identifier: GPL-2.0

//! The kernel's callbacks, turned into calls of a [`Qdisc`].
//!
//! Every callback here is unsafe to call for one reason: it must come from the kernel, for a qdisc
//! that was registered with the same `Q`, with the arguments and locks that the kernel promises.

#![allow(clippy::missing_safety_doc)] // The paragraph above is that of every callback.

use super::bindings::{
    self, gnet_dump, netlink_ext_ack, nlattr, qdisc_walker, sk_buff, Qdisc as Sch,
};
use super::kernel::prelude::{Error as Errno, KVBox};
use super::ledger::Disposal;
use super::{
    policy, try_init, Attributes, Error, KernelMemory, Ledger, Next, Owned, Plain, Qdisc, Rule,
    Site, Skb, Writer,
};
use crate::sched::packet::{Held, Memory, Packet};
use core::ffi::{c_int, c_ulong, c_void};
use core::marker::PhantomData;
use core::ptr;

const NET_XMIT_SUCCESS: c_int = 0;
const NET_XMIT_DROP: c_int = 1;
const NET_XMIT_CN: c_int = 2;

/// A class's number has 16 bits, and 0 is the qdisc's own.
const MAX_CLASSES: u32 = 0xffff;

/// As in cake, a filter chooses among so many flows and hosts, and a higher number chooses nothing.
const MAX_CHOICE: u32 = 1024;

const TCA_OPTIONS: u32 = 2;
const TCA_STATS_APP: u32 = 4;

const RETIRED: Error = Error::invalid(c"The qdisc has failed and is now a FIFO; delete it");

/// A qdisc, and the packets that it was given and has not given back.
struct Instance<Q> {
    ledger: Ledger<'static>,
    qdisc: Q,
}

/// What we keep in a qdisc's private area.
#[inline(always)]
fn anchor(sch: *mut Sch) -> *mut bindings::rq_anchor {
    // SAFETY: It is a constant.
    let offset = unsafe { bindings::rq_anchor_offset };
    sch.wrapping_byte_add(offset as usize).cast()
}

/// The state of a qdisc, unless its `init` failed or it was retired.
///
/// # Safety
///
/// `sch` is a `Q`, and nobody else touches it while the result lives.
#[inline(always)]
unsafe fn instance<'a, Q>(sch: *mut Sch) -> Option<&'a mut Instance<Q>> {
    // SAFETY: The pointer is null, or was set by `init` to an instance that lives until `free`.
    unsafe { (*anchor(sch)).state.cast::<Instance<Q>>().as_mut() }
}

/// Drops the state of a qdisc, and with it any packets that are still in its queues.
///
/// # Safety
///
/// `sch` is a `Q`, nobody else touches it meanwhile, and no reference to its state is left.
#[cold]
#[inline(never)]
unsafe fn free<Q>(sch: *mut Sch) {
    // SAFETY: The pointer is null, or came from `into_raw` in `init` and is not used again.
    unsafe {
        let state = core::mem::replace(&mut (*anchor(sch)).state, ptr::null_mut());
        if !state.is_null() {
            drop(KVBox::from_raw(state.cast::<Instance<Q>>()));
        }
    }
}

/// Ends a qdisc that has lost track of `packets`. It may still have them, and must never send them:
/// the kernel no longer counts them, and their transmit queue may be gone.
///
/// # Safety
///
/// As for `free`.
#[cold]
unsafe fn retire<Q>(sch: *mut Sch, packets: u32) {
    // SAFETY: The caller vouches for `sch`.
    unsafe {
        free::<Q>(sch);
        bindings::rq_retired(sch, packets);
    }
}

/// Runs `action` on a qdisc's state while packets are kept away.
///
/// # Safety
///
/// `sch` is a `Q`, and the caller holds RTNL but not the qdisc's lock.
unsafe fn locked<Q, R>(sch: *mut Sch, action: impl FnOnce(&mut Q) -> R) -> Option<R> {
    // SAFETY: The lock shuts out the packet path, and RTNL shuts out `reset` and `destroy`.
    unsafe {
        bindings::rq_lock(sch);
        let result = instance(sch).map(|instance| action(&mut instance.qdisc));
        bindings::rq_unlock(sch);
        result
    }
}

/// Takes dropped packets off our counters, and then off the parents'.
///
/// # Safety
///
/// The ledger is that of `sch`, whose lock the caller holds.
#[inline(always)]
unsafe fn report_drops(sch: *mut Sch, ledger: &mut Ledger<'static>) {
    if !ledger.is_settled() {
        // SAFETY: The qdisc is locked.
        unsafe {
            let ((packets, bytes), _) = ledger.settle();
            bindings::rq_tell_parents(sch, packets, bytes);
        }
    }
}

/// Runs the filters. Gives the host and the flow that they chose, as the halves of a class; or, if
/// they took the packet, what `enqueue` is to return.
///
/// # Safety
///
/// The arguments are those of `enqueue`.
#[inline(never)]
unsafe fn filter(
    skb: *mut sk_buff,
    sch: *mut Sch,
    to_free: *mut *mut sk_buff,
) -> Result<u32, c_int> {
    let mut class = 0;
    let valid = |number: u32| if number <= MAX_CHOICE { number } else { 0 };
    // SAFETY: The caller vouches for the pointers.
    match unsafe { bindings::rq_filters_run(skb, sch, to_free, &mut class) } {
        0 => Ok(valid(class >> 16) << 16 | valid(class & 0xffff)),
        verdict => Err(verdict),
    }
}

unsafe extern "C" fn enqueue<Q: Qdisc>(
    skb: *mut sk_buff,
    sch: *mut Sch,
    to_free: *mut *mut sk_buff,
) -> c_int {
    // SAFETY: The private area lives as long as the qdisc. Filters come and go without the lock,
    // so this is only a hint, which `filter` checks.
    let (state, has_filters) = unsafe {
        let anchor = anchor(sch);
        (
            (*anchor).state,
            !(&raw const (*anchor).filters).read_volatile().is_null(),
        )
    };
    let mut class = 0;
    if Q::TAKES_FILTERS && has_filters {
        // SAFETY: These are the kernel's own arguments.
        match unsafe { filter(skb, sch, to_free) } {
            Ok(chosen) => class = chosen,
            Err(verdict) => return verdict,
        }
    }
    // SAFETY: As in `instance`; the kernel holds the lock.
    let Some(Instance { ledger, qdisc }) = (unsafe { state.cast::<Instance<Q>>().as_mut() }) else {
        // SAFETY: These are the kernel's own arguments.
        return unsafe { bindings::rq_fifo_enqueue(skb, sch, to_free) };
    };
    // SAFETY: The kernel gives us the packet, and holds the lock.
    let skb = unsafe { Skb::adopt(skb, sch, class) };
    let size = skb.size() as c_int;
    ledger.arrived(&skb);
    // SAFETY: The kernel holds the lock, and frees its list afterwards.
    let congested = qdisc.enqueue(skb, unsafe { ledger.lend(Disposal::List(to_free)) });
    if !congested && ledger.is_settled() {
        return NET_XMIT_SUCCESS;
    }

    // SAFETY: The kernel holds the lock.
    let (mut lost, left) = unsafe { ledger.settle() };
    let was = left.wrapping_add_signed(lost.0 - 1);
    // A parent activates our class on success alone. So a queue that was empty and is not must
    // succeed, and one that ends up empty must not. Nor may one that drops all but one packet: the
    // parent counts that packet only after our report, which would leave it at 0, and its own
    // parent would deactivate it for good.
    let verdict = match (was, left) {
        (_, 0) => NET_XMIT_DROP,
        (1.., _) if congested || left == 1 => NET_XMIT_CN,
        _ => NET_XMIT_SUCCESS,
    };
    if verdict != NET_XMIT_SUCCESS {
        // Then the parents never count the packet that came.
        lost = (lost.0 - 1, lost.1.wrapping_sub(size));
    }
    if lost != (0, 0) {
        // SAFETY: The kernel holds the lock.
        unsafe { bindings::rq_tell_parents(sch, lost.0, lost.1) };
    }
    verdict
}

#[inline(never)]
unsafe extern "C" fn dequeue<Q: Qdisc>(sch: *mut Sch) -> *mut sk_buff {
    // SAFETY: The kernel holds the lock.
    let Some(Instance { ledger, qdisc }) = (unsafe { instance::<Q>(sch) }) else {
        // SAFETY: Likewise.
        return unsafe { bindings::rq_fifo_dequeue(sch) };
    };
    if ledger.held().packets == 0 {
        return ptr::null_mut();
    }
    // SAFETY: The kernel holds the lock, and `init` has set the timer up. The state is not used
    // after it is retired.
    unsafe {
        let next = qdisc.dequeue(ledger.lend(Disposal::Now));
        // The packet still counts as queued here, or the parent would deactivate a class that is
        // about to give it one.
        report_drops(sch, ledger);
        match next {
            Next::Packet(skb) => {
                ledger.sent(&skb);
                return bindings::rq_sent(skb.into_raw(), sch);
            }
            Next::Wait(until) => bindings::rq_wait_until(sch, until),
            Next::Empty => match ledger.held() {
                Held { packets: 0, .. } => {}
                Held { packets, bytes } => {
                    retire::<Q>(sch, packets);
                    bindings::rq_shrink(sch, packets as c_int, bytes as c_int);
                    bindings::rq_tell_parents(sch, packets as c_int, bytes as c_int);
                }
            },
        }
    }
    ptr::null_mut()
}

unsafe extern "C" fn peek<Q: Qdisc>(sch: *mut Sch) -> *mut sk_buff {
    // SAFETY: The kernel holds the lock.
    unsafe {
        if bindings::rq_parked(sch).is_null() {
            // Its drops are reported before the packet leaves the count, and parking puts it back
            // before any parent looks.
            let skb = dequeue::<Q>(sch);
            if !skb.is_null() {
                bindings::rq_park(sch, skb);
            }
        }
        bindings::rq_parked(sch)
    }
}

/// Applies a request's options to `settings`.
///
/// # Safety
///
/// `sch` is a `Q`. `options` and `extack` are null or valid.
#[inline(never)]
unsafe fn parse<Q: Qdisc>(
    sch: *mut Sch,
    settings: &mut Q::Settings,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> Result<(), Error> {
    // SAFETY: The caller vouches for the pointers.
    let attributes = unsafe {
        policy::validate::<Q>(sch, options, extack)?;
        Attributes::nested_in(options)
    };
    for attribute in attributes.filter(|each| Rule::find(Q::POLICY, each.kind).is_some()) {
        Q::parse(settings, attribute)?;
    }
    // SAFETY: The caller vouches for `sch`.
    Q::complete(settings, &unsafe { Site::of(sch) });
    Q::check(settings)
}

#[inline(never)]
fn create<Q: Qdisc>(
    sch: *mut Sch,
    settings: &Q::Settings,
    memory: &KernelMemory,
) -> Result<Owned<Instance<Q>>, Error> {
    let init = try_init!(Instance::<Q> {
        ledger: Ledger::new(sch),
        qdisc <- Q::new(settings, memory),
    }? Error);
    Owned::init(init, memory)
}

unsafe extern "C" fn init<Q: Qdisc>(
    sch: *mut Sch,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    let mut settings = Q::Settings::default();
    // SAFETY: The qdisc is not in use yet, the other pointers are valid or null, and we may sleep.
    unsafe {
        // First, because `destroy` runs even if we fail.
        bindings::rq_timer_init(sch);
        let created = parse::<Q>(sch, &mut settings, options, extack)
            .and_then(|()| create::<Q>(sch, &settings, &KernelMemory::new()));
        match created {
            Ok(Owned(instance)) => (*anchor(sch)).state = KVBox::into_raw(instance).cast(),
            Err(error) => return error.report(extack),
        }
        if Q::TAKES_FILTERS {
            return bindings::rq_filters_init(sch, extack);
        }
    }
    0
}

/// Makes a prepared change, and adds what that drops to the list `dropped`.
///
/// # Safety
///
/// `sch` is a `Q`, and the caller holds its lock.
#[inline(never)]
unsafe fn apply<Q: Qdisc>(
    sch: *mut Sch,
    settings: &Q::Settings,
    spare: &mut Q::Spare,
    dropped: &mut *mut sk_buff,
) -> Result<(), Error> {
    // SAFETY: The qdisc is locked, and `init` has set its timer up.
    unsafe {
        let Instance { ledger, qdisc } = instance::<Q>(sch).ok_or(RETIRED)?;
        qdisc.change(settings, spare, ledger.lend(Disposal::List(dropped)));
        report_drops(sch, ledger);
        // The timer may be set for a rate that no longer holds.
        if ledger.held().packets != 0 {
            bindings::rq_kick(sch);
        }
    }
    Ok(())
}

/// Changes qdiscs that have the same settings: all of them, or none. `spares` has one for each.
///
/// # Safety
///
/// Each is a `Q`. The caller holds RTNL and may sleep. The other pointers are valid or null.
#[inline(never)]
unsafe fn change_all<Q: Qdisc>(
    qdiscs: &[*mut Sch],
    spares: &mut [Q::Spare],
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> Result<(), Error> {
    let &first = qdiscs.first().ok_or(RETIRED)?;
    // SAFETY: RTNL keeps the settings as they are between our locks. Outside them we may sleep.
    unsafe {
        let old = locked(first, |qdisc: &mut Q| qdisc.settings()).ok_or(RETIRED)?;
        let mut new = old;
        parse::<Q>(first, &mut new, options, extack)?;
        for spare in &mut *spares {
            *spare = Q::prepare(&old, &new, &KernelMemory::new())?;
        }
        qdiscs.iter().zip(spares).try_for_each(|(&sch, spare)| {
            let mut dropped = ptr::null_mut();
            bindings::rq_lock(sch);
            let result = apply::<Q>(sch, &new, spare, &mut dropped);
            bindings::rq_unlock(sch);
            bindings::rq_free_excess(dropped);
            result
        })
    }
}

unsafe extern "C" fn change<Q: Qdisc>(
    sch: *mut Sch,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    // SAFETY: The kernel holds RTNL, and the other pointers are valid or null.
    unsafe {
        let result = change_all::<Q>(&[sch], &mut [Q::Spare::default()], options, extack);
        result.map_or_else(|error| error.report(extack), |()| 0)
    }
}

unsafe extern "C" fn change_queues<Q: Qdisc>(
    queues: *const *mut Sch,
    count: u32,
    options: *mut nlattr,
    extack: *mut netlink_ext_ack,
) -> c_int {
    // SAFETY: As in `change`; and the root gives an array of so many qdiscs, each a `Q`.
    unsafe {
        let queues = core::slice::from_raw_parts(queues, count as usize);
        let spares = KernelMemory::new()
            .array(queues.len())
            .ok_or(Error::NO_MEMORY);
        let result =
            spares.and_then(|mut spares| change_all::<Q>(queues, &mut spares, options, extack));
        result.map_or_else(|error| error.report(extack), |()| 0)
    }
}

unsafe extern "C" fn reset<Q: Qdisc>(sch: *mut Sch) {
    // SAFETY: The kernel holds RTNL, and also the lock unless the qdisc is out of use. The state is
    // not used after it is retired.
    unsafe {
        let Some(Instance { ledger, qdisc }) = instance::<Q>(sch) else {
            return bindings::rq_fifo_reset(sch);
        };
        qdisc.reset(ledger.lend(Disposal::Reset));
        ledger.forget_drops();
        match ledger.held().packets {
            0 => {}
            packets => retire::<Q>(sch, packets),
        }
    }
}

unsafe extern "C" fn destroy<Q: Qdisc>(sch: *mut Sch) {
    // SAFETY: The qdisc is out of use, and `init` has set its timer up.
    unsafe {
        bindings::rq_timer_cancel(sch);
        bindings::rq_filters_destroy(sch);
        bindings::rq_common_leave(sch);
        free::<Q>(sch);
    }
}

unsafe extern "C" fn dump<Q: Qdisc>(sch: *mut Sch, message: *mut sk_buff) -> c_int {
    // SAFETY: The kernel holds RTNL, and is building `message`.
    unsafe {
        let settings = locked(sch, |qdisc: &mut Q| qdisc.settings());
        settings.map_or(0, |settings| {
            Writer::write(message, TCA_OPTIONS, |writer| Q::dump(&settings, writer))
        })
    }
}

/// # Safety
///
/// `dump` is a dump of statistics in progress.
unsafe fn put_stats<S: Plain>(dump: *mut gnet_dump, stats: &S) -> c_int {
    // SAFETY: The caller vouches for `dump`, and the bytes are plain.
    unsafe {
        bindings::rq_stats_put(
            dump,
            ptr::from_ref(stats).cast(),
            core::mem::size_of::<S>() as u32,
        )
    }
}

/// # Safety
///
/// As for `put_stats`.
unsafe fn write_stats(dump: *mut gnet_dump, fill: impl FnOnce(&mut Writer)) -> c_int {
    // SAFETY: The caller vouches for `dump`, whose message nobody else writes to meanwhile.
    unsafe { Writer::write(bindings::rq_stats_message(dump), TCA_STATS_APP, fill) }
}

unsafe extern "C" fn dump_stats<Q: Qdisc>(sch: *mut Sch, dump: *mut gnet_dump) -> c_int {
    // SAFETY: The kernel holds RTNL, and `dump` is in progress. Writing to it never sleeps.
    unsafe {
        if Q::HAS_WRITE_STATS {
            return write_stats(dump, |writer| {
                locked(sch, |qdisc: &mut Q| qdisc.write_stats(writer));
            });
        }
        locked(sch, Q::stats).map_or(0, |stats| put_stats(dump, &stats))
    }
}

unsafe extern "C" fn walk<Q: Qdisc>(sch: *mut Sch, walker: *mut qdisc_walker) {
    // SAFETY: The kernel holds RTNL, and the walker, which may sleep, runs outside the lock.
    unsafe {
        let classes = locked(sch, |qdisc: &mut Q| qdisc.classes()).unwrap_or(0);
        let mut live = 0;
        for index in 0..classes.min(MAX_CLASSES) {
            if index % u32::BITS == 0 {
                live = locked(sch, |qdisc: &mut Q| qdisc.live_classes(index)).unwrap_or(0);
            }
            let is_live = (live >> (index % u32::BITS) & 1) as c_int;
            if bindings::rq_walk_visit(sch, walker, index + 1, is_live) == 0 {
                break;
            }
        }
    }
}

unsafe extern "C" fn dump_class_stats<Q: Qdisc>(
    sch: *mut Sch,
    class: c_ulong,
    dump: *mut gnet_dump,
) -> c_int {
    // SAFETY: The kernel holds RTNL, and `dump` is in progress.
    unsafe {
        let index = (class as u32).wrapping_sub(1);
        let Some(view) = locked(sch, |qdisc: &mut Q| qdisc.class(index)).flatten() else {
            return 0;
        };
        let counts = bindings::rq_class_counts {
            sent_bytes: view.sent_bytes,
            sent_packets: view.sent_packets,
            drops: view.drops,
            packets: view.held.packets,
            bytes: view.held.bytes,
        };
        match bindings::rq_class_counts_put(dump, &counts) {
            0 if Q::HAS_WRITE_CLASS_STATS => {
                write_stats(dump, |writer| Q::write_class_stats(&view.stats, writer))
            }
            0 => put_stats(dump, &view.stats),
            error => error,
        }
    }
}

const fn id(name: &str) -> [u8; 16] {
    assert!(name.len() < 16, "a qdisc's name has at most 15 bytes");
    let (mut id, mut at) = ([0; 16], 0);
    while at < name.len() {
        id[at] = name.as_bytes()[at];
        at += 1;
    }
    id
}

/// A qdisc that the kernel knows by name, until this is dropped.
///
/// # Invariants
///
/// The handle came from `rq_register`.
pub(crate) struct Registration<Q>(*mut c_void, PhantomData<Q>);

// SAFETY: The handle is only used to unregister, which any thread may do.
unsafe impl<Q> Send for Registration<Q> {}
// SAFETY: Nothing can be done through a shared reference.
unsafe impl<Q> Sync for Registration<Q> {}

impl<Q: Qdisc> Registration<Q> {
    /// Registers `Q` for this module.
    pub(crate) fn new() -> Result<Self, Errno> {
        const { assert!(Q::HAS_CLASS || !Q::TAKES_FILTERS) };
        let kind = bindings::rq_kind {
            id: const { id(Q::NAME) },
            multiqueue_id: const { id(Q::MULTIQUEUE_NAME) },
            takes_filters: Q::TAKES_FILTERS.into(),
            stands_in: Q::STANDS_IN.into(),
            change_queues: (!Q::MULTIQUEUE_NAME.is_empty()).then_some(change_queues::<Q>),
            rule: Some(policy::rule::<Q>),
            enqueue: Some(enqueue::<Q>),
            dequeue: Some(dequeue::<Q>),
            peek: Some(peek::<Q>),
            init: Some(init::<Q>),
            change: Some(change::<Q>),
            reset: Some(reset::<Q>),
            destroy: Some(destroy::<Q>),
            dump: Some(dump::<Q>),
            dump_stats: Some(dump_stats::<Q>),
            walk: Q::HAS_CLASS.then_some(walk::<Q>),
            dump_class_stats: Q::HAS_CLASS.then_some(dump_class_stats::<Q>),
        };
        let mut handle = ptr::null_mut();
        // SAFETY: The call copies `kind`, whose functions live as long as the module; each qdisc
        // holds a reference to that.
        match unsafe { bindings::rq_register(&kind, &mut handle) } {
            0 => Ok(Self(handle, PhantomData)),
            errno => Err(Errno::from_errno(errno)),
        }
    }
}

impl<Q> Drop for Registration<Q> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, the handle is live.
        unsafe { bindings::rq_unregister(self.0) }
    }
}
