// SPDX-License-Identifier: GPL-2.0

//! Shows both directions' estimators any packets at all. The fuzzer uses this too.

use sched::follow::{Bounds, Load};
use sched::time::Time;

use super::support::{follower, new_pair, Parcel};

const BOUNDS: Bounds = Bounds {
    floor: 100_000,
    ceiling: 10_000_000,
};

/// Packets of one connection are much alike, so the input is edits to one packet: pairs of an offset
/// and a byte. An offset past its end instead sends it, up or down, after a time that the byte gives.
/// Nothing may overflow, and the rates keep to their bounds.
pub fn play(edits: &[u8]) {
    let pair = new_pair();
    let mut ways = [false, true].map(|is_download| {
        let mut follower = follower(&pair).unwrap();
        follower.set_direction(is_download);
        (follower, 0)
    });
    let (mut bytes, mut now) = ([0; 80], Time(0));
    for edit in edits.chunks_exact(2) {
        if let Some(byte) = bytes.get_mut(usize::from(edit[0])) {
            *byte = edit[1];
            continue;
        }
        now = now.after(u32::from(edit[1]).pow(2 + u32::from(edit[0] >> 1 & 3) / 2 * 2));
        let (follower, rate) = &mut ways[usize::from(edit[0] & 1)];
        let packet = Parcel {
            size: 1500,
            own_header: Some(bytes),
            ..Parcel::default()
        };
        follower.arrived(now, &packet, || 1500);
        follower.left(now, &packet, 1500);
        let load = Load {
            has_backlog: edit[0] & 8 == 0,
            calls: 0,
            all: 0,
        };
        *rate = follower.step(now, *rate, &BOUNDS, load);
        assert!((BOUNDS.floor..=BOUNDS.ceiling).contains(rate));
    }
}
