// SPDX-License-Identifier: GPL-2.0-only
//! Scenario files: TOML in which any list multiplies out into cases.

pub mod activity;
mod builtin;
mod check;
mod expand;
mod inputs;
mod recordings;
pub mod setup;
#[cfg(test)]
mod tests;
pub mod units;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use serde::Deserialize;
use toml::{Table, Value};

pub use builtin::BUILT_IN;
pub use check::{Check, Verdict};
pub use expand::sample;
pub use inputs::{Half, Inputs};
pub use recordings::Recordings;
pub use setup::Setup;

use crate::input;
use crate::results::{Case, metric};

/// The version of the file format.
pub const VERSION: i64 = 1;
const MAX_FILE_MIB: u64 = 1;

/// The keys that concern the whole experiment. All others describe its cases.
#[derive(Debug, Deserialize)]
pub struct Scenario {
    #[serde(default)]
    pub description: String,
    #[serde(default = "usual_qdiscs")]
    pub qdiscs: Vec<String>,
    #[serde(default = "once")]
    pub repeats: u32,
    /// Run only so many of the cases.
    pub sample: Option<usize>,
    /// The directory of the pages, captures and links that its activities name.
    pub recordings: Option<PathBuf>,
    /// The metrics for the terminal's table. By default, all.
    #[serde(default)]
    pub show: Vec<String>,
    #[serde(default, rename = "check")]
    pub checks: Vec<Check>,
    /// Named alternatives, each laid over the common keys.
    #[serde(default, rename = "case")]
    variants: Vec<Table>,
    #[serde(flatten)]
    common: Table,
    #[serde(skip)]
    overrides: Vec<(String, Value)>,
}

fn usual_qdiscs() -> Vec<String> {
    ["confucius", "fq_codel", "cake"].map(Into::into).into()
}

fn once() -> u32 {
    1
}

impl Scenario {
    /// A built-in scenario by its name, or else a file.
    pub fn find(name: &str) -> Result<Self> {
        let read = || match BUILT_IN.iter().find(|(known, _)| *known == name) {
            Some((_, text)) => Self::parse(text),
            None => Self::parse(&read_text(Path::new(name))?),
        };
        read().with_context(|| name.to_owned())
    }

    pub fn parse(text: &str) -> Result<Self> {
        // Text that was copied from a web page has no-break spaces.
        let mut table: Table = text.replace('\u{a0}', " ").parse()?;
        match table.remove("version") {
            Some(Value::Integer(VERSION)) => {}
            Some(Value::Integer(other)) => bail!("this lab reads version {VERSION}, not {other}"),
            Some(_) => bail!("version must be a number without quotes: `version = {VERSION}`"),
            None => bail!("not a scenario: it lacks the line `version = {VERSION}`"),
        }
        let scenario: Self = table.try_into()?;
        ensure!(!scenario.qdiscs.is_empty(), "qdiscs is empty");
        ensure!(
            (1..=1000).contains(&scenario.repeats),
            "repeats must be from 1 to 1000"
        );
        ensure!(scenario.sample != Some(0), "sample must be 1 or more");
        scenario.show.iter().try_for_each(|key| check_metric(key))?;
        scenario.checks.iter().try_for_each(Check::validate)?;
        Ok(scenario)
    }

    /// Overrides a key in every case, from text such as `link.rate=10mbit,50mbit`.
    pub fn set(&mut self, assignment: &str) -> Result<()> {
        let (key, values) = assignment
            .split_once('=')
            .with_context(|| format!("--set {assignment}: write KEY=VALUE"))?;
        let values = values.split(',').map(|text| match text.trim().parse() {
            Ok(value @ (Value::Integer(_) | Value::Boolean(_))) => value,
            _ => text.trim().into(),
        });
        let values = Value::Array(values.collect());
        self.overrides.push((key.trim().into(), values));
        Ok(())
    }

    /// Every case, with the labels that tell it from the others.
    pub fn cases(&self, inputs: &Inputs) -> Result<Vec<(Case, Setup)>> {
        expand::cases(self, inputs)
    }

    /// Checks that the checks speak of these cases.
    pub fn check_labels(&self, cases: &[(Case, Setup)]) -> Result<()> {
        let cases = Vec::from_iter(cases.iter().map(|(case, _)| case));
        (self.checks.iter()).try_for_each(|check| check.check_labels(&cases))
    }
}

/// Whether a case has this value, written either as in a file or as in a report.
pub fn has_label(case: &Case, label: &str, value: &str) -> bool {
    (case.get(label)).is_some_and(|own| own == value || own == units::label(value))
}

fn check_metric(key: &str) -> Result<()> {
    let known = Vec::from_iter(metric::ALL.iter().map(|metric| metric.key));
    ensure!(
        known.contains(&key) || activity::is_key(key),
        "no metric is named {key}; there are {}, and an activity's, such as activity_2_frozen_ms",
        known.join(", ")
    );
    Ok(())
}

/// A value as the user wrote it, without quotes.
fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Integer(number) => number.to_string(),
        Value::Float(number) => number.to_string(),
        Value::Boolean(flag) => flag.to_string(),
        other => other.type_str().into(),
    }
}

fn read_text(path: &Path) -> Result<String> {
    ensure!(
        path.exists(),
        "neither a file nor an experiment that `scripts/lab list` shows"
    );
    let text = std::io::read_to_string(input::open(path, MAX_FILE_MIB)?)?;
    Ok(text.replace("\r\n", "\n").replace('\r', "\n"))
}
