//! Classic nd on a raw socket, as a [`Link`].
//!
//! Only a change of version ends its session. So a disk never replays acknowledged writes on it, which are durable.

use super::{RawSocket, WHY_SILENT};
use crate::console::{OUTAGE_NOTICE_DELAY, say};
use crate::target::Server;
use anyhow::Result;
use nd_base::{Access, Claim, Link, LinkEvent, Request, RequestId, Transport, UnitName};
use nd_proto::classic::client::Client;
use nd_sys::datagram::{Outlet, Route};
use nd_sys::random_u64;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

/// The socket also gets other programs' packets, which must not hold up the timers for ever.
const BATCHES_IN_A_POLL: usize = 8;

pub struct ClassicLink {
    unit: UnitName,
    server: SocketAddr,
    /// It never changes, since a server would carry out a request from another address on another machine's unit.
    source: Option<IpAddr>,
    port: RawSocket,
    client: Client,
    has_explained_silence: bool,
}

impl ClassicLink {
    pub fn new(server: &Server, unit: UnitName, access: Access) -> Result<Self> {
        Ok(Self {
            unit,
            server: SocketAddr::new(server.address(), 0),
            source: server.target.source_for(server.address()).ok(),
            port: RawSocket::open(&server.target)?,
            client: Client::new(unit, !access.writes(), random_u64()),
            has_explained_silence: false,
        })
    }
}

impl Link for ClassicLink {
    fn transport(&self) -> Transport {
        Transport::Classic
    }

    fn connect(&mut self, now: Instant) {
        self.client.connect(now);
    }

    fn abort(&mut self) {
        self.client.abort();
    }

    fn open(&mut self, _: &Claim) {
        self.client.open();
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.client.submit(id, request, data)
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let Self { server, port, client, .. } = self;
        for _ in 0..BATCHES_IN_A_POLL {
            let had_any = port.inbox.receive(&port.socket, &mut |datagram| {
                if datagram.route.peer.ip() == server.ip() {
                    client.receive(now, datagram.bytes, report);
                }
            });
            if !had_any {
                break;
            }
        }
        client.deliver(report);
        if !client.has_met_server()
            && client.silent_since().is_some_and(|since| now >= since + OUTAGE_NOTICE_DELAY)
            && !self.has_explained_silence
        {
            self.has_explained_silence = true;
            say(format_args!("{}: still trying, but {WHY_SILENT}", self.unit));
        }
    }

    fn transmit(&mut self, now: Instant) {
        let route = Route { local: self.source, ..Route::to(self.server) };
        while self.port.outbox.send(route, &mut |buffer| self.client.emit(now, buffer)) {}
        self.port.outbox.flush();
    }

    fn silent_since(&self) -> Option<Instant> {
        self.client.silent_since()
    }

    fn prepare_to_sleep(&mut self, now: Instant) -> Option<Instant> {
        self.client.deadline(now)
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.port.socket.as_fd())
    }
}
