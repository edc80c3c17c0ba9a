//! The servers' sessions and their fence, and the links that lead to them.
//!
//! A partition holds messages back, so a dead client's requests can arrive long after it. A server carries out the
//! requests that it has in any order.

use crate::disk::Disk;
use nd_base::{
    Claim, Errno, Geometry, Link, LinkEvent, Op, Refusal, Request, RequestId, Role, ServerState,
    Transport,
};
use pool::Dialer;
use pool::mirror::{Leg, LegSetup, LegStore, RECORD_SIZE, View};
use std::collections::{BTreeMap, VecDeque};
use std::net::SocketAddr;
use std::os::fd::BorrowedFd;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};
use store::Store;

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
    Reset,
}

struct Session {
    from: usize,
    to: usize,
    writes: bool,
    up: VecDeque<Up>,
    down: VecDeque<Down>,
    claim: Option<Claim>,
    store: Option<LegStore>,
    running: Vec<(RequestId, Request, Vec<u8>)>,
    /// On the server. It is still there until its requests have drained.
    has_ended: bool,
    /// The client's end has gone.
    is_abandoned: bool,
    heard_at: Instant,
}

pub struct Server {
    pub data: Arc<Disk>,
    pub file: Arc<Disk>,
    pub setup: LegSetup,
    /// None while it is down.
    pub leg: Option<Arc<Leg>>,
    pub has_power: bool,
    pub is_failing: bool,
    last_writer: Option<u64>,
    /// Its leg's view, and since when.
    view: (View, Instant),
}

pub struct Network {
    pub clock: Arc<Mutex<Instant>>,
    pub random: fastrand::Rng,
    pub servers: Vec<Server>,
    pub is_cut: [[bool; 5]; 5],
    sessions: BTreeMap<u64, Session>,
    last_session: u64,
}

pub type Shared = Arc<Mutex<Network>>;

impl Network {
    pub fn new(seed: u64, legs: usize) -> Self {
        let server = |_| {
            let (data, listed) = (
                Disk::new(UNIT_SIZE, 512),
                std::array::from_fn(|leg| (leg < legs).then(|| address(leg))),
            );
            let setup = LegSetup { identity: 1, listed, data: Some(data.clone()) };
            Server {
                data,
                file: Disk::new(Leg::FILE_SIZE, RECORD_SIZE as u64),
                setup,
                leg: None,
                has_power: true,
                is_failing: false,
                last_writer: None,
                view: (View::default(), Instant::now()),
            }
        };
        let (clock, random) =
            (Arc::new(Mutex::new(Instant::now())), fastrand::Rng::with_seed(seed));
        Self {
            clock,
            random,
            servers: (0..legs).map(server).collect(),
            is_cut: Default::default(),
            sessions: BTreeMap::new(),
            last_session: 0,
        }
    }

    pub fn now(&self) -> Instant {
        *self.clock.lock().unwrap()
    }

    pub fn reaches(&self, from: usize, to: usize) -> bool {
        !self.is_cut[from][to] && self.servers[to].leg.is_some()
    }

    pub fn start(&mut self, server: usize) {
        let (clock, server) = (self.clock.clone(), &mut self.servers[server]);
        let load = || {
            Leg::load(server.file.clone(), self.random.u64(..), 512, move || *clock.lock().unwrap())
                .unwrap()
                .into()
        };
        server.leg.get_or_insert_with(load);
        server.has_power = true;
    }

    pub fn kill(&mut self, server: usize) {
        self.servers[server].leg = None;
        self.sessions.retain(|_, session| session.to != server);
    }

    /// What it has sent may still arrive, and it says no goodbye.
    pub fn silence(&mut self, is_its_own: impl Fn(usize, bool) -> bool) {
        self.sessions
            .values_mut()
            .filter(|session| is_its_own(session.from, session.writes))
            .for_each(|session| session.is_abandoned = true);
    }

    /// None means not yet.
    fn admit(&mut self, number: u64, claim: Claim) -> Option<Result<LegStore, Refusal>> {
        let Session { to, writes, .. } = self.sessions[&number];
        let (server, is_peer) = (&mut self.servers[to], claim.role != Role::Pooled);
        let has_client = self.sessions.values().any(|other| {
            other.to == to
                && other.writes
                && other.store.is_some()
                && other.claim.is_some_and(|claim| claim.role == Role::Pooled)
        });
        let writer = server.leg.as_ref().unwrap().header(&server.setup).view.writer;
        if writes
            && !is_peer
            && claim.resume
            && (has_client || writer != claim.lineage)
            && server.last_writer.is_some_and(|last| last != claim.holder.boot)
        {
            return Some(Err(Refusal::Superseded));
        }
        if let Some(writer) = self
            .sessions
            .values_mut()
            .find(|other| other.to == to && other.writes && other.store.is_some() && writes)
        {
            let old = writer.claim.unwrap();
            if !writer.has_ended
                && old.role == Role::Pooled
                && (is_peer || (claim.holder.boot, claim.attempt) < (old.holder.boot, old.attempt))
            {
                return Some(Err(Refusal::Busy));
            }
            writer.has_ended = true;
            writer.down.push_back(Down::Reset);
            return None;
        }
        server.last_writer =
            (writes && !is_peer).then_some(claim.holder.boot).or(server.last_writer);
        Some(Ok(server.leg.as_ref().unwrap().open(&server.setup, writes).unwrap()))
    }

