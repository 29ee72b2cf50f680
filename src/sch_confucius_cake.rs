// SPDX-License-Identifier: GPL-2.0

//! The stand-in for cake: Confucius under the names `cake` and `cake_mq`, with cake's options,
//! defaults and statistics, for the tools that know no other.
//!
//! The module has no alias, so nothing loads it unless the administrator says so.

#![deny(unsafe_code)]

mod cake;
mod engine;
#[allow(dead_code, unsafe_code)] // Every module has all of the wrapper, and uses a part.
mod qdisc;
#[allow(dead_code, unreachable_pub, unused_imports)] // Likewise; and Cargo exports it.
mod sched;
mod settings;
mod stats;

qdisc::qdisc_module! {
    name: "sch_confucius_cake",
    description: "Serves the qdiscs cake and cake_mq with Confucius",
    alias: [],
    qdiscs: [cake::Cake],
}
