//! Making a path: accepting its connections, then the info exchange. Chunks are pinned only at the very end.

use super::chunks::Chunks;
use super::group::{Connection, Path, Phase, SHORT_TICK, ServerGroup, Session};
use super::messages::{ConnectRequest, NO_SESSION, Rejection};
use super::names::NameClaim;
use super::{ServerEvent, SessionId};
use crate::verbs::{
    Adapter, CmId, CompletionQueue, Depths, Domain, QueuePair, Registration, Span, Work,
};
use crate::wire::{self, Descriptor, INFO_REQUEST_SIZE, MAX_PATHS, Terms};
use crate::{Error, PathCounters};
use nd_sys::SharedRegion;
use nd_sys::keyed::Key;
use nix::errno::Errno;
use std::sync::Arc;
use std::time::Instant;

/// Over all of a session's paths. The kernel's client opens one for each CPU on each path.
const MAX_CONNECTIONS: usize = 4096;
/// The most that soft-RoCE allows, and room for over a hundred connections.
const COMPLETION_QUEUE_ENTRIES: u32 = 32767;
/// Receives, and sends, beyond those of requests: for heartbeats and the info exchange.
const SPARE: u16 = 16;
/// Data, invalidation and completion.
const SENDS_PER_ANSWER: usize = 3;

impl ServerGroup {
    pub(super) fn connect(&mut self, id: CmId, request: &ConnectRequest, now: Instant) {
        // A tick also frees whatever a failure below leaves unused.
        self.tick_due.get_or_insert(now);
        let known = match self.find_path(request) {
            Ok(known) => known,
            Err((errno, error)) => {
                self.events.push_back(ServerEvent::PathFailed { peer: request.peer, error });
                id.reject(&Terms::rejection(errno));
                return;
            }
        };
        let path = match known.map_or_else(|| self.new_path(&id, request, now), Ok) {
            Ok(path) => path,
            Err(error) => {
                self.events.push_back(ServerEvent::PathFailed { peer: request.peer, error });
                id.reject(&Terms::rejection(Errno::ENOMEM));
                return;
            }
        };
        if let Err(error) = self.accept(id, path, request.hello.cid, now) {
            self.close_path(path, error);
        }
    }

    fn live_session(&self, request: &ConnectRequest) -> Option<Key> {
        self.sessions
            .find(|session| session.uuid == request.hello.session && !session.paths.is_empty())
    }

    /// The half-made path that `request` belongs to, or None if it may start one. The errors are the kernel's.
    fn find_path(&mut self, request: &ConnectRequest) -> Result<Option<Key>, Rejection> {
        let hello = &request.hello;
        let same_ends = |path: &Path| (path.local, path.peer) == (request.local, request.peer);
        let known = self
            .paths
            .iter()
            .find(|(_, path)| (path.hello.session, path.hello.path) == (hello.session, hello.path));
        if let Some((key, path)) = known {
            if hello.attempt.wrapping_sub(path.hello.attempt).cast_signed() <= 0 {
                let fits = matches!(path.phase, Phase::Connecting)
                    && same_ends(path)
                    && (path.hello.attempt, path.hello.connections)
                        == (hello.attempt, hello.connections)
                    && path.connections.iter().all(|(cid, _)| *cid != hello.cid);
                let misfit = Error::Protocol("a connection that does not fit its path");
                return if fits { Ok(Some(key)) } else { Err((Errno::ECONNRESET, misfit)) };
            }
            self.close_path(key, Error::Replaced);
        }
        let session = self.live_session(request).and_then(|key| self.sessions.get(key));
        let siblings = || {
            session.iter().flat_map(|session| &session.paths).filter_map(|key| self.paths.get(*key))
        };
        let connections: usize = siblings().map(|path| usize::from(path.hello.connections)).sum();
        if session.is_none() && !hello.may_create {
            Err(NO_SESSION)
        } else if siblings().any(same_ends) {
            Err((Errno::EEXIST, Error::Protocol("a second path between the same two addresses")))
        } else if siblings().count() >= MAX_PATHS
            || connections + usize::from(hello.connections) > MAX_CONNECTIONS
        {
            Err((Errno::ECONNRESET, Error::Protocol("too many paths or connections in a session")))
        } else {
            Ok(None)
        }
    }

