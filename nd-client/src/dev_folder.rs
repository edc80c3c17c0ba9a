//! The folder in which attached units keep their control sockets and recovery records.
//!
//! It is under `/dev`, the one file system that stays the same from an initramfs to the real root.

use nd_base::UnitName;
use std::path::{Path, PathBuf};

pub(crate) const DEV: &str = "/dev";
/// Relative to [`DEV`].
pub(crate) const OUR_FOLDER: &str = "nd-client";

/// The path of the unit's file whose name ends in `kind`.
pub(crate) fn own_path(unit: UnitName, kind: &str) -> PathBuf {
    Path::new(DEV).join(own_name(unit, kind))
}

/// As [`own_path`], but relative to [`DEV`].
pub(crate) fn own_name(unit: UnitName, kind: &str) -> String {
    format!("{OUR_FOLDER}/{unit}.{kind}")
}
