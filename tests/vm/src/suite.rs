// SPDX-License-Identifier: GPL-2.0
//! Every test, and the suites that it belongs to. Paths are relative to the checkout.

use std::fs;
use std::path::PathBuf;

/// A set of suites, as bits.
pub type Suites = u8;
/// `make test`: brief and repeatable.
pub const QUICK: Suites = 1;
/// The ordinary test kernel, in virtual time.
pub const PLAIN: Suites = 2;
/// The debug kernel.
pub const DEBUG: Suites = 4;
/// The debug kernel, for a long time.
pub const SOAK: Suites = 8;
/// Needs no kernel of ours.
pub const HOST: Suites = 16;
/// Needs Debian's newest kernel, on which tests/stock/peers runs it.
pub const NEWEST: Suites = 32;
pub const EVERYWHERE: Suites = QUICK | PLAIN | DEBUG;

pub fn suite_named(name: &str) -> Option<Suites> {
    match name {
        "quick" => Some(QUICK),
        "plain" => Some(PLAIN),
        "debug" => Some(DEBUG),
        "soak" => Some(SOAK),
        "all" => Some(PLAIN | DEBUG | SOAK),
        _ => None,
    }
}

pub enum Body {
    /// Fails by panicking.
    Function(fn()),
    /// Exits with 0, or 77 to be skipped.
    Script(PathBuf),
    /// A file of cases for the kernel's tdc.py.
    Tdc(PathBuf),
}

pub struct Test {
    pub name: String,
    pub suites: Suites,
    pub body: Body,
}

impl Test {
    /// The names of the cases in a tdc file, each of which gets a verdict of its own.
    pub fn parts(&self) -> Vec<String> {
        let Body::Tdc(file) = &self.body else {
            return Vec::new();
        };
        let cases: Vec<serde_json::Value> = serde_json::from_slice(&fs::read(file).unwrap())
            .unwrap_or_else(|error| panic!("{}: {error}", file.display()));
        let name = |case: &serde_json::Value| {
            let [id, title] = ["id", "name"].map(|key| case[key].as_str().unwrap_or_default());
            format!("{}::{id} - {title}", self.name)
        };
        cases.iter().map(name).collect()
    }
}

/// Lists a module's tests, each named `module::function`, with their suites.
#[macro_export]
macro_rules! tests {
    ($($function:ident: $suites:expr,)*) => {
        pub fn tests() -> Vec<$crate::suite::Test> {
            use $crate::suite::*;
            let module = module_path!().rsplit("::").next().unwrap();
            vec![$(Test {
                name: format!("{module}::{}", stringify!($function)),
                suites: $suites,
                body: Body::Function($function),
            }),*]
        }
    };
}

fn files_in(directory: &str) -> Vec<(String, PathBuf)> {
    let paths = fs::read_dir(directory)
        .into_iter()
        .flatten()
        .map(|entry| entry.unwrap().path());
    let mut files: Vec<_> = paths
        .filter(|path| path.is_file())
        .map(|path| {
            (
                path.file_stem().unwrap().to_string_lossy().into_owned(),
                path,
            )
        })
        .collect();
    files.sort();
    files
}

/// A script joins more suites than `plain` with a line such as `# suites: quick debug`, and
/// runs outside the guest if that line has `host`.
fn suites_of(script: &str) -> Suites {
    let line = script
        .lines()
        .find_map(|line| line.strip_prefix("# suites:"));
    let named = |name| match name {
        "host" => HOST,
        _ => suite_named(name).unwrap_or_else(|| panic!("no suite is named {name}")),
    };
    line.unwrap_or("")
        .split_whitespace()
        .map(named)
        .fold(PLAIN, |all, one| all | one)
}

pub fn all_tests() -> Vec<Test> {
    let mut tests = Vec::new();
    for (name, path) in files_in("tests/tdc") {
        if path
            .extension()
            .is_some_and(|extension| extension == "json")
        {
            tests.push(Test {
                name: format!("tdc::{name}"),
                suites: EVERYWHERE,
                body: Body::Tdc(path),
            });
        }
    }
    for (name, path) in files_in("tests/vm/scripts") {
        let suites = suites_of(&fs::read_to_string(&path).unwrap());
        tests.push(Test {
            name: format!("scripts::{name}"),
            suites,
            body: Body::Script(path),
        });
    }
    tests.extend(crate::cases::tests());
    tests
}
