//! Questions about a range of a unit. They may wait for the disk, as a read would.

use nd_base::{Errno, Op, Request};
use store::{Run, Store};

/// Bytes that one prefetch reads at most. It is only a hint.
const MOST_PREFETCHED: u64 = 32 << 20;
const MOST_RUNS: usize = 512;
const RUN_SIZE: usize = 8;

/// A question about a range of a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inquiry {
    /// Brings the range into the cache.
    Prefetch,
    /// Finds which parts of the range, or of its beginning, are holes. [`runs_in`] reads the answer from the buffer.
    Runs,
}

impl Inquiry {
    pub(super) fn perform(
        self,
        store: &dyn Store,
        range: &Request,
        buffer: &mut [u8],
    ) -> Result<(), Errno> {
        match self {
            Self::Prefetch => {
                let end: u64 = range.end().min(range.offset + MOST_PREFETCHED);
                let step: usize = buffer.len();
                for offset in (range.offset..end).step_by(step.max(1)) {
                    let data = &mut buffer[..step.min((end - offset) as usize)];
                    store.perform(&Request::new(Op::Read, offset, data.len() as u32), data)?;
                }
                Ok(())
            }
            Self::Runs => {
                let mut at = range.offset;
                for slot in buffer.as_chunks_mut::<RUN_SIZE>().0.iter_mut().take(MOST_RUNS) {
                    if at == range.end() {
                        *slot = [0; RUN_SIZE];
                        break;
                    }
                    let Run { length, is_hole } = store.run_at(at, range.end() - at);
                    *slot = ((length << 1) | u64::from(is_hole)).to_ne_bytes();
                    at += length;
                }
                Ok(())
            }
        }
    }
}

/// The runs that [`Inquiry::Runs`] has left in `buffer`, in order.
pub fn runs_in(buffer: &[u8]) -> impl Iterator<Item = Run> + Clone {
    let words = buffer
        .as_chunks::<RUN_SIZE>()
        .0
        .iter()
        .take(MOST_RUNS)
        .map(|word| u64::from_ne_bytes(*word));
    words
        .take_while(|word| *word != 0)
        .map(|word| Run { length: word >> 1, is_hole: word & 1 != 0 })
}
