//! What this boot has read, which the server makes its boot set from.

use nd_base::Request;
use nd_proto::boot_set::{BLOCK, Extent, MOST_EXTENTS, REPORT_BYTES, REPORT_EXTENTS, Report};

/// It allocates nothing once it is made.
pub(super) struct Trace {
    boot: u64,
    extents: Vec<Extent>,
    /// How many of them the server has been sent.
    reported: usize,
    message: Box<[u8; REPORT_BYTES]>,
}

impl Trace {
    /// `boot` is a random number.
    pub fn new(boot: u64) -> Self {
        let message: Box<[u8; REPORT_BYTES]> = Box::new([0; REPORT_BYTES]);
        Self { boot, extents: Vec::with_capacity(MOST_EXTENTS), reported: 0, message }
    }

    pub fn note(&mut self, read: &Request) {
        let Some(extent) = Extent::new(read.offset / BLOCK..read.end().div_ceil(BLOCK)) else {
            return;
        };
        if let Some(last) = self.extents[self.reported..].last_mut()
            && let Some(joined) = last.joined(extent)
        {
            *last = joined;
        } else if self.extents.len() < MOST_EXTENTS {
            self.extents.push(extent);
        }
    }

    pub fn has_news(&self) -> bool {
        self.reported < self.extents.len()
    }

    /// Offers `send` the next report, which returns whether it has taken it.
    pub fn report(&mut self, send: impl FnOnce(&[u8]) -> bool) {
        let end: usize = self.extents.len().min(self.reported + REPORT_EXTENTS);
        let news: &[Extent] = &self.extents[self.reported..end];
        let length: usize = Report::emit(self.boot, self.reported, news, &mut self.message);
        if send(&self.message[..length]) {
            self.reported = end;
        }
    }
}
