//! The receiving half of a stream: puts packets in order, drops repeats, and says what it has.

use super::{ACK_DELAY, ring::Ring};
use crate::extended::packet::{Ack, SackRanges};
use std::{ops::Range, time::Instant};

/// So much unacknowledged data is acknowledged without delay.
const ACK_EVERY: usize = 32 << 10;

#[derive(Debug)]
pub struct Receiver {
    ring: Ring,
    /// The reader has taken every byte before this one.
    consumed: u64,
    received: u64,
    /// Sorted, apart from each other, and after `received`.
    sack_ranges: Vec<Range<u64>>,
    seen: u64,
    /// The end of the window that the peer was last told of.
    promised: u64,
    unacknowledged: usize,
    ack_at: Option<Instant>,
}

impl Receiver {
    pub fn new(ring: Ring) -> Self {
        let sack_ranges = Vec::with_capacity(SackRanges::MAX);
        Self {
            ring,
            consumed: 0,
            received: 0,
            sack_ranges,
            seen: 0,
            promised: 0,
            unacknowledged: 0,
            ack_at: None,
        }
    }

    pub fn reset(&mut self) {
        self.sack_ranges.clear();
        self.ring.restart_at(0);
        self.consumed = 0;
        self.received = 0;
        self.seen = 0;
        self.promised = 0;
        self.unacknowledged = 0;
        self.ack_at = None;
    }

    fn limit(&self) -> u64 {
        self.consumed + self.ring.capacity()
    }

    pub fn on_data(
        &mut self,
        now: Instant,
        number: u64,
        offset: u64,
        payload: &[u8],
        ack_now: bool,
    ) {
        let in_order = offset == self.received
            && number == self.seen.wrapping_add(1)
            && self.sack_ranges.is_empty();
        self.seen = self.seen.max(number);
        self.unacknowledged += payload.len();
        let urgent = ack_now || !in_order || self.unacknowledged >= ACK_EVERY;
        self.ack_at = Some(if urgent { now } else { self.ack_at.unwrap_or(now + ACK_DELAY) });

        let fresh = offset.max(self.received)..offset.saturating_add(payload.len() as u64);
        if !fresh.is_empty() && fresh.end <= self.limit() && self.record(fresh.clone()) {
            self.ring.put(fresh.start, &payload[(fresh.start - offset) as usize..]);
        }
    }

    /// False if the bytes would make one SACK range too many. The peer then sends them again.
    fn record(&mut self, mut run: Range<u64>) -> bool {
        let first = self.sack_ranges.partition_point(|range| range.end < run.start);
        let after = self.sack_ranges.partition_point(|range| range.start <= run.end);
        for joined in self.sack_ranges.drain(first..after) {
            run = run.start.min(joined.start)..run.end.max(joined.end);
        }
        if run.start == self.received {
            self.received = run.end;
        } else if self.sack_ranges.len() < SackRanges::MAX {
            self.sack_ranges.insert(first, run);
        } else {
            return false;
        }
        true
    }

    /// Bytes that are ready for the reader.
    pub fn available(&self) -> usize {
        (self.received - self.consumed) as usize
    }

    /// Up to `length` of the ready bytes, after the first `skip`.
    pub fn peek(&self, skip: usize, length: usize) -> [&[u8]; 2] {
        self.ring
            .get(self.consumed + skip as u64, length.min(self.available().saturating_sub(skip)))
    }

    pub fn consume(&mut self, length: usize) {
        self.consumed += length.min(self.available()) as u64;
        if self.is_empty() {
            self.ring.restart_at(self.consumed);
        }
    }

    fn is_empty(&self) -> bool {
        self.consumed == self.received && self.sack_ranges.is_empty()
    }

    pub fn release_if_empty(&mut self) {
        if self.is_empty() {
            self.ring.release();
        }
    }

    pub fn ack_at(&self) -> Option<Instant> {
        self.ack_at
    }

    pub fn ack_is_due(&self, now: Instant) -> bool {
        self.ack_at.is_some_and(|at| at <= now)
            || self.limit() - self.promised >= self.ring.capacity() / 4
    }

    fn ack(&self, seen: u64) -> Ack {
        Ack { received: self.received, seen, window: (self.limit() - self.received) as u32 }
    }

    fn acknowledged(&mut self) {
        self.ack_at = None;
        self.unacknowledged = 0;
        self.promised = self.limit();
    }

    /// For a data packet, which has no room for SACK ranges. While there are any, a full acknowledgement stays owed.
    pub fn take_brief_ack(&mut self) -> Ack {
        if !self.sack_ranges.is_empty() {
            return self.ack(0);
        }
        self.acknowledged();
        self.ack(self.seen)
    }

    pub fn take_full_ack<'a>(
        &mut self,
        room: &'a mut [[u8; 8]; SackRanges::MAX],
    ) -> (Ack, SackRanges<'a>) {
        for (pair, range) in room.iter_mut().zip(&self.sack_ranges) {
            *pair =
                ((range.start - self.received) << 32 | (range.end - self.received)).to_be_bytes();
        }
        self.acknowledged();
        (self.ack(self.seen), SackRanges(room[..self.sack_ranges.len()].as_flattened()))
    }
}
