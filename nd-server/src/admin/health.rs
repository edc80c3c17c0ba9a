//! What the operator should mend, as `status`, `doctor`, the page and the log all say it.

use super::Admin;
use super::listing::some_of;
use crate::backends::images::{ImageStore, disk_space};
use crate::model::layout::Layout;
use nd_base::human_size;
use nd_control::images::{CloneReport, DiskSpace, Problem, SpaceState};
use nd_sys::lock;
use partition_table::printable;
use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::{io, thread, time::Duration};
use tracing::{error, info, warn};

/// A clone is near its quota with less than this fraction of it left.
const NEAR_FRACTION: u64 = 10;
const WATCH_INTERVAL: Duration = Duration::from_secs(2);
/// Of the files that hold units.
const MOST_WATCHED: usize = 256;

fn space_problem(disk: &DiskSpace) -> Option<Problem> {
    const REMEDY: &str = "make room there: enlarge it, or use `ndctl remove-generation`, `reset` or `remove-clone`. quota= bounds a clone";
    let figures: String =
        format!("{} free of {}", human_size(disk.free_bytes), human_size(disk.total_bytes));
    let path: &str = &disk.path;
    match disk.state {
        SpaceState::Full => Some(Problem::fault(
            format!(
                "the disk of {path} is full ({figures}), so writes that need room fail or wait"
            ),
            REMEDY,
        )),
        SpaceState::Low => Some(Problem::warning(
            format!("the disk of {path} is running out of room ({figures})"),
            REMEDY,
        )),
        _ => None,
    }
}

fn quota_problem(clones: &[CloneReport]) -> Option<Problem> {
    let is_near = |clone: &&CloneReport| {
        clone.quota_bytes.is_some_and(|quota| clone.used_bytes > quota - quota / NEAR_FRACTION)
    };
    let near: Vec<String> = clones
        .iter()
        .filter(is_near)
        .map(|clone| format!("{} of {}", clone.unit, clone.client))
        .collect();
    (!near.is_empty()).then(|| {
        Problem::warning(
            format!(
                "these clones are at or near their quotas, past which writes fail or wait: {}",
                some_of(near)
            ),
            "raise quota= in their lines, or delete files on those machines and run fstrim",
        )
    })
}

/// A table edit never discards a clone, so one that was `keep` outlasts a line that says `reset`.
pub(super) fn kept_problem(images: &ImageStore, layout: &Layout) -> Option<Problem> {
    let kept: Vec<String> = images.kept_against_their_lines(layout);
    (!kept.is_empty()).then(|| {
        Problem::warning(
            format!(
                "these clones are still kept, though their lines now say reset: {}",
                some_of(kept)
            ),
            "`ndctl reset` discards them, and a `keep` line makes it right",
        )
    })
}

impl Admin {
    /// The server's own disks, then the others that hold units' files.
    pub(super) fn space(&self) -> Vec<DiskSpace> {
        let mut disks: Vec<DiskSpace> = self.backends.images.space();
        disks.extend(lock(&self.unit_space).iter().cloned());
        disks
    }

    /// Faults come first.
    pub(super) fn problems(&self, space: &[DiskSpace], clones: &[CloneReport]) -> Vec<Problem> {
        let mut problems: Vec<Problem> = self.backends.images.problems();
        problems.extend(space.iter().filter_map(space_problem));
        problems.extend(lock(&self.deleted_files).iter().cloned());
        problems.extend(quota_problem(clones));
        problems.extend(self.server.problems());
        problems.extend(self.other_servers.problems());
        problems.extend(kept_problem(&self.backends.images, &self.layout()));
        problems.sort_by_key(|problem| !problem.is_fault);
        problems
    }

    /// Starts the thread that measures the disks, and logs each change of their state. It is one of its own, since any
    /// of them may hang.
    pub fn watch_disks(self: &Arc<Self>) -> io::Result<()> {
        self.watch_other_servers()?;
        let weak: Weak<Self> = Arc::downgrade(self);
        let mut states: HashMap<String, SpaceState> = HashMap::new();
        let watch = move || {
            while let Some(admin) = weak.upgrade() {
                end_if_state_folder_is_replaced();
                let measured: Vec<DiskSpace> = admin.measure_unit_disks();
                *lock(&admin.unit_space) = measured;
                for disk in admin.space() {
                    let before = states.insert(disk.path.clone(), disk.state).unwrap_or_default();
                    if before != disk.state {
                        log_change(&disk);
                    }
                }
                admin.look_for_deleted_files();
                drop(admin);
                thread::sleep(WATCH_INTERVAL);
            }
        };
        thread::Builder::new().name("space".into()).spawn(watch).map(drop)
    }

    fn look_for_deleted_files(&self) {
        let found: Vec<Problem> = self.current().opened.problems();
        let before: Vec<Problem> = std::mem::replace(&mut lock(&self.deleted_files), found.clone());
        for problem in found.iter().filter(|problem| !before.contains(problem)) {
            error!("{}", printable(&problem.to_string()));
        }
    }

    /// A sparse file can find its disk full. One that is wholly allocated, and a block device, cannot.
    fn measure_unit_disks(&self) -> Vec<DiskSpace> {
        let files: BTreeSet<PathBuf> = {
            let table = self.current();
            let writable = table.resolved.units.iter().filter(|unit| !unit.user.unit.is_public());
            let mut files: BTreeSet<&Path> = BTreeSet::new();
            for unit in writable {
                if files.len() < MOST_WATCHED {
                    files.insert(&unit.user.path);
                }
            }
            files.into_iter().map(Into::into).collect()
        };
        let mut folders: BTreeMap<u64, &Path> = BTreeMap::new();
        for file in &files {
            let is_sparse =
                |found: &std::fs::Metadata| found.is_file() && found.blocks() * 512 < found.len();
            if let Some((found, folder)) = file.metadata().ok().filter(is_sparse).zip(file.parent())
            {
                folders.entry(found.dev()).or_insert(folder);
            }
        }
        for own in self.backends.images.space() {
            if let Ok(found) = Path::new(&own.path).metadata() {
                folders.remove(&found.dev());
            }
        }
        folders.into_values().filter_map(|folder| disk_space(folder, 0)).collect()
    }
}

/// All that the server has read is then of the wrong folder, and it may store nothing. Its service starts it again.
fn end_if_state_folder_is_replaced() {
    if let Err(error) = nd_sys::check_guarded_folder() {
        error!("the state folder {error}, as when a disk is mounted there: start the server again");
        std::process::exit(1);
    }
}

fn log_change(disk: &DiskSpace) {
    match space_problem(disk) {
        Some(problem) if problem.is_fault => error!("{}", printable(&problem.to_string())),
        Some(problem) => warn!("{}", printable(&problem.to_string())),
        None => info!("the disk of {} has room again", printable(&disk.path)),
    }
}
