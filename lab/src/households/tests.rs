// SPDX-License-Identifier: GPL-2.0-only

use super::trial::Verdict::{Better, Level, Worse};
use super::*;
use crate::results::{Measurement, Outcome};
use crate::scenario::activity::wire_key;
use crate::scenario::{Inputs, Scenario, Setup};

const SLOW: &str = "link = { rate = '3600kbit', reverse = '1800kbit', before = '4mbit', \
                    uplink = '2mbit', shaper = 'own', options = 'besteffort' }\nwarmup = '0s'\n";

fn home(keys: &str) -> Home {
    let setup: Setup = toml::from_str(&format!("{SLOW}{keys}")).unwrap();
    setup.validate().unwrap();
    Home { number: 1, setup }
}

fn trial<'a>(recordings: &'a Recordings, qdisc: &'a str, repeats: u32) -> Trial<'a> {
    Trial {
        recordings,
        qdisc,
        repeats,
        cake_rates: &[100],
    }
}

fn findings(qdisc: &str, home: Home) -> Vec<Finding> {
    let recordings = Recordings::load(None).unwrap();
    let outcome = trial(&recordings, qdisc, 1).run(&[home], |runs| simulate(runs, None));
    outcome.unwrap().findings
}

#[test]
fn homes_cover_their_ranges_and_come_back_whole_from_their_files() {
    let (recordings, inputs) = (
        Recordings::load(None).unwrap(),
        Inputs::load(&[], &[], None).unwrap(),
    );
    let (mut titles, mut routers) = (indexmap::IndexSet::new(), indexmap::IndexSet::new());
    for number in 1..=200 {
        let setup = draw::home(7, number, draw::Links::Any, &recordings);
        let link = &setup.link;
        let [down, up] = [link.before, link.uplink].map(|rate| rate.on(0.0).unwrap());
        assert!(
            (1e6..=500e6).contains(&down) && down / up < 20.1,
            "{link:?}"
        );
        assert!((5..=600).contains(&link.rtt.0.as_millis()), "{link:?}");
        titles.extend(setup.activity.iter().map(|activity| activity.title()));
        routers.insert((link.ingress, link.nat, link.options.clone()));

        let text = shrink::scenario(&setup, "\"a\"\n", &trial(&recordings, "confucius", 3), None);
        let cases = Scenario::parse(&text.unwrap())
            .unwrap()
            .cases(&inputs)
            .unwrap();
        assert_eq!(
            Vec::from_iter(cases.into_iter().map(|(_, read)| read)),
            [setup]
        );
    }
    assert_eq!((titles.len(), routers.len()), (20, 18), "{titles:?}");
}

#[test]
fn on_an_idle_link_each_activity_has_the_figure_that_the_link_gives() {
    for (keys, range) in [
        ("kind = 'transfer'", 3.0..3.5),
        (
            "kind = 'transfer', direction = 'upload', sender = 'quic-cubic'",
            1.4..1.75,
        ),
        (
            "kind = 'transfer', tunnel = true, sender = 'tcp-bbr'",
            2.7..3.35,
        ),
        (
            "kind = 'torrent', flows = 4, direction = 'upload'",
            1.4..1.75,
        ),
        ("kind = 'video', rate = '1mbit'", 0.95..1.05),
        (
            "kind = 'call', rate = '1mbit', per_second = 60, haste = 20",
            0.0..1.0,
        ),
        (
            "kind = 'live', rate = '1mbit', direction = 'upload'",
            0.0..200.0,
        ),
        ("kind = 'game', name = 'game'", 0.0..1.0),
        // Nearly three times what the link carries, for the 4.96 s that are judged.
        ("kind = 'vr', name = 'vr-10'", 4700.0..4961.0),
        ("kind = 'burst', flows = 10, size = '45kb'", 1000.0..1700.0),
        ("kind = 'ssh'", 40.0..42.0),
        ("kind = 'dns'", 40.0..42.0),
        ("kind = 'connections', per_second = 50", 120.0..125.0),
    ] {
        let home = home(&format!(
            "activity = [{{ start = '1s', length = '6s', {keys} }}]"
        ));
        let [found] = &findings("confucius", home)[..] else {
            panic!("{keys}: a run failed");
        };
        assert!(range.contains(&found.cake), "{keys}: {found:?}");
    }
}

