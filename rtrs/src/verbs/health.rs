//! What keeps a listener and its connections from working as they should, for any thread to read.

use crate::Error;
use nd_sys::lock;
use std::collections::BTreeSet;
use std::net::IpAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// Between tries at a listener, or an event channel, that has failed.
pub(super) const RETRY_INTERVAL: Duration = Duration::from_millis(500);
/// A failure that has not recurred for this long is over.
const OUTAGE_LASTS: Duration = Duration::from_secs(3);

/// The faults of one RDMA service. It logs each once.
#[derive(Debug)]
pub struct Health {
    service: &'static str,
    without_invalidation: &'static str,
    /// With when it was last met.
    outage: Mutex<Option<(Error, Instant)>>,
    cannot_invalidate: Mutex<BTreeSet<IpAddr>>,
}

impl Health {
    /// `service` begins its lines in the log.
    pub fn new(service: &'static str) -> Self {
        Self {
            service,
            without_invalidation: "clients invalidate their keys themselves",
            outage: Mutex::default(),
            cannot_invalidate: Mutex::default(),
        }
    }

    /// Sets what the log says will follow from an adapter that has no SEND_WITH_INV.
    pub(crate) fn without_invalidation(self, consequence: &'static str) -> Self {
        Self { without_invalidation: consequence, ..self }
    }

    /// Why no connection can be made now.
    pub fn outage(&self) -> Option<Error> {
        lock(&self.outage).filter(|(_, at)| at.elapsed() < OUTAGE_LASTS).map(|(error, _)| error)
    }

    /// Our addresses whose adapters have refused SEND_WITH_INV.
    pub fn addresses_without_invalidation(&self) -> Vec<IpAddr> {
        lock(&self.cannot_invalidate).iter().copied().collect()
    }

    pub(super) fn note_no_invalidation(&self, local: IpAddr) {
        if lock(&self.cannot_invalidate).insert(local) {
            tracing::warn!(
                "{}: the adapter at {local} cannot post SEND_WITH_INV, so {}",
                self.service,
                self.without_invalidation
            );
        }
    }

    pub(super) fn note_outage(&self, error: Error) {
        if self.outage().is_none() {
            tracing::error!(
                "{}: no connection can be made, until this passes: {error}",
                self.service
            );
        }
        *lock(&self.outage) = Some((error, Instant::now()));
    }

    pub(super) fn note_recovery(&self) {
        if lock(&self.outage).take().is_some() {
            tracing::info!("{}: connections can be made again", self.service);
        }
    }
}
