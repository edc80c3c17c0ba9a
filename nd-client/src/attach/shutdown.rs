//! Closing units as the machine goes off, so that the server need not wait for their sessions to expire.
//!
//! The devices stay. A unit that is used again opens again, as after an outage, and closes once it is idle.

use super::priority::Priority;
use crate::block_driver;
use crate::console::say;
use crate::disk::Disk;
use anyhow::{Context, Result, ensure};
use nd_base::{BlockDevice, Geometry, Progress, Request, UnitName};
use nd_sys::{Waker, wait_readable};
use nix::sys::statvfs::{FsFlags, statvfs};
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::{Duration, Instant};

/// A machine that still runs after this long is not going off, and opens its units again.
const CLOSED_FOR: Duration = Duration::from_secs(30);
/// A server that is away holds the shutdown up no longer than this for each unit.
const CLOSE_TIMEOUT: Duration = Duration::from_secs(3);
/// The pause between checks. The last one lets the closing packets leave.
const CHECK_INTERVAL: Duration = Duration::from_millis(30);

/// Every init makes its root read-only before the machine goes off. Until then the file system is not clean.
pub(super) fn check_root_is_read_only() -> Result<()> {
    let root =
        statvfs("/proc/1/root").context("cannot look at the root file system: mount /proc")?;
    ensure!(
        root.flags().contains(FsFlags::ST_RDONLY),
        "the root file system is still writable, so the units stay open: remount it read-only first"
    );
    Ok(())
}

/// What the daemon's first thread shares with a unit's.
pub(super) struct Closer {
    /// How often the unit has been told to close.
    requests: AtomicU64,
    waker: Waker,
    is_closed: AtomicBool,
}

impl Closer {
    pub(super) fn new() -> io::Result<Arc<Self>> {
        Ok(Arc::new(Self { requests: 0.into(), waker: Waker::new()?, is_closed: false.into() }))
    }

    pub(super) fn request_close(&self) {
        self.requests.fetch_add(1, Ordering::SeqCst);
        self.waker.wake();
    }

    /// False if the unit is still open after a few seconds.
    pub(super) fn wait(&self) -> bool {
        let give_up_at: Instant = Instant::now() + CLOSE_TIMEOUT;
        loop {
            let is_closed: bool = self.is_closed.load(Ordering::SeqCst);
            std::thread::sleep(CHECK_INTERVAL);
            if is_closed || Instant::now() >= give_up_at {
                return is_closed;
            }
        }
    }
}

/// A disk that obeys a [`Closer`].
pub(super) struct ClosableDisk {
    pub(super) disk: Disk,
    /// Of the thread that drives it.
    pub(super) priority: Priority,
    unit: UnitName,
    closer: Arc<Closer>,
    requests_seen: u64,
    closed_until: Option<Instant>,
}

impl ClosableDisk {
    pub(super) const fn new(unit: UnitName, disk: Disk, closer: Arc<Closer>) -> Self {
        Self {
            disk,
            priority: Priority::Ordinary,
            unit,
            closer,
            requests_seen: 0,
            closed_until: None,
        }
    }

    /// Until when the unit should be closed, if it should.
    fn close_deadline(&mut self) -> Option<Instant> {
        // This spares a running machine the system call.
        if self.closer.requests.load(Ordering::SeqCst) == 0 {
            return None;
        }
        self.closer.waker.clear();
        let requests: u64 = self.closer.requests.load(Ordering::SeqCst);
        if requests != self.requests_seen {
            self.requests_seen = requests;
            self.closed_until = Some(Instant::now() + CLOSED_FOR);
        }
        self.closed_until.filter(|until| *until > Instant::now())
    }
}

impl BlockDevice for ClosableDisk {
    fn geometry(&self) -> Geometry {
        self.disk.geometry()
    }

    fn submit(&mut self, tag: u64, request: Request, data: &[u8]) -> bool {
        self.disk.submit(tag, request, data)
    }

    fn submit_with(
        &mut self,
        tag: u64,
        request: Request,
        fill: &mut dyn FnMut(&mut [u8]) -> bool,
    ) -> bool {
        self.disk.submit_with(tag, request, fill)
    }

    fn poll(&mut self, report: &mut dyn FnMut(Progress<'_>)) {
        self.disk.poll(report);
    }

    fn wait(&mut self, other: Option<BorrowedFd<'_>>) {
        let Some(until) = self.close_deadline().filter(|_| self.disk.is_open_and_idle()) else {
            return self.disk.wait_for([other, Some(self.closer.waker.as_fd())], |sleep| {
                self.priority.sleep(sleep)
            });
        };
        if let Err(error) = block_driver::flush(&mut self.disk) {
            say(format_args!("{}: stays open, since it cannot be flushed: {error}", self.unit));
            self.closed_until = None;
            return;
        }
        self.disk.close_until_polled();
        self.closer.is_closed.store(true, Ordering::SeqCst);
        wait_readable([other], Some(until));
        self.closer.is_closed.store(false, Ordering::SeqCst);
    }
}
