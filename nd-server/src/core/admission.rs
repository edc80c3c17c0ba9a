//! The checks that every open must pass, in order.

use super::lease::{Key, Lease, grant, record_name};
use super::records::reader_of;
use super::{Core, diskless};
use crate::model::backend::{Backend, Export, Halt, Open, Scope};
use crate::model::layout::Layout;
use crate::model::message::{Grant, Identity, OpenRequest, Target};
use nd_base::{Refusal, TableVersion, UnitName};
use std::sync::Arc;

/// Eight opens of every unit that a machine can have.
const OPENS_PER_CLIENT: usize = 1024;

/// The backend that finds what `request` asks for, where that is not a unit of the layout.
fn claimant(layout: &Layout, request: &OpenRequest) -> Option<(Arc<dyn Backend>, Scope)> {
    let mut backends = layout.backends.iter();
    backends.find_map(|backend| backend.claims(request).map(|scope| (backend.clone(), scope)))
}

impl Core {
    /// The one way to a grant. After [`Halt::Wait`] it is run again from the start.
    pub(super) fn admit(&mut self, key: Key, open: &mut Open) -> Result<Grant, Halt> {
        let layout: Arc<Layout> = open.layout.clone();
        let request: &OpenRequest = &open.request.clone();
        let scope: Scope = claimant(&layout, request).map_or(Scope::Unit, |(_, scope)| scope);

        // A machine that can never have its unit back hears so even while the server is off.
        if scope == Scope::Unit {
            self.check_credentials(request)?;
            self.check_version(request)?;
        }
        if !layout.serving {
            return Err(Halt::Wait);
        }
        if scope == Scope::Internal {
            self.check_credentials(request)?;
        }

        let mut export: Export = self.locate(open)?;
        for backend in &layout.backends {
            backend.check(open, &mut export)?;
        }
        self.check_open_count(&export.client)?;
        self.check_writer_is_known(request, &export)?;
        if self.waits_for_unit(request) {
            return Err(Halt::Wait);
        }

        if request.access.writes() {
            self.lock_out_others(request, &export)?;
            self.arbitrate(request, scope, &export)?;
        }
        if self.has_writes_in_flight(request, &export) {
            return Err(Halt::Wait);
        }

        export.has_writer =
            self.writers_of(&export.client, request).any(|lease| !lease.is_draining);
        for backend in &layout.backends {
            backend.resolve(open, &mut export)?;
        }
        self.check_replacement(request, &export)?;
        self.check_flush_count(request, &export)?;
        self.revoke_outdated(request, &export);

        let mut grant: Grant = grant(request, scope, &export)?;
        self.note_grant(request, scope, &export);
        grant.is_diskless = diskless::is_diskless(&self.records, &export.client, request);
        self.leases.insert(key, Lease::new(request.clone(), scope, export));
        Ok(grant)
    }

    /// The unit that `request` means. A path that is a unit's name means that unit to a machine that could have one.
    pub(super) fn unit_meant(&self, request: &OpenRequest) -> Option<UnitName> {
        let unit: UnitName = match &request.target {
            Target::Unit(unit) => return Some(*unit),
            Target::Device(name) => name.unit?,
        };
        if !matches!(request.identity, Identity::Session(_)) {
            return Some(unit);
        }
        let is_listed: bool = self.layout.client_at(request.peer).is_some();
        let is_public: bool = self.layout.unit(None, unit).is_some();
        // A session that has had units must not come back from a reconnect to other bytes under their names.
        let has_had_units =
            || request.session_name().is_some_and(|name| self.records.knows_session(&name));
        let may_have_it: bool = is_listed || (is_public && self.may_read_public(request.peer));
        (may_have_it || has_had_units()).then_some(unit)
    }

    /// What the layout, or the backend that claims the request, has for it.
    pub(super) fn locate(&self, open: &mut Open) -> Result<Export, Halt> {
        if let Some((backend, _)) = claimant(&self.layout, &open.request) {
            return backend.locate(open);
        }
        let request: &OpenRequest = &open.request;
        let Target::Unit(name) = request.target else { return Err(Refusal::NoSuchUnit.into()) };
        let unit = self.layout.unit(self.layout.client_at(request.peer), name);
        let is_allowed: bool = request.is_for_own_unit() && self.may_read_public(request.peer);
        let unit = unit.filter(|_| is_allowed).ok_or(Refusal::NoSuchUnit)?;
        if name.is_public() && request.access.writes() {
            return Err(Refusal::ReadOnly.into());
        }
        if !request.uses_one_server() && !unit.is_distributed {
            return Err(Refusal::NoSuchUnit.into());
        }
        Ok(Export::new(self.layout.name_of(request.peer), unit.clone()))
    }

