// SPDX-License-Identifier: GPL-2.0-only
//! iperf3 and irtt on the lab's path, as a check on its own figures.

use std::fs::{self, File};
use std::net::SocketAddrV4;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use super::{Ends, Samples, Traffic, World};
use crate::scenario::setup::Reference as Tool;

const REPORT: &str = "/run/lab-reference.json";
const POLL: Duration = Duration::from_millis(100);

/// A process that ends with its owner.
struct Process(Child);

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

pub struct Reference {
    tool: Tool,
    _server: Process,
    client: Process,
    download: bool,
    warmup: Duration,
    next_poll: Duration,
    done: bool,
}

impl Reference {
    pub fn new(
        world: &World,
        ends: Ends,
        tool: Tool,
        warmup: Duration,
        length: Duration,
    ) -> Result<Self> {
        let Ends { home, far, .. } = ends;
        let (skip, seconds) = (warmup.as_secs(), length.as_secs().max(1));
        let reverse = if world.is_download() { "-R" } else { "" };
        let (server, client) = match tool {
            Tool::Iperf3 => (
                format!("iperf3 -s -B {far}"),
                format!("iperf3 -c {far} -B {home} -C cubic -J -O {skip} -t {seconds} {reverse}"),
            ),
            Tool::Irtt => (
                format!("irtt server -b {far}:2112"),
                format!(
                    "irtt client -Q -o - -i 20ms -l 172 --timer=simple -d {}s --local={home}:0 {far}:2112",
                    skip + seconds
                ),
            ),
        };
        let command = |line: &str, output: Stdio| {
            let mut words = line.split_whitespace();
            let mut command = Command::new(words.next().unwrap_or_default());
            command.args(words).stdout(output);
            command
        };
        let far_side = world.network.path()?.far();
        let mut server = Process(far_side.spawn(&mut command(&server, Stdio::null()))?);
        // The tables show ports in hexadecimal.
        let (table, port) = match tool {
            Tool::Iperf3 => ("tcp", ":1451 00000000:0000 0A"),
            Tool::Irtt => ("udp", ":0840 "),
        };
        while !far_side.read(table)?.contains(port) {
            ensure!(server.0.try_wait()?.is_none(), "{tool:?} did not start");
            std::thread::sleep(POLL);
        }
        let client = &mut command(&client, File::create(REPORT)?.into());
        Ok(Self {
            tool,
            _server: server,
            client: Process(world.network.path()?.home().spawn(client)?),
            download: world.is_download(),
            warmup,
            next_poll: Duration::ZERO,
            done: false,
        })
    }
}

impl Traffic for Reference {
    fn next_wake(&self) -> Duration {
        self.next_poll
    }

    fn wake(&mut self, _: &World, now: Duration) -> Result<()> {
        self.next_poll = now + POLL;
        if let Some(status) = self.client.0.try_wait()? {
            ensure!(status.success(), "{:?} failed ({status})", self.tool);
            self.done = true;
        }
        Ok(())
    }

    fn delivered(&mut self, _: &World, _: Duration) -> Result<u64> {
        Ok(0)
    }

    fn finished(&self) -> Option<bool> {
        Some(self.done)
    }

    fn far_end(&self) -> Option<SocketAddrV4> {
        None
    }

    fn report(&mut self, samples: &mut Samples) -> Result<()> {
        let report: Value = serde_json::from_slice(&fs::read(REPORT)?)?;
        if self.tool == Tool::Iperf3 {
            let rate = report["end"]["sum_received"]["bits_per_second"].as_f64();
            samples.iperf3_rate = Some(rate.context("iperf3 gave no rate")?);
            return Ok(());
        }
        let trips = report["round_trips"].as_array();
        let way = if self.download { "receive" } else { "send" };
        let skipped = (self.warmup.as_millis() / 20) as usize;
        let measured = trips.context("irtt gave no delays")?.iter().skip(skipped);
        let delays = measured.filter_map(|trip| trip["delay"][way].as_u64());
        samples.irtt_delays = delays.map(Duration::from_nanos).collect();
        Ok(())
    }
}
