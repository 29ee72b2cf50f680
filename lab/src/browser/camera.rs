// SPDX-License-Identifier: GPL-2.0-only
//! What the sender's camera shows: moving stripes under grain.
//!
//! A small picture keeps the encoder cheap enough for two cores. The grain lets it spend 4 Mbit/s all
//! the same, and is faint enough to be smoothed away when the call must make do with less.

const WIDTH: usize = 480;
const HEIGHT: usize = 270;
const FRAMES_PER_SECOND: usize = 30;
/// Chromium plays the film in a loop. The stripes move by one period in this many frames.
const FRAMES: usize = 60;
const STRIPE_PERIOD: usize = 120;
/// The grain's range, in levels of brightness.
const GRAIN: u8 = 24;
const DARKEST: u8 = 60;
const NO_COLOUR: u8 = 128;

/// The film, as a YUV4MPEG2 file.
pub fn film() -> Vec<u8> {
    let mut random = fastrand::Rng::with_seed(1);
    let header = format!("YUV4MPEG2 W{WIDTH} H{HEIGHT} F{FRAMES_PER_SECOND}:1 Ip A1:1 C420\n");
    let mut film = header.into_bytes();
    for frame in 0..FRAMES {
        film.extend(b"FRAME\n");
        let shift = frame * STRIPE_PERIOD / FRAMES;
        film.extend((0..WIDTH * HEIGHT).map(|pixel| {
            let phase = (pixel % WIDTH + pixel / WIDTH + shift) % STRIPE_PERIOD;
            DARKEST + phase.min(STRIPE_PERIOD - phase) as u8 + random.u8(..GRAIN)
        }));
        film.resize(film.len() + WIDTH * HEIGHT / 2, NO_COLOUR);
    }
    film
}