#[test]
fn a_tunnel_is_one_flow_and_nat_hides_its_hosts() {
    let ping = |tunnel| {
        let mut home = home(&format!(
            "activity = [{{ kind = 'ping', tunnel = {tunnel}, length = '5s' }}, \
             {{ kind = 'transfer', sender = 'flood', rate = '104%', tunnel = {tunnel}, length = '5s' }}]"
        ));
        home.setup.link.before = crate::scenario::units::Rate::Bits(1e8);
        findings("confucius", home)[0].cake
    };
    assert!(ping(false) < 45.0 && ping(true) > 60.0);
    for (word, share) in [("nat", 0.45..0.55), ("nonat", 0.1..0.25)] {
        let mut home = home(
            "activity = [{ kind = 'transfer', direction = 'upload', length = '8s' }, \
             { kind = 'transfer', direction = 'upload', length = '8s', host = 2, flows = 5 }]",
        );
        let link = &mut home.setup.link;
        (link.nat, link.options) = (true, format!("dual-srchost {word}"));
        let found = findings("confucius", home);
        assert!(
            share.contains(&(found[0].cake / (found[0].cake + found[1].cake))),
            "{found:?}"
        );
    }
}

#[test]
fn a_providers_link_follows_its_trace_in_both_directions() {
    let mut recordings = Recordings::load(None).unwrap();
    let half = std::time::Duration::from_secs(4);
    let mut link = crate::trace::Trace::from_rates("mine", half, [3_000_000, 1_000_000]);
    link.upload = crate::trace::Trace::from_rates("", half, [400_000, 800_000]).steps;
    link.steps
        .iter_mut()
        .for_each(|step| step.delay_us = Some(70_000));
    recordings.links = vec![link.into()];
    for (keys, range) in [
        (
            "kind = 'transfer', sender = 'flood', rate = '90%'",
            1.8..2.0,
        ),
        (
            "kind = 'transfer', sender = 'flood', rate = '90%', direction = 'upload'",
            0.53..0.61,
        ),
        ("kind = 'ping'", 90.0..95.0),
    ] {
        let mut home = home(&format!("activity = [{{ length = '8s', {keys} }}]"));
        home.setup.link.provider = Some("mine".into());
        let outcome = trial(&recordings, "confucius", 1).run(&[home], |runs| simulate(runs, None));
        let found = &outcome.unwrap().findings[0];
        assert!(range.contains(&found.cake), "{keys}: {found:?}");
    }
}

/// The verdict on a page beside a call, given its time in each run, and what the call keeps under us.
fn verdict(ours: f64, cakes: [f64; 3], call_mbps: f64, limit: f64) -> trial::Verdict {
    let home = home("activity = [{ kind = 'call' }, { kind = 'burst' }]");
    let keys = [wire_key(0), home.setup.activity[1].key(1)];
    let run = |planned: Planned<Job>| {
        let values = match (planned.job.qdisc.as_str(), &planned.job.withheld[..]) {
            ("cake", []) => [1.0, cakes[planned.repeat as usize]],
            ("cake", [(0, 2_000_000)]) => [0.0, limit],
            _ => [call_mbps, ours],
        };
        Ok(Measurement {
            metrics: keys.clone().into_iter().zip(values).collect(),
            ..Measurement::default()
        })
        .map(|measured| Run {
            case: planned.case,
            qdisc: planned.qdisc,
            repeat: planned.repeat,
            outcome: Outcome::Measured(measured),
        })
    };
    let recordings = Recordings::load(None).unwrap();
    let outcome = trial(&recordings, "confucius", 3)
        .run(&[home], |runs| runs.into_iter().map(&run).collect());
    outcome.unwrap().findings[0].verdict
}

