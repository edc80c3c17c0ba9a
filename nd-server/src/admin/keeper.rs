//! Whoever holds the keeper may change the table: it has the state folder, the locks and the local devices.

use super::effective::{self, Change, Effective};
use super::opening::wanted_locals;
use super::state::{StateDir, Stored};
use super::{images, keys::Keys, locks::Locks};
use crate::backends::images::Library;
use crate::backends::local::LocalUnits;
use crate::backends::pools::Pools;
use crate::model::layout::Layout;
use crate::model::progress::Progress;
use anyhow::{Result, bail};
use partition_table::{Findings, Standing, TableFile, TableFileError, printable};
use std::{path::Path, sync::Arc};
use tracing::{error, info, warn};

pub struct Keeper {
    pub folder: StateDir,
    pub stored: Option<Stored>,
    pub locks: Locks,
    pub locals: Option<LocalUnits>,
    pub library: Arc<Library>,
    pub progress: Arc<Progress>,
    pub has_search_path: bool,
    pub keys: Keys,
    pub pools: Arc<Pools>,
}

/// Both are printable.
#[derive(Default)]
pub struct Outcome {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Outcome {
    pub fn log(&self) {
        self.warnings.iter().for_each(|warning| warn!("{warning}"));
        self.errors.iter().for_each(|error| error!("{error}"));
    }
}

impl Keeper {
    /// The next table, stored, or `None` with nothing changed.
    pub fn prepare(
        &mut self,
        current: &Effective,
        change: Change,
        mut findings: Findings,
    ) -> (Option<Effective>, Outcome) {
        let mut notes = Vec::new();
        let is_file = matches!(change, Change::File(..));
        let is_retry: bool = matches!(change, Change::Retry(_));
        let next = current.after(change, &mut self.locks, &mut findings, &mut notes);
        images::check_bases(&next, &self.library, is_file, &mut findings);
        let mut outcome = Outcome { errors: findings.errors(), warnings: findings.warnings() };
        outcome.warnings.extend(notes.iter().map(|note| printable(note)));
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
            // A retry serves the table that is stored already, so a full disk need not stop it.
            let complaints = if is_retry { &mut outcome.warnings } else { &mut outcome.errors };
            complaints.push(printable(&format!("{error:#}")));
        }
        if !outcome.errors.is_empty() {
            self.locks.keep_only(&current.opened.written);
            return (None, outcome);
        }
        (Some(next), outcome)
    }

    /// The local devices change first, so that none is left on bytes that go to another unit.
    /// The second value is for the operator, and has been logged.
    pub fn lay_out(&mut self, table: &Effective) -> (Layout, Vec<String>) {
        self.locals.iter_mut().for_each(|locals| locals.follow(&wanted_locals(&table.resolved)));
        let mut layout = table.layout(self.has_search_path, self.locals.as_ref());
        (layout.library, layout.progress) = (Some(self.library.clone()), self.progress.clone());
        let mut notes = self.pools.give_spanned_units(&mut layout);
        layout.keys = self.keys.by_address(&layout);
        notes.extend(self.pools.follow(
            &table.resolved,
            |unit| table.opened.volume_of(unit),
            &mut layout,
        ));
        notes.extend(images::follow(table, &self.library, &mut layout));
        // Those who read a generation are not affected by a swap of the live file.
        for unit in layout.public.values_mut().filter(|unit| unit.kept.is_some()) {
            unit.epoch = 0;
        }
        let notes: Vec<String> = notes.iter().map(|note| printable(note)).collect();
        notes.iter().for_each(|note| warn!("{note}"));
        (layout, notes)
    }

    pub fn store(&mut self, state: Option<Stored>) -> Result<()> {
        if state != self.stored || self.folder.is_behind() {
            // A failure may come after the rename, and a refused change must not appear at the next start.
            self.folder
                .store(state.as_ref())
                .inspect_err(|_| self.folder.undo(self.stored.as_ref()))?;
            self.stored = state;
        }
        Ok(())
    }

    /// The table file if it has changed and can be served, or else the stored table.
    pub fn first_table(&mut self, path: &Path, needs_table: bool) -> Result<Effective> {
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
            Ok(file) if effective::digest(&file) == base.file_digest => {
                base.recall_file(&file);
                false
            }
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
pub fn read_or_imply(path: &Path, current: &Effective) -> Result<TableFile, TableFileError> {
    let implied = TableFile { name: "no table".into(), folder: "/".into(), text: "son\n".into() };
    let never_had_one = current.is_new() || current.file_digest == effective::digest(&implied);
    let is_absent =
        path.symlink_metadata().is_err_and(|error| error.kind() == std::io::ErrorKind::NotFound);
    if never_had_one && is_absent { Ok(implied) } else { TableFile::read(path) }
}
