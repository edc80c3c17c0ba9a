//! Which unit had each sector last.

use crate::{DeviceIdentity, DiskIdentity};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeMap,
    ops::Range,
    path::{Path, PathBuf},
};

/// What sectors are counted on.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Medium {
    Disk(DiskIdentity),
    /// A device that has no identity of its own, or has yet to be seen.
    Path(PathBuf),
}

impl Medium {
    /// With the sector of it where the device starts.
    pub fn of(path: &Path, identity: Option<&DeviceIdentity>) -> (Self, u64) {
        match identity.filter(|identity| identity.disk.is_unique()) {
            Some(identity) => (Self::Disk(identity.disk.clone()), identity.start.0),
            None => (Self::Path(path.into()), 0),
        }
    }
}

/// Sectors, and the index of their owner's entry.
pub(super) type Run = (Range<u64>, usize);

/// For each medium, runs that do not overlap, by their first sector.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "Vec<(Medium, Vec<Run>)>", into = "Vec<(Medium, Vec<Run>)>")]
pub(super) struct Owners(BTreeMap<Medium, BTreeMap<u64, Run>>);

impl Owners {
    /// The runs that meet `sectors`, the last first.
    pub fn within(&self, medium: &Medium, sectors: Range<u64>) -> impl Iterator<Item = &Run> {
        let runs = self.0.get(medium).into_iter().flat_map(move |runs| runs.range(..sectors.end));
        runs.rev().map(|(_, run)| run).take_while(move |(run, _)| run.end > sectors.start)
    }

    pub fn all(&self, medium: &Medium) -> impl Iterator<Item = &Run> {
        self.within(medium, 0..u64::MAX)
    }

    /// `None` leaves the sectors to nobody.
    pub fn assign(&mut self, medium: Medium, sectors: Range<u64>, owner: Option<usize>) {
        let met: Vec<Run> = self.within(&medium, sectors.clone()).cloned().collect();
        if sectors.is_empty() || (met.is_empty() && owner.is_none()) {
            return;
        }
        let runs: &mut BTreeMap<u64, Run> = self.0.entry(medium).or_default();
        let mut merged: Range<u64> = sectors.clone();
        for (run, earlier) in met {
            runs.remove(&run.start);
            if Some(earlier) == owner {
                merged = merged.start.min(run.start)..merged.end.max(run.end);
                continue;
            }
            for rest in [run.start..sectors.start, sectors.end..run.end] {
                if !rest.is_empty() {
                    runs.insert(rest.start, (rest, earlier));
                }
            }
        }
        if let Some(owner) = owner {
            runs.insert(merged.start, (merged, owner));
        }
    }

    /// Gives a device the owners that another has. Each is a medium, and the sector where the device starts.
    pub fn copy(&mut self, (from, from_start): (&Medium, u64), (to, to_start): (&Medium, u64)) {
        let shift = |sector: u64| sector.saturating_sub(from_start).saturating_add(to_start);
        for (run, owner) in self.all(from).cloned().collect::<Vec<Run>>() {
            self.assign(to.clone(), shift(run.start)..shift(run.end), Some(owner));
        }
    }

    /// What was known only by `path` has turned out to be on `medium`, from `start`.
    pub fn identify(&mut self, path: &Path, medium: &Medium, start: u64) {
        let by_path: Medium = Medium::Path(path.into());
        if *medium != by_path {
            self.copy((&by_path, 0), (medium, start));
            self.0.remove(&by_path);
        }
    }
}

impl From<Vec<(Medium, Vec<Run>)>> for Owners {
    fn from(stored: Vec<(Medium, Vec<Run>)>) -> Self {
        let by_start = |runs: Vec<Run>| runs.into_iter().map(|run| (run.0.start, run)).collect();
        Self(stored.into_iter().map(|(medium, runs)| (medium, by_start(runs))).collect())
    }
}

impl From<Owners> for Vec<(Medium, Vec<Run>)> {
    fn from(owners: Owners) -> Self {
        owners.0.into_iter().map(|(medium, runs)| (medium, runs.into_values().collect())).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_sector_belongs_to_whoever_was_given_it_last() {
        let mut random: fastrand::Rng = fastrand::Rng::with_seed(1);
        let medium: Medium = Medium::Path("disk".into());
        let mut owners: Owners = Owners::default();
        let mut model: [Option<usize>; 64] = [None; 64];
        for _ in 0..2000 {
            let start: usize = random.usize(..48);
            let end: usize = start + random.usize(..16);
            let owner: Option<usize> = random.usize(..4).checked_sub(1);
            owners.assign(medium.clone(), start as u64..end as u64, owner);
            model[start..end].fill(owner);
            for (sector, expected) in (0..).zip(model) {
                let found = owners.within(&medium, sector..sector + 1).map(|run| run.1);
                assert_eq!(found.collect::<Vec<usize>>(), expected.as_slice());
            }
        }
    }
}
