//! A change of table as a transaction: it is checked and stored, and only then laid out for the data path.

use super::effective::{self, Change, Effective};
use super::keys::Keys;
use super::state::{StateDir, Stored};
use crate::backends::Backends;
use crate::backends::images::ImageStore;
use crate::backends::plain::Locks;
use crate::model::layout::Layout;
use crate::model::progress::Progress;
use anyhow::{Result, bail};
use nd_base::UnitName;
use partition_table::Template;
use partition_table::{Findings, Standing, TableFile, TableFileError, printable};
use std::collections::BTreeSet;
use std::{path::Path, sync::Arc};
use tracing::{error, info, warn};

/// All that a change of table needs. One change at a time holds it, from its first check until it is served.
pub struct ConfigState {
    pub folder: StateDir,
    pub stored: Option<Stored>,
    pub locks: Locks,
    pub backends: Arc<Backends>,
    pub progress: Arc<Progress>,
    pub has_search_path: bool,
    pub keys: Keys,
}

/// Both are printable.
#[derive(Default)]
pub struct Outcome {
    pub errors: Vec<String>,
    pub warnings: Vec<String>,
}

impl Outcome {
    pub fn log(&self) {
        for warning in &self.warnings {
            warn!("{warning}");
        }
        for error in &self.errors {
            error!("{error}");
        }
    }
}

impl ConfigState {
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
        check_bases(&next, &self.backends.images, is_file, &mut findings);
        let mut outcome = Outcome { errors: findings.errors(), warnings: findings.warnings() };
        outcome.warnings.extend(notes.iter().map(|note| printable(note)));
        if outcome.errors.is_empty() {
            for node in self.backends.local.in_use_and_lost_to(&next.resolved) {
                outcome.errors.push(format!(
                    "{node:?} is in use, and this would take it away: unmount it first"
                ));
            }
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

    /// Has each backend add to the layout of `table`. The second value is for the operator, and has been logged.
    pub fn lay_out(&mut self, table: &Effective) -> (Layout, Vec<String>) {
        let mut layout: Layout = table.layout(self.has_search_path);
        layout.backends.clone_from(&self.backends.all);
        layout.progress = self.progress.clone();
        let mut notes: Vec<String> = Vec::new();
        for backend in &self.backends.all {
            notes.extend(backend.add_units(&table.resolved, &mut layout));
        }
        layout.keys = self.keys.by_address(&layout);
        for backend in &self.backends.all {
            notes.extend(backend.prepare(&table.resolved, &mut layout));
        }
        for note in &mut notes {
            *note = printable(note);
            warn!("{note}");
        }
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
        base.set_local_folder(self.backends.local.folder().as_deref());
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

/// A table file may come before its first image. A command that names none is a mistake.
fn check_bases(table: &Effective, images: &ImageStore, is_file: bool, findings: &mut Findings) {
    let lines = table.resolved.units.iter().map(|unit| unit.user.unit);
    let known: BTreeSet<UnitName> = lines.chain(images.published_units()).collect();
    for clone in table.resolved.clones.iter().filter(|clone| clone.is_new) {
        if let Template::Clone { base, .. } = clone.template
            && !known.contains(&base)
        {
            let problem = format!(
                "{}: there is no {base} to clone: run `ndctl publish {base} FILE`",
                clone.title()
            );
            if is_file {
                findings.warn(&clone.origin, problem)
            } else {
                findings.error(&clone.origin, problem)
            }
        }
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
