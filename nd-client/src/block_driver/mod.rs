//! Block drivers, which show a disk to the kernel or to programs: ublk, and NBD on a socket.

pub(crate) mod byte_disk;
pub mod nbd;
pub mod socket;
pub mod stop;
pub mod ublk;

#[cfg(test)]
mod memory_disk;

use nd_base::{BlockDevice, Errno, Progress, Request};
use std::os::fd::BorrowedFd;

/// A source of requests for one disk. Once it has a user, none of these calls blocks or allocates.
pub trait BlockDriver {
    /// Notes a request's data or result. The user is given it at the next `advance`.
    fn on_progress(&mut self, progress: Progress<'_>);

    /// Gives the user what is ready, and offers the disk what has come. False if that changed nothing.
    fn advance(&mut self, disk: &mut dyn BlockDevice) -> bool;

    /// No request is in flight, and no more will come.
    fn is_finished(&self) -> bool;

    /// Readable when `advance` has work.
    fn fd(&self) -> BorrowedFd<'_>;
}

/// Runs `driver` until it has finished. `watch` sees the disk after each poll, before the user learns the results.
pub fn serve<D: BlockDevice>(
    driver: &mut dyn BlockDriver,
    disk: &mut D,
    mut watch: impl FnMut(&D),
) {
    loop {
        disk.poll(&mut |progress| driver.on_progress(progress));
        watch(disk);
        let busy = driver.advance(disk);
        if driver.is_finished() {
            return;
        }
        if !busy {
            disk.wait(Some(driver.fd()));
        }
    }
}

/// Flushes a disk that has nothing in flight.
pub fn flush(disk: &mut dyn BlockDevice) -> Result<(), Errno> {
    // A read-only disk has nothing to flush.
    let mut outcome: Option<Result<(), Errno>> = disk.geometry().read_only.then_some(Ok(()));
    let mut taken: bool = false;
    loop {
        disk.poll(&mut |progress| {
            if let Progress::Done { result, .. } = progress {
                outcome = Some(result);
            }
        });
        match outcome {
            Some(result) => return result,
            None if !taken && disk.submit(0, Request::FLUSH, &[]) => taken = true,
            None => disk.wait(None),
        }
    }
}

/// Puts a piece of a read's data in its place.
pub(crate) fn place(buffer: &mut [u8], at: usize, bytes: &[u8]) {
    if let Some(place) = buffer.get_mut(at..).and_then(|rest| rest.get_mut(..bytes.len())) {
        place.copy_from_slice(bytes);
    }
}
