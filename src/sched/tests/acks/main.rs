// SPDX-License-Identifier: GPL-2.0

//! The ACK filter. `survivors` judges every drop, so the tests say what must go and what must stay.

mod judge;

use etherparse::{IpNumber, Ipv4Header, Ipv6Header, TcpHeader};
use fastrand::Rng;
use judge::survivors;
use sched::acks::AckFilter::{Aggressive, Off, On};

/// The versions of the IP headers, from the inside out.
const STACKS: [&[u8]; 4] = [&[4], &[6], &[6, 4], &[4, 6]];

#[derive(Clone)]
struct Ack {
    stack: &'static [u8],
    host: u8,
    ecn: u8,
    tcp: TcpHeader,
    timestamps: Option<(u32, u32)>,
    blocks: Vec<(u32, u32)>,
    more_options: Vec<u8>,
    data: usize,
}

fn ack(number: u32) -> Ack {
    let mut tcp = TcpHeader::new(40_000, 443, 7, 500);
    (tcp.ack, tcp.acknowledgment_number) = (true, number);
    Ack {
        stack: STACKS[0],
        host: 1,
        ecn: 0,
        tcp,
        timestamps: Some((10, 20)),
        blocks: Vec::new(),
        more_options: Vec::new(),
        data: 0,
    }
}

impl Ack {
    fn with(mut self, change: impl FnOnce(&mut Self)) -> Self {
        change(&mut self);
        self
    }

    fn sacking(self, blocks: &[(u32, u32)]) -> Self {
        self.with(|ack| ack.blocks = blocks.to_vec())
    }

    fn bytes(&self) -> Vec<u8> {
        let pair = |(a, b): (u32, u32)| [a.to_be_bytes(), b.to_be_bytes()].concat();
        let mut options = Vec::new();
        if let Some(timestamps) = self.timestamps {
            options.extend([1, 1, 8, 10].into_iter().chain(pair(timestamps)));
        }
        if !self.blocks.is_empty() {
            options.extend([1, 1, 5, 2 + 8 * self.blocks.len() as u8]);
            options.extend(self.blocks.iter().copied().flat_map(pair));
        }
        options.extend(&self.more_options);
        let mut tcp = self.tcp.clone();
        tcp.set_options_raw(&options[..options.len().min(40)])
            .unwrap();
        let mut bytes = [&tcp.to_bytes()[..], &vec![0; self.data]].concat();
        let mut protocol = IpNumber::TCP;
        for version in self.stack {
            let (length, host) = (bytes.len() as u16, self.host);
            let header = if *version == 4 {
                let mut ip = Ipv4Header::new(length, 64, protocol, [host; 4], [9; 4]).unwrap();
                ip.ecn = self.ecn.try_into().unwrap();
                protocol = IpNumber::IPV4;
                ip.to_bytes().to_vec()
            } else {
                let ip = Ipv6Header {
                    traffic_class: self.ecn,
                    payload_length: length,
                    next_header: std::mem::replace(&mut protocol, IpNumber::IPV6),
                    source: [host; 16],
                    ..Ipv6Header::default()
                };
                ip.to_bytes().to_vec()
            };
            bytes = [header, bytes].concat();
        }
        bytes
    }
}

fn wire(acks: impl IntoIterator<Item = Ack>) -> Vec<Vec<u8>> {
    acks.into_iter().map(|ack| ack.bytes()).collect()
}

#[test]
fn a_run_of_acks_shrinks_to_its_last_two_or_one() {
    for stack in STACKS {
        // The numbers wrap on the way.
        let numbers = (0..50).map(|step| (u32::MAX - 20_000).wrapping_add(step * 1448));
        let run = wire(numbers.map(|number| ack(number).with(|ack| ack.stack = stack)));
        assert_eq!(survivors(Off, &run).len(), 50);
        assert_eq!(survivors(On, &run), [48, 49]);
        assert_eq!(survivors(Aggressive, &run), [49]);
    }
}

#[test]
fn connections_in_one_queue_are_thinned_apart() {
    let mixed = wire((0..12).map(|step| match step % 3 {
        0 => ack(step),
        1 => ack(step).with(|ack| ack.host = 2),
        _ => ack(step).with(|ack| ack.tcp.source_port = 1),
    }));
    assert_eq!(survivors(Aggressive, &mixed), [9, 10, 11]);
}

