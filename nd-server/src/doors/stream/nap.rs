//! A client that sends requests one at a time, but has many under way, pays to wake the server for each. A door that
//! naps instead takes them in batches, which costs both sides less. Whether that pays is tried, and not guessed.

use std::time::{Duration, Instant};

/// The kernel's timer slack about doubles it.
pub const NAP: Duration = Duration::from_micros(60);
const TRIAL: Duration = Duration::from_millis(4);
const BETWEEN_TRIALS: Duration = Duration::from_millis(100);
/// A nap that gathers fewer requests has only delayed them.
const LEAST_BATCH: u32 = 3;
const POOR_NAPS: u32 = 4;

#[derive(Clone, Copy, Debug, PartialEq)]
enum Phase {
    /// Its last `TRIAL` gives the rate to beat.
    Awake {
        measures: bool,
    },
    Trying {
        to_beat: f64,
    },
    Napping,
}

#[derive(Debug)]
pub struct Napper {
    phase: Phase,
    since: Instant,
    requests: u32,
    poor_naps: u32,
}

impl Napper {
    pub fn new(now: Instant) -> Self {
        Self { phase: Phase::Awake { measures: false }, since: now, requests: 0, poor_naps: 0 }
    }

    pub fn naps(&self) -> bool {
        !matches!(self.phase, Phase::Awake { .. })
    }

    /// Call after each look at the sockets, with the requests that it found.
    pub fn note(&mut self, now: Instant, requests: u32) {
        self.requests += requests;
        self.poor_naps = if self.naps() && requests < LEAST_BATCH { self.poor_naps + 1 } else { 0 };
        let age = now.saturating_duration_since(self.since);
        let rate = f64::from(self.requests) / age.as_secs_f64();
        let next = match self.phase {
            _ if self.poor_naps == POOR_NAPS => Phase::Awake { measures: false },
            Phase::Awake { measures: false } | Phase::Napping
                if age >= BETWEEN_TRIALS / if self.naps() { 1 } else { 4 } =>
            {
                Phase::Awake { measures: true }
            }
            Phase::Awake { measures: true } if age >= TRIAL => Phase::Trying { to_beat: rate },
            Phase::Trying { to_beat } if age >= TRIAL && rate >= 0.9 * to_beat => Phase::Napping,
            Phase::Trying { .. } if age >= TRIAL => Phase::Awake { measures: false },
            _ => return,
        };
        *self = Self { phase: next, ..Self::new(now) };
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The share of a second that is spent napping, given the requests in 100 µs of each kind.
    fn napped(awake: u32, napping: u32) -> f64 {
        let start = Instant::now();
        let mut napper = Napper::new(start);
        let steps = (1..=10_000).filter(|step| {
            napper.note(
                start + Duration::from_micros(100) * *step,
                if napper.naps() { napping } else { awake },
            );
            napper.naps()
        });
        steps.count() as f64 / 1e4
    }

    #[test]
    fn it_naps_only_for_clients_that_lose_nothing_by_it() {
        assert!(napped(6, 7) > 0.9);
        assert!(napped(4, 1) < 0.02, "one request at a time");
        assert!(napped(30, 16) < 0.15, "a client that is quicker than the nap");
    }
}
