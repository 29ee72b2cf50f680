// SPDX-License-Identifier: GPL-2.0-only
//! Results as one page, with no script and nothing to fetch.

use anyhow::Result;
use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::figures;
use super::plot::Plot;
use super::summary::{self, Cell};
use crate::results::metric::{self, Better};
use crate::results::{Metric, Results, Run};

/// A ratio nearer to 1 than this is not coloured, however certain it is.
const NOTABLE: f64 = 0.05;

/// The whole report.
pub fn html(results: &Results) -> Result<String> {
    html_with(results, &[])
}

/// The whole report, with an experiment's own plots at the top.
pub fn html_with(results: &Results, extra: &[Plot]) -> Result<String> {
    let runs: Vec<&Run> = results.runs.iter().collect();
    let failures: Vec<_> = summary::failures(&runs).collect();
    let labels = summary::varying_labels(&runs);
    let mut leading = Vec::from_iter(figures::stall_against_load_time(results));
    leading.extend_from_slice(extra);
    let sweeps = figures::sweeps(&runs);
    let distributions = figures::distributions(&runs);
    let body = html! {
        @if !failures.is_empty() {
            p.alert {
                a href="#failures" { (failures.len()) " of " (runs.len()) " runs failed." }
                " No figure includes them."
            }
        }
        (plots(&leading)?)
        h2 { "All runs" }
        (comparison(&runs))
        p.note {
            (summary::KEY)
            " Green is better than that peer and red is worse, by more than the ratio's own interval."
        }
        (plots(&sweeps)?)
        @if !distributions.is_empty() {
            h2 { "Distributions" }
            (plots(&distributions)?)
        }
        @if let Some((case, timelines)) = figures::timelines(&runs) {
            h2 { "One run" }
            p.note { (case) }
            (plots(&timelines)?)
        }
        @if !labels.is_empty() {
            h2 { "By case" }
            @for label in &labels { (breakdown(&runs, &[label])) }
            @if labels.len() > 1 { (breakdown(&runs, &labels)) }
        }
        @if !failures.is_empty() {
            h2 #failures { "Failed runs" }
            table {
                thead { tr { th { "qdisc" } th { "case" } th { "repeat" } th { "reason" } } }
                @for (run, reason) in failures {
                    tr { td { (run.qdisc) } td { (run.case) } td { (run.repeat) } td { (reason) } }
                }
            }
        }
        @if !results.method.is_empty() {
            h2 { "Method" }
            dl { @for (key, value) in &results.method { dt { (key) } dd { (value) } } }
        }
    };
    Ok(page(&results.experiment, &results.description, body))
}

/// What stands around every report.
pub fn page(name: &str, description: &str, body: Markup) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head {
                meta charset="utf-8";
                meta name="viewport" content="width=device-width, initial-scale=1";
                meta http-equiv="Content-Security-Policy"
                    content="default-src 'none'; style-src 'unsafe-inline'";
                title { "Confucius lab: " (name) }
                style { (PreEscaped(include_str!("style.css"))) }
            }
            body { h1 { "Confucius lab: " (name) } p { (description) } (body) }
        }
    };
    page.into_string()
}

pub fn plots(plots: &[Plot]) -> Result<Markup> {
    Ok(html! {
        div.plots {
            @for plot in plots {
                figure role="img" aria-label=(plot.title()) { (PreEscaped(plot.svg()?)) }
            }
        }
    })
}

fn breakdown(runs: &[&Run], labels: &[&str]) -> Markup {
    html! {
        details {
            summary { "By " (labels.join(", ")) }
            @for (value, runs) in summary::by_labels(runs, labels) {
                h3 { (value) }
                (comparison(&runs))
            }
        }
    }
}

/// The qdiscs side by side, with a line for each figure.
fn comparison(runs: &[&Run]) -> Markup {
    let rows = summary::rows(runs);
    html! {
        div.scroll { table.figures {
            thead { tr { th {} @for row in &rows { th { (row.qdisc) } } } }
            @for metric in summary::metrics(runs) {
                tr {
                    th { (metric.label()) }
                    @for row in &rows { (cell(row.cell(metric), metric)) }
                }
                @if metric == metric::STALL {
                    tr { th { "runs with no stall" } @for row in &rows { td { (row.stall_free_text()) } } }
                }
            }
            tr { th { "runs" } @for row in &rows { td.failed[row.failed > 0] { (row.runs_text()) } } }
        } }
    }
}

fn cell(cell: Option<Cell>, metric: Metric) -> Markup {
    let Some(cell) = cell else {
        return html! { td { "-" } };
    };
    let Some(ratio) = cell.ratio else {
        return html! { td { (cell.mean_text()) } };
    };
    let clear =
        (ratio.margin).is_some_and(|margin| (ratio.value - 1.0).abs() > margin.max(NOTABLE));
    let better = (ratio.value < 1.0) == (metric.better == Better::Lower);
    let interval = (ratio.margin).map(|margin| format!("{:.3} ±{margin:.3}", ratio.value));
    html! {
        td.better[clear && better].worse[clear && !better] {
            (cell.mean_text()) " " small title=[interval] { (format!("{:.2}×", ratio.value)) }
        }
    }
}
