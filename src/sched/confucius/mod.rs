// SPDX-License-Identifier: GPL-2.0

//! The Confucius scheduler. [`Link`] is the only way in, and `link.rs` is the place to begin reading.
//!
//! ```text
//!   link       enqueue and dequeue
//!   flows      the table, and each flow's queue with what every part keeps on it
//!   guard      finds calls and serves them first, within a reserve
//!   tins       which DiffServ tin is next
//!   fair       which of a tin's flows is next
//!   classes    the paper: the weights of new flows, and the classes of old ones
//!   aqm        tells senders to slow down
//!   meters     statistics
//! ```
//!
//! Each part owns its state, and knows nothing of those above it. The work for a packet is bounded:
//! nothing scans the flows.

mod aqm;
mod classes;
mod clock;
mod config;
mod diffserv;
mod fair;
mod flows;
mod guard;
mod key;
mod link;
mod lists;
mod meters;
mod report;
mod tables;
mod tins;

pub use classes::{Class, Moves};
pub use config::{Config, FlowMode, Verdicts};
pub use diffserv::{Diffserv, Labels, MAX_TINS};
pub use guard::{GuardCounters, Reason};
pub use key::Key;
pub use link::{Link, Next};
pub use meters::{CakeMeter, Counters, Lengths};
pub use report::{ClassStats, FlowStats, Report, Stats, TinStats, Traffic};
pub use tables::Tables;
