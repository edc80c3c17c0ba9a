//! The library: published generations, the machines' clones and swap, and who began with which.
//!
//! Lock order: `desk`, then `catalog` or `loans`. Only `desk` is held while a disk works, so the core and the poll
//! groups never take it.

mod catalog;
mod changes;
mod files;
mod lending;
mod loans;
mod report;

pub use catalog::{Catalog, Opener};
pub use changes::ImageError;
pub use lending::{Lent, Want};
pub use loans::Loan;

use crate::{hold, log::Throttle};
use catalog::{FileId, Generation, Overlay, Pin};
use files::Folder;
use loans::Loans;
use nd_base::UnitName;
use partition_table::Template;
use std::collections::{HashMap, HashSet};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{io, path::Path};
use store::Store;

/// How long after a machine has asked for its kernel its root is still made from that kernel's generation.
const BOOT_LIMIT: Duration = Duration::from_secs(3600);
const ORPHAN_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Library {
    folder: Folder,
    catalog: Mutex<Arc<Catalog>>,
    desk: Mutex<Desk>,
    loans: Arc<Mutex<Loans>>,
}

#[derive(Debug)]
struct Desk {
    /// A clone must never be open twice, so a store stays here for as long as anyone else has it.
    stores: HashMap<FileId, Arc<dyn Store>>,
    /// Being copied to or from.
    busy: HashSet<FileId>,
    /// By the machine's name: the generation whose kernel it was given.
    booting: HashMap<String, (UnitName, u32, Instant)>,
    /// The catalog in memory has pins that the stored one lacks.
    is_unstored: bool,
    /// The pins that NBD connections had when the server last ended, until `ORPHAN_LIMIT` has passed.
    orphans: Vec<(String, Pin)>,
    opened_at: Instant,
    warnings: Throttle,
}

/// A change of the catalog. Dropping it changes nothing.
struct Draft<'a> {
    library: &'a Library,
    desk: MutexGuard<'a, Desk>,
    catalog: Arc<Catalog>,
}

impl Library {
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        let folder = Folder(state_dir.join("images"));
        let catalog = folder.load().map_err(|error| {
            io::Error::other(format!(
                "cannot read {:?} ({error}): restore it, or move its folder away to start with no images",
                folder.catalog_path()
            ))
        })?;
        let desk = Desk {
            stores: HashMap::new(),
            busy: HashSet::new(),
            booting: HashMap::new(),
            is_unstored: false,
            orphans: (catalog.pins.iter())
                .flat_map(|(owner, pins)| pins.iter().map(|pin| (owner.clone(), *pin)))
                .filter(|(_, pin)| matches!(pin.opener, Opener::Nbd(_)) && !pin.is_lapsed)
                .collect(),
            opened_at: Instant::now(),
            warnings: Throttle::new(Instant::now()),
        };
        Ok(Self {
            folder,
            catalog: Arc::new(catalog).into(),
            desk: desk.into(),
            loans: Arc::default(),
        })
    }

    fn snapshot(&self) -> Arc<Catalog> {
        hold(&self.catalog).clone()
    }

    fn draft(&self) -> Draft<'_> {
        let mut desk = hold(&self.desk);
        let lapsed = std::mem::take(&mut hold(&self.loans).lapsed);
        let mut catalog = self.snapshot();
        for closed in lapsed {
            let pins =
                Arc::make_mut(&mut catalog).pins.get_mut(&closed.owner).into_iter().flatten();
            pins.filter(|pin| (pin.unit, pin.opener) == (closed.unit, closed.opener))
                .for_each(|pin| pin.is_lapsed = true);
            desk.is_unstored = true;
        }
        *hold(&self.catalog) = catalog.clone();
        Draft { library: self, desk, catalog }
    }

    /// The public units that have a generation.
    pub fn published_units(&self) -> Vec<UnitName> {
        let catalog = self.snapshot();
        let kept = catalog.published.iter().filter(|(_, unit)| !unit.generations.is_empty());
        kept.map(|(name, _)| *name).collect()
    }

    pub fn has_current(&self, unit: UnitName) -> bool {
        self.snapshot().current(unit).is_some()
    }

    /// The bytes of the generation that `opener` has, or that a new open would get. `None` means the live unit.
    pub fn public_size(
        &self,
        names: &[String],
        unit: UnitName,
        opener: Option<Opener>,
    ) -> Option<u64> {
        let catalog = self.snapshot();
        match opener.and_then(|opener| catalog.pin(names, unit, opener)) {
            Some(pin) => Some(catalog.generation_in(unit, pin.file)?.bytes),
            None => Some(catalog.current(unit)?.1.bytes),
        }
    }

    pub fn overlay_size(
        &self,
        names: &[String],
        unit: UnitName,
        template: Template,
    ) -> Option<u64> {
        let catalog = self.snapshot();
        match (catalog.overlay(names, unit), template) {
            (Some((_, overlay)), _) => Some(overlay.bytes),
            (None, Template::Clone { base, .. }) => Some(catalog.current(base)?.1.bytes),
            (None, Template::Swap { size }) => Some(size.bytes()),
        }
    }

    /// Whether `opener` began with a file of the library under this name.
    pub fn has_lent(&self, names: &[String], unit: UnitName, opener: Opener) -> bool {
        self.snapshot().pin(names, unit, opener).is_some_and(|pin| pin.file != FileId::LIVE)
    }

    /// The same for a machine at every boot.
    pub fn machine_id(&self, names: &[String]) -> u128 {
        let catalog = self.snapshot();
        let owner =
            catalog.overlay(names, UnitName::ROOT).map(|(owner, _)| owner).or(names.first());
        let hasher = siphasher::sip128::SipHasher::new_with_keys(catalog.salt, 0);
        hasher.hash(owner.map_or(&[][..], |name| name.as_bytes())).as_u128()
    }

    /// The generation of `base` whose kernel a machine boots. `None` means the live unit.
    pub fn boot_image(
        &self,
        names: &[String],
        base: UnitName,
        has_kept_root: bool,
        is_new_boot: bool,
    ) -> io::Result<Option<Arc<dyn Store>>> {
        let mut draft = self.draft();
        let (catalog, name) = (draft.catalog.clone(), names.first().cloned().unwrap_or_default());
        let kept = catalog.overlay(names, UnitName::ROOT).filter(|_| has_kept_root);
        let chosen = kept.and_then(|(_, overlay)| overlay.base).or_else(|| {
            let earlier = draft.booting_from(&name, base).filter(|_| !is_new_boot);
            let earlier = earlier.filter(|number| catalog.generation(base, *number).is_some());
            Some((base, earlier.or_else(|| Some(catalog.current(base)?.0))?))
        });
        let Some((unit, number)) = chosen else { return Ok(None) };
        draft.desk.booting.insert(name, (unit, number, Instant::now()));
        let generation = catalog.generation(unit, number).ok_or(io::ErrorKind::NotFound)?;
        draft.open_generation(generation).map(Some)
    }

    /// Closes idle files, removes garbage, and stores what is not yet stored. Pins from before `era` go.
    pub fn tidy(&self, era: u32) {
        let mut draft = self.draft();
        if draft.catalog.pins.values().flatten().any(|pin| pin.era < era) {
            draft.edit().retain_pins(|pin| pin.era >= era);
        }
        if draft.desk.opened_at.elapsed() > ORPHAN_LIMIT && !draft.desk.orphans.is_empty() {
            let orphans: HashSet<Opener> =
                draft.desk.orphans.drain(..).map(|(_, pin)| pin.opener).collect();
            draft.edit().retain_pins(|pin| !orphans.contains(&pin.opener));
        }
        draft.desk.booting.retain(|_, (.., since)| since.elapsed() < BOOT_LIMIT);
        let idle: Vec<_> =
            draft.desk.stores.extract_if(|_, store| Arc::strong_count(store) == 1).collect();
        let garbage = draft.catalog.garbage.iter().copied();
        let mut garbage: Vec<FileId> =
            garbage.filter(|file| !draft.desk.busy.contains(file)).collect();
        let _ = draft.commit();
        drop(draft);

        // Freeing a large file takes long, so nobody waits for it.
        drop(idle);
        garbage.retain(|file| self.folder.remove(*file));
        if !garbage.is_empty() {
            let mut draft = self.draft();
            draft.edit().garbage.retain(|file| !garbage.contains(file));
            let _ = draft.commit();
        }
    }
}

