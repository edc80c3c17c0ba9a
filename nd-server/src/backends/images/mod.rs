//! The image store: published generations, the machines' clones and swap, and who began with which.
//!
//! Lock order: `state`, or `prober`, then any one of the others. Only `state` is held while a disk works, so the core and the poll
//! groups never take it.

mod backend;
mod boot_sets;
mod booting;
mod catalog;
mod changes;
mod files;
mod folder;
mod free_space;
mod identify;
mod identity;
mod layout;
mod line;
mod machines;
mod observation;
mod observing;
mod open_pins;
mod owners;
mod ownership;
mod quota;
mod report;
mod resolving;
mod undo;
mod waiting;

pub(crate) use backend::ImageBackend;
pub use catalog::{Catalog, Opener};
pub use changes::ImageError;
pub(crate) use free_space::disk_space;
pub(crate) use layout::bases;
pub use line::ImageKind;
pub(crate) use line::ImageLine;
pub use open_pins::OpenPin;
pub use ownership::Owner;
pub use resolving::{Query, Resolution};

use crate::io::log::Throttle;
use crate::model::layout::Layout;
use boot_sets::Learner;
use catalog::{FileId, Generation, Overlay, Pin};
use folder::Folder;
use free_space::FreeSpace;
use identity::{Identity, Outage};
use nd_base::UnitName;
use nd_control::images::Problem;
use nd_sys::lock;
use nd_sys::probe::Prober;
use observing::NetworkCache;
use open_pins::OpenPins;
use partition_table::Template;
use quota::Quota;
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

/// The folder `images/` in the state folder, and its catalog.
#[derive(Debug)]
pub struct ImageStore {
    folder: Folder,
    catalog: Mutex<Arc<Catalog>>,
    state: Mutex<State>,
    open_pins: Arc<Mutex<OpenPins>>,
    free_space: Arc<FreeSpace>,
    learner: Learner,
    network: Mutex<NetworkCache>,
    /// Held while the network is waited for, and so never by the core or the poll groups.
    prober: Mutex<Prober>,
    waiting: Mutex<Waiting>,
    outage: Mutex<Option<Outage>>,
    /// The images have gone, come back or been replaced since `take_change`.
    has_changed: AtomicBool,
}

/// What only the holder of a transaction may touch.
#[derive(Debug)]
struct State {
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
    /// The pins that programs with no lasting identity had when the server last ended, until `ORPHAN_LIMIT` has passed.
    orphans: Vec<(String, Pin)>,
    opened_at: Instant,
    warnings: Throttle,
}

/// A change of the catalog. Dropping it changes nothing.
struct Transaction<'a> {
    images: &'a ImageStore,
    state: MutexGuard<'a, State>,
    catalog: Arc<Catalog>,
}

impl State {
    /// For a catalog that has just been read.
    fn begin_with(&mut self, catalog: &Catalog) {
        self.stores.clear();
        self.quotas.clear();
        self.is_unstored = false;
        self.opened_at = Instant::now();
        self.orphans = (catalog.pins.iter())
            .flat_map(|(owner, pins)| pins.iter().map(|pin| (owner.clone(), *pin)))
            .filter(|(_, pin)| matches!(pin.opener, Opener::Program(_)) && !pin.is_closed)
            .collect();
    }
}

impl ImageStore {
    /// Opens the images in `state_dir`. It succeeds, offline, even where the folder does not hold the right ones.
    pub fn open(state_dir: &Path) -> io::Result<Self> {
        Self::open_with(state_dir, Prober::default())
    }

