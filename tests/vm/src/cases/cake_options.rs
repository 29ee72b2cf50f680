// SPDX-License-Identifier: GPL-2.0
//! The same lines of options go to cake and to us, under both names.

use fastrand::Rng;
use serde_json::{Value, json};

use super::random::one_of;
use crate::rig::cake::{OUR_SERVERS, Server};
use crate::rig::ns::{DEV, Ns, OURS};
use crate::{note, tests};

tests! {
    a_few_lines_mean_what_they_do_to_cake: EVERYWHERE,
    many_lines_mean_what_they_do_to_cake: PLAIN,
    default_limits_follow_the_rate: QUICK | PLAIN,
}

/// At a second of these on one line, tc does not refuse the line but exits.
const DISTANCES: &str = "datacentre lan metro regional internet oceanic satellite interplanetary";

/// Every other keyword of iproute2's q_cake.c.
const KEYWORDS: &str = "unlimited autorate-ingress besteffort precedence diffserv8 diffserv4 diffserv diffserv3 nowash \
    wash split-gso no-split-gso flowblind srchost dsthost hosts flows dual-srchost dual-dsthost \
    triple-isolate nat nonat ptm atm noatm raw conservative ipoa-vcmux ipoa-llcsnap bridged-vcmux \
    bridged-llcsnap pppoa-vcmux pppoa-llc pppoe-vcmux pppoe-llcsnap pppoe-ptm bridged-ptm \
    via-ethernet ethernet ether-vlan docsis ingress egress no-ack-filter ack-filter \
    ack-filter-aggressive";

/// Lines that chance would seldom give.
const CORNERS: [&str; 12] = [
    "bandwidth 20000kbit diffserv3 nat besteffort",
    "bandwidth 8mbit bandwidth 0",
    "autorate-ingress bandwidth 0",
    "unlimited bandwidth 0",
    "bandwidth 7bit",
    "bandwidth 1tbit rtt 4294s memlimit 4095mb",
    "bandwidth 8bit rtt 1us memlimit 1",
    "overhead 256 ethernet ether-vlan ether-vlan",
    "raw overhead 18",
    "docsis mpu 0",
    "lan rtt 0 fwmark 0xf fwmark 0 memlimit 1m memlimit 0",
    "fwmark 010",
];

fn option(rng: &mut Rng) -> String {
    let number = |rng: &mut Rng, most: u32| match rng.u8(..6) {
        0 => "0".to_owned(),
        1 => format!("{}.{}", rng.u32(..most), rng.u32(..1000)),
        _ => (rng.u32(..most) >> rng.u32(..10)).to_string(),
    };
    let (name, most, units) = match rng.u8(..16) {
        0..3 => (
            "bandwidth",
            100_000,
            " bit kbit Kbit mbit Mbit gbit kibit mibit bps kbps MBps",
        ),
        3 => ("rtt", 4000, " us usec ms msecs s sec"),
        4 => ("memlimit", 4000, " b k kb Kb kbit m mb Mb mbit"),
        5 => return format!("overhead {}", rng.i32(-64..=256)),
        6 => return format!("mpu {}", rng.u32(..=256) * rng.u32(..4).min(1)),
        7 => return format!("fwmark {:#x}", u64::from(rng.u32(..)) >> rng.u32(..40)),
        _ => return one_of(rng, KEYWORDS).to_owned(),
    };
    format!("{name} {}{}", number(rng, most), one_of(rng, units))
}

fn lines(count: usize) -> Vec<String> {
    let rng = &mut Rng::with_seed(16);
    let random = (0..count).map(|_| {
        let mut options: Vec<_> = (0..rng.usize(1..9)).map(|_| option(rng)).collect();
        if rng.u8(..4) == 0 {
            options.insert(rng.usize(..options.len()), one_of(rng, DISTANCES).into());
        }
        options.join(" ")
    });
    CORNERS
        .map(String::from)
        .into_iter()
        .chain(random)
        .collect()
}

