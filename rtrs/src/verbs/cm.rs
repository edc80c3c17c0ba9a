//! The connection manager: from IP addresses to adapters and connections.

use super::library::{Api, api};
use super::{Adapter, Handle, abi::*, check, set_nonblocking};
use crate::Error;
use nix::errno::Errno;
use nix::sys::socket::{SockaddrLike, SockaddrStorage};
use std::ffi::c_int;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};
use std::ptr::{null, null_mut};
use std::sync::Arc;

const RESOLVE_TIMEOUT_MS: c_int = 2000;
const BACKLOG: c_int = 1024;

/// What the other end sent with its request, acceptance or rejection, and perhaps padding.
pub struct PrivateData {
    bytes: [u8; 255],
    length: u8,
    /// In a request: how many of our RDMA READs the peer can take at once.
    pub reads_allowed: u8,
}

impl PrivateData {
    /// The bytes that the peer sent. The transport may have padded them with zeros.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}

/// An event of the connection manager.
pub enum CmEvent {
    /// [`CmId::resolve`] has found an adapter. Call [`CmId::resolve_route`].
    AddressResolved,
    /// The id is ready for a queue pair and [`CmId::connect`].
    RouteResolved,
    /// A peer asks to connect. Accept or reject on the new id.
    Request(CmId, PrivateData),
    /// The connection is up.
    Established(PrivateData),
    /// The peer, or its connection manager, has refused the connection.
    Rejected(PrivateData),
    /// The connection or the attempt has ended, or the listener's adapter has gone.
    Ended(Error),
}

struct Channel {
    api: &'static Api,
    raw: Handle<rdma_event_channel>,
}

impl Drop for Channel {
    fn drop(&mut self) {
        // SAFETY: each id holds its channel, so none is left.
        unsafe { (self.api.rdma_destroy_event_channel)(self.raw.get()) }
    }
}

/// Where the events of some ids arrive. Only one thread may take them.
#[derive(Clone)]
pub struct EventChannel(Arc<Channel>);

impl EventChannel {
    /// Opens a non-blocking channel. It fails, saying what is missing, where the machine has no RDMA.
    pub fn new() -> Result<Self, Error> {
        let api = api()?;
        // SAFETY: it takes no arguments.
        let raw = unsafe { (api.rdma_create_event_channel)() };
        let raw = Handle::new("rdma_create_event_channel", raw).map_err(|error| match error {
            Error::Call { errno: Errno::EACCES | Errno::EPERM, .. } => Error::NoAccess,
            Error::Call { errno: Errno::EMFILE | Errno::ENFILE | Errno::ENOMEM, .. } => error,
            _ => Error::NoAdapter,
        })?;
        let channel = Self(Arc::new(Channel { api, raw }));
        set_nonblocking(channel.as_fd())?;
        Ok(channel)
    }

    /// As [`Self::try_next_event`], with None for an error.
    #[deprecated = "it hides errors, after which the descriptor stays readable: use `try_next_event`"]
    pub fn next_event(&self) -> Option<(usize, CmEvent)> {
        self.try_next_event().ok().flatten()
    }

