// SPDX-License-Identifier: GPL-2.0
//! Loading, creating, resetting, destroying and unloading, and what an instance weighs.

use std::process::Command;
use std::thread::sleep;

use fastrand::Rng;

use super::random::{self, CONFUCIUS, CSAQM, Grammar, MARKER};
use crate::rig::bench::{Bench, Pace};
use crate::rig::ns::{DEV, Ns, OURS};
use crate::rig::tool::output;
use crate::rig::{kernel, ms};
use crate::{note, tests};

tests! {
    a_hundred_rounds_of_add_change_delete_unload: EVERYWHERE,
    csaqm_loads_and_unloads_too: EVERYWHERE,
    a_link_going_down_empties_the_queue: EVERYWHERE,
    the_timer_dies_with_the_qdisc: EVERYWHERE,
    a_user_namespace_is_enough: PLAIN | DEBUG,
    an_instance_is_small: QUICK | PLAIN,
    the_code_is_small: QUICK | PLAIN,
}

fn rounds(grammar: &Grammar, count: u32) {
    let (kind, shaped) = (grammar.kind, grammar.bandwidth("1mbit"));
    let (ns, rng) = (Ns::with_device(), &mut Rng::with_seed(3));
    let mut bench = Bench::new(&ns);
    for size in [100, 1500, 1500] {
        bench.add(size, Pace::Off);
    }
    let done = random::Flag::default();
    std::thread::scope(|scope| {
        let _stop = done.raised_on_drop();
        scope.spawn(|| random::trickle(&ns, &done, ms(10)));
        for _ in 0..count {
            kernel::unload();
            ns.tc(&format!(
                "qdisc add dev {DEV} root handle {OURS} {kind} {shaped}"
            ));
            assert!(kernel::loaded().len() == 1 && !kernel::try_unload());
            (0..3).for_each(|id| bench.burst(id, 10));
            assert!(ns.stats().get("packets") > 0);
            ns.change_kind(kind, &grammar.options(rng));
            (0..3).for_each(|id| bench.burst(id, 10));
            ns.tc(&format!("qdisc del dev {DEV} root"));
        }
    });
    kernel::unload();
}

fn a_hundred_rounds_of_add_change_delete_unload() {
    rounds(&CONFUCIUS, 100);
}

fn csaqm_loads_and_unloads_too() {
    rounds(&CSAQM, 3);
    rounds(&MARKER, 3);
}

fn fill(ns: &Ns) {
    let mut bench = Bench::new(ns);
    for id in 0..10 {
        bench.add(1500, Pace::Off);
        bench.burst(id, 10);
    }
    assert!(ns.stats().get("qlen") > 50);
}

fn a_link_going_down_empties_the_queue() {
    // Under TBF, one packet is also parked by a peek.
    let beneath_tbf = Ns::with_device();
    super::parents::build(&beneath_tbf, "tbf", "8kbit", "confucius noaqm");
    for ns in [Ns::with_confucius("bandwidth 8kbit noaqm"), beneath_tbf] {
        fill(&ns);
        let options = ns.stats().options().clone();
        ns.ip(&format!("link set {DEV} down"));
        let stats = ns.stats();
        let left = ["qlen", "backlog", "memory_used"].map(|key| stats.get(key));
        assert_eq!(
            (left, stats.sum_of_classes("backlog"), stats.options()),
            ([0; 3], 0, &options)
        );

        ns.ip(&format!("link set {DEV} up"));
        let mut bench = Bench::new(&ns);
        let flow = bench.add(100, Pace::Off);
        bench.burst(flow, 1);
        // The last packet sent may still be on the wire.
        bench.run(ms(2000));
        assert_eq!(bench.lost(), 0, "the old backlog still holds up the link");
    }
}

/// A timer left running would fire in freed memory, and then in a module that is gone.
fn the_timer_dies_with_the_qdisc() {
    for ending in ["qdisc del dev wan root", "qdisc replace dev wan root pfifo"] {
        let ns = Ns::with_confucius("bandwidth 16kbit noaqm");
        fill(&ns);
        ns.tc(ending);
    }

    kernel::unload();
    sleep(ms(2000));
}

fn a_user_namespace_is_enough() {
    kernel::unload();
    let script = "tc qdisc add dev lo root confucius buckets 32768 memlimit 1gb && tc qdisc show";
    let shown =
        output(Command::new("unshare").args(["--map-root-user", "--net", "sh", "-c", script]));
    assert!(shown.contains("buckets 32768"), "{shown}");
}

fn an_instance_is_small() {
    let (ns, instances) = (Ns::with_confucius(""), 200);
    for n in 0..instances {
        ns.ip(&format!("link add d{n} type dummy"));
    }
    // Lets the kernel finish freeing what earlier tests left.
    sleep(ms(3000));
    let before = kernel::memory_in_use();
    for n in 0..instances {
        ns.tc(&format!("qdisc add dev d{n} root confucius"));
    }
    let each = (kernel::memory_in_use() - before) / instances / 1024;
    note!("a default instance takes {each} KiB");
    assert!((1..=236).contains(&each));
}

fn the_code_is_small() {
    let steps = output(Command::new("modprobe").args(["--show-depends", "sch_confucius"]));
    let module = steps.split_whitespace().last().unwrap();
    let sections = output(Command::new("size").args(["-A", module]));
    let code = sections
        .lines()
        .filter(|line| line.starts_with('.') && line.contains("text"));
    let bytes: u32 = code
        .map(|line| {
            line.split_whitespace()
                .nth(1)
                .unwrap()
                .parse::<u32>()
                .unwrap()
        })
        .sum();
    note!("the module has {bytes} bytes of code");
    assert!((1..96_000).contains(&bytes));
}
