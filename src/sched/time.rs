// SPDX-License-Identifier: GPL-2.0

//! A 32-bit clock, for the many timestamps that are compared with recent ones.

/// A length of time in ticks of 1,024 ns, so that nanoseconds convert by a shift.
pub type Ticks = u32;

/// Microseconds as ticks.
pub const fn micros(us: u32) -> Ticks {
    ((us as u64 * 125) >> 7) as Ticks
}

/// Milliseconds as ticks.
pub const fn millis(ms: u32) -> Ticks {
    micros(ms.saturating_mul(1000))
}

/// Nanoseconds as ticks.
pub const fn nanos(ns: u64) -> u64 {
    ns >> 10
}

/// Ticks as microseconds.
pub const fn to_micros(ticks: Ticks) -> u32 {
    ticks.saturating_add(ticks / 125 * 3)
}

/// A moment. It wraps every 73 minutes, so it orders only moments less than half of that apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Time(pub u32);

impl Time {
    /// The moment at which the monotonic clock reads `ns`.
    pub const fn at(ns: u64) -> Self {
        Self(nanos(ns) as u32)
    }

    /// The clock's reading by which `span` will have passed since it read `ns`.
    pub fn ns_after(ns: u64, span: Ticks) -> u64 {
        ns + (u64::from(span) << 10)
    }

    /// The time that has passed since `earlier`.
    pub fn since(self, earlier: Self) -> Ticks {
        self.0.wrapping_sub(earlier.0)
    }

    /// The moment `span` later.
    pub fn after(self, span: Ticks) -> Self {
        Self(self.0.wrapping_add(span))
    }

    /// The moment `span` earlier.
    pub fn before(self, span: Ticks) -> Self {
        Self(self.0.wrapping_sub(span))
    }

    /// Whether `deadline` has come.
    pub fn reached(self, deadline: Self) -> bool {
        self.since(deadline) as i32 >= 0
    }
}
