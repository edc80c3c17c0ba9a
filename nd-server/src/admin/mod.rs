//! Owns the effective table. A change is worked out, opened and stored before the data path sees any of it.

mod effective;
mod locks;
mod opening;
mod reserving;
#[cfg(test)]
mod search_tests;
mod state;
mod survey;

pub use state::StateDir;

use anyhow::{Result, bail};
use effective::{Change, Effective};
use locks::Locks;
use nd_control::{Reply, Request, Status, UnitReport};
use nd_server::{Options, Server, layout::Layout, local::LocalUnits};
use opening::wanted_locals;
use partition_table::{
    Command, Findings, Machine, Script, Standing, TableFile, TableFileError, ThisMachine, printable,
};
use state::Stored;
use std::{
    path::{Path, PathBuf},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};
use tracing::{error, info, warn};

pub struct Admin {
    server: Server,
    table_file: PathBuf,
    has_search_path: bool,
    /// Held for the whole of a change.
    keeper: Mutex<Keeper>,
    /// Held only to read or swap, so that `status` answers while a change waits for a disk.
    current: Mutex<Arc<Effective>>,
}

struct Keeper {
    folder: StateDir,
    stored: Option<Stored>,
    locks: Locks,
    locals: Option<LocalUnits>,
}

/// Both are printable.
#[derive(Default)]
struct Outcome {
    errors: Vec<String>,
    warnings: Vec<String>,
}

impl Outcome {
    fn log(&self) {
        self.warnings.iter().for_each(|warning| warn!("{warning}"));
        self.errors.iter().for_each(|error| error!("{error}"));
    }
}

impl Keeper {
    /// The next table, stored, or `None` with nothing changed.
    fn prepare(
        &mut self,
        current: &Effective,
        change: Change,
        mut findings: Findings,
    ) -> (Option<Effective>, Outcome) {
        let mut notes = Vec::new();
        let next = current.after(change, &mut self.locks, &mut findings, &mut notes);
        let mut outcome = Outcome { errors: findings.errors(), warnings: findings.warnings() };
        outcome.warnings.extend(notes);
        if let Some(locals) = self.locals.as_ref().filter(|_| outcome.errors.is_empty()) {
            let lost = locals.lost_to(&wanted_locals(&next.resolved));
            outcome.errors.extend(lost.into_iter().filter(|number| locals.is_in_use(*number)).map(
                |number| {
                    format!(
                        "{:?} is in use, and this would take it away: unmount it first",
                        locals.node(number)
                    )
                },
            ));
        }
        if outcome.errors.is_empty()
            && let Err(error) = self.store(Some(next.stored()))
        {
            outcome.errors.push(printable(&format!("{error:#}")));
        }
        if !outcome.errors.is_empty() {
            self.locks.keep_only(&current.opened.written);
            return (None, outcome);
        }
        (Some(next), outcome)
    }

    /// The local devices change first, so that none is left on bytes that go to another unit.
    fn lay_out(&mut self, table: &Effective, has_search_path: bool) -> Layout {
        self.locals.iter_mut().for_each(|locals| locals.follow(&wanted_locals(&table.resolved)));
        table.layout(has_search_path, self.locals.as_ref())
    }

    fn store(&mut self, state: Option<Stored>) -> Result<()> {
        if state != self.stored {
            // A failure may come after the rename, and a refused change must not appear at the next start.
            self.folder
                .store(state.as_ref())
                .inspect_err(|_| drop(self.folder.store(self.stored.as_ref())))?;
            self.stored = state;
        }
        Ok(())
    }

    /// The table file if it has changed and can be served, or else the stored table.
    fn first_table(&mut self, path: &Path, needs_table: bool) -> Result<Effective> {
        let Some(mut base) =
            self.stored.as_ref().map_or(Some(Effective::default()), Effective::restore)
        else {
            bail!(
                "the table in {:?} cannot be read: run the nd-server that wrote it",
                self.folder.table_path()
            );
        };
        base.set_local_folder(self.locals.as_ref().map(LocalUnits::folder));
        let file = if needs_table { TableFile::read(path) } else { read_or_imply(path, &base) };
        let refused = match file {
            Ok(file) if effective::digest(&file) == base.file_digest => false,
            Ok(file) => {
                let (loaded, outcome) = self.prepare(
                    &base,
                    Change::File(file, Standing::Starting),
                    Findings::default(),
                );
                outcome.log();
                match loaded {
                    Some(loaded) => return Ok(loaded),
                    None => true,
                }
            }
            Err(error) if self.stored.is_none() => bail!("{error}"),
            Err(error) => {
                error!("{error}");
                true
            }
        };
        match (refused, &self.stored) {
            (_, None) => bail!(
                "the table {path:?} was not loaded: mend what is reported above, and start again"
            ),
            (true, _) => warn!(
                "serving the stored table instead of {path:?}: mend that file, then run `ndctl reload`"
            ),
            (false, _) => info!("{path:?} is as it was last loaded, so the stored table is served"),
        }
        let (restored, outcome) =
            self.prepare(&base, Change::Retry(Vec::new()), Findings::default());
        outcome.log();
        restored.ok_or_else(|| {
            anyhow::anyhow!("the stored table cannot be served: mend what is reported above")
        })
    }
}

/// A site that has never had a table file has one that only turns the server on.
fn read_or_imply(path: &Path, current: &Effective) -> Result<TableFile, TableFileError> {
    let implied = TableFile { name: "no table".into(), folder: "/".into(), text: "son\n".into() };
    let never_had_one = current.is_new() || current.file_digest == effective::digest(&implied);
    let is_absent =
        path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    if never_had_one && is_absent { Ok(implied) } else { TableFile::read(path) }
}

