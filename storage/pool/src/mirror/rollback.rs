//! What a coordinator does about legs that have gone back in time, before it believes any record.

use super::history::Seen;
use super::record::Header;
use super::rules::{Obstacle, replacement_of};
use super::{Mirror, Phase};
use crate::round::LegSet;
use crate::words::Writer;
use crate::{Command, Context};
use nd_base::{Refusal, Role};

impl Mirror {
    /// Returns whether the records that were just inspected may be believed. If not, it has begun the next step.
    pub(super) fn check_histories(&mut self, context: &mut Context) -> bool {
        if self.role == Role::Pooled && context.resumes() && !self.check_stable_legs(context) {
            return false;
        }
        let restored = |seen: Seen| {
            LegSet::of(|leg| self.considered.has(leg) && self.records[leg].header.is_behind(&seen))
        };
        let mut seen_by_legs = self.considered.iter().map(|leg| self.records[leg].header.seen);
        let evidence_from_leg: Option<Seen> = seen_by_legs.find(|seen| !restored(*seen).is_empty());
        let seen: Seen = evidence_from_leg.unwrap_or(self.record.header.seen);
        let legs: LegSet = restored(seen);
        if legs.is_empty() {
            return true;
        }
        if self.access.writes() {
            seen.emit(&mut Writer::new(self.round.payload()));
            self.round.start(Command::CheckHistory.request(), legs);
            self.phase = Phase::CheckingHistory;
        } else if evidence_from_leg.is_some() {
            // A reader can change nothing, but the restored leg's server will see the same evidence.
            self.wait(context, None);
        } else {
            context.refusal = Some(Refusal::Restored);
        }
        false
    }

    /// Whether a running client still has a leg that had all of its writes, and has not gone back since. If not, it
    /// waits for such a leg, or is refused.
    fn check_stable_legs(&mut self, context: &mut Context) -> bool {
        let known = self.headers();
        let headers = || known.iter().flatten();
        let entry_of = |leg: u64| self.view().entries().find(|entry| entry.leg == leg);
        let is_replaced = |leg: u64| {
            entry_of(leg).is_some_and(|entry| {
                replacement_of(&entry, self.view(), &known, &self.addresses()).is_some()
            })
        };
        let went_back = |leg: u64| {
            let seen = self.record.header.seen.of(leg);
            let is_or_was_it =
                |header: &&Header| header.leg == leg || header.predecessor.leg == leg;
            headers().filter(is_or_was_it).any(|header| header.history.lacks(seen))
        };
        let answers = |leg: u64| headers().any(|header| header.leg == leg);
        let stable = || self.leadership.stable_legs.into_iter().filter(|leg| *leg != 0);
        let intact = || stable().filter(|leg| !went_back(*leg) && !is_replaced(*leg));
        if !stable().any(went_back) || intact().any(answers) {
            return true;
        }
        let absent: Option<u64> = intact().next();
        if let Some(leg) = absent {
            let obstacle = entry_of(leg).map(|entry| Obstacle::Needs(entry.address));
            self.wait(context, obstacle);
        } else {
            context.refusal = Some(Refusal::Restored);
        }
        false
    }

    /// Those of `up_to_date` that marked regions may be copied from. A leg's revision says nothing of the writes to a
    /// region that is still marked, so a leg whose server has not restarted is preferred.
    pub(super) fn trusted(&self, up_to_date: LegSet) -> LegSet {
        let has_marks = up_to_date.iter().any(|leg| !self.records[leg].recent.is_empty());
        let not_restarted =
            LegSet::of(|leg| up_to_date.has(leg) && !self.records[leg].header.has_restarted);
        if has_marks && !not_restarted.is_empty() { not_restarted } else { up_to_date }
    }
}
