// SPDX-License-Identifier: GPL-2.0

//! When a packet may leave: the clock, a packet's size on the line, and one rate over several queues.

mod clock;
mod line;
mod queues;

pub use clock::{Pace, Shaper, MAX_RATE, MIN_RATE};
pub use line::{Framing, Line, Segments};
pub use queues::{Alone, Common, News, Sharing, Word};
