// SPDX-License-Identifier: GPL-2.0-only
//! The named experiments: the files of `lab/scenarios/`.

macro_rules! scenarios {
    ($($name:literal)*) => {
        &[$(($name, include_str!(concat!("../../scenarios/", $name, ".toml")))),*]
    };
}

/// Each name with its text, in the order that `list` shows them.
pub const BUILT_IN: &[(&str, &str)] = scenarios! {
    "demo" "quick" "bursts" "filling"
    "pages" "pages-str0m" "traces" "heavy" "other-calls"
    "joining" "waking" "real-calls" "pings" "limit" "loads-alone" "udp-bulk" "mimics"
    "sqm" "queues" "game-stream" "low-priority" "misjudged"
    "posers" "ablation"
    "auto" "auto-steady" "auto-links"
    "shaper" "hosts" "offloads" "changes"
    "rrul" "l4s"
    "paper-pages" "paper-flows" "paper-sizes" "paper-mix" "paper-fairness" "paper-probing"
    "paper-elsewhere" "paper-calls"
    "controllers" "agreement" "selftest" "gcc-pages" "simulation"
};
