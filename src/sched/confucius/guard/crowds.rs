// SPDX-License-Identifier: GPL-2.0

//! Tells the hosts at home apart on ingress, so that each one's handshakes wait in a line of their own,
//! and learns what they bring.

use super::params::*;

use crate::sched::time::{Ticks, Time};

/// A host's place, as an index below `CROWDS`.
pub type CrowdId = u8;

#[derive(Clone, Copy)]
struct Crowd {
    host: u32,
    /// When one of its handshakes was last let go.
    released: Time,
    /// The epoch in which it last opened a connection or was sent data.
    active: u32,
    /// The bytes that its connections have lately brought, each counted up to a first window.
    price: u32,
}

pub struct Crowds {
    crowds: [Crowd; CROWDS],
    epoch: u32,
    /// The hosts that share the link.
    hosts: u32,
}

impl Default for Crowds {
    /// As a constant, it stays off the stack.
    #[inline(always)]
    fn default() -> Self {
        const NOBODY: Crowd = Crowd {
            host: 0,
            released: Time(0),
            active: 0,
            price: FIRST_WINDOW,
        };
        const {
            Self {
                crowds: [NOBODY; CROWDS],
                epoch: 0,
                hosts: 0,
            }
        }
    }
}

impl Crowds {
    /// The place of the host with this hash. A newcomer takes that of the one which has been idle longest.
    #[inline(never)]
    pub fn find(&mut self, host: u32) -> CrowdId {
        let mut idlest = (0, 0);
        for (id, crowd) in (0..).zip(&self.crowds) {
            if crowd.host == host {
                return id;
            }
            idlest = idlest.max((self.epoch.wrapping_sub(crowd.active), id));
        }
        let crowd = &mut self.crowds[usize::from(idlest.1) % CROWDS];
        (crowd.host, crowd.price) = (host, FIRST_WINDOW);
        idlest.1
    }

    pub fn note_active(&mut self, id: CrowdId) {
        let active = &mut self.crowds[usize::from(id) % CROWDS].active;
        self.hosts += u32::from(self.epoch.wrapping_sub(*active) > ACTIVE);
        *active = self.epoch;
    }

    pub fn begin_epoch(&mut self, epoch: u32) {
        let is_active = |crowd: &&Crowd| epoch.wrapping_sub(crowd.active) <= ACTIVE;
        self.hosts = self.crowds.iter().filter(is_active).count() as u32;
        self.epoch = epoch;
    }

    pub fn hosts(&self) -> u32 {
        self.hosts.max(1)
    }

    /// The bytes that a host's next handshake is expected to bring. After a pause, it may be a page's.
    pub fn price(&mut self, id: CrowdId, now: Time) -> u32 {
        let crowd = &mut self.crowds[usize::from(id) % CROWDS];
        if now.since(crowd.released) > NEXT_PAGE {
            crowd.price = FIRST_WINDOW;
        }
        crowd.price
    }

    /// Notes a packet of a connection's first window. Each connection's share of the mean begins with
    /// the one that `is_first`, so nobody waits for an end that may never show.
    pub fn learn(&mut self, id: CrowdId, size: u32, is_first: bool) {
        let price = &mut self.crowds[usize::from(id) % CROWDS].price;
        *price -= *price / LEARNING * u32::from(is_first);
        *price = (*price + size / LEARNING).min(FIRST_WINDOW);
    }

    pub fn since_release(&self, id: CrowdId, now: Time) -> Ticks {
        now.since(self.crowds[usize::from(id) % CROWDS].released)
    }

    pub fn release(&mut self, id: CrowdId, now: Time) {
        self.crowds[usize::from(id) % CROWDS].released = now;
        self.note_active(id);
    }
}
