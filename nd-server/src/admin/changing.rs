//! Applies a change of table to the running server, and retries the units that are offline.

use super::Admin;
use super::effective::{Change, Effective};
use super::transaction::{ConfigState, Outcome};
use nd_control::{Reply, Request, UnitReport};
use nd_sys::lock;
use partition_table::{Findings, Machine, ThisMachine, printable};
use std::sync::Arc;
use tracing::{error, info, warn};

impl Admin {
    pub(super) fn change_table(&self, change: Change, findings: Findings) -> Reply {
        let mut config = lock(&self.config);
        match config.prepare(&self.current(), change, findings) {
            (Some(next), mut outcome) => {
                outcome.log();
                outcome.warnings.extend(self.serve(&mut config, next));
                Reply::Done { warnings: outcome.warnings }
            }
            (None, Outcome { errors, warnings }) => Reply::Refused { errors, warnings },
        }
    }

    /// As `ndctl reload`, with the log for an answer.
    pub fn reload(&self) {
        if let Reply::Refused { errors, warnings } = self.answer(Request::Reload, None) {
            Outcome { errors, warnings }.log();
            error!(
                "the table file was not reloaded, and nothing has changed: mend what is reported above, and reload again"
            );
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
        let is_unstored = || self.config.try_lock().is_ok_and(|config| config.folder.is_behind());
        if !found.is_empty() || is_offline || is_unstored() {
            // The next try may do better.
            let _ = self.try_again(&mut lock(&self.config), Change::Retry(found));
        }
    }

    /// Applies a change that leaves the lines as they are, and logs the units that it affects. Returns what else the
    /// operator should hear.
    pub(super) fn try_again(
        &self,
        config: &mut ConfigState,
        change: Change,
    ) -> Result<Vec<String>, String> {
        let current: Arc<Effective> = self.current();
        let (next, outcome) = config.prepare(&current, change, Findings::default());
        let next: Effective = next.ok_or_else(|| outcome.errors.join("; "))?;
        let before: Vec<UnitReport> = reports(&current);
        let after: Vec<UnitReport> = reports(&next);
        let has_same_clients: bool = current.resolved.clients() == next.resolved.clients();
        let mut pairs = current.resolved.units.iter().zip(&next.resolved.units);
        if before == after && has_same_clients && pairs.all(|(old, new)| old.device == new.device) {
            return Ok(Vec::new());
        }
        for (index, unit) in next.resolved.units.iter().enumerate() {
            if before.get(index) == after.get(index) {
                continue;
            }
            match &unit.offline {
                Some(problem) => warn!("{} is offline: {}", unit.user.title(), printable(problem)),
                None => info!("{} is online", unit.user.title()),
            }
        }
        Ok(self.serve(config, next))
    }

    /// Returns what the operator should hear.
    fn serve(&self, config: &mut ConfigState, next: Effective) -> Vec<String> {
        let next = Arc::new(next);
        self.review_locals();
        let notes = self.lay_out_again(config, &next);
        config.locks.keep_only(&next.opened.written);
        announce(&next);
        *lock(&self.current) = next;
        notes
    }

    pub(super) fn lay_out_again(&self, config: &mut ConfigState, table: &Effective) -> Vec<String> {
        let (layout, notes) = config.lay_out(table);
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
    let version: u32 = effective.table().version;
    let units: usize = effective.resolved.units.len();
    let offline: usize =
        effective.resolved.units.iter().filter(|unit| unit.offline.is_some()).count();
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
