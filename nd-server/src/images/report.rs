//! The library's part of `ndctl status`.

use super::Library;
use super::catalog::{Catalog, FileId};
use crate::hold;
use nd_base::UnitName;
use nd_control::images::{CloneReport, GenerationReport};
use std::collections::{BTreeSet, HashMap, HashSet};

impl Library {
    /// Of each generation's file. `with_absent` counts the machines that have gone without closing it.
    pub(super) fn users(
        &self,
        catalog: &Catalog,
        with_absent: bool,
    ) -> HashMap<FileId, Vec<String>> {
        let mut users: HashMap<FileId, BTreeSet<String>> = HashMap::new();
        let mut add = |file: FileId, user: String| users.entry(file).or_default().insert(user);
        hold(&self.loans).open.keys().for_each(|open| _ = add(open.file, open.owner.clone()));
        for (owner, pins) in catalog.pins.iter().filter(|_| with_absent) {
            pins.iter()
                .filter(|pin| !pin.is_lapsed)
                .for_each(|pin| _ = add(pin.file, owner.clone()));
        }
        for (owner, overlays) in &catalog.overlays {
            for (unit, overlay) in overlays {
                if let Some(generation) =
                    overlay.base.and_then(|(base, number)| catalog.generation(base, number))
                {
                    add(generation.file, format!("the clone {unit} of {owner}"));
                }
            }
        }
        users.into_iter().map(|(file, users)| (file, users.into_iter().collect())).collect()
    }

    pub fn generations(&self) -> Vec<GenerationReport> {
        let catalog = self.snapshot();
        let mut users = self.users(&catalog, true);
        let mut reports = Vec::new();
        for (unit, published) in &catalog.published {
            reports.extend(published.generations.iter().map(|(number, generation)| {
                GenerationReport {
                    unit: *unit,
                    generation: *number,
                    is_current: published.current == Some(*number),
                    bytes: generation.bytes,
                    published_at: generation.published_at,
                    source: generation.source.clone(),
                    file: self.folder.path(generation.file).display().to_string(),
                    users: users.remove(&generation.file).unwrap_or_default(),
                }
            }));
        }
        reports
    }

    pub fn clones(&self, mode_of: impl Fn(&str, UnitName) -> Option<String>) -> Vec<CloneReport> {
        let catalog = self.snapshot();
        let open: HashSet<FileId> = hold(&self.loans).open.keys().map(|open| open.file).collect();
        let mut reports = Vec::new();
        for (owner, overlays) in &catalog.overlays {
            reports.extend(overlays.iter().map(|(unit, overlay)| CloneReport {
                client: owner.clone(),
                unit: *unit,
                base: overlay.base.map(|(base, _)| base),
                generation: overlay.base.map(|(_, number)| number),
                mode: mode_of(owner, *unit),
                bytes: overlay.bytes,
                used_bytes: self.folder.used_bytes(overlay.file),
                is_open: open.contains(&overlay.file),
            }));
        }
        reports
    }
}
