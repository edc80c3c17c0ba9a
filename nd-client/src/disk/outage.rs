//! Telling the user that the server is away, once, and that it is back.

use std::fmt;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::{Duration, Instant};

pub const NOT_RESPONDING: &str = "file server not responding: still trying";
pub const SERVER_IS_BACK: &str = "file server OK";
/// A shorter outage passes without a word.
pub const PATIENCE: Duration = Duration::from_secs(2);

pub struct Outage {
    since: Option<Instant>,
    is_reported: bool,
    /// Shared by the disks of one server.
    waiting_disks: Arc<AtomicUsize>,
}

impl Outage {
    pub fn new(waiting_disks: Arc<AtomicUsize>) -> Self {
        Self { since: None, is_reported: false, waiting_disks }
    }

    /// `away_since` is None while all is well. Returns how long the outage has lasted.
    pub fn update(
        &mut self,
        now: Instant,
        away_since: Option<Instant>,
        say: fn(fmt::Arguments<'_>),
    ) -> Duration {
        self.since = away_since.map(|since| self.since.unwrap_or(since));
        let length =
            self.since.map_or(Duration::ZERO, |since| now.saturating_duration_since(since));
        if length >= PATIENCE && !self.is_reported {
            self.is_reported = true;
            if self.waiting_disks.fetch_add(1, Ordering::Relaxed) == 0 {
                say(format_args!("{NOT_RESPONDING}"));
            }
        } else if self.since.is_none() && self.end() {
            say(format_args!("{SERVER_IS_BACK}"));
        }
        length
    }

    /// Starts the count again, for a process that was stopped and so cannot tell how long the server was away.
    pub fn restart(&mut self) {
        self.since = None;
    }

    pub fn is_on(&self) -> bool {
        self.since.is_some()
    }

    pub fn is_long(&self) -> bool {
        self.is_reported
    }

    /// Returns whether this was the last disk that waited.
    pub fn end(&mut self) -> bool {
        std::mem::take(&mut self.is_reported)
            && self.waiting_disks.fetch_sub(1, Ordering::Relaxed) == 1
    }
}

impl Drop for Outage {
    fn drop(&mut self) {
        self.end();
    }
}
