//! One thread's share of the sessions: requests in, answers out, heartbeats, and the one way that a path ends.

use super::chunks::{Arrival, Chunks, Outcome, Sender};
use super::messages::{GroupMessage, Placement};
use super::names::{NameClaim, Names};
use super::{RequestKey, ServerEvent, ServerPathStatus, SessionId};
use crate::verbs::{
    CmEvent, Completion, CompletionQueue, Domain, EventChannel, Health, PolledChannel, QueuePair,
    Registration, Span, Work,
};
use crate::wire::{Hello, Immediate, Terms, Uuid};
use crate::{Error, PathCounters};
use nd_sys::keyed::{Key, Table};
use nd_sys::{Buffer, Mailbox, Poller, Postbox};
use nix::errno::Errno;
use slab::Slab;
use std::collections::VecDeque;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

/// While spun, a group looks at its descriptors only this often.
const DESCRIPTOR_INTERVAL: Duration = Duration::from_millis(2);
const TICK: Duration = Duration::from_secs(1);
/// The tick while a path's info response is held back.
pub(super) const SHORT_TICK: Duration = Duration::from_millis(10);
/// How long a path may be quiet before it gets a heartbeat, and how long it then has to answer.
const HEARTBEAT_AFTER: Duration = Duration::from_secs(5);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);
/// How long a half-made path may go without progress.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(30);
/// Poller tokens. The rest are completion queues.
const MAIL: u64 = u64::MAX;
const CONNECTION_EVENTS: u64 = u64::MAX - 1;

pub(super) struct Session {
    pub uuid: Uuid,
    pub paths: Vec<Key>,
    /// One for each adapter that its paths use. Empty once it has ended.
    pub domains: Vec<Arc<Domain>>,
    pub registrations: Vec<Arc<Registration>>,
    /// Made when the first path is ready, and the application is told.
    pub chunks: Option<Chunks>,
    pub name_claim: Option<Arc<NameClaim>>,
    pub _placement: Arc<Placement>,
}

pub(super) enum Phase {
    Connecting,
    /// The info response waits until the sessions that this one replaces have closed, and the session's own first
    /// `earlier` requests have ended. A client that lost every path has given those up, and would reuse their chunks.
    Held {
        replaced: Vec<Weak<NameClaim>>,
        earlier: u64,
    },
    Ready(Arc<Registration>),
}

pub(super) struct Path {
    pub session: Key,
    pub hello: Hello,
    pub local: IpAddr,
    pub peer: IpAddr,
    /// Each with its cid.
    pub connections: Vec<(u16, Key)>,
    pub domain: Arc<Domain>,
    /// Holds the info request, then the response.
    pub info: (Registration, Buffer),
    pub phase: Phase,
    pub heard_at: Instant,
    pub probed_at: Option<Instant>,
    pub counters: PathCounters,
}

impl Path {
    pub fn first_connection(&self) -> Option<Key> {
        self.connections.iter().find(|(cid, _)| *cid == 0).map(|(_, key)| *key)
    }
}

pub(super) struct Connection {
    pub pair: QueuePair,
    pub path: Key,
    pub queue: usize,
    /// It is in `unsent`.
    pub listed: bool,
}

/// One thread's share of the sessions. Call `poll`, take every event with `next_event`, give `answer`s as they are
/// ready, and `transmit`.
pub struct ServerGroup {
    pub(super) terms: Terms,
    pub(super) connections: Table<Connection>,
    pub(super) paths: Table<Path>,
    pub(super) sessions: Table<Session>,
    /// One for each adapter, and another whenever one has no room for a new connection.
    pub(super) queues: Slab<CompletionQueue>,
    pub(super) poller: Poller,
    pub(super) names: Arc<Names>,
    pub(super) postbox: Postbox<GroupMessage>,
    pub(super) events: VecDeque<ServerEvent>,
    pub(super) tick_due: Option<Instant>,
    mail: Mailbox<GroupMessage>,
    connection_events: PolledChannel,
    health: Arc<Health>,
    /// Connections with work to transmit.
    unsent: Vec<Key>,
    /// Of sessions whose `Closed` the application may not have acted on yet.
    closing_names: Vec<Arc<NameClaim>>,
    /// None after a sleep.
    descriptors_due: Option<Instant>,
}

