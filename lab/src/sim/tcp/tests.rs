// SPDX-License-Identifier: GPL-2.0-only
//! A client and a server, 40 ms apart, on a path that has no queue and loses what it is told to.

use std::collections::VecDeque;

use super::*;

const MSS: u64 = 1448;

fn ms(count: u64) -> Duration {
    Duration::from_millis(count)
}

/// What the path does with a segment of the server's.
enum Fate {
    Carry,
    Lose,
    Mark,
}

struct Pair {
    now: Duration,
    /// The client, then the server.
    ends: [Endpoint; 2],
    under_way: VecDeque<(usize, Segment, bool)>,
    one_way: Duration,
    from_server: Vec<Segment>,
    /// What the server has yet to write, once it is open.
    unwritten: u64,
    received: u64,
    loses_acks: fn(&Segment) -> bool,
}

impl Pair {
    fn fetching(bytes: u64) -> Self {
        let mut ends = [(); 2].map(|()| Endpoint::new("cubic", 1500, true).unwrap());
        ends[0].connect(Duration::ZERO);
        Self {
            now: Duration::ZERO,
            ends,
            under_way: VecDeque::new(),
            one_way: ms(20),
            from_server: Vec::new(),
            unwritten: bytes,
            received: 0,
            loses_acks: |_| false,
        }
    }

    fn run(&mut self, until: Duration, mut fate: impl FnMut(&Segment) -> Fate) {
        while self.now <= until {
            let (now, one_way) = (self.now, self.one_way);
            let arrival = (self.under_way).pop_front_if(|(_, s, _)| s.stamp + one_way <= now);
            if let Some((to, segment, marked)) = &arrival {
                self.ends[*to].on_segment(now, segment, *marked);
            }
            self.received += self.ends[0].read();
            if self.ends[1].is_open() && self.unwritten > 0 {
                let bytes = vec![7; std::mem::take(&mut self.unwritten) as usize];
                self.ends[1].write(now, &bytes, usize::MAX);
            }
            while let Some(segment) = self.ends[0].poll(now) {
                if !(self.loses_acks)(&segment) {
                    self.under_way.push_back((1, segment, false));
                }
            }
            while let Some(segment) = self.ends[1].poll(now) {
                self.from_server.push(segment.clone());
                match fate(&segment) {
                    Fate::Lose => {}
                    fate => (self.under_way).push_back((0, segment, matches!(fate, Fate::Mark))),
                }
            }
            self.now += ms(arrival.is_none().into());
        }
    }

    /// How many segments of data the server sent at each moment, in ms.
    fn flights(&self) -> Vec<(u128, usize)> {
        let data = Vec::from_iter(self.from_server.iter().filter(|s| !s.bytes.is_empty()));
        let flights = data.chunk_by(|a, b| a.stamp == b.stamp);
        flights.map(|f| (f[0].stamp.as_millis(), f.len())).collect()
    }

    fn times_sent(&self, index: u64) -> Vec<u128> {
        let copies = self.from_server.iter().filter(|s| is(s, index));
        copies.map(|segment| segment.stamp.as_millis()).collect()
    }
}

fn is(segment: &Segment, index: u64) -> bool {
    segment.bytes.contains(&(index * MSS))
}

/// Does this to the first transmission of one segment.
fn once(index: u64, fate: Fate) -> impl FnMut(&Segment) -> Fate {
    let mut fate = Some(fate);
    move |segment| fate.take_if(|_| is(segment, index)).unwrap_or(Fate::Carry)
}

#[test]
fn after_the_handshake_it_sends_ten_segments_and_doubles() {
    let mut pair = Pair::fetching(150 * MSS);
    pair.run(ms(300), |_| Fate::Carry);
    let (answer, data) = (&pair.from_server[0], &pair.from_server[1]);
    assert_eq!((answer.flags, answer.size()), (SYN | ACK, 60));
    assert_eq!((data.flags, data.size(), data.head[0]), (ACK, 1500, 7));
    assert_eq!(pair.flights(), [(60, 10), (100, 20), (140, 40), (180, 80)]);
    assert_eq!(pair.received, 150 * MSS);
}

