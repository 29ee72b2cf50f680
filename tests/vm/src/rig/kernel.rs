// SPDX-License-Identifier: GPL-2.0
//! The running kernel: its log, its memory, our module, and the debug kernel's tools.

use std::ffi::CString;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::{LazyLock, Mutex};
use std::time::Duration;

use nix::kmod::{DeleteModuleFlags, delete_module};

use super::eventually;

const KMEMLEAK: &str = "/sys/kernel/debug/kmemleak";

pub fn is_debug() -> bool {
    static DEBUG: LazyLock<bool> = LazyLock::new(|| Path::new("/proc/lockdep").exists());
    *DEBUG
}

#[track_caller]
pub fn write(path: &str, value: impl ToString) {
    fs::write(path, value.to_string()).unwrap_or_else(|error| panic!("writing {path}: {error}"));
}

/// Writes a setting, and puts the old value back when dropped.
pub struct Setting(String, String);

impl Setting {
    pub fn new(path: &str, value: impl ToString) -> Self {
        let old = fs::read_to_string(path).unwrap_or_else(|error| panic!("{path}: {error}"));
        write(path, value);
        Self(path.into(), old)
    }
}

impl Drop for Setting {
    fn drop(&mut self) {
        write(&self.0, &self.1);
    }
}

pub struct Log(File);

static EXCUSED: Mutex<Vec<&str>> = Mutex::new(Vec::new());

impl Log {
    /// Lets the running test cause this one of the signs of trouble.
    pub fn excuse(sign: &'static str) {
        EXCUSED.lock().unwrap().push(sign);
    }

    pub fn from_now() -> Self {
        let options = File::options()
            .read(true)
            .custom_flags(nix::libc::O_NONBLOCK)
            .open("/dev/kmsg");
        let mut file = options.unwrap();
        file.seek(SeekFrom::End(0)).unwrap();
        Self(file)
    }

    /// The first lines of any report since the last call.
    pub fn complaints(&mut self) -> Vec<String> {
        const SIGNS: [&str; 9] = [
            "WARNING:",
            "BUG:",
            "UBSAN:",
            "Oops",
            "panicked",
            "blocked for more than",
            "is non-work-conserving",
            "lost track of",
            "waiting for wan to become free",
        ];
        let excused = std::mem::take(&mut *EXCUSED.lock().unwrap());
        let (mut found, mut record) = (Vec::new(), [0; 8192]);
        loop {
            match self.0.read(&mut record) {
                Ok(length) => {
                    let line = String::from_utf8_lossy(&record[..length]);
                    if SIGNS
                        .iter()
                        .any(|sign| line.contains(sign) && !excused.contains(sign))
                    {
                        found.push(line.trim().to_owned());
                    }
                }
                // Older records were overwritten.
                Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => {}
                Err(_) => return found,
            }
        }
    }
}

const MODULES: [&str; 2] = ["sch_confucius", "sch_csaqm"];

/// Those of our modules that are loaded.
pub fn loaded() -> Vec<&'static str> {
    let is_loaded = |name: &&str| Path::new("/sys/module").join(name).exists();
    MODULES.into_iter().filter(is_loaded).collect()
}

/// Returns whether none of our modules is left.
pub fn try_unload() -> bool {
    let unload = |name| delete_module(&CString::new(name).unwrap(), DeleteModuleFlags::O_NONBLOCK);
    loaded().into_iter().all(|name| unload(name).is_ok())
}

/// Dead namespaces are cleared away in the background, and hold the modules until then.
pub fn unload() {
    eventually("the modules could be unloaded", try_unload);
}

/// Bytes that the kernel holds in slabs and in vmalloc space, and in pages of its own.
pub fn memory_in_use() -> i64 {
    write("/proc/sys/vm/stat_refresh", 1);
    let number = |line: &str| {
        line.split_whitespace()
            .nth(1)
            .unwrap()
            .parse::<i64>()
            .unwrap()
    };
    let sum = |file: &str, prefix: &str| -> i64 {
        let text = fs::read_to_string(file).unwrap();
        text.lines()
            .filter(|line| line.trim_start().starts_with(prefix))
            .map(number)
            .sum()
    };
    // Pages on the CPUs' own lists are free too, but MemFree leaves them out.
    let free = sum("/proc/meminfo", "MemFree:") * 1024 + sum("/proc/zoneinfo", "count:") * 4096;
    let not_ours = sum("/proc/meminfo", "Cached:") + sum("/proc/meminfo", "AnonPages:");
    (sum("/proc/meminfo", "MemTotal:") - not_ours) * 1024 - free
}

/// Unloads the modules, so that nothing of ours is reachable, and asks kmemleak.
pub fn assert_no_leak() {
    unload();
    // kmemleak ignores objects under five seconds old, and reports on the second scan.
    std::thread::sleep(Duration::from_secs(6));
    write(KMEMLEAK, "scan");
    write(KMEMLEAK, "scan");
    let report = fs::read_to_string(KMEMLEAK).unwrap();
    write(KMEMLEAK, "clear");
    assert!(
        report.is_empty(),
        "kmemleak: {}",
        report.lines().take(60).collect::<Vec<_>>().join("\n")
    );
}

/// Runs `action` with this thread's `n`th allocation failing. Also says whether it got that far.
pub fn failing_nth<T>(n: u32, action: impl FnOnce() -> T) -> (T, bool) {
    use std::os::unix::fs::FileExt;
    // Opened beforehand, since opening allocates.
    let file = File::options()
        .read(true)
        .write(true)
        .open("/proc/thread-self/fail-nth")
        .unwrap();
    let mut left = [0; 16];
    file.write_at(n.to_string().as_bytes(), 0).unwrap();
    let result = action();
    file.read_at(&mut left, 0).unwrap();
    file.write_at(b"0", 0).unwrap();
    (result, left.starts_with(b"0\n"))
}
