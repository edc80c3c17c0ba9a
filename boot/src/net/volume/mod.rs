//! The kernel, the initramfs and the options in an image's ext2, ext3 or ext4 file system.
//!
//! The image may be damaged. The parser believes the sizes that it finds, and an allocation that fails cannot be
//! caught, so they are checked here first. It has a budget of bytes to read, and its panics become errors.

use std::cell::Cell;
use std::io::{self, Read};
use std::{error::Error, rc::Rc, sync::Arc};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ext4_view::{Ext4, Ext4Error, Ext4Read};

use super::Image;

const MAX_FILE_BYTES: u64 = 2 << 30;
const MAX_FOLDER_BYTES: u64 = 16 << 20;
const MAX_LINK_BYTES: u64 = 4096;
const MAX_LINKS: usize = 16;
const MAX_GROUPS: u64 = 1 << 20;
/// Bytes that may be read besides the files' own. It leaves room for a journal.
const READ_BUDGET: u64 = 1 << 30;

/// Bits of the superblock's incompatible features, by their names in mke2fs.
const UNREADABLE_FEATURES: [(u64, &str); 6] = [
    (0x10, "meta_bg"),
    (0x100, "mmp"),
    (0x400, "ea_inode"),
    (0x4000, "large_dir"),
    (0x8000, "inline_data"),
    (0x20000, "casefold"),
];

pub struct Volume {
    fs: Ext4,
    budget: Rc<Cell<u64>>,
}

pub struct File {
    file: ext4_view::File,
    pub size: u64,
    /// With no links.
    pub path: String,
}

impl Volume {
    pub fn open(image: Arc<dyn Image>) -> Result<Self> {
        check_superblock(&*image)?;
        let budget = Rc::new(Cell::new(READ_BUDGET));
        let reader = Box::new(BudgetedReader { image, budget: budget.clone() });
        let fs = catching_panics(|| Ok(Ext4::load(reader)?)).context("cannot read the image")?;
        Ok(Self { fs, budget })
    }

    /// `/NAME`, or `/boot/NAME`, or the highest version of `/boot/NAME-*`.
    pub fn boot_file(&self, name: &str) -> Result<File> {
        let found = catching_panics(|| {
            for path in [format!("/{name}"), format!("/boot/{name}")] {
                if let Some(file) = self.file(&path)? {
                    return Ok(Some(file));
                }
            }
            self.newest(name)?.map_or(Ok(None), |path| self.file(&path))
        });
        found.with_context(|| format!("cannot read the image's {name}"))?.with_context(|| {
            format!("the image has no /{name}, /boot/{name} or /boot/{name}-VERSION")
        })
    }

    pub fn has(&self, path: &str) -> bool {
        catching_panics(|| self.resolve(path)).is_ok_and(|found| found.is_some())
    }

    /// The first line of `/etc/nd/cmdline`, or nothing.
    pub fn options(&self) -> Result<String> {
        let mut text = Vec::new();
        catching_panics(|| match self.file("/etc/nd/cmdline")? {
            Some(file) => Ok(file.take(4096).read_to_end(&mut text)?),
            None => Ok(0),
        })
        .context("cannot read the image's /etc/nd/cmdline")?;
        Ok(String::from_utf8_lossy(&text).lines().next().unwrap_or_default().to_owned())
    }

    fn newest(&self, name: &str) -> Result<Option<String>> {
        let Some(folder) = self.resolve("/boot")? else { return Ok(None) };
        let mut versions = Vec::new();
        for entry in self.fs.read_dir(folder.as_str())? {
            let entry = entry?;
            let version =
                entry.file_name().as_str().ok().and_then(|found| found.strip_prefix(name));
            let is_leftover = |version: &str| {
                [".dpkg-", ".old", ".bak", ".new"].iter().any(|end| version.contains(end))
            };
            versions.extend(
                version.filter(|v| v.starts_with('-') && !is_leftover(v)).map(str::to_owned),
            );
        }
        let newest = versions.into_iter().max_by_key(|version| (numbers(version), version.clone()));
        Ok(newest.map(|version| format!("/boot/{name}{version}")))
    }

