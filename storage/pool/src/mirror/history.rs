//! How a leg that has gone back in time is recognised.
//!
//! Each write of a leg's record makes a new [`Revision`]. The other legs and the coordinator remember the latest that
//! they have [`Seen`]. A leg whose [`History`] lacks one of those has been restored from an older copy.

use super::view::View;
use crate::MAX_LEGS;
use crate::words::{Reader, Writer};

const RUNS: usize = 8;

/// One write of a leg's record. A sequence alone would not name it, since a restored leg counts through the same
/// numbers again.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Revision {
    /// Drawn each time that a server loads the leg. 0 from a release that keeps no history.
    pub run: u64,
    pub sequence: u64,
}

impl Revision {
    pub fn read(fields: &mut Reader<'_>) -> Self {
        Self { run: fields.word(), sequence: fields.word() }
    }

    pub fn emit(self, fields: &mut Writer<'_>) {
        fields.word(self.run).word(self.sequence);
    }

    /// Whether `earlier` led to this one within one run.
    pub fn continues(self, earlier: Self) -> bool {
        self.run == earlier.run && self.sequence >= earlier.sequence
    }
}

/// The last revision of each of a leg's latest runs, newest first.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct History([Revision; RUNS]);

impl History {
    /// A history that contains every revision up to `sequence`.
    pub(crate) fn beginning_at(sequence: u64) -> Self {
        Self([Revision { run: 0, sequence }; RUNS])
    }

    /// `sequence` is that of the record, which may have no history.
    pub(crate) fn read(fields: &mut Reader<'_>, sequence: u64) -> Self {
        let history = Self(std::array::from_fn(|_| Revision::read(fields)));
        if history.is_kept() { history } else { Self::beginning_at(sequence) }
    }

    pub(crate) fn emit(&self, fields: &mut Writer<'_>) {
        for revision in self.0 {
            revision.emit(fields);
        }
    }

    /// False for a leg on a server of the first release, which also lacks the commands that go with a history.
    pub(crate) fn is_kept(&self) -> bool {
        self.latest().run != 0
    }

    pub(crate) fn latest(&self) -> Revision {
        self.0[0]
    }

    /// Where the run before the latest ended.
    pub(crate) fn previous(&self) -> Revision {
        self.0[1]
    }

    pub(crate) fn add(&mut self, revision: Revision) {
        if revision.run != self.latest().run {
            self.0.rotate_right(1);
        }
        self.0[0] = revision;
    }

    /// Whether the leg is known never to have had `revision`.
    pub(crate) fn lacks(&self, revision: Revision) -> bool {
        let is_too_old_to_tell = revision.sequence <= self.0[RUNS - 1].sequence;
        self.is_kept() && !is_too_old_to_tell && !self.0.iter().any(|end| end.continues(revision))
    }
}

/// The latest revision that is known of each leg of a view, by the leg's id. A free place has the id 0.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Seen([(u64, Revision); MAX_LEGS]);

impl Seen {
    pub(crate) fn read(fields: &mut Reader<'_>) -> Self {
        Self(std::array::from_fn(|_| (fields.word(), Revision::read(fields))))
    }

    pub(crate) fn emit(&self, fields: &mut Writer<'_>) {
        for (leg, revision) in self.0 {
            revision.emit(fields.word(leg));
        }
    }

    /// All zeros, which no history lacks, for a leg that has not been seen.
    pub(crate) fn of(&self, leg: u64) -> Revision {
        let found = self.0.iter().find(|(known, _)| *known == leg);
        found.map(|(_, revision)| *revision).unwrap_or_default()
    }

    /// Keeps the later of `revision` and what is known. It forgets a leg that `view` lacks, since that heals in full.
    pub(crate) fn note(&mut self, view: &View, leg: u64, revision: Revision) {
        let is_in_view = |leg: u64| view.entries().any(|entry| entry.leg == leg);
        if revision.run == 0 || !is_in_view(leg) || revision.sequence <= self.of(leg).sequence {
            return;
        }
        let own = self.0.iter().position(|(known, _)| *known == leg);
        if let Some(place) = own.or(self.0.iter().position(|(known, _)| !is_in_view(*known))) {
            self.0[place] = (leg, revision);
        }
    }

    pub(crate) fn merge(&mut self, view: &View, other: &Self) {
        for (leg, revision) in other.0 {
            self.note(view, leg, revision);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after(mut history: History, run: u64, writes: u64) -> History {
        history.add(Revision { run, sequence: history.latest().sequence + writes });
        history
    }

    #[test]
    fn a_restored_history_lacks_what_came_later_however_far_it_then_counts() {
        let backup = after(History::beginning_at(5), 1, 3);
        for lost in [after(backup, 1, 1), after(backup, 2, 1)] {
            assert!(after(backup, 3, 100).lacks(lost.latest()));
            assert!(!after(lost, 3, 100).lacks(lost.latest()));
            assert!(!lost.lacks(backup.latest()));
        }
    }

    #[test]
    fn many_restarts_are_not_taken_for_a_restore() {
        let first = after(History::default(), 1, 3);
        let mut history = first;
        for run in 2..30 {
            history = after(history, run, 1);
            assert!(!history.lacks(first.latest()), "run {run}");
        }
    }
}
