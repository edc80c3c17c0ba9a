//! One attached unit: its device, and the thread that carries its I/O.

use super::control::{State, UnitStatus};
use super::driver::{Device, Driver};
use super::priority::Priority;
use super::shutdown::{ClosableDisk, Closer};
use super::{Policy, process, public::Flusher};
use crate::block_driver::{self, ublk::DeviceId};
use crate::budget::MemoryBudget;
use crate::console::say;
use crate::disk::Paths;
use crate::disk::{Disk, DiskStatus, Fault};
use crate::paths::PathChange;
use anyhow::{Context, Result, anyhow};
use nd_base::{BlockDevice, Errno, Geometry, Refusal, UnitName};
use nd_sys::Waker;
use nix::sys::reboot::{RebootMode, reboot};
use std::io;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;

/// What the unit's thread shows to the daemon's first.
struct Shared {
    seen: Mutex<(DiskStatus, Option<Fault>)>,
    ended: AtomicBool,
}

pub struct Attached {
    unit: UnitName,
    pub device: Device,
    geometry: Geometry,
    paths: Option<Paths>,
    shared: Arc<Shared>,
    pub(super) closer: Arc<Closer>,
    thread: JoinHandle<Result<(), Errno>>,
}

impl Attached {
    /// The device has still to be started. `on_end` is woken when its I/O is over, whoever stopped it.
    pub fn new(
        driver: &mut Driver,
        unit: UnitName,
        mut disk: Disk,
        recovered: Option<DeviceId>,
        policy: Policy,
        budget: MemoryBudget,
        on_end: Waker,
    ) -> io::Result<Self> {
        if policy.waits_when_full() {
            disk.wait_when_full();
        }
        let geometry: Geometry = disk.geometry();
        let paths: Option<Paths> = disk.paths();
        let flusher: Option<Flusher> = if unit.is_public() {
            Some(Flusher::start(unit, &disk.record(), policy.flush_every)?)
        } else {
            None
        };
        let closer: Arc<Closer> = Closer::new()?;
        let (device, mut block_driver) = driver.create(unit, geometry, recovered, budget)?;
        let mut last = (disk.status(), None);
        let shared = Arc::new(Shared { seen: Mutex::new(last), ended: false.into() });
        let shown = shared.clone();
        let mut disk: ClosableDisk = ClosableDisk::new(unit, disk, closer.clone());
        let serve_io = move || {
            if !geometry.read_only {
                match Priority::raise() {
                    Ok(priority) => disk.priority = priority,
                    Err(error) => say(format_args!(
                        "{unit}: cannot get real-time priority, so do not keep swap on it: {error}"
                    )),
                }
            }
            block_driver::serve(&mut *block_driver, &mut disk, |ClosableDisk { disk, .. }| {
                let status: DiskStatus = disk.status();
                let fault: Option<Fault> = disk.fault();
                if (status, fault) == last {
                    return;
                }
                if let Some(Fault::Refused(refusal)) = fault
                    && policy.is_diskless()
                {
                    reboot_now(unit, refusal);
                }
                if let Some(flusher) = &flusher
                    && let Some(state) = status.state
                {
                    flusher.note_count(state.public_flushes);
                }
                last = (status, fault);
                // The other thread holds the lock only to copy the value.
                *nd_sys::lock(&shown.seen) = last;
            });
            drop(block_driver);
            let flushed = block_driver::flush(&mut disk.disk);
            shown.ended.store(true, Ordering::Release);
            on_end.wake();
            flushed
        };
        let thread = match process::spawn(unit.to_string(), serve_io) {
            Ok(thread) => thread,
            Err(error) => {
                let _ = driver.stop(device);
                let _ = driver.delete(device);
                return Err(error);
            }
        };
        Ok(Self { unit, device, geometry, paths, shared, closer, thread })
    }

    pub fn has_ended(&self) -> bool {
        self.shared.ended.load(Ordering::Acquire)
    }

    pub fn status(&self) -> UnitStatus {
        let (disk, fault) = *nd_sys::lock(&self.shared.seen);
        UnitStatus {
            kernel_device: Some(self.device.path()),
            size: Some(self.geometry.size),
            read_only: self.geometry.read_only,
            server: Some(disk.server.to_string()),
            transport: disk.transport,
            state: match (fault, disk.transport) {
                (Some(_), _) => State::Failed,
                (None, Some(_)) => State::Connected,
                (None, None) => State::Waiting,
            },
            fault: fault.map(|fault| fault.to_string()),
            path_policy: self.paths.as_ref().map(Paths::policy),
            paths: self.paths.as_ref().map(Paths::status).unwrap_or_default(),
            ..UnitStatus::attaching(self.unit)
        }
    }

    pub fn change_paths(&self, change: PathChange) -> Result<()> {
        let paths =
            self.paths.as_ref().context("it has no paths, as it was attached without RDMA: attach it again where RDMA is available")?;
        paths.change(change)
    }

    /// Waits for the last flush of a device that has been stopped, closes the unit and frees the device.
    pub fn finish(self, driver: &mut Driver) -> Result<()> {
        let Self { unit, device, thread, .. } = self;
        let flushed =
            thread.join().map_err(|_| anyhow!("the thread of {unit} crashed: see `dmesg`"));
        let deleted = driver.delete(device);
        flushed?.with_context(|| {
            format!("{unit} is detached, but its last writes may be lost: see the server's log")
        })?;
        deleted.with_context(|| format!("cannot delete {:?}: see `dmesg`", device.path()))
    }
}

/// What is cached belongs to other bytes than the server now has, so none of it may be written.
fn reboot_now(unit: UnitName, refusal: Refusal) {
    let reason: &str = match refusal {
        Refusal::VersionChanged => "the server's version changed",
        Refusal::Restored => "the server has an older copy of it",
        Refusal::Superseded => "it has been replaced, or written by another",
        _ => return,
    };
    say(format_args!("{unit}: {reason}: rebooting"));
    let Err(errno) = reboot(RebootMode::RB_AUTOBOOT);
    say(format_args!(
        "{unit}: cannot reboot, so its I/O fails instead: {errno}. Restart this machine"
    ));
}
