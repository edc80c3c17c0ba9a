//! What the operator does to generations and clones. Each is one atomic change of the catalog.

use super::ImageStore;
use super::catalog::{Catalog, FileId, Generation, Overlay};
use nd_base::UnitName;
use nd_sys::lock;
use std::{fs::File, io, net::IpAddr, path::Path};
use store::{FileStore, Store};

const MOST_GENERATIONS: usize = 1024;
const USERS_NAMED: usize = 20;

/// Why the image store did not carry out a command.
#[derive(Debug, thiserror::Error)]
pub enum ImageError {
    /// The command needs a clone to be closed.
    #[error("{unit} of {client} is in use: shut that machine down, or detach the unit, first")]
    InUse {
        /// What the operator calls its machine.
        client: String,
        /// Where that machine was last seen.
        address: Option<IpAddr>,
        /// The clone.
        unit: UnitName,
    },
    /// The text says why, and what to do.
    #[error("{0}")]
    Refused(String),
    /// The catalog could not be written, and is as it was.
    #[error("cannot write to the images in the state folder ({0}): make room there")]
    Disk(#[from] io::Error),
}

pub(super) fn refuse<T>(reason: String) -> Result<T, ImageError> {
    Err(ImageError::Refused(reason))
}

/// A file that is being copied to or from.
struct Busy<'a>(&'a ImageStore, FileId);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        lock(&self.0.state).busy.remove(&self.1);
    }
}

impl ImageStore {
    /// Returns the new generation's number. The server opens `path` only if its caller has not.
    pub fn publish_file(
        &self,
        unit: UnitName,
        path: &Path,
        opened: Option<File>,
    ) -> Result<u32, ImageError> {
        let source = opened
            .map_or_else(|| FileStore::open(path, false), |file| FileStore::of(file, false))
            .or_else(|error| {
                refuse(format!("the server cannot read {path:?} ({error}): name a disk image"))
            })?;
        let changed_at =
            || source.file().metadata().ok().map(|file| (file.len(), file.modified().ok()));
        let before = changed_at();
        self.publish(unit, &source, path.display().to_string(), |_| {
            if changed_at() == before {
                return Ok(());
            }
            refuse(format!(
                "{path:?} changed while it was copied: stop what writes it, and publish it again"
            ))
        })
    }

    /// Copies `source`. `finish` then makes further changes, or refuses, under the same store of the catalog.
    pub fn publish(
        &self,
        unit: UnitName,
        source: &dyn Store,
        origin: String,
        finish: impl FnOnce(&mut Catalog) -> Result<(), ImageError>,
    ) -> Result<u32, ImageError> {
        let mut transaction = self.begin()?;
        let file = FileId::fresh();
        if source.size() == 0 {
            return refuse(format!("{origin:?} is empty: publish a disk image"));
        }
        let published = transaction.catalog.published.get(&unit);
        if published.is_some_and(|published| published.generations.len() >= MOST_GENERATIONS) {
            return refuse(format!(
                "{unit} has {MOST_GENERATIONS} generations: remove some with `ndctl remove-generation`"
            ));
        }
        transaction.edit().garbage.insert(file);
        transaction.commit()?;
        transaction.state.busy.insert(file);
        drop(transaction);
        let _busy = Busy(self, file);
        let bytes = self.folder.copy_in(source, file, &self.free_space).or_else(|error| {
            refuse(format!(
                "cannot copy {origin:?} to {:?} ({error}): check both disks, and make room",
                self.folder.0
            ))
        })?;

        let mut transaction = self.begin()?;
        let catalog = transaction.edit();
        if !catalog.garbage.remove(&file) || !self.folder.path(file).exists() {
            return refuse(format!(
                "{:?} was replaced during the copy: publish again",
                self.folder.0
            ));
        }
        let published = catalog.published.entry(unit).or_default();
        let number = published.last_number.saturating_add(1);
        let published_at = nd_control::images::now();
        published
            .generations
            .insert(number, Generation { file, bytes, published_at, source: origin });
        published.last_number = number;
        published.make_current(number);
        finish(catalog)?;
        transaction.commit()?;
        Ok(number)
    }

