//! Which path takes the next request.

use std::time::Duration;

/// How a client chooses among its connected paths. They are those of the kernel's client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Policy {
    /// Each path in turn.
    RoundRobin,
    /// The path with the fewest requests in flight.
    #[default]
    MinInflight,
    /// The path whose last heartbeat had the shortest round trip.
    MinLatency,
}

/// How a connected path is doing.
#[derive(Clone, Copy)]
pub(super) struct Load {
    pub in_flight: usize,
    pub latency: Option<Duration>,
}

impl Policy {
    /// The index of the best path that has a load. Equals take turns, from the one after `turn`.
    pub(super) fn choose(
        self,
        loads: impl Iterator<Item = Option<Load>>,
        turn: &mut usize,
    ) -> Option<usize> {
        let cost = |load: Load| match self {
            Self::RoundRobin => 0,
            Self::MinInflight => load.in_flight as u128,
            Self::MinLatency => load.latency.unwrap_or(Duration::MAX).as_nanos(),
        };
        let ranks = loads
            .enumerate()
            .filter_map(|(index, load)| Some((cost(load?), index <= *turn, index)));
        *turn = ranks.min()?.2;
        Some(*turn)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_policy_picks_by_its_measure_and_skips_dead_paths() {
        let load = |in_flight, micros| {
            Some(Load { in_flight, latency: Some(Duration::from_micros(micros)) })
        };
        let loads = [load(1, 50), None, load(9, 10), load(1, 90)];
        let picks = |policy: Policy| {
            let mut turn = 0;
            [(); 4].map(|()| policy.choose(loads.into_iter(), &mut turn).unwrap())
        };
        assert_eq!(picks(Policy::RoundRobin), [2, 3, 0, 2]);
        assert_eq!(picks(Policy::MinInflight), [3, 0, 3, 0]);
        assert_eq!(picks(Policy::MinLatency), [2; 4]);
        assert_eq!(Policy::RoundRobin.choose([None].into_iter(), &mut 0), None);
    }
}
