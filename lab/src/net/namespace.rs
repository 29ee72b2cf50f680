// SPDX-License-Identifier: GPL-2.0-only
//! Network namespaces that have no name, and vanish with their last user.

use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result, ensure};
use nix::sched::{CloneFlags, setns, unshare};

const CURRENT: &str = "/proc/thread-self/ns/net";

pub struct Namespace {
    inside: File,
}

/// Puts the thread back in the namespace where it was, even after a panic.
struct WayBack(File);

impl Drop for WayBack {
    fn drop(&mut self) {
        setns(&self.0, CloneFlags::CLONE_NEWNET).expect("a thread may go back where it came from");
    }
}

impl Namespace {
    /// The one that this thread is in.
    pub fn current() -> Result<Self> {
        let inside = File::open(CURRENT)?;
        Ok(Self { inside })
    }

    /// A namespace with the kernel's defaults, but no IPv6, whose solicitations would spoil counts.
    pub fn bare() -> Result<Self> {
        let here = File::open(CURRENT)?;
        unshare(CloneFlags::CLONE_NEWNET).context("cannot make a network namespace")?;
        let _back = WayBack(here);
        let namespace = Self::current()?;
        namespace.sysctl("ipv6/conf/default/disable_ipv6", "1")?;
        Ok(namespace)
    }

    /// A namespace that forwards IPv4, sends no IPv6, and whose TCP remembers nothing.
    pub fn new() -> Result<Self> {
        let namespace = Self::bare()?;
        for (name, value) in [
            ("ipv4/ip_forward", "1"),
            ("ipv4/tcp_no_metrics_save", "1"),
            ("ipv4/tcp_rmem", "4096 131072 33554432"),
            ("ipv4/tcp_wmem", "4096 16384 33554432"),
            // A socket's hash crosses a veth, and a router would not see it change on a timeout.
            ("core/txrehash", "0"),
        ] {
            namespace.sysctl(name, value)?;
        }
        Ok(namespace)
    }

    /// Runs `action` inside. Sockets, threads and processes that it makes stay there.
    pub fn enter<T, E>(&self, action: impl FnOnce() -> Result<T, E>) -> Result<T>
    where
        anyhow::Error: From<E>,
    {
        let here = File::open(CURRENT)?;
        setns(&self.inside, CloneFlags::CLONE_NEWNET)?;
        let _back = WayBack(here);
        Ok(action()?)
    }

    /// What to write after `netns` in an `ip link` command.
    pub fn handle(&self) -> String {
        let (process, file) = (std::process::id(), self.inside.as_raw_fd());
        format!("/proc/{process}/fd/{file}")
    }

    /// Sets `/proc/sys/net/NAME`.
    pub fn sysctl(&self, name: &str, value: &str) -> Result<()> {
        self.enter(|| fs::write(format!("/proc/sys/net/{name}"), value))
            .with_context(|| format!("cannot set {name}"))
    }

    /// Reads `/proc/net/NAME`.
    pub fn read(&self, name: &str) -> Result<String> {
        self.enter(|| fs::read_to_string(format!("/proc/thread-self/net/{name}")))
    }

    pub fn spawn(&self, command: &mut Command) -> Result<Child> {
        self.enter(|| command.spawn())
            .with_context(|| format!("cannot run {}", command.get_program().display()))
    }

    /// Runs a program to its end, and gives its output.
    pub fn run(&self, program: &str, arguments: &[&str], input: &str) -> Result<String> {
        let mut command = Command::new(program);
        command.args(arguments).stdin(Stdio::piped());
        let mut child = self.spawn(command.stdout(Stdio::piped()).stderr(Stdio::piped()))?;
        if let Some(mut stdin) = child.stdin.take() {
            // If it stops reading early, its status says why.
            let _ = stdin.write_all(input.as_bytes());
        }
        let output = child.wait_with_output()?;
        let complaint = String::from_utf8_lossy(&output.stderr);
        ensure!(output.status.success(), "{program}: {}", complaint.trim());
        Ok(String::from_utf8_lossy(&output.stdout).into_owned())
    }

    /// Runs lines of `ip` commands in one process.
    pub fn ip(&self, commands: &str) -> Result<()> {
        self.run("ip", &["-batch", "-"], commands).map(drop)
    }

    /// The bytes that a device has received, with their link headers.
    pub fn received_bytes(&self, device: &str) -> Result<u64> {
        let table = self.read("dev")?;
        let bytes = table.lines().find_map(|line| {
            let counters = line.trim().strip_prefix(device)?.strip_prefix(':')?;
            counters.split_whitespace().next()?.parse().ok()
        });
        bytes.with_context(|| format!("no device {device}"))
    }

    /// One of the `TcpExt` counters of `nstat`, such as `TCPTimeouts`.
    pub fn tcp_counter(&self, name: &str) -> Result<u64> {
        let table = self.read("netstat")?;
        let mut rows = table.lines().map(str::split_whitespace);
        let value = (rows.next().zip(rows.next()))
            .and_then(|(names, values)| names.zip(values).find(|(n, _)| *n == name));
        Ok(value.context("no such TCP counter")?.1.parse()?)
    }
}
