// SPDX-License-Identifier: GPL-2.0-only
//! Each kind of traffic on a simulated link, where its figures follow from the link's rate.

use std::ops::Range;

use lab::results::{Measurement, Metric, metric};
use lab::run::Job;
use lab::scenario::{Inputs, Scenario};

/// Measures for 3 s on a link of 4 Mbit/s and 40 ms.
fn measure(qdisc: &str, keys: &str) -> Measurement {
    let common = "version = 1\nwarmup = '0s'\nduration = '3s'\nlink.rate = '4mbit'";
    let scenario = Scenario::parse(&format!("{common}\n{keys}")).unwrap();
    let inputs = Inputs::load(&[], &[], None).unwrap();
    let (_, setup) = scenario.cases(&inputs).unwrap().remove(0);
    let job = Job {
        captures: inputs.captures_of(&setup).unwrap(),
        seed: 1,
        ..Job::new(&setup, qdisc, 0)
    };
    lab::sim::run(&job, false).outcome.unwrap()
}

fn expect(qdisc: &str, keys: &str, wanted: &[(Metric, Range<f64>)]) {
    let measurement = measure(qdisc, keys);
    for (metric, range) in wanted {
        let (key, value) = (metric.key, measurement.get(*metric).unwrap());
        assert!(range.contains(&value), "{keys}: {key} is {value}");
    }
}

#[test]
fn bulk_fills_the_link_or_keeps_to_its_rate() {
    for sender in ["quic-cubic", "quic-bbr", "ledbat", "tcp", "flood", "mimic"] {
        let keys = |more| format!("bulk = {{ sender = '{sender}', lead = '2s', {more} }}");
        let throttled = [(metric::BULK_RATE, 0.93..1.03)];
        expect("pfifo limit 30", &keys("rate = '1mbit'"), &throttled);
        let full = [(metric::BULK_RATE, 3.0..4.1)];
        expect("pfifo limit 30", &keys("rate = '6mbit'"), &full);
    }
}

#[test]
fn quic_works_in_an_upload_and_in_chunks() {
    let keys = "link.direction = 'upload'\nping = {}\n\
                bulk = { rate = '1mbit', segment = '1s', lead = '2s' }";
    let wanted = [
        (metric::BULK_RATE, 0.95..1.05),
        (metric::PING_P50, 40.0..41.0),
        (metric::PING_MAX, 60.0..290.0),
    ];
    expect("pfifo", keys, &wanted);
}

#[test]
fn ledbat_keeps_the_queue_near_its_target_where_a_flood_fills_it() {
    let keys = |sender| {
        format!("ping = {{}}\nbulk = {{ sender = '{sender}', rate = '150%', lead = '3s' }}")
    };
    expect(
        "pfifo limit 100",
        &keys("ledbat"),
        &[(metric::PING_P50, 120.0..150.0)],
    );
    // A hundred packets take 272 ms.
    expect(
        "pfifo limit 100",
        &keys("flood"),
        &[(metric::PING_P50, 270.0..315.0)],
    );
}

#[test]
fn a_capture_arrives_whole_on_a_free_link_and_late_behind_a_download() {
    let call = "call = { capture = 'voice', lead = '11s' }\n";
    let alone = [
        (metric::CALL_RATE, 0.050..0.054),
        (metric::CALL_LATE_PACKETS, 0.0..0.1),
        (metric::CALL_QUEUEING_MAX, 0.0..1.0),
    ];
    expect("pfifo", call, &alone);
    let keys = format!("{call}download = {{ flows = 4, start = '8s' }}");
    let behind = [
        (metric::CALL_LATE, 2500.0..3050.0),
        (metric::STALL, 2500.0..3050.0),
    ];
    expect("pfifo limit 100", &keys, &behind);
}

#[test]
fn the_limit_is_the_load_on_what_the_call_leaves() {
    let keys = "against_limit = true\nburst = { flows = 2, size = '500kb' }\n\
                call = { controller = 'fixed', cap = '1mbit', lead = '2s' }";
    // A megabyte and its headers take 2.8 s at 3 Mbit/s, and 2.1 s at 4.
    let wanted = [
        (metric::CALL_WIRE_RATE, 0.98..1.06),
        (metric::LIMIT_LOAD_TIME, 2800.0..3200.0),
    ];
    expect("confucius", keys, &wanted);
}

#[test]
fn both_ways_are_limited_and_only_loaded_connections_feel_their_own_queue() {
    let keys = "link.reverse = '2mbit'\nresponsiveness = true\n\
                download = [{ start = '0s' }, { start = '0s', reverse = true }]";
    let rates = [
        (metric::GOODPUT, 3.0..3.9),
        (metric::REVERSE_GOODPUT, 1.5..1.95),
    ];
    for qdisc in ["fq_codel", "cake", "confucius"] {
        expect(qdisc, &format!("{keys}\nlink.shaper = 'own'"), &rates);
    }
    let measurement = measure("fq_codel", keys);
    let [all, loaded] = [metric::RESPONSIVENESS, metric::LOADED_RESPONSIVENESS]
        .map(|metric| measurement.get(metric).unwrap());
    // The bare path allows 1,500 round trips a minute.
    assert!(
        400.0 < loaded && loaded < all && all < 1500.0,
        "{loaded} and {all}"
    );
}
