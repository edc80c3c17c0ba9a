//! The state folder: its lock, and the effective table that is kept there.

use anyhow::{Context, Result, bail};
use partition_table::History;
use serde::{Deserialize, Serialize};
use std::{
    fs::{self, DirBuilder, File, TryLockError},
    io::{self, ErrorKind},
    os::unix::fs::DirBuilderExt,
    path::{Path, PathBuf},
};

const FORMAT: u32 = 1;

/// All that must outlast the process. It is one file, so that its parts cannot disagree after a crash.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stored {
    pub era: u32,
    /// Of the table file, as it was when last loaded.
    pub file_digest: String,
    /// The effective table, as an `nd.local`.
    pub table: String,
    pub served: History,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    state: T,
}

/// Held by one server at a time.
#[derive(Debug)]
pub struct StateDir {
    path: PathBuf,
    locked: File,
}

impl StateDir {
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
            Ok(()) => Ok(Self { path: path.into(), locked }),
            Err(TryLockError::WouldBlock) => bail!(
                "another nd-server is using the state folder {path:?}: stop it, or choose another with --state-dir"
            ),
            Err(TryLockError::Error(error)) => Err(unusable(error)),
        }
    }

    pub fn table_path(&self) -> PathBuf {
        self.path.join("table.json")
    }

    /// A state that cannot be read is an error, since starting afresh would let fenced clients write again.
    pub fn load(&self) -> Result<Option<Stored>> {
        let path = self.table_path();
        let bytes = match fs::read(&path) {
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
            FORMAT => Ok(Some(
                serde_json::from_slice::<Versioned<Stored>>(&bytes).map_err(damaged)?.state,
            )),
            other => bail!(
                "{path:?} has format {other}, and this release reads {FORMAT}: run the nd-server that wrote it"
            ),
        }
    }

    /// Atomic, and durable once it returns. `None` leaves no table.
    pub fn store(&self, state: Option<&Stored>) -> Result<()> {
        let write = || -> io::Result<()> {
            if let Some(state) = state {
                return nd_sys::replace_file(
                    &self.table_path(),
                    &serde_json::to_vec(&Versioned { format: FORMAT, state })?,
                );
            }
            fs::remove_file(self.table_path())?;
            self.locked.sync_all()
        };
        write().with_context(|| {
            format!(
                "cannot store the table, so make room in {:?} and let this user write there",
                self.path
            )
        })
    }
}
