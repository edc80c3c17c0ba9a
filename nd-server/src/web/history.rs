//! The last five minutes of the server's throughput.

use nd_control::status::{Activity, Counters};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

pub const INTERVAL: Duration = Duration::from_secs(2);
pub const POINTS: usize = 150;

/// Rates, each for one second.
#[derive(Clone, Copy, Debug)]
pub struct Point {
    pub read_bytes: f64,
    pub written_bytes: f64,
    pub requests: f64,
}

pub struct History {
    /// Oldest first.
    pub points: VecDeque<Point>,
    /// The last sample but one, which is old enough to give rates.
    pub earlier: (Instant, Activity),
    latest: (Instant, Activity),
}

fn total(activity: &Activity) -> Counters {
    let mut total = Counters::default();
    for transport in activity.transports.values() {
        total += transport.counters;
    }
    total
}

impl History {
    pub fn new(activity: Activity) -> Self {
        let first = (Instant::now(), activity);
        Self { points: VecDeque::new(), earlier: first.clone(), latest: first }
    }

    pub fn add(&mut self, activity: Activity) {
        let then: Counters = total(&self.latest.1);
        let now: Counters = total(&activity);
        let seconds: f64 = self.latest.0.elapsed().as_secs_f64();
        let rate = |figure: fn(&Counters) -> u64| {
            figure(&now).saturating_sub(figure(&then)) as f64 / seconds
        };
        if self.points.len() == POINTS {
            self.points.pop_front();
        }
        self.points.push_back(Point {
            read_bytes: rate(|counters| counters.read_bytes),
            written_bytes: rate(|counters| counters.written_bytes),
            requests: rate(Counters::requests),
        });
        self.earlier = std::mem::replace(&mut self.latest, (Instant::now(), activity));
    }
}
