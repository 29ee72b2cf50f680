// SPDX-License-Identifier: GPL-2.0-only
//! What the traffic saw, and the figures that follow from it.

mod noticed;

use std::time::Duration;

use super::Visits;
use crate::call::{self, Frame};
use crate::page::Load;
use crate::results::{Measurement, Metric, metric};
use crate::stats;

/// A call's packet that queues for longer is late. With a usual path, its frame then stalls.
const LATE_MS: f64 = 150.0;
/// Ethernet's, which shapers count.
const LINK_HEADER: u32 = 14;
/// Responsiveness leaves out the times above this percentile.
const TRIMMED_PERCENT: f64 = 95.0;

/// The part of a run that counts.
#[derive(Clone, Copy, Debug)]
pub struct Window {
    pub start: Duration,
    /// The end of the load. Rates and sparse flows are measured up to here.
    pub busy_end: Duration,
    /// The end of the call's recovery. Stalls and frame delays are measured up to here.
    pub end: Duration,
}

/// One packet's journey.
#[derive(Clone, Copy, Debug)]
pub struct Probe {
    pub sent: Duration,
    pub arrived: Option<Duration>,
    /// The IP packet's length.
    pub bytes: u32,
}

impl Probe {
    pub fn sent(sent: Duration, bytes: usize) -> Self {
        Self {
            sent,
            arrived: None,
            bytes: bytes as u32,
        }
    }

    /// None if it was lost.
    pub fn delay(&self) -> Option<Duration> {
        Some(self.arrived?.saturating_sub(self.sent))
    }

    /// The number of the frame interval in which it was sent.
    fn interval(&self) -> u128 {
        self.sent.as_nanos() / call::FRAME_INTERVAL.as_nanos()
    }
}

struct Call {
    /// Each with its delay.
    frames: Vec<(Frame, Option<Duration>)>,
    /// Of what was shown, during the load.
    mbps: Option<f64>,
    /// Empty where the transport hides them.
    packets: Vec<Probe>,
}

pub struct Samples {
    window: Window,
    stopped: Duration,
    rtt: Duration,
    calls: Vec<Call>,
    pub load: Option<Load>,
    pub sparse: Vec<Probe>,
    pub audio: Vec<Probe>,
    /// Each arrives when its answer does.
    pub pings: Vec<Probe>,
    /// Each with the time that it was taken.
    pub round_trips: Vec<(Duration, Duration)>,
    pub reverse_round_trips: Vec<(Duration, Duration)>,
    pub scalable_waits: Vec<(Duration, Duration)>,
    pub loaded_requests: Vec<(Duration, Duration)>,
    pub visits: Vec<(Duration, Duration)>,
    pub segments: Vec<(Duration, Duration)>,
    pub iperf3_rate: Option<f64>,
    pub irtt_delays: Vec<Duration>,
}

