// SPDX-License-Identifier: GPL-2.0-only
//! The kernel's packet generator, sending through a device's qdisc until it is stopped.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, Write};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use super::Namespace;

const DIRECTORY: &str = "/proc/thread-self/net/pktgen";
/// Packets without end, each newly allocated, that pass the qdisc.
const THROUGH_THE_QDISC: &str = "xmit_mode queue_xmit; count 0; flag !SHARED; flag NO_TIMESTAMP";
const PATIENCE: Duration = Duration::from_secs(60);

pub struct Pktgen<'a> {
    namespace: &'a Namespace,
    senders: Vec<String>,
    /// Writing "start" blocks until the run ends.
    starter: Option<JoinHandle<io::Result<()>>>,
}

impl<'a> Pktgen<'a> {
    /// Starts a sender on each of the first `cpus` that there are, and waits for the first packet.
    /// `settings` are pktgen's commands, separated by semicolons.
    pub fn start(
        namespace: &'a Namespace,
        device: &str,
        cpus: usize,
        settings: &str,
    ) -> Result<Self> {
        let cpus = 0..cpus.min(thread::available_parallelism()?.get());
        Self::start_each(namespace, device, cpus.map(|cpu| (cpu, settings.into())))
    }

    /// Likewise, with a CPU and settings for each sender. Of those that share a CPU, the one that is
    /// due first sends, so they take turns only if each has a `delay`.
    pub fn start_each(
        namespace: &'a Namespace,
        device: &str,
        senders: impl Iterator<Item = (usize, String)>,
    ) -> Result<Self> {
        let mut pktgen = Self {
            namespace,
            senders: Vec::new(),
            starter: None,
        };
        if !fs::exists(DIRECTORY)? {
            namespace.run("modprobe", &["pktgen"], "")?;
        }
        let senders = Vec::from_iter(senders);
        for cpu in BTreeSet::from_iter(senders.iter().map(|(cpu, _)| cpu)) {
            pktgen.write(&format!("kpktgend_{cpu}"), "rem_device_all")?;
        }
        for (index, (cpu, settings)) in senders.iter().enumerate() {
            let sender = format!("{device}@{index}");
            pktgen.write(&format!("kpktgend_{cpu}"), &format!("add_device {sender}"))?;
            pktgen.write(&sender, &format!("{THROUGH_THE_QDISC}; {settings}"))?;
            pktgen.senders.push(sender);
        }
        let start = || fs::write(format!("{DIRECTORY}/pgctrl"), "start\n");
        pktgen.starter = Some(namespace.enter(|| thread::Builder::new().spawn(start))?);
        let began = Instant::now();
        while pktgen.offered()? == 0 {
            ensure!(began.elapsed() < PATIENCE, "pktgen did not start");
            thread::sleep(Duration::from_millis(1));
        }
        Ok(pktgen)
    }

    /// The settings for so many flows at a time, each to a destination of its own and replaced after
    /// `lifetime` more packets. Without the flag, a new flow takes the address after the last
    /// packet's, and thousands of flows share a few hundred.
    pub fn flows(count: u32, lifetime: u32) -> String {
        format!(
            "flows {count}; flowlen {lifetime}; dst_min 10.16.0.0; dst_max 10.47.255.255; flag IPDST_RND"
        )
    }

    /// Changes the settings of every sender, even while they run.
    pub fn set(&self, settings: &str) -> Result<()> {
        (self.senders.iter()).try_for_each(|sender| self.write(sender, settings))
    }

    /// Inside the namespace throughout, because `pgctrl` acts on its writer's.
    fn write(&self, name: &str, commands: &str) -> Result<()> {
        self.namespace.enter(|| {
            let mut file = File::create(format!("{DIRECTORY}/{name}"))
                .with_context(|| format!("pktgen has no {name}"))?;
            commands.split(';').map(str::trim).try_for_each(|command| {
                let written = file.write(format!("{command}\n").as_bytes());
                (written.map(drop)).with_context(|| format!("pktgen: {command}"))
            })
        })
    }

    /// Packets given to the qdisc so far, whatever it answered.
    pub fn offered(&self) -> Result<u64> {
        let count = |sender: &String| -> Result<u64> {
            let text = self.namespace.read(&format!("pktgen/{sender}"))?;
            let line = text.lines().find(|line| line.contains("pkts-sofar:"));
            // The line counts the packets that were taken, and then those that were refused.
            let words = line.context("pktgen shows no count")?.split_whitespace();
            Ok(words.filter_map(|word| word.parse::<u64>().ok()).sum())
        };
        self.senders.iter().map(count).sum()
    }

    /// Gives how many packets it offered in all.
    pub fn stop(&mut self) -> Result<u64> {
        if let Some(starter) = self.starter.take() {
            self.write("pgctrl", "stop")?;
            (starter.join()).map_err(|_| anyhow!("pktgen's starter panicked"))??;
        }
        self.offered()
    }
}

impl Drop for Pktgen<'_> {
    fn drop(&mut self) {
        let _ = self.stop();
    }
}
