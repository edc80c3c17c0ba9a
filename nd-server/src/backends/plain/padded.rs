//! A public file whose length is no whole number of sectors.

use nd_base::{Errno, Op, Request, SECTOR};
use std::{io, sync::Arc};
use store::{Direct, Store};

/// A read-only store, with zeros to fill its last sector.
#[derive(Debug)]
pub(super) struct Padded(pub Arc<dyn Store>);

impl Store for Padded {
    fn size(&self) -> u64 {
        self.0.size().next_multiple_of(SECTOR)
    }

    fn perform(&self, request: &Request, data: &mut [u8]) -> Result<(), Errno> {
        if request.op != Op::Read || request.end() > self.size() {
            return self.0.perform(request, data);
        }
        let length: u64 = self.0.size().saturating_sub(request.offset).min(request.length.into());
        let (stored, padding) = data.split_at_mut_checked(length as usize).ok_or(Errno::EINVAL)?;
        padding.fill(0);
        self.0.perform(&Request { length: length as u32, ..*request }, stored)
    }

    fn direct(&self, request: &Request) -> Option<Direct<'_>> {
        self.0.direct(request).filter(|_| request.end() <= self.0.size())
    }

    fn forget_cache(&self) {
        self.0.forget_cache();
    }

    fn for_writer(self: Arc<Self>) -> io::Result<Arc<dyn Store>> {
        Ok(self)
    }
}
