// SPDX-License-Identifier: GPL-2.0-only
//! A bar on a terminal, and a line now and then in a log.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use indicatif::{HumanDuration, ProgressBar, ProgressStyle};

const LOG_INTERVAL: Duration = Duration::from_secs(30);

pub struct Progress {
    total: usize,
    /// What it counts, such as `runs`.
    what: &'static str,
    /// None while the VM is built and booted, which has messages of its own.
    bar: Option<ProgressBar>,
    logged: Instant,
}

impl Progress {
    pub fn new(total: usize, what: &'static str) -> Self {
        Self {
            total,
            what,
            bar: None,
            logged: Instant::now(),
        }
    }

    pub fn set(&mut self, done: usize) {
        let (total, what) = (self.total, self.what);
        let bar = self.bar.get_or_insert_with(|| {
            let style = ProgressStyle::with_template("{bar:30} {msg}");
            ProgressBar::new(total as u64).with_style(style.expect("the template is valid"))
        });
        let mut message = format!("{done} of {total} {what}");
        if done > 0 {
            let left = bar.elapsed().mul_f64((total - done) as f64 / done as f64);
            message += &format!(", about {} left", HumanDuration(left));
        }
        if bar.is_hidden() && self.logged.elapsed() >= LOG_INTERVAL {
            self.logged = Instant::now();
            eprintln!("{message}");
        }
        bar.set_position(done as u64);
        bar.set_message(message);
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if let Some(bar) = &self.bar {
            bar.finish_and_clear();
        }
    }
}

/// Works `items` off on the host's own threads, shows the progress, and gives the results in order.
pub fn in_parallel<T: Sync, R: Send>(
    items: &[T],
    threads: u8,
    what: &'static str,
    work: impl Fn(&T) -> R + Sync,
) -> Vec<R> {
    let (next, work) = (&AtomicUsize::new(0), &work);
    let (sender, receiver) = mpsc::channel();
    let mut results = Vec::new();
    std::thread::scope(|scope| {
        for sender in vec![sender; threads.into()] {
            scope.spawn(move || {
                let indices = std::iter::repeat_with(|| next.fetch_add(1, Ordering::Relaxed));
                let mut mine = indices.map_while(|index| Some((index, items.get(index)?)));
                mine.try_for_each(|(index, item)| sender.send((index, work(item))).ok())
            });
        }
        let mut progress = Progress::new(items.len(), what);
        for result in receiver {
            results.push(result);
            progress.set(results.len());
        }
    });
    results.sort_by_key(|(index, _)| *index);
    results.into_iter().map(|(_, result)| result).collect()
}
