// SPDX-License-Identifier: GPL-2.0-only
//! The guest between the two browsers. It holds the lab's usual path, with a network card at each
//! end. The host writes it a job on each line, and it answers each with a line.

use std::io::{BufRead, BufReader, Write};
use std::path::Path as FilePath;
use std::process::{Child, ChildStdin, ChildStdout, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use serde::{Deserialize, Serialize};

use super::job::Job;
use crate::net::qdisc::Bottleneck;
use crate::net::{Namespace, Path};
use crate::run::{MIN_TRACE_RATE, bottleneck};

/// The hidden subcommand that the guest runs.
pub const COMMAND: &str = "browser-router";

/// An emulated guest that runs in real time gets its timers late.
const TIMER_SLACK: Duration = Duration::from_millis(15);

/// For so long a link follows its trace.
pub const VARYING: Duration = Duration::from_secs(30);

/// One end of the path.
pub struct Side {
    /// The tap device on the host, and the card that it becomes in the guest.
    pub tap: &'static str,
    card: &'static str,
    pub network: &'static str,
    pub gateway: &'static str,
}

pub const FAR: Side = Side {
    tap: "far",
    card: "eth0",
    network: "10.2.0.0/16",
    gateway: "10.2.0.254",
};
pub const HOME: Side = Side {
    tap: "home",
    card: "eth1",
    network: "10.1.0.0/16",
    gateway: "10.1.0.254",
};
/// In the order of their cards.
const SIDES: [Side; 2] = [FAR, HOME];

#[derive(Serialize, Deserialize)]
enum Request {
    /// Answered with the kernel's release.
    Hello,
    /// Installs a new link and qdisc.
    SetUp(Job),
    /// Has the link follow the job's trace. It is answered at once, and the next request when that is over.
    Vary(Job),
    /// Answered with what tc shows of the qdisc and its classes.
    Statistics,
    Stop,
}

type Answer = Result<String, String>;

/// The guest, as the host sees it.
pub struct Router {
    vm: Child,
    input: ChildStdin,
    output: BufReader<ChildStdout>,
    pub release: String,
}

fn vm(kernel: &str) -> Command {
    // The guest must not outlive us, however we end.
    let mut command = Command::new("setpriv");
    command.args(["--pdeathsig", "TERM"]);
    command.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/../scripts/vm"));
    command.args(["--kernel", kernel]);
    command
}

impl Router {
    /// Downloads and builds what the guest needs, which takes the host's own network.
    pub fn prepare(kernel: &str) -> Result<()> {
        let status = vm(kernel).arg("--prepare").status();
        ensure!(
            status.context("cannot start scripts/vm")?.success(),
            "cannot prepare the kernel {kernel}"
        );
        Ok(())
    }

    /// Boots it on the taps of this namespace. It may write to `scratch` alone.
    pub fn boot(kernel: &str, scratch: &FilePath) -> Result<Self> {
        // A copy is visible to the guest wherever the original is, and survives a rebuild.
        let program = scratch.join("lab");
        std::fs::copy("/proc/self/exe", &program)?;
        let mut command = vm(kernel);
        command.args(["--timeout", "604800", "--memory", "512M"]);
        command.args(SIDES.iter().flat_map(|side| ["--tap", side.tap]));
        command.arg("--").arg(program).arg(COMMAND);
        command.current_dir(scratch);
        let vm = command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
        let mut vm = vm.context("cannot start scripts/vm")?;
        let mut router = Self {
            input: vm.stdin.take().context("the guest has an input")?,
            output: BufReader::new(vm.stdout.take().context("the guest has an output")?),
            vm,
            release: String::new(),
        };
        router.release = router.ask(&Request::Hello)?;
        Ok(router)
    }

    pub fn set_up(&mut self, job: &Job) -> Result<()> {
        self.ask(&Request::SetUp(job.clone())).map(drop)
    }

    pub fn vary(&mut self, job: &Job) -> Result<()> {
        self.ask(&Request::Vary(job.clone())).map(drop)
    }

    /// What tc has counted since [`Router::set_up`].
    pub fn statistics(&mut self) -> Result<String> {
        self.ask(&Request::Statistics)
    }

    /// Fails if the kernel has warned at any time.
    pub fn stop(mut self) -> Result<()> {
        self.ask(&Request::Stop)?;
        match self.vm.wait()?.success() {
            true => Ok(()),
            false => Err(self.failure()),
        }
    }

    fn ask(&mut self, request: &Request) -> Result<String> {
        // A guest that is gone shows in the answer.
        let _ = writeln!(self.input, "{}", serde_json::to_string(request)?);
        let mut line = String::new();
        if self.output.read_line(&mut line)? == 0 {
            return Err(self.failure());
        }
        serde_json::from_str::<Answer>(&line)?.map_err(|why| anyhow!("the router: {why}"))
    }

    /// scripts/vm prints the console before it ends.
    fn failure(&mut self) -> anyhow::Error {
        match self.vm.wait() {
            Ok(status) => anyhow!("the router's VM failed ({status}); see its console above"),
            Err(error) => error.into(),
        }
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        if let Ok(None) = self.vm.try_wait() {
            let _ = kill(Pid::from_raw(self.vm.id() as i32), Signal::SIGTERM);
            let _ = self.vm.wait();
        }
    }
}

/// The commands that put the job's qdisc on `device`.
pub(super) fn qdisc_commands(job: &Job, device: &'static str) -> Vec<String> {
    bottleneck(&job.link(), &job.qdisc, device)
        .install_with_slack(job.shaped_rate() as u64, TIMER_SLACK)
}

/// Answers the host, inside the guest.
pub fn serve() -> Result<()> {
    ensure!(
        std::env::var_os("CONFUCIUS_VM").is_some(),
        "the router runs only inside the test VM"
    );
    let mut path = None;
    for line in std::io::stdin().lines() {
        let request = serde_json::from_str(&line?)?;
        let answer = match &request {
            Request::Hello => Ok(std::fs::read_to_string("/proc/sys/kernel/osrelease")?),
            Request::SetUp(job) => set_up(&mut path, job).map(|()| String::new()),
            Request::Statistics => statistics(path.as_ref()),
            Request::Vary(_) | Request::Stop => Ok(String::new()),
        };
        let answer: Answer =
            (answer.map(|text| text.trim().into())).map_err(|error| format!("{error:#}"));
        println!("{}", serde_json::to_string(&answer)?);
        match &request {
            Request::Vary(job) => vary(path.as_ref(), job)?,
            Request::Stop => return Ok(()),
            _ => {}
        }
    }
    bail!("the host has gone")
}

/// The provider's queue.
fn fifo(job: &Job) -> Bottleneck {
    let link = job.link();
    let bytes = job.link_rate() / 8.0 * link.buffer.0.as_secs_f64();
    bottleneck(&link, &format!("bfifo limit {bytes:.0}"), "down")
}

fn vary(path: Option<&Path>, job: &Job) -> Result<()> {
    let (path, trace) = (path.zip(job.trace.as_ref())).context("no trace is set up")?;
    let scale = job.link_rate() / trace.mean_rate(Duration::ZERO, VARYING).max(1.0);
    let changes = trace.changes(Duration::ZERO);
    let changes =
        changes.map_while(|(at, rate)| (at < VARYING).then_some((at, rate as f64 * scale)));
    let start = Instant::now();
    for (at, rate) in changes.chain([(VARYING, job.link_rate())]) {
        std::thread::sleep(at.saturating_sub(start.elapsed()));
        let rate = (rate as u64).max(MIN_TRACE_RATE);
        (path.provider_tc()).run(&fifo(job).htb_class("change", rate, TIMER_SLACK))?;
    }
    Ok(())
}

fn set_up(kept: &mut Option<Path>, job: &Job) -> Result<()> {
    let link = job.link();
    let path = match kept.take() {
        Some(path) if *path.layout() == link.layout() => path,
        old => {
            let path = Path::new(link.layout())?;
            connect(&FAR, old.as_ref().map(Path::far), path.far())?;
            connect(&HOME, old.as_ref().map(Path::home), path.home())?;
            path
        }
    };
    let path = kept.insert(path);
    path.reset(link.rtt.0)?;
    if link.layout().before {
        let (tc, _) = path.claim_hop(false);
        for command in fifo(job).install_with_slack(job.link_rate() as u64, TIMER_SLACK) {
            tc.run(&command)?;
        }
    }
    let (tc, device) = path.claim_bottleneck();
    let commands = qdisc_commands(job, device);
    commands.iter().try_for_each(|line| tc.run(line).map(drop))
}

/// Gives `end` the side's card, which is in the namespace `from` or else in ours. The addresses that
/// it stood for now lie behind the card.
fn connect(side: &Side, from: Option<&Namespace>, end: &Namespace) -> Result<()> {
    let Side {
        card,
        network,
        gateway,
        ..
    } = side;
    let hand_over = format!("link set dev {card} netns {}\n", end.handle());
    match from {
        Some(from) => from.ip(&hand_over)?,
        None => Namespace::current()?.ip(&hand_over)?,
    }
    end.ip(&format!(
        "route del local {network} dev lo\n\
         address add {gateway}/16 dev {card}\n\
         link set dev {card} up\n"
    ))
}

fn statistics(path: Option<&Path>) -> Result<String> {
    let path = path.context("no link is set up")?;
    let show = |what| (path.router_tc()).run(&format!("{what} show dev {}", path.device()));
    Ok(show("qdisc")? + &show("class")?)
}
