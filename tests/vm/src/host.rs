// SPDX-License-Identifier: GPL-2.0
//! Chooses tests, and hands them to libtest-mimic, which reports and counts as `cargo test` does.

use std::process::ExitCode;
use std::sync::{Arc, Mutex};

use clap::{CommandFactory, Parser, error::ErrorKind};
use libtest_mimic::{Arguments, Completion, Failed, Trial};

use crate::boot::Boot;
use crate::guest::{self, Verdict};
use crate::suite::{DEBUG, HOST, PLAIN, QUICK, SOAK, Suites, Test, all_tests, suite_named};

/// Tests the loaded modules and the tc plugins.
#[derive(Parser)]
#[command(bin_name = "scripts/test-vm", after_help = SUITES)]
struct Options {
    /// A suite, or part of the names of some tests
    #[arg(value_name = "SUITE | NAME", default_value = "quick")]
    words: Vec<String>,
    /// Run the named tests on the debug kernel
    #[arg(long)]
    debug: bool,
    /// Print the tests that would run
    #[arg(long)]
    list: bool,
}

const SUITES: &str = "\
Suites:
  quick   the brief tests, in virtual time
  plain   every test for the ordinary kernel, in virtual time
  debug   the tests for the kernel with KASAN, lockdep and fault injection
  soak    ten million packets under random changes, on the debug kernel
  all     plain, debug and soak";

/// Each boot: the suites that it serves, the tag that its tests show, and the arguments of scripts/vm.
const BOOTS: [(Suites, &str, &[&str]); 3] = [
    (
        QUICK | PLAIN,
        "plain",
        &["--virtual-time", "--timeout", "3600"],
    ),
    (DEBUG, "debug", &["--debug", "--timeout", "7200"]),
    (SOAK, "soak", &["--debug", "--timeout", "36000"]),
];

/// The suites in which `words` ask for this test to run.
fn wanted(test: &Test, words: &[String], on_debug: bool) -> Suites {
    let by_name = if on_debug && test.suites & SOAK == 0 {
        DEBUG
    } else {
        [PLAIN, QUICK, DEBUG, SOAK]
            .into_iter()
            .find(|suite| test.suites & suite != 0)
            .unwrap_or(0)
    };
    let one = |word: &String| match suite_named(word) {
        Some(suites) => suites & test.suites,
        None if test.name.contains(word) => by_name,
        None => 0,
    };
    words.iter().map(one).fold(0, |all, suites| all | suites)
}

fn trial(
    name: &str,
    kind: &str,
    run: impl FnOnce() -> Result<Verdict, Failed> + Send + 'static,
) -> Trial {
    let complete = || match run()? {
        Verdict::Passed => Ok(Completion::Completed),
        Verdict::Skipped => Ok(Completion::ignored_with("it cannot run here")),
        Verdict::Failed => Err("the reason is printed above, beneath the test's name".into()),
    };
    Trial::ignorable_test(name, complete).with_kind(kind)
}

/// A trial for each test and each part of one, and a last one for the kernel that ran them.
fn trials_in_guest(tests: &[&Test], kind: &str, arguments: &'static [&str]) -> Vec<Trial> {
    let boot = Arc::new(Mutex::new(Boot::new(arguments, tests)));
    let mut trials = Vec::new();
    for test in tests {
        for name in test.parts().into_iter().chain([test.name.clone()]) {
            let (boot, asked) = (boot.clone(), name.clone());
            trials.push(trial(&name, kind, move || boot.lock()?.verdict(&asked)));
        }
    }
    let finish = move || boot.lock()?.finish().map(|()| Verdict::Passed);
    trials.push(trial("a clean shutdown and kernel log", kind, finish));
    trials
}

pub fn main() -> ExitCode {
    let options = Options::parse();
    let tests: &[Test] = all_tests().leak();
    for word in options.words.chunks(1) {
        if tests
            .iter()
            .all(|test| wanted(test, word, options.debug) == 0)
        {
            let complaint = format!("no suite or test is called {:?}", word[0]);
            Options::command()
                .error(ErrorKind::InvalidValue, complaint)
                .exit();
        }
    }
    let chosen = |suites: Suites| {
        let is_chosen = |test: &&Test| wanted(test, &options.words, options.debug) & suites != 0;
        Vec::from_iter(tests.iter().filter(is_chosen))
    };
    if options.list {
        (chosen(Suites::MAX).iter()).for_each(|test| println!("{}", test.name));
        return ExitCode::SUCCESS;
    }

    let on_host = chosen(Suites::MAX)
        .into_iter()
        .filter(|test| test.suites & HOST != 0);
    let mut trials =
        Vec::from_iter(on_host.map(|test| trial(&test.name, "host", || Ok(guest::run(test)))));
    for (suites, kind, arguments) in BOOTS {
        let mut in_guest = chosen(suites);
        in_guest.retain(|test| test.suites & HOST == 0);
        if !in_guest.is_empty() {
            trials.extend(trials_in_guest(&in_guest, kind, arguments));
        }
    }
    // One at a time and in order, as the guests run them.
    let in_order = Arguments {
        test_threads: Some(1),
        ..Arguments::default()
    };
    libtest_mimic::run(&in_order, trials).exit_code()
}
