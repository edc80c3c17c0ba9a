//! A private, writable, copy-on-write view of a store that never changes.

mod format;
mod log;
mod map;
#[cfg(test)]
mod tests;

pub use format::CloneError;

use crate::counted::FlushCounter;
use crate::{Direct, Run, Store};
use format::{BLOCK, Entry, HEADER_SIZE, MAP_START, checksum};
use log::{Committer, Log};
use map::BlockSet;
use nd_base::{Errno, Op, Request};
use std::sync::{Arc, Mutex, MutexGuard};
use std::{io, ops::Range};

/// The most bytes that are written, and zeroed, under one addition to the log.
const WRITE_STEP: u64 = 1 << 20;
const ZERO_STEP: u64 = 256 << 20;
const ZEROS: [u8; BLOCK as usize] = [0; BLOCK as usize];

/// A copy-on-write layer. Blocks that have been written are read from its own file, and all others from its base.
#[derive(Debug)]
pub struct CloneStore {
    base: Arc<dyn Store>,
    file: Arc<dyn Store>,
    size: u64,
    data_start: u64,
    /// The blocks that are read from the file.
    written: BlockSet,
    /// Those of them that the map on the disk has. They are written as in a plain file.
    committed: BlockSet,
    log: Mutex<Log>,
    committer: Mutex<Committer>,
    /// Raised under the lock of the committer.
    counter: FlushCounter,
}

fn transfer(store: &dyn Store, op: Op, offset: u64, data: &mut [u8]) -> Result<(), Errno> {
    store.perform(&Request::new(op, offset, data.len() as u32), data)
}

fn blocks_of(bytes: &Range<u64>) -> Range<u64> {
    bytes.start / BLOCK..bytes.end.div_ceil(BLOCK)
}

impl CloneStore {
    /// What a new clone's file starts with, and its length. The rest of it is a hole. `base_id` names the base.
    pub fn blank(size: u64, base_id: u64) -> (Vec<u8>, u64) {
        (format::header(size, base_id), format::data_start(size) + size.next_multiple_of(BLOCK))
    }

    /// Opens the clone in `file` over `base`. It repairs what a crash left, so nobody else may have `file` open as a
    /// clone.
    pub fn open(
        base: Arc<dyn Store>,
        base_id: u64,
        file: Arc<dyn Store>,
    ) -> Result<Self, CloneError> {
        let size: u64 = base.size();
        let mut header = [0; HEADER_SIZE];
        if file.size() < HEADER_SIZE as u64 {
            return Err(CloneError::Truncated);
        }
        transfer(&*file, Op::Read, 0, &mut header)?;
        format::check_header(&header, size, base_id)?;
        if file.size() < Self::blank(size, base_id).1 {
            return Err(CloneError::Truncated);
        }
        let pages = format::pages(size);
        let written = BlockSet::new(pages);
        let committed = BlockSet::new(pages);
        let mut page: u64 = 0;
        let mut bytes = ZEROS;
        while page < pages {
            let run = file.run_at(MAP_START + page * BLOCK, (pages - page) * BLOCK);
            if run.is_hole && run.length >= BLOCK {
                page += run.length / BLOCK;
                continue;
            }
            transfer(&*file, Op::Read, MAP_START + page * BLOCK, &mut bytes)?;
            written.insert_page(page, &bytes);
            committed.insert_page(page, &bytes);
            page += 1;
        }
        let data_start = format::data_start(size);
        let counter: FlushCounter = FlushCounter::load(&*file, format::FLUSH_COUNT_AT)?;
        let log: Mutex<Log> = Mutex::default();
        let committer: Mutex<Committer> = Mutex::default();
        let clone =
            Self { base, file, size, data_start, written, committed, log, committer, counter };
        clone.recover()?;
        Ok(clone)
    }