    fn new_path(
        &mut self,
        id: &CmId,
        request: &ConnectRequest,
        now: Instant,
    ) -> Result<Key, Error> {
        let adapter = id.adapter()?;
        let live = self.live_session(request);
        let mut domains = live
            .and_then(|key| self.sessions.get(key))
            .into_iter()
            .flat_map(|session| &session.domains);
        let known = domains.find(|domain| domain.adapter == adapter).cloned();
        let domain = known.clone().map_or_else(|| Domain::new(adapter), Ok)?;
        let (region, mut buffers) =
            SharedRegion::with_buffers(1, INFO_REQUEST_SIZE).map_err(Error::io("mmap"))?;
        let info = (Registration::local(&domain, region.region())?, buffers.swap_remove(0));
        let session = live.unwrap_or_else(|| {
            self.sessions.insert(Session {
                uuid: request.hello.session,
                paths: Vec::new(),
                domains: Vec::new(),
                registrations: Vec::new(),
                chunks: None,
                name_claim: None,
                _placement: request.placement.clone(),
            })
        });
        if let Some(session) = self.sessions.get_mut(session) {
            session.paths.push(self.paths.next_key());
            if known.is_none() {
                session.domains.push(domain.clone());
            }
        }
        Ok(self.paths.insert(Path {
            session,
            hello: request.hello,
            local: request.local,
            peer: request.peer,
            connections: Vec::new(),
            domain,
            info,
            phase: Phase::Connecting,
            heard_at: now,
            probed_at: None,
            counters: PathCounters::default(),
        }))
    }

    fn queue_with_room(&mut self, adapter: Adapter, depths: Depths) -> Result<usize, Error> {
        let found = self
            .queues
            .iter()
            .find(|(_, queue)| queue.adapter == adapter && queue.has_room_for(depths));
        if let Some((index, _)) = found {
            return Ok(index);
        }
        let queue = CompletionQueue::new(adapter, COMPLETION_QUEUE_ENTRIES)?;
        self.poller.add(&queue, self.queues.vacant_key() as u64).map_err(Error::io("epoll_ctl"))?;
        Ok(self.queues.insert(queue))
    }

    fn accept(&mut self, id: CmId, path_key: Key, cid: u16, now: Instant) -> Result<(), Error> {
        // Any one connection may carry all of the session's requests.
        let receives = self.terms.queue_depth + SPARE;
        let depths = Depths { receives, backlog: SENDS_PER_ANSWER * usize::from(receives) };
        let queue = self.queue_with_room(id.adapter()?, depths)?;
        let path = self.paths.get_mut(path_key).ok_or(Error::Disconnected)?;
        let key = self.connections.next_key();
        let mut pair = QueuePair::new(id, &path.domain, &mut self.queues[queue], depths, key.0)
            .map_err(|(id, error)| {
                id.reject(&Terms::rejection(Errno::ENOMEM));
                error
            })?;
        // Posted before accepting, because data can overtake the event that says that the connection is established.
        for slot in 0..receives {
            let takes_info = cid == 0 && slot == 0;
            pair.receive(
                slot,
                if takes_info {
                    path.info.0.span(0, INFO_REQUEST_SIZE as u32)
                } else {
                    Span::default()
                },
            )?;
        }
        path.connections.push((cid, key));
        path.heard_at = now;
        self.connections.insert(Connection { pair, path: path_key, queue, listed: false });
        match self.connections.get(key) {
            Some(connection) => connection.pair.id.accept(&self.terms.emit()),
            None => Ok(()),
        }
    }

