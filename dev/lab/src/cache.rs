//! What lab processes share: downloads, and the right to run guests.

use std::cell::RefCell;
use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Weak};
use std::time::Duration;

use crate::quick::require_full_run;
use crate::{Scratch, wait_for};

fn folder() -> PathBuf {
    let base =
        std::env::var_os("XDG_CACHE_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let base = base.or_else(|| Some(std::env::home_dir()?.join(".cache"))).expect("HOME is set");
    let folder = base.join("nd-lab");
    fs::create_dir_all(&folder).expect("making the cache folder");
    folder
}

fn lock_file(name: &str) -> File {
    File::create(folder().join(format!("{name}.lock"))).expect("making a lock file")
}

/// The cache's folder `key`. If it is missing, one process calls `fill` and the others wait.
pub fn cached(key: &str, fill: impl FnOnce(&Path)) -> PathBuf {
    require_full_run(&format!("{key}, which is downloaded or built"));
    let entry = folder().join(key);
    let lock = lock_file(key);
    lock.lock().expect("locking the cache");
    if !entry.exists() {
        let unfinished = Scratch::new_in(&folder());
        fill(unfinished.path());
        fs::rename(unfinished.path(), &entry).expect("adding to the cache");
    }
    entry
}

/// Waits for this thread's turn to run guests, which lasts while any of the results is kept.
///
/// As many tests have a turn as there are cores, or as `ND_LAB_GUEST_TESTS` says.
pub(crate) fn guest_turn() -> Arc<File> {
    thread_local!(static TURN: RefCell<Weak<File>> = const { RefCell::new(Weak::new()) });
    TURN.with_borrow_mut(|held| {
        held.upgrade().unwrap_or_else(|| {
            let chosen =
                std::env::var("ND_LAB_GUEST_TESTS").ok().and_then(|count| count.parse().ok());
            let count = chosen
                .or(std::thread::available_parallelism().ok())
                .map_or(1, std::num::NonZero::get);
            let free = || {
                (0..count)
                    .map(|n| lock_file(&format!("turn-{n}")))
                    .find(|file| file.try_lock().is_ok())
            };
            let turn = Arc::new(wait_for("a turn to run guests", Duration::MAX, free));
            *held = Arc::downgrade(&turn);
            turn
        })
    })
}
