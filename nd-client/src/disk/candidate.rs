//! One of a disk's links, and how it is doing.

use crate::console::Line;
use nd_base::{Link, Transport};
use nd_proto::extended::backoff;
use std::fmt;
use std::time::{Duration, Instant};

const FIRST_RETRY: Duration = Duration::from_millis(20);
/// While another link carries the disk, one that keeps failing is tried this seldom.
const SLOWEST_RETRY: Duration = Duration::from_secs(8);
/// A link that has lasted this long has its failures forgiven.
const PROVEN_AFTER: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Phase {
    Idle { since: Instant },
    Connecting,
    Connected { since: Instant },
}

pub struct Candidate {
    pub link: Box<dyn Link>,
    /// False for one that only brings news of the server.
    pub carries_data: bool,
    pub phase: Phase,
    failures: u32,
    /// The wait before the next try, if no other link carries the disk.
    wait: Duration,
    trouble: Option<Line>,
}

impl Candidate {
    pub fn new(now: Instant, link: Box<dyn Link>, carries_data: bool) -> Self {
        Self {
            link,
            carries_data,
            phase: Phase::Idle { since: now },
            failures: 0,
            wait: Duration::ZERO,
            trouble: None,
        }
    }

    pub fn transport(&self) -> Transport {
        self.link.transport()
    }

    pub fn connect_at(&self, another_carries: bool) -> Option<Instant> {
        let Phase::Idle { since } = self.phase else { return None };
        let slowdown =
            if another_carries { 1 << self.failures.saturating_sub(1).min(8) } else { 1 };
        Some(since + (self.wait * slowdown).min(SLOWEST_RETRY))
    }

    pub fn connect(&mut self, now: Instant) {
        self.link.connect(now);
        self.phase = Phase::Connecting;
    }

    pub fn on_connected(&mut self, now: Instant) {
        (self.phase, self.trouble) = (Phase::Connected { since: now }, None);
    }

    /// Ends its session, for no fault of its own.
    pub fn rest(&mut self, now: Instant) {
        self.link.abort();
        (self.phase, self.wait) = (Phase::Idle { since: now }, Duration::ZERO);
    }

    pub fn fail(&mut self, now: Instant, trouble: Line, random: &mut fastrand::Rng) {
        if matches!(self.phase, Phase::Connected { since } if now >= since + PROVEN_AFTER) {
            self.failures = 0;
        }
        self.rest(now);
        (self.wait, self.trouble) = (backoff(FIRST_RETRY, self.failures, random), Some(trouble));
        self.failures = self.failures.saturating_add(1);
    }
}

/// Why it is not in use.
impl fmt::Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.trouble.as_ref().map_or("the server does not answer on it", Line::as_str))
    }
}
