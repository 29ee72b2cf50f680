// SPDX-License-Identifier: GPL-2.0-only
//! Results as text.

use comfy_table::{CellAlignment, Table, presets};

use super::summary::{self, Row};
use crate::results::{Metric, Results, Run, metric};

/// As many figures as fit across a terminal.
const COLUMNS: usize = 4;

/// Every figure over all runs, the main ones for each label that varies, and the failures.
pub fn table(results: &Results) -> String {
    table_of(results, &[], &[])
}

/// As [`table`], broken down by the labels `by` together and showing `only`, where not empty.
pub fn table_of(results: &Results, by: &[&str], only: &[Metric]) -> String {
    let runs: Vec<&Run> = results.runs.iter().collect();
    let shown = |runs: &[&Run], title: &str, groups: &[(String, Vec<Row>)], most: usize| {
        let mut metrics = summary::metrics(runs);
        match only {
            [] => metrics.truncate(most),
            _ => metrics.retain(|metric| only.contains(metric)),
        }
        tables(title, groups, &metrics)
    };
    let whole = |runs: &[&Run]| {
        shown(
            runs,
            "",
            &[(String::new(), summary::rows(runs))],
            usize::MAX,
        )
    };

    let mut parts = vec![format!("{}: {} runs", results.experiment, runs.len())];
    parts.push(whole(&runs));
    let breakdowns: Vec<Vec<&str>> = match by {
        [] => (summary::varying_labels(&runs).iter().map(|&l| vec![l])).collect(),
        _ => vec![by.to_vec()],
    };
    for labels in breakdowns {
        let title = labels.join(", ");
        let groups = summary::by_labels(&runs, &labels);
        let main = |runs| summary::metrics(runs).into_iter().take(COLUMNS);
        let alike = (groups.values()).all(|group| main(group).all(|m| main(&runs).any(|n| n == m)));
        if alike {
            let rows = |(value, runs): (&String, &Vec<_>)| (value.clone(), summary::rows(runs));
            let groups: Vec<_> = groups.iter().map(rows).collect();
            parts.push(shown(&runs, &title, &groups, COLUMNS));
        } else {
            // These cases measure different things, so each gets columns of its own.
            for (value, runs) in &groups {
                parts.push(format!("{title} = {value}\n{}", whole(runs)));
            }
        }
    }
    parts.push(summary::KEY.into());
    with_failures(parts, results)
}

/// Joins tables, and lists the runs that failed beneath them.
pub fn with_failures(mut parts: Vec<String>, results: &Results) -> String {
    let failures: Vec<String> = summary::failures(&Vec::from_iter(&results.runs))
        .map(|(run, why)| format!("FAILED {} {} #{}: {why}", run.qdisc, run.case, run.repeat))
        .collect();
    if !failures.is_empty() {
        parts.push(failures.join("\n"));
    }
    printable(&(parts.join("\n\n") + "\n"), &['\n'])
}

/// Names come from users' files, and must not drive the terminal. Of control characters, only `kept` stay.
pub fn printable(text: &str, kept: &[char]) -> String {
    text.replace(|c: char| c.is_control() && !kept.contains(&c), " ")
}

/// A table in Markdown, for the docs, with names on the left and figures to the right of them.
pub fn markdown(header: Vec<String>, lines: impl IntoIterator<Item = Vec<String>>) -> String {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN);
    table.set_header(header).add_rows(lines);
    for column in table.column_iter_mut().skip(1) {
        column.set_cell_alignment(CellAlignment::Right);
    }
    table.to_string()
}

/// The rows of `groups`, in as many tables as `metrics` need.
fn tables(title: &str, groups: &[(String, Vec<Row>)], metrics: &[Metric]) -> String {
    let chunks = (0..metrics.len().max(1)).step_by(COLUMNS);
    let tables = chunks.map(|first| {
        let metrics = &metrics[first..metrics.len().min(first + COLUMNS)];
        let mut header = vec![title.to_string(), "qdisc".into()];
        header.extend((first == 0).then(|| "runs".into()));
        for &metric in metrics {
            header.push(metric.label());
            header.extend((metric == metric::STALL).then(|| "no stall".into()));
        }
        let names = if title.is_empty() { 1 } else { 2 };
        let mut table = Table::new();
        table.load_style(presets::NOTHING);
        table.set_header(&header[2 - names..]);
        for (value, rows) in groups {
            for (index, row) in rows.iter().enumerate() {
                let value = if index == 0 { value.as_str() } else { "" };
                let mut cells = vec![value.to_string(), row.qdisc.into()];
                cells.extend((first == 0).then(|| row.runs_text()));
                for &metric in metrics {
                    cells.push(cell_text(row, metric));
                    cells.extend((metric == metric::STALL).then(|| row.stall_free_text()));
                }
                table.add_row(&cells[2 - names..]);
            }
        }
        for column in table.column_iter_mut().skip(names) {
            column.set_cell_alignment(CellAlignment::Right);
        }
        table.trim_fmt()
    });
    tables.collect::<Vec<_>>().join("\n\n")
}

fn cell_text(row: &Row, metric: Metric) -> String {
    match row.cell(metric) {
        None => "-".into(),
        Some(cell) => match cell.ratio {
            None => cell.mean_text(),
            Some(ratio) => format!("{} {:5.2}×", cell.mean_text(), ratio.value),
        },
    }
}
