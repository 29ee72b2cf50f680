// SPDX-License-Identifier: GPL-2.0-only
//! Rates, times and sizes, written as for tc: `20mbit`, `40ms`, `15kb`.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// Each unit as typed, its worth, and how it is shown.
type Units = [(&'static str, f64, &'static str)];

const RATES: &Units = &[
    ("bit", 1.0, "bit/s"),
    ("kbit", 1e3, "kbit/s"),
    ("mbit", 1e6, "Mbit/s"),
    ("gbit", 1e9, "Gbit/s"),
];
const TIMES: &Units = &[("us", 1e-6, "µs"), ("ms", 1e-3, "ms"), ("s", 1.0, "s")];
const SIZES: &Units = &[("b", 1.0, "B"), ("kb", 1e3, "KB"), ("mb", 1e6, "MB")];
const SHARES: &Units = &[("%", 0.01, "%")];

fn parse(text: &str, units: &Units) -> Option<f64> {
    let text = text.trim().to_ascii_lowercase();
    let (number, unit) = text.split_at(text.find(|c: char| !c.is_ascii_digit() && c != '.')?);
    let (_, worth, _) = units.iter().find(|(name, ..)| *name == unit.trim())?;
    Some(number.parse::<f64>().ok()? * worth)
}

/// A value as a label. Quantities of one kind get one unit, so that they can share an axis.
pub fn label(text: &str) -> String {
    let shown = [(RATES, 2), (TIMES, 1), (SIZES, 1)]
        .into_iter()
        .find_map(|(units, usual)| {
            let (_, worth, name) = units[usual];
            let value = (parse(text, units)? / worth * 1e6).round() / 1e6;
            Some(format!("{value} {name}"))
        });
    shown.unwrap_or_else(|| text.to_owned())
}

/// A rate, or a share of the link's.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub enum Rate {
    Bits(f64),
    Share(f64),
    /// Written `none`.
    #[default]
    Unlimited,
}

impl Rate {
    /// In bit/s, on a link of `link` bit/s.
    pub fn on(self, link: f64) -> Option<f64> {
        match self {
            Self::Bits(bits) => Some(bits),
            Self::Share(share) => Some(share * link),
            Self::Unlimited => None,
        }
    }
}

impl TryFrom<String> for Rate {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match (parse(&text, RATES), parse(&text, SHARES)) {
            (Some(bits), _) if (8e3..=1e10).contains(&bits) => Ok(Self::Bits(bits)),
            (_, Some(share)) if (0.01..=10.0).contains(&share) => Ok(Self::Share(share)),
            _ if text == "none" => Ok(Self::Unlimited),
            _ => Err(format!(
                "{text:?} is not a rate: write 8kbit to 10gbit, 1% to 1000% of the link, or none"
            )),
        }
    }
}

impl From<Rate> for String {
    fn from(rate: Rate) -> Self {
        match rate {
            Rate::Bits(bits) => format!("{bits}bit"),
            Rate::Share(share) => format!("{}%", share * 100.0),
            Rate::Unlimited => "none".into(),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Time(pub Duration);

impl Time {
    pub const fn ms(milliseconds: u64) -> Self {
        Self(Duration::from_millis(milliseconds))
    }
}

impl TryFrom<String> for Time {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let seconds = parse(&text, TIMES).filter(|&seconds| seconds <= 1000.0);
        seconds
            .map(|seconds| Self(Duration::from_micros((seconds * 1e6).round() as u64)))
            .ok_or_else(|| format!("{text:?} is not a time: write one such as 40ms, up to 1000s"))
    }
}

impl From<Time> for String {
    fn from(time: Time) -> Self {
        format!("{}us", time.0.as_micros())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Size(pub u64);

impl TryFrom<String> for Size {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let bytes = parse(&text, SIZES).filter(|bytes| (1.0..=1e9).contains(bytes));
        bytes
            .map(|bytes| Self(bytes.round() as u64))
            .ok_or_else(|| format!("{text:?} is not a size: write one such as 15kb, up to 1000mb"))
    }
}

impl From<Size> for String {
    fn from(size: Size) -> Self {
        format!("{}b", size.0)
    }
}
