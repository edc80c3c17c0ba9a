//! One path of a client: connecting, heartbeats, failing and trying again.

use super::connections::{Arrival, CONNECTIONS, Connections};
use super::{ClientPathStatus, PathId, Route, Session, Slot, Standing, new_uuid, policy::Load};
use crate::verbs::{CmEvent, CmId};
use crate::wire::{Hello, Immediate, Terms, Uuid};
use crate::{Error, PathCounters};
use nix::errno::Errno;
use std::net::IpAddr;
use std::time::{Duration, Instant};

const RETRY_MILLIS: std::ops::Range<u64> = 100..400;
/// For each step of connecting.
const STEP_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a path may try to start the session before the next one tries too.
const HEAD_START: Duration = Duration::from_secs(1);
const HEARTBEAT_INTERVAL: Duration = Duration::from_secs(5);
/// While requests wait, a server that has been quiet for this long is asked for a sign of life.
const PROBE_AFTER: Duration = Duration::from_millis(500);
/// How long a heartbeat may go unanswered: when another path could take over, and when none could.
const FAILOVER_TIMEOUT: Duration = Duration::from_secs(5);
const SILENCE_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) enum PathEvent {
    Ready(Terms),
    Answer { chunk: u32, result: Result<(), Errno> },
}

#[derive(Clone, Copy)]
enum State {
    Waiting { until: Option<Instant> },
    Connecting { deadline: Instant },
    Ready(Liveness),
}

#[derive(Clone, Copy)]
struct Liveness {
    heard_at: Instant,
    heartbeat_at: Instant,
    /// The last heartbeat is unanswered.
    awaiting: bool,
}

pub(super) struct Path {
    pub id: PathId,
    pub route: Route,
    /// Ours and the server's, in the latest attempt. None if the route names its source.
    pub chosen_addresses: Option<(IpAddr, IpAddr)>,
    /// Marks the connection events of the present attempt.
    pub token: usize,
    pub in_flight: usize,
    pub leaving: bool,
    /// An attempt has failed since the client last said `Down`.
    pub has_failed: bool,
    standing: Standing,
    /// This attempt sets the "first" bit.
    creates_session: bool,
    uuid: Uuid,
    attempt: u16,
    state: State,
    /// The next connection, until it has a route.
    resolving: Option<CmId>,
    connections: Option<Connections>,
    /// The first fault of this attempt, which the next `poll` acts on.
    fault: Option<Error>,
    last_error: Option<Error>,
    latency: Option<Duration>,
    connects: u64,
    counters: PathCounters,
}

impl Path {
    pub fn new(id: PathId, route: Route, standing: Standing) -> Self {
        Self {
            id,
            route,
            chosen_addresses: None,
            token: 0,
            in_flight: 0,
            leaving: false,
            has_failed: false,
            standing,
            creates_session: false,
            uuid: new_uuid(),
            attempt: 0,
            state: State::Waiting { until: None },
            resolving: None,
            connections: None,
            fault: None,
            last_error: None,
            latency: None,
            connects: 0,
            counters: PathCounters::default(),
        }
    }

    pub const fn status(&self) -> ClientPathStatus {
        let Self { id, route, connects, in_flight, latency, last_error, counters, .. } = *self;
        ClientPathStatus {
            id,
            route,
            standing: self.standing,
            connected: self.is_ready(),
            leaving: self.leaving,
            connects,
            in_flight,
            latency,
            last_error,
            counters,
        }
    }

