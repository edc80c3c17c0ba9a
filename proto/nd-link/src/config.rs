//! What every kind of link is told when it is made.

use nd_base::{Access, ServerState, Transport, UnitName};
use nd_proto::extended::Key;
use std::net::SocketAddr;

/// What a link is for, and where it leads.
pub struct Config {
    /// TCP, UDP or raw IP.
    pub transport: Transport,
    /// The unit that [`Link::open`](nd_base::Link::open) asks for.
    pub unit: UnitName,
    /// The access that [`Link::open`](nd_base::Link::open) asks for.
    pub access: Access,
    /// The addresses of one server. Only those of the first one's family are used, which is the socket's family.
    pub addresses: Vec<SocketAddr>,
    /// What the server said of itself when it was found. It tells that server from others on the same machine.
    pub state: ServerState,
    /// With a key, the link accepts only a server that proves it, and encrypts the session.
    pub key: Option<Key>,
    /// Bytes that may be under way in each direction.
    pub buffer_size: usize,
}

/// Whether `heard` is from another server than `ours`, which keeps its port even if its state folder is lost.
pub(crate) fn is_another_server(heard: &ServerState, ours: &ServerState) -> bool {
    heard.server_id != ours.server_id && heard.udp_port != ours.udp_port
}
