//! Whether the folder `images/` holds this site's images, as they last were.
//!
//! That folder is often a disk of its own. So the state folder remembers its id and revision, and while anything else
//! is there the images are offline, and nothing is written to them.

use super::catalog::Catalog;
use super::folder::Fingerprint;
use super::{ImageError, ImageStore, State};
use nd_base::UnitName;
use nd_control::images::Problem;
use nd_sys::lock;
use serde::{Deserialize, Serialize};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};
use std::{fs, io, sync::Arc};
use tracing::{error, info};

const FORMAT: u32 = 1;
/// Between two readings of a catalog that is not the right one.
const LOOK_INTERVAL: Duration = Duration::from_millis(250);

/// `images.json` in the state folder.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
struct Expected {
    format: u32,
    id: u64,
    /// The catalog has this one or a later one.
    revision: u64,
    /// So that these are offline, and not unknown, while the catalog is away.
    published: Vec<UnitName>,
}

impl Expected {
    /// `None` while there is nothing to lose.
    fn of(catalog: &Catalog) -> Option<Self> {
        let published: Vec<UnitName> = catalog.published_units().collect();
        let expected =
            Self { format: FORMAT, id: catalog.salt, revision: catalog.revision, published };
        catalog.has_data().then_some(expected)
    }

    fn load(path: &Path) -> io::Result<Option<Self>> {
        let text: Vec<u8> = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(None),
            text => text?,
        };
        match serde_json::from_slice::<Self>(&text)? {
            expected @ Self { format: FORMAT, .. } => Ok(Some(expected)),
            Self { format, .. } => Err(io::Error::other(format!(
                "it has format {format}, and this release reads {FORMAT}"
            ))),
        }
    }
}

#[derive(Debug)]
pub(super) struct Identity {
    path: PathBuf,
    expected: Option<Expected>,
    /// What the file holds.
    stored: Option<Expected>,
    /// The catalog file that this process last read or wrote.
    pub fingerprint: Option<Fingerprint>,
    /// The folder went away while its clones could be written, so no copy of it is as good.
    must_be_original: bool,
    looked_at: Option<Instant>,
    /// The server began with no sign that there had ever been images. They may be on a disk that is yet to come.
    pub is_blank_start: bool,
}

#[derive(Clone, Debug)]
pub(super) struct Outage {
    pub problem: Problem,
    pub published: Vec<UnitName>,
}

impl Identity {
    pub fn load(state_dir: &Path) -> io::Result<Self> {
        let path: PathBuf = state_dir.join("images.json");
        let expected: Option<Expected> = Expected::load(&path).map_err(|error| {
            io::Error::other(format!(
                "cannot read {path:?} ({error}): restore it, or remove it to take the images as they are"
            ))
        })?;
        Ok(Self {
            path,
            stored: expected.clone(),
            is_blank_start: expected.is_none(),
            expected,
            fingerprint: None,
            must_be_original: false,
            looked_at: None,
        })
    }

    pub fn expects_images(&self) -> bool {
        self.expected.is_some()
    }

    /// For a catalog that is on the disk. A mere change of revision waits for `store`, to spare each boot a sync.
    pub fn follow(&mut self, catalog: &Catalog) {
        self.expected = Expected::of(catalog);
        let summary = |expected: &Expected| (expected.id, expected.published.clone());
        if self.expected.as_ref().map(summary) != self.stored.as_ref().map(summary) {
            self.store();
        }
    }

    /// After a failure, the next call tries again.
    pub fn store(&mut self) {
        if self.expected == self.stored {
            return;
        }
        let result: io::Result<()> = match &self.expected {
            Some(expected) => serde_json::to_vec(expected)
                .map_err(io::Error::from)
                .and_then(|text| nd_sys::replace_file(&self.path, &text)),
            None => nd_sys::check_guarded_folder().and_then(|()| fs::remove_file(&self.path)),
        };
        if result.is_ok() {
            self.stored.clone_from(&self.expected);
        }
    }

    /// What is wrong with `found`, if anything.
    fn mismatch(&self, found: Option<&Catalog>) -> Option<String> {
        let Expected { id, revision, .. } = self.expected.as_ref()?;
        let instead: String = match found {
            None => "no images".into(),
            Some(found) if found.salt != *id => format!("the other store {:016x}", found.salt),
            Some(found) if found.revision < *revision => {
                format!("its older revision {}, as from a backup", found.revision)
            }
            Some(_) if self.must_be_original => "a copy, made while its clones were in use".into(),
            Some(_) => return None,
        };
        Some(format!("expected the store {id:016x} at revision {revision}, and found {instead}"))
    }
}

