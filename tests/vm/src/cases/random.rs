// SPDX-License-Identifier: GPL-2.0
//! Random options and background traffic, for the tests that shake things.

use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use fastrand::Rng;

use crate::rig::ns::{FAR_AWAY, Ns};

/// What can be typed after a qdisc's name.
pub struct Grammar {
    pub kind: &'static str,
    /// Each option that takes a value, with valid values from one end of its range to the other.
    values: &'static [(&'static str, &'static str)],
    keywords: &'static str,
    pub shapes: bool,
}

const LIMIT: (&str, &str) = ("limit", "1 2 7 100 1000p 10240 1000000");
const MEMLIMIT: (&str, &str) = ("memlimit", "16kb 100000 1m 8Mb 1gb");

const LINK_VALUES: [(&str, &str); 3] = [
    (
        "bandwidth",
        "8kbit 512kbit 1234568bit 2.5mbit 20Mbit 3MBps 1gbit 400gbit unlimited",
    ),
    ("overhead", "-64 -1 0 18 44 100"),
    ("mpu", "0 64 84 256"),
];

const LINK_KEYWORDS: &str = "unlimited atm ptm noatm raw conservative ethernet ether-vlan docsis \
    pppoe-ptm bridged-ptm pppoa-vcmux pppoa-llc pppoe-vcmux pppoe-llcsnap bridged-vcmux \
    bridged-llcsnap ipoa-vcmux ipoa-llcsnap";

pub const CONFUCIUS: Grammar = Grammar {
    kind: "confucius",
    values: &[
        LIMIT,
        MEMLIMIT,
        ("rtt", "100us 1ms 12.345ms 100ms 1s 3600s"),
        // With more, eight tins would have more flows than tc can number.
        ("buckets", "8 9 64 1000 1024 8184"),
        ("lambda", "0.00001 0.004 0.0123456 5e-2 1"),
        ("interval", "1ms 12345us 100ms 0.25s 10s"),
        ("start", "8kbit 20Mbit 400gbit"),
        // No floor is above any ceiling.
        ("floor", "0 8kbit 1mbit"),
        ("ceiling", "0 1mbit 400gbit"),
    ],
    keywords: "guard noguard aqm noaqm ecn noecn ingress egress split-gso no-split-gso flows \
        dual-srchost dual-dsthost triple-isolate nat nonat wash nowash besteffort no-ack-filter \
        datacentre lan metro regional internet oceanic satellite interplanetary diffserv3 \
        diffserv4 diffserv8 precedence ack-filter ack-filter-aggressive flowblind srchost dsthost \
        hosts via-ethernet",
    shapes: true,
};

pub const CSAQM: Grammar = Grammar {
    kind: "csaqm",
    values: &[
        LIMIT,
        MEMLIMIT,
        ("threshold", "100us 1ms 12345us 20ms 10s"),
        // None is below any threshold.
        ("maxdelay", "auto 10s 60s"),
        ("update", "10us 1ms 1s"),
    ],
    keywords: "ecn noecn wash nowash split-gso no-split-gso",
    shapes: true,
};

pub const MARKER: Grammar = Grammar {
    kind: "csaqm_marker",
    values: &[
        LIMIT,
        (
            "function",
            "1mbit:7 8bit:4294967295,16bit:0 1kbit:90000,2.5mbit:800,2.5mbit:70,400gbit:70",
        ),
        ("prefix4", "0 24 32"),
        ("prefix6", "0 56 128"),
        ("window", "1ms 12345us 1s"),
        ("buckets", "8 9 4096 262144"),
    ],
    keywords: "gold silver background voice dsthost srchost flows aggregate",
    shapes: false,
};

pub const QDISCS: [&Grammar; 3] = [&CONFUCIUS, &CSAQM, &MARKER];

pub fn one_of<'a>(rng: &mut Rng, words: &'a str) -> &'a str {
    rng.choice(words.split(' ').collect::<Vec<_>>()).unwrap()
}

impl Grammar {
    /// An option that takes a value, and a valid one.
    pub fn valued(&self, rng: &mut Rng) -> (&'static str, &'static str) {
        let link = LINK_VALUES.iter().filter(|_| self.shapes);
        let all: Vec<_> = self.values.iter().chain(link).collect();
        let (name, values) = rng.choice(all).unwrap();
        (name, one_of(rng, values))
    }

    pub fn keyword(&self, rng: &mut Rng) -> &'static str {
        let of_link = self.shapes && rng.u8(..3) == 0;
        one_of(
            rng,
            if of_link {
                LINK_KEYWORDS
            } else {
                self.keywords
            },
        )
    }

    /// Valid options: four at most, so that overheads cannot add up to too much.
    pub fn options(&self, rng: &mut Rng) -> String {
        let count = rng.usize(1..=4);
        let one = |_| match rng.bool().then(|| self.valued(rng)) {
            Some((name, value)) => format!("{name} {value}"),
            None => self.keyword(rng).to_owned(),
        };
        (0..count).map(one).collect::<Vec<_>>().join(" ")
    }

    /// The option that sets the shaper to `rate`, if it has one.
    pub fn bandwidth(&self, rate: &str) -> String {
        match self.shapes {
            true => format!("bandwidth {rate}"),
            false => String::new(),
        }
    }
}

/// Tells other threads to stop.
#[derive(Default)]
pub struct Flag(AtomicBool);

pub struct Raiser<'a>(&'a Flag);

impl Flag {
    pub fn is_raised(&self) -> bool {
        self.0.load(Ordering::Relaxed)
    }

    /// On drop, so that a failed assertion also stops them.
    pub fn raised_on_drop(&self) -> Raiser<'_> {
        Raiser(self)
    }
}

impl Drop for Raiser<'_> {
    fn drop(&mut self) {
        self.0.0.store(true, Ordering::Relaxed);
    }
}

/// Sends packets and aggregates from a few flows, whether or not the device is there to take them.
pub fn trickle(ns: &Ns, done: &Flag, gap: Duration) {
    let (sockets, mut rng) = ([(); 12].map(|()| ns.udp(1000)), Rng::with_seed(4));
    while !done.is_raised() {
        let _ =
            sockets[rng.usize(..sockets.len())].send_to(&[0; 4000][..rng.usize(..4000)], FAR_AWAY);
        std::thread::sleep(gap);
    }
}
