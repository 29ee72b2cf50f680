// SPDX-License-Identifier: GPL-2.0
//! Runs tests, and prints a line for each: `ok NAME`, `FAILED NAME` or `skipped NAME`.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, ExitCode};
use std::thread;

use nix::sys::mman::{MlockAllFlags, mlockall};

use crate::note;
use crate::rig::kernel::Log;
use crate::suite::{Body, Test, all_tests};

#[derive(Clone, Copy, PartialEq)]
pub enum Verdict {
    Passed,
    Failed,
    Skipped,
}

impl Verdict {
    /// The verdict on a line that a guest printed, and the test's name.
    pub fn parse(line: &str) -> Option<(Self, &str)> {
        let (word, name) = line.split_once(' ')?;
        let mut all = [Self::Passed, Self::Failed, Self::Skipped].into_iter();
        Some((all.find(|verdict| verdict.word() == word)?, name))
    }

    fn word(self) -> &'static str {
        match self {
            Self::Passed => "ok",
            Self::Failed => "FAILED",
            Self::Skipped => "skipped",
        }
    }
}

fn note_lines(text: &str) {
    text.lines().for_each(|line| note!("{line}"));
}

/// Prints each case's verdict. The file's own is a failure if any case went unreported, which is
/// what tdc does with a file that it cannot read.
fn run_tdc(test: &Test, file: &Path) -> Verdict {
    let output = Command::new("tests/tdc/run").arg(file).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    let mut complete = output.status.success();
    for part in test.parts() {
        // A line of TAP is "ok NUMBER ID - TITLE", perhaps with a remark after it.
        let case = &part[test.name.len() + "::".len()..];
        let is_result = |line: &&str| line.starts_with("ok ") || line.starts_with("not ok ");
        let line = text
            .lines()
            .filter(is_result)
            .find(|line| line.contains(case));
        let verdict = match line {
            Some(line) if line.starts_with("not ") => Verdict::Failed,
            Some(line) if line.contains("# skipped") => Verdict::Skipped,
            Some(_) => Verdict::Passed,
            None => Verdict::Failed,
        };
        complete &= verdict != Verdict::Failed;
        println!("{} {part}", verdict.word());
    }
    if complete {
        return Verdict::Passed;
    }
    note_lines(&text);
    note_lines(&String::from_utf8_lossy(&output.stderr));
    Verdict::Failed
}

/// Shows the script's output as it comes, since a script may have to install or build for long.
fn run_script(path: &Path) -> Verdict {
    let (reader, writer) = std::io::pipe().unwrap();
    let mut script = (Command::new(path).stdout(writer.try_clone().unwrap()))
        .stderr(writer)
        .spawn()
        .unwrap();
    for line in BufReader::new(reader).split(b'\n').map_while(Result::ok) {
        note!("{}", String::from_utf8_lossy(&line));
    }
    match script.wait().unwrap().code() {
        Some(0) => Verdict::Passed,
        Some(77) => Verdict::Skipped,
        _ => Verdict::Failed,
    }
}

pub fn run(test: &Test) -> Verdict {
    std::panic::set_hook(Box::new(|panic| note_lines(&panic.to_string())));
    let body = || match &test.body {
        Body::Function(function) => {
            function();
            Verdict::Passed
        }
        Body::Script(path) => run_script(path),
        Body::Tdc(path) => run_tdc(test, path),
    };
    thread::scope(|scope| scope.spawn(body).join()).unwrap_or(Verdict::Failed)
}

pub fn main(names: &[String]) -> ExitCode {
    // The tests load modules and flood devices.
    if std::env::var_os("CONFUCIUS_VM").is_none() {
        eprintln!("--guest is for the test VM only; use scripts/test-vm");
        return ExitCode::FAILURE;
    }
    // Virtual time leaps ahead while the guest waits for the host's files, so load all code now.
    mlockall(MlockAllFlags::MCL_CURRENT).unwrap();
    let mut log = Log::from_now();
    for test in all_tests().iter().filter(|test| names.contains(&test.name)) {
        let mut verdict = run(test);
        for complaint in log.complaints() {
            note!("kernel: {complaint}");
            verdict = Verdict::Failed;
        }
        println!("{} {}", verdict.word(), test.name);
    }
    ExitCode::SUCCESS
}
