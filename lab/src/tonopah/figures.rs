// SPDX-License-Identifier: GPL-2.0-only
//! The grid as tables, and the plot.

use crate::report::plot::{Plot, Style};
use crate::report::summary::{by_labels, group};
use crate::report::{markdown, with_failures};
use crate::results::metric::{
    ACCURACY, CHANGE_LAG, FIRST_VERDICT, LATER_ACCURACY, QUEUEING_MEAN, RENO_SHARE, UTILISATION,
};
use crate::results::{Metric, Results, Run};
use crate::stats;

/// A way to sum up a row, with its name.
type Total = (&'static str, fn(&[f64]) -> Option<f64>);

const MEAN: Total = ("mean", stats::mean);
const MEDIAN: Total = ("median", |values| stats::percentile(values, 50.0));
const MOST: Total = ("most", |values| stats::percentile(values, 100.0));

const TABLES: [(Metric, Total); 7] = [
    (ACCURACY, MEDIAN),
    (LATER_ACCURACY, MEDIAN),
    (FIRST_VERDICT, MOST),
    (CHANGE_LAG, MOST),
    (QUEUEING_MEAN, MEAN),
    (UTILISATION, MEAN),
    (RENO_SHARE, MEAN),
];

fn row_of(run: &Run) -> Option<String> {
    let (case, rule) = (run.case.get("case")?, run.case.get("rule")?);
    Some(format!("{}, {case}, {rule}", run.qdisc))
}

/// A column for each cell of the grid, with the mean of its repeats. None if no run has the metric.
fn table(runs: &[&Run], metric: Metric, (total, sum_up): Total) -> Option<String> {
    let text = |runs: &[&Run], sum_up: fn(&[f64]) -> Option<f64>| {
        let values: Option<Vec<f64>> = runs.iter().map(|run| run.get(metric)).collect();
        let figure = values.and_then(|values| sum_up(&values));
        figure.map_or("-".into(), |figure| format!("{figure:.1}"))
    };
    let cells = |runs: &[&'_ Run]| {
        Vec::from_iter(
            by_labels(runs, &["rtt", "rate"])
                .into_iter()
                .map(|(cell, runs)| (cell, text(&runs, stats::mean))),
        )
    };
    let mut rows = group(runs, row_of);
    rows.retain(|_, runs| runs.iter().any(|run| run.get(metric).is_some()));
    let mut header = vec![metric.label()];
    header.extend(cells(rows.first()?.1).into_iter().map(|(cell, _)| cell));
    header.push(total.into());
    let lines = rows.into_iter().map(|(name, runs)| {
        let means = cells(&runs).into_iter().map(|(_, mean)| mean);
        let line = [name].into_iter().chain(means);
        line.chain([text(&runs, sum_up)]).collect()
    });
    Some(markdown(header, lines))
}

pub fn tables(results: &Results) -> String {
    let runs = Vec::from_iter(&results.runs);
    let tables = TABLES.map(|(metric, total)| table(&runs, metric, total));
    with_failures(tables.into_iter().flatten().collect(), results)
}

/// The middle cell's probe as pfifo gives way to fq_codel.
pub fn plot(results: &Results) -> Option<Plot> {
    let mut runs = Vec::from_iter(&results.runs);
    runs.retain(|run| {
        run.case.get("case") == Some("changed to fq_codel") && run.failure().is_none()
    });
    let run = runs.get(runs.len() / 2)?;
    let (rtt, rate) = (run.case.get("rtt")?, run.case.get("rate")?);
    let title = format!("The qdisc changes during a probe ({rtt}, {rate})");
    let mut plot = Plot::new(&title, "time (s)", "queueing delay (ms)").x_from_zero();
    let timeline = run.measurement()?.timeline.as_ref()?;
    for series in &timeline.queueing_ms {
        plot = plot.series(&series.name, Style::Points, series.points.clone());
    }
    let (at, change) = timeline.events.first()?;
    Some(plot.mark_x(*at, change))
}
