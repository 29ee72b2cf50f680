// SPDX-License-Identifier: GPL-2.0
//! The module that serves `cake`. Tools that configure it are in tests/vm/scripts.

use std::process::Command;

use serde_json::Value;

use crate::rig::bench::{Bench, Pace};
use crate::rig::cake::{STAND_IN, Server, unload};
use crate::rig::netlink::{Netlink, attribute, options};
use crate::rig::ns::{DEV, FAR_AWAY, Ns};
use crate::rig::replay::{TOO_LATE, call_meets_page};
use crate::rig::stats::Stats;
use crate::rig::tool::output;
use crate::rig::{eventually, ms};
use crate::{note, tests};

tests! {
    it_serves_only_when_asked_and_says_so: EVERYWHERE,
    a_stock_tc_shows_cakes_statistics: QUICK | PLAIN,
    a_flood_shows_as_unresponsive: PLAIN,
    it_protects_a_call_where_cake_does_not: PLAIN,
    any_attributes_are_safe: EVERYWHERE,
}

fn last_logged() -> String {
    let log = output(&mut Command::new("dmesg"));
    let ours = log
        .lines()
        .rfind(|line| line.contains(&format!("{STAND_IN}: ")));
    ours.unwrap_or_default().to_owned()
}

fn it_serves_only_when_asked_and_says_so() {
    let is_loaded = |module: &str| std::fs::exists(format!("/sys/module/{module}")).unwrap();
    let loads = |module: &str| {
        Command::new("modprobe")
            .arg(module)
            .output()
            .unwrap()
            .status
            .success()
    };
    unload("sch_cake");
    drop(Ns::with("cake"));
    assert!(is_loaded("sch_cake") && !is_loaded(STAND_IN));
    assert!(!loads(STAND_IN));
    assert!(
        last_logged().contains("unload sch_cake first"),
        "{}",
        last_logged()
    );

    Server::StandIn.serve(|kind| {
        assert!(last_logged().contains("Confucius is serving cake"));
        let _in_use = Ns::with(kind);
        loads("sch_cake");
        assert!(!is_loaded("sch_cake"));
        let removal = Command::new("rmmod").arg(STAND_IN).output().unwrap();
        assert!(!removal.status.success());
    });
    drop(Ns::with("cake"));
    assert!(is_loaded("sch_cake") && !is_loaded(STAND_IN));
}

/// What tc prints with no plugin of ours.
fn stock_tc(ns: &Ns, arguments: &str) -> String {
    let mut tc = Command::new("tc");
    tc.env("TC_LIB_DIR", "/nonexistent")
        .args(arguments.split(' '));
    ns.within(|| output(&mut tc))
}

fn shown(ns: &Ns) -> Value {
    Stats::parse(&stock_tc(ns, &format!("-s -j qdisc show dev {DEV}")))
        .remove(0)
        .0
}

/// Checks that `ours` has every key of `cakes`, and the same value unless that is our own affair.
fn assert_like(key: &str, cakes: &Value, ours: &Value) {
    let near = |ratio: f64, slack: f64| {
        let (cakes, ours) = (cakes.as_f64().unwrap(), ours.as_f64().unwrap());
        ours <= cakes * ratio + slack && cakes <= ours * ratio + slack
    };
    let holds = match (cakes, key) {
        (Value::Object(members), _) => {
            return (members.iter()).for_each(|(key, value)| assert_like(key, value, &ours[key]));
        }
        (Value::Array(items), _) => {
            assert_eq!(items.len(), ours.as_array().unwrap().len());
            return (items.iter().enumerate())
                .for_each(|(at, item)| assert_like(key, item, &ours[at]));
        }
        // Each qdisc's own workings, and its counts of flows, in which cake leaves those that have
        // gone. `a_flood_shows_as_unresponsive` checks ours.
        (_, "overlimits" | "target_us" | "interval_us" | "flow_quantum") => ours.is_u64(),
        (_, "way_indirect_hits" | "way_misses" | "sparse_flows" | "bulk_flows") => ours.is_u64(),
        (_, "peak_delay_us" | "avg_delay_us" | "base_delay_us") => near(1.5, 2000.0),
        (_, "memory_used") => near(1.1, 0.0),
        _ => cakes == ours,
    };
    assert!(holds, "{key} is {ours}, and under cake {cakes}");
}

