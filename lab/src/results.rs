// SPDX-License-Identifier: GPL-2.0-only
//! What an experiment measured, and its stored form.

pub mod cost;
pub mod metric;
pub mod probe;

use std::collections::BTreeMap;
use std::fmt;
use std::fs;
use std::io;
use std::path::Path;

use anyhow::{Context, Result, bail};
use indexmap::IndexMap;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

pub use metric::Metric;

/// The version of the stored format.
pub const VERSION: u32 = 1;
const MAX_FILE_MIB: u64 = 1024;
/// A distribution is stored as this many evenly spaced quantiles.
const QUANTILES: usize = 101;

/// Every run of one experiment.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Results {
    pub version: u32,
    pub experiment: String,
    #[serde(default)]
    pub description: String,
    /// How it was measured: the command, the kernel, each qdisc's full options.
    #[serde(default)]
    pub method: IndexMap<String, String>,
    pub runs: Vec<Run>,
}

/// One case under one qdisc, once.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub case: Case,
    /// The name to show. Ratios are to the better of `fq_codel` and `cake`.
    pub qdisc: String,
    pub repeat: u32,
    pub outcome: Outcome,
}

/// What a run shares with the runs that it is compared to, such as `page=demo rate=20 Mbit/s`.
///
/// Reports break results down by each label that varies, and plot against those whose values
/// all start with a number.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case(pub IndexMap<String, String>);

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Measured(Measurement),
    /// Why the run has no figures.
    Failed(String),
}

/// The figures of a run that finished.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Measurement {
    /// By [`Metric::key`]. A figure that does not apply is absent.
    pub metrics: BTreeMap<String, f64>,
    /// Evenly spaced quantiles, by a title such as `frame delay (ms)`.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub distributions: BTreeMap<String, Vec<f64>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub timeline: Option<Timeline>,
}

/// The course of one run. Times are seconds from its start.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Timeline {
    /// For each call, a frame's capture time and its delay.
    pub frame_delay_ms: Vec<Series>,
    /// For each flow or group of flows, and for the link's capacity.
    pub rate_mbps: Vec<Series>,
    /// A packet's time of sending, and how long it queued.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub queueing_ms: Vec<Series>,
    pub class_moves: Vec<ClassMove>,
    /// Moments to mark, such as the page's start and end.
    pub events: Vec<(f64, String)>,
}

/// Named `(x, y)` points.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Series {
    pub name: String,
    pub points: Vec<(f64, f64)>,
}

/// From `at_s` on, `flow` is in `class`: `new`, `q1`, `q2` or `q3`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ClassMove {
    pub at_s: f64,
    pub flow: String,
    pub class: String,
    #[serde(default)]
    pub protected: bool,
}

impl Results {
    pub fn new(experiment: &str, description: &str) -> Self {
        Self {
            version: VERSION,
            experiment: experiment.into(),
            description: description.into(),
            method: IndexMap::new(),
            runs: Vec::new(),
        }
    }

    /// Also reads the rows of `lab cost --json`, and the `runs.json` that `lab tonopah` once wrote.
    pub fn load(path: &Path) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
            format: Option<String>,
            rows: Option<IgnoredAny>,
        }
        let read = || {
            let text = io::read_to_string(crate::input::json(path, MAX_FILE_MIB)?)?;
            let header: Header = serde_json::from_str(&text).context("not the lab's results")?;
            let version = header.version;
            if version != VERSION {
                bail!("results of version {version}, and this lab reads version {VERSION}");
            }
            Ok(match (header.format.as_deref(), header.rows) {
                (None, None) => serde_json::from_str(&text)?,
                (None, Some(_)) => serde_json::from_str::<cost::Rows>(&text)?.into_results(),
                (Some(probe::NAME), _) => {
                    serde_json::from_str::<probe::Runs>(&text)?.into_results()
                }
                (Some(other), _) => bail!("results of the unknown format {other:?}"),
            })
        };
        read().with_context(|| path.display().to_string())
    }

    /// Writes the file whole or not at all.
    pub fn save(&self, path: &Path) -> Result<()> {
        let mut partial = path.as_os_str().to_owned();
        partial.push(".partial");
        fs::write(&partial, serde_json::to_string(self)? + "\n")
            .and_then(|()| fs::rename(&partial, path))
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

impl Run {
    pub fn measurement(&self) -> Option<&Measurement> {
        match &self.outcome {
            Outcome::Measured(measurement) => Some(measurement),
            Outcome::Failed(_) => None,
        }
    }

    /// Why it has no figures.
    pub fn failure(&self) -> Option<&str> {
        match &self.outcome {
            Outcome::Measured(_) => None,
            Outcome::Failed(why) => Some(why),
        }
    }

    pub fn get(&self, metric: Metric) -> Option<f64> {
        self.measurement()?.get(metric)
    }
}

impl Case {
    pub fn with(mut self, label: &str, value: impl ToString) -> Self {
        self.0.insert(label.into(), value.to_string());
        self
    }

    pub fn get(&self, label: &str) -> Option<&str> {
        self.0.get(label).map(String::as_str)
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let labels: Vec<String> = self.0.iter().map(|(k, v)| format!("{k}={v}")).collect();
        f.write_str(&labels.join(" "))
    }
}

impl Measurement {
    /// Records a figure. One that is not finite, such as the mean of nothing, stays absent.
    pub fn set(&mut self, metric: Metric, value: f64) {
        if value.is_finite() {
            self.metrics.insert(metric.key.into(), value);
        }
    }

    pub fn get(&self, metric: Metric) -> Option<f64> {
        self.metrics.get(metric.key).copied()
    }

    /// Records the distribution of `samples` under a title such as `frame delay (ms)`.
    pub fn set_distribution(&mut self, title: &str, samples: &[f64]) {
        let quantiles = crate::stats::quantiles(samples, QUANTILES);
        if !quantiles.is_empty() {
            self.distributions.insert(title.into(), quantiles);
        }
    }
}
