// SPDX-License-Identifier: GPL-2.0

//! Random use against a reference model that only remembers each flow's packets in order.

use std::collections::{HashMap, VecDeque};

use fastrand::Rng;
use sched::confucius::{Config, Diffserv, FlowMode, Next};
use sched::flowkey::{Endpoints, TCP, UDP};
use sched::packet::{Held, Packet};
use sched::shaper::{Alone, Line};

use crate::bench::MS;
use crate::ingress::{QUIC_INITIAL, SYN_ACK};
use crate::l4s::ECT_1;
use crate::support::{configure, enqueue, new_link, Parcel};

#[derive(Default)]
struct Model {
    flows: HashMap<u32, VecDeque<u32>>,
    held: Held,
    memory: u64,
}

impl Model {
    fn add(&mut self, parcel: &Parcel) {
        self.flows
            .entry(parcel.flow)
            .or_default()
            .push_back(parcel.id);
        self.held.add(parcel.size);
        self.memory += u64::from(parcel.memory());
    }

    /// Only a flow's oldest packet may leave, but a packet that can never fit is refused at once.
    fn remove(&mut self, parcel: Parcel, refused: bool) {
        let queue = self.flows.get_mut(&parcel.flow).unwrap();
        let expected = if refused {
            queue.pop_back()
        } else {
            queue.pop_front()
        };
        assert_eq!(
            expected,
            Some(parcel.id),
            "flow {} is out of order",
            parcel.flow
        );
        self.held.remove(parcel.size);
        self.memory -= u64::from(parcel.memory());
    }
}

fn one_of<T: Copy>(random: &mut Rng, choices: &[T]) -> T {
    choices[random.usize(..choices.len())]
}

fn any_config(random: &mut Rng) -> Config {
    use FlowMode::*;
    Config {
        lambda: one_of(random, &[1000, 400_000, 3_000_000, 100_000_000]),
        interval_us: one_of(random, &[1000, 100_000, 10_000_000]),
        limit: one_of(random, &[1, 2, 30, 1000, 1_000_000]),
        buckets: one_of(random, &[8, 24, 64, 1024]),
        memlimit: one_of(random, &[16_384, 1 << 20, 1 << 30]),
        guard: random.u8(..4) > 0,
        aqm: random.bool(),
        ecn: random.bool(),
        flow_mode: one_of(random, &[Flows, DualSrcHost, DualDstHost, TripleIsolate]),
        nat: random.bool(),
        rtt_us: one_of(random, &[100, 100_000, 3_600_000_000]),
        line: Line {
            ingress: random.bool(),
            rate: one_of(random, &[0, 64, 2_500_000, 50_000_000_000]),
            ..Line::default()
        },
        reserve: one_of(random, &[0, 50, 90]),
        l4s: random.bool(),
        ce_threshold_us: one_of(random, &[1, 1000, 1_000_000]),
        metered: random.bool(),
        ..Config::default()
    }
}

fn any_parcel(random: &mut Rng, id: u32, flows: u32, wild: bool) -> Parcel {
    // Low numbers send most, so that some flows stay while others come and go.
    let flow = random.u32(..flows) >> random.u32(..8);
    let size = match random.u8(..100) {
        0 if wild => one_of(random, &[0, 65_536, 1 << 24, u32::MAX]),
        ..30 => random.u32(40..200),
        _ => random.u32(1000..1515),
    };
    let protocol = if flow % 2 == 0 { UDP } else { TCP };
    let (src, dst) = ([flow % 7, 0, 0, 0], [flow % 3, 0, 0, 0]);
    let ends = Endpoints {
        src,
        dst,
        sport: flow as u16,
        dport: (flow >> 16) as u16,
        ip_version: 4,
        protocol,
    };
    Parcel {
        id,
        size,
        bulk: size.min(1 << 20),
        flow,
        ends,
        ect: flow % 3 == 0,
        header: one_of(random, &[&[][..], &SYN_ACK, &QUIC_INITIAL, &ECT_1]),
        ..Parcel::default()
    }
}

