// SPDX-License-Identifier: GPL-2.0-only
//! All that needs no browser. tests/browser/run has the rest.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use clap::Parser;

use super::record::{Counters, Frame, Record};
use super::*;
use crate::results::{Outcome, Results, Run, metric};

fn planned(flags: &[&str]) -> Result<Vec<Planned<Job>>> {
    #[derive(Parser)]
    struct Line {
        #[command(flatten)]
        args: Args,
    }
    plan(&Line::try_parse_from(["browser"].iter().chain(flags))?.args)
}

fn job(place: Place, mbps: u32, load: Load, qdisc: &str) -> Job {
    Job {
        place,
        mbps,
        load,
        qdisc: qdisc.into(),
        trace: None,
    }
}

/// 9 s of 25 frames a second at 4 Mbit/s, with a load in the middle third. RTP time wraps in it.
fn clean_call() -> Record {
    let counters = |seconds: f64| Counters {
        at_ms: seconds * 1e3,
        udp_bytes: seconds * 500_000.0,
        udp_packets: seconds * 500.0,
        // One freeze while the call was starting, which is not the load's doing.
        freezes: 1,
        frozen_s: 0.2,
    };
    let frame = |n: u32| Frame {
        rtp_time: (u32::MAX - 400_000).wrapping_add(n * 3600),
        arrival_ms: f64::from(n * 40),
        bytes: 20_000,
    };
    Record {
        settled: counters(0.0),
        started: counters(3.0),
        ended: counters(6.0),
        last: counters(9.0),
        load_bytes: 2_400_000,
        frames: (0..225).map(frame).collect(),
    }
}

/// Confucius on one link, where `harm` is done to the call that meets `load`.
fn results(mbps: u32, load: Load, harm: impl Fn(&mut Record)) -> (Results, Vec<Job>) {
    let jobs = [Load::None, Load::Page].map(|load| job(Place::Egress, mbps, load, "confucius"));
    let mut results = Results::new(NAME, "");
    results.runs.extend(jobs.iter().map(|job| {
        let mut record = clean_call();
        if job.load == load {
            harm(&mut record);
        }
        Run {
            case: job.case(),
            qdisc: job.qdisc.clone(),
            repeat: 0,
            outcome: (record.measure(job)).map_or_else(Outcome::Failed, Outcome::Measured),
        }
    }));
    (results, jobs.into())
}

/// The text of each check that is not met.
fn missed(mbps: u32, harm: impl Fn(&mut Record)) -> Vec<String> {
    let (results, jobs) = results(mbps, Load::Page, harm);
    let checks = verdict::checks(jobs.iter()).unwrap();
    let verdicts = checks.iter().flat_map(|check| check.judge(&results));
    let missed = verdicts.filter(|verdict| verdict.met != Some(true));
    missed.map(|verdict| verdict.text).collect()
}

fn assert_misses(mbps: u32, what: &str, harm: impl Fn(&mut Record)) {
    let missed = missed(mbps, harm);
    assert!(missed.len() == 1 && missed[0].contains(what), "{missed:?}");
}

#[test]
fn figures_follow_from_frames_and_counters() {
    let mut record = clean_call();
    record.frames[10].arrival_ms += 500.0;
    record.frames[130].arrival_ms += 120.0;
    (record.frames[150..].iter_mut()).for_each(|frame| frame.bytes /= 2);
    (record.last.freezes, record.last.frozen_s) = (3, 0.95);
    let job = job(Place::Egress, 12, Load::Downloads, "confucius");
    let figures = record.measure(&job).unwrap();
    for (metric, expected) in [
        (metric::FREEZES, 2.0),
        (metric::FROZEN, 750.0),
        (metric::FRAME_DELAY_P50, 0.0),
        (metric::FRAME_DELAY_MAX, 120.0),
        (metric::CALL_RATE_BEFORE, 4.0),
        (metric::CALL_RATE, 4.0),
        (metric::CALL_RATE_AFTER, 2.0),
        (metric::GOODPUT, 6.4),
        (metric::RESERVE_USED, 100.0 * 4.168 / 6.0),
    ] {
        let found = figures.get(metric).unwrap();
        assert!((found - expected).abs() < 1e-6, "{}: {found}", metric.key);
    }
}

#[test]
fn a_call_that_fits_must_keep_its_timing_and_its_bitrate() {
    assert_eq!(missed(12, |r| r.frames[100].arrival_ms += 80.0), [""; 0]);
    assert_misses(12, "frame delay", |r| r.frames[100].arrival_ms += 81.0);
    assert_misses(12, "freezes", |r| r.last.freezes += 1);
    let thin = |frames: &mut [Frame]| frames.iter_mut().for_each(|frame| frame.bytes = 17_900);
    assert_misses(12, "call bitrate 3.58", |r| thin(&mut r.frames[75..150]));
    assert_misses(12, "bitrate after 3.58", |r| thin(&mut r.frames[150..]));
}

