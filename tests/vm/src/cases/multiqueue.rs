// SPDX-License-Identifier: GPL-2.0
//! One rate over a device's queues: `confucius_mq`, and `cake_mq` in the stand-in.

use std::time::Duration;

use fastrand::Rng;

use super::random::{self, CONFUCIUS};
use crate::rig::bench::{Bench, Pace};
use crate::rig::cake::Server;
use crate::rig::netlink::{Netlink, attribute, options};
use crate::rig::ns::{DEV, Ns, OURS};
use crate::rig::replay::{TOO_LATE, call_meets_page};
use crate::rig::{eventually, ms};
use crate::{assert_timed, note, tests};

tests! {
    the_rate_is_exact_however_flows_are_spread: PLAIN,
    two_busy_queues_share_one_rate: EVERYWHERE,
    a_call_is_protected_from_other_queues: PLAIN,
    an_ifb_has_one_rate_too: PLAIN,
    the_stand_in_serves_cake_mq: EVERYWHERE,
    beside_the_kernels_cake_mq: NEWEST,
    only_the_root_takes_options: EVERYWHERE,
    changes_under_load_lose_nothing: EVERYWHERE,
}

const QUEUES: usize = 4;

fn with_queues() -> Ns {
    let ns = Ns::new();
    ns.ip(&format!(
        "link add {DEV} up numtxqueues {QUEUES} type dummy; address add 10.2.0.1/16 dev {DEV}"
    ));
    ns
}

fn with_root(options: &str) -> Ns {
    let ns = with_queues();
    ns.tc(&format!(
        "qdisc add dev {DEV} root handle {OURS} confucius_mq {options}"
    ));
    ns
}

/// A bench with a flow of each size, on each of these queues.
fn spread(ns: &Ns, flows: &[(usize, usize)], pace: Pace) -> Bench {
    ns.tc(&format!("qdisc add dev {DEV} clsact"));
    let mut bench = Bench::new(ns);
    for &(queue, size) in flows {
        let id = bench.add(size, pace);
        ns.tc(&format!(
            "filter add dev {DEV} egress prio 1 protocol ip u32 match ip dport {} 0xffff \
             action skbedit queue_mapping {queue}",
            bench.flows[id].dst.port()
        ));
    }
    bench
}

/// The part of `mbit` that is sent in the coming second.
fn use_of_link(bench: &mut Bench, mbit: u32) -> f64 {
    let span = bench.run(ms(1000));
    // Those that left as it ended.
    bench.run(ms(5));
    let bytes = (bench.flows.iter()).map(|flow| flow.arrived_in(&span) * (flow.size + 14));
    bytes.sum::<usize>() as f64 * 8.0 / (f64::from(mbit) * 1e6)
}

#[track_caller]
fn assert_exact(used: f64) {
    assert_timed!((0.97..=1.005).contains(&used), "{used}");
}

fn busy_queues(ns: &Ns, device: &str) -> usize {
    let queues = ns
        .qdiscs(device)
        .into_iter()
        .filter(|qdisc| qdisc.0["handle"] == "0:");
    queues.filter(|queue| queue.get("packets") > 0).count()
}

/// The part of `mbit` that is used in each of some seconds, with flows spread in several ways over
/// the queues of a `root` of that rate.
fn seconds_of_use(mbit: u32, root: impl Fn(u32) -> Ns) -> Vec<f64> {
    let spreads: [&[(usize, usize)]; 4] = [
        &[(2, 1500)],
        &[(0, 1500), (1, 1500), (2, 1500), (3, 1500)],
        &[
            (0, 1500),
            (0, 1500),
            (0, 1500),
            (0, 1500),
            (0, 1500),
            (3, 1500),
        ],
        &[(0, 1500), (1, 300), (2, 700)],
    ];
    let mut seconds = Vec::new();
    for flows in spreads {
        let ns = root(mbit);
        let mut bench = spread(&ns, flows, Pace::Window(8));
        // From an idle link; steadily; as one flow turns sparse; and as it returns.
        for pace in [
            Pace::Window(8),
            Pace::Window(8),
            Pace::Every(ms(7)),
            Pace::Window(8),
        ] {
            if flows.len() > 1 {
                bench.pace(0, pace);
            }
            seconds.push(use_of_link(&mut bench, mbit));
        }
        let queues: std::collections::HashSet<_> = flows.iter().map(|flow| flow.0).collect();
        assert_eq!(busy_queues(&ns, DEV), queues.len());
    }
    seconds.sort_by(f64::total_cmp);
    note!(
        "{mbit} Mbit/s: from {:.2?}% to {:.2?}%",
        100.0 * seconds[0],
        100.0 * seconds[15]
    );
    seconds
}

