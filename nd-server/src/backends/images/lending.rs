//! Which file an open gets: the one that its opener began with, or else the current one.

use super::catalog::{FileId, Opener, Overlay, Pin};
use super::identify::Doubt;
use super::loans::{Borrower, Loan};
use super::machines::Machine;
use super::sightings::Sighting;
use super::{Draft, Library};
use crate::model::layout::{DiskId, Kept, Layout, Place};
use nd_base::{Refusal, Sectors, UnitName};
use nd_control::images::Problem;
use nd_sys::lock;
use partition_table::{Lifetime, Template};
use std::{io, net::IpAddr, sync::Arc, time::Instant};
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
    pub layout: Arc<Layout>,
    pub peer: IpAddr,
    pub unit: UnitName,
    /// `None` for a public unit that has no generation.
    pub kept: Option<Kept>,
    pub opener: Opener,
    pub resumes: bool,
    /// No other writer has the unit.
    pub may_reset: bool,
    pub quota: Option<Sectors>,
}

#[derive(Debug)]
pub struct Lent {
    /// `None` means the live unit.
    pub store: Option<(Place, Arc<dyn Store>)>,
    pub loan: Loan,
}

type Chosen = (FileId, Option<Arc<dyn Store>>);

/// An open that has been given its file.
struct Granted {
    lent: Lent,
    /// What its pin is under.
    key: String,
    file: FileId,
}

impl Library {
    /// Answers each, in order, under one store of the catalog.
    pub fn lend(&self, wants: &[Want]) -> Vec<Result<Lent, Refusal>> {
        let private = wants.iter().filter(|want| !want.unit.is_public());
        let askers: Vec<_> = private.map(|want| (want.layout.clone(), want.peer)).collect();
        let mut sightings = self.observe(&askers).into_iter();
        let Ok(mut draft) = self.draft() else {
            return wants.iter().map(|want| self.lend_while_offline(want)).collect();
        };
        let mut answers: Vec<Result<Granted, Refusal>> = Vec::new();
        for want in wants {
            answers.push(match want.kept {
                Some(Kept::Own(template)) => {
                    let seen = sightings.next().ok_or(Refusal::Invalid);
                    seen.and_then(|seen| draft.lend_overlay(want, template, &seen))
                }
                _ => draft.lend_public(want),
            });
        }
        if let Err(error) = draft.commit() {
            draft.desk.warnings.warn(
                Instant::now(),
                format_args!(
                    "cannot write {:?} ({error}): make room there, or no new clone can be made",
                    self.folder.catalog_path()
                ),
            );
            draft.keep_what_exists(wants, &mut answers);
        }
        answers.into_iter().map(|answer| answer.map(|granted| granted.lent)).collect()
    }

    /// Only a public unit that was never published does not depend on the images.
    fn lend_while_offline(&self, want: &Want) -> Result<Lent, Refusal> {
        if self.is_offline(want.unit) || want.kept.is_some() {
            return Err(Refusal::Offline);
        }
        let owner: String = want.layout.name_of(want.peer).to_string();
        let borrower = Borrower { owner, unit: want.unit, opener: want.opener, file: FileId::LIVE };
        Ok(Lent { store: None, loan: Loan::new(&self.loans, borrower) })
    }
}

