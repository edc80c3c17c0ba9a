//! The commands that use a unit themselves, with no block device.

pub mod bench;
pub mod list;
pub mod read;
pub mod write;

use crate::disk::Disk;
use anyhow::{Error, anyhow};
use nd_base::Errno;

/// Why a request failed, in the best words that there are.
fn explain(disk: &Disk, errno: Errno) -> Error {
    disk.fault().map_or_else(|| anyhow!("the server's disk says: {}", errno.desc()), Error::from)
}