fn with_rate(mbit: u32) -> Ns {
    with_root(&format!("bandwidth {mbit}mbit"))
}

fn the_rate_is_exact_however_flows_are_spread() {
    for mbit in [20, 100] {
        seconds_of_use(mbit, with_rate)
            .into_iter()
            .for_each(assert_exact);
    }
}

fn two_busy_queues_share_one_rate() {
    let ns = with_root("bandwidth 8kbit");
    let mut bench = spread(&ns, &[(0, 1500), (3, 500)], Pace::Window(8));
    bench.run(ms(10));
    // The link is now booked for seconds, which the new rate must cut short.
    ns.change_kind("confucius_mq", "bandwidth 8mbit");
    bench.run(ms(20));
    assert_exact(use_of_link(&mut bench, 8));
    let bytes =
        [0, 1].map(|id| (bench.flows[id].arrivals.len() * (bench.flows[id].size + 14)) as f64);
    assert_timed!((0.9..1.1).contains(&(bytes[0] / bytes[1])), "{bytes:?}");
    bench.drain();
    let root = ns.stats();
    assert_eq!(root.get("packets") + root.get("drops"), bench.sent());
}

/// A call's longest wait on a quiet queue and on a busy one, under a `root` of some Mbit/s.
fn waits_of_a_call(root: impl Fn(u32) -> Ns) -> [Duration; 2] {
    [("a quiet queue", 1), ("a busy queue", 0)].map(|(name, first)| {
        let page = (0..40).map(|flow| (first + flow % (QUEUES - first), 1500));
        let flows: Vec<_> = [(0, 1500)].into_iter().chain(page).collect();
        // The call needs more than the quarter that its queue would get by turns.
        let ns = root(5);
        let worst = call_meets_page(&mut spread(&ns, &flows, Pace::Off));
        match worst {
            Duration::MAX => note!("on {name}, the call lost packets"),
            _ => note!("on {name}, the call waited for {worst:.0?} at worst"),
        }
        worst
    })
}

fn a_call_is_protected_from_other_queues() {
    assert!(
        waits_of_a_call(with_rate)
            .iter()
            .all(|&wait| wait < TOO_LATE)
    );
}

fn an_ifb_has_one_rate_too() {
    let ns = Ns::with_device();
    ns.ip(&format!("link add ifb up numtxqueues {QUEUES} type ifb"));
    ns.tc(&format!(
        "qdisc add dev ifb root handle {OURS} confucius_mq bandwidth 20mbit; \
         qdisc add dev {DEV} clsact; \
         filter add dev {DEV} egress matchall action mirred egress redirect dev ifb"
    ));
    let mut bench = Bench::new(&ns);
    for _ in 0..16 {
        bench.add(1500, Pace::Window(2));
    }
    assert_exact(use_of_link(&mut bench, 20));
    assert!(busy_queues(&ns, "ifb") > 1);
    ns.tc("qdisc del dev ifb root");
}

/// Debian 12's tc does not know cake_mq, so its rate is set over netlink.
fn rate(mbit: u32) -> Vec<u8> {
    options(&attribute(2, &(u64::from(mbit) * 125_000).to_ne_bytes()))
}

fn beside_the_kernels_cake_mq() {
    let root = |mbit| {
        let ns = with_queues();
        Netlink::new(&ns, "cake_mq").add(&rate(mbit)).unwrap();
        ns
    };
    let measure = |server: Server| {
        note!("{server:?}");
        server.serve(|_| (seconds_of_use(20, root), waits_of_a_call(root)))
    };
    measure(Server::Cake);
    let (seconds, waits) = measure(Server::StandIn);
    seconds.into_iter().for_each(assert_exact);
    assert!(waits.iter().all(|&wait| wait < TOO_LATE));
}

