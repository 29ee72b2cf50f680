// SPDX-License-Identifier: GPL-2.0-only
//! Reads capacity traces: lines of `seconds Mbit/s`, or Mahimahi's one millisecond per packet.

use std::io::BufRead;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Step, Trace};
use crate::input;

const MAX_FILE_MIB: u64 = 128;
const MAX_SECONDS: f64 = 86_400.0;
const MAX_MBPS: f64 = 100_000.0;
/// Each line of a Mahimahi trace is a chance to deliver 1,500 bytes.
const MAHIMAHI_BITS: u64 = 12_000;
/// Those chances are counted over steps of this length.
const MAHIMAHI_STEP_MS: u64 = 100;
/// A heading that names one of these is not of seconds and Mbit/s.
const OTHER_UNITS: [&str; 8] = ["ms", "bps", "kbps", "kbit", "gbps", "gbit", "bytes", "kb"];
/// These would pass for comments.
const SPREADSHEET_ERRORS: [&str; 6] = ["#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"];

impl Trace {
    /// Reads a trace in either format. Its first line becomes time zero.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let (steps, duration_us) = parse(input::open(path, MAX_FILE_MIB)?)?;
            ensure!(
                steps.iter().any(|step| step.bits_per_second > 0),
                "the capacity is zero throughout"
            );
            Ok(Self {
                name: input::name(path),
                steps,
                upload: Vec::new(),
                duration_us,
            })
        };
        read().with_context(|| path.display().to_string())
    }
}

/// The lines so far. A trace has only one of the two kinds.
#[derive(Default)]
struct Lines {
    rates: Vec<(f64, f64)>,
    /// Mahimahi's deliveries in each step.
    deliveries: Vec<u64>,
    last_delivery_ms: u64,
    other_unit: Option<&'static str>,
    columns: Option<Columns>,
}

/// Where a heading puts the time and the rate.
#[derive(Clone, Copy)]
struct Columns {
    separator: char,
    count: usize,
    time: usize,
    rate: usize,
}

impl Columns {
    fn of(heading: &str) -> Option<Self> {
        let separator = "\t;, ".chars().find(|&c| heading.contains(c))?;
        let names: Vec<&str> = heading.split(separator).collect();
        let find = |words: &[&str], other| {
            let named = |index: &usize| words.iter().any(|word| names[*index].contains(word));
            (0..names.len())
                .filter(|&index| Some(index) != other)
                .find(named)
        };
        let rate = find(
            &[
                "mbit",
                "mbps",
                "rate",
                "bandwidth",
                "capacity",
                "throughput",
            ],
            None,
        )?;
        Some(Self {
            separator,
            count: names.len(),
            time: find(&["time", "sec"], Some(rate))?,
            rate,
        })
    }

    /// The time and the rate of a line that fits the heading.
    fn pick(self, line: &str) -> Option<Vec<String>> {
        let cells: Vec<&str> = line.split(self.separator).collect();
        let picked = || [self.time, self.rate].map(|index| cell_text(cells[index]));
        (cells.len() == self.count).then(|| picked().into_iter().flatten().collect())
    }
}

fn cell_text(cell: &str) -> Option<String> {
    let cell = cell.split('#').next()?.trim().trim_matches('"');
    (!cell.is_empty()).then(|| cell.replace(',', "."))
}

fn parse(text: impl BufRead) -> Result<(Vec<Step>, u64)> {
    let mut lines = Lines::default();
    let mut number = 0;
    for chunk in text.split(b'\n') {
        let chunk = chunk?;
        ensure!(!chunk.contains(&0), "not a trace: it is not text");
        let chunk = String::from_utf8_lossy(&chunk);
        for line in chunk.trim_end_matches('\r').split('\r') {
            number += 1;
            lines.add(line).with_context(|| format!("line {number}"))?;
        }
    }
    match (lines.rates.len(), lines.deliveries.len()) {
        (0, 0) => bail!("not a trace: no line is `seconds Mbit/s`, or a time in milliseconds"),
        (0, _) => lines.mahimahi_steps(),
        _ => lines.rate_steps(),
    }
}

/// The fields of a line, whichever way a person or a spreadsheet separated them.
fn fields(line: &str) -> Vec<String> {
    let line = line.split('#').next().unwrap_or_default();
    let split = |is_separator: fn(char) -> bool| -> Vec<&str> {
        let fields = line.split(is_separator).map(|f| f.trim_matches(','));
        fields.filter(|field| !field.is_empty()).collect()
    };
    // A comma is a decimal mark only where something else separates the fields.
    let mut fields = split(|c| c.is_whitespace() || ";|\"\u{1a}".contains(c));
    if let [only] = fields[..] {
        fields = only.split(',').collect();
    }
    fields.iter().map(|f| f.replace(',', ".")).collect()
}

