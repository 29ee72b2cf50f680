// SPDX-License-Identifier: GPL-2.0
//! The lab's video call under Copa, allowed to fill the link. Its packets cross the router; its
//! feedback is only delayed.

use std::collections::VecDeque;
use std::net::UdpSocket;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use lab::call::{Config, Copa, Feedback, Packet, Receiver, Sender};
use nix::poll::{PollFd, PollFlags, ppoll};

use super::tcp::Path;

const IP_AND_UDP: usize = 28;

pub struct Call {
    /// The client's.
    pub port: u16,
    pub sender: Sender,
    receiver: Receiver,
    output: UdpSocket,
    input: UdpSocket,
    returning: VecDeque<Feedback>,
    round_trip: Duration,
    start: Instant,
}

impl Call {
    pub fn new(path: &Path, round_trip: Duration) -> Self {
        let input = path
            .client
            .within(|| UdpSocket::bind("10.2.0.2:0"))
            .unwrap();
        let (output, address) = (path.server.udp(0), input.local_addr().unwrap());
        output.connect(address).unwrap();
        let config = Config::new(1e6, 1e9, 1);
        Self {
            port: address.port(),
            sender: Sender::new(Duration::ZERO, config, Box::new(Copa::new(&config))),
            receiver: Receiver::new(),
            output,
            input,
            returning: VecDeque::new(),
            round_trip,
            start: Instant::now(),
        }
    }

    pub fn run(&mut self, duration: Duration) {
        let (end, mut bytes) = (self.start.elapsed() + duration, [0; 1500]);
        while self.start.elapsed() < end {
            let now = self.start.elapsed();
            self.returning.extend(self.receiver.poll(now));
            while let Some(feedback) = self
                .returning
                .pop_front_if(|oldest| oldest.sent + self.round_trip <= now)
            {
                self.sender.on_feedback(now, &feedback);
            }
            while let Some(packet) = self.sender.poll(now) {
                packet.write(self.sender.captured(&packet, now), &mut bytes);
                self.output
                    .send(&bytes[..packet.size as usize - IP_AND_UDP])
                    .unwrap();
            }

            let returns = self
                .returning
                .front()
                .map(|oldest| oldest.sent + self.round_trip);
            let wakes = [self.receiver.next_wake(), returns].into_iter().flatten();
            let wake = wakes.fold(self.sender.next_wake().min(end), Duration::min);
            let patience = wake.saturating_sub(self.start.elapsed());
            let mut ready = [PollFd::new(self.input.as_fd(), PollFlags::POLLIN)];
            if ppoll(&mut ready, Some(patience.into()), None).unwrap() > 0 {
                let length = self.input.recv(&mut bytes).unwrap();
                self.receiver.on_packet(
                    self.start.elapsed(),
                    &Packet::read(&bytes[..length]).unwrap(),
                );
            }
        }
    }
}
