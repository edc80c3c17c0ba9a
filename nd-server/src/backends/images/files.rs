//! The library's folder: making, opening and removing its files.

use super::catalog::{Catalog, FileId, Generation, Overlay};
use super::quota::{Bounded, Quota};
use super::room::Room;
use nd_base::{Op, Request, SECTOR};
use nd_sys::reserve::with_reserve;
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::{path::PathBuf, sync::Arc, time::SystemTime};
use store::{CloneStore, CountedStore, FileStore, Store};

const COPY_STEP: u64 = 1 << 20;
/// Zeros are left as holes in pieces of this size.
const HOLE: usize = 4096;

/// Tells one catalog file from every other, copies included. Device numbers change with a mount, so it has none.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FileStamp {
    inode: u64,
    bytes: u64,
    born: Option<SystemTime>,
    modified: Option<SystemTime>,
}

impl FileStamp {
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

    /// `None` where there is no catalog.
    pub fn stamp(&self) -> Option<FileStamp> {
        fs::metadata(self.catalog_path()).ok().as_ref().map(FileStamp::of)
    }

    /// `None` for a folder with no images. Files with no catalog are an error: starting afresh would hand out clean
    /// clones in their place.
    pub fn load(&self) -> io::Result<Option<(Catalog, FileStamp)>> {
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
        Ok(Some((Catalog::parse(&text)?, FileStamp::of(&file.metadata()?))))
    }

    /// Replaces the catalog that `stamp` names, and no other. Even if it fails, `stamp` follows what it has written.
    pub fn store(&self, catalog: &Catalog, stamp: &mut Option<FileStamp>) -> io::Result<()> {
        if stamp.is_none() && !self.0.exists() {
            nd_sys::check_guarded_folder()?;
            with_reserve(&self.0, 0, || DirBuilder::new().mode(0o700).create(&self.0))?;
            File::open(self.0.join(".."))?.sync_all()?;
        }
        let text: Vec<u8> = serde_json::to_vec(catalog)?;
        let is_ours =
            |found: Option<fs::Metadata>| match found.as_ref().map(FileStamp::of) == *stamp {
                true => Ok(()),
                false => Err(io::Error::other("another catalog has taken its place")),
            };
        let result = nd_sys::replace_file_if(&self.catalog_path(), &text, is_ours);
        match &result {
            Ok(written) => *stamp = Some(FileStamp::of(written)),
            // The failure may have come after the rename.
            Err(_) if fs::read(self.catalog_path()).is_ok_and(|found| found == text) => {
                *stamp = self.stamp();
            }
            Err(_) => {}
        }
        result.map(drop)
    }

    pub fn used_bytes(&self, file: FileId) -> u64 {
        fs::metadata(self.path(file)).map_or(0, |file| file.blocks() * SECTOR)
    }

    /// Returns whether it is gone.
    pub fn remove(&self, file: FileId) -> bool {
        fs::remove_file(self.path(file))
            .map_or_else(|error| error.kind() == ErrorKind::NotFound, |()| true)
    }

    pub fn open_generation(&self, generation: &Generation) -> io::Result<Arc<dyn Store>> {
        let store = FileStore::open(&self.path(generation.file), false)?;
        if store.size() != generation.bytes {
            return Err(io::Error::other("the generation's file has changed its size"));
        }
        Ok(Arc::new(store))
    }

    pub fn open_overlay(
        &self,
        overlay: &Overlay,
        base: Option<(FileId, Arc<dyn Store>)>,
        quota: &Arc<Quota>,
    ) -> io::Result<Arc<dyn Store>> {
        let path = self.path(overlay.file);
        let (header, length) = match &base {
            Some((id, _)) => CloneStore::blank(overlay.bytes, id.0),
            None => (Vec::new(), CountedStore::file_size(overlay.bytes)),
        };
        if !overlay.is_made && !path.exists() {
            let draft = self.0.join("draft");
            with_reserve(&path, header.len() as u64, || {
                let mut file = File::create(&draft)?;
                file.write_all(&header)?;
                file.set_len(length)?;
                file.sync_all()?;
                // The catalog's next sync of this folder covers the name.
                fs::rename(&draft, &path)
            })?;
        }
        if base.is_none() && fs::metadata(&path)?.len() == overlay.bytes {
            // Format 1's swap had no count of flushes at its end.
            File::options().write(true).open(&path)?.set_len(length)?;
        }
        let data_start: u64 = match base {
            Some(_) => length - overlay.bytes.next_multiple_of(HOLE as u64),
            None => 0,
        };
        let file = Arc::new(Bounded::new(FileStore::open(&path, true)?, data_start, quota.clone()));
        match base {
            Some((id, base)) => {
                Ok(Arc::new(CloneStore::open(base, id.0, file).map_err(io::Error::other)?))
            }
            None => Ok(Arc::new(CountedStore::open(file, overlay.bytes)?)),
        }
    }

    /// Makes a durable, sparse copy, padded to whole sectors. Returns its size.
    pub fn copy_in(&self, source: &dyn Store, file: FileId, room: &Room) -> io::Result<u64> {
        let copy =
            File::options().write(true).create_new(true).mode(0o400).open(self.path(file))?;
        let (mut at, mut buffer) = (0, vec![0; COPY_STEP as usize]);
        while at < source.size() {
            let run = source.run_at(at, source.size() - at);
            let end = at + run.length;
            for start in (at..end).step_by(buffer.len()).filter(|_| !run.is_hole) {
                let data = &mut buffer[..COPY_STEP.min(end - start) as usize];
                source.perform(&Request::new(Op::Read, start, data.len() as u32), data)?;
                write_sparsely(&copy, start, data, room)?;
            }
            at = end;
        }
        let size = source.size().next_multiple_of(SECTOR);
        copy.set_len(size)?;
        copy.sync_all()?;
        File::open(&self.0)?.sync_all()?;
        Ok(size)
    }
}

fn write_sparsely(file: &File, offset: u64, data: &[u8], room: &Room) -> io::Result<()> {
    let is_zero: Vec<bool> =
        data.chunks(HOLE).map(|piece| *piece == [0; HOLE][..piece.len()]).collect();
    let mut from = 0;
    for run in is_zero.chunk_by(|one, next| one == next) {
        let to = data.len().min(from + run.len() * HOLE);
        if !run[0] {
            room.claim_for_generation((to - from) as u64)?;
            file.write_all_at(&data[from..to], offset + from as u64)?;
        }
        from = to;
    }
    Ok(())
}
