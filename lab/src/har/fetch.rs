// SPDX-License-Identifier: GPL-2.0-only
//! Which entries used the network, with what sizes and when.

use std::collections::HashMap;

use anyhow::{Context, Result, ensure};
use jiff::Timestamp;

use super::format::{Entry, Log, Origin};

const MAX_MESSAGE_BYTES: u64 = 4 << 30;
/// Request headers of unknown size: compressed by HTTP/2, or plain.
const USUAL_HEADER_BYTES: (u64, u64) = (150, 500);

/// A request that used the network. Times are microseconds from the first one's start.
pub struct Fetch<'a> {
    pub origin: &'a Origin,
    pub url: u64,
    pub initiator: Option<u64>,
    pub redirect: Option<u64>,
    pub connection: Option<&'a str>,
    pub address: Option<&'a str>,
    /// The exporter named a protocol that multiplexes.
    pub multiplexed: bool,
    pub request_bytes: u64,
    pub response_bytes: u64,
    /// When the browser wanted it, sent it, and had its first and last byte.
    pub start: u64,
    pub sent: u64,
    pub first_byte: u64,
    pub end: u64,
    /// The time of TCP's handshake, if this request made one.
    pub handshake: Option<u64>,
}

/// What one entry cannot tell about its exporter.
struct Habits {
    /// Entries that used the network name their connection or their server.
    names_peers: bool,
    /// `bodySize` counts the headers too, as in recent Firefox.
    body_has_headers: bool,
}

/// The fetches among `entries`, each given with its index in the file, in order of their start.
pub fn on_the_wire<'a>(log: &Log, entries: &[(usize, &'a Entry)]) -> Result<Vec<Fetch<'a>>> {
    let habits = Habits {
        names_peers: log.entries.iter().any(names_peer),
        body_has_headers: body_has_headers(&log.entries),
    };
    let mut fetches = Vec::new();
    for &(index, entry) in entries {
        fetches.extend(fetch(entry, &habits).with_context(|| format!("entry {}", index + 1))?);
    }
    // Ties are broken by content, so that the order in the file does not matter.
    fetches.sort_by_key(|f| (f.start, f.end, f.response_bytes, f.origin, f.connection));
    let zero = fetches.first().map_or(0, |fetch| fetch.start);
    for f in &mut fetches {
        for time in [&mut f.start, &mut f.sent, &mut f.first_byte, &mut f.end] {
            *time -= zero;
        }
    }
    Ok(fetches)
}

/// Each server's own time: the recorded wait, less the recorded round trip to that host, which
/// the lab's link replaces. No handshake and no wait can be shorter than a round trip.
pub fn server_times(fetches: &[Fetch]) -> Vec<u64> {
    let wait = |fetch: &Fetch| fetch.first_byte - fetch.sent;
    let mut round_trips: HashMap<&str, u64> = HashMap::new();
    for fetch in fetches {
        let bound = round_trips.entry(&fetch.origin.host).or_insert(u64::MAX);
        for time in [fetch.handshake.unwrap_or(0), wait(fetch)] {
            if time > 0 {
                *bound = time.min(*bound);
            }
        }
    }
    (fetches.iter())
        .map(|fetch| wait(fetch).saturating_sub(round_trips[fetch.origin.host.as_str()]))
        .collect()
}

fn fetch<'a>(entry: &'a Entry, habits: &Habits) -> Result<Option<Fetch<'a>>> {
    let url = entry.request.url.as_ref().context("no request.url")?;
    let (Some(origin), Some(response_bytes)) = (&url.origin, response_bytes(entry, habits)) else {
        return Ok(None);
    };
    let multiplexed = [&entry.response.http_version, &entry.protocol]
        .iter()
        .any(|version| version.text().is_some_and(multiplexes));
    let usual_headers = match multiplexed {
        true => USUAL_HEADER_BYTES.0,
        false => USUAL_HEADER_BYTES.1,
    };
    let headers = entry.request.headers_size.count().filter(|&size| size > 0);
    let body = entry.request.body_size.count().unwrap_or(0);
    let request_bytes = headers.unwrap_or(usual_headers).saturating_add(body);
    ensure!(
        request_bytes.max(response_bytes) <= MAX_MESSAGE_BYTES,
        "its size is above the limit of {} GiB",
        MAX_MESSAGE_BYTES >> 30
    );

    let timings = &entry.timings;
    let start = (entry.started_date_time.text())
        .and_then(timestamp)
        .context("startedDateTime is not a time such as 2024-05-01T12:00:00.000Z")?;
    let end = start + duration(entry);
    let first_byte = end.saturating_sub(timings.receive.micros()).max(start);
    // `connect` includes `ssl` by the standard, but not in every exporter.
    let (connect, ssl) = (timings.connect.micros(), timings.ssl.micros());
    let handshake = if connect > ssl {
        connect - ssl
    } else {
        connect
    };
    Ok(Some(Fetch {
        origin,
        url: url.hash,
        initiator: entry.initiator.0,
        redirect: entry.response.redirect.as_ref().map(|url| url.hash),
        connection: connection(entry),
        address: entry.server_address.text(),
        multiplexed,
        request_bytes,
        response_bytes,
        start,
        sent: first_byte.saturating_sub(timings.wait.micros()).max(start),
        first_byte,
        end,
        handshake: (handshake > 0).then_some(handshake),
    }))
}

