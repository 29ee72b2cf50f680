// SPDX-License-Identifier: GPL-2.0-only
//! A long-lived `tc` or `ip`, because starting a process in an emulator is slow.

use std::io::{BufRead, BufReader, PipeReader, Write, pipe};
use std::process::{Child, ChildStdin, Command, Stdio};

use anyhow::{Context, Result, anyhow, ensure};

use super::Namespace;

/// A command that succeeds may print nothing, so each is followed by one that must be refused.
const MARK: &str = "zzz-end-of-answer";
const REFUSAL: &str = "Command failed";

/// One of iproute2's programs in batch mode.
pub struct Batch {
    name: String,
    child: Child,
    input: ChildStdin,
    output: BufReader<PipeReader>,
}

/// A [`Batch`] that runs `tc`.
pub type Tc = Batch;

impl Batch {
    /// Starts `tc -s` in a namespace.
    pub fn new(namespace: &Namespace) -> Result<Self> {
        namespace.enter(|| Self::start(Command::new("tc").arg("-s")))
    }

    /// Starts the program in this thread's namespace.
    pub fn start(command: &mut Command) -> Result<Self> {
        let name = command.get_program().display().to_string();
        let (reader, writer) = pipe()?;
        command
            .args(["-force", "-batch", "-"])
            .stdin(Stdio::piped());
        let child = command.stdout(writer.try_clone()?).stderr(writer).spawn();
        // The command holds the pipe's other end, and would hide the child's death.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let mut child = child.with_context(|| format!("cannot run {name}"))?;
        Ok(Self {
            name,
            input: child.stdin.take().context("the program has an input")?,
            output: BufReader::new(reader),
            child,
        })
    }

    /// What a line printed, as the inner error if it was refused. The outer one is the program's end.
    pub fn ask(&mut self, line: &str) -> Result<Result<String, String>> {
        let ended = |text: &str| format!("{} ended on `{line}`: {}", self.name, text.trim());
        let lines = format!("{line}\n{MARK}\n");
        (self.input.write_all(lines.as_bytes())).with_context(|| ended(""))?;
        let (mut answer, mut refused, mut marked) = (String::new(), false, false);
        loop {
            let mut bytes = Vec::new();
            let length = self.output.read_until(b'\n', &mut bytes)?;
            ensure!(length > 0, ended(&answer));
            let text = String::from_utf8_lossy(&bytes);
            match (text.starts_with(REFUSAL), marked) {
                (true, true) => return Ok(if refused { Err(answer) } else { Ok(answer) }),
                (true, false) => refused = true,
                _ if text.contains(MARK) => marked = true,
                _ => answer += &text,
            }
        }
    }

    /// Runs one command that must succeed, such as `qdisc show dev down`, and gives what it printed.
    pub fn run(&mut self, command: &str) -> Result<String> {
        // Part of it may be a user's text, which must stay within this one command.
        ensure!(
            !command.contains(['\n', '#', '\\', '"', '\'']),
            "{} cannot take {command:?}",
            self.name
        );
        self.ask(command)?.map_err(|answer| {
            let reason = answer.lines().next().unwrap_or("failed");
            anyhow!("{} {command}: {reason}", self.name)
        })
    }
}

impl Drop for Batch {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}
