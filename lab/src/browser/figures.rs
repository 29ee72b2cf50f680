// SPDX-License-Identifier: GPL-2.0-only
//! The table and the plots of the browser's calls.

use super::job::Load;
use crate::report::plot::{Plot, Style};
use crate::report::{self, summary};
use crate::results::metric::{self, Metric};
use crate::results::{Measurement, Results, Run, Series, Timeline};
use crate::runner::Done;

/// Each column's title, its figure and its decimals.
const COLUMNS: [(&str, Metric, usize); 9] = [
    ("freezes", metric::FREEZES, 0),
    ("frozen", metric::FROZEN, 0),
    ("delay", metric::FRAME_DELAY_P50, 0),
    ("worst", metric::FRAME_DELAY_MAX, 0),
    ("before", metric::CALL_RATE_BEFORE, 2),
    ("during", metric::CALL_RATE, 2),
    ("after", metric::CALL_RATE_AFTER, 2),
    ("page", metric::LOAD_TIME, 0),
    ("goodput", metric::GOODPUT, 2),
];
const KEY: &str = "\
freezes, frozen: Chromium's own count, and their length together in ms.
delay, worst: the median and the longest frame delay, in ms above the call's quickest frame.
before, during, after: the call's bitrate around the load, in Mbit/s.
page: its load time in ms. goodput: the downloads' rate together, in Mbit/s.";

/// A table for each link, with a line for each load and qdisc.
pub fn table(results: &Results) -> String {
    let runs: Vec<&Run> = results.runs.iter().collect();
    let repeated = runs.iter().any(|run| run.repeat > 0);
    let mut parts = Vec::new();
    for (link, runs) in summary::by_labels(&runs, &["place", "link"]) {
        let mut lines = Vec::new();
        for (load, runs) in summary::by_labels(&runs, &["load"]) {
            for row in summary::rows(&runs) {
                let cells = COLUMNS.map(|(_, metric, decimals)| {
                    // One freeze in many calls must not round to none.
                    let decimals =
                        decimals + 2 * usize::from(repeated && metric == metric::FREEZES);
                    let mean = row.cell(metric).map(|cell| cell.mean.value);
                    mean.map_or("-".into(), |mean| format!("{mean:.decimals$}"))
                });
                let name = format!("{load}, {}", row.qdisc);
                lines.push([name].into_iter().chain(cells).collect());
            }
        }
        let titles = COLUMNS.iter().map(|column| column.0.into());
        parts.push(report::markdown(
            [link].into_iter().chain(titles).collect(),
            lines,
        ));
    }
    let means = if repeated {
        "\nEach is the mean of the repeats."
    } else {
        ""
    };
    parts.push(format!("{KEY}{means}"));
    report::with_failures(parts, results)
}

/// How a call went, in a few words.
pub fn summary(outcome: &Done<Measurement>) -> String {
    match outcome {
        Ok(figures) => {
            let [freezes, worst] = [metric::FREEZES, metric::FRAME_DELAY_MAX]
                .map(|metric| figures.get(metric).unwrap_or(f64::NAN));
            format!("freezes {freezes}, worst frame {worst:.0} ms")
        }
        Err(why) => format!("FAILED: {why}"),
    }
}

/// For each loaded case, the frame delay and the bitrate of its first call under each qdisc.
pub fn plots(results: &Results) -> Vec<Plot> {
    let first = |run: &&Run| run.repeat == 0 && run.case.get("load") != Some(Load::None.name());
    let runs: Vec<&Run> = results.runs.iter().filter(first).collect();
    let mut plots = Vec::new();
    for (case, runs) in summary::by_labels(&runs, &["place", "link", "load"]) {
        let plot = |title: &str, unit: &str, pick: fn(&Timeline) -> &[Series]| {
            let mut plot = Plot::new(&format!("{title}: {case}"), "time (s)", unit);
            let timelines = runs.iter().map(|run| run.measurement()?.timeline.as_ref());
            for (run, timeline) in runs.iter().zip(timelines.clone()) {
                let series = timeline.into_iter().flat_map(pick);
                plot = plot.series(
                    &run.qdisc,
                    Style::Line,
                    series.flat_map(|s| s.points.clone()),
                );
            }
            // Every load starts at the same time, and ends when its qdisc lets it.
            let start = timelines
                .flatten()
                .find_map(|timeline| timeline.events.first());
            start
                .into_iter()
                .fold(plot, |plot, (at, name)| plot.mark_x(*at, name))
        };
        plots.push(plot("Frame delay", "ms", |timeline| {
            &timeline.frame_delay_ms
        }));
        plots.push(plot("Bitrate", "Mbit/s", |timeline| &timeline.rate_mbps));
    }
    plots.retain(|plot| !plot.is_empty());
    plots
}
