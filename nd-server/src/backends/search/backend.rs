//! The search path as a backend. Devices are found and closed on threads of its own, since either may wait for a disk.

use super::{Denial, Found, SearchPath};
use crate::model::backend::{Backend, Export, Halt, Open, Pin, Scope};
use crate::model::layout::Unit;
use crate::model::request::{OpenRequest, Target};
use crate::model::{Job, Reply};
use nd_base::{Refusal, Request};
use nd_sys::{Waker, lock};
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Mutex, mpsc};
use std::{io, thread};
use store::Store;

/// For finding, and as many again for closing, so that long flushes hold up no open.
const THREADS: usize = 4;
/// Names that may wait at once to be looked up.
const MOST_FINDS: usize = 4096;

type Work = Box<dyn FnOnce() + Send>;

#[derive(Debug)]
pub(crate) struct SearchBackend {
    path: Arc<SearchPath>,
    finders: mpsc::Sender<Work>,
    closers: mpsc::Sender<Work>,
    finds_under_way: Arc<AtomicUsize>,
}

impl SearchBackend {
    pub fn start(path: SearchPath) -> io::Result<Self> {
        Ok(Self {
            path: path.into(),
            finders: start_threads("find")?,
            closers: start_threads("release")?,
            finds_under_way: Arc::default(),
        })
    }

    /// Returns what the open must do meanwhile.
    fn start_find(&self, open: &mut Open) -> Halt {
        let Target::Device(name) = open.request.target.clone() else {
            return Refusal::NoSuchUnit.into();
        };
        if self.finds_under_way.load(Relaxed) >= MOST_FINDS {
            return Refusal::TooMany.into();
        }
        let under_way: Arc<AtomicUsize> = self.finds_under_way.clone();
        under_way.fetch_add(1, Relaxed);
        let path: Arc<SearchPath> = self.path.clone();
        let layout = open.layout.clone();
        let writable: bool = open.request.access.writes();
        let reply: Reply<Result<Found, Denial>> = open.start_job();
        let _ = self.finders.send(Box::new(move || {
            reply.set(path.find(&name, writable, &layout.reserved));
            under_way.fetch_sub(1, Relaxed);
        }));
        Halt::Wait
    }
}

impl Backend for SearchBackend {
    fn claims(&self, request: &OpenRequest) -> Option<Scope> {
        matches!(request.target, Target::Device(_)).then_some(Scope::External)
    }

    fn locate(&self, open: &mut Open) -> Result<Export, Halt> {
        let found: Found = match open.take_answer::<Result<Found, Denial>>()? {
            Some(Ok(found)) if !open.layout.reserves(&found.footprint) => found,
            Some(Err(Denial { errno, reason })) => return Err(Halt::Deny { errno, reason }),
            // One that the table has claimed since it was found is looked up again, to be denied.
            Some(Ok(_)) | None => return Err(self.start_find(open)),
        };
        open.keep_answer(Ok::<Found, Denial>(found.clone()));
        let Found { store, place, footprint, block_size } = found;
        let unit = Unit {
            place,
            store: Some(store.clone()),
            footprint: Some(footprint),
            ..Unit::default()
        };
        let mut export: Export = Export::new(open.layout.name_of(open.request.peer), unit);
        export.block_size = block_size;
        export.pins.push(Box::new(OpenDevice {
            store,
            is_writable: open.request.access.writes(),
            closers: self.closers.clone(),
        }));
        Ok(export)
    }
}

/// It outlasts the poll group's own reference to the device, so that no group has to wait for the close.
#[derive(Debug)]
struct OpenDevice {
    store: Arc<dyn Store>,
    is_writable: bool,
    closers: mpsc::Sender<Work>,
}

impl Pin for OpenDevice {
    fn release(self: Box<Self>, core: Option<&Waker>) -> Option<Job> {
        let Self { store, is_writable, closers } = *self;
        let (job, reply) = Job::start::<()>(core);
        let _ = closers.send(Box::new(move || {
            // Another name for these bytes may have a cache of its own, which a late write-back would undo.
            if is_writable && let Err(errno) = store.perform(&Request::FLUSH, &mut []) {
                tracing::error!(
                    "writes to a closed device of the search path were lost ({errno}): check its disk, and the file system on it"
                );
            }
            drop(store);
            drop(reply);
        }));
        Some(job)
    }
}

fn start_threads(name: &str) -> io::Result<mpsc::Sender<Work>> {
    let (sender, queue) = mpsc::channel::<Work>();
    let queue: Arc<Mutex<mpsc::Receiver<Work>>> = Arc::new(Mutex::new(queue));
    for _ in 0..THREADS {
        let queue = queue.clone();
        let next = move || lock(&queue).recv();
        thread::Builder::new().name(name.into()).spawn(move || {
            while let Ok(work) = next() {
                work();
            }
        })?;
    }
    Ok(sender)
}