fn the_stand_in_serves_cake_mq() {
    Server::StandIn.serve(|_| {
        let ns = with_queues();
        let netlink = Netlink::new(&ns, "cake_mq");
        netlink.add(&rate(5)).unwrap();
        netlink.change(&rate(8)).unwrap();
        let autorate = netlink.change(&options(&attribute(9, &1_u32.to_ne_bytes())));
        assert!(autorate.unwrap_err().message.contains("autorate"));
        let mut bench = spread(&ns, &[(0, 1500), (1, 1500), (1, 1500)], Pace::Window(8));
        // With half of the link, the queue gives its bulk tin a sixteenth of that.
        bench.flows[2].tos = 8 << 2;
        bench.run(ms(1500));
        assert_exact(use_of_link(&mut bench, 8));
        let span = bench.run(ms(1000));
        assert_timed!(
            (0.02..0.045).contains(&bench.share(2, &span)),
            "{}",
            bench.share(2, &span)
        );
        let text = ns.tc(&format!("qdisc show dev {DEV}"));
        assert_eq!(
            text.matches(r#""bandwidth":1000000,"diffserv":"diffserv3""#)
                .count(),
            QUEUES,
            "{text}"
        );
        // Debian 12's tc does not print TCA_CAKE_STATS_ACTIVE_QUEUES.
        let (dump, two_active) = (netlink.dump(), attribute(17, &2_u32.to_ne_bytes()));
        assert!(dump.windows(8).any(|bytes| bytes == two_active));
    });
}

fn only_the_root_takes_options() {
    let single = Ns::with_device();
    let refusal = single.try_tc(&format!("qdisc add dev {DEV} root confucius_mq"));
    assert!(refusal.unwrap_err().contains("several queues"));

    let ns = with_root("bandwidth 7mbit diffserv4 nat");
    for command in [
        format!("change dev {DEV} parent {OURS}1 confucius bandwidth 1mbit"),
        format!("replace dev {DEV} parent {OURS}1 pfifo"),
        format!("del dev {DEV} parent {OURS}1"),
        format!("change dev {DEV} root confucius_mq nonat autorate-ingress"),
        format!("replace dev {DEV} root handle 5: confucius_mq autorate-ingress"),
    ] {
        ns.try_tc(&format!("qdisc {command}")).expect_err(&command);
    }
    let all = ns.qdiscs(DEV);
    assert_eq!(all.len(), 1 + QUEUES);
    assert!(
        all.iter()
            .all(|qdisc| qdisc.options() == ns.stats().options())
    );
    assert_eq!(
        (&all[0].options()["bandwidth"], &all[0].options()["nat"]),
        (&875_000.into(), &true.into())
    );
}

fn changes_under_load_lose_nothing() {
    let (ns, rng, done) = (
        with_root(""),
        &mut Rng::with_seed(11),
        random::Flag::default(),
    );
    std::thread::scope(|scope| {
        let _stop = done.raised_on_drop();
        for _ in 0..2 {
            scope.spawn(|| random::trickle(&ns, &done, ms(1)));
        }
        for _ in 0..40 {
            match rng.u8(..8) {
                0 => ns.ip(&format!("link set {DEV} down; link set {DEV} up")),
                1 => ns.tc(&format!(
                    "qdisc replace dev {DEV} root handle 5: confucius_mq bandwidth 1mbit; \
                     qdisc replace dev {DEV} root handle {OURS} confucius_mq bandwidth 2mbit"
                )),
                2 => ns.classes(),
                _ => ns.tc(&format!(
                    "qdisc change dev {DEV} root confucius_mq {} buckets 64",
                    // It refuses to follow the link.
                    CONFUCIUS.options(rng).replace("start", "bandwidth")
                )),
            };
            std::thread::sleep(ms(10));
        }
    });
    ns.change_kind("confucius_mq", "unlimited");
    eventually("the queues drained", || ns.stats().get("qlen") == 0);
    ns.qdiscs(DEV)[1..]
        .iter()
        .for_each(|queue| queue.assert_empty());
}
