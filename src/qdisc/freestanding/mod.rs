// SPDX-License-Identifier: GPL-2.0

//! The few items of the `kernel` crate that the wrapper uses, for a kernel without Rust.
//!
//! Each has the name and the meaning of the real one, and only the methods that we call.

use super::bindings;
use alloc::AllocError;
use core::ffi::c_int;
use core::mem::{align_of, size_of, ManuallyDrop, MaybeUninit};
use core::ops::{BitOr, Deref, DerefMut};
use core::ptr::NonNull;

pub(crate) mod alloc {
    /// Memory is short.
    pub(crate) struct AllocError;
}

pub(crate) mod prelude {
    pub(crate) use super::{try_init, Error, Init, KVBox, KVVec};
    pub(crate) use super::{__GFP_NOWARN, EINVAL, ENOMEM, GFP_KERNEL_ACCOUNT};
    pub(crate) use vtable::vtable;
}

/// A negative errno.
#[derive(Clone, Copy)]
pub(crate) struct Error(c_int);

pub(crate) const ENOMEM: Error = Error(-12);
pub(crate) const EINVAL: Error = Error(-22);

impl Error {
    pub(crate) fn from_errno(errno: c_int) -> Self {
        Self(errno)
    }

    pub(crate) fn to_errno(self) -> c_int {
        self.0
    }
}

/// The flags' values differ between kernels, so `rq_alloc` applies these two itself.
pub(crate) struct Flags;

pub(crate) const GFP_KERNEL_ACCOUNT: Flags = Flags;
pub(crate) const __GFP_NOWARN: Flags = Flags;

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, _: Self) -> Self {
        self
    }
}

fn allocate<T>(len: usize) -> Result<NonNull<T>, AllocError> {
    const { assert!(align_of::<T>() <= 8, "kmalloc promises no more") };
    let size = size_of::<T>().checked_mul(len).ok_or(AllocError)?.max(1);
    // SAFETY: It has no preconditions.
    NonNull::new(unsafe { bindings::rq_alloc(size as _) }.cast()).ok_or(AllocError)
}

/// Room for values, from `kvmalloc`. It is leaked unless it becomes a [`KVBox`].
pub(crate) struct KVVec<T>(NonNull<T>, usize);

impl<T> KVVec<T> {
    pub(crate) fn with_capacity(capacity: usize, _: Flags) -> Result<Self, AllocError> {
        Ok(Self(allocate(capacity)?, capacity))
    }

    /// Its memory, its length and its capacity.
    pub(crate) fn into_raw_parts(self) -> (*mut T, usize, usize) {
        (self.0.as_ptr(), 0, self.1)
    }
}

/// A value in memory from `kvmalloc`.
///
/// # Invariants
///
/// The pointer came from `rq_alloc`, points to a valid `T`, and is the only one to it.
pub(crate) struct KVBox<T: ?Sized>(NonNull<T>);

// SAFETY: It owns its value, and any thread may free the memory.
unsafe impl<T: Send + ?Sized> Send for KVBox<T> {}

impl<T> KVBox<MaybeUninit<T>> {
    /// # Safety
    ///
    /// A value has been written to it.
    pub(crate) unsafe fn assume_init(self) -> KVBox<T> {
        KVBox(ManuallyDrop::new(self).0.cast())
    }
}

impl<T> KVBox<T> {
    pub(crate) fn new_uninit(_: Flags) -> Result<KVBox<MaybeUninit<T>>, AllocError> {
        allocate(1).map(KVBox)
    }

    #[inline(always)]
    pub(crate) fn try_init<E: From<AllocError>>(
        init: impl Init<T, E>,
        _: Flags,
    ) -> Result<Self, E> {
        let mut room = Self::new_uninit(Flags)?;
        // SAFETY: The memory is fresh, and holds a value once `fill` has succeeded.
        unsafe { init.fill(room.as_mut_ptr()).map(|()| room.assume_init()) }
    }
}

impl<T: ?Sized> KVBox<T> {
    pub(crate) fn into_raw(this: Self) -> *mut T {
        ManuallyDrop::new(this).0.as_ptr()
    }

    /// # Safety
    ///
    /// `raw` meets the invariants.
    pub(crate) unsafe fn from_raw(raw: *mut T) -> Self {
        // SAFETY: It points to a value, so it is not null.
        Self(unsafe { NonNull::new_unchecked(raw) })
    }
}

