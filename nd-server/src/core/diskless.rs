//! Which opens carry a running system: the root and swap of a machine that got its kernel from this server.

use super::Core;
use super::lease::{Lease, record_name};
use super::records::Records;
use crate::model::backend::Scope;
use crate::model::message::{Identity, OpenRequest, Target};
use crate::model::progress::{Sighting, Stage, now};
use nd_base::UnitName;

pub(super) fn is_diskless(records: &Records, client: &str, request: &OpenRequest) -> bool {
    let Some(claim) = request.claim().filter(|_| request.uses_one_server()) else {
        return false;
    };
    let root = records.last_writers.get(&format!("{client}/{}", UnitName::ROOT));
    matches!(request.target, Target::Unit(UnitName::ROOT | UnitName::SWAP))
        && root.is_some_and(|root| root.diskless_boot == Some(claim.holder.boot))
}

fn writes_root(lease: &Lease) -> bool {
    lease.scope == Scope::Unit
        && lease.writes()
        && lease.request.target == Target::Unit(UnitName::ROOT)
}

impl Core {
    /// Follows a machine's boot. It is for a writer that has been admitted and recorded.
    pub(super) fn note_root_writer(&mut self, client: &str, request: &OpenRequest) {
        if request.target != Target::Unit(UnitName::ROOT) {
            return;
        }
        let progress = &self.layout.progress;
        if request.resumes() {
            progress.note_root(client, request.peer, None);
            return;
        }
        if progress.stage_of(client) == Some(Stage::Kernel)
            && let Some(claim) = request.claim()
            && let Some(root) = self.records.last_writers.get_mut(&record_name(client, request))
        {
            root.diskless_boot = Some(claim.holder.boot);
            self.records_changed = true;
        }
        let machine = Sighting { name: Some(client), address: Some(request.peer), mac: None };
        progress.note(now(), machine, Stage::Root);
    }

    /// For a lease that has been removed. A machine is off once the last writer of its root has gone.
    pub(super) fn note_ended(&self, ended: &Lease) {
        // The units of a client that has no connection are closed whenever it is idle.
        if !writes_root(ended) || ended.request.identity == Identity::Address {
            return;
        }
        let client: &str = &ended.export.client;
        if !self.leases.values().any(|lease| *lease.export.client == *client && writes_root(lease))
        {
            self.layout.progress.note_root(client, ended.request.peer, Some(now()));
        }
    }
}
