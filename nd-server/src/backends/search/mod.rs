//! Devices that RNBD clients name within a folder, as on the kernel's server, and what is kept from them.
//!
//! A name is opened once, with `O_PATH`. Every check is made on that descriptor, and the device is opened through it.

mod backend;

#[doc(hidden)]
pub use crate::model::layout::Reserved;
#[doc(hidden)]
pub use crate::model::request::DeviceName;
pub(crate) use backend::SearchBackend;

use crate::model::layout::Place;
use nd_base::{Errno, SECTOR, Sectors};
use nix::fcntl::OFlag;
use partition_table::{Extent, Footprint, Machine, ThisMachine, Tracer, logical_block_size};
use std::collections::HashMap;
use std::ffi::OsStr;
use std::fs::{self, File, Metadata};
use std::os::fd::AsRawFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::{io, sync::Arc};
use store::{FileStore, Slice, Store};

const SESSION_TOKEN: &[u8] = b"%SESSNAME%";

/// Why a name was not opened.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Denial {
    /// What the client is told.
    pub errno: Errno,
    /// What the log says, with the remedy.
    pub reason: &'static str,
}

impl Denial {
    const fn new(errno: Errno, reason: &'static str) -> Self {
        Self { errno, reason }
    }

    /// The name has `..` in it, or the session's name could not be a folder's.
    pub const BAD_NAME: Self = Self::new(Errno::EINVAL, "its name or its session's is not allowed");
    /// To the client it is not there, so that nothing is learnt of what lies outside.
    pub const OUTSIDE: Self = Self::new(
        Errno::ENOENT,
        "it leads out of the search path: put the file or a device node in the folder itself",
    );
    /// It is a folder, a character device or the like.
    pub const WRONG_KIND: Self = Self::new(
        Errno::ENOTBLK,
        "only block devices are served, and regular files where the search path is not /",
    );
    /// It may reach a file that the server itself depends on.
    pub const SERVERS_OWN: Self = Self::new(
        Errno::EACCES,
        "it may reach the server's own state, table or settings: keep those elsewhere",
    );
    /// It may reach bytes that only the table may give out.
    pub const RESERVED: Self = Self::new(
        Errno::EACCES,
        "it may reach a unit's bytes: open the unit, or remove it from the table and raise the version",
    );
    const UNUSABLE: Self = Self::new(Errno::ENOMEDIUM, "it is empty, or changed as it was opened");
}

impl From<io::Error> for Denial {
    fn from(error: io::Error) -> Self {
        let errno = error.raw_os_error().map_or(Errno::EINVAL, Errno::from_raw);
        Self::new(errno, errno.desc())
    }
}

/// A device that may be served, opened for one client.
#[derive(Clone, Debug)]
pub struct Found {
    /// The whole device.
    pub store: Arc<dyn Store>,
    /// Where it is on its disk.
    pub place: Place,
    /// Every device that its bytes can be reached through.
    pub footprint: Footprint,
    /// Its logical block size, in bytes.
    pub block_size: u32,
}

/// The folder that `--dev-search-path` names.
#[derive(Clone, Debug)]
pub struct SearchPath {
    folder: PathBuf,
    is_per_session: bool,
    state_dir: PathBuf,
    own_files: Vec<PathBuf>,
}

impl SearchPath {
    /// As in the kernel, whatever follows `%SESSNAME%` is dropped. `own_files` and the state are never served.
    pub fn new(pattern: &Path, state_dir: &Path, own_files: Vec<PathBuf>) -> io::Result<Self> {
        let pattern = pattern.as_os_str().as_bytes();
        let token = pattern.windows(SESSION_TOKEN.len()).position(|part| part == SESSION_TOKEN);
        let folder = PathBuf::from(OsStr::from_bytes(&pattern[..token.unwrap_or(pattern.len())]));
        if !fs::metadata(&folder)?.is_dir() {
            return Err(Errno::ENOTDIR.into());
        }
        let state_dir = state_dir.canonicalize()?;
        Ok(Self { folder, is_per_session: token.is_some(), state_dir, own_files })
    }

