//! A poll group: one thread that takes each request from its arrival to its answer, with no lock and no allocation.

mod backlog;
mod handle;
mod jobs;

use crate::io::disks::{Disks, Finished, Shares};
use crate::io::event::Event;
use crate::io::log::Throttle;
use crate::model::layout::Layout;
use crate::model::message::{DrainBarrier, HandleId, OpenRequest, Owner, ToCore, ToGroup};
use backlog::Backlogs;
use handle::Handle;
use jobs::Job;
use nd_base::{Geometry, ServerState, Transport};
use nd_control::status::{Counters, OpenUnit};
use nd_proto::extended::{Key, MAX_TRANSFER};
use nd_sys::{Buffer, Region};
use slab::Slab;
use std::collections::{BTreeMap, VecDeque};
use std::{io, net::IpAddr, os::fd::BorrowedFd, sync::Arc, time::Instant};

/// How many doors one group can run: it waits on 16 descriptors, of which 3 are its own.
pub(crate) const MOST_DOORS: usize = 13;
/// Each of [`MAX_TRANSFER`] bytes. Only those in use at once are ever touched.
const POOL_BUFFERS: usize = 1024;

/// A group's way to the units, for its doors. It owns no socket and no clock.
pub struct Units {
    layout: Arc<Layout>,
    layout_changes: u64,
    /// When the round began.
    pub now: Instant,
    state: ServerState,
    handles: Slab<Handle>,
    last_serial: u64,
    jobs: Slab<Job>,
    /// Jobs that wait for `son`, in order.
    parked: VecDeque<usize>,
    /// Held until the jobs that were running at `soff` have ended.
    stopping: Vec<DrainBarrier>,
    disks: Shares,
    backlogs: Backlogs,
    finished: Vec<Finished>,
    has_new_tasks: bool,
    pool: Vec<Buffer>,
    /// The door that is being called.
    door: usize,
    /// For one door, or for all.
    events: VecDeque<(Option<usize>, Event)>,
    to_core: Vec<ToCore>,
    /// What closed handles carried.
    carried: BTreeMap<Transport, Counters>,
    failures: Throttle,
}

impl Units {
    /// It serves nothing until the core's first message.
    pub fn new(now: Instant, disks: Box<dyn Disks>) -> io::Result<Self> {
        Ok(Self {
            layout: Arc::default(),
            layout_changes: 0,
            now,
            state: ServerState::default(),
            handles: Slab::new(),
            last_serial: 0,
            jobs: Slab::new(),
            parked: VecDeque::new(),
            stopping: Vec::new(),
            disks: Shares::new(disks),
            backlogs: Backlogs::default(),
            finished: Vec::new(),
            has_new_tasks: false,
            pool: Region::with_buffers(POOL_BUFFERS, MAX_TRANSFER as usize)?.1,
            door: 0,
            events: VecDeque::new(),
            to_core: Vec::new(),
            carried: BTreeMap::new(),
            failures: Throttle::new(now),
        })
    }

    /// The table, for knowing whom to talk to. Whether a client may open anything is the core's to say.
    pub fn layout(&self) -> &Layout {
        &self.layout
    }

    /// Rises whenever there is a new layout.
    pub fn layout_changes(&self) -> u64 {
        self.layout_changes
    }

    /// What clients are told of the server: its version, whether it is on, and its ports.
    pub fn state(&self) -> ServerState {
        self.state
    }

    /// Asks the core for a unit. [`Event::Opened`] follows, perhaps much later. `token` comes back in every event about
    /// this handle.
    pub fn open(&mut self, token: u64, request: OpenRequest) -> HandleId {
        self.last_serial += 1;
        let request = OpenRequest { peer: request.peer.to_canonical(), ..request };
        let slot = self.handles.insert(Handle::new(
            self.last_serial,
            Owner { door: self.door, token },
            request.clone(),
        ));
        let handle = HandleId { serial: self.last_serial, slot };
        self.to_core.push(ToCore::Open { handle, request });
        handle
    }

