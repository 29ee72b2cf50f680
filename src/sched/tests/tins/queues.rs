// SPDX-License-Identifier: GPL-2.0

//! Several queues that keep to one rate, and a driver for calls and downloads on any number.

use sched::confucius::{Config, Diffserv};
use sched::flowkey::{TCP, UDP};
use sched::time::{to_micros, Time};

use crate::link::{parcel, Rig, Words, MS, RATE};

/// Timers fire this late at most.
const STEP_NS: u64 = 50_000;
const FRAME_NS: u64 = 33 * MS;
const WINDOW: u32 = 4;

#[derive(Clone, Copy)]
pub struct Flow {
    queue: usize,
    dscp: u8,
    size: u32,
    /// The bytes in each frame of a call, or 0 for a download.
    frame: u32,
    protocol: u8,
}

impl Flow {
    pub fn download(queue: usize, dscp: u8, size: u32) -> Self {
        let (frame, protocol) = (0, TCP);
        Self {
            queue,
            dscp,
            size,
            frame,
            protocol,
        }
    }

    pub fn call(queue: usize, dscp: u8, mbit: f64) -> Self {
        Self {
            frame: (mbit / 8e3 * FRAME_NS as f64) as u32,
            ..Self::datagrams(queue, dscp)
        }
    }

    /// A download over UDP, which the guard puts on trial.
    pub fn datagrams(queue: usize, dscp: u8) -> Self {
        Self {
            protocol: UDP,
            ..Self::download(queue, dscp, 1200)
        }
    }

    fn offer(&self, queues: &mut [Rig], id: usize, size: u32) {
        let mut parcel = parcel(id as u32, size);
        parcel.ends.protocol = self.protocol;
        queues[self.queue].offer(self.dscp, parcel);
    }
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Of the link.
    pub share: f64,
    pub worst_ms: f64,
}

/// Runs the flows for a time, and leaves the queues empty.
pub fn play(queues: &mut [Rig], flows: &[Flow], ms: u64) -> Vec<Outcome> {
    let (start, mut outcomes) = (queues[0].now, vec![Outcome::default(); flows.len()]);
    let (mut queued, mut random) = (vec![0; flows.len()], fastrand::Rng::with_seed(start));
    for now in (start..start + ms * MS).step_by(STEP_NS as usize) {
        for (id, flow) in flows.iter().enumerate() {
            // As in real video, no two frames have the same length.
            let is_due = flow.frame > 0 && now % FRAME_NS == 0;
            let mut left = if is_due {
                flow.frame - 500 + random.u32(..1000)
            } else {
                0
            };
            while left > 0 || (flow.frame == 0 && queued[id] < WINDOW) {
                let size = if left > 0 {
                    left.min(flow.size)
                } else {
                    flow.size
                };
                flow.offer(queues, id, size);
                left = left.saturating_sub(size);
                queued[id] += 1;
            }
        }
        for queue in &mut *queues {
            while let Some(sent) = queue.next_before(now + 1) {
                let (id, waited) = (sent.flow as usize, Time::at(now).since(sent.note.arrival));
                queued[id] -= 1;
                outcomes[id].share += f64::from(sent.size) / (RATE * ms / 1000) as f64;
                outcomes[id].worst_ms = outcomes[id]
                    .worst_ms
                    .max(f64::from(to_micros(waited)) / 1e3);
            }
            for (lost, _) in queue.dropped.drain(..) {
                queued[lost.flow as usize] -= 1;
            }
            queue.now = now + STEP_NS;
        }
    }
    for queue in queues {
        queue.link.purge(drop);
    }
    outcomes
}

fn shared() -> Config {
    Config {
        shared: true,
        ..Config::default()
    }
}

fn four_queues() -> [Rig; 4] {
    let common = Words::default();
    [(); 4].map(|()| {
        let mut rig = Rig::new(shared(), RATE);
        rig.common = common.clone();
        rig
    })
}

#[test]
fn the_total_is_the_rate_in_every_second_however_flows_come_and_go() {
    let (queues, random) = (&mut four_queues(), &mut fastrand::Rng::with_seed(1));
    for _ in 0..25 {
        let flow = |_| Flow::download(random.usize(..4), 0, random.u32(100..1515));
        let flows: Vec<_> = (0..[1, 2, 3, 9][queues[0].now as usize / 1_000_000_000 % 4])
            .map(flow)
            .collect();
        let total: f64 = play(queues, &flows, 1000)
            .iter()
            .map(|flow| flow.share)
            .sum();
        assert!((0.99..=1.005).contains(&total), "{total}");
    }
}