impl Draft<'_> {
    fn edit(&mut self) -> &mut Catalog {
        Arc::make_mut(&mut self.catalog)
    }

    /// Durable once it succeeds. If it fails, the catalog is as it was.
    fn commit(&mut self) -> io::Result<()> {
        if self.desk.is_unstored || !Arc::ptr_eq(&self.catalog, &self.library.snapshot()) {
            // A failure may come after the rename, so the next try must undo that.
            self.desk.is_unstored = true;
            self.library.folder.store(&self.catalog)?;
            self.desk.is_unstored = false;
            *hold(&self.library.catalog) = self.catalog.clone();
        }
        Ok(())
    }

    fn booting_from(&self, name: &str, base: UnitName) -> Option<u32> {
        self.desk.booting.get(name).filter(|(unit, ..)| *unit == base).map(|(_, number, _)| *number)
    }

    fn open_generation(&mut self, generation: &Generation) -> io::Result<Arc<dyn Store>> {
        if let Some(store) = self.desk.stores.get(&generation.file) {
            return Ok(store.clone());
        }
        let store = self.library.folder.open_generation(generation)?;
        self.desk.stores.insert(generation.file, store.clone());
        Ok(store)
    }

    fn open_overlay(&mut self, overlay: &Overlay) -> io::Result<Arc<dyn Store>> {
        // One that nobody has is opened afresh, which ends the memory of a failed sync.
        if let Some(store) =
            self.desk.stores.get(&overlay.file).filter(|store| Arc::strong_count(store) > 1)
        {
            return Ok(store.clone());
        }
        let catalog = self.catalog.clone();
        let base = overlay.base.map(|(unit, number)| {
            let generation = catalog.generation(unit, number).ok_or(io::ErrorKind::NotFound)?;
            io::Result::Ok((generation.file, self.open_generation(generation)?))
        });
        let store = self.library.folder.open_overlay(overlay, base.transpose()?)?;
        self.desk.stores.insert(overlay.file, store.clone());
        Ok(store)
    }

    fn is_in_use(&self, file: FileId) -> bool {
        self.desk.busy.contains(&file)
            || hold(&self.library.loans).open.keys().any(|borrower| borrower.file == file)
    }
}
