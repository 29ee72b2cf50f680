// SPDX-License-Identifier: GPL-2.0
//! Allocations that fail, by the debug kernel's fault injection.

use std::fs::File;
use std::os::unix::fs::FileExt;

use nix::errno::Errno;

use super::netlink::setting;
use super::parents;
use super::random::QDISCS;
use crate::rig::bench::{Bench, Pace};
use crate::rig::eventually;
use crate::rig::kernel::{Setting, failing_nth, write};
use crate::rig::netlink::{Netlink, Refusal, options};
use crate::rig::ns::{DEV, FAR_AWAY, Ns, OURS};
use crate::{note, tests};

tests! {
    each_allocation_of_init_fails: DEBUG,
    each_allocation_of_a_default_qdisc_fails: DEBUG,
    each_allocation_of_change_fails: DEBUG,
    each_allocation_of_a_split_fails: DEBUG,
    no_large_contiguous_pages_are_needed: DEBUG,
}

fn set(injector: &str, knobs: &[(&str, &str)]) -> Vec<Setting> {
    let one = |(knob, value): &(&str, &str)| {
        Setting::new(&format!("/sys/kernel/debug/{injector}/{knob}"), value)
    };
    knobs.iter().map(one).collect()
}

/// By default, allocations that may sleep are spared.
fn spare_nothing() -> [Vec<Setting>; 2] {
    let common = [("ignore-gfp-wait", "N"), ("verbose", "0")];
    let pages = [
        common[0],
        common[1],
        ("ignore-gfp-highmem", "N"),
        ("min-order", "0"),
    ];
    [set("failslab", &common), set("fail_page_alloc", &pages)]
}

/// Sets `limit` and `buckets`.
fn resize(kind: &str, limit: i64, buckets: i64) -> Vec<u8> {
    options(
        &[
            setting(kind, "limit", limit),
            setting(kind, "buckets", buckets),
        ]
        .concat(),
    )
}

/// Calls `attempt` with 1, 2, 3 and so on, each with runs of one to three failures. It says whether
/// that allocation was reached, and whether the qdisc was refused for want of memory.
/// Returns how often it was.
fn in_turn(what: &str, mut attempt: impl FnMut(u32, u32) -> (bool, bool)) -> usize {
    // The kernel's own allocations vary from one attempt to the next, and so does the place of ours.
    let (mut refusals, mut missed) = (Vec::new(), 0);
    let _fallback = fail_the_fallback_too();
    for (n, run) in (1..).flat_map(|n| [1, 2, 3].map(|run| (n, run))) {
        let (injected, refused) = attempt(n, run);
        missed = if injected { 0 } else { missed + 1 };
        if missed == 4 {
            break;
        }
        refusals.extend(injected.then_some(refused));
    }
    let refused = refusals.iter().filter(|&&refused| refused).count();
    note!(
        "{what}: {} failures were injected, and {refused} of them were fatal",
        refusals.len()
    );
    refused
}

fn each_allocation_of_init_fails() {
    for kind in QDISCS.map(|grammar| grammar.kind) {
        let ns = Ns::with(kind);
        let (netlink, _settings) = (Netlink::new(&ns, kind), spare_nothing());
        netlink.delete().unwrap();
        let refused = in_turn(kind, |n, run| {
            let (result, injected) = failing_from_nth(n, run, || netlink.add(&[]));
            let exists = ns.qdiscs(DEV)[0].0["kind"] == kind;
            match &result {
                Ok(()) => assert!(exists, "allocation {n}"),
                Err(refusal) if refusal.errno == Errno::ENOMEM => {
                    assert!(!exists, "allocation {n}")
                }
                // It was netlink's own buffer, for the request or for the answer.
                Err(refusal) => assert_eq!(refusal.errno, Errno::ENOBUFS, "allocation {n}"),
            }
            if exists {
                ns.udp(0).send_to(b"through", FAR_AWAY).unwrap();
                ns.stats().assert_drained(1);
                netlink.delete().unwrap();
            }
            (injected, is_ours(&result))
        });
        assert!(refused >= 1, "no allocation of {kind} was reached");
    }
}

fn is_ours(result: &Result<(), Refusal>) -> bool {
    (result.as_ref()).is_err_and(|refusal| refusal.message.contains("Not enough memory"))
}

/// The kernel makes a default qdisc without options or a way to explain, and resets one that failed.
fn each_allocation_of_a_default_qdisc_fails() {
    let _default = Setting::new("/proc/sys/net/core/default_qdisc", "confucius");
    let ns = Ns::new();
    ns.ip(&format!("link add {DEV} up numtxqueues 1 type ifb"));
    let (netlink, _settings) = (Netlink::new(&ns, "pfifo"), spare_nothing());
    let refused = in_turn("as the default", |n, run| {
        ns.tc(&format!("qdisc replace dev {DEV} root handle {OURS} pfifo"));
        let (_, injected) = failing_from_nth(n, run, || netlink.delete());
        let kind = ns.qdiscs(DEV).first().map(|qdisc| qdisc.0["kind"].clone());
        let kind = kind.as_ref().and_then(|kind| kind.as_str());
        assert!(
            injected || kind == Some("confucius"),
            "the default is {kind:?}"
        );
        (injected, kind == Some("noqueue"))
    });
    // One allocation, tried three times, is the kernel's own.
    assert!(refused > 3, "no allocation of ours was reached");
}

