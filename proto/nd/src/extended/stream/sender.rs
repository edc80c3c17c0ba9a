//! The sending half of a stream: cuts bytes into numbered packets, and sends again just those that were lost.
//!
//! No number is used twice, so every acknowledgement times one packet exactly. Nothing is resent on a timer: silence
//! sends a ping, whose acknowledgement shows what is missing.

use super::congestion::{RoundTrip, Window};
use super::{path_size::PathSize, ring::Ring};
use crate::extended::packet::{Ack, DATA_OVERHEAD, MIN_PACKET, SackRanges};
use std::{collections::VecDeque, ops::Range, time::Instant};

/// A packet is lost once one this much later has arrived.
const REORDERING: u64 = 3;
const WIDE_WINDOW: u64 = 128 << 10;

#[derive(Clone, Debug)]
struct Sent {
    number: u64,
    bytes: Range<u64>,
    at: Instant,
    filled_window: bool,
}

/// What goes into the next data packet.
pub struct Segment {
    pub number: u64,
    pub offset: u64,
    pub length: usize,
    pub ack_now: bool,
}

#[derive(Debug)]
pub struct Sender {
    ring: Ring,
    acked: u64,
    sent: u64,
    written: u64,
    /// The end of the peer's window.
    limit: u64,
    last_number: u64,
    seen: u64,
    last_ping: Option<(u64, Instant)>,
    /// By number. Neither queue grows beyond `most_packets`.
    flight: VecDeque<Sent>,
    lost: VecDeque<Range<u64>>,
    bytes_in_flight: u64,
    window: Window,
    pub round_trip: RoundTrip,
    pub path: PathSize,
    pub resent_packets: u64,
}

impl Sender {
    pub fn new(now: Instant, ring: Ring) -> Self {
        Self {
            ring,
            acked: 0,
            sent: 0,
            written: 0,
            limit: 0,
            last_number: 0,
            seen: 0,
            last_ping: None,
            flight: VecDeque::new(),
            lost: VecDeque::new(),
            bytes_in_flight: 0,
            window: Window::default(),
            round_trip: RoundTrip::default(),
            path: PathSize::new(now, MIN_PACKET),
            resent_packets: 0,
        }
    }

    fn most_packets(&self) -> usize {
        self.ring.capacity() as usize / 1024
    }

    /// After this it never allocates, unless it is released.
    pub fn preallocate(&mut self) {
        self.flight.reserve_exact(self.most_packets());
        self.lost.reserve_exact(self.most_packets());
    }

    pub fn reset(&mut self, now: Instant, max_packet: usize) {
        self.flight.clear();
        self.lost.clear();
        self.ring.restart_at(0);
        self.acked = 0;
        self.sent = 0;
        self.written = 0;
        self.limit = super::MIN_STREAM as u64;
        self.last_number = 0;
        self.seen = 0;
        self.last_ping = None;
        self.bytes_in_flight = 0;
        self.window = Window::default();
        self.round_trip = RoundTrip::default();
        self.path = PathSize::new(now, max_packet);
    }

    pub fn room(&self) -> usize {
        (self.ring.capacity() - (self.written - self.acked)) as usize
    }

    /// The caller has checked `room`.
    pub fn write(&mut self, bytes: &[u8]) {
        if self.is_empty() {
            self.ring.restart_at(self.written);
        }
        self.ring.put(self.written, bytes);
        self.written += bytes.len() as u64;
    }

    /// As `write`, for `header` and then `length` bytes that `fill` puts in place. Nothing is written if that fails.
    pub fn write_with(
        &mut self,
        header: &[u8],
        length: usize,
        fill: impl FnOnce([&mut [u8]; 2]) -> bool,
    ) -> bool {
        self.write(&[]);
        let is_filled = fill(self.ring.get_mut(self.written + header.len() as u64, length));
        if is_filled {
            self.write(header);
            self.written += length as u64;
        }
        is_filled
    }

    /// Bytes that have yet to be sent once.
    pub fn backlog(&self) -> usize {
        (self.written - self.sent) as usize
    }

    /// Whether the peer has everything.
    pub fn is_empty(&self) -> bool {
        self.acked == self.written
    }

    pub fn release_if_empty(&mut self) {
        if self.is_empty() {
            self.ring.release();
            self.flight.shrink_to(0);
            self.lost.shrink_to(0);
        }
    }

    pub fn payload(&self, segment: &Segment) -> [&[u8]; 2] {
        self.ring.get(segment.offset, segment.length)
    }

    fn max_payload(&self) -> u64 {
        (self.path.proven() - DATA_OVERHEAD) as u64
    }

