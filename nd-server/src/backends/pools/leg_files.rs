//! The legs' records in the state folder, each tied to the bytes that it describes.
//!
//! No change of table drops one. A leg whose line has gone keeps its file. One whose line names other bytes is set
//! aside under another name, and comes back with its bytes.

use super::guard::{Guard, Guarded};
use crate::model::layout::{self, Layout};
use anyhow::{Context, Result};
use nd_sys::random_u64;
use partition_table::{Disk, DiskIdentity, Resolved, Unit};
use pool::mirror::{CHUNK, Header, Leg, LegSetup, Location, PeerMonitor};
use std::collections::{BTreeMap, BTreeSet};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Instant, SystemTime};
use std::{fs, io};
use store::{FileStore, Store};

/// The number by which all of a mirror's servers know it. It comes from the line's text, so their tables must spell the
/// client alike.
pub(super) fn identity_of(unit: &Unit) -> u64 {
    pool::identity_of(&unit.user.title())
}

/// Where an online unit's bytes are.
#[derive(Clone, Copy, Debug)]
struct Backing {
    /// All that a record of the first release has. For a drive it goes by the path.
    fingerprint: u64,
    location: Location,
    /// Whether no other disk could pass for this one.
    is_unique: bool,
}

impl Backing {
    fn of(unit: &Unit, laid: &layout::Unit) -> Option<Self> {
        laid.store.as_ref()?;
        let (disk, sectors) = unit.place()?;
        let path: String = unit.user.path.display().to_string();
        let old_name: String = match disk {
            Disk::File { inode, .. } if unit.user.path.is_file() => {
                format!("{inode} {}", birth_of(&unit.user.path, inode))
            }
            _ => path.clone(),
        };
        let place = unit.lasting_place();
        let is_unique: bool = place.as_ref().is_some_and(|place| place.disk.is_unique());
        // These words are stored as a hash, so they must never change.
        let name: String = match place.as_ref().map(|place| &place.disk) {
            Some(DiskIdentity::File { inode, born: Some(born) }) => {
                format!("file {} {}", inode.unwrap_or(0), born.as_nanos())
            }
            Some(DiskIdentity::File { inode: Some(inode), .. }) => format!("file {inode}"),
            Some(DiskIdentity::Drive { label }) => format!("drive {label}"),
            _ => format!("path {path}"),
        };
        let start: u64 = place.map_or(sectors.start, |place| place.start.0);
        Some(Self {
            fingerprint: pool::identity_of(&format!("{old_name} {}", sectors.start)),
            location: Location::new(
                pool::identity_of(&name) | 1,
                start.saturating_mul(nd_base::SECTOR),
                if is_unique { 0 } else { unit.epoch },
            ),
            is_unique,
        })
    }

    fn matches(&self, header: &Header) -> bool {
        let Location { disk, start, accepted, .. } = self.location;
        match header.location {
            Location { disk: 0, .. } => header.fingerprint == self.fingerprint,
            old => (old.disk, old.start) == (disk, start) && [0, old.accepted].contains(&accepted),
        }
    }

    /// Whether these `size` bytes overlap those of the leg that has `header`.
    fn overlaps(&self, size: u64, header: &Header) -> bool {
        let ours: Location = self.location;
        let theirs: Location = header.location;
        let ranges_overlap = ours.start < theirs.start.saturating_add(header.view.size)
            && theirs.start < ours.start.saturating_add(size);
        self.matches(header) || (ours.disk == theirs.disk && ranges_overlap)
    }
}

/// Nanoseconds since 1970, or 0 if the file system does not say.
fn birth_of(path: &Path, inode: u64) -> u128 {
    let found = fs::metadata(path).ok().filter(|found| found.ino() == inode);
    let born = found.and_then(|found| found.created().ok());
    let since = born.and_then(|born| born.duration_since(SystemTime::UNIX_EPOCH).ok());
    since.map_or(0, |since| since.as_nanos())
}