    /// Opens the device that `name` leads to, unless it may reach `reserved`. It may wait long for a disk.
    pub fn find(
        &self,
        name: &DeviceName,
        writable: bool,
        reserved: &[Reserved],
    ) -> Result<Found, Denial> {
        let (pinned, kind) = self.pin(name)?;
        let path = path_of(&pinned);
        let device = ThisMachine.device(&path).map_err(|_| Denial::UNUSABLE)?;
        let mut tracer = Tracer::default();
        // A file may grow, into sectors that a unit has been promised.
        let all = kind.is_file().then_some(Extent { offset: Sectors(0), size: Sectors(u64::MAX) });
        let footprint = tracer.trace(&device, all);

        let mut devices = HashMap::new();
        let mut reaches = |path: &Path, extent: Option<Extent>| {
            let device = devices.entry(path.to_owned()).or_insert_with(|| ThisMachine.device(path));
            device.as_ref().is_ok_and(|device| tracer.trace(device, extent).meets(&footprint))
        };
        if reserved.iter().any(|unit| unit.meets(&footprint) || reaches(&unit.path, unit.extent)) {
            return Err(Denial::RESERVED);
        }
        let state = fs::read_dir(&self.state_dir)?.flatten().map(|entry| entry.path());
        if state.chain(self.own_files.iter().cloned()).any(|file| reaches(&file, None)) {
            return Err(Denial::SERVERS_OWN);
        }

        let file = Arc::new(FileStore::open(&path, writable)?);
        // Until it is open, a loop device can be given another file.
        if device.size == Sectors(0) || ThisMachine.device(&path).as_ref() != Ok(&device) {
            return Err(Denial::UNUSABLE);
        }
        let block_size = if kind.is_file() { None } else { logical_block_size(kind.rdev()) };
        Ok(Found {
            store: Arc::new(Slice::new(file, Sectors(0), device.size)?),
            place: Place::on(&device.disk, device.start, device.size),
            footprint,
            block_size: block_size.unwrap_or(SECTOR as u32),
        })
    }

    /// Takes hold of what `name` leads to, without opening it, if that is inside the folder and of a kind to serve.
    fn pin(&self, name: &DeviceName) -> Result<(File, Metadata), Denial> {
        let mut folder = self.folder.canonicalize()?;
        let serves_files = folder.parent().is_some();
        if self.is_per_session {
            if name.session.is_empty() || name.session.contains(['/', '.']) {
                return Err(Denial::BAD_NAME);
            }
            folder.push(&name.session);
        }
        if name.path.windows(2).any(|pair| pair == b"..") {
            return Err(Denial::BAD_NAME);
        }
        let pinned = File::options()
            .read(true)
            .custom_flags(OFlag::O_PATH.bits())
            .open(folder.join(OsStr::from_bytes(&name.path)))?;
        let real = fs::read_link(path_of(&pinned))?;
        let kind = pinned.metadata()?;
        // Links in /proc lead to deleted files and other mount namespaces, whose paths only look like ours.
        let is_there = |there: Metadata| (there.dev(), there.ino()) == (kind.dev(), kind.ino());
        if !real.starts_with(&folder) || !fs::symlink_metadata(&real).is_ok_and(is_there) {
            return Err(Denial::OUTSIDE);
        }
        if !(kind.file_type().is_block_device() || kind.is_file() && serves_files) {
            return Err(Denial::WRONG_KIND);
        }
        if real.starts_with(&self.state_dir) {
            return Err(Denial::SERVERS_OWN);
        }
        Ok((pinned, kind))
    }
}

fn path_of(pinned: &File) -> PathBuf {
    format!("/proc/self/fd/{}", pinned.as_raw_fd()).into()
}
