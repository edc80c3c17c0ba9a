//! Why RDMA could not start, or a path ended. An error is a plain value, so reporting one allocates nothing.

use nix::errno::Errno;
use std::{
    io,
    net::{IpAddr, SocketAddr},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(
        "{0} cannot be loaded: install rdma-core (on Debian, librdmacm1 and ibverbs-providers)"
    )]
    NoLibrary(&'static str),
    #[error(
        "this machine has no RDMA adapter: if `rdma link` lists one, load rdma_ucm and install ibverbs-providers"
    )]
    NoAdapter,
    #[error("this user may not open /dev/infiniband/rdma_cm: grant it access, or run as root")]
    NoAccess,
    #[error(
        "Linux refuses an RDMA descriptor, as it does once a process has changed its user or capabilities"
    )]
    CredentialsChanged,
    #[error(
        "cannot pin {bytes} bytes for RDMA, as RLIMIT_MEMLOCK is {limit} bytes in all: raise it with `ulimit -l`, or LimitMEMLOCK=infinity in the service"
    )]
    Memlock { bytes: usize, limit: u64 },
    #[error(
        "RDMA address {0} is in use: stop the server that has it (the rnbd_server module?), or choose another port"
    )]
    AddressInUse(SocketAddr),
    #[error("no RDMA adapter here has the address {}: choose one that does", .0.ip())]
    NotLocal(SocketAddr),
    #[error("no RDMA adapter here has a route to the server")]
    NoRoute,
    #[error("nothing listens for RDMA at the server's address and port")]
    NoListener,
    #[error("the server refused the RDMA connection: {}", .0.desc())]
    Refused(Errno),
    #[error("the RDMA connection was not completed in time")]
    Unreachable,
    #[error("the other end closed the RDMA connection")]
    Disconnected,
    #[error("the other end stopped answering over RDMA")]
    Silent,
    #[error("the RDMA adapter was removed, or its address changed")]
    AdapterGone,
    #[error("it asks for more RDMA sessions than are allowed")]
    TooManySessions,
    #[error("it connects to {0}, which is not served")]
    NotServed(IpAddr),
    #[error("it adds a path to a session that this server does not have")]
    NoSession,
    #[error("the client has connected again")]
    Replaced,
    #[error("an RDMA transfer failed with completion status {0}")]
    Transfer(u32),
    #[error("the other end broke the RTRS protocol: {0}")]
    Protocol(&'static str),
    #[error("{0}")]
    Invalid(&'static str),
    #[error("{call} failed: {}", .errno.desc())]
    Call { call: &'static str, errno: Errno },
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
