// SPDX-License-Identifier: GPL-2.0

//! Arithmetic and header parsing.

use sched::arith::{div64, sqrt};
use sched::flowkey::{Endpoints, TCP, UDP};

use crate::support::hasher;

#[test]
fn division_and_roots_agree_with_the_hosts() {
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let [a, b] = [(); 2].map(|()| random.u64(..) >> random.u32(..64));
        assert_eq!(div64(a, b), a.checked_div(b).unwrap_or(0));
        let (value, root) = (f64::from(a as u32), f64::from(sqrt(a as u32)));
        assert!((root - value.sqrt()).abs() <= 1.0 + root * 0.002, "{value}");
    }
}

const IPV4: [u8; 24] = [
    0x45, 0, 0, 60, 0, 1, 0x40, 0, 64, TCP, 0, 0, 10, 0, 0, 1, 10, 0, 0, 2, 1, 187, 200, 1,
];

#[test]
fn plain_packets_are_read_in_either_byte_order() {
    let ends = Endpoints::parse(&IPV4).unwrap();
    assert_eq!(
        (ends.ip_version, ends.protocol, ends.sport, ends.dport),
        (4, TCP, 443, 51201)
    );
    assert_eq!(
        ends.dst.map(u32::to_ne_bytes),
        [[10, 0, 0, 2], [0; 4], [0; 4], [0; 4]]
    );

    let mut ipv6: [u8; 44] = std::array::from_fn(|at| at as u8);
    (ipv6[0], ipv6[6]) = (0x6b, UDP);
    let ends = Endpoints::parse(&ipv6).unwrap();
    assert_eq!(
        (ends.ip_version, ends.sport, ends.dport),
        (6, 0x2829, 0x2a2b)
    );
    assert_eq!(ends.dst[3].to_ne_bytes(), [36, 37, 38, 39]);
    assert_eq!(Endpoints::parse(&ipv6[..43]), None);
}

#[test]
fn options_fragments_other_protocols_and_stumps_are_left_to_the_kernel() {
    for (at, byte) in [(0, 0x46), (6, 0x20), (6, 0x01), (7, 1), (9, 1)] {
        let mut header = IPV4;
        header[at] = byte;
        assert_eq!(Endpoints::parse(&header), None);
    }
    assert!((0..IPV4.len()).all(|len| Endpoints::parse(&IPV4[..len]).is_none()));
}

#[test]
fn runs_of_ports_and_addresses_spread_over_the_sets() {
    let base = Endpoints {
        ip_version: 6,
        ..Endpoints::parse(&IPV4).unwrap()
    };
    let runs: [fn(Endpoints, u32) -> Endpoints; 3] = [
        |ends, n| Endpoints {
            sport: n as u16,
            ..ends
        },
        |ends, n| Endpoints {
            src: [n.to_be(), 0, 0, 0],
            ..ends
        },
        |ends, n| Endpoints {
            dst: [1, 0, 0, n.to_be()],
            ..ends
        },
    ];
    for (seed, run) in (0..30).zip(runs.iter().cycle()) {
        let mut sets = [0; 128];
        (0..12_800).for_each(|n| sets[hasher(seed).flow(&run(base, n)) as usize >> 25] += 1);
        assert!(
            sets.iter().all(|flows| (55..150).contains(flows)),
            "seed {seed}"
        );
    }
}
