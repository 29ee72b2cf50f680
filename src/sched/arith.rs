// SPDX-License-Identifier: GPL-2.0

//! Arithmetic that 32-bit kernels lack.

/// `dividend / divisor`, or 0 for a divisor of 0. It takes up to 64 steps: not for each packet.
#[inline(never)]
pub fn div64(dividend: u64, divisor: u64) -> u64 {
    if divisor == 0 || divisor > dividend {
        return 0;
    }
    let (mut rest, mut quotient) = (dividend, 0);
    for bit in (0..=divisor.leading_zeros() - dividend.leading_zeros()).rev() {
        if rest >> bit >= divisor {
            rest -= divisor << bit;
            quotient |= 1 << bit;
        }
    }
    quotient
}

/// The square root, at most one part in a thousand or one unit too high, and at least 1.
pub fn sqrt(value: u32) -> u32 {
    let mut root = 1 << ((32 - value.leading_zeros()) / 2);
    for _ in 0..2 {
        root = (root + value / root.max(1)) / 2;
    }
    root.max(1)
}

/// The value, or the largest that fits.
pub fn saturate(value: u64) -> u32 {
    value.min(u32::MAX.into()) as u32
}

/// The positions of the bits that are set in a `mask`, from the lowest.
pub fn bits(mut mask: u32) -> impl Iterator<Item = u32> {
    core::iter::from_fn(move || {
        let bit = (mask != 0).then_some(mask.trailing_zeros())?;
        mask &= mask - 1;
        Some(bit)
    })
}

/// Adds one to a statistic, which may wrap.
pub fn count(counter: &mut u32) {
    *counter = counter.wrapping_add(1);
}
