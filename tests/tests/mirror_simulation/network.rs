//! The sessions that carry requests to the servers' poll groups, and the links that lead to them.
//!
//! A partition holds messages back, so a dead client's requests can arrive long after it.

use crate::server::{CLIENT_ADDRESS, Server};
use nd_base::{
    Access, Claim, Errno, Geometry, Link, LinkEvent, Op, Refusal, Request, RequestId, ServerState,
    Transport, UnitName,
};
use nd_server::door::Event;
use nd_server::group::Units;
use nd_server::message::{HandleId, Identity, OpenRequest, Target};
use pool::Dialer;
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

/// Servers are 0 to 3.
pub const CLIENT: usize = 4;
pub const UNIT_SIZE: u64 = 512 << 10;
const EXPIRY: Duration = Duration::from_secs(30);
const DEPTH: usize = 24;

pub fn address(server: usize) -> SocketAddr {
    ([192, 0, 2, 1], 1 + server as u16).into()
}

enum Up {
    Open(Claim),
    Io(RequestId, Request, Vec<u8>),
    Close,
}

enum Down {
    Opened(Result<Geometry, Refusal>),
    Done(RequestId, Result<Vec<u8>, Errno>),
    Revoked,
    Reset,
}

struct Session {
    from: usize,
    to: usize,
    writes: bool,
    up: VecDeque<Up>,
    down: VecDeque<Down>,
    handle: Option<HandleId>,
    /// The client's end has gone.
    is_abandoned: bool,
    connected_at: Instant,
    heard_at: Instant,
}

impl Session {
    /// Hands what has arrived to the server's group. Returns whether the session goes on.
    fn deliver(&mut self, number: u64, units: &mut Units, random: &mut fastrand::Rng) -> bool {
        while random.u8(..8) > 0
            && let Some(message) = self.up.pop_front()
        {
            match message {
                Up::Open(claim) => self.handle = Some(units.open(number, self.request(claim))),
                Up::Io(id, request, data) => {
                    let mut buffer =
                        request.op.carries_data().then(|| units.take_buffer(0).unwrap());
                    if let Some(buffer) = &mut buffer {
                        buffer.bytes_mut()[..data.len()].copy_from_slice(&data);
                    }
                    units.submit(self.handle.unwrap(), id.0.into(), request, buffer);
                }
                Up::Close => return false,
            }
        }
        true
    }

    fn request(&self, claim: Claim) -> OpenRequest {
        OpenRequest {
            peer: if self.from == CLIENT { CLIENT_ADDRESS } else { address(self.from).ip() },
            target: Target::Unit(UnitName::ROOT),
            access: if self.writes { Access::ReadWrite } else { Access::ReadOnly },
            identity: Identity::Claim(claim),
            transport: Transport::Udp,
            connected_at: self.connected_at,
            key: None,
        }
    }
}

/// The session that `event` is for, and what that is to send.
fn answer(event: Event, units: &mut Units) -> Option<(u64, Down)> {
    match event {
        Event::Opened { token, result } => Some((token, Down::Opened(result))),
        Event::Revoked { token, .. } => Some((token, Down::Revoked)),
        Event::Done { token, tag, request, buffer, result, .. } => {
            let mut data = Vec::new();
            if let Some(buffer) = buffer {
                if request.op == Op::Read {
                    data = buffer.bytes()[..request.length as usize].into();
                }
                units.return_buffer(buffer);
            }
            Some((token, Down::Done(RequestId(tag as u16), result.map(|()| data))))
        }
        _ => None,
    }
}

pub type Clock = Arc<Mutex<Instant>>;

pub struct Network {
    pub clock: Clock,
    pub random: fastrand::Rng,
    pub servers: Vec<Server>,
    pub is_cut: [[bool; 5]; 5],
    /// Whether a broken disk fails even while the pool has no other.
    pub spares_nothing: bool,
    sessions: BTreeMap<u64, Session>,
    last_session: u64,
}

pub type Shared = Arc<Mutex<Network>>;

impl Network {
    pub fn new(seed: u64, legs: usize) -> Self {
        let clock = Arc::new(Mutex::new(Instant::now()));
        Self {
            servers: (0..legs).map(|_| Server::new(legs, &clock)).collect(),
            clock,
            random: fastrand::Rng::with_seed(seed),
            is_cut: Default::default(),
            spares_nothing: false,
            sessions: BTreeMap::new(),
            last_session: 0,
        }
    }

    pub fn now(&self) -> Instant {
        *self.clock.lock().unwrap()
    }

    pub fn reaches(&self, from: usize, to: usize) -> bool {
        !self.is_cut[from][to] && self.servers[to].process.is_some()
    }

    pub fn start(&mut self, server: usize) {
        self.servers[server].start(&mut self.random);
    }

    pub fn kill(&mut self, server: usize) {
        self.servers[server].kill(&mut self.random);
        self.sessions.retain(|_, session| session.to != server);
    }

    /// What it has sent may still arrive, and it says no goodbye.
    pub fn silence(&mut self, is_its_own: impl Fn(usize, bool) -> bool) {
        for session in
            self.sessions.values_mut().filter(|session| is_its_own(session.from, session.writes))
        {
            session.is_abandoned = true;
        }
    }