fn header_of(leg: &Leg) -> Header {
    leg.header(&LegSetup { identity: 0, listed: [None; _], data: None })
}

/// A record's file: the unit's identity in hex and, for one that is set aside, a dot and the leg's id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Name {
    identity: u64,
    aside: Option<u64>,
}

impl Name {
    const fn of(identity: u64) -> Self {
        Self { identity, aside: None }
    }

    fn parse(text: &str) -> Option<Self> {
        let number = |text: &str| u64::from_str_radix(text, 16).ok();
        match text.split_once('.') {
            Some((identity, leg)) => {
                Some(Self { identity: number(identity)?, aside: Some(number(leg)?) })
            }
            None => number(text).map(Self::of),
        }
    }

    fn path_in(self, folder: &Path) -> PathBuf {
        let ending: String = self.aside.map(|leg| format!(".{leg:016x}")).unwrap_or_default();
        folder.join(format!("{:016x}{ending}", self.identity))
    }
}

/// What became of a mirrored unit's leg under the latest table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum LegStatus {
    /// Its disk is what its record describes.
    Online,
    Offline,
    /// Its disk has no id, and holds other bytes than the leg's.
    Foreign,
    /// Its record could not be written.
    Unusable,
}

pub(super) struct LegFiles {
    folder: PathBuf,
    legs: BTreeMap<Name, Arc<Leg>>,
    /// By identity.
    statuses: BTreeMap<u64, LegStatus>,
}

fn load_leg(path: &Path) -> io::Result<Arc<Leg>> {
    let file = FileStore::open(path, true)?;
    // A copy may have holes, which could not be written on a full disk. If they stay, a write fails, and the leg too.
    _ = nix::fcntl::posix_fallocate(file.file(), 0, Leg::FILE_SIZE as i64);
    Ok(Arc::new(Leg::load(Arc::new(file), random_u64(), CHUNK, Instant::now)?))
}

impl LegFiles {
    pub fn load(state_dir: &Path) -> Result<Self> {
        let folder: PathBuf = state_dir.join("legs");
        let mut legs: BTreeMap<Name, Arc<Leg>> = BTreeMap::new();
        for entry in fs::read_dir(&folder).into_iter().flatten() {
            let entry = entry.with_context(|| format!("cannot read {folder:?}"))?;
            if let Some(name) = entry.file_name().to_str().and_then(Name::parse) {
                let path: PathBuf = entry.path();
                let leg = load_leg(&path)
                    .with_context(|| format!("cannot use {path:?}, a leg's record"))?;
                legs.insert(name, leg);
            }
        }
        Ok(Self { folder, legs, statuses: BTreeMap::new() })
    }

    pub fn leg_of(&self, unit: &Unit) -> Option<Arc<Leg>> {
        let identity: u64 = identity_of(unit);
        self.statuses.get(&identity).filter(|status| **status != LegStatus::Unusable)?;
        self.legs.get(&Name::of(identity)).cloned()
    }

    /// Whether the leg is offline because its disk holds other bytes.
    pub fn is_foreign(&self, identity: u64) -> bool {
        self.statuses.get(&identity) == Some(&LegStatus::Foreign)
    }

