// SPDX-License-Identifier: GPL-2.0-only
//! An endless TCP transfer on threads of its own, for callers that have no event loop.

use std::io::Write;
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::AsRawFd;
use std::sync::{Arc, Mutex};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::sys::socket::{MsgFlags, recv};
use socket2::SockRef;

use super::Namespace;

pub struct Transfer {
    /// The receiver's.
    pub port: u16,
    /// 32-bit MIPS has no atomics of this size.
    received: Arc<Mutex<u64>>,
    ends: [TcpStream; 2],
    threads: Vec<JoinHandle<()>>,
}

impl Transfer {
    /// Sends from `source` to `address` in `sink`, under the kernel's congestion control `tcp`.
    /// The receiver takes a `rest` after each read, since waking for every packet slows an emulator.
    pub fn start(
        source: &Namespace,
        (sink, address): (&Namespace, Ipv4Addr),
        tcp: &str,
        rest: Duration,
    ) -> Result<Self> {
        let listener = sink.enter(|| TcpListener::bind((address, 0)))?;
        let address = listener.local_addr()?;
        let mut sender = source.enter(|| TcpStream::connect(address))?;
        SockRef::from(&sender).set_tcp_congestion(tcp.as_bytes())?;
        let (receiver, _) = listener.accept()?;

        let received = Arc::new(Mutex::new(0));
        let (counter, ends) = (
            received.clone(),
            [sender.try_clone()?, receiver.try_clone()?],
        );
        let send = move || while sender.write_all(&[0; 1 << 16]).is_ok() {};
        let receive = move || {
            // MSG_TRUNC discards without copying.
            let mut nowhere = vec![0; 1 << 20];
            while let Ok(bytes @ 1..) =
                recv(receiver.as_raw_fd(), &mut nowhere, MsgFlags::MSG_TRUNC)
            {
                *counter.lock().unwrap() += bytes as u64;
                thread::sleep(rest);
            }
        };
        Ok(Self {
            port: address.port(),
            received,
            ends,
            threads: vec![thread::spawn(send), thread::spawn(receive)],
        })
    }

    /// The payload bytes that have arrived.
    pub fn received(&self) -> u64 {
        *self.received.lock().unwrap()
    }

    /// Bits per second over the coming while.
    pub fn goodput(&self, duration: Duration) -> f64 {
        let (start, before) = (Instant::now(), self.received());
        thread::sleep(duration);
        (self.received() - before) as f64 * 8.0 / start.elapsed().as_secs_f64()
    }
}

impl Drop for Transfer {
    fn drop(&mut self) {
        for end in &self.ends {
            // A reset, so that no orphaned socket keeps sending into the next run.
            let _ = SockRef::from(end).set_linger(Some(Duration::ZERO));
            let _ = end.shutdown(Shutdown::Both);
        }
        for thread in self.threads.drain(..) {
            let _ = thread.join();
        }
    }
}
