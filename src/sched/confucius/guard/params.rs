// SPDX-License-Identifier: GPL-2.0

//! Every constant of the guard, with its reason. An epoch is 100 ms.

use crate::sched::time::{millis, Ticks};

// Telling calls from bulk (`detect`).

/// New packet sizes in an epoch that show frames. Video has 1.5 to 6 frames in that time, and the
/// end of one web object makes only one.
pub const FRAMES_PER_EPOCH: u8 = 2;
/// TCP and QUIC packets up to this size may be bare acknowledgements, whose sizes vary too.
pub const LARGEST_ACK: u32 = 128;
/// A packet under this fraction of the one before is the tail of something that was written.
pub const TAIL_PART: u32 = 2;
/// The tails of equal writes, as a throttled download makes, differ by up to this much: headers vary
/// by a few bytes, and WireGuard rounds up to 16.
pub const TAIL_SLACK: u16 = 16;
/// Smaller packets are not full on any link, and carry neither video nor a transfer.
pub const LEAST_FULL: u32 = 500;
/// A new flow is judged at once when it has queued this much, so that a call which starts on a
/// busy link does not wait for the end of the epoch.
pub const EARLY_BACKLOG: u32 = 8 << 10;
/// QUIC pads the datagrams that open a connection to this size (RFC 9000, section 14.1).
pub const QUIC_INITIAL: u32 = 1200;

/// The score that makes a call of a flow of datagrams. Its opening messages earn one or two.
pub const DATAGRAM_SCORE: u8 = 3;
/// The same for TCP and QUIC: more epochs than one connection spends on a page's small objects. No
/// score is higher, and a flood loses a point an epoch, so a call has that long to follow a link that falls.
pub const STREAM_SCORE: u8 = 15;
/// Epochs of silence through which a verdict is remembered: a muted camera, or the gap between
/// two chunks of a video.
pub const MEMORY: u32 = 300;

// The queue that a flow keeps (`habit`).

/// Epochs on a link with room that show a short queue. A transfer's slow start is over sooner.
pub const PROOF: i8 = 10;
/// Epochs of standing queue that a call is forgiven. WebRTC's overshoots last up to 2.5 s.
pub const OVERSHOOT: i8 = 30;
/// A pause is at least this long, which is less than the tick of a call's pacer, and has room for so
/// many bytes at the flow's rate. TCP leaves room for two packets between its pairs, or three as it grows.
pub const LEAST_PAUSE: Ticks = millis(4);
pub const PAUSE_BYTES: u32 = 4800;
/// The epochs for which a pause counts. A call that is paced smoothly pauses only after a small frame.
pub const PAUSE_MEMORY: u8 = 3;
/// The AQM's targets that a flow may queue until its queue has proved long. A call that fills the
/// link seldom drains it to one target between two frames.
pub const LENIENCE: u32 = 3;

// The reserve (`reserve`).

/// The most flows that are protected at once. One bit of a `u32` stands for each.
pub const SEATS: usize = 32;
/// The most flows that an app uses for a call or a stream.
pub const APP_FLOWS: u32 = 3;
/// Epochs of silence after which a flow gives up its seat, and no longer counts as a live call.
pub const ABSENT: u32 = 10;
/// The credit that a flow can save, besides a frame at its own rate. Real calls send up to 34 KB
/// at once.
pub const BURST: u32 = 48 << 10;
/// What any flow can save: a packet.
pub const LEAST_BURST: u32 = 2 << 10;
/// A frame is about this fraction of an epoch's bytes.
pub const FRAME_PART: u32 = 4;
/// How far a flow's ordinary turns can put its credit below zero. Without debt it would get the
/// reserve on top of its fair share; with more, it would still owe when a page begins.
pub const MAX_DEBT: i32 = 16 << 10;
/// Bytes in an epoch, 245 kbit/s, up to which a flow of small packets spends its credit before the
/// others. Voice and games send less.
pub const LIGHT_BYTES: u32 = 3 << 10;
/// The weight of a host's only flow, when credit is shared out.
pub const HOST_WEIGHT: u32 = 64;
/// Credit is shared out when the link has sent this much for each flow that wants some, so that the
/// work for each packet does not grow with the number of flows.
pub const LEAST_GRANT: u32 = 1024;
/// The most that is shared out at a time, which keeps the arithmetic to 32 bits.
pub const MAX_GRANT: u32 = 1 << 24;
/// A protected packet that has waited this long counts as having missed its deadline.
pub const DEADLINE: Ticks = millis(100);