    fn file(&self, path: &str) -> Result<Option<File>> {
        let Some(path) = self.resolve(path)? else { return Ok(None) };
        let file = self.fs.open(path.as_str())?;
        let size = file.metadata().len();
        ensure!(size <= MAX_FILE_BYTES, "{path:?} is larger than 2 GiB");
        // The parser reads ahead, so a scattered file costs many times its size.
        self.budget.set(self.budget.get() + 64 * size);
        Ok(Some(File { file, size, path }))
    }

    /// The path without links, or None if nothing is there. A link cannot leave the image.
    fn resolve(&self, path: &str) -> Result<Option<String>> {
        let parts = |path: &str| path.rsplit('/').map(str::to_owned).collect::<Vec<_>>();
        // The components that are still to be looked up, last first, and those that have been.
        let mut ahead: Vec<String> = parts(path);
        let mut behind: Vec<String> = Vec::new();
        let mut links: usize = 0;
        loop {
            let here = format!("/{}", behind.join("/"));
            let metadata = match self.fs.symlink_metadata(here.as_str()) {
                Err(Ext4Error::NotFound | Ext4Error::NotADirectory) => return Ok(None),
                other => other?,
            };
            ensure!(
                !metadata.is_dir() || metadata.len() <= MAX_FOLDER_BYTES,
                "{here:?} is too large"
            );
            if metadata.is_symlink() {
                links += 1;
                ensure!(links <= MAX_LINKS, "{path:?} goes through too many links");
                ensure!(metadata.len() <= MAX_LINK_BYTES, "the link {here:?} is too long");
                let target = self.fs.read_link(here.as_str())?;
                let target = target.to_str()?;
                if target.starts_with('/') {
                    behind.clear();
                } else {
                    behind.pop();
                }
                ahead.extend(parts(target));
                continue;
            }
            match ahead.pop().as_deref() {
                None => return Ok(Some(here)),
                Some("" | ".") => {}
                Some("..") => {
                    behind.pop();
                }
                Some(name) => behind.push(name.to_owned()),
            }
        }
    }
}

impl Read for File {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        catching_panics(|| Ok(self.file.read_bytes(buffer)?))
            .map_err(|error| io::Error::other(format!("cannot read the image: {error:#}")))
    }
}

fn numbers(version: &str) -> Vec<u64> {
    version.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok()).collect()
}

fn catching_panics<T>(work: impl FnOnce() -> Result<T>) -> Result<T> {
    nd_sys::catch_panic(work).unwrap_or_else(|| Err(anyhow!("it is damaged")))
}

fn check_superblock(image: &dyn Image) -> Result<()> {
    let mut block = [0; 1024];
    if image.size() >= 2048 {
        image.read_at(1024, &mut block).context("cannot read the image")?;
    }
    if block[0x38..0x3a] != [0x53, 0xef] {
        bail!("the image is not a bare ext2, ext3 or ext4 file system");
    }
    let field = |at: usize| u64::from(u32::from_le_bytes(block.as_chunks().0[at / 4]));
    for (bit, feature) in UNREADABLE_FEATURES {
        ensure!(
            field(0x60) & bit == 0,
            "the image's file system has the feature {feature}, which the server cannot read: make it again with `mke2fs -O ^{feature}`, or with `ndctl image build --from`"
        );
    }
    let blocks: u64 = field(0x04) | field(0x150) << 32;
    let block_shift: u64 = field(0x18);
    let blocks_per_group: u64 = field(0x20);
    ensure!(
        block_shift <= 6 && blocks.checked_div(blocks_per_group).is_some_and(|n| n <= MAX_GROUPS),
        "the image's superblock is damaged: repair it with e2fsck, and publish it again"
    );
    ensure!(
        blocks <= image.size() >> (10 + block_shift),
        "the image is shorter than its file system: publish a whole copy of it"
    );
    Ok(())
}

struct BudgetedReader {
    image: Arc<dyn Image>,
    budget: Rc<Cell<u64>>,
}

impl Ext4Read for BudgetedReader {
    fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<(), Box<dyn Error + Send + Sync>> {
        let length = buffer.len() as u64;
        self.budget.set(self.budget.get().checked_sub(length).ok_or("its structures never end")?);
        if offset.saturating_add(length) > self.image.size() {
            return Err("it points beyond its own end".into());
        }
        Ok(self.image.read_at(offset, buffer)?)
    }
}

#[cfg(test)]
mod tests;
