//! What the doors on TCP share: connections, their limits, and knowing which need attention.

mod acceptor;
mod nap;
mod socket;
mod wire;

pub use acceptor::Steering;
pub use wire::Wire;

use crate::doors::{Host, Listening};
use crate::io::door::Door;
use crate::io::group::Units;
use crate::model::refused::{CHECK_CLIENT, CLOSE_SOME, Machine};
use acceptor::{Accepted, accept_at};
use nap::{NAP, Napper};
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_sys::Mailbox;
use nd_sys::keyed::{Key, Table};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use socket::Socket;
use std::collections::{HashMap, VecDeque};
use std::net::{IpAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, atomic::AtomicUsize};
use std::time::{Duration, Instant};
use std::{fmt, io};

/// The limits are for one door of one group. Beyond this, the oldest of the address that has most goes.
const MOST_HANDSHAKES: usize = 1024;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
const MOST_PER_ADDRESS: usize = 256;
const MOST_CONNECTIONS: usize = 8192;
/// While others wait for buffers, a connection that holds some and moves nothing for this long goes.
const STALL_LIMIT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);
/// Another door may free a buffer after this one has looked.
const STARVED_RETRY: Duration = Duration::from_millis(5);
const ARRIVALS: u64 = u64::MAX;

/// Starts the thread that accepts connections on `listener`, and calls `new_door` once for each poll group.
pub fn listen<S, D: Door + 'static>(
    transport: Transport,
    listener: TcpListener,
    host: &Host,
    steering: Steering,
    mut new_door: impl FnMut(Streams<S>) -> D,
) -> io::Result<Listening> {
    let (address, arrivals) =
        accept_at(transport, listener, host.groups, &host.interfaces, steering)?;
    let mut listening = Listening::at(address);
    for (group, arrivals) in arrivals.into_iter().enumerate() {
        listening.add_door(group, new_door(Streams::new(transport, arrivals)?));
    }
    Ok(listening)
}

/// Why a connection ends.
#[derive(Debug)]
pub enum Ending {
    /// The client has closed it.
    Left,
    /// With nothing for the log.
    Lost,
    Fault {
        reason: String,
        remedy: &'static str,
    },
}

impl Ending {
    /// The client has broken the protocol.
    pub fn fault(reason: impl fmt::Display) -> Self {
        Self::with_remedy(reason, CHECK_CLIENT)
    }

    pub fn with_remedy(reason: impl fmt::Display, remedy: &'static str) -> Self {
        Self::Fault { reason: reason.to_string(), remedy }
    }
}

impl From<io::Error> for Ending {
    fn from(error: io::Error) -> Self {
        use io::ErrorKind::{BrokenPipe, ConnectionReset, TimedOut, UnexpectedEof};
        match error.kind() {
            UnexpectedEof | ConnectionReset | BrokenPipe => Self::Left,
            TimedOut => Self::Lost,
            _ if error.get_ref().is_some_and(|cause| cause.is::<rustls::Error>()) => {
                Self::with_remedy(
                    error,
                    "check the certificates on both sides, and who signed them",
                )
            }
            _ => Self::fault(error),
        }
    }
}

pub struct Connection<S> {
    pub wire: Wire,
    pub state: S,
    pub born_at: Instant,
    /// Its handshake is over.
    is_established: bool,
    is_listed: bool,
}

#[derive(Default)]
struct Address {
    handshakes: VecDeque<Key>,
    established: usize,
    buffers: Arc<AtomicUsize>,
}

pub struct Streams<S> {
    transport: Transport,
    epoll: Epoll,
    arrivals: Mailbox<Accepted>,
    connections: Table<Connection<S>>,
    addresses: HashMap<IpAddr, Address>,
    handshakes: usize,
    /// Those that need attention, and those that wait for a buffer or a moment.
    active: VecDeque<Key>,
    waiting: Vec<Key>,
    /// Those that the door must close.
    doomed: Vec<(Key, Ending)>,
    tick_at: Instant,
    napper: Napper,
    /// When its sockets were last looked at, and the requests that have come since.
    looked_at: Instant,
    requests: u32,
}