    /// The machine's key, and the name that the table gives its host.
    pub(super) fn check_credentials(&self, request: &OpenRequest) -> Result<(), Refusal> {
        if request.key != self.layout.key_of(request.peer) {
            return Err(Refusal::NeedsKey);
        }
        self.layout.check_host_name(request)
    }

    fn check_version(&self, request: &OpenRequest) -> Result<(), Refusal> {
        let began_under: Option<TableVersion> = match request.claim() {
            Some(claim) if claim.stamp.is_some() || !claim.resume => claim.stamp,
            _ => request.session_name().and_then(|session| {
                self.records.version_of(&self.layout.name_of(request.peer), &session)
            }),
        };
        match began_under {
            Some(version) if !version.holds_under(self.layout.stamp) => {
                Err(Refusal::VersionChanged)
            }
            _ => Ok(()),
        }
    }

    fn check_open_count(&self, client: &str) -> Result<(), Refusal> {
        let open: usize =
            self.leases.values().filter(|lease| *lease.export.client == *client).count();
        if open < OPENS_PER_CLIENT { Ok(()) } else { Err(Refusal::TooMany) }
    }

    /// Whether the unit that `request` means is in the table, and cannot be had from this server now.
    pub(super) fn is_offline(&self, request: &OpenRequest) -> bool {
        let Some(name) = self.unit_meant(request) else { return false };
        let unit = self.layout.unit(self.layout.client_at(request.peer), name);
        request.uses_one_server()
            && unit
                .is_some_and(|unit| self.layout.size_of(request.peer, name, unit, None).is_none())
    }

    fn waits_for_unit(&self, request: &OpenRequest) -> bool {
        // Only a client that states a claim tries again after a refusal, so the others wait for a unit that is offline.
        if request.claim().is_none() && self.is_offline(request) {
            return true;
        }
        self.waiting.has_job_for(&record_name(&self.layout.name_of(request.peer), request))
    }

    /// Takes away the opens of a private unit that a backend has given new bytes under them.
    fn revoke_outdated(&mut self, request: &OpenRequest, export: &Export) {
        let is_private: bool = matches!(request.target, Target::Unit(name) if !name.is_public());
        if !is_private || !export.unit.is_chosen_at_open {
            return;
        }
        let outdated: Vec<Key> = self.keys_where(|lease| {
            !lease.is_draining
                && lease.is_of(&export.client, request)
                && lease.export.unit.place != export.unit.place
        });
        for key in outdated {
            self.revoke(key, Refusal::Superseded, None);
        }
    }

    /// Records all that a later open, or a restart, must know of this one.
    fn note_grant(&mut self, request: &OpenRequest, scope: Scope, export: &Export) {
        if scope == Scope::External || request.is_standby() {
            return;
        }
        if scope == Scope::Unit {
            let is_listed: bool = self.layout.client_at(request.peer).is_some();
            if is_listed
                && !request.is_inquiry()
                && let Some(session) = request.session_name()
            {
                self.note_session(&export.client, &session);
            }
            self.note_reader(&export.client, request);
            self.layout.progress.note_open(request.peer);
        }
        if request.access.writes() {
            self.note_admitted_writer(request, export);
            self.reserved.remove(&record_name(&export.client, request));
            if scope == Scope::Unit && !export.is_for_server {
                self.note_root_writer(&export.client, request);
            }
        }
    }

    pub(super) fn note_session(&mut self, client: &str, session: &str) {
        let is_open = |known: &str| {
            let its_own = self.leases.values().filter(|lease| *lease.export.client == *client);
            its_own
                .flat_map(|lease| [lease.request.session_name(), reader_of(&lease.request)])
                .any(|name| name.as_deref() == Some(known))
        };
        self.records_changed |=
            self.records.note_version(client, session, self.layout.stamp, is_open);
    }
}
