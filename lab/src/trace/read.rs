// SPDX-License-Identifier: GPL-2.0-only
//! Reads capacity traces: lines of `seconds Mbit/s`, a table of both directions and their delays,
//! or Mahimahi's one millisecond per packet.

mod cells;

use std::path::Path;

use anyhow::{Context, Result, bail, ensure};

use super::{Step, Trace};
use crate::input;
use cells::{Columns, amount, fields, words};

const MAX_FILE_MIB: u64 = 128;
const MAX_SECONDS: f64 = 86_400.0;
const MAX_MBPS: f64 = 100_000.0;
const MAX_DELAY_MS: f64 = 60_000.0;
const MAX_STEPS: usize = 1_000_000;
/// Each line of a Mahimahi trace is a chance to deliver 1,500 bytes.
const MAHIMAHI_BITS: u64 = 12_000;
/// Those chances are counted over steps of this length.
const MAHIMAHI_STEP_MS: u64 = 100;
/// A heading that names one of these is not of seconds and Mbit/s.
const OTHER_UNITS: [&str; 8] = ["ms", "bps", "kbps", "kbit", "gbps", "gbit", "bytes", "kb"];
/// These would pass for comments.
const SPREADSHEET_ERRORS: [&str; 6] = ["#DIV/0!", "#N/A", "#NAME?", "#NUM!", "#REF!", "#VALUE!"];

impl Trace {
    /// Reads a trace in any of the formats. Its first line becomes time zero.
    pub fn read(path: &Path) -> Result<Self> {
        let read = || {
            let (steps, upload, duration_us) = parse(path)?;
            let idle = |steps: &[Step]| steps.iter().all(|step| step.bits_per_second == 0);
            ensure!(!idle(&steps), "the capacity is zero throughout");
            ensure!(
                upload.is_empty() || !idle(&upload),
                "the capacity upwards is zero throughout"
            );
            Ok(Self {
                name: input::name(path),
                steps,
                upload,
                duration_us,
            })
        };
        read().with_context(|| path.display().to_string())
    }
}

/// The way down, the way up if it was recorded, and the duration in microseconds.
type Steps = (Vec<Step>, Vec<Step>, u64);

/// The lines so far. A trace has only one of the two kinds.
#[derive(Default)]
struct Lines {
    /// The seconds, and the rates and then the delays, each down and up.
    rates: Vec<(f64, [Option<f64>; 4])>,
    /// Mahimahi's deliveries in each step.
    deliveries: Vec<u64>,
    last_delivery_ms: u64,
    other_unit: Option<&'static str>,
    columns: Option<Columns>,
}

fn parse(path: &Path) -> Result<Steps> {
    let mut lines = Lines::default();
    for line in input::lines(path, MAX_FILE_MIB)? {
        let (number, line) = line?;
        ensure!(!line.contains('\0'), "not a trace: it is not text");
        let line = line.trim_end_matches(['\r', '\n']);
        lines.add(line).with_context(|| format!("line {number}"))?;
    }
    match (lines.rates.len(), lines.deliveries.len()) {
        (0, 0) => bail!("not a trace: no line is `seconds Mbit/s`, or a time in milliseconds"),
        (0, _) => lines.mahimahi_steps(),
        _ => lines.rate_steps(),
    }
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
            self.columns = Columns::of(&heading).or(self.columns);
            let both_ways = self.columns.filter(Columns::both_ways);
            let unsure = both_ways.map_or(&*heading, |columns| columns.time_name(&heading));
            let unit = words(unsure).find_map(|word| OTHER_UNITS.into_iter().find(|&u| u == word));
            self.other_unit = self.other_unit.or(unit);
            return Ok(());
        }
        if let Some(columns) = self.columns.filter(Columns::both_ways) {
            let (seconds, figures) = columns.row(line)?;
            return self.add_rate(seconds, figures);
        }
        let fields = self.columns.and_then(|c| c.pick(line)).unwrap_or(plain);
        match &fields[..] {
            [time] if self.rates.is_empty() => self.add_delivery(amount(time)?),
            [time, rate] if self.deliveries.is_empty() => {
                self.add_rate(amount(time)?, [Some(amount(rate)?), None, None, None])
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

    fn add_rate(&mut self, seconds: f64, figures: [Option<f64>; 4]) -> Result<()> {
        if let Some(unit) = self.other_unit {
            bail!("the heading says {unit}, and a trace must be in seconds and Mbit/s");
        }
        let limits = [(MAX_MBPS, "Mbit/s"), (MAX_DELAY_MS, "ms")];
        for (pair, (limit, unit)) in figures.chunks(2).zip(limits) {
            if let Some(figure) = pair.iter().flatten().find(|&&figure| figure > limit) {
                bail!("{figure} {unit} is above the limit of {limit}: is it in another unit?");
            }
        }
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
        ensure!(
            self.rates.len() < MAX_STEPS,
            "the trace has more than the limit of {MAX_STEPS} steps"
        );
        self.rates.push((seconds, figures));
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

    fn rate_steps(self) -> Result<Steps> {
        ensure!(self.rates.len() > 1, "a trace needs at least two times");
        let steps = self.direction(0)?;
        let upload = match self.columns.filter(Columns::both_ways) {
            Some(_) => self.direction(1)?,
            None => Vec::new(),
        };
        // The last step lasts as long as the median one.
        let mut lengths: Vec<u64> = steps.windows(2).map(|s| s[1].at_us - s[0].at_us).collect();
        lengths.sort_unstable();
        let duration_us = steps[steps.len() - 1].at_us + lengths[(lengths.len() - 1) / 2];
        Ok((steps, upload, duration_us))
    }

    /// The way down (0) or up (1). It takes the other's rates if it has none of its own.
    fn direction(&self, way: usize) -> Result<Vec<Step>> {
        let rates = self.column(way).or_else(|| self.column(1 - way));
        let rates = rates.context("no rate is recorded in either direction")?;
        let mut delays = self.column(2 + way).into_iter().flatten();
        let step = |(&(seconds, _), mbps): (&(f64, _), f64)| Step {
            at_us: ((seconds - self.rates[0].0) * 1e6).round() as u64,
            bits_per_second: (mbps * 1e6).round() as u64,
            delay_us: delays.next().map(|ms| (ms * 1e3).round() as u32),
        };
        Ok(self.rates.iter().zip(rates).map(step).collect())
    }

    /// A figure at each time, if it was ever recorded. A gap keeps the last value, or takes the first.
    fn column(&self, index: usize) -> Option<impl Iterator<Item = f64>> {
        let cells = self.rates.iter().map(move |row| row.1[index]);
        let mut last = cells.clone().flatten().next()?;
        Some(cells.map(move |cell| {
            last = cell.unwrap_or(last);
            last
        }))
    }

    /// Mahimahi repeats a trace at the time of its last line.
    fn mahimahi_steps(mut self) -> Result<Steps> {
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
        Ok((
            steps.collect(),
            Vec::new(),
            period.max(MAHIMAHI_STEP_MS) * 1000,
        ))
    }
}
