//! How a block becomes the clone's own, so that a crash at any step leaves it old or new.
//!
//! The map may say that a block is written only once its data is durable. Until the next commit, each write to the
//! block is preceded by a log entry with its checksum. After a crash the block counts as written if what it holds
//! matches an entry. So a write needs no sync, and still outlives the process.
//!
//! The order of the entries does not matter, so the log is a ring, and writes go on while a commit waits for the disk.

use super::format::{BLOCK, ENTRY_SIZE, Entry, LOG, MAP_START, PAGE_BLOCKS, checksum};
use super::{CloneStore, transfer};
use nd_base::{Errno, Op, Request};
use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::MutexGuard;

const LOG_SIZE: u64 = LOG.end - LOG.start;
/// Bounds what recovery has to read, to 1 GiB.
const MOST_BLOCKS: u64 = 1 << 18;

type Page = [u8; BLOCK as usize];

/// Whoever holds it may change blocks that are not committed.
#[derive(Debug, Default)]
pub struct Log {
    /// The bytes of the log that hold entries, counting on through each lap.
    pub used: Range<u64>,
    /// How many blocks the entries name.
    blocks: u64,
    /// The pages of the map that the next commit must write. The file has room for each.
    stale_pages: BTreeSet<u64>,
    /// Some entry stands for a write that did not happen, and must not seem to have happened later.
    pub has_void_entries: bool,
}

/// Whoever holds it may commit. It is locked before the [`Log`].
#[derive(Debug, Default)]
pub struct Committer {
    /// After a failed sync the cache no longer shows what the disk holds, so nothing more can be committed.
    failure: Option<Errno>,
}

/// What one commit makes durable.
struct Batch {
    used: Range<u64>,
    blocks: u64,
    pages: Vec<(u64, Page)>,
}

impl Log {
    fn has_room(&self, entries: usize, blocks: u64) -> bool {
        let bytes: u64 = self.used.end - self.used.start + (entries * ENTRY_SIZE) as u64;
        bytes <= LOG_SIZE && self.blocks + blocks <= MOST_BLOCKS
    }
}

impl CloneStore {
    fn sync(&self, committer: &mut Committer) -> Result<(), Errno> {
        if committer.failure.is_none() {
            committer.failure = self.file.perform(&Request::FLUSH, &mut []).err();
        }
        match committer.failure {
            Some(errno) => Err(errno),
            None => Ok(()),
        }
    }

    fn store_page(&self, page: u64, mut bytes: Page) -> Result<(), Errno> {
        transfer(&*self.file, Op::Write, MAP_START + page * BLOCK, &mut bytes)
    }

    /// `position` counts on through each lap.
    fn store_in_log(&self, position: u64, bytes: &mut [u8]) -> Result<(), Errno> {
        let start: u64 = position % LOG_SIZE;
        let (head, tail) = bytes.split_at_mut(bytes.len().min((LOG_SIZE - start) as usize));
        transfer(&*self.file, Op::Write, LOG.start + start, head)?;
        if tail.is_empty() { Ok(()) } else { transfer(&*self.file, Op::Write, LOG.start, tail) }
    }

    /// The log, once it has room for so many entries that name so many blocks. They must fit an empty log.
    pub(super) fn log_with_room(
        &self,
        entries: usize,
        blocks: u64,
    ) -> Result<MutexGuard<'_, Log>, Errno> {
        loop {
            let log: MutexGuard<'_, Log> = self.log();
            if log.has_room(entries, blocks) {
                return Ok(log);
            }
            drop(log);
            let mut committer: MutexGuard<'_, Committer> = self.committer();
            // The commit that held the lock may have made room.
            let is_full: bool = !self.log().has_room(entries, blocks);
            if is_full {
                self.commit(&mut committer)?;
            }
        }
    }

    /// The log must have room. It takes the room in the file that the commit will need, so that a full disk fails this
    /// write and not a later flush.
    pub(super) fn append_entries(&self, log: &mut Log, entries: &[Entry]) -> Result<(), Errno> {
        let mut bytes: Vec<u8> = entries.iter().flat_map(|entry| entry.emit()).collect();
        for entry in entries {
            for page in entry.first / PAGE_BLOCKS..entry.blocks().end.div_ceil(PAGE_BLOCKS) {
                if !self.committed.has_page(page) && !log.stale_pages.contains(&page) {
                    self.store_page(page, [0; BLOCK as usize])?;
                }
                log.stale_pages.insert(page);
            }
        }
        self.store_in_log(log.used.end, &mut bytes)?;
        log.used.end += bytes.len() as u64;
        log.blocks += entries.iter().map(|entry| u64::from(entry.count)).sum::<u64>();
        Ok(())
    }

    /// Makes durable every change that has ended, and takes their entries out of the log.
    pub(super) fn commit(&self, committer: &mut Committer) -> Result<(), Errno> {
        let mut log: MutexGuard<'_, Log> = self.log();
        let pages = log.stale_pages.iter().map(|page| (*page, self.written.page(*page)));
        let batch = Batch { used: log.used.clone(), blocks: log.blocks, pages: pages.collect() };
        if log.has_void_entries {
            // Nobody knows where those are, so the log stays locked until all of it is durably empty.
            self.store_map(&batch, committer)?;
            self.mark_committed(&batch, &mut log);
            self.file.perform(&Request::new(Op::Zero, LOG.start, LOG_SIZE as u32), &mut [])?;
            self.sync(committer)?;
            *log = Log::default();
            return Ok(());
        }
        drop(log);
        if batch.used.is_empty() {
            return self.sync(committer);
        }
        self.store_map(&batch, committer)?;
        let mut log: MutexGuard<'_, Log> = self.log();
        self.mark_committed(&batch, &mut log);
        let length: usize = (batch.used.end - batch.used.start) as usize;
        self.store_in_log(batch.used.start, &mut vec![0; length])?;
        log.used.start = batch.used.end;
        log.blocks -= batch.blocks;
        if log.used.is_empty() {
            // A light load then keeps to the log's first block.
            log.used = 0..0;
        }
        Ok(())
    }

    fn store_map(&self, batch: &Batch, committer: &mut Committer) -> Result<(), Errno> {
        self.sync(committer)?;
        for (page, bytes) in &batch.pages {
            self.store_page(*page, *bytes)?;
        }
        self.sync(committer)
    }

    fn mark_committed(&self, batch: &Batch, log: &mut Log) {
        for (page, bytes) in &batch.pages {
            self.committed.insert_page(*page, bytes);
            if self.written.page(*page) == *bytes {
                log.stale_pages.remove(page);
            }
        }
    }

    /// Takes in the blocks that were written after the last commit.
    pub(super) fn recover(&self) -> Result<(), Errno> {
        let mut bytes = vec![0; LOG_SIZE as usize];
        transfer(&*self.file, Op::Read, LOG.start, &mut bytes)?;
        if bytes.iter().all(|byte| *byte == 0) {
            return Ok(());
        }
        let mut committer: MutexGuard<'_, Committer> = self.committer();
        self.sync(&mut committer)?;
        self.file.forget_cache();
        let mut log = Log { used: 0..LOG_SIZE, has_void_entries: true, ..Log::default() };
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
        *self.log() = log;
        // On a full disk the clone can still be read. The next change tries again.
        let _ = self.commit(&mut committer);
        Ok(())
    }
}
