//! This server's legs, and their records in the state folder.

use anyhow::{Context, Result};
use nd_base::{Errno, Op, Refusal, Request, UnitName};
use nd_server::layout::{self, Place};
use nd_server::{hold, message::OpenRequest, pooled::Pooled};
use nd_sys::random_u64;
use partition_table::{Disk, Unit};
use pool::mirror::{CHUNK, Header, Leg, LegSetup, Watches};
use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};
use std::{fs, io, thread};
use store::{FileStore, Store};

/// How long a plain read waits for the other legs to vouch for this one.
const READ_PATIENCE: Duration = Duration::from_secs(8);
/// Leases are asked for until this long after the last plain read.
const READ_INTEREST: Duration = Duration::from_secs(2);

/// The client is taken as the line has it, so all of a pool's tables must spell it alike.
fn identity_of(unit: &Unit) -> u64 {
    pool::identity_of(&unit.user.title())
}

/// Changes when the unit is given other bytes. None while that cannot be told.
fn fingerprint_of(unit: &Unit) -> Option<u64> {
    let (disk, sectors) = unit.place().filter(|_| unit.offline.is_none())?;
    let name = match disk {
        Disk::File { inode, .. } if unit.user.path.is_file() => {
            // A new file often gets an old one's inode.
            let born =
                fs::metadata(&unit.user.path).ok().filter(|found| found.ino() == inode)?.created();
            format!(
                "{inode} {}",
                born.ok()
                    .and_then(|born| born.duration_since(SystemTime::UNIX_EPOCH).ok())
                    .map_or(0, |since| since.as_nanos())
            )
        }
        _ => unit.user.path.exists().then(|| unit.user.path.display().to_string())?,
    };
    Some(pool::identity_of(&format!("{name} {}", sectors.start)))
}

const NO_SETUP: LegSetup = LegSetup { identity: 0, listed: [None; _], data: None };

/// By identity. A leg that leaves the table keeps its file, which shows that its bytes are not a new pool's.
pub struct LegFiles {
    folder: PathBuf,
    legs: BTreeMap<u64, Arc<Leg>>,
    /// Those that could not be brought into line with the table.
    unusable: BTreeSet<u64>,
}

fn load_leg(path: &Path) -> io::Result<Arc<Leg>> {
    Ok(Arc::new(Leg::load(
        Arc::new(FileStore::open(path, true)?),
        random_u64(),
        CHUNK,
        Instant::now,
    )?))
}

impl LegFiles {
    pub fn load(state_dir: &Path) -> Result<Self> {
        let (folder, mut legs) = (state_dir.join("legs"), BTreeMap::new());
        for entry in fs::read_dir(&folder).into_iter().flatten() {
            let entry = entry.with_context(|| format!("cannot read {folder:?}"))?;
            if let Some(identity) =
                entry.file_name().to_str().and_then(|name| u64::from_str_radix(name, 16).ok())
            {
                let path = entry.path();
                legs.insert(
                    identity,
                    load_leg(&path)
                        .with_context(|| format!("cannot use {path:?}, a leg's record"))?,
                );
            }
        }
        Ok(Self { folder, legs, unusable: BTreeSet::new() })
    }

    fn path_of(&self, identity: u64) -> PathBuf {
        self.folder.join(format!("{identity:016x}"))
    }

    pub fn leg_of(&self, unit: &Unit) -> Option<Arc<Leg>> {
        Some(identity_of(unit))
            .filter(|identity| !self.unusable.contains(identity))
            .and_then(|identity| self.legs.get(&identity).cloned())
    }

    /// Gives each unit its record. While serving, it also resets those of units that are no longer mirrored, whose
    /// bytes may now change unmarked.
    pub fn follow<'a>(
        &mut self,
        units: impl Iterator<Item = &'a Unit>,
        is_serving: bool,
    ) -> Vec<String> {
        let units: BTreeMap<u64, &Unit> = units.map(|unit| (identity_of(unit), unit)).collect();
        let mut notes = Vec::new();
        self.unusable.clear();
        for (count, (identity, unit)) in units.iter().enumerate() {
            let prepared = match count {
                Watches::MOST_LEGS.. => Err(io::Error::other(format!(
                    "a server has at most {} legs",
                    Watches::MOST_LEGS
                ))),
                _ => self
                    .prepare(*identity, fingerprint_of(unit), |other| units.contains_key(&other)),
            };
            match prepared {
                Ok(false) => {}
                Ok(true) => notes.push(format!("{}: its leg is on other bytes than before, so it is a new one, which will heal", unit.user.title())),
                Err(error) => {
                    self.unusable.insert(*identity);
                    notes.push(format!("{} is offline: its leg can have no record in {:?}: {error}", unit.user.title(), self.folder));
                }
            }
        }
        for (identity, leg) in self.legs.iter().filter(|(identity, leg)| {
            is_serving && !units.contains_key(identity) && !leg.header(&NO_SETUP).is_blank()
        }) {
            let failure = leg.reset(random_u64(), 0).err();
            notes.extend(failure.map(|errno| {
                format!(
                    "cannot reset {:?} ({}): remove it before its unit is mirrored again",
                    self.path_of(*identity),
                    errno.desc()
                )
            }));
        }
        notes
    }

    /// Returns whether a leg of a pool has been replaced.
    fn prepare(
        &mut self,
        identity: u64,
        fingerprint: Option<u64>,
        is_in_table: impl Fn(u64) -> bool,
    ) -> io::Result<bool> {
        let path = self.path_of(identity);
        // Its client may have been renamed.
        let is_its_own = |other: u64, leg: &Leg| {
            Some(leg.header(&NO_SETUP).fingerprint) == fingerprint && !is_in_table(other)
        };
        if let Some((other, leg)) = self
            .legs
            .iter()
            .find(|(other, leg)| is_its_own(**other, leg))
            .map(|(other, leg)| (*other, leg.clone()))
        {
            fs::rename(self.path_of(other), &path)?;
            fs::File::open(&self.folder)?.sync_all()?;
            self.legs.remove(&other);
            self.legs.insert(identity, leg);
        } else if !self.legs.contains_key(&identity) {
            fs::create_dir_all(&self.folder)?;
            fs::File::open(self.folder.join(".."))?.sync_all()?;
            nd_sys::replace_file(&path, &[0; Leg::FILE_SIZE as usize])?;
            self.legs.insert(identity, load_leg(&path)?);
        }
        let Some((leg, fingerprint)) = self.legs.get(&identity).zip(fingerprint) else {
            return Ok(false);
        };
        let header = leg.header(&NO_SETUP);
        let has_moved = header.fingerprint != fingerprint;
        has_moved.then(|| leg.reset(random_u64(), fingerprint)).transpose()?;
        Ok(has_moved && !header.is_blank())
    }
}

