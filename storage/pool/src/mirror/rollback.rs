//! What a coordinator does about legs that have gone back in time, before it believes any record.

use super::record::Header;
use super::rules::{Obstacle, stand_in};
use super::{Mirror, Phase};
use crate::legs::LegSet;
use crate::words::Writer;
use crate::{Command, Context};
use nd_base::{Refusal, Role};

impl Mirror {
    /// Returns whether the records that were just inspected may be judged. If not, it has begun what comes first.
    pub(super) fn check_histories(&mut self, context: &mut Context) -> bool {
        if self.role == Role::Pooled && context.resumes() && !self.check_anchors(context) {
            return false;
        }
        let restored = |seen| {
            LegSet::of(|leg| self.considered.has(leg) && self.heard[leg].header.is_behind(&seen))
        };
        let mut of_legs = self.considered.iter().map(|leg| self.heard[leg].header.seen);
        let by_a_leg = of_legs.find(|seen| !restored(*seen).is_empty());
        let seen = by_a_leg.unwrap_or(self.record.header.seen);
        let legs = restored(seen);
        if legs.is_empty() {
            return true;
        }
        if self.access.writes() {
            seen.emit(&mut Writer::new(self.round.payload()));
            self.round.start(Command::Remind.request(), legs);
            self.phase = Phase::Reminding;
        } else if by_a_leg.is_some() {
            // A reader can change nothing, but that leg's server will.
            self.wait(context, None);
        } else {
            context.refusal = Some(Refusal::Restored);
        }
        false
    }

    /// A running client needs a leg that had all of its writes, and has not gone back since.
    fn check_anchors(&mut self, context: &mut Context) -> bool {
        let heard = self.headers();
        let any = |test: &dyn Fn(&Header) -> bool| heard.iter().flatten().any(test);
        let is_replaced = |anchor: u64| {
            let mut seats = self.view().seats().filter(|seat| seat.leg == anchor);
            seats.any(|seat| stand_in(&seat, self.view(), &heard, &self.addresses()).is_some())
        };
        let went_back = |anchor: u64| {
            any(&|header| {
                [header.leg, header.predecessor.leg].contains(&anchor)
                    && header.history.lacks(self.record.header.seen.of(anchor))
            })
        };
        let anchors = || self.tenure.anchors.into_iter().filter(|anchor| *anchor != 0);
        let others = || anchors().filter(|anchor| !went_back(*anchor) && !is_replaced(*anchor));
        if !anchors().any(went_back) || others().any(|anchor| any(&|header| header.leg == anchor)) {
            return true;
        }
        let absent = others().next();
        if let Some(anchor) = absent {
            let seat = self.view().seats().find(|seat| seat.leg == anchor);
            self.wait(context, seat.map(|seat| Obstacle::Needs(seat.address)));
        } else {
            context.refusal = Some(Refusal::Restored);
        }
        false
    }

    /// Those of `keepers` that marked regions may be copied from. A leg's revision says nothing of the writes to a
    /// region that is still marked, so there a leg whose server has restarted gives way to one whose server has not.
    pub(super) fn trusted(&self, keepers: LegSet) -> LegSet {
        let has_marks = keepers.iter().any(|leg| !self.heard[leg].recent.is_empty());
        let steady = LegSet::of(|leg| keepers.has(leg) && !self.heard[leg].header.has_restarted);
        if has_marks && !steady.is_empty() { steady } else { keepers }
    }
}
