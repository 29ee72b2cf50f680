// SPDX-License-Identifier: GPL-2.0-only
//! Decides what to send and when: the window, recovery from losses, and the timers.

use std::collections::VecDeque;
use std::time::Duration;

use super::control::{Ack, Control, FIRST_WINDOW, Window};
use super::scoreboard::{News, Progress, Scoreboard, Sent};
use super::segment::{ACK, ECE, Head, PSH, Segment};
use crate::traffic::NEVER;

/// The least that a timeout adds to the round trip.
const MIN_SLACK: Duration = Duration::from_millis(200);
const MAX_TIMEOUT: Duration = Duration::from_secs(120);
const PROBE_SLACK: Duration = Duration::from_millis(2);
/// With so many segments past a gap, it is a loss at once.
const REORDERING: u32 = 3;

/// The answer to a loss or a mark. It lasts until all that was in flight is acknowledged.
struct Episode {
    cause: Cause,
    began: Duration,
    end: u64,
    before: Window,
    /// Segments since it began, by which the window comes down gradually (RFC 6937).
    delivered: u32,
    sent: u32,
}

#[derive(Clone, Copy, PartialEq)]
enum Cause {
    Mark,
    Loss,
    Timeout,
}

/// The round trip, smoothed as in RFC 6298.
#[derive(Default)]
struct Rtt {
    mean: Duration,
    deviation: Duration,
    min: Duration,
}

impl Rtt {
    fn add(&mut self, sample: Duration) {
        self.deviation = (self.deviation * 3 + self.mean.abs_diff(sample)) / 4;
        self.mean = (self.mean * 7 + sample) / 8;
        self.min = self.min.min(sample);
    }

    fn timeout(&self) -> Duration {
        self.mean + MIN_SLACK.max(self.deviation * 4)
    }
}

pub struct Sender {
    control: Box<dyn Control>,
    mss: usize,
    ecn: bool,
    unsent: VecDeque<u8>,
    next: u64,
    board: Scoreboard,
    window: Window,
    rtt: Rtt,
    episode: Option<Episode>,
    progress: Progress,
    /// Counts of delivered segments: where this round trip ends, and where a lack of data does.
    round_end: u64,
    app_limited_until: u64,
    /// Whether the window was filled, and the most in flight, in the last round trip and in this.
    usage: [(bool, u32); 2],
    last_sent: Duration,
    next_paced: Duration,
    timeout_at: Duration,
    backoff: u32,
    probe_at: Duration,
    /// A tail probe is unanswered until this byte is acknowledged.
    probe_end: Option<u64>,
    reorder_at: Duration,
    timeouts: u64,
}

impl Sender {
    pub fn new(control: Box<dyn Control>, mss: u32, ecn: bool) -> Self {
        Self {
            ecn: ecn && control.pacing_rate().is_none(),
            control,
            mss: mss as usize,
            unsent: VecDeque::new(),
            next: 0,
            board: Scoreboard::default(),
            window: Window {
                size: FIRST_WINDOW,
                threshold: u32::MAX,
            },
            rtt: Rtt::default(),
            episode: None,
            progress: Progress::default(),
            round_end: 0,
            app_limited_until: 0,
            usage: [(false, 0); 2],
            last_sent: Duration::ZERO,
            next_paced: Duration::ZERO,
            timeout_at: NEVER,
            backoff: 0,
            probe_at: NEVER,
            probe_end: None,
            reorder_at: NEVER,
            timeouts: 0,
        }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.unsent.len()
    }

    pub fn rtt(&self) -> Duration {
        self.rtt.mean
    }

    pub fn estimate(&self) -> Option<f64> {
        self.control.estimate()
    }

    pub fn timeouts(&self) -> u64 {
        self.timeouts
    }

    fn is_paced(&self) -> bool {
        self.control.pacing_rate().is_some()
    }

    /// The handshake gives the first round trip.
    pub fn on_open(&mut self, now: Duration, rtt: Duration) {
        let rtt = rtt.max(Duration::from_micros(1));
        (self.rtt.mean, self.rtt.deviation, self.rtt.min) = (rtt, rtt / 2, rtt);
        self.last_sent = now;
        self.tell_control(now, 0, Some(rtt), false, None);
    }

    pub fn write(&mut self, now: Duration, bytes: &[u8], limit: usize) -> usize {
        if self.unsent.len() < self.mss && self.board.in_flight() < self.window.size {
            self.app_limited_until =
                self.progress.delivered + u64::from(self.board.in_flight()) + 1;
        }
        if self.unsent.is_empty() && self.board.outstanding() == 0 && !self.is_paced() {
            self.forget_window(now - self.last_sent);
        }
        let taken = bytes.len().min(limit.saturating_sub(self.unsent.len()));
        self.unsent.extend(&bytes[..taken]);
        taken
    }

