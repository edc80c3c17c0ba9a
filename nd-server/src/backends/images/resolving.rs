//! Which file an open gets: the one that its opener began with, or else the current one.

use super::boot_sets::Base;
use super::catalog::{FileId, Opener, Overlay, Pin};
use super::identify::Ambiguity;
use super::line::ImageKind;
use super::machines::Machine;
use super::observation::Observation;
use super::open_pins::{OpenPin, PinKey};
use super::{ImageStore, Transaction};
use crate::model::layout::{DiskId, Layout, Place};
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
const MOST_CLOSED: usize = 16;

/// One open, for which the image store is to choose a file.
#[derive(Clone, Debug)]
pub struct Query {
    /// The layout that the open is made under.
    pub layout: Arc<Layout>,
    /// The machine's address.
    pub peer: IpAddr,
    /// The unit that it asks for.
    pub unit: UnitName,
    /// `None` for a public unit that has no generation.
    pub kind: Option<ImageKind>,
    /// Who on that machine is asking.
    pub opener: Opener,
    /// The opener says that it had the unit open before.
    pub resumes: bool,
    /// The open would show a reboot, and no other writer has the unit.
    pub may_reset: bool,
    /// The most room that the clone may take.
    pub quota: Option<Sectors>,
}

/// The file that an open gets.
#[derive(Debug)]
pub struct Resolution {
    /// `None` means the live unit.
    pub store: Option<(Place, Arc<dyn Store>)>,
    /// To be kept for as long as a request of the open can reach the file.
    pub pin: OpenPin,
}

type Chosen = (FileId, Option<Arc<dyn Store>>);

/// An open that has been given its file.
struct Granted {
    resolution: Resolution,
    /// What its pin is under.
    key: String,
    file: FileId,
}

impl ImageStore {
    /// Answers each, in order, under one store of the catalog.
    pub fn resolve(&self, queries: &[Query]) -> Vec<Result<Resolution, Refusal>> {
        let private = queries.iter().filter(|query| !query.unit.is_public());
        let askers: Vec<_> = private.map(|query| (query.layout.clone(), query.peer)).collect();
        let mut observations = self.observe(&askers).into_iter();
        let Ok(mut transaction) = self.begin() else {
            return queries.iter().map(|query| self.resolve_while_offline(query)).collect();
        };
        let mut answers: Vec<Result<Granted, Refusal>> = Vec::new();
        for query in queries {
            answers.push(match query.kind {
                Some(ImageKind::Own(template)) => {
                    let seen = observations.next().ok_or(Refusal::Invalid);
                    seen.and_then(|seen| transaction.resolve_overlay(query, template, &seen))
                }
                _ => transaction.resolve_public(query),
            });
        }
        if let Err(error) = transaction.commit() {
            transaction.state.warnings.warn(
                Instant::now(),
                format_args!(
                    "cannot write {:?} ({error}): make room there, or no new clone can be made",
                    self.folder.catalog_path()
                ),
            );
            transaction.keep_what_exists(queries, &mut answers);
        }
        answers.into_iter().map(|answer| answer.map(|granted| granted.resolution)).collect()
    }

    /// Only a public unit that was never published does not depend on the images.
    fn resolve_while_offline(&self, query: &Query) -> Result<Resolution, Refusal> {
        if self.is_offline(query.unit) || query.kind.is_some() {
            return Err(Refusal::Offline);
        }
        let owner: String = query.layout.name_of(query.peer).to_string();
        let pin_key = PinKey { owner, unit: query.unit, opener: query.opener, file: FileId::LIVE };
        Ok(Resolution { store: None, pin: OpenPin::new(&self.open_pins, pin_key) })
    }
}

