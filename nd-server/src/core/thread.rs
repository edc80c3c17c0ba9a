//! The thread that runs the core, and stores its records.

use super::{Core, Key, Outcome, Records};
use crate::backends::images::{Lent, Library, Want};
use crate::backends::search::{Reserved, errands::Errands};
use crate::io::group::thread::GroupMail;
use crate::model::layout::Layout;
use crate::model::message::{DrainBarrier, ToCore};
use nd_base::{Refusal, ServerState};
use nd_sys::{Mailbox, Postbox, replace_file, wait_readable};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};
use std::{io, os::fd::AsFd, path::Path, thread};

/// The records learn how far each open clone has got this often, and as the server stops.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);

#[derive(Debug)]
pub enum CoreMail {
    FromGroup(usize, ToCore),
    Reserve(Vec<Reserved>, DrainBarrier),
    Apply(Box<Layout>, DrainBarrier),
    ReviewLocals(DrainBarrier),
    Outcome(Outcome),
    Lent(Vec<(Key, Result<Lent, Refusal>)>),
    FlushPublic(mpsc::Sender<ServerState>),
    Checkpoint(DrainBarrier),
}

/// `start` is held until the groups have been sent the table.
pub fn run(
    mut core: Core,
    mailbox: Mailbox<CoreMail>,
    groups: Vec<Postbox<GroupMail>>,
    errands: Option<Errands>,
    librarian: Option<mpsc::Sender<(Key, Want)>>,
    records_file: &Path,
    start: DrainBarrier,
) -> ! {
    let mut until_stored: Vec<DrainBarrier> = vec![start];
    let mut checkpoint_at: Instant = Instant::now() + CHECKPOINT_INTERVAL;
    loop {
        let now: Instant = Instant::now();
        if now >= checkpoint_at {
            core.note_flush_counts();
            checkpoint_at = now + CHECKPOINT_INTERVAL;
        }
        let messages = core.settle_with(now, |records| store(records, records_file));
        for (group, message) in messages {
            if let Some(group) = groups.get(group) {
                group.post(GroupMail::FromCore(message));
            }
        }
        until_stored.clear();
        if let Some(errands) = &errands {
            core.take_errands().into_iter().for_each(|errand| errands.send(errand));
        }
        if let Some(librarian) = &librarian {
            core.take_wants().into_iter().for_each(|want| drop(librarian.send(want)));
        }
        let deadline: Instant = core.deadline().map_or(checkpoint_at, |at| at.min(checkpoint_at));
        wait_readable([Some(mailbox.as_fd())], Some(deadline));
        for mail in mailbox.drain() {
            match mail {
                CoreMail::FromGroup(group, message) => {
                    core.on_message(Instant::now(), group, message)
                }
                CoreMail::Reserve(reserved, barrier) => core.reserve(reserved, Some(barrier)),
                CoreMail::ReviewLocals(barrier) => {
                    core.review_locals();
                    until_stored.push(barrier);
                }
                CoreMail::Checkpoint(barrier) => {
                    core.note_flush_counts();
                    until_stored.push(barrier);
                }
                CoreMail::Outcome(outcome) => core.on_outcome(Instant::now(), outcome),
                CoreMail::Lent(answers) => {
                    answers.into_iter().for_each(|(key, lent)| core.on_lent(key, lent))
                }
                CoreMail::Apply(layout, barrier) => core.apply(*layout, Some(barrier)),
                CoreMail::FlushPublic(reply) => {
                    core.flush_public();
                    let _ = reply.send(core.state());
                }
            }
        }
    }
}

/// Starts the thread that asks the library for the core. A room that boots at once is served in a few batches.
pub fn start_librarian(
    library: Arc<Library>,
    core: Postbox<CoreMail>,
) -> io::Result<mpsc::Sender<(Key, Want)>> {
    let (sender, queue) = mpsc::channel::<(Key, Want)>();
    thread::Builder::new().name("library".into()).spawn(move || {
        while let Ok(first) = queue.recv() {
            let (keys, wants): (Vec<Key>, Vec<Want>) =
                [first].into_iter().chain(queue.try_iter()).unzip();
            core.post(CoreMail::Lent(keys.into_iter().zip(library.lend(&wants)).collect()));
        }
    })?;
    Ok(sender)
}

/// A failure leaves the file as it was.
fn store(records: &Records, file: &Path) -> io::Result<()> {
    replace_file(file, &records.to_text()?)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot write {file:?} ({error})")))
}
