//! Making and opening the files of generations, clones and swap.

use super::catalog::{FileId, Generation, Overlay};
use super::folder::Folder;
use super::free_space::FreeSpace;
use super::quota::{Bounded, Quota};
use nd_base::{Op, Request, SECTOR};
use nd_sys::reserve::with_reserve;
use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::Arc;
use store::{CloneStore, CountedStore, FileStore, Store};

const COPY_STEP: u64 = 1 << 20;
/// Zeros are left as holes in pieces of this size.
const HOLE: usize = 4096;

impl Folder {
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
    pub fn copy_in(
        &self,
        source: &dyn Store,
        file: FileId,
        free_space: &FreeSpace,
    ) -> io::Result<u64> {
        let copy =
            File::options().write(true).create_new(true).mode(0o400).open(self.path(file))?;
        let mut buffer: Vec<u8> = vec![0; COPY_STEP as usize];
        let mut at: u64 = 0;
        while at < source.size() {
            let run = source.run_at(at, source.size() - at);
            let end = at + run.length;
            for start in (at..end).step_by(buffer.len()).filter(|_| !run.is_hole) {
                let data = &mut buffer[..COPY_STEP.min(end - start) as usize];
                source.perform(&Request::new(Op::Read, start, data.len() as u32), data)?;
                write_sparsely(&copy, start, data, free_space)?;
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

fn write_sparsely(file: &File, offset: u64, data: &[u8], free_space: &FreeSpace) -> io::Result<()> {
    let is_zero: Vec<bool> =
        data.chunks(HOLE).map(|piece| *piece == [0; HOLE][..piece.len()]).collect();
    let mut from = 0;
    for run in is_zero.chunk_by(|one, next| one == next) {
        let to = data.len().min(from + run.len() * HOLE);
        if !run[0] {
            free_space.claim_for_generation((to - from) as u64)?;
            file.write_all_at(&data[from..to], offset + from as u64)?;
        }
        from = to;
    }
    Ok(())
}
