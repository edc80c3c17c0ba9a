//! The operator's own files for TFTP, such as a Sun-3's boot program.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};

pub struct Folder(PathBuf);

impl Folder {
    pub fn new(path: &Path) -> Result<Self> {
        std::fs::read_dir(path).with_context(|| {
            format!("give --tftp-root a folder that the server can read, not {path:?}")
        })?;
        Ok(Self(path.into()))
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// None unless `name` leads to a regular file within the folder, after every link and `..`.
    pub fn find(&self, name: &str) -> Option<PathBuf> {
        let root: PathBuf = self.0.canonicalize().ok()?;
        let found: PathBuf = root.join(name.trim_start_matches('/')).canonicalize().ok()?;
        (found.starts_with(&root) && found.is_file()).then_some(found)
    }

    pub fn open(&self, name: &str) -> Option<io::Result<File>> {
        let path: PathBuf = self.find(name)?;
        // In case a link or a FIFO has just taken its place.
        let flags: i32 = libc::O_NOFOLLOW | libc::O_NONBLOCK;
        let opened = File::options().read(true).custom_flags(flags).open(path);
        Some(opened.and_then(|file| {
            if file.metadata()?.is_file() { Ok(file) } else { Err(ErrorKind::InvalidInput.into()) }
        }))
    }
}
