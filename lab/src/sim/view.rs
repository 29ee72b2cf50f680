// SPDX-License-Identifier: GPL-2.0-only
//! A run as a table, a row for each 100 ms, for those who design the scheduler.

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use indexmap::IndexSet;

use super::packet::Packet;
use super::qdisc::Standing;

const ROW: Duration = Duration::from_millis(100);
const HEADINGS: &str = "Mbit/s qdisc  path drops";

/// One group of flows in one row.
#[derive(Clone, Default)]
struct Cell {
    bytes: u64,
    /// The longest wait in the qdisc under test, and in all queues together.
    held: Duration,
    queued: Duration,
    drops: u32,
    /// How many flows the qdisc has in each state.
    states: BTreeMap<String, u32>,
}

#[derive(Default)]
pub struct View {
    /// Traffic of one name is one group.
    groups: IndexSet<String>,
    group_of: Vec<usize>,
    rows: Vec<Vec<Cell>>,
    row: Vec<Cell>,
}

impl View {
    /// `names` has each traffic's, by its number.
    pub fn new(names: &[&str]) -> Self {
        let mut view = Self::default();
        for &name in names {
            view.group_of.push(view.groups.insert_full(name.into()).0);
        }
        view.row = vec![Cell::default(); view.groups.len()];
        view
    }

    pub fn next_row(&self) -> Duration {
        ROW * (self.rows.len() as u32 + 1)
    }

    fn cell(&mut self, traffic: usize) -> &mut Cell {
        &mut self.row[self.group_of[traffic]]
    }

    pub fn on_arrival(&mut self, traffic: usize, packet: &Packet, queued: Duration) {
        let cell = self.cell(traffic);
        cell.bytes += u64::from(packet.bytes());
        cell.held = cell.held.max(packet.held);
        cell.queued = cell.queued.max(queued);
    }

    pub fn on_drop(&mut self, traffic: usize) {
        self.cell(traffic).drops += 1;
    }

    pub fn end_row(&mut self, standings: &[(usize, Standing)]) {
        for (traffic, flow) in standings {
            let state = flow.class.clone() + if flow.protected { "*" } else { "" };
            *self.cell(*traffic).states.entry(state).or_default() += 1;
        }
        let next = vec![Cell::default(); self.groups.len()];
        self.rows.push(std::mem::replace(&mut self.row, next));
    }
}

impl fmt::Display for Cell {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if self.bytes == 0 && self.drops == 0 && self.states.is_empty() {
            return Ok(());
        }
        let rate = self.bytes as f64 * 8e-6 / ROW.as_secs_f64();
        let (held, queued) = (self.held.as_millis(), self.queued.as_millis());
        write!(f, "{rate:6.2} {held:5} {queued:5} {:5}", self.drops)?;
        self.states.iter().try_for_each(|entry| match entry {
            (state, 1) => write!(f, " {state}"),
            (state, flows) => write!(f, " {flows}×{state}"),
        })
    }
}

impl fmt::Display for View {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let groups = self.groups.iter();
        let mut lines = vec![
            (String::new(), Vec::from_iter(groups.clone().cloned())),
            (
                "s".into(),
                groups.map(|_| format!("{HEADINGS} state")).collect(),
            ),
        ];
        lines.extend(self.rows.iter().zip(1..).map(|(row, number)| {
            let time = format!("{:.1}", (ROW * number).as_secs_f64());
            (time, row.iter().map(Cell::to_string).collect())
        }));
        let widths = Vec::from_iter((0..self.groups.len()).map(|column| {
            let widths = lines.iter().map(|(_, cells)| cells[column].chars().count());
            widths.max().unwrap_or_default()
        }));
        for (time, cells) in &lines {
            let cells = cells.iter().zip(&widths);
            let line = String::from_iter(cells.map(|(cell, width)| format!(" | {cell:width$}")));
            writeln!(f, "{time:>5}{}", line.trim_end())?;
        }
        Ok(())
    }
}
