// SPDX-License-Identifier: GPL-2.0
//! Running `ip`, `tc` and other programs.

use std::process::Command;

use lab::net::Batch;

/// A long-lived `ip` or `tc`, whose end fails the test.
pub struct Tool(pub Batch);

impl Tool {
    pub fn start(command: &mut Command) -> Self {
        Self(Batch::start(command).unwrap())
    }

    /// What the command printed, as an error if it failed.
    #[track_caller]
    pub fn ask(&mut self, command: &str) -> Result<String, String> {
        self.0.ask(command).unwrap()
    }

    /// Runs commands, separated by semicolons, that must succeed.
    #[track_caller]
    pub fn run(&mut self, commands: &str) -> String {
        let mut text = String::new();
        for command in commands.split(';').map(str::trim) {
            match self.ask(command) {
                Ok(output) => text += &output,
                Err(output) => panic!("`{command}` failed: {output}"),
            }
        }
        text
    }
}

/// The standard output of a program that must succeed.
#[track_caller]
pub fn output(command: &mut Command) -> String {
    let result = command
        .output()
        .unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let errors = String::from_utf8_lossy(&result.stderr);
    assert!(result.status.success(), "{command:?} failed: {errors}");
    String::from_utf8_lossy(&result.stdout).into_owned()
}
