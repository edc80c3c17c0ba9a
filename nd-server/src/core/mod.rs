//! The core decides who may open what: the table, the single writer and the version fence.
//!
//! It takes messages and the time, and gives messages. It sees no block request: a group checks those against the
//! [`Grant`] that it was given.

mod admission;
mod borrowing;
mod devices;
mod diskless;
mod locals;
mod pooling;
mod records;
mod refusing;
mod resuming;
mod rivalry;
mod storing;
#[cfg(test)]
mod tests;
pub(crate) mod thread;

pub use devices::{Errand, Outcome};
pub use records::Records;

use crate::backends::images::Loan;
use crate::backends::local::LocalDevice;
use crate::backends::search::Found;
use crate::model::layout::{Client, DiskId, Layout, Place, Unit};
use crate::model::message::{
    DrainBarrier, Grant, HandleId, Identity, OpenRequest, Target, ToCore, ToGroup,
};
use crate::model::pooled::Pooled;
use nd_base::{Refusal, Role, SECTOR, ServerState};
use nd_proto::extended::message::ListedUnit;
use partition_table::Footprint;
use std::collections::{BTreeMap, HashMap, HashSet};
use std::time::{Duration, Instant};
use std::{io, net::IpAddr, sync::Arc};
use store::Store;

/// When nd-client's connection ends unasked, its unit is kept for it this long, and other programs wait.
const RESERVATION: Duration = Duration::from_secs(4);

/// A handle, and the number of its group.
pub type Key = (usize, HandleId);

#[derive(Debug)]
struct Lease {
    request: OpenRequest,
    /// The table's name for the machine, or its address.
    client: Arc<str>,
    place: Place,
    sync: bool,
    /// Revoked or closed, but its last requests may not have reached the disk.
    is_draining: bool,
    /// None where there is no search path.
    footprint: Option<Footprint>,
    /// A device of the search path, until it has drained. It is held so that no group has to wait for its close.
    device: Option<Arc<dyn Store>>,
    /// The changes that revoked it, which are not over while the lease lasts.
    barriers: Vec<DrainBarrier>,
    /// Where the library chose its bytes.
    loan: Option<Loan>,
    /// The generation or overlay that it was lent.
    store: Option<Arc<dyn Store>>,
    pooled: Option<Arc<dyn Pooled>>,
}

impl Lease {
    const fn new(request: OpenRequest, client: Arc<str>, place: Place) -> Self {
        Self {
            request,
            client,
            place,
            sync: false,
            is_draining: false,
            footprint: None,
            device: None,
            barriers: Vec::new(),
            loan: None,
            store: None,
            pooled: None,
        }
    }

    fn is_of(&self, client: &str, request: &OpenRequest) -> bool {
        *self.client == *client && self.request.target == request.target
    }

    const fn is_of_device(&self) -> bool {
        matches!(self.request.target, Target::Device(_))
    }
}

/// What does not change while the server runs.
#[derive(Clone, Copy, Debug)]
pub struct Setup {
    pub groups: usize,
    pub udp_port: u16,
    pub rdma_port: u16,
    pub rdma_address: Option<IpAddr>,
    /// Whether a machine that is in no table may read public units.
    pub welcomes_stranger: fn(IpAddr) -> bool,
}

#[derive(Debug)]
pub struct Core {
    setup: Setup,
    layout: Arc<Layout>,
    records: Records,
    records_changed: bool,
    storing: storing::Storing,
    leases: BTreeMap<Key, Lease>,
    waiting: Vec<(Key, OpenRequest)>,
    /// The waiting opens whose devices are being looked up, and those whose devices have been.
    finding: HashSet<Key>,
    found: HashMap<Key, Found>,
    errands: Vec<Errand>,
    borrowing: borrowing::Borrowing,
    /// Until when, by the unit's name in the records.
    reserved: HashMap<String, Instant>,
    /// By the unit's name in the records.
    locked_locals: HashMap<String, Arc<LocalDevice>>,
    outgoing: Vec<(usize, ToGroup)>,
    /// The waiting opens whose wait has been recorded.
    noted_waits: HashSet<Key>,
}

