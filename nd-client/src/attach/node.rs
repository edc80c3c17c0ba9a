//! What an attached unit has in the file system: its device node and its control socket.
//!
//! Both are under `/dev`, the one file system that stays the same from an initramfs to the real root. A node is
//! known to be ours by a second link to it, beside the socket.

use crate::block_driver::socket::{Listener, is_live};
use crate::dev_folder::{DEV, OUR_FOLDER, own_name, own_path};
use crate::recovery::{JOURNAL, RECORD, RecoveryRecord};
use anyhow::{Context, Result, bail, ensure};
use nd_base::{Errno, UnitName};
use nix::fcntl::{AtFlags, OFlag, openat};
use nix::sys::stat::{Mode, SFlag, fstatat, mknod};
use nix::unistd::{UnlinkatFlags, unlinkat};
use std::fs::{self, DirBuilder, File};
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

const SOCKET: &str = "socket";

pub fn all_units() -> impl Iterator<Item = UnitName> {
    (0..=u8::MAX).filter_map(UnitName::from_minor)
}

pub fn device_path(unit: UnitName) -> PathBuf {
    Path::new(DEV).join(unit.to_string())
}

pub fn socket_path(unit: UnitName) -> PathBuf {
    own_path(unit, SOCKET)
}

/// The second link, which marks the node as ours.
fn marker_name(unit: UnitName) -> String {
    own_name(unit, "node")
}

/// `/dev`, open, because after `switch_root` the daemon has no path that leads to it.
pub struct Dev(File);

impl Dev {
    pub fn open() -> Result<Self> {
        Ok(Self(File::open(DEV).context("cannot open /dev: mount devtmpfs there")?))
    }

    /// Opens the unit's device so that nothing can mount it or swap on it. Fails if something does already.
    pub fn hold(&self, unit: UnitName) -> Result<File> {
        let flags = OFlag::O_RDONLY | OFlag::O_EXCL | OFlag::O_CLOEXEC;
        match openat(&self.0, marker_name(unit).as_str(), flags, Mode::empty()) {
            Err(Errno::EBUSY) => bail!("{unit} is in use: unmount it, or turn off its swap, first"),
            opened => Ok(opened
                .with_context(|| {
                    format!("cannot open the device of {unit}: see `nd-client status`")
                })?
                .into()),
        }
    }

    /// Removes what daemons that were killed left behind: the kernel gives a dead node's number to other disks.
    pub fn remove_stale(&self) -> Result<()> {
        let _lock = lock_folder()?;
        for unit in all_units() {
            if !is_live(&socket_path(unit)) {
                self.clear(unit);
            }
        }
        Ok(())
    }

    fn remove_node(&self, unit: UnitName) {
        let inode = |name: &str| {
            fstatat(&self.0, name, AtFlags::AT_SYMLINK_NOFOLLOW).map(|file| file.st_ino)
        };
        let name = unit.to_string();
        if inode(&marker_name(unit)).is_ok_and(|ours| inode(&name) == Ok(ours)) {
            self.remove(&name);
        }
        self.remove(&marker_name(unit));
    }

    /// A device that waits for a new daemon keeps all but its socket.
    fn clear(&self, unit: UnitName) {
        if RecoveryRecord::of(unit).is_none() {
            self.remove_node(unit);
            self.remove(&own_name(unit, RECORD));
            self.remove(&own_name(unit, JOURNAL));
        }
        self.remove(&own_name(unit, SOCKET));
    }

    fn remove(&self, name: &str) {
        let _ = unlinkat(&self.0, name, UnlinkatFlags::NoRemoveDir);
    }
}

/// Makes our folder, which only root may enter, and keeps other commands out of it until the result is dropped.
fn lock_folder() -> Result<File> {
    let folder = Path::new(DEV).join(OUR_FOLDER);
    DirBuilder::new()
        .mode(0o700)
        .recursive(true)
        .create(&folder)
        .and_then(|()| File::create(folder.join("lock")))
        .and_then(|lock| lock.lock().map(|()| lock))
        .with_context(|| format!("cannot write in {folder:?}: mount a writable devtmpfs on /dev"))
}

/// A daemon's right to a unit's names. They are removed with it.
pub struct Node<'a> {
    dev: &'a Dev,
    pub unit: UnitName,
    control: Listener,
}

impl<'a> Node<'a> {
    pub fn reserve(dev: &'a Dev, unit: UnitName) -> Result<Self> {
        let _lock = lock_folder()?;
        let socket: PathBuf = socket_path(unit);
        let device: PathBuf = device_path(unit);
        ensure!(
            !is_live(&socket),
            "{unit} is busy: it is attached already, so use {device:?}, or detach it first"
        );
        ensure!(
            fs::symlink_metadata(&device).is_err() || RecoveryRecord::of(unit).is_some(),
            "{device:?} exists, and nd-client did not make it: remove it first"
        );
        Ok(Self { dev, unit, control: Listener::bind(&socket)? })
    }

    /// Makes the unit's node with the same device number as the driver's.
    pub fn publish(&self, kernel_device: &Path) -> Result<()> {
        let number = fs::metadata(kernel_device)
            .ok()
            .filter(|file| file.file_type().is_block_device())
            .with_context(|| format!("{kernel_device:?} did not appear: mount devtmpfs on /dev"))?
            .rdev();
        let marker: PathBuf = Path::new(DEV).join(marker_name(self.unit));
        let device: PathBuf = device_path(self.unit);
        if device.exists() && RecoveryRecord::of(self.unit).is_some() {
            return Ok(());
        }
        self.withdraw();
        mknod(&marker, SFlag::S_IFBLK, Mode::S_IRUSR | Mode::S_IWUSR, number)
            .map_err(std::io::Error::from)
            .and_then(|()| fs::hard_link(&marker, &device))
            .with_context(|| format!("cannot make {device:?}: check that /dev is writable, and that this process has CAP_MKNOD"))
    }

    pub fn withdraw(&self) {
        self.dev.remove_node(self.unit);
    }

    pub fn accept(&self) -> Option<UnixStream> {
        self.control.accept()
    }
}

impl AsFd for Node<'_> {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.control.as_fd()
    }
}

impl Drop for Node<'_> {
    fn drop(&mut self) {
        self.dev.clear(self.unit);
    }
}
