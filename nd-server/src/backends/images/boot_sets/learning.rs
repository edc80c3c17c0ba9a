//! The thread that turns machines' reports into boot sets.

use super::Base;
use super::file::{self, BootSet};
use super::traces::{Proposal, Traces};
use crate::backends::images::catalog::FileId;
use crate::backends::images::folder::Folder;
use crate::backends::images::free_space::FreeSpace;
use nd_base::human_size;
use nd_proto::boot_set::{BLOCK, Report};
use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, SyncSender};
use std::time::{Duration, Instant};
use std::{io, thread};
use tracing::{info, warn};

/// Reports that may wait for the thread. Later ones are dropped.
const QUEUE: usize = 1024;
/// The generations whose boots are remembered. Beyond these, the one that was booted longest ago is forgotten.
const MOST_GENERATIONS: usize = 64;
/// After so many, a generation keeps the set that it has until the server restarts.
const MOST_BUILDS: u32 = 16;
const IDLE_WAIT: Duration = Duration::from_secs(3600);

/// The way to the thread, which ends when the last of these is dropped.
#[derive(Clone, Debug)]
pub(in crate::backends::images) struct Learner {
    pub(super) folder: Folder,
    reports: SyncSender<(Arc<Base>, Report)>,
}

/// What is known of one generation.
struct History {
    base: Arc<Base>,
    traces: Traces,
    reported_at: Instant,
    /// Its set was made since the server started, from one boot alone.
    is_provisional: bool,
    /// Its set has been written or read whole since the server started.
    is_checked: bool,
    builds: u32,
}

impl Learner {
    pub fn start(folder: Folder, free_space: Arc<FreeSpace>) -> io::Result<Self> {
        let (reports, queue) = mpsc::sync_channel(QUEUE);
        let own_folder: Folder = folder.clone();
        thread::Builder::new()
            .name("boot-sets".into())
            .spawn(move || learn(&own_folder, &free_space, &queue))?;
        Ok(Self { folder, reports })
    }

    /// It never waits.
    pub(super) fn report(&self, base: Arc<Base>, report: Report) {
        let _ = self.reports.try_send((base, report));
    }
}

fn learn(folder: &Folder, free_space: &FreeSpace, queue: &Receiver<(Arc<Base>, Report)>) {
    // The rest of a room may still be booting.
    nd_sys::lower_priority();
    let mut histories: HashMap<FileId, History> = HashMap::new();
    loop {
        let deadline = histories.values().filter_map(|history| history.traces.deadline()).min();
        let wait = deadline.map_or(IDLE_WAIT, |at| at.saturating_duration_since(Instant::now()));
        let first = match queue.recv_timeout(wait) {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        for (base, report) in first.into_iter().chain(queue.try_iter().take(QUEUE)) {
            add_report(&mut histories, base, report);
        }
        for history in histories.values_mut() {
            let image_bytes: u64 = history.base.generation.bytes;
            if let Some(proposal) = history.traces.propose(Instant::now(), image_bytes)
                && history.needs(&proposal, folder)
            {
                history.build(&proposal, folder, free_space);
            }
        }
    }
}

fn add_report(histories: &mut HashMap<FileId, History>, base: Arc<Base>, report: Report) {
    let now: Instant = Instant::now();
    let history: &mut History = histories.entry(base.generation.file).or_insert_with(|| History {
        base,
        traces: Traces::default(),
        reported_at: now,
        is_provisional: false,
        is_checked: false,
        builds: 0,
    });
    history.reported_at = now;
    history.traces.add(now, report);
    if histories.len() > MOST_GENERATIONS {
        let oldest = histories.iter().min_by_key(|(_, history)| history.reported_at);
        let oldest: Option<FileId> = oldest.map(|(file, _)| *file);
        histories.retain(|file, _| Some(*file) != oldest);
    }
}

impl History {
    /// Whether the generation's set should be made anew from `proposal`.
    fn needs(&mut self, proposal: &Proposal, folder: &Folder) -> bool {
        if proposal.blocks.is_empty() || self.builds == MOST_BUILDS {
            return false;
        }
        let Some(present) = BootSet::open(folder, &self.base.generation) else { return true };
        if !self.is_checked && !present.is_sound() {
            return true;
        }
        self.is_checked = true;
        self.is_provisional &= !proposal.is_voted;
        (proposal.is_voted || self.is_provisional) && proposal.differs_from(present.index.blocks())
    }

    fn build(&mut self, proposal: &Proposal, folder: &Folder, free_space: &FreeSpace) {
        let Base { unit, number, generation } = &*self.base;
        self.builds += 1;
        match file::write(folder, free_space, generation, proposal.extents()) {
            Ok(length) => {
                self.is_checked = true;
                self.is_provisional = !proposal.is_voted;
                info!(
                    "generation {number} of {unit} has a new boot set: {} of reads, compressed to {}",
                    human_size(proposal.blocks.len() as u64 * BLOCK),
                    human_size(length)
                );
            }
            Err(error) => warn!(
                "cannot store a boot set for generation {number} of {unit} ({error}), so its machines boot more slowly: \
                 check the disk under {:?}, and make room there",
                folder.0
            ),
        }
    }
}
