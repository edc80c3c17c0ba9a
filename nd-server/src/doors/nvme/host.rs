//! One controller, with the namespaces that the table gives its machine.

use super::exchange::Exchange;
use crate::io::group::Units;
use crate::model::credentials::HostId;
use crate::model::message::{HandleId, Identity, OpenRequest, Target};
use crate::model::refused::{BadRequest, Machine};
use nd_base::{Access, Refusal, Transport, UnitName};
use nd_sys::keyed::{Key, Table};
use nvmf::{Controller, Listener, Lookup, Namespace, Status, Subsystem, Usage};
use siphasher::sip128::SipHasher;
use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// A unit that takes longer to open counts as absent until it does, so that it holds up no other.
const OPEN_LIMIT: Duration = Duration::from_secs(10);
/// How many names of units there are, private and public.
const UNIT_NAMES: u32 = 128;

pub const RECONNECT: &str = "disconnect it with `nvme disconnect`, and connect it again";

/// The controller and namespace of each open. Its key is the open's token.
pub type Opens = Table<(Key, u32)>;

/// A hash that is the same on every run of this server.
pub fn stable_hash(units: &Units, text: &str) -> u128 {
    SipHasher::new_with_keys(units.state().server_id, 0).hash(text.as_bytes()).as_u128()
}

/// A unit's namespace id, which changes with the table's version. A kernel that reconnects sends what it had queued
/// before it looks at any identifier, and those writes must find no namespace.
fn namespace_id(unit: UnitName, epoch: u32) -> u32 {
    1 + u32::from(unit.minor()) + epoch % (nvmf::NAMESPACES / UNIT_NAMES) * UNIT_NAMES
}

#[derive(Clone, Copy, Debug)]
struct Open {
    handle: HandleId,
    token: Key,
}

/// A host connects to all of its units at once, so each is opened to be read, and again at its first write. That way
/// it never takes a unit that the machine is using by other means.
#[derive(Debug)]
pub struct Slot {
    unit: UnitName,
    pub state: Lookup,
    asked_at: Instant,
    /// What its commands go to, once it is active.
    open: Option<Open>,
    pub is_writer: bool,
    becoming_writer: Option<Open>,
}

impl Slot {
    pub fn handle(&self) -> Option<HandleId> {
        self.open.map(|open| open.handle)
    }

    fn close(&mut self, on_purpose: bool, opens: &mut Opens, units: &mut Units) {
        for Open { handle, token } in
            self.open.take().into_iter().chain(self.becoming_writer.take())
        {
            opens.remove(token);
            units.close(handle, on_purpose);
        }
        self.state = Lookup::Inactive;
        self.is_writer = false;
    }
}

pub struct Host {
    pub key: Key,
    pub controller: Controller,
    pub transport: Transport,
    pub peer: IpAddr,
    pub local: SocketAddr,
    /// The table's name for the machine.
    pub client: Arc<str>,
    pub nqn: String,
    /// What the core knows it by. The number is a digest of its NQN and its host identifier.
    pub id: HostId,
    /// Each with its number.
    pub queues: Vec<(u16, Key)>,
    pub slots: BTreeMap<u32, Slot>,
    pub heard_at: Instant,
    /// Commands that wait for an open, in order, and those that wait for an event.
    pub parked: Vec<Exchange>,
    pub held: Vec<Exchange>,
    /// The flushes that its shutdown waits for. None until the host asks for one.
    pub shutdown: Option<usize>,
}

impl Host {
    pub fn machine(&self) -> Machine {
        Machine { address: self.peer, name: Some(self.client.clone()) }
    }

    /// Records an I/O command for the namespace `id` that is answered with `status`.
    pub fn note_refusal(&self, id: u32, status: Status) {
        let machine: Machine = self.machine();
        if self.controller.is_shut_down() {
            let what: &str = "sent a command after it had shut its controller down";
            return machine.refused(self.transport, what, RECONNECT);
        }
        let Some(slot) = self.slots.get(&id) else {
            let what: &str =
                "used a namespace that it does not have, as after a change of table or version";
            return machine.refused(
                self.transport,
                what,
                "unmount the old device, and use one that `nvme list` shows",
            );
        };
        let why: BadRequest = match status {
            Status::WRITE_PROTECTED => BadRequest::ReadOnly,
            Status::OUT_OF_RANGE => BadRequest::OutOfRange,
            Status::INVALID_NAMESPACE => BadRequest::Revoked,
            _ => BadRequest::Invalid,
        };
        machine.refused_request(self.transport, slot.unit, why);
    }

    fn open(
        &self,
        now: Instant,
        id: u32,
        unit: UnitName,
        access: Access,
        opens: &mut Opens,
        units: &mut Units,
    ) -> Open {
        let request = OpenRequest {
            peer: self.peer,
            target: Target::Unit(unit),
            access,
            identity: Identity::Host(self.id),
            transport: self.transport,
            connected_at: now,
            key: None,
        };
        let token = opens.insert((self.key, id));
        Open { handle: units.open(token.0, request), token }
    }

