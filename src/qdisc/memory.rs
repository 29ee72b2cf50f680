// SPDX-License-Identifier: GPL-2.0

//! Owned kernel memory.
//!
//! It comes from `kvmalloc`, so it never needs large contiguous pages. Allocating may sleep, so it
//! takes a [`KernelMemory`]. Freeing is allowed anywhere: the qdisc's lock turns bottom halves off,
//! and `kvfree` then leaves the part that could sleep to a worker.

use super::kernel::prelude::*;
use super::Error;
use crate::sched::packet::Memory;
use core::mem::MaybeUninit;
use core::ops::{Deref, DerefMut};
use core::ptr;

/// Leave to allocate. The wrapper lends it only to those methods of a qdisc that may sleep.
pub(crate) struct KernelMemory(());

impl KernelMemory {
    /// # Safety
    ///
    /// The result is used only where the thread may sleep.
    pub(super) unsafe fn new() -> Self {
        Self(())
    }
}

/// A value on the heap, charged to the caller's memory cgroup.
pub(crate) struct Owned<T: ?Sized>(pub(super) KVBox<T>);

impl<T> Owned<T> {
    /// Moves a value to the heap.
    #[inline(always)]
    pub(crate) fn new(value: T, memory: &KernelMemory) -> Result<Self, Error> {
        Ok(Room::new(memory)?.fill(value))
    }

    /// Builds a value on the heap.
    #[inline(always)]
    pub(crate) fn init(init: impl Init<T, Error>, _: &KernelMemory) -> Result<Self, Error> {
        KVBox::try_init(init, GFP_KERNEL_ACCOUNT | __GFP_NOWARN).map(Self)
    }
}

/// Memory for a value that does not exist yet. The compiler can then make it there, off the stack.
pub(crate) struct Room<T>(KVBox<MaybeUninit<T>>);

impl<T> Room<T> {
    pub(crate) fn new(_: &KernelMemory) -> Result<Self, Error> {
        Ok(Self(KVBox::new_uninit(GFP_KERNEL_ACCOUNT | __GFP_NOWARN)?))
    }

    #[inline(always)]
    pub(crate) fn fill(mut self, value: T) -> Owned<T> {
        // `KVBox::write` is not always inlined, and then copies.
        MaybeUninit::write(&mut self.0, value);
        // SAFETY: It has just been written.
        Owned(unsafe { self.0.assume_init() })
    }
}

impl<T: ?Sized> Deref for Owned<T> {
    type Target = T;

    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T: ?Sized> DerefMut for Owned<T> {
    fn deref_mut(&mut self) -> &mut T {
        &mut self.0
    }
}

impl Memory for KernelMemory {
    type Array<T> = Owned<[T]>;
    type Shared<T> = super::Member<T>;

    #[inline(never)]
    fn array<T: Default>(&self, len: usize) -> Option<Owned<[T]>> {
        // Pushing could reallocate, which brings in code that can panic.
        let room = KVVec::<T>::with_capacity(len, GFP_KERNEL_ACCOUNT | __GFP_NOWARN).ok()?;
        let (first, ..) = room.into_raw_parts();
        for index in 0..len {
            // SAFETY: The memory is fresh, and has room for `len` values.
            unsafe { first.add(index).write(T::default()) };
        }
        let values = ptr::slice_from_raw_parts_mut(first, len);
        // SAFETY: The values are valid and ours, and the box's allocator gave their memory.
        Some(Owned(unsafe { KVBox::from_raw(values) }))
    }
}