#[test]
fn an_ack_that_says_more_than_the_next_is_kept() {
    type Change = fn(&mut Ack);
    let changes: [(&str, Change); 20] = [
        ("data", |ack| ack.data = 1),
        ("FIN", |ack| ack.tcp.fin = true),
        ("SYN", |ack| ack.tcp.syn = true),
        ("RST", |ack| ack.tcp.rst = true),
        ("PSH", |ack| ack.tcp.psh = true),
        ("URG", |ack| ack.tcp.urg = true),
        ("ECE", |ack| ack.tcp.ece = true),
        ("CWR", |ack| ack.tcp.cwr = true),
        ("AE", |ack| ack.tcp.ns = true),
        ("CE", |ack| ack.ecn = 3),
        ("a probe", |ack| ack.tcp.sequence_number -= 1),
        ("the same", |ack| ack.tcp.acknowledgment_number = 2000),
        ("more data", |ack| ack.tcp.acknowledgment_number = 2001),
        ("a later time", |ack| ack.timestamps = Some((11, 20))),
        ("a later echo", |ack| ack.timestamps = Some((10, 21))),
        ("SACK", |ack| ack.blocks = vec![(5000, 6000)]),
        ("MPTCP", |ack| ack.more_options = vec![30, 4, 0, 0]),
        ("AccECN", |ack| ack.more_options = vec![172, 2]),
        ("an endless option", |ack| ack.more_options = vec![8, 0]),
        ("a cut option", |ack| ack.more_options = vec![5, 10, 0, 0]),
    ];
    for stack in STACKS {
        let pair = |change: Change| {
            wire([ack(1000).with(change), ack(2000)].map(|ack| Ack { stack, ..ack }))
        };
        assert_eq!(survivors(Aggressive, &pair(|_| {})), [1]);
        for (name, change) in changes {
            assert_eq!(survivors(Aggressive, &pair(change)), [0, 1], "{name}");
        }
    }
}

#[test]
fn sack_blocks_go_only_when_the_next_ack_has_them() {
    let left = |first: &[(u32, u32)], next: &[(u32, u32)]| {
        let pair = wire([ack(100).sacking(first), ack(100).sacking(next)]);
        survivors(Aggressive, &pair).len()
    };
    assert_eq!(left(&[(200, 300)], &[(200, 400)]), 1);
    assert_eq!(left(&[(200, 300)], &[(500, 600), (200, 300)]), 1);
    assert_eq!(left(&[(200, 300)], &[(200, 300)]), 2);
    assert_eq!(left(&[(500, 600), (200, 300)], &[(500, 700)]), 2);
    // Both forms of D-SACK.
    assert_eq!(left(&[(50, 60)], &[(50, 70)]), 2);
    assert_eq!(left(&[(220, 230), (200, 300)], &[(200, 400)]), 2);
}

#[test]
fn each_run_of_ecn_feedback_keeps_its_last_ack() {
    let marked = |step: u32| (3..6).contains(&step);
    let run = wire((0..9).map(|step| ack(step).with(|ack| ack.tcp.ece = marked(step))));
    assert_eq!(survivors(Aggressive, &run), [2, 5, 8]);
}

/// A receiver on a path that loses, repeats and marks packets.
fn conversation(random: &mut Rng) -> Vec<Vec<u8>> {
    let mut state = ack(random.u32(..));
    state.stack = STACKS[random.usize(..4)];
    wire((0..40).map(|_| {
        let number = &mut state.tcp.acknowledgment_number;
        match random.u32(..16) {
            0 => state.tcp.ece ^= true,
            1 => state.blocks.clear(),
            2 | 3 => {
                let start = number.wrapping_add_signed(random.i32(-3000..30_000));
                state.blocks.insert(0, (start, start.wrapping_add(1448)));
                state.blocks.truncate(3);
            }
            4..=6 if !state.blocks.is_empty() => {
                state.blocks[0].1 = state.blocks[0].1.wrapping_add(1448);
            }
            7 => state.timestamps = random.bool().then(|| (random.u32(..4), random.u32(..4))),
            8 => state.host = random.u8(1..3),
            9 => {}
            _ => *number = number.wrapping_add(1448),
        }
        state.clone()
    }))
}

#[test]
fn random_conversations_lose_nothing_however_they_are_damaged() {
    let (mut sent, mut left) = (0, 0);
    for seed in 0..1500 {
        let random = &mut Rng::with_seed(seed);
        let mut packets = conversation(random);
        for _ in 0..seed % 30 {
            let packet = &mut packets[random.usize(..40)];
            let at = random.usize(..packet.len());
            match random.u32(..8) {
                0 => packet.truncate(at + 1),
                1 | 2 => packet[at] = random.u8(..),
                _ => packet[at] ^= 1 << random.u32(..8),
            }
        }
        sent += packets.len();
        left += survivors([On, Aggressive][seed as usize % 2], &packets).len();
    }
    assert!(left < sent * 4 / 5, "{left} of {sent} were left");
}
