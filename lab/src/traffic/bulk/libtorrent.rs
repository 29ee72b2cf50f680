// SPDX-License-Identifier: GPL-2.0-only
//! The sizes of libtorrent's packets, which are what makes a torrent look like a call.
//!
//! It searches for the path's largest packet by halving, with one probe in each round trip, and
//! never stops. It takes a lost probe for too large, so under an AQM the search begins again and
//! again. It also acknowledges the peer's request for each block with a bare header.

/// The data that a packet of 576 bytes holds, which every path carries.
const LEAST: usize = 528;
const BLOCK: u64 = 16 << 10;

pub struct Libtorrent {
    /// The most data that is known to fit in a packet, and the most that might.
    floor: usize,
    ceiling: usize,
    /// The number and size of the probe that is under way.
    probe: Option<(u32, usize)>,
}

impl Libtorrent {
    pub fn new(ceiling: usize) -> Self {
        Self {
            floor: LEAST.min(ceiling),
            ceiling,
            probe: None,
        }
    }

    /// The bytes of data in packet `number`.
    pub fn next_size(&mut self, number: u32) -> usize {
        match self.probe {
            Some(_) => self.floor,
            None => {
                self.probe
                    .insert((number, self.floor.midpoint(self.ceiling)))
                    .1
            }
        }
    }

    pub fn on_ack(&mut self, number: u32) {
        match self.probe.take_if(|(probe, _)| *probe <= number) {
            Some((probe, size)) if probe == number => self.floor = size,
            Some((_, size)) => self.ceiling = (size - 1).max(LEAST),
            None => {}
        }
        if self.floor > self.ceiling {
            self.floor = LEAST.midpoint(self.ceiling);
        }
    }

    /// Whether a packet of `bytes` completes a block, after so many have been `written`.
    pub fn ends_a_block(written: u64, bytes: usize) -> bool {
        written / BLOCK != (written + bytes as u64) / BLOCK
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The IP lengths are those in a capture of libtorrent 2.0.
    #[test]
    fn a_lost_probe_begins_the_search_again() {
        let mut sizes = Libtorrent::new(1452);
        let mut round = |number, lost: bool| {
            let both = [number, number + 1].map(|number| sizes.next_size(number) + 48);
            sizes.on_ack(number + u32::from(lost));
            both
        };
        (0..20).for_each(|number| _ = round(2 * number, false));
        assert_eq!(round(40, true), [1499, 1499]);
        assert_eq!(round(42, false), [1267, 1037]);
        assert_eq!(round(44, false), [1382, 1267]);
    }
}
