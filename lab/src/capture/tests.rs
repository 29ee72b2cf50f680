// SPDX-License-Identifier: GPL-2.0-only

use std::io::Write;
use std::net::IpAddr;

use etherparse::PacketBuilder;

use super::*;

const HOME: &str = "192.168.1.5";
const SERVER: &str = "203.0.113.9";
/// A time in 2024, in microseconds.
const EPOCH_US: u64 = 1_730_000_000_000_000;

/// A time in microseconds, and an IP packet.
type Seen = (u64, Vec<u8>);

fn udp(from: (&str, u16), to: (&str, u16), length: u16) -> Vec<u8> {
    let (builder, headers) = match (from.0.parse().unwrap(), to.0.parse().unwrap()) {
        (IpAddr::V4(a), IpAddr::V4(b)) => (PacketBuilder::ipv4(a.octets(), b.octets(), 64), 28),
        (IpAddr::V6(a), IpAddr::V6(b)) => (PacketBuilder::ipv6(a.octets(), b.octets(), 64), 48),
        _ => unreachable!(),
    };
    let (mut packet, payload) = (Vec::new(), vec![0; usize::from(length) - headers]);
    let builder = builder.udp(from.1, to.1);
    builder.write(&mut packet, &payload).unwrap();
    packet
}

/// The first 3 s of a generated call of three flows.
fn call() -> Capture {
    let mut capture = generated().remove(0);
    capture.packets.retain(|packet| packet.at_us < 3_000_000);
    capture.name = "call".into();
    capture
}

/// That call coming in, and a lighter one going out.
fn both_ways(home: &str, server: &str) -> Vec<Seen> {
    let mut seen = Vec::new();
    for Packet { at_us, flow, bytes } in call().packets {
        let (far, near) = ((server, 8801), (home, 50_000 + u16::from(flow)));
        seen.push((at_us.into(), udp(far, near, bytes)));
        seen.push((at_us.into(), udp(near, far, 60 + bytes / 4)));
    }
    seen
}

fn framed(link: u32, tags: &[u16], packet: &[u8]) -> Vec<u8> {
    let kind: u16 = if packet[0] >> 4 == 6 { 0x86dd } else { 0x0800 };
    let mut types = Vec::new();
    for &tag in tags {
        types.extend([tag.to_be_bytes(), [0, 7]].concat());
    }
    types.extend(kind.to_be_bytes());
    let header = match (link, tags) {
        (1, [0x8864]) => [&[2; 12][..], &[0x88, 0x64, 0x11, 0, 0, 1, 0, 0, 0, 0x21]].concat(),
        (1, _) => [vec![2; 12], types].concat(),
        (113, _) => [vec![0; 14], types].concat(),
        (276, _) => [types, vec![0; 18]].concat(),
        (0, _) => vec![2, 0, 0, 0],
        _ => Vec::new(),
    };
    [&header, packet].concat()
}

#[derive(Clone, Copy, Debug)]
struct Style {
    link: u32,
    tags: &'static [u16],
    snap: usize,
    nanoseconds: bool,
    big_endian: bool,
    ng: bool,
}

const PLAIN: Style = Style {
    link: 1,
    tags: &[],
    snap: 65_535,
    nanoseconds: false,
    big_endian: false,
    ng: false,
};

fn file(style: Style, seen: &[Seen]) -> Vec<u8> {
    let ordered = |bytes: &[u8]| match style.big_endian {
        true => bytes.to_vec(),
        false => bytes.iter().rev().copied().collect(),
    };
    let words =
        |words: &[u32]| Vec::from_iter(words.iter().flat_map(|w| ordered(&w.to_be_bytes())));
    let halves = |a: u16, b: u16| [a, b].map(|half| ordered(&half.to_be_bytes())).concat();
    let block = |kind: u32, mut body: Vec<u8>| {
        body.resize(body.len().next_multiple_of(4), 0);
        let length = body.len() as u32 + 12;
        [words(&[kind, length]), body, words(&[length])].concat()
    };
    let (digits, magic) = match style.nanoseconds {
        true => (9, 0xa1b2_3c4d),
        false => (6, 0xa1b2_c3d4),
    };
    let mut file = match style.ng {
        false => [
            words(&[magic]),
            halves(2, 4),
            words(&[0, 0, style.snap as u32, style.link]),
        ]
        .concat(),
        true => {
            let section = [words(&[0x1a2b_3c4d]), halves(1, 0), vec![0xff; 8]];
            let unit = [halves(9, 1), vec![digits, 0, 0, 0], vec![0; 4]].concat();
            let device = [halves(style.link as u16, 0), words(&[0]), unit];
            [
                block(0x0a0d_0d0a, section.concat()),
                block(1, device.concat()),
            ]
            .concat()
        }
    };
    let second = 10_u64.pow(digits.into());
    for (at_us, packet) in seen {
        let ticks = (EPOCH_US + at_us) * (second / 1_000_000);
        let mut frame = framed(style.link, style.tags, packet);
        let whole = frame.len() as u32;
        frame.truncate(style.snap);
        let time = match style.ng {
            true => vec![0, (ticks >> 32) as u32, ticks as u32],
            false => vec![(ticks / second) as u32, (ticks % second) as u32],
        };
        let record = [words(&time), words(&[frame.len() as u32, whole]), frame].concat();
        file.extend(if style.ng { block(6, record) } else { record });
    }
    file
}

