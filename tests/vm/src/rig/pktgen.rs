// SPDX-License-Identifier: GPL-2.0
//! The kernel's packet generator, sending through a device's qdisc until it is dropped.

use std::fs::{self, File};
use std::io::Write;
use std::thread::{self, JoinHandle};
use std::time::Instant;

use super::ms;
use super::ns::{MAC, Ns};

const DIRECTORY: &str = "/proc/thread-self/net/pktgen";

pub struct Pktgen<'a> {
    ns: &'a Ns,
    senders: Vec<String>,
    /// Writing "start" blocks until the run ends.
    starter: Option<JoinHandle<()>>,
}

impl<'a> Pktgen<'a> {
    /// Starts a sender on every CPU. `settings` are pktgen's commands, separated by semicolons.
    pub fn start(ns: &'a Ns, device: &str, settings: &str) -> Self {
        Self::start_at_most(usize::MAX, ns, device, settings)
    }

    pub fn start_at_most(senders: usize, ns: &'a Ns, device: &str, settings: &str) -> Self {
        let mut pktgen = Self {
            ns,
            senders: Vec::new(),
            starter: None,
        };
        for cpu in 0..senders.min(thread::available_parallelism().unwrap().get()) {
            let (thread, sender) = (format!("kpktgend_{cpu}"), format!("{device}@{cpu}"));
            pktgen.write(&thread, &format!("rem_device_all; add_device {sender}"));
            pktgen.write(
                &sender,
                "xmit_mode queue_xmit; count 0; flag !SHARED; flag NO_TIMESTAMP",
            );
            pktgen.write(
                &sender,
                &format!("dst_mac {MAC}; src_min 10.9.0.1; dst_min 10.2.0.2"),
            );
            pktgen.write(&sender, settings);
            pktgen.senders.push(sender);
        }
        let start = || fs::write(format!("{DIRECTORY}/pgctrl"), "start\n").unwrap();
        pktgen.starter = Some(ns.within(|| thread::spawn(start)));
        let deadline = Instant::now() + ms(60_000);
        while pktgen.offered() == 0 {
            assert!(Instant::now() < deadline, "pktgen did not start");
            thread::sleep(ms(1));
        }
        pktgen
    }

    fn open(&self, name: &str) -> File {
        self.ns
            .within(|| File::create(format!("{DIRECTORY}/{name}")))
            .unwrap()
    }

    fn write(&self, name: &str, commands: &str) {
        let mut file = self.open(name);
        for command in commands.split(';').map(str::trim) {
            let written = file.write(format!("{command}\n").as_bytes());
            written.unwrap_or_else(|error| panic!("pktgen: {command}: {error}"));
        }
    }

    /// Packets given to the qdisc so far, whatever it answered.
    pub fn offered(&self) -> u64 {
        let count = |sender: &String| {
            let text = self
                .ns
                .within(|| fs::read_to_string(format!("{DIRECTORY}/{sender}")))
                .unwrap();
            let line = text
                .lines()
                .find(|line| line.contains("pkts-sofar:"))
                .unwrap();
            line.split_whitespace()
                .filter_map(|word| word.parse::<u64>().ok())
                .sum::<u64>()
        };
        self.senders.iter().map(count).sum()
    }

    /// Returns how many packets it offered in all.
    pub fn stop(&mut self) -> u64 {
        if let Some(starter) = self.starter.take() {
            // This file acts on the writer's namespace.
            self.ns.within(|| self.write("pgctrl", "stop"));
            starter.join().unwrap();
        }
        self.offered()
    }
}

impl Drop for Pktgen<'_> {
    fn drop(&mut self) {
        self.stop();
    }
}