impl ServerGroup {
    pub(super) fn new(
        terms: Terms,
        health: Arc<Health>,
        (postbox, mail): (Postbox<GroupMessage>, Mailbox<GroupMessage>),
        names: Arc<Names>,
    ) -> Result<Self, Error> {
        let poller = Poller::new().map_err(Error::io("epoll_create"))?;
        poller.add(&mail, MAIL).map_err(Error::io("epoll_ctl"))?;
        let connection_events = PolledChannel::new(&poller, CONNECTION_EVENTS, health.clone())?;
        Ok(Self {
            terms,
            connections: Table::new(),
            paths: Table::new(),
            sessions: Table::new(),
            queues: Slab::new(),
            poller,
            names,
            postbox,
            events: VecDeque::with_capacity(terms.queue_depth.into()),
            tick_due: None,
            mail,
            connection_events,
            health,
            unsent: Vec::new(),
            closing_names: Vec::new(),
            descriptors_due: None,
        })
    }

    /// Where its connections' events are to go.
    pub(super) fn channel(&self) -> EventChannel {
        self.connection_events.channel().clone()
    }

    /// Takes in what has arrived, and runs timers. Returns whether anything had.
    pub fn poll(&mut self, now: Instant) -> bool {
        if self.events.is_empty() {
            self.closing_names.clear();
        }
        let mut busy = false;
        for index in 0..self.queues.capacity() {
            busy |= self.queues.get_mut(index).is_some_and(CompletionQueue::fetch);
            while let Some((token, completion)) =
                self.queues.get_mut(index).and_then(CompletionQueue::pop)
            {
                if let Err(error) = self.complete(Key(token), completion, now) {
                    self.fail(Key(token), error);
                }
            }
        }
        if self.descriptors_due.is_none_or(|due| now >= due) {
            self.descriptors_due = Some(now + DESCRIPTOR_INTERVAL);
            self.read_descriptors(now);
        }
        if self.tick_due.is_some_and(|due| now >= due) {
            self.tick(now);
        }
        self.transmit();
        busy
    }

    /// The oldest event that has not been taken.
    pub fn next_event(&mut self) -> Option<ServerEvent> {
        self.events.pop_front()
    }

    fn read_descriptors(&mut self, now: Instant) {
        self.connection_events.resume_if_due(&self.poller, now);
        for token in self.poller.ready() {
            match token {
                MAIL => {
                    for mail in self.mail.drain().collect::<Vec<GroupMessage>>() {
                        match mail {
                            GroupMessage::Connect(id, request) => self.connect(id, &request, now),
                            GroupMessage::Refused { peer, error } => {
                                self.events.push_back(ServerEvent::PathFailed { peer, error })
                            }
                            GroupMessage::Retire(SessionId(session)) => {
                                self.end_session(session, Error::Replaced)
                            }
                        }
                    }
                }
                CONNECTION_EVENTS => {
                    while let Some((token, event)) =
                        self.connection_events.next_event(&self.poller, now)
                    {
                        let error = match event {
                            CmEvent::Ended(error) => error,
                            CmEvent::Rejected(_) => Error::Disconnected,
                            _ => continue,
                        };
                        if let Some(key) =
                            self.connections.find(|connection| connection.pair.id.token() == token)
                        {
                            self.fail(key, error);
                        }
                    }
                }
                _ => {
                    if let Some(queue) = self.queues.get_mut(token as usize) {
                        queue.clear_wake();
                    }
                }
            }
        }
    }

    fn complete(&mut self, key: Key, completion: Completion, now: Instant) -> Result<(), Error> {
        let Some(connection) = self.connections.get_mut(key) else { return Ok(()) };
        let (slot, length, immediate) = match completion {
            Completion::Failed(error) => return Err(error),
            Completion::Sent | Completion::Finished { .. } => {
                connection.pair.sent();
                return if connection.pair.has_backlog() { self.push(key, []) } else { Ok(()) };
            }
            Completion::Received { slot, length, immediate } => (slot, length, immediate),
        };
        connection.pair.receive(slot, Span::default())?;
        let path_key = connection.path;
        let queue = connection.queue;
        let Some(path) = self.paths.get_mut(path_key) else { return Ok(()) };
        path.heard_at = now;
        path.probed_at = None;
        if !matches!(path.phase, Phase::Ready(_)) {
            return self.take_info_request(path_key, length, now);
        }
        match immediate.and_then(|value| Immediate::parse(value, &self.terms)) {
            Some(Immediate::Request { chunk, offset }) => {
                let session = self.sessions.get_mut(path.session);
                let Some(chunks) = session.and_then(|session| session.chunks.as_mut()) else {
                    return Err(Error::Disconnected);
                };
                let arrival =
                    Arrival::read(&chunks.region, &self.terms, (chunk, offset), (key, queue))
                        .ok_or(Error::Protocol(
                            "a request that is malformed, or outside its chunks",
                        ))?;
                path.counters.count(arrival.sender.header.direction, arrival.sender.length);
                match chunks.arrive(chunk as u16, arrival) {
                    Some(request) => self.events.push_back(ServerEvent::Request(request)),
                    None => path.counters.failovers += 1,
                }
                Ok(())
            }
            Some(Immediate::Heartbeat) => self.signal(key, Immediate::HeartbeatAck),
            Some(Immediate::HeartbeatAck) => Ok(()),
            _ => Err(Error::Protocol("an unknown message")),
        }
    }

