// SPDX-License-Identifier: GPL-2.0-only
//! One measurement, in a guest whose clock counts instructions.
//!
//! ```text
//! pktgen --> [ stopwatch [ the qdisc ] ] --> dummy device
//! ```

use std::fs;
use std::path::Path;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::case::{Case, Job, Load, STAND_IN, Traffic};
use crate::net::qdisc::kind;
use crate::net::{Namespace, Pktgen, Tc};
use crate::results::Measurement;
use crate::results::metric::{
    CODE_LINES, DATA_LINES, LONGEST_DEQUEUE, LONGEST_ENQUEUE, PER_PACKET,
};

const DEVICE: &str = "wan";
const CAKE_MODULE: &str = "sch_cake";
const STAND_IN_MODULE: &str = "sch_confucius_cake";

/// Long enough for steady flows to grow old and be protected, and cheap because it is mostly idle.
const GENTLE_START: Duration = Duration::from_millis(2500);
/// pktgen sleeps for a gap this long; a much shorter one, it would spin through.
const GENTLE_GAP_NS: u64 = 150_000;
/// Less than any packet takes, so pktgen never waits. With no gap at all, only one host would send.
const BUSY_GAP_NS: u64 = 250;
/// Longer than the 100 ms at which our periodic work and CoDel's come round.
const MEASURING: Duration = Duration::from_millis(110);
/// Long enough for flows to be forgotten, so that any catching up afterwards is seen.
const PAUSE_NS: u64 = 2_000_000_000;

fn set(parameter: &str, value: u32) -> Result<()> {
    Ok(fs::write(
        format!("/sys/module/sch_stopwatch/parameters/{parameter}"),
        value.to_string(),
    )?)
}

fn get(parameter: &str) -> Result<u64> {
    Ok(
        fs::read_to_string(format!("/sys/module/sch_stopwatch/parameters/{parameter}"))?
            .trim()
            .parse()?,
    )
}

fn wait_for_packets(count: u64) -> Result<()> {
    let (goal, start) = (get("packets")? + count, Instant::now());
    while get("packets")? < goal {
        ensure!(
            start.elapsed() < Duration::from_secs(20),
            "pktgen is not sending"
        );
        sleep(Duration::from_millis(2));
    }
    Ok(())
}

/// The count of packets and the time, with no time slice of pktgen's between the two.
fn reading() -> Result<(u64, Instant)> {
    for _ in 0..100 {
        let (packets, now) = (get("packets")?, Instant::now());
        if get("packets")? == packets {
            return Ok((packets, now));
        }
    }
    bail!("pktgen never pauses: the guest must have one CPU")
}

/// Packets in a standing queue: ten for each flow, within fq's limit for one and our memory limit.
fn standing_queue(case: Case) -> u32 {
    (case.flows * 10).clamp(64, 2000)
}

/// The setting with which all the hosts together send a packet every `gap_ns`.
fn pace(case: Case, gap_ns: u64) -> String {
    format!("delay {}", gap_ns * case.flows_by_host().len() as u64)
}

/// Loads the modules that `qdisc` needs, and gives it as tc knows it.
fn load(namespace: &Namespace, qdisc: &str) -> Result<String> {
    let is_loaded = |module: &str| fs::exists(format!("/sys/module/{module}"));
    let load = |module| match is_loaded(module)? {
        true => Ok(()),
        false => namespace.run("modprobe", &[module], "").map(drop),
    };
    // Without it, `nat` is free. With it, each packet is looked up, as on an IFB, though in vain.
    load("nf_conntrack")?;
    let (module, rival) = match kind(qdisc) {
        "cake" => (CAKE_MODULE, STAND_IN_MODULE),
        STAND_IN => (STAND_IN_MODULE, CAKE_MODULE),
        _ => return Ok(qdisc.into()),
    };
    if is_loaded(rival)? {
        namespace.run("rmmod", &[rival], "")?;
    }
    load(module)?;
    Ok(qdisc.replacen(kind(qdisc), "cake", 1))
}

