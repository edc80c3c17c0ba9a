//! RNBD over RTRS, for nd-client and for the kernel's client. The disk reads and writes each request's own chunk.

mod naming;
mod protocol;
mod refusals;
mod session;

pub(crate) use protocol::Rnbd;

use crate::io::door::{Door, Event};
use crate::io::group::Units;
use crate::io::log::Throttle;
use crate::model::message::HandleId;
use crate::model::refused::Machine;
use nd_base::{Errno, Op, Refusal, Transport};
use nd_control::status::{PathStatus, SessionStatus};

use refusals::ClientError;
use rnbd::{FLUSH_COUNT_SIZE, Message};
use rtrs::{
    Direction, Incoming, Listener, RequestKey, ServerConfig, ServerEvent, ServerGroup, SessionId,
};
use session::{Responder, Session};
use slab::Slab;
use std::collections::HashMap;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// Between looks for a path that a held open waits for.
const REVIEW_INTERVAL: Duration = Duration::from_millis(50);

struct RnbdDoor {
    responder: Responder,
    sessions: HashMap<SessionId, Session>,
    /// Requests that the units have, by tag. They outlast their session.
    running: Slab<(RequestKey, HandleId)>,
    last_token: u64,
    /// There is a search path.
    searches: bool,
    /// Sessions with opens that wait for a path from an address that the table lists.
    held: Vec<SessionId>,
    warnings: Throttle,
    /// The first group's door keeps it.
    _listener: Option<Listener>,
}

impl RnbdDoor {
    fn new(
        transport: ServerGroup,
        limits: ServerConfig,
        searches: bool,
        listener: Option<Listener>,
    ) -> Self {
        Self {
            responder: Responder { transport, max_io_size: limits.max_io_size },
            sessions: HashMap::new(),
            running: Slab::with_capacity(limits.queue_depth.into()),
            last_token: 0,
            searches,
            held: Vec::new(),
            warnings: Throttle::new(Instant::now()),
            _listener: listener,
        }
    }

    fn take_events(&mut self, now: Instant, units: &mut Units) {
        while let Some(event) = self.responder.transport.next_event() {
            match event {
                ServerEvent::Request(request) => self.take_request(request, units),
                ServerEvent::Opened { session, uuid, name, peer } => {
                    self.sessions.insert(session, Session::new(session, now, uuid, name, peer));
                }
                ServerEvent::Closed { session, reason } => {
                    if let Some(session) = self.sessions.remove(&session) {
                        session.end(
                            reason == rtrs::Error::Disconnected,
                            units,
                            &mut self.responder,
                        );
                    }
                }
                ServerEvent::PathFailed { peer, error } => {
                    if !refusals::report_path(&Machine::at(peer, units.layout()), error) {
                        self.warnings
                            .warn(now, format_args!("dropped an RDMA path from {peer}: {error}"));
                    }
                }
            }
        }
    }

