//! One local unit: a loop device, which is read-only and held against mounts while a client writes its unit.

use super::loop_device;
use nix::libc;
use std::fs::{self, File};
use std::io;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, Weak};

#[derive(Debug)]
struct State {
    is_locked: bool,
    /// Open exclusively, which is what mount, mkfs and fsck ask for too.
    hold: Option<File>,
    /// The device's count of changed sectors, when that was last asked about.
    seen: Option<u64>,
}

/// The loop device of one local unit.
#[derive(Debug)]
pub struct LocalDevice {
    /// Our own link to its node, which nobody replaces.
    node: PathBuf,
    number: u64,
    state: Mutex<State>,
    guard: Mutex<Weak<Guard>>,
}

/// Unlocks its device when dropped. A device has one at most, whatever names its unit has had.
#[derive(Debug)]
pub(super) struct Guard(Arc<LocalDevice>);

impl Guard {
    pub fn of(device: &Arc<LocalDevice>) -> Arc<Self> {
        let mut known = nd_sys::lock(&device.guard);
        let guard: Arc<Self> = known.upgrade().unwrap_or_else(|| Arc::new(Self(device.clone())));
        *known = Arc::downgrade(&guard);
        guard
    }
}

impl Drop for Guard {
    fn drop(&mut self) {
        self.0.unlock();
    }
}

impl LocalDevice {
    /// One that is read-only counts as locked, until the core finds that no client is writing.
    pub(super) fn at(node: PathBuf) -> io::Result<Self> {
        let device = File::open(&node)?;
        let number = device.metadata()?.rdev();
        let seen = fs::read_to_string(seen_file(&node))
            .ok()
            .and_then(|text| text.strip_prefix("1 ")?.parse().ok());
        let this = Self {
            node,
            number,
            guard: Mutex::default(),
            state: State { is_locked: loop_device::is_read_only(&device), hold: None, seen }.into(),
        };
        if seen.is_none() {
            this.take_change();
        }
        Ok(this)
    }

    fn state(&self) -> MutexGuard<'_, State> {
        nd_sys::lock(&self.state)
    }

    /// Fails with `ResourceBusy` while it is mounted, or open for writing.
    fn hold(&self) -> io::Result<File> {
        let hold = File::options().read(true).custom_flags(libc::O_EXCL).open(&self.node)?;
        if !loop_device::is_read_only(&hold) && has_writer(self.number) {
            Err(io::ErrorKind::ResourceBusy.into())
        } else {
            Ok(hold)
        }
    }

    pub(super) fn is_in_use(&self) -> bool {
        let state = self.state();
        state.hold.is_none()
            && self.hold().is_err_and(|error| error.kind() == io::ErrorKind::ResourceBusy)
    }

    /// Whether it is read-only because a client may be writing its unit.
    pub fn is_locked(&self) -> bool {
        self.state().is_locked
    }

    /// Keeps this machine from writing it. Nothing has it open for writing, so there is no write-back to wait for.
    pub fn lock(&self) -> io::Result<()> {
        let mut state = self.state();
        if state.hold.is_none() {
            let hold = self.hold()?;
            loop_device::set_read_only(&hold, true)?;
            state.is_locked = true;
            state.hold = Some(hold);
        }
        Ok(())
    }

    /// Lets this machine write it again.
    pub fn unlock(&self) {
        let mut state = self.state();
        if std::mem::take(&mut state.is_locked)
            && let Ok(device) = state.hold.take().map_or_else(|| File::open(&self.node), Ok)
            && let Err(error) = loop_device::set_read_only(&device, false)
        {
            tracing::warn!(
                "cannot make {:?} writable again ({error}): run `blockdev --setrw` on it",
                self.node
            );
        }
    }

    /// Whether this machine has written it since the last call, which may have been in the server's last run.
    pub fn take_change(&self) -> bool {
        let mut state = self.state();
        let count: Option<u64> = loop_device::sectors_changed(self.number);
        let has_changed = std::mem::replace(&mut state.seen, count) != count;
        if let Some(count) = count.filter(|_| has_changed) {
            // The 1 is the format's number. Without the file, a restart only misses the last two seconds' writes.
            let _ = fs::write(seen_file(&self.node), format!("1 {count}"));
        }
        has_changed
    }

    /// For a device that is about to be detached.
    pub(super) fn abandon(&self) {
        *self.state() =
            State { is_locked: false, hold: None, seen: loop_device::sectors_changed(self.number) };
    }
}

pub(super) fn seen_file(node: &Path) -> PathBuf {
    node.with_extension("seen")
}

/// Whether a process has the block device open for writing, as `dd` has. The kernel gives no other way to ask.
fn has_writer(number: u64) -> bool {
    let entries = |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten();
    let is_writer = |fd: fs::DirEntry| {
        // The name is looked at first, since asking about a file on a dead disk would hang.
        let is_likely = |target: PathBuf| {
            target.file_name().is_some_and(|name| {
                [b"ndl", b"loo"].iter().any(|start| name.as_encoded_bytes().starts_with(*start))
            })
        };
        fs::read_link(fd.path()).is_ok_and(is_likely)
            && fd.metadata().is_ok_and(|link| link.mode() & libc::S_IWUSR != 0)
            && fs::metadata(fd.path()).is_ok_and(|file| {
                file.rdev() == number && file.mode() & libc::S_IFMT == libc::S_IFBLK
            })
    };
    let is_process =
        |entry: &fs::DirEntry| entry.file_name().as_encoded_bytes().iter().all(u8::is_ascii_digit);
    entries("/proc".into())
        .filter(is_process)
        .any(|process| entries(process.path().join("fd")).any(is_writer))
}
