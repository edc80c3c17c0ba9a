//! Warnings that a client can cause, and so could flood the log with.

use std::fmt;
use std::time::{Duration, Instant};

const PERIOD: Duration = Duration::from_secs(10);
const LINES_PER_PERIOD: u64 = 20;

#[derive(Debug)]
pub struct Throttle {
    since: Instant,
    lines: u64,
}

impl Throttle {
    pub fn new(now: Instant) -> Self {
        Self { since: now, lines: 0 }
    }

    pub fn warn(&mut self, now: Instant, message: fmt::Arguments<'_>) {
        if now >= self.since + PERIOD {
            if self.lines > LINES_PER_PERIOD {
                tracing::warn!("{} more warnings were left out", self.lines - LINES_PER_PERIOD);
            }
            *self = Self::new(now);
        }
        self.lines += 1;
        if self.lines <= LINES_PER_PERIOD {
            tracing::warn!("{message}");
        }
    }
}
