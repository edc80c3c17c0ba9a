//! The commands that use a unit themselves, with no block device.

pub mod bench;
pub mod list;
pub mod read;
pub mod write;

use crate::disk::Disk;
use anyhow::{Error, anyhow};
use nd_base::Errno;

/// Why a request failed: the disk's fault if it has stopped, and otherwise the server's error.
fn explain(disk: &Disk, errno: Errno) -> Error {
    disk.fault().map_or_else(
        || anyhow!("the server's disk says: {}. See the server's log", errno.desc()),
        Error::from,
    )
}
