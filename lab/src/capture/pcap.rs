// SPDX-License-Identifier: GPL-2.0-only
//! The UDP packets of a pcap or pcapng file.

use std::fs::File;
use std::io::{self, BufRead, BufReader, Read};
use std::net::SocketAddr;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use etherparse::{EtherType, IpNumber, Ipv6ExtensionSlice, LaxNetSlice, LaxSlicedPacket};
use flate2::bufread::MultiGzDecoder;
use pcap_parser::{Block, Linktype, PcapBlockOwned, PcapError};

use super::{Datagram, Flow, Format};

/// The buffer grows from the first size to hold a block, but a larger one than the second is damage.
const BUFFER_BYTES: usize = 64 << 10;
const MAX_BLOCK_BYTES: usize = 16 << 20;
const PPPOE_SESSION: EtherType = EtherType(0x8864);
const PPPOE_HEADER: usize = 8;
const IPV6_HEADER: u16 = 40;
const UDP_HEADER: usize = 8;

/// A file's bytes, through gzip if need be. A read fills its buffer, as the parser expects.
struct Unpacked(Box<dyn Read + Send>);

impl Unpacked {
    fn open(path: &Path) -> io::Result<Self> {
        let mut file = BufReader::new(File::open(path)?);
        Ok(Self(match file.fill_buf()?.starts_with(&[0x1f, 0x8b]) {
            true => Box::new(MultiGzDecoder::new(file)),
            false => Box::new(file),
        }))
    }
}

impl Read for Unpacked {
    fn read(&mut self, mut buffer: &mut [u8]) -> io::Result<usize> {
        let room = buffer.len() as u64;
        io::copy(&mut self.0.by_ref().take(room), &mut buffer).map(|count| count as usize)
    }
}

/// None if the file begins as neither does.
pub fn format(path: &Path) -> Result<Option<Format>> {
    let mut magic = [0; 4];
    let count = (Unpacked::open(path)?.read(&mut magic)).context("cannot unpack it")?;
    ensure!(count > 0, "the capture is empty");
    let either_way = [u32::from_be_bytes(magic), u32::from_le_bytes(magic)];
    Ok(either_way.into_iter().find_map(|magic| match magic {
        0xa1b2_c3d4 | 0xa1b2_3c4d | 0xa1b2_cd34 => Some(Format::Pcap),
        0x0a0d_0d0a => Some(Format::Pcapng),
        _ => None,
    }))
}

/// What the packets of one capturing device have in common.
#[derive(Clone, Copy)]
struct Device {
    link: Linktype,
    ticks_per_second: u64,
    offset_seconds: i64,
}

impl Device {
    fn time(&self, ticks: u64) -> Duration {
        let seconds = (ticks / self.ticks_per_second).saturating_add_signed(self.offset_seconds);
        let rest = u128::from(ticks % self.ticks_per_second);
        let nanoseconds = rest * 1_000_000_000 / u128::from(self.ticks_per_second);
        Duration::new(seconds, nanoseconds as u32)
    }
}

/// Visits every UDP packet, and gives the number of all packets.
pub fn scan(path: &Path, visit: &mut dyn FnMut(Datagram)) -> Result<u64> {
    let mut reader = pcap_parser::create_reader(BUFFER_BYTES, Unpacked::open(path)?)
        .map_err(|error| complaint(&error, 0))?;
    let (mut devices, mut room) = (Vec::new(), BUFFER_BYTES);
    let (mut total, mut understood, mut strange_link) = (0, false, None);
    loop {
        let (length, block) = match reader.next() {
            Ok(next) => next,
            Err(PcapError::Eof) => break,
            Err(PcapError::Incomplete(_)) => {
                reader.refill().map_err(|error| complaint(&error, total))?;
                continue;
            }
            Err(PcapError::BufferTooSmall) if room < MAX_BLOCK_BYTES => {
                room *= 2;
                reader.grow(room);
                continue;
            }
            Err(error) => return Err(complaint(&error, total)),
        };
        if let Some((number, at, frame)) = packet(&block, &mut devices)? {
            total += 1;
            let link = devices[number].link;
            match unframe(link, frame) {
                Some((place, packet)) => {
                    understood = true;
                    let device = (number as u64) << 40 | place;
                    (packet.and_then(|packet| datagram(at, device, &packet)))
                        .into_iter()
                        .for_each(&mut *visit);
                }
                None => strange_link = Some(link.0),
            }
        }
        reader.consume_noshift(length);
    }
    match strange_link {
        Some(link) if !understood => bail!(
            "its link type, {link}, is not Ethernet, Linux cooked, loopback or raw IP: \
             capture on an ordinary device, and not in Wi-Fi's monitor mode"
        ),
        _ => Ok(total),
    }
}

fn complaint(error: &PcapError<&[u8]>, packets: u64) -> anyhow::Error {
    match error {
        PcapError::ReadError => anyhow!("the file cannot be read to its end: is it cut short?"),
        PcapError::UnexpectedEof if packets > 0 => anyhow!(
            "the capture is cut short after {packets} packets; \
             `editcap FILE NEW` saves the whole ones"
        ),
        PcapError::UnexpectedEof | PcapError::Incomplete(_) | PcapError::Eof => {
            anyhow!("the capture is cut short before its first packet")
        }
        _ => anyhow!("the capture is damaged or cut short after {packets} packets"),
    }
}

