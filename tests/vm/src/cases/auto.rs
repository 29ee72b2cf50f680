// SPDX-License-Identifier: GPL-2.0
//! `bandwidth auto`: its options, and how the two directions find and lose each other.

use std::thread::sleep;

use fastrand::Rng;

use super::random::one_of;
use crate::rig::bench::{Bench, Pace};
use crate::rig::cake::{STAND_IN, Server};
use crate::rig::kernel::is_debug;
use crate::rig::ms;
use crate::rig::ns::{DEV, Ns, OURS};
use crate::rig::tcp::Path;
use crate::{assert_timed, tests};

tests! {
    its_options_are_shown_and_checked: EVERYWHERE,
    the_directions_pair_by_namespace_and_name: EVERYWHERE,
    a_fixed_rate_comes_back_without_a_loss: EVERYWHERE,
    an_upload_finds_the_link_under_both_names: QUICK | PLAIN,
    pairs_come_and_go_under_load: EVERYWHERE,
    the_stand_in_follows_or_watches_a_listed_link: QUICK | PLAIN,
}

fn its_options_are_shown_and_checked() {
    let ns = Ns::with_confucius("bandwidth auto");
    let stats = ns.stats();
    assert_eq!(stats.options()["bandwidth"], "auto");
    assert_eq!(
        (stats.get("auto_rate"), &stats.0["auto_state"]),
        (0, &"waiting".into())
    );
    for (options, rate) in [
        ("ceiling 80mbit", 10_000_000),
        ("start 8mbit", 1_000_000),
        ("floor 16mbit pair wan2", 2_000_000),
    ] {
        ns.change(options);
        assert_eq!(ns.stats().get("auto_rate"), rate, "after {options}");
    }
    let before = ns.stats().options().clone();
    assert_eq!(
        (&before["floor"], &before["pair"]),
        (&2_000_000.into(), &"wan2".into())
    );
    for (options, cause) in [
        ("ceiling 1mbit", "floor must not be above ceiling"),
        ("pair a/b", "needs a name"),
        ("pair sixteen-letters-", "needs a name"),
        ("pair", "needs a name"),
        ("start auto", "must be a rate"),
    ] {
        let refusal = ns.try_tc(&format!(
            "qdisc change dev {DEV} handle {OURS} confucius {options}"
        ));
        assert!(refusal.unwrap_err().contains(cause), "{options}");
        assert_eq!(*ns.stats().options(), before);
    }
    ns.ip("link add many numtxqueues 2 type dummy");
    let refusal = ns.try_tc("qdisc add dev many root confucius_mq bandwidth auto");
    assert!(refusal.unwrap_err().contains("one queue"));
}

fn the_directions_pair_by_namespace_and_name() {
    let (ns, other) = (
        Ns::with_confucius("bandwidth auto"),
        Ns::with_confucius("bandwidth auto ingress"),
    );
    let shows = |device: &str| {
        ns.stats_on(device).0["auto_pair"]
            .as_str()
            .unwrap()
            .to_owned()
    };
    let add = |device: &str, options: &str| {
        ns.ip(&format!("link add {device} up type dummy"));
        ns.tc(&format!(
            "qdisc add dev {device} root handle {OURS} confucius bandwidth auto {options}"
        ));
    };
    assert_eq!(
        (shows(DEV).as_str(), &other.stats().0["auto_pair"]),
        ("alone", &"alone".into())
    );
    add("down1", "ingress");
    assert_eq!([DEV, "down1"].map(shows), ["paired"; 2]);
    add("up2", "");
    assert_eq!([DEV, "down1", "up2"].map(shows), ["alone"; 3]);
    ns.tc(&format!(
        "qdisc change dev up2 handle {OURS} confucius pair second"
    ));
    add("down2", "ingress pair second");
    assert_eq!([DEV, "down1", "up2", "down2"].map(shows), ["paired"; 4]);
    ns.ip("link del down1");
    assert_eq!([DEV, "up2"].map(shows), ["alone", "paired"]);
    ns.ip("link del up2; link del down2");
}

