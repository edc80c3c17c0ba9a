//! Takes requests to connect, on a thread of its own, and sends all those of a session to one group.

use super::messages::{ConnectRequest, GroupMessage, NO_SESSION, Placement, Rejection};
use super::names::Names;
use super::{ServerConfig, ServerGroup};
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

/// Accepts connections on a thread of its own. Dropping it stops new connections, and sessions live on in their groups.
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
            Arc::new(Health::new(crate::error::SERVICE).without_invalidation(WITHOUT_INVALIDATION));
        let mut acceptor = Acceptor::bind(address, health.clone())?;
        let port = acceptor.address().port();
        let names = Arc::new(Names::default());
        let mut sessions = SessionAcceptor {
            config,
            groups: Vec::new(),
            placements: HashMap::new(),
            last_token: 0,
        };
        let mut made = Vec::new();
        for _ in 0..groups {
            let (postbox, mail) = mailbox().map_err(Error::io("eventfd"))?;
            let group =
                ServerGroup::new(terms, health.clone(), (postbox.clone(), mail), names.clone())?;
            sessions.groups.push((group.channel(), postbox));
            made.push(group);
        }
        let stop = Waker::new().map_err(Error::io("eventfd"))?;
        let stopped = stop.clone();
        let run = move || {
            while let Some((id, data)) = acceptor.accept(Some(stopped.as_fd())) {
                sessions.admit(id, data.bytes(), &serves_at);
            }
        };
        let thread = thread::Builder::new()
            .name("rtrs-listener".into())
            .spawn(run)
            .map_err(Error::io("clone"))?;
        Ok((Self { port, health, stop, thread: Some(thread) }, made))
    }

    /// The port that it listens on, which the kernel chose if 0 was asked for.
    pub const fn port(&self) -> u16 {
        self.port
    }

    /// The faults of the listener and of all of its groups.
    pub fn health(&self) -> Arc<Health> {
        self.health.clone()
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        self.stop.wake();
        if let Some(thread) = self.thread.take() {
            let _ = thread.join();
        }
    }
}

/// Checks each connect request against the limits, and passes it to its session's group.
struct SessionAcceptor {
    config: ServerConfig,
    groups: Vec<(EventChannel, Postbox<GroupMessage>)>,
    placements: HashMap<Uuid, Weak<Placement>>,
    last_token: usize,
}

impl SessionAcceptor {
    fn admit(&mut self, mut id: CmId, data: &[u8], serves_at: &dyn Fn(IpAddr) -> bool) {
        let Some((local, peer)) = id.addresses() else {
            id.reject(&Terms::rejection(Errno::ECONNRESET));
            return;
        };
        let Some(hello) = Hello::parse(data) else {
            let error = Error::Protocol("a request to connect that is not of version 2");
            self.refuse(&id, peer, (Errno::ECONNRESET, error));
            return;
        };
        if !serves_at(local) {
            self.refuse(&id, peer, (Errno::ECONNREFUSED, Error::NotServed(local)));
            return;
        }
        let placement = match self.placement(&hello, peer) {
            Ok(placement) => placement,
            Err(rejection) => {
                self.refuse(&id, peer, rejection);
                return;
            }
        };
        let (channel, postbox) = &self.groups[placement.group];
        self.last_token = self.last_token.wrapping_add(1);
        match id.migrate(channel, self.last_token) {
            Ok(()) => postbox
                .post(GroupMessage::Connect(id, ConnectRequest { hello, local, peer, placement })),
            Err(error) => self.refuse(&id, peer, (Errno::ENOMEM, error)),
        }
    }

    fn refuse(&self, id: &CmId, peer: IpAddr, (errno, error): Rejection) {
        if let Some((_, postbox)) = self.groups.first() {
            postbox.post(GroupMessage::Refused { peer, error });
        }
        id.reject(&Terms::rejection(errno));
    }

    /// The session's placement, which for a new one is in the group that has fewest.
    fn placement(&mut self, hello: &Hello, peer: IpAddr) -> Result<Arc<Placement>, Rejection> {
        if let Some(placement) = self.placements.get(&hello.session).and_then(Weak::upgrade) {
            return if Arc::strong_count(&placement) > MAX_WAITING {
                Err((Errno::EBUSY, Error::Protocol("too many requests to connect at once")))
            } else {
                Ok(placement)
            };
        }
        if !hello.may_create {
            return Err(NO_SESSION);
        }
        self.placements.retain(|_, placement| placement.strong_count() > 0);
        let mut loads = vec![0; self.groups.len()];
        let mut from_peer = 0;
        for placement in self.placements.values().filter_map(Weak::upgrade) {
            loads[placement.group] += 1;
            from_peer += usize::from(placement.peer == peer);
        }
        if from_peer >= self.config.max_sessions_per_address
            || self.placements.len() >= self.config.max_sessions
        {
            return Err((Errno::EUSERS, Error::TooManySessions));
        }
        let group = (0..loads.len()).min_by_key(|&group| loads[group]).ok_or(NO_SESSION)?;
        let placement = Arc::new(Placement { group, peer });
        self.placements.insert(hello.session, Arc::downgrade(&placement));
        Ok(placement)
    }
}
