// SPDX-License-Identifier: GPL-2.0-only
//! What a Tonopah probe recorded, and the figures that follow from it.

use serde::{Deserialize, Serialize};

use super::metric::{
    ACCURACY, CHANGE_LAG, FIRST_VERDICT, GOODPUT, LATER_ACCURACY, MISSED_CHANGE, QUEUEING_MEAN,
    RENO_SHARE, UTILISATION, WRONG_VERDICT,
};
use super::{Case, Measurement, Outcome, Results, Run, Series, Timeline};

pub const NAME: &str = "tonopah";
pub const DESCRIPTION: &str = "Telling fair queuing from a shared queue, at an endpoint.";

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Setup {
    pub qdisc: String,
    /// Takes the qdisc's place during the probe.
    pub then: Option<String>,
    /// As `tonopah probe --rule` takes it.
    pub rule: String,
    /// A TCP Reno flow starts before the probe.
    pub cross: bool,
    pub upload: bool,
}

impl Setup {
    pub fn new(qdisc: &str) -> Self {
        Self {
            qdisc: qdisc.into(),
            then: None,
            rule: "refined".into(),
            cross: false,
            upload: false,
        }
    }

    pub fn rule(self, rule: &str) -> Self {
        Self {
            rule: rule.into(),
            ..self
        }
    }

    pub fn cross(self) -> Self {
        Self {
            cross: true,
            ..self
        }
    }

    pub fn then(self, qdisc: &str) -> Self {
        Self {
            then: Some(qdisc.into()),
            ..self
        }
    }

    /// What tells it from the other setups with its qdisc.
    pub fn labels(&self) -> Case {
        let case = match (&self.then, self.cross, self.upload) {
            (Some(then), ..) => &format!("changed to {then}"),
            (_, true, _) => "cross traffic",
            (_, _, true) => "upload",
            _ => "alone",
        };
        Case::default().with("case", case).with("rule", &self.rule)
    }

    /// The right verdict at the end of the probe.
    pub fn truth(&self) -> bool {
        let last = self.then.as_ref().unwrap_or(&self.qdisc);
        matches!(last.as_str(), "fq" | "fq_codel" | "cake" | "confucius")
    }
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub case: Setup,
    pub rtt_ms: u32,
    pub mbps: u32,
    pub seconds: u32,
    pub repeat: u32,
    /// Keeps one build's results from being taken for another's.
    pub build: u64,
}

