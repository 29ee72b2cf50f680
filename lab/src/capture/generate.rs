// SPDX-License-Identifier: GPL-2.0-only
//! Stand-ins for real captures, with the habits that public ones show.

use std::time::Duration;

use super::Capture;

const LENGTH_MS: u64 = 12_000;
const FULL_BYTES: u64 = 1200;

struct Script {
    packets: Vec<(Duration, u8, u16)>,
    random: fastrand::Rng,
}

impl Script {
    /// A picture leaves unpaced, in packets of one size.
    fn picture(&mut self, at_ms: u64, bytes: u64) {
        let count = bytes.div_ceil(FULL_BYTES);
        for index in 0..count {
            let at = Duration::from_micros(at_ms * 1000 + index * 150);
            self.packets.push((at, 0, (bytes / count) as u16));
        }
    }

    fn small_packets(&mut self, flow: u8, every_ms: usize) {
        for at_ms in (0..LENGTH_MS).step_by(every_ms) {
            let at = Duration::from_micros(at_ms * 1000 + self.random.u64(..2000));
            self.packets.push((at, flow, self.random.u16(90..170)));
        }
    }
}

/// A camera at about 2 Mbit/s with a key frame every 3 s. Audio and keep-alives have flows of
/// their own.
fn camera(script: &mut Script) {
    for (number, at_ms) in (0..LENGTH_MS).step_by(33).enumerate() {
        let usual = script.random.u64(5000..11_000);
        script.picture(at_ms, if number % 90 == 0 { 22_000 } else { usual });
    }
    script.small_packets(1, 20);
    script.small_packets(2, 1000);
}

/// A shared screen at about 1 Mbit/s: small changes among many small packets, and now and then
/// a gap that ends in a whole new picture.
fn screen(script: &mut Script) {
    let mut at_ms = 0;
    while at_ms < LENGTH_MS {
        let bytes = script.random.u64(300..4000);
        script.picture(at_ms, bytes);
        for index in 0..script.random.u64(5..25) {
            let at = Duration::from_micros(at_ms * 1000 + index * 1000);
            script.packets.push((at, 0, script.random.u16(85..105)));
        }
        at_ms += 33;
        if script.random.u8(..40) == 0 {
            at_ms += script.random.u64(100..500);
            script.picture(at_ms, 34_000);
        }
    }
}

fn voice(script: &mut Script) {
    script.small_packets(0, 20);
}

/// A telephone's G.711, whose packets all have one size.
fn telephone(script: &mut Script) {
    let times = (0..LENGTH_MS).step_by(20).map(Duration::from_millis);
    script.packets.extend(times.map(|at| (at, 0, 200)));
}

/// A game's server, which sends the state of its world 60 times a second.
fn game(script: &mut Script) {
    for tick in 0..LENGTH_MS * 60 / 1000 {
        let at = Duration::from_micros(tick * 16_667 + script.random.u64(..2000));
        script.packets.push((at, 0, script.random.u16(150..700)));
    }
}

/// A headset's stream: 60 frames a second, each a whole number of equal packets, unpaced.
fn headset(script: &mut Script, mbps: u64) {
    let usual = mbps * 1_000_000 / 8 / 60 / FULL_BYTES;
    for frame in 0..LENGTH_MS * 60 / 1000 {
        for index in 0..script.random.u64(usual * 3 / 4..=usual * 5 / 4) {
            let at = Duration::from_micros(frame * 16_667 + index * 100);
            script.packets.push((at, 0, FULL_BYTES as u16));
        }
    }
}

fn make(name: &str, write: fn(&mut Script)) -> Capture {
    let mut script = Script {
        packets: Vec::new(),
        random: fastrand::Rng::with_seed(1),
    };
    write(&mut script);
    Capture::new(name.into(), script.packets)
}

/// The same calls every time.
pub fn generated() -> Vec<Capture> {
    vec![
        make("camera", camera),
        make("screen", screen),
        make("voice", voice),
    ]
}

/// Those, and what else a home sends in real time.
pub fn generated_for_homes() -> Vec<Capture> {
    let mut captures = generated();
    captures.extend([
        make("voice-g711", telephone),
        make("game", game),
        make("vr-10", |script| headset(script, 10)),
        make("vr-30", |script| headset(script, 30)),
    ]);
    captures
}
