//! Writing the "newc" archives that Linux unpacks at boot. The same entries always give the same bytes.

use std::collections::HashSet;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use libc::{S_IFCHR, S_IFDIR, S_IFLNK, S_IFREG};

/// An archive in which each entry follows its folders, and the first of a name wins.
pub struct Archive<W> {
    output: W,
    paths: HashSet<PathBuf>,
}

impl<W: Write> Archive<W> {
    pub fn new(output: W) -> Self {
        Self { output, paths: HashSet::new() }
    }

    pub fn folder(&mut self, path: impl AsRef<Path>) -> io::Result<()> {
        self.add(path.as_ref(), S_IFDIR | 0o755, (0, 0), &[])
    }

    pub fn file(
        &mut self,
        path: impl AsRef<Path>,
        permissions: u32,
        contents: &[u8],
    ) -> io::Result<()> {
        self.add(path.as_ref(), S_IFREG | permissions, (0, 0), contents)
    }

    pub fn symlink(&mut self, path: &str, target: &str) -> io::Result<()> {
        self.add(path.as_ref(), S_IFLNK | 0o777, (0, 0), target.as_bytes())
    }

    pub fn character_device(&mut self, path: &str, major: u32, minor: u32) -> io::Result<()> {
        self.add(path.as_ref(), S_IFCHR | 0o600, (major, minor), &[])
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.record(b"TRAILER!!!", 0, (0, 0), &[])?;
        self.output.flush()
    }

    fn add(
        &mut self,
        path: &Path,
        mode: u32,
        device: (u32, u32),
        contents: &[u8],
    ) -> io::Result<()> {
        let path = path.strip_prefix("/").unwrap_or(path);
        let Some(parent) = path.parent().filter(|_| !self.paths.contains(path)) else {
            return Ok(());
        };
        self.folder(parent)?;
        self.paths.insert(path.to_owned());
        self.record(path.as_os_str().as_bytes(), mode, device, contents)
    }

    fn record(
        &mut self,
        name: &[u8],
        mode: u32,
        (major, minor): (u32, u32),
        contents: &[u8],
    ) -> io::Result<()> {
        const HEADER_BYTES: usize = 110;
        let field = |value: usize| {
            u32::try_from(value).map_err(|_| io::Error::other("a file is over 4 GiB"))
        };
        let inode: u32 = field(self.paths.len())?;
        let size: u32 = field(contents.len())?;
        let name_size: u32 = field(name.len() + 1)?;
        let [owner, group, time, checksum] = [0; 4];
        let links: u32 = 1;
        self.output.write_all(b"070701")?;
        for value in
            [inode, mode, owner, group, links, time, size, 0, 0, major, minor, name_size, checksum]
        {
            write!(self.output, "{value:08x}")?;
        }
        let padding = |length: usize| &[0; 3][..length.next_multiple_of(4) - length];
        let parts =
            [name, &[0], padding(HEADER_BYTES + name.len() + 1), contents, padding(contents.len())];
        parts.iter().try_for_each(|part| self.output.write_all(part))
    }
}
