// SPDX-License-Identifier: GPL-2.0-only

use super::units::Rate;
use super::*;
use crate::results::{Measurement, Outcome, Results, Run};

fn inputs() -> Inputs {
    Inputs::load(&[], &[], None).unwrap()
}

fn scenario(text: &str) -> Result<Scenario> {
    Scenario::parse(&format!("version = 1\n{text}"))
}

fn labels(scenario: &Scenario) -> Vec<String> {
    let cases = scenario.cases(&inputs()).unwrap();
    cases.iter().map(|(case, _)| case.to_string()).collect()
}

#[test]
fn every_named_experiment_expands_and_its_checks_name_its_labels() {
    let (inputs, files) = (inputs(), concat!(env!("CARGO_MANIFEST_DIR"), "/scenarios"));
    assert_eq!(BUILT_IN.len(), std::fs::read_dir(files).unwrap().count());
    for (name, _) in BUILT_IN {
        let scenario = Scenario::find(name).unwrap();
        let cases = scenario.cases(&inputs).unwrap();
        assert!(!scenario.description.is_empty(), "{name}");
        scenario.check_labels(&cases).unwrap();
    }
}

#[test]
fn lists_multiply_in_the_order_written() {
    let text = "link.rate = ['500kbit', '20Mbit']\n[burst]\nflows = [1, 2]\nsize = '2mb'";
    assert_eq!(
        labels(&scenario(text).unwrap()),
        [
            "rate=0.5 Mbit/s flows=1",
            "rate=0.5 Mbit/s flows=2",
            "rate=20 Mbit/s flows=1",
            "rate=20 Mbit/s flows=2"
        ]
    );
}

#[test]
fn a_case_lies_over_the_common_keys_and_an_override_over_both() {
    let text = "call = { controller = 'copa', cap = '50%' }\n\
                [[case]]\nname = 'a'\n[[case]]\nname = 'b'\ncall.cap = '1mbit'\nlink.mtu = 576";
    let mut scenario = scenario(text).unwrap();
    scenario.set("link.mtu=1492").unwrap();
    let cases = scenario.cases(&inputs()).unwrap();
    let [(_, a), (case, b)] = &cases[..] else {
        panic!("{cases:?}");
    };
    assert_eq!(case.to_string(), "case=b mtu=1492");
    assert_eq!(a.call[0].cap, Rate::Share(0.5));
    assert_eq!(b.call[0].cap, Rate::Bits(1e6));
    assert_eq!(b.call[0].controller, setup::Controller::Copa);
    let sent: Setup = serde_json::from_str(&serde_json::to_string(b).unwrap()).unwrap();
    assert_eq!(&sent, b);
}

#[test]
fn mistakes_are_named() {
    let huge = format!("[{}]", "1,".repeat(400));
    let huge = format!("burst.flows = {huge}\nburst.host = {huge}");
    for (text, cause) in [
        ("", "no traffic"),
        ("[call]\ncontroler = 'gcc'", "controler"),
        ("[call]\ncontroller = 'reno'", "reno"),
        ("[call]\n[link]\nrate = '20mbps'", "20mbps"),
        ("[call]\n[link]\nrate = '0mbit'", "not a rate"),
        ("[call]\n[link]\nrate = '50%'", "link.rate"),
        ("[call]\n[link]\nrtt = '-1ms'", "not a time"),
        ("[call]\n[link]\nrtt = []", "empty"),
        ("[call]\n[link]\nmtu = 100", "link.mtu"),
        ("[page]\n[burst]", "exclude"),
        ("[poser]\nhop = '0s'", "poser.hop"),
        ("[call]\nquiet = 'audio'", "call.lead"),
        ("[call]\npause = '1s'", "call.quiet"),
        ("[call]\ncapture = 'voice'\ncap = '1mbit'", "excludes"),
        ("[bulk]\nsender = 'flood'", "bulk.rate"),
        ("against_limit = true\n[burst]", "needs a call"),
        ("repeats = 0\n[call]", "repeats"),
        ("[call]\n[link]\nqueues = 4", "link.queues"),
        ("show = ['activity_1_stall']\n[call]", "no metric is named"),
        ("[call]\n[[case]]", "needs a name"),
        ("[call]\n[[check]]\nmetric = 'stall'", "stall_ms"),
        ("[call]\n[[check]]\nmetric = 'jain'", "at_most"),
        (
            "[call]\n[[check]]\nmetric = 'jain'\nat_most = 1\nwhere.case = 'x'",
            "no case has case=x",
        ),
        (&huge, "multiply"),
    ] {
        let error = scenario(text).and_then(|s| s.check_labels(&s.cases(&inputs())?));
        let error = format!("{:#}", error.unwrap_err());
        assert!(error.contains(cause), "{text}: {error}");
    }
    for text in ["[call]", "version = 2\n[call]"] {
        let error = Scenario::parse(text).unwrap_err().to_string();
        assert!(error.contains("version"), "{error}");
    }
    let error = Scenario::parse("version = \"1\"\n[call]").unwrap_err();
    assert!(error.to_string().contains("without quotes"), "{error}");
}

