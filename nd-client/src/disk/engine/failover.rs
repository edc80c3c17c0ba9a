//! Which links are kept connected, and which one carries the disk.

use super::{Active, Engine};
use crate::console::Line;
use crate::disk::candidate::Phase;
use nd_base::{Claim, Transport};
use std::time::{Duration, Instant};

/// When a link has been silent this long, the worse ones are connected, to be ready.
const DOUBTFUL: Duration = Duration::from_secs(1);
/// When it has been silent this long, the disk moves to one of them.
const UNUSABLE: Duration = Duration::from_secs(3);

impl Engine {
    /// Whether it has a session, and has been silent for less than `limit`.
    fn answers(&self, now: Instant, index: usize, limit: Duration) -> bool {
        matches!(self.candidates[index].phase, Phase::Connected { .. })
            && self.silent_since(index).is_none_or(|since| now < since + limit)
    }

    /// RDMA brings no news of the server, so it makes no other link needless.
    fn is_wanted(&self, now: Instant, index: usize) -> bool {
        let replaces_it = |better: usize| {
            self.candidates[better].transport() != Transport::Rdma
                && self.answers(now, better, DOUBTFUL)
        };
        self.fault.is_none() && !(0..index).any(replaces_it)
    }

    pub(super) fn connect_at(&self, now: Instant, index: usize) -> Option<Instant> {
        let another_carries =
            self.active.is_some_and(|active| self.answers(now, active.index, DOUBTFUL));
        self.candidates[index].connect_at(another_carries).filter(|_| self.is_wanted(now, index))
    }

    pub(super) fn best(&self, now: Instant) -> Option<usize> {
        let is_active = |index: usize| self.active.is_some_and(|active| active.index == index);
        let is_fit = |index: usize| {
            self.answers(now, index, if is_active(index) { UNUSABLE } else { DOUBTFUL })
        };
        (0..self.candidates.len())
            .find(|index| self.candidates[*index].carries_data && is_fit(*index))
    }

    /// Whether a link better than `index` has not had its time. At first, one that has failed is not waited for.
    fn awaits_better(&self, now: Instant, index: usize) -> bool {
        let Phase::Connected { since } = self.candidates[index].phase else { return false };
        self.candidates[..index]
            .iter()
            .filter(|better| {
                better.carries_data
                    && (better.phase == Phase::Connecting || self.geometry.is_some())
            })
            .any(|better| {
                let time = match (self.geometry, better.transport()) {
                    (None, Transport::Rdma) => Duration::from_secs(10),
                    (None, _) => Duration::from_millis(800),
                    (Some(_), _) => Duration::from_millis(300),
                };
                now < since + time
            })
    }

    pub(super) fn choose(&mut self, now: Instant) {
        let current = self.active.map(|active| active.index);
        if let Some(best) = self.best(now).filter(|best| Some(*best) != current)
            && (current.is_some() || !self.awaits_better(now, best))
        {
            match current {
                Some(worse) if worse > best => self.candidates[worse].rest(now),
                Some(silent) => self.drop_link(
                    now,
                    silent,
                    Line::new(format_args!("the server stopped answering on it")),
                ),
                None => {}
            }
            self.open_on(now, best);
        }
        for index in 0..self.candidates.len() {
            let is_spare = !matches!(self.candidates[index].phase, Phase::Idle { .. })
                && self.active.is_none_or(|active| active.index != index);
            if self.connect_at(now, index).is_some_and(|at| at <= now) {
                self.candidates[index].connect(now);
            } else if is_spare && !self.is_wanted(now, index) {
                self.candidates[index].rest(now);
            }
        }
    }

    /// The server answers only when every request of the old link has ended, so none can land after a new one.
    fn open_on(&mut self, now: Instant, index: usize) {
        let resume = self.geometry.is_some();
        if !resume {
            self.stamp = self.setup.state.map(|state| state.stamp);
        }
        let uptime = self.setup.uptime + now.saturating_duration_since(self.started);
        self.last_attempt = (uptime.as_nanos() as u64).max(self.last_attempt + 1);
        self.candidates[index].link.open(&Claim {
            role: nd_base::Role::Plain,
            holder: self.setup.holder,
            attempt: self.last_attempt,
            lineage: self.lineage,
            resume,
            stamp: self.stamp,
        });
        self.active = Some(Active { index, limits: None });
        self.queue.rewind();
    }
}