    pub const fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready(_))
    }

    pub const fn is_gone(&self) -> bool {
        self.leaving && matches!(self.state, State::Waiting { .. })
    }

    pub fn may_create_session(&self) -> bool {
        self.standing != Standing::Unproven
    }

    /// Call when the session has come up. Another attempt to start it may have reached another server, so it begins
    /// again without the "first" bit.
    pub fn on_session_created(&mut self) {
        self.standing = self.standing.once_chosen();
        if self.creates_session {
            self.close(None);
        }
    }

    /// Whether it could take over from another.
    pub fn is_healthy(&self, now: Instant) -> bool {
        self.load().is_some() && self.silent_since().is_none_or(|since| now < since + PROBE_AFTER)
    }

    /// None unless it takes requests.
    pub fn load(&self) -> Option<Load> {
        let usable = self.is_ready() && !self.leaving && self.fault.is_none();
        usable.then_some(Load { in_flight: self.in_flight, latency: self.latency })
    }

    pub fn silent_since(&self) -> Option<Instant> {
        match self.state {
            State::Ready(liveness) if liveness.awaiting => {
                Some(liveness.heartbeat_at.max(liveness.heard_at))
            }
            _ => None,
        }
    }

    pub fn fail(&mut self, error: Error) {
        self.fault.get_or_insert(error);
    }

    fn with_connections(&mut self, action: impl FnOnce(&mut Connections) -> Result<(), Error>) {
        if let Some(Err(error)) = self.connections.as_mut().map(action) {
            self.fail(error);
        }
    }

    pub fn send(&mut self, chunk: u16, Slot { buffer, pending }: &mut Slot) {
        let Some(request) = pending else { return };
        request.path = Some(self.id);
        self.in_flight += 1;
        self.counters.count(request.direction, request.length);
        self.with_connections(|connections| connections.send(chunk, request, buffer));
    }

    pub fn transmit(&mut self) {
        self.with_connections(Connections::transmit);
    }

    pub fn clear_wake(&mut self) {
        if let Some(connections) = &mut self.connections {
            connections.completions.clear_wake();
        }
    }

    fn resolve(&mut self, session: &Session) -> Result<(), Error> {
        self.resolving = Some(CmId::resolve(
            session.events.channel(),
            self.token,
            self.route.source,
            self.route.server,
        )?);
        Ok(())
    }

    pub fn connection_event(&mut self, session: &mut Session, event: CmEvent, now: Instant) {
        if let State::Connecting { deadline } = &mut self.state {
            *deadline = now + STEP_TIMEOUT;
        }
        if let Err(error) = self.advance(session, event) {
            self.fail(error);
        }
    }

    /// Connections are made one at a time, so an event of progress is about the latest.
    fn advance(&mut self, session: &mut Session, event: CmEvent) -> Result<(), Error> {
        match event {
            CmEvent::AddressResolved => match &self.resolving {
                Some(id) => id.resolve_route(),
                None => Ok(()),
            },
            CmEvent::RouteResolved => {
                let Some(id) = self.resolving.take() else { return Ok(()) };
                self.chosen_addresses = id.addresses().filter(|_| self.route.source.is_none());
                let connections = match &mut self.connections {
                    Some(connections) => connections,
                    none => none.insert(Connections::new(session, &id, self.id.0)?),
                };
                let hello = Hello {
                    cid: connections.count() as u16,
                    connections: CONNECTIONS as u16,
                    attempt: self.attempt,
                    path: self.uuid,
                    session: session.uuid,
                    // A restarted server must not pass off an empty session as the one that we are using.
                    may_create: self.creates_session,
                };
                connections.connect(id, &hello.emit())
            }
            CmEvent::Established(data) => {
                let terms = Terms::parse(data.bytes())?;
                match &mut self.connections {
                    Some(all) if all.count() == CONNECTIONS => {
                        all.request_info(&session.config.name, terms)
                    }
                    _ => self.resolve(session),
                }
            }
            CmEvent::Rejected(data) => match Terms::parse(data.bytes()) {
                Err(refused @ Error::Refused(_)) => Err(refused),
                _ => Err(Error::NoListener),
            },
            CmEvent::Ended(error) => Err(error),
            CmEvent::Request(..) => Ok(()),
        }
    }

    pub fn next_event(&mut self, now: Instant) -> Option<PathEvent> {
        while self.fault.is_none() {
            let connections = self.connections.as_mut()?;
            connections.completions.fetch();
            let (cid, completion) = connections.completions.pop()?;
            match connections.complete(cid as usize, completion) {
                Err(error) => self.fail(error),
                Ok(Arrival::Nothing) => {}
                Ok(Arrival::Ready(terms)) => {
                    self.connects += 1;
                    self.standing = Standing::Proven;
                    self.creates_session = false;
                    self.last_error = None;
                    self.send_heartbeat(now, now);
                    return Some(PathEvent::Ready(terms));
                }
                Ok(Arrival::Immediate(immediate)) => {
                    if let Some(event) = self.on_immediate(immediate, now) {
                        return Some(event);
                    }
                }
            }
        }
        None
    }

    fn on_immediate(&mut self, immediate: Immediate, now: Instant) -> Option<PathEvent> {
        let State::Ready(liveness) = &mut self.state else {
            self.fail(Error::Protocol("it sent a message before its info response"));
            return None;
        };
        liveness.heard_at = now;
        match immediate {
            Immediate::Answer { chunk, result, .. } => {
                return Some(PathEvent::Answer { chunk, result });
            }
            Immediate::Heartbeat => {
                self.with_connections(|all| all.signal(Immediate::HeartbeatAck))
            }
            Immediate::HeartbeatAck => {
                liveness.awaiting = false;
                self.latency = Some(now.saturating_duration_since(liveness.heartbeat_at));
            }
            Immediate::Request { .. } => self.fail(Error::Protocol("a request from the server")),
        }
        None
    }

    fn send_heartbeat(&mut self, now: Instant, heard_at: Instant) {
        self.state = State::Ready(Liveness { heard_at, heartbeat_at: now, awaiting: true });
        self.with_connections(|all| all.signal(Immediate::Heartbeat));
    }

    /// When `run_timers` next has something to decide.
    fn due(&self, session: &Session, now: Instant) -> Option<Instant> {
        Some(match self.state {
            State::Waiting { until } if session.terms.is_some() => until.unwrap_or(now),
            State::Waiting { .. } if !self.may_create_session() => return None,
            State::Waiting { until } => until.max(session.head_start_until).unwrap_or(now),
            State::Connecting { deadline } => deadline,
            State::Ready(liveness) if liveness.awaiting => now + PROBE_AFTER,
            State::Ready(liveness) if self.in_flight == 0 => {
                liveness.heartbeat_at + HEARTBEAT_INTERVAL
            }
            State::Ready(liveness) => {
                (liveness.heartbeat_at + HEARTBEAT_INTERVAL).min(liveness.heard_at + PROBE_AFTER)
            }
        })
    }

    pub fn run_timers(&mut self, session: &mut Session, now: Instant, has_standby: bool) {
        if let Some(since) = self.silent_since() {
            let timeout: Duration = if has_standby { FAILOVER_TIMEOUT } else { SILENCE_TIMEOUT };
            if now >= since + timeout {
                self.fail(Error::Silent);
            }
        } else if self.due(session, now).is_some_and(|due| now >= due) && !self.is_gone() {
            match self.state {
                State::Waiting { .. } => {
                    self.creates_session = session.terms.is_none();
                    session.head_start_until = self.creates_session.then(|| now + HEAD_START);
                    session.last_token += 1;
                    self.token = session.last_token;
                    self.attempt = self.attempt.wrapping_add(1);
                    self.state = State::Connecting { deadline: now + STEP_TIMEOUT };
                    self.fault = self.resolve(session).err();
                }
                State::Connecting { .. } => self.fail(Error::Unreachable),
                State::Ready(liveness) => self.send_heartbeat(now, liveness.heard_at),
            }
        }
    }

    const fn has_drained(&self) -> bool {
        self.leaving && self.in_flight == 0
    }

    /// Closes it if it has failed, or has been removed and drained, and says why.
    pub fn close_if_finished(&mut self, now: Instant) -> Option<Error> {
        let error = self
            .fault
            .or(self.has_drained().then_some(Error::Invalid("the last path was removed")))?;
        self.counters.failovers += self.in_flight as u64;
        self.last_error = Some(error);
        self.has_failed = true;
        self.close(Some(now));
        Some(error)
    }

    /// It connects again a short random time after `retry_from` or, with none, at once.
    pub fn close(&mut self, retry_from: Option<Instant>) {
        let pause = || {
            Duration::from_millis(fastrand::Rng::with_seed(nd_sys::random_u64()).u64(RETRY_MILLIS))
        };
        self.state = State::Waiting { until: retry_from.map(|now| now + pause()) };
        self.resolving = None;
        self.connections = None;
        self.fault = None;
        self.token = 0;
        self.in_flight = 0;
        self.latency = None;
        self.creates_session = false;
    }

    pub fn prepare_to_sleep(&mut self, session: &Session, now: Instant) -> Option<Instant> {
        self.transmit();
        let quiet =
            self.connections.as_mut().is_none_or(|connections| connections.completions.arm());
        if quiet && self.fault.is_none() && !self.has_drained() {
            self.due(session, now)
        } else {
            Some(now)
        }
    }
}
