//! Extended nd, on TCP, UDP and raw IP.

mod connection;
mod protocol;
mod sessions;
mod tcp;

pub(crate) use protocol::{RawIp, Tcp, Udp};
pub use sessions::Sessions;

use crate::io::door::{Door, Event};
use crate::io::group::Units;
use nd_base::Transport;
use nd_control::status::SessionStatus;
use nd_sys::datagram::{Datagram, Inbox, Outbox, Route, Socket};
use nd_sys::random_u64;
use std::os::fd::{AsFd, BorrowedFd};
use std::{io, net::IpAddr, time::Instant};

const INBOX_SIZE: usize = 1 << 20;

/// Which of a socket's packets are this door's to answer.
#[derive(Clone, Debug)]
struct PacketFilter {
    /// By index. Empty means all.
    interfaces: Vec<u32>,
    /// Every group's socket gets a copy of a UDP broadcast, and one answers.
    answers_broadcasts: bool,
    /// For a socket that hears broadcasts on behalf of one that is bound to this address.
    speaks_as: Option<IpAddr>,
}

struct NdDoor {
    socket: Socket,
    filter: PacketFilter,
    inbox: Inbox,
    outbox: Outbox,
    sessions: Sessions,
}

impl NdDoor {
    fn new(transport: Transport, socket: Socket, filter: PacketFilter) -> io::Result<Self> {
        let sessions = Sessions::new(Instant::now(), transport, Box::new(random_u64));
        Ok(Self {
            inbox: Inbox::new(&socket, INBOX_SIZE)?,
            outbox: Outbox::new(&socket)?,
            socket,
            filter,
            sessions,
        })
    }
}

impl Door for NdDoor {
    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }

    fn receive(&mut self, now: Instant, is_readable: bool, units: &mut Units) -> bool {
        let Self { socket, filter, inbox, outbox, sessions } = self;
        let any = is_readable
            && inbox.receive(socket, &mut |datagram| {
                let is_on_ours = filter.interfaces.is_empty()
                    || filter.interfaces.contains(&datagram.arrived_on);
                if is_on_ours && (filter.answers_broadcasts || !datagram.is_broadcast) {
                    let route = Route {
                        local: filter.speaks_as.or(datagram.route.local),
                        ..datagram.route
                    };
                    let max_packet = || socket.max_payload(datagram.arrived_on, route.peer.ip());
                    sessions.receive(
                        now,
                        Datagram { route, ..datagram },
                        &max_packet,
                        units,
                        outbox,
                    );
                }
            });
        sessions.take_requests(now, units);
        any
    }

    fn on_event(&mut self, now: Instant, event: Event, units: &mut Units) {
        self.sessions.on_event(now, event, units);
    }

    fn transmit(&mut self, now: Instant, units: &mut Units) {
        self.sessions.transmit(now, units, &mut self.outbox);
        self.outbox.flush();
    }

    fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
        self.sessions.deadline()
    }

    fn resent_packets(&self) -> Option<(Transport, u64)> {
        Some(self.sessions.resent_packets())
    }

    fn sessions(&self) -> Vec<SessionStatus> {
        self.sessions.status(Instant::now())
    }
}
