//! The library's folder: making, opening and removing its files.

use super::catalog::{Catalog, FileId, Generation, Overlay};
use nd_base::{Op, Request, SECTOR};
use std::fs::{self, DirBuilder, File};
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt};
use std::{path::PathBuf, sync::Arc};
use store::{CloneStore, FileStore, Store};

const COPY_STEP: u64 = 1 << 20;
/// Zeros are left as holes in pieces of this size.
const HOLE: usize = 4096;

#[derive(Debug)]
pub(super) struct Folder(pub PathBuf);

impl Folder {
    pub fn catalog_path(&self) -> PathBuf {
        self.0.join("catalog.json")
    }

    pub fn path(&self, file: FileId) -> PathBuf {
        self.0.join(format!("{:016x}.img", file.0))
    }

    /// Files with no catalog are an error: starting afresh would hand out clean clones in their place.
    pub fn load(&self) -> io::Result<Catalog> {
        let is_image =
            |entry: fs::DirEntry| entry.path().extension().is_some_and(|end| end == "img");
        match fs::read(self.catalog_path()) {
            Err(error)
                if error.kind() == ErrorKind::NotFound
                    && !fs::read_dir(&self.0).is_ok_and(|all| all.flatten().any(is_image)) =>
            {
                Ok(Catalog::new())
            }
            text => Catalog::parse(&text?),
        }
    }

    pub fn store(&self, catalog: &Catalog) -> io::Result<()> {
        if !self.0.exists() {
            DirBuilder::new().mode(0o700).create(&self.0)?;
            File::open(self.0.join(".."))?.sync_all()?;
        }
        nd_sys::replace_file(&self.catalog_path(), &serde_json::to_vec(catalog)?)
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
    ) -> io::Result<Arc<dyn Store>> {
        let path = self.path(overlay.file);
        if !overlay.is_made && !path.exists() {
            let (header, length) = match &base {
                Some((id, _)) => CloneStore::blank(overlay.bytes, id.0),
                None => (Vec::new(), overlay.bytes),
            };
            let draft = self.0.join("draft");
            let mut file = File::create(&draft)?;
            file.write_all(&header)?;
            file.set_len(length)?;
            file.sync_all()?;
            // The catalog's next sync of this folder covers the name.
            fs::rename(draft, &path)?;
        }
        let file = Arc::new(FileStore::open(&path, true)?);
        match base {
            Some((id, base)) => {
                Ok(Arc::new(CloneStore::open(base, id.0, file).map_err(io::Error::other)?))
            }
            None => Ok(file),
        }
    }

    /// Makes a durable, sparse copy, padded to whole sectors. Returns its size.
    pub fn copy_in(&self, source: &dyn Store, file: FileId) -> io::Result<u64> {
        let copy =
            File::options().write(true).create_new(true).mode(0o400).open(self.path(file))?;
        let (mut at, mut buffer) = (0, vec![0; COPY_STEP as usize]);
        while at < source.size() {
            let run = source.run_at(at, source.size() - at);
            let end = at + run.length;
            for start in (at..end).step_by(buffer.len()).filter(|_| !run.is_hole) {
                let data = &mut buffer[..COPY_STEP.min(end - start) as usize];
                source.perform(&Request::new(Op::Read, start, data.len() as u32), data)?;
                write_sparsely(&copy, start, data)?;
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

fn write_sparsely(file: &File, offset: u64, data: &[u8]) -> io::Result<()> {
    let is_zero: Vec<bool> =
        data.chunks(HOLE).map(|piece| *piece == [0; HOLE][..piece.len()]).collect();
    let mut from = 0;
    for run in is_zero.chunk_by(|one, next| one == next) {
        let to = data.len().min(from + run.len() * HOLE);
        if !run[0] {
            file.write_all_at(&data[from..to], offset + from as u64)?;
        }
        from = to;
    }
    Ok(())
}
