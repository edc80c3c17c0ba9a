//! The disk under a file or device, and how busy it is.

use nix::sys::stat::{major, minor};
use std::fs::{self, File, Metadata};
use std::os::unix::fs::{FileExt, FileTypeExt, MetadataExt};
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, Weak};
use std::time::Instant;

/// The bounds of the number of requests at which a disk counts as busy. Between them it is an eighth of its queue.
const LEAST_BUSY: usize = 2;
const MOST_BUSY: usize = 64;
/// For a disk whose queue cannot be seen.
const USUAL_QUEUE: usize = 64;

/// A whole block device with its partitions, or a file system that has no single device. A process has one for each.
#[derive(Debug)]
pub struct Disk {
    name: PathBuf,
    /// Its `stat` in sysfs, which also counts write-back and other programs' requests.
    statistics: Option<File>,
    busy_at: usize,
    /// This process's requests that are waiting for it.
    load: AtomicUsize,
    /// The kernel's count, and the millisecond after `opened_at` in which it was read.
    in_flight: AtomicUsize,
    sampled_in: AtomicU64,
    opened_at: Instant,
}

impl Disk {
    /// A load that makes any disk busy.
    pub const FULL_LOAD: usize = MOST_BUSY;

    pub(crate) fn under(file: &Metadata) -> Arc<Self> {
        static KNOWN: Mutex<Vec<Weak<Disk>>> = Mutex::new(Vec::new());
        let device: u64 = if file.file_type().is_block_device() { file.rdev() } else { file.dev() };
        let link: PathBuf = format!("/sys/dev/block/{}:{}", major(device), minor(device)).into();
        let mut name: PathBuf = fs::canonicalize(&link).unwrap_or(link);
        if name.join("partition").exists() {
            name.pop();
        }
        let mut known = nd_sys::lock(&KNOWN);
        known.retain(|disk| disk.strong_count() > 0);
        if let Some(disk) = known.iter().filter_map(Weak::upgrade).find(|disk| disk.name == name) {
            return disk;
        }
        let queue: Option<usize> = fs::read_to_string(name.join("queue/nr_requests"))
            .ok()
            .and_then(|text| text.trim().parse().ok());
        let disk: Arc<Self> = Arc::new(Self {
            statistics: File::open(name.join("stat")).ok(),
            name,
            busy_at: (queue.unwrap_or(USUAL_QUEUE) / 8).clamp(LEAST_BUSY, MOST_BUSY),
            load: AtomicUsize::new(0),
            in_flight: AtomicUsize::new(0),
            sampled_in: AtomicU64::new(u64::MAX),
            opened_at: Instant::now(),
        });
        known.push(Arc::downgrade(&disk));
        disk
    }

    /// Counts `requests` more of this process's as waiting for the disk.
    pub fn add_load(&self, requests: usize) {
        self.load.fetch_add(requests, Relaxed);
    }

    /// Undoes [`Self::add_load`] for requests that have ended.
    pub fn remove_load(&self, requests: usize) {
        self.load.fetch_sub(requests, Relaxed);
    }

    /// Whether a new request might have to wait for a place in its queue. It never blocks.
    pub fn is_busy(&self, now: Instant) -> bool {
        if self.load.load(Relaxed) >= self.busy_at {
            return true;
        }
        let millisecond: u64 = now.saturating_duration_since(self.opened_at).as_millis() as u64;
        if self.sampled_in.load(Relaxed) != millisecond {
            self.sampled_in.store(millisecond, Relaxed);
            self.in_flight.store(self.read_in_flight().unwrap_or(0), Relaxed);
        }
        self.in_flight.load(Relaxed) >= self.busy_at
    }

    fn read_in_flight(&self) -> Option<usize> {
        const FIELD: usize = 8;
        let mut bytes: [u8; 512] = [0; 512];
        let length: usize = self.statistics.as_ref()?.read_at(&mut bytes, 0).ok()?;
        str::from_utf8(&bytes[..length]).ok()?.split_ascii_whitespace().nth(FIELD)?.parse().ok()
    }
}
