// SPDX-License-Identifier: GPL-2.0-only
//! What a run saw, reduced to figures.

use super::cases::{Group, Sender, Setup};
use crate::results::metric::{
    BALANCE, FLOOD_SHARE, QUEUEING_MAX, QUEUEING_MEAN, RESENT, SHARE_ERROR, UTILISATION, VOICE_LOST,
};
use crate::results::{Measurement, Series, Timeline};
use crate::stats;

/// The part of each phase that is left out while senders settle.
const SETTLING: f64 = 0.25;

/// The counters at one moment.
#[derive(Clone, Debug, Default)]
pub struct Reading {
    pub at_s: f64,
    /// For each group, the bytes that have crossed the link, with their headers.
    pub group_bytes: Vec<f64>,
    pub link_bytes: u64,
    pub resent: u64,
}

#[derive(Debug, Default)]
pub struct Record {
    /// At even steps from the start to the end.
    pub readings: Vec<Reading>,
    /// For each voice packet, when it was sent and how long it queued, in seconds and ms.
    pub queueing: Vec<(f64, f64)>,
    /// The longest that a packet of a flood queued once senders had settled, in ms.
    pub flood_queueing: f64,
    pub voice_lost: usize,
}

/// When senders count as settled, in a run whose phases last `phase_s`.
pub fn settled_s(phase_s: f64) -> f64 {
    SETTLING * phase_s
}

fn mbps(from: &Reading, to: &Reading, bytes: impl Fn(&Reading) -> f64) -> f64 {
    (bytes(to) - bytes(from)) * 8e-6 / (to.at_s - from.at_s)
}

/// Shares are those of the worst phase. The other figures span all but the first settling.
pub fn measure(setup: &Setup, record: &Record) -> Measurement {
    let readings = &record.readings;
    let steps = (readings.len() - 1) / setup.phases();
    let settle = (steps as f64 * SETTLING).round() as usize;
    let mut figures = Measurement::default();
    let mut worst = |metric, value: f64| {
        figures.set(
            metric,
            figures.get(metric).map_or(value, |known| value.max(known)),
        );
    };
    for phase in (0..setup.phases()).filter(|_| setup.marker) {
        let (from, to) = (
            &readings[phase * steps + settle],
            &readings[(phase + 1) * steps],
        );
        let ideal = setup.ideal(phase);
        let share = |index: usize| {
            let subscribers = f64::from(setup.groups[index].subscribers[phase]);
            mbps(from, to, |r| r.group_bytes[index]) / subscribers / ideal[index]
        };
        for (index, group) in setup.groups.iter().enumerate() {
            worst(SHARE_ERROR, 100.0 * (share(index) - 1.0).abs());
            let is_rival = |g: &Group| (g.policy, g.sender) == (group.policy, Sender::Cubic);
            match (group.sender, setup.groups.iter().position(is_rival)) {
                (Sender::Udp | Sender::Cheater, _) => worst(FLOOD_SHARE, share(index)),
                (Sender::Dctcp, Some(cubic)) => {
                    // A starved flow must give a figure, not an infinity that is left out.
                    let ratio = share(index).max(1e-6) / share(cubic).max(1e-6);
                    worst(BALANCE, ratio.max(1.0 / ratio));
                }
                _ => {}
            }
        }
    }

    let (from, to) = (&readings[settle], &readings[readings.len() - 1]);
    let settled = record
        .queueing
        .iter()
        .filter(|sample| sample.0 >= from.at_s);
    let delays: Vec<f64> = settled.map(|sample| sample.1).collect();
    let used = mbps(from, to, |reading| reading.link_bytes as f64) / f64::from(setup.mbps);
    figures.set(UTILISATION, 100.0 * used);
    figures.set(QUEUEING_MEAN, stats::mean(&delays).unwrap_or(f64::NAN));
    figures.set(
        QUEUEING_MAX,
        delays.iter().copied().fold(record.flood_queueing, f64::max),
    );
    figures.set(RESENT, (to.resent - from.resent) as f64);
    if setup.marker {
        figures.set(VOICE_LOST, record.voice_lost as f64);
    }

    let rates = setup.groups.iter().enumerate().map(|(index, group)| {
        let points = readings.windows(2).enumerate().map(|(step, pair)| {
            let rate = mbps(&pair[0], &pair[1], |r| r.group_bytes[index]);
            (
                pair[1].at_s,
                rate / f64::from(group.subscribers[step / steps]),
            )
        });
        let name = if setup.marker {
            group.name()
        } else {
            format!("{:?}", group.sender)
        };
        Series {
            name,
            points: points.collect(),
        }
    });
    let queueing = Series {
        name: "queueing".into(),
        points: record.queueing.clone(),
    };
    figures.timeline = Some(Timeline {
        rate_mbps: rates.collect(),
        queueing_ms: vec![queueing],
        ..Timeline::default()
    });
    figures
}
