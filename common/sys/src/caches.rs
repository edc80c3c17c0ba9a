//! Making the kernel forget what it has read from a disk that changed behind its back.

use nix::errno::Errno;
use std::fs::{self, File};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

const BLKFLSBUF: u32 = 0x1261;

/// Writes out and drops what is cached of a block device itself.
pub fn drop_buffers(device: &File) -> io::Result<()> {
    // SAFETY: this request takes no argument.
    Errno::result(unsafe { libc::ioctl(device.as_raw_fd(), BLKFLSBUF as _, 0) })?;
    Ok(())
}

/// Drops what is cached of these block devices and, if any is mounted, of the files on them. It needs root.
///
/// Linux can drop inodes only for the whole machine, short of an unmount that would make the files vanish for a
/// moment. Only what is clean and unused goes.
pub fn forget_contents(devices: &[impl AsRef<Path>]) -> io::Result<()> {
    let mut is_mounted = false;
    for device in devices {
        drop_buffers(&File::open(device)?)?;
        let exclusive = File::options().read(true).custom_flags(libc::O_EXCL).open(device);
        is_mounted |= exclusive.is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy);
    }
    if is_mounted {
        // The first pass frees inodes that kept blocks in use, and the second those blocks.
        for _ in 0..2 {
            fs::write("/proc/sys/vm/drop_caches", "3")?;
        }
    }
    Ok(())
}

/// Calls [`forget_contents`] for every public unit that is attached here. Returns a report for the user.
pub fn flush_public_units() -> io::Result<String> {
    let is_attached =
        |path: &PathBuf| path.metadata().is_ok_and(|file| file.file_type().is_block_device());
    let devices: Vec<PathBuf> =
        (0..64).map(|number| format!("/dev/ndp{number}").into()).filter(is_attached).collect();
    forget_contents(&devices).map_err(|error| {
        io::Error::other(format!("cannot flush the public units ({error}): run it as root"))
    })?;
    let names: Vec<_> = devices.iter().map(|device| device.to_string_lossy()).collect();
    Ok(if names.is_empty() {
        "no public unit is attached here, so there is nothing to flush".into()
    } else {
        format!("flushed {}", names.join(", "))
    })
}
