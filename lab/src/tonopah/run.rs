// SPDX-License-Identifier: GPL-2.0-only
//! One probe, inside the test VM.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use serde::{Deserialize, Serialize};

use super::cases::Case;
use crate::net::qdisc::Bottleneck;
use crate::net::{Direction, Layout, Path, far_address, home_address};
use crate::stats;

/// The paper's cross traffic has this long to fill the link.
const HEAD_START: Duration = Duration::from_secs(4);
/// Not in step with Tonopah's intervals.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(83);
const FRAME: u32 = 1514;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub case: Case,
    pub rtt_ms: u32,
    pub mbps: u32,
    pub seconds: u32,
    pub repeat: u32,
    /// Keeps one build's results from being taken for another's.
    pub build: u64,
}

/// The part of `tonopah probe --json` that the lab uses.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub fair_queuing: Option<bool>,
    pub throughput_mbps: f64,
    pub queueing_delay_ms: Option<f64>,
    pub loss_percent: f64,
    pub timeline: Vec<Moment>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Moment {
    pub time_s: f64,
    pub fair_queuing: Option<bool>,
    pub queueing_delay_ms: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measured {
    pub report: Report,
    /// The qdisc's mean backlog over the link's rate: a delay that does not rest on the probe's word.
    pub backlog_ms: f64,
    pub cross_mbps: f64,
    /// When the qdisc was replaced, on the report's clock.
    pub changed_s: Option<f64>,
}

/// A TCP Reno flow through the bottleneck.
struct Cross {
    ends: [TcpStream; 2],
    received: Arc<AtomicU64>,
}

impl Cross {
    fn start(path: &Path) -> Result<Self> {
        let listener = path
            .sink()
            .enter(|| TcpListener::bind((home_address(1), 0)))?;
        let sender = path
            .source()
            .enter(|| TcpStream::connect(listener.local_addr()?))?;
        socket2::SockRef::from(&sender).set_tcp_congestion(b"reno")?;
        let receiver = listener.accept()?.0;
        let received = Arc::new(AtomicU64::new(0));
        let (mut writer, mut reader, count) =
            (sender.try_clone()?, receiver.try_clone()?, received.clone());
        thread::spawn(move || while writer.write_all(&[0; 1 << 16]).is_ok() {});
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 20];
            while let Ok(bytes @ 1..) = reader.read(&mut buffer) {
                count.fetch_add(bytes as u64, Relaxed);
                // Waking for every packet would slow the emulator.
                sleep(Duration::from_millis(2));
            }
        });
        sleep(HEAD_START);
        Ok(Self {
            ends: [sender, receiver],
            received,
        })
    }
}

impl Drop for Cross {
    fn drop(&mut self) {
        for end in &self.ends {
            let _ = socket2::SockRef::from(end).set_linger(Some(Duration::ZERO));
            let _ = end.shutdown(Shutdown::Both);
        }
    }
}

fn bottleneck(qdisc: &str, device: &'static str, job: &Job) -> Bottleneck {
    // The paper's buffer: the bandwidth-delay product, but at least 100 packets.
    let packets = (job.mbps * job.rtt_ms * 125 / FRAME).max(100);
    let qdisc = match qdisc {
        "pfifo" => format!("pfifo limit {packets}"),
        "fq" => format!("fq flow_limit {packets}"),
        other => other.into(),
    };
    Bottleneck {
        device,
        qdisc,
        own_shaper: true,
        options: String::new(),
        mtu: 1500,
    }
}

