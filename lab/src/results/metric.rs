// SPDX-License-Identifier: GPL-2.0-only
//! The figures that runs report. A key is part of the stored format and never changes.

/// Which way a figure improves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Better {
    Lower,
    Higher,
    Neither,
}

/// A figure's name in results, and how to show it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Metric<'a> {
    pub key: &'a str,
    pub title: &'a str,
    pub unit: &'a str,
    pub better: Better,
}

impl<'a> Metric<'a> {
    /// The metric stored under `key`. One that is not listed here is shown by its key.
    pub fn named(key: &'a str) -> Self {
        let known = ALL.iter().find(|metric| metric.key == key);
        known.copied().unwrap_or(Self {
            key,
            title: key,
            unit: "",
            better: Better::Neither,
        })
    }

    /// The title with its unit, for an axis or a column.
    pub fn label(&self) -> String {
        match self.unit {
            "" => self.title.into(),
            unit => format!("{} ({unit})", self.title),
        }
    }
}

macro_rules! metrics {
    ($($(#[$doc:meta])* $name:ident = $key:literal, $title:literal, $unit:literal, $better:ident;)*) => {
        $($(#[$doc])* pub const $name: Metric = Metric {
            key: $key,
            title: $title,
            unit: $unit,
            better: Better::$better,
        };)*
        /// Every known metric, in the order that reports show them.
        pub const ALL: &[Metric] = &[$($name),*];
    };
}

metrics! {
    /// The share of a probe's time in which Tonopah's verdict was right.
    ACCURACY = "accuracy_percent", "accuracy", "%", Higher;
    LATER_ACCURACY = "later_accuracy_percent", "accuracy from the first verdict on", "%", Higher;
    FIRST_VERDICT = "first_verdict_s", "time to the first verdict", "s", Lower;
    /// 1 if the probe did not end with the right verdict.
    WRONG_VERDICT = "wrong_final_verdict", "wrong final verdict", "", Lower;
    CHANGE_LAG = "change_lag_s", "time to follow a change", "s", Lower;
    /// 1 if the verdict did not follow a change of qdisc.
    MISSED_CHANGE = "missed_change", "change not followed", "", Lower;
    RENO_SHARE = "reno_share_percent", "share against TCP Reno", "%", Neither;
    /// One enqueue and one dequeue, less pfifo's.
    ABOVE_PFIFO = "above_pfifo", "cost above pfifo", "instructions", Lower;
    /// The whole path, from pktgen to the device.
    PER_PACKET = "per_packet", "cost of the path", "instructions", Lower;
    LONGEST_ENQUEUE = "longest_enqueue", "longest enqueue", "instructions", Lower;
    LONGEST_DEQUEUE = "longest_dequeue", "longest dequeue", "instructions", Lower;
    /// The cache lines of 64 bytes that one enqueue and one dequeue touch.
    DATA_LINES = "data_lines", "data touched", "cache lines", Lower;
    CODE_LINES = "code_lines", "code touched", "cache lines", Lower;
    /// As Chromium counts them: a gap between frames of three times the usual, and 150 ms more.
    FREEZES = "freezes", "freezes", "", Lower;
    FROZEN = "frozen_ms", "time frozen", "ms", Lower;
    /// Time during which frames arrived more than 190 ms after capture.
    STALL = "stall_ms", "stall", "ms", Lower;
    /// The stall, less that of the same call on the same link without the page.
    ADDED_STALL = "added_stall_ms", "added stall", "ms", Lower;
    /// It ends at the page's last byte.
    LOAD_TIME = "load_time_ms", "page load", "ms", Lower;
    /// The mean and the longest time for one request, without the server's.
    OBJECT_WAIT = "object_wait_ms", "wait per object", "ms", Lower;
    OBJECT_WAIT_MAX = "object_wait_max_ms", "longest object", "ms", Lower;
    /// The call's bitrate while the competing traffic runs.
    CALL_RATE = "call_mbps", "call bitrate", "Mbit/s", Higher;
    CALL_RATE_BEFORE = "call_before_mbps", "call bitrate before", "Mbit/s", Neither;
    CALL_RATE_AFTER = "call_after_mbps", "call bitrate after", "Mbit/s", Higher;
    /// The call's rate with its headers during the load, over the reserve of Confucius.
    RESERVE_USED = "reserve_used_percent", "use of the reserve", "%", Neither;
    FRAME_DELAY_P50 = "frame_delay_p50_ms", "frame delay p50", "ms", Lower;
    FRAME_DELAY_P95 = "frame_delay_p95_ms", "frame delay p95", "ms", Lower;
    FRAME_DELAY_P99 = "frame_delay_p99_ms", "frame delay p99", "ms", Lower;
    FRAME_DELAY_MAX = "frame_delay_max_ms", "frame delay max", "ms", Lower;
    /// Time during which a call sent packets that queued for more than 150 ms.
    CALL_LATE = "call_late_ms", "call late", "ms", Lower;
    CALL_LOSS = "call_loss_percent", "call loss", "%", Lower;
    /// Those packets, and the lost ones.
    CALL_LATE_PACKETS = "call_late_packets", "call packets lost or late", "", Lower;
    CALL_QUEUEING_MAX = "call_queueing_max_ms", "call queueing max", "ms", Lower;
    /// What all calls take of the link while the competing traffic runs.
    CALL_WIRE_RATE = "call_wire_mbps", "calls on the wire", "Mbit/s", Neither;
    /// The same load under cake with no call, on a link smaller by `CALL_WIRE_RATE`.
    LIMIT_LOAD_TIME = "limit_load_time_ms", "load at the limit", "ms", Neither;
    LIMIT_OBJECT_WAIT = "limit_object_wait_ms", "wait at the limit", "ms", Neither;
    /// The whole round trip.
    PING_P50 = "ping_p50_ms", "ping p50", "ms", Lower;
    PING_P99 = "ping_p99_ms", "ping p99", "ms", Lower;
    PING_MAX = "ping_max_ms", "ping max", "ms", Lower;
    PING_LOSS = "ping_loss_percent", "ping loss", "%", Lower;
    AUDIO_DELAY_P99 = "audio_delay_p99_ms", "audio delay p99", "ms", Lower;
    /// Queueing alone.
    SPARSE_DELAY_P50 = "sparse_delay_p50_ms", "sparse delay p50", "ms", Lower;
    SPARSE_DELAY_P99 = "sparse_delay_p99_ms", "sparse delay p99", "ms", Lower;
    SPARSE_LOSS = "sparse_loss_percent", "sparse loss", "%", Lower;
    /// What irtt makes of the delay that sparse flows see.
    IRTT_DELAY_P50 = "irtt_delay_p50_ms", "irtt delay p50", "ms", Lower;
    UTILISATION = "utilisation_percent", "utilisation", "%", Higher;
    /// The same for the way back.
    REVERSE_UTILISATION = "reverse_utilisation_percent", "reverse utilisation", "%", Higher;
    /// The long downloads' rate, together.
    GOODPUT = "goodput_mbps", "goodput", "Mbit/s", Higher;
    /// 1 for equal rates, and 1/n if one of n flows takes everything.
    JAIN = "jain", "Jain's index", "", Higher;
    /// The long downloads' round trip, less the path's own.
    BULK_QUEUEING_P50 = "bulk_queueing_p50_ms", "bulk queueing p50", "ms", Lower;
    BULK_QUEUEING_P99 = "bulk_queueing_p99_ms", "bulk queueing p99", "ms", Lower;
    /// The same for the long flows that go the other way.
    REVERSE_GOODPUT = "reverse_goodput_mbps", "reverse goodput", "Mbit/s", Higher;
    REVERSE_QUEUEING_P50 = "reverse_queueing_p50_ms", "reverse queueing p50", "ms", Lower;
    REVERSE_QUEUEING_P99 = "reverse_queueing_p99_ms", "reverse queueing p99", "ms", Lower;
    /// Round trips a minute: the mean of those on new connections and inside the loaded ones.
    RESPONSIVENESS = "responsiveness_rpm", "responsiveness", "rpm", Higher;
    LOADED_RESPONSIVENESS = "loaded_responsiveness_rpm", "loaded responsiveness", "rpm", Higher;
    /// An L4S sender's goodput, its part of all long flows' goodput, and its packets' queueing.
    SCALABLE_RATE = "scalable_mbps", "L4S goodput", "Mbit/s", Higher;
    SCALABLE_SHARE = "scalable_share_percent", "L4S share", "%", Neither;
    SCALABLE_QUEUEING_P50 = "scalable_queueing_p50_ms", "L4S queueing p50", "ms", Lower;
    SCALABLE_QUEUEING_P99 = "scalable_queueing_p99_ms", "L4S queueing p99", "ms", Lower;
    /// The rate of a live upload or of a video being watched.
    STREAM_RATE = "stream_mbps", "stream rate", "Mbit/s", Higher;
    /// The time that a video's segment takes to fetch.
    SEGMENT_TIME = "segment_ms", "video segment", "ms", Lower;
    /// The rate of a sender that tries to take more than its share.
    CHEAT_RATE = "cheat_mbps", "cheater's rate", "Mbit/s", Lower;
    /// The rate of transfers that might be taken for calls, together.
    BULK_RATE = "bulk_mbps", "bulk rate", "Mbit/s", Neither;
    /// The part of all goodput that reaches the host with the fewest flows.
    HOST_SHARE = "host_share_percent", "light host's share", "%", Neither;
    WIRE_RATE = "wire_mbps", "rate on the wire", "Mbit/s", Neither;
    /// How far the group that is furthest from its policy's share is from it.
    SHARE_ERROR = "share_error_percent", "off its share", "%", Lower;
    /// The larger of DCTCP's and Cubic's rate for one subscriber, over the smaller.
    BALANCE = "dctcp_cubic_ratio", "DCTCP against Cubic", "×", Lower;
    /// An unresponsive sender's rate, over its policy's share.
    FLOOD_SHARE = "flood_share_ratio", "flood over its share", "×", Lower;
    QUEUEING_MEAN = "queueing_mean_ms", "mean queueing", "ms", Lower;
    QUEUEING_MAX = "queueing_max_ms", "longest queueing", "ms", Lower;
    VOICE_LOST = "voice_lost", "voice packets lost", "", Lower;
    RESENT = "tcp_resent", "TCP segments resent", "", Lower;
    TCP_TIMEOUTS = "tcp_timeouts", "TCP timeouts", "", Lower;
    DROPS = "drops", "drops", "", Neither;
}
