//! A count of flushes that is kept in the file that it describes, so that an older copy of the file has a lower one.

use crate::{Direct, Run, Store};
use nd_base::{Errno, Op, Request};
use std::io;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

const BLOCK: u64 = 4096;

/// Eight little-endian bytes within one sector, which a power cut leaves old or new.
#[derive(Debug)]
pub(crate) struct FlushCounter {
    offset: u64,
    /// The highest count that is known to be on the disk. Only this is ever told, so no crash takes it back.
    durable: AtomicU64,
}

impl FlushCounter {
    pub fn load(file: &dyn Store, offset: u64) -> Result<Self, Errno> {
        let mut bytes: [u8; 8] = [0; 8];
        file.perform(&Request::new(Op::Read, offset, 8), &mut bytes)?;
        let count: u64 = u64::from_le_bytes(bytes);
        if count != 0 {
            // A process that was killed may have left it in the cache alone.
            file.perform(&Request::FLUSH, &mut [])?;
        }
        Ok(Self { offset, durable: AtomicU64::new(count) })
    }

    /// See [`Store::flush_count`].
    pub fn get(&self) -> u64 {
        self.durable.load(Ordering::Acquire).saturating_add(1)
    }

    /// Raises the count with `flush`, which must sync `file`. Calls must not overlap.
    pub fn raise_with(
        &self,
        file: &dyn Store,
        flush: impl FnOnce() -> Result<(), Errno>,
    ) -> Result<(), Errno> {
        let next: u64 = self.durable.load(Ordering::Acquire).saturating_add(1);
        let write: Request = Request::new(Op::Write, self.offset, 8);
        // A full disk may refuse even this, which is no reason to fail the flush.
        let is_written: bool = file.perform(&write, &mut next.to_le_bytes()).is_ok();
        flush()?;
        if is_written {
            self.durable.store(next, Ordering::Release);
        }
        Ok(())
    }
}

/// A plain image, followed by one block that holds its count of flushes.
#[derive(Debug)]
pub struct CountedStore {
    file: Arc<dyn Store>,
    size: u64,
    counter: Arc<FlushCounter>,
    /// Held for each flush, by whichever writer.
    flushing: Arc<Mutex<()>>,
}

impl CountedStore {
    /// The length of the file for an image of `size` bytes.
    pub const fn file_size(size: u64) -> u64 {
        size.next_multiple_of(BLOCK) + BLOCK
    }

    /// Reads the count from `file`, which must be at least [`Self::file_size`] long. `size` is the image's, in bytes.
    pub fn open(file: Arc<dyn Store>, size: u64) -> io::Result<Self> {
        if file.size() < Self::file_size(size) {
            return Err(io::Error::other("it has been cut short"));
        }
        let counter: FlushCounter = FlushCounter::load(&*file, Self::file_size(size) - BLOCK)?;
        Ok(Self { file, size, counter: Arc::new(counter), flushing: Arc::default() })
    }
}

impl Store for CountedStore {
    fn size(&self) -> u64 {
        self.size
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        match request.op {
            Op::Flush => {
                let _flushing = nd_sys::lock(&self.flushing);
                self.counter.raise_with(&*self.file, || self.file.perform(request, data))
            }
            _ if request.end() > self.size => Err(Errno::EINVAL),
            _ => self.file.perform(request, data),
        }
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        if request.op == Op::Flush || request.end() > self.size {
            return None;
        }
        self.file.direct(request)
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        self.file.run_at(offset, most)
    }

    fn flush_count(&self) -> Option<u64> {
        Some(self.counter.get())
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(Arc::new(Self {
            file: self.file.clone().for_writer()?,
            size: self.size,
            counter: self.counter.clone(),
            flushing: self.flushing.clone(),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::FileStore;

    #[test]
    fn the_count_outlasts_the_store_and_is_out_of_a_clients_reach() {
        let disk = tempfile::NamedTempFile::new().unwrap();
        let open = || CountedStore::open(Arc::new(FileStore::open(disk.path(), true)?), 4096);
        disk.as_file().set_len(4096).unwrap();
        assert!(open().is_err());
        disk.as_file().set_len(CountedStore::file_size(4096)).unwrap();

        let store: Arc<CountedStore> = Arc::new(open().unwrap());
        let writer: Arc<dyn Store> = store.clone().for_writer().unwrap();
        writer.perform(&Request::FLUSH, &mut []).unwrap();
        let beyond: Request = Request::new(Op::Write, 4096, 512);
        assert_eq!(writer.perform(&beyond, &mut [9; 512]), Err(Errno::EINVAL));
        assert!(writer.direct(&beyond).is_none() && writer.direct(&Request::FLUSH).is_none());
        assert_eq!([store.flush_count(), open().unwrap().flush_count()], [Some(2); 2]);
    }
}
