// SPDX-License-Identifier: GPL-2.0-only
//! What the kernel knows of a sending TCP socket, asked as `ss` does: see sock_diag(7).

use std::io::Read;
use std::net::SocketAddrV4;
use std::time::Duration;

use anyhow::{Result, bail};
use netlink_packet_core::{NLM_F_REQUEST, NetlinkMessage, NetlinkPayload, Nla as _};
use netlink_packet_sock_diag::inet::nlas::Nla;
use netlink_packet_sock_diag::inet::{ExtensionFlags, InetRequest, SocketId, StateFlags};
use netlink_packet_sock_diag::{AF_INET, INET_DIAG_BBRINFO, IPPROTO_TCP, SockDiagMessage};
use nix::libc::{AF_NETLINK, NETLINK_SOCK_DIAG};
use socket2::{Socket, Type};

use super::tcp::TcpInfo;
use crate::net::Namespace;

const ANY_COOKIE: [u8; 8] = [0xff; 8];

pub struct Diag(Socket);

impl Diag {
    pub fn new(node: &Namespace) -> Result<Self> {
        let protocol = Some(NETLINK_SOCK_DIAG.into());
        let open = || Socket::new(AF_NETLINK.into(), Type::DGRAM, protocol);
        node.enter(open).map(Self)
    }

    pub fn query(&self, own: SocketAddrV4, peer: SocketAddrV4) -> Result<TcpInfo> {
        let mut request = NetlinkMessage::from(SockDiagMessage::InetRequest(InetRequest {
            family: AF_INET,
            protocol: IPPROTO_TCP,
            // Asking for Vegas's figures gets those of whichever control is in use.
            extensions: ExtensionFlags::INFO | ExtensionFlags::VEGASINFO,
            states: StateFlags::all(),
            socket_id: SocketId {
                source_port: own.port(),
                destination_port: peer.port(),
                source_address: (*own.ip()).into(),
                destination_address: (*peer.ip()).into(),
                interface_id: 0,
                cookie: ANY_COOKIE,
            },
        }));
        request.header.flags = NLM_F_REQUEST;
        request.finalize();
        let mut buffer = [0; 1024];
        request.serialize(&mut buffer);
        self.0.send(&buffer[..request.buffer_len()])?;

        let length = (&self.0).read(&mut buffer)?;
        let answer = NetlinkMessage::deserialize(&buffer[..length])?.payload;
        let NetlinkPayload::InnerMessage(SockDiagMessage::InetResponse(answer)) = answer else {
            bail!("the kernel does not know the connection");
        };
        let mut info = TcpInfo::default();
        for attribute in &answer.nlas {
            match attribute {
                Nla::TcpInfo(tcp) => {
                    info.rtt = Duration::from_micros(tcp.rtt.into());
                    info.unsent_bytes = tcp.notsent_bytes.into();
                }
                // The library does not know BBR's, which begin with the two halves of its rate.
                Nla::Other(bbr) if bbr.kind() == INET_DIAG_BBRINFO => {
                    bbr.emit_value(&mut buffer[..bbr.value_len()]);
                    let half = |n: usize| u64::from(u32::from_ne_bytes(buffer.as_chunks().0[n]));
                    info.bbr_rate = (half(0) | half(1) << 32) as f64 * 8.0;
                }
                _ => {}
            }
        }
        Ok(info)
    }
}
