// SPDX-License-Identifier: GPL-2.0
//! The modules' own checks, reached without the plugin in front.

use std::ops::RangeInclusive;

use fastrand::Rng;
use nix::libc::TCA_OPTIONS;
use serde_json::Value;

use super::random::{Grammar, QDISCS};
use crate::rig::bench::{Bench, Pace};
use crate::rig::netlink::{Netlink, attribute, options};
use crate::rig::ns::{DEV, Ns};
use crate::{note, tests};

tests! {
    options_may_be_absent_or_empty: EVERYWHERE,
    ranges_are_checked_again: EVERYWHERE,
    malformed_attributes_are_refused: EVERYWHERE,
    fuzz: EVERYWHERE,
}

const BANDWIDTH: u16 = 10;
const ANY: RangeInclusive<i64> = 0..=u32::MAX as i64;
const FUNCTION: u16 = 2;

/// An attribute's number, its key in JSON, and its range.
type Attribute = (u16, &'static str, RangeInclusive<i64>);

/// Written out apart from the headers, because released numbers must never change.
fn attributes_of(kind: &str) -> Vec<Attribute> {
    let shared = [
        (4, "limit", 1..=1_000_000),
        (9, "ecn", 0..=1),
        (11, "overhead", -64..=32767),
        (12, "raw", 0..=1),
        (13, "mpu", 0..=256),
        (14, "atm", 0..=2),
        (16, "split_gso", 0..=1),
        (20, "wash", 0..=1),
    ];
    let confucius = [
        (2, "lambda", 1000..=100_000_000),
        (3, "interval", 1000..=10_000_000),
        (5, "buckets", 8..=32768),
        (7, "guard", 0..=1),
        (8, "aqm", 0..=1),
        (15, "ingress", 0..=1),
        (17, "flowmode", 0..=7),
        (18, "nat", 0..=1),
        (6, "memlimit", ANY),
        (BANDWIDTH, "bandwidth", 0..=i64::MAX),
        (19, "rtt", 1..=*ANY.end()),
        (24, "diffserv", 0..=4),
        (25, "fwmark", ANY),
        (26, "ack-filter", 0..=2),
    ];
    let csaqm = [
        (6, "memlimit", 16384..=1 << 30),
        (BANDWIDTH, "bandwidth", 1000..=50_000_000_000),
        (32, "threshold", 100..=10_000_000),
        (33, "maxdelay", 0..=60_000_000),
        (34, "update", 10..=1_000_000),
    ];
    let marker = [
        (1, "policy", 0..=4),
        (3, "subscriber", 0..=3),
        (4, "prefix4", 0..=32),
        (5, "prefix6", 0..=128),
        (6, "window", 1000..=1_000_000),
        (7, "buckets", 8..=262_144),
        (8, "limit", 1..=1_000_000),
    ];
    match kind {
        "confucius" => [&shared[..], &confucius].concat(),
        "csaqm" => [&shared[..], &csaqm].concat(),
        _ => marker.into(),
    }
}

/// The attribute that sets the option with this key.
pub fn setting(kind: &str, key: &str, value: i64) -> Vec<u8> {
    let found = attributes_of(kind).into_iter().find(|each| each.1 == key);
    number(found.unwrap().0, value)
}

/// A point of a marker's function.
pub fn point(rate: u64, value: u32) -> Vec<u8> {
    [&rate.to_ne_bytes()[..], &value.to_ne_bytes(), &[0; 4]].concat()
}

/// Runs a test on each qdisc in turn.
fn on_each(test: impl Fn(&Grammar, &Ns, &Netlink)) {
    for grammar in QDISCS {
        let ns = Ns::with(grammar.kind);
        test(grammar, &ns, &Netlink::new(&ns, grammar.kind));
    }
}

fn number(kind: u16, value: i64) -> Vec<u8> {
    match kind {
        BANDWIDTH => attribute(kind, &value.to_ne_bytes()),
        _ => attribute(kind, &(value as i32).to_ne_bytes()),
    }
}

/// Whether the kernel should take a value, once it has been cut to its attribute's width.
fn is_valid((kind, _, range): &Attribute, value: i64) -> bool {
    match *kind {
        BANDWIDTH => range.contains(&value) || *range.end() == i64::MAX,
        _ if *range.start() < 0 => range.contains(&value),
        _ => range.contains(&(value as u32).into()),
    }
}

fn current(ns: &Ns) -> Value {
    ns.stats().options().clone()
}

fn options_may_be_absent_or_empty() {
    on_each(|grammar, ns, netlink| {
        let defaults = current(ns);
        // The last is an empty nest as older programs send it, without NLA_F_NESTED.
        for nothing in [Vec::new(), options(&[]), attribute(TCA_OPTIONS, &[])] {
            netlink.delete().unwrap();
            netlink.add(&nothing).unwrap();
            assert_eq!(current(ns), defaults);
            ns.change_kind(grammar.kind, "limit 7");
            netlink.change(&nothing).unwrap();
            assert_eq!(current(ns)["limit"], 7);
        }
    });
}

/// Sends bad attributes beside a good one, in a change and in an add. Returns the message.
#[track_caller]
fn assert_refused(ns: &Ns, netlink: &Netlink, bad: &[u8]) -> String {
    let good = setting(netlink.kind, "limit", 4321);
    let (before, request) = (current(ns), options(&[&good, bad].concat()));
    let refusal = netlink
        .change(&request)
        .expect_err(&format!("a change took {bad:?}"));
    assert_eq!(
        current(ns),
        before,
        "{bad:?} was refused, but changed something"
    );
    assert!(
        !refusal.message.is_empty(),
        "{bad:?} was refused without a message"
    );

    // The kernel now destroys an instance that was never built.
    netlink.delete().unwrap();
    assert_eq!(netlink.add(&request).as_ref(), Err(&refusal));
    assert_ne!(ns.qdiscs(DEV)[0].0["kind"], netlink.kind);
    netlink.add(&[]).unwrap();
    refusal.message
}

fn ranges_are_checked_again() {
    on_each(|grammar, ns, netlink| {
        for each in attributes_of(grammar.kind) {
            let (kind, key, range) = each.clone();
            // Policy 0 is the operator's own function, so there must be one.
            if key == "policy" {
                ns.change_kind(grammar.kind, "function 1mbit:1");
            }
            let ends = [*range.start(), *range.end()].map(|value| {
                netlink.change(&options(&number(kind, value))).unwrap();
                current(ns)[key].clone()
            });
            assert_ne!(ends[0], ends[1], "attribute {kind} is not {key}");
            let outside = [range.start() - 1, range.end().wrapping_add(1), -65];
            for value in outside.into_iter().filter(|&value| !is_valid(&each, value)) {
                let message = assert_refused(ns, netlink, &number(kind, value));
                // Numbers are named as tc names them; the rest can be set only by keywords.
                let is_number = *range.end() > 3;
                assert!(
                    !is_number || message.contains(key),
                    "{key} {value}: {message}"
                );
            }
        }
    });
}

fn malformed_attributes_are_refused() {
    on_each(|grammar, ns, netlink| {
        for (kind, _, range) in attributes_of(grammar.kind) {
            let whole = number(kind, *range.end());
            for length in [0, whole.len() - 5] {
                assert_refused(ns, netlink, &attribute(kind, &whole[4..][..length]));
            }
        }
        for unknown in [0, 63, 1000, 0x3fff] {
            assert_refused(ns, netlink, &number(unknown, 1));
        }
        // An attribute that claims to run past the end of the nest.
        assert_refused(ns, netlink, &attribute(4, &[1; 40])[..8]);
    });
}

/// Returns the attributes, and whether each is valid by itself.
fn random_attributes(rng: &mut Rng, qdisc: &str) -> (Vec<u8>, bool) {
    let (mut bytes, mut valid, mut all) = (Vec::new(), true, attributes_of(qdisc));
    rng.shuffle(&mut all);
    for each in all.into_iter().take(rng.usize(..6)) {
        let (kind, _, range) = each.clone();
        let value = match rng.u8(..12) {
            0 => range.start() - rng.i64(1..=3),
            1 => range.end().wrapping_add(rng.i64(1..=3)),
            2..5 => *range.start(),
            5..8 => *range.end(),
            _ => (rng.i64(range.clone()) >> rng.u32(..20)).max(*range.start()),
        };
        valid &= is_valid(&each, value);
        bytes.extend(number(kind, value));
    }
    if qdisc == "csaqm_marker" && rng.bool() {
        let (mut points, mut rate, mut value) = (Vec::new(), 1, u32::MAX);
        let count = rng.usize(1..=17);
        for _ in 0..count {
            points.extend(point(rate, value));
            rate += rng.u64(..1 << 31) >> rng.u32(..40);
            value -= (u64::from(rng.u32(..=value)) >> rng.u32(..40)) as u32;
        }
        valid &= count <= 16;
        bytes.extend(attribute(FUNCTION, &points));
    }
    (bytes, valid)
}

fn damage(rng: &mut Rng, bytes: &mut Vec<u8>) {
    for _ in 0..rng.usize(1..4) {
        let at = rng.usize(..bytes.len());
        bytes[at] = if rng.bool() {
            rng.u8(..)
        } else {
            bytes[at] ^ 1 << rng.u8(..8)
        };
    }
    bytes.truncate(bytes.len() - rng.usize(..2) * rng.usize(..bytes.len()));
}

/// Refusals that depend on the other settings.
const CONFLICTS: [&str; 3] = ["number of tins", "below the threshold", "1 to 16 points"];

fn fuzz() {
    on_each(|grammar, ns, netlink| {
        let (kind, mut bench, rng) = (grammar.kind, Bench::new(ns), &mut Rng::with_seed(5));
        for size in [44, 300, 1500, 1500] {
            bench.add(size, Pace::Off);
        }
        let (mut before, mut accepted, requests) = (current(ns), 0, 400);
        for round in 0..requests {
            let (mut bytes, valid) = random_attributes(rng, kind);
            let damaged = !bytes.is_empty() && rng.bool();
            if damaged {
                damage(rng, &mut bytes);
            }
            let result = netlink.change(&options(&bytes));
            let after = current(ns);
            let conflicts = (result.as_ref())
                .is_err_and(|refusal| CONFLICTS.iter().any(|text| refusal.message.contains(text)));
            assert!(
                damaged || conflicts || result.is_ok() == valid,
                "{kind}, round {round}: {result:?} for {bytes:?}"
            );
            assert!(
                result.is_ok() || after == before,
                "{kind}, round {round}: refused {bytes:?}, yet changed"
            );
            accepted += u32::from(result.is_ok());
            before = after;
            // Whatever was accepted must be safe to run packets through.
            bench.burst(rng.usize(..4), 2);
        }
        note!("{kind} accepted {accepted} of {requests} requests");
        assert!(accepted > requests / 5);
        ns.change_kind(kind, &grammar.bandwidth("unlimited"));
        bench.drain();
        ns.stats().assert_drained(bench.sent());
    });
}