    /// The next event, with the token of the id that it concerns. None if none is waiting.
    pub fn try_next_event(&self) -> Result<Option<(usize, CmEvent)>, Error> {
        let api = self.0.api;
        loop {
            let mut raw = null_mut();
            // SAFETY: the channel is live. An event, its id and its private data stay valid until the
            // acknowledgement, and all that we keep is copied before it.
            let (event, token, data) = unsafe {
                if (api.rdma_get_cm_event)(self.0.raw.get(), &mut raw) != 0 {
                    match Errno::last() {
                        Errno::EAGAIN => return Ok(None),
                        Errno::EINTR => continue,
                        Errno::EACCES => return Err(Error::CredentialsChanged),
                        errno => return Err(Error::Call { call: "rdma_get_cm_event", errno }),
                    }
                }
                let event = *raw;
                let mut data = PrivateData {
                    bytes: [0; 255],
                    length: 0,
                    reads_allowed: event.conn.initiator_depth,
                };
                if !event.conn.private_data.is_null() {
                    data.length = event.conn.private_data_len;
                    event.conn.private_data.copy_to(data.bytes.as_mut_ptr(), data.length.into());
                }
                let token = (*event.id).context;
                (api.rdma_ack_cm_event)(raw);
                (event, token, data)
            };
            let event = match event.event {
                RDMA_CM_EVENT_ADDR_RESOLVED => CmEvent::AddressResolved,
                RDMA_CM_EVENT_ROUTE_RESOLVED => CmEvent::RouteResolved,
                RDMA_CM_EVENT_CONNECT_REQUEST => {
                    let raw = Handle::new("rdma_get_cm_event", event.id)?;
                    CmEvent::Request(CmId { raw, channel: self.clone() }, data)
                }
                RDMA_CM_EVENT_ESTABLISHED => CmEvent::Established(data),
                RDMA_CM_EVENT_REJECTED => CmEvent::Rejected(data),
                RDMA_CM_EVENT_ADDR_ERROR | RDMA_CM_EVENT_ROUTE_ERROR => {
                    CmEvent::Ended(Error::NoRoute)
                }
                RDMA_CM_EVENT_DISCONNECTED => CmEvent::Ended(Error::Disconnected),
                RDMA_CM_EVENT_DEVICE_REMOVAL | RDMA_CM_EVENT_ADDR_CHANGE => {
                    CmEvent::Ended(Error::AdapterGone)
                }
                RDMA_CM_EVENT_TIMEWAIT_EXIT => continue,
                _ => CmEvent::Ended(Error::Unreachable),
            };
            return Ok(Some((token, event)));
        }
    }
}

impl AsFd for EventChannel {
    fn as_fd(&self) -> BorrowedFd<'_> {
        // SAFETY: the channel and its descriptor live as long as `self`.
        unsafe { BorrowedFd::borrow_raw((*self.0.raw.get()).fd) }
    }
}

/// RDMA's counterpart of a socket.
pub struct CmId {
    pub(super) raw: Handle<rdma_cm_id>,
    channel: EventChannel,
}

impl CmId {
    fn new(channel: &EventChannel, token: usize) -> Result<Self, Error> {
        let Channel { api, raw: events } = &*channel.0;
        let mut raw = null_mut();
        // SAFETY: the channel is live, and the library only hands the token back.
        let status = unsafe { (api.rdma_create_id)(events.get(), &mut raw, token, RDMA_PS_TCP) };
        check("rdma_create_id", status)?;
        Ok(Self { raw: Handle::new("rdma_create_id", raw)?, channel: channel.clone() })
    }

