// SPDX-License-Identifier: GPL-2.0

//! What each option may hold. A qdisc's rules become an `nla_policy`, which the kernel applies to
//! every request before the qdisc sees any of it.

use super::bindings::{self, netlink_ext_ack, nlattr, rq_rule, Qdisc as Sch};
use super::{Error, Qdisc};
use core::ffi::{c_int, CStr};
use core::ops::RangeInclusive;

/// One attribute's type and range, and what a user who breaks them is told.
pub(crate) struct Rule {
    kind: u32,
    check: rq_rule,
    message: &'static CStr,
}

macro_rules! number {
    ($name:ident, $type:ident) => {
        /// A number of this type that lies in `range`.
        pub(crate) const fn $name(
            kind: u32,
            range: RangeInclusive<$name>,
            message: &'static CStr,
        ) -> Self {
            let (min, max) = (*range.start() as u64, *range.end() as u64);
            Self::new(kind, bindings::$type, min, max, message)
        }
    };
}

impl Rule {
    const fn new(kind: u32, type_: u32, min: u64, max: u64, message: &'static CStr) -> Self {
        assert!(kind > 0 && kind < bindings::RQ_ATTRIBUTES);
        Self {
            kind,
            check: rq_rule { min, max, type_ },
            message,
        }
    }

    number!(u32, RQ_RULE_U32);
    number!(i32, RQ_RULE_S32);
    number!(u64, RQ_RULE_U64);

    /// A `u32` that is 0 or 1.
    pub(crate) const fn flag(kind: u32, message: &'static CStr) -> Self {
        Self::u32(kind, 0..=1, message)
    }

    /// Bytes, of a number that lies in `lengths`.
    pub(crate) const fn bytes(
        kind: u32,
        lengths: RangeInclusive<u32>,
        message: &'static CStr,
    ) -> Self {
        let (min, max) = (*lengths.start() as u64, *lengths.end() as u64);
        Self::new(kind, bindings::RQ_RULE_BYTES, min, max, message)
    }

    /// Padding, which may hold anything.
    pub(crate) const fn pad(kind: u32) -> Self {
        Self::bytes(kind, 0..=u32::MAX, c"")
    }

    #[inline(never)]
    pub(super) fn find(policy: &'static [&[Self]], kind: u32) -> Option<&'static Self> {
        let mut rules = policy.iter().copied().flatten();
        rules.find(|rule| rule.kind == kind)
    }
}

/// The check for an attribute of `Q`, or null if it has no such attribute.
pub(super) extern "C" fn rule<Q: Qdisc>(kind: u32) -> *const rq_rule {
    Rule::find(Q::POLICY, kind).map_or(core::ptr::null(), |rule| &rule.check)
}

/// Has the kernel apply the policy of `Q`.
///
/// # Safety
///
/// `sch` is a `Q`. `options` and `extack` are null or valid.
pub(super) unsafe fn validate<Q: Qdisc>(
    sch: *mut Sch,
    options: *const nlattr,
    extack: *mut netlink_ext_ack,
) -> Result<(), Error> {
    let mut culprit: c_int = 0;
    // SAFETY: The caller vouches for the pointers.
    if unsafe { bindings::rq_validate(sch, options, Q::STRICT.into(), extack, &mut culprit) } == 0 {
        return Ok(());
    }
    // The kernel's own message names neither the option nor its range.
    Err(match u32::try_from(culprit) {
        Ok(kind) => {
            Rule::find(Q::POLICY, kind).map_or(Error::UNKNOWN, |r| Error::invalid(r.message))
        }
        Err(_) => Error::invalid(c"Malformed netlink attribute"),
    })
}