pub fn run(program: &std::path::Path, job: &Job) -> Result<Measured> {
    let (case, rate) = (&job.case, u64::from(job.mbps) * 1_000_000);
    let direction = if case.upload {
        Direction::Upload
    } else {
        Direction::Download
    };
    let mut path = Path::new(Layout {
        direction,
        ..Layout::default()
    })?;
    path.reset(Duration::from_millis(job.rtt_ms.into()))?;
    let (tc, device) = path.claim_bottleneck();
    for command in bottleneck(&case.qdisc, device, job).install(rate) {
        tc.run(&command)?;
    }

    let address = format!("{}:4433", far_address(1));
    let cross = case.cross.then(|| Cross::start(&path)).transpose()?;
    let cross_bytes = || {
        cross
            .as_ref()
            .map_or(0, |cross| cross.received.load(Relaxed))
    };

    let mut command = Command::new(program);
    command.args(["--listen", &address, "--netns", &path.home().handle()]);
    command.args([
        &address,
        "--json",
        "--rule",
        &case.rule,
        "--duration",
        &job.seconds.to_string(),
    ]);
    command
        .args(case.upload.then_some("--upload"))
        .stdout(Stdio::piped())
        .stderr(Stdio::piped());
    let probe = path.far().spawn(&mut command)?;
    let waiter = thread::spawn(move || {
        probe
            .wait_with_output()
            .map(|output| (output, Instant::now()))
    });

    let (start, length) = (Instant::now(), Duration::from_secs(job.seconds.into()));
    let (mut samples, mut changed) = (Vec::new(), None);
    while !waiter.is_finished() {
        let mut tc = path.router_tc();
        if let Some(then) = case
            .then
            .as_ref()
            .filter(|_| changed.is_none() && start.elapsed() > length * 2 / 5)
        {
            changed = Some(Instant::now());
            for command in bottleneck(then, device, job).replace(rate, 1) {
                tc.run(&command)?;
            }
        }
        let statistics = tc.run(&format!("qdisc show dev {device}"))?;
        samples.push((Instant::now(), backlog_bytes(&statistics)?, cross_bytes()));
        sleep(SAMPLE_INTERVAL);
    }
    let (output, end) = waiter
        .join()
        .map_err(|_| anyhow!("waiting for the probe failed"))??;
    ensure!(
        output.status.success(),
        "{}",
        String::from_utf8_lossy(&output.stderr).trim()
    );

    // The handshake comes first, so the report's clock is set by its end. That is late by the
    // last message's travel, which makes a change look earlier and its detection slower.
    let zero = end - length;
    samples.retain(|sample| sample.0 >= zero);
    let (first, last) = samples
        .first()
        .zip(samples.last())
        .context("the probe ended early")?;
    let backlogs = Vec::from_iter(samples.iter().map(|sample| sample.1));
    // The server's banner comes first.
    let printed = String::from_utf8_lossy(&output.stdout);
    Ok(Measured {
        report: serde_json::from_str(printed.lines().last().unwrap_or_default())?,
        backlog_ms: stats::mean(&backlogs).unwrap_or_default() * 8e3 / rate as f64,
        cross_mbps: (last.2 - first.2) as f64 * 8e-6 / (last.0 - first.0).as_secs_f64(),
        changed_s: changed.map(|at| (at - zero).as_secs_f64()),
    })
}

fn backlog_bytes(statistics: &str) -> Result<f64> {
    let size = statistics
        .split_whitespace()
        .skip_while(|word| *word != "backlog")
        .nth(1);
    let size = size
        .and_then(|size| size.strip_suffix('b'))
        .context("tc shows no backlog")?;
    let (number, unit) = match (size.strip_suffix('K'), size.strip_suffix('M')) {
        (Some(number), _) => (number, 1 << 10),
        (_, Some(number)) => (number, 1 << 20),
        _ => (size, 1),
    };
    Ok(number.parse::<f64>()? * f64::from(unit))
}

#[cfg(test)]
mod tests {
    #[test]
    fn backlogs_are_read_in_all_of_tc_s_units() {
        for (size, bytes) in [
            ("0b", 0.0),
            ("1514b", 1514.0),
            ("34Kb", 34_816.0),
            ("1Mb", 1_048_576.0),
        ] {
            let text = format!("qdisc htb 1: root\n Sent 5 bytes\n backlog {size} 7p requeues 0\n");
            assert_eq!(super::backlog_bytes(&text).unwrap(), bytes);
        }
    }
}
