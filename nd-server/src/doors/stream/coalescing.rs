//! Poll coalescing. A client that sends requests one at a time, but has many under way, pays to wake the server for
//! each. A door that instead polls its sockets at intervals takes them in batches, which costs both sides less.
//! The door measures both ways from time to time, and keeps coalescing only while the client loses nothing by it.

use std::time::{Duration, Instant};

/// The time between polls while coalescing. The kernel's timer slack about doubles it.
pub const POLL_INTERVAL: Duration = Duration::from_micros(60);
/// How long each way is measured.
const TRIAL: Duration = Duration::from_millis(4);
/// How long coalescing stays off, and on, before the next measurement.
const OFF_TIME: Duration = Duration::from_millis(25);
const ON_TIME: Duration = Duration::from_millis(100);
/// A poll that finds fewer requests has only delayed them.
const LEAST_BATCH: u32 = 3;
/// So many such polls in a row turn coalescing off.
const MOST_SMALL_BATCHES: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    Off,
    /// Off, while the rate of requests is measured.
    Baseline,
    /// On, while the rate is compared with `baseline`, in requests a second.
    Trial {
        baseline: f64,
    },
    On,
}

#[derive(Debug)]
pub struct Coalescer {
    phase: Phase,
    since: Instant,
    requests: u32,
    small_batches: u32,
}

impl Coalescer {
    pub fn new(now: Instant) -> Self {
        Self { phase: Phase::Off, since: now, requests: 0, small_batches: 0 }
    }

    pub fn is_on(&self) -> bool {
        matches!(self.phase, Phase::Trial { .. } | Phase::On)
    }

    /// Call after each poll of the sockets, with the requests that it found.
    pub fn note(&mut self, now: Instant, requests: u32) {
        self.requests += requests;
        if self.is_on() && requests < LEAST_BATCH {
            self.small_batches += 1;
        } else {
            self.small_batches = 0;
        }
        let age: Duration = now.saturating_duration_since(self.since);
        let rate: f64 = f64::from(self.requests) / age.as_secs_f64();
        let next: Phase = match self.phase {
            _ if self.small_batches == MOST_SMALL_BATCHES => Phase::Off,
            Phase::Off if age >= OFF_TIME => Phase::Baseline,
            Phase::On if age >= ON_TIME => Phase::Baseline,
            Phase::Baseline if age >= TRIAL => Phase::Trial { baseline: rate },
            Phase::Trial { baseline } if age >= TRIAL && rate >= 0.9 * baseline => Phase::On,
            Phase::Trial { .. } if age >= TRIAL => Phase::Off,
            _ => return,
        };
        *self = Self { phase: next, ..Self::new(now) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a second that is spent coalescing, given the requests in 100 µs with it off and on.
    fn share_coalesced(when_off: u32, when_on: u32) -> f64 {
        let start = Instant::now();
        let mut coalescer = Coalescer::new(start);
        let mut steps_on: u32 = 0;
        for step in 1..=10_000 {
            let requests: u32 = if coalescer.is_on() { when_on } else { when_off };
            coalescer.note(start + Duration::from_micros(100) * step, requests);
            steps_on += u32::from(coalescer.is_on());
        }
        f64::from(steps_on) / 1e4
    }

    #[test]
    fn it_coalesces_only_for_clients_that_lose_nothing_by_it() {
        assert!(share_coalesced(6, 7) > 0.9);
        assert!(share_coalesced(4, 1) < 0.02, "one request at a time");
        assert!(share_coalesced(30, 16) < 0.15, "a client that is quicker than the interval");
    }
}