    /// Whether the server's leg has had the same view for long enough that every coordinator goes by it.
    pub fn is_steady(&self, server: usize) -> bool {
        self.now() > self.servers[server].view.1 + Duration::from_secs(4)
    }

    pub fn step(&mut self) {
        let now = self.now();
        self.sessions.retain(|number, session| {
            let units = &mut self.servers[session.to].process.as_mut().unwrap().units;
            let is_linked = !self.is_cut[session.from][session.to];
            if is_linked && !session.is_abandoned {
                session.heard_at = now;
            }
            let is_closed = is_linked && !session.deliver(*number, units, &mut self.random);
            let has_ended = is_closed || now >= session.heard_at + EXPIRY;
            if let Some(handle) = session.handle.filter(|_| has_ended) {
                units.close(handle, is_closed);
            }
            !has_ended
        });
        for index in 0..self.servers.len() {
            self.servers[index].run();
            let server = &mut self.servers[index];
            let view = server.line().map(|line| line.header().view).unwrap_or_default();
            if view != server.view.0 {
                server.view = (view, now);
            }
            let has_spare = self.is_steady(index)
                && view.current().any(|entry| entry.address != address(index));
            self.servers[index].set_failing(has_spare || self.spares_nothing);
            let Some(process) = &mut self.servers[index].process else { continue };
            while let Some((_, event)) = process.units.next_event() {
                if let Some((number, message)) = answer(event, &mut process.units)
                    && let Some(session) = self.sessions.get_mut(&number)
                {
                    session.down.push_back(message);
                }
            }
        }
    }
}

pub struct Dial {
    pub network: Shared,
    pub from: usize,
    pub writes: bool,
}

impl Dialer for Dial {
    fn dial(
        &mut self,
        server: SocketAddr,
        transport: Transport,
        _: Option<ServerState>,
    ) -> Option<Box<dyn Link>> {
        let network: Shared = self.network.clone();
        let to: usize = usize::from(server.port()) - 1;
        let link = Wire {
            network,
            from: self.from,
            to,
            writes: self.writes,
            is_wanted: false,
            session: None,
            in_flight: 0,
            silent_since: None,
        };
        (transport == Transport::Udp).then(|| Box::new(link) as _)
    }
}

struct Wire {
    network: Shared,
    from: usize,
    to: usize,
    writes: bool,
    is_wanted: bool,
    session: Option<u64>,
    in_flight: usize,
    silent_since: Option<Instant>,
}

impl Wire {
    fn send(&self, message: Up) {
        let mut network = self.network.lock().unwrap_or_else(|poison| poison.into_inner());
        if let Some(session) = self
            .session
            .and_then(|number| network.sessions.get_mut(&number))
            .filter(|session| !session.is_abandoned)
        {
            session.is_abandoned = matches!(message, Up::Close);
            session.up.push_back(message);
        }
    }
}

impl Link for Wire {
    fn transport(&self) -> Transport {
        Transport::Udp
    }

    fn connect(&mut self, _: Instant) {
        self.abort();
        self.is_wanted = true;
    }

    fn abort(&mut self) {
        self.send(Up::Close);
        self.is_wanted = false;
        self.session = None;
        self.in_flight = 0;
        self.silent_since = None;
    }

    fn open(&mut self, claim: &Claim) {
        self.send(Up::Open(*claim));
    }

    fn has_room(&self, _: usize) -> bool {
        self.in_flight < DEPTH
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        if !self.has_room(0) {
            return false;
        }
        self.send(Up::Io(id, request, data.into()));
        self.in_flight += 1;
        true
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let Self { from, to, writes, .. } = *self;
        let shared: Shared = self.network.clone();
        let network = &mut *shared.lock().unwrap();
        if !self.is_wanted {
            return;
        } else if !network.reaches(from, to) {
            self.silent_since.get_or_insert(now);
            return;
        }
        self.silent_since = None;
        let Some(number) = self.session else {
            network.last_session += 1;
            network.sessions.insert(
                network.last_session,
                Session {
                    from,
                    to,
                    writes,
                    up: VecDeque::new(),
                    down: VecDeque::new(),
                    handle: None,
                    connected_at: now,
                    is_abandoned: false,
                    heard_at: now,
                },
            );
            self.session = Some(network.last_session);
            report(LinkEvent::Connected);
            return report(LinkEvent::State(ServerState {
                serving: true,
                ..ServerState::default()
            }));
        };
        while network.random.u8(..8) > 0 {
            match network
                .sessions
                .get_mut(&number)
                .filter(|session| !session.is_abandoned)
                .map_or(Some(Down::Reset), |session| session.down.pop_front())
            {
                Some(Down::Opened(result)) => report(LinkEvent::Opened(result)),
                Some(Down::Done(id, result)) => {
                    self.in_flight -= 1;
                    if let Ok(bytes) = &result
                        && !bytes.is_empty()
                    {
                        report(LinkEvent::Data { id, at: 0, bytes });
                    }
                    report(LinkEvent::Done { id, result: result.map(drop) });
                }
                Some(Down::Revoked) => report(LinkEvent::Revoked),
                Some(Down::Reset) => {
                    return report(LinkEvent::Down { reason: &"the session is over" });
                }
                None => return,
            }
        }
    }

    fn transmit(&mut self, _: Instant) {}

    fn silent_since(&self) -> Option<Instant> {
        self.silent_since
    }

    fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
        None
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        None
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.abort();
    }
}
