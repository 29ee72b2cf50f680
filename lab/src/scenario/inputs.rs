// SPDX-License-Identifier: GPL-2.0-only
//! The pages, traces and captures that a scenario can name.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::Setup;
use super::recordings::STEPS;
use crate::capture::{self, Capture};
use crate::har;
use crate::page::Page;
use crate::trace::Trace;

const GENERATED_PAGES: u64 = 11;
const GENERATED_TRACES: u64 = 6;
const GENERATED_TRACE_RATE: u64 = 20_000_000;

/// Every second file by name, so that tuning can be checked on inputs that it never saw.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Half {
    Tune,
    Check,
}

pub struct Inputs {
    pub pages: Vec<Arc<Page>>,
    pub traces: Vec<Arc<Trace>>,
    pub captures: Vec<Arc<Capture>>,
    /// The names that `link.provider = "all"` stands for.
    pub links: Vec<String>,
    pub has_own_pages: bool,
    pub has_own_captures: bool,
}

impl Inputs {
    /// Reads files, and the files in directories. Where none is given, generated ones stand in.
    pub fn load(pages: &[PathBuf], traces: &[PathBuf], half: Option<Half>) -> Result<Self> {
        let mut pages = read_all(
            pages,
            is_page,
            |path| har::read(path, None),
            |p| &mut p.name,
        )?;
        let has_own_pages = !pages.is_empty();
        if !has_own_pages {
            pages.push(Page::demo());
            pages.extend((1..=GENERATED_PAGES).map(Page::generated));
        }
        let mut traces = read_all(traces, is_trace, Trace::read, |t| &mut t.name)?;
        if traces.is_empty() {
            let generate = |seed| Trace::generated(seed, GENERATED_TRACE_RATE);
            traces.extend((1..=GENERATED_TRACES).map(generate));
        }
        Ok(Self {
            pages: halve(pages, half),
            traces: halve(traces, half),
            captures: halve(capture::generated(), half),
            links: vec![STEPS.into()],
            has_own_pages,
            has_own_captures: false,
        })
    }

    /// Puts these files, if there are any, in place of the generated captures.
    pub fn with_captures(mut self, paths: &[PathBuf], half: Option<Half>) -> Result<Self> {
        if !paths.is_empty() {
            let own = read_all(paths, capture::is_named_so, Capture::read, |c| &mut c.name)?;
            (self.captures, self.has_own_captures) = (halve(own, half), true);
        }
        Ok(self)
    }

    /// The captures that a case's calls name.
    pub fn captures_of(&self, setup: &Setup) -> Result<Vec<Arc<Capture>>> {
        let find = |name: &String| {
            let given = self
                .captures
                .iter()
                .find(|capture| capture.name == *name)
                .cloned();
            let generated = || capture::generated().into_iter().find(|c| c.name == *name);
            (given.or_else(|| generated().map(Arc::new)))
                .with_context(|| format!("no capture is named {name}; see --calls"))
        };
        let names = setup.call.iter().filter_map(|call| call.capture.as_ref());
        names.map(find).collect()
    }

    pub fn page(&self, name: &str) -> Result<Arc<Page>> {
        let given = self.pages.iter().find(|page| page.name == name).cloned();
        let demo = || Some(Arc::new(Page::demo())).filter(|page| page.name == name);
        (given.or_else(demo)).with_context(|| format!("no page is named {name}; see --pages"))
    }

    pub fn trace(&self, name: &str) -> Result<Arc<Trace>> {
        let given = self.traces.iter().find(|trace| trace.name == name).cloned();
        given.with_context(|| format!("no trace is named {name}; see --traces"))
    }
}

fn is_page(name: &str) -> bool {
    name.ends_with(".har") || name.ends_with(".har.gz")
}

/// Traces have no usual ending, so only the notes that come with them are passed over.
pub(super) fn is_trace(name: &str) -> bool {
    let notes = ["license", "licence", "readme", "copying", "sources"];
    !notes.iter().any(|note| name.starts_with(note))
}

pub(super) fn read_all<T>(
    paths: &[PathBuf],
    wanted: fn(&str) -> bool,
    read: impl Fn(&Path) -> Result<T>,
    name: impl Fn(&mut T) -> &mut String,
) -> Result<Vec<T>> {
    let mut files = Vec::new();
    for path in paths {
        if !path.is_dir() {
            files.push(path.clone());
            continue;
        }
        let before = files.len();
        for entry in path
            .read_dir()
            .with_context(|| path.display().to_string())?
        {
            let entry = entry?;
            let name = entry.file_name().to_string_lossy().to_lowercase();
            if !name.starts_with('.') && wanted(&name) && entry.path().is_file() {
                files.push(entry.path());
            }
        }
        ensure!(files.len() > before, "{}: no file to read", path.display());
    }
    files.sort_by(|a, b| a.file_name().cmp(&b.file_name()));
    let (mut items, mut names) = (Vec::new(), Vec::new());
    for file in files {
        let mut item = read(&file)?;
        while names.contains(name(&mut item)) {
            name(&mut item).push('\'');
        }
        names.push(name(&mut item).clone());
        items.push(item);
    }
    Ok(items)
}

fn halve<T>(items: Vec<T>, half: Option<Half>) -> Vec<Arc<T>> {
    let items = items.into_iter().map(Arc::new);
    match half {
        None => items.collect(),
        Some(half) => items.skip(half as usize).step_by(2).collect(),
    }
}