#[test]
fn a_lost_handshake_is_repeated_after_a_second() {
    let mut pair = Pair::fetching(MSS);
    pair.run(ms(1200), |segment| match segment.stamp < ms(1000) {
        true => Fate::Lose,
        false => Fate::Carry,
    });
    assert_eq!(pair.times_sent(0), [1060]);
}

#[test]
fn a_loss_is_repaired_in_one_round_trip_and_slows_the_sender() {
    let mut pair = Pair::fetching(1000 * MSS);
    pair.run(ms(230), once(10, Fate::Lose));
    assert_eq!(pair.times_sent(10), [100, 140]);
    assert_eq!(pair.ends[1].sender().timeouts(), 0);
    // The window was 20, and had grown by the two segments that came before the third.
    let (_, last) = *pair.flights().last().unwrap();
    assert!((14..=17).contains(&last), "{:?}", pair.flights());
}

#[test]
fn a_later_acknowledgement_makes_up_for_a_lost_one() {
    let mut pair = Pair::fetching(1000 * MSS);
    pair.loses_acks = |ack| ack.sack.end == 13 * MSS;
    pair.run(ms(230), once(10, Fate::Lose));
    assert_eq!(pair.times_sent(10), [100, 140]);
    assert_eq!(pair.times_sent(12), [100]);
}

#[test]
fn a_mark_slows_the_sender_and_nothing_is_repeated() {
    let mut pair = Pair::fetching(1000 * MSS);
    pair.run(ms(230), once(10, Fate::Mark));
    assert_eq!(pair.times_sent(10), [100]);
    let (_, last) = *pair.flights().last().unwrap();
    assert!((14..=16).contains(&last), "{:?}", pair.flights());
}

#[test]
fn a_lost_tail_is_probed_for_before_any_timeout() {
    let mut pair = Pair::fetching(10 * MSS);
    let (mut ninth, mut tenth) = (once(8, Fate::Lose), once(9, Fate::Lose));
    pair.run(ms(400), |s| if is(s, 8) { ninth(s) } else { tenth(s) });
    assert_eq!(pair.times_sent(9), [60, 182]);
    assert_eq!(pair.times_sent(8), [60, 222]);
    assert_eq!(pair.received, 10 * MSS);
    assert_eq!(pair.ends[1].sender().timeouts(), 0);
}

#[test]
fn timeouts_back_off() {
    let mut pair = Pair::fetching(10 * MSS);
    pair.run(ms(2000), |segment| match segment.bytes.is_empty() {
        true => Fate::Carry,
        false => Fate::Lose,
    });
    assert_eq!(pair.times_sent(0), [60, 382, 862, 1822]);
}

#[test]
fn a_timeout_that_was_only_a_delay_is_taken_back() {
    let mut pair = Pair::fetching(1000 * MSS);
    pair.run(ms(70), |_| Fate::Carry);
    pair.one_way = ms(400);
    pair.run(ms(450), |_| Fate::Carry);
    pair.one_way = ms(20);
    pair.run(ms(480), |_| Fate::Carry);
    assert_eq!(pair.ends[1].sender().timeouts(), 1);
    assert_eq!(pair.times_sent(5), [60]);
    assert!(pair.flights().last().unwrap().1 >= 20);
}

#[test]
fn after_a_pause_it_begins_with_ten_segments_again() {
    let mut pair = Pair::fetching(150 * MSS);
    pair.run(ms(3000), |_| Fate::Carry);
    pair.unwritten = 100 * MSS;
    pair.run(ms(3010), |_| Fate::Carry);
    assert_eq!(pair.flights().last(), Some(&(3001, 10)));
}

#[test]
fn everything_arrives_whatever_is_lost() {
    for seed in 0..40 {
        let mut random = fastrand::Rng::with_seed(seed);
        let (bytes, loss) = (random.u64(1..200_000), random.f64() / 4.0);
        let mut pair = Pair::fetching(bytes);
        while pair.received < bytes {
            assert!(pair.now < ms(120_000), "seed {seed} is stuck");
            pair.run(pair.now + ms(500), |_| match random.f64() < loss {
                true => Fate::Lose,
                false => Fate::Carry,
            });
        }
        assert_eq!(pair.received, bytes, "seed {seed}");
    }
}
