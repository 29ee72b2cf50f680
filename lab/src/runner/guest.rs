// SPDX-License-Identifier: GPL-2.0-only
//! One VM, as the host sees it.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use super::{Runner, directory_of, finish, lines_file, names};

/// A guest that spends longer on one job has hung.
const PATIENCE: Duration = Duration::from_secs(20 * 60);
/// So the VM's own limit need never act.
const WEEK: &str = "604800";

pub struct Guest {
    child: Child,
    /// Holds the job that it is working on.
    desk: PathBuf,
    job: Option<(String, Instant)>,
}

pub enum State {
    /// With the number of jobs in hand.
    Working(usize),
    /// Any job that it left behind is recorded as failed.
    Finished,
    /// It failed outside any job, so another would do no better.
    Broken(String),
}

impl Guest {
    pub fn start(runner: &Runner, program: &Path, desk: PathBuf) -> Result<Self> {
        fs::create_dir(&desk)?;
        // The guest must not outlive us, however we end.
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM"]);
        if std::env::var_os("CONFUCIUS_VM").is_none() {
            let checkout = Path::new(env!("CARGO_MANIFEST_DIR")).join("..");
            let shared = directory_of(&desk)?;
            command.arg(checkout.join("scripts/vm"));
            if let Some(kernel) = &runner.options.kernel {
                command.args(["--kernel", kernel]);
            }
            if runner.options.count_lines {
                command.arg("--count-lines").arg(lines_file(&desk));
            }
            command.args(["--virtual-time", "--timeout", WEEK, "--rw"]);
            command.arg(shared).arg("--");
        }
        command.arg(program).args(runner.worker).arg(&desk);
        command.stdin(Stdio::null()).stdout(std::io::stderr());
        Ok(Self {
            child: command.spawn().context("cannot start scripts/vm")?,
            desk,
            job: None,
        })
    }

    pub fn poll(&mut self) -> Result<State> {
        let status = self.child.try_wait()?;
        let job = names(&self.desk)?.pop();
        let why = match (status, job.as_ref(), &self.job) {
            (Some(status), None, _) if status.success() => return Ok(State::Finished),
            (Some(status), None, _) => {
                return Ok(State::Broken(format!("the test VM failed ({status})")));
            }
            (Some(status), Some(_), _) => {
                format!("the kernel warned or the VM stopped ({status}); see its console above")
            }
            (None, Some(job), Some((known, since))) if job == known => {
                if since.elapsed() < PATIENCE {
                    return Ok(State::Working(1));
                }
                self.stop();
                "the VM hung".to_owned()
            }
            (None, ..) => {
                self.job = job.map(|job| (job, Instant::now()));
                return Ok(State::Working(self.job.iter().count()));
            }
        };
        if let Some(job) = job {
            finish::<()>(&self.desk, &job, &Err(why))?;
        }
        Ok(State::Finished)
    }

    fn stop(&mut self) {
        if let Ok(None) = self.child.try_wait() {
            let _ = kill(Pid::from_raw(self.child.id() as i32), Signal::SIGTERM);
            let _ = self.child.wait();
        }
    }
}

impl Drop for Guest {
    fn drop(&mut self) {
        self.stop();
    }
}