// Handing over what exceeds the reserve (`handover`).

/// Epochs that a handover may last. WebRTC gives up 15% every 0.6 to 1.5 s.
pub const HANDOVER: u8 = 50;
/// Epochs of handover that an epoch with room on the link earns.
pub const HANDOVER_EARNED: u8 = 3;
/// A call's usual rate follows a rise at once, and a fall by this fraction in each epoch, so that
/// it outlasts a dip of the link.
pub const USUAL_DECAY: u32 = 64;
/// Frames vary, so a call has sped up only beyond its usual rate and this fraction of it.
pub const USUAL_MARGIN: u32 = 2;
/// The delay from which a call's packets climb.
pub const FLOOR: Ticks = millis(15);
/// The delay at which they fall back. It leaves a frame time to cross a round trip of 150 ms.
pub const CEILING: Ticks = millis(80);
/// Two rates differ if they do by this fraction. A call that has slowed down that much counts as
/// slowing for so many epochs. Both are a little short of one of WebRTC's steps.
pub const RATE_STEP: u32 = 8;
pub const SLOWING: u8 = 15;
/// How long such a call's packets may wait before any is dropped. Until about then its sender would
/// resend them, which adds to its load and freezes the picture, where delay alone does neither.
/// What is held on ingress may wait twice as long: its sender is not in a hurry, but in the end gives up.
pub const PATIENCE: Ticks = millis(1000);
/// The climb is the time that passes over this. WebRTC yields no faster to a steeper one.
pub const CLIMB_DIVISOR: u32 = 8;

// Ingress (`ingress`).

/// Epochs that a protected flow must have lived to count as a call that needs help on ingress. A
/// DNS exchange is over sooner.
pub const LIVE_AGE: u32 = 2;
/// Epochs of silence through which a flow that has shown frames still counts as one. Screen shares
/// pause for seconds, and a page that began unmetered would be in their way when they resume.
pub const LIVE_PAUSE: u32 = 40;
/// What a server sends in answer to a first request: ten packets (RFC 6928).
pub const FIRST_WINDOW: u32 = 15_000;
/// Each connection moves its host's price by this fraction of the way to what it has brought. On a
/// slow link, a host's connections queue up until that is known.
pub const LEARNING: u32 = 2;
/// The most hosts whose handshakes wait apart from each other.
pub const CROWDS: usize = 16;
/// The epochs for which a host that was sent something counts as sharing the link.
pub const ACTIVE: u32 = 3;
/// The longest that a handshake is held. Its client asks again after a second, which costs a packet,
/// where a crowd that the link cannot carry would freeze the call; but clients soon begin to give up.
pub const MAX_HOLD: Ticks = millis(3000);
/// While a crowd's handshakes are let go, responses that have begun get this fraction as much of the
/// link. With none, even the first of them would end only after the last had begun.
pub const BEGUN_PART: u32 = 2;
/// The most that counts as promised. The provider drops what its queue cannot hold.
pub const MAX_PROMISED: Ticks = millis(750);
/// How much of the link's time may be promised before data waits. The provider's queue stays about
/// this long, which leaves a call inside the 80 ms that it can spare.
pub const DATA_AHEAD: Ticks = millis(60);
/// The same for handshakes. It is less, so that begun responses finish before new ones begin.
pub const HANDSHAKE_AHEAD: Ticks = millis(50);
/// Others are taken to have at least this fraction of the link, however much calls send.
pub const LEAST_ROOM: u64 = 8;
/// The steps in which promises are discounted while the link idles, one in each epoch: few enough to end a needless hold
/// within a second, and enough that the idle round trip at the start of a page hardly counts.
pub const FULL_DOUBT: u32 = 16;
/// The queue that the AQM leaves to a young flow that is being held, for each flow that waits. It is our doing, and a dropped
/// packet would cross the link twice. With less, a crowd's losses end in timeouts. With more, a
/// page's windows grow until its next responses fill the provider's queue.
pub const HELD_QUEUE: u32 = 768;
/// How often a call that waits for credit is looked at while everything else is held.
pub const CALL_POLL: Ticks = millis(2);
/// How long the end of a response counts as bringing the next, when none comes: a long round trip.
pub const REUSE_WAIT: Ticks = millis(80);
/// The same once one has come. Responses then end unevenly, with and without another.
pub const REUSED_WAIT: Ticks = millis(200);
/// A handshake this long after its host's last may begin a page, whatever the others have brought.
pub const NEXT_PAGE: Ticks = millis(1000);
