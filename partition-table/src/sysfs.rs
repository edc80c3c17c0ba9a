//! Reading the kernel's text files in `/sys` and `/proc`.

use crate::read_text;
use nix::sys::stat::{major, makedev, minor};
use std::fs::File;
use std::path::{Path, PathBuf};

/// The text of a system file. Empty if the machine has no such file.
pub(crate) fn system_text(path: impl AsRef<Path>) -> String {
    File::open(path).ok().and_then(|file| read_text(file).ok()).unwrap_or_default()
}

/// The folder that describes the block device with this number.
pub(crate) fn sysfs(number: u64) -> PathBuf {
    format!("/sys/dev/block/{}:{}", major(number), minor(number)).into()
}

/// Reads a device number such as `8:1`.
pub(crate) fn parse_number(text: &str) -> Option<u64> {
    let (major, minor) = text.trim().split_once(':')?;
    Some(makedev(major.parse().ok()?, minor.parse().ok()?))
}
