// SPDX-License-Identifier: GPL-2.0-only
//! What is run in each cell of the grid.

use std::fmt;

use serde::{Deserialize, Serialize};

pub const SETS: [&str; 9] = [
    "alone",
    "cross",
    "fq_codel",
    "published",
    "qdiscs",
    "change",
    "delay",
    "compete",
    "upload",
];

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Case {
    pub qdisc: String,
    /// Takes the qdisc's place during the probe.
    pub then: Option<String>,
    /// As `tonopah probe --rule` takes it.
    pub rule: String,
    /// A TCP Reno flow starts before the probe.
    pub cross: bool,
    pub upload: bool,
}

impl Case {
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

    /// The right verdict at the end of the probe.
    pub fn truth(&self) -> bool {
        let last = self.then.as_ref().unwrap_or(&self.qdisc);
        matches!(last.as_str(), "fq" | "fq_codel" | "cake" | "confucius")
    }
}

impl fmt::Display for Case {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.qdisc)?;
        if let Some(then) = &self.then {
            write!(f, " to {then}")?;
        }
        for (applies, words) in [
            (self.cross, ", cross traffic"),
            (self.upload, ", upload"),
            (self.rule == "published", ", published rule"),
            (self.rule == "off", ", plain NewReno"),
        ] {
            f.write_str(if applies { words } else { "" })?;
        }
        Ok(())
    }
}

fn set(name: &str) -> Vec<Case> {
    let (pfifo, fq, fq_codel) = (
        || Case::new("pfifo"),
        || Case::new("fq"),
        || Case::new("fq_codel"),
    );
    match name {
        "alone" => vec![pfifo(), fq()],
        "cross" => vec![pfifo().cross(), fq().cross()],
        "fq_codel" => vec![fq_codel()],
        "published" => [pfifo(), fq(), fq_codel()]
            .map(|case| case.rule("published"))
            .into(),
        "qdiscs" => ["cake", "confucius", "codel", "red", "csaqm"]
            .map(Case::new)
            .into(),
        "change" => vec![pfifo().then("fq_codel"), fq_codel().then("pfifo")],
        "delay" => vec![fq(), fq().rule("off")],
        "compete" => vec![pfifo().cross(), pfifo().cross().rule("off")],
        _ => ["pfifo", "confucius"]
            .map(|qdisc| Case {
                upload: true,
                ..Case::new(qdisc)
            })
            .into(),
    }
}

/// The cases of these sets, or of all, each once.
pub fn select(sets: &[String]) -> Vec<Case> {
    let chosen = SETS
        .into_iter()
        .filter(|name| sets.is_empty() || sets.iter().any(|set| set == name));
    let mut cases = Vec::new();
    for case in chosen.flat_map(set) {
        if !cases.contains(&case) {
            cases.push(case);
        }
    }
    cases
}
