// SPDX-License-Identifier: GPL-2.0-only
//! One run, inside the test VM. Each box is a namespace, and each subscriber an address at home.
//!
//! ```text
//! servers --> [ a marker for each policy ] --> [ csaqm ] --> subscribers
//! ```

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};

use super::cases::{Sender, Setup};
use super::figures::{self, Reading, Record};
use crate::net::qdisc::Bottleneck;
use crate::net::{Layout, Path, far_address};
use crate::results::Measurement;
use crate::traffic::{Clock, Download, Ends, Owner, Sockets, Traffic, UdpFlow, World};

const STEP: Duration = Duration::from_millis(250);
const FRAME_BYTES: f64 = 1514.0;
const TCP_PAYLOAD: f64 = 1448.0;
const UDP_PAYLOAD: usize = 1472;
const FLOOD_BITS_PER_SECOND: f64 = 60e6;
/// 64 kbit/s: the size of a payload, and the gap between them.
const VOICE: (usize, Duration) = (160, Duration::from_millis(20));
/// The third byte of a subscriber's address picks its policy, and the last names it.
const POLICIES: [&str; 3] = ["gold", "silver", "voice"];

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Job {
    pub setup: Setup,
    pub phase_seconds: u32,
    pub marker_options: String,
    pub repeat: u32,
}

fn build(job: &Job) -> Result<Path> {
    let setup = &job.setup;
    let mut path = Path::new(Layout {
        before: true,
        ..Layout::default()
    })?;
    path.reset(Duration::from_millis(setup.rtt_ms))?;
    path.home()
        .sysctl("ipv4/tcp_ecn", if setup.ecn { "1" } else { "2" })?;
    if setup.marker {
        let (tc, device) = path.claim_hop(false);
        tc.run(&format!("qdisc add dev {device} root handle 1: prio"))?;
        for (index, policy) in POLICIES.iter().enumerate() {
            let (class, options) = (index + 1, &job.marker_options);
            tc.run(&format!(
                "qdisc add dev {device} parent 1:{class} csaqm_marker {policy} {options}"
            ))?;
            tc.run(&format!(
                "filter add dev {device} parent 1: protocol ip u32 \
                 match ip dst 10.1.{index}.0/24 flowid 1:{class}"
            ))?;
        }
    }
    let (tc, device) = path.claim_bottleneck();
    let (qdisc, rate) = (
        format!("csaqm {}", setup.options),
        u64::from(setup.mbps) * 1_000_000,
    );
    let commands = match setup.leaf {
        true => Bottleneck {
            device,
            qdisc,
            own_shaper: false,
            options: String::new(),
            mtu: 1500,
        }
        .install(rate),
        false => vec![format!(
            "qdisc add dev {device} root {qdisc} bandwidth {rate}bit"
        )],
    };
    commands
        .iter()
        .try_for_each(|command| tc.run(command).map(drop))?;
    Ok(path)
}

fn ends(policy: usize, host: u8) -> Ends {
    Ends::new(Ipv4Addr::new(10, 1, policy as u8, host), far_address(1))
}

/// Datagrams at a fixed rate, each with the time at which it was sent.
struct Stream {
    flow: UdpFlow,
    payload: Vec<u8>,
    gap: Duration,
    sent: u32,
    /// When each was sent, and how long it took.
    arrivals: Vec<(Duration, Duration)>,
}

impl Stream {
    fn new(world: &World, ends: Ends, (size, gap): (usize, Duration)) -> Result<Self> {
        let flow = UdpFlow::new(world, ends)?;
        Ok(Self {
            flow,
            payload: vec![0; size],
            gap,
            sent: 0,
            arrivals: Vec::new(),
        })
    }

    fn send(&mut self, clock: Clock, now: Duration) -> Result<()> {
        while self.gap * self.sent <= now {
            self.sent += 1;
            self.payload[..16].copy_from_slice(&clock.now().as_nanos().to_le_bytes());
            self.flow.source.send(&self.payload)?;
        }
        Ok(())
    }

    fn receive(&mut self, clock: Clock) -> Result<()> {
        let mut stamp = [0; 16];
        while let Some((_, at)) = self.flow.sink.receive(clock, &mut stamp)? {
            let sent = Duration::from_nanos(u128::from_le_bytes(stamp) as u64);
            self.arrivals.push((sent, at.saturating_sub(sent)));
        }
        Ok(())
    }

    /// When each was sent and how long it queued, in seconds and ms.
    fn queueing(&self, one_way: Duration) -> impl Iterator<Item = (f64, f64)> {
        let waited = move |took: Duration| took.saturating_sub(one_way).as_secs_f64() * 1e3;
        self.arrivals
            .iter()
            .map(move |&(sent, took)| (sent.as_secs_f64(), waited(took)))
    }
}

/// One connection of a subscriber.
struct Member {
    group: usize,
    subscriber: u8,
    /// `None` once it has left.
    download: Option<Download>,
    bytes: u64,
}

struct Senders {
    members: Vec<Member>,
    floods: Vec<(usize, Stream)>,
    voice: Stream,
}

