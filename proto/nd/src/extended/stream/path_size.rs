//! The largest packet that the path carries whole, found by trying. It trusts no ICMP message, since many networks
//! send none.

use crate::extended::packet::MIN_PACKET;
use std::time::{Duration, Instant};

const TRIES: u8 = 3;
/// The search ends this close to the answer.
const PRECISION: usize = 8;
const SEARCH_AGAIN: Duration = Duration::from_secs(15);
/// After so many rounds in which large packets were lost and none as large arrived, the path has shrunk.
const BLACK_HOLE_ROUNDS: u8 = 4;

#[derive(Debug)]
pub struct PathSize {
    /// What both ends' interfaces allow.
    ceiling: usize,
    proven: usize,
    /// The smallest size that has failed in this search.
    failed: Option<usize>,
    tries: u8,
    probe_at: Instant,
    lost_size: usize,
    lost_rounds: u8,
}

impl PathSize {
    pub fn new(now: Instant, ceiling: usize) -> Self {
        Self {
            ceiling,
            proven: MIN_PACKET,
            failed: None,
            tries: 0,
            probe_at: now,
            lost_size: 0,
            lost_rounds: 0,
        }
    }

    pub fn proven(&self) -> usize {
        self.proven
    }

    pub fn probe_at(&self) -> Option<Instant> {
        (self.proven < self.ceiling).then_some(self.probe_at)
    }

    fn candidate(&self) -> usize {
        self.failed.map_or(self.ceiling, |failed| self.proven.midpoint(failed))
    }

    /// The size of the probe to send now, if one is due.
    pub fn take_probe(&mut self, now: Instant, timeout: Duration) -> Option<usize> {
        self.probe_at().filter(|at| *at <= now)?;
        if self.tries == TRIES {
            self.failed = Some(self.candidate());
            self.tries = 0;
        }
        if self.failed.is_some_and(|failed| failed <= self.proven + PRECISION) {
            self.failed = None;
            self.probe_at = now + SEARCH_AGAIN;
            return None;
        }
        self.tries += 1;
        self.probe_at = now + timeout.max(Duration::from_millis(20));
        Some(self.candidate())
    }

    pub fn on_probe_ack(&mut self, now: Instant, size: usize) {
        if self.proven < size && size <= self.ceiling {
            self.proven = size;
            self.tries = 0;
            self.probe_at = now;
        }
    }

    pub fn on_delivered(&mut self, size: usize) {
        if size >= self.lost_size {
            self.lost_size = 0;
            self.lost_rounds = 0;
        }
    }

    /// Once for each acknowledgement that shows losses, with the largest of them.
    pub fn on_lost(&mut self, now: Instant, size: usize) {
        if size > MIN_PACKET && size <= self.proven {
            self.lost_size = size;
            self.lost_rounds += 1;
            if self.lost_rounds >= BLACK_HOLE_ROUNDS {
                *self = Self::new(now, self.ceiling);
            }
        }
    }
}
