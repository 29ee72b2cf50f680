// SPDX-License-Identifier: GPL-2.0-only
//! What the lab says of an experiment: its last line, its exit status and its report's heading.

use std::fs;
use std::process::Command;

const SCENARIO: &str = r#"
version = 1
description = "A call at 2 Mbit/s"
qdiscs = ["confucius"]
warmup = "1s"
duration = "1s"
link.rate = "2mbit"
call.controller = "fixed"
check = [
    { metric = "call_mbps", at_least = 0.5 },
    { metric = "call_mbps", at_least = "1x" },
]
"#;

/// The last line, the exit status and the report.
fn simulate(flags: &[&str]) -> (String, i32, String) {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("mine.toml"), SCENARIO).unwrap();
    let flow = String::from_iter((0..200).map(|n| format!("{} 0 udp 1200\n", n * 10_000)));
    fs::write(directory.path().join("zoom.flow"), flow).unwrap();
    let output = Command::new(env!("CARGO_BIN_EXE_lab"))
        .current_dir(&directory)
        .args(["run", "mine.toml", "--simulate", "--out", "."])
        .args(flags)
        .output()
        .unwrap();
    let printed = String::from_utf8_lossy(&output.stdout);
    let last = printed.lines().last();
    let last = last.unwrap_or_else(|| panic!("{output:?}")).to_owned();
    let report = fs::read_to_string(directory.path().join("report.html")).unwrap();
    (last, output.status.code().unwrap(), report)
}

#[test]
fn a_skipped_check_counts_as_skipped_and_a_missed_one_or_a_failed_run_as_failed() {
    for (flags, counts, status) in [
        (&[][..], "1 passed, 0 failed, 1 skipped", 0),
        (&["--qdisc=cake"], "0 passed, 0 failed, 2 skipped", 0),
        (
            &["--set=call.cap=200kbit"],
            "0 passed, 1 failed, 1 skipped",
            1,
        ),
        (
            &["--qdisc=confucius,nosuch"],
            "1 passed, 1 failed, 1 skipped",
            1,
        ),
    ] {
        let (last, code, _) = simulate(flags);
        assert_eq!((&*last, code), (counts, status), "{flags:?}");
    }
}

#[test]
fn the_heading_names_what_was_run() {
    for (flag, heading) in [
        ("--watch", "A call at 2 Mbit/s"),
        (
            "--set=link.rate=3mbit",
            "The scenario mine.toml with link.rate=3mbit",
        ),
        (
            "--call=zoom.flow",
            "The scenario mine.toml with the call in zoom.flow",
        ),
    ] {
        let report = simulate(&[flag]).2;
        assert!(report.contains(&format!("<p>{heading}</p>")), "{flag}");
    }
}
