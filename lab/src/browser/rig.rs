// SPDX-License-Identifier: GPL-2.0-only
//! Two browsers, and the router between them.
//!
//! ```text
//!   far namespace              the guest                    home namespace
//! sending Chromium --tap-- delay, [FIFO], qdisc, delay --tap-- receiving Chromium,
//! web servers                                                  which also makes the load
//! ```
//!
//! Each namespace has its tap and a route to the other, and nothing else. The lab itself moves into
//! a third, where the taps are made, so that the host's own network is never touched.

use std::fs;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{getgid, getuid};
use serde_json::{Value, json};
use tempfile::TempDir;

use super::camera;
use super::chromium::Chromium;
use super::job::{CALL_RATE, Job, Load};
use super::record::Record;
use super::router::{self, FAR, HOME, Router, Side};
use super::web::{self, Servers};
use crate::net::{Namespace, far_address, home_address};
use crate::runner::Done;

/// On a link that it nearly fills, a call may back off from its first frames, and then takes a
/// minute to climb back. It is quicker to start it again.
const DIALS: usize = 5;
const DOWNLOADS: usize = 16;
const DOWNLOAD_MS: u32 = 10_000;
/// How long a call with no load goes on, where the others have their load.
const IDLE_MS: u32 = 4_000;

/// The fields are dropped in this order.
pub struct Rig {
    sender: Chromium,
    receiver: Chromium,
    router: Router,
    far: Namespace,
    /// What tc showed at the end of each call.
    pub statistics: String,
    _scratch: TempDir,
}

impl Rig {
    /// Call this while the program has one thread. It has no network afterwards.
    pub fn start(kernel: &str, chromium: &Path) -> Result<Self> {
        Router::prepare(kernel)?;
        let scratch = TempDir::with_prefix("confucius-browser-")?;
        let directory = scratch.path().canonicalize()?;
        leave_the_network().context("cannot make a network namespace; run this as root")?;
        let here = Namespace::current()?;
        for side in [FAR, HOME] {
            (here.ip(&format!("tuntap add dev {} mode tap\n", side.tap)))
                .context("cannot make a tap device, which takes /dev/net/tun")?;
        }
        eprintln!("Starting the router and two browsers");
        let router = Router::boot(kernel, &directory)?;

        // QEMU has opened the taps, and keeps them wherever they go.
        let mut far_addresses = vec![far_address(1)];
        far_addresses.extend(web::addresses());
        let far = attach(&here, &FAR, &far_addresses, &HOME)?;
        let home = attach(&here, &HOME, &[home_address(1)], &FAR)?;
        let film = directory.join("camera.y4m");
        fs::write(&film, camera::film())?;
        let start =
            |name, namespace| Chromium::start(chromium, namespace, &directory.join(name), &film);
        Ok(Self {
            sender: start("sender", &far)?,
            receiver: start("receiver", &home)?,
            router,
            far,
            statistics: String::new(),
            _scratch: scratch,
        })
    }

    /// What the results say of how they were measured.
    pub fn method<'a>(&self, jobs: impl Iterator<Item = &'a Job>) -> Vec<(String, String)> {
        let mut method = vec![
            ("browser".into(), self.receiver.version.clone()),
            ("router".into(), format!("Linux {}", self.router.release)),
        ];
        method.extend(jobs.map(|job| {
            let name = format!("{}, {}, {} Mbit/s", job.qdisc, job.place.name(), job.mbps);
            let commands = router::qdisc_commands(job, "DEV");
            (name, format!("tc {}", commands.join("; tc ")))
        }));
        method
    }

    /// Makes a fresh call over a fresh link. The outer error means that the rig is broken.
    pub fn call(&mut self, job: &Job) -> Result<Done<Record>> {
        self.router.set_up(job)?;
        // The servers end their connections with the run, so that each load opens its own.
        let servers = Servers::start(&self.far)?;
        let record = self.hold_call(job);
        drop(servers);
        // If the guest has crashed, that is why the call failed, and this says so.
        let statistics = self.router.statistics()?;
        self.statistics += &format!("# {job}\n{statistics}\n\n");
        self.hang_up()?;
        let record = record.and_then(|record| {
            let mut words = statistics.split_whitespace().skip_while(|w| *w != "Sent");
            let sent: u64 = words.nth(1).context("tc shows no statistics")?.parse()?;
            ensure!(
                sent >= record.video_bytes(),
                "the call did not cross the qdisc"
            );
            Ok(record)
        });
        Ok(record.map_err(|error| format!("{error:#}")))
    }

    /// Starts a call, and waits until it has its rate.
    fn dial(&mut self) -> Result<()> {
        for _ in 0..DIALS {
            let offer: String = self.sender.run("offer", json!(CALL_RATE))?;
            let answer: String = self.receiver.run("answer", json!(offer))?;
            let accepted = json!({"sdp": answer, "rate": CALL_RATE});
            self.sender.run::<Value>("accept", accepted)?;
            if self.receiver.run("settle", json!(CALL_RATE))? {
                return Ok(());
            }
            self.hang_up()?;
        }
        bail!("the call did not reach its rate in {DIALS} tries")
    }

    fn hang_up(&mut self) -> Result<()> {
        for browser in [&mut self.sender, &mut self.receiver] {
            browser.run::<Value>("hangUp", json!(null))?;
        }
        Ok(())
    }

    fn hold_call(&mut self, job: &Job) -> Result<Record> {
        self.dial()?;
        let mut length = DOWNLOAD_MS;
        if job.trace.is_some() {
            self.router.vary(job)?;
            length = router::VARYING.as_millis() as u32;
        }
        let load = match job.load {
            Load::None => json!({"kind": "idle", "ms": IDLE_MS}),
            Load::Page => json!({"kind": "page", "urls": web::page()}),
            Load::Downloads => {
                json!({"kind": "downloads", "urls": web::downloads(DOWNLOADS), "ms": length})
            }
        };
        self.receiver.run("watch", load)
    }

    /// Fails if the router's kernel has warned.
    pub fn stop(self) -> Result<()> {
        self.router.stop()
    }
}

/// Moves this process into an empty network namespace. Any user may, as root of a user namespace.
fn leave_the_network() -> Result<()> {
    let (user, group) = (getuid(), getgid());
    if !user.is_root() {
        unshare(CloneFlags::CLONE_NEWUSER)?;
        fs::write("/proc/self/setgroups", "deny")?;
        fs::write("/proc/self/uid_map", format!("0 {user} 1"))?;
        fs::write("/proc/self/gid_map", format!("0 {group} 1"))?;
    }
    Ok(unshare(CloneFlags::CLONE_NEWNET)?)
}

/// A new namespace with the side's tap, which is in `here`, and a route to the other side.
fn attach(
    here: &Namespace,
    side: &Side,
    addresses: &[std::net::Ipv4Addr],
    other: &Side,
) -> Result<Namespace> {
    let (namespace, tap) = (Namespace::new()?, side.tap);
    here.ip(&format!(
        "link set dev {tap} netns {}\n",
        namespace.handle()
    ))?;
    let addresses = addresses.iter();
    let mut script: String =
        (addresses.map(|address| format!("address add {address}/16 dev {tap}\n"))).collect();
    // Packets leave one by one, as on a wire, and TCP is Cubic whatever the host prefers.
    script += &format!(
        "link set dev lo up\n\
         link set dev {tap} gso_max_segs 1 up\n\
         route add {} via {} congctl cubic\n",
        other.network, side.gateway
    );
    namespace.ip(&script).map(|()| namespace)
}
