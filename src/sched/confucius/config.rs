// SPDX-License-Identifier: GPL-2.0

//! The scheduler's settings.

/// Whose flows are counted together when the link is shared out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FlowMode {
    /// Nobody's: each flow gets an equal share.
    Flows,
    /// Each source's.
    DualSrcHost,
    /// Each destination's.
    DualDstHost,
    /// Those of whichever end has more.
    TripleIsolate,
}

/// What a user can set. The ranges are in `qdisc/uapi.h`, and the caller keeps to them.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Config {
    /// Doublings of a new flow's weight per ms, times 10^8.
    pub lambda: u32,
    /// The time between reclassifications, in µs.
    pub interval_us: u32,
    /// The most packets held.
    pub limit: u32,
    /// The flow table's size, a multiple of 8.
    pub buckets: u32,
    /// The most memory held by packets, in bytes.
    pub memlimit: u32,
    /// Whether the delay guard is on.
    pub guard: bool,
    /// Whether the AQM is on.
    pub aqm: bool,
    /// Whether the AQM marks packets that allow it, instead of dropping them.
    pub ecn: bool,
    /// Fairness between hosts.
    pub flow_mode: FlowMode,
    /// Whether hosts are looked up behind address translation.
    pub nat: bool,
    /// The round trip that the AQM expects, in µs.
    pub rtt_us: u32,
    /// Whether the real bottleneck lies before us.
    pub ingress: bool,
    /// The shaper's bytes per second, or 0 if there is none.
    pub rate: u64,
    /// The percentage of the link that calls may keep.
    pub reserve: u32,
    /// Whether packets of scalable senders (L4S) are marked at a shallow threshold.
    pub l4s: bool,
    /// That threshold, in µs.
    pub ce_threshold_us: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            lambda: 400_000,
            interval_us: 100_000,
            limit: 10_240,
            buckets: 1024,
            memlimit: 8 << 20,
            guard: true,
            aqm: true,
            ecn: true,
            flow_mode: FlowMode::TripleIsolate,
            nat: false,
            rtt_us: 100_000,
            ingress: false,
            rate: 0,
            reserve: 50,
            l4s: true,
            ce_threshold_us: 1000,
        }
    }
}
