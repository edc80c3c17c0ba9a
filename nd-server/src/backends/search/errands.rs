//! Threads that find and close devices for the core, which must never wait for a disk.

use super::SearchPath;
use crate::core::thread::CoreMail;
use crate::core::{Errand, Outcome};
use nd_base::Request;
use nd_sys::Postbox;
use std::sync::{Arc, Mutex, mpsc};
use std::{io, thread};

/// Of each kind, so that long flushes hold up no open.
const THREADS: usize = 4;

pub struct Errands {
    finds: mpsc::Sender<Errand>,
    releases: mpsc::Sender<Errand>,
}

impl Errands {
    pub fn start(path: &SearchPath, core: &Postbox<CoreMail>) -> io::Result<Self> {
        Ok(Self { finds: pool("find", path, core)?, releases: pool("release", path, core)? })
    }

    pub fn send(&self, errand: Errand) {
        let pool = if matches!(errand, Errand::Find { .. }) { &self.finds } else { &self.releases };
        let _ = pool.send(errand);
    }
}

fn pool(
    name: &str,
    path: &SearchPath,
    core: &Postbox<CoreMail>,
) -> io::Result<mpsc::Sender<Errand>> {
    let (sender, queue) = mpsc::channel();
    let queue = Arc::new(Mutex::new(queue));
    for _ in 0..THREADS {
        let (path, core, queue) = (path.clone(), core.clone(), queue.clone());
        let next = move || queue.lock().ok()?.recv().ok();
        thread::Builder::new().name(name.into()).spawn(move || {
            while let Some(errand) = next() {
                core.post(CoreMail::Outcome(run(&path, errand)));
            }
        })?;
    }
    Ok(sender)
}

pub fn run(path: &SearchPath, errand: Errand) -> Outcome {
    match errand {
        Errand::Find { key, name, writable, layout } => {
            Outcome::Found(key, path.find(&name, writable, &layout.reserved))
        }
        Errand::Release { key, store, was_written } => {
            // Another name for these bytes may have a cache of its own, which a late write-back would undo.
            if was_written && let Err(errno) = store.perform(&Request::FLUSH, &mut []) {
                tracing::error!("writes to a closed device of the search path were lost: {errno}");
            }
            Outcome::Released(key)
        }
    }
}
