//! Why RDMA could not start, or a path ended. An error is a plain value, so reporting one allocates nothing.

use nix::errno::Errno;
use std::{
    io,
    net::{IpAddr, SocketAddr},
};

/// What the log calls RTRS.
pub(crate) const SERVICE: &str = "RDMA";

/// Why RDMA could not start, or why a path or session ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// This library of rdma-core is missing, or lacks a function.
    #[error(
        "{0} cannot be loaded: install rdma-core (on Debian, librdmacm1 and ibverbs-providers)"
    )]
    NoLibrary(&'static str),
    /// The libraries find no adapter.
    #[error(
        "this machine has no RDMA adapter: if `rdma link` lists one, load rdma_ucm and install ibverbs-providers"
    )]
    NoAdapter,
    /// The connection manager's device may not be opened.
    #[error("this user may not open /dev/infiniband/rdma_cm: grant it access, or run as root")]
    NoAccess,
    /// The process no longer has the credentials with which it opened its RDMA descriptors.
    #[error(
        "Linux refuses an RDMA descriptor, as it does once a process has changed its user or capabilities: restart the program as the user that it is to run as"
    )]
    CredentialsChanged,
    /// Memory could not be pinned.
    #[error(
        "cannot pin {bytes} bytes for RDMA, as RLIMIT_MEMLOCK is {limit} bytes in all: raise it with `ulimit -l`, or LimitMEMLOCK=infinity in the service"
    )]
    Memlock {
        /// How much was asked for.
        bytes: usize,
        /// The process's limit, in bytes.
        limit: u64,
    },
    /// Something else listens at this address and port.
    #[error(
        "RDMA address {0} is in use: stop the server that has it (the rnbd_server module?), or choose another port"
    )]
    AddressInUse(SocketAddr),
    /// No adapter has the address that was to be listened on.
    #[error("no RDMA adapter here has the address {}: choose one that does", .0.ip())]
    NotLocal(SocketAddr),
    /// The server's address could not be resolved to an adapter and a route.
    #[error(
        "no RDMA adapter here has a route to the server: check `rdma link` and `ip route`, or use another transport"
    )]
    NoRoute,
    /// The connection was rejected by something that is not an RTRS server.
    #[error(
        "nothing listens for RDMA at the server's address and port: check both, and that the server offers RDMA"
    )]
    NoListener,
    /// An RTRS server rejected the connection with this code.
    #[error("the server refused the RDMA connection: {}", .0.desc())]
    Refused(Errno),
    /// A step of connecting failed or took too long.
    #[error(
        "the RDMA connection was not completed in time: check that the server is up, and that the network carries RDMA"
    )]
    Unreachable,
    /// The peer closed the connection.
    #[error("the other end closed the RDMA connection")]
    Disconnected,
    /// A heartbeat or a transfer went unanswered.
    #[error("the other end stopped answering over RDMA")]
    Silent,
    /// The connection's adapter or address has gone.
    #[error("the RDMA adapter was removed, or its address changed")]
    AdapterGone,
    /// A new session would pass a limit of [`crate::ServerConfig`].
    #[error("it asks for more RDMA sessions than are allowed")]
    TooManySessions,
    /// A client connected to this local address, which the application does not serve at.
    #[error("it connects to {0}, which is not served")]
    NotServed(IpAddr),
    /// A path tried to join an unknown session, and was not allowed to create one.
    #[error("it adds a path to a session that this server does not have")]
    NoSession,
    /// The same client has made a newer path or session.
    #[error("the client has connected again")]
    Replaced,
    /// A work request completed with this `ibv_wc_status`.
    #[error("an RDMA transfer failed with completion status {0}")]
    Transfer(u32),
    /// The peer sent something that RTRS does not allow.
    #[error("the other end broke the RTRS protocol: {0}")]
    Protocol(&'static str),
    /// The caller's configuration or request cannot work.
    #[error("{0}")]
    Invalid(&'static str),
    /// A system or library call failed.
    #[error("{call} failed: {}", .errno.desc())]
    Call {
        /// The function's name.
        call: &'static str,
        /// Its error.
        errno: Errno,
    },
}

impl Error {
    /// Whether this machine cannot offer RDMA at all, as opposed to one use of it having failed.
    pub const fn is_unavailable(&self) -> bool {
        matches!(self, Self::NoLibrary(_) | Self::NoAdapter | Self::NoAccess)
    }

    pub(crate) fn last(call: &'static str) -> Self {
        Self::Call { call, errno: Errno::last() }
    }

    pub(crate) fn io(call: &'static str) -> impl Fn(io::Error) -> Self {
        move |error| Self::Call {
            call,
            errno: error.raw_os_error().map_or(Errno::ENOMEM, Errno::from_raw),
        }
    }
}