fn read(name: &str, bytes: &[u8]) -> Result<Recording> {
    let directory = tempfile::tempdir().unwrap();
    let path = directory.path().join(name);
    std::fs::write(&path, bytes).unwrap();
    Recording::read(&path)
}

fn complaint(name: &str, bytes: &[u8]) -> String {
    format!("{:#}", read(name, bytes).unwrap_err())
}

#[test]
fn every_way_of_saving_a_call_gives_the_same_call() {
    let framings: [(u32, &[u16]); 9] = [
        (1, &[]),
        (1, &[0x8100]),
        (1, &[0x88a8, 0x8100]),
        (1, &[0x8864]),
        (113, &[]),
        (113, &[0x8100]),
        (276, &[]),
        (101, &[]),
        (0, &[]),
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for seen in [both_ways(HOME, SERVER), both_ways("fd00::5", "2001:db8::9")] {
        for ((link, tags), ng) in framings.into_iter().flat_map(|f| [(f, false), (f, true)]) {
            let style = Style {
                link,
                tags,
                snap: if random.bool() { 68 } else { 65_535 },
                nanoseconds: random.bool(),
                big_endian: random.bool(),
                ng,
            };
            let recording = read("call.pcap", &file(style, &seen)).unwrap();
            assert!(recording.capture == call(), "{style:?}");
            assert_eq!(recording.skipped, call().packets.len() as u64);
        }
    }
    let mut packed = flate2::write::GzEncoder::new(Vec::new(), Default::default());
    packed
        .write_all(&file(PLAIN, &both_ways(HOME, SERVER)))
        .unwrap();
    let packed = packed.finish().unwrap();
    assert!(read("call.pcap.gz", &packed).unwrap().capture == call());
    assert!(complaint("call.pcap.gz", &packed[..packed.len() / 2]).contains("cut short"));
}

#[test]
fn heavier_traffic_that_is_no_call_is_passed_over() {
    let mut seen = both_ways(HOME, SERVER);
    for ms in 0..3000 {
        let (quic, browser) = (("198.51.100.1", 443), (HOME, 40_000));
        let mut add = |packet| seen.push((ms * 1000, packet));
        add(udp(quic, browser, 1278));
        add(udp(browser, quic, 60 + ms as u16 % 9));
        add(udp(
            ("192.168.1.1", 53),
            (HOME, 53_000),
            400 + ms as u16 % 99,
        ));
        add(udp(
            ("10.0.0.1", 5000),
            ("239.1.1.1", 5000),
            900 + ms as u16 % 99,
        ));
        if !(100..2900).contains(&ms) {
            (0..9).for_each(|n| add(udp(("198.51.100.2", 443), (HOME, 40_001), 1000 + n)));
        }
    }
    seen.sort_by_key(|(at, _)| *at);
    let recording = read("call.pcap", &file(PLAIN, &seen)).unwrap();
    let ports = Vec::from_iter(recording.flows.iter().map(|(flow, _)| flow.to.port()));
    assert_eq!(ports, [50_000, 50_001, 50_002]);
    assert!(recording.media && recording.capture == call());

    seen.retain(|(_, packet)| packet.len() == 1278);
    let download = read("download.pcap", &file(PLAIN, &seen)).unwrap();
    assert_eq!((download.media, download.flows.len()), (false, 1));
}

#[test]
fn the_heavier_direction_is_picked_whichever_it_is() {
    for (home, server) in [(SERVER, HOME), ("127.0.0.1", "127.0.0.1")] {
        let recording = read("call.pcap", &file(PLAIN, &both_ways(home, server))).unwrap();
        assert!(recording.capture == call(), "{home}");
    }
}

#[test]
fn a_packet_that_a_host_merged_keeps_its_length() {
    let mut seen = both_ways(HOME, SERVER);
    seen.push((3_000_000, udp((SERVER, 8801), (HOME, 50_000), 65_535)));
    for ng in [false, true] {
        let capture = read("a.pcap", &file(Style { ng, ..PLAIN }, &seen))
            .unwrap()
            .capture;
        assert_eq!(capture.packets.last().unwrap().bytes, 65_535);
    }
}

#[test]
fn a_crowd_of_short_flows_is_forgotten_and_the_call_is_not() {
    let mut census = Census::default();
    let flow = |device| Flow {
        device,
        from: SocketAddr::new(SERVER.parse().unwrap(), 1),
        to: SocketAddr::new(HOME.parse().unwrap(), 2),
    };
    for number in 0..250_000 {
        census.count(&Datagram {
            at: Duration::from_micros(number * 100),
            flow: flow(if number % 100 == 0 { 0 } else { number }),
            bytes: 200,
            rtp: false,
        });
    }
    assert_eq!(census.call().unwrap().flows, [flow(0)]);
}

#[test]
fn a_broken_capture_is_named_as_one() {
    let seen = both_ways(HOME, SERVER);
    for ng in [false, true] {
        let style = Style { ng, ..PLAIN };
        let whole = file(style, &seen[..4]);
        let boundaries = Vec::from_iter((0..4).map(|count| file(style, &seen[..count]).len()));
        for length in (4..whole.len())
            .step_by(37)
            .filter(|length| !boundaries.contains(length))
        {
            let error = complaint("a.pcap", &whole[..length]);
            assert!(error.contains("cut short"), "{ng} {length}: {error}");
        }
        assert!(complaint("a.pcap", &whole[..boundaries[0]]).contains("no packets"));
        assert!(complaint("a.pcap", &whole).contains("no call"));
        let monitor = file(Style { link: 127, ..style }, &seen);
        assert!(complaint("a.pcap", &monitor).contains("link type, 127"));

        let mut random = fastrand::Rng::with_seed(2);
        let small = file(Style { snap: 50, ..style }, &seen[..40]);
        for _ in 0..60 {
            let mut damaged = small.clone();
            (0..3).for_each(|_| damaged[random.usize(..400)] = random.u8(..));
            if let Ok(recording) = read("a.pcap", &damaged) {
                assert!(recording.capture.length() <= MAX_LENGTH);
            }
        }
    }
    assert!(complaint("a.pcapng", b"").contains("empty"));
}

#[test]
fn the_text_form_is_read_as_people_save_it() {
    let expected = [(0, 1, 139), (500, 0, 1200), (900, 0, 55)].map(Packet::from);
    for text in [
        "100 7 udp 139\n600 3 udp 1200\n1000 3 udp 55\n",
        "\u{feff}# A call\r\n\r\n100\t7\tUDP\t139\r\n1000  3 udp 55 \r\n600 3 udp 1200",
        "microseconds,flow,udp,ip_length\r100,7,udp,139\r600,3,udp,1200\r1000,3,udp,55\r",
    ] {
        let capture = read("a b.flow", text.as_bytes()).unwrap().capture;
        assert_eq!((&*capture.name, &*capture.packets), ("a b", &expected[..]));
    }
    for (text, cause) in [
        ("# nothing\n", "empty"),
        ("0 0 udp 99\n5 0 ud", "cut short at line 2"),
        ("0 0 udp 99\n5 0 tcp 99\n", "line 2: only udp"),
        ("0.5 0 udp 99\n", "microseconds"),
        ("0 0 udp 70000\n", "length"),
        ("<html>\n", "not a capture"),
        (&"0 ".repeat(40_000), "limit of 64 KiB"),
    ] {
        let error = complaint("a.flow", text.as_bytes());
        assert!(error.contains(cause), "{error}");
    }
}

#[test]
fn a_replay_repeats_after_one_mean_gap() {
    let text = "0 0 udp 100\n1000000 0 udp 200\n3000000 0 udp 300\n";
    let capture = read("a.flow", text.as_bytes()).unwrap().capture;
    let (at, packet) = capture.repeated(4);
    assert_eq!((at, packet.bytes), (Duration::from_secs(5), 200));
}
