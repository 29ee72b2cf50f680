// SPDX-License-Identifier: GPL-2.0-only
//! All that decides a run.

use std::hash::{DefaultHasher, Hasher};
use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::capture::Capture;
use crate::page::Page;
use crate::scenario::{Recordings, Setup};
use crate::trace::Trace;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Job {
    pub setup: Setup,
    pub qdisc: String,
    pub page: Option<Arc<Page>>,
    pub trace: Option<Arc<Trace>>,
    /// Those that its calls, its activities and `link.provider` name.
    pub captures: Vec<Arc<Capture>>,
    pub pages: Vec<Arc<Page>>,
    pub provider: Option<Arc<Trace>>,
    /// Activities that are left out, by their index. The link is smaller by so many bit/s for their time.
    pub withheld: Vec<(usize, u64)>,
    /// The same for every qdisc, so that they meet the same frames and the same part of a trace.
    pub seed: u64,
    pub timeline: bool,
    /// A checkout of that program, if the qdisc is cake under it.
    pub cake_autorate: Option<PathBuf>,
}

impl Job {
    /// It lacks the pages, traces and captures that `setup` names.
    pub fn new(setup: &Setup, qdisc: &str, repeat: u32) -> Self {
        let mut seed = DefaultHasher::new();
        seed.write(&serde_json::to_vec(&(setup, repeat)).expect("a setup is plain data"));
        Self {
            setup: setup.clone(),
            qdisc: qdisc.into(),
            seed: seed.finish(),
            ..Self::default()
        }
    }

    /// Adds what its activities and its provider's link name.
    pub fn with(mut self, recordings: &Recordings) -> anyhow::Result<Self> {
        for activity in &self.setup.activity {
            match &activity.name {
                Some(name) if activity.kind.is_replayed() => {
                    self.captures.push(recordings.capture(name)?);
                }
                Some(name) => self.pages.push(recordings.page(name)?),
                None => {}
            }
        }
        let provider = self.setup.link.provider.as_ref();
        self.provider = provider.map(|name| recordings.link(name)).transpose()?;
        Ok(self)
    }
}
