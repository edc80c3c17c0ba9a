//! No grant leaves the core before the record that it rests on is durable. While the disk is full, such opens wait.

use super::Core;
use super::lease::Key;
use super::records::{Records, reader_of};
use crate::model::message::{Grant, ToGroup};
use std::collections::BTreeMap;
use std::io;
use std::time::{Duration, Instant};

const RETRY_INTERVAL: Duration = Duration::from_millis(500);

#[derive(Debug, Default)]
pub(super) struct Storing {
    /// The grants that wait for the records. Each has its lease already.
    pub withheld: BTreeMap<Key, Grant>,
    /// Some while the records on the disk are out of date.
    pub retry_at: Option<Instant>,
}

impl Core {
    /// Whether a restart would now forget something that the open `key` relies on.
    pub(super) fn awaits_records(&self, key: Key) -> bool {
        let Some(lease) = self.leases.get(&key) else { return false };
        let request = &lease.request;
        let record = lease.writes().then(|| lease.record_name());
        let names: [Option<String>; 3] = [record, request.session_name(), reader_of(request)];
        names.iter().flatten().any(|name| self.records.is_unstored(name))
    }

    /// Stores the records if that is due, and then lets the grants go that waited for it.
    pub(super) fn store_records(
        &mut self,
        now: Instant,
        store: impl FnOnce(&Records) -> io::Result<()>,
    ) {
        let is_retry_due: bool = self.storing.retry_at.is_some_and(|at| at <= now);
        if !std::mem::take(&mut self.records_changed) && !is_retry_due {
            return;
        }
        if let Err(error) = store(&self.records) {
            if self.storing.retry_at.is_none() {
                tracing::error!("{error}: make room there. Until then, new writers wait");
            }
            self.storing.retry_at = Some(now + RETRY_INTERVAL);
            return;
        }
        if self.storing.retry_at.take().is_some() {
            tracing::info!("the records of writers are stored again");
        }
        self.records.on_stored();
        for ((group, handle), grant) in std::mem::take(&mut self.storing.withheld) {
            self.outgoing.push((group, ToGroup::Opened { handle, result: Ok(grant) }));
        }
    }
}
