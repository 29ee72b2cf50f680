// SPDX-License-Identifier: GPL-2.0-only
//! Arguments and messages that both subcommands share.

use std::net::{SocketAddr, ToSocketAddrs};
use std::time::Duration;

use anyhow::{Context, Result, ensure};

/// Writes to standard error. A closed terminal is no reason to stop.
pub fn note(text: std::fmt::Arguments<'_>) {
    let _ = std::io::Write::write_all(&mut std::io::stderr(), text.to_string().as_bytes());
}

/// A time such as `20s` or `2m`. A bare number is seconds.
pub fn duration(text: &str) -> Result<Duration> {
    let duration = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    let duration = duration.context("expected a time such as 20s or 2m")?;
    ensure!(
        (Duration::from_secs(1)..=Duration::from_hours(24)).contains(&duration),
        "it must be between 1s and 24h"
    );
    Ok(duration)
}

pub fn resolve(text: &str) -> Result<Vec<SocketAddr>> {
    let addresses = text.to_socket_addrs().map(Vec::from_iter).with_context(|| {
        format!("cannot resolve {text:?} (expected HOST:PORT, such as 192.0.2.1:4433 or [2001:db8::1]:4433)")
    })?;
    ensure!(!addresses.is_empty(), "{text:?} has no address");
    Ok(addresses)
}
