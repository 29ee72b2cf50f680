// SPDX-License-Identifier: GPL-2.0
//! What `tc -s` says of a qdisc and of its flows.

use std::collections::HashMap;

use serde_json::Value;

#[derive(Debug)]
pub struct Stats(pub Value);

impl Stats {
    #[track_caller]
    pub fn parse(json: &str) -> Vec<Self> {
        // Debian 12's tc prints HFSC's options as text, and the length of those of cake_mq.
        let mut json = json.replace("{default 1 }", "{}");
        if let Some((before, rest)) = json.split_once("[Unknown qdisc")
            && let Some((_, after)) = rest.split_once(']')
        {
            json = format!("{before}{after}");
        }
        let list: Vec<Value> =
            serde_json::from_str(&json).unwrap_or_else(|error| panic!("{error} in {json}"));
        list.into_iter().map(Self).collect()
    }

    #[track_caller]
    pub fn get(&self, key: &str) -> u64 {
        self.0[key]
            .as_u64()
            .unwrap_or_else(|| panic!("no number {key} in {}", self.0))
    }

    pub fn options(&self) -> &Value {
        &self.0["options"]
    }

    pub fn class(&self, name: &str) -> Self {
        let classes = self.0["classes"].as_array().expect("no classes");
        Self(
            classes
                .iter()
                .find(|class| class["name"] == name)
                .expect("no such class")
                .clone(),
        )
    }

    pub fn sum_of_classes(&self, key: &str) -> u64 {
        ["new", "q1", "q2", "q3"]
            .iter()
            .map(|name| self.class(name).get(key))
            .sum()
    }

    pub fn moves(&self) -> u64 {
        self.get("promotions") + self.get("demotions") + self.get("queue_moves")
    }

    /// Nothing is queued, and each of the `offered` packets is counted once, as sent or dropped.
    #[track_caller]
    pub fn assert_drained(&self, offered: u64) {
        self.assert_empty();
        let drops = self.get("drops");
        assert_eq!(
            self.get("packets") + drops,
            offered,
            "packets are missing from {}",
            self.0
        );
        let causes: &[&str] = match self.0["kind"].as_str() {
            Some("confucius") => {
                assert_eq!(
                    self.sum_of_classes("drops") + self.get("ack_drops"),
                    drops,
                    "the classes' drops in {}",
                    self.0
                );
                &["overlimit_drops", "aqm_drops", "ack_drops"]
            }
            Some("csaqm") => &["overlimit_drops", "aqm_drops", "pushout_drops"],
            _ => return,
        };
        let by_cause: u64 = causes.iter().map(|cause| self.get(cause)).sum();
        assert_eq!(by_cause, drops, "the causes of drops in {}", self.0);
    }

    #[track_caller]
    pub fn assert_empty(&self) {
        let mut left = vec![self.get("qlen"), self.get("backlog")];
        if self.0["kind"] != "csaqm_marker" {
            left.push(self.get("memory_used"));
        }
        if self.0["kind"] == "confucius" {
            left.push(self.sum_of_classes("backlog"));
            assert_eq!(self.get("repairs"), 0, "the scheduler's lists broke");
        }
        assert!(
            left.iter().all(|&count| count == 0),
            "something is left in {}",
            self.0
        );
    }
}

/// One flow's line of `key value` pairs.
#[derive(Debug)]
pub struct FlowStats(HashMap<String, String>);

impl FlowStats {
    pub fn parse(text: &str) -> Vec<Self> {
        let pairs = |line: &str| {
            let words: Vec<_> = line.split_whitespace().collect();
            words
                .chunks_exact(2)
                .map(|pair| (pair[0].into(), pair[1].into()))
                .collect()
        };
        let lines = text
            .lines()
            .filter(|line| line.trim_start().starts_with("queue "));
        lines.map(|line| Self(pairs(line))).collect()
    }

    pub fn get(&self, key: &str) -> &str {
        self.0.get(key).map_or("", String::as_str)
    }

    #[track_caller]
    pub fn with_dport(flows: Vec<Self>, port: u16) -> Self {
        let all = format!("{flows:?}");
        let found = flows
            .into_iter()
            .find(|flow| flow.get("dport") == port.to_string());
        found.unwrap_or_else(|| panic!("no flow to port {port} in {all}"))
    }
}