    /// A window that is not used halves with each timeout's length (RFC 2861).
    fn forget_window(&mut self, idle: Duration) {
        let halvings = idle.div_duration_f64(self.rtt.timeout()) as u32;
        let Window { size, threshold } = self.window;
        if halvings > 0 {
            self.window = Window {
                size: (size >> halvings.min(31)).max(size.min(FIRST_WINDOW)),
                threshold: threshold.max(size * 3 / 4),
            };
        }
    }

    pub fn on_ack(&mut self, now: Duration, segment: &Segment) {
        let news = self.board.on_ack(now, segment);
        if news.delivered == 0 {
            return;
        }
        let newest = news.newest.as_ref();
        let rtt = newest.filter(|sent| !sent.repeated).map(|s| now - s.at);
        if let Some(rtt) = rtt {
            self.rtt.add(rtt);
        }
        let (new_round, rate) = self.note_progress(now, &news);
        if news.advanced {
            self.backoff = 0;
            self.end_episode(segment);
        }
        if segment.flags & ECE != 0 {
            self.begin_episode(now, Cause::Mark);
        }
        let lost = self.find_losses(now);
        self.tell_control(now, news.delivered, rtt, new_round, rate);
        self.reduce_window(news.delivered, news.advanced && lost == 0);
        if news.advanced {
            self.arm_timeout(now);
            self.arm_probe(now);
        }
    }

    /// Gives whether a round trip has ended, and a sample of the delivery rate.
    fn note_progress(&mut self, now: Duration, news: &News) -> (bool, Option<(f64, bool)>) {
        self.progress.delivered += u64::from(news.delivered);
        self.progress.delivered_at = now;
        let Some(Sent { at, progress, .. }) = news.newest else {
            return (false, None);
        };
        self.progress.sent_at = at;
        let new_round = progress.delivered >= self.round_end;
        if new_round {
            self.round_end = self.progress.delivered;
            self.usage = [self.usage[1], (false, 0)];
        }
        let interval = (at - progress.sent_at).max(now - progress.delivered_at);
        let rate = (self.progress.delivered - progress.delivered) as f64 / interval.as_secs_f64();
        let valid = interval >= self.rtt.min;
        (new_round, valid.then_some((rate, progress.app_limited)))
    }

    fn tell_control(
        &mut self,
        now: Duration,
        delivered: u32,
        rtt: Option<Duration>,
        new_round: bool,
        rate: Option<(f64, bool)>,
    ) {
        let Window { size, threshold } = self.window;
        let used = |&(filled, most): &(bool, u32)| filled || (size < threshold && size < 2 * most);
        let ack = Ack {
            now,
            delivered,
            in_flight: self.board.in_flight(),
            rtt,
            new_round,
            rate,
            window_limited: self.usage.iter().any(used),
            recovering: (self.episode.as_ref()).is_some_and(|e| e.cause != Cause::Timeout),
        };
        self.control.on_ack(&mut self.window, &ack);
    }

    fn find_losses(&mut self, now: Duration) -> u32 {
        let repairing = (self.episode.as_ref()).is_some_and(|e| e.cause != Cause::Mark);
        let patience = match repairing || self.board.sacked() >= REORDERING {
            true => Duration::ZERO,
            false => self.rtt.min / 4,
        };
        let lost;
        (lost, self.reorder_at) = self.board.find_losses(now, patience);
        if lost > 0 {
            self.begin_episode(now, Cause::Loss);
        }
        lost
    }

    fn begin_episode(&mut self, now: Duration, cause: Cause) {
        let (before, end) = (self.window, self.next);
        let episode = self.episode.get_or_insert_with(|| {
            self.window.threshold = self.control.on_congestion(&before);
            Episode {
                cause,
                began: now,
                end,
                before,
                delivered: 0,
                sent: 0,
            }
        });
        if cause == Cause::Timeout || (cause, episode.cause) == (Cause::Loss, Cause::Mark) {
            (episode.cause, episode.end) = (cause, end);
        }
        if cause != Cause::Mark {
            (self.probe_at, self.probe_end) = (NEVER, None);
        }
    }

    fn end_episode(&mut self, segment: &Segment) {
        self.probe_end.take_if(|end| segment.ack >= *end);
        let paced = self.is_paced();
        let Some(episode) = &mut self.episode else {
            return;
        };
        // The echo shows that the first transmission arrived, so it was only slow (RFC 3522).
        let needless = episode.cause == Cause::Timeout && segment.echo < episode.began;
        episode.began = Duration::ZERO;
        if needless {
            self.window = episode.before;
            self.board.forgive();
        } else if segment.ack < episode.end {
            return;
        } else if episode.cause != Cause::Timeout && !paced {
            self.window.size = self.window.threshold;
        }
        self.episode = None;
    }