impl<S> Streams<S> {
    fn new(transport: Transport, arrivals: Mailbox<Accepted>) -> io::Result<Self> {
        let (epoll, now) = (Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?, Instant::now());
        epoll.add(&arrivals, EpollEvent::new(EpollFlags::EPOLLIN, ARRIVALS))?;
        Ok(Self {
            transport,
            epoll,
            arrivals,
            connections: Table::new(),
            addresses: HashMap::new(),
            handshakes: 0,
            active: VecDeque::new(),
            waiting: Vec::new(),
            doomed: Vec::new(),
            tick_at: now,
            napper: Napper::new(now),
            looked_at: now,
            requests: 0,
        })
    }

    /// None while it naps.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        (!self.napper.naps()).then(|| self.epoll.0.as_fd())
    }

    /// Whether the group should spin for more requests.
    pub fn is_busy(&self) -> bool {
        self.requests > 0 && !self.napper.naps()
    }

    /// Notes what the kernel has to say, takes in new connections, and runs timers.
    pub fn poll(&mut self, now: Instant, is_readable: bool, new_state: impl Fn() -> S) {
        let is_readable =
            if self.napper.naps() { now >= self.looked_at + NAP } else { is_readable };
        if is_readable {
            self.napper.note(now, std::mem::take(&mut self.requests));
            self.looked_at = now;
        }
        let mut events = [EpollEvent::empty(); 128];
        let count = if is_readable {
            self.epoll.wait(&mut events, EpollTimeout::ZERO).unwrap_or(0)
        } else {
            0
        };
        for event in &events[..count] {
            let ended = EpollFlags::EPOLLRDHUP | EpollFlags::EPOLLHUP | EpollFlags::EPOLLERR;
            if event.data() == ARRIVALS {
                let arrivals: Vec<Accepted> = self.arrivals.drain().collect();
                arrivals.into_iter().for_each(|accepted| self.admit(now, accepted, new_state()));
            } else if let Some(Connection { wire: Wire { socket, .. }, .. }) =
                self.attend_to(Key(event.data()))
            {
                socket.has_hung_up |= event.events().intersects(ended);
                socket.is_readable |= event.events().intersects(ended | EpollFlags::EPOLLIN);
                socket.is_writable |= event.events().intersects(ended | EpollFlags::EPOLLOUT);
            }
        }
        if now >= self.tick_at {
            self.tick(now);
        }
        while let Some(key) = self.waiting.pop() {
            self.attend_to(key);
        }
    }

    fn admit(&mut self, now: Instant, Accepted { socket, local, peer }: Accepted, state: S) {
        let flags = EpollFlags::EPOLLIN
            | EpollFlags::EPOLLOUT
            | EpollFlags::EPOLLRDHUP
            | EpollFlags::EPOLLET;
        if self.epoll.add(&socket, EpollEvent::new(flags, self.connections.next_key().0)).is_err() {
            return;
        }
        let address = self.addresses.entry(peer.ip()).or_default();
        let wire = Wire::new(now, Socket::new(socket), (local, peer), address.buffers.clone());
        let key = self.connections.insert(Connection {
            wire,
            state,
            born_at: now,
            is_established: false,
            is_listed: false,
        });
        address.handshakes.push_back(key);
        self.handshakes += 1;
        self.attend_to(key);
        if self.handshakes > MOST_HANDSHAKES {
            let greediest =
                self.addresses.values_mut().max_by_key(|address| address.handshakes.len());
            if let Some(oldest) = greediest.and_then(|address| address.handshakes.pop_front()) {
                self.handshakes -= 1;
                let reason: &str = "too many have yet to finish their handshakes";
                self.doomed.push((oldest, Ending::with_remedy(reason, CLOSE_SOME)));
            }
        }
    }

    fn tick(&mut self, now: Instant) {
        self.tick_at = now + TICK;
        let are_starved = self
            .connections
            .iter()
            .any(|(_, one)| one.wire.is_starved && one.wire.buffers_held() == 0);
        for (key, Connection { wire, born_at, is_established, .. }) in self.connections.iter() {
            if !is_established && now > *born_at + HANDSHAKE_LIMIT {
                let remedy: &str =
                    "check that the server is on, that the unit is online, and the client's log";
                self.doomed.push((key, Ending::with_remedy("its handshake took too long", remedy)));
            } else if are_starved && wire.buffers_held() > 0 && now > wire.moved_at + STALL_LIMIT {
                let reason: &str = "it has stalled, and others need its buffers";
                let remedy: &str = "check the machine and its network, and connect again";
                self.doomed.push((key, Ending::with_remedy(reason, remedy)));
            }
        }
    }

    /// Ends its handshake, which gives it a full input buffer and no deadline.
    pub fn establish(&mut self, key: Key) -> Result<(), Ending> {
        let established = self.connections.count() - self.handshakes;
        let Some(connection) = self.connections.get_mut(key).filter(|one| !one.is_established)
        else {
            return Ok(());
        };
        let address = self.addresses.entry(connection.wire.peer.ip()).or_default();
        if address.established >= MOST_PER_ADDRESS || established >= MOST_CONNECTIONS {
            return Err(Ending::with_remedy("there are too many connections", CLOSE_SOME));
        }
        self.handshakes -= address.forget_handshake(key);
        (address.established, connection.is_established) = (address.established + 1, true);
        connection.wire.widen();
        self.attend_to(key);
        Ok(())
    }

    pub fn attend_to(&mut self, key: Key) -> Option<&mut Connection<S>> {
        let connection = self.connections.get_mut(key)?;
        if !std::mem::replace(&mut connection.is_listed, true) {
            self.active.push_back(key);
        }
        Some(connection)
    }

    /// How many times to call `next_active` for each to have one turn.
    pub fn active_count(&self) -> usize {
        self.active.len()
    }

    /// Follow with `end_turn` or `remove`.
    pub fn next_active(&mut self, now: Instant) -> Option<(Key, &mut Connection<S>)> {
        let key = self.active.pop_front()?;
        let connection = self.connections.get_mut(key)?;
        connection.is_listed = false;
        connection.wire.begin_round(now);
        Some((key, connection))
    }

    /// Sends what its turn has produced.
    pub fn end_turn(&mut self, key: Key, units: &mut Units) -> Result<(), Ending> {
        let Some(Connection { wire, .. }) = self.connections.get_mut(key) else { return Ok(()) };
        let (was_held_up, held) = (wire.is_congested(), wire.buffers_held());
        self.requests += std::mem::take(&mut wire.requests);
        wire.flush(units)?;
        if wire.has_more
            || was_held_up && !wire.is_congested()
            || (wire.is_starved || wire.awaits_disk) && wire.buffers_held() < held
        {
            self.attend_to(key);
        } else if wire.is_starved || wire.awaits_disk {
            self.put_off(key);
        }
        Ok(())
    }

    /// Gives it another turn shortly.
    pub fn put_off(&mut self, key: Key) {
        self.waiting.push(key);
    }

    pub fn next_doomed(&mut self) -> Option<(Key, Ending)> {
        self.doomed.pop()
    }

    /// Closes it. The buffers that its state holds go straight back to `units`.
    pub fn remove(&mut self, key: Key, why: &Ending, units: &mut Units) -> Option<S> {
        let Connection { mut wire, state, is_established, .. } = self.connections.remove(key)?;
        let peer: IpAddr = wire.peer.ip();
        if let Ending::Fault { reason, remedy } = why {
            let machine = Machine::at(peer, units.layout());
            machine.refused(self.transport, format_args!("was dropped: {reason}"), remedy);
        }
        // It may have a last word for the client.
        let _ = wire.flush(units);
        wire.end(units);
        drop(wire);
        let address = self.addresses.entry(peer).or_default();
        self.handshakes -= address.forget_handshake(key);
        address.established -= usize::from(is_established);
        if Arc::strong_count(&address.buffers) == 1 {
            self.addresses.remove(&peer);
        }
        Some(state)
    }

    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        match (self.active.is_empty() && self.doomed.is_empty(), self.waiting.is_empty()) {
            (false, _) => Some(now),
            _ if self.napper.naps() => Some(self.looked_at + NAP),
            (true, false) => Some(now + STARVED_RETRY),
            (true, true) => (self.handshakes > 0).then_some(self.tick_at),
        }
    }

    pub fn sessions(&self) -> Vec<SessionStatus> {
        let established = self.connections.iter().filter(|(_, one)| one.is_established);
        established.map(|(_, one)| SessionStatus::new(self.transport, one.wire.peer.ip())).collect()
    }
}

impl Address {
    /// Returns how many it had under that key.
    fn forget_handshake(&mut self, key: Key) -> usize {
        let place = self.handshakes.iter().position(|other| *other == key);
        place.and_then(|index| self.handshakes.remove(index)).into_iter().count()
    }
}