    /// Gives each mirrored unit its record, and guards the bytes of the legs that are not in service. Returns messages
    /// for the operator.
    pub fn follow(&mut self, resolved: &Resolved, layout: &mut Layout) -> Vec<String> {
        let mirrored = resolved.units.iter().filter(|unit| !unit.user.mirror.is_empty());
        let units: BTreeMap<u64, &Unit> = mirrored.map(|unit| (identity_of(unit), unit)).collect();
        let in_table: BTreeSet<u64> = units.keys().copied().collect();
        let mut statuses: BTreeMap<u64, LegStatus> = BTreeMap::new();
        let mut notes: Vec<String> = Vec::new();
        for (identity, unit) in units {
            let Some(laid) = layout.unit_mut(unit.client, unit.user.unit) else { continue };
            let mut tell = |news: &str| notes.push(format!("{}: {news}", unit.user.title()));
            let prepared = if statuses.len() < PeerMonitor::MAX_REPORTED_LEGS {
                self.prepare(unit, laid, &in_table, &mut tell)
            } else {
                Err(io::Error::other(format!(
                    "a server has at most {} legs",
                    PeerMonitor::MAX_REPORTED_LEGS
                )))
            };
            let status: LegStatus = prepared.unwrap_or_else(|error| {
                tell(&format!(
                    "it is offline, since its leg can have no record in {:?}: {error}. Correct that, and run `ndctl reload`",
                    self.folder
                ));
                LegStatus::Unusable
            });
            if status != LegStatus::Online {
                laid.store = None;
            }
            statuses.insert(identity, status);
        }
        self.statuses = statuses;
        // While the server is off the table may be half rewritten.
        for (name, leg) in self.legs.iter().filter(|_| layout.serving) {
            if !in_table.contains(&name.identity)
                && let Err(errno) = leg.retire()
            {
                notes.push(format!(
                    "cannot write the leg's record {:?} ({}): correct that, and run `ndctl reload`",
                    name.path_in(&self.folder),
                    errno.desc()
                ));
            }
        }
        notes.extend(self.guard(resolved, layout));
        notes
    }

    fn prepare(
        &mut self,
        unit: &Unit,
        laid: &layout::Unit,
        in_table: &BTreeSet<u64>,
        tell: &mut dyn FnMut(&str),
    ) -> io::Result<LegStatus> {
        let identity: u64 = identity_of(unit);
        let (Some(backing), Some(data)) = (Backing::of(unit, laid), &laid.store) else {
            self.own_or_new(identity)?;
            return Ok(LegStatus::Offline);
        };
        let own: Option<Header> = self.legs.get(&Name::of(identity)).map(|leg| header_of(leg));
        let has_moved: bool = !own.is_some_and(|header| backing.matches(&header));
        if has_moved {
            self.move_to(identity, &backing, in_table, tell)?;
        }
        let leg: Arc<Leg> = self.own_or_new(identity)?;
        let is_checked = !has_moved && self.statuses.get(&identity) == Some(&LegStatus::Online);
        if !is_checked && leg.has_other_bytes(&**data) {
            if header_of(&leg).is_retired {
                leg.diverge()?;
                tell("its leg was written while it was not mirrored: see `ndctl pool status`");
            } else if backing.is_unique {
                leg.reset(random_u64(), backing.fingerprint)?;
                tell(
                    "its disk is not as its leg left it, so the leg is a new one, which will heal",
                );
            } else {
                tell(
                    "it is offline, since its drive holds other bytes than its leg: put the right drive back, or run `ndctl pool replace` to have this one overwritten",
                );
                return Ok(LegStatus::Foreign);
            }
        }
        let has_had_others = self.set_aside_for(identity).next().is_some();
        leg.place(backing.fingerprint, backing.location, has_had_others)?;
        Ok(LegStatus::Online)
    }

    fn set_aside_for(&self, identity: u64) -> impl Iterator<Item = (&Name, &Arc<Leg>)> {
        self.legs
            .range(Name { identity, aside: Some(0) }..=Name { identity, aside: Some(u64::MAX) })
    }

