// SPDX-License-Identifier: GPL-2.0-only
//! `tonopah serve`.

use std::fs::{File, OpenOptions};
use std::io::{ErrorKind, Read, Write};
use std::num::{NonZeroU16, NonZeroU64};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use tonopah::probe::{Outcome, PROTOCOL, Service};
use tonopah::quic::{Config, Endpoint, Identity};
use tonopah::udp::Sockets;

use crate::text::{duration, note, resolve};

#[derive(clap::Args)]
#[group(skip)]
pub struct Args {
    /// The UDP address to listen on; port 0 picks a free one
    #[arg(long, value_name = "ADDR:PORT")]
    listen: String,
    /// Keep the key in this file, made if missing, so that the fingerprint survives a restart
    #[arg(long, value_name = "FILE")]
    key: Option<PathBuf>,
    /// Refuse probes beyond this many at once
    #[arg(long, value_name = "N", default_value = "4")]
    max_probes: NonZeroU16,
    /// Refuse longer probes
    #[arg(long, value_name = "TIME", default_value = "2m", value_parser = duration)]
    max_duration: Duration,
    /// Exit after this many probes
    #[arg(long, value_name = "N")]
    exit_after: Option<NonZeroU64>,
}

pub fn run(args: &Args) -> Result<()> {
    let address = resolve(&args.listen)?[0];
    let mut sockets =
        Sockets::listen(address).with_context(|| format!("cannot listen on {address}"))?;
    let identity = match &args.key {
        Some(path) => {
            load_or_create(path).with_context(|| format!("key file {}", path.display()))?
        }
        None => Identity::generate()?,
    };
    let mut config = Config::new(PROTOCOL);
    config.max_connections = args.max_probes.get().into();
    let mut endpoint = Endpoint::server(&identity, config)?;
    let mut service = Service::new(args.max_duration, args.exit_after.map(NonZeroU64::get));
    let banner = format!(
        "listening on {}\nfingerprint {}\n",
        sockets.local_addr()?,
        identity.fingerprint()
    );
    std::io::stdout().write_all(banner.as_bytes())?;

    while !service.is_finished() {
        sockets.turn(&mut endpoint, service.wake())?;
        service
            .step(Instant::now(), &mut endpoint)
            .iter()
            .for_each(log);
    }
    sockets.flush(&mut endpoint)?;
    Ok(())
}

fn log(outcome: &Outcome) {
    let request = outcome.request.map_or("no probe".into(), |request| {
        format!(
            "{} for {}",
            request.direction,
            humantime::format_duration(request.duration)
        )
    });
    let end = outcome
        .error
        .as_ref()
        .map_or("done".into(), ToString::to_string);
    note(format_args!("{}: {request}: {end}\n", outcome.client));
}

fn load_or_create(path: &Path) -> Result<Identity> {
    match File::open(path) {
        Ok(file) => {
            let mut bytes = Vec::new();
            file.take(4096).read_to_end(&mut bytes)?;
            // A key is ASCII, so this drops a byte order mark and undoes UTF-16.
            bytes.retain(|&byte| byte != 0 && byte.is_ascii());
            Ok(Identity::from_secret_text(&String::from_utf8_lossy(
                &bytes,
            ))?)
        }
        Err(error) if error.kind() == ErrorKind::NotFound => {
            let identity = Identity::generate()?;
            let mut file = OpenOptions::new()
                .write(true)
                .create_new(true)
                .mode(0o600)
                .open(path)?;
            file.write_all(identity.to_secret_text().as_bytes())
                .and_then(|()| file.sync_all())
                .inspect_err(|_| {
                    // Half a key would stop the next start too.
                    let _ = std::fs::remove_file(path);
                })?;
            Ok(identity)
        }
        Err(error) => Err(error.into()),
    }
}
