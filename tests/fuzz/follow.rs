// SPDX-License-Identifier: GPL-2.0

//! Feeds the estimators of `bandwidth auto` packets in both directions.

#![no_main]

#[path = "../../src/sched/tests/follow/strangers.rs"]
mod strangers;
#[path = "../../src/sched/tests/support/mod.rs"]
mod support;

libfuzzer_sys::fuzz_target!(|edits: &[u8]| strangers::play(edits));