impl ImageStore {
    /// Looks at what the folder holds now. It fails while that is not this site's images.
    pub(super) fn check_identity(&self, state: &mut State) -> Result<(), Problem> {
        let outage: Option<Outage> = lock(&self.outage).clone();
        let fingerprint: Option<Fingerprint> = self.folder.fingerprint();
        // After the look at the catalog, so that one which a new state folder has brought is never taken.
        nd_sys::check_guarded_folder().map_err(|error| {
            Problem::fault(format!("the state folder {error}"), "start the server again")
        })?;
        let identity: &mut Identity = &mut state.identity;
        let may_be_empty: bool = !identity.expects_images() && outage.is_none();
        if fingerprint == identity.fingerprint && (fingerprint.is_some() || may_be_empty) {
            identity.must_be_original = false;
            self.end_outage(state);
            return Ok(());
        }
        match outage {
            Some(outage)
                if identity.looked_at.is_some_and(|then| then.elapsed() < LOOK_INTERVAL) =>
            {
                return Err(outage.problem);
            }
            Some(_) => {}
            None => identity.must_be_original = state.is_unstored || self.has_open_clones(),
        }
        identity.looked_at = Some(Instant::now());
        let loaded =
            self.folder.load().and_then(|found| nd_sys::check_guarded_folder().map(|()| found));
        let finding: String = match loaded {
            Ok(found) => match identity.mismatch(found.as_ref().map(|(catalog, _)| catalog)) {
                Some(mismatch) => mismatch,
                None => {
                    self.adopt(state, found);
                    return Ok(());
                }
            },
            Err(error) => format!("cannot read the catalog ({error})"),
        };
        Err(self.begin_outage(identity, &finding))
    }

    fn has_open_clones(&self) -> bool {
        let open_pins = lock(&self.open_pins);
        open_pins.open.keys().chain(&open_pins.closed).any(|pin_key| !pin_key.unit.is_public())
    }

    fn begin_outage(&self, identity: &Identity, finding: &str) -> Problem {
        let path: &Path = &self.folder.0;
        let problem: Problem = Problem::fault(
            format!("the images in {path:?} are offline, and their machines wait: {finding}"),
            format!(
                "mount or put back the right ones, or take what is there with `ndctl accept {}`",
                path.display()
            ),
        );
        let published: Vec<UnitName> = identity
            .expected
            .as_ref()
            .map(|expected| expected.published.clone())
            .unwrap_or_default();
        self.free_space.set_reclaimable(Default::default());
        let before: Option<Outage> =
            lock(&self.outage).replace(Outage { problem: problem.clone(), published });
        if before.is_none_or(|before| before.problem != problem) {
            error!("{}", partition_table::printable(&problem.to_string()));
            self.note_change();
        }
        problem
    }

    fn end_outage(&self, state: &mut State) {
        if lock(&self.outage).take().is_some() {
            info!("the images in {:?} are online", self.folder.0);
            state.identity.looked_at = None;
            self.free_space.set_reclaimable(self.snapshot().reclaimable());
            self.note_change();
        }
    }

    /// Serves what `load` has found.
    pub(super) fn adopt(&self, state: &mut State, found: Option<(Catalog, Fingerprint)>) {
        state.identity.fingerprint = found.as_ref().map(|(_, fingerprint)| *fingerprint);
        let catalog: Catalog = found.map_or_else(Catalog::new, |(catalog, _)| catalog);
        state.identity.must_be_original = false;
        state.identity.is_blank_start &= !catalog.has_data();
        state.identity.follow(&catalog);
        state.begin_with(&catalog);
        self.free_space.set_reclaimable(catalog.reclaimable());
        *lock(&self.catalog) = Arc::new(catalog);
        self.end_outage(state);
        self.note_change();
    }

    /// Whether `path` is the images' folder, or the state folder that holds it.
    pub fn is_at(&self, path: &Path) -> bool {
        let real = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        self.folder.0.ancestors().take(2).any(|ours| real(ours) == real(path))
    }

    /// Takes whatever is in the folder for this site's images. `None` if they are not offline. An empty folder is
    /// taken only if it `is_named`, since it is more likely a disk that is not mounted.
    pub fn accept_folder(&self, is_named: bool) -> Result<Option<String>, ImageError> {
        let mut state = lock(&self.state);
        state.identity.looked_at = None;
        if self.check_identity(&mut state).is_ok() {
            return Ok(None);
        }
        if lock(&self.open_pins).open.keys().any(|pin_key| pin_key.is_stored()) {
            return Err(ImageError::Refused(
                "machines are running on the images that were there before: shut them down, or restart the server, and accept again".into(),
            ));
        }
        let path: &Path = &self.folder.0;
        let mut found = self.folder.load().map_err(|error| {
            ImageError::Refused(format!(
                "cannot read the catalog in {path:?} ({error}): restore it, or empty the folder to start with no images"
            ))
        })?;
        if found.is_none() && !is_named {
            return Err(ImageError::Refused(format!(
                "{path:?} has no images: mount or copy them there, or start with none by `ndctl accept {}`",
                path.display()
            )));
        }
        if let Some((catalog, fingerprint)) = &mut found {
            // No machine may go on with what it remembers, and no file goes on the word of an old list.
            catalog.pins.clear();
            catalog.garbage.clear();
            let last: u64 =
                state.identity.expected.as_ref().map_or(0, |expected| expected.revision);
            catalog.revision = catalog.revision.max(last).saturating_add(1);
            let mut stored: Option<Fingerprint> = Some(*fingerprint);
            self.folder.store(catalog, &mut stored)?;
            *fingerprint = stored.unwrap_or(*fingerprint);
        }
        let what: &str = if found.is_some() { "the images" } else { "an empty folder" };
        self.adopt(&mut state, found);
        state.identity.is_blank_start = false;
        state.identity.store();
        Ok(Some(format!(
            "accepted {what} at {}: machines that were running must reboot",
            path.display()
        )))
    }
}
