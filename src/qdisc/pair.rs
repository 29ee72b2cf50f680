// SPDX-License-Identifier: GPL-2.0

//! The state that a link's two qdiscs share, behind a lock of its own.

use super::bindings::{self, rq_pair, rq_pair_name};
use super::kernel::prelude::KVBox;
use super::{Error, KernelMemory, Owned};
use crate::sched::follow::Pair;
use crate::sched::packet::Shared;
use core::marker::PhantomData;
use core::ptr::NonNull;

/// A membership of a pair.
///
/// # Invariants
///
/// The pointer came from `rq_pair_join`, and the pair's state from `into_raw` of a box of `T`.
pub(crate) struct Member<T>(NonNull<rq_pair>, PhantomData<T>);

// SAFETY: Any member's thread may use the state under the lock, or drop it.
unsafe impl<T: Send> Send for Member<T> {}

/// This is the only type of state, so whichever qdisc made a pair made it with this.
impl Member<Pair<KernelMemory>> {
    /// Joins the pair with this `name` in a `namespace`, which is made if there is none.
    pub(crate) fn join(
        namespace: u64,
        name: [u8; 16],
        memory: &KernelMemory,
    ) -> Result<Self, Error> {
        let Owned(fresh) = Owned::new(Pair::new(memory).ok_or(Error::NO_MEMORY)?, memory)?;
        let mut state = KVBox::into_raw(fresh).cast();
        // SAFETY: Both pointers are valid, and `memory` shows that we may sleep. Unless the call has
        // taken the state and cleared our pointer, the box is still ours.
        let pair = unsafe {
            let pair = bindings::rq_pair_join(&rq_pair_name { namespace, name }, &mut state);
            free::<Pair<KernelMemory>>(state);
            pair
        };
        Ok(Self(
            NonNull::new(pair).ok_or(Error::NO_MEMORY)?,
            PhantomData,
        ))
    }
}

/// # Safety
///
/// `state` is null, or came from `into_raw` of a box of `T` and is not used again.
unsafe fn free<T>(state: *mut core::ffi::c_void) {
    if !state.is_null() {
        // SAFETY: The caller vouches for it.
        drop(unsafe { KVBox::from_raw(state.cast::<T>()) });
    }
}

impl<T> Shared<T> for Member<T> {
    fn with<R>(&self, action: impl FnOnce(&mut T) -> R) -> R {
        // SAFETY: By the invariants the pair is live and its state a `T`, which the lock makes ours alone.
        unsafe {
            let result = action(&mut *bindings::rq_pair_lock(self.0.as_ptr()).cast());
            bindings::rq_pair_unlock(self.0.as_ptr());
            result
        }
    }
}

impl<T> Drop for Member<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariants we are a member, and only the last to leave is given the state.
        unsafe { free::<T>(bindings::rq_pair_leave(self.0.as_ptr())) }
    }
}