    /// Takes whatever arrives on a path that is not ready, which must be the info request.
    pub(super) fn take_info_request(
        &mut self,
        key: Key,
        length: Option<u32>,
        now: Instant,
    ) -> Result<(), Error> {
        let path = self.paths.get_mut(key).ok_or(Error::Disconnected)?;
        let session = self.sessions.get_mut(path.session).ok_or(Error::Disconnected)?;
        if !matches!(path.phase, Phase::Connecting)
            || path.connections.len() != usize::from(path.hello.connections)
        {
            return Err(Error::Protocol("a message before the path was complete"));
        }
        let mut copy: [u8; INFO_REQUEST_SIZE] = [0; _];
        let is_copied: bool = path.info.1.copy_out(0, &mut copy);
        let name = length
            .filter(|_| is_copied)
            .and_then(|length| wire::parse_info_request(copy.get(..length as usize)?))
            .ok_or(Error::Protocol("a bad info request or session name"))?;
        let name_claim = session.name_claim.get_or_insert_with(|| {
            let uuid = session.uuid;
            let group = self.postbox.clone();
            Arc::new(NameClaim {
                name: name.to_vec(),
                uuid,
                session: SessionId(path.session),
                group,
            })
        });
        if name_claim.name != name {
            return Err(Error::Protocol("two names for one session"));
        }
        let earlier = session.chunks.as_ref().map_or(0, |chunks| chunks.started);
        path.phase = Phase::Held { replaced: self.names.claim(name_claim, path.peer), earlier };
        self.release_if_clear(key, now)
    }

    /// Sends a held path its info response, if nothing stands in the way any more.
    pub(super) fn release_if_clear(&mut self, key: Key, now: Instant) -> Result<(), Error> {
        let path = self.paths.get_mut(key).ok_or(Error::Disconnected)?;
        let session = self.sessions.get_mut(path.session).ok_or(Error::Disconnected)?;
        let Phase::Held { replaced, earlier } = &path.phase else { return Ok(()) };
        if replaced.iter().any(|old| old.strong_count() > 0)
            || session.chunks.as_ref().is_some_and(|chunks| !chunks.have_finished(*earlier))
        {
            self.tick_due = self.tick_due.into_iter().chain([now + SHORT_TICK]).min();
            return Ok(());
        }
        let id = SessionId(path.session);
        let new: Option<Chunks> = match session.chunks {
            Some(_) => None,
            None => Some(Chunks::new(id, &self.terms)?),
        };
        let region =
            new.as_ref().or(session.chunks.as_ref()).ok_or(Error::Disconnected)?.region.region();
        let memory = match session
            .registrations
            .iter()
            .find(|memory| Arc::ptr_eq(&memory.domain, &path.domain))
        {
            Some(memory) => memory.clone(),
            None => {
                let memory = Arc::new(Registration::shared(&path.domain, region)?);
                session.registrations.push(memory.clone());
                memory
            }
        };
        let response = wire::emit_info_response(Descriptor {
            start: memory.remote(0),
            length: region.size() as u32,
        });
        if let Some((chunks, name_claim)) = new.zip(session.name_claim.as_ref()) {
            session.chunks = Some(chunks);
            let name = String::from_utf8_lossy(&name_claim.name).into_owned();
            self.events.push_back(ServerEvent::Opened {
                session: id,
                uuid: u128::from_be_bytes(session.uuid),
                name,
                peer: path.peer,
            });
        }
        path.phase = Phase::Ready(memory);
        path.heard_at = now;
        if !path.info.1.copy_in(0, &response) {
            return Err(Error::Invalid("the info response does not fit its buffer"));
        }
        let send = Work::Send(path.info.0.span(0, response.len() as u32));
        match path.first_connection() {
            Some(first) => self.push(first, [send]),
            None => Ok(()),
        }
    }
}