#[test]
fn a_users_capture_is_the_first_call_unless_the_scenario_places_it() {
    let directory = tempfile::tempdir().unwrap();
    std::fs::write(directory.path().join("mine.flow"), "0 0 udp 99\n").unwrap();
    std::fs::write(directory.path().join("SOURCES.tsv"), "notes").unwrap();
    let paths = [directory.path().into()];
    let inputs = inputs().with_captures(&paths, None).unwrap();
    for (text, expected) in [
        (
            "[[call]]\ncontroller = ['copa', 'gcc']\n[[call]]",
            [true, false],
        ),
        ("[[call]]\n[[call]]\ncapture = 'all'", [false, true]),
    ] {
        let cases = scenario(text).unwrap().cases(&inputs).unwrap();
        let [(case, setup)] = &cases[..] else {
            panic!("{cases:?}");
        };
        assert_eq!(case.to_string(), "capture=mine");
        assert_eq!([0, 1].map(|n| setup.call[n].capture.is_some()), expected);
        assert_eq!(inputs.captures_of(setup).unwrap()[0].packets.len(), 1);
    }
}

#[test]
fn no_break_spaces_count_as_spaces() {
    assert_eq!(
        scenario("repeats\u{a0}=\u{a0}3\n[call]").unwrap().repeats,
        3
    );
}

#[test]
fn a_sample_uses_every_value_evenly() {
    let cases = Scenario::find("pages").unwrap().cases(&inputs()).unwrap();
    let picked = sample(cases.clone(), 12);
    assert_eq!(picked, sample(cases, 12));
    for (label, values) in [("page", 12), ("rate", 3), ("controller", 3), ("cap", 2)] {
        for (case, _) in &picked {
            let alike = picked
                .iter()
                .filter(|(c, _)| c.get(label) == case.get(label));
            assert_eq!(alike.count(), 12 / values, "{label}");
        }
    }
}

#[test]
fn the_halves_share_nothing_and_leave_nothing_out() {
    let names = |half| -> Vec<String> {
        let pages = Inputs::load(&[], &[], half).unwrap().pages;
        pages.iter().map(|page| page.name.clone()).collect()
    };
    let (tune, check) = (names(Some(Half::Tune)), names(Some(Half::Check)));
    assert!(tune.iter().all(|name| !check.contains(name)));
    assert_eq!(tune.len() + check.len(), names(None).len());
}

/// Judges one check on stalls: for each qdisc, one for each page, none being a failed run.
fn judge(check: &str, stalls: &[(&str, [Option<f64>; 2])]) -> Vec<Option<bool>> {
    let mut results = Results::new("test", "");
    for (qdisc, stalls) in stalls {
        for (page, stall) in stalls.iter().enumerate() {
            let measured = stall.map(|stall| {
                let mut measurement = Measurement::default();
                measurement.set(metric::STALL, stall);
                Outcome::Measured(measurement)
            });
            results.runs.push(Run {
                case: Case::default().with("page", page),
                qdisc: qdisc.to_string(),
                repeat: 0,
                outcome: measured.unwrap_or(Outcome::Failed("broke".into())),
            });
        }
    }
    let scenario = scenario(&format!("[[check]]\nmetric = 'stall_ms'\n{check}")).unwrap();
    let verdicts = scenario.checks[0].judge(&results);
    verdicts.iter().map(|verdict| verdict.met).collect()
}

#[test]
fn checks_compare_with_the_better_peer() {
    let runs = [
        ("confucius", [Some(0.0), Some(100.0)]),
        ("fq_codel", [Some(900.0), Some(1100.0)]),
        ("cake", [Some(100.0), Some(300.0)]),
    ];
    for (check, met) in [
        ("at_most = '0.25x'", &[true][..]),
        ("at_most = '0.2x'", &[false]),
        ("at_most = '0.2x'\nmargin = 10", &[true]),
        (
            "of = ['fq_codel']\nagainst = ['cake']\nat_most = '5x'\nor_within = 1",
            &[true],
        ),
        (
            "of = ['fq_codel']\nagainst = ['cake']\nat_most = '4x'\nor_within = 800",
            &[true],
        ),
        (
            "of = ['fq_codel']\nagainst = ['cake']\nat_most = '4x'\nor_within = 799",
            &[false],
        ),
        ("at_least = '0.9x'\nor_within = 150", &[true]),
        ("at_least = '0.9x'\nor_within = 149", &[false]),
        ("at_most = '0.2x'\nagainst = ['fq_codel']", &[true]),
        ("at_most = '0.25x'\nby = ['page']", &[true, false]),
        ("at_most = 0\nwhere.page = '0'", &[true]),
        ("at_most = 99\nstatistic = 'max'", &[false]),
        ("at_least = 51\nstatistic = 'zero_percent'", &[false]),
        (
            "of = ['cake']\nat_least = '3x'\nwhere.page = '1'\nversus.page = '0'",
            &[true],
        ),
    ] {
        let met = Vec::from_iter(met.iter().copied().map(Some));
        assert_eq!(judge(check, &runs), met, "{check}");
    }
}

#[test]
fn a_failed_run_misses_a_check_and_a_missing_peer_skips_it() {
    let cake = ("cake", [Some(100.0); 2]);
    let (whole, half) = ([Some(0.0); 2], [Some(0.0), None]);
    let check = "at_most = '1x'";
    assert_eq!(judge(check, &[("confucius", half), cake]), [Some(false)]);
    assert_eq!(judge(check, &[("confucius", whole)]), [None]);
    assert_eq!(judge(check, &[cake]), [None]);
}

#[test]
fn the_tests_run_every_scenario_that_has_checks() {
    let script = include_str!("../../../scripts/test");
    for (name, text) in BUILT_IN {
        let is_run = |line: &str| line.split_whitespace().take(2).eq(["scenario", name]);
        let has_checks = !Scenario::parse(text).unwrap().checks.is_empty();
        assert!(!has_checks || script.lines().any(is_run), "{name}");
    }
}
