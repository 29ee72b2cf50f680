// SPDX-License-Identifier: GPL-2.0-only
//! The text form: a line `microseconds flow udp ip_length` for each packet, in one direction.

use std::io::{self, Read};
use std::net::{Ipv4Addr, SocketAddr};
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};

use super::{Datagram, Flow};
use crate::input;

const MAX_FILE_MIB: u64 = 64;
/// IPv4's and UDP's headers.
const MIN_LENGTH: u16 = 28;
const FORM: &str = "`microseconds flow udp ip_length`";

fn fields(line: &str) -> Vec<&str> {
    let data = line.split('#').next().unwrap_or_default();
    let fields = data.split(|c: char| c.is_whitespace() || ",;\"\0\u{1a}".contains(c));
    Vec::from_iter(fields.filter(|field| !field.is_empty()))
}

fn is_packet(fields: &[&str]) -> bool {
    (fields.get(2)).is_some_and(|protocol| protocol.eq_ignore_ascii_case("udp"))
}

/// Whether the file's first lines are in this form.
pub fn begins(path: &Path) -> bool {
    let head = input::open(path, u32::MAX.into()).map(|text| io::read_to_string(text.take(4096)));
    matches!(head, Ok(Ok(head)) if head.split(['\n', '\r']).any(|line| is_packet(&fields(line))))
}

/// Visits every packet, and gives their number.
pub fn scan(path: &Path, visit: &mut dyn FnMut(Datagram)) -> Result<u64> {
    let mut total = 0;
    for line in input::lines(path, MAX_FILE_MIB)? {
        let (number, line) = line?;
        let fields = fields(&line);
        let is_heading = |first: &&str| total == 0 && first.eq_ignore_ascii_case("microseconds");
        if fields.first().is_none_or(is_heading) {
            continue;
        }
        ensure!(
            total > 0 || fields.len() == 4,
            "not a capture: it is neither pcap nor pcapng, and line {number} is not {FORM}"
        );
        let packet = datagram(&fields).with_context(|| match line.ends_with(['\n', '\r']) {
            true => format!("line {number}"),
            false => format!("cut short at line {number}"),
        });
        visit(packet?);
        total += 1;
    }
    Ok(total)
}

fn datagram(fields: &[&str]) -> Result<Datagram> {
    let [time, flow, _, length] = fields else {
        bail!("a line is {FORM}");
    };
    ensure!(is_packet(fields), "only udp can be replayed");
    let nowhere = SocketAddr::new(Ipv4Addr::UNSPECIFIED.into(), 0);
    let time = time.parse().ok();
    let bytes = length.parse().ok().filter(|&bytes| bytes >= MIN_LENGTH);
    Ok(Datagram {
        at: Duration::from_micros(time.context("the time is not a whole number of microseconds")?),
        flow: Flow {
            device: (flow.parse().ok()).context("the flow is not a whole number")?,
            from: nowhere,
            to: nowhere,
        },
        bytes: bytes.with_context(|| format!("the length is not from {MIN_LENGTH} to 65535"))?,
        rtp: false,
    })
}
