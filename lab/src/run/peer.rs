// SPDX-License-Identifier: GPL-2.0-only
//! cake-autorate, run from the user's checkout as the peer of `bandwidth auto`.

use std::fmt::Write as _;
use std::fs;
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use tempfile::TempDir;

use super::Job;
use crate::net::{Direction, Path, far_address};
use crate::stats;
use crate::trace::Trace;

/// Its minimum, base and maximum, each a part of a percentile of the link's rate over a second.
/// At the very rate of a slow spell, it could not drain the queue.
const SETTINGS: [(&str, f64, f64); 3] =
    [("min", 0.6, 20.0), ("base", 1.0, 50.0), ("max", 1.0, 95.0)];
const LEAST_KBPS: f64 = 200.0;
/// The far side answers at these addresses, which no traffic uses.
const REFLECTORS: std::ops::Range<u16> = 64_001..64_007;
const LOG: &str = "cake-autorate.lab.log";
const PATIENCE_S: u32 = 30;

pub struct Autorate {
    child: Child,
    folder: TempDir,
}

/// The lines that set it well for one direction of a link.
fn settings(name: &str, trace: &Trace) -> String {
    let second = Duration::from_secs(1);
    let seconds = 0..trace.duration().as_secs().max(1) as u32;
    let rates = Vec::from_iter(seconds.map(|n| trace.mean_rate(second * n, second) / 1e3));
    String::from_iter(SETTINGS.map(|(bound, part, percent)| {
        let kbps = part * stats::percentile(&rates, percent).unwrap_or_default();
        format!(
            "{bound}_{name}_shaper_rate_kbps={:.0}\n",
            kbps.max(LEAST_KBPS)
        )
    }))
}

impl Autorate {
    /// Starts it in the router, and waits until it pings.
    pub fn start(job: &Job, path: &Path) -> Result<Self> {
        let checkout = (job.cake_autorate.as_ref()).context("give --cake-autorate DIR")?;
        let link = (job.provider.as_ref()).context("cake-autorate needs link.provider")?;
        let folder = TempDir::new()?;
        let reflectors = Vec::from_iter(REFLECTORS.map(|n| format!("\"{}\"", far_address(n))));
        let mut text = format!(
            "dl_if={}\nul_if=up\nreflectors=({})\nreflectors_url=\"\"\nenable_sleep_function=0\n\
             connection_active_thr_kbps={}\noutput_cake_changes=1\ndebug=0\n",
            path.device(),
            reflectors.join(" "),
            LEAST_KBPS / 2.0,
        );
        writeln!(
            text,
            "log_file_path_override=\"{}\"",
            folder.path().display()
        )?;
        text += &settings("dl", &link.towards(Direction::Download));
        text += &settings("ul", &link.towards(Direction::Upload));
        let config = folder.path().join("config.lab.sh");
        fs::write(&config, text)?;

        // It reads the devices' counters from /sys, which shows the namespace that mounted it. In
        // /run, an earlier instance that was killed would seem to be running still.
        let mut command = Command::new("unshare");
        command.args(["--mount", "sh", "-c"]);
        command.arg(r#"mount -t sysfs sys /sys && mount -t tmpfs run /run && exec bash "$0" "$1""#);
        command.arg(checkout.join("cake-autorate.sh")).arg(config);
        command.env("CAKE_AUTORATE_SCRIPT_PREFIX", checkout);
        let log = fs::File::options()
            .create(true)
            .append(true)
            .open(folder.path().join(LOG))?;
        command
            .stdin(Stdio::null())
            .stdout(Stdio::null())
            .stderr(log);
        let child = path.router().spawn(command.process_group(0))?;
        let peer = Self { child, folder };
        let has_started = (0..PATIENCE_S).any(|_| {
            std::thread::sleep(Duration::from_secs(1));
            peer.log().contains("Started cake-autorate")
        });
        ensure!(has_started, "cake-autorate did not start: {}", peer.log());
        Ok(peer)
    }

    fn log(&self) -> String {
        fs::read_to_string(self.folder.path().join(LOG)).unwrap_or_default()
    }

    /// Fails unless it has changed a rate since it set the two first ones.
    pub fn check(&self) -> Result<()> {
        let changes = self.log().matches("tc qdisc change").count();
        ensure!(changes > 2, "void: cake-autorate never changed a rate");
        Ok(())
    }
}

impl Drop for Autorate {
    fn drop(&mut self) {
        let _ = killpg(Pid::from_raw(self.child.id() as i32), Signal::SIGKILL);
        let _ = self.child.wait();
    }
}

#[test]
fn it_is_set_to_the_links_own_range() {
    let rates = (0..=100).map(|n| n * 100_000);
    let text = settings("dl", &Trace::from_rates("", Duration::from_secs(1), rates));
    let wanted = "min_dl_shaper_rate_kbps=1200\nbase_dl_shaper_rate_kbps=5000\nmax_dl_shaper_rate_kbps=9500\n";
    assert_eq!(text, wanted);
}
