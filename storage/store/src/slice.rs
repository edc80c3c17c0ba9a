//! A range of sectors in another store.

use crate::{Completion, Direct, Run, Store};
use nd_base::{Errno, Op, Request, Sectors};
use nd_sys::Buffer;
use std::{io, sync::Arc};

/// A layer that shifts each request into its range, and refuses any that would leave it.
#[derive(Debug)]
pub struct Slice {
    whole: Arc<dyn Store>,
    start: Sectors,
    size: Sectors,
}

impl Slice {
    /// The `size` sectors of `whole` from `start`. It fails if they run past the end.
    pub fn new(whole: Arc<dyn Store>, start: Sectors, size: Sectors) -> io::Result<Self> {
        if start.bytes().saturating_add(size.bytes()) > whole.size() {
            return Err(io::Error::new(
                io::ErrorKind::InvalidInput,
                "the slice runs past the end of its device",
            ));
        }
        Ok(Self::unchecked(whole, start, size))
    }

    /// As `new`, over a store that finds out for itself whether a request is past its end.
    pub(crate) fn unchecked(whole: Arc<dyn Store>, start: Sectors, size: Sectors) -> Self {
        Self { whole, start, size }
    }

    /// The server checks bounds first. They are checked again because the next byte is another client's.
    fn shift(&self, request: &Request) -> Option<Request> {
        match request.op {
            Op::Flush => Some(Request::FLUSH),
            _ => (request.end() <= self.size())
                .then(|| Request { offset: self.start.bytes() + request.offset, ..*request }),
        }
    }
}

impl Store for Slice {
    fn size(&self) -> u64 {
        self.size.bytes()
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        self.whole.perform(&self.shift(request).ok_or(Errno::EINVAL)?, data)
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        self.whole.direct(&self.shift(request)?)
    }

    fn is_asynchronous(&self, request: &Request) -> bool {
        self.shift(request).is_some_and(|shifted| self.whole.is_asynchronous(&shifted))
    }

    fn begin(&self, request: &Request, buffer: Option<Buffer>, done: Completion) {
        match self.shift(request) {
            Some(shifted) => self.whole.begin(&shifted, buffer, done),
            None => done(buffer, Err(Errno::EINVAL)),
        }
    }

    fn run_at(&self, offset: u64, most: u64) -> Run {
        self.whole.run_at(self.start.bytes() + offset, most)
    }

    fn forget_cache(&self) {
        self.whole.forget_cache();
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(Arc::new(Self { whole: self.whole.clone().for_writer()?, ..*self }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::FileStore;
    use nd_sys::Region;
    use std::sync::{Mutex, mpsc};

    /// Completes each request at once, and lists it.
    #[derive(Debug, Default)]
    struct Asynchronous(Mutex<Vec<Request>>);

    impl Store for Asynchronous {
        fn size(&self) -> u64 {
            2048
        }

        fn perform(&self, _request: &Request, _data: &mut [u8]) -> Result<(), Errno> {
            Err(Errno::EOPNOTSUPP)
        }

        fn is_asynchronous(&self, _request: &Request) -> bool {
            true
        }

        fn begin(&self, request: &Request, buffer: Option<Buffer>, done: Completion) {
            self.0.lock().unwrap().push(*request);
            done(buffer, Ok(()));
        }

        fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
            Ok(self)
        }
    }

    #[test]
    fn asynchronous_requests_are_shifted_and_bounded_and_return_their_buffers() {
        let whole: Arc<Asynchronous> = Arc::default();
        let slice: Slice = Slice::new(whole.clone(), Sectors(1), Sectors(2)).unwrap();
        for (request, expected) in [
            (Request::new(Op::Write, 512, 512), Ok(())),
            (Request::new(Op::Write, 513, 512), Err(Errno::EINVAL)),
            (Request::new(Op::Read, u64::MAX, 512), Err(Errno::EINVAL)),
            (Request::FLUSH, Ok(())),
        ] {
            assert_eq!(slice.is_asynchronous(&request), expected.is_ok());
            let (sender, completions) = mpsc::channel();
            let done: Completion =
                Box::new(move |buffer, result| sender.send((buffer.is_some(), result)).unwrap());
            slice.begin(&request, Region::with_buffers(1, 512).unwrap().1.pop(), done);
            assert_eq!(completions.try_recv(), Ok((true, expected)));
        }
        assert_eq!(*whole.0.lock().unwrap(), [Request::new(Op::Write, 1024, 512), Request::FLUSH]);
    }

    #[test]
    fn a_slice_never_reaches_its_neighbours() {
        let disk = tempfile::NamedTempFile::new().unwrap();
        disk.as_file().set_len(1536).unwrap();
        let whole: Arc<dyn Store> = Arc::new(FileStore::open(disk.path(), true).unwrap());
        assert!(Slice::new(whole.clone(), Sectors(1), Sectors(3)).is_err());
        assert!(Slice::new(whole.clone(), Sectors(u64::MAX), Sectors(1)).is_err());

        let slice = Slice::new(whole, Sectors(1), Sectors(1)).unwrap();
        assert_eq!(slice.perform(&Request::new(Op::Write, 0, 512), &mut [1; 512]), Ok(()));
        assert_eq!(slice.direct(&Request::new(Op::Read, 0, 512)).unwrap().offset, 512);
        for offset in [1, 512, u64::MAX] {
            let request = Request::new(Op::Write, offset, 512);
            assert_eq!(slice.perform(&request, &mut [2; 512]), Err(Errno::EINVAL));
            assert!(slice.direct(&request).is_none());
        }
        assert_eq!(std::fs::read(&disk).unwrap(), [[0; 512], [1; 512], [0; 512]].concat());
    }
}