    /// Gives a request's buffer back. A read that succeeded sends the data from it.
    pub fn answer(&mut self, key: RequestKey, buffer: Buffer, result: Result<(), Errno>) {
        let SessionId(session) = key.session;
        let chunks = self.sessions.get_mut(session).and_then(|session| session.chunks.as_mut());
        match chunks.and_then(|chunks| chunks.finish(key.chunk, buffer)) {
            Some(Outcome::Again(request)) => self.events.push_back(ServerEvent::Request(request)),
            Some(Outcome::Answer(sender, duplicate)) => {
                for sender in [sender].into_iter().chain(duplicate) {
                    if let Err(error) = self.send_answer(key.chunk, &sender, result) {
                        self.fail(sender.connection, error);
                    }
                }
            }
            None => {}
        }
        self.close_if_drained(session);
    }

    fn send_answer(
        &mut self,
        chunk: u16,
        sender: &Sender,
        result: Result<(), Errno>,
    ) -> Result<(), Error> {
        let path = self
            .connections
            .get(sender.connection)
            .and_then(|connection| self.paths.get(connection.path));
        let Some(Path { phase: Phase::Ready(memory), .. }) = path else { return Ok(()) };
        let reply_to = sender.header.reply_to;
        let invalidated = sender.header.invalidate;
        let data = reply_to.filter(|_| result.is_ok()).map(|to| {
            let from = memory
                .span(usize::from(chunk) * self.terms.chunk_size(), to.length.min(sender.length));
            Work::Write(from, to.start)
        });
        // The client of Linux 6.1 never finishes a read whose key we were asked to invalidate and did not.
        let invalidate = reply_to.filter(|_| invalidated).map(|to| Work::Invalidate(to.start.key));
        let answer = |invalidated: bool| {
            Immediate::Answer { chunk: chunk.into(), result, invalidated }.emit(&self.terms)
        };
        let done = Work::ImmediateAfterInvalidate {
            if_sent: answer(invalidated),
            otherwise: answer(false),
        };
        self.push(sender.connection, data.into_iter().chain(invalidate).chain([done]))
    }

    fn signal(&mut self, connection: Key, immediate: Immediate) -> Result<(), Error> {
        self.push(connection, [Work::Immediate(immediate.emit(&self.terms))])
    }

    pub(super) fn push(
        &mut self,
        key: Key,
        work: impl IntoIterator<Item = Work>,
    ) -> Result<(), Error> {
        let Some(connection) = self.connections.get_mut(key) else { return Ok(()) };
        if !std::mem::replace(&mut connection.listed, true) {
            self.unsent.push(key);
        }
        work.into_iter().try_for_each(|work| connection.pair.push(work))
    }

    /// Sends the answers given so far.
    pub fn transmit(&mut self) {
        while let Some(key) = self.unsent.pop() {
            let Some(connection) = self.connections.get_mut(key) else { continue };
            connection.listed = false;
            if let Err(error) = connection.pair.transmit_and_report(&self.health) {
                self.fail(key, error);
            }
        }
    }

    fn tick(&mut self, now: Instant) {
        self.queues.retain(|_, queue| !queue.is_unused());
        crate::verbs::Adapter::release_removed();
        let paths: Vec<Key> = self.paths.iter().map(|(key, _)| key).collect();
        self.tick_due = (!paths.is_empty()).then(|| now + TICK);
        for key in paths {
            if let Err(error) = self.watch(key, now) {
                self.close_path(key, error);
            }
        }
    }

