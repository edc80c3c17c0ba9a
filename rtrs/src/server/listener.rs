//! Takes requests to connect, on a thread of its own, and sends all those of a session to one group.

use super::names::Names;
use super::{ServerConfig, ServerGroup, SessionId};
use crate::Error;
use crate::verbs::{Acceptor, CmId, EventChannel, Health};
use crate::wire::{Hello, Terms, Uuid};
use nd_sys::{Postbox, Waker, mailbox};
use nix::errno::Errno;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

/// Most requests of one session that may wait for its group.
const MAX_WAITING: usize = 256;
/// RTRS lets a server leave a key to its client, but older kernels then lose count of the request.
const WITHOUT_INVALIDATION: &str = "reads hang on an rnbd_client older than Linux 6.12: use nd-client or a newer kernel there, or another adapter here";

/// What the client is told, and what the application is.
pub(super) type Rejection = (Errno, Error);

pub(super) const NO_SESSION: Rejection = (Errno::ENXIO, Error::NoSession);

/// A session's place in a group, and its share of the limits. It lasts while the session or a request of it does.
pub(super) struct Seat {
    group: usize,
    peer: IpAddr,
}

pub(super) struct Knock {
    pub hello: Hello,
    pub local: IpAddr,
    pub peer: IpAddr,
    pub seat: Arc<Seat>,
}

pub(super) enum Mail {
    Connect(CmId, Knock),
    /// For the application's log.
    Refused {
        peer: IpAddr,
        error: Error,
    },
    /// Its client has started another session under the same name.
    Retire(SessionId),
}

/// Dropping it stops new connections. Sessions live on in their groups.
pub struct Listener {
    port: u16,
    health: Arc<Health>,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    /// Listens on `address`, where the IPv6 wildcard takes IPv4 too. Returns `groups` groups, each for one thread.
    /// Connections to a local address for which `serves_at` is false are refused. If the address's adapter is removed,
    /// it listens again when that is back.
    pub fn bind(
        address: SocketAddr,
        config: ServerConfig,
        groups: usize,
        serves_at: impl Fn(IpAddr) -> bool + Send + 'static,
    ) -> Result<(Self, Vec<ServerGroup>), Error> {
        let terms = config.terms()?;
        let health =
            Arc::new(Health::new(crate::SERVICE).without_invalidation(WITHOUT_INVALIDATION));
        let mut acceptor = Acceptor::bind(address, health.clone())?;
        let port = acceptor.address().port();
        let names = Arc::new(Names::default());
        let mut usher = Usher { config, groups: Vec::new(), seats: HashMap::new(), last_token: 0 };
        let mut made = Vec::new();
        for _ in 0..groups {
            let (postbox, mail) = mailbox().map_err(Error::io("eventfd"))?;
            let group =
                ServerGroup::new(terms, health.clone(), (postbox.clone(), mail), names.clone())?;
            usher.groups.push((group.channel(), postbox));
            made.push(group);
        }
        let stop = Waker::new().map_err(Error::io("eventfd"))?;
        let stopped = stop.clone();
        let run = move || {
            while let Some((id, data)) = acceptor.accept(Some(stopped.as_fd())) {
                usher.admit(id, data.bytes(), &serves_at);
            }
        };
        let thread = thread::Builder::new()
            .name("rtrs-listener".into())
            .spawn(run)
            .map_err(Error::io("clone"))?;
        Ok((Self { port, health, stop, thread: Some(thread) }, made))
    }

    pub const fn port(&self) -> u16 {
        self.port
    }

    /// Of the listener and all of its groups.
    pub fn health(&self) -> Arc<Health> {
        self.health.clone()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop.wake();
        let _ = self.thread.take().map(JoinHandle::join);
    }
}

struct Usher {
    config: ServerConfig,
    groups: Vec<(EventChannel, Postbox<Mail>)>,
    seats: HashMap<Uuid, Weak<Seat>>,
    last_token: usize,
}

impl Usher {
    fn admit(&mut self, mut id: CmId, data: &[u8], serves_at: &dyn Fn(IpAddr) -> bool) {
        let Some((local, peer)) = id.addresses() else {
            return id.reject(&Terms::rejection(Errno::ECONNRESET));
        };
        let Some(hello) = Hello::parse(data) else {
            let error = Error::Protocol("a request to connect that is not of version 2");
            return self.refuse(&id, peer, (Errno::ECONNRESET, error));
        };
        if !serves_at(local) {
            return self.refuse(&id, peer, (Errno::ECONNREFUSED, Error::NotServed(local)));
        }
        let seat = match self.seat(&hello, peer) {
            Ok(seat) => seat,
            Err(rejection) => return self.refuse(&id, peer, rejection),
        };
        let (channel, postbox) = &self.groups[seat.group];
        self.last_token = self.last_token.wrapping_add(1);
        match id.migrate(channel, self.last_token) {
            Ok(()) => postbox.post(Mail::Connect(id, Knock { hello, local, peer, seat })),
            Err(error) => self.refuse(&id, peer, (Errno::ENOMEM, error)),
        }
    }

    fn refuse(&self, id: &CmId, peer: IpAddr, (errno, error): Rejection) {
        if let Some((_, postbox)) = self.groups.first() {
            postbox.post(Mail::Refused { peer, error });
        }
        id.reject(&Terms::rejection(errno));
    }

    /// The session's seat, which for a new one is in the group that has fewest.
    fn seat(&mut self, hello: &Hello, peer: IpAddr) -> Result<Arc<Seat>, Rejection> {
        if let Some(seat) = self.seats.get(&hello.session).and_then(Weak::upgrade) {
            return if Arc::strong_count(&seat) > MAX_WAITING {
                Err((Errno::EBUSY, Error::Protocol("too many requests to connect at once")))
            } else {
                Ok(seat)
            };
        }
        if !hello.may_create {
            return Err(NO_SESSION);
        }
        self.seats.retain(|_, seat| seat.strong_count() > 0);
        let (mut loads, mut from_peer) = (vec![0; self.groups.len()], 0);
        for seat in self.seats.values().filter_map(Weak::upgrade) {
            loads[seat.group] += 1;
            from_peer += usize::from(seat.peer == peer);
        }
        if from_peer >= self.config.max_sessions_per_address
            || self.seats.len() >= self.config.max_sessions
        {
            return Err((Errno::EUSERS, Error::TooManySessions));
        }
        let group = (0..loads.len()).min_by_key(|&group| loads[group]).ok_or(NO_SESSION)?;
        let seat = Arc::new(Seat { group, peer });
        self.seats.insert(hello.session, Arc::downgrade(&seat));
        Ok(seat)
    }
}
