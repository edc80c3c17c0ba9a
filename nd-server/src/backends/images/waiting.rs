//! The machines that have asked for a clone and cannot have it yet, so that `ndctl status` can say why.

use super::Transaction;
use super::catalog::{Catalog, Opener};
use super::identify::{Ambiguity, Lookup};
use super::observation::Observation;
use nd_base::UnitName;
use nd_control::images::Problem;
use nd_sys::lock;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// One that has stopped asking is shown for this long, since not every client tries again.
pub(super) const WAIT_LIMIT: Duration = Duration::from_secs(600);
const MOST_WAITING: usize = 4096;

pub(super) type Waiting = BTreeMap<(IpAddr, UnitName), Wait>;

#[derive(Debug)]
pub(super) struct Wait {
    pub seen: Observation,
    pub problem: Problem,
    pub may_be_new: bool,
    pub asked_at: Instant,
}

impl Catalog {
    pub(super) fn new_owner_for(&self, seen: &Observation) -> String {
        self.new_owner(&seen.mac.map_or_else(|| seen.name(), |mac| mac.to_string()))
    }
}

impl Transaction<'_> {
    /// The owner that `seen` is. That of a new machine is not in the catalog yet.
    pub(super) fn identify(
        &self,
        seen: &Observation,
        unit: UnitName,
        opener: Option<Opener>,
    ) -> Result<String, Problem> {
        let is_running = |owner: &str| {
            self.catalog.overlays_of(owner).any(|(_, overlay)| self.is_in_use(overlay.file))
        };
        match (Lookup { catalog: &self.catalog, seen, unit, opener, is_running: &is_running })
            .answer()
        {
            Ok(owner) => Ok(owner.cloned().unwrap_or_else(|| self.catalog.new_owner_for(seen))),
            Err(ambiguity) => {
                self.note_wait(seen, unit, &ambiguity);
                Err(ambiguity.problem)
            }
        }
    }

    /// Logs it, unless it is the same as at the last try.
    pub(super) fn note_wait(
        &self,
        seen: &Observation,
        unit: UnitName,
        Ambiguity { problem, may_be_new }: &Ambiguity,
    ) {
        let mut waiting = lock(&self.images.waiting);
        if waiting.len() >= MOST_WAITING && !waiting.contains_key(&(seen.address, unit)) {
            return;
        }
        // The layout is left behind, since it would keep its disks open.
        let seen = Observation { layout: Default::default(), ..seen.clone() };
        let wait = Wait {
            seen: seen.clone(),
            problem: problem.clone(),
            may_be_new: *may_be_new,
            asked_at: Instant::now(),
        };
        if waiting
            .insert((seen.address, unit), wait)
            .is_none_or(|before| before.problem != *problem)
        {
            tracing::warn!("{}", partition_table::printable(&problem.to_string()));
        }
    }
}
