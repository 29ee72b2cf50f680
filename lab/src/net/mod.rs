// SPDX-License-Identifier: GPL-2.0-only
//! Networks inside the test VM: namespaces, `tc`, and the path from a sender to a receiver. The
//! tests in `tests/vm` are built from these too.

mod batch;
mod namespace;
mod path;
mod pktgen;
pub mod qdisc;
mod transfer;

pub use batch::{Batch, Tc};
pub use namespace::Namespace;
pub use path::{Direction, Layout, Path, TUNNEL_OVERHEAD, far_address, home_address};
pub use pktgen::Pktgen;
pub use transfer::Transfer;
