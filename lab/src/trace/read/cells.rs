// SPDX-License-Identifier: GPL-2.0-only
//! Finds the numbers in a line of a trace.

use anyhow::{Context, Result, ensure};

/// The words that head the columns of a link that was recorded in both directions.
const BOTH_WAYS: [[&str; 2]; 4] = [
    ["down", "mbit"],
    ["up", "mbit"],
    ["down", "ms"],
    ["up", "ms"],
];
const RATE_WORDS: [&str; 6] = [
    "mbit",
    "mbps",
    "rate",
    "bandwidth",
    "capacity",
    "throughput",
];

/// Where a heading puts the time and the figures.
#[derive(Clone, Copy)]
pub struct Columns {
    separator: char,
    count: usize,
    time: usize,
    /// In the order of [`BOTH_WAYS`]. A trace of one direction has only the first.
    figures: [Option<usize>; 4],
}

impl Columns {
    pub fn of(heading: &str) -> Option<Self> {
        let separator = "\t;,| ".chars().find(|&c| heading.contains(c))?;
        let names = cells(heading, separator);
        let find = |words: &[&str], other| {
            let named = |index: &usize| words.iter().any(|word| names[*index].contains(word));
            (0..names.len())
                .filter(|&index| Some(index) != other)
                .find(named)
        };
        let headed = |wanted: [&str; 2]| {
            (names.iter())
                .position(|name| wanted.iter().all(|&w| words(name).any(|word| word == w)))
        };
        let figures = match BOTH_WAYS.map(headed) {
            both @ ([Some(_), ..] | [_, Some(_), ..]) => both,
            _ => [Some(find(&RATE_WORDS, None)?), None, None, None],
        };
        Some(Self {
            separator,
            count: names.len(),
            time: find(&["time", "sec"], figures[0])?,
            figures,
        })
    }

    pub fn both_ways(&self) -> bool {
        self.figures[1..].iter().any(Option::is_some)
    }

    /// What stands in `heading` above the times.
    pub fn time_name(self, heading: &str) -> &str {
        cells(heading, self.separator).get(self.time).unwrap_or(&"")
    }

    /// The time and the rate of a line that fits the heading.
    pub fn pick(self, line: &str) -> Option<Vec<String>> {
        let cells = cells(line, self.separator);
        let picked = [self.time, self.figures[0]?].into_iter();
        (cells.len() == self.count).then(|| picked.filter_map(|at| cell_text(cells[at])).collect())
    }

    /// The time of a line, and those of its figures that were recorded.
    pub fn row(self, line: &str) -> Result<(f64, [Option<f64>; 4])> {
        let mut cells = Vec::from_iter(cells(line, self.separator).into_iter().map(cell_text));
        if cells.len() != self.count {
            cells = fields(line).into_iter().map(Some).collect();
        }
        let (found, count) = (cells.len(), self.count);
        ensure!(found == count, "{found} cells under a heading of {count}");
        let mut figures = [None; 4];
        for (figure, column) in figures.iter_mut().zip(self.figures) {
            let cell = column.and_then(|at| cells[at].as_deref());
            *figure = cell.filter(|&cell| cell != "-").map(amount).transpose()?;
        }
        let time = cells[self.time].as_deref().unwrap_or_default();
        Ok((amount(time)?, figures))
    }
}

pub fn words(heading: &str) -> impl Iterator<Item = &str> {
    heading.split(|c: char| !c.is_alphabetic())
}

/// Only spaces may be repeated to line the columns up: between other separators is an empty cell.
fn cells(line: &str, separator: char) -> Vec<&str> {
    let cells = line.split(separator);
    Vec::from_iter(cells.filter(|cell| separator != ' ' || !cell.is_empty()))
}

/// A `#` starts a comment, unless it starts the cell, as a spreadsheet's errors do.
fn cell_text(cell: &str) -> Option<String> {
    let cell = cell.trim();
    let cell = cell
        .split('#')
        .next()
        .filter(|data| !data.is_empty())
        .unwrap_or(cell);
    let cell = cell.trim().trim_matches('"');
    (!cell.is_empty()).then(|| cell.replace(',', "."))
}

/// The fields of a line, whichever way a person or a spreadsheet separated them.
pub fn fields(line: &str) -> Vec<String> {
    let line = line.split('#').next().unwrap_or_default();
    let split = |is_separator: fn(char) -> bool| -> Vec<&str> {
        let fields = line.split(is_separator).map(|f| f.trim_matches(','));
        fields.filter(|field| !field.is_empty()).collect()
    };
    // A comma is a decimal mark only where something else separates the fields.
    let mut fields = split(|c| c.is_whitespace() || ";|\"\u{1a}".contains(c));
    if let [only] = fields[..] {
        fields = only.split(',').collect();
    }
    fields.iter().map(|f| f.replace(',', ".")).collect()
}

pub fn amount(field: &str) -> Result<f64> {
    let amount = field.parse().ok().filter(|n: &f64| n.is_finite());
    amount.filter(|&amount| amount >= 0.0).with_context(|| {
        let shown: String = field.chars().take(20).collect();
        format!("{shown:?} is not a number of zero or more")
    })
}
