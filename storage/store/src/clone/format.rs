//! A clone's file: a header, a log, a map, and then each block at its own offset. docs/reference/stored-files.md has the layout.

use std::ops::Range;

pub const BLOCK: u64 = 4096;
const MAGIC: &[u8; 8] = b"nd clone";
const FORMAT: u32 = 1;
pub const HEADER_SIZE: usize = 36;
/// In a sector of its own, so that writing it never puts the header at risk.
pub const FLUSH_COUNT_AT: u64 = 512;
pub const LOG: Range<u64> = BLOCK..BLOCK + (256 << 10);
pub const ENTRY_SIZE: usize = 16;
pub const MAP_START: u64 = LOG.end;
/// The blocks that one 4 KiB page of the map stands for.
pub const PAGE_BLOCKS: u64 = BLOCK * 8;

/// Why a clone's file could not be opened. The caller adds the file's name and a remedy.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CloneError {
    /// The header has the wrong magic or checksum.
    #[error("it is not a clone, or its header is damaged")]
    Damaged,
    /// The header has this format number, which is higher than this release reads.
    #[error("a later release wrote it, in format {0}")]
    LaterFormat(u32),
    /// The header names another base, or another size.
    #[error("it is the clone of another image")]
    WrongBase,
    /// The file is shorter than its header says.
    #[error("it has been cut short")]
    Truncated,
    /// Reading or repairing the file failed.
    #[error("{}", .0.desc())]
    Disk(#[from] nd_base::Errno),
}

pub fn checksum(bytes: &[u8]) -> u32 {
    crc_fast::crc32_iscsi(bytes)
}

pub fn pages(size: u64) -> u64 {
    size.div_ceil(BLOCK).div_ceil(PAGE_BLOCKS)
}

pub fn data_start(size: u64) -> u64 {
    (MAP_START + pages(size) * BLOCK).next_multiple_of(1 << 20)
}

pub fn header(size: u64, base_id: u64) -> Vec<u8> {
    let format: [u8; 4] = FORMAT.to_le_bytes();
    let block: [u8; 4] = (BLOCK as u32).to_le_bytes();
    let fields =
        [&MAGIC[..], &format, &block, &size.to_le_bytes(), &base_id.to_le_bytes()].concat();
    [&fields[..], &checksum(&fields).to_le_bytes()].concat()
}

pub fn check_header(found: &[u8; HEADER_SIZE], size: u64, base_id: u64) -> Result<(), CloneError> {
    let word =
        |at: usize| u32::from_le_bytes([found[at], found[at + 1], found[at + 2], found[at + 3]]);
    if found.starts_with(MAGIC) && word(8) > FORMAT {
        Err(CloneError::LaterFormat(word(8)))
    } else if !found.starts_with(MAGIC) || word(32) != checksum(&found[..32]) {
        Err(CloneError::Damaged)
    } else if found[..] != header(size, base_id) {
        Err(CloneError::WrongBase)
    } else {
        Ok(())
    }
}

/// Says that each of `count` blocks is about to get contents with this checksum. All zeros is no entry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Entry {
    pub first: u64,
    pub count: u32,
    pub checksum: u32,
}

impl Entry {
    pub fn emit(self) -> [u8; ENTRY_SIZE] {
        (u128::from(self.first) | u128::from(self.count) << 64 | u128::from(self.checksum) << 96)
            .to_le_bytes()
    }

    pub fn parse(bytes: [u8; ENTRY_SIZE]) -> Self {
        let all = u128::from_le_bytes(bytes);
        Self { first: all as u64, count: (all >> 64) as u32, checksum: (all >> 96) as u32 }
    }

    pub fn blocks(self) -> Range<u64> {
        self.first..self.first.saturating_add(self.count.into())
    }
}
