//! The client: one session, its requests, and the choice among its paths.

mod connections;
mod path;
mod policy;
mod route;

pub use policy::Policy;
pub use route::{ClientPathStatus, PathId, Route, Standing};

use crate::Error;
use crate::verbs::{Adapter, Domain, Health, PolledChannel, Registration};
use crate::wire::{self, Direction, HEADER_ROOM, MAX_MESSAGE, Terms, Uuid};
use nd_sys::{Buffer, Poller, Region, Waker};
use nix::errno::Errno;
use path::{Path, PathEvent};
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::time::{Duration, Instant};

/// While spun, the client looks at its descriptors only this often.
const DESCRIPTOR_INTERVAL: Duration = Duration::from_millis(2);
const CONNECTION_EVENTS: u64 = u64::MAX;
const PATHS_CHANGED: u64 = u64::MAX - 1;
const UNEXPECTED_ANSWER: Error = Error::Protocol("it answered a request that was not made");

/// The name and limits of a client's sessions.
#[derive(Clone, Debug)]
pub struct ClientConfig {
    /// 1 to 254 bytes, with no `/` or `.`. A server starts no session under it until the last one's requests have ended.
    pub name: String,
    /// Most requests in flight, up to 4096. The server may allow fewer.
    pub queue_depth: u16,
    /// Most bytes of data in a request, up to 16 MiB. The server may allow fewer.
    pub max_io_size: u32,
    /// How requests are shared among the paths.
    pub policy: Policy,
}

/// A request's data.
#[derive(Clone, Copy, Debug)]
pub enum Payload<'a> {
    /// Asks for this many bytes.
    Read(u32),
    /// Sends these bytes.
    Write(&'a [u8]),
}

/// Which of a path's connections a request takes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Lane {
    /// For the occasional request that must not wait behind data.
    Control = 0,
    /// For all other requests.
    Data = 1,
}

/// What [`Client::poll`] reports.
#[derive(Debug)]
pub enum ClientEvent<'a> {
    /// There is a new session, so requests may be submitted.
    Up,
    /// The session lost its last path, or every path has failed to make one. Its requests are forgotten, and may
    /// or may not have been carried out. The client tries again by itself. This is the last event of its `poll`.
    Down(Error),
    /// A request has been answered.
    Answer {
        /// The tag that it was submitted with.
        tag: u64,
        /// A read's data, nothing for a write, or the server's error.
        result: Result<&'a [u8], Errno>,
    },
}

#[derive(Clone, Copy)]
struct Pending {
    tag: u64,
    direction: Direction,
    length: u32,
    message_length: u16,
    lane: Lane,
    /// None while it waits for one.
    path: Option<PathId>,
}

/// Our copy of the server's chunk of the same number, laid out alike.
struct Slot {
    buffer: Buffer,
    pending: Option<Pending>,
}

/// What the paths share.
struct Session {
    config: ClientConfig,
    uuid: Uuid,
    /// Known while the session is up.
    terms: Option<Terms>,
    events: PolledChannel,
    poller: Poller,
    region: Region,
    /// Kept across reconnects, when memory may be too short to pin it again.
    registrations: Vec<Arc<Registration>>,
    last_token: usize,
    /// Until then, only the path that has begun to create the session may try to.
    head_start_until: Option<Instant>,
}

impl Session {
    fn memory_for(&mut self, adapter: Adapter) -> Result<Arc<Registration>, Error> {
        if let Some(memory) =
            self.registrations.iter().find(|memory| memory.domain.adapter == adapter)
        {
            return Ok(memory.clone());
        }
        let memory = Arc::new(Registration::shared(&Domain::new(adapter)?, &self.region)?);
        self.registrations.push(memory.clone());
        Ok(memory)
    }
}

/// One session after another with one server, over any number of paths.
pub struct Client {
    paths: Vec<Path>,
    session: Session,
    slots: Vec<Slot>,
    /// Slots that this session may use and is not using.
    free: Vec<u16>,
    /// Some request has no path.
    unrouted: bool,
    started: bool,
    /// Some session has been up, so the server is chosen.
    has_server: bool,
    first_path_addresses: Option<(IpAddr, IpAddr)>,
    paths_changed: Waker,
    last_path: u64,
    turn: usize,
    /// None after a sleep.
    descriptors_due: Option<Instant>,
}