impl Draft<'_> {
    /// After a failed commit, machines still boot from what exists. Their pins are stored when there is room.
    fn keep_what_exists(&mut self, wants: &[Want], answers: &mut [Result<Granted, Refusal>]) {
        let library: &Library = self.library;
        let stored = library.snapshot();
        let planned = std::mem::replace(&mut self.catalog, stored.clone());
        let is_replaced: bool = library.folder.stamp() != self.desk.identity.stamp;
        for (want, answer) in wants.iter().zip(answers) {
            let Ok(Granted { key, file, .. }) = answer else { continue };
            let before: Option<Overlay> = stored.overlay(key, want.unit);
            if !is_replaced && before == planned.overlay(key, want.unit) {
                self.note_pin(want, key, *file);
                continue;
            }
            let is_new: bool = !want.unit.is_public()
                && stored
                    .overlays
                    .values()
                    .flat_map(|units| units.values())
                    .all(|old| old.file != *file);
            if is_new && !is_replaced {
                library.folder.remove(*file);
            }
            *answer = Err(Refusal::Offline);
        }
        *lock(&library.catalog) = self.catalog.clone();
    }

    fn lend_public(&mut self, want: &Want) -> Result<Granted, Refusal> {
        let names: Vec<String> = want.layout.names_of(want.peer);
        let pinned: Option<FileId> = match self.pinned(want, &names) {
            None if matches!(want.opener, Opener::Nbd(_)) => {
                self.orphaned_by_restart(want, &names)?
            }
            pinned => pinned,
        };
        let chosen: Chosen = self.choose_generation(want, pinned)?;
        let known = names.iter().find(|name| self.catalog.pins.contains_key(*name));
        let key: String = known.or(names.first()).cloned().unwrap_or_default();
        Ok(self.grant(want, key, chosen))
    }

    fn lend_overlay(
        &mut self,
        want: &Want,
        template: Template,
        seen: &Sighting,
    ) -> Result<Granted, Refusal> {
        let owner: String =
            self.identify(seen, want.unit, Some(want.opener)).map_err(|_| Refusal::Offline)?;
        let pinned: Option<FileId> = self.pinned(want, std::slice::from_ref(&owner));
        let is_reconnect: bool = want.resumes || pinned.is_some() && want.opener.is_lasting();
        if is_reconnect {
            self.check_reconnect(want, seen, &owner, pinned)?;
        } else if !self.catalog.machines.contains_key(&owner)
            && self.catalog.machines.len() >= MOST_MACHINES
        {
            return Err(Refusal::TooMany);
        }
        let (overlay, store) =
            self.choose_overlay(want, template, &owner, is_reconnect).map_err(|problem| {
                self.note_wait(seen, want.unit, &Doubt { problem, may_be_new: false });
                Refusal::Offline
            })?;
        if let Some(quota) = self.desk.quotas.get(&overlay.file) {
            quota.set(want.quota.map(Sectors::bytes));
        }
        // A reconnect changes no record, unless the machine has moved or its MAC is seen for the first time.
        let is_as_recorded = |machine: &Machine| {
            machine.is_where(seen) && (seen.mac.is_none() || !machine.interfaces.is_empty())
        };
        if !is_reconnect || !self.catalog.machines.get(&owner).is_some_and(is_as_recorded) {
            self.edit().note_machine(&owner, seen);
            self.discard_leftovers(&owner, seen.address);
        }
        lock(&self.library.waiting).remove(&(seen.address, want.unit));
        Ok(self.grant(want, owner, (overlay.file, Some(store))))
    }

    /// An open that goes on must get the file that it began with.
    fn check_reconnect(
        &self,
        want: &Want,
        seen: &Sighting,
        owner: &str,
        pinned: Option<FileId>,
    ) -> Result<(), Refusal> {
        let present: Option<FileId> =
            self.catalog.overlay(owner, want.unit).map(|overlay| overlay.file);
        if pinned.is_some() && pinned == present {
            return Ok(());
        }
        if !self.desk.identity.is_blank_start || self.library.has_lent(want.unit, want.opener) {
            return Err(Refusal::Superseded);
        }
        let problem: Problem = Problem::fault(
            format!(
                "{} of {} is offline: it was running on a clone, and the server started with no images",
                want.unit,
                seen.name()
            ),
            format!("mount them at {:?}, or reboot the machine", self.library.folder.0),
        );
        self.note_wait(seen, want.unit, &Doubt { problem, may_be_new: false });
        Err(Refusal::Offline)
    }

    fn pinned(&self, want: &Want, keys: &[String]) -> Option<FileId> {
        let pin: Pin = self.catalog.pin(keys, want.unit, want.opener)?;
        (!pin.is_lapsed || want.opener.is_lasting()).then_some(pin.file)
    }

    fn grant(&mut self, want: &Want, key: String, (file, store): Chosen) -> Granted {
        self.note_pin(want, &key, file);
        let borrower = Borrower { owner: key.clone(), unit: want.unit, opener: want.opener, file };
        let disk = DiskId { device: DiskId::LIBRARY, inode: file.0 };
        let placed = |store: Arc<dyn Store>| {
            (Place { disk, start: Sectors(0), size: Sectors::within(store.size()) }, store)
        };
        let lent =
            Lent { store: store.map(placed), loan: Loan::new(&self.library.loans, borrower) };
        Granted { lent, key, file }
    }

    /// NBD's reconnects look like new clients. So for a while after a restart, a machine gets what it was cut off from.
    fn orphaned_by_restart(
        &self,
        want: &Want,
        names: &[String],
    ) -> Result<Option<FileId>, Refusal> {
        let is_its_own =
            |(owner, pin): &&(String, Pin)| pin.unit == want.unit && names.contains(owner);
        let mut files = self.desk.orphans.iter().filter(is_its_own).map(|(_, pin)| pin.file);
        let first = files.next();
        if files.all(|other| Some(other) == first) { Ok(first) } else { Err(Refusal::Superseded) }
    }

    fn unreadable(&self, want: &Want, file: FileId, error: &io::Error) -> Problem {
        let path = self.library.folder.path(file);
        offline(
            want,
            &format!("cannot use {path:?} ({error})"),
            "check its disk, or restore that file",
        )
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
        let Some(generation) = generation else {
            return match want.kept {
                // What it was reading may be on a disk that is yet to be mounted.
                Some(Kept::Published { has_line: false })
                    if want.resumes && self.desk.identity.is_blank_start =>
                {
                    Err(Refusal::Offline)
                }
                Some(Kept::Published { has_line: false }) => Err(Refusal::NoSuchUnit),
                _ => Ok((FileId::LIVE, None)),
            };
        };
        match self.open_generation(generation) {
            Ok(store) => Ok((generation.file, Some(store))),
            Err(error) => {
                let problem: Problem = self.unreadable(want, generation.file, &error);
                self.desk.warnings.warn(Instant::now(), format_args!("{problem}"));
                Err(Refusal::Offline)
            }
        }
    }

    fn choose_overlay(
        &mut self,
        want: &Want,
        template: Template,
        owner: &str,
        is_reconnect: bool,
    ) -> Result<(Overlay, Arc<dyn Store>), Problem> {
        let earlier: Option<Overlay> = self.catalog.overlay(owner, want.unit);
        let boot: Option<u64> = want.opener.boot();
        let may_reset: bool = want.may_reset && !is_reconnect;
        if earlier.is_some_and(|overlay| self.desk.busy.contains(&overlay.file)) {
            return Err(offline(want, "it is being promoted", "it comes back when that has ended"));
        }
        let is_keep_line: bool =
            matches!(template, Template::Clone { lifetime: Lifetime::Keep, .. });
        let stands = |overlay: &Overlay| {
            let has_rebooted = overlay.boot.zip(boot).is_some_and(|(then, now)| then != now);
            match (template, overlay.base) {
                (_, Some(_))
                    if is_keep_line || overlay.is_made && overlay.is_kept == Some(true) =>
                {
                    true
                }
                (Template::Clone { .. }, None) => !may_reset,
                _ => !may_reset || overlay.is_made && !has_rebooted,
            }
        };
        let mut overlay = match (earlier.filter(stands), template) {
            (_, Template::Swap { .. }) if earlier.is_some_and(|overlay| overlay.base.is_some()) => {
                let finding: &str = "its line says swap, but it is a clone";
                return Err(offline(want, finding, "remove that with `ndctl remove-clone`"));
            }
            (Some(overlay), _) => overlay,
            (None, Template::Swap { size }) => Overlay::new(size.bytes(), None),
            (None, Template::Clone { base, .. }) => {
                let booted = self.booting_from(owner, base).filter(|_| want.unit == UnitName::ROOT);
                let remedy: String = format!("run `ndctl publish {base} FILE`");
                let made = self.catalog.new_clone(base, booted);
                made.ok_or_else(|| offline(want, "there is nothing to clone", &remedy))?
            }
        };
        let store = self
            .open_overlay(&overlay)
            .map_err(|error| self.unreadable(want, overlay.file, &error))?;
        if want.unit == UnitName::ROOT && !is_reconnect {
            self.desk.booting.remove(owner);
        }
        overlay.is_made = true;
        if is_keep_line && overlay.base.is_some() {
            overlay = overlay.kept();
        }
        // A kept clone needs no boot, and so no new record at each.
        if overlay.is_kept != Some(true) && (may_reset || overlay.boot.is_none()) {
            overlay.boot = boot.or(overlay.boot);
        }
        if earlier != Some(overlay) {
            self.edit().set_overlay(owner, want.unit, Some(overlay));
        }
        Ok((overlay, store))
    }

    /// Records, under `key`, that `want` began with `file`.
    fn note_pin(&mut self, want: &Want, key: &str, file: FileId) {
        let era: u32 = want.layout.stamp.era;
        let pin = Pin { unit: want.unit, opener: want.opener, file, era, is_lapsed: false };
        let is_listed: bool = want.layout.client_at(want.peer).is_some();
        // A listed machine may have one key for its clones and another for public units.
        let most: usize = MOST_WITH_STRANGERS + if is_listed { 2 * MOST_MACHINES } else { 0 };
        if self.catalog.pin(&[key.into()], want.unit, want.opener) == Some(pin)
            || !self.catalog.pins.contains_key(key) && self.catalog.pins.len() >= most
        {
            return;
        }
        let library = self.library;
        let loans = lock(&library.loans);
        let is_open = |key: &str, Pin { unit, opener, file, .. }: &Pin| {
            loans.open.contains_key(&Borrower {
                owner: key.into(),
                unit: *unit,
                opener: *opener,
                file: *file,
            })
        };
        let is_of_earlier_boot = |key: &str, old: &Pin| match (old.opener, pin.opener) {
            (Opener::Disk { boot: then, .. }, Opener::Disk { boot: now, .. }) => {
                then != now && !want.resumes && !is_open(key, old)
            }
            _ => false,
        };
        // A name may be the key of another machine's clones, so under it only public units' pins go.
        for name in want.layout.names_of(want.peer) {
            if let Some(pins) = self.edit().pins.get_mut(&name) {
                pins.retain(|old| !(old.unit.is_public() && is_of_earlier_boot(&name, old)));
            }
        }
        let pins = self.edit().pins.entry(key.into()).or_default();
        pins.retain(|old| (old.unit, old.opener) != (pin.unit, pin.opener));
        pins.retain(|old| {
            pin.unit.is_public() || old.unit.is_public() || !is_of_earlier_boot(key, old)
        });
        let lapsed = pins.iter().filter(|pin| pin.is_lapsed).count();
        let oldest_lapsed = pins.iter().position(|pin| pin.is_lapsed);
        let surplus = match pins.len() {
            MOST_PINS.. => oldest_lapsed.or_else(|| pins.iter().position(|pin| !is_open(key, pin))),
            _ => oldest_lapsed.filter(|_| lapsed > MOST_LAPSED),
        };
        surplus.map(|index| pins.remove(index));
        pins.push(pin);
    }
}

fn offline(want: &Want, finding: &str, remedy: &str) -> Problem {
    Problem::fault(
        format!("{} of {} is offline: {finding}", want.unit, want.layout.name_of(want.peer)),
        remedy,
    )
}
