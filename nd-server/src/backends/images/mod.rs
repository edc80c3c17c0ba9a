//! The library: published generations, the machines' clones and swap, and who began with which.
//!
//! Lock order: `desk`, or `prober`, then any one of the others. Only `desk` is held while a disk works, so the core and the poll
//! groups never take it.

mod booting;
mod catalog;
mod changes;
mod files;
mod identify;
mod identity;
mod lending;
mod loans;
mod machines;
mod ownership;
mod quota;
mod report;
mod room;
mod sightings;
mod undo;
mod waiting;

pub use catalog::{Catalog, Opener};
pub use changes::ImageError;
pub use lending::{Lent, Want};
pub use loans::Loan;
pub use ownership::Owner;
pub use room::disk_space;

use crate::io::log::Throttle;
use crate::model::layout::Layout;
use catalog::{FileId, Generation, Overlay, Pin};
use files::Folder;
use identity::{Identity, Outage};
use loans::Loans;
use nd_base::UnitName;
use nd_control::images::Problem;
use nd_sys::lock;
use nd_sys::probe::Prober;
use partition_table::Template;
use quota::Quota;
use room::Room;
use sightings::Heard;
use std::collections::{HashMap, HashSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex, MutexGuard};
use std::time::{Duration, Instant};
use std::{io, net::IpAddr, path::Path};
use store::Store;
use waiting::{WAIT_LIMIT, Waiting};

/// How long after a machine has asked for its kernel its root is still made from that kernel's generation.
const BOOT_LIMIT: Duration = Duration::from_secs(3600);
const ORPHAN_LIMIT: Duration = Duration::from_secs(60);

#[derive(Debug)]
pub struct Library {
    folder: Folder,
    catalog: Mutex<Arc<Catalog>>,
    desk: Mutex<Desk>,
    loans: Arc<Mutex<Loans>>,
    room: Arc<Room>,
    heard: Mutex<Heard>,
    /// Held while the network is waited for, and so never by the core or the poll groups.
    prober: Mutex<Prober>,
    waiting: Mutex<Waiting>,
    outage: Mutex<Option<Outage>>,
    /// The images have gone, come back or been replaced since `take_change`.
    has_changed: AtomicBool,
}

#[derive(Debug)]
struct Desk {
    identity: Identity,
    /// A clone must never be open twice, so a store stays here for as long as anyone else has it.
    stores: HashMap<FileId, Arc<dyn Store>>,
    /// Of the overlays among them.
    quotas: HashMap<FileId, Arc<Quota>>,
    /// Being copied to or from.
    busy: HashSet<FileId>,
    /// By owner: the generation whose kernel it was given.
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

impl Desk {
    /// For a catalog that has just been read.
    fn begin_with(&mut self, catalog: &Catalog) {
        self.stores.clear();
        self.quotas.clear();
        self.is_unstored = false;
        self.opened_at = Instant::now();
        self.orphans = (catalog.pins.iter())
            .flat_map(|(owner, pins)| pins.iter().map(|pin| (owner.clone(), *pin)))
            .filter(|(_, pin)| matches!(pin.opener, Opener::Nbd(_)) && !pin.is_lapsed)
            .collect();
    }
}

impl Library {
    /// In place of its own, which cannot use ARP once privilege is gone.
    pub fn use_prober(&self, prober: Prober) {
        *lock(&self.prober) = prober;
    }