/// A leg as one table has it.
#[derive(Debug)]
pub struct Mirrored {
    pub leg: Arc<Leg>,
    pub setup: LegSetup,
    pub client: Arc<str>,
    pub unit: UnitName,
    pub place: Place,
    pub has_key: bool,
    plainly_read_at: Mutex<Option<Instant>>,
}

impl Mirrored {
    pub fn new(
        leg: Arc<Leg>,
        unit: &Unit,
        client: Arc<str>,
        has_key: bool,
        laid: &layout::Unit,
    ) -> Self {
        let listed = std::array::from_fn(|index| unit.user.mirror.get(index).copied());
        let setup = LegSetup { identity: identity_of(unit), listed, data: laid.store.clone() };
        Self {
            leg,
            setup,
            client,
            unit: unit.user.unit,
            place: laid.place,
            has_key,
            plainly_read_at: Mutex::default(),
        }
    }

    pub fn is_same(&self, other: &Self) -> bool {
        let facts = |one: &Self| {
            (
                Arc::as_ptr(&one.leg),
                one.setup.listed,
                one.setup.data.is_some(),
                one.client.clone(),
                one.place,
                one.has_key,
            )
        };
        facts(self) == facts(other)
    }

    pub fn header(&self) -> Header {
        self.leg.header(&self.setup)
    }

    pub fn title(&self) -> String {
        format!("{} of {}", self.unit, self.client)
    }

    /// Those that the table names, and then those that the pool still has. Some come twice.
    pub fn servers(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.setup
            .listed
            .into_iter()
            .flatten()
            .chain(self.header().view.seats().map(|seat| seat.address))
    }

    pub fn has_peer(&self, address: IpAddr) -> bool {
        self.servers().any(|server| server.ip() == address)
    }

    pub fn wants_leases(&self) -> bool {
        hold(&self.plainly_read_at).is_some_and(|read_at| read_at.elapsed() < READ_INTEREST)
    }

    pub fn plain_reader(self: &Arc<Self>, watches: Arc<Mutex<Watches>>) -> Arc<dyn Store> {
        Arc::new(PlainReader { mirrored: self.clone(), watches })
    }
}

impl Pooled for Mirrored {
    fn open(self: Arc<Self>, request: &OpenRequest) -> Result<Arc<dyn Store>, Refusal> {
        let opened = self.leg.open(&self.setup, request.access.writes());
        Ok(Arc::new(
            opened
                .map_err(|error| {
                    tracing::error!("cannot open the leg of {}: {error}", self.title())
                })
                .or(Err(Refusal::Offline))?,
        ))
    }

    fn was_last_written_by(&self, lineage: u64) -> bool {
        lineage != 0 && self.header().view.writer == lineage
    }
}

/// A leg for the doors that cannot mirror. It gives data only while that is known to be the newest.
#[derive(Debug)]
struct PlainReader {
    mirrored: Arc<Mirrored>,
    watches: Arc<Mutex<Watches>>,
}

impl Store for PlainReader {
    fn size(&self) -> u64 {
        let header = self.mirrored.header();
        if header.is_blank() { header.capacity } else { header.view.size }
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let (Mirrored { setup, plainly_read_at, .. }, started) = (&*self.mirrored, Instant::now());
        while request.op == Op::Read && started.elapsed() < READ_PATIENCE {
            *hold(plainly_read_at) = Some(Instant::now());
            if hold(&self.watches).vouch_for(
                Instant::now(),
                &self.mirrored.header(),
                setup.identity,
            ) {
                return setup.data.as_ref().ok_or(Errno::EIO)?.perform(request, data);
            }
            thread::sleep(Duration::from_millis(20));
        }
        match request.op {
            Op::Flush => Ok(()),
            Op::Read => Err(Errno::EIO),
            _ => Err(Errno::EROFS),
        }
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Err(Errno::EROFS.into())
    }
}
