//! What the doors on TCP share: accepting connections, limiting them, and scheduling those that have work.
//!
//! A door calls [`Streams::poll`] when it receives. It then gives a turn to each connection from
//! [`Streams::next_active`], and closes each from [`Streams::next_to_close`].

mod acceptor;
mod close_reason;
mod coalescing;
mod fairness;
mod socket;
mod wire;

pub use acceptor::Steering;
pub use close_reason::CloseReason;
pub use wire::Wire;

use crate::doors::{Host, Listening};
use crate::io::door::Door;
use crate::io::group::Units;
use crate::model::refused::{CLOSE_SOME, Machine};
use acceptor::{Accepted, accept_at};
use coalescing::{Coalescer, POLL_INTERVAL};
use fairness::{Company, rest_after};
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_sys::Mailbox;
use nd_sys::keyed::{Key, Table};
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use socket::Socket;
use std::collections::{HashMap, VecDeque};
use std::io;
use std::net::{IpAddr, TcpListener};
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, atomic::AtomicUsize};
use std::time::{Duration, Instant};

/// These limits are for one door of one group. Beyond this one, the address that has most loses its oldest handshake.
const MOST_HANDSHAKES: usize = 1024;
const HANDSHAKE_LIMIT: Duration = Duration::from_secs(30);
const MOST_PER_ADDRESS: usize = 256;
const MOST_CONNECTIONS: usize = 8192;
/// While others wait for buffers, a connection that holds some and moves nothing for this long is closed.
const STALL_LIMIT: Duration = Duration::from_secs(10);
const TICK: Duration = Duration::from_secs(1);
/// Another door may free a buffer after this one has looked.
const STARVED_RETRY: Duration = Duration::from_millis(5);
/// The epoll token of new connections. The other tokens are the keys of connections.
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

/// One TCP connection.
pub struct Connection<S> {
    /// Its input and output.
    pub wire: Wire,
    /// What its door keeps for it.
    pub state: S,
    /// When it was accepted.
    pub born_at: Instant,
    /// Its handshake is over.
    is_established: bool,
    is_scheduled: bool,
    last_turn: Option<Instant>,
}

impl<S> Connection<S> {
    /// Whether [`Streams::establish`] has taken it in.
    pub(crate) fn is_established(&self) -> bool {
        self.is_established
    }
}

#[derive(Default)]
struct Address {
    handshakes: VecDeque<Key>,
    established: usize,
    buffers: Arc<AtomicUsize>,
}

/// The connections of one door in one poll group. `S` is what the door keeps for each.
pub struct Streams<S> {
    transport: Transport,
    epoll: Epoll,
    arrivals: Mailbox<Accepted>,
    connections: Table<Connection<S>>,
    addresses: HashMap<IpAddr, Address>,
    handshakes: usize,
    /// The connections that are scheduled for a turn.
    active: VecDeque<Key>,
    /// Those that wait for a buffer or were deferred. The next `poll` schedules them.
    waiting: Vec<Key>,
    /// Those that the door must close.
    to_close: Vec<(Key, CloseReason)>,
    /// Those that have had their share, and when each may go on.
    resting: Vec<(Instant, Key)>,
    company: Company,
    /// When the present turn began, and how many other connections are busy, if any are.
    shared_turn: Option<(Instant, u32)>,
    tick_at: Instant,
    coalescer: Coalescer,
    /// When its sockets were last polled.
    polled_at: Instant,
    /// The requests that have come since then.
    requests: u32,
}

