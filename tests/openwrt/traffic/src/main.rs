// SPDX-License-Identifier: GPL-2.0

//! Traffic for the OpenWrt-like guest, whose 128 MB and slow processor have no room for the lab.
//! Both ends run in that guest, and so share a clock.

use std::error::Error;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::thread;
use std::time::{Duration, Instant, SystemTime};

use socket2::SockRef;

const USAGE: &str = "usage: router-traffic COMMAND
  serve AT                     sends as many bytes as each connection asks for
  goodput SERVER               prints the kbit/s of three downloads together
  burst SERVER FLOWS BYTES     fetches that many objects at once, and prints the ms taken
  call FROM TO SECONDS [TOS]   sends video at about 1.3 Mbit/s
  listen AT PEER               prints a call's worst queueing in ms, and its lost packets";

type Result<T> = std::result::Result<T, Box<dyn Error + Send + Sync>>;

const FRAMES_PER_SECOND: u32 = 30;
/// The packets of a frame. Every other frame lacks the first, so that frames differ in size.
const FRAME: [usize; 6] = [1180, 1180, 1180, 1180, 870, 310];
/// Goodput is counted between these times, so that slow start is left out.
const COUNTED: std::ops::Range<Duration> = Duration::from_secs(2)..Duration::from_secs(6);
/// Nothing here waits for longer.
const PATIENCE: Duration = Duration::from_secs(20);

fn main() -> Result<()> {
    let args: Vec<String> = std::env::args().skip(1).collect();
    match args.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["serve", at] => serve(at.parse()?),
        ["goodput", server] => goodput(server.parse()?),
        ["burst", server, flows, bytes] => burst(server.parse()?, flows.parse()?, bytes.parse()?),
        ["call", from, to, seconds] => call(from.parse()?, to.parse()?, seconds.parse()?, 0),
        ["call", from, to, seconds, tos] => {
            call(from.parse()?, to.parse()?, seconds.parse()?, tos.parse()?)
        }
        ["listen", at, peer] => listen(at.parse()?, peer.parse()?),
        _ => Err(USAGE.into()),
    }
}

fn spawn<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> io::Result<thread::JoinHandle<Result<T>>> {
    thread::Builder::new().stack_size(128 << 10).spawn(work)
}

fn serve(at: SocketAddr) -> Result<()> {
    for stream in TcpListener::bind(at)?.incoming() {
        let mut stream = stream?;
        spawn(move || {
            let mut wanted = [0; 4];
            stream.read_exact(&mut wanted)?;
            let mut left = u32::from_be_bytes(wanted) as usize;
            while left > 0 {
                left -= stream.write(&[0; 16384][..left.min(16384)])?;
            }
            Ok(())
        })?;
    }
    Ok(())
}

/// Asks for `bytes` on each of `flows` connections, and adds up what `read` makes of them.
fn fetch(
    server: SocketAddr,
    flows: usize,
    bytes: u32,
    read: fn(TcpStream) -> Result<u64>,
) -> Result<u64> {
    let one = move || {
        let mut stream = TcpStream::connect_timeout(&server, PATIENCE)?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(&bytes.to_be_bytes())?;
        read(stream)
    };
    let threads: io::Result<Vec<_>> = (0..flows).map(|_| spawn(one)).collect();
    threads?
        .into_iter()
        .map(|thread| thread.join().map_err(|_| "a download panicked")?)
        .sum()
}

fn goodput(server: SocketAddr) -> Result<()> {
    let bytes = fetch(server, 3, u32::MAX, |mut stream| {
        let (start, mut counted, mut buffer) = (Instant::now(), 0, [0; 16384]);
        while start.elapsed() < COUNTED.end {
            let length = stream.read(&mut buffer)?;
            if length == 0 {
                return Err("the server hung up".into());
            } else if COUNTED.contains(&start.elapsed()) {
                counted += length as u64;
            }
        }
        Ok(counted)
    })?;
    let milliseconds = (COUNTED.end - COUNTED.start).as_millis();
    println!("{}", u128::from(bytes) * 8 / milliseconds);
    Ok(())
}

fn burst(server: SocketAddr, flows: usize, bytes: u32) -> Result<()> {
    let start = Instant::now();
    let received = fetch(server, flows, bytes, |mut stream| {
        Ok(io::copy(&mut stream, &mut io::sink())?)
    })?;
    if received != flows as u64 * u64::from(bytes) {
        return Err(format!("only {received} bytes arrived").into());
    }
    println!("{}", start.elapsed().as_millis());
    Ok(())
}

fn now_us() -> Result<u64> {
    Ok(SystemTime::UNIX_EPOCH.elapsed()?.as_micros() as u64)
}

/// Each packet starts as RTP does, and then holds the time and the number of packets in the call.
fn call(from: SocketAddr, to: SocketAddr, seconds: u32, tos: u32) -> Result<()> {
    let socket = UdpSocket::bind(from)?;
    match from {
        SocketAddr::V4(_) => SockRef::from(&socket).set_tos_v4(tos)?,
        SocketAddr::V6(_) => SockRef::from(&socket).set_tclass_v6(tos)?,
    }
    let sizes = |frame: u32| &FRAME[frame as usize % 2..];
    let frames = 0..seconds * FRAMES_PER_SECOND;
    let total: usize = frames.clone().map(|frame| sizes(frame).len()).sum();
    let mut packet = [0; 1200];
    packet[..2].copy_from_slice(&[0x80, 96]);
    packet[24..32].copy_from_slice(&(total as u64).to_be_bytes());
    let start = Instant::now();
    for frame in frames {
        let due = Duration::from_secs(1) * frame / FRAMES_PER_SECOND;
        thread::sleep(due.saturating_sub(start.elapsed()));
        for &size in sizes(frame) {
            packet[16..24].copy_from_slice(&now_us()?.to_be_bytes());
            socket.send_to(&packet[..size], to)?;
        }
    }
    Ok(())
}

fn listen(at: SocketAddr, peer: SocketAddr) -> Result<()> {
    let socket = UdpSocket::bind(at)?;
    socket.set_read_timeout(Some(Duration::from_secs(3)))?;
    // This opens the way through a NAT.
    socket.send_to(&[0], peer)?;
    let (mut least, mut most, mut received, mut total) = (u64::MAX, 0, 0, u64::MAX);
    let mut packet = [0; 1200];
    while received < total && socket.recv(&mut packet).is_ok() {
        let delay = now_us()?.saturating_sub(u64::from_be_bytes(packet[16..24].try_into()?));
        (least, most) = (least.min(delay), most.max(delay));
        total = u64::from_be_bytes(packet[24..32].try_into()?);
        received += 1;
    }
    if received == 0 {
        return Err("no call came".into());
    }
    println!("{} {}", (most - least) / 1000, total - received);
    Ok(())
}
