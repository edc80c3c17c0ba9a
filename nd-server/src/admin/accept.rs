//! `ndctl accept`, for the disks of `user` lines and the addresses of host names.

use super::Admin;
use super::effective::{Change, Effective};
use super::transaction::ConfigState;
use nd_base::UnitName;
use nd_control::{Reply, accept::AcceptRequest};
use nd_sys::lock;
use partition_table::{ClientName, Mismatch, Unit, printable};
use std::{path::Path, sync::Arc};
use tracing::info;

impl Admin {
    /// It is no error that nothing waits, if what the request names is in the table.
    pub(super) fn accept(&self, request: &AcceptRequest) -> Reply {
        let taken: Result<Option<String>, String> = match request {
            AcceptRequest::Unit { client, unit } => self.accept_unit(client, *unit),
            AcceptRequest::Device { path } => self.accept_device(path),
            AcceptRequest::All => self.accept_all(),
            _ => Err("this server does not know that form of accept: upgrade it".into()),
        };
        match taken {
            Ok(said) => Reply::Said(said.unwrap_or("no unit's disk waits to be accepted".into())),
            Err(error) => Reply::refused(printable(&error)),
        }
    }

    /// Takes what the unit's line now finds, and says what that was. `None` if it is what it had.
    pub(super) fn accept_unit(
        &self,
        client: &str,
        unit: UnitName,
    ) -> Result<Option<String>, String> {
        let name: ClientName = client.parse()?;
        let mut config = lock(&self.config);
        let table: Arc<Effective> = self.current();
        let unknown =
            || format!("no `user` line gives {client} {unit}: `ndctl status` lists the units");
        let index: usize = table.resolved.find_client(&name).ok_or_else(unknown)?;
        let hosts: Vec<ClientName> = table.resolved.disputed_hosts(index);
        if !hosts.is_empty() {
            self.try_again(&mut config, Change::Accept { units: Vec::new(), hosts })?;
            let said: String = format!("{client} is now the machine that its name resolves to");
            info!("{said}");
            return Ok(Some(said));
        }
        let is_named = |found: &Unit| found.client == Some(index) && found.user.unit == unit;
        if !table.resolved.units.iter().any(is_named) {
            return Err(unknown());
        }
        self.accept_named(&mut config, is_named)
    }

    fn accept_device(&self, path: &Path) -> Result<Option<String>, String> {
        let mut config = lock(&self.config);
        let target = path.canonicalize().ok();
        let is_named = |unit: &Unit| {
            let real = unit.user.path.canonicalize().ok();
            unit.user.path.starts_with(path)
                || real.zip(target.as_ref()).is_some_and(|(real, target)| real.starts_with(target))
        };
        if !self.current().resolved.units.iter().any(is_named) {
            return Err(format!(
                "no unit is on {path:?}: name a device of the table, or a client and its unit"
            ));
        }
        self.accept_named(&mut config, is_named)
    }

    /// Drives that have traded names wait too, and taking those would give each client another's disk.
    fn accept_all(&self) -> Result<Option<String>, String> {
        let mut config = lock(&self.config);
        self.try_again(&mut config, Change::LookAgain(Vec::new()))?;
        for unit in &self.current().resolved.units {
            if let Some(Mismatch { owner: Some(owner), .. }) = &unit.mismatch {
                return Err(format!(
                    "{} has found the disk that holds {owner}, so nothing was accepted: correct the lines, or accept {:?} by its name",
                    unit.user.title(),
                    unit.user.path
                ));
            }
        }
        self.take_disks(&mut config, |_| true)
    }

    fn accept_named(
        &self,
        config: &mut ConfigState,
        is_named: impl Fn(&Unit) -> bool,
    ) -> Result<Option<String>, String> {
        let named = |table: &Effective| -> Vec<Unit> {
            table.resolved.units.iter().filter(|unit| is_named(unit)).cloned().collect()
        };
        // A unit whose file has just been replaced is still online on the old one.
        let paths = named(&self.current()).into_iter().map(|unit| unit.user.path);
        self.try_again(config, Change::LookAgain(paths.filter(|path| path.exists()).collect()))?;
        let units: Vec<Unit> = named(&self.current());
        if units.iter().all(|unit| unit.mismatch.is_none())
            && let Some(problem) = units.iter().find_map(why_offline)
        {
            return Err(format!("there is no disk to accept, and {problem}"));
        }
        self.take_disks(config, &is_named)
    }

    /// Accepts the disks that the chosen units have found in place of their own.
    fn take_disks(
        &self,
        config: &mut ConfigState,
        is_chosen: impl Fn(&Unit) -> bool,
    ) -> Result<Option<String>, String> {
        let table: Arc<Effective> = self.current();
        let mut units: Vec<usize> = Vec::new();
        let mut said: Vec<String> = Vec::new();
        for (index, unit) in table.resolved.units.iter().enumerate() {
            if let Some(mismatch) = unit.mismatch.as_ref().filter(|_| is_chosen(unit)) {
                said.push(describe(unit, mismatch)?);
                units.push(index);
            }
        }
        if units.is_empty() {
            return Ok(None);
        }
        let notes: Vec<String> =
            self.try_again(config, Change::Accept { units: units.clone(), hosts: Vec::new() })?;
        for line in &said {
            info!("{}", printable(line));
        }
        let table: Arc<Effective> = self.current();
        said.extend(
            units.iter().filter_map(|index| why_offline(table.resolved.units.get(*index)?)),
        );
        said.extend(notes);
        Ok(Some(said.iter().map(|line| printable(line)).collect::<Vec<String>>().join("\n")))
    }
}

fn why_offline(unit: &Unit) -> Option<String> {
    Some(format!("{} is offline: {}", unit.user.title(), unit.offline.as_ref()?))
}

/// What accepting does, or why it will not do.
fn describe(unit: &Unit, mismatch: &Mismatch) -> Result<String, String> {
    let title: String = unit.user.title();
    let path = unit.user.path.display();
    if let Some(extent) = unit.extent.filter(|extent| extent.end() > mismatch.found_size) {
        return Err(format!(
            "{path} has only {} sectors, and {title} is on {extent}, so nothing was accepted: attach a larger disk, or change the line",
            mismatch.found_size
        ));
    }
    let whose: String =
        mismatch.owner.iter().map(|owner| format!(", which held {owner}")).collect();
    Ok(format!(
        "{title} now has {path}: {}{whose}, in place of {}",
        mismatch.found, mismatch.expected
    ))
}
