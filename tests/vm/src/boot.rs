// SPDX-License-Identifier: GPL-2.0
//! A guest that works through a list of tests, as the host sees it. If a test takes the kernel
//! down, scripts/vm shows the console, that test fails, and a new guest runs the rest.

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, Write};
use std::process::{Child, ChildStdout, Command, Stdio};
use std::time::Instant;

use libtest_mimic::Failed;

use crate::guest::Verdict;
use crate::suite::Test;

/// Ends the list if so many guests in a row give no verdict, since the kernel then cannot boot.
const MAX_SILENT_BOOTS: u32 = 2;

pub struct Boot {
    arguments: &'static [&'static str],
    /// The tests that have no verdict yet, in order.
    waiting: VecDeque<String>,
    guest: Option<(Child, BufReader<ChildStdout>)>,
    silent_boots: u32,
}

impl Boot {
    /// Boots nothing until the first verdict is asked for.
    pub fn new(arguments: &'static [&'static str], tests: &[&Test]) -> Self {
        Self {
            arguments,
            waiting: tests.iter().map(|test| test.name.clone()).collect(),
            guest: None,
            silent_boots: 0,
        }
    }

    fn start(&mut self) -> Result<(), Failed> {
        if self.silent_boots == MAX_SILENT_BOOTS {
            return Err("not run, because the guest does not start".into());
        }
        self.silent_boots += 1;
        let mut command = Command::new("scripts/vm");
        command.args(self.arguments).arg("--");
        if let Some(checkout) = std::env::var_os("SQM_SCRIPTS") {
            let checkout = std::path::absolute(checkout)?;
            command
                .arg("env")
                .arg(format!("SQM_SCRIPTS={}", checkout.display()));
        }
        command.arg(std::env::current_exe()?).arg("--guest");
        command.args(&self.waiting).stdin(Stdio::null());
        let mut child = command.stdout(Stdio::piped()).spawn()?;
        let output = BufReader::new(child.stdout.take().ok_or("scripts/vm has no output")?);
        self.guest = Some((child, output));
        Ok(())
    }

    /// The guest's next line, or `None` once it has ended.
    fn next_line(&mut self) -> Option<String> {
        let (_, output) = self.guest.as_mut()?;
        let line = output.split(b'\n').next()?.ok()?;
        Some(String::from_utf8_lossy(&line).into_owned())
    }

    /// Waits for the verdict on the next test, or on the next part of it, and shows its notes.
    pub fn verdict(&mut self, name: &str) -> Result<Verdict, Failed> {
        let test = self.waiting.front().cloned().unwrap_or_default();
        if name != test && !name.starts_with(&format!("{test}::")) {
            return Err("the guest stopped during an earlier case of this file".into());
        }
        let (began, mut noted) = (Instant::now(), false);
        let started = match self.guest {
            Some(_) => Ok(()),
            None => self.start(),
        };
        while let Some(line) = self.next_line() {
            match Verdict::parse(&line) {
                Some((verdict, judged)) if judged == name => {
                    self.silent_boots = 0;
                    self.waiting.pop_front_if(|test| test == name);
                    if let seconds @ 1.. = began.elapsed().as_secs() {
                        print!("({seconds} s) ");
                    }
                    return Ok(verdict);
                }
                // The first note would otherwise share a line with the test's name.
                _ if !std::mem::replace(&mut noted, true) => println!("\n{line}"),
                _ => println!("{line}"),
            }
        }
        self.waiting.pop_front();
        started?;
        self.finish()?;
        Err("the guest ended without a verdict".into())
    }

    /// Waits for the guest to shut down.
    pub fn finish(&mut self) -> Result<(), Failed> {
        let (mut child, mut output) = self.guest.take().ok_or("no guest was left to shut down")?;
        std::io::copy(&mut output, &mut std::io::stdout())?;
        std::io::stdout().flush()?;
        match child.wait()? {
            status if status.success() => Ok(()),
            status => Err(format!("the guest failed ({status}); its console is above").into()),
        }
    }
}