/// The options after each line, or `None` if it was refused. Each line is given to a new qdisc,
/// and as a change to one that the lines before it have changed.
fn answers(kind: &str, defaults: &str, lines: &[String]) -> Vec<[Option<Value>; 2]> {
    let ns = Ns::with(&format!("{kind} {defaults}"));
    ns.ip("link add new type dummy");
    let ask = |device: &str, command: String| {
        ns.try_tc(&command).ok()?;
        Some(ns.stats_on(device).options().clone())
    };
    let both = |line| {
        let add = format!("qdisc add dev new root handle {OURS} {kind} {defaults} {line}");
        let added = ask("new", add).inspect(|_| drop(ns.tc("qdisc del dev new root")));
        [
            added,
            ask(DEV, format!("qdisc change dev {DEV} root {kind} {line}")),
        ]
    };
    lines.iter().map(both).collect()
}

/// Whether the line leaves `mpu` at 0 (true), at something else (false), or says nothing of it.
fn clears_mpu(line: &str) -> Option<bool> {
    let words: Vec<_> = line.split(' ').collect();
    (0..words.len()).rev().find_map(|at| match words[at] {
        "mpu" => Some(words[at + 1] == "0"),
        "ethernet" | "docsis" => Some(false),
        _ => None,
    })
}

/// Under our own name, JSON has more keys, and has some even where cake leaves them out.
fn assert_same_under_our_name(cakes: &Value, ours: &Value, context: &str) {
    let mut wanted = json!({"mpu": 0, "atm": "noatm", "autorate": null});
    for (key, value) in cakes.as_object().unwrap() {
        wanted[key] = value.clone();
    }
    for (key, value) in wanted.as_object().unwrap() {
        // We have always rounded a fraction of a byte or microsecond, which tc cuts off.
        let rounds = ["bandwidth", "rtt", "memlimit"].contains(&key.as_str());
        let rounded_up = value.as_u64().map(|number| json!(number + 1));
        assert!(
            ours[key] == *value || (rounds && Some(&ours[key]) == rounded_up.as_ref()),
            "{key} is {} and not {value}, {context}",
            ours[key]
        );
    }
}

fn compare(count: usize) {
    let lines = lines(count);
    let cakes = Server::Cake.serve(|kind| answers(kind, "", &lines));
    // A line that cake refuses would change only our qdisc, and spoil the comparison of the next.
    let (lines, cakes): (Vec<_>, Vec<_>) = (lines.into_iter().zip(cakes))
        .filter_map(|(line, [added, changed])| Some((line, [added?, changed?])))
        .unzip();
    note!("cake took {} lines", lines.len());
    assert!(lines.len() >= count * 9 / 10);
    for server in OUR_SERVERS {
        let is_own_name = server == Server::Confucius;
        let defaults = if is_own_name { "diffserv3" } else { "" };
        let ours = server.serve(|kind| answers(kind, defaults, &lines));
        let mut mpu_is_cleared = false;
        for ((line, cakes), ours) in lines.iter().zip(&cakes).zip(ours) {
            mpu_is_cleared = clears_mpu(line).unwrap_or(mpu_is_cleared);
            for (verb, (mut cakes, ours)) in ["add", "change"]
                .into_iter()
                .zip(cakes.clone().into_iter().zip(ours))
            {
                let context = format!("after `{verb} {line}` under {server:?}");
                let ours = ours.unwrap_or_else(|| panic!("refused, {context}"));
                if !is_own_name {
                    assert_eq!(ours, cakes, "{context}");
                    continue;
                }
                if verb == "change" && mpu_is_cleared {
                    cakes["mpu"] = json!(0);
                }
                assert_same_under_our_name(&cakes, &ours, &context);
            }
        }
    }
}

fn a_few_lines_mean_what_they_do_to_cake() {
    compare(20);
}

fn many_lines_mean_what_they_do_to_cake() {
    compare(600);
}

fn default_limits_follow_the_rate() {
    let ns = Ns::with_confucius("");
    let limits = |options: &str| {
        ns.change(options);
        ["limit", "memlimit"].map(|key| ns.stats().options()[key].as_u64().unwrap())
    };
    assert_eq!(limits("bandwidth 500mbit"), [10_240, 8 << 20]);
    assert_eq!(limits("bandwidth 2500mbit"), [15_258, 31_250_000]);
    assert_eq!(limits("bandwidth 10gbit"), [32_768, 64 << 20]);
    assert_eq!(limits("limit 100 memlimit 1mb"), [100, 1 << 20]);
    assert_eq!(limits("bandwidth 20gbit"), [100, 1 << 20]);
}
