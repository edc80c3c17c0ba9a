//! The image store's folder: the paths of its files, and reading and replacing the catalog.

use super::catalog::{Catalog, FileId};
use nd_base::SECTOR;
use nd_sys::reserve::with_reserve;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::{path::PathBuf, time::SystemTime};

/// Tells one catalog file from every other, copies included. Device numbers change with a mount, so it has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Fingerprint {
    inode: u64,
    bytes: u64,
    born: Option<SystemTime>,
    modified: Option<SystemTime>,
}

impl Fingerprint {
    fn of(file: &fs::Metadata) -> Self {
        Self {
            inode: file.ino(),
            bytes: file.len(),
            born: file.created().ok(),
            modified: file.modified().ok(),
        }
    }
}

#[derive(Clone, Debug)]
pub(super) struct Folder(pub PathBuf);

impl Folder {
    pub fn catalog_path(&self) -> PathBuf {
        self.0.join("catalog.json")
    }

    pub fn path(&self, file: FileId) -> PathBuf {
        self.0.join(format!("{:016x}.img", file.0))
    }

    pub fn boot_set_path(&self, generation: FileId) -> PathBuf {
        self.path(generation).with_extension("boot")
    }

    /// `None` where there is no catalog.
    pub fn fingerprint(&self) -> Option<Fingerprint> {
        fs::metadata(self.catalog_path()).ok().as_ref().map(Fingerprint::of)
    }

    /// `None` for a folder with no images. Files with no catalog are an error: starting afresh would hand out clean
    /// clones in their place.
    pub fn load(&self) -> io::Result<Option<(Catalog, Fingerprint)>> {
        let is_image =
            |entry: fs::DirEntry| entry.path().extension().is_some_and(|end| end == "img");
        let mut file: File = match File::open(self.catalog_path()) {
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && !fs::read_dir(&self.0).is_ok_and(|all| all.flatten().any(is_image)) =>
            {
                return Ok(None);
            }
            file => file?,
        };
        let mut text: Vec<u8> = Vec::new();
        file.read_to_end(&mut text)?;
        Ok(Some((Catalog::parse(&text)?, Fingerprint::of(&file.metadata()?))))
    }

    /// Replaces the catalog that `fingerprint` names, and no other. Even if it fails, `fingerprint` follows what it has written.
    pub fn store(
        &self,
        catalog: &Catalog,
        fingerprint: &mut Option<Fingerprint>,
    ) -> io::Result<()> {
        if fingerprint.is_none() && !self.0.exists() {
            nd_sys::check_guarded_folder()?;
            with_reserve(&self.0, 0, || DirBuilder::new().mode(0o700).create(&self.0))?;
            File::open(self.0.join(".."))?.sync_all()?;
        }
        let text: Vec<u8> = serde_json::to_vec(catalog)?;
        let is_ours = |found: Option<fs::Metadata>| {
            if found.as_ref().map(Fingerprint::of) == *fingerprint {
                Ok(())
            } else {
                Err(io::Error::other("another catalog has taken its place"))
            }
        };
        let result = nd_sys::replace_file_if(&self.catalog_path(), &text, is_ours);
        match &result {
            Ok(written) => *fingerprint = Some(Fingerprint::of(written)),
            // The failure may have come after the rename.
            Err(_) if fs::read(self.catalog_path()).is_ok_and(|found| found == text) => {
                *fingerprint = self.fingerprint();
            }
            Err(_) => {}
        }
        result.map(drop)
    }

    pub fn used_bytes(&self, file: FileId) -> u64 {
        fs::metadata(self.path(file)).map_or(0, |file| file.blocks() * SECTOR)
    }

    /// Returns whether it is gone. A generation's boot set goes with it.
    pub fn remove(&self, file: FileId) -> bool {
        let remove = |path: PathBuf| {
            fs::remove_file(path)
                .map_or_else(|error| error.kind() == ErrorKind::NotFound, |()| true)
        };
        remove(self.path(file)) && remove(self.boot_set_path(file))
    }
}
