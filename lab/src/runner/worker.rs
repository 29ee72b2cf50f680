// SPDX-License-Identifier: GPL-2.0-only
//! The guest's side of the queue.

use std::fs;
use std::io::ErrorKind;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use nix::sys::mman::{MlockAllFlags, mlockall};
use nix::sys::resource::{Resource, rlim_t, setrlimit};
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{finish, names};

/// The kernel's taint flags for an oops and for a warning.
const OOPS_OR_WARNING: u64 = 1 << 7 | 1 << 9;
const OPEN_FILES: rlim_t = 65536;

/// Takes jobs until none is left. `desk` is the path that [`super::Runner`] appended.
///
/// A job that gives an error is recorded as failed, and the next one runs.
pub fn work<J: DeserializeOwned, R: Serialize>(
    desk: &Path,
    mut run: impl FnMut(J) -> Result<R>,
) -> Result<()> {
    ensure!(
        std::env::var_os("CONFUCIUS_VM").is_some(),
        "jobs run only inside the test VM"
    );
    // Virtual time leaps ahead while a guest waits for the host's files, so load all code now.
    mlockall(MlockAllFlags::MCL_CURRENT).context("cannot lock the program in memory")?;
    setrlimit(Resource::RLIMIT_NOFILE, OPEN_FILES, OPEN_FILES)?;
    let waiting = desk.with_file_name("waiting");
    for name in names(&waiting)? {
        match fs::rename(waiting.join(&name), desk.join(&name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            claimed => claimed?,
        }
        let job = serde_json::from_slice(&fs::read(desk.join(&name))?)?;
        let result = run(job).map_err(|error| format!("{error:#}"));
        // Leaving the job on the desk fails it, and the rest get a fresh kernel.
        let taint: u64 = fs::read_to_string("/proc/sys/kernel/tainted")?
            .trim()
            .parse()?;
        ensure!(taint & OOPS_OR_WARNING == 0, "the kernel warned");
        finish(desk, &name, &result)?;
    }
    Ok(())
}