    fn watch(&mut self, key: Key, now: Instant) -> Result<(), Error> {
        let Some(path) = self.paths.get_mut(key) else { return Ok(()) };
        let quiet = now.saturating_duration_since(path.heard_at);
        match (&path.phase, path.probed_at) {
            (Phase::Ready(_), Some(probed_at)) if now >= probed_at + SILENCE_TIMEOUT => {
                Err(Error::Silent)
            }
            (Phase::Ready(_), None) if quiet >= HEARTBEAT_AFTER => {
                path.probed_at = Some(now);
                match path.first_connection() {
                    Some(first) => self.signal(first, Immediate::Heartbeat),
                    None => Ok(()),
                }
            }
            (Phase::Ready(_), _) => Ok(()),
            _ if quiet >= HANDSHAKE_TIMEOUT => Err(Error::Unreachable),
            _ => self.release_if_clear(key, now),
        }
    }

    /// A fault on any connection ends its whole path.
    fn fail(&mut self, connection: Key, error: Error) {
        if let Some(path) = self.connections.get(connection).map(|connection| connection.path) {
            self.close_path(path, error);
        }
    }

    pub(super) fn close_path(&mut self, key: Key, error: Error) {
        let Some(path) = self.remove_path(key) else { return };
        if !matches!(error, Error::Disconnected | Error::Replaced) {
            self.events.push_back(ServerEvent::PathFailed { peer: path.peer, error });
        }
        let Some(session) = self.sessions.get_mut(path.session) else { return };
        session.paths.retain(|other| *other != key);
        let is_ready = |key: &Key| {
            self.paths.get(*key).is_some_and(|path| matches!(path.phase, Phase::Ready(_)))
        };
        if session.paths.is_empty()
            || (session.chunks.is_some() && !session.paths.iter().any(is_ready))
        {
            self.end_session(path.session, error);
        }
    }

    fn remove_path(&mut self, key: Key) -> Option<Path> {
        let path = self.paths.remove(key)?;
        for (_, connection) in &path.connections {
            self.connections.remove(*connection);
        }
        Some(path)
    }

    /// Cuts the client off at once. The session stays, with no path, until its requests have been answered.
    pub(super) fn end_session(&mut self, key: Key, reason: Error) {
        let Some(session) = self.sessions.get_mut(key) else { return };
        if session.chunks.is_some() && !session.domains.is_empty() {
            self.events.push_back(ServerEvent::Closed { session: SessionId(key), reason });
        }
        if let Some(chunks) = &mut session.chunks {
            chunks.forget_waiting();
        }
        session.registrations.clear();
        session.domains.clear();
        for path in std::mem::take(&mut session.paths) {
            self.remove_path(path);
        }
        self.close_if_drained(key);
    }

    fn close_if_drained(&mut self, key: Key) {
        let drained = |session: &Session| {
            session.paths.is_empty()
                && session.chunks.as_ref().is_none_or(|chunks| chunks.have_finished(u64::MAX))
        };
        if self.sessions.get(key).is_some_and(drained)
            && let Some(Session { name_claim, .. }) = self.sessions.remove(key)
        {
            self.closing_names.extend(name_claim);
        }
    }

    /// The paths that are carrying requests, or ready to.
    pub fn paths(&self) -> impl Iterator<Item = ServerPathStatus> + '_ {
        self.paths.iter().filter(|(_, path)| matches!(path.phase, Phase::Ready(_))).map(
            |(_, path)| ServerPathStatus {
                session: SessionId(path.session),
                local: path.local,
                peer: path.peer,
                connections: path.connections.len(),
                counters: path.counters,
            },
        )
    }

    /// The addresses of a session's paths, oldest first, with those that wait for its earlier requests to end.
    pub fn peers(&self, SessionId(session): SessionId) -> impl Iterator<Item = IpAddr> + '_ {
        let keys = self.sessions.get(session).into_iter().flat_map(|session| &session.paths);
        let paths = keys.filter_map(|key| self.paths.get(*key));
        paths.filter(|path| !matches!(path.phase, Phase::Connecting)).map(|path| path.peer)
    }

    /// Call before sleeping on the descriptor. Returns when `poll` is due even if nothing arrives.
    pub fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.transmit();
        self.descriptors_due = None;
        let quiet = self.events.is_empty()
            && self.closing_names.is_empty()
            && self.queues.iter_mut().all(|(_, queue)| queue.arm());
        let due = self.tick_due.into_iter().chain(self.connection_events.deadline()).min();
        if quiet { due } else { Some(now) }
    }
}

impl AsFd for ServerGroup {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.poller.as_fd()
    }
}
