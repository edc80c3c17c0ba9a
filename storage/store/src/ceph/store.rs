//! A unit on an RBD image, as a [`Store`].

use super::Volume;
use super::library::Image;
use super::lock::Ownership;
use crate::{Completion, Slice, Store};
use nd_base::{Errno, Op, Request, Sectors};
use nd_sys::Buffer;
use std::sync::{Arc, OnceLock};
use std::{fmt, io};

/// A range of an image's sectors. Once it has written, it stays on that connection, so a server that has been fenced can
/// never write again for the same open.
pub struct CephStore {
    image: Arc<ImageStore>,
    /// The unit's part of `image`. Every request goes through it.
    slice: Slice,
}

impl CephStore {
    /// The `size` sectors of `volume` from `start`. It does no I/O, and takes no lock yet.
    pub fn new(volume: Arc<Volume>, start: Sectors, size: Sectors) -> Self {
        let image: Arc<ImageStore> = Arc::new(ImageStore::new(volume, start));
        Self { slice: Slice::unchecked(image.clone(), start, size), image }
    }

    /// Becomes the range's writer. EBUSY while another server writes the image, and EOWNERDEAD if it `resumes` and
    /// `writer` was not the last. It blocks.
    pub fn take(&self, writer: u64, resumes: bool) -> Result<(), Errno> {
        self.image.take(writer, resumes)
    }

    /// Whether it has become the writer, by [`Self::take`] or by writing.
    pub fn is_taken(&self) -> bool {
        self.image.ownership.get().is_some()
    }
}

impl Store for CephStore {
    fn size(&self) -> u64 {
        self.slice.size()
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        self.slice.perform(request, data)
    }

    fn is_asynchronous(&self, request: &Request) -> bool {
        self.slice.is_asynchronous(request)
    }

    fn begin(&self, request: &Request, buffer: Option<Buffer>, done: Completion) {
        self.slice.begin(request, buffer, done);
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        let size: Sectors = Sectors::within(self.size());
        Ok(Arc::new(Self::new(self.image.volume.clone(), self.image.unit_start, size)))
    }
}

impl fmt::Debug for CephStore {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:?} from sector {}", self.image.volume, self.image.unit_start)
    }
}

/// The whole image, as one open of one unit sees it.
#[derive(Debug)]
struct ImageStore {
    volume: Arc<Volume>,
    /// Names the unit in the image's record of writers.
    unit_start: Sectors,
    ownership: OnceLock<Arc<Ownership>>,
}

impl ImageStore {
    fn new(volume: Arc<Volume>, unit_start: Sectors) -> Self {
        Self { volume, unit_start, ownership: OnceLock::new() }
    }

    fn take(&self, writer: u64, resumes: bool) -> Result<(), Errno> {
        let key: String = format!("writer {}", self.unit_start);
        let writer: String = format!("{writer:016x}");
        let is_last_writer = |image: &Arc<Image>| match self.volume.attribute(image, &key)? {
            Some(last) if resumes && last != writer => Err(Errno::EOWNERDEAD),
            last => Ok(last.as_ref() == Some(&writer)),
        };
        // This is checked before the lock is taken too, so that a superseded writer breaks nobody's lock.
        self.volume.with_image(is_last_writer)?;
        let ownership: Arc<Ownership> = Ownership::take(&self.volume)?;
        if !is_last_writer(&ownership.image)? {
            ownership.image.set_attribute(&self.volume.metadata_object(), &key, &writer)?;
        }
        self.ownership.get_or_init(|| ownership);
        Ok(())
    }

    /// None where the lock or a new connection must first be waited for.
    fn ready_image(&self, request: &Request) -> Option<Arc<Image>> {
        match self.ownership.get() {
            Some(ownership) => Some(ownership.image.clone()),
            None => self.volume.image_if_ready().filter(|_| request.op == Op::Read),
        }
    }
}

impl Store for ImageStore {
    /// An image can be resized at any time, so the bounds are librbd's to check.
    fn size(&self) -> u64 {
        u64::MAX
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if request.op.changes_data() && self.ownership.get().is_none() {
            self.take(nd_sys::random_u64(), false)?;
        }
        match self.ownership.get() {
            Some(ownership) => ownership.image.perform(request, data),
            // Every write was durable when it was acknowledged.
            None if request.op == Op::Flush => Ok(()),
            None => self.volume.with_image(|image| image.perform(request, data)),
        }
    }

    fn is_asynchronous(&self, request: &Request) -> bool {
        self.ready_image(request).is_some()
    }

    fn begin(&self, request: &Request, buffer: Option<Buffer>, done: Completion) {
        match self.ready_image(request) {
            Some(image) => image.begin(request, buffer, done),
            None => done(buffer, Err(Errno::ESHUTDOWN)),
        }
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(Arc::new(Self::new(self.volume.clone(), self.unit_start)))
    }
}
