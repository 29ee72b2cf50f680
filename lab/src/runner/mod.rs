// SPDX-License-Identifier: GPL-2.0-only
//! Works off a list of jobs in test VMs, many to a boot.
//!
//! The host calls [`Runner::run`], which starts this same program in each guest; there it calls
//! [`work`]. They meet in a directory, where a job moves by renaming:
//!
//! ```text
//! queue/waiting/INDEX-KEY  ->  queue/GUEST/INDEX-KEY  ->  runs/KEY
//! ```
//!
//! The key is a digest of the job, so a result is only ever reused for the very same job.

mod guest;
mod progress;
mod worker;

use std::fs::{self, File};
use std::hash::{DefaultHasher, Hasher};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde::Serialize;
use serde::de::DeserializeOwned;

use guest::Guest;
pub use progress::{Progress, in_parallel};
pub use worker::work;

/// A job's result, or why it has none.
pub type Done<R> = std::result::Result<R, String>;

/// The flags of every command that runs jobs.
#[derive(Clone, Debug, clap::Args)]
#[group(id = "runner")]
pub struct Options {
    /// Run this many VMs side by side
    #[arg(long, value_name = "N", default_value_t = 2)]
    #[arg(value_parser = clap::value_parser!(u8).range(1..=64))]
    pub jobs: u8,
    /// Keep the runs that the directory already holds, as happens anyway after an interruption
    #[arg(long)]
    pub resume: bool,
    /// Start again even after an interruption
    #[arg(long, conflicts_with = "resume")]
    pub fresh: bool,
    /// Boot one of Debian's stock kernels, as `scripts/vm --kernel` does
    #[arg(long, value_name = "NAME")]
    pub kernel: Option<String>,
    /// Whether the emulator counts cache lines, into [`lines_file`].
    #[arg(skip)]
    pub count_lines: bool,
}

pub struct Runner<'a> {
    /// Where the queue and the results of single runs are kept.
    pub directory: &'a Path,
    /// The arguments that make this program call [`work`]. The path to give it is appended.
    pub worker: &'a [&'a str],
    pub options: &'a Options,
}

impl Runner<'_> {
    /// Gives the result of each job, in order. Jobs that are equal run once, so number repeats.
    /// An earlier result is never kept for a job whose index is `stale`.
    pub fn run<J: Serialize, R: DeserializeOwned>(
        &self,
        jobs: &[J],
        stale: impl Fn(usize) -> bool,
    ) -> Result<Vec<Done<R>>> {
        let shown = self.directory.display();
        fs::create_dir_all(self.directory.join("runs"))
            .with_context(|| format!("cannot create {shown}"))?;
        let directory = self.directory.canonicalize()?;
        let lock = File::open(&directory)?;
        lock.try_lock()
            .map_err(|_| anyhow!("another experiment is running in {shown}"))?;

        let queue = directory.join("queue");
        let interrupted = queue.join("waiting").exists();
        let keep = self.options.resume || (interrupted && !self.options.fresh);
        if interrupted {
            fs::remove_dir_all(&queue)?;
        }
        fs::create_dir_all(queue.join("waiting"))?;
        let mut results = Vec::new();
        for (index, job) in jobs.iter().enumerate() {
            let text = serde_json::to_vec(job)?;
            let mut digest = DefaultHasher::new();
            digest.write(&text);
            digest.write(self.worker.concat().as_bytes());
            digest.write(
                self.options
                    .kernel
                    .as_deref()
                    .unwrap_or_default()
                    .as_bytes(),
            );
            let name = format!("{index:07}-{:016x}", digest.finish());
            let result = result_path(&queue, &name);
            if result.exists() && (!keep || stale(index)) {
                fs::remove_file(&result)?;
            }
            if !result.exists() {
                fs::write(queue.join("waiting").join(name), text)?;
            }
            results.push(result);
        }
        let left = names(&queue.join("waiting"))?.len();
        if left < jobs.len() {
            let kept = jobs.len() - left;
            eprintln!("Keeping {kept} of {} runs from {shown}", jobs.len());
        }
        self.drain(&queue, left)?;
        fs::remove_dir_all(&queue)?;
        let read = |path: &PathBuf| {
            serde_json::from_slice(&fs::read(path)?)
                .with_context(|| format!("{} is damaged; use --fresh", path.display()))
        };
        results.iter().map(read).collect()
    }

    fn drain(&self, queue: &Path, total: usize) -> Result<()> {
        // A copy is visible to the guests wherever the original is, and survives a rebuild.
        let program = queue.join("lab");
        let foreign = std::env::var_os("CONFUCIUS_GUEST_LAB");
        fs::copy(foreign.unwrap_or("/proc/self/exe".into()), &program)?;
        let mut progress = Progress::new(total, "runs");
        let mut guests: Vec<Guest> = Vec::new();
        let mut boots = 0;
        loop {
            let waiting = names(&queue.join("waiting"))?.len();
            if waiting == 0 && guests.is_empty() {
                return Ok(());
            }
            while guests.len() < usize::from(self.options.jobs).min(waiting) {
                boots += 1;
                let desk = queue.join(format!("guest-{boots}"));
                guests.push(Guest::start(self, &program, desk)?);
            }
            std::thread::sleep(Duration::from_millis(250));
            let mut running = 0;
            for mut guest in std::mem::take(&mut guests) {
                match guest.poll()? {
                    guest::State::Working(jobs) => {
                        running += jobs;
                        guests.push(guest);
                    }
                    guest::State::Finished => {}
                    guest::State::Broken(why) => bail!(why),
                }
            }
            let waiting = names(&queue.join("waiting"))?.len();
            if waiting < total {
                progress.set(total.saturating_sub(waiting + running));
            }
        }
    }
}

/// The [`Runner::directory`] that a guest's desk lies in.
pub fn directory_of(desk: &Path) -> Result<&Path> {
    desk.ancestors().nth(2).context("a queue has a parent")
}

/// Where the emulator of the guest with this desk writes its count of cache lines.
pub fn lines_file(desk: &Path) -> PathBuf {
    desk.with_extension("lines")
}

fn names(directory: &Path) -> Result<Vec<String>> {
    let mut names = Vec::new();
    for entry in fs::read_dir(directory)? {
        names.push(entry?.file_name().to_string_lossy().into_owned());
    }
    names.sort();
    Ok(names)
}

fn result_path(queue: &Path, job: &str) -> PathBuf {
    let key = job.split_once('-').map_or(job, |(_, key)| key);
    queue.with_file_name("runs").join(format!("{key}.json"))
}

/// Stores the result of a job that lies on a guest's desk, and clears it away.
fn finish<R: Serialize>(desk: &Path, job: &str, result: &Done<R>) -> Result<()> {
    let queue = desk.parent().context("a guest's directory has a parent")?;
    fs::write(desk.join(job), serde_json::to_vec(result)?)?;
    Ok(fs::rename(desk.join(job), result_path(queue, job))?)
}