impl Core {
    pub fn new(now: Instant, setup: Setup, records: Records, layout: Layout) -> Self {
        let held =
            records.last_writers.iter().filter(|(_, last)| last.holder.or(last.partner).is_some());
        let mut core = Self {
            setup,
            layout: Arc::default(),
            reserved: held.map(|(unit, _)| (unit.clone(), now + RESERVATION)).collect(),
            records,
            records_changed: true,
            storing: storing::Storing::default(),
            leases: BTreeMap::new(),
            waiting: Vec::new(),
            finding: HashSet::new(),
            found: HashMap::new(),
            errands: Vec::new(),
            borrowing: borrowing::Borrowing::default(),
            locked_locals: HashMap::new(),
            outgoing: Vec::new(),
            noted_waits: HashSet::new(),
        };
        core.apply(layout, None);
        core
    }

    pub fn state(&self) -> ServerState {
        ServerState {
            server_id: self.records.server_id,
            stamp: self.layout.stamp,
            public_flushes: self.records.public_flushes,
            serving: self.layout.serving,
            udp_port: self.setup.udp_port,
            rdma_port: self.setup.rdma_port,
            rdma_address: self.setup.rdma_address,
        }
    }

    /// Follow a batch of these with `settle`.
    pub fn on_message(&mut self, now: Instant, group: usize, message: ToCore) {
        match message {
            ToCore::Open { handle, request } => self.waiting.push(((group, handle), request)),
            ToCore::Closing { handle, on_purpose } => {
                self.waiting.retain(|(key, _)| *key != (group, handle));
                self.found.remove(&(group, handle));
                self.storing.withheld.remove(&(group, handle));
                let Some(lease) =
                    self.leases.get_mut(&(group, handle)).filter(|lease| !lease.is_draining)
                else {
                    return;
                };
                lease.is_draining = true;
                lease.loan.iter_mut().for_each(|loan| loan.was_closed_on_purpose = on_purpose);
                if !on_purpose
                    && lease.request.access.writes()
                    && matches!(lease.request.identity, Identity::Claim(claim) if !matches!(claim.role, Role::Peer(_)))
                {
                    self.reserved
                        .insert(record_name(&lease.client, &lease.request), now + RESERVATION);
                }
            }
            ToCore::Drained { handle } => self.on_drained((group, handle)),
            ToCore::List { owner, peer, key } => {
                let units =
                    if key == self.layout.key_of(peer) { self.list(peer) } else { Vec::new() };
                self.outgoing.push((group, ToGroup::Listed { owner, units }));
            }
        }
    }

    fn list(&self, peer: IpAddr) -> Vec<ListedUnit> {
        let client = self.layout.client_at(peer);
        let public = self.may_read_public(client, peer).then_some(&self.layout.public);
        let units = client.map(|client| &client.units).into_iter().chain(public).flatten();
        let size =
            |name, unit| self.layout.size_of(peer, name, unit, None).unwrap_or(unit.place.size);
        units
            .map(|(name, unit)| ListedUnit { unit: *name, size: size(*name, unit).bytes() })
            .collect()
    }

    fn may_read_public(&self, client: Option<&Client>, peer: IpAddr) -> bool {
        client.is_some() || (self.setup.welcomes_stranger)(peer)
    }

