//! Adaptive busy polling. Waking a halted processor takes longer than a nearby server's answer, so a disk polls
//! briefly before it sleeps, for as long as that usually succeeds.

use nd_sys::wait_readable;
use std::os::fd::BorrowedFd;
use std::thread;
use std::time::{Duration, Instant};

const SPIN: Duration = Duration::from_micros(50);
/// After a spin that found nothing, it skips spinning for twice as many waits as last time, up to this many.
const MAX_SKIPPED: u32 = 256;

#[derive(Debug)]
pub struct Spinner {
    /// With one processor, spinning would keep the answer from being received.
    is_possible: bool,
    penalty: u32,
    skips_left: u32,
}

impl Spinner {
    pub fn new() -> Self {
        Self {
            is_possible: thread::available_parallelism().is_ok_and(|count| count.get() > 1),
            penalty: 0,
            skips_left: 0,
        }
    }

    /// Returns whether one of `fds` has become readable.
    pub fn spin<'a, I: Iterator<Item = Option<BorrowedFd<'a>>>>(
        &mut self,
        now: Instant,
        fds: impl Fn() -> I,
    ) -> bool {
        if !self.is_possible || self.skips_left > 0 {
            self.skips_left = self.skips_left.saturating_sub(1);
            return false;
        }
        while now.elapsed() < SPIN {
            if wait_readable(fds(), Some(now)) != 0 {
                self.penalty /= 2;
                return true;
            }
        }
        self.penalty = (2 * self.penalty + 1).min(MAX_SKIPPED);
        self.skips_left = self.penalty;
        false
    }
}
