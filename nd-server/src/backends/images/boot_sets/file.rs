//! A boot set's file: opening it, checking it and writing it.

use crate::backends::images::catalog::Generation;
use crate::backends::images::folder::Folder;
use crate::backends::images::free_space::FreeSpace;
use nd_base::{Op, Request};
use nd_proto::boot_set::{BLOCK, CHUNK_BLOCKS, CHUNK_BYTES, Extent, HEADER_BYTES};
use nd_proto::boot_set::{Header, Index, padded};
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;
use store::{FileStore, Store};
use zstd::bulk::{Compressor, Decompressor};

/// The set is compressed once and sent to every machine, so a slow level pays.
const LEVEL: i32 = 17;

/// An open set.
#[derive(Debug)]
pub(super) struct BootSet {
    pub file: FileStore,
    pub header: Header,
    pub index: Index,
}

fn read(store: &dyn Store, bytes: Range<u64>) -> io::Result<Vec<u8>> {
    let mut data: Vec<u8> = vec![0; (bytes.end - bytes.start) as usize];
    store.perform(&Request::new(Op::Read, bytes.start, data.len() as u32), &mut data)?;
    Ok(data)
}

impl BootSet {
    /// None unless `generation` has one, whose index is sound.
    pub fn open(folder: &Folder, generation: &Generation) -> Option<Self> {
        let file: FileStore =
            FileStore::open(&folder.boot_set_path(generation.file), false).ok()?;
        let start: u64 = HEADER_BYTES as u64;
        let header: Header = Header::parse(&read(&file, 0..start).ok()?).ok()??;
        let index: Vec<u8> = read(&file, start..start + header.index_bytes() as u64).ok()?;
        let index: Index = Index::parse(&header, &index).ok()?;
        (header.image == generation.file.0).then_some(Self { file, header, index })
    }

    /// Whether every chunk matches its checksum. It reads the whole file.
    pub fn is_sound(&self) -> bool {
        let Ok(mut decompressor) = Decompressor::new() else { return false };
        self.index.chunks().all(|chunk| {
            let frame = read(&self.file, chunk.start as u64..chunk.end as u64);
            frame.and_then(|frame| decompressor.decompress(&frame, CHUNK_BYTES)).is_ok()
        })
    }
}

/// Makes the set of `generation` from `extents`, in place of any other. Returns the length of its file.
pub(super) fn write(
    folder: &Folder,
    free_space: &FreeSpace,
    generation: &Generation,
    extents: Vec<Extent>,
) -> io::Result<u64> {
    let draft = folder.0.join("boot.draft");
    let path = folder.boot_set_path(generation.file);
    let written: io::Result<u64> = write_draft(&draft, folder, free_space, generation, extents)
        .and_then(|length| fs::rename(&draft, &path).map(|()| length));
    if written.is_err() {
        let _ = fs::remove_file(&draft);
    }
    // The generation may have been removed meanwhile.
    if !folder.path(generation.file).exists() {
        let _ = fs::remove_file(&path);
    }
    written
}

fn write_draft(
    draft: &Path,
    folder: &Folder,
    free_space: &FreeSpace,
    generation: &Generation,
    extents: Vec<Extent>,
) -> io::Result<u64> {
    let image = folder.open_generation(generation)?;
    let file: File = File::create(draft)?;
    let mut index = Index::default();
    index.extents = extents;
    let blocks: Vec<u64> = index.blocks().collect();
    let mut compressor = Compressor::new(LEVEL)?;
    compressor.include_checksum(true)?;
    let mut end: usize = HEADER_BYTES + Index::bytes_for(index.extents.len(), blocks.len());
    for chunk in blocks.chunks(CHUNK_BLOCKS) {
        let mut plain: Vec<u8> = Vec::with_capacity(CHUNK_BYTES);
        for run in chunk.chunk_by(|block, next| block + 1 == *next) {
            plain.extend(read(&*image, run[0] * BLOCK..(run[0] + run.len() as u64) * BLOCK)?);
        }
        let mut frame: Vec<u8> = compressor.compress(&plain)?;
        index.chunk_lengths.push(frame.len() as u32);
        frame.resize(padded(frame.len()), 0);
        if !free_space.has_spare(frame.len() as u64) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        file.write_all_at(&frame, end as u64)?;
        end += frame.len();
    }
    file.write_all_at(&index.emit(nd_sys::random_u64() as u32, generation.file.0), 0)?;
    file.sync_all()?;
    Ok(end as u64)
}
