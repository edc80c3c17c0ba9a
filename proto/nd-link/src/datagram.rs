//! Extended nd on UDP or raw IP, as a [`Link`].

use crate::config::{Config, is_another_server};
use nd_base::{
    Access, Claim, Link, LinkEvent, Request, RequestId, ServerState, Transport, UnitName,
};
use nd_proto::extended::client::Client;
use nd_proto::extended::packet::{Body, CHANNEL_AT, MAX_PACKET, Packet};
use nd_sys::datagram::{Inbox, Outbox, Outlet, Route, Socket};
use nd_sys::random_u64;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

/// Where the server has other addresses, a session that is silent this long is given up for one of them.
const TRY_ANOTHER_ADDRESS: Duration = Duration::from_secs(2);

/// A link to one unit. It tries the server's addresses in turn, and ends its session when it is dropped.
pub struct NdLink {
    transport: Transport,
    unit: UnitName,
    access: Access,
    addresses: Vec<SocketAddr>,
    /// Which of them is in use.
    current: usize,
    /// The server has answered this attempt, so its packets stay on that address.
    is_welcomed: bool,
    /// The address of ours at which the server answered the last handshake.
    source: Option<IpAddr>,
    /// As it was when the client locked onto it.
    server: ServerState,
    socket: Socket,
    inbox: Inbox,
    outbox: Outbox,
    /// The protocol's state machine, for calls that [`Link`] lacks, such as listing units.
    pub client: Client,
}

impl NdLink {
    /// Takes all the memory that it will ever need.
    pub fn new(socket: Socket, config: Config) -> io::Result<Self> {
        let Config { transport, unit, access, mut addresses, state, key, buffer_size } = config;
        let mut client = Client::new(Instant::now(), random_u64(), buffer_size)?;
        if let Some(key) = key {
            client.require(key);
        }
        client.declare_can_wait_for_room();
        let is_ipv4 = addresses.first().is_some_and(SocketAddr::is_ipv4);
        addresses.retain(|address| address.is_ipv4() == is_ipv4);
        if transport == Transport::Ip {
            socket.keep_marked(CHANNEL_AT, client.channel())?;
            for address in &mut addresses {
                address.set_port(0);
            }
        }
        let inbox = Inbox::new(&socket, buffer_size / 2)?;
        let outbox = Outbox::new(&socket)?;
        Ok(Self {
            transport,
            unit,
            access,
            addresses,
            current: 0,
            is_welcomed: false,
            source: None,
            server: state,
            socket,
            inbox,
            outbox,
            client,
        })
    }

    /// This machine's address in the present session, and the server's.
    pub fn session_addresses(&self) -> Option<(IpAddr, IpAddr)> {
        Some((self.source?, self.addresses.get(self.current)?.ip()))
    }
}

/// Another server on the same machine also hears raw IP.
fn is_from_another_server(packet: &[u8], ours: &ServerState) -> bool {
    matches!(Packet::parse(packet), Ok(Packet { body: Body::Welcome { state, .. }, .. })
        if is_another_server(&state, ours))
}

impl Link for NdLink {
    fn transport(&self) -> Transport {
        self.transport
    }

    fn connect(&mut self, now: Instant) {
        self.is_welcomed = false;
        self.client.connect(now);
    }

    fn abort(&mut self) {
        self.client.abort();
        self.transmit(Instant::now());
    }

    fn open(&mut self, claim: &Claim) {
        self.client.open(self.unit, self.access, claim);
    }

    fn submit(&mut self, id: RequestId, request: Request, data: &[u8]) -> bool {
        self.client.submit(id, &request, data)
    }

    fn poll(&mut self, now: Instant, report: &mut dyn FnMut(LinkEvent<'_>)) {
        let Self { addresses, current, is_welcomed, server, socket, inbox, client, .. } = self;
        inbox.receive(socket, &mut |datagram| {
            if !client.is_connected() {
                let from = addresses.iter().position(|address| *address == datagram.route.peer);
                let Some(from) = from.filter(|_| !is_from_another_server(datagram.bytes, server))
                else {
                    return;
                };
                if !*is_welcomed {
                    *is_welcomed = true;
                    *current = from;
                }
                self.source = datagram.route.local;
                let max_payload = socket.max_payload(datagram.arrived_on, datagram.route.peer.ip());
                client.set_max_packet(max_payload.min(MAX_PACKET) as u16);
            }
            client.receive(now, datagram.bytes, report);
        });
        client.deliver(report);
        if addresses.len() > 1
            && client.silent_since().is_some_and(|since| now >= since + TRY_ANOTHER_ADDRESS)
        {
            client.abort();
            report(LinkEvent::Down { reason: &"the server did not answer" });
        }
    }

    fn has_room(&self, data: usize) -> bool {
        self.client.has_room(data)
    }

    fn is_idle(&self) -> bool {
        self.client.is_idle()
    }

    fn takes_commands(&self) -> bool {
        self.client.takes_commands()
    }

    fn transmit(&mut self, now: Instant) {
        while let Some(&address) = self.addresses.get(self.current)
            && self.outbox.send(Route::to(address), &mut |buffer| self.client.emit(now, buffer))
        {
            if !self.is_welcomed {
                self.current = (self.current + 1) % self.addresses.len();
            }
        }
        self.outbox.flush();
    }

    fn silent_since(&self) -> Option<Instant> {
        self.client.silent_since()
    }

    fn prepare_to_sleep(&mut self, _: Instant) -> Option<Instant> {
        self.client.deadline()
    }

    fn fd(&self) -> Option<BorrowedFd<'_>> {
        Some(self.socket.as_fd())
    }
}

impl Drop for NdLink {
    fn drop(&mut self) {
        self.abort();
    }
}