/// The part of `tonopah probe --json` that the lab uses.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Report {
    pub fair_queuing: Option<bool>,
    pub throughput_mbps: f64,
    pub queueing_delay_ms: Option<f64>,
    pub loss_percent: f64,
    pub timeline: Vec<Moment>,
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Moment {
    pub time_s: f64,
    pub fair_queuing: Option<bool>,
    pub queueing_delay_ms: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Measured {
    pub report: Report,
    /// The qdisc's mean backlog over the link's rate: a delay that does not rest on the probe's word.
    pub backlog_ms: f64,
    pub cross_mbps: f64,
    /// When the qdisc was replaced, on the report's clock.
    pub changed_s: Option<f64>,
}

/// The share of the time from `from` seconds on. A verdict counts from the moment that reports
/// it to the next, and time without one counts as wrong.
fn percent_right(job: &Job, run: &Measured, from: f64) -> f64 {
    let timeline = &run.report.timeline;
    let right = (timeline.windows(2))
        .filter(|pair| pair[0].fair_queuing == Some(job.case.truth()))
        .fold(0.0, |sum, pair| sum + pair[1].time_s - pair[0].time_s);
    let end = timeline.last().map_or(0.0, |moment| moment.time_s);
    if end > from {
        100.0 * right / (end - from)
    } else {
        0.0
    }
}

fn first_verdict(run: &Measured) -> f64 {
    let mut moments = run.report.timeline.iter();
    let first = moments.find(|moment| moment.fair_queuing.is_some());
    first.map_or(f64::INFINITY, |moment| moment.time_s)
}

/// From the change until the verdict is right for good. It must have been right before, too.
fn lag(job: &Job, run: &Measured) -> f64 {
    let (timeline, truth) = (&run.report.timeline, job.case.truth());
    let changed = run.changed_s.unwrap_or_default();
    let before = timeline.iter().rfind(|moment| moment.time_s < changed);
    let settled = timeline
        .iter()
        .rev()
        .take_while(|moment| moment.fair_queuing == Some(truth))
        .last();
    match settled {
        Some(moment) if before.is_some_and(|before| before.fair_queuing == Some(!truth)) => {
            moment.time_s - changed
        }
        _ => f64::INFINITY,
    }
}

/// The probe's own view of the queue, with a series for each verdict that it held meanwhile.
fn timeline(job: &Job, run: &Measured) -> Timeline {
    let verdicts = [
        ("fair queuing: yes", Some(true)),
        ("fair queuing: no", Some(false)),
        ("no verdict", None),
    ];
    let series = verdicts.map(|(name, verdict)| {
        let moments = (run.report.timeline.iter()).filter(|moment| moment.fair_queuing == verdict);
        let points = moments.filter_map(|moment| Some((moment.time_s, moment.queueing_delay_ms?)));
        Series {
            name: name.into(),
            points: points.collect(),
        }
    });
    let Setup { qdisc, then, .. } = &job.case;
    let change = (then.as_ref()).map(|then| format!("{qdisc} is replaced by {then}"));
    Timeline {
        queueing_ms: series.into(),
        events: Vec::from_iter(run.changed_s.zip(change)),
        ..Timeline::default()
    }
}

impl Job {
    pub fn labels(&self) -> Case {
        let case = self
            .case
            .labels()
            .with("rtt", format!("{} ms", self.rtt_ms));
        case.with("rate", format!("{} Mbit/s", self.mbps))
    }

    pub fn figures(&self, run: &Measured) -> Measurement {
        let (setup, mbps) = (&self.case, run.report.throughput_mbps);
        let mut figures = Measurement::default();
        if setup.then.is_some() {
            // A figure that is not finite stays absent, so a change never followed has its own.
            let lag = lag(self, run);
            figures.set(CHANGE_LAG, lag);
            figures.set(MISSED_CHANGE, lag.is_infinite().into());
        } else if setup.rule != "off" {
            let (first, last) = (first_verdict(run), run.report.fair_queuing);
            figures.set(ACCURACY, percent_right(self, run, 0.0));
            figures.set(LATER_ACCURACY, percent_right(self, run, first));
            figures.set(FIRST_VERDICT, first);
            figures.set(WRONG_VERDICT, (last != Some(setup.truth())).into());
        }
        if setup.cross {
            figures.set(RENO_SHARE, 100.0 * mbps / (mbps + run.cross_mbps));
        }
        figures.set(GOODPUT, mbps);
        figures.set(UTILISATION, 100.0 * mbps / f64::from(self.mbps));
        figures.set(QUEUEING_MEAN, run.backlog_ms);
        figures.timeline = Some(timeline(self, run));
        figures
    }
}

/// The `runs.json` that the first release wrote: each probe's record in place of its figures.
#[derive(Deserialize)]
pub struct Runs {
    runs: Vec<Recorded>,
}

#[derive(Deserialize)]
struct Recorded {
    job: Job,
    outcome: Result<Measured, String>,
}

impl Runs {
    pub fn into_results(self) -> Results {
        let run = |Recorded { job, outcome }| Run {
            case: job.labels(),
            qdisc: job.case.qdisc.clone(),
            repeat: job.repeat,
            outcome: outcome
                .map_or_else(Outcome::Failed, |run| Outcome::Measured(job.figures(&run))),
        };
        Results {
            runs: self.runs.into_iter().map(run).collect(),
            ..Results::new(NAME, DESCRIPTION)
        }
    }
}

#[cfg(test)]
pub mod tests {
    use super::*;

    /// A verdict each second: `y`, `n`, or `?` for none.
    pub fn run(case: Setup, verdicts: &str) -> (Job, Measured) {
        let mut run = Measured {
            changed_s: Some(2.5),
            ..Measured::default()
        };
        for (second, verdict) in (1..).zip(verdicts.chars()) {
            let fair_queuing = (verdict != '?').then_some(verdict == 'y');
            run.report.timeline.push(Moment {
                time_s: f64::from(second),
                fair_queuing,
                queueing_delay_ms: None,
            });
            run.report.fair_queuing = fair_queuing;
        }
        (
            Job {
                case,
                rtt_ms: 10,
                mbps: 10,
                seconds: 10,
                repeat: 0,
                build: 0,
            },
            run,
        )
    }

    #[test]
    fn a_withheld_verdict_counts_as_wrong() {
        let (job, run) = run(Setup::new("fq"), "?yyyyy?nyy");
        let figures = [ACCURACY, LATER_ACCURACY, FIRST_VERDICT].map(|m| job.figures(&run).get(m));
        assert_eq!(figures, [60.0, 75.0, 2.0].map(Some));
    }

    #[test]
    fn a_change_is_followed_once_the_verdict_turns_and_stays() {
        for (verdicts, seconds) in [
            ("nnnyy", 1.5),
            ("nnynyy", 2.5),
            ("nnnnn", f64::INFINITY),
            ("yyyyy", f64::INFINITY),
        ] {
            let (job, run) = run(Setup::new("pfifo").then("fq"), verdicts);
            assert_eq!(lag(&job, &run), seconds, "{verdicts}");
        }
    }
}