/// A packet's device, time and bytes. Other blocks may describe `devices`.
fn packet<'a>(
    block: &PcapBlockOwned<'a>,
    devices: &mut Vec<Device>,
) -> Result<Option<(usize, Duration, &'a [u8])>> {
    const NO_DEVICE: &str = "the capture is damaged: a packet names no known device";
    match block {
        PcapBlockOwned::LegacyHeader(header) => devices.push(Device {
            // The upper bits tell of a frame check sequence.
            link: Linktype(header.network.0 & 0xffff),
            ticks_per_second: 10_u64.pow(6 + 3 * u32::from(header.is_nanosecond_precision())),
            offset_seconds: 0,
        }),
        PcapBlockOwned::Legacy(packet) => {
            let fraction = devices.first().context(NO_DEVICE)?;
            let fraction = fraction.time(packet.ts_usec.into());
            let at = Duration::from_secs(packet.ts_sec.into()) + fraction;
            return Ok(Some((0, at, packet.data)));
        }
        PcapBlockOwned::NG(Block::SectionHeader(_)) => devices.clear(),
        PcapBlockOwned::NG(Block::InterfaceDescription(device)) => devices.push(Device {
            link: device.linktype,
            ticks_per_second: ticks_per_second(device.if_tsresol)
                .context("the capture is damaged: its unit of time is impossible")?,
            offset_seconds: device.ts_offset(),
        }),
        PcapBlockOwned::NG(Block::EnhancedPacket(packet)) => {
            let number = packet.if_id as usize;
            let ticks = u64::from(packet.ts_high) << 32 | u64::from(packet.ts_low);
            let at = devices.get(number).context(NO_DEVICE)?.time(ticks);
            let frame = packet.data.get(..packet.caplen as usize);
            return Ok(Some((number, at, frame.unwrap_or(packet.data))));
        }
        PcapBlockOwned::NG(Block::SimplePacket(_)) => bail!("its packets have no times"),
        PcapBlockOwned::NG(_) => {}
    }
    Ok(None)
}

/// pcapng's `if_tsresol`: a power of ten, or of two if the top bit is set.
fn ticks_per_second(resolution: u8) -> Option<u64> {
    let base: u64 = if resolution < 0x80 { 10 } else { 2 };
    base.checked_pow((resolution & 0x7f).into())
}

/// The packet in a frame, if it has one, and what the frame tells of where it was seen. None for
/// a link type that is not known here. A short snap length may have cut off any part.
fn unframe(link: Linktype, frame: &[u8]) -> Option<(u64, Option<LaxSlicedPacket<'_>>)> {
    let number = |at: usize, bytes: usize| {
        let field = frame.get(at..at + bytes).unwrap_or_default();
        field.iter().fold(0, |n, &byte| n << 8 | u64::from(byte))
    };
    let after = |header: usize| frame.get(header..).unwrap_or_default();
    let typed = |at, header| {
        let kind = EtherType(number(at, 2) as u16);
        Some(LaxSlicedPacket::from_ether_type(kind, after(header)))
    };
    let bare = |bytes| LaxSlicedPacket::from_ip(bytes).ok();
    let (place, packet) = match link {
        Linktype::ETHERNET => (0, typed(12, 14)),
        // These say whether the packet came or left, and the second also on which device.
        Linktype::LINUX_SLL => (number(0, 2), typed(14, 16)),
        Linktype::LINUX_SLL2 => (number(4, 4) << 8 | number(10, 1), typed(0, 20)),
        Linktype::NULL | Linktype::LOOP => (0, bare(after(4))),
        // Older tools wrote their own system's number for raw IP.
        Linktype::RAW | Linktype::IPV4 | Linktype::IPV6 | Linktype(12 | 14) => (0, bare(frame)),
        _ => return None,
    };
    let packet = packet.and_then(|packet| match packet.ether_payload() {
        Some(inner) if inner.ether_type == PPPOE_SESSION => {
            bare(inner.payload.get(PPPOE_HEADER..)?)
        }
        _ => Some(packet),
    });
    Some((place, packet))
}

/// Lengths come from the headers. A fragmented datagram counts whole, at its first fragment.
fn datagram(at: Duration, device: u64, packet: &LaxSlicedPacket) -> Option<Datagram> {
    let (from, to, length, headers, payload) = match packet.net.as_ref()? {
        LaxNetSlice::Ipv4(ip) if ip.header().fragments_offset().value() == 0 => {
            let header = ip.header();
            let (from, to) = (header.source().into(), header.destination().into());
            let headers = header.slice().len() as u16;
            (from, to, header.total_len(), headers, ip.payload())
        }
        LaxNetSlice::Ipv6(ip) => {
            let is_rest = |extension| match extension {
                Ipv6ExtensionSlice::Fragment(fragment) => fragment.fragment_offset().value() > 0,
                _ => false,
            };
            if ip.extensions().clone().into_iter().any(is_rest) {
                return None;
            }
            let header = ip.header();
            let (from, to) = (header.source().into(), header.destination().into());
            let length = header.payload_length().saturating_add(IPV6_HEADER);
            (from, to, length, IPV6_HEADER, ip.payload())
        }
        _ => return None,
    };
    let udp = (payload.ip_number == IpNumber::UDP).then_some(payload.payload)?;
    let field = |at: usize| {
        let bytes = udp.get(at..).and_then(<[u8]>::first_chunk);
        bytes.map_or(0, |&bytes| u16::from_be_bytes(bytes))
    };
    Some(Datagram {
        at,
        flow: Flow {
            device,
            from: SocketAddr::new(from, field(0)),
            to: SocketAddr::new(to, field(2)),
        },
        bytes: length.max(field(4).saturating_add(headers)),
        rtp: udp.get(UDP_HEADER).is_some_and(|first| first >> 6 == 2),
    })
}
