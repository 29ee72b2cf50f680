// SPDX-License-Identifier: GPL-2.0
//! A recorded call that meets a page, on a bench.

use std::time::Duration;

use super::bench::{Bench, Pace, now};
use super::ms;

/// The smallest packet that a bench can number.
const SMALLEST: usize = 44;

/// A packet of a call that waits for longer than this is of no use.
pub const TOO_LATE: Duration = ms(150);

/// Flow 0 of the bench replays a camera's 2 Mbit/s for 5 s, and all the others keep the link full for the last 2.
/// Returns the call's longest wait, which for a lost packet is endless.
pub fn call_meets_page(bench: &mut Bench) -> Duration {
    let (call, start) = (lab::capture::generated().remove(0), now());
    let packets = (0..).map(|number| call.repeated(number));
    let packets = packets.filter(|(_, packet)| packet.flow == 0);
    let mut has_begun = false;
    for (at, packet) in packets.take_while(|(at, _)| *at < ms(5000)) {
        bench.run((start + at).saturating_sub(now()));
        if at > ms(3000) && !std::mem::replace(&mut has_begun, true) {
            (1..bench.flows.len()).for_each(|id| bench.pace(id, Pace::Window(10)));
        }
        bench.flows[0].size = usize::from(packet.bytes).max(SMALLEST);
        bench.burst(0, 1);
    }
    bench.drain();
    let call = &bench.flows[0];
    match call.lost() {
        0 => call.worst_delay_since(start),
        _ => Duration::MAX,
    }
}
