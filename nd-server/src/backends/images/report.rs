//! The image store's part of `ndctl status`.

use super::catalog::{Catalog, FileId};
use super::line::ImageLine;
use super::{ImageStore, free_space};
use crate::model::layout::{Layout, Unit};
use nd_base::Sectors;
use nd_control::images::{CloneReport, DiscardedReport, DiskSpace, GenerationReport};
use nd_control::images::{KnownMachine, Problem};
use nd_sys::lock;
use partition_table::{Lifetime, Template};
use std::collections::{BTreeSet, HashMap, HashSet};

impl ImageStore {
    /// Of each generation's file. `with_absent` counts the machines that have gone without closing it.
    pub(super) fn users(
        &self,
        catalog: &Catalog,
        with_absent: bool,
    ) -> HashMap<FileId, Vec<String>> {
        let mut users: HashMap<FileId, BTreeSet<String>> = HashMap::new();
        let mut add = |file: FileId, user: String| users.entry(file).or_default().insert(user);
        for open in lock(&self.open_pins).open.keys() {
            add(open.file, open.owner.clone());
        }
        for (owner, pins) in catalog.pins.iter().filter(|_| with_absent) {
            for pin in pins.iter().filter(|pin| !pin.is_closed) {
                add(pin.file, owner.clone());
            }
        }
        for (owner, label) in catalog.labels() {
            for (unit, overlay) in catalog.overlays_of(owner) {
                if let Some(generation) =
                    overlay.base.and_then(|(base, number)| catalog.generation(base, number))
                {
                    add(generation.file, format!("the clone {unit} of {label}"));
                }
            }
        }
        users.into_iter().map(|(file, users)| (file, users.into_iter().collect())).collect()
    }

    /// Every generation, with those who use it.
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

    fn open_files(&self) -> HashSet<FileId> {
        lock(&self.open_pins).open.keys().map(|open| open.file).collect()
    }

    /// Every clone and swap, by machine.
    pub fn clones(&self, layout: &Layout) -> Vec<CloneReport> {
        let catalog = self.snapshot();
        let open: HashSet<FileId> = self.open_files();
        let mut reports: Vec<CloneReport> = Vec::new();
        for (owner, label) in catalog.labels() {
            for (unit, overlay) in catalog.overlays_of(owner) {
                let line: Option<&Unit> =
                    catalog.machines.get(owner).and_then(|machine| machine.line(layout, unit));
                let mode = |template: Template| match template {
                    Template::Clone { .. } if overlay.is_kept == Some(true) => {
                        Lifetime::Keep.to_string()
                    }
                    Template::Clone { lifetime, .. } => lifetime.to_string(),
                    Template::Swap { .. } => "swap".into(),
                };
                reports.push(CloneReport {
                    client: label.clone(),
                    unit,
                    base: overlay.base.map(|(base, _)| base),
                    generation: overlay.base.map(|(_, number)| number),
                    mode: line.and_then(Unit::template).map(mode),
                    bytes: overlay.bytes,
                    used_bytes: self.folder.used_bytes(overlay.file),
                    is_open: open.contains(&overlay.file),
                    quota_bytes: line.and_then(|line| line.quota()).map(Sectors::bytes),
                });
            }
        }
        reports.sort_by(|one, other| (&one.client, one.unit).cmp(&(&other.client, other.unit)));
        reports
    }

    /// The clones that `undo` can bring back.
    pub fn discarded(&self) -> Vec<DiscardedReport> {
        let catalog = self.snapshot();
        let labels = catalog.labels();
        let reports = catalog.discarded.iter().map(|old| {
            let client: String = labels.get(&*old.owner).unwrap_or(&old.owner).clone();
            DiscardedReport::new(client, old.unit, old.at, self.folder.used_bytes(old.overlay.file))
        });
        // One that takes nothing has just given up its room.
        reports.filter(|report| report.used_bytes > 0).collect()
    }

    /// Those that wait come first.
    pub fn machines(&self) -> Vec<KnownMachine> {
        let catalog = self.snapshot();
        let open: HashSet<FileId> = self.open_files();
        let mut reports: Vec<KnownMachine> = Vec::new();
        for ((address, unit), wait) in lock(&self.waiting).iter() {
            let mut report = KnownMachine::default();
            report.client = wait.seen.name();
            report.address = Some(*address);
            report.macs.extend(wait.seen.mac.map(|mac| mac.to_string()));
            report.uuid = wait.seen.uuid.map(|uuid| uuid.to_string());
            report.units.push(*unit);
            report.waiting = Some(wait.problem.to_string());
            reports.push(report);
        }
        let mut labels = catalog.labels();
        for (owner, machine) in catalog.known() {
            let files = || catalog.overlays_of(owner).map(|(_, overlay)| overlay.file);
            let mut report = KnownMachine::default();
            report.client = labels.remove(&**owner).unwrap_or_default();
            report.address = machine.address;
            report.macs = machine.macs();
            report.uuid = machine.uuid.map(|uuid| uuid.to_string());
            report.seen_at = machine.seen_at;
            report.units = catalog.overlays_of(owner).map(|(unit, _)| unit).collect();
            report.used_bytes = files().map(|file| self.folder.used_bytes(file)).sum();
            report.is_running = files().any(|file| open.contains(&file));
            reports.push(report);
        }
        reports.sort_by_key(|report| (report.waiting.is_none(), report.address));
        reports
    }

    /// Of the state folder, and of the images if they are on another disk.
    pub fn space(&self) -> Vec<DiskSpace> {
        let images = &self.folder.0;
        let state_dir = images.parent().unwrap_or(images);
        let reclaimable: u64 = self.free_space.reclaimable_bytes();
        if free_space::is_same_disk(state_dir, images) {
            return free_space::disk_space(state_dir, reclaimable).into_iter().collect();
        }
        [free_space::disk_space(state_dir, 0), free_space::disk_space(images, reclaimable)]
            .into_iter()
            .flatten()
            .collect()
    }

    /// What keeps machines from their clones.
    pub fn problems(&self) -> Vec<Problem> {
        let waits: Vec<Problem> =
            lock(&self.waiting).values().map(|wait| wait.problem.clone()).collect();
        self.outage().into_iter().chain(waits).collect()
    }

    /// The labels of the kept clones whose lines now say `reset`.
    pub fn kept_against_their_lines(&self, layout: &Layout) -> Vec<String> {
        let catalog = self.snapshot();
        let mut found: Vec<String> = Vec::new();
        for (owner, label) in catalog.labels() {
            for (unit, _) in
                catalog.overlays_of(owner).filter(|(_, overlay)| overlay.is_persistent())
            {
                let line =
                    catalog.machines.get(owner).and_then(|machine| machine.line(layout, unit));
                if let Some(Template::Clone { lifetime: Lifetime::Reset, .. }) =
                    line.and_then(Unit::template)
                {
                    found.push(format!("{unit} of {label}"));
                }
            }
        }
        found
    }
}