impl Client {
    /// Fails where the machine has no RDMA. Add a path, then `start`.
    pub fn new(config: ClientConfig) -> Result<Self, Error> {
        if !wire::is_session_name(config.name.as_bytes()) {
            return Err(Error::Invalid(
                "a session's name must have 1 to 254 bytes, and no `/` or `.`",
            ));
        }
        if !(1..=4096).contains(&config.queue_depth)
            || !(1..=16 << 20).contains(&config.max_io_size)
        {
            return Err(Error::Invalid(
                "the queue depth must be 1 to 4096, and the I/O size 1 byte to 16 MiB",
            ));
        }
        let poller = Poller::new().map_err(Error::io("epoll_create"))?;
        let health = Arc::new(Health::new(crate::error::SERVICE));
        let events = PolledChannel::new(&poller, CONNECTION_EVENTS, health)?;
        let paths_changed = Waker::new().map_err(Error::io("eventfd"))?;
        poller.add(&paths_changed, PATHS_CHANGED).map_err(Error::io("epoll_ctl"))?;
        let depth = usize::from(config.queue_depth);
        let (region, buffers) =
            Region::with_buffers(depth, (config.max_io_size + HEADER_ROOM) as usize)
                .map_err(Error::io("mmap"))?;
        let uuid = new_uuid();
        let registrations = Vec::new();
        Ok(Self {
            paths: Vec::new(),
            session: Session {
                config,
                uuid,
                terms: None,
                events,
                poller,
                region,
                registrations,
                last_token: 0,
                head_start_until: None,
            },
            slots: buffers.into_iter().map(|buffer| Slot { buffer, pending: None }).collect(),
            free: Vec::with_capacity(depth),
            unrouted: false,
            started: false,
            has_server: false,
            first_path_addresses: None,
            paths_changed,
            last_path: 0,
            turn: 0,
            descriptors_due: None,
        })
    }

    /// At any time. The path connects, and reconnects, by itself. It is a [`Standing::Candidate`].
    pub fn add_path(&mut self, route: Route) -> Result<PathId, Error> {
        self.add_path_as(route, Standing::Candidate)
    }

    /// For a caller that has its own way to tell whether `route` leads to the right server.
    pub fn add_path_as(&mut self, route: Route, standing: Standing) -> Result<PathId, Error> {
        if self.paths.len() >= wire::MAX_PATHS {
            return Err(Error::Invalid("a session may have at most 128 paths"));
        }
        if route.source.is_some_and(|source| source.is_ipv4() != route.server.is_ipv4()) {
            return Err(Error::Invalid("a path's two addresses must both be IPv4, or both IPv6"));
        }
        if self.paths.iter().any(|path| path.route == route && !path.leaving) {
            return Err(Error::Invalid("the session has that path already"));
        }
        self.last_path += 1;
        let standing = if self.has_server { standing.once_chosen() } else { standing };
        self.paths.push(Path::new(PathId(self.last_path), route, standing));
        self.paths_changed.wake();
        Ok(PathId(self.last_path))
    }

    /// The path takes no new requests, and closes once those on it are answered.
    pub fn remove_path(&mut self, id: PathId) {
        if let Some(path) = self.paths.iter_mut().find(|path| path.id == id) {
            path.leaving = true;
        }
        self.paths.retain(|path| !path.is_gone());
        self.paths_changed.wake();
    }

    /// How requests are shared among the paths now.
    pub const fn policy(&self) -> Policy {
        self.session.config.policy
    }

    /// Changes the policy for the requests that follow.
    pub const fn set_policy(&mut self, policy: Policy) {
        self.session.config.policy = policy;
    }

