// SPDX-License-Identifier: GPL-2.0
//! One of the lab's namespaces, as tests want it: whatever goes wrong fails the test.

use std::net::UdpSocket;
use std::process::Command;
use std::sync::{Mutex, PoisonError};

use lab::net::Namespace;
use nix::sys::socket::{setsockopt, sockopt};

use super::stats::{FlowStats, Stats};
use super::tool::Tool;

/// The usual device under test. It is a dummy, so packets end there.
pub const DEV: &str = "wan";
/// The address of every device that must accept a bench's frames.
pub const MAC: &str = "02:00:00:00:00:01";
/// Where [`Ns::with_device`] routes through [`DEV`].
pub const FAR_AWAY: &str = "10.2.0.2:9";
/// The handle that tests give the qdisc under test.
pub const OURS: &str = "c0:";

pub struct Ns {
    pub namespace: Namespace,
    ip: Mutex<Option<Tool>>,
    tc: Mutex<Option<Tool>>,
}

impl Ns {
    pub fn new() -> Self {
        Self {
            namespace: Namespace::bare().unwrap(),
            ip: Mutex::default(),
            tc: Mutex::default(),
        }
    }

    /// With [`DEV`] up, and confucius as its root.
    pub fn with_confucius(options: &str) -> Self {
        Self::with(&format!("confucius {options}"))
    }

    /// With [`DEV`] up, and this qdisc, with its options, as its root.
    pub fn with(qdisc: &str) -> Self {
        let ns = Self::with_device();
        ns.tc(&format!("qdisc add dev {DEV} root handle {OURS} {qdisc}"));
        ns
    }

    /// With [`DEV`] up, and a route through it to 10.2.0.0/16.
    pub fn with_device() -> Self {
        let ns = Self::new();
        ns.ip(&format!(
            "link add {DEV} up type dummy; address add 10.2.0.1/16 dev {DEV}"
        ));
        ns
    }

    /// Lets the namespace go with its qdiscs in place.
    pub fn abandon(mut self) {
        self.tc = Mutex::default();
    }

    /// Sockets, processes and `/proc` files that `action` opens belong to this namespace.
    pub fn within<T>(&self, action: impl FnOnce() -> T) -> T {
        self.namespace.enter(|| anyhow::Ok(action())).unwrap()
    }

    /// A name that `ip link ... netns` understands.
    pub fn path(&self) -> String {
        self.namespace.handle()
    }

    pub fn sysctl(&self, name: &str, value: &str) {
        self.namespace.sysctl(name, value).unwrap();
    }

    pub fn index(&self, device: &str) -> u32 {
        self.within(|| nix::net::if_::if_nametoindex(device))
            .unwrap()
    }

    /// A socket that never blocks for room. Writes over `segment` bytes make GSO aggregates.
    pub fn udp(&self, segment: i32) -> UdpSocket {
        let socket = self.within(|| UdpSocket::bind("0.0.0.0:0")).unwrap();
        setsockopt(&socket, sockopt::SndBufForce, &(1 << 28)).unwrap();
        setsockopt(&socket, sockopt::UdpGsoSegment, &segment).unwrap();
        socket
    }

    pub fn start(&self, program: &str) -> Tool {
        self.within(|| Tool::start(Command::new(program).args(["-s", "-j"])))
    }

    #[track_caller]
    pub fn ip(&self, commands: &str) -> String {
        self.ip
            .lock()
            .unwrap()
            .get_or_insert_with(|| self.start("ip"))
            .run(commands)
    }

    #[track_caller]
    pub fn tc(&self, commands: &str) -> String {
        self.tc
            .lock()
            .unwrap()
            .get_or_insert_with(|| self.start("tc"))
            .run(commands)
    }

    pub fn try_tc(&self, command: &str) -> Result<String, String> {
        self.tc
            .lock()
            .unwrap()
            .get_or_insert_with(|| self.start("tc"))
            .ask(command)
    }

    /// Changes the qdisc under test, wherever it hangs on [`DEV`].
    #[track_caller]
    pub fn change(&self, options: &str) {
        self.change_kind("confucius", options);
    }

    #[track_caller]
    pub fn change_kind(&self, kind: &str, options: &str) {
        self.tc(&format!(
            "qdisc change dev {DEV} handle {OURS} {kind} {options}"
        ));
    }

    pub fn qdiscs(&self, device: &str) -> Vec<Stats> {
        Stats::parse(&self.tc(&format!("qdisc show dev {device}")))
    }

    /// The statistics of the qdisc under test.
    #[track_caller]
    pub fn stats_on(&self, device: &str) -> Stats {
        let ours = self
            .qdiscs(device)
            .into_iter()
            .find(|qdisc| qdisc.0["handle"] == OURS);
        ours.expect("the qdisc under test is gone")
    }

    #[track_caller]
    pub fn stats(&self) -> Stats {
        self.stats_on(DEV)
    }

    /// As text: Debian 12's tc has no JSON for classes.
    pub fn classes(&self) -> String {
        self.tc(&format!("class show dev {DEV}"))
    }

    pub fn flows(&self) -> Vec<FlowStats> {
        FlowStats::parse(&self.classes())
    }
}

impl Drop for Ns {
    /// A queued packet holds its socket, which holds the namespace, which holds the module.
    fn drop(&mut self) {
        if let Some(tc) = self.tc.get_mut().unwrap_or_else(PoisonError::into_inner) {
            let _ = tc.0.ask(&format!("qdisc del dev {DEV} root"));
        }
    }
}
