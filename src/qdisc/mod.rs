// SPDX-License-Identifier: GPL-2.0

//! A safe wrapper over the kernel's qdisc API.
//!
//! A qdisc implements [`Qdisc`] and is named in [`qdisc_module!`]. The wrapper takes the locks
//! and counts the packets ([`Ledger`]), and lends its allocator only to the methods that may sleep
//! ([`KernelMemory`]). It cannot stop a qdisc from calling the `kernel` crate's. A qdisc that loses track of a packet is
//! retired: its state is dropped, the kernel's log says so, and a plain FIFO takes its place.

mod adapter;
#[allow(missing_docs, non_camel_case_types, non_upper_case_globals, unreachable_pub, clippy::all)]
#[rustfmt::skip]
pub(crate) mod bindings;
#[cfg(freestanding)]
#[path = "freestanding/mod.rs"]
pub(crate) mod kernel;
mod ledger;
mod memory;
mod module;
mod netlink;
mod pair;
mod policy;
mod site;
mod skb;

#[cfg(not(freestanding))]
pub(crate) use ::kernel;
pub(crate) use adapter::Registration;
pub(crate) use kernel::prelude::{try_init, vtable, Init};
pub(crate) use ledger::Ledger;
pub(crate) use module::qdisc_module;
#[allow(unused_imports)] // Not every qdisc needs every one.
pub(crate) use {
    memory::{KernelMemory, Owned, Room},
    netlink::{Attribute, Attributes, Error, Plain, Writer},
    pair::Member,
    policy::Rule,
    site::{Siblings, Site},
    skb::{Skb, SkbQueue},
};

use crate::sched::packet::Held;

/// The monotonic clock, in ns.
pub(crate) fn now() -> u64 {
    // SAFETY: It has no preconditions.
    unsafe { bindings::ktime_get() as u64 }
}

/// A random number.
pub(crate) fn random() -> u32 {
    // SAFETY: It has no preconditions.
    unsafe { bindings::rq_random() }
}

/// What [`Qdisc::dequeue`] has.
pub(crate) enum Next {
    /// A packet to send.
    Packet(Skb),
    /// Nothing before this time, in ns; the kernel asks again then.
    Wait(u64),
    /// Nothing, because every packet that it held has just been dropped.
    Empty,
}

/// One line of `tc -s class`.
pub(crate) struct ClassView<S> {
    /// What it holds.
    pub(crate) held: Held,
    /// What it has sent and dropped.
    pub(crate) sent_bytes: u64,
    pub(crate) sent_packets: u32,
    pub(crate) drops: u32,
    /// The qdisc's own figures.
    pub(crate) stats: S,
}

/// A queueing discipline. Methods that take `self` run under a spin lock, on any CPU; the others
/// may sleep.
#[vtable]
pub(crate) trait Qdisc: Sized + Send + 'static {
    /// Its name in tc: at most 15 bytes.
    const NAME: &'static str;
    /// The name of a root that puts one of it on each of a device's queues, if there is to be one.
    const MULTIQUEUE_NAME: &'static str = "";
    /// Whether its name is that of one of the kernel's own qdiscs, which the log is then told.
    const STANDS_IN: bool = false;
    /// Whether tc filters may be put on it, to choose a packet's flow and host. It must list classes.
    const TAKES_FILTERS: bool = false;
    /// A rule for each of its attributes, in as many lists as is handy.
    const POLICY: &'static [&'static [Rule]];
    /// Whether an attribute without a rule is refused, and not ignored.
    const STRICT: bool = true;

    /// Everything that a user can set.
    type Settings: Copy + Default;
    /// What a change needs to have allocated. It is dropped after the lock is released.
    type Spare: Default;
    /// Its statistics.
    type Stats: Plain;
    /// A class's statistics.
    type ClassStats: Plain;

    /// Applies one attribute, which has met its rule, to `settings`.
    fn parse(settings: &mut Self::Settings, attribute: Attribute<'_>) -> Result<(), Error>;
    /// Fills in what follows from a request as a whole, and from where the qdisc is.
    fn complete(_settings: &mut Self::Settings, _site: &Site) {}
    /// Checks the settings as a whole.
    fn check(_settings: &Self::Settings) -> Result<(), Error> {
        Ok(())
    }
    /// Writes the settings as `parse` reads them.
    fn dump(settings: &Self::Settings, writer: &mut Writer);

    /// An empty qdisc.
    fn new(settings: &Self::Settings, memory: &KernelMemory) -> impl Init<Self, Error>;
    /// Its settings.
    fn settings(&self) -> Self::Settings;
    /// Allocates for a change.
    fn prepare(
        _old: &Self::Settings,
        _new: &Self::Settings,
        _memory: &KernelMemory,
    ) -> Result<Self::Spare, Error> {
        Ok(Self::Spare::default())
    }
    /// Makes a change, which can no longer fail.
    fn change(
        &mut self,
        settings: &Self::Settings,
        spare: &mut Self::Spare,
        ledger: &mut Ledger<'_>,
    );

    /// Takes a packet. Returns whether its flow lost one, this or an older.
    fn enqueue(&mut self, skb: Skb, ledger: &mut Ledger<'_>) -> bool;
    /// Gives the next packet. It is called only while packets are held.
    fn dequeue(&mut self, ledger: &mut Ledger<'_>) -> Next;
    /// Drops every packet.
    fn reset(&mut self, ledger: &mut Ledger<'_>);

    /// Its statistics.
    fn stats(&mut self) -> Self::Stats;
    /// Its statistics as attributes. If it has this method, `stats` is not called.
    fn write_stats(&mut self, _writer: &mut Writer) {}
    /// Likewise, for a class's.
    fn write_class_stats(_stats: &Self::ClassStats, _writer: &mut Writer) {}
    /// The bound on the indices of its classes, at most 65,535.
    fn classes(&self) -> u32 {
        0
    }
    /// A bit for each of the 32 indices from `first` on at which a class lives.
    fn live_classes(&mut self, _first: u32) -> u32 {
        0
    }
    /// The class at `index`, if one lives there. A qdisc without this method lists no classes.
    fn class(&mut self, _index: u32) -> Option<ClassView<Self::ClassStats>> {
        None
    }
}