    pub(super) fn api(&self) -> &'static Api {
        self.channel.0.api
    }

    /// Listens on `address`, where the IPv6 wildcard takes IPv4 as well. Requests arrive on `channel`.
    pub fn listen(channel: &EventChannel, address: SocketAddr) -> Result<Self, Error> {
        let id = Self::new(channel, 0)?;
        let api = id.api();
        let raw = id.raw.get();
        let local = SockaddrStorage::from(address);
        // SAFETY: the id is live, and the option and the address outlast the calls.
        let result = unsafe {
            if address.is_ipv6() {
                let size = size_of::<c_int>();
                (api.rdma_set_option)(raw, RDMA_OPTION_ID, RDMA_OPTION_ID_AFONLY, &0, size);
            }
            check("rdma_bind_addr", (api.rdma_bind_addr)(raw, local.as_ptr()))
                .and_then(|()| check("rdma_listen", (api.rdma_listen)(raw, BACKLOG)))
        };
        let mut any_port = address;
        any_port.set_port(0);
        match result {
            Ok(()) => Ok(id),
            Err(Error::Call { errno: Errno::EADDRINUSE, .. }) => Err(Error::AddressInUse(address)),
            // A busy port is often "not available" too, so see whether the address works with another.
            Err(Error::Call { errno: Errno::EADDRNOTAVAIL, .. })
                if address.port() != 0 && Self::listen(channel, any_port).is_ok() =>
            {
                Err(Error::AddressInUse(address))
            }
            Err(Error::Call { errno: Errno::EADDRNOTAVAIL | Errno::ENODEV, .. }) => {
                Err(Error::NotLocal(address))
            }
            Err(error) => Err(error),
        }
    }

    /// Starts looking for the adapter that leads to `peer`.
    pub fn resolve(
        channel: &EventChannel,
        token: usize,
        source: Option<IpAddr>,
        peer: SocketAddr,
    ) -> Result<Self, Error> {
        let id = Self::new(channel, token)?;
        let source = source.map(|ip| {
            // A link-local source shares the peer's scope.
            let mut source = peer;
            source.set_ip(ip);
            source.set_port(0);
            SockaddrStorage::from(source)
        });
        let from = source.as_ref().map_or(null(), |source| source.as_ptr());
        let to = SockaddrStorage::from(peer);
        // SAFETY: the id is live, and both addresses outlast the call.
        let status = unsafe {
            (id.api().rdma_resolve_addr)(id.raw.get(), from, to.as_ptr(), RESOLVE_TIMEOUT_MS)
        };
        if status == 0 { Ok(id) } else { Err(Error::NoRoute) }
    }

    /// Starts looking for the route, after [`CmEvent::AddressResolved`].
    pub fn resolve_route(&self) -> Result<(), Error> {
        // SAFETY: the id is live.
        let status = unsafe { (self.api().rdma_resolve_route)(self.raw.get(), RESOLVE_TIMEOUT_MS) };
        check("rdma_resolve_route", status)
    }

    /// Sends later events to `channel`, under `token`. Call it on the thread that takes the present channel's.
    pub fn migrate(&mut self, channel: &EventChannel, token: usize) -> Result<(), Error> {
        // SAFETY: both are live, and no other thread sees the id until it has moved.
        check("rdma_migrate_id", unsafe {
            (*self.raw.get()).context = token;
            (self.api().rdma_migrate_id)(self.raw.get(), channel.0.raw.get())
        })?;
        self.channel = channel.clone();
        Ok(())
    }

    /// The local port that it is bound to.
    pub fn port(&self) -> u16 {
        // SAFETY: the id is live.
        u16::from_be(unsafe { (self.api().rdma_get_src_port)(self.raw.get()) })
    }

    /// The token that its events carry.
    pub fn token(&self) -> usize {
        // SAFETY: the id is live.
        unsafe { (*self.raw.get()).context }
    }

    /// The adapter that it is bound to. It fails before the address has been resolved.
    pub fn adapter(&self) -> Result<Adapter, Error> {
        // SAFETY: the id is live.
        let context = unsafe { (*self.raw.get()).verbs };
        if context.is_null() { Err(Error::NoRoute) } else { Adapter::of(self.api(), context) }
    }

    /// The local address, then the peer's.
    pub fn addresses(&self) -> Option<(IpAddr, IpAddr)> {
        let ip = |raw: &libc::sockaddr_storage| {
            // SAFETY: `raw` has room for an address of any family.
            let address =
                unsafe { SockaddrStorage::from_raw(std::ptr::from_ref(raw).cast(), None) }?;
            let v4 = address.as_sockaddr_in().map(|address| IpAddr::V4(address.ip()));
            v4.or_else(|| address.as_sockaddr_in6().map(|address| address.ip().to_canonical()))
        };
        // SAFETY: the id is live.
        let id = unsafe { *self.raw.get() };
        ip(&id.source).zip(ip(&id.destination))
    }

    /// Asks the peer to connect, with `data` as private data. The id must have a queue pair.
    pub fn connect(&self, data: &[u8]) -> Result<(), Error> {
        // SAFETY: the id is live, and `data` outlasts the call.
        check("rdma_connect", unsafe {
            (self.api().rdma_connect)(self.raw.get(), &parameters(data))
        })
    }

    /// Accepts a request, with `data` as private data. The id must have a queue pair.
    pub fn accept(&self, data: &[u8]) -> Result<(), Error> {
        self.accept_with_reads(data, 0)
    }

    /// As [`Self::accept`]. This end may then have `reads` RDMA READs under way.
    pub fn accept_with_reads(&self, data: &[u8], reads: u8) -> Result<(), Error> {
        let terms = rdma_conn_param { initiator_depth: reads, ..parameters(data) };
        // SAFETY: as in `connect`.
        check("rdma_accept", unsafe { (self.api().rdma_accept)(self.raw.get(), &terms) })
    }

    /// Refuses a request, with `data` as private data. Should that fail, dropping the id rejects too, without the data.
    pub fn reject(&self, data: &[u8]) {
        // SAFETY: as in `connect`.
        unsafe { (self.api().rdma_reject)(self.raw.get(), data.as_ptr(), data.len() as u8) };
    }
}

fn parameters(data: &[u8]) -> rdma_conn_param {
    rdma_conn_param {
        private_data: data.as_ptr(),
        private_data_len: data.len() as u8,
        retry_count: 7,
        // 7 is "for ever".
        rnr_retry_count: 7,
        ..Default::default()
    }
}

impl Drop for CmId {
    fn drop(&mut self) {
        // SAFETY: its queue pair, which owns it, is gone, and its events have been acknowledged.
        unsafe { (self.api().rdma_destroy_id)(self.raw.get()) };
    }
}
