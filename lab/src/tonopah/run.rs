// SPDX-License-Identifier: GPL-2.0-only
//! One probe, inside the test VM.

use std::process::{Command, Stdio};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};

use crate::net::qdisc::Bottleneck;
use crate::net::{Direction, Layout, Path, Transfer, far_address, home_address};
use crate::results::probe::{Job, Measured};
use crate::stats;

/// The paper's cross traffic has this long to fill the link.
const HEAD_START: Duration = Duration::from_secs(4);
/// Not in step with Tonopah's intervals.
const SAMPLE_INTERVAL: Duration = Duration::from_millis(83);
const FRAME: u32 = 1514;

/// A TCP Reno flow through the bottleneck.
fn start_cross_traffic(path: &Path) -> Result<Transfer> {
    let sink = (path.sink(), home_address(1));
    let transfer = Transfer::start(path.source(), sink, "reno", Duration::from_millis(2))?;
    sleep(HEAD_START);
    Ok(transfer)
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
    let cross = case.cross.then(|| start_cross_traffic(&path)).transpose()?;
    let cross_bytes = || cross.as_ref().map_or(0, Transfer::received);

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
