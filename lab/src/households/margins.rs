// SPDX-License-Identifier: GPL-2.0-only
//! The margins within which a figure counts as no worse than cake's.

use crate::scenario::activity::Figure;

/// A time may be this many times cake's. People tell two waits apart from about a quarter on.
const TIME_FACTOR: f64 = 1.25;
/// And so many ms more, which is less than one frame of video. Without it, any time would be worse than 0.
const TIME_SLACK_MS: f64 = 20.0;
/// A rate may be this part of cake's. Flows that share a link under cake itself differ by as much.
const RATE_FACTOR: f64 = 0.85;
/// Real-time flows keep more than under cake from this many times their rate there on. Less is
/// within the variation of an encoder's frames. The others are then held to the limit.
const KEPT_FACTOR: f64 = 1.05;

/// How far `own` is on the wrong side of `peer`, in margins. It is worse from 1 on.
pub fn excess(figure: Figure, own: f64, peer: f64) -> f64 {
    match figure {
        Figure::Goodput if own == peer => 0.0,
        Figure::Goodput => (peer - own) / ((1.0 - RATE_FACTOR) * peer.max(own)),
        _ => (own - peer) / ((TIME_FACTOR - 1.0) * peer + TIME_SLACK_MS),
    }
}

/// How many times as bad `own` is as `peer`. Times near 0 give about 1, and no ratio passes 1,000.
pub fn ratio(figure: Figure, own: f64, peer: f64) -> f64 {
    let ratio = match figure {
        Figure::Goodput if own == peer => 1.0,
        Figure::Goodput => peer / own,
        _ => (own + TIME_SLACK_MS) / (peer + TIME_SLACK_MS),
    };
    ratio.clamp(1e-3, 1e3)
}

pub fn keeps_more(own_mbps: f64, cake_mbps: f64) -> bool {
    own_mbps > KEPT_FACTOR * cake_mbps
}
