// SPDX-License-Identifier: GPL-2.0

//! The Confucius scheduler.
//!
//! Packets queue by flow (`flows`). Flows belong to classes, in which a burst of new flows takes
//! the link over gradually (`classes`). Flows that behave like calls go first while they fit in a
//! reserve (`guard`), and the others get an AQM (`aqm`). `intake` has a packet's way in, `scheduler`
//! its way out, and `order` decides whose turn it is. The work for a packet is bounded: nothing scans
//! the flows.

/// The value in an `Option` that an invariant says is there, such as a flow at an index that the
/// table gave. Tests and the debug kernel stop if it is not; a router gives up the one operation.
macro_rules! invariant {
    ($option:expr) => {
        match $option {
            Some(value) => value,
            None => {
                debug_assert!(false, "a broken invariant");
                return Default::default();
            }
        }
    };
}

mod aqm;
mod classes;
mod clock;
mod config;
mod crowd;
mod flows;
mod guard;
mod intake;
mod l4s;
mod metering;
mod neighbours;
mod order;
mod reconfigure;
mod restraint;
mod review;
mod scheduler;
mod shaped;
mod stats;
pub mod tins;

pub use classes::Class;
pub use config::{Config, FlowMode};
pub use guard::GuardCounters;
pub use scheduler::Scheduler;
pub use shaped::{Next, Shaped};
pub use stats::{ClassStats, Counters, FlowStats, Reason, Stats};

/// An index into the flow table.
type FlowId = usize;
