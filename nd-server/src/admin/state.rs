//! The state folder: its lock, and the effective table that is kept there.

use anyhow::{Context, Result, bail};
use partition_table::{DeviceIdentity, History};
use serde::{Deserialize, Serialize};
use std::{
    collections::BTreeSet,
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};
use tracing::warn;

const FORMAT: u32 = 1;

/// All that must outlast the process. It is one file, so that its parts cannot disagree after a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    /// Counts the changes of the table's version.
    #[serde(rename = "era")]
    pub epoch: u32,
    /// Of the table file, as it was when last loaded.
    pub file_digest: String,
    /// The effective table, as an `nd.local`.
    pub table: String,
    /// The units that the table file gave `mirror=`, `group` or a kept clone when it was last loaded. Any other
    /// such line came from ndctl.
    #[serde(default)]
    pub protected_by_file: Option<BTreeSet<String>>,
    pub served: History,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    /// Counts the tables that have been stored. An older release writes none.
    #[serde(default)]
    serial: Option<u64>,
    /// In the second copy: the file that the first was written to.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    original: Option<DeviceIdentity>,
    state: T,
}

/// The state folder. It is held by one server at a time.
#[derive(Debug)]
pub struct StateDir {
    path: PathBuf,
    locked: File,
    serial: AtomicU64,
    is_behind: AtomicBool,
}

impl StateDir {
    /// Makes the folder if it is missing. It fails if another server has it.
    pub fn lock(path: &Path) -> Result<Self> {
        let open = || {
            DirBuilder::new().recursive(true).mode(0o750).create(path)?;
            // So that a new folder outlasts a power cut along with what is stored in it.
            if let Ok(parent) = File::open(path.join("..")) {
                parent.sync_all()?;
            }
            File::open(path)
        };
        let unusable = |error: io::Error| {
            anyhow::anyhow!(
                "cannot use the state folder {path:?} ({error}): choose one that this user may write, with --state-dir"
            )
        };
        let locked = open().map_err(unusable)?;
        match locked.try_lock() {
            Ok(()) => Ok(Self {
                path: path.into(),
                locked,
                serial: AtomicU64::new(0),
                is_behind: AtomicBool::new(false),
            }),
            Err(TryLockError::WouldBlock) => bail!(
                "another nd-server is using the state folder {path:?}: stop it, or choose another with --state-dir"
            ),
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }

    /// The file that holds the effective table.
    pub fn table_path(&self) -> PathBuf {
        self.path.join("table.json")
    }

    /// A second copy of the table, which shows when the first has been put back from a backup.
    fn latest_path(&self) -> PathBuf {
        self.path.join("table-latest.json")
    }

    /// Whether the files may lack something of the table that is served.
    pub fn is_behind(&self) -> bool {
        self.is_behind.load(Relaxed)
    }

    /// The later of the two copies.
    pub fn load(&self) -> Result<Option<Stored>> {
        let path: PathBuf = self.table_path();
        let first: Option<Versioned<Stored>> = Self::read(&path)?;
        let second: Option<Versioned<Stored>> =
            Self::read(&self.latest_path()).inspect_err(|error| warn!("{error}")).ok().flatten();
        let serials = first.iter().chain(&second).filter_map(|copy| copy.serial);
        self.serial.store(serials.max().unwrap_or(0), Relaxed);
        let Some(mut first) = first else { return Ok(None) };
        let Some(second) = second.filter(|_| first.serial.is_some()) else {
            return Ok(Some(first.state));
        };
        if second.serial > first.serial {
            warn!(
                "{path:?} is older than the table that was last served, so the one in {:?} is used instead",
                self.latest_path()
            );
            self.is_behind.store(true, Relaxed);
            return Ok(Some(second.state));
        }
        if second.serial == first.serial && second.original != DeviceIdentity::of_path(&path).ok() {
            warn!(
                "{path:?} is a copy, so it lacks any change that was made after it was taken: check `ndctl dump`"
            );
            first.state.served.mark_incomplete();
            self.is_behind.store(true, Relaxed);
        }
        Ok(Some(first.state))
    }

    /// A state that cannot be read is an error, since starting afresh would let fenced clients write again.
    fn read(path: &Path) -> Result<Option<Versioned<Stored>>> {
        let bytes = match fs::read(path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.map_err(|error| {
                anyhow::anyhow!("cannot read {path:?} ({error}): run as the user who owns it, or choose another --state-dir")
            })?,
        };
        let damaged = |error| {
            anyhow::anyhow!(
                "{path:?} is damaged ({error}): restore it, or shut down every client and remove it to start from the table file"
            )
        };
        #[derive(Deserialize)]
        struct Header {
            format: u32,
        }
        match serde_json::from_slice::<Header>(&bytes).map_err(damaged)?.format {
            FORMAT => Ok(Some(serde_json::from_slice(&bytes).map_err(damaged)?)),
            other => bail!(
                "{path:?} has format {other}, and this release reads {FORMAT}: run the nd-server that wrote it"
            ),
        }
    }

    /// Atomic, and durable once it returns. `None` leaves no table.
    pub fn store(&self, state: Option<&Stored>) -> Result<()> {
        let write = || -> io::Result<()> {
            self.is_behind.store(true, Relaxed);
            match state {
                Some(state) => self.write_copies(state)?,
                None => {
                    fs::remove_file(self.table_path())?;
                    let _ = fs::remove_file(self.latest_path());
                    self.locked.sync_all()?;
                }
            }
            self.is_behind.store(false, Relaxed);
            Ok(())
        };
        write().with_context(|| {
            format!(
                "cannot store the table, so make room in {:?} and let this user write there",
                self.path
            )
        })
    }

    /// Tries to put `state` back after a store that failed.
    pub fn undo(&self, state: Option<&Stored>) {
        let _ = self.store(state);
        self.is_behind.store(true, Relaxed);
    }

    fn write_copies(&self, state: &Stored) -> io::Result<()> {
        let serial: u64 = self.serial.fetch_add(1, Relaxed).saturating_add(1);
        let mut copy: Versioned<&Stored> =
            Versioned { format: FORMAT, serial: Some(serial), original: None, state };
        nd_sys::replace_file(&self.table_path(), &serde_json::to_vec(&copy)?)?;
        copy.original = DeviceIdentity::of_path(&self.table_path()).ok();
        nd_sys::replace_file(&self.latest_path(), &serde_json::to_vec(&copy)?)
    }
}
