//! Applies a change of table to the running server, and retries the units that are offline.

use super::Admin;
use super::effective::{Change, Effective};
use super::keeper::{Keeper, Outcome};
use nd_control::{Reply, Request, UnitReport};
use nd_sys::lock;
use partition_table::{Findings, Machine, ThisMachine, printable};
use std::sync::Arc;
use tracing::{error, info, warn};

impl Admin {
    pub(super) fn change_table(&self, change: Change, findings: Findings) -> Reply {
        let mut keeper = lock(&self.keeper);
        match keeper.prepare(&self.current(), change, findings) {
            (Some(next), mut outcome) => {
                outcome.log();
                outcome.warnings.extend(self.serve(&mut keeper, next));
                Reply::Done { warnings: outcome.warnings }
            }
            (None, Outcome { errors, warnings }) => Reply::Refused { errors, warnings },
        }
    }

    /// As `ndctl reload`, with the log for an answer.
    pub fn reload(&self) {
        if let Reply::Refused { errors, warnings } = self.answer(Request::Reload, None) {
            Outcome { errors, warnings }.log();
            error!("the table file was not reloaded, and nothing has changed");
        }
    }

    /// Brings back the units whose devices have appeared, or whose clients' names have come to resolve.
    pub fn retry(&self) {
        let seen = self.current();
        // The name server may be slow, so it is asked before changes are held up.
        let hosts = seen.resolved.clients().iter().flat_map(|client| &client.unresolved);
        let found = hosts.map(|host| (host.clone(), ThisMachine.addresses(host)));
        let found: Vec<_> = found.filter(|(_, addresses)| !addresses.is_empty()).collect();
        let is_offline: bool = seen.resolved.units.iter().any(|unit| unit.offline.is_some());
        let is_unstored = || self.keeper.try_lock().is_ok_and(|keeper| keeper.folder.is_behind());
        if !found.is_empty() || is_offline || is_unstored() {
            // The next try may do better.
            let _ = self.try_again(&mut lock(&self.keeper), Change::Retry(found));
        }
    }

    /// Applies a change that leaves the lines as they are, and logs the units that it affects. Returns what else the
    /// operator should hear.
    pub(super) fn try_again(
        &self,
        keeper: &mut Keeper,
        change: Change,
    ) -> Result<Vec<String>, String> {
        let current: Arc<Effective> = self.current();
        let (next, outcome) = keeper.prepare(&current, change, Findings::default());
        let next: Effective = next.ok_or_else(|| outcome.errors.join("; "))?;
        let (before, after) = (reports(&current), reports(&next));
        let has_same_clients: bool = current.resolved.clients() == next.resolved.clients();
        let mut pairs = current.resolved.units.iter().zip(&next.resolved.units);
        if before == after && has_same_clients && pairs.all(|(old, new)| old.device == new.device) {
            return Ok(Vec::new());
        }
        let changed = next.resolved.units.iter().zip(&after).enumerate();
        for (_, (unit, _)) in
            changed.filter(|(index, (_, report))| before.get(*index) != Some(report))
        {
            match &unit.offline {
                Some(problem) => warn!("{} is offline: {}", unit.user.title(), printable(problem)),
                None => info!("{} is online", unit.user.title()),
            }
        }
        Ok(self.serve(keeper, next))
    }

    /// Returns what the operator should hear.
    fn serve(&self, keeper: &mut Keeper, next: Effective) -> Vec<String> {
        let next = Arc::new(next);
        self.review_locals();
        let notes = self.lay_out_again(keeper, &next);
        keeper.locks.keep_only(&next.opened.written);
        announce(&next);
        *lock(&self.current) = next;
        notes
    }

    pub(super) fn lay_out_again(&self, keeper: &mut Keeper, table: &Effective) -> Vec<String> {
        let (layout, notes) = keeper.lay_out(table);
        *lock(&self.layout) = Arc::new(layout.clone());
        self.server.apply(layout);
        notes
    }
}

pub(super) fn reports(table: &Effective) -> Vec<UnitReport> {
    let report = |unit: &partition_table::Unit| UnitReport {
        client: unit.client.and_then(|client| table.names.get(client)).map(ToString::to_string),
        unit: unit.user.unit,
        device: unit.user.path.display().to_string(),
        offset: unit.extent.map(|extent| extent.offset),
        size: unit.extent.map(|extent| extent.size),
        local: unit.user.local,
        offline: unit.offline.clone(),
        device_size: unit.device.as_ref().map(|device| device.size),
    };
    table.resolved.units.iter().map(report).collect()
}

pub(super) fn announce(effective: &Effective) {
    let (version, units) = (effective.table().version, &effective.resolved.units);
    let (units, offline) =
        (units.len(), units.iter().filter(|unit| unit.offline.is_some()).count());
    if effective.table().serving {
        info!(version, units, offline, "serving the table");
    } else {
        warn!(
            version,
            units,
            offline,
            "the server is off, so clients wait: `ndctl son` or a `son` line turns it on"
        );
    }
}
