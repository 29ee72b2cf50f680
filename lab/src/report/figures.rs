// SPDX-License-Identifier: GPL-2.0-only
//! The plots that a set of results can give.

use indexmap::{IndexMap, IndexSet};

use super::plot::{Plot, Style};
use super::summary::{self, group};
use crate::results::metric::{LOAD_TIME, STALL};
use crate::results::{ClassMove, Results, Run, Timeline};
use crate::stats::{self, Estimate};

/// A frame that takes longer than this stalls the call.
const STALL_DELAY_MS: f64 = 190.0;
/// How many of the leading metrics a sweep plots.
const SWEPT_METRICS: usize = 4;

/// Each qdisc's mean stall against its mean load time, if the results have both.
pub fn stall_against_load_time(results: &Results) -> Option<Plot> {
    let runs: Vec<&Run> = results.runs.iter().collect();
    let title = "Stall of the call against page load time";
    let mut plot = Plot::new(title, "mean page load (ms)", "mean stall (ms)");
    for row in summary::rows(&runs) {
        let cells = row.cell(LOAD_TIME).zip(row.cell(STALL));
        let name = match row.failed {
            0 => row.qdisc.into(),
            failed => format!("{} ({failed} failed)", row.qdisc),
        };
        let point = cells.map(|(load, stall)| (load.mean.value, stall.mean.value));
        let bar = cells.and_then(|(load, stall)| bar(load.mean.value, stall.mean));
        plot = plot.series(&name, Style::Points, point).bars(bar);
    }
    // From zero, so that a difference of a few percent looks like one.
    (!plot.is_empty()).then(|| plot.x_from_zero())
}

/// The interval of a figure, cut off at zero if the figure is not below it.
fn bar(x: f64, Estimate { value, margin }: Estimate) -> Option<[(f64, f64); 2]> {
    let floor = if value < 0.0 { f64::MIN } else { 0.0 };
    margin.map(|margin| [(x, (value - margin).max(floor)), (x, value + margin)])
}

/// Every qdisc in one order, so that each keeps its colour from plot to plot.
fn by_qdisc<'a>(runs: &[&'a Run]) -> IndexMap<&'a str, Vec<&'a Run>> {
    group(runs, |run| Some(run.qdisc.as_str()))
}

/// The main figures against each label that is a number, such as a count of flows.
pub fn sweeps(runs: &[&Run]) -> Vec<Plot> {
    let mut plots = Vec::new();
    for label in summary::varying_labels(runs) {
        let groups = group(runs, |run| run.case.get(label));
        let Some((xs, unit)) = axis(groups.keys().copied()).filter(|(xs, _)| xs.len() > 2) else {
            continue;
        };
        let mut steps: Vec<_> = (xs.into_iter())
            .zip(groups.values().map(|runs| summary::rows(runs)))
            .collect();
        steps.sort_by(|a, b| a.0.total_cmp(&b.0));
        let wide = steps[steps.len() - 1].0 > 30.0 * steps[0].0;
        let x_label = match unit {
            "" => label.into(),
            unit => format!("{label} ({unit})"),
        };
        for metric in summary::metrics(runs).into_iter().take(SWEPT_METRICS) {
            let title = format!("{} against {label}", metric.title);
            let mut plot = Plot::new(&title, &x_label, &metric.label());
            for qdisc in by_qdisc(runs).into_keys() {
                let means = steps.iter().filter_map(|(x, rows)| {
                    let row = rows.iter().find(|row| row.qdisc == qdisc)?;
                    Some((*x, row.cell(metric)?.mean))
                });
                let points = means.clone().map(|(x, mean)| (x, mean.value));
                plot = (plot.series(qdisc, Style::Marked, points))
                    .bars(means.filter_map(|(x, mean)| bar(x, mean)));
            }
            plots.push(if wide { plot.log_x() } else { plot });
        }
    }
    plots
}

/// Values such as `15 KB` and `9 MB` as numbers in the unit of the first, if they are all such.
pub(super) fn axis<'a>(values: impl Iterator<Item = &'a str>) -> Option<(Vec<f64>, &'a str)> {
    let prefixed = |unit: &'a str| match unit.split_at_checked(1) {
        Some(("k" | "K", base)) => (1e3, base),
        Some(("M", base)) => (1e6, base),
        Some(("G", base)) => (1e9, base),
        Some(("m", "s")) => (1e-3, "s"),
        _ => (1.0, unit),
    };
    let mut first_unit = None;
    let mut numbers = Vec::new();
    for value in values {
        let unit = value.trim_start_matches(|c: char| c.is_ascii_digit() || c == '.');
        let number: f64 = value[..value.len() - unit.len()].parse().ok()?;
        let (scale, base) = prefixed(unit.trim());
        let (first_scale, first_base) = prefixed(first_unit.get_or_insert(unit.trim()));
        if base != first_base {
            return None;
        }
        numbers.push(number * scale / first_scale);
    }
    Some((numbers, first_unit?))
}