#[test]
fn a_loss_lies_beyond_the_margin_the_noise_and_the_limit() {
    assert_eq!(verdict(1270.0, [1000.0; 3], 1.0, 0.0), Level);
    assert_eq!(verdict(1271.0, [1000.0; 3], 1.0, 9000.0), Worse);
    assert_eq!(verdict(780.0, [1000.0; 3], 1.0, 0.0), Better);
    assert_eq!(verdict(1500.0, [900.0, 1400.0, 1000.0], 1.0, 0.0), Level);
    assert_eq!(verdict(2500.0, [1000.0; 3], 2.0, 2000.0), Level);
    assert_eq!(verdict(2600.0, [1000.0; 3], 2.0, 2000.0), Worse);
}

#[test]
fn a_bad_home_shrinks_to_its_victim_and_the_cause() {
    let bad = home(
        "activity = [{ kind = 'dns', host = 3, length = '4s' }, { kind = 'ssh', host = 3, length = '4s' }, \
         { kind = 'transfer', host = 2, length = '4s' }, { kind = 'ping', length = '4s' }, \
         { kind = 'voice', name = 'voice', length = '4s' }]",
    );
    let recordings = Recordings::load(None).unwrap();
    let trial = trial(&recordings, "pfifo", 1);
    let loss = loss_in(&trial, &bad, 4).unwrap().unwrap();
    for (list, verdicts) in [
        ("households: seed 1 home 1.4 ping", &[None][..]),
        ("households: seed 1 home 2.4", &[Some(false)]),
        (
            "households: seed 1 home 1.4\nhouseholds: seed 1 home 1.9",
            &[None, Some(false)],
        ),
    ] {
        let found = checks::expected(&Known::parse(list).unwrap(), 1, std::slice::from_ref(&loss));
        let (_, found) = found.split_last().unwrap();
        assert_eq!(
            Vec::from_iter(found.iter().map(|it| it.met)),
            verdicts,
            "{list}"
        );
    }

    let (small, loss) =
        shrink::shrink(bad, loss, |home, number| loss_in(&trial, home, number)).unwrap();
    let titles = Vec::from_iter(small.setup.activity.iter().map(|activity| activity.title()));
    assert_eq!(
        (titles, loss.activity),
        (vec!["download".into(), "ping".into()], 2)
    );
}

#[test]
fn an_activity_that_cannot_run_as_written_is_refused() {
    for (keys, cause) in [
        ("kind = 'ssh', flows = 2", "ssh takes no flows"),
        ("kind = 'page'", "needs a name"),
        ("kind = 'dns', per_second = 300", "from 1 to 50"),
        ("kind = 'ping', length = '1s'", "longer than"),
        ("kind = 'call', direction = 'upload'", "link.reverse"),
    ] {
        let setup: Setup = toml::from_str(&format!("activity = [{{ {keys} }}]")).unwrap();
        let error = format!("{:#}", setup.validate().unwrap_err());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn cake_is_judged_at_the_rate_that_freezes_calls_least() {
    let recordings = Recordings::load(None).unwrap();
    // At twice its rate the queue is the provider's.
    let keys = "activity = [{ kind = 'call', rate = '1mbit', length = '8s' }, \
                { kind = 'transfer', host = 2, flows = 4, length = '8s' }]";
    let trial = Trial {
        cake_rates: &[200, 100],
        ..trial(&recordings, "confucius", 1)
    };
    let outcome = trial.run(&[home(keys)], |runs| simulate(runs, None));
    let trial::Outcome { runs, findings } = outcome.unwrap();
    let worse = runs.iter().find(|run| run.qdisc == "cake at 200%").unwrap();
    let frozen = worse.measurement().unwrap().metrics["activity_1_frozen_ms"];
    assert!(findings[0].cake + 1000.0 < frozen, "{findings:?} {frozen}");
}