#[test]
fn a_much_higher_rate_cuts_the_wait_short() {
    let (queues, flows) = (
        &mut four_queues(),
        [0, 3].map(|queue| Flow::download(queue, 0, 1500)),
    );
    for (rate, least) in [(1000, 0.0), (RATE, 0.99)] {
        for queue in &mut *queues {
            queue.configure(shared(), rate);
        }
        let total: f64 = play(queues, &flows, 1000)
            .iter()
            .map(|flow| flow.share)
            .sum();
        assert!((least..=1.005).contains(&total), "{total}");
    }
}

#[test]
fn busy_queues_get_equal_bytes() {
    let flows = [(0, 1500), (1, 300), (3, 750)].map(|(queue, size)| Flow::download(queue, 0, size));
    for flow in play(&mut four_queues(), &flows, 1000) {
        assert!((0.32..0.35).contains(&flow.share), "{flow:?}");
    }
}

#[test]
fn a_call_gets_the_reserve_of_the_whole_link() {
    let queues = &mut four_queues();
    let mut flows = vec![Flow::call(0, 0, 9.0)];
    play(queues, &flows, 2000);
    flows.extend((0..12).map(|id| Flow::download(id % 4, 0, 1500)));
    let got = play(queues, &flows, 2000);
    assert!(
        got[0].share > 0.44 && got[0].worst_ms < 40.0,
        "{:?}",
        got[0]
    );
    let total: f64 = got.iter().map(|flow| flow.share).sum();
    assert!((0.99..=1.005).contains(&total), "{total}");
}

#[test]
fn flows_on_trial_elsewhere_take_nothing_from_a_call() {
    let tins = Config {
        diffserv: Diffserv::Four,
        ..Config::default()
    };
    let in_tins = &mut [Rig::new(tins, RATE)][..];
    for queues in [&mut four_queues()[..], in_tins] {
        let mut flows = vec![Flow::call(0, 0, 8.0)];
        play(queues, &flows, 2000);
        let elsewhere = |id: usize| ((1 + id % 3) % queues.len(), [34, 46][id % 2]);
        flows.extend(
            (0..40)
                .map(elsewhere)
                .map(|(queue, dscp)| Flow::datagrams(queue, dscp)),
        );
        let call = &play(queues, &flows, 2000)[0];
        assert!(call.share > 0.39 && call.worst_ms < 50.0, "{call:?}");
    }
}

#[test]
fn calls_on_every_queue_cannot_exceed_the_rate_or_starve_a_download() {
    let queues = &mut four_queues();
    let mut flows: Vec<_> = (0..3).map(|queue| Flow::call(queue, 0, 9.0)).collect();
    flows.push(Flow::download(3, 0, 1500));
    play(queues, &flows, 2000);
    let got = play(queues, &flows, 2000);
    let total: f64 = got.iter().map(|flow| flow.share).sum();
    assert!(total <= 1.005 && got[3].share > 0.12, "{got:?}");
}

#[test]
fn on_ingress_the_queues_together_let_no_more_connections_begin_than_one_would() {
    static SYN_ACK: [u8; 40] = {
        let mut bytes = [0; 40];
        (bytes[0], bytes[9], bytes[33]) = (0x45, TCP, 0x12);
        bytes
    };
    let begun = |count: usize| {
        let queues = &mut four_queues()[..count];
        let mut config = shared();
        config.line.ingress = true;
        queues
            .iter_mut()
            .for_each(|queue| queue.configure(config, RATE));
        play(queues, &[Flow::call(0, 0, 4.0)], 2000);
        let (start, mut begun) = (queues[0].now, 0);
        for (step, now) in (start..start + 100 * MS)
            .step_by(STEP_NS as usize)
            .enumerate()
        {
            if step < 100 {
                let mut handshake = parcel(1 + step as u32, 60);
                handshake.header = &SYN_ACK;
                queues[step % count].offer(0, handshake);
            }
            for queue in &mut *queues {
                begun += std::iter::from_fn(|| queue.next_before(now + 1)).count();
                queue.now = now + STEP_NS;
            }
        }
        begun
    };
    // An idle queue learns of the call only once it has sent a packet.
    let (one, four) = (begun(1), begun(4));
    assert!(one < 30 && four <= one + 6, "{one} {four}");
}

#[test]
fn each_busy_queue_knows_how_many_are() {
    let queues = &mut four_queues();
    for busy in [3, 1, 2] {
        play(
            queues,
            &Vec::from_iter((0..busy).map(|queue| Flow::download(queue, 0, 1500))),
            300,
        );
        assert_eq!(
            queues[0].link.report(queues[0].now).active_queues,
            busy as u32
        );
    }
}
