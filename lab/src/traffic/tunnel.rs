// SPDX-License-Identifier: GPL-2.0-only
//! WireGuard from one computer at home to one server. The router sees a single UDP flow.

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::Ends;
use crate::net::{Namespace, Path};

/// What `wg-quick` leaves for the tunnel's headers.
const OVERHEAD: u32 = 80;
const FIRST_PORT: u16 = 51_900;
/// The handshake is awaited in so many steps of this length.
const PATIENCE: (u32, Duration) = (100, Duration::from_millis(100));

/// It ends with its owner, since the path outlives the run.
pub struct Tunnel<'a> {
    path: &'a Path,
    device: String,
    /// The addresses whose packets travel in it.
    pub inside: Ends,
}

impl<'a> Tunnel<'a> {
    /// Each tunnel on a path needs its own `number`.
    pub fn new(path: &'a Path, outside: Ends, number: u8) -> Result<Self> {
        let (home, far) = (path.home(), path.far());
        let inside = Ends {
            home: Ipv4Addr::new(10, 3, number, 1),
            far: Ipv4Addr::new(10, 3, number, 2),
        };
        let device = format!("vpn{number}");
        // WireGuard binds to no address, so both ends must be led to choose these.
        let route = home.run("ip", &["route", "show", "default"], "")?;
        let gateway = route
            .split_whitespace()
            .nth(2)
            .context("no default route")?;
        let (from, to) = (outside.home, outside.far);
        home.ip(&format!("route replace {to} via {gateway} src {from}\n"))?;
        far.ip(&format!("address replace {to}/32 dev lo\n"))?;

        let (port, mtu) = (FIRST_PORT + u16::from(number), path.layout().mtu - OVERHEAD);
        let new_key = || home.run("wg", &["genkey"], "");
        let (ours, theirs) = (new_key()?, new_key()?);
        let set_up = |node: &Namespace, address, own_key: &str, other_key: &str, more: &str| {
            node.ip(&format!(
                "link add {device} mtu {mtu} gso_max_segs 1 up type wireguard\n\
                 address add {address}/30 dev {device}\n"
            ))?;
            let public = node.run("wg", &["pubkey"], other_key)?;
            let settings = format!(
                "[Interface]\nListenPort={port}\nPrivateKey={own_key}\
                 [Peer]\nAllowedIPs={address}/30\nPublicKey={public}{more}"
            );
            node.run("wg", &["setconf", &device, "/dev/stdin"], &settings)
        };
        // The home opens it, with a first keep-alive, and the server answers from where it was called.
        set_up(far, inside.far, &theirs, &ours, "")?;
        let call = format!("Endpoint={to}:{port}\nPersistentKeepalive=25\n");
        set_up(home, inside.home, &ours, &theirs, &call)?;
        let tunnel = Self {
            path,
            device,
            inside,
        };
        for _ in 0..PATIENCE.0 {
            std::thread::sleep(PATIENCE.1);
            let last = far.run("wg", &["show", &tunnel.device, "latest-handshakes"], "")?;
            if last
                .split_whitespace()
                .nth(1)
                .is_some_and(|time| time != "0")
            {
                return Ok(tunnel);
            }
        }
        bail!("the tunnel's handshake got no answer")
    }
}

impl Drop for Tunnel<'_> {
    fn drop(&mut self) {
        for node in [self.path.home(), self.path.far()] {
            // If this fails, the next tunnel of its number says so.
            let _ = node.ip(&format!("link del {}\n", self.device));
        }
    }
}
