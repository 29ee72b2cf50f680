// SPDX-License-Identifier: GPL-2.0-only
//! "The limit": a page cannot have what a call keeps, so the best that it can hope for is its
//! time under cake with no call, on a link that is smaller by the call's rate.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::Job;
use crate::results::{Measurement, metric};
use crate::scenario::units::{Rate, Time};

/// What is left of a link that the calls filled.
const MIN_RATE: f64 = 100e3;

/// The run that finds the limit for the load of `job`, which gave `measured`.
pub fn job(job: &Job, measured: &Measurement) -> Result<Job> {
    let calls = measured.get(metric::CALL_WIRE_RATE);
    let calls = 1e6 * calls.context("the load was too short to tell the call's rate")?;
    let smaller = |rate: f64| (rate - calls).max(MIN_RATE);

    let mut job = Job {
        qdisc: "cake".into(),
        timeline: false,
        ..job.clone()
    };
    let setup = &mut job.setup;
    let link = &mut setup.link;
    let nominal = link.rate.on(0.0).unwrap_or_default();
    for rate in [&mut link.rate, &mut link.before, &mut link.after] {
        *rate = (rate.on(nominal)).map_or(Rate::Unlimited, |bits| Rate::Bits(smaller(bits)));
    }
    for step in job
        .trace
        .iter_mut()
        .flat_map(|t| &mut Arc::make_mut(t).steps)
    {
        step.bits_per_second = smaller(step.bits_per_second as f64) as u64;
    }
    // On an idle and steady link, there is nothing to wait for.
    let waits = job.trace.is_some() || setup.has_long_flows();
    setup.warmup = Time(setup.earliest_start() * u32::from(waits));
    setup.call.clear();
    Ok(job)
}

/// Adds what that run gave to the figures of the first.
pub fn record(measured: &mut Measurement, limit: &Measurement) {
    for (own, stored) in [
        (metric::LOAD_TIME, metric::LIMIT_LOAD_TIME),
        (metric::OBJECT_WAIT, metric::LIMIT_OBJECT_WAIT),
    ] {
        measured.set(stored, limit.get(own).unwrap_or(f64::NAN));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::scenario::Setup;

    #[test]
    fn every_hop_loses_the_calls_rate() {
        let setup = "link = { rate = '18mbit', before = '200%' }\ncall = [{}]\nburst = {}";
        let first = Job::new(&toml::from_str::<Setup>(setup).unwrap(), "confucius", 0);
        let mut measured = Measurement::default();
        measured.set(metric::CALL_WIRE_RATE, 4.0);
        let Job { setup, qdisc, .. } = job(&first, &measured).unwrap();
        assert_eq!((qdisc.as_str(), setup.call.len()), ("cake", 0));
        assert_eq!(
            [setup.link.rate, setup.link.before, setup.link.after],
            [Rate::Bits(14e6), Rate::Bits(32e6), Rate::Unlimited]
        );
        assert_eq!(setup.burst, first.setup.burst);
    }
}
