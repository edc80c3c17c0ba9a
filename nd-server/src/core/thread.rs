//! The thread that runs the core, and stores its records.

use super::Core;
use super::records::Records;
use crate::io::group_thread::GroupMail;
use crate::model::message::{CoreMail, DrainBarrier};
use nd_sys::{Mailbox, Postbox, Waker, replace_file, wait_readable};
use std::time::{Duration, Instant};
use std::{io, os::fd::AsFd, path::Path};

/// The records learn how many flushes each open unit has had this often, and as the server stops.
const CHECKPOINT_INTERVAL: Duration = Duration::from_secs(30);

/// `start` is held until the groups have been sent the table. Backends' jobs end by `waker`.
pub fn run(
    mut core: Core,
    mailbox: Mailbox<CoreMail>,
    waker: Waker,
    groups: Vec<Postbox<GroupMail>>,
    records_file: &Path,
    start: DrainBarrier,
) -> ! {
    core.waker = Some(waker.clone());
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
        let deadline: Instant = core.deadline().map_or(checkpoint_at, |at| at.min(checkpoint_at));
        wait_readable([Some(mailbox.as_fd()), Some(waker.as_fd())], Some(deadline));
        waker.clear();
        for mail in mailbox.drain() {
            until_stored.extend(deliver(&mut core, mail));
        }
    }
}

/// Returns the barrier that must be held until the records have been stored, if there is one.
fn deliver(core: &mut Core, mail: CoreMail) -> Option<DrainBarrier> {
    match mail {
        CoreMail::FromGroup(group, message) => core.on_message(Instant::now(), group, message),
        CoreMail::Reserve(reserved, barrier) => core.reserve(reserved, Some(barrier)),
        CoreMail::Apply(layout, barrier) => core.apply(*layout, Some(barrier)),
        CoreMail::FlushPublic(reply) => {
            core.flush_public();
            let _ = reply.send(core.state());
        }
        CoreMail::ReviewLocks(barrier) => {
            core.review_locks();
            return Some(barrier);
        }
        CoreMail::Checkpoint(barrier) => {
            core.note_flush_counts();
            return Some(barrier);
        }
    }
    None
}

/// A failure leaves the file as it was.
fn store(records: &Records, file: &Path) -> io::Result<()> {
    replace_file(file, &records.to_text()?)
        .map_err(|error| io::Error::new(error.kind(), format!("cannot write {file:?} ({error})")))
}
