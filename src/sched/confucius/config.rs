// SPDX-License-Identifier: GPL-2.0

//! The scheduler's settings.

use super::diffserv::Diffserv;
use crate::sched::acks::AckFilter;
use crate::sched::arith::{div64, saturate};
use crate::sched::follow::Bounds;
use crate::sched::shaper::Line;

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

/// Whom the guard takes for a call. Only tests force that, to learn what a wrong verdict can do.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdicts {
    /// Those that behave like one.
    #[default]
    Judged,
    /// Every flow.
    All,
    /// No flow.
    None,
    /// Half of the flows, drawn anew each second.
    Random,
}

impl Verdicts {
    /// Whether the flow at an `index` must be taken for a call in this `second`, if that is forced.
    pub(super) fn forced(self, index: usize, second: u32) -> Option<bool> {
        let scramble = |word: u32| (word ^ word >> 15).wrapping_mul(0x9e37_79b1);
        match self {
            Self::Judged => None,
            Self::Random => Some(scramble(scramble(index as u32 ^ second << 16)) >> 31 == 1),
            forced => Some(forced == Self::All),
        }
    }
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
    /// No option sets this.
    pub verdicts: Verdicts,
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
    /// What is shaped for.
    pub line: Line,
    /// The percentage of the link that calls may keep.
    pub reserve: u32,
    /// Whether packets of scalable senders (L4S) are marked at a shallow threshold.
    pub l4s: bool,
    /// That threshold, in µs.
    pub ce_threshold_us: u32,
    /// The tins.
    pub diffserv: Diffserv,
    /// The bits of the firewall's mark that name a tin, from 1.
    pub fwmark: u32,
    /// The ACK filter.
    pub ack_filter: AckFilter,
    /// Whether the shaper's rate follows the link, from `line.rate` on. That takes a `Follower`.
    pub auto: bool,
    /// The same in cake's word, which also says that this is the way down.
    pub autorate: bool,
    /// How far it may go.
    pub bounds: Bounds,
    /// Whether the device's other queues keep to the shaper's rate together with this one.
    pub shared: bool,
    /// Whether to keep the statistics that only cake has.
    pub metered: bool,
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
            verdicts: Verdicts::Judged,
            aqm: true,
            ecn: true,
            flow_mode: FlowMode::TripleIsolate,
            nat: false,
            rtt_us: 100_000,
            line: Line::default(),
            reserve: 50,
            l4s: true,
            ce_threshold_us: 1000,
            diffserv: Diffserv::BestEffort,
            fwmark: 0,
            ack_filter: AckFilter::Off,
            auto: false,
            autorate: false,
            bounds: Bounds::default(),
            shared: false,
            metered: false,
        }
    }
}

impl Config {
    /// Whether the shaper's rate follows the link.
    pub fn follows(&self) -> bool {
        self.auto || self.autorate
    }

    /// Whether it is said to shape the way down.
    pub fn is_download(&self) -> bool {
        self.line.ingress || self.autorate
    }

    /// The bytes that the link carries in the expected round trip, or in 4 s if that is less.
    pub fn bytes_in_flight(&self) -> u64 {
        const SECOND_US: u32 = 1_000_000;
        let rtt_us = self.rtt_us.min(4 * SECOND_US);
        div64(self.line.rate * u64::from(rtt_us), SECOND_US.into())
    }

    /// The default `limit` and `memlimit`. On a fast link they grow to hold one round trip.
    pub fn default_limits(&self) -> (u32, u32) {
        const MOST_MEMORY: u32 = 64 << 20;
        const MEMORY_PER_PACKET: u32 = 2048;
        let least = Self::default();
        let memlimit = saturate(self.bytes_in_flight())
            .min(MOST_MEMORY)
            .max(least.memlimit);
        ((memlimit / MEMORY_PER_PACKET).max(least.limit), memlimit)
    }
}