/// Nothing that these locks guard is left half-changed by a panic.
fn hold<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Admin {
    /// Settles the first table, and starts the data path on it.
    pub fn start(
        folder: StateDir,
        table_file: &Path,
        needs_table: bool,
        options: Options,
        local_folder: Option<PathBuf>,
    ) -> Result<Self> {
        let before = folder.load()?;
        let locals = local_folder.map(LocalUnits::new);
        let mut keeper = Keeper { folder, stored: before.clone(), locks: Locks::default(), locals };
        let first = keeper.first_table(table_file, needs_table)?;
        let has_search_path = options.search_path.is_some();
        // A table that was never served must not bind the next start.
        let server = Server::start(options, keeper.lay_out(&first, has_search_path))
            .inspect_err(|_| drop(keeper.store(before)))?;
        announce(&first);
        Ok(Self {
            server,
            table_file: table_file.into(),
            has_search_path,
            keeper: keeper.into(),
            current: Arc::new(first).into(),
        })
    }

    fn current(&self) -> Arc<Effective> {
        hold(&self.current).clone()
    }

    pub fn answer(&self, request: Request) -> Reply {
        let mut findings = Findings::default();
        let change = match request {
            Request::Dump => return Reply::Table(self.current().table().to_string()),
            Request::Flush => {
                let failure = self.server.flush_public().err();
                let warn = |error| {
                    format!(
                        "the broadcast failed ({error}), so clients hear only in their sessions"
                    )
                };
                return Reply::Done { warnings: failure.map(warn).into_iter().collect() };
            }
            Request::Status => return Reply::Status(self.status().into()),
            Request::Command { folder, .. } | Request::Script { folder, .. }
                if folder.is_relative() =>
            {
                return Reply::refused("the request's folder is relative: send an absolute one");
            }
            Request::Command { words, folder } => match Command::parse(&words, &folder) {
                Ok(command) => Change::Command(Script::single(command)),
                Err(errors) => return Reply::Refused { errors, warnings: Vec::new() },
            },
            Request::Script { text, folder } => {
                Change::Script(Script::parse(&text, "standard input", &folder, &mut findings))
            }
            Request::Reload => match TableFile::read(&self.table_file) {
                Ok(file) => Change::File(file, Standing::New),
                Err(error) => return Reply::refused(error),
            },
        };
        let mut keeper = hold(&self.keeper);
        match keeper.prepare(&self.current(), change, findings) {
            (Some(next), outcome) => {
                outcome.log();
                self.serve(&mut keeper, next);
                Reply::Done { warnings: outcome.warnings }
            }
            (None, Outcome { errors, warnings }) => Reply::Refused { errors, warnings },
        }
    }

    /// As `ndctl reload`, with the log for an answer.
    pub fn reload(&self) {
        if let Reply::Refused { errors, warnings } = self.answer(Request::Reload) {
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
        if found.is_empty() && seen.resolved.units.iter().all(|unit| unit.offline.is_none()) {
            return;
        }
        let mut keeper = hold(&self.keeper);
        let (current, learnt) = (self.current(), !found.is_empty());
        let (Some(next), _) = keeper.prepare(&current, Change::Retry(found), Findings::default())
        else {
            return;
        };
        let (before, after) = (reports(&current), reports(&next));
        if learnt || before != after {
            let changed = next.resolved.units.iter().zip(&after).enumerate();
            for (_, (unit, _)) in
                changed.filter(|(index, (_, report))| before.get(*index) != Some(report))
            {
                match &unit.offline {
                    Some(problem) => {
                        warn!("{} is offline: {}", unit.user.title(), printable(problem))
                    }
                    None => info!("{} is online", unit.user.title()),
                }
            }
            self.serve(&mut keeper, next);
        }
    }

    fn serve(&self, keeper: &mut Keeper, next: Effective) {
        let next = Arc::new(next);
        self.review_locals();
        self.server.apply(keeper.lay_out(&next, self.has_search_path));
        keeper.locks.keep_only(&next.opened.written);
        announce(&next);
        *hold(&self.current) = next;
    }

    pub fn review_locals(&self) {
        if self.current().resolved.units.iter().any(|unit| unit.user.local.is_some()) {
            self.server.review_locals();
        }
    }

    /// Tidies up before the process ends. It does not wait for a change that is under way.
    pub fn stop(&self) {
        self.review_locals();
        if let Ok(mut keeper) = self.keeper.try_lock() {
            keeper.locals.iter_mut().for_each(LocalUnits::remove_unused);
        }
    }

    fn status(&self) -> Status {
        let current = self.current();
        Status {
            version: current.table().version,
            serving: current.table().serving,
            units: reports(&current),
            era: current.era,
            pid: std::process::id(),
            table_file: self.table_file.display().to_string(),
            differs_from_file: !read_or_imply(&self.table_file, &current)
                .is_ok_and(|file| current.agrees_with(&file)),
            activity: self.server.status(),
        }
    }
}

fn reports(table: &Effective) -> Vec<UnitReport> {
    let report = |unit: &partition_table::Unit| UnitReport {
        client: unit.client.and_then(|client| table.names.get(client)).map(ToString::to_string),
        unit: unit.user.unit,
        device: unit.user.path.display().to_string(),
        offset: unit.extent.map(|extent| extent.offset),
        size: unit.extent.map(|extent| extent.size),
        local: unit.user.local,
        offline: unit.offline.clone(),
    };
    table.resolved.units.iter().map(report).collect()
}

fn announce(effective: &Effective) {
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