    /// It opens, offline, even where the folder does not hold the images that it should.
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        let folder = Folder(state_dir.join("images"));
        let desk = Desk {
            identity: Identity::load(state_dir)?,
            stores: HashMap::new(),
            quotas: HashMap::new(),
            busy: HashSet::new(),
            booting: HashMap::new(),
            is_unstored: false,
            orphans: Vec::new(),
            opened_at: Instant::now(),
            warnings: Throttle::new(Instant::now()),
        };
        let library = Self {
            room: Arc::new(Room::new(folder.clone())),
            folder,
            catalog: Arc::new(Catalog::new()).into(),
            desk: desk.into(),
            loans: Arc::default(),
            heard: Mutex::default(),
            prober: Mutex::default(),
            waiting: Mutex::default(),
            outage: Mutex::default(),
            has_changed: AtomicBool::new(false),
        };
        let mut desk = lock(&library.desk);
        if desk.identity.expects_images() {
            let _ = library.check_identity(&mut desk);
        } else {
            // Nothing says which public units it has, so they could not be kept offline.
            let found = library.folder.load().map_err(|error| {
                io::Error::other(format!(
                    "cannot read {:?} ({error}): restore it, or move its folder away to start with no images",
                    library.folder.catalog_path()
                ))
            })?;
            library.adopt(&mut desk, found);
        }
        drop(desk);
        library.take_change();
        library.keep_reserves();
        Ok(library)
    }

    fn note_change(&self) {
        self.has_changed.store(true, Relaxed);
    }

    /// Whether the layout must be made again, since the images have gone, come back or been replaced.
    pub fn take_change(&self) -> bool {
        self.has_changed.swap(false, Relaxed)
    }

    /// Why no generation or clone can be opened.
    pub fn outage(&self) -> Option<Problem> {
        lock(&self.outage).as_ref().map(|outage| outage.problem.clone())
    }

    /// Whether `unit` would come from the images, and those are offline.
    pub fn is_offline(&self, unit: UnitName) -> bool {
        lock(&self.outage)
            .as_ref()
            .is_some_and(|outage| !unit.is_public() || outage.published.contains(&unit))
    }

    fn snapshot(&self) -> Arc<Catalog> {
        lock(&self.catalog).clone()
    }

