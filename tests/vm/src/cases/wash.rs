// SPDX-License-Identifier: GPL-2.0
//! Changing a header touches nothing else, and costs nothing when there is nothing to change.

use crate::rig::bench::{Bench, Pace, Tap};
use crate::rig::ns::{DEV, MAC, Ns, OURS};
use crate::rig::{frame, kernel, ms};
use crate::{note, tests};

tests! {
    only_packets_with_a_dscp_are_copied: QUICK | PLAIN,
    an_inner_vlan_tag_is_not_taken_for_ip: EVERYWHERE,
}

/// Each packet is queued twice, with the same bytes, as on a bridge that floods it.
fn only_packets_with_a_dscp_are_copied() {
    const PACKETS: u32 = 2000;
    let taken = |tos: u8| {
        let ns = Ns::with_confucius("bandwidth 8kbit noaqm wash");
        ns.ip("link add in up type dummy");
        ns.tc(&format!(
            "qdisc add dev in root confucius bandwidth 8kbit noaqm; qdisc add dev in clsact; \
             filter add dev in egress matchall action mirred egress mirror dev {DEV}"
        ));
        let mut bench = Bench::between(&ns, "in", DEV);
        let flow = bench.add(1500, Pace::Off);
        bench.flows[flow].tos = tos;
        let before = kernel::memory_in_use();
        bench.burst(flow, PACKETS);
        let taken = (kernel::memory_in_use() - before) / i64::from(PACKETS);
        assert!(ns.stats().get("qlen") > u64::from(PACKETS) - 10);
        ns.tc("qdisc del dev in root");
        taken
    };
    // The first has ECN bits alone.
    let [plain, marked] = [0x02, 0xba].map(taken);
    note!("a packet takes {plain} bytes without a DSCP, and {marked} with one");
    assert!(plain + 1500 < marked);
}

/// The kernel takes the outer tag off a frame that it receives, and then calls the inner tag the
/// network header. The tag's second byte lies where IPv4 has its DSCP and its ECN bits.
fn an_inner_vlan_tag_is_not_taken_for_ip() {
    const TAGS: [u8; 8] = [0x88, 0xa8, 0, 7, 0x81, 0, 0, 0xba];
    for options in ["wash noaqm", "ecn rtt 1ms"] {
        let ns = Ns::new();
        ns.ip(&format!(
            "link add lan address {MAC} up type veth peer name home; link set home up; \
             link add {DEV} up type dummy"
        ));
        ns.tc(&format!(
            "qdisc add dev {DEV} root handle {OURS} confucius bandwidth 400kbit {options}; \
             qdisc add dev lan ingress; \
             filter add dev lan ingress matchall action mirred egress redirect dev {DEV}"
        ));
        let (bench, mut tap) = (Bench::between(&ns, "home", DEV), Tap::new(&ns, DEV));
        let ends = ["10.1.0.2:1", "10.2.0.2:2"].map(|end| end.parse().unwrap());
        let mut frame = frame::build(ends[0], ends[1], 0, 1000, &[]);
        frame.splice(12..12, TAGS);
        (0..50).for_each(|_| bench.send_frame(&frame));
        let packets = tap.collect(ms(500));
        assert!(packets.len() > 1);
        for packet in packets {
            assert_eq!(packet.start, frame[18..][..80], "with {options}");
        }
    }
}
