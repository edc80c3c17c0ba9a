//! A private root for `nd-client`, in an initramfs of initramfs-tools.
//!
//! That initramfs moves `/dev`, `/proc` and `/sys` away and deletes its own files, but leaves other file systems alone.
//! The daemon needs all three to replace itself and to flush public units, and must open nothing on the disk it serves.

use std::fs;
use std::io;
use std::os::unix::fs::symlink;
use std::path::Path;

use anyhow::{Context, Result};
use nix::mount::{MsFlags, mount};

/// Where the hook has put `nd-client` and its libraries, laid out as a root. Installed hooks have this name in them.
pub const FILES: &str = "/usr/lib/nd/shelter";
/// At the top, since a folder that held it could not be deleted.
const ROOT: &str = "/nd";
const NONE: Option<&str> = None;

/// Makes the private root, and returns its path.
pub fn build() -> Result<&'static str> {
    let build = || -> Result<()> {
        fs::create_dir_all(ROOT)?;
        // Unlike a tmpfs, it is never swapped out.
        mount(Some("nd"), ROOT, Some("ramfs"), MsFlags::empty(), Some("mode=700"))?;
        copy_contents(FILES.as_ref(), ROOT.as_ref())?;
        for folder in ["/dev", "/proc", "/sys"] {
            let inside = format!("{ROOT}{folder}");
            fs::create_dir_all(&inside)?;
            mount(Some(folder), inside.as_str(), NONE, MsFlags::MS_BIND, NONE)?;
        }
        Ok(())
    };
    build().map(|()| ROOT).context(
        "cannot make a private root for nd-client; rebuild the initramfs with update-initramfs",
    )
}

fn copy_contents(from: &Path, to: &Path) -> io::Result<()> {
    for entry in fs::read_dir(from)? {
        let entry = entry?;
        let source = entry.path();
        let target = to.join(entry.file_name());
        let kind: fs::FileType = entry.file_type()?;
        if kind.is_dir() {
            fs::create_dir(&target)?;
            copy_contents(&source, &target)?;
        } else if kind.is_symlink() {
            symlink(fs::read_link(source)?, target)?;
        } else {
            fs::copy(source, target)?;
        }
    }
    Ok(())
}
