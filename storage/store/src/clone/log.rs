//! How a block becomes the clone's own, so that a crash at any step leaves it old or new.
//!
//! The map may say that a block is written only once its data is durable. Until the next commit, each write to the
//! block is preceded by a log entry with its checksum. After a crash the block counts as written if what it holds
//! matches an entry. So a write needs no sync, and still outlives the process.

use super::format::{BLOCK, ENTRY_SIZE, Entry, LOG, MAP_START, PAGE_BLOCKS, checksum};
use super::{CloneStore, transfer};
use nd_base::{Errno, Op, Request};
use std::collections::BTreeSet;

const LOG_SIZE: usize = (LOG.end - LOG.start) as usize;
/// Bounds what recovery has to read, to 1 GiB.
const MOST_BLOCKS: u64 = 1 << 18;

/// Whoever holds it may change blocks that are not committed.
#[derive(Debug, Default)]
pub struct Log {
    /// The bytes of the log that hold entries.
    used: usize,
    /// How many blocks the entries name.
    blocks: u64,
    /// The pages of the map that the next commit must write. The file has room for each.
    stale_pages: BTreeSet<u64>,
    /// Some entry stands for a write that did not happen, and must not seem to have happened later.
    pub has_void_entries: bool,
    /// After a failed sync the cache no longer shows what the disk holds, so nothing more can be committed.
    failure: Option<Errno>,
}

impl CloneStore {
    fn sync(&self, log: &mut Log) -> Result<(), Errno> {
        if log.failure.is_none() {
            log.failure = self.file.perform(&Request::FLUSH, &mut []).err();
        }
        match log.failure {
            Some(errno) => Err(errno),
            None => Ok(()),
        }
    }

    fn store_page(&self, page: u64, mut bytes: [u8; BLOCK as usize]) -> Result<(), Errno> {
        transfer(&*self.file, Op::Write, MAP_START + page * BLOCK, &mut bytes)
    }

    pub(super) fn make_room(
        &self,
        log: &mut Log,
        entries: usize,
        blocks: u64,
    ) -> Result<(), Errno> {
        let is_full =
            log.used + entries * ENTRY_SIZE > LOG_SIZE || log.blocks + blocks > MOST_BLOCKS;
        if is_full { self.commit(log) } else { Ok(()) }
    }

    /// The entries must fit an empty log. It takes the room that the commit will need, so that a full disk fails
    /// this write and not a later flush.
    pub(super) fn append_entries(&self, log: &mut Log, entries: &[Entry]) -> Result<(), Errno> {
        let blocks: u64 = entries.iter().map(|entry| u64::from(entry.count)).sum();
        let mut bytes: Vec<u8> = entries.iter().flat_map(|entry| entry.emit()).collect();
        self.make_room(log, entries.len(), blocks)?;
        for entry in entries {
            for page in entry.first / PAGE_BLOCKS..entry.blocks().end.div_ceil(PAGE_BLOCKS) {
                if !self.committed.has_page(page) && !log.stale_pages.contains(&page) {
                    self.store_page(page, [0; BLOCK as usize])?;
                }
                log.stale_pages.insert(page);
            }
        }
        transfer(&*self.file, Op::Write, LOG.start + log.used as u64, &mut bytes)?;
        log.used += bytes.len();
        log.blocks += blocks;
        Ok(())
    }

    /// Makes everything durable, and empties the log.
    pub(super) fn commit(&self, log: &mut Log) -> Result<(), Errno> {
        self.sync(log)?;
        if log.used == 0 && !log.has_void_entries {
            return Ok(());
        }
        for &page in &log.stale_pages {
            self.store_page(page, self.written.page(page))?;
        }
        self.sync(log)?;
        for page in std::mem::take(&mut log.stale_pages) {
            self.committed.insert_page(page, &self.written.page(page));
        }
        if log.has_void_entries {
            self.file.perform(&Request::new(Op::Zero, LOG.start, LOG_SIZE as u32), &mut [])?;
            self.sync(log)?;
        } else {
            transfer(&*self.file, Op::Write, LOG.start, &mut vec![0; log.used])?;
        }
        *log = Log::default();
        Ok(())
    }

    /// Takes in the blocks that were written after the last commit.
    pub(super) fn recover(&self, log: &mut Log) -> Result<(), Errno> {
        let mut bytes = vec![0; LOG_SIZE];
        transfer(&*self.file, Op::Read, LOG.start, &mut bytes)?;
        if bytes.iter().all(|byte| *byte == 0) {
            return Ok(());
        }
        self.sync(log)?;
        self.file.forget_cache();
        let entries = bytes.as_chunks::<ENTRY_SIZE>().0.iter().map(|entry| Entry::parse(*entry));
        let end = self.size.div_ceil(BLOCK);
        let mut contents = [0; BLOCK as usize];
        for entry in entries.filter(|entry| u64::from(entry.count) <= MOST_BLOCKS) {
            for block in entry.blocks().take_while(|block| *block < end) {
                if !self.written.contains(block) {
                    self.transfer_own(Op::Read, block * BLOCK, &mut contents)?;
                    if checksum(&contents) == entry.checksum {
                        self.written.insert(block..block + 1);
                        log.stale_pages.insert(block / PAGE_BLOCKS);
                    }
                }
            }
        }
        log.used = LOG_SIZE;
        log.has_void_entries = true;
        // On a full disk the clone can still be read. The next change tries again.
        let _ = self.commit(log);
        Ok(())
    }
}
