// SPDX-License-Identifier: GPL-2.0-only
//! `lab inspect`: what the lab understands of a page, a trace or a capture.

use std::collections::HashSet;
use std::io::{self, BufRead, Write};
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use indexmap::IndexMap;
use serde_json::{Value, json};

use crate::capture::{self, Flow, Format, Tally};
use crate::trace::Trace;
use crate::{har, input};

/// Show what the lab understands of a HAR file, a capacity trace or a captured call
///
/// Of a page, it prints the `requests`, `bytes` and `recorded_ms`, its `connections` to `hosts`, how
/// many of those are `multiplexed`, and the number of `skipped` entries. `page` is its number among the
/// file's `pages`, and `--page` picks another.
///
/// Of a capture, it prints the `format`, whether it found `media`, and the `direction`. It lists the
/// `picked` flows, and sums them up as `flows`, `packets`, `bytes`, `duration_ms` and `mean_mbps`.
/// `replayed_ms` is the part that is kept, and `skipped` counts the other packets.
#[derive(Debug, clap::Args)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    pub json: bool,
    /// The page's id, or its number from 1 [default: the first]
    #[arg(long)]
    pub page: Option<String>,
    /// A HAR file, a capacity trace or a capture (pcap, pcapng or text), plain or gzipped
    pub file: PathBuf,
}

type Facts = IndexMap<&'static str, Value>;

pub fn run(args: &Args) -> Result<()> {
    let facts = if args.page.is_none() && capture::is_capture(&args.file) {
        call_facts(&capture::Recording::read(&args.file)?)
    } else if args.page.is_some() || is_har(&args.file) {
        page_facts(&har::read_recording(&args.file, args.page.as_deref())?)
    } else {
        trace_facts(&Trace::read(&args.file)?)
    };
    let mut out = io::stdout().lock();
    if args.json {
        writeln!(out, "{}", serde_json::to_string_pretty(&facts)?)?;
    } else {
        for (key, value) in facts {
            match value {
                Value::Array(lines) => {
                    for line in lines {
                        writeln!(out, "{key:<14}{}", words(&line))?;
                    }
                }
                value => writeln!(out, "{key:<14}{}", words(&value))?,
            }
        }
    }
    Ok(())
}

/// A value without JSON's punctuation.
fn words(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Object(pairs) => {
            Vec::from_iter(pairs.iter().map(|(key, value)| format!("{key} {value}"))).join(", ")
        }
        other => other.to_string(),
    }
}

/// By its name first, so that a broken HAR is reported as one. A pipe can be read only once,
/// and is taken for a HAR.
fn is_har(path: &Path) -> bool {
    let name = path.to_string_lossy().to_lowercase();
    let name = name.trim_end_matches(".gz");
    let starts_as_json = || -> Result<bool> {
        let mut text = input::open(path, u32::MAX.into())?;
        Ok(text.fill_buf()?.trim_ascii_start().starts_with(b"{"))
    };
    name.ends_with(".har")
        || name.ends_with(".json")
        || !path.is_file()
        || starts_as_json().unwrap_or(false)
}

fn page_facts(recording: &har::Recording) -> Facts {
    let page = &recording.page;
    let hosts: HashSet<&str> = page.connections.iter().map(|c| c.host.as_str()).collect();
    let multiplexed = page.connections.iter().filter(|c| c.multiplexed).count();
    Facts::from([
        ("requests", json!(page.requests.len())),
        ("connections", json!(page.connections.len())),
        ("bytes", json!(page.bytes())),
        ("hosts", json!(hosts.len())),
        ("multiplexed", json!(multiplexed)),
        ("skipped", json!(recording.skipped)),
        ("recorded_ms", json!((recording.recorded_us + 500) / 1000)),
        ("page", json!(recording.number)),
        ("pages", json!(recording.pages)),
    ])
}

fn call_facts(recording: &capture::Recording) -> Facts {
    let tallies = || recording.flows.iter().map(|(_, tally)| tally);
    let first = tallies().map(|tally| tally.first).min().unwrap_or_default();
    let length = tallies().map(|t| t.last - first).max().unwrap_or_default();
    let bytes: u64 = tallies().map(|tally| tally.bytes).sum();
    let mbps = (bytes as f64 * 8e-3 / length.as_secs_f64()).round() / 1e3;
    let ms = |time: Duration| json!((time.as_secs_f64() * 1e3).round() as u64);
    let picked = |(flow, tally): &(Flow, Tally)| {
        let mut facts = json!({ "packets": tally.packets, "bytes": tally.bytes });
        if recording.format != Format::Text {
            facts["from_port"] = flow.from.port().into();
            facts["to_port"] = flow.to.port().into();
        }
        facts
    };
    Facts::from([
        (
            "format",
            json!(format!("{:?}", recording.format).to_lowercase()),
        ),
        ("media", json!(recording.media)),
        ("direction", json!(direction(&recording.flows[0].0))),
        ("flows", json!(recording.flows.len())),
        ("packets", json!(tallies().map(|t| t.packets).sum::<u64>())),
        ("bytes", json!(bytes)),
        ("duration_ms", ms(length)),
        ("mean_mbps", json!(mbps)),
        ("replayed_ms", ms(recording.capture.length())),
        ("skipped", json!(recording.skipped)),
        ("picked", recording.flows.iter().map(picked).collect()),
    ])
}

/// It can be told only where one end alone has an address of the kind that homes use.
fn direction(flow: &Flow) -> &'static str {
    let at_home = |address| match address {
        IpAddr::V4(address) => address.is_private(),
        IpAddr::V6(address) => address.is_unique_local(),
    };
    match (at_home(flow.from.ip()), at_home(flow.to.ip())) {
        (true, false) => "upload",
        (false, true) => "download",
        _ => "unknown",
    }
}

fn trace_facts(trace: &Trace) -> Facts {
    let mbps = |bits_per_second: f64| json!(bits_per_second.round() / 1e6);
    let rates = || trace.steps.iter().map(|step| step.bits_per_second);
    let mean = trace.mean_rate(Duration::ZERO, trace.duration());
    Facts::from([
        ("steps", json!(trace.steps.len())),
        ("duration_ms", json!((trace.duration_us + 500) / 1000)),
        ("mean_mbps", mbps(mean)),
        ("min_mbps", mbps(rates().min().unwrap_or(0) as f64)),
        ("max_mbps", mbps(rates().max().unwrap_or(0) as f64)),
    ])
}
