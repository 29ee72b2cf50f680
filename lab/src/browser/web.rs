// SPDX-License-Identifier: GPL-2.0-only
//! The web servers of the far side, and what the browser fetches from them: `GET /BYTES`.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::thread::{self, JoinHandle};

use anyhow::Result;
use socket2::SockRef;

use crate::net::{Namespace, far_address};

/// A browser opens six connections to each.
const SERVERS: u16 = 8;
const DOCUMENT_BYTES: u64 = 60_000;
/// What the page fetches from each server, from icons to photographs.
const OBJECT_BYTES: [u64; 9] = [
    90_000, 2_000, 45_000, 5_000, 70_000, 8_000, 35_000, 12_500, 25_000,
];
/// More than the fastest link carries in a run.
const DOWNLOAD_BYTES: u64 = 200_000_000;

pub fn addresses() -> impl Iterator<Item = Ipv4Addr> + Clone {
    (1..=SERVERS).map(|server| far_address(256 + server))
}

/// The page's document, and then its objects.
pub fn page() -> Vec<String> {
    let document = addresses()
        .take(1)
        .map(|server| url(server, DOCUMENT_BYTES));
    let objects = OBJECT_BYTES.into_iter();
    let objects = objects.flat_map(|bytes| addresses().map(move |server| url(server, bytes)));
    document.chain(objects).collect()
}

pub fn downloads(count: usize) -> Vec<String> {
    let servers = addresses().cycle().take(count);
    servers.map(|server| url(server, DOWNLOAD_BYTES)).collect()
}

fn url(server: Ipv4Addr, bytes: u64) -> String {
    format!("http://{server}/{bytes}")
}

/// They end all their connections when dropped.
pub struct Servers {
    listener: TcpListener,
    thread: Option<JoinHandle<()>>,
}

impl Servers {
    /// Serves on every address of the namespace.
    pub fn start(namespace: &Namespace) -> Result<Self> {
        Self::on(namespace.enter(|| TcpListener::bind((Ipv4Addr::UNSPECIFIED, 80)))?)
    }

    pub(super) fn on(listener: TcpListener) -> Result<Self> {
        let incoming = listener.try_clone()?;
        Ok(Self {
            listener,
            thread: Some(thread::spawn(move || accept(&incoming))),
        })
    }
}

impl Drop for Servers {
    fn drop(&mut self) {
        // This makes `accept` fail.
        let _ = SockRef::from(&self.listener).shutdown(Shutdown::Both);
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

fn accept(listener: &TcpListener) {
    let mut open = Vec::new();
    for stream in listener.incoming().map_while(Result::ok) {
        let stream = std::sync::Arc::new(stream);
        let served = stream.clone();
        open.push((stream, thread::spawn(move || serve(&served))));
    }
    for (stream, thread) in open {
        // A reset, so that nothing unsent is left to disturb the next run.
        let _ = SockRef::from(&*stream).set_linger(Some(std::time::Duration::ZERO));
        let _ = stream.shutdown(Shutdown::Both);
        let _ = thread.join();
    }
}

fn serve(mut stream: &TcpStream) -> io::Result<()> {
    stream.set_nodelay(true)?;
    // A download must not begin by copying megabytes into its socket, with the call waiting for a core.
    SockRef::from(stream).set_tcp_notsent_lowat(64 * 1024)?;
    let mut lines = BufReader::new(stream).lines();
    while let Some(request) = lines.next().transpose()? {
        while lines
            .next()
            .transpose()?
            .is_some_and(|line| !line.is_empty())
        {}
        let path = request
            .strip_prefix("GET /")
            .and_then(|rest| rest.split(' ').next());
        let bytes = path.and_then(|path| path.parse::<u64>().ok());
        let (status, bytes) = match bytes.filter(|&bytes| bytes <= DOWNLOAD_BYTES) {
            Some(bytes) => ("200 OK", bytes),
            None => ("404 Not Found", 0),
        };
        let head = format!(
            "HTTP/1.1 {status}\r\nContent-Type: application/octet-stream\r\n\
             Content-Length: {bytes}\r\nAccess-Control-Allow-Origin: *\r\n\r\n"
        );
        // In large writes, so that the packets are full.
        let mut out = io::BufWriter::with_capacity(128 * 1024, &mut stream);
        io::copy(
            &mut head.as_bytes().chain(io::repeat(0).take(bytes)),
            &mut out,
        )?;
        out.flush()?;
    }
    Ok(())
}
