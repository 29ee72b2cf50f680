// SPDX-License-Identifier: GPL-2.0-only
//! The pages, captures and links that activities and `link.provider` can name.

use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use super::activity::Kind;
use super::inputs::{Inputs, is_trace, read_all};
use crate::capture::{self, Capture};
use crate::input;
use crate::page::Page;
use crate::trace::Trace;

/// The mean Mbit/s down and up of each generated link, and whether its delay steps.
const GENERATED_LINKS: [([u64; 2], bool); 4] = [
    ([4, 1], false),
    ([15, 5], false),
    ([30, 8], false),
    ([80, 15], true),
];
/// A link that falls to a third and rises again. Scenarios can name it, and homes never draw it.
pub(super) const STEPS: &str = "steps";
const MAX_NOTES_MIB: u64 = 1;

#[derive(Default)]
pub struct Recordings {
    pub pages: Vec<Arc<Page>>,
    pub captures: Vec<(Kind, Arc<Capture>)>,
    pub links: Vec<Arc<Trace>>,
}

impl Recordings {
    /// Reads the folders `pages*`, `calls`, `streams` and `links` of a directory. Generated ones
    /// stand in for each kind that it lacks.
    pub fn load(directory: Option<&Path>) -> Result<Self> {
        let mut folders = Vec::new();
        if let Some(directory) = directory {
            let shown = || directory.display().to_string();
            for entry in directory.read_dir().with_context(shown)? {
                folders.push(entry?.path());
            }
        }
        folders.sort();
        let named = |start: &str| -> Vec<PathBuf> {
            let is_it = |path: &&PathBuf| path.is_dir() && input::name(path).starts_with(start);
            folders.iter().filter(is_it).cloned().collect()
        };
        let [pages, calls, streams, links] = ["pages", "calls", "streams", "links"].map(named);
        ensure!(
            directory.is_none()
                || [&pages, &calls, &streams, &links]
                    .iter()
                    .any(|f| !f.is_empty()),
            "{}: it has no folder named pages, calls, streams or links",
            directory.unwrap_or(Path::new("")).display()
        );

        let read = |paths| read_all(paths, capture::is_named_so, Capture::read, |c| &mut c.name);
        let others = calls.iter().map(|folder| not_calls(folder));
        let others = others.collect::<Result<Vec<_>>>()?.concat();
        let calls = read(&calls)?
            .into_iter()
            .filter(|c| !others.contains(&c.name));
        let streams = read(&streams)?.into_iter().map(|stream| (Kind::Vr, stream));
        let mut captures = Vec::from_iter(calls.map(by_name).chain(streams));
        let mut generated = Vec::from_iter(capture::generated_for_homes().into_iter().map(by_name));
        generated.retain(|(kind, _)| captures.iter().all(|(own, _)| own != kind));
        captures.extend(generated);

        let mut links = read_all(&links, is_trace, Trace::read, |t| &mut t.name)?;
        if links.is_empty() {
            links.extend(
                (1..)
                    .zip(GENERATED_LINKS)
                    .map(|(seed, (mbps, is_satellite))| {
                        Trace::generated_link(seed, mbps.map(|mbps| mbps * 1_000_000), is_satellite)
                    }),
            );
        }
        Ok(Self {
            pages: Inputs::load(&pages, &[], None)?.pages,
            captures: Vec::from_iter(captures.into_iter().map(|(kind, c)| (kind, c.into()))),
            links: links.into_iter().map(Arc::new).collect(),
        })
    }

    pub fn page(&self, name: &str) -> Result<Arc<Page>> {
        find(
            "page",
            name,
            self.pages.iter().map(|page| (&page.name, page)),
        )
    }

    pub fn capture(&self, name: &str) -> Result<Arc<Capture>> {
        find(
            "capture",
            name,
            self.captures.iter().map(|(_, c)| (&c.name, c)),
        )
    }

    pub fn link(&self, name: &str) -> Result<Arc<Trace>> {
        if name == STEPS {
            let way = |rate| Trace::from_rates(STEPS, Duration::from_secs(9), [rate, rate / 3]);
            let upload = way(15_000_000).steps;
            return Ok(Arc::new(Trace {
                upload,
                ..way(30_000_000)
            }));
        }
        find(
            "link",
            name,
            self.links.iter().map(|link| (&link.name, link)),
        )
    }
}

fn find<'a, T: 'a>(
    what: &str,
    name: &str,
    mut all: impl Iterator<Item = (&'a String, &'a Arc<T>)>,
) -> Result<Arc<T>> {
    let found = all.find(|(own, _)| *own == name).map(|(_, it)| it.clone());
    found.with_context(|| format!("no {what} is named {name}; see the key recordings"))
}

fn by_name(capture: Capture) -> (Kind, Capture) {
    let words = [
        ("voice", Kind::Voice),
        ("game", Kind::Game),
        ("vr-", Kind::Vr),
    ];
    let found = words.iter().find(|(word, _)| capture.name.contains(word));
    (found.map_or(Kind::RecordedCall, |(_, kind)| *kind), capture)
}

/// The captures of which a folder's `SOURCES.tsv` says "not a call".
fn not_calls(folder: &Path) -> Result<Vec<String>> {
    let path = folder.join("SOURCES.tsv");
    if !path.exists() {
        return Ok(Vec::new());
    }
    let read = || anyhow::Ok(std::io::read_to_string(input::open(&path, MAX_NOTES_MIB)?)?);
    let notes = read().with_context(|| path.display().to_string())?;
    let lines = notes.lines().filter(|line| line.contains("not a call"));
    Ok(lines
        .filter_map(|line| Some(line.split_once('.')?.0.into()))
        .collect())
}