/// The response's size on the wire, or `None` if it never was there.
fn response_bytes(entry: &Entry, habits: &Habits) -> Option<u64> {
    let response = &entry.response;
    let status = response.status.count();
    if entry.from_cache.text().is_some() {
        return None;
    }
    if let Some(bytes) = response.transfer_size.count() {
        return (bytes > 0).then_some(bytes);
    }
    // No status means a failure, but Firefox also gives none to some that came, as if pushed.
    if status == Some(0) {
        return response.body_size.count().filter(|&bytes| bytes > 0);
    }
    // WebPageTest lists network requests only, and some of its sizes leave out the headers.
    if let Some(bytes) = entry.bytes_in.count() {
        return Some(bytes);
    }
    let headers = response.headers_size.count().unwrap_or(0);
    let body = response.body_size.count();
    // A response from the cache keeps its sizes, but has no headers, no peer and often no time.
    if headers == 0 && !names_peer(entry) && (habits.names_peers || duration(entry) == 0) {
        return None;
    }
    let bytes = match body {
        _ if status == Some(304) => return Some(headers),
        Some(body) if habits.body_has_headers => body.max(headers),
        Some(body) => body.saturating_add(headers),
        None => {
            let content = &response.content;
            let saved = content.compression.count().unwrap_or(0);
            let body = content.size.count().unwrap_or(0).saturating_sub(saved);
            body.saturating_add(headers)
        }
    };
    (bytes > 0).then_some(bytes)
}

fn duration(entry: &Entry) -> u64 {
    let t = &entry.timings;
    let phases = [&t.blocked, &t.dns, &t.connect, &t.send, &t.wait, &t.receive];
    match entry.time.micros() {
        0 => phases.iter().map(|phase| phase.micros()).sum(),
        time => time,
    }
}

/// Recent Chrome writes the server's port in `connection`, and the id in `_connectionId`.
fn connection(entry: &Entry) -> Option<&str> {
    [&entry.connection_id, &entry.socket, &entry.connection]
        .into_iter()
        .filter_map(|id| id.text())
        .find(|id| !["0", "-1"].contains(id))
}

fn names_peer(entry: &Entry) -> bool {
    connection(entry).is_some() || entry.server_address.text().is_some()
}

/// Some body is exactly its headers and content, and none is smaller than its headers.
fn body_has_headers(entries: &[Entry]) -> bool {
    let mut sizes = entries.iter().filter_map(|entry| {
        let response = &entry.response;
        let headers = response.headers_size.count().filter(|&size| size > 0)?;
        let body = response.body_size.count()?;
        let content = response.content.size.count().unwrap_or(0);
        (names_peer(entry) && response.status.count() != Some(304))
            .then_some((headers, body, content))
    });
    sizes.clone().all(|(headers, body, _)| body >= headers)
        && sizes.any(|(headers, body, content)| body - headers == content)
}

fn multiplexes(version: &str) -> bool {
    let version = version.to_ascii_lowercase();
    ["h2", "h3", "http/2", "http/3", "spdy", "quic"]
        .iter()
        .any(|name| version.starts_with(name))
}

/// Microseconds since 1970. A time without a zone counts as UTC: only differences matter.
fn timestamp(text: &str) -> Option<u64> {
    // jiff takes nine decimals at most.
    let text = match text.split_once('.') {
        Some((whole, rest)) => {
            let digits = rest.bytes().take_while(u8::is_ascii_digit).count();
            format!("{whole}.{}{}", &rest[..digits.min(9)], &rest[digits..])
        }
        None => text.into(),
    };
    let time: Timestamp = text.parse().or_else(|_| (text + "Z").parse()).ok()?;
    time.as_microsecond().try_into().ok()
}