/// How stall and load time spread over the runs, and each distribution that the runs recorded.
pub fn distributions(runs: &[&Run]) -> Vec<Plot> {
    let cumulative = |label: &str, of: &str, samples: &dyn Fn(&Run) -> Vec<f64>| {
        let title = format!("Distribution of {label}");
        let mut plot = Plot::new(&title, label, &format!("share of {of} (%)"));
        let mut most = 0;
        for (qdisc, runs) in by_qdisc(runs) {
            let samples: Vec<f64> = runs.into_iter().flat_map(samples).collect();
            most = most.max(samples.len());
            let values = stats::quantiles(&samples, samples.len().min(400));
            let start = values.first().map(|&least| (least, 0.0));
            let step = 100.0 / values.len() as f64;
            let points = (1..).zip(values).map(|(n, x)| (x, f64::from(n) * step));
            plot = plot.series(qdisc, Style::Steps, start.into_iter().chain(points));
        }
        (most > 2).then_some(plot)
    };
    let mut plots = Vec::new();
    for metric in [STALL, LOAD_TIME] {
        let samples = |run: &Run| run.get(metric).into_iter().collect();
        plots.extend(cumulative(&metric.label(), "runs", &samples));
    }
    let measurements = runs.iter().filter_map(|run| run.measurement());
    let titles: IndexSet<&String> = measurements.flat_map(|m| m.distributions.keys()).collect();
    for title in titles {
        let samples = |run: &Run| {
            let quantiles = run.measurement().and_then(|m| m.distributions.get(title));
            quantiles.cloned().unwrap_or_default()
        };
        plots.extend(cumulative(title, "samples", &samples).map(Plot::log_x));
    }
    plots
}

/// The first case that has timelines, and the course of one run of it under each qdisc.
pub fn timelines(runs: &[&Run]) -> Option<(String, Vec<Plot>)> {
    fn timeline(run: &Run) -> Option<&Timeline> {
        run.measurement()?.timeline.as_ref()
    }
    let case = &runs.iter().find(|run| timeline(run).is_some())?.case;
    let mut delays = Plot::new("Frame delay", "time (s)", "frame delay (ms)");
    let mut plots = Vec::new();
    for (qdisc, runs) in by_qdisc(runs) {
        let of_case = runs.into_iter().filter(|run| run.case == *case);
        let timeline = of_case.filter_map(timeline).next();
        let first_call = timeline.and_then(|timeline| timeline.frame_delay_ms.first());
        let points = first_call.into_iter().flat_map(|call| call.points.clone());
        delays = delays.series(qdisc, Style::Line, points);
        let Some(timeline) = timeline else { continue };

        let mut rates = Plot::new(&format!("Rates under {qdisc}"), "time (s)", "Mbit/s");
        for series in &timeline.rate_mbps {
            rates = rates.series(&series.name, Style::Line, series.points.clone());
        }
        let points = timeline.rate_mbps.iter().flat_map(|series| &series.points);
        let end = points.map(|point| point.0).fold(0.0, f64::max);
        for plot in [rates, classes(qdisc, &timeline.class_moves, end)] {
            let events = timeline.events.iter();
            plots.push(events.fold(plot, |plot, (at, name)| plot.mark_x(*at, name)));
        }
    }
    plots.insert(0, delays.mark_y(STALL_DELAY_MS, "stall"));
    plots.retain(|plot| !plot.is_empty());
    Some((case.to_string(), plots))
}

/// The link, the shaper and the call under the first qdisc, and then the call's delay under each.
pub fn following(runs: &[&Run]) -> Option<[Plot; 2]> {
    let (qdisc, timeline) =
        (runs.iter()).find_map(|run| Some((&run.qdisc, run.measurement()?.timeline.as_ref()?)))?;
    let call = &timeline.frame_delay_ms.first()?.name;
    let mut rates = Plot::new(&format!("Rates under {qdisc}"), "time (s)", "Mbit/s");
    for (name, title) in [
        ("shaper", "its own rate"),
        ("link", "the link"),
        (call, "the call"),
    ] {
        let series = timeline.rate_mbps.iter().filter(|it| it.name == name);
        rates = rates.series(title, Style::Line, series.flat_map(|it| it.points.clone()));
    }
    Some([rates, timelines(runs)?.1.into_iter().next()?])
}

fn classes(qdisc: &str, moves: &[ClassMove], end: f64) -> Plot {
    let name = |moved: &ClassMove| match moved.protected {
        true => format!("{} protected", moved.class),
        false => moved.class.clone(),
    };
    let mut names: IndexSet<String> = moves.iter().map(name).collect();
    names.sort();
    let flows: IndexSet<&str> = moves.iter().map(|moved| moved.flow.as_str()).collect();
    let mut plot = Plot::new(&format!("Classes under {qdisc}"), "time (s)", "");
    for (index, flow) in flows.iter().enumerate() {
        // Flows in one class lie side by side.
        let lane = 0.4 * ((index as f64 + 0.5) / flows.len() as f64 - 0.5);
        let level = |moved| names.get_index_of(&name(moved)).unwrap_or(0) as f64 + lane;
        let own = moves.iter().filter(|moved| moved.flow == *flow);
        let mut points: Vec<_> = own.map(|moved| (moved.at_s, level(moved))).collect();
        points.extend(points.last().map(|&(at, level)| (at.max(end), level)));
        plot = plot.series(flow, Style::Steps, points);
    }
    plot.y_names(names.into_iter().collect())
}
