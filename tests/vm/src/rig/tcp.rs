// SPDX-License-Identifier: GPL-2.0
//! Kernel TCP across a router.
//!
//! ```text
//! server: eth --- lan :router: wan [qdisc] --- eth [netem, on the ACKs] :client
//! 10.1.0.2        10.1.0.1     10.2.0.1        10.2.0.2
//! ```

use std::net::Ipv4Addr;
use std::time::Duration;

pub use lab::net::Transfer as Download;

use super::ns::{DEV, Ns, OURS};

pub struct Path {
    pub server: Ns,
    pub router: Ns,
    pub client: Ns,
}

impl Path {
    pub fn new(qdisc: &str, round_trip: Duration) -> Self {
        let (server, router, client) = (Ns::new(), Ns::new(), Ns::new());
        for (net, device, host) in [(1, "lan", &server), (2, DEV, &client)] {
            router.ip(&format!(
                "link add {device} up type veth peer name eth netns {}",
                host.path()
            ));
            router.ip(&format!("address add 10.{net}.0.1/16 dev {device}"));
            host.ip(&format!(
                "link set eth up; address add 10.{net}.0.2/16 dev eth"
            ));
            host.ip(&format!("route add default via 10.{net}.0.1"));
        }
        router.sysctl("ipv4/ip_forward", "1");
        router.tc(&format!("qdisc add dev {DEV} root handle {OURS} {qdisc}"));
        client.tc(&format!(
            "qdisc add dev eth root netem delay {}us limit 100000",
            round_trip.as_micros()
        ));
        Self {
            server,
            router,
            client,
        }
    }

    /// An endless download with this congestion control.
    pub fn download(&self, congestion: &str) -> Download {
        let client = (&self.client.namespace, Ipv4Addr::new(10, 2, 0, 2));
        Download::start(&self.server.namespace, client, congestion, Duration::ZERO).unwrap()
    }
}