impl Lines {
    fn add(&mut self, line: &str) -> Result<()> {
        if let Some(error) = SPREADSHEET_ERRORS.iter().find(|e| line.starts_with(**e)) {
            bail!("{error} is not a number");
        }
        let plain = fields(line);
        if plain.is_empty() {
            return Ok(());
        }
        if self.is_heading(&plain) {
            let heading = line.to_lowercase();
            let mut words = heading.split(|c: char| !c.is_alphabetic());
            let unit = words.find_map(|word| OTHER_UNITS.into_iter().find(|&unit| unit == word));
            self.other_unit = self.other_unit.or(unit);
            self.columns = Columns::of(&heading).or(self.columns);
            return Ok(());
        }
        let fields = self.columns.and_then(|c| c.pick(line)).unwrap_or(plain);
        match &fields[..] {
            [time] if self.rates.is_empty() => self.add_delivery(amount(time)?),
            [time, rate] if self.deliveries.is_empty() => {
                self.add_rate(amount(time)?, amount(rate)?)
            }
            _ if self.deliveries.is_empty() => bail!("expected two numbers: seconds and Mbit/s"),
            _ => bail!("expected one number: a time in milliseconds"),
        }
    }

    /// Text above the data, unless it looks like a first row with a bad number in it.
    fn is_heading(&self, fields: &[String]) -> bool {
        let number = |field: &String| field.parse::<f64>().is_ok();
        let like_a_row = match fields {
            _ if self.columns.is_some() => fields.concat().contains(char::is_numeric),
            [time, rate] => number(time) || number(rate),
            _ => number(&fields[0]),
        };
        self.rates.is_empty() && self.deliveries.is_empty() && !like_a_row
    }

    fn add_rate(&mut self, seconds: f64, mbps: f64) -> Result<()> {
        if let Some(unit) = self.other_unit {
            bail!("the heading says {unit}, and a trace must be in seconds and Mbit/s");
        }
        ensure!(
            mbps <= MAX_MBPS,
            "{mbps} Mbit/s is above the limit of {MAX_MBPS}: is it in another unit?"
        );
        if let (Some(&(first, _)), Some(&(last, _))) = (self.rates.first(), self.rates.last()) {
            ensure!(seconds >= last, "time goes back from {last} to {seconds}");
            ensure!(
                seconds - first <= MAX_SECONDS,
                "the trace is longer than the limit of a day: are its times in seconds?"
            );
            if seconds - last < 1e-6 {
                self.rates.pop();
            }
        }
        self.rates.push((seconds, mbps));
        Ok(())
    }

    fn add_delivery(&mut self, ms: f64) -> Result<()> {
        ensure!(
            ms.fract() == 0.0,
            "expected `seconds Mbit/s`, or Mahimahi's whole milliseconds, and found only {ms}"
        );
        ensure!(
            ms <= MAX_SECONDS * 1e3,
            "{ms} ms is past the limit of a day: Mahimahi's times start at zero"
        );
        let (ms, last) = (ms as u64, self.last_delivery_ms);
        ensure!(ms >= last, "time goes back from {last} to {ms}");
        self.last_delivery_ms = ms;
        let step = (ms.saturating_sub(1) / MAHIMAHI_STEP_MS) as usize;
        self.deliveries.resize(step + 1, 0);
        self.deliveries[step] += 1;
        Ok(())
    }

    fn rate_steps(self) -> Result<(Vec<Step>, u64)> {
        ensure!(self.rates.len() > 1, "a trace needs at least two times");
        let step = |&(seconds, mbps): &(f64, f64)| Step {
            at_us: ((seconds - self.rates[0].0) * 1e6).round() as u64,
            bits_per_second: (mbps * 1e6).round() as u64,
            delay_us: None,
        };
        let steps: Vec<Step> = self.rates.iter().map(step).collect();
        // The last step lasts as long as the median one.
        let mut lengths: Vec<u64> = steps.windows(2).map(|s| s[1].at_us - s[0].at_us).collect();
        lengths.sort_unstable();
        let duration_us = steps[steps.len() - 1].at_us + lengths[(lengths.len() - 1) / 2];
        Ok((steps, duration_us))
    }

    /// Mahimahi repeats a trace at the time of its last line.
    fn mahimahi_steps(mut self) -> Result<(Vec<Step>, u64)> {
        let period = self.last_delivery_ms;
        ensure!(period > 0, "a Mahimahi trace must last at least 1 ms");
        // A last, partial step would be a spike, so it joins the one before.
        if !period.is_multiple_of(MAHIMAHI_STEP_MS)
            && let [.., before, partial] = &mut self.deliveries[..]
        {
            *before += *partial;
            self.deliveries.pop();
        }
        let count = self.deliveries.len() as u64;
        let steps = (0..count).zip(&self.deliveries).map(|(index, deliveries)| {
            let at = index * MAHIMAHI_STEP_MS;
            let length = match index + 1 == count {
                true => period - at,
                false => MAHIMAHI_STEP_MS,
            };
            Step {
                at_us: at * 1000,
                bits_per_second: deliveries * MAHIMAHI_BITS * 1000 / length,
                delay_us: None,
            }
        });
        Ok((steps.collect(), period.max(MAHIMAHI_STEP_MS) * 1000))
    }
}

fn amount(field: &str) -> Result<f64> {
    let amount = field.parse().ok().filter(|n: &f64| n.is_finite());
    amount.filter(|&amount| amount >= 0.0).with_context(|| {
        let shown: String = field.chars().take(20).collect();
        format!("{shown:?} is not a number of zero or more")
    })
}
