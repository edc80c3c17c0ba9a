//! This server as a client of the others, on UDP.

use crate::Listen;
use nd_base::{Access, Claim, Holder, Link, Role, ServerState, Transport, UnitName};
use nd_link::NdLink;
use nd_proto::extended::Key;
use nd_sys::datagram::{Sharing, Socket};
use nd_sys::lock;
use pool::{Context, Dialer, MAX_LEGS, RpcClient};
use std::collections::HashMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, UdpSocket};
use std::{io, sync::Mutex, time::Instant};

/// The most bytes that are under way in each direction of a session.
const WINDOW: usize = 512 << 10;

/// Whether this machine has `address`.
pub fn is_own(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

/// Makes this server's connections to the others.
pub struct PeerClient {
    /// Where this server has UDP.
    pub udp: Option<SocketAddr>,
    /// The keys by address. A connection proves the key of its own source address.
    keys: Mutex<HashMap<IpAddr, Key>>,
    holder: Holder,
    started: Instant,
}

struct Dial {
    source: IpAddr,
    unit: UnitName,
    access: Access,
    key: Option<Key>,
}

impl Dialer for Dial {
    fn dial(
        &mut self,
        server: SocketAddr,
        transport: Transport,
        _: Option<ServerState>,
    ) -> Option<Box<dyn Link>> {
        let Self { source, unit, access, key } = *self;
        if transport != Transport::Udp {
            return None;
        }
        let socket = Socket::udp((source, 0).into(), Sharing::Alone).ok()?;
        let state = ServerState { udp_port: server.port(), ..ServerState::default() };
        let config = nd_link::Config {
            transport,
            unit,
            access,
            addresses: vec![server],
            state,
            key,
            buffer_size: WINDOW,
        };
        Some(Box::new(NdLink::new(socket, config).ok()?))
    }
}

impl PeerClient {
    pub fn new(udp: Option<Listen>) -> Self {
        let udp = match udp {
            Some(Listen::Off) => None,
            Some(Listen::At(address)) => Some(address),
            Some(Listen::On) | None => Some((Ipv6Addr::UNSPECIFIED, nd_proto::UDP_PORT).into()),
        };
        Self {
            udp,
            keys: Mutex::default(),
            holder: Holder { boot: nd_sys::random_u64(), scope: 0 },
            started: Instant::now(),
        }
    }

    pub fn set_keys(&self, keys: HashMap<IpAddr, Key>) {
        *lock(&self.keys) = keys;
    }

    /// The one of `servers` that is this server. None unless there is exactly one.
    pub fn own_address_among(&self, servers: &[Option<SocketAddr>]) -> Option<SocketAddr> {
        let udp = self.udp?;
        let is_me = |server: &SocketAddr| {
            let is_on_any_address = || udp.ip().is_unspecified() && is_own(server.ip());
            server.port() == udp.port() && (server.ip() == udp.ip() || is_on_any_address())
        };
        let mut mine = servers.iter().copied().flatten().filter(is_me);
        mine.next().filter(|_| mine.next().is_none())
    }

    /// The address that `server` knows this one by.
    pub fn source_towards(&self, server: SocketAddr) -> io::Result<IpAddr> {
        let any: IpAddr = if server.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let bound =
            self.udp.map(|udp| udp.ip()).filter(|address| address.is_ipv4() == server.is_ipv4());
        let socket = UdpSocket::bind((bound.unwrap_or(any), 0))?;
        socket.connect(server)?;
        Ok(socket.local_addr()?.ip())
    }

    pub fn context(&self, source: IpAddr, unit: UnitName, access: Access) -> io::Result<Context> {
        let dial = Dial { source, unit, access, key: lock(&self.keys).get(&source).copied() };
        Context::new(Instant::now(), Box::new(dial), unit, |_| {})
    }

    pub fn claim(&self, role: Role) -> Claim {
        Claim {
            holder: self.holder,
            attempt: self.started.elapsed().as_nanos() as u64,
            lineage: 0,
            resume: false,
            stamp: None,
            role,
        }
    }

    /// A client for commands to `unit` on each of `servers`.
    pub fn rpc(
        &self,
        source: IpAddr,
        unit: UnitName,
        access: Access,
        role: Role,
        servers: [Option<SocketAddr>; MAX_LEGS],
    ) -> io::Result<RpcClient> {
        Ok(RpcClient::new(self.context(source, unit, access)?, self.claim(role), servers))
    }
}