    /// Says whether the client of a new handle decides for itself what to do when there is no room.
    pub fn set_can_wait_for_room(&mut self, id: HandleId, can_wait: bool) {
        if let Some(handle) = self.handle(id) {
            handle.can_wait_for_room = can_wait;
        }
    }

    /// Asks the core which units `peer` may open. [`Event::Listed`] follows.
    pub fn list(&mut self, token: u64, peer: IpAddr, key: Option<Key>) {
        self.to_core.push(ToCore::List {
            owner: Owner { door: self.door, token },
            peer: peer.to_canonical(),
            key,
        });
    }

    /// Gives up a handle. `on_purpose` is false where the connection was lost, so that the unit is briefly kept for its
    /// client.
    pub fn close(&mut self, id: HandleId, on_purpose: bool) {
        if let Some(handle) = self.handle(id).filter(|handle| !handle.is_closed) {
            handle.is_closed = true;
            self.to_core.push(ToCore::Closing { handle: id, on_purpose });
            self.end(id.slot);
        }
    }

    /// The unit's present size and limits. None unless it is open.
    pub fn geometry(&self, id: HandleId) -> Option<Geometry> {
        self.peek(id)?.geometry()
    }

    /// See [`crate::model::message::Grant::origin`]. None unless it is open.
    pub fn origin(&self, id: HandleId) -> Option<u64> {
        Some(self.peek(id)?.grant.as_ref()?.origin)
    }

    /// See [`store::Store::flush_count`]. It is kept when the handle ends, for the answers that are still to go.
    pub fn flush_count(&self, id: HandleId) -> Option<u64> {
        self.peek(id)?.flush_count
    }

    /// Whether it is open, and its unit takes [commands](nd_base::Request::is_command).
    pub fn takes_commands(&self, id: HandleId) -> bool {
        let grant = self.peek(id).and_then(|handle| handle.grant.as_ref());
        grant.is_some_and(|grant| grant.store.takes_commands())
    }

    /// What a handle has carried.
    pub fn counters(&self, id: HandleId) -> Counters {
        self.peek(id).map(|handle| handle.counters).unwrap_or_default()
    }

    fn peek(&self, id: HandleId) -> Option<&Handle> {
        self.handles.get(id.slot).filter(|handle| handle.serial == id.serial)
    }

    /// A buffer of [`MAX_TRANSFER`] bytes, for a connection that holds `held` already. When few are left they are kept
    /// for connections that hold few. Ask again in a later round.
    pub fn take_buffer(&mut self, held: usize) -> Option<Buffer> {
        if held >= 2 && self.pool.len() < POOL_BUFFERS / 4 { None } else { self.pool.pop() }
    }

    /// Gives back a buffer from [`Units::take_buffer`].
    pub fn return_buffer(&mut self, buffer: Buffer) {
        self.pool.push(buffer);
    }

    fn handle(&mut self, id: HandleId) -> Option<&mut Handle> {
        self.handles.get_mut(id.slot).filter(|handle| handle.serial == id.serial)
    }

    fn tell(&mut self, owner: Owner, event: Event) {
        self.events.push_back((Some(owner.door), event));
    }

