//! The core decides who may open what: the table, the single writer and the version fence.
//!
//! It takes messages and the time, and gives messages. It sees no block request: a group checks those against the
//! [`Grant`](crate::model::message::Grant) that it was given. It reaches storage only through
//! [`Backend`](crate::model::backend::Backend).

mod admission;
mod arbitration;
mod diskless;
mod lease;
mod locks;
mod records;
mod refusing;
mod renewal;
mod resuming;
mod storing;
#[cfg(test)]
mod tests;
pub(crate) mod thread;
mod waiting;

pub use crate::model::Setup;
#[doc(hidden)]
pub use crate::model::{Job as Errand, Reply as Outcome};
pub use lease::Key;
pub use records::Records;

use crate::model::Job;
use crate::model::layout::Layout;
use crate::model::message::{ToCore, ToGroup};
use lease::Lease;
use nd_base::ServerState;
use nd_proto::extended::message::ListedUnit;
use nd_sys::Waker;
use std::any::Any;
use std::collections::{BTreeMap, HashMap};
use std::time::{Duration, Instant};
use std::{io, net::IpAddr, sync::Arc};

/// When the connection of a client that can resume ends unasked, its unit is kept for it this long. Other programs wait.
const RESERVATION: Duration = Duration::from_secs(4);

/// The state machine that grants and revokes every open.
#[derive(Debug)]
pub struct Core {
    setup: Setup,
    layout: Arc<Layout>,
    records: Records,
    records_changed: bool,
    storing: storing::Storing,
    leases: BTreeMap<Key, Lease>,
    waiting: waiting::Waiting,
    /// The leases that have drained, and that end when their backends' jobs do.
    releasing: Vec<(Key, Vec<Job>)>,
    /// Until when each unit is kept for its last writer, by the unit's name in the records.
    reserved: HashMap<String, Instant>,
    /// Each keeps outside writers from a unit, by the unit's name in the records.
    guards: HashMap<String, Arc<dyn Any + Send + Sync>>,
    outgoing: Vec<(usize, ToGroup)>,
    /// Tells the core's thread that a job has ended.
    waker: Option<Waker>,
}

impl Core {
    /// A core that serves `layout`. Each unit in `records` is kept briefly for its last writer.
    pub fn new(now: Instant, setup: Setup, records: Records, layout: Layout) -> Self {
        let written = records.last_writers.iter().filter(|(_, last)| last.is_known());
        let mut core = Self {
            setup,
            layout: Arc::default(),
            reserved: written.map(|(unit, _)| (unit.clone(), now + RESERVATION)).collect(),
            records,
            records_changed: true,
            storing: storing::Storing::default(),
            leases: BTreeMap::new(),
            waiting: waiting::Waiting::default(),
            releasing: Vec::new(),
            guards: HashMap::new(),
            outgoing: Vec::new(),
            waker: None,
        };
        core.apply(layout, None);
        core
    }

    /// What the server now tells its clients of itself.
    pub fn state(&self) -> ServerState {
        self.setup.state(&self.layout, self.records.server_id, self.records.public_flushes)
    }

    /// Takes a message from the poll group with this number. Follow a batch of these with `settle`.
    pub fn on_message(&mut self, now: Instant, group: usize, message: ToCore) {
        match message {
            ToCore::Open { handle, request } => self.waiting.opens.push(((group, handle), request)),
            ToCore::Closing { handle, on_purpose } => {
                self.on_closing(now, (group, handle), on_purpose);
            }
            ToCore::Drained { handle } => self.on_drained((group, handle)),
            ToCore::List { owner, peer, key } => {
                let has_key: bool = key == self.layout.key_of(peer);
                let units: Vec<ListedUnit> = if has_key { self.list(peer) } else { Vec::new() };
                self.outgoing.push((group, ToGroup::Listed { owner, units }));
            }
        }
    }

    fn on_closing(&mut self, now: Instant, key: Key, on_purpose: bool) {
        self.waiting.opens.retain(|(waiting, _)| *waiting != key);
        self.storing.withheld.remove(&key);
        let Some(lease) = self.leases.get_mut(&key).filter(|lease| !lease.is_draining) else {
            return;
        };
        lease.is_draining = true;
        for pin in &mut lease.export.pins {
            pin.close(on_purpose);
        }
        let can_resume: bool = lease.request.claim().is_some() && !lease.request.is_standby();
        if !on_purpose && lease.writes() && can_resume {
            self.reserved.insert(lease.record_name(), now + RESERVATION);
        }
    }

    fn on_drained(&mut self, key: Key) {
        let Some(lease) = self.leases.get_mut(&key) else { return };
        let pins = lease.export.pins.drain(..);
        let jobs: Vec<Job> = pins.filter_map(|pin| pin.release(self.waker.as_ref())).collect();
        if jobs.is_empty() {
            self.end_lease(key);
        } else {
            self.releasing.push((key, jobs));
        }
    }

    fn end_released_leases(&mut self) {
        let released = self.releasing.extract_if(.., |(_, jobs)| jobs.iter().all(Job::is_done));
        for key in released.map(|(key, _)| key).collect::<Vec<Key>>() {
            self.end_lease(key);
        }
    }

    fn end_lease(&mut self, key: Key) {
        if let Some(lease) = self.leases.remove(&key) {
            self.note_ended(&lease);
        }
    }

    fn list(&self, peer: IpAddr) -> Vec<ListedUnit> {
        let own = self.layout.client_at(peer).map(|client| &client.units);
        let public = self.may_read_public(peer).then_some(&self.layout.public);
        let mut listed: Vec<ListedUnit> = Vec::new();
        for (name, unit) in own.into_iter().chain(public).flatten() {
            let size = self.layout.size_of(peer, *name, unit, None).unwrap_or(unit.place.size);
            listed.push(ListedUnit { unit: *name, size: size.bytes() });
        }
        listed
    }

    fn may_read_public(&self, peer: IpAddr) -> bool {
        self.layout.client_at(peer).is_some() || (self.setup.welcomes_stranger)(peer)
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
        self.end_released_leases();
        self.answer_waiting_opens();
        self.note_waits();
        self.unlock_unwritten_units();
        self.store_records(now, store);
        std::mem::take(&mut self.outgoing)
    }

    /// When `settle` is due even if no message comes.
    pub fn deadline(&self) -> Option<Instant> {
        let is_awaited: bool = !self.waiting.opens.is_empty() || !self.guards.is_empty();
        let reservation: Option<Instant> = self.reserved.values().min().copied();
        reservation.filter(|_| is_awaited).into_iter().chain(self.storing.retry_at).min()
    }
}
