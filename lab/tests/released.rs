// SPDX-License-Identifier: GPL-2.0-only
//! Files of the first release keep opening. `released/README.md` says how each was made.

use std::path::{Path, PathBuf};
use std::process::Command;

use lab::results::{Metric, Results, cost};

/// A file, a qdisc and a metric, and the figure as that release printed it.
const FIGURES: &[(&str, &str, &str, &str)] = &[
    ("run.json", "fq_codel", "stall_ms", "967"),
    ("run.json", "confucius", "load_time_ms", "1778"),
    ("csaqm.json", "csaqm", "dctcp_cubic_ratio", "1.56"),
    ("cost.json", "confucius", "above_pfifo", "594"),
    ("cost.json", "fq_codel", "longest_enqueue", "709"),
    ("tonopah.json", "fq", "accuracy_percent", "95.0"),
    ("tonopah.json", "fq", "later_accuracy_percent", "97.4"),
    ("tonopah.json", "fq", "queueing_mean_ms", "78.9"),
    ("tonopah.json", "fq", "utilisation_percent", "95.9"),
    ("tonopah.json", "pfifo", "first_verdict_s", "0.2"),
    ("tonopah.json", "fq_codel", "change_lag_s", "2.76"),
];

fn fixture(name: &str) -> PathBuf {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/released");
    directory.join(name)
}

/// What the lab prints for a command on a fixture, which must succeed.
fn lab(command: &str, file: &str, flags: &[&str]) -> String {
    let mut lab = Command::new(env!("CARGO_BIN_EXE_lab"));
    let output = lab
        .arg(command)
        .arg(fixture(file))
        .args(flags)
        .output()
        .unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    assert!(output.status.success(), "{file}: {complaint}");
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn scenario_files_plan_as_many_runs_as_they_did() {
    let counts = std::fs::read_to_string(fixture("runs.txt")).unwrap();
    let files = fixture("scenarios").read_dir().unwrap();
    assert_eq!(counts.lines().count(), files.count());
    for (file, count) in counts.lines().map(|line| line.split_once(' ').unwrap()) {
        let list = lab("run", &format!("scenarios/{file}"), &["--dry-run"]);
        assert_eq!(
            list.lines().last().unwrap(),
            format!("{count} runs"),
            "{file}"
        );
    }
}

#[test]
fn the_results_of_every_driver_give_the_figures_that_it_printed() {
    for (file, qdisc, metric, printed) in FIGURES {
        let results = Results::load(&fixture(file)).unwrap();
        let mut runs = results.runs.iter().filter(|run| run.qdisc == *qdisc);
        let figure = runs.find_map(|run| run.get(Metric::named(metric))).unwrap();
        let decimals = printed
            .split_once('.')
            .map_or(0, |(_, digits)| digits.len());
        assert_eq!(format!("{figure:.decimals$}"), *printed, "{file}: {metric}");
    }
}

#[test]
fn each_gives_a_table_and_a_page() {
    let page = tempfile::NamedTempFile::new().unwrap();
    for (file, qdisc, metric, _) in FIGURES {
        let table = lab("report", file, &["--html", page.path().to_str().unwrap()]);
        let title = Metric::named(metric).title;
        assert!(table.contains(qdisc), "{table}");
        assert!(
            std::fs::read_to_string(&page).unwrap().contains(title),
            "{file}: {title}"
        );
    }
}

#[test]
fn cost_prints_the_same_json_for_the_same_figures() {
    let stored = std::fs::read(fixture("cost.json")).unwrap();
    let rows = cost::Rows::of(&Results::load(&fixture("cost.json")).unwrap()).unwrap();
    assert_eq!(
        serde_json::to_value(rows).unwrap(),
        serde_json::from_slice::<serde_json::Value>(&stored).unwrap()
    );
}