fn ms(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

impl Samples {
    pub fn new(window: Window, stopped: Duration, rtt: Duration) -> Self {
        Self {
            window,
            stopped,
            rtt,
            calls: Vec::new(),
            load: None,
            sparse: Vec::new(),
            audio: Vec::new(),
            pings: Vec::new(),
            round_trips: Vec::new(),
            reverse_round_trips: Vec::new(),
            scalable_waits: Vec::new(),
            loaded_requests: Vec::new(),
            visits: Vec::new(),
            segments: Vec::new(),
            iperf3_rate: None,
            irtt_delays: Vec::new(),
        }
    }

    /// `shown` is indexed by frame number.
    pub fn add_call(&mut self, frames: &[Frame], shown: &[Option<Duration>], packets: Vec<Probe>) {
        let shown_bytes = |frame: &Frame| {
            let at = frame.number.and_then(|n| *shown.get(n as usize)?);
            at.map_or(0.0, |_| frame.bytes.into())
        };
        let busy = frames.iter().filter(|frame| self.is_busy(frame.captured));
        let per_frame = stats::mean(&Vec::from_iter(busy.map(shown_bytes)));
        self.calls.push(Call {
            frames: Vec::from_iter(frames.iter().copied().zip(call::delays(frames, shown))),
            mbps: per_frame.map(|bytes| bytes * 8e-6 / call::FRAME_INTERVAL.as_secs_f64()),
            packets,
        });
    }

    /// A capture does not tell its frames, so the packets of each frame interval stand for one,
    /// which is as late as the slowest of them.
    pub fn add_captured_call(&mut self, packets: Vec<Probe>) {
        let (mut frames, mut shown) = (Vec::new(), Vec::new());
        for group in packets.chunk_by(|a, b| a.interval() == b.interval()) {
            let captured = group[0].sent;
            frames.push(Frame {
                captured,
                number: Some(shown.len() as u32),
                bytes: group.iter().map(|packet| packet.bytes).sum(),
            });
            let slowest = |at: Duration, packet: &Probe| Some(at.max(captured + packet.delay()?));
            shown.push(group.iter().try_fold(captured, slowest));
        }
        self.calls.push(Call {
            frames: Vec::from_iter(frames.iter().copied().zip(call::delays(&frames, &shown))),
            mbps: Some(self.arriving_mbps(&packets, 0)),
            packets,
        });
    }

    /// The rate at which packets arrived during the load, each with `header` more bytes.
    fn arriving_mbps(&self, packets: &[Probe], header: u32) -> f64 {
        let busy = |packet: &&Probe| packet.arrived.is_some_and(|at| self.is_busy(at));
        let bytes = packets.iter().filter(busy).map(|p| p.bytes + header);
        let seconds = (self.window.busy_end - self.window.start).as_secs_f64();
        bytes.map(u64::from).sum::<u64>() as f64 * 8e-6 / seconds
    }

    /// What began then and never ended took at least until the run stopped.
    pub fn unfinished(&self, began: Duration) -> (Duration, Duration) {
        (began, self.stopped.saturating_sub(began))
    }

    fn queueing_ms(&self, one_way: Duration) -> f64 {
        ms(one_way) - ms(self.rtt / 2)
    }

    /// A frame that never came was delayed at least until the run stopped.
    fn delay_ms(&self, frame: &Frame, delay: Option<Duration>) -> f64 {
        ms(delay.unwrap_or(self.stopped.saturating_sub(frame.captured)))
    }

    /// For each call, every capture time in seconds and its delay in ms.
    pub fn frame_delays(&self) -> impl Iterator<Item = impl Iterator<Item = (f64, f64)>> {
        self.calls.iter().map(move |call| {
            let counted = call
                .frames
                .iter()
                .filter(|(f, ..)| f.captured < self.window.end);
            counted.map(|(f, delay)| (f.captured.as_secs_f64(), self.delay_ms(f, *delay)))
        })
    }

    fn is_busy(&self, at: Duration) -> bool {
        (self.window.start..self.window.busy_end).contains(&at)
    }

    pub fn measure(&self) -> Measurement {
        let mut measurement = Measurement::default();
        let mut set = |metric: Metric, value: Option<f64>| {
            measurement.set(metric, value.unwrap_or(f64::NAN));
        };
        let Window { start, end, .. } = self.window;

        let (mut stalls, mut rates, mut frame_delays) = (Vec::new(), Vec::new(), Vec::new());
        for call in &self.calls {
            let counted = (call.frames.iter()).filter(|(f, _)| (start..end).contains(&f.captured));
            stalls.push(ms(call::stall(&Vec::from_iter(
                counted.clone().map(|f| f.1),
            ))));
            frame_delays.extend(counted.map(|(frame, delay)| self.delay_ms(frame, *delay)));
            rates.extend(call.mbps);
        }
        set(metric::STALL, stats::mean(&stalls));
        set(metric::CALL_RATE, stats::mean(&rates));
        for (metric, percent) in [
            (metric::FRAME_DELAY_P50, 50.0),
            (metric::FRAME_DELAY_P95, 95.0),
            (metric::FRAME_DELAY_P99, 99.0),
            (metric::FRAME_DELAY_MAX, 100.0),
        ] {
            set(metric, stats::percentile(&frame_delays, percent));
        }

        let load = self.load.as_ref();
        set(metric::LOAD_TIME, load.map(|load| ms(load.time)));
        set(metric::OBJECT_WAIT, load.map(|load| ms(load.mean_wait())));
        set(metric::OBJECT_WAIT_MAX, load.map(|l| ms(l.longest_wait())));
        let waits = Vec::from_iter(load.iter().flat_map(|l| &l.waits).map(|&wait| ms(wait)));

        let queueing = |delay| self.queueing_ms(delay);
        let trips = |probes: &[Probe]| -> Vec<Option<f64>> {
            let busy = probes.iter().filter(|probe| self.is_busy(probe.sent));
            Vec::from_iter(busy.map(|p| Some(queueing(p.delay()?))))
        };
        let arrived = |probes| Vec::from_iter(trips(probes).into_iter().flatten());
        let sparse = arrived(&self.sparse);
        set(metric::SPARSE_DELAY_P50, stats::percentile(&sparse, 50.0));
        set(metric::SPARSE_DELAY_P99, stats::percentile(&sparse, 99.0));
        let sent = trips(&self.sparse).len() as f64;
        set(
            metric::SPARSE_LOSS,
            Some(100.0 * (1.0 - sparse.len() as f64 / sent)),
        );
        set(
            metric::AUDIO_DELAY_P99,
            stats::percentile(&arrived(&self.audio), 99.0),
        );
        let irtt = Vec::from_iter(self.irtt_delays.iter().map(|&delay| queueing(delay)));
        set(metric::IRTT_DELAY_P50, stats::percentile(&irtt, 50.0));
        set(metric::GOODPUT, self.iperf3_rate.map(|rate| rate / 1e6));

        set(
            metric::SEGMENT_TIME,
            stats::mean(&self.during(&self.segments)),
        );

        self.measure_call_packets(&mut measurement);
        self.measure_pings(&mut measurement);
        self.measure_long_flows(&mut measurement);
        measurement.set_distribution("frame delay (ms)", &frame_delays);
        measurement.set_distribution("wait per object (ms)", &waits);
        measurement.set_distribution("sparse delay (ms)", &sparse);
        measurement
    }

    fn on_the_wire(&self, call: &Call) -> Option<f64> {
        match call.packets.is_empty() {
            true => call.mbps,
            false => Some(self.arriving_mbps(&call.packets, LINK_HEADER)),
        }
    }

    fn measure_call_packets(&self, measurement: &mut Measurement) {
        let rates = self.calls.iter().filter_map(|call| self.on_the_wire(call));
        let total = rates.reduce(|sum, rate| sum + rate);
        measurement.set(metric::CALL_WIRE_RATE, total.unwrap_or(f64::NAN));

        let (mut sent, mut waits, mut late_times) = (0, Vec::new(), Vec::new());
        let counts = |packet: &&Probe| (self.window.start..self.window.end).contains(&packet.sent);
        for call in self.calls.iter().filter(|call| !call.packets.is_empty()) {
            let mut late_intervals = Vec::new();
            for packet in call.packets.iter().filter(counts) {
                let wait = packet.delay().map(|delay| self.queueing_ms(delay));
                if wait.is_some_and(|wait| wait > LATE_MS) {
                    late_intervals.push(packet.interval());
                }
                sent += 1;
                waits.extend(wait);
            }
            late_intervals.dedup();
            late_times.push(ms(call::FRAME_INTERVAL) * late_intervals.len() as f64);
        }
        if sent == 0 {
            return;
        }
        let lost = sent - waits.len();
        let late = waits.iter().filter(|&&wait| wait > LATE_MS).count();
        for (metric, value) in [
            (metric::CALL_LOSS, Some(100.0 * lost as f64 / sent as f64)),
            (metric::CALL_LATE_PACKETS, Some((lost + late) as f64)),
            (metric::CALL_LATE, stats::mean(&late_times)),
            (metric::CALL_QUEUEING_MAX, stats::percentile(&waits, 100.0)),
        ] {
            measurement.set(metric, value.unwrap_or(f64::NAN));
        }
    }

    /// In ms, those that were taken during the load.
    fn during(&self, samples: &[(Duration, Duration)]) -> Vec<f64> {
        let busy = samples.iter().filter(|(at, _)| self.is_busy(*at));
        busy.map(|&(_, time)| ms(time)).collect()
    }

    fn measure_long_flows(&self, measurement: &mut Measurement) {
        use metric::*;
        for (samples, path, [median, high]) in [
            (
                &self.round_trips,
                self.rtt,
                [BULK_QUEUEING_P50, BULK_QUEUEING_P99],
            ),
            (
                &self.reverse_round_trips,
                self.rtt,
                [REVERSE_QUEUEING_P50, REVERSE_QUEUEING_P99],
            ),
            (
                &self.scalable_waits,
                Duration::ZERO,
                [SCALABLE_QUEUEING_P50, SCALABLE_QUEUEING_P99],
            ),
        ] {
            let times = self.during(samples);
            for (metric, percent) in [(median, 50.0), (high, 99.0)] {
                let time = stats::percentile(&times, percent).unwrap_or(f64::NAN);
                measurement.set(metric, time - ms(path));
            }
        }

        // As in the IETF's draft "Responsiveness under Working Conditions".
        let per_minute = |samples| {
            let mut times = self.during(samples);
            let highest = stats::percentile(&times, TRIMMED_PERCENT).unwrap_or_default();
            times.retain(|&time| time <= highest);
            60_000.0 / stats::mean(&times).unwrap_or(f64::NAN)
        };
        let loaded = per_minute(&self.loaded_requests);
        let fresh = per_minute(&self.visits) * Visits::ROUND_TRIPS;
        measurement.set(LOADED_RESPONSIVENESS, loaded);
        measurement.set(RESPONSIVENESS, (loaded + fresh) / 2.0);
    }

    fn measure_pings(&self, measurement: &mut Measurement) {
        let sent = Vec::from_iter(self.pings.iter().filter(|ping| self.is_busy(ping.sent)));
        let trips = Vec::from_iter(sent.iter().filter_map(|ping| ping.delay()).map(ms));
        for (metric, percent) in [
            (metric::PING_P50, 50.0),
            (metric::PING_P99, 99.0),
            (metric::PING_MAX, 100.0),
        ] {
            let value = stats::percentile(&trips, percent);
            measurement.set(metric, value.unwrap_or(f64::NAN));
        }
        let answered = trips.len() as f64 / sent.len() as f64;
        measurement.set(metric::PING_LOSS, 100.0 * (1.0 - answered));
        measurement.set_distribution("ping (ms)", &trips);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_window_counts() {
        let at = Duration::from_millis;
        let window = Window {
            start: at(1000),
            busy_end: at(2000),
            end: at(3000),
        };
        let mut samples = Samples::new(window, at(3500), at(40));
        let frames = Vec::from_iter((0..105).map(|number| Frame {
            captured: at(1) + call::FRAME_INTERVAL * number,
            number: Some(number),
            bytes: 10_000,
        }));
        // Frames 20 to 35 are late, six of them inside the window, and those from 87 never come.
        let shown = frames[..87].iter().enumerate().map(|(number, frame)| {
            Some(frame.captured + at(if (20..36).contains(&number) { 191 } else { 190 }))
        });
        samples.add_call(&frames, &Vec::from_iter(shown), Vec::new());
        for (sent, arrived) in [(500, None), (1100, Some(1125)), (1200, None), (2500, None)] {
            let (sent, arrived) = (at(sent), arrived.map(at));
            samples.sparse.push(Probe {
                sent,
                arrived,
                bytes: 100,
            });
        }
        let measurement = samples.measure();
        let get = |metric| measurement.get(metric).map(|v| (v * 10.0).round() / 10.0);
        assert_eq!(get(metric::STALL), Some(300.0));
        assert_eq!(get(metric::CALL_RATE), Some(2.4));
        assert_eq!(get(metric::FRAME_DELAY_MAX), Some(599.0));
        assert_eq!(get(metric::SPARSE_DELAY_P50), Some(5.0));
        assert_eq!(get(metric::SPARSE_LOSS), Some(50.0));
        assert_eq!(get(metric::LOAD_TIME), None);
        assert_eq!(get(metric::CALL_LOSS), None);
    }

    #[test]
    fn responsiveness_weighs_new_and_loaded_connections_alike() {
        let at = Duration::from_millis;
        let window = Window {
            start: at(0),
            busy_end: at(1000),
            end: at(1000),
        };
        let mut samples = Samples::new(window, at(1500), at(40));
        samples.visits = vec![(at(1), at(150)); 30];
        samples.loaded_requests = vec![(at(1), at(100)); 30];
        samples.loaded_requests.push(samples.unfinished(at(2)));
        let measurement = samples.measure();
        assert_eq!(measurement.get(metric::LOADED_RESPONSIVENESS), Some(600.0));
        assert_eq!(measurement.get(metric::RESPONSIVENESS), Some(900.0));
    }

    #[test]
    fn a_captured_call_is_judged_by_its_packets() {
        let at = Duration::from_millis;
        let window = Window {
            start: at(1000),
            busy_end: at(2000),
            end: at(3000),
        };
        let mut samples = Samples::new(window, at(3500), at(40));
        // One every 10 ms. In the window, 2 are lost, 10 queue for 200 ms and 10 for 150.
        let packets = (0..340).map(|number| {
            let delay = match number {
                50 | 250 | 251 | 320 => None,
                10..20 | 121..131 => Some(220),
                140..150 => Some(170),
                _ => Some(20),
            };
            let sent = at(number * 10 + 1);
            let arrived = delay.map(|delay| sent + at(delay));
            Probe {
                sent,
                arrived,
                bytes: 1000,
            }
        });
        samples.add_captured_call(packets.collect());
        let measurement = samples.measure();
        let get = |metric| measurement.get(metric).map(|v| (v * 1e3).round() / 1e3);
        assert_eq!(get(metric::CALL_LOSS), Some(1.0));
        assert_eq!(get(metric::CALL_LATE_PACKETS), Some(12.0));
        assert_eq!(get(metric::CALL_QUEUEING_MAX), Some(200.0));
        assert_eq!(get(metric::CALL_LATE), Some(133.333));
        assert_eq!(get(metric::STALL), Some(133.333));
        assert_eq!(get(metric::CALL_RATE), Some(0.8));
        assert_eq!(get(metric::CALL_WIRE_RATE), Some(0.811));
    }
}
