//! Who wrote each unit last. A unit is found by its name, and known again by its place when that name changes.

use super::Records;
use crate::model::layout::{DiskId, Layout, Place};
use nd_base::{Holder, Sectors};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(in crate::core) struct LastWriter {
    /// None for a writer that was not nd-client.
    pub holder: Option<Holder>,
    /// The other writer of a migration.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partner: Option<Holder>,
    /// Of a root: the last boot of its machine for which this server gave the kernel.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub diskless_boot: Option<u64>,
    /// None for a unit that lives on several servers.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    extent: Option<Extent>,
    /// A count of flushes that the bytes at `extent` have reached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    flush_count: Option<u64>,
    /// Disks are numbered anew at each boot, so this is known only from this run.
    #[serde(skip)]
    place: Option<Place>,
    /// A line of the table has its name.
    #[serde(skip)]
    is_listed: bool,
}

/// A [`Place`] of some run, whose disk may have another number by now.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
struct Extent {
    device: u64,
    inode: u64,
    start: u64,
    sectors: u64,
}

impl Extent {
    const fn of(place: Place) -> Self {
        let DiskId { device, inode } = place.disk;
        Self { device, inode, start: place.start.0, sectors: place.size.0 }
    }

    /// Whether it may have bytes of `place`. Only a permanent id is sure to be the same in every run.
    fn may_overlap(self, place: Place) -> bool {
        let disk: DiskId = DiskId { device: self.device, inode: self.inode };
        let then: Place = Place { disk, start: Sectors(self.start), size: Sectors(self.sectors) };
        let has_sure_id: bool = disk.permanent_id().or(place.disk.permanent_id()).is_some();
        let looks_alike: bool = then.start == place.start && then.size == place.size;
        then.overlaps(&place) || (looks_alike && !has_sure_id)
    }
}

impl LastWriter {
    /// Whether there is a writer that could resume.
    pub const fn is_known(&self) -> bool {
        self.holder.is_some() || self.partner.is_some()
    }

    pub fn has(&self, holder: Holder) -> bool {
        self.holder == Some(holder) || self.partner == Some(holder)
    }

    /// While its disk has the number that was recorded, a unit that only looks alike is another machine's.
    fn may_have_written(&self, place: Place) -> bool {
        match (self.extent, self.place) {
            (Some(recorded), Some(known)) if recorded == Extent::of(known) => {
                known.overlaps(&place)
            }
            (Some(recorded), _) => recorded.may_overlap(place),
            (None, _) => true,
        }
    }

    /// Returns whether the records have changed.
    pub(super) fn forget(&mut self) -> bool {
        let knew_any: bool = self.is_known();
        self.holder = None;
        self.partner = None;
        knew_any
    }
}

/// Whether two of `client/unit` have the same unit.
fn is_same_unit(one: &str, other: &str) -> bool {
    one.rsplit('/').next() == other.rsplit('/').next()
}

impl Records {
    /// Learns where the units that were written in earlier runs are. Returns whether the records have changed.
    pub(in crate::core) fn locate_writers(&mut self, layout: &Layout) -> bool {
        let mut has_changed: bool = false;
        for last in self.last_writers.values_mut() {
            last.is_listed = false;
        }
        for (client, name, unit) in layout.units() {
            let Some(last) = self.last_writers.get_mut(&format!("{client}/{name}")) else {
                continue;
            };
            last.is_listed = !unit.is_chosen_at_open;
            let is_plain: bool = !unit.is_chosen_at_open && !unit.is_distributed;
            if last.place.is_none() && is_plain && unit.store.is_some() {
                last.place = Some(unit.place);
                has_changed |= last.extent.is_none();
                last.extent.get_or_insert(Extent::of(unit.place));
            }
        }
        has_changed
    }

    /// Whether `holder` wrote `unit` last, while its machine had another name. `place` is None for a unit whose bytes are chosen at each open.
    pub(in crate::core) fn wrote_under_another_name(
        &self,
        unit: &str,
        holder: Holder,
        place: Option<Place>,
    ) -> bool {
        self.last_writers.iter().any(|(name, last)| {
            let is_there: bool = place.is_none_or(|place| last.may_have_written(place));
            last.has(holder) && is_same_unit(name, unit) && is_there
        })
    }

    /// Returns whether the records have changed. Whoever wrote these bytes under another name can no longer resume.
    pub(in crate::core) fn note_writers(
        &mut self,
        unit: &str,
        holder: Option<Holder>,
        partner: Option<Holder>,
        place: Place,
    ) -> bool {
        let before: Option<&LastWriter> = self.last_writers.get(unit);
        let is_another: bool =
            before.is_none_or(|before| before.holder != holder || before.partner != partner);
        let mut has_changed: bool = is_another;
        self.last_writers.retain(|name, last| {
            let has_these_bytes: bool = match (last.place, last.extent) {
                (Some(earlier), _) => earlier.overlaps(&place),
                (None, Some(earlier)) => {
                    is_another && !last.is_listed && earlier.may_overlap(place)
                }
                (None, None) => false,
            };
            if name == unit || !has_these_bytes {
                return true;
            }
            let is_renamed: bool =
                holder.is_some() && last.holder == holder && is_same_unit(name, unit);
            has_changed |= last.forget();
            !is_renamed
        });
        let last: &mut LastWriter = self.last_writers.entry(unit.into()).or_default();
        last.holder = holder;
        last.partner = partner;
        last.place = Some(place);
        if has_changed {
            self.unstored.insert(unit.into());
        }
        has_changed
    }

    /// For a unit that this server has whole, once its writer is noted. Returns whether the records have changed.
    pub(in crate::core) fn note_contents(
        &mut self,
        unit: &str,
        place: Place,
        flush_count: Option<u64>,
    ) -> bool {
        let Some(last) = self.last_writers.get_mut(unit).filter(|last| last.place == Some(place))
        else {
            return false;
        };
        let extent: Option<Extent> = Some(Extent::of(place));
        let has_changed: bool = last.extent != extent || last.flush_count != flush_count;
        last.extent = extent;
        last.flush_count = flush_count;
        has_changed
    }

    /// The count of flushes that `unit` is known to have reached, if it was at `place` then.
    pub(in crate::core) fn flush_count_of(&self, unit: &str, place: Place) -> Option<u64> {
        let last: &LastWriter = self.last_writers.get(unit)?;
        last.flush_count.filter(|_| last.extent == Some(Extent::of(place)))
    }
}
