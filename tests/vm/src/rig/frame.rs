// SPDX-License-Identifier: GPL-2.0
//! Ethernet frames that carry UDP, for packet sockets, so that any address can send.

use std::net::{IpAddr, SocketAddr};

use etherparse::checksum::Sum16BitWords;
use etherparse::{
    EtherType, Ethernet2Header, IpDscp, IpEcn, IpNumber, Ipv4Header, Ipv4HeaderSlice, Ipv6Header,
    Ipv6HeaderSlice, UdpHeader,
};

pub const ETHERNET_HEADER: usize = Ethernet2Header::LEN;
const HOPS: u8 = 64;

/// `size` is the IP length. The frame is addressed to [`super::ns::MAC`]. It may be fragmented, and
/// has no UDP checksum, so that a test may change it.
pub fn build(src: SocketAddr, dst: SocketAddr, tos: u8, size: usize, payload: &[u8]) -> Vec<u8> {
    let mut frame = Vec::with_capacity(ETHERNET_HEADER + size);
    let ethernet = |ether_type| Ethernet2Header {
        destination: [2, 0, 0, 0, 0, 1],
        source: [2, 0, 0, 0, 0, 2],
        ether_type,
    };
    match (src.ip(), dst.ip()) {
        (IpAddr::V4(from), IpAddr::V4(to)) => {
            let mut ip = Ipv4Header {
                dscp: IpDscp::try_new(tos >> 2).unwrap(),
                ecn: IpEcn::try_new(tos & 3).unwrap(),
                total_len: size as u16,
                dont_fragment: false,
                time_to_live: HOPS,
                protocol: IpNumber::UDP,
                source: from.octets(),
                destination: to.octets(),
                ..Ipv4Header::default()
            };
            ip.header_checksum = ip.calc_header_checksum();
            frame.extend(ethernet(EtherType::IPV4).to_bytes());
            frame.extend(ip.to_bytes());
        }
        (IpAddr::V6(from), IpAddr::V6(to)) => {
            let ip = Ipv6Header {
                traffic_class: tos,
                payload_length: (size - Ipv6Header::LEN) as u16,
                next_header: IpNumber::UDP,
                hop_limit: HOPS,
                source: from.octets(),
                destination: to.octets(),
                ..Ipv6Header::default()
            };
            frame.extend(ethernet(EtherType::IPV6).to_bytes());
            frame.extend(ip.to_bytes());
        }
        _ => panic!("{src} and {dst} are of different families"),
    }
    let udp = UdpHeader {
        source_port: src.port(),
        destination_port: dst.port(),
        length: (ETHERNET_HEADER + size - frame.len()) as u16,
        checksum: 0,
    };
    frame.extend(udp.to_bytes());
    frame.extend(payload);
    assert!(
        frame.len() <= ETHERNET_HEADER + size,
        "{size} bytes cannot hold the payload"
    );
    frame.resize(ETHERNET_HEADER + size, 0);
    frame
}

/// The traffic class and UDP payload of an IP packet, unless it is something else or corrupt. The
/// packet may be cut short, as a tap's are.
pub fn read(packet: &[u8]) -> Option<(u8, &[u8])> {
    let (tos, protocol, header) = match Ipv4HeaderSlice::from_slice(packet) {
        Ok(ip) if Sum16BitWords::new().add_slice(ip.slice()).ones_complement() != 0 => return None,
        Ok(ip) => (
            ip.dcp().value() << 2 | ip.ecn().value(),
            ip.protocol(),
            ip.slice(),
        ),
        Err(_) => {
            let ip = Ipv6HeaderSlice::from_slice(packet).ok()?;
            (ip.traffic_class(), ip.next_header(), ip.slice())
        }
    };
    let payload = packet.get(header.len() + UdpHeader::LEN..)?;
    (protocol == IpNumber::UDP).then_some((tos, payload))
}
