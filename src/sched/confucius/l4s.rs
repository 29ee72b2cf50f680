// SPDX-License-Identifier: GPL-2.0

//! Early marks for scalable senders (L4S, RFC 9331).
//!
//! Such a sender grows its queue until it is marked, which takes three packets. Among other flows
//! each of them waits for a round, so at that point the flow takes a turn in advance. That packet
//! still counts as queued until the flow has let a round go by, so the sender gets the same marks
//! and the same share, with one packet less in its queue.

use super::aqm::LONE_PACKETS;
use super::flows::{Flow, Place};
use super::order::{Order, Turn};
use super::scheduler::State;
use super::FlowId;
use crate::sched::arith::count;
use crate::sched::packet::{Memory, Packet};
use crate::sched::time::Ticks;

/// A packet is marked only with this many of its own flow's behind it. Fewer are what turn-taking,
/// or a slow link, leaves in any queue.
const SHALLOW_PACKETS: u32 = 2;

/// A flow has the link to itself if others take under this fraction of it.
const LONE_PART: u32 = 4;

/// Whether a flow is a scalable sender's.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Scalable {
    #[default]
    No,
    InTurn,
    /// It has taken a turn in advance.
    Ahead,
}

/// Whether a packet's ECN field is ECT(1), by which a scalable sender asks for early marks.
pub(super) fn is_scalable(packet: &impl Packet) -> bool {
    const ECT_1: u8 = 1;
    let mut bytes = [0; 2];
    packet.peek(&mut bytes);
    match bytes {
        [0x40..=0x4f, class] => class & 3 == ECT_1,
        [0x60..=0x6f, class] => class >> 4 & 3 == ECT_1,
        _ => false,
    }
}

impl State {
    /// Marks a scalable flow's packet, which leaves after `delay`, if its queue is too long. Returns
    /// whether that packet was sent in advance, so that the flow's turn is still to come.
    #[cold]
    #[inline(never)]
    pub(super) fn steer<P: Packet, M: Memory>(
        &mut self,
        order: &mut Order<M>,
        (id, turn): (FlowId, Turn),
        flow: &mut Flow<P::Queue>,
        packet: &mut P,
        delay: Ticks,
    ) -> bool {
        if turn == Turn::Alone {
            flow.scalable = Scalable::InTurn;
        }
        // Judged by its rate, since a rival's queue is often empty for a moment.
        let is_lone = flow.rate >= self.load.bytes - self.load.bytes / LONE_PART;
        let least = if is_lone {
            LONE_PACKETS
        } else {
            SHALLOW_PACKETS
        };
        let is_ahead = flow.scalable == Scalable::Ahead;
        let behind = flow.held.packets + u32::from(is_ahead);
        let is_long = delay > self.timing.shallow && behind >= least;
        if !(is_long && is_scalable(packet) && packet.mark()) {
            return false;
        }
        count(&mut self.meters[flow.class as usize].marks);
        count(&mut self.counters.l4s_marks);
        let advances = !is_ahead && turn == Turn::Class && flow.place == Place::Wheel;
        if advances {
            flow.scalable = Scalable::Ahead;
            order.keep_turn(id);
        }
        advances
    }
}