/// Returns how many packets the guard served.
fn exercise(seed: u64) -> u32 {
    let random = &mut Rng::with_seed(seed);
    // A change of mode moves packets to another queue, so `tins` tests that.
    let diffserv = one_of(
        random,
        &[Diffserv::BestEffort, Diffserv::Three, Diffserv::Eight],
    );
    let mut config = Config {
        diffserv,
        ..any_config(random)
    };
    let mut link = new_link(config, seed);
    let mut model = Model::default();
    // The short clock wraps within seconds.
    let mut now = (1 << 42) - 3000 * MS;
    let wild = seed % 2 == 0;
    let (mut flows, mut load) = (3, 40);

    for id in 0..20_000 {
        if id % 1000 == 999 && id > 6000 {
            (flows, load) = (
                one_of(random, &[1, 5, 100, 1 << 20]),
                one_of(random, &[30, 50, 52, 70]),
            );
        }
        now += match random.u32(..3000) {
            0 if wild => one_of(random, &[300 * MS, 1 << 41, 1 << 42, 3 * 86_400_000 * MS]),
            _ => random.u64(..MS),
        };
        match random.u32(..4000) {
            0 => {
                config = Config {
                    diffserv,
                    ..any_config(random)
                };
                let fits =
                    model.held.packets <= config.limit && model.memory <= config.memlimit.into();
                configure(&mut link, now, config, &mut |lost, _| {
                    assert!(!fits, "a change dropped a packet that fits");
                    model.remove(lost, false);
                });
            }
            1 if wild => link.purge(|parcel| model.remove(parcel, false)),
            draw if draw % 100 < load => {
                let parcel = any_parcel(random, id, flows, wild);
                model.add(&parcel);
                enqueue(
                    &mut link,
                    now,
                    (parcel.flow % 64) as u8,
                    parcel,
                    &mut |lost, _| {
                        model.remove(lost, lost.id == id && lost.memory() > config.memlimit);
                    },
                );
            }
            _ => match link.dequeue(now, &Alone, &mut |lost, _| model.remove(lost, false)) {
                Next::Packet(parcel) => model.remove(parcel, false),
                Next::Wait(until) => assert!(until > now, "idle with a backlog"),
                Next::Empty => assert_eq!(model.held.packets, 0, "idle with a backlog"),
            },
        }

        assert_eq!(link.held(), model.held);
        assert_eq!(link.repairs(), 0);
        assert!(model.held.packets <= config.limit && model.memory <= config.memlimit.into());
        if id % 64 == 0 {
            let stats = link.report(now).stats();
            let backlog = stats
                .classes
                .iter()
                .fold(0u32, |sum, class| sum.wrapping_add(class.traffic.backlog));
            assert_eq!(
                (backlog, u64::from(stats.memory_used)),
                (model.held.bytes, model.memory)
            );
            assert!(stats.classes.iter().map(|class| class.flows).sum::<u32>() <= config.buckets);
        }
    }

    // At the lowest rate, the packets that are left would take days.
    config.line.rate = config.line.rate.next_multiple_of(50_000_000_000);
    configure(&mut link, now, config, &mut |_, _| panic!("dropped"));
    while model.held.packets > 0 {
        match link.dequeue(now, &Alone, &mut |lost, _| model.remove(lost, false)) {
            Next::Packet(parcel) => model.remove(parcel, false),
            Next::Wait(until) if (now + 1..now + 1000 * MS).contains(&until) => now = until,
            _ => panic!("stranded"),
        }
    }
    assert_eq!(link.repairs(), 0);
    let stats = link.report(now + 5000 * MS).stats();
    assert!(stats
        .classes
        .iter()
        .all(|class| class.flows == 0 && class.traffic.backlog == 0));
    stats.guard.packets
}

#[test]
fn packets_are_conserved_ordered_and_within_the_limits() {
    let guarded = (0..120).filter(|&seed| {
        println!("seed {seed}");
        exercise(seed) > 0
    });
    assert!(guarded.count() >= 5, "the runs no longer reach the guard");
}

#[test]
fn no_flow_starves_whatever_keeps_arriving() {
    for seed in 0..20 {
        let random = &mut Rng::with_seed(seed);
        let config = Config {
            aqm: false,
            line: Line::default(),
            limit: 1 << 19,
            memlimit: 1 << 30,
            ..any_config(random)
        };
        let mut link = new_link(config, seed);
        let flows = one_of(random, &[4, 200, 1 << 20]);
        let mut early = 0;
        for id in 0..40_000 {
            let now = u64::from(id) * MS / 2;
            // A backlog of 100 packets builds once calls are protected, and then stands.
            let arrivals = if (5000..5100).contains(&id) { 2 } else { 1 };
            for _ in 0..arrivals {
                let parcel = any_parcel(random, id, flows, false);
                enqueue(&mut link, now, 0, parcel, &mut |_, _| panic!("dropped"));
                early += u32::from(id < 6000);
            }
            let Next::Packet(sent) = link.dequeue(now, &Alone, &mut |_, _| ()) else {
                panic!("idle with a backlog");
            };
            early -= u32::from(sent.id < 6000);
        }
        assert_eq!(early, 0, "seed {seed}");
    }
}