    /// Takes a message from the core.
    pub fn on_message(&mut self, message: ToGroup) {
        match message {
            ToGroup::Opened { handle: id, result } => {
                let version = self.state.stamp.version;
                let Some(handle) = self.handle(id).filter(|handle| !handle.is_closed) else {
                    return;
                };
                let owner = handle.owner;
                let result = result.and_then(|grant| handle.accept(grant, version));
                if result.is_err() {
                    self.handles.remove(id.slot);
                }
                self.tell(owner, Event::Opened { token: owner.token, result });
            }
            ToGroup::Denied { handle: id, errno } => {
                if let Some(handle) = self.handle(id).filter(|handle| !handle.is_closed) {
                    let owner = handle.owner;
                    self.handles.remove(id.slot);
                    self.tell(owner, Event::Denied { token: owner.token, errno });
                }
            }
            ToGroup::Regrant { handle: id, grant } => {
                if let Some(handle) = self.handle(id).filter(|handle| !handle.is_drained) {
                    handle.grant = Some(grant);
                }
            }
            ToGroup::Revoke { handle: id, reason, barrier } => {
                let Some(handle) = self.handle(id).filter(|handle| !handle.is_drained) else {
                    return;
                };
                handle.barriers.extend(barrier);
                if !handle.has_ended {
                    let owner = handle.owner;
                    self.tell(owner, Event::Revoked { token: owner.token, reason });
                    self.end(id.slot);
                }
            }
            ToGroup::Listed { owner, units } => {
                self.tell(owner, Event::Listed { token: owner.token, units })
            }
            ToGroup::Changed { layout, state, barrier } => {
                self.layout = layout;
                self.layout_changes += 1;
                if self.state != state {
                    self.state = state;
                    self.events.push_back((None, Event::StateChanged));
                }
                self.stopping.extend(barrier);
                self.review_parked();
            }
        }
    }

    /// Takes no more requests on a handle.
    fn end(&mut self, slot: usize) {
        if let Some(handle) = self.handles.get_mut(slot) {
            handle.has_ended = true;
        }
        self.review_parked();
        self.retire_if_drained(slot);
    }

    fn retire_if_drained(&mut self, slot: usize) {
        let Some(handle) =
            self.handles.get_mut(slot).filter(|handle| handle.has_ended && handle.jobs == 0)
        else {
            return;
        };
        if !handle.is_drained {
            handle.is_drained = true;
            handle.grant = None;
            handle.flush_through = None;
            handle.barriers.clear();
            self.to_core.push(ToCore::Drained { handle: HandleId { serial: handle.serial, slot } });
        }
        if handle.is_closed {
            *self.carried.entry(handle.request.transport).or_default() += handle.counters;
            self.handles.remove(slot);
        }
    }

    /// Says which door's calls come next.
    pub fn select_door(&mut self, door: usize) {
        self.door = door;
    }

    #[doc(hidden)]
    pub fn attend_to(&mut self, door: usize) {
        self.select_door(door);
    }

    /// The next event, and the door that it is for. None there means every door.
    pub fn next_event(&mut self) -> Option<(Option<usize>, Event)> {
        self.events.pop_front()
    }

    /// Takes out the messages that are to go to the core, in order.
    pub fn messages_for_core(&mut self) -> impl Iterator<Item = ToCore> + '_ {
        self.to_core.drain(..)
    }

    /// Whether another round has work without anything arriving.
    pub fn has_work(&self) -> bool {
        self.has_new_tasks || !self.events.is_empty()
    }

    /// Whether any request is at a disk.
    pub fn waits_for_disks(&self) -> bool {
        self.jobs.len() > self.parked.len()
    }

    /// Descriptors that are readable when [`Units::poll_disks`] has work.
    pub fn disk_fds(&self) -> [Option<BorrowedFd<'_>>; 2] {
        self.disks.fds()
    }

    /// Counts a request that a door has failed with no handle.
    pub fn count_error(&mut self, transport: Transport) {
        self.carried.entry(transport).or_default().errors += 1;
    }

    /// All that each transport has carried.
    pub fn carried(&self) -> BTreeMap<Transport, Counters> {
        let mut carried = self.carried.clone();
        for (_, handle) in &self.handles {
            *carried.entry(handle.request.transport).or_default() += handle.counters;
        }
        carried
    }

    /// A line of status for each unit that is open.
    pub fn open_units(&self) -> Vec<OpenUnit> {
        self.handles.iter().filter_map(|(_, handle)| handle.status()).collect()
    }
}