    pub fn take_segment(&mut self, now: Instant) -> Option<Segment> {
        let most = self.max_payload();
        let window = self.window.size(self.max_payload());
        if self.bytes_in_flight + most > window || self.flight.len() == self.most_packets() {
            return None;
        }
        let bytes = self.take_lost(most).or_else(|| self.take_new(most))?;
        let offset = bytes.start;
        let length = bytes.end - bytes.start;
        self.last_number += 1;
        self.bytes_in_flight += length;
        let filled_window = self.bytes_in_flight >= window / 2;
        self.flight.push_back(Sent { number: self.last_number, bytes, at: now, filled_window });
        Some(Segment {
            number: self.last_number,
            offset,
            length: length as usize,
            // A wide window is kept open by the acknowledgements that the peer sends unasked.
            ack_now: (filled_window && window < WIDE_WINDOW)
                || self.bytes_in_flight + most > window,
        })
    }

    fn take_lost(&mut self, most: u64) -> Option<Range<u64>> {
        while self.lost.pop_front_if(|run| run.end <= self.acked.max(run.start)).is_some() {}
        let run = self.lost.front_mut()?;
        let start = run.start.max(self.acked);
        run.start = run.end.min(start + most);
        self.resent_packets += 1;
        Some(start..run.start)
    }

    fn take_new(&mut self, most: u64) -> Option<Range<u64>> {
        let bytes = self.sent..self.written.min(self.limit).min(self.sent + most);
        if bytes.is_empty() {
            return None;
        }
        self.sent = bytes.end;
        Some(bytes)
    }

    pub fn take_ping(&mut self, now: Instant) -> Segment {
        self.last_number += 1;
        self.last_ping = Some((self.last_number, now));
        Segment { number: self.last_number, offset: self.sent, length: 0, ack_now: true }
    }

    /// Returns whether the acknowledgement shows progress. One that claims what was never sent is ignored.
    pub fn on_ack(&mut self, now: Instant, ack: Ack, sack_ranges: SackRanges<'_>) -> bool {
        if ack.received > self.sent || ack.seen > self.last_number {
            return false;
        }
        let has_progress = ack.received > self.acked || ack.seen > self.seen;
        self.limit = self.limit.max(ack.received + u64::from(ack.window));
        self.acked = self.acked.max(ack.received);
        if ack.seen > self.seen {
            self.seen = ack.seen;
            if let Some(sent_at) = self.sent_at(ack.seen) {
                self.round_trip.measure(now.saturating_duration_since(sent_at));
            }
        }
        self.retire_packets(now, ack, sack_ranges);
        self.window.limit_to(self.round_trip.most_in_flight());
        has_progress
    }

    fn sent_at(&self, number: u64) -> Option<Instant> {
        match self.flight.binary_search_by_key(&number, |sent| sent.number) {
            Ok(index) => self.flight.get(index).map(|sent| sent.at),
            Err(_) => self.last_ping.filter(|(ping, _)| *ping == number).map(|(_, at)| at),
        }
    }

    /// Takes packets off the front of the flight for as long as `ack` shows their fate.
    fn retire_packets(&mut self, now: Instant, ack: Ack, sack_ranges: SackRanges<'_>) {
        let most = self.max_payload();
        let mut largest_lost = 0;
        while let Some(sent) = self.flight.front().cloned() {
            let length = sent.bytes.end - sent.bytes.start;
            let holds_it =
                |range: Range<u64>| range.start <= sent.bytes.start && sent.bytes.end <= range.end;
            let is_old =
                || now.saturating_duration_since(sent.at) >= self.round_trip.reordering_limit();
            if sent.bytes.end <= self.acked || sack_ranges.after(ack.received).any(holds_it) {
                self.path.on_delivered(length as usize + DATA_OVERHEAD);
                if sent.filled_window {
                    self.window.on_delivered(length, sent.at, most);
                }
            } else if sent.number + REORDERING <= ack.seen || (sent.number <= ack.seen && is_old())
            {
                largest_lost = largest_lost.max(length as usize + DATA_OVERHEAD);
                self.window.on_lost(now, sent.at, most);
                self.queue_lost(sent.bytes);
            } else {
                break;
            }
            self.bytes_in_flight -= length;
            self.flight.pop_front();
        }
        self.path.on_lost(now, largest_lost);
        if self.flight.is_empty() {
            // Rewinds the queue, so that a light load touches little of it.
            self.flight.clear();
        }
    }

    fn queue_lost(&mut self, bytes: Range<u64>) {
        let is_full = self.lost.len() == self.most_packets();
        match self.lost.back_mut() {
            Some(last) if last.end == bytes.start || is_full => {
                *last = last.start.min(bytes.start)..last.end.max(bytes.end)
            }
            _ => self.lost.push_back(bytes),
        }
    }
}
