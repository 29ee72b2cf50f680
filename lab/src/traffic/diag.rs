// SPDX-License-Identifier: GPL-2.0-only
//! What the kernel knows of a sending TCP socket, asked as `ss` does: see sock_diag(7).

use std::io::Read;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use nix::libc::{AF_INET, AF_NETLINK, IPPROTO_TCP, NETLINK_SOCK_DIAG, NLM_F_REQUEST};
use socket2::{Socket, Type};

use super::tcp::TcpInfo;
use crate::net::Namespace;

const SOCK_DIAG_BY_FAMILY: u16 = 20;
const REQUEST_BYTES: u32 = 72;
/// The netlink header and `struct inet_diag_msg` come before the attributes.
const ATTRIBUTES_AT: usize = 88;
const INET_DIAG_INFO: u16 = 2;
/// Asking for Vegas's figures gets those of whichever control is in use.
const INET_DIAG_VEGASINFO: u16 = 3;
const INET_DIAG_BBRINFO: u16 = 16;
/// Offsets in `struct tcp_info`.
const TCPI_RTT: usize = 68;
const TCPI_NOTSENT_BYTES: usize = 144;

pub struct Diag(Socket);

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N]> {
    let field = bytes.get(at..).and_then(<[u8]>::first_chunk).copied();
    field.context("the kernel's answer about a socket is too short")
}

impl Diag {
    pub fn new(node: &Namespace) -> Result<Self> {
        let open = || {
            Socket::new(
                AF_NETLINK.into(),
                Type::DGRAM,
                Some(NETLINK_SOCK_DIAG.into()),
            )
        };
        node.enter(open).map(Self)
    }

    pub fn query(&self, own: SocketAddrV4, peer: SocketAddrV4) -> Result<TcpInfo> {
        let wanted = 1 << (INET_DIAG_INFO - 1) | 1 << (INET_DIAG_VEGASINFO - 1);
        let request: [&[u8]; 13] = [
            &REQUEST_BYTES.to_ne_bytes(),
            &SOCK_DIAG_BY_FAMILY.to_ne_bytes(),
            &(NLM_F_REQUEST as u16).to_ne_bytes(),
            &[0; 8], // sequence and sender
            &[AF_INET as u8, IPPROTO_TCP as u8, wanted, 0],
            &[0xff; 4], // in any state
            &own.port().to_be_bytes(),
            &peer.port().to_be_bytes(),
            &own.ip().octets(),
            &[0; 12],
            &peer.ip().octets(),
            &[0; 16],   // and on any interface
            &[0xff; 8], // with any cookie
        ];
        self.0.send(&request.concat())?;
        let mut answer = [0; 1024];
        let length = (&self.0).read(&mut answer)?;
        ensure!(
            u16::from_ne_bytes(field(&answer, 4)?) == SOCK_DIAG_BY_FAMILY,
            "the kernel does not know the connection"
        );

        let mut info = TcpInfo::default();
        let mut rest = answer.get(ATTRIBUTES_AT..length).unwrap_or_default();
        while !rest.is_empty() {
            let word = |at: usize| field(rest, 4 + at).map(|w| u64::from(u32::from_ne_bytes(w)));
            match u16::from_ne_bytes(field(rest, 2)?) {
                INET_DIAG_INFO => {
                    info.rtt = Duration::from_micros(word(TCPI_RTT)?);
                    info.unsent_bytes = word(TCPI_NOTSENT_BYTES)?;
                }
                INET_DIAG_BBRINFO => info.bbr_rate = (word(0)? | word(4)? << 32) as f64 * 8.0,
                _ => {}
            }
            let length = usize::from(u16::from_ne_bytes(field(rest, 0)?)).max(4);
            rest = rest.get(length.next_multiple_of(4)..).unwrap_or_default();
        }
        Ok(info)
    }
}