    /// As `open`, with a `prober` that was made while the process could still use ARP.
    pub(crate) fn open_with(state_dir: &Path, prober: Prober) -> io::Result<Self> {
        let folder = Folder(state_dir.join("images"));
        let state = State {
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
        let free_space: Arc<FreeSpace> = Arc::new(FreeSpace::new(folder.clone()));
        let images = Self {
            learner: Learner::start(folder.clone(), free_space.clone())?,
            free_space,
            folder,
            catalog: Arc::new(Catalog::new()).into(),
            state: state.into(),
            open_pins: Arc::default(),
            network: Mutex::default(),
            prober: prober.into(),
            waiting: Mutex::default(),
            outage: Mutex::default(),
            has_changed: AtomicBool::new(false),
        };
        let mut state = lock(&images.state);
        if state.identity.expects_images() {
            let _ = images.check_identity(&mut state);
        } else {
            // Nothing says which public units it has, so they could not be kept offline.
            let found = images.folder.load().map_err(|error| {
                io::Error::other(format!(
                    "cannot read {:?} ({error}): restore it, or move its folder away to start with no images",
                    images.folder.catalog_path()
                ))
            })?;
            images.adopt(&mut state, found);
        }
        drop(state);
        images.take_change();
        images.keep_reserves();
        Ok(images)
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
    fn begin(&self) -> Result<Transaction<'_>, ImageError> {
        let mut state = lock(&self.state);
        self.check_identity(&mut state)
            .map_err(|problem| ImageError::Refused(problem.to_string()))?;
        let closed_pins = std::mem::take(&mut lock(&self.open_pins).closed);
        let mut catalog = self.snapshot();
        for closed in closed_pins {
            for pin in Arc::make_mut(&mut catalog).pins.get_mut(&closed.owner).into_iter().flatten()
            {
                pin.is_closed |= pin.unit == closed.unit && pin.opener == closed.opener;
            }
            state.is_unstored = true;
        }
        *lock(&self.catalog) = catalog.clone();
        Ok(Transaction { images: self, state, catalog })
    }

    /// The public units that have a generation.
    pub fn published_units(&self) -> Vec<UnitName> {
        let expected = lock(&self.outage).as_ref().map(|outage| outage.published.clone());
        expected.unwrap_or_else(|| self.snapshot().published_units().collect())
    }

    /// Whether a new open of `unit` would get a generation.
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

    /// Whether `opener` began with a file of the image store as its `unit`.
    pub fn has_pinned(&self, unit: UnitName, opener: Opener) -> bool {
        let is_its_own = |pin: &Pin| (pin.unit, pin.opener) == (unit, opener);
        self.snapshot()
            .pins
            .values()
            .flatten()
            .any(|pin| is_its_own(pin) && pin.file != FileId::LIVE)
    }

    /// Closes idle files, removes garbage, and stores what is not yet stored. Pins from before `epoch` go.
    pub fn tidy(&self, epoch: u32) {
        lock(&self.network).expire();
        lock(&self.waiting).retain(|_, wait| wait.asked_at.elapsed() < WAIT_LIMIT);
        let Ok(mut transaction) = self.begin() else {
            // Open files would keep the operator from unmounting the wrong disk.
            lock(&self.state).stores.retain(|_, store| Arc::strong_count(store) > 1);
            self.keep_reserves();
            return;
        };
        if transaction.catalog.pins.values().flatten().any(|pin| pin.epoch < epoch) {
            transaction.edit().retain_pins(|pin| pin.epoch >= epoch);
        }
        if transaction.state.opened_at.elapsed() > ORPHAN_LIMIT
            && !transaction.state.orphans.is_empty()
        {
            let orphans: HashSet<Opener> =
                transaction.state.orphans.drain(..).map(|(_, pin)| pin.opener).collect();
            transaction.edit().retain_pins(|pin| !orphans.contains(&pin.opener));
        }
        transaction.state.booting.retain(|_, (.., since)| since.elapsed() < BOOT_LIMIT);
        transaction.expire_discarded();
        let idle: Vec<_> =
            transaction.state.stores.extract_if(|_, store| Arc::strong_count(store) == 1).collect();
        for (file, _) in &idle {
            transaction.state.quotas.remove(file);
        }
        let _ = transaction.commit();
        transaction.state.identity.store();
        // Only what the stored catalog calls garbage may go.
        let stored = self.snapshot();
        let needed: HashSet<FileId> =
            stored.discarded.iter().map(|old| old.generation.file).collect();
        let mut garbage: Vec<FileId> = stored.garbage.iter().copied().collect();
        garbage.retain(|file| !transaction.state.busy.contains(file) && !needed.contains(file));
        drop(transaction);

        // Freeing a large file takes long, so nobody waits for it.
        drop(idle);
        garbage.retain(|file| self.folder.remove(*file));
        if !garbage.is_empty()
            && let Ok(mut transaction) = self.begin()
        {
            transaction.edit().garbage.retain(|file| !garbage.contains(file));
            let _ = transaction.commit();
        }
        self.free_space.restore_margin();
        self.keep_reserves();
    }

    /// For the end of the process. It raises the revision, so that a copy that was taken while the server ran, and so
    /// lacks later writes, is known to be older.
    pub fn close(&self) {
        if let Ok(mut transaction) = self.begin() {
            transaction.state.is_unstored |= transaction.catalog.has_data();
            let _ = transaction.commit();
            transaction.state.identity.store();
        }
    }

    /// Sets room aside for the records in the state folder, and for the catalog if that is on another disk.
    fn keep_reserves(&self) {
        let Some(state_dir) =
            self.folder.0.parent().filter(|_| nd_sys::check_guarded_folder().is_ok())
        else {
            return;
        };
        free_space::keep_reserve(state_dir);
        if self.outage().is_none() && !free_space::is_same_disk(state_dir, &self.folder.0) {
            free_space::keep_reserve(&self.folder.0);
        }
    }
}

impl Transaction<'_> {
    fn edit(&mut self) -> &mut Catalog {
        Arc::make_mut(&mut self.catalog)
    }