    fn perform(&mut self, number: u64) {
        let session = self.sessions.get_mut(&number).unwrap();
        let (id, request, mut data) =
            session.running.swap_remove(self.random.usize(..session.running.len()));
        let (store, server) = (session.store.as_ref().unwrap(), &self.servers[session.to]);
        // A disk fails only once its client is sure to have another.
        let ((view, since), now) = (server.view, *self.clock.lock().unwrap());
        let has_spare = now > since + Duration::from_secs(4)
            && view == server.leg.as_ref().unwrap().header(&server.setup).view
            && view.current().any(|seat| seat.address != address(session.to));
        data.resize(if request.op.carries_data() { request.length as usize } else { 0 }, 0);
        let result = if server.is_failing && has_spare && !request.is_command() {
            Err(Errno::EIO)
        } else {
            store.perform(&request, &mut data)
        };
        let result = result.and_then(|()| {
            if request.fua { store.perform(&Request::FLUSH, &mut []) } else { Ok(()) }
        });

        session.down.push_back(Down::Done(
            id,
            result.map(|()| if request.op == Op::Read { data } else { Vec::new() }),
        ));
    }

    pub fn step(&mut self) {
        let now = self.now();
        for server in &mut self.servers {
            let view =
                server.leg.as_ref().map(|leg| leg.header(&server.setup).view).unwrap_or_default();
            server.view = if view == server.view.0 { server.view } else { (view, now) };
        }
        for number in self.sessions.keys().copied().collect::<Vec<u64>>() {
            let session = self.sessions.get_mut(&number).unwrap();
            let is_linked = !self.is_cut[session.from][session.to];
            session.heard_at =
                if is_linked && !session.is_abandoned { now } else { session.heard_at };
            session.has_ended |= now >= session.heard_at + EXPIRY;
            while is_linked
                && !session.has_ended
                && self.random.u8(..8) > 0
                && let Some(message) = session.up.pop_front()
            {
                match message {
                    Up::Open(claim) => session.claim = Some(claim),
                    Up::Io(id, request, data) => session.running.push((id, request, data)),
                    Up::Close => session.has_ended = true,
                }
            }
            if let Some(claim) =
                session.claim.filter(|_| session.store.is_none() && !session.has_ended)
                && let Some(result) = self.admit(number, claim)
            {
                let session = self.sessions.get_mut(&number).unwrap();
                let geometry = Geometry {
                    size: UNIT_SIZE,
                    block_size: 512,
                    read_only: !session.writes,
                    max_transfer: 128 << 10,
                    max_discard: 1 << 20,
                    max_zero: 1 << 20,
                };
                session.down.push_back(Down::Opened(
                    result.as_ref().map(|_| geometry).map_err(|refusal| *refusal),
                ));
                (session.claim, session.store) =
                    (session.claim.filter(|_| result.is_ok()), result.ok());
            }
            while !self.sessions[&number].running.is_empty() && self.random.u8(..4) > 0 {
                self.perform(number);
            }
        }
        self.sessions.retain(|_, session| !session.has_ended || !session.running.is_empty());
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
        let (network, to) = (self.network.clone(), usize::from(server.port()) - 1);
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
        (self.is_wanted, self.session, self.in_flight, self.silent_since) = (false, None, 0, None);
    }

    fn open(&mut self, claim: &Claim) {
        self.send(Up::Open(*claim));
    }

    fn has_room(&self, _: usize) -> bool {
        self.in_flight < DEPTH
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.has_room(0)
            .then(|| self.send(Up::Io(id, request, data.into())))
            .inspect(|()| self.in_flight += 1)
            .is_some()
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let (from, to, writes, shared) = (self.from, self.to, self.writes, self.network.clone());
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
            let (up, down, running) = Default::default();
            network.sessions.insert(
                network.last_session,
                Session {
                    from,
                    to,
                    writes,
                    up,
                    down,
                    claim: None,
                    store: None,
                    running,
                    has_ended: false,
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
                    result
                        .iter()
                        .filter(|bytes| !bytes.is_empty())
                        .for_each(|bytes| report(LinkEvent::Data { id, at: 0, bytes }));
                    report(LinkEvent::Done { id, result: result.map(drop) });
                }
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
