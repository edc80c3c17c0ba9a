//! Which file an open gets: the one that its opener began with, or else the current one.

use super::catalog::{FileId, Opener, Overlay, Pin};
use super::loans::{Borrower, Loan};
use super::{Draft, Library};
use crate::hold;
use crate::layout::{DiskId, Kept, Place};
use nd_base::{Refusal, Sectors, UnitName};
use partition_table::{Lifetime, Template};
use std::{io, sync::Arc, time::Instant};
use store::Store;

/// Machines that may have clones, and that may have pins.
pub const MOST_MACHINES: usize = 16_384;
/// Beyond this many machines with pins, those that are in no table get none.
const MOST_WITH_STRANGERS: usize = MOST_MACHINES / 4;
/// Of one machine. Beyond these the oldest that is not open goes, and its opener cannot reconnect.
const MOST_PINS: usize = 256;
const MOST_LAPSED: usize = 16;

#[derive(Clone, Debug)]
pub struct Want {
    /// All that the machine goes by, its main name first.
    pub names: Vec<String>,
    pub is_listed: bool,
    pub unit: UnitName,
    /// `None` for a public unit that has no generation.
    pub kept: Option<Kept>,
    pub opener: Opener,
    pub resumes: bool,
    /// No other writer has the unit.
    pub may_reset: bool,
    pub era: u32,
}

#[derive(Debug)]
pub struct Lent {
    /// `None` means the live unit.
    pub store: Option<(Place, Arc<dyn Store>)>,
    pub loan: Loan,
}

type Chosen = (FileId, Option<Arc<dyn Store>>);

impl Library {
    /// Answers each, in order, under one store of the catalog.
    pub fn lend(&self, wants: &[Want]) -> Vec<Result<Lent, Refusal>> {
        let mut draft = self.draft();
        let mut answers: Vec<_> = wants.iter().map(|want| draft.lend(want)).collect();
        let Err(error) = draft.commit() else { return answers };
        draft.desk.warnings.warn(
            Instant::now(),
            format_args!(
                "cannot write {:?} ({error}): make room there, or no new clone can be made",
                self.folder.catalog_path()
            ),
        );
        // Machines still boot from what exists. Their pins are stored when there is room.
        let (planned, stored) =
            (std::mem::replace(&mut draft.catalog, self.snapshot()), self.snapshot());
        for (want, answer) in wants.iter().zip(&mut answers).filter(|(_, answer)| answer.is_ok()) {
            let (before, after) =
                (stored.overlay(&want.names, want.unit), planned.overlay(&want.names, want.unit));
            match planned.pin(&want.names, want.unit, want.opener) {
                _ if before != after => {
                    let is_new = |file: &FileId| before.is_none_or(|(_, old)| old.file != *file);
                    after
                        .map(|(_, new)| new.file)
                        .filter(is_new)
                        .map(|file| self.folder.remove(file));
                    *answer = Err(Refusal::Offline);
                }
                Some(pin) => drop(draft.note_pin(want, pin.file)),
                None => {}
            }
        }
        *hold(&self.catalog) = draft.catalog.clone();
        answers
    }
}

