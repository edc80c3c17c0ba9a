//! Takes requests to connect, on a thread of its own, and sends all those of a session to one group.

use super::names::Names;
use super::{ServerConfig, ServerGroup, SessionId};
use crate::Error;
use crate::verbs::{CmEvent, CmId, EventChannel};
use crate::wire::{Hello, Terms, Uuid};
use nd_sys::{Postbox, Waker, mailbox, wait_readable};
use nix::errno::Errno;
use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::sync::{Arc, Weak};
use std::thread::{self, JoinHandle};

/// Most requests of one session that may wait for its group.
const MAX_WAITING: usize = 256;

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
    /// Its client has started another session under the same name.
    Retire(SessionId),
}

/// Dropping it stops new connections. Sessions live on in their groups.
pub struct Listener {
    port: u16,
    stop: Waker,
    thread: Option<JoinHandle<()>>,
}

impl Listener {
    /// Listens on `address`, where the IPv6 wildcard takes IPv4 too. Returns `groups` groups, each for one thread.
    /// Connections to a local address for which `serves_at` is false are refused.
    pub fn bind(
        address: SocketAddr,
        config: ServerConfig,
        groups: usize,
        serves_at: impl Fn(IpAddr) -> bool + Send + 'static,
    ) -> Result<(Self, Vec<ServerGroup>), Error> {
        let terms = config.terms()?;
        let channel = EventChannel::new()?;
        let id = CmId::listen(&channel, address)?;
        let port = id.port();
        let names = Arc::new(Names::default());
        let mut usher = Usher { config, groups: Vec::new(), seats: HashMap::new(), last_token: 0 };
        let mut made = Vec::new();
        for _ in 0..groups {
            let (events, (postbox, mail)) =
                (EventChannel::new()?, mailbox().map_err(Error::io("eventfd"))?);
            made.push(ServerGroup::new(
                terms,
                events.clone(),
                (postbox.clone(), mail),
                names.clone(),
            )?);
            usher.groups.push((events, postbox));
        }
        let stop = Waker::new().map_err(Error::io("eventfd"))?;
        let stopped = stop.clone();
        let run = move || {
            while wait_readable([Some(stopped.as_fd()), Some(channel.as_fd())], None) & 1 == 0 {
                match channel.next_event() {
                    Some((_, CmEvent::Request(id, data))) => {
                        usher.admit(id, data.bytes(), &serves_at)
                    }
                    Some((_, CmEvent::Ended(error))) => {
                        tracing::warn!("listening for RDMA on {address}: {error}")
                    }
                    _ => {}
                }
            }
            drop(id);
        };
        let thread = thread::Builder::new()
            .name("rtrs-listener".into())
            .spawn(run)
            .map_err(Error::io("clone"))?;
        Ok((Self { port, stop, thread: Some(thread) }, made))
    }

    pub const fn port(&self) -> u16 {
        self.port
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
        let Some((hello, (local, peer))) = Hello::parse(data).zip(id.addresses()) else {
            return id.reject(&Terms::rejection(Errno::ECONNRESET));
        };
        if !serves_at(local) {
            return id.reject(&Terms::rejection(Errno::ECONNREFUSED));
        }
        let seat = match self.seat(&hello, peer) {
            Ok(seat) => seat,
            Err(errno) => return id.reject(&Terms::rejection(errno)),
        };
        let (channel, postbox) = &self.groups[seat.group];
        self.last_token = self.last_token.wrapping_add(1);
        match id.migrate(channel, self.last_token) {
            Ok(()) => postbox.post(Mail::Connect(id, Knock { hello, local, peer, seat })),
            Err(_) => id.reject(&Terms::rejection(Errno::ENOMEM)),
        }
    }

    /// The session's seat, which for a new one is in the group that has fewest.
    fn seat(&mut self, hello: &Hello, peer: IpAddr) -> Result<Arc<Seat>, Errno> {
        if let Some(seat) = self.seats.get(&hello.session).and_then(Weak::upgrade) {
            return if Arc::strong_count(&seat) > MAX_WAITING {
                Err(Errno::EBUSY)
            } else {
                Ok(seat)
            };
        }
        if !hello.may_create {
            return Err(Errno::ENXIO);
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
            return Err(Errno::EUSERS);
        }
        let group = (0..loads.len()).min_by_key(|&group| loads[group]).ok_or(Errno::ENXIO)?;
        let seat = Arc::new(Seat { group, peer });
        self.seats.insert(hello.session, Arc::downgrade(&seat));
        Ok(seat)
    }
}
