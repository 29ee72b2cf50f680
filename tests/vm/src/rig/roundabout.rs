// SPDX-License-Identifier: GPL-2.0
//! Sends every packet that leaves [`DEV`] through it again, until the qdisc drops it.
//!
//! On the debug kernel, allocating a packet costs ten times as much as sending it.

use super::ns::{DEV, Ns};

const ACTION: &str = "action mirred index 1";

pub struct Roundabout<'a>(&'a Ns);

impl<'a> Roundabout<'a> {
    /// Makes [`DEV`], which the namespace must not have yet.
    pub fn new(ns: &'a Ns) -> Self {
        ns.ip(&format!(
            "link add {DEV} up type veth peer name back; link set back up"
        ));
        // The action is made apart from the filter, so that its count outlives it.
        ns.tc(&format!(
            "actions add action mirred egress redirect index 1 dev {DEV}; \
             qdisc add dev back ingress; filter add dev back ingress matchall {ACTION}"
        ));
        Self(ns)
    }

    /// Packets given back to the qdisc so far.
    pub fn offered(&self) -> u64 {
        let text = self.0.tc(&format!("actions get {ACTION}"));
        let parts: Vec<serde_json::Value> = serde_json::from_str(&text).expect(&text);
        let count = |part: &serde_json::Value| part["actions"][0]["stats"]["packets"].as_u64();
        parts.iter().find_map(count).expect(&text)
    }

    /// Returns how many packets it gave back in all.
    pub fn stop(&self) -> u64 {
        self.0.tc("qdisc del dev back ingress");
        self.offered()
    }
}