    fn take_request(&mut self, incoming: Incoming, units: &mut Units) {
        let responder = &mut self.responder;
        let Some(session) = self.sessions.get_mut(&incoming.key.session) else {
            return responder.give(incoming, Err(Refusal::REVOKED));
        };
        match Message::parse(&incoming.message) {
            Ok(Message::Io(device, request)) => {
                let is_framed = match request.op {
                    Op::Read => {
                        (incoming.direction, incoming.length) == (Direction::Read, request.length)
                    }
                    Op::Write => {
                        (incoming.direction, incoming.length) == (Direction::Write, request.length)
                    }
                    Op::Flush if incoming.direction == Direction::Read => {
                        [0, FLUSH_COUNT_SIZE].contains(&(incoming.length as usize))
                    }
                    // Op 5 with data is WRITE_SAME, from old kernels, and must not be taken for zeroing.
                    _ => incoming.length == 0,
                };
                match session.handle(device) {
                    None => responder.refuse(incoming, session.peer, ClientError::NotOpen, units),
                    Some(_) if !is_framed => {
                        responder.refuse(incoming, session.peer, ClientError::WrongLength, units)
                    }
                    Some(handle) => {
                        let tag = self.running.insert((incoming.key, handle)) as u64;
                        units.submit(handle, tag, request, Some(incoming.buffer));
                    }
                }
            }
            Ok(Message::SessionInfo { version }) => {
                responder.reply(incoming, session.peer, &rnbd::session_info_reply(version), units)
            }
            Ok(Message::Open { access, name }) => match session.parse_name(name, self.searches) {
                Ok(parsed) => {
                    self.last_token += 1;
                    session.can_wait_for_room = Message::can_wait_for_room(&incoming.message);
                    session.open(self.last_token, parsed, access, incoming, units, responder);
                }
                Err(errno) => {
                    let error = ClientError::Name(name.escape_ascii().to_string(), errno);
                    responder.refuse(incoming, session.peer, error, units)
                }
            },
            Ok(Message::Close(device)) => {
                session.close(device, true, units, responder);
                responder.give(incoming, Ok(()));
            }
            Err(errno) => {
                responder.refuse(incoming, session.peer, ClientError::Unreadable(errno), units)
            }
        }
    }
}

impl Door for RnbdDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.responder.transport.as_fd())
    }

    fn receive(&mut self, now: Instant, _: bool, units: &mut Units) -> bool {
        let any = self.responder.transport.poll(now);
        self.take_events(now, units);
        any
    }

    fn on_event(&mut self, _: Instant, event: Event, units: &mut Units) {
        match event {
            Event::Done { tag, request, buffer, mut result, .. } => {
                let running = self.running.try_remove(tag as usize);
                if let Some(((key, handle), mut buffer)) = running.zip(buffer) {
                    // It is sent only where the flush asked for it.
                    if request.op == Op::Flush {
                        let count: [u8; FLUSH_COUNT_SIZE] =
                            units.flush_count(handle).unwrap_or(0).to_le_bytes();
                        if !buffer.copy_in(0, &count) {
                            result = Err(Errno::EINVAL);
                        }
                    }
                    self.responder.transport.answer(key, buffer, result);
                }
            }
            Event::Opened { token, result } => {
                if let Some(session) = self.sessions.values_mut().find(|session| session.has(token))
                {
                    session.on_opened(token, result, units, &mut self.responder);
                    if session.holds_opens() && !self.held.contains(&session.id) {
                        self.held.push(session.id);
                    }
                }
            }
            Event::Denied { token, errno } => {
                if let Some(session) = self.sessions.values_mut().find(|session| session.has(token))
                {
                    session.refuse(token, errno, &mut self.responder);
                }
            }
            // RNBD has no way to tell a client anything. It learns from the answer to its next request.
            Event::Revoked { .. } | Event::StateChanged | Event::Listed { .. } => {}
        }
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.take_events(now, units);
        self.held.retain(|id| {
            self.sessions.get_mut(id).is_some_and(|session| {
                session.review_held(now, units, &mut self.responder);
                session.holds_opens()
            })
        });
        self.responder.transport.transmit();
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        let review = (!self.held.is_empty()).then(|| now + REVIEW_INTERVAL);
        self.responder.transport.prepare_to_sleep(now).into_iter().chain(review).min()
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        let mut paths: HashMap<SessionId, Vec<PathStatus>> = HashMap::new();
        for rtrs::ServerPathStatus { session, local, peer, counters, .. } in
            self.responder.transport.paths()
        {
            let rtrs::PathCounters { reads, read_bytes, writes, written_bytes, failovers, .. } =
                counters;
            let path =
                PathStatus { local, peer, reads, read_bytes, writes, written_bytes, failovers };
            paths.entry(session).or_default().push(path);
        }
        let describe = |(id, session): (&SessionId, &Session)| SessionStatus {
            name: Some(session.name.clone()),
            paths: paths.remove(id).unwrap_or_default(),
            ..SessionStatus::new(Transport::Rdma, session.peer)
        };
        self.sessions.iter().map(describe).collect()
    }
}