impl<S> Streams<S> {
    fn new(transport: Transport, arrivals: Mailbox<Accepted>) -> io::Result<Self> {
        let now: Instant = Instant::now();
        let epoll: Epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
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
            to_close: Vec::new(),
            resting: Vec::new(),
            company: Company::new(now),
            shared_turn: None,
            tick_at: now,
            coalescer: Coalescer::new(now),
            polled_at: now,
            requests: 0,
        })
    }

    /// For [`Door::fd`]. None while it coalesces polls, and so is not to be woken.
    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        (!self.coalescer.is_on()).then(|| self.epoll.0.as_fd())
    }

    /// Whether the group should spin for more requests.
    pub fn is_busy(&self) -> bool {
        self.requests > 0 && !self.coalescer.is_on()
    }

    /// Schedules the connections that are ready, takes in new ones with `new_state`, and runs timers.
    pub fn poll(&mut self, now: Instant, is_readable: bool, new_state: impl Fn() -> S) {
        let is_readable = if self.coalescer.is_on() {
            now >= self.polled_at + POLL_INTERVAL
        } else {
            is_readable
        };
        if is_readable {
            self.coalescer.note(now, std::mem::take(&mut self.requests));
            self.polled_at = now;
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
                for accepted in arrivals {
                    self.admit(now, accepted, new_state());
                }
            } else if let Some(Connection { wire: Wire { socket, .. }, .. }) =
                self.schedule(Key(event.data()))
            {
                socket.has_hung_up |= event.events().intersects(ended);
                socket.is_readable |= event.events().intersects(ended | EpollFlags::EPOLLIN);
                socket.is_writable |= event.events().intersects(ended | EpollFlags::EPOLLOUT);
            }
        }
        if now >= self.tick_at {
            self.tick(now);
        }
        self.waiting
            .extend(self.resting.extract_if(.., |(until, _)| *until <= now).map(|(_, key)| key));
        while let Some(key) = self.waiting.pop() {
            self.schedule(key);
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
            is_scheduled: false,
            last_turn: None,
        });
        address.handshakes.push_back(key);
        self.handshakes += 1;
        self.schedule(key);
        if self.handshakes > MOST_HANDSHAKES {
            let busiest =
                self.addresses.values_mut().max_by_key(|address| address.handshakes.len());
            if let Some(oldest) = busiest.and_then(|address| address.handshakes.pop_front()) {
                self.handshakes -= 1;
                let reason: &str = "too many have yet to finish their handshakes";
                self.to_close.push((oldest, CloseReason::with_remedy(reason, CLOSE_SOME)));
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
                self.to_close
                    .push((key, CloseReason::with_remedy("its handshake took too long", remedy)));
            } else if are_starved && wire.buffers_held() > 0 && now > wire.moved_at + STALL_LIMIT {
                let reason: &str = "it has stalled, and others need its buffers";
                let remedy: &str = "check the machine and its network, and connect again";
                self.to_close.push((key, CloseReason::with_remedy(reason, remedy)));
            }
        }
    }

    /// Ends its handshake, which gives it a full input buffer and no deadline.
    pub fn establish(&mut self, key: Key) -> Result<(), CloseReason> {
        let established = self.connections.count() - self.handshakes;
        let Some(connection) = self.connections.get_mut(key).filter(|one| !one.is_established)
        else {
            return Ok(());
        };
        let address = self.addresses.entry(connection.wire.peer.ip()).or_default();
        if address.established >= MOST_PER_ADDRESS || established >= MOST_CONNECTIONS {
            return Err(CloseReason::with_remedy("there are too many connections", CLOSE_SOME));
        }
        self.handshakes -= usize::from(address.forget_handshake(key));
        address.established += 1;
        connection.is_established = true;
        connection.wire.grow_input();
        self.schedule(key);
        Ok(())
    }

    /// Gives a connection a turn, and returns it. None if it has gone.
    pub fn schedule(&mut self, key: Key) -> Option<&mut Connection<S>> {
        let connection = self.connections.get_mut(key)?;
        if !connection.is_scheduled {
            connection.is_scheduled = true;
            self.active.push_back(key);
        }
        Some(connection)
    }

    /// Gives a turn to each connection for which `needs_turn` returns true.
    pub(crate) fn schedule_where(
        &mut self,
        mut needs_turn: impl FnMut(&mut Connection<S>) -> bool,
    ) {
        for (key, connection) in self.connections.iter_mut() {
            if needs_turn(connection) && !connection.is_scheduled {
                connection.is_scheduled = true;
                self.active.push_back(key);
            }
        }
    }

    pub(crate) fn connections(&self) -> impl Iterator<Item = &Connection<S>> {
        self.connections.iter().map(|(_, connection)| connection)
    }

    /// How many times to call `next_active` for each to have one turn.
    pub fn active_count(&self) -> usize {
        self.active.len()
    }

    /// Begins the next turn. Follow it with `end_turn` or `remove`.
    pub fn next_active(&mut self, now: Instant) -> Option<(Key, &mut Connection<S>)> {
        let key = self.active.pop_front()?;
        let connection = self.connections.get_mut(key)?;
        connection.is_scheduled = false;
        let others: u32 = self.company.note_turn(now, connection.last_turn.replace(now));
        self.shared_turn = (others > 0).then(|| (Instant::now(), others));
        connection.wire.begin_round(now, others > 0);
        Some((key, connection))
    }

    /// Sends what its turn has produced.
    pub fn end_turn(&mut self, key: Key, units: &mut Units) -> Result<(), CloseReason> {
        let Some(Connection { wire, .. }) = self.connections.get_mut(key) else { return Ok(()) };
        let was_congested: bool = wire.is_congested();
        let held: usize = wire.buffers_held();
        self.requests += std::mem::take(&mut wire.requests);
        if let Some((began_at, others)) =
            self.shared_turn.filter(|_| wire.has_used_input_allowance())
        {
            let now: Instant = Instant::now();
            wire.rests_until = now + rest_after(now - began_at, others);
            self.resting.push((wire.rests_until, key));
        }
        wire.flush(units)?;
        let has_more: bool = wire.has_more && !wire.is_resting();
        let has_drained: bool =
            (was_congested && !wire.is_congested()) || (wire.awaits_drain && wire.is_flushed());
        let needs_buffer: bool = wire.is_starved || wire.awaits_disk;
        let has_freed_buffer: bool = wire.buffers_held() < held;
        if has_more || has_drained || (needs_buffer && has_freed_buffer) {
            self.schedule(key);
        } else if needs_buffer {
            self.defer(key);
        }
        Ok(())
    }

    /// Gives it another turn shortly.
    pub fn defer(&mut self, key: Key) {
        self.waiting.push(key);
    }

    /// A connection that is over a limit, which the door must `remove`.
    pub fn next_to_close(&mut self) -> Option<(Key, CloseReason)> {
        self.to_close.pop()
    }

    /// Closes a connection, and returns its state. The door gives any buffers in that state straight back to `units`.
    pub fn remove(&mut self, key: Key, why: &CloseReason, units: &mut Units) -> Option<S> {
        let Connection { mut wire, state, is_established, .. } = self.connections.remove(key)?;
        let peer: IpAddr = wire.peer.ip();
        if let CloseReason::Fault { reason, remedy } = why {
            let machine = Machine::at(peer, units.layout());
            machine.refused(self.transport, format_args!("was dropped: {reason}"), remedy);
        }
        // Its door may have queued a last reply.
        let _ = wire.flush(units);
        wire.end(units);
        drop(wire);
        let address = self.addresses.entry(peer).or_default();
        self.handshakes -= usize::from(address.forget_handshake(key));
        address.established -= usize::from(is_established);
        if Arc::strong_count(&address.buffers) == 1 {
            self.addresses.remove(&peer);
        }
        Some(state)
    }

    /// For [`Door::prepare_to_sleep`].
    pub fn deadline(&self, now: Instant) -> Option<Instant> {
        let rest_ends_at: Option<Instant> = self.resting.iter().map(|(until, _)| *until).min();
        let other: Option<Instant> = if !self.active.is_empty() || !self.to_close.is_empty() {
            Some(now)
        } else if self.coalescer.is_on() {
            Some(self.polled_at + POLL_INTERVAL)
        } else if !self.waiting.is_empty() {
            Some(now + STARVED_RETRY)
        } else {
            (self.handshakes > 0).then_some(self.tick_at)
        };
        rest_ends_at.into_iter().chain(other).min()
    }

    /// For [`Door::sessions`]: one for each connection that is established.
    pub fn sessions(&self) -> Vec<SessionStatus> {
        let established = self.connections.iter().filter(|(_, one)| one.is_established);
        established.map(|(_, one)| SessionStatus::new(self.transport, one.wire.peer.ip())).collect()
    }
}

impl Address {
    /// Returns whether it had one under that key.
    fn forget_handshake(&mut self, key: Key) -> bool {
        let place = self.handshakes.iter().position(|other| *other == key);
        place.and_then(|index| self.handshakes.remove(index)).is_some()
    }
}