    /// Makes its namespaces those of the table. While the server is off, only a new version takes any away.
    pub fn follow_table(&mut self, now: Instant, opens: &mut Opens, units: &mut Units) {
        let layout = units.layout();
        let epoch: u32 = layout.stamp.era;
        let is_serving: bool = layout.serving;
        let own = layout.client_at(self.peer).filter(|_| !self.controller.identity.is_discovery());
        let given =
            own.into_iter().flat_map(|client| client.units.keys().chain(layout.public.keys()));
        let in_table: BTreeMap<u32, UnitName> =
            given.map(|unit| (namespace_id(*unit, epoch), *unit)).collect();
        let is_gone = |id: &u32, slot: &mut Slot| {
            let is_of_old_version: bool = *id != namespace_id(slot.unit, epoch);
            is_of_old_version || (is_serving && !in_table.contains_key(id))
        };
        for (id, mut slot) in self.slots.extract_if(.., is_gone) {
            slot.close(true, opens, units);
            self.controller.note_change(id);
        }
        if !is_serving {
            return;
        }
        for (id, unit) in in_table {
            if self.slots.get(&id).is_none_or(|slot| slot.open.is_none()) {
                let open = Some(self.open(now, id, unit, Access::ReadOnly, opens, units));
                // A host that is running hears of it once it is open.
                let state =
                    if self.controller.is_enabled() { Lookup::Inactive } else { Lookup::Pending };
                self.slots.insert(
                    id,
                    Slot {
                        unit,
                        state,
                        asked_at: now,
                        open,
                        is_writer: false,
                        becoming_writer: None,
                    },
                );
            }
            self.refresh(id, units);
        }
    }

    /// Takes in the size and identity of a namespace that is open.
    fn refresh(&mut self, id: u32, units: &Units) {
        let Some(slot) = self.slots.get_mut(&id) else { return };
        let Some((geometry, origin)) =
            slot.handle().and_then(|handle| units.geometry(handle).zip(units.origin(handle)))
        else {
            return;
        };
        let identifier = match slot.state {
            Lookup::Active(known) => known.identifier,
            _ => stable_hash(
                units,
                &format!("{} {} {} {origin}", self.client, slot.unit, units.state().stamp.era),
            ),
        };
        let state = Lookup::Active(Namespace {
            size: geometry.size,
            is_read_only: slot.unit.is_public(),
            identifier,
        });
        let earlier: Lookup = std::mem::replace(&mut slot.state, state);
        if earlier != state && earlier != Lookup::Pending {
            self.controller.note_change(id);
        }
    }

    pub fn become_writer(&mut self, now: Instant, id: u32, opens: &mut Opens, units: &mut Units) {
        let Some(&Slot { unit, becoming_writer: None, .. }) = self.slots.get(&id) else { return };
        let open: Open = self.open(now, id, unit, Access::ReadWrite, opens, units);
        if let Some(slot) = self.slots.get_mut(&id) {
            slot.becoming_writer = Some(open);
        }
    }

    /// Returns whether it has been refused as a writer.
    pub fn on_opened(
        &mut self,
        id: u32,
        token: Key,
        result: Result<(), Refusal>,
        opens: &mut Opens,
        units: &mut Units,
    ) -> bool {
        let Some(slot) = self.slots.get_mut(&id) else { return false };
        match (slot.becoming_writer.take_if(|open| open.token == token), result) {
            (Some(writer), Ok(())) => {
                if let Some(reader) = slot.open.replace(writer) {
                    opens.remove(reader.token);
                    units.close(reader.handle, false);
                }
                slot.is_writer = true;
            }
            (Some(_), Err(_)) => return opens.remove(token).is_some(),
            (None, Ok(())) => self.refresh(id, units),
            (None, Err(_)) => self.lose(id, opens, units),
        }
        false
    }

    /// Closes a namespace that the core has refused or revoked. It is tried again when the table next changes.
    pub fn lose(&mut self, id: u32, opens: &mut Opens, units: &mut Units) {
        if let Some(slot) = self.slots.get_mut(&id) {
            if slot.state != Lookup::Inactive {
                self.controller.note_change(id);
            }
            slot.close(false, opens, units);
        }
    }

    pub fn give_up_on_slow_opens(&mut self, now: Instant) {
        for slot in self.slots.values_mut() {
            if slot.state == Lookup::Pending && now > slot.asked_at + OPEN_LIMIT {
                slot.state = Lookup::Inactive;
            }
        }
    }

    pub fn close_all(&mut self, opens: &mut Opens, units: &mut Units) {
        let on_purpose: bool = self.shutdown.is_some();
        for slot in self.slots.values_mut() {
            slot.close(on_purpose, opens, units);
        }
    }
}

pub fn subsystem_nqn(units: &Units, client: &str) -> String {
    nvmf::uuid_nqn(stable_hash(units, client))
}

/// A controller's namespaces, as its admin commands see them.
pub struct View<'a> {
    pub slots: &'a BTreeMap<u32, Slot>,
    pub units: &'a Units,
    pub listener: &'a dyn Fn() -> Listener,
}

impl Subsystem for View<'_> {
    fn ids(&self) -> Vec<u32> {
        self.slots
            .iter()
            .filter(|(_, slot)| slot.state != Lookup::Inactive)
            .map(|(id, _)| *id)
            .collect()
    }

    fn namespace(&self, id: u32) -> Lookup {
        self.slots.get(&id).map_or(Lookup::Inactive, |slot| slot.state)
    }

    fn usage(&self, id: Option<u32>) -> Usage {
        let mut sum = nd_control::status::Counters::default();
        let chosen = self.slots.iter().filter(|(other, _)| id.is_none_or(|id| id == **other));
        for handle in chosen.filter_map(|(_, slot)| slot.handle()) {
            sum += self.units.counters(handle);
        }
        Usage {
            reads: sum.reads,
            read_bytes: sum.read_bytes,
            writes: sum.writes,
            written_bytes: sum.written_bytes,
            errors: sum.errors,
        }
    }

    fn listener(&self) -> Listener {
        (self.listener)()
    }
}