    /// Durable once it succeeds. If it fails, the catalog is as it was.
    fn commit(&mut self) -> io::Result<()> {
        if self.state.is_unstored || !Arc::ptr_eq(&self.catalog, &self.images.snapshot()) {
            // A failure may come after the rename, so the next try must undo that.
            self.state.is_unstored = true;
            let revision: u64 = self.catalog.revision.saturating_add(1);
            self.edit().revision = revision;
            self.images.folder.store(&self.catalog, &mut self.state.identity.fingerprint)?;
            self.state.is_unstored = false;
            self.state.identity.follow(&self.catalog);
            self.images.free_space.set_reclaimable(self.catalog.reclaimable());
            *lock(&self.images.catalog) = self.catalog.clone();
        }
        Ok(())
    }

    fn open_generation(&mut self, generation: &Generation) -> io::Result<Arc<dyn Store>> {
        if let Some(store) = self.state.stores.get(&generation.file) {
            return Ok(store.clone());
        }
        let store = self.images.folder.open_generation(generation)?;
        self.state.stores.insert(generation.file, store.clone());
        Ok(store)
    }

    fn open_overlay(&mut self, overlay: &Overlay) -> io::Result<Arc<dyn Store>> {
        // One that nobody has is opened afresh, which ends the memory of a failed sync.
        if let Some(store) =
            self.state.stores.get(&overlay.file).filter(|store| Arc::strong_count(store) > 1)
        {
            return Ok(store.clone());
        }
        let catalog = self.catalog.clone();
        let base = overlay.base.map(|(unit, number)| {
            let generation = catalog.generation(unit, number).ok_or(io::ErrorKind::NotFound)?;
            io::Result::Ok((generation.file, self.open_generation(generation)?))
        });
        let quota: Arc<Quota> = Arc::new(Quota::new(self.images.free_space.clone()));
        let store = self.images.folder.open_overlay(overlay, base.transpose()?, &quota)?;
        self.state.quotas.insert(overlay.file, quota);
        self.state.stores.insert(overlay.file, store.clone());
        Ok(store)
    }

    fn is_in_use(&self, file: FileId) -> bool {
        self.state.busy.contains(&file)
            || lock(&self.images.open_pins).open.keys().any(|pin_key| pin_key.file == file)
    }
}
