// SPDX-License-Identifier: GPL-2.0

//! Feeds the ACK filter a queue of packets, and judges each drop.

#![no_main]

#[path = "../../src/sched/tests/acks/judge.rs"]
mod judge;

use sched::acks::AckFilter;

// Packets of one connection are much alike, so the input is edits to one packet: pairs of an offset
// and a byte. An offset past its end instead queues its first so many bytes.
libfuzzer_sys::fuzz_target!(|edits: &[u8]| {
    let (mut packet, mut packets) = ([0; 128], Vec::new());
    for edit in edits.chunks_exact(2) {
        match packet.get_mut(usize::from(edit[0])) {
            Some(byte) => *byte = edit[1],
            None => packets.push(packet[..packet.len().min(edit[1].into())].to_vec()),
        }
    }
    for filter in [AckFilter::On, AckFilter::Aggressive] {
        judge::survivors(filter, &packets);
    }
});