#[test]
fn a_call_that_does_not_fit_must_keep_most_of_the_reserve() {
    // The reserve is 3 Mbit/s, so 80% of it is 900,000 bytes during the load, with 63,000 of headers.
    let carry = |bytes: f64| move |r: &mut Record| r.ended.udp_bytes = r.started.udp_bytes + bytes;
    assert_eq!(missed(6, carry(838_000.0)), [""; 0]);
    assert_misses(6, "reserve", carry(836_000.0));
    assert_eq!(missed(6, |r| r.frames[100].arrival_ms += 140.0), [""; 0]);
    assert_misses(6, "freezes", |r| r.last.freezes += 1);
}

#[test]
fn only_a_bad_call_with_no_load_takes_the_verdict_away() {
    let doubt = |load, harm: fn(&mut Record)| verdict::doubt(&results(12, load, harm).0);
    assert_eq!(doubt(Load::Page, |r| r.last.freezes += 1), None);
    let frozen = doubt(Load::None, |r| r.last.freezes += 1);
    assert!(frozen.unwrap().contains("too busy"));
    assert!(doubt(Load::None, |r| r.frames.clear()).is_some());
}

#[test]
fn only_a_working_peers_failed_call_counts_as_missing() {
    for load in [Load::None, Load::Page] {
        let (mut results, _) = results(12, load, |r| r.frames.clear());
        let ours = results.runs.clone();
        let under = |qdisc: &str, run: &Run| Run {
            qdisc: qdisc.into(),
            ..run.clone()
        };
        let failed = ours.iter().find(|run| run.failure().is_some()).unwrap();
        results
            .runs
            .extend(ours.iter().map(|run| under("cake", run)));
        results.runs.push(under("typo", failed));

        let missing = verdict::take_missing(&mut results);
        assert!(matches!(&missing[..], [one] if one.met.is_none() && one.text.starts_with("cake")));
        let failed = results.runs.iter().filter(|run| run.failure().is_some());
        assert!(failed.map(|run| &run.qdisc).eq(["confucius", "typo"]));
    }
}

#[test]
fn the_reserve_follows_the_shaper_and_the_option() {
    let reserve = |place, qdisc| job(place, 10, Load::Page, qdisc).reserve();
    assert_eq!(reserve(Place::Egress, "confucius"), Some(5e6));
    assert_eq!(reserve(Place::Ingress, "confucius"), Some(4.5e6));
    assert_eq!(reserve(Place::Egress, "confucius reserve 70"), Some(7e6));
    assert_eq!(reserve(Place::Egress, "cake"), None);
}

#[test]
fn ingress_is_shaped_to_nine_tenths() {
    assert_eq!(
        router::qdisc_commands(&job(Place::Ingress, 12, Load::Page, "cake"), "ifb"),
        ["qdisc replace dev ifb root handle 10: cake ingress bandwidth 10800000bit"]
    );
}

#[test]
fn htb_can_make_up_for_late_timers() {
    let commands = router::qdisc_commands(&job(Place::Egress, 12, Load::Page, "fq_codel"), "down");
    assert!(commands[1].contains("burst 22500 cburst 22500"));
}

#[test]
fn every_qdisc_first_has_a_call_with_no_load() {
    assert_eq!(planned(&[]).unwrap().len(), 30);
    let flags = "--qdisc cake,cake --place ingress --rate 8,8 --load page,none,page";
    let runs = planned(&Vec::from_iter(flags.split(' '))).unwrap();
    assert_eq!(
        Vec::from_iter(runs.iter().map(|run| run.job.to_string())),
        ["none", "page"].map(|load| format!("cake, ingress, 8 Mbit/s, {load}"))
    );
    assert!(planned(&["--qdisc", " "]).is_err());
    assert!(planned(&["--rate", "4"]).is_err());
}

#[test]
fn the_page_is_as_the_docs_say() {
    let size = |url: &String| url.rsplit('/').next().unwrap().parse::<u64>().unwrap();
    let page = web::page();
    assert_eq!((page.len(), page.iter().map(size).sum()), (73, 2_400_000));
}

#[test]
fn servers_keep_a_connection_until_they_are_dropped() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let stream = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
    let servers = web::Servers::on(listener).unwrap();
    let mut reader = BufReader::new(&stream);
    for (path, status, bytes) in [("300000", "200", 300_000), ("x", "404", 0), ("5", "200", 5)] {
        write!(&stream, "GET /{path} HTTP/1.1\r\nHost: a\r\n\r\n").unwrap();
        let head = reader.by_ref().lines().map(Result::unwrap);
        let head = Vec::from_iter(head.take_while(|line| !line.is_empty()));
        assert!(head[0].contains(status), "{head:?}");
        assert!(
            head.contains(&format!("Content-Length: {bytes}")),
            "{head:?}"
        );
        reader.read_exact(&mut vec![0; bytes]).unwrap();
    }
    drop(servers);
    assert_eq!(reader.read(&mut [0]).unwrap_or(0), 0);
}
