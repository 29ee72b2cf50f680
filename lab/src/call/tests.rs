// SPDX-License-Identifier: GPL-2.0-only
//! Calls over a model of a link: a FIFO at some rate, and 20 ms each way.

use std::collections::VecDeque;

use super::*;

const ONE_WAY: Duration = Duration::from_millis(20);

struct Seen {
    frames: Vec<Frame>,
    delays: Vec<Option<Duration>>,
}

impl Seen {
    fn mbit(&self, from: usize, to: usize) -> f64 {
        let bytes: u32 = self.frames[from * 30..to * 30]
            .iter()
            .map(|f| f.bytes)
            .sum();
        f64::from(bytes) * 8e-6 / (to - from) as f64
    }

    fn stall_ms(&self, from: usize, to: usize) -> u128 {
        stall(&self.delays[from * 30..to * 30]).as_millis()
    }
}

/// Runs for 21 s. `rate` and `lose` are functions of the second, `lose` of the packet too.
fn call(name: &str, max: f64, rate: fn(u64) -> f64, lose: fn(u64, u32) -> bool) -> Seen {
    let config = Config::new(rate(0) * 0.7, max, 1);
    let controller: Box<dyn Controller> = match name {
        "gcc" => Box::new(Gcc::new(Duration::ZERO, &config)),
        "copa" => Box::new(Copa::new(&config)),
        _ => Box::new(Fixed(max)),
    };
    let mut sender = Sender::new(Duration::ZERO, config, controller);
    let mut receiver = Receiver::new();
    let mut out = VecDeque::<(Duration, [u8; Packet::HEADER])>::new();
    let mut back = VecDeque::<(Duration, Vec<u8>)>::new();
    let mut free = Duration::ZERO;
    for now in (0..21_000).map(Duration::from_millis) {
        for (at, bytes) in out.drain(..out.partition_point(|(at, _)| *at <= now)) {
            receiver.on_packet(at, &Packet::read(&bytes).unwrap());
        }
        while let Some(feedback) = receiver.poll(now) {
            back.push_back((now + ONE_WAY, feedback.to_bytes()));
        }
        for (_, bytes) in back.drain(..back.partition_point(|(at, _)| *at <= now)) {
            sender.on_feedback(now, &Feedback::read(&bytes).unwrap());
        }
        while let Some(packet) = sender.poll(now) {
            if !lose(now.as_secs(), packet.seq) {
                let seconds = f64::from(packet.size) * 8.0 / rate(now.as_secs());
                free = free.max(now) + Duration::from_secs_f64(seconds);
                let mut bytes = [0; Packet::HEADER];
                packet.write(now, &mut bytes);
                out.push_back((free + ONE_WAY, bytes));
            }
        }
    }
    Seen {
        frames: sender.frames().to_vec(),
        delays: delays(sender.frames(), receiver.shown()),
    }
}

#[test]
fn controllers_fill_a_link_without_stalling() {
    for name in ["gcc", "copa"] {
        let seen = call(name, 20e6, |_| 10e6, |_, _| false);
        let mbit = seen.mbit(5, 20);
        assert!((8.0..10.1).contains(&mbit), "{name}: {mbit}");
        assert_eq!(seen.stall_ms(5, 20), 0, "{name}");
    }
}

#[test]
fn a_capped_call_keeps_to_its_cap() {
    for name in ["gcc", "copa", "fixed"] {
        let mbit = call(name, 4e6, |_| 20e6, |_, _| false).mbit(5, 20);
        assert!((3.8..4.05).contains(&mbit), "{name}: {mbit}");
    }
}

#[test]
fn controllers_follow_a_link_that_slows_and_a_fixed_rate_does_not() {
    let slows = |second| if second < 8 { 10e6 } else { 2e6 };
    for name in ["gcc", "copa"] {
        let seen = call(name, 20e6, slows, |_, _| false);
        let mbit = seen.mbit(16, 20);
        assert!((1.2..2.1).contains(&mbit), "{name}: {mbit}");
        assert!(seen.stall_ms(8, 12) > 0, "{name}");
        assert_eq!(seen.stall_ms(16, 20), 0, "{name}");
    }
    let fixed = call("fixed", 4e6, slows, |_, _| false);
    assert_eq!(fixed.stall_ms(16, 20), 3999);
}

#[test]
fn a_lost_packet_costs_its_frame_a_round_trip() {
    let seen = call("fixed", 4e6, |_| 20e6, |_, seq| seq % 200 == 199);
    let worst = seen.delays[..600].iter().map(|d| d.unwrap()).max().unwrap();
    assert!((60..130).contains(&worst.as_millis()), "{worst:?}");
}

#[test]
fn an_outage_is_a_stall_and_a_key_frame_ends_it() {
    let outage = |second, _| (5..8).contains(&second);
    let seen = call("fixed", 4e6, |_| 20e6, outage);
    assert!((2800..3300).contains(&seen.stall_ms(0, 10)));
    assert_eq!(seen.stall_ms(10, 20), 0);
}

#[test]
fn a_frame_that_is_left_out_waits_for_the_next() {
    let ms = Duration::from_millis;
    let frame = |at, number| Frame {
        captured: ms(at),
        number,
        bytes: 1,
    };
    let frames = [frame(0, None), frame(33, Some(0)), frame(66, Some(1))];
    let delays = delays(&frames, &[Some(ms(200))]);
    assert_eq!(delays, [Some(ms(200)), Some(ms(167)), None]);
    assert_eq!(stall(&delays), FRAME_INTERVAL * 2);
}

#[test]
fn a_quiet_call_sends_audio_or_a_packet_a_second_and_wakes_with_a_key_frame() {
    for (audio, expected) in [(true, 150), (false, 3)] {
        let mut config = Config::new(3e6, 3e6, 1);
        let (from, until) = (Duration::from_secs(1), Duration::from_millis(4500));
        config.quiet = Some(Quiet { from, until, audio });
        let mut sender = Sender::new(Duration::ZERO, config, Box::new(Fixed(3e6)));
        let mut sent_in = |times: std::ops::Range<u64>| {
            let mut sent = Vec::new();
            for now in times.map(Duration::from_millis) {
                sent.extend(std::iter::from_fn(|| sender.poll(now)).map(|packet| packet.payload));
            }
            sent
        };
        assert!(sent_in(0..1100).len() > 300);
        assert_eq!(sent_in(1100..4100), vec![Payload::Audio; expected]);
        let woken = sent_in(4100..5500);
        let first = woken.iter().find(|&&payload| payload != Payload::Audio);
        assert!(matches!(first, Some(Payload::Video { key: true, .. })));
        assert!(woken.len() > 300);
        let rested = |frame: &Frame| (from..until).contains(&frame.captured);
        assert!(!sender.frames().iter().any(rested));
    }
}

#[test]
fn a_call_of_equal_packets_sends_one_size_at_its_rate() {
    let config = Config {
        equal_packets: true,
        ..Config::new(4e6, 4e6, 1)
    };
    let mut sender = Sender::new(Duration::ZERO, config, Box::new(Fixed(4e6)));
    let mut sizes = Vec::new();
    for now in (0..10_000).map(Duration::from_millis) {
        sizes.extend(std::iter::from_fn(|| sender.poll(now)).map(|packet| packet.size));
    }
    assert!(sizes.iter().all(|&size| size == config.packet_size));
    let mbit = f64::from(sizes.iter().sum::<u32>()) * 8e-7;
    assert!((3.9..4.1).contains(&mbit), "{mbit}");
}
