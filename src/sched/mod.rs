// SPDX-License-Identifier: GPL-2.0

//! The algorithms: no kernel, no `unsafe`, and time passed in.
//!
//! They run on 32-bit routers, where a panic stops the machine. So there is no floating point, no
//! 64-bit `/` and no indexing that could fail. Plain arithmetic is for values that cannot overflow,
//! which tests and the debug kernel check; counters wrap explicitly.

#![forbid(unsafe_code)]

pub mod acks;
pub mod arith;
pub mod confucius;
pub mod csaqm;
pub mod flowkey;
pub mod follow;
pub mod packet;
pub mod shaper;
pub mod time;
