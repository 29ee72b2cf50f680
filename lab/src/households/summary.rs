// SPDX-License-Identifier: GPL-2.0-only
//! Findings for people: tables, and plots of the whole distribution.

use indexmap::IndexMap;

use super::margins;
use super::trial::{Finding, Verdict};
use crate::report::plot::{Plot, Style};
use crate::scenario::activity::Figure;

/// The upper ends of the bands of line speeds, in Mbit/s.
const SPEEDS: [f64; 4] = [3.0, 10.0, 30.0, 100.0];

pub struct Table {
    pub header: Vec<String>,
    pub rows: Vec<Vec<String>>,
}

fn percent(findings: &[&Finding], verdict: Verdict) -> f64 {
    let count = findings.iter().filter(|f| f.verdict == verdict).count();
    100.0 * count as f64 / findings.len() as f64
}

fn grouped<'a>(
    findings: impl IntoIterator<Item = &'a Finding>,
    name: impl Fn(&Finding) -> String,
) -> IndexMap<String, Vec<&'a Finding>> {
    let mut groups = IndexMap::<_, Vec<_>>::new();
    for finding in findings {
        groups.entry(name(finding)).or_default().push(finding);
    }
    groups
}

fn shares(title: &str, groups: IndexMap<String, Vec<&Finding>>) -> Table {
    let row = |(name, group): (String, Vec<&Finding>)| {
        let mut row = vec![name, group.len().to_string()];
        let verdicts = [Verdict::Better, Verdict::Level, Verdict::Worse];
        row.extend(verdicts.map(|verdict| format!("{:.1}%", percent(&group, verdict))));
        let real_time = group.iter().filter(|finding| finding.figure.is_real_time());
        let sums = real_time
            .map(|f| (f.ours, f.cake))
            .reduce(|a, b| (a.0 + b.0, a.1 + b.1));
        row.extend(sums.map(|(ours, cake)| format!("{:.0}, {:.0}", ours / 1e3, cake / 1e3)));
        row.resize(6, String::new());
        row
    };
    let header = [
        title,
        "activities",
        "better",
        "level",
        "worse",
        "frozen or late (s): ours, cake",
    ];
    Table {
        header: header.map(Into::into).into(),
        rows: groups.into_iter().map(row).collect(),
    }
}

fn speed(finding: &Finding) -> String {
    match SPEEDS.partition_point(|&end| end <= finding.link_mbps) {
        0 => format!("under {}", SPEEDS[0]),
        band if band == SPEEDS.len() => format!("{} or more", SPEEDS[band - 1]),
        band => format!("{} to {}", SPEEDS[band - 1], SPEEDS[band]),
    }
}

/// The shares of better, level and worse: in all, and by link, place, speed and kind.
pub fn tables(findings: &[Finding]) -> Vec<Table> {
    let mut overall = grouped(findings, |_| "all".into());
    let steadiness = |f: &Finding| {
        if f.varying {
            "varying link"
        } else {
            "steady link"
        }
        .into()
    };
    for mut groups in [
        grouped(findings, steadiness),
        grouped(findings, |f| f.place.into()),
    ] {
        groups.sort_keys();
        overall.extend(groups);
    }
    overall.extend(grouped(findings.iter().filter(|f| f.tunnel), |_| {
        "in a tunnel".into()
    }));
    overall.extend(grouped(findings.iter().filter(|f| f.fits_reserve), |_| {
        "real time, within the reserve".into()
    }));
    let mut speeds = grouped(findings, speed);
    speeds.sort_by(|_, a, _, b| a[0].link_mbps.total_cmp(&b[0].link_mbps));
    let mut kinds = grouped(findings, |finding| finding.kind.clone());
    kinds.sort_by(|_, a, _, b| percent(b, Verdict::Worse).total_cmp(&percent(a, Verdict::Worse)));
    vec![
        shares("", overall),
        shares("Mbit/s", speeds),
        shares("kind", kinds),
    ]
}

impl Finding {
    /// What it is, and where.
    pub fn title(&self) -> String {
        let tunnel = if self.tunnel { ", in a tunnel" } else { "" };
        format!("{}{tunnel} ({})", self.kind, self.place)
    }

    pub fn shown(&self, value: f64) -> String {
        match self.figure {
            Figure::Goodput => format!("{value:.2} Mbit/s"),
            _ => format!("{value:.0} ms"),
        }
    }
}

pub fn losses(losses: &[&Finding]) -> Table {
    let row = |loss: &&Finding| {
        vec![
            format!("{}.{} {}", loss.home, loss.activity, loss.title()),
            format!(
                "{:.1}{}",
                loss.link_mbps,
                if loss.varying { ", varying" } else { "" }
            ),
            loss.figure.key().split('_').take(1).collect(),
            loss.shown(loss.ours),
            loss.shown(loss.cake),
            loss.limit
                .map(|limit| loss.shown(limit))
                .unwrap_or_default(),
            format!("{:.1}", loss.margins),
        ]
    };
    let header = [
        "worse: home.activity",
        "Mbit/s",
        "figure",
        "ours",
        "cake",
        "limit",
        "margins",
    ];
    Table {
        header: header.map(Into::into).into(),
        rows: losses.iter().map(row).collect(),
    }
}

pub fn plots(findings: &[Finding]) -> [Plot; 2] {
    let label = "times as bad as under cake; below 1 is better";
    let mut shares = Plot::new(
        "Every activity against cake",
        label,
        "activities up to there (%)",
    );
    let mut speeds = Plot::new(
        "By line speed",
        "shaped rate (Mbit/s)",
        "doublings worse than cake",
    );
    let mut groups = grouped(findings, |f| f.figure.key().split('_').take(1).collect());
    groups.sort_keys();
    for (name, group) in groups {
        let ratio = |f: &&Finding| margins::ratio(f.figure, f.ours, f.cake);
        let mut ratios = Vec::from_iter(group.iter().map(ratio));
        ratios.sort_by(f64::total_cmp);
        let share = |(ratio, count)| (ratio, 100.0 * f64::from(count) / group.len() as f64);
        shares = shares.series(&name, Style::Steps, ratios.into_iter().zip(1..).map(share));
        let points = group.iter().map(|f| (f.link_mbps, ratio(f).log2()));
        speeds = speeds.series(&name, Style::Points, points);
    }
    [
        shares.log_x().mark_x(1.0, "cake"),
        speeds.log_x().mark_y(0.0, "cake"),
    ]
}
