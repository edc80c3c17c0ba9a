//! Opens whose bytes the library chooses. That may wait for a disk, so it is done on another thread.

use super::{Core, Key, record_name};
use crate::backends::images::{Lent, Loan, Opener, Want};
use crate::model::layout::{Kept, Unit};
use crate::model::message::{Identity, OpenRequest};
use nd_base::{Refusal, UnitName};
use std::collections::HashMap;

#[derive(Debug, Default)]
pub(super) struct Borrowing {
    wants: Vec<(Key, Want)>,
    /// The opens that have asked, and are not yet admitted or refused.
    asking: HashMap<Key, Asking>,
}

#[derive(Debug)]
struct Asking {
    /// A private unit's name in the records. Its opens ask one at a time, since each may reset it.
    record: Option<String>,
    kept: Option<Kept>,
    answer: Option<Result<Lent, Refusal>>,
}

impl Core {
    /// Each is for [`crate::backends::images::Library::lend`], whose answer goes to `on_lent`.
    pub fn take_wants(&mut self) -> Vec<(Key, Want)> {
        std::mem::take(&mut self.borrowing.wants)
    }

    pub fn on_lent(&mut self, key: Key, answer: Result<Lent, Refusal>) {
        self.borrowing
            .asking
            .get_mut(&key)
            .into_iter()
            .zip([answer])
            .for_each(|(asking, answer)| asking.answer = Some(answer));
    }

    /// Drops the answers that nobody waits for.
    pub(super) fn forget_unclaimed_loans(&mut self) {
        let is_waiting = |key: &Key| self.waiting.iter().any(|(waiting, _)| waiting == key);
        self.borrowing.asking.retain(|key, asking| asking.answer.is_none() || is_waiting(key));
    }

    /// Whether the library is choosing for another open of this unit, which would then be its writer.
    pub(super) fn must_queue(&self, key: Key, record: &str) -> bool {
        let mut others = self.borrowing.asking.iter().filter(|(other, _)| **other != key);
        others.any(|(_, asking)| asking.record.as_deref() == Some(record))
    }

    /// The unit as this open gets it. None means not yet.
    pub(super) fn borrow(
        &mut self,
        key: Key,
        request: &OpenRequest,
        name: UnitName,
        unit: &Unit,
    ) -> Result<Option<(Unit, Option<Loan>)>, Refusal> {
        let (layout, opener) = (&self.layout, Opener::of(request));
        let resumes = matches!(request.identity, Identity::Claim(claim) if claim.resume);
        let Some(library) = &layout.library else { return Ok(Some((unit.clone(), None))) };
        if unit.kept.is_none() && !name.is_public() {
            let was_clone = opener.is_lasting() && library.has_lent(name, opener);
            return if was_clone {
                Err(Refusal::Superseded)
            } else {
                Ok(Some((unit.clone(), None)))
            };
        }
        if self.borrowing.asking.get(&key).is_some_and(|asking| asking.answer.is_none()) {
            return Ok(None);
        }
        let answered = self.borrowing.asking.remove(&key).filter(|asking| asking.kept == unit.kept);
        if let Some(answer) = answered.and_then(|asking| asking.answer) {
            let Lent { store, loan } = answer?;
            let unit = match store {
                Some((place, store)) => Unit {
                    place,
                    store: Some(store),
                    footprint: None,
                    local: None,
                    pooled: None,
                    ..*unit
                },
                None if unit.has_line() => unit.clone(),
                None => return Err(Refusal::NoSuchUnit),
            };
            return Ok(Some((unit, Some(loan))));
        }
        let client = layout.name_of(request.peer);
        let has_writer = self.leases.values().any(|lease| {
            !lease.is_draining && lease.request.access.writes() && lease.is_of(&client, request)
        });
        // A new RNBD session may be only a second one, so it shows a reboot only by writing.
        let shows_boot = request.access.writes() || matches!(opener, Opener::Disk { .. });
        let want = Want {
            layout: layout.clone(),
            peer: request.peer,
            unit: name,
            kept: unit.kept,
            opener,
            resumes,
            may_reset: shows_boot && !has_writer,
            quota: unit.quota,
        };
        let record = (!name.is_public()).then(|| record_name(&client, request));
        self.borrowing.wants.push((key, want));
        self.borrowing.asking.insert(key, Asking { record, kept: unit.kept, answer: None });
        Ok(None)
    }

    /// Takes away the opens of a clone that has been reset under them.
    pub(super) fn revoke_outdated(&mut self, client: &str, request: &OpenRequest, unit: &Unit) {
        let outdated = self.leases.iter().filter(|(_, lease)| {
            !lease.is_draining && lease.is_of(client, request) && lease.place != unit.place
        });
        let outdated: Vec<Key> = outdated.map(|(key, _)| *key).collect();
        outdated.into_iter().for_each(|key| self.revoke(key, Refusal::Superseded, None));
    }
}
