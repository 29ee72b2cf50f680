// SPDX-License-Identifier: GPL-2.0
//! What the tests are built from: namespaces, traffic, and ways to ask the kernel.

pub mod bench;
pub mod cake;
pub mod call;
pub mod frame;
pub mod kernel;
pub mod netlink;
pub mod ns;
pub mod pktgen;
pub mod replay;
pub mod roundabout;
pub mod stats;
pub mod tcp;
pub mod tool;
pub mod tunnel;

use std::time::{Duration, Instant};

pub const fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

pub const fn us(microseconds: u64) -> Duration {
    Duration::from_micros(microseconds)
}

/// Waits for something that the kernel does in its own time.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(ms(50));
    }
}

/// Prints a measurement under the test's name.
#[macro_export]
macro_rules! note {
    ($($argument:tt)*) => { println!("#   {}", format_args!($($argument)*)) };
}

/// An assertion about rates or delays. The debug kernel runs in real time, under emulation, where
/// those mean nothing, so there a test is held to its other assertions and to a clean log.
#[macro_export]
macro_rules! assert_timed {
    ($($argument:tt)*) => {
        if !$crate::rig::kernel::is_debug() {
            assert!($($argument)*);
        }
    };
}