    fn log(&self) -> MutexGuard<'_, Log> {
        nd_sys::lock(&self.log)
    }

    fn committer(&self) -> MutexGuard<'_, Committer> {
        nd_sys::lock(&self.committer)
    }

    fn transfer_own(&self, op: Op, offset: u64, data: &mut [u8]) -> Result<(), Errno> {
        transfer(&*self.file, op, self.data_start + offset, data)
    }

    /// The store that has the first of `bytes`, where it has it, and how many it has in a row.
    fn locate(&self, bytes: Range<u64>) -> (&dyn Store, u64, u64) {
        let (is_written, end) = self.written.run(blocks_of(&bytes));
        let length = bytes.end.min(end * BLOCK) - bytes.start;
        if is_written {
            (&*self.file, self.data_start + bytes.start, length)
        } else {
            (&*self.base, bytes.start, length)
        }
    }

    fn read(&self, mut offset: u64, mut data: &mut [u8]) -> Result<(), Errno> {
        while !data.is_empty() {
            let (store, at, length) = self.locate(offset..offset + data.len() as u64);
            let (piece, rest) = data.split_at_mut(length as usize);
            transfer(store, Op::Read, at, piece)?;
            offset += length;
            data = rest;
        }
        Ok(())
    }

    /// A discard zeroes too, or the base would show through.
    fn change(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        let is_write = request.op == Op::Write;
        let step: u64 = if is_write { WRITE_STEP } else { ZERO_STEP };
        let mut at: u64 = request.offset;
        while at < request.end() {
            let left: u64 = request.end() - at;
            let within: u64 = at % BLOCK;
            let is_whole = within == 0 && left >= BLOCK;
            let length =
                if is_whole { step.min(left / BLOCK * BLOCK) } else { left.min(BLOCK - within) };
            let from = (at - request.offset) as usize;
            let mut zeros = ZEROS;
            let piece = if is_write {
                data.get_mut(from..from + length as usize).ok_or(Errno::EINVAL)?
            } else {
                &mut zeros[..length.min(BLOCK) as usize]
            };
            let op = if is_write || !is_whole { Op::Write } else { Op::Zero };
            self.change_piece(
                Request { op, offset: at, length: length as u32, ..*request },
                piece,
            )?;
            at += length;
        }
        Ok(())
    }

    /// Whole blocks, or a write within one.
    fn change_piece(&self, piece: Request, data: &mut [u8]) -> Result<(), Errno> {
        let blocks = blocks_of(&(piece.offset..piece.end()));
        let in_place = Request { offset: self.data_start + piece.offset, ..piece };
        if self.committed.contains_all(blocks.clone()) {
            return self.file.perform(&in_place, data);
        }
        let count = (blocks.end - blocks.start) as u32;
        let entry_count: usize = if piece.op == Op::Write { count as usize } else { 1 };
        let mut log: MutexGuard<'_, Log> = self.log_with_room(entry_count, count.into())?;
        // Checked again under the lock, since filling in a committed block could undo a neighbouring write that took no lock.
        if self.committed.contains_all(blocks.clone()) {
            drop(log);
            return self.file.perform(&in_place, data);
        }
        let start: u64 = blocks.start * BLOCK;
        let mut filled = ZEROS;
        let data = if u64::from(piece.length) < BLOCK {
            self.read(start, &mut filled[..BLOCK.min(self.size - start) as usize])?;
            filled[(piece.offset - start) as usize..][..data.len()].copy_from_slice(data);
            &mut filled[..]
        } else {
            data
        };
        let entries: Vec<Entry> = match piece.op {
            Op::Write => (blocks.clone().zip(data.chunks(BLOCK as usize)))
                .map(|(first, block)| Entry { first, count: 1, checksum: checksum(block) })
                .collect(),
            _ => vec![Entry { first: blocks.start, count, checksum: checksum(&ZEROS) }],
        };
        let whole =
            Request { offset: self.data_start + start, length: count * BLOCK as u32, ..piece };
        let result =
            self.append_entries(&mut log, &entries).and_then(|()| self.file.perform(&whole, data));
        match result {
            Ok(()) => self.written.insert(blocks),
            Err(_) => log.has_void_entries = true,
        }
        result
    }
}

impl Store for CloneStore {
    fn size(&self) -> u64 {
        self.size
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        match request.op {
            Op::Flush => {
                let mut committer: MutexGuard<'_, Committer> = self.committer();
                self.counter.raise_with(&*self.file, || self.commit(&mut committer))
            }
            _ if request.end() > self.size => Err(Errno::EINVAL),
            Op::Read => self.read(request.offset, data),
            Op::Write | Op::Discard | Op::Zero => self.change(request, data),
        }
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        let bytes = Some(request.offset..request.end()).filter(|bytes| bytes.end <= self.size)?;
        let (store, offset, length) = match request.op {
            Op::Read if !bytes.is_empty() => self.locate(bytes),
            Op::Write if self.committed.contains_all(blocks_of(&bytes)) => {
                (&*self.file, self.data_start + bytes.start, request.length.into())
            }
            _ => return None,
        };
        store.direct(&Request { offset, ..*request }).filter(|_| length == request.length.into())
    }

    fn disk(&self, request: &Request) -> Option<&Arc<crate::Disk>> {
        let is_in_base: bool =
            request.op == Op::Read && !self.written.contains(request.offset / BLOCK);
        if is_in_base { self.base.disk(request) } else { self.file.disk(&Request::FLUSH) }
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        let (store, at, length) = self.locate(offset..offset + most);
        store.run_at(at, length)
    }

    fn serialises_writes(&self) -> bool {
        true
    }

    fn is_unchanged(&self, bytes: Range<u64>) -> bool {
        let blocks: Range<u64> = blocks_of(&bytes);
        bytes.end <= self.size && self.written.run(blocks.clone()) == (false, blocks.end)
    }

    fn flush_count(&self) -> Option<u64> {
        Some(self.counter.get())
    }

    /// Writers share it, since it remembers a failed sync for all of them.
    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
