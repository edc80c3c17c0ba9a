//! Debian has another `ndctl`, for NVDIMMs.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::{env, fs};

/// The first `ndctl` that is not this program, on the PATH or where Debian puts its own.
pub fn find() -> Option<PathBuf> {
    let identity = |path: &PathBuf| fs::metadata(path).ok().map(|file| (file.dev(), file.ino()));
    let ours = env::current_exe().ok().and_then(|this| identity(&this));
    let path = env::var_os("PATH").unwrap_or_default();
    let others =
        env::split_paths(&path).chain(["/usr/bin".into()]).map(|folder| folder.join("ndctl"));
    others.into_iter().find(|other| identity(other).is_some_and(|other| Some(other) != ours))
}
