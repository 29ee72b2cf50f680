// SPDX-License-Identifier: GPL-2.0

//! Finds the link's rate and follows it, from the packets that pass and with none of its own.
//!
//! ```text
//!   down:  arrivals -> timestamps of TCP and RTP -----------> witnesses -> queue -+
//!                  \\-> bytes --------------------------------> delivery -> rate --+-> control -> shaper
//!   up:    departures -> marks <- acknowledgements that come down, in `Pair`; then likewise
//! ```

mod control;
mod delivery;
mod header;
mod pair;
mod remote;
mod witnesses;

pub use control::{Bounds, State};
pub use pair::Pair;

use crate::sched::acks::MAX_ACK_SIZE;
use crate::sched::packet::{Memory, Packet, Shared};
use crate::sched::time::{millis, Ticks, Time};
use control::{Control, Seen};
use delivery::Delivery;
use header::Sight;
use witnesses::Witnesses;

/// How often the rate is chosen.
const STEP: Ticks = millis(10);

/// With no packet for this long, it knows nothing of the queue.
const IDLE: Ticks = millis(1000);

/// Flows are spread over so many gates, each of which has a packet's headers read only this often.
const GATES: usize = 32;
const READING: Ticks = millis(4);
/// The same for an acknowledgement that an upload may be waiting for.
const LISTENING: Ticks = millis(1);

/// What the scheduler knows of its own traffic.
pub struct Load {
    /// Whether packets wait for the shaper.
    pub has_backlog: bool,
    /// The bytes per second that calls have lately sent.
    pub calls: u64,
    /// The same for all flows.
    pub all: u64,
}

/// What it believes.
#[derive(Clone, Copy, Debug)]
pub struct Status {
    /// What it is doing.
    pub state: State,
    /// The wait in the provider's queue.
    pub queue: Ticks,
    /// Whether it has found the other direction.
    pub is_paired: bool,
}

/// One direction's estimator.
pub struct Follower<M: Memory> {
    pair: M::Shared<Pair<M>>,
    is_download: bool,
    /// Whether the other direction awaits acknowledgements, as of the last step.
    is_listening: bool,
    /// The bytes that have come down or gone up. It wraps.
    total: u32,
    stepped: Time,
    gates: M::Array<Time>,
    /// The way down.
    witnesses: Witnesses<M>,
    delivery: Delivery,
    control: Control,
}

impl<M: Memory> Follower<M> {
    /// A new member of a `pair`, or `None` if memory is short.
    pub fn new(pair: M::Shared<Pair<M>>, memory: &M) -> Option<Self> {
        let (gates, witnesses) = (memory.array(GATES)?, Witnesses::new(memory)?);
        pair.with(|pair| pair.count(false, 1));
        Some(Self {
            pair,
            is_download: false,
            is_listening: false,
            total: 0,
            stepped: Time::default(),
            gates,
            witnesses,
            delivery: Delivery::default(),
            control: Control::default(),
        })
    }

    /// Says which direction it shapes. Packets that have come through an IFB say so themselves.
    #[inline(never)]
    pub fn set_direction(&mut self, is_download: bool) {
        if core::mem::replace(&mut self.is_download, is_download) != is_download {
            self.pair.with(|pair| {
                pair.count(!is_download, -1);
                pair.count(is_download, 1);
            });
        }
    }

    /// Whether a packet's headers are to be read, at most once in a `period`.
    #[inline(always)]
    fn opens(&mut self, now: Time, packet: &impl Packet, period: Ticks) -> bool {
        let gate = self
            .gates
            .get_mut((packet.note().key >> 16) as usize % GATES);
        gate.filter(|read| now.since(**read) >= period)
            .map(|read| *read = now)
            .is_some()
    }

    /// Notes a packet that reaches the qdisc, and takes `size` bytes on the link.
    #[inline(always)]
    pub fn arrived(&mut self, now: Time, packet: &impl Packet, size: impl FnOnce() -> u32) {
        if !self.is_download {
            if self.is_due(now) && packet.is_incoming() {
                self.set_direction(true);
            }
            return;
        }
        self.total = self.total.wrapping_add(size());
        self.delivery.note(now, self.total);
        let may_be_awaited = self.is_listening && packet.size() <= MAX_ACK_SIZE;
        if self.opens(
            now,
            packet,
            if may_be_awaited { LISTENING } else { READING },
        ) {
            self.read_arrival(now, packet);
        }
    }

    #[inline(never)]
    fn read_arrival(&mut self, now: Time, packet: &impl Packet) -> Option<()> {
        let (sight, queue) = (Sight::of(packet, true)?, self.witnesses.queue.unwrap_or(0));
        if self.is_listening && sight.acknowledged.is_some() {
            self.pair.with(|pair| pair.came(now, &sight, queue));
        }
        let stamp = sight.stamp?;
        self.witnesses.admit(now, &sight);
        let (_, witness) = self.witnesses.find(&sight)?;
        let sent = witness.clock.read(stamp, now.before(queue))?;
        witness.active = now;
        witness.note(now, now.since(sent), 0, queue);
        Some(())
    }

    /// Notes a packet that leaves the qdisc, and takes `size` bytes on the link.
    #[inline(always)]
    pub fn left(&mut self, now: Time, packet: &impl Packet, size: u32) {
        if !self.is_download {
            self.total = self.total.wrapping_add(size);
            if self.opens(now, packet, READING) {
                self.read_departure(now, packet);
            }
        }
    }

    #[inline(never)]
    fn read_departure(&mut self, now: Time, packet: &impl Packet) -> Option<()> {
        let sight = Sight::of(packet, false).filter(|sight| sight.sent.is_some())?;
        self.pair.with(|pair| pair.left(now, &sight, self.total))
    }

    /// Whether it is time for a `step`.
    pub fn is_due(&self, now: Time) -> bool {
        now.since(self.stepped) >= STEP
    }

    /// Gives the bytes per second to shape to, in place of `rate`. 0 is no limit.
    #[inline(never)]
    pub fn step(&mut self, now: Time, rate: u64, bounds: &Bounds, load: Load) -> u64 {
        let passed = now.since(core::mem::replace(&mut self.stepped, now));
        let (control, is_download) = (&mut self.control, self.is_download);
        let mut choose = |witnesses: &mut Witnesses<M>, delivery: &Delivery| {
            witnesses.agree(now);
            let seen = Seen {
                passed,
                queue: witnesses.queue,
                delivered: delivery.rate(now),
                has_backlog: load.has_backlog,
                calls: load.calls,
                has_others: load.calls <= load.all - load.all / 8,
            };
            control.step(rate, bounds, &seen, |delay| witnesses.forgive(delay))
        };
        if is_download {
            self.is_listening = self.pair.with(|pair| pair.is_listening());
            return choose(&mut self.witnesses, &self.delivery);
        }
        self.pair
            .with(|pair| choose(&mut pair.witnesses, &pair.delivery))
    }

    /// The wait that a dip of the rate adds for senders that keep their windows. It is no reason to signal them.
    pub fn grace(&self) -> Ticks {
        self.control.grace
    }

    /// What it believes `now`.
    pub fn status(&self, now: Time) -> Status {
        let (state, queue) = match now.since(self.stepped) < IDLE {
            true => (self.control.state, self.control.queue),
            false => (State::Waiting, 0),
        };
        let is_paired = self.pair.with(|pair| pair.is_whole());
        Status {
            state,
            queue,
            is_paired,
        }
    }
}

impl<M: Memory> Drop for Follower<M> {
    fn drop(&mut self) {
        self.pair.with(|pair| pair.count(self.is_download, -1));
    }
}