fn a_stock_tc_shows_cakes_statistics() {
    let readings = |kind: &str| {
        let ns = Ns::with(&format!(
            "{kind} bandwidth 10mbit diffserv4 pppoe-vcmux mpu 100 rtt 10s"
        ));
        let (mut bench, unused) = (Bench::new(&ns), shown(&ns));
        for (size, dscp) in [(1500, 8), (44, 0), (700, 34), (200, 46)] {
            let id = bench.add(size, Pace::Off);
            bench.flows[id].tos = dscp << 2;
            for _ in 0..5 {
                bench.burst(id, 60);
                bench.run(ms(100));
            }
        }
        let text = stock_tc(&ns, &format!("-s qdisc show dev {DEV}"));
        assert!(
            text.contains("Bulk  Best Effort        Video        Voice"),
            "{text}"
        );
        [unused, shown(&ns)]
    };
    let (cakes, ours) = (
        Server::Cake.serve(readings),
        Server::StandIn.serve(readings),
    );
    for (cakes, ours) in cakes.iter().zip(&ours) {
        assert_like("", cakes, ours);
    }
}

fn a_flood_shows_as_unresponsive() {
    Server::StandIn.serve(|kind| {
        let ns = Ns::with(&format!("{kind} bandwidth 5mbit besteffort"));
        let mut bench = Bench::new(&ns);
        bench.add(1500, Pace::Every(ms(1)));
        let marked = bench.add(1500, Pace::Window(5));
        bench.flows[marked].tos = 2;
        bench.add(100, Pace::Every(ms(50)));
        bench.run(ms(3025));
        // The senders go on meanwhile, since a short queue would drain while tc starts.
        let stats = std::thread::scope(|scope| {
            let reading = scope.spawn(|| shown(&ns));
            while !reading.is_finished() {
                bench.run(ms(1));
            }
            reading.join().unwrap()
        });
        let tin = Stats(stats["tins"][0].clone());
        let flows = [
            "sparse_flows",
            "bulk_flows",
            "unresponsive_flows",
            "way_misses",
        ];
        assert_eq!(flows.map(|key| tin.get(key)), [1, 2, 1, 3], "{stats}");
        assert_eq!(tin.0["drops"], stats["drops"]);
        assert_eq!(tin.0["backlog_bytes"], stats["backlog"]);
        assert!(
            tin.get("drops") > 1000
                && tin.get("ecn_mark") > 0
                && tin.get("peak_delay_us") > 300_000
        );
        assert_eq!(
            stock_tc(&ns, &format!("-s class show dev {DEV}"))
                .matches("class cake")
                .count(),
            3
        );
    });
}

fn it_protects_a_call_where_cake_does_not() {
    let worst = |kind: &str| {
        let ns = Ns::with(&format!("{kind} bandwidth 10mbit"));
        let mut bench = Bench::new(&ns);
        for _ in 0..41 {
            bench.add(1500, Pace::Off);
        }
        call_meets_page(&mut bench)
    };
    let (cakes, ours) = (Server::Cake.serve(worst), Server::StandIn.serve(worst));
    note!("the call waited for {ours:.0?} at worst");
    assert!(ours < TOO_LATE && cakes > TOO_LATE);
}

/// cake checks almost nothing, so programs may send anything.
fn any_attributes_are_safe() {
    Server::StandIn.serve(|kind| {
        let ns = Ns::with(kind);
        let (netlink, socket) = (Netlink::new(&ns, kind), ns.udp(0));
        let (rng, mut accepted) = (&mut fastrand::Rng::with_seed(10), 0);
        for _ in 0..200 {
            let number = rng.u16(..22);
            let value = [0, 1, 2, 4, 7, u64::MAX, rng.u64(..) >> rng.u32(..64)][rng.usize(..7)];
            let payload = match number {
                2 => value.to_ne_bytes().to_vec(),
                _ => (value as u32).to_ne_bytes().to_vec(),
            };
            let result = netlink.change(&options(&attribute(number, &payload)));
            // Those that a later cake may add are ignored, as cake ignores them.
            assert!(result.is_ok() || number <= 18);
            accepted += u32::from(result.is_ok());
            socket.send_to(&[0; 1000], FAR_AWAY).unwrap();
        }
        assert!(accepted > 150);
        ns.change_kind(kind, "unlimited");
        eventually("the queue drained", || ns.stats().get("qlen") == 0);
        let stats = ns.stats();
        assert_eq!(stats.get("packets") + stats.get("drops"), 200);
    });
}
