// SPDX-License-Identifier: GPL-2.0

//! A qdisc's surroundings: its device, and the qdiscs on that device's other queues.

use super::bindings::{self, Qdisc as Sch};
use crate::sched::shaper::{Common, Word};
use core::marker::PhantomData;

/// Where a qdisc is.
pub(crate) struct Site {
    /// The device's longest packet, with its link header.
    pub(crate) mtu: u32,
    /// Whether it is on one of the queues of its multi-queue root.
    pub(crate) is_one_of_many: bool,
    /// Tells its network namespace from the others.
    pub(crate) namespace: u64,
    /// The device's name, which ends in a zero.
    device: [u8; bindings::RQ_NAME_SIZE as usize],
}

impl Site {
    /// # Safety
    ///
    /// `sch` is a valid qdisc of ours.
    pub(super) unsafe fn of(sch: *mut Sch) -> Self {
        let mut device = [0; bindings::RQ_NAME_SIZE as usize];
        // SAFETY: The caller vouches for `sch`, and the name has the size that is filled.
        unsafe {
            bindings::rq_device_name(sch, device.as_mut_ptr());
            Self {
                device,
                mtu: bindings::rq_mtu(sch),
                is_one_of_many: !bindings::rq_common(sch).is_null(),
                namespace: bindings::rq_namespace(sch),
            }
        }
    }

    /// What the stand-in's parameters ask for here. No other module may ask.
    pub(crate) fn wishes(&self) -> bindings::rq_wishes {
        let mut wishes = bindings::rq_wishes::default();
        // SAFETY: The name ends in a zero. A site is made only while options are read, where we may sleep.
        unsafe { bindings::rq_stand_in_wishes(self.device.as_ptr(), &mut wishes) };
        wishes
    }
}

/// The words that the queues of a multi-queue root have in common. Elsewhere they read as 0.
///
/// # Invariants
///
/// The pointer is to a qdisc of ours that is valid for `'a`.
pub(crate) struct Siblings<'a>(*mut Sch, PhantomData<&'a ()>);

impl Siblings<'_> {
    /// # Safety
    ///
    /// `sch` meets the invariants.
    pub(super) unsafe fn of(sch: *mut Sch) -> Self {
        Self(sch, PhantomData)
    }

    fn place(&self, word: Word) -> Option<(*mut bindings::rq_common, u32)> {
        // SAFETY: By the invariants, the qdisc is valid. It holds a reference to the words.
        let common = unsafe { bindings::rq_common(self.0) };
        let word = word as u32;
        (!common.is_null() && word < bindings::RQ_COMMON_WORDS).then_some((common, word))
    }
}

impl Common for Siblings<'_> {
    fn get(&self, word: Word) -> u64 {
        // SAFETY: `place` gives a word that exists.
        let get = |(common, word)| unsafe { bindings::rq_common_get(common, word) };
        self.place(word).map_or(0, get)
    }

    fn replace(&self, word: Word, old: u64, new: u64) {
        if let Some((common, word)) = self.place(word) {
            // SAFETY: `place` gives a word that exists.
            unsafe { bindings::rq_common_replace(common, word, old, new) };
        }
    }

    fn add(&self, word: Word, amount: u64) -> u64 {
        // SAFETY: `place` gives a word that exists.
        let add = |(common, word)| unsafe { bindings::rq_common_add(common, word, amount) };
        self.place(word).map_or(amount, add)
    }
}