fn measure_running(job: &Job, sender: &Pktgen) -> Result<Measurement> {
    // The first packets pay for things that the kernel sets up once.
    wait_for_packets(10)?;
    set("longest_enqueue", 0)?;
    set("longest_dequeue", 0)?;
    // The kernel's own qdiscs have no state that takes time to settle.
    let settles = !["pfifo", "fq", "fq_codel", "cake"].contains(&kind(&job.qdisc));
    if settles {
        sleep(GENTLE_START);
    }
    sender.set(&pace(job.case, BUSY_GAP_NS))?;
    // A host may be due a whole gentle gap after the others, and is silent until they catch up.
    let others = job.case.flows_by_host().len() as u64 - 1;
    wait_for_packets(others * GENTLE_GAP_NS / BUSY_GAP_NS)?;
    match job.case.load {
        Load::Idle => {}
        Load::Backlogged => set("hold", standing_queue(job.case))?,
        Load::Overloaded => set("overload", 1)?,
    }
    // Enough to fill any of the queues to its limit, or to meet each flow twice.
    let filling = if job.case.load == Load::Overloaded {
        22_000
    } else {
        2500
    };
    wait_for_packets(filling.max(2 * u64::from(job.case.flows)))?;
    if settles {
        sleep(2 * MEASURING);
    }

    let (before, start) = reading()?;
    sleep(MEASURING);
    let (after, end) = reading()?;

    if job.case.load == Load::Idle {
        sender.set(&format!("delay {PAUSE_NS}"))?;
        sleep(Duration::from_nanos(PAUSE_NS));
        sender.set(&pace(job.case, GENTLE_GAP_NS))?;
        wait_for_packets(1000)?;
    }
    let instruction_ns: f64 = std::env::var("CONFUCIUS_INSTRUCTION_NS")?.parse()?;
    let packet_ns = (end - start).as_nanos() as f64 / (after - before) as f64;
    let mut cost = Measurement::default();
    for (metric, ns) in [
        (PER_PACKET, packet_ns),
        (LONGEST_ENQUEUE, get("longest_enqueue")? as f64),
        (LONGEST_DEQUEUE, get("longest_dequeue")? as f64),
    ] {
        cost.set(metric, ns / instruction_ns);
    }
    Ok(cost)
}

/// If the emulator counts cache lines, it writes them to `lines` when the stopwatch is deleted.
pub fn measure(job: &Job, lines: &Path) -> Result<Measurement> {
    let namespace = Namespace::new()?;
    namespace.ip(&format!("link add {DEVICE} up type dummy"))?;
    let qdisc = load(&namespace, &job.qdisc)?;
    let mut tc = Tc::new(&namespace)?;
    tc.run(&format!("qdisc add dev {DEVICE} root handle 1: stopwatch"))?;
    tc.run(&format!("qdisc add dev {DEVICE} parent 1:1 {qdisc}"))?;
    set("hold", 0)?;
    set("overload", 0)?;

    let Case { size, traffic, .. } = job.case;
    let packets_after_the_first = if traffic == Traffic::Churn {
        9
    } else {
        1_000_000_000
    };
    // pktgen remembers only a flow's destination, so each host needs a sender of its own. They take
    // turns, and each packet belongs to one of its host's flows, drawn at random.
    let delay = pace(job.case, GENTLE_GAP_NS);
    let hosts = (2..).zip(job.case.flows_by_host()).map(|(host, flows)| {
        let flows = Pktgen::flows(flows, packets_after_the_first);
        (
            0,
            format!("{delay}; pkt_size {size}; src_min 10.1.0.{host}; {flows}"),
        )
    });
    let mut sender = Pktgen::start_each(&namespace, DEVICE, hosts)?;
    let cost = measure_running(job, &sender);
    sender.stop()?;
    // Now, rather than in the background during the next measurement.
    tc.run(&format!("qdisc del dev {DEVICE} root"))?;
    let mut cost = cost?;
    if job.counts_lines {
        let counts = fs::read_to_string(lines).context("the emulator counted no cache lines")?;
        for (metric, count) in [DATA_LINES, CODE_LINES].into_iter().zip(counts.split(' ')) {
            cost.set(metric, count.trim().parse()?);
        }
    }
    Ok(cost)
}