fn a_fixed_rate_comes_back_without_a_loss() {
    let ns = Ns::with_confucius("bandwidth 100kbit noaqm");
    let mut bench = Bench::new(&ns);
    let flow = bench.add(1000, Pace::Off);
    for options in ["bandwidth auto", "pair other", "bandwidth 4mbit"] {
        bench.burst(flow, 20);
        ns.change(options);
    }
    bench.drain();
    let stats = ns.stats();
    assert_eq!(
        (bench.lost(), &stats.options()["bandwidth"]),
        (0, &500_000.into())
    );
    assert!(stats.0["auto_state"].is_null());
}

/// The router's upload crosses a link of 8 Mbit/s with a long FIFO. What comes back passes an IFB.
fn behind_a_provider(qdisc: &str) -> Path {
    let path = Path::new(qdisc, ms(40));
    for (ns, device, qdisc) in [
        (&path.router, DEV, qdisc),
        (
            &path.client,
            "eth",
            "tbf rate 8mbit burst 1600 limit 1000000",
        ),
    ] {
        ns.ip("link add ifb up type ifb");
        ns.tc(&format!(
            "qdisc add dev ifb root handle {OURS} {qdisc}; qdisc add dev {device} ingress"
        ));
        ns.tc(&format!(
            "filter add dev {device} ingress matchall action mirred egress redirect dev ifb"
        ));
    }
    path
}

fn an_upload_finds_the_link_under_both_names() {
    let finds = |qdisc: &str| {
        let path = behind_a_provider(qdisc);
        let _upload = path.download("cubic");
        sleep(ms(4000));
        let stats = path.router.stats();
        let rate = stats.0["auto_rate"]
            .as_u64()
            .or(stats.options()["bandwidth"].as_u64());
        let waiting = path.client.stats_on("ifb").get("backlog");
        assert!(
            (850_000..1_100_000).contains(&rate.unwrap()) && waiting < 20_000,
            "{rate:?} {waiting}"
        );
    };
    finds("confucius bandwidth auto");
    Server::StandIn.serve(|kind| {
        std::fs::write(format!("/sys/module/{STAND_IN}/parameters/follow"), "1").unwrap();
        finds(&format!("{kind} bandwidth 30mbit"));
    });
}

fn the_stand_in_follows_or_watches_a_listed_link() {
    let set = |name: &str, value: &str| {
        std::fs::write(format!("/sys/module/{STAND_IN}/parameters/{name}"), value)
    };
    Server::StandIn.serve(|kind| {
        assert!(set("reserve", "91").is_err());
        let rate = || {
            let path = behind_a_provider(&format!("{kind} bandwidth 30mbit"));
            // The IFB that SQM would have made.
            (path.router).ip(&format!(
                "link set ifb down; link set ifb name ifb4{DEV} up"
            ));
            (path.router).tc(&format!("qdisc change dev ifb4{DEV} root cake"));
            let _upload = path.download("cubic");
            sleep(ms(4000));
            path.router.stats().options()["bandwidth"].as_u64().unwrap()
        };
        set("follow_links", &format!("{DEV}x,other\n")).unwrap();
        set("watch_links", DEV).unwrap();
        assert_eq!(rate(), 3_750_000);
        set("follow_links", &format!("other,{DEV}\n")).unwrap();
        let rate = rate();
        assert!((850_000..1_100_000).contains(&rate), "{rate}");
    });
}

fn pairs_come_and_go_under_load() {
    let path = behind_a_provider("confucius bandwidth auto");
    let (_upload, rng) = (path.download("cubic"), &mut Rng::with_seed(1));
    let mut paired = 0;
    for _ in 0..if is_debug() { 40 } else { 150 } {
        let device = one_of(rng, &format!("ifb {DEV}")).to_owned();
        let options = [
            "bandwidth auto",
            "bandwidth auto pair none",
            "start 4mbit",
            "bandwidth 6mbit",
            "pair other",
        ];
        if rng.u8(..3) == 0 {
            path.router.tc(&format!("qdisc del dev {device} root"));
        }
        let options = rng.choice(options).unwrap();
        path.router.tc(&format!(
            "qdisc replace dev {device} root handle {OURS} confucius {options}"
        ));
        sleep(ms(rng.u64(..40)));
        let stats = path.router.stats();
        assert_eq!(stats.get("repairs"), 0);
        paired += u32::from(stats.0["auto_pair"] == "paired");
    }
    assert_timed!(paired > 5, "{paired}");
}