impl Transaction<'_> {
    /// After a failed commit, machines still boot from what exists. Their pins are stored when there is room.
    fn keep_what_exists(&mut self, queries: &[Query], answers: &mut [Result<Granted, Refusal>]) {
        let images: &ImageStore = self.images;
        let stored = images.snapshot();
        let planned = std::mem::replace(&mut self.catalog, stored.clone());
        let is_replaced: bool = images.folder.fingerprint() != self.state.identity.fingerprint;
        for (query, answer) in queries.iter().zip(answers) {
            let Ok(Granted { key, file, .. }) = answer else { continue };
            let before: Option<Overlay> = stored.overlay(key, query.unit);
            if !is_replaced && before == planned.overlay(key, query.unit) {
                self.note_pin(query, key, *file);
                continue;
            }
            let is_new: bool = !query.unit.is_public()
                && stored
                    .overlays
                    .values()
                    .flat_map(|units| units.values())
                    .all(|old| old.file != *file);
            if is_new && !is_replaced {
                images.folder.remove(*file);
            }
            *answer = Err(Refusal::Offline);
        }
        *lock(&images.catalog) = self.catalog.clone();
    }

    fn resolve_public(&mut self, query: &Query) -> Result<Granted, Refusal> {
        let names: Vec<String> = query.layout.names_of(query.peer);
        let pinned: Option<FileId> = match self.pinned(query, &names) {
            None if matches!(query.opener, Opener::Program(_)) => {
                self.orphaned_by_restart(query, &names)?
            }
            pinned => pinned,
        };
        let chosen: Chosen = self.choose_generation(query, pinned)?;
        let known = names.iter().find(|name| self.catalog.pins.contains_key(*name));
        let key: String = known.or(names.first()).cloned().unwrap_or_default();
        Ok(self.grant(query, key, chosen))
    }

    fn resolve_overlay(
        &mut self,
        query: &Query,
        template: Template,
        seen: &Observation,
    ) -> Result<Granted, Refusal> {
        let owner: String =
            self.identify(seen, query.unit, Some(query.opener)).map_err(|_| Refusal::Offline)?;
        let pinned: Option<FileId> = self.pinned(query, std::slice::from_ref(&owner));
        let is_reconnect: bool = query.resumes || (pinned.is_some() && query.opener.is_lasting());
        if is_reconnect {
            self.check_reconnect(query, seen, &owner, pinned)?;
        } else if !self.catalog.machines.contains_key(&owner)
            && self.catalog.machines.len() >= MOST_MACHINES
        {
            return Err(Refusal::TooMany);
        }
        let (overlay, store) =
            self.choose_overlay(query, template, &owner, is_reconnect).map_err(|problem| {
                self.note_wait(seen, query.unit, &Ambiguity { problem, may_be_new: false });
                Refusal::Offline
            })?;
        if let Some(quota) = self.state.quotas.get(&overlay.file) {
            quota.set(query.quota.map(Sectors::bytes));
        }
        // A reconnect changes no record, unless the machine has moved or its MAC is seen for the first time.
        let is_as_recorded = |machine: &Machine| {
            machine.is_where(seen) && (seen.mac.is_none() || !machine.interfaces.is_empty())
        };
        if !is_reconnect || !self.catalog.machines.get(&owner).is_some_and(is_as_recorded) {
            self.edit().note_machine(&owner, seen);
            self.discard_leftovers(&owner, seen.address);
        }
        lock(&self.images.waiting).remove(&(seen.address, query.unit));
        let store: Arc<dyn Store> = match self.boot_base(query, &overlay) {
            Some(base) => self.images.learner.add_commands(store, base),
            None => store,
        };
        Ok(self.grant(query, owner, (overlay.file, Some(store))))
    }

    /// The generation whose boot set the open may use. Only nd-client knows how, and only for a root.
    fn boot_base(&self, query: &Query, overlay: &Overlay) -> Option<Base> {
        let may_boot: bool =
            query.unit == UnitName::ROOT && matches!(query.opener, Opener::Disk { .. });
        let (unit, number) = overlay.base.filter(|_| may_boot)?;
        Some(Base { unit, number, generation: self.catalog.generation(unit, number)?.clone() })
    }

    /// An open that goes on must get the file that it began with.
    fn check_reconnect(
        &self,
        query: &Query,
        seen: &Observation,
        owner: &str,
        pinned: Option<FileId>,
    ) -> Result<(), Refusal> {
        let present: Option<FileId> =
            self.catalog.overlay(owner, query.unit).map(|overlay| overlay.file);
        if pinned.is_some() && pinned == present {
            return Ok(());
        }
        if !self.state.identity.is_blank_start || self.images.has_pinned(query.unit, query.opener) {
            return Err(Refusal::Superseded);
        }
        let problem: Problem = Problem::fault(
            format!(
                "{} of {} is offline: it was running on a clone, and the server started with no images",
                query.unit,
                seen.name()
            ),
            format!("mount them at {:?}, or reboot the machine", self.images.folder.0),
        );
        self.note_wait(seen, query.unit, &Ambiguity { problem, may_be_new: false });
        Err(Refusal::Offline)
    }

    fn pinned(&self, query: &Query, keys: &[String]) -> Option<FileId> {
        let pin: Pin = self.catalog.pin(keys, query.unit, query.opener)?;
        (!pin.is_closed || query.opener.is_lasting()).then_some(pin.file)
    }

    fn grant(&mut self, query: &Query, key: String, (file, store): Chosen) -> Granted {
        self.note_pin(query, &key, file);
        let pin_key = PinKey { owner: key.clone(), unit: query.unit, opener: query.opener, file };
        let disk = DiskId::permanent(file.0);
        let placed = |store: Arc<dyn Store>| {
            (Place { disk, start: Sectors(0), size: Sectors::within(store.size()) }, store)
        };
        let resolution = Resolution {
            store: store.map(placed),
            pin: OpenPin::new(&self.images.open_pins, pin_key),
        };
        Granted { resolution, key, file }
    }

    /// A program's reconnects may look like new clients. So for a while after a restart, a machine gets what it was cut off from.
    fn orphaned_by_restart(
        &self,
        query: &Query,
        names: &[String],
    ) -> Result<Option<FileId>, Refusal> {
        let is_its_own =
            |(owner, pin): &&(String, Pin)| pin.unit == query.unit && names.contains(owner);
        let mut files = self.state.orphans.iter().filter(is_its_own).map(|(_, pin)| pin.file);
        let first = files.next();
        if files.all(|other| Some(other) == first) { Ok(first) } else { Err(Refusal::Superseded) }
    }

    fn unreadable(&self, query: &Query, file: FileId, error: &io::Error) -> Problem {
        let path = self.images.folder.path(file);
        offline(
            query,
            &format!("cannot use {path:?} ({error})"),
            "check its disk, or restore that file",
        )
    }

    fn choose_generation(
        &mut self,
        query: &Query,
        pinned: Option<FileId>,
    ) -> Result<Chosen, Refusal> {
        let catalog = self.catalog.clone();
        let generation = match pinned {
            Some(FileId::LIVE) => None,
            Some(file) => Some(catalog.generation_in(query.unit, file).ok_or(Refusal::Superseded)?),
            None if query.resumes && catalog.published.contains_key(&query.unit) => {
                return Err(Refusal::Superseded);
            }
            None => catalog.current(query.unit).map(|(_, generation)| generation),
        };
        let Some(generation) = generation else {
            return match query.kind {
                // What it was reading may be on a disk that is yet to be mounted.
                Some(ImageKind::Published { has_line: false })
                    if query.resumes && self.state.identity.is_blank_start =>
                {
                    Err(Refusal::Offline)
                }
                Some(ImageKind::Published { has_line: false }) => Err(Refusal::NoSuchUnit),
                _ => Ok((FileId::LIVE, None)),
            };
        };
        match self.open_generation(generation) {
            Ok(store) => Ok((generation.file, Some(store))),
            Err(error) => {
                let problem: Problem = self.unreadable(query, generation.file, &error);
                self.state.warnings.warn(Instant::now(), format_args!("{problem}"));
                Err(Refusal::Offline)
            }
        }
    }

    fn choose_overlay(
        &mut self,
        query: &Query,
        template: Template,
        owner: &str,
        is_reconnect: bool,
    ) -> Result<(Overlay, Arc<dyn Store>), Problem> {
        let earlier: Option<Overlay> = self.catalog.overlay(owner, query.unit);
        let boot: Option<u64> = query.opener.boot();
        let may_reset: bool = query.may_reset && !is_reconnect;
        if earlier.is_some_and(|overlay| self.state.busy.contains(&overlay.file)) {
            return Err(offline(
                query,
                "it is being promoted",
                "it comes back when that has ended",
            ));
        }
        let is_keep_line: bool =
            matches!(template, Template::Clone { lifetime: Lifetime::Keep, .. });
        let is_still_valid = |overlay: &Overlay| {
            let has_rebooted = overlay.boot.zip(boot).is_some_and(|(then, now)| then != now);
            match (template, overlay.base) {
                (_, Some(_))
                    if is_keep_line || (overlay.is_made && overlay.is_kept == Some(true)) =>
                {
                    true
                }
                (Template::Clone { .. }, None) => !may_reset,
                _ => !may_reset || (overlay.is_made && !has_rebooted),
            }
        };
        let mut overlay = match (earlier.filter(is_still_valid), template) {
            (_, Template::Swap { .. }) if earlier.is_some_and(|overlay| overlay.base.is_some()) => {
                let finding: &str = "its line says swap, but it is a clone";
                return Err(offline(query, finding, "remove that with `ndctl remove-clone`"));
            }
            (Some(overlay), _) => overlay,
            (None, Template::Swap { size }) => Overlay::new(size.bytes(), None),
            (None, Template::Clone { base, .. }) => {
                let booted =
                    self.booting_from(owner, base).filter(|_| query.unit == UnitName::ROOT);
                let remedy: String = format!("run `ndctl publish {base} FILE`");
                let made = self.catalog.new_clone(base, booted);
                made.ok_or_else(|| offline(query, "there is nothing to clone", &remedy))?
            }
        };
        let store = self
            .open_overlay(&overlay)
            .map_err(|error| self.unreadable(query, overlay.file, &error))?;
        if query.unit == UnitName::ROOT && !is_reconnect {
            self.state.booting.remove(owner);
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
            self.edit().set_overlay(owner, query.unit, Some(overlay));
        }
        Ok((overlay, store))
    }

    /// Records, under `key`, that `query` began with `file`.
    fn note_pin(&mut self, query: &Query, key: &str, file: FileId) {
        let epoch: u32 = query.layout.stamp.era;
        let pin = Pin { unit: query.unit, opener: query.opener, file, epoch, is_closed: false };
        let is_listed: bool = query.layout.client_at(query.peer).is_some();
        // A listed machine may have one key for its clones and another for public units.
        let most: usize = MOST_WITH_STRANGERS + if is_listed { 2 * MOST_MACHINES } else { 0 };
        let is_known: bool = self.catalog.pin(&[key.into()], query.unit, query.opener) == Some(pin);
        let has_room: bool = self.catalog.pins.contains_key(key) || self.catalog.pins.len() < most;
        if is_known || !has_room {
            return;
        }
        let images = self.images;
        let open_pins = lock(&images.open_pins);
        let is_open = |key: &str, Pin { unit, opener, file, .. }: &Pin| {
            open_pins.open.contains_key(&PinKey {
                owner: key.into(),
                unit: *unit,
                opener: *opener,
                file: *file,
            })
        };
        let is_of_earlier_boot = |key: &str, old: &Pin| match (old.opener, pin.opener) {
            (Opener::Disk { boot: then, .. }, Opener::Disk { boot: now, .. }) => {
                then != now && !query.resumes && !is_open(key, old)
            }
            _ => false,
        };
        // A name may be the key of another machine's clones, so under it only public units' pins go.
        for name in query.layout.names_of(query.peer) {
            if let Some(pins) = self.edit().pins.get_mut(&name) {
                pins.retain(|old| !(old.unit.is_public() && is_of_earlier_boot(&name, old)));
            }
        }
        let pins = self.edit().pins.entry(key.into()).or_default();
        pins.retain(|old| (old.unit, old.opener) != (pin.unit, pin.opener));
        pins.retain(|old| {
            pin.unit.is_public() || old.unit.is_public() || !is_of_earlier_boot(key, old)
        });
        let closed = pins.iter().filter(|pin| pin.is_closed).count();
        let oldest_closed = pins.iter().position(|pin| pin.is_closed);
        let surplus = match pins.len() {
            MOST_PINS.. => oldest_closed.or_else(|| pins.iter().position(|pin| !is_open(key, pin))),
            _ => oldest_closed.filter(|_| closed > MOST_CLOSED),
        };
        if let Some(index) = surplus {
            pins.remove(index);
        }
        pins.push(pin);
    }
}

fn offline(query: &Query, finding: &str, remedy: &str) -> Problem {
    Problem::fault(
        format!("{} of {} is offline: {finding}", query.unit, query.layout.name_of(query.peer)),
        remedy,
    )
}
