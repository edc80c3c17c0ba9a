//! Blocking reads and writes on a buffer that an RDMA peer can write at any time.
//!
//! No slice of such memory may exist. Where the request is one system call, the kernel is given its address.
//! Any other store works on a bounce buffer, so that what it checks and what it stores are the same bytes.

use nd_base::{Errno, Op, Request};
use nd_sys::Buffer;
use std::cell::RefCell;
use store::Store;

thread_local! {
    /// Grows to the longest request that this thread has bounced.
    static BOUNCE: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// As [`Store::perform`], for a read or a write whose data is at the start of `buffer`.
pub(super) fn perform(
    store: &dyn Store,
    request: &Request,
    buffer: &mut Buffer,
) -> Result<(), Errno> {
    let length: usize = request.length as usize;
    if let Some(direct) = store.direct(request) {
        let moved: Result<usize, Errno> = match request.op {
            Op::Read => buffer.read_from(direct.fd, direct.offset, length),
            _ => buffer.write_to(direct.fd, direct.offset, length),
        };
        match moved {
            Ok(moved) if moved == length => return Ok(()),
            // Doing it again in full either succeeds or shows the real error.
            Ok(_) | Err(Errno::EAGAIN | Errno::EINTR) => {}
            Err(errno) => return Err(errno),
        }
    }
    BOUNCE.with_borrow_mut(|bounce| {
        if bounce.len() < length {
            bounce.resize(length, 0);
        }
        let data: &mut [u8] = &mut bounce[..length];
        if request.op == Op::Write && !buffer.copy_out(0, data) {
            return Err(Errno::EINVAL);
        }
        // A store that fills only part of a reply must not pass on what another client left here.
        if request.op == Op::Read {
            data.fill(0);
        }
        store.perform(request, data)?;
        if request.op == Op::Read && !buffer.copy_in(0, data) {
            return Err(Errno::EINVAL);
        }
        Ok(())
    })
}

#[cfg(test)]
mod tests {
    use crate::io::disks::Task;
    use nd_base::{Errno, Op, Request};
    use nd_sys::{Buffer, SharedRegion};
    use std::{io, sync::Arc};
    use store::{Direct, FileStore, Store};

    /// A file that is reached in one way alone, and only through memory outside `shared`.
    #[derive(Debug)]
    struct OneWay {
        file: FileStore,
        is_direct: bool,
        shared: SharedRegion,
    }

    impl Store for OneWay {
        fn size(&self) -> u64 {
            self.file.size()
        }

        fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
            assert!(!self.is_direct, "a request that is one system call was copied");
            assert_ne!(data.as_mut_ptr(), self.shared.region().as_mut_ptr());
            self.file.perform(request, data)
        }

        fn direct(&self, request: &Request) -> Option<Direct<'_>> {
            self.file.direct(request).filter(|_| self.is_direct)
        }

        fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
            Ok(self)
        }
    }

    #[test]
    fn a_store_never_borrows_shared_memory_and_the_kernel_needs_no_copy() {
        for is_direct in [true, false] {
            let file = tempfile::NamedTempFile::new().unwrap();
            std::fs::write(&file, b"0123456789").unwrap();
            let (shared, mut buffers) = SharedRegion::with_buffers(1, 4096).unwrap();
            let mut buffer: Buffer = buffers.remove(0);
            assert!(buffer.copy_in(0, b"abc"));
            let opened: FileStore = FileStore::open(file.path(), true).unwrap();
            let store = Arc::new(OneWay { file: opened, is_direct, shared: shared.clone() });
            let request = Request::new(Op::Write, 2, 3);
            let mut task = Task { key: 0, store, request, inquiry: None, buffer: Some(buffer) };
            assert_eq!(task.perform(), Ok(()));
            task.request = Request::new(Op::Read, 1, 5);
            assert_eq!(task.perform(), Ok(()));
            let mut seen_by_peer: [u8; 6] = [0; 6];
            assert!(shared.copy_out(0, &mut seen_by_peer));
            assert_eq!(&seen_by_peer, b"1abc5\0");
            task.request = Request::new(Op::Read, 0, 4097);
            assert_eq!(task.perform(), Err(Errno::EINVAL));
        }
    }
}
