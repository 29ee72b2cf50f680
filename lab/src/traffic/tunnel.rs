// SPDX-License-Identifier: GPL-2.0-only
//! WireGuard from one computer at home to one server. The router sees a single UDP flow.
//!
//! The kernel would carry each inner flow's hash along to the router, which no wire does. So the
//! lab copies the encrypted packets from each end's loopback into a flow of its own.
//!
//! ```text
//! WireGuard <-> local <-> outer ====== the path ====== outer <-> local <-> WireGuard
//! ```

use std::net::Ipv4Addr;
use std::time::Duration;

use anyhow::{Result, bail};

use super::{Ends, Port};
use crate::net::{Namespace, Path, TUNNEL_OVERHEAD};

const FIRST_PORT: u16 = 51_900;
/// The handshake is awaited in so many steps of this length.
const PATIENCE: (u32, Duration) = (100, Duration::from_millis(100));

/// It ends with its owner, since the path outlives the run.
pub struct Tunnel<'a> {
    path: &'a Path,
    device: String,
    /// The local port and the outer, at home and far away.
    relays: [[Port; 2]; 2],
    /// The addresses whose packets travel in it.
    pub inside: Ends,
}

impl<'a> Tunnel<'a> {
    /// Each tunnel on a path needs its own `number`. `outer` has a flow's ports at home and far
    /// away. `local` connects a new port to one on a node's loopback, and tells its number too.
    pub fn new(
        path: &'a Path,
        number: u8,
        outer: [Port; 2],
        local: impl Fn(&Namespace, u16) -> Result<(Port, u16)>,
    ) -> Result<Self> {
        let (home, far) = (path.home(), path.far());
        let [inner_home, inner_far] = [1, 2].map(|end| Ipv4Addr::new(10, 3, number, end));
        let inside = Ends::new(inner_home, inner_far);
        let device = format!("vpn{number}");
        let (port, mtu) = (
            FIRST_PORT + u16::from(number),
            path.layout().mtu - TUNNEL_OVERHEAD,
        );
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
        let ((near, relay), (distant, _)) = (local(home, port)?, local(far, port)?);
        set_up(far, inside.far, &theirs, &ours, "")?;
        let call = format!("Endpoint=127.0.0.1:{relay}\nPersistentKeepalive=25\n");
        set_up(home, inside.home, &ours, &theirs, &call)?;
        let [outer_home, outer_far] = outer;
        let tunnel = Self {
            path,
            device,
            relays: [[near, outer_home], [distant, outer_far]],
            inside,
        };
        for _ in 0..PATIENCE.0 {
            std::thread::sleep(PATIENCE.1);
            tunnel.relay()?;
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

    pub fn ports(&self) -> impl Iterator<Item = &Port> {
        self.relays.iter().flatten()
    }

    /// Passes on all that has arrived at its ports.
    pub fn relay(&self) -> Result<()> {
        let mut packet = [0; 9000];
        for [local, outer] in &self.relays {
            for (from, to) in [(local, outer), (outer, local)] {
                while let Some((bytes, _)) = from.0.receive(&mut packet)? {
                    to.send(&packet[..bytes])?;
                }
            }
        }
        Ok(())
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