impl<T: ?Sized> Deref for KVBox<T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariants, it is valid and ours.
        unsafe { self.0.as_ref() }
    }
}

impl<T: ?Sized> DerefMut for KVBox<T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariants, it is valid and ours alone.
        unsafe { self.0.as_mut() }
    }
}

impl<T: ?Sized> Drop for KVBox<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants, it is valid, ours alone, and from `rq_alloc`.
        unsafe {
            self.0.drop_in_place();
            bindings::rq_free(self.0.as_ptr().cast());
        }
    }
}

/// Builds a `T` where it will live, so that the whole of it is never on the stack.
///
/// # Safety
///
/// `fill` leaves a valid `T` in the slot if it succeeds, and nothing to drop if it fails.
pub(crate) unsafe trait Init<T, E> {
    /// # Safety
    ///
    /// `slot` is valid for writing a `T`.
    unsafe fn fill(self, slot: *mut T) -> Result<(), E>;
}

/// An [`Init`] that is a function.
///
/// # Invariants
///
/// The function keeps the promise of [`Init`].
pub(crate) struct InitWith<F>(F);

impl<F> InitWith<F> {
    /// # Safety
    ///
    /// `fill` meets the invariants.
    pub(crate) unsafe fn new(fill: F) -> Self {
        Self(fill)
    }
}

// SAFETY: By the invariants.
unsafe impl<T, E, F: FnOnce(*mut T) -> Result<(), E>> Init<T, E> for InitWith<F> {
    #[inline(always)]
    unsafe fn fill(self, slot: *mut T) -> Result<(), E> {
        self.0(slot)
    }
}

/// Makes an [`Init`] from a struct's fields, each `name: value,` or `name <- init,`.
macro_rules! try_init {
    ($type:ident $(::<$generic:ty>)? { $($fields:tt)* }? $error:ty) => {{
        #[allow(unsafe_code)]
        let fill = move |slot: *mut $type $(<$generic>)?| -> Result<(), $error> {
            $crate::qdisc::try_init!(@each slot, $type, $error, [] $($fields)*)
        };
        #[allow(unsafe_code)]
        // SAFETY: It writes every field, or drops those that it has written.
        let init = unsafe { $crate::qdisc::kernel::InitWith::new(fill) };
        init
    }};
    (@each $slot:ident, $type:ident, $error:ty, [$($done:ident)*]) => {{
        // This does not compile unless each field was named once.
        #[allow(unreachable_code, unused_variables)]
        let _ = || {
            let whole = $type { $($done: loop {}),* };
            let _ = [$slot.cast_const(), &whole];
        };
        Ok(())
    }};
    (@each $slot:ident, $type:ident, $error:ty, [$($done:ident)*] $field:ident: $value:expr, $($rest:tt)*) => {
        $crate::qdisc::try_init!(@field $slot, $type, $error, [$($done)*] $field, $value, |value, place| {
            // SAFETY: The field lies in the slot, which is valid for writing.
            Ok::<(), $error>(unsafe { core::ptr::write(place, value) })
        }, $($rest)*)
    };
    (@each $slot:ident, $type:ident, $error:ty, [$($done:ident)*] $field:ident <- $init:expr, $($rest:tt)*) => {
        $crate::qdisc::try_init!(@field $slot, $type, $error, [$($done)*] $field, $init, |init, place| {
            // SAFETY: The field lies in the slot, which is valid for writing.
            unsafe { $crate::qdisc::Init::<_, $error>::fill(init, place) }
        }, $($rest)*)
    };
    (@field $slot:ident, $type:ident, $error:ty, [$($done:ident)*] $field:ident, $value:expr, $store:expr, $($rest:tt)*) => {{
        // SAFETY: The slot is valid, and nothing is read.
        let place = unsafe { &raw mut (*$slot).$field };
        // In a closure, a `return` in the caller's expression cannot skip the other fields.
        (|| -> Result<_, $error> { Ok($value) })()
            .and_then(|value| $store(value, place))
            .and_then(|()| {
                let rest: Result<(), $error> =
                    $crate::qdisc::try_init!(@each $slot, $type, $error, [$($done)* $field] $($rest)*);
                // SAFETY: The field was written, and the struct will never be whole.
                rest.inspect_err(|_| unsafe { place.drop_in_place() })
            })
    }};
}

pub(crate) use try_init;
