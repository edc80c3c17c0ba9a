//! The resource groups that this server offers, and its parts of the units that they hold.

use super::access::Pooled;
use crate::model::layout::Place;
use crate::model::message::{Identity, OpenRequest};
use anyhow::{Result, anyhow};
use nd_base::{Refusal, Role, UnitName};
use nd_sys::lock;
use pool::span::{Group, GroupStore, GroupVersion, PartStore, UnitRecord, VersionLog};
use serde::{Deserialize, Serialize};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, Instant};
use std::{fs, io, net::IpAddr};
use store::Store;

const FORMAT: u32 = 1;
/// Only the map server can tell that a whole server was restored. Clients wait this long for it, and then go on without.
const AUDIT_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, Serialize, Deserialize)]
struct Versions {
    format: u32,
    groups: BTreeMap<u64, GroupVersion>,
}

/// `groups.json`: the latest version of each group that this server has had.
#[derive(Debug)]
struct VersionFile {
    path: PathBuf,
    versions: Mutex<Versions>,
}

impl VersionFile {
    fn read(path: &Path) -> io::Result<Versions> {
        let versions: Versions = match fs::read(path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Versions { format: FORMAT, groups: BTreeMap::new() }
            }
            text => serde_json::from_slice(&text?)?,
        };
        if versions.format > FORMAT {
            return Err(io::Error::other("a later release wrote it"));
        }
        Ok(versions)
    }
}

impl VersionLog for VersionFile {
    fn last(&self, group: u64) -> Option<GroupVersion> {
        lock(&self.versions).groups.get(&group).copied()
    }

    /// A failure stops no I/O, since the map server remembers too.
    fn note(&self, group: u64, version: GroupVersion) {
        let mut versions = lock(&self.versions);
        versions.groups.insert(group, version);
        let text: io::Result<Vec<u8>> = serde_json::to_vec(&*versions).map_err(io::Error::from);
        if let Err(error) = text.and_then(|text| nd_sys::replace_file(&self.path, &text)) {
            tracing::error!("cannot write {:?} ({error}): make room there", self.path);
        }
    }
}

/// What this server knows of groups, whatever its table says at the moment.
#[derive(Debug)]
pub struct Groups {
    versions: Arc<VersionFile>,
    /// A group that has left the table lives on until its last request has ended.
    opened: Mutex<Vec<(Place, Weak<Group>)>>,
}

impl Groups {
    pub fn load(state_dir: &Path) -> Result<Self> {
        let path: PathBuf = state_dir.join("groups.json");
        let versions: Versions = VersionFile::read(&path).map_err(|error| {
            anyhow!("cannot read {path:?} ({error}): restore it, or remove it if no group's disk has been restored")
        })?;
        let versions = Arc::new(VersionFile { path, versions: versions.into() });
        Ok(Self { versions, opened: Mutex::default() })
    }

    fn open(&self, place: Place, store: Arc<dyn Store>) -> io::Result<Arc<Group>> {
        let mut opened = lock(&self.opened);
        opened.retain(|(_, group)| group.strong_count() > 0);
        // Otherwise an earlier one could change the metadata after this one has read it.
        for (_, earlier) in opened.iter().filter(|(earlier, _)| earlier.overlaps(&place)) {
            if let Some(earlier) = earlier.upgrade() {
                earlier.close();
            }
        }
        let log: Arc<dyn VersionLog> = self.versions.clone();
        let group = Arc::new(Group::open_with(store, nd_sys::random_u64(), Some(log))?);
        opened.push((place, Arc::downgrade(&group)));
        Ok(group)
    }

    /// The group on `store`. Bytes that are a group already keep the same object, which alone knows what is in use
    /// there. A group that is out of date is read again, in case the right bytes are back.
    pub fn keep_or_open(
        &self,
        before: &Parts,
        map_server: &[IpAddr],
        unit: UnitName,
        place: Place,
        store: Arc<dyn Store>,
    ) -> io::Result<Arc<OfferedGroup>> {
        let is_kept =
            |known: &&Arc<OfferedGroup>| known.place == place && !known.group.is_out_of_date();
        let (group, opened_at) = match before.0.iter().find(is_kept) {
            Some(known) if known.map_server == map_server && known.unit == unit => {
                return Ok(known.clone());
            }
            Some(known) => (known.group.clone(), known.opened_at),
            None => (self.open(place, store)?, Instant::now()),
        };
        if group.is_out_of_date() {
            tracing::error!(
                "the group {unit} has gone back in time, so its clients wait: see `ndctl span show` on its map server"
            );
        }
        Ok(Arc::new(OfferedGroup { group, opened_at, map_server: map_server.into(), unit, place }))
    }
}

/// A group, which the table has as a unit of its map server.
#[derive(Debug)]
pub struct OfferedGroup {
    group: Arc<Group>,
    opened_at: Instant,
    map_server: Vec<IpAddr>,
    unit: UnitName,
    place: Place,
}

impl OfferedGroup {
    fn awaits_audit(&self) -> bool {
        !self.group.is_checked() && self.opened_at.elapsed() < AUDIT_TIMEOUT
    }
}

impl Pooled for OfferedGroup {
    fn open(self: Arc<Self>, _: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        Ok(Arc::new(GroupStore::new(self.group.clone())))
    }

    fn is_for_servers(&self) -> bool {
        true
    }
}

/// All the groups that this server offers, through which clients open their spanned units' extents.
#[derive(Debug, Default)]
pub struct Parts(Vec<Arc<OfferedGroup>>);

impl Parts {
    /// The set of `groups`. It is the same object if they are unchanged, so that its opens last.
    pub fn with(self: Arc<Self>, groups: Vec<Arc<OfferedGroup>>) -> Arc<Self> {
        if self.0.iter().map(Arc::as_ptr).eq(groups.iter().map(Arc::as_ptr)) {
            self
        } else {
            Arc::new(Self(groups))
        }
    }

    pub fn offered_to(&self, map_server: IpAddr) -> impl Iterator<Item = UnitName> {
        self.0
            .iter()
            .filter(move |offered| offered.map_server.contains(&map_server))
            .map(|offered| offered.unit)
    }

    pub fn record_of(&self, unit: u64) -> Option<UnitRecord> {
        self.0.iter().find_map(|offered| offered.group.record_of(unit))
    }
}

impl Pooled for Parts {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        let Role::Part(unit) = request.role() else { return Err(Refusal::NoSuchUnit) };
        // Each group answers to its own map server, and one must not be able to name a client for another's.
        let admits = |offered: &&Arc<OfferedGroup>| {
            let record: Option<UnitRecord> = offered.group.record_of(unit);
            record.is_some_and(|record| record.addresses.contains(&request.peer))
        };
        let mut groups: Vec<Arc<Group>> = Vec::new();
        for offered in self.0.iter().filter(admits) {
            if offered.awaits_audit() {
                return Err(Refusal::Offline);
            }
            if !offered.group.is_out_of_date() {
                groups.push(offered.group.clone());
            }
        }
        if groups.is_empty() {
            return Err(Refusal::Offline);
        }
        let resumes: bool = matches!(request.identity, Identity::Claim(claim) if claim.resume);
        if request.access.writes() && !groups.iter().all(|group| group.admit_writer(unit, resumes))
        {
            return Err(Refusal::Superseded);
        }
        match PartStore::open(&groups, unit, request.access.writes()) {
            Ok(part) => Ok(Arc::new(part)),
            Err(error) => {
                tracing::error!(
                    "cannot open a group for {} ({error}): check its disk",
                    request.peer
                );
                Err(Refusal::Offline)
            }
        }
    }
}