    /// Serves `layout` from now on. Only handles whose units it takes away or moves are disturbed.
    pub fn apply(&mut self, layout: Layout, barrier: Option<DrainBarrier>) {
        let is_new_version = layout.stamp != self.layout.stamp;
        self.records_changed |= self.records.locate_writers(&layout);
        self.layout = Arc::new(layout);
        self.review_epochs(barrier.as_ref());
        // Those that are draining too, since the change is not over until their last writes have landed.
        for key in self.leases.keys().copied().collect::<Vec<Key>>() {
            let device = self.leases.get(&key).filter(|lease| lease.is_of_device());
            let footprint = device.and_then(|lease| lease.footprint.as_ref());
            // While the server is off the table may be half rewritten, so units are judged when it comes on.
            let verdict = match (footprint, is_new_version, self.layout.serving) {
                (Some(device), ..) if self.layout.reserves(device) => Err(Refusal::NoSuchUnit),
                (Some(_), ..) | (None, false, false) => Ok(()),
                (None, true, _) => Err(Refusal::VersionChanged),
                (None, false, true) => self.renew(key),
            };
            if let Err(reason) = verdict {
                self.revoke(key, reason, barrier.clone());
            }
        }
        self.review_locals();
        // After the revocations, so that no request that waited for `son` runs on a unit that has gone.
        self.announce(barrier);
    }

    fn renew(&mut self, key: Key) -> Result<(), Refusal> {
        if let Some(lease) =
            self.leases.get(&key).filter(|lease| lease.request.role() != Role::Plain)
        {
            return self.renew_pooled(lease);
        }
        let Some(lease) = self.leases.get_mut(&key) else { return Ok(()) };
        let Target::Unit(name) = lease.request.target else { return Ok(()) };
        if lease.request.key != self.layout.key_of(lease.request.peer) {
            return Err(Refusal::NeedsKey);
        }
        self.layout.check_host_name(&lease.request)?;
        let client = self.layout.client_at(lease.request.peer);
        if client.is_none()
            && self
                .layout
                .client_named(&lease.client)
                .is_some_and(|client| client.addresses.is_empty())
        {
            // Its name no longer resolves, which is no reason to take its disk away.
            return Ok(());
        }
        let is_admitted = client.is_some() || (self.setup.welcomes_stranger)(lease.request.peer);
        let unit =
            self.layout.unit(client, name).filter(|_| is_admitted).ok_or(Refusal::NoSuchUnit)?;
        let lent = lease.store.clone().map(|store| Unit {
            place: lease.place,
            store: Some(store),
            sync: unit.sync,
            ..Unit::default()
        });
        if if lent.is_some() { unit.kept.is_none() } else { !unit.has_line() } {
            return Err(Refusal::NoSuchUnit);
        }
        let unit = lent.as_ref().unwrap_or(unit);
        if unit.store.is_some() && !unit.place.keeps(&lease.place)
            || unit.pooled.is_some() != lease.pooled.is_some()
        {
            return Err(Refusal::NoSuchUnit);
        }
        if client.is_some() {
            let unit_is_public = name.is_public();
            let name = self.layout.name_of(lease.request.peer);
            // A subnet must not stand in for a machine whose own line has gone, since its clones are others.
            let is_same = lent.is_none()
                || self
                    .layout
                    .names_of(lease.request.peer)
                    .iter()
                    .any(|name| **name == *lease.client);
            if !is_same && !unit_is_public {
                return Err(Refusal::NoSuchUnit);
            }
            let last = self.records.last_writers.get(&record_name(&lease.client, &lease.request));
            if let Some(last) =
                last.filter(|_| name != lease.client && lease.request.access.writes())
            {
                let record: String = record_name(&name, &lease.request);
                self.records_changed |=
                    self.records.note_writers(&record, last.holder, last.partner, lease.place);
                self.records.note_contents(&record, lease.place, None);
            }
            lease.client = name;
        }
        if (unit.place, unit.sync) != (lease.place, lease.sync)
            && let Ok(mut grant) = grant(&lease.client, unit, &lease.request)
        {
            grant.is_diskless = diskless::is_diskless(&self.records, &lease.client, &lease.request);
            (lease.place, lease.sync) = (unit.place, unit.sync);
            lease.footprint.clone_from(&unit.footprint);
            match self.storing.withheld.get_mut(&key) {
                Some(withheld) => *withheld = grant,
                None => self.outgoing.push((key.0, ToGroup::Regrant { handle: key.1, grant })),
            }
        }
        Ok(())
    }