/// An allocation survives one failure: the `kernel` crate tries again, and then falls back on
/// vmalloc. With these, the failure of one request is followed by that of every large one, and of
/// the next few small ones.
fn fail_the_fallback_too() -> [Vec<Setting>; 2] {
    let always = [
        ("task-filter", "Y"),
        ("times", "-1"),
        ("probability", "100"),
    ];
    let pages = [always[0], always[1], always[2], ("min-order", "1")];
    [set("failslab", &always), set("fail_page_alloc", &pages)].map(|mut settings| {
        settings.reverse();
        settings
    })
}

/// The probabilities apply once the `n`th allocation has failed, to at most `run` small ones.
fn failing_from_nth<T>(n: u32, run: u32, action: impl FnOnce() -> T) -> (T, bool) {
    write("/sys/kernel/debug/failslab/times", run);
    let this_thread = File::create("/proc/thread-self/make-it-fail").unwrap();
    failing_nth(n, || {
        this_thread.write_at(b"1", 0).unwrap();
        let result = action();
        this_thread.write_at(b"0", 0).unwrap();
        result
    })
}

/// A change of csaqm allocates nothing.
fn each_allocation_of_change_fails() {
    for (kind, options) in [("confucius", "noaqm"), ("csaqm_marker", "")] {
        let ns = Ns::with_device();
        parents::build(&ns, "tbf", "8kbit", &format!("{kind} {options}"));
        let (mut bench, _settings) = (Bench::new(&ns), spare_nothing());
        let netlink = Netlink::new(&ns, kind);
        for id in 0..20 {
            bench.add(1500, Pace::Off);
            bench.burst(id, 10);
        }
        let [small, large] = [16, 32768].map(|buckets| {
            let (request, old, new) = (resize(kind, 5000, buckets), [1000, 64], [5000, buckets]);
            in_turn(&format!("{kind}, {buckets} buckets"), |n, run| {
                ns.change_kind(kind, "limit 1000 buckets 64");
                let (result, injected) = failing_from_nth(n, run, || netlink.change(&request));
                let stats = ns.stats();
                let now = ["limit", "buckets"].map(|key| stats.options()[key].as_i64().unwrap());
                match result {
                    Ok(()) => assert_eq!(now, new, "allocation {n}"),
                    _ if is_ours(&result) => assert_eq!(now, old, "allocation {n}"),
                    _ => assert!(now == old || now == new, "allocation {n} left {now:?}"),
                }
                (injected, is_ours(&result))
            })
        });
        assert!(small >= 1 && large >= 1, "a table of {kind} never failed");
        assert!(ns.stats().get("qlen") > 0, "the changes met no packets");
        ns.tc(&format!(
            "qdisc change dev {DEV} root handle 1: tbf rate 100mbit burst 32k limit 1m"
        ));
        // TBF's timer is still set for the old rate.
        eventually("the queue drained", || ns.stats().get("qlen") == 0);
        bench.drain();
        assert_eq!(bench.lost(), 0);
        ns.stats().assert_drained(bench.sent());
    }
}

fn each_allocation_of_a_split_fails() {
    for leaf in [
        "confucius bandwidth 5mbit noaqm wash",
        "csaqm bandwidth 5mbit wash",
        "csaqm_marker",
    ] {
        fail_a_split(leaf);
    }
}

fn fail_a_split(leaf: &str) {
    let ns = Ns::with_device();
    parents::build(&ns, "tbf", "10mbit", leaf);
    let (socket, _settings) = (ns.udp(1000), spare_nothing());
    socket.connect(FAR_AWAY).unwrap();
    socket.send(b"fills the route cache").unwrap();
    for n in 1.. {
        let (_, injected) = failing_nth(n, || socket.send(&[0; 5000]));
        eventually("the queue drained", || ns.stats().get("qlen") == 0);
        parents::assert_tree_agrees(
            &ns,
            &["qlen", "backlog", "packets", "drops"],
            "after a failure",
        );
        if !injected {
            break;
        }
    }
    let stats = ns.stats();
    assert!(stats.get("drops") > 0, "no split failed");
    stats.assert_empty();
}

fn no_large_contiguous_pages_are_needed() {
    let (_loaded, ns) = (
        QDISCS.map(|grammar| Ns::with(grammar.kind)),
        Ns::with_device(),
    );
    // Every request of this thread for 16 KiB or more in one piece fails.
    let knobs = [
        ("min-order", "2"),
        ("task-filter", "Y"),
        ("times", "-1"),
        ("probability", "100"),
    ];
    let _quiet = spare_nothing();
    let mut settings = set("fail_page_alloc", &knobs);
    settings.reverse();
    let _this_thread = Setting::new("/proc/thread-self/make-it-fail", 1);
    for kind in QDISCS.map(|grammar| grammar.kind) {
        let netlink = Netlink::new(&ns, kind);
        netlink.add(&[]).unwrap();
        if kind != "csaqm" {
            netlink.change(&resize(kind, 1000, 32768)).unwrap();
        }
        netlink.delete().unwrap();
    }
}
