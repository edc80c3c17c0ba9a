//! What the core remembers of each open that it has granted.

use crate::model::backend::{Export, Scope};
use crate::model::message::{DrainBarrier, Grant, HandleId, OpenRequest};
use nd_base::Refusal;
use std::sync::Arc;
use store::Store;

/// One open: the number of its poll group, and its handle there.
pub type Key = (usize, HandleId);

#[derive(Debug)]
pub(super) struct Lease {
    pub request: OpenRequest,
    pub scope: Scope,
    pub export: Export,
    /// It is revoked or closed, but its last requests may not have reached the disk.
    pub is_draining: bool,
    /// Of the changes that revoked it, which are not over while the lease lasts.
    pub barriers: Vec<DrainBarrier>,
}

impl Lease {
    pub fn new(request: OpenRequest, scope: Scope, mut export: Export) -> Self {
        // The last to drop a file waits for its close, and that must not be the core. Permanent bytes are in no layout,
        // so a new grant needs them from here. Their backend keeps them open.
        if export.unit.place.disk.permanent_id().is_none() {
            export.unit.store = None;
        }
        Self { request, scope, export, is_draining: false, barriers: Vec::new() }
    }

    pub const fn writes(&self) -> bool {
        self.request.access.writes()
    }

    /// Whether it is `client`'s open of what `request` asks for.
    pub fn is_of(&self, client: &str, request: &OpenRequest) -> bool {
        *self.export.client == *client && self.request.target == request.target
    }

    pub fn record_name(&self) -> String {
        record_name(&self.export.client, &self.request)
    }
}

/// The unit's name in the records.
pub(super) fn record_name(client: &str, request: &OpenRequest) -> String {
    format!("{client}/{}", request.target)
}

/// A writer gets a file of its own, so that no other writer can use up an error of its flushes.
pub(super) fn grant(
    request: &OpenRequest,
    scope: Scope,
    export: &Export,
) -> Result<Grant, Refusal> {
    let Export { client, unit, .. } = export;
    let mut store: Arc<dyn Store> = unit.store.clone().ok_or(Refusal::Offline)?;
    if request.access.writes() && scope != Scope::External {
        store = store.for_writer().map_err(|error| {
            tracing::error!(
                "cannot open {} of {client} for writing ({error}): check its disk, and the limit on open files",
                request.target
            );
            Refusal::Offline
        })?;
    }
    Ok(Grant {
        client: client.clone(),
        target: request.target.clone(),
        store,
        block_size: export.block_size,
        origin: unit.place.disk.permanent_id().unwrap_or(0),
        sync: unit.sync,
        is_diskless: false,
    })
}