    fn revoke(&mut self, (group, handle): Key, reason: Refusal, barrier: Option<DrainBarrier>) {
        if self.storing.withheld.remove(&(group, handle)).is_some() {
            // It has done nothing yet, and learns the reason if it asks again.
            self.leases.remove(&(group, handle));
            self.outgoing.push((group, ToGroup::Opened { handle, result: Err(Refusal::Offline) }));
        } else if let Some(lease) = self.leases.get_mut(&(group, handle)) {
            lease.is_draining = true;
            lease.barriers.extend(barrier.clone());
            self.outgoing.push((group, ToGroup::Revoke { handle, reason, barrier }));
        }
    }

    /// Makes every client drop what it has cached of public units.
    pub fn flush_public(&mut self) {
        self.records.public_flushes = self.records.public_flushes.wrapping_add(1);
        self.records_changed = true;
        self.announce(None);
    }

    fn announce(&mut self, barrier: Option<DrainBarrier>) {
        for group in 0..self.setup.groups {
            let (layout, state, barrier) = (self.layout.clone(), self.state(), barrier.clone());
            self.outgoing.push((group, ToGroup::Changed { layout, state, barrier }));
        }
    }

    /// As `settle_with`, where storing cannot fail. The records, if given, must be durable before the messages are sent.
    pub fn settle(&mut self, now: Instant) -> (Option<&Records>, Vec<(usize, ToGroup)>) {
        let mut have_changed: bool = false;
        let messages = self.settle_with(now, |_| {
            have_changed = true;
            Ok(())
        });
        (have_changed.then_some(&self.records), messages)
    }

    /// Answers every open that no longer has to wait. `store` makes the records durable. Each message is for the group
    /// whose number it has.
    pub fn settle_with(
        &mut self,
        now: Instant,
        store: impl FnOnce(&Records) -> io::Result<()>,
    ) -> Vec<(usize, ToGroup)> {
        self.reserved.retain(|_, until| *until > now);
        // An answer may be what an earlier open waits for.
        let mut before = usize::MAX;
        while self.waiting.len() < before {
            before = self.waiting.len();
            self.forget_unclaimed_loans();
            for (key, request) in std::mem::take(&mut self.waiting) {
                let Some(result) = self.admit(key, &request).transpose() else {
                    self.waiting.push((key, request));
                    continue;
                };
                if let Err(refusal) = result {
                    self.note_refusal(&request, refusal);
                }
                match result {
                    Ok(grant) if self.awaits_records(key) => {
                        self.storing.withheld.insert(key, grant);
                    }
                    _ => self.outgoing.push((key.0, ToGroup::Opened { handle: key.1, result })),
                }
            }
        }
        self.note_waits();
        self.unlock_unwritten_locals();
        self.store_records(now, store);
        std::mem::take(&mut self.outgoing)
    }

    /// When `settle` is due even if no message comes.
    pub fn deadline(&self) -> Option<Instant> {
        let is_awaited: bool = !self.waiting.is_empty() || !self.locked_locals.is_empty();
        let reservation: Option<Instant> = self.reserved.values().min().copied();
        reservation.filter(|_| is_awaited).into_iter().chain(self.storing.retry_at).min()
    }
}

fn record_name(client: &str, request: &OpenRequest) -> String {
    format!("{client}/{}", request.target)
}

fn grant(client: &Arc<str>, unit: &Unit, request: &OpenRequest) -> Result<Grant, Refusal> {
    let mut store = match &unit.pooled {
        Some(pooled) if request.role() != Role::Plain => pooled.clone().open(request)?,
        _ => unit.store.clone().ok_or(Refusal::Offline)?,
    };
    if request.access.writes() {
        store = store.for_writer().map_err(|error| {
            tracing::error!("cannot open {client}'s {} for writing: {error}", request.target);
            Refusal::Offline
        })?;
    }
    Ok(Grant {
        client: client.clone(),
        target: request.target.clone(),
        store,
        block_size: SECTOR as u32,
        origin: if unit.place.disk.device == DiskId::LIBRARY { unit.place.disk.inode } else { 0 },
        sync: unit.sync,
        is_diskless: false,
    })
}
