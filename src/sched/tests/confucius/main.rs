// SPDX-License-Identifier: GPL-2.0

//! The scheduler and the shaper, driven on a virtual clock.

mod basics;
mod bench;
mod bounds;
mod faults;
mod guard;
mod ingress;
mod l4s;
mod layout;
mod model;
mod shaper;
mod sharing;
#[path = "../support/mod.rs"]
mod support;
mod turns;
