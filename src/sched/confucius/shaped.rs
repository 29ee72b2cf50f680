// SPDX-License-Identifier: GPL-2.0

//! The scheduler behind the shaper: the whole qdisc, as the kernel and the simulation drive it.

use super::{Config, Scheduler};
use crate::sched::packet::{DropReason, Memory, Packet};
use crate::sched::shaper::{Link, Shaper};
use core::ops::DerefMut;

/// What `Shaped::dequeue` has.
pub enum Next<P> {
    /// A packet to send.
    Packet(P),
    /// Nothing before this time, in ns, unless another packet comes.
    Wait(u64),
}

/// A scheduler and a shaper. `S` is whatever owns the scheduler, such as a `Box`.
pub struct Shaped<S> {
    /// Decides which packet is next. Its `ingress` and `rate` must be the shaper's.
    pub scheduler: S,
    /// Decides when.
    pub shaper: Shaper,
}

/// Charges the shaper for dropped packets that have used the link.
pub(super) fn charging<'a, P: Packet>(
    shaper: &'a mut Shaper,
    mut drop: impl FnMut(P, DropReason) + 'a,
) -> impl FnMut(P, DropReason) + 'a {
    move |packet, reason| {
        shaper.dropped(|| packet.segments());
        drop(packet, reason);
    }
}

impl<P: Packet, M: Memory, S: DerefMut<Target = Scheduler<P, M>>> Shaped<S> {
    /// Changes the link and every setting but `buckets`, and drops what no longer fits.
    #[inline(never)]
    pub fn configure(
        &mut self,
        now_ns: u64,
        config: Config,
        link: Link,
        drop: &mut impl FnMut(P, DropReason),
    ) {
        let config = Config {
            ingress: link.ingress,
            rate: link.rate,
            ..config
        };
        (self.scheduler).configure(config, &mut charging(&mut self.shaper, drop));
        self.shaper.set_link(now_ns, link);
    }

    /// As `Scheduler::enqueue`.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        now_ns: u64,
        hash: u32,
        packet: P,
        drop: impl FnMut(P, DropReason),
    ) -> bool {
        if self.scheduler.held().packets == 0 {
            self.shaper.wake(now_ns);
        }
        let drop = charging(&mut self.shaper, drop);
        self.scheduler.enqueue(now_ns, hash, packet, drop)
    }

    /// The next packet, or when to ask again. Call it only while packets are held.
    #[inline(always)]
    pub fn dequeue(&mut self, now_ns: u64, drop: impl FnMut(P, DropReason)) -> Next<P> {
        if let Some(until) = self.shaper.wait_until(now_ns) {
            return Next::Wait(until);
        }
        let next = (self.scheduler).dequeue_as::<true>(now_ns, charging(&mut self.shaper, drop));
        let Some(packet) = next else {
            self.shaper.held(now_ns);
            return Next::Wait(self.scheduler.next_release_ns());
        };
        if self.shaper.is_on() {
            self.shaper.sent(now_ns, packet.segments());
            if self.scheduler.take_final() {
                self.shaper.make_up();
            }
        }
        Next::Packet(packet)
    }
}
