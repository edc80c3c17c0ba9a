//! Atomic replacement of files, and discards on block devices.

use crate::reserve::with_reserve;
use nix::errno::Errno;
use nix::fcntl::{OFlag, openat, renameat};
use nix::sys::stat::Mode;
use nix::unistd::{UnlinkatFlags, unlinkat};
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

/// The path, and the device and inode that it had.
static GUARDED: OnceLock<(PathBuf, (u64, u64))> = OnceLock::new();

/// From now on, no file under `path` is replaced while that name leads to another folder, as it does once a disk is
/// mounted there. A process has one such folder.
pub fn guard_folder(path: &Path) -> io::Result<()> {
    let found: fs::Metadata = fs::metadata(path)?;
    GUARDED.get_or_init(|| (path.into(), (found.dev(), found.ino())));
    Ok(())
}

/// Fails while the folder given to [`guard_folder`] is not at its path.
pub fn check_guarded_folder() -> io::Result<()> {
    let Some((path, identity)) = GUARDED.get() else { return Ok(()) };
    match fs::metadata(path) {
        Ok(found) if (found.dev(), found.ino()) == *identity => Ok(()),
        Err(error) if error.kind() != io::ErrorKind::NotFound => Ok(()),
        _ => Err(io::Error::other(format!(
            "{path:?} has been moved, removed or mounted over since this program started: put it back, or restart the program"
        ))),
    }
}

/// After a crash at any point, `path` holds all of its old contents or all of `contents`. On a full disk it draws on
/// the [reserve](crate::reserve), if there is one.
pub fn replace_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace(path, contents, 0o666, |_| Ok(())).map(drop)
}

/// As [`replace_file`], and only its owner may read it.
pub fn replace_private_file(path: &Path, contents: &[u8]) -> io::Result<()> {
    replace(path, contents, 0o600, |_| Ok(())).map(drop)
}

/// As [`replace_file`], if `check` passes the file that is there, or its absence. No mount or rename of the folder can
/// come between the two. Returns the new file's metadata.
pub fn replace_file_if(
    path: &Path,
    contents: &[u8],
    check: impl FnOnce(Option<fs::Metadata>) -> io::Result<()>,
) -> io::Result<fs::Metadata> {
    replace(path, contents, 0o666, check)
}

fn replace(
    path: &Path,
    contents: &[u8],
    mode: u32,
    check: impl FnOnce(Option<fs::Metadata>) -> io::Result<()>,
) -> io::Result<fs::Metadata> {
    let folder: File = File::open(path.with_file_name("."))?;
    if GUARDED.get().is_some_and(|(guarded, _)| path.starts_with(guarded)) {
        check_guarded_folder()?;
    }
    let name: &Path = Path::new(path.file_name().ok_or(io::ErrorKind::InvalidInput)?);
    let open = |name: &Path, flags: OFlag| {
        openat(&folder, name, flags | OFlag::O_CLOEXEC, Mode::from_bits_truncate(mode))
            .map(File::from)
    };
    check(open(name, OFlag::O_PATH).ok().and_then(|old| old.metadata().ok()))?;

    let draft: PathBuf = name.with_added_extension("new");
    let write = || -> io::Result<fs::Metadata> {
        let mut file: File = open(&draft, OFlag::O_WRONLY | OFlag::O_CREAT | OFlag::O_TRUNC)?;
        file.write_all(contents)?;
        file.sync_all()?;
        renameat(&folder, &draft, &folder, name)?;
        file.metadata()
    };
    let written: fs::Metadata =
        with_reserve(path, contents.len() as u64, write).inspect_err(|_| {
            let _ = unlinkat(&folder, &draft, UnlinkatFlags::NoRemoveDir);
        })?;
    folder.sync_all()?;
    Ok(written)
}

/// Discards the whole blocks and pages within a range of a block device. Afterwards they may read as anything.
pub fn discard_blocks(device: &File, offset: u64, length: u64) -> Result<(), Errno> {
    nix::ioctl_read_bad!(get_block_size, libc::BLKSSZGET, libc::c_int);
    nix::ioctl_write_ptr_bad!(discard, nix::request_code_none!(0x12, 119), [u64; 2]);
    let mut block_size: libc::c_int = 0;
    // SAFETY: this request stores one int.
    unsafe { get_block_size(device.as_raw_fd(), &mut block_size) }?;
    // Linux would zero the cached copy of a part of a page, which the device might then contradict.
    let step: u64 = crate::page_cache::page_size().max(block_size.unsigned_abs().into());
    let start: u64 = offset.checked_next_multiple_of(step).ok_or(Errno::EINVAL)?;
    let end: u64 = offset.checked_add(length).ok_or(Errno::EINVAL)? / step * step;
    if start < end {
        // SAFETY: BLKDISCARD reads a start and a length.
        unsafe { discard(device.as_raw_fd(), &[start, end - start]) }?;
    }
    Ok(())
}
