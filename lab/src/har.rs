// SPDX-License-Identifier: GPL-2.0-only
//! Reads a browser's HTTP archive into a [`Page`].
//!
//! The file streams through once. Bodies, headers and cookies are skipped unread, and a URL is
//! kept only as its host and a hash, so no secret can reach a result.
//!
//! - A size is `_transferSize`, else `_bytesIn`, else `headersSize` plus `bodySize`, else the content's size. A 304 has
//!   only headers.
//! - Connections follow `_connectionId`, `_socket` or `connection`. Without ids, a host gets one multiplexed connection, or
//!   up to six plain ones. A connection is multiplexed if it uses HTTP/2, HTTP/3 or SPDY, or if encrypted requests overlap
//!   on it.
//! - A request waits for its redirect, else its `_initiator`, else the response that ended last before it, and then for the
//!   recorded gap. So a page with late timers is slow on any link.
//! - The server takes the recorded wait, less that host's shortest round trip.

mod connections;
mod dependencies;
mod fetch;
mod format;
#[cfg(test)]
mod tests;

use std::collections::HashSet;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use serde_json::error::Category;

use crate::input;
use crate::page::{Page, Request};
use format::{Entry, Log};

const MAX_FILE_MIB: u64 = 1024;
const MAX_ENTRIES: usize = 100_000;

/// A page, and how it stands in its file.
#[derive(Debug)]
pub struct Recording {
    pub page: Page,
    /// Which of the file's pages this is, from 1.
    pub number: usize,
    pub pages: usize,
    /// The page's entries that never used the network: cached, inline, blocked or failed.
    pub skipped: usize,
    /// From the first request to the last byte, as recorded.
    pub recorded_us: u64,
}

/// Reads one page of `path`: the one with that id or number (from 1), or else the first.
pub fn read(path: &Path, page: Option<&str>) -> Result<Page> {
    Ok(read_recording(path, page)?.page)
}

/// As [`read`], with what `inspect` tells about the file.
pub fn read_recording(path: &Path, page: Option<&str>) -> Result<Recording> {
    parse(path)
        .and_then(|log| recording(&log, input::name(path), page))
        .with_context(|| path.display().to_string())
}

fn parse(path: &Path) -> Result<Log> {
    let text = input::json(path, MAX_FILE_MIB)?;
    let file: format::File = serde_json::from_reader(text).map_err(|error| {
        let place = format!("line {}, column {}", error.line(), error.column());
        match error.classify() {
            Category::Io => std::io::Error::from(error).into(),
            Category::Eof => anyhow!("the file is cut short at {place}"),
            Category::Syntax => anyhow!("not a HAR: it is not JSON: {error}"),
            // serde would quote the value, which may be a secret.
            Category::Data if error.to_string().starts_with("invalid") => {
                anyhow!("not a HAR: a value of the wrong type at {place}")
            }
            Category::Data if error.to_string().starts_with("missing") => {
                anyhow!("not a HAR: {error}")
            }
            Category::Data => error.into(),
        }
    })?;
    Ok(file.log)
}

fn recording(log: &Log, name: String, wanted: Option<&str>) -> Result<Recording> {
    ensure!(!log.entries.is_empty(), "the HAR has no requests");
    let ids = page_ids(log);
    let by_id = ids.iter().position(|&id| id.is_some() && id == wanted);
    let number = match (by_id, wanted.map(str::parse)) {
        (Some(index), _) => index + 1,
        (None, None) => 1,
        (None, Some(Ok(number))) if (1..=ids.len()).contains(&number) => number,
        (None, Some(_)) => bail!(
            "no page {:?}: give a page's id, or a number from 1 to {}",
            wanted.unwrap_or_default(),
            ids.len()
        ),
    };
    let id = ids[number - 1];
    let entries: Vec<(usize, &Entry)> = (log.entries.iter().enumerate())
        .filter(|(_, entry)| id.is_none() || entry.pageref.text() == id)
        .collect();

    let fetches = fetch::on_the_wire(log, &entries)?;
    ensure!(
        !fetches.is_empty(),
        "no request of page {number} used the network: record it again with the cache disabled"
    );
    let (connections, assigned) = connections::assign(&fetches);
    let waits = dependencies::infer(&fetches);
    let server_times = fetch::server_times(&fetches);
    let requests = (fetches.iter().enumerate())
        .map(|(index, fetch)| Request {
            connection: assigned[index],
            request_bytes: fetch.request_bytes,
            response_bytes: fetch.response_bytes,
            after: waits[index].0,
            think_us: waits[index].1,
            server_us: server_times[index],
        })
        .collect();
    let name = match number {
        1 => name,
        _ => format!("{name}#{number}"),
    };
    Ok(Recording {
        page: Page {
            name,
            connections,
            requests,
        },
        number,
        pages: ids.len(),
        skipped: entries.len() - fetches.len(),
        recorded_us: fetches.iter().map(|fetch| fetch.end).max().unwrap_or(0),
    })
}

/// The pages that have entries: the listed ones, then any that only entries name. A file in
/// which no entry names a page is one page, `None`.
fn page_ids(log: &Log) -> Vec<Option<&str>> {
    let named = || log.entries.iter().filter_map(|entry| entry.pageref.text());
    let mut unseen: HashSet<&str> = named().collect();
    if unseen.is_empty() {
        return vec![None];
    }
    let listed = log.pages.iter().flatten().filter_map(|page| page.id.text());
    let ids = listed.chain(named()).filter(|id| unseen.remove(id));
    ids.map(Some).collect()
}