impl Senders {
    /// Makes every socket, so that nothing slow happens during the run.
    fn new(world: &World, job: &Job) -> Result<Self> {
        let mut random = fastrand::Rng::with_seed(job.repeat.into());
        let (mut members, mut floods, mut hosts) = (Vec::new(), Vec::new(), 1..=u8::MAX);
        for (index, group) in job.setup.groups.iter().enumerate() {
            for subscriber in 0..group.subscribers.iter().copied().max().unwrap_or(0) {
                let ends = ends(
                    group.policy as usize,
                    hosts.next().context("too many subscribers")?,
                );
                let tcp = match group.sender {
                    Sender::Cubic => "cubic",
                    Sender::Dctcp => "dctcp",
                    Sender::Udp | Sender::Cheater => {
                        let gap =
                            Duration::from_secs_f64(FRAME_BYTES * 8.0 / FLOOD_BITS_PER_SECOND);
                        let flood = Stream::new(world, ends, (UDP_PAYLOAD, gap))?;
                        if group.sender == Sender::Cheater {
                            flood.flow.source.claim_ecn()?;
                        }
                        floods.push((index, flood));
                        continue;
                    }
                };
                let phase = group
                    .subscribers
                    .iter()
                    .take_while(|&&n| n <= subscriber)
                    .count();
                let joins = Duration::from_secs(u64::from(job.phase_seconds) * phase as u64);
                for _ in 0..job.setup.connections_each {
                    let start = joins + Duration::from_millis(random.u64(..200));
                    let download = Some(Download::new(world, ends, tcp, start, false)?);
                    members.push(Member {
                        group: index,
                        subscriber,
                        download,
                        bytes: 0,
                    });
                }
            }
        }
        let voice = Stream::new(world, ends(POLICIES.len() - 1, 1), VOICE)?;
        Ok(Self {
            members,
            floods,
            voice,
        })
    }

    fn read(&mut self, world: &World, groups: usize, now: Duration) -> Result<Reading> {
        let link_bytes = world.network.path()?.sink().received_bytes("up")?;
        let mut group_bytes = vec![0.0; groups];
        for member in &mut self.members {
            if let Some(download) = &mut member.download {
                member.bytes = download.delivered(world, now)?;
            }
            group_bytes[member.group] += member.bytes as f64 * FRAME_BYTES / TCP_PAYLOAD;
        }
        for (group, flood) in &mut self.floods {
            flood.receive(world.clock)?;
            group_bytes[*group] += flood.arrivals.len() as f64 * FRAME_BYTES;
        }
        let source = world.network.path()?.source();
        let kinds = ["TCPFastRetrans", "TCPSlowStartRetrans", "TCPTimeouts"];
        let resent = kinds
            .iter()
            .map(|kind| source.tcp_counter(kind))
            .sum::<Result<_>>()?;
        Ok(Reading {
            at_s: now.as_secs_f64(),
            group_bytes,
            link_bytes,
            resent,
        })
    }

    /// Closes the connections of subscribers that have joined, and are not in this phase.
    fn leave(&mut self, setup: &Setup, phase: usize) {
        for member in &mut self.members {
            let counts = &setup.groups[member.group].subscribers;
            if counts[phase] <= member.subscriber && counts[phase - 1] > member.subscriber {
                member.download = None;
            }
        }
    }
}

pub fn run(job: &Job) -> Result<Measurement> {
    let setup = &job.setup;
    let path = build(job)?;
    let sockets = Sockets::new(&path)?;
    let world = World::new(&sockets);
    let mut senders = Senders::new(&world, job)?;
    let steps = (f64::from(job.phase_seconds) / STEP.as_secs_f64()) as usize;
    let mut record = Record::default();
    let mut events = Vec::new();
    world.network.start_clock();
    loop {
        let (now, step) = (world.clock.now(), record.readings.len());
        if now >= STEP * step as u32 {
            ensure!(
                now < STEP * (step as u32 + 1),
                "the test VM cannot carry so many packets"
            );
            record
                .readings
                .push(senders.read(&world, setup.groups.len(), now)?);
            if step == steps * setup.phases() {
                break;
            } else if step > 0 && step % steps == 0 {
                senders.leave(setup, step / steps);
            }
        }
        for Owner { traffic, slot } in events {
            world.current.set(traffic);
            if let Some(download) = &mut senders.members[traffic].download {
                download.ready(&world, now, slot)?;
            }
        }
        for (index, member) in senders.members.iter_mut().enumerate() {
            if let Some(download) = member.download.as_mut().filter(|d| d.next_wake() <= now) {
                world.current.set(index);
                download.wake(&world, now)?;
            }
        }
        senders.voice.send(world.clock, now)?;
        for (_, flood) in &mut senders.floods {
            flood.send(world.clock, now)?;
        }
        events = (world.network).wait(world.clock.now() + Duration::from_millis(1))?;
    }

    senders.members.clear();
    std::thread::sleep(Duration::from_secs(1));
    senders.voice.receive(world.clock)?;
    ensure!(
        !senders.voice.arrivals.is_empty(),
        "no voice packet arrived to time the queue"
    );
    let one_way = Duration::from_millis(setup.rtt_ms) / 2;
    record.voice_lost = senders.voice.sent as usize - senders.voice.arrivals.len();
    record.queueing = senders.voice.queueing(one_way).collect();
    let floods = senders
        .floods
        .iter()
        .flat_map(|(_, flood)| flood.queueing(one_way));
    let settled = floods.filter(|sample| sample.0 >= figures::settled_s(job.phase_seconds.into()));
    record.flood_queueing = settled.map(|sample| sample.1).fold(0.0, f64::max);
    Ok(figures::measure(setup, &record))
}