    /// Gives the unit the record that belongs to `backing`, if there is one. Its old record is set aside.
    fn move_to(
        &mut self,
        identity: u64,
        backing: &Backing,
        in_table: &BTreeSet<u64>,
        tell: &mut dyn FnMut(&str),
    ) -> io::Result<()> {
        let own = Name::of(identity);
        let find = |is_meant: &dyn Fn(&Name, &Header) -> bool| {
            let mut headers = self.legs.iter().map(|(name, leg)| (*name, header_of(leg)));
            let found =
                headers.find(|(name, header)| backing.matches(header) && is_meant(name, header));
            found.map(|(name, _)| name)
        };
        let returned = find(&|name, header| name.identity == identity && !header.is_blank());
        // Its client may have been renamed. A leg that left an earlier table was another unit's.
        let found: Option<Name> = returned.or_else(|| {
            find(&|name, header| !in_table.contains(&name.identity) && !header.is_retired)
        });
        let mut old_record: Option<Vec<u8>> = None;
        if let Some(leg) = self.legs.get(&own).filter(|leg| !header_of(leg).is_blank()).cloned() {
            leg.set_aside()?;
            if let Some(returned) = returned.and_then(|name| self.legs.get(&name)) {
                returned.succeed(&header_of(&leg))?;
            }
            old_record = Some(fs::read(own.path_in(&self.folder))?);
            self.rename(own, Name { identity, aside: Some(header_of(&leg).leg) })?;
        }
        match (found, old_record) {
            (Some(name), _) => self.rename(name, own),
            (None, Some(record)) => {
                // It starts as a copy, so that it knows which leg it replaces.
                let leg: Arc<Leg> = self.create(own, &record)?;
                leg.reset(random_u64(), backing.fingerprint)?;
                tell("its leg is on other bytes than before, so it is a new one, which will heal");
                Ok(())
            }
            (None, None) => Ok(()),
        }
    }

    fn own_or_new(&mut self, identity: u64) -> io::Result<Arc<Leg>> {
        match self.legs.get(&Name::of(identity)) {
            Some(leg) => Ok(leg.clone()),
            None => self.create(Name::of(identity), &[0; Leg::FILE_SIZE as usize]),
        }
    }

    fn create(&mut self, name: Name, contents: &[u8]) -> io::Result<Arc<Leg>> {
        let path: PathBuf = name.path_in(&self.folder);
        fs::create_dir_all(&self.folder)?;
        fs::File::open(self.folder.join(".."))?.sync_all()?;
        nd_sys::replace_file(&path, contents)?;
        let leg: Arc<Leg> = load_leg(&path)?;
        self.legs.insert(name, leg.clone());
        Ok(leg)
    }

    fn rename(&mut self, from: Name, to: Name) -> io::Result<()> {
        fs::rename(from.path_in(&self.folder), to.path_in(&self.folder))?;
        if let Some(leg) = self.legs.remove(&from) {
            self.legs.insert(to, leg);
        }
        fs::File::open(&self.folder)?.sync_all()
    }

    /// Puts a guard on each unit that could write the bytes of a leg which is not in service.
    fn guard(&self, resolved: &Resolved, layout: &mut Layout) -> Vec<String> {
        let is_online = |name: &Name| {
            name.aside.is_none() && self.statuses.get(&name.identity) == Some(&LegStatus::Online)
        };
        let idle: Vec<(&Name, &Arc<Leg>, Header)> = (self.legs.iter())
            .map(|(name, leg)| (name, leg, header_of(leg)))
            .filter(|(name, _, header)| !is_online(name) && !header.is_blank())
            .collect();
        let mut notes: Vec<String> = Vec::new();
        for unit in resolved.units.iter().filter(|unit| !idle.is_empty() && unit.client.is_some()) {
            let Some(laid) = layout.unit_mut(unit.client, unit.user.unit) else { continue };
            let (Some(backing), Some(store)) = (Backing::of(unit, laid), laid.store.clone()) else {
                continue;
            };
            let mut guard = Guard::new(unit.user.title());
            for (name, leg, header) in &idle {
                if backing.overlaps(store.size(), header) {
                    guard.add(leg, header, name.identity == identity_of(unit));
                }
            }
            if guard.is_empty() {
                continue;
            }
            // What is written through a local unit does not pass through the server.
            if laid.has_outside_writer
                && let Err(errno) = guard.release()
            {
                notes.push(format!(
                    "cannot write a leg's record in {:?} ({}): run `ndctl pool replace` if {} is mirrored again",
                    self.folder,
                    errno.desc(),
                    unit.user.title()
                ));
            }
            laid.store = Some(Arc::new(Guarded::new(store, guard)) as Arc<dyn Store>);
        }
        notes
    }
}
