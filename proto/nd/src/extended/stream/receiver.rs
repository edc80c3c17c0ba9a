//! The receiving half of a stream: puts packets in order, drops repeats, and says what it has.

use super::{ACK_DELAY, ring::Ring};
use crate::extended::packet::{Ack, Islands};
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
    islands: Vec<Range<u64>>,
    seen: u64,
    /// The end of the window that the peer was last told of.
    promised: u64,
    unacknowledged: usize,
    ack_at: Option<Instant>,
}

impl Receiver {
    pub fn new(ring: Ring) -> Self {
        let islands = Vec::with_capacity(Islands::MAX);
        Self {
            ring,
            consumed: 0,
            received: 0,
            islands,
            seen: 0,
            promised: 0,
            unacknowledged: 0,
            ack_at: None,
        }
    }

    pub fn reset(&mut self) {
        self.islands.clear();
        self.ring.restart_at(0);
        (
            self.consumed,
            self.received,
            self.seen,
            self.promised,
            self.unacknowledged,
            self.ack_at,
        ) = (0, 0, 0, 0, 0, None);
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
            && self.islands.is_empty();
        self.seen = self.seen.max(number);
        self.unacknowledged += payload.len();
        let urgent = ack_now || !in_order || self.unacknowledged >= ACK_EVERY;
        self.ack_at = Some(if urgent { now } else { self.ack_at.unwrap_or(now + ACK_DELAY) });

        let fresh = offset.max(self.received)..offset.saturating_add(payload.len() as u64);
        if !fresh.is_empty() && fresh.end <= self.limit() && self.record(fresh.clone()) {
            self.ring.put(fresh.start, &payload[(fresh.start - offset) as usize..]);
        }
    }

    /// False if the bytes would make one island too many. The peer then sends them again.
    fn record(&mut self, mut run: Range<u64>) -> bool {
        let first = self.islands.partition_point(|island| island.end < run.start);
        let after = self.islands.partition_point(|island| island.start <= run.end);
        for joined in self.islands.drain(first..after) {
            run = run.start.min(joined.start)..run.end.max(joined.end);
        }
        if run.start == self.received {
            self.received = run.end;
        } else if self.islands.len() < Islands::MAX {
            self.islands.insert(first, run);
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
        self.consumed == self.received && self.islands.is_empty()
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
        (self.ack_at, self.unacknowledged, self.promised) = (None, 0, self.limit());
    }

    /// For a data packet, which has no room for islands. While there are any, a full acknowledgement stays owed.
    pub fn take_brief_ack(&mut self) -> Ack {
        if !self.islands.is_empty() {
            return self.ack(0);
        }
        self.acknowledged();
        self.ack(self.seen)
    }

    pub fn take_full_ack<'a>(
        &mut self,
        room: &'a mut [[u8; 8]; Islands::MAX],
    ) -> (Ack, Islands<'a>) {
        for (pair, island) in room.iter_mut().zip(&self.islands) {
            *pair =
                ((island.start - self.received) << 32 | (island.end - self.received)).to_be_bytes();
        }
        self.acknowledged();
        (self.ack(self.seen), Islands(room[..self.islands.len()].as_flattened()))
    }
}