    /// Brings the window down to its threshold over a round trip.
    fn reduce_window(&mut self, delivered: u32, going_well: bool) {
        let paced = self.is_paced();
        let Some(episode) = (self.episode.as_mut()).filter(|e| e.cause != Cause::Timeout && !paced)
        else {
            return;
        };
        episode.delivered += delivered;
        let (flight, target) = (self.board.in_flight(), self.window.threshold);
        let allowed = if flight > target {
            let share = (target * episode.delivered).div_ceil(episode.before.size);
            share.saturating_sub(episode.sent)
        } else {
            let owed = episode.delivered.saturating_sub(episode.sent);
            (owed.max(delivered) + u32::from(going_well)).min(target - flight)
        };
        self.window.size = flight + allowed.max(u32::from(episode.sent == 0));
    }

    fn arm_timeout(&mut self, now: Duration) {
        let timeout = (self.rtt.timeout() * (1 << self.backoff.min(10))).min(MAX_TIMEOUT);
        self.timeout_at = self.board.oldest().map_or(NEVER, |_| now + timeout);
    }

    fn arm_probe(&mut self, now: Duration) {
        let repairing = (self.episode.as_ref()).is_some_and(|e| e.cause != Cause::Mark);
        let slack = match self.board.outstanding() {
            _ if repairing || self.board.sacked() > 0 || self.probe_end.is_some() => None,
            0 => None,
            // A lone segment's acknowledgement may be delayed.
            1 => Some(MIN_SLACK),
            _ => Some(PROBE_SLACK),
        };
        self.probe_at = slack.map_or(NEVER, |slack| {
            (now + self.rtt.mean * 2 + slack).min(self.timeout_at)
        });
    }

    fn on_timeout(&mut self, now: Duration) {
        self.timeouts += 1;
        self.begin_episode(now, Cause::Timeout);
        self.control.on_timeout();
        self.board.lose_all();
        self.window.size = 1;
        self.backoff += 1;
        (self.timeout_at, self.next_paced) = (NEVER, now);
    }

    fn has_work(&self) -> bool {
        self.board.has_lost() || !self.unsent.is_empty()
    }

    fn may_send(&self) -> bool {
        self.has_work() && self.board.in_flight() < self.window.size
    }

    pub fn next_wake(&self) -> Duration {
        let timer = self.timeout_at.min(self.probe_at).min(self.reorder_at);
        match self.may_send() {
            true => timer.min(self.next_paced),
            false => timer,
        }
    }

    pub fn poll(&mut self, now: Duration) -> Option<Segment> {
        if now >= self.reorder_at && self.find_losses(now) > 0 {
            self.reduce_window(1, false);
        }
        if now >= self.probe_at {
            let segment = self.transmit(now);
            (self.probe_at, self.probe_end) = (NEVER, Some(self.next));
            self.timeout_at = now + self.rtt.timeout();
            return segment;
        }
        if now >= self.timeout_at {
            self.on_timeout(now);
        }
        (self.may_send() && now >= self.next_paced).then(|| self.transmit(now))?
    }

    /// Sends what is lost, or else what is new, or else the last segment again.
    fn transmit(&mut self, now: Duration) -> Option<Segment> {
        if self.board.in_flight() == 0 {
            self.control.on_restart(now, now - self.last_sent);
            (self.progress.sent_at, self.progress.delivered_at) = (now, now);
        }
        self.progress.app_limited = self.progress.delivered < self.app_limited_until;
        let is_new = !self.board.has_lost() && !self.unsent.is_empty();
        let (bytes, head) = match is_new {
            true => self.cut(now),
            false => (self.board.repeat(now, self.progress)).map(|s| (s.bytes.clone(), s.head))?,
        };
        if let Some(rate) = self.control.pacing_rate() {
            self.next_paced = now + Duration::from_secs_f64(1.0 / rate);
        }
        if let Some(episode) = &mut self.episode {
            episode.sent += 1;
        }
        self.last_sent = now;
        let (filled, most) = &mut self.usage[1];
        *filled |= self.board.in_flight() >= self.window.size;
        *most = self.board.outstanding().max(*most);
        if self.board.oldest().is_some_and(|s| s.bytes == bytes) {
            self.arm_timeout(now);
        }
        if is_new {
            self.arm_probe(now);
        }
        Some(Segment {
            flags: if self.unsent.is_empty() {
                ACK | PSH
            } else {
                ACK
            },
            bytes,
            head,
            ect: self.ecn && is_new,
            ..Segment::default()
        })
    }

    fn cut(&mut self, now: Duration) -> (std::ops::Range<u64>, Head) {
        let length = self.unsent.len().min(self.mss);
        let mut head = Head::default();
        for (slot, byte) in head.iter_mut().zip(self.unsent.drain(..length)) {
            *slot = byte;
        }
        let bytes = self.next..self.next + length as u64;
        self.next = bytes.end;
        self.board.push(now, bytes.clone(), head, self.progress);
        (bytes, head)
    }
}