impl Draft<'_> {
    fn lend(&mut self, want: &Want) -> Result<Lent, Refusal> {
        let pin = self.catalog.pin(&want.names, want.unit, want.opener);
        let pinned = match pin.filter(|pin| !pin.is_lapsed || want.opener.is_lasting()) {
            None if matches!(want.opener, Opener::Nbd(_)) && want.unit.is_public() => {
                self.orphaned_by_restart(want)?
            }
            pin => pin.map(|pin| pin.file),
        };
        let (file, store) = match want.kept {
            Some(Kept::Own(template)) => self.choose_overlay(want, template, pinned),
            _ => self.choose_generation(want, pinned),
        }?;
        let owner = self.note_pin(want, file);
        let borrower = Borrower { owner, unit: want.unit, opener: want.opener, file };
        let disk = DiskId { device: DiskId::LIBRARY, inode: file.0 };
        let placed = |store: Arc<dyn Store>| {
            (Place { disk, start: Sectors(0), size: Sectors::within(store.size()) }, store)
        };
        Ok(Lent { store: store.map(placed), loan: Loan::new(&self.library.loans, borrower) })
    }

    /// NBD's reconnects look like new clients. So for a while after a restart, a machine gets what it was cut off from.
    fn orphaned_by_restart(&self, want: &Want) -> Result<Option<FileId>, Refusal> {
        let is_its_own =
            |(owner, pin): &&(String, Pin)| pin.unit == want.unit && want.names.contains(owner);
        let mut files = self.desk.orphans.iter().filter(is_its_own).map(|(_, pin)| pin.file);
        let first = files.next();
        if files.all(|other| Some(other) == first) { Ok(first) } else { Err(Refusal::Superseded) }
    }

    fn offline(&mut self, want: &Want, problem: impl std::fmt::Display) -> Refusal {
        let (unit, client) = (want.unit, want.names.first().map_or("", String::as_str));
        self.desk
            .warnings
            .warn(Instant::now(), format_args!("{unit} of {client} is offline: {problem}"));
        Refusal::Offline
    }

    fn unreadable(&mut self, want: &Want, file: FileId, error: io::Error) -> Refusal {
        let path = self.library.folder.path(file);
        self.offline(want, format_args!("cannot use {path:?} ({error})"))
    }

    fn choose_generation(
        &mut self,
        want: &Want,
        pinned: Option<FileId>,
    ) -> Result<Chosen, Refusal> {
        let catalog = self.catalog.clone();
        let generation = match pinned {
            Some(FileId::LIVE) => None,
            Some(file) => Some(catalog.generation_in(want.unit, file).ok_or(Refusal::Superseded)?),
            None if want.resumes && catalog.published.contains_key(&want.unit) => {
                return Err(Refusal::Superseded);
            }
            None => catalog.current(want.unit).map(|(_, generation)| generation),
        };
        let Some(generation) = generation else { return Ok((FileId::LIVE, None)) };
        match self.open_generation(generation) {
            Ok(store) => Ok((generation.file, Some(store))),
            Err(error) => Err(self.unreadable(want, generation.file, error)),
        }
    }

    fn choose_overlay(
        &mut self,
        want: &Want,
        template: Template,
        pinned: Option<FileId>,
    ) -> Result<Chosen, Refusal> {
        let found = self.catalog.overlay(&want.names, want.unit);
        let (name, boot) = (want.names.first().ok_or(Refusal::Invalid)?, want.opener.boot());
        let (owner, earlier) =
            (found.map_or(name, |(owner, _)| owner), found.map(|(_, overlay)| overlay));
        let is_reconnect = want.resumes || pinned.is_some() && want.opener.is_lasting();
        let may_reset = want.may_reset && !is_reconnect;
        if is_reconnect && (pinned.is_none() || pinned != earlier.map(|overlay| overlay.file)) {
            return Err(Refusal::Superseded);
        } else if earlier.is_some_and(|overlay| self.desk.busy.contains(&overlay.file)) {
            return Err(self.offline(want, "it is being promoted"));
        } else if !self.catalog.overlays.contains_key(owner)
            && self.catalog.overlays.len() >= MOST_MACHINES
        {
            return Err(Refusal::TooMany);
        }
        let stands = |overlay: &Overlay| {
            let has_rebooted = overlay.boot.zip(boot).is_some_and(|(then, now)| then != now);
            match (template, overlay.base) {
                (Template::Clone { lifetime: Lifetime::Keep, .. }, Some(_)) => true,
                (Template::Clone { .. }, None) => !may_reset,
                _ => !may_reset || overlay.is_made && !has_rebooted,
            }
        };
        let mut overlay = match (earlier.filter(stands), template) {
            (_, Template::Swap { .. }) if earlier.is_some_and(|overlay| overlay.base.is_some()) => {
                let problem =
                    "its line says swap, but it is a clone: remove that with `ndctl remove-clone`";
                return Err(self.offline(want, problem));
            }
            (Some(overlay), _) => overlay,
            (None, Template::Swap { size }) => Overlay::new(size.bytes(), None),
            (None, Template::Clone { base, .. }) => {
                let booted = self.booting_from(name, base).filter(|_| want.unit == UnitName::ROOT);
                let made = self.catalog.new_clone(base, booted);
                made.ok_or_else(|| {
                    self.offline(
                        want,
                        format_args!("there is nothing to clone: run `ndctl publish {base} FILE`"),
                    )
                })?
            }
        };
        let store = self
            .open_overlay(&overlay)
            .map_err(|error| self.unreadable(want, overlay.file, error))?;
        if want.unit == UnitName::ROOT && !is_reconnect {
            self.desk.booting.remove(name);
        }
        overlay.is_made = true;
        if may_reset || overlay.boot.is_none() {
            overlay.boot = boot.or(overlay.boot);
        }
        if earlier != Some(overlay) {
            self.edit().set_overlay(owner, want.unit, Some(overlay));
        }
        Ok((overlay.file, Some(store)))
    }

    /// Returns the name that the machine's pins are under.
    fn note_pin(&mut self, want: &Want, file: FileId) -> String {
        let known = want.names.iter().find(|name| self.catalog.pins.contains_key(*name));
        let owner = known.or(want.names.first()).cloned().unwrap_or_default();
        let pin =
            Pin { unit: want.unit, opener: want.opener, file, era: want.era, is_lapsed: false };
        let most =
            if want.is_listed { MOST_MACHINES + MOST_WITH_STRANGERS } else { MOST_WITH_STRANGERS };
        if self.catalog.pin(&want.names, want.unit, want.opener) == Some(pin)
            || known.is_none() && self.catalog.pins.len() >= most
        {
            return owner;
        }
        let library = self.library;
        let pins = self.edit().pins.entry(owner.clone()).or_default();
        let loans = hold(&library.loans);
        let is_open = |Pin { unit, opener, file, .. }: &Pin| {
            loans.open.contains_key(&Borrower {
                owner: owner.clone(),
                unit: *unit,
                opener: *opener,
                file: *file,
            })
        };
        pins.retain(|old| match (old.opener, pin.opener) {
            _ if (old.unit, old.opener) == (pin.unit, pin.opener) => false,
            (Opener::Disk { boot: then, .. }, Opener::Disk { boot: now, .. }) if then != now => {
                want.resumes || is_open(old)
            }
            _ => true,
        });
        let lapsed = pins.iter().filter(|pin| pin.is_lapsed).count();
        let oldest_lapsed = pins.iter().position(|pin| pin.is_lapsed);
        let surplus = match pins.len() {
            MOST_PINS.. => oldest_lapsed.or_else(|| pins.iter().position(|pin| !is_open(pin))),
            _ => oldest_lapsed.filter(|_| lapsed > MOST_LAPSED),
        };
        surplus.map(|index| pins.remove(index));
        pins.push(pin);
        owner
    }
}