    /// The state of each path, in the order in which they were added.
    pub fn paths(&self) -> impl Iterator<Item = ClientPathStatus> + '_ {
        self.paths.iter().map(Path::status)
    }

    /// The source that the kernel chose for the path that started the latest session, and the server's address there.
    /// None if that path's route names its source.
    pub const fn first_path_addresses(&self) -> Option<(IpAddr, IpAddr)> {
        self.first_path_addresses
    }

    /// Connects, from the next `poll`.
    pub const fn start(&mut self) {
        self.started = true;
    }

    /// Ends the session and forgets its requests. Nothing more happens until `start`.
    pub fn stop(&mut self) {
        self.started = false;
        self.end_session(None);
    }

    /// Most bytes of data in a request, while the session is up.
    pub fn max_io_size(&self) -> Option<u32> {
        self.session.terms.map(|terms| terms.max_io_size.min(self.session.config.max_io_size))
    }

    /// Whether there is a session with room for another request.
    pub fn has_room(&self) -> bool {
        !self.free.is_empty()
    }

    /// Copies the request, for `transmit` to send. Fails with EAGAIN until an answer makes room, with ENOTCONN
    /// when there is no session, and with EMSGSIZE when the message or the data is too long.
    pub fn submit(
        &mut self,
        tag: u64,
        lane: Lane,
        message: &[u8],
        payload: Payload<'_>,
    ) -> Result<(), Errno> {
        let (direction, length, data) = match payload {
            Payload::Read(length) => (Direction::Read, length as usize, &[][..]),
            Payload::Write(data) => (Direction::Write, data.len(), data),
        };
        if length > self.max_io_size().ok_or(Errno::ENOTCONN)? as usize
            || message.len() > MAX_MESSAGE
        {
            return Err(Errno::EMSGSIZE);
        }
        let index = self.free.pop().ok_or(Errno::EAGAIN)?;
        let slot = &mut self.slots[usize::from(index)];
        let bytes = slot.buffer.bytes_mut();
        bytes[..data.len()].copy_from_slice(data);
        bytes[length..length + message.len()].copy_from_slice(message);
        let length = length as u32;
        let message_length = message.len() as u16;
        slot.pending = Some(Pending { tag, direction, length, message_length, lane, path: None });
        self.route(index);
        Ok(())
    }

    fn route(&mut self, index: u16) {
        let loads = self.paths.iter().map(Path::load);
        match self.session.config.policy.choose(loads, &mut self.turn) {
            Some(path) => self.paths[path].send(index, &mut self.slots[usize::from(index)]),
            None => self.unrouted = true,
        }
    }

    /// Sends what has been submitted.
    pub fn transmit(&mut self) {
        for path in &mut self.paths {
            path.transmit();
        }
    }

    /// Takes in what has arrived, and runs timers. A server drops a client that has not done so for 30 seconds.
    pub fn poll(&mut self, now: Instant, report: &mut dyn FnMut(ClientEvent<'_>)) {
        if self.descriptors_due.is_none_or(|due| now >= due) {
            self.descriptors_due = Some(now + DESCRIPTOR_INTERVAL);
            self.read_descriptors(now);
        }
        if !self.started {
            return;
        }
        for index in 0..self.paths.len() {
            let was_up = self.session.terms.is_some();
            self.take_completions(index, now, report);
            if !was_up && self.session.terms.is_some() {
                self.has_server = true;
                self.first_path_addresses = self.paths[index].chosen_addresses;
                for path in &mut self.paths {
                    path.on_session_created();
                }
            }
        }
        let healthy = self.paths.iter().filter(|path| path.is_healthy(now)).count();
        let mut failure = None;
        for path in &mut self.paths {
            path.run_timers(&mut self.session, now, healthy > 0);
            if let Some(error) = path.close_if_finished(now) {
                failure = Some(error);
                self.session.head_start_until = None;
                // Its queue pairs are gone, so no late write can reach a buffer that we use again.
                for pending in self.slots.iter_mut().filter_map(|slot| slot.pending.as_mut()) {
                    if pending.path == Some(path.id) {
                        pending.path = None;
                        self.unrouted = true;
                    }
                }
            }
        }
        self.paths.retain(|path| !path.is_gone());
        if failure.is_some() {
            self.session.registrations.retain(|memory| !memory.domain.adapter.is_removed());
            Adapter::release_removed();
        }
        let down = match self.session.terms {
            Some(_) => !self.paths.iter().any(Path::is_ready),
            None => self.paths.iter().all(|path| path.has_failed || !path.may_create_session()),
        };
        if let Some(error) = failure.filter(|_| down) {
            self.end_session(Some(now));
            report(ClientEvent::Down(error));
            return;
        }
        if std::mem::take(&mut self.unrouted) {
            for index in 0..self.slots.len() {
                if self.slots[index].pending.is_some_and(|pending| pending.path.is_none()) {
                    self.route(index as u16);
                }
            }
        }
        self.transmit();
    }

    fn read_descriptors(&mut self, now: Instant) {
        self.session.events.resume_if_due(&self.session.poller, now);
        for token in self.session.poller.ready() {
            if let Some(path) = self.paths.iter_mut().find(|path| path.id.0 == token) {
                path.clear_wake();
            } else if token == PATHS_CHANGED {
                self.paths_changed.clear();
            } else if token == CONNECTION_EVENTS {
                while let Some((token, event)) =
                    self.session.events.next_event(&self.session.poller, now)
                {
                    if let Some(path) = self.paths.iter_mut().find(|path| path.token == token) {
                        path.connection_event(&mut self.session, event, now);
                    }
                }
            }
        }
    }

    fn take_completions(
        &mut self,
        index: usize,
        now: Instant,
        report: &mut dyn FnMut(ClientEvent<'_>),
    ) {
        let path = &mut self.paths[index];
        while let Some(event) = path.next_event(now) {
            match event {
                PathEvent::Ready(terms) => match self.session.terms {
                    None => {
                        self.session.terms = Some(terms);
                        self.free.extend(
                            (0..terms.queue_depth.min(self.session.config.queue_depth)).rev(),
                        );
                        report(ClientEvent::Up);
                    }
                    Some(known) if known == terms => {}
                    Some(_) => {
                        path.fail(Error::Protocol("its paths differ in queue depth or sizes"))
                    }
                },
                PathEvent::Answer { chunk, result } => {
                    let Some(Slot { buffer, pending }) = self.slots.get_mut(chunk as usize) else {
                        path.fail(UNEXPECTED_ANSWER);
                        return;
                    };
                    let Some(pending) = pending.take_if(|pending| pending.path == Some(path.id))
                    else {
                        path.fail(UNEXPECTED_ANSWER);
                        return;
                    };
                    path.in_flight -= 1;
                    self.free.push(chunk as u16);
                    let length =
                        if pending.direction == Direction::Read { pending.length } else { 0 };
                    let result = result.map(|()| &buffer.bytes()[..length as usize]);
                    report(ClientEvent::Answer { tag: pending.tag, result });
                }
            }
        }
    }

    /// The next session has a new UUID, so it can never join what the server has left of this one.
    fn end_session(&mut self, retry_from: Option<Instant>) {
        for path in &mut self.paths {
            path.close(retry_from);
            path.has_failed = false;
        }
        self.paths.retain(|path| !path.is_gone());
        for slot in &mut self.slots {
            slot.pending = None;
        }
        self.free.clear();
        self.session.terms = None;
        self.session.head_start_until = None;
        self.session.uuid = new_uuid();
    }

    /// Since when every connected path has owed us an answer to a heartbeat.
    pub fn silent_since(&self) -> Option<Instant> {
        let mut latest: Option<Instant> = None;
        for path in self.paths.iter().filter(|path| path.is_ready()) {
            latest = latest.max(Some(path.silent_since()?));
        }
        latest
    }

    /// Call before sleeping on the descriptor. Returns when `poll` is due even if nothing arrives.
    pub fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.descriptors_due = None;
        let paths = self.paths.iter_mut().filter(|_| self.started);
        let deadlines = paths.filter_map(|path| path.prepare_to_sleep(&self.session, now));
        deadlines.chain(self.session.events.deadline()).min()
    }
}

impl AsFd for Client {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.session.poller.as_fd()
    }
}

fn new_uuid() -> Uuid {
    (u128::from(nd_sys::random_u64()) << 64 | u128::from(nd_sys::random_u64())).to_le_bytes()
}