    /// Returns the generation that is now current. `None` is the live unit, which is a choice if `may_go_live`.
    pub fn roll_back(
        &self,
        unit: UnitName,
        to: Option<u32>,
        may_go_live: bool,
    ) -> Result<Option<u32>, ImageError> {
        let mut transaction = self.begin()?;
        let Some(published) = transaction.edit().published.get_mut(&unit) else {
            return refuse(format!(
                "{unit} has never been published, so there is nothing to go back to"
            ));
        };
        match to {
            Some(number) if published.generations.contains_key(&number) => {
                published.make_current(number)
            }
            Some(number) => return no_such_generation(unit, number),
            None => match published.pop_earlier() {
                Some(number) => published.current = Some(number),
                None if may_go_live && published.current.is_some() => published.current = None,
                None => {
                    return refuse(format!(
                        "{unit} has no earlier generation to go back to: `ndctl status` lists them all, and --to chooses one"
                    ));
                }
            },
        }
        let current = published.current;
        transaction.commit()?;
        Ok(current)
    }

    /// The current one can go only as the last, and not while it `is_needed` for new clones.
    pub fn remove_generation(
        &self,
        unit: UnitName,
        number: u32,
        is_needed: bool,
        force: bool,
    ) -> Result<(), ImageError> {
        let mut transaction = self.begin()?;
        let Some(file) =
            transaction.catalog.generation(unit, number).map(|generation| generation.file)
        else {
            return no_such_generation(unit, number);
        };
        let mut users = self.users(&transaction.catalog, !force).remove(&file).unwrap_or_default();
        if !users.is_empty() {
            let more = users.split_off(USERS_NAMED.min(users.len())).len();
            let more = if more == 0 { String::new() } else { format!(" and {more} more") };
            return refuse(format!(
                "generation {number} of {unit} is in use by {}{more}: reboot those machines, and move their clones with `ndctl reset`",
                users.join(", ")
            ));
        }
        let catalog = transaction.edit();
        let published = catalog.published.entry(unit).or_default();
        let was_current: bool = published.current.take_if(|current| *current == number).is_some();
        if was_current && (is_needed || published.generations.len() > 1) {
            return refuse(format!(
                "generation {number} of {unit} is the current one: publish another, or roll back, first"
            ));
        }
        published.generations.remove(&number);
        catalog.garbage.insert(file);
        Ok(transaction.commit()?)
    }

    /// Publishes what a clone holds, and leaves it clean on that generation. Returns the unit and the generation.
    pub fn promote(&self, owner: &str, unit: UnitName) -> Result<(UnitName, u32), ImageError> {
        let mut transaction = self.begin()?;
        let name: String = transaction.catalog.label(owner);
        transaction.check_stopped(owner, unit)?;
        let Some(overlay @ Overlay { base: Some((base, _)), is_kept, .. }) =
            transaction.catalog.overlay(owner, unit)
        else {
            return refuse(format!("{name} has no clone as its {unit}: `ndctl status` lists them"));
        };
        let store = transaction.open_overlay(&overlay).or_else(|error| {
            refuse(format!(
                "cannot open {unit} of {name} ({error}): check its disk, or restore its file"
            ))
        })?;
        transaction.state.busy.insert(overlay.file);
        drop(transaction);
        let _busy = Busy(self, overlay.file);
        let number = self.publish(base, &*store, format!("{unit} of {name}"), |catalog| {
            let clean = catalog.new_clone(base, None).map(|clean| Overlay { is_kept, ..clean });
            catalog.set_overlay(owner, unit, clean);
            Ok(())
        })?;
        Ok((base, number))
    }
}

fn no_such_generation<T>(unit: UnitName, number: u32) -> Result<T, ImageError> {
    refuse(format!("{unit} has no generation {number}: `ndctl status` lists them"))
}
