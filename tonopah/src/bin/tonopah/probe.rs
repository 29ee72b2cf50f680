// SPDX-License-Identifier: GPL-2.0-only
//! `tonopah probe`.

use std::io::{self, ErrorKind, IsTerminal, Write};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use tonopah::Error;
use tonopah::detector::Rule;
use tonopah::probe::{Direction, Moment, PROTOCOL, Probe, Report, Request};
use tonopah::quic::{Config, Endpoint, Fingerprint};
use tonopah::udp::Sockets;

use crate::text::{duration, note, resolve};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// Where `tonopah serve` listens; a host name will do
    #[arg(value_name = "ADDR:PORT")]
    server: String,
    /// How long to fill the link
    #[arg(long, value_name = "TIME", default_value = "20s", value_parser = duration)]
    duration: Duration,
    /// Test the direction towards the server, not from it
    #[arg(long)]
    upload: bool,
    /// Print the result as JSON, with the verdict over time
    #[arg(long)]
    json: bool,
    /// Accept only the server that prints this fingerprint
    #[arg(long, value_name = "HEX")]
    fingerprint: Option<Fingerprint>,
    /// How to decide
    #[arg(long, value_enum, default_value_t)]
    rule: Rule,
}

pub fn run(args: &Args) -> Result<()> {
    let addresses = resolve(&args.server)?;
    // A name may have an IPv6 address where the server listens on IPv4 alone, or the reverse.
    let fallback = addresses
        .iter()
        .find(|address| address.is_ipv4() != addresses[0].is_ipv4());
    let report = match (probe(args, addresses[0]), fallback) {
        (Err(error), Some(&address)) if is_unreachable(&error) => probe(args, address),
        (result, _) => result,
    }
    .with_context(|| format!("cannot probe {}", args.server))?;
    let text = if args.json {
        serde_json::to_string(&report)? + "\n"
    } else {
        summary(&report)
    };
    io::stdout()
        .write_all(text.as_bytes())
        .context("cannot write the result")
}

fn is_unreachable(error: &anyhow::Error) -> bool {
    error.is::<io::Error>() || error.downcast_ref() == Some(&Error::NoAnswer)
}

fn probe(args: &Args, server: SocketAddr) -> Result<Report> {
    ensure!(
        server.port() != 0 && !server.ip().is_unspecified(),
        "give the server's own address and port"
    );
    let mut config = Config::new(PROTOCOL);
    config.fingerprint = args.fingerprint;
    let mut sockets = Sockets::connect(server)?;
    let (mut endpoint, id) = Endpoint::client(Instant::now(), server, config)?;
    let direction = if args.upload {
        Direction::Upload
    } else {
        Direction::Download
    };
    let mut probe = Probe::new(
        Instant::now(),
        Request {
            direction,
            duration: args.duration,
            rule: args.rule,
        },
    );
    let mut progress = Progress::new(args);
    loop {
        sockets
            .turn(&mut endpoint, Some(probe.wake()))
            .map_err(|error| match error.kind() {
                ErrorKind::ConnectionRefused => {
                    anyhow!(error).context("nothing listens on that UDP port")
                }
                _ => error.into(),
            })?;
        let connection = endpoint.connection(id).context("the connection is gone")?;
        if let Some(result) = probe.step(Instant::now(), connection).transpose() {
            sockets.flush(&mut endpoint)?;
            return Ok(result?);
        }
        progress.show(probe.latest());
    }
}

/// On a terminal, one line that is rewritten. Elsewhere a line each second, unless for JSON.
struct Progress {
    terminal: bool,
    total: f64,
    next: f64,
    shown: bool,
}

impl Progress {
    fn new(args: &Args) -> Self {
        let terminal = io::stderr().is_terminal();
        let next = match (terminal, args.json) {
            (true, _) => 0.0,
            (false, false) => 1.0,
            (false, true) => f64::INFINITY,
        };
        Self {
            terminal,
            total: args.duration.as_secs_f64(),
            next,
            shown: false,
        }
    }

    fn show(&mut self, moment: Option<Moment>) {
        let Some(moment) = moment.filter(|moment| moment.time_s >= self.next) else {
            return;
        };
        let line = format!(
            "{:5.1} of {} s {:8.1} Mbit/s   queue {:>8}   fair queuing: {}",
            moment.time_s,
            self.total,
            moment.throughput_mbps,
            milliseconds(moment.queueing_delay_ms),
            moment
                .fair_queuing
                .map_or("not known", |fair| if fair { "yes" } else { "no" }),
        );
        self.shown = true;
        if self.terminal {
            self.next = moment.time_s + 0.15;
            note(format_args!("\r{line}\x1b[K"));
        } else {
            self.next = moment.time_s.floor() + 1.0;
            note(format_args!("{line}\n"));
        }
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.terminal && self.shown {
            note(format_args!("\r\x1b[K"));
        }
    }
}

fn milliseconds(value: Option<f64>) -> String {
    value.map_or("unknown".into(), |value| format!("{value:.1} ms"))
}

fn summary(report: &Report) -> String {
    let direction = report.direction;
    let mut verdict = match (report.fair_queuing, report.reason) {
        (Some(true), _) => format!("yes, the {direction} bottleneck queues each flow separately"),
        (Some(false), _) => format!("no, flows share one queue at the {direction} bottleneck"),
        (None, Some(reason)) => format!("cannot tell: {reason}"),
        (None, None) => "cannot tell".into(),
    };
    if let Some(fair) = report.fair_queuing {
        let contrary = report
            .timeline
            .iter()
            .filter(|moment| moment.fair_queuing == Some(!fair))
            .count();
        if contrary > 0 {
            let percent = (100 * contrary).div_ceil(report.timeline.len());
            verdict += &format!(" (the verdict was the opposite {percent}% of the time)");
        }
    }
    format!(
        "Fair queuing:    {verdict}\n\
         Throughput:      {:.1} Mbit/s, with {:.2}% of packets lost\n\
         Queueing delay:  {}, on top of a round trip of {}\n",
        report.throughput_mbps,
        report.loss_percent,
        milliseconds(report.queueing_delay_ms),
        milliseconds(report.base_rtt_ms),
    )
}