    /// It fails while the images are offline.
    fn draft(&self) -> Result<Draft<'_>, ImageError> {
        let mut desk = lock(&self.desk);
        self.check_identity(&mut desk)
            .map_err(|problem| ImageError::Refused(problem.to_string()))?;
        let lapsed = std::mem::take(&mut lock(&self.loans).lapsed);
        let mut catalog = self.snapshot();
        for closed in lapsed {
            let pins =
                Arc::make_mut(&mut catalog).pins.get_mut(&closed.owner).into_iter().flatten();
            pins.filter(|pin| (pin.unit, pin.opener) == (closed.unit, closed.opener))
                .for_each(|pin| pin.is_lapsed = true);
            desk.is_unstored = true;
        }
        *lock(&self.catalog) = catalog.clone();
        Ok(Draft { library: self, desk, catalog })
    }

    /// The public units that have a generation.
    pub fn published_units(&self) -> Vec<UnitName> {
        let expected = lock(&self.outage).as_ref().map(|outage| outage.published.clone());
        expected.unwrap_or_else(|| self.snapshot().published_units().collect())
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

    /// Of the machine that was last at `peer`. Only an open finds out whether another has taken its place.
    pub fn overlay_size(
        &self,
        layout: &Layout,
        peer: IpAddr,
        unit: UnitName,
        template: Template,
    ) -> Option<u64> {
        let catalog = self.snapshot();
        let latest = catalog.going_by(layout, &layout.names_of(peer)).into_iter().next();
        match (latest.and_then(|(owner, _)| catalog.overlay(owner, unit)), template) {
            (Some(overlay), _) => Some(overlay.bytes),
            (None, Template::Clone { base, .. }) => Some(catalog.current(base)?.1.bytes),
            (None, Template::Swap { size }) => Some(size.bytes()),
        }
    }

    /// Whether `opener` began with a file of the library as its `unit`.
    pub fn has_lent(&self, unit: UnitName, opener: Opener) -> bool {
        let is_its_own = |pin: &Pin| (pin.unit, pin.opener) == (unit, opener);
        self.snapshot()
            .pins
            .values()
            .flatten()
            .any(|pin| is_its_own(pin) && pin.file != FileId::LIVE)
    }

    /// Closes idle files, removes garbage, and stores what is not yet stored. Pins from before `era` go.
    pub fn tidy(&self, era: u32) {
        lock(&self.heard).expire();
        lock(&self.waiting).retain(|_, wait| wait.asked_at.elapsed() < WAIT_LIMIT);
        let Ok(mut draft) = self.draft() else {
            // Open files would keep the operator from unmounting the wrong disk.
            lock(&self.desk).stores.retain(|_, store| Arc::strong_count(store) > 1);
            return self.keep_reserves();
        };
        if draft.catalog.pins.values().flatten().any(|pin| pin.era < era) {
            draft.edit().retain_pins(|pin| pin.era >= era);
        }
        if draft.desk.opened_at.elapsed() > ORPHAN_LIMIT && !draft.desk.orphans.is_empty() {
            let orphans: HashSet<Opener> =
                draft.desk.orphans.drain(..).map(|(_, pin)| pin.opener).collect();
            draft.edit().retain_pins(|pin| !orphans.contains(&pin.opener));
        }
        draft.desk.booting.retain(|_, (.., since)| since.elapsed() < BOOT_LIMIT);
        draft.expire_discarded();
        let idle: Vec<_> =
            draft.desk.stores.extract_if(|_, store| Arc::strong_count(store) == 1).collect();
        idle.iter().for_each(|(file, _)| _ = draft.desk.quotas.remove(file));
        let _ = draft.commit();
        draft.desk.identity.store();
        // Only what the stored catalog calls garbage may go.
        let stored = self.snapshot();
        let needed: HashSet<FileId> =
            stored.discarded.iter().map(|old| old.generation.file).collect();
        let mut garbage: Vec<FileId> = stored.garbage.iter().copied().collect();
        garbage.retain(|file| !draft.desk.busy.contains(file) && !needed.contains(file));
        drop(draft);

        // Freeing a large file takes long, so nobody waits for it.
        drop(idle);
        garbage.retain(|file| self.folder.remove(*file));
        if !garbage.is_empty()
            && let Ok(mut draft) = self.draft()
        {
            draft.edit().garbage.retain(|file| !garbage.contains(file));
            let _ = draft.commit();
        }
        self.room.restore_margin();
        self.keep_reserves();
    }

    /// For the end of the process. It raises the revision, so that a copy that was taken while the server ran, and so
    /// lacks later writes, is known to be older.
    pub fn close(&self) {
        if let Ok(mut draft) = self.draft() {
            draft.desk.is_unstored |= draft.catalog.has_data();
            let _ = draft.commit();
            draft.desk.identity.store();
        }
    }

    /// Sets room aside for the records in the state folder, and for the catalog if that is on another disk.
    fn keep_reserves(&self) {
        let Some(state_dir) =
            self.folder.0.parent().filter(|_| nd_sys::check_guarded_folder().is_ok())
        else {
            return;
        };
        room::keep_reserve(state_dir);
        if self.outage().is_none() && !room::is_same_disk(state_dir, &self.folder.0) {
            room::keep_reserve(&self.folder.0);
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
            let revision: u64 = self.catalog.revision.saturating_add(1);
            self.edit().revision = revision;
            self.library.folder.store(&self.catalog, &mut self.desk.identity.stamp)?;
            self.desk.is_unstored = false;
            self.desk.identity.follow(&self.catalog);
            self.library.room.set_reclaimable(self.catalog.reclaimable());
            *lock(&self.library.catalog) = self.catalog.clone();
        }
        Ok(())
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
        let quota: Arc<Quota> = Arc::new(Quota::new(self.library.room.clone()));
        let store = self.library.folder.open_overlay(overlay, base.transpose()?, &quota)?;
        self.desk.quotas.insert(overlay.file, quota);
        self.desk.stores.insert(overlay.file, store.clone());
        Ok(store)
    }

    fn is_in_use(&self, file: FileId) -> bool {
        self.desk.busy.contains(&file)
            || lock(&self.library.loans).open.keys().any(|borrower| borrower.file == file)
    }
}
