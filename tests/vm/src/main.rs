// SPDX-License-Identifier: GPL-2.0
//! The tests of the loaded modules. On the host this program picks tests and boots the kernels
//! that they need; in each guest it runs again, with `--guest`, and runs them.

mod boot;
mod cases;
mod guest;
mod host;
mod rig;
mod suite;

use std::process::ExitCode;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.split_first() {
        Some((first, names)) if first == "--guest" => guest::main(names),
        _ => host::main(),
    }
}
