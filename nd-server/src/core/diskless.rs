//! Which opens carry a running system: the root and swap of a machine that got its kernel from this server.

use super::admission::claim_of;
use super::{Core, Lease, Records, record_name};
use crate::model::message::{Identity, OpenRequest, Target};
use nd_base::{Role, UnitName};
use nd_control::images::{self, Stage};

pub(super) fn is_diskless(records: &Records, client: &str, request: &OpenRequest) -> bool {
    let Some(claim) = claim_of(request).filter(|claim| claim.role == Role::Plain) else {
        return false;
    };
    let root = records.last_writers.get(&format!("{client}/{}", UnitName::ROOT));
    matches!(request.target, Target::Unit(UnitName::ROOT | UnitName::SWAP))
        && root.is_some_and(|root| root.diskless_boot == Some(claim.holder.boot))
}

fn writes_root(lease: &Lease) -> bool {
    lease.request.target == Target::Unit(UnitName::ROOT)
        && lease.request.access.writes()
        && matches!(lease.request.role(), Role::Plain | Role::Pooled)
}

impl Core {
    /// For a lease that has been removed. A machine is off once the last writer of its root has gone.
    pub(super) fn note_ended(&self, ended: &Lease) {
        // A Sun's units are closed whenever it is idle.
        if !writes_root(ended) || ended.request.identity == Identity::Address {
            return;
        }
        if !self.leases.values().any(|lease| lease.client == ended.client && writes_root(lease)) {
            self.layout.progress.note_root(&ended.client, ended.request.peer, Some(images::now()));
        }
    }

    /// For a first open of a root, once its writer is noted and before the machine's progress is.
    pub(super) fn note_boot(&mut self, client: &str, request: &OpenRequest) {
        let machines = self.layout.progress.report(images::now());
        let has_our_kernel: bool = machines
            .iter()
            .any(|machine| machine.client == client && machine.stage == Stage::Kernel);
        if let Some(claim) = claim_of(request).filter(|_| has_our_kernel)
            && let Some(root) = self.records.last_writers.get_mut(&record_name(client, request))
        {
            root.diskless_boot = Some(claim.holder.boot);
            self.records_changed = true;
        }
    }
}
