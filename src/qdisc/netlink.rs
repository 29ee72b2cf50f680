// SPDX-License-Identifier: GPL-2.0

//! Options and statistics, to and from netlink.

use super::bindings::{self, netlink_ext_ack, nlattr, sk_buff};
use super::kernel::{
    self,
    prelude::{EINVAL, ENOMEM},
};
use core::ffi::{c_int, CStr};

/// Why a request is refused. The user sees the message.
#[derive(Clone, Copy)]
pub(crate) struct Error {
    code: kernel::prelude::Error,
    message: &'static CStr,
}

impl Error {
    /// `ENOMEM`.
    pub(crate) const NO_MEMORY: Self = Self {
        code: ENOMEM,
        message: c"Not enough memory for the qdisc's tables",
    };

    /// An attribute that this module does not know. Ignoring it would hide that it has no effect.
    pub(crate) const UNKNOWN: Self =
        Self::invalid(c"Unknown option; the module may be older than the tc plugin");

    /// `EINVAL`.
    pub(crate) const fn invalid(message: &'static CStr) -> Self {
        Self {
            code: EINVAL,
            message,
        }
    }

    /// # Safety
    ///
    /// `extack` is null or valid.
    pub(super) unsafe fn report(self, extack: *mut netlink_ext_ack) -> c_int {
        // SAFETY: The caller vouches for `extack`, and the message is static.
        unsafe { bindings::rq_explain(extack, self.message.as_ptr().cast()) };
        self.code.to_errno()
    }
}

impl From<kernel::alloc::AllocError> for Error {
    fn from(_: kernel::alloc::AllocError) -> Self {
        Self::NO_MEMORY
    }
}

/// One option.
#[derive(Clone, Copy)]
pub(crate) struct Attribute<'a> {
    /// Its number.
    pub(crate) kind: u32,
    /// Its bytes.
    pub(crate) payload: &'a [u8],
}

macro_rules! number {
    ($name:ident) => {
        /// Its value, if its rule gives it this type.
        pub(crate) fn $name(self) -> $name {
            let bytes = self.payload.first_chunk();
            bytes.copied().map_or(0, $name::from_ne_bytes)
        }
    };
}

impl Attribute<'_> {
    number!(u32);
    number!(i32);
    number!(u64);

    /// Whether its `u32` is not 0.
    pub(crate) fn flag(self) -> bool {
        self.u32() != 0
    }
}

/// A list of attributes, read one by one as far as it is well formed.
pub(crate) struct Attributes<'a>(pub(crate) &'a [u8]);

impl Attributes<'_> {
    /// # Safety
    ///
    /// `nest` is null, or a valid attribute that outlives the result.
    pub(super) unsafe fn nested_in(nest: *const nlattr) -> Self {
        if nest.is_null() {
            return Self(&[]);
        }
        let mut len = 0;
        // SAFETY: A valid attribute is followed by its payload.
        Self(unsafe {
            let start = bindings::rq_attr_payload(nest, &mut len);
            core::slice::from_raw_parts(start, len as usize)
        })
    }
}

impl<'a> Iterator for Attributes<'a> {
    type Item = Attribute<'a>;

    fn next(&mut self) -> Option<Self::Item> {
        // The two bits above the type are flags.
        const TYPE_MASK: u16 = 0x3fff;
        let all = core::mem::take(&mut self.0);
        let [l0, l1, t0, t1] = *all.first_chunk()?;
        let len = usize::from(u16::from_ne_bytes([l0, l1]));
        let payload = all.get(4..len)?;
        self.0 = all.get((len + 3) & !3..).unwrap_or_default();
        let kind = (u16::from_ne_bytes([t0, t1]) & TYPE_MASK).into();
        Some(Attribute { kind, payload })
    }
}

/// A type whose bytes may go to user space.
///
/// # Safety
///
/// It has no padding and no pointers.
pub(crate) unsafe trait Plain {}

// SAFETY: It has no bytes.
unsafe impl Plain for () {}
// SAFETY: Integers have neither.
unsafe impl Plain for u8 {}
// SAFETY: Likewise.
unsafe impl Plain for u32 {}
// SAFETY: Likewise.
unsafe impl Plain for i32 {}
// SAFETY: Likewise.
unsafe impl Plain for u64 {}
// SAFETY: A slice has nothing between its items.
unsafe impl<T: Plain> Plain for [T] {}
// SAFETY: It is all integers, and `make bindings` refuses structs with padding in the uapi headers.
unsafe impl Plain for bindings::tc_confucius_qdisc_stats {}
// SAFETY: Likewise.
unsafe impl Plain for bindings::tc_confucius_flow_stats {}
// SAFETY: Likewise.
unsafe impl Plain for bindings::tc_csaqm_stats {}
// SAFETY: Likewise.
unsafe impl Plain for bindings::tc_csaqm_marker_stats {}
// SAFETY: Likewise.
unsafe impl Plain for bindings::tc_csaqm_point {}

/// Writes attributes into a message. If one does not fit, the whole dump fails.
///
/// # Invariants
///
/// `message` is a netlink message that is being built, and that nobody else writes to.
pub(crate) struct Writer {
    message: *mut sk_buff,
    failed: bool,
}

impl Writer {
    /// Writes a nest with the attributes that `fill` puts, and returns what the kernel's `dump` does.
    ///
    /// # Safety
    ///
    /// `message` meets the invariants for the whole call.
    pub(super) unsafe fn write(
        message: *mut sk_buff,
        kind: u32,
        fill: impl FnOnce(&mut Self),
    ) -> c_int {
        // SAFETY: The caller vouches for `message`.
        let nest = unsafe { bindings::rq_nest_begin(message, kind as c_int) };
        let mut writer = Self {
            message,
            failed: nest.is_null(),
        };
        fill(&mut writer);
        // SAFETY: Likewise; and a null `nest` has failed, in which case it is not followed.
        unsafe { bindings::rq_nest_end(message, nest, writer.failed.into()) }
    }

    /// Adds a nest with the attributes that `fill` puts.
    pub(crate) fn nest(&mut self, kind: u32, fill: impl FnOnce(&mut Self)) {
        // SAFETY: The message is valid by the invariants, and `fill` cannot reach this writer.
        self.failed |= unsafe { Self::write(self.message, kind, fill) } < 0;
    }

    /// Adds an attribute.
    pub(crate) fn put<T: Plain + ?Sized>(&mut self, kind: u32, value: &T) {
        let (data, len) = (
            core::ptr::from_ref(value).cast(),
            core::mem::size_of_val(value) as u32,
        );
        // SAFETY: The message is valid by the invariants, and `data` has `len` plain bytes.
        self.failed |=
            unsafe { bindings::rq_option_put(self.message, kind as c_int, data, len) } != 0;
    }
}
