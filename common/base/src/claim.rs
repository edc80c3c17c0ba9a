//! What a client says of itself when it opens a unit, and what a server says of itself.

use serde::{Deserialize, Serialize};
use std::net::IpAddr;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    ReadOnly,
    /// Granted while the unit has no other writer.
    ReadWrite,
    /// Granted while the unit has fewer than two writers.
    Migration,
}

impl Access {
    pub const fn writes(self) -> bool {
        !matches!(self, Self::ReadOnly)
    }
}

/// The table's version, with a count of its changes so that going back to an old number revives nobody.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableVersion {
    pub version: u32,
    pub era: u32,
}

impl TableVersion {
    /// Whether a client that started under `self` may go on under `current`.
    pub const fn holds_under(self, current: Self) -> bool {
        self.version == current.version && self.era >= current.era
    }
}

/// Who is asking. The client lets one program of a holder write a unit at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Holder {
    /// Changes at each boot of the machine.
    pub boot: u64,
    /// Tells apart network namespaces of one boot that reach the server from one address.
    pub scope: u64,
}

/// Which side of a unit that lives on several servers is to be opened.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Role {
    /// A unit that one server has whole.
    #[default]
    Plain,
    /// The machine's own unit, for a client that will follow it to its other servers.
    Pooled,
    /// This server's extents of the spanned unit with this id.
    Part(u64),
    /// The leg of the unit with this identity, for another of its servers.
    Peer(u64),
    /// No unit, but this server's answers to another server's questions.
    PeerRpc,
}

impl Role {
    /// An earlier name of [`Self::PeerRpc`].
    #[allow(non_upper_case_globals)]
    #[doc(hidden)]
    pub const Desk: Self = Self::PeerRpc;

    pub const fn to_numbers(self) -> [u64; 2] {
        match self {
            Self::Plain => [0, 0],
            Self::Pooled => [1, 0],
            Self::Part(id) => [2, id],
            Self::Peer(identity) => [3, identity],
            Self::PeerRpc => [4, 0],
        }
    }

    pub fn from_numbers([kind, id]: [u64; 2]) -> Option<Self> {
        [Self::Plain, Self::Pooled, Self::Part(id), Self::Peer(id), Self::PeerRpc]
            .get(usize::try_from(kind).ok()?)
            .copied()
    }
}

/// What nd-client sends with each open, so that the server can tell a reconnect from a reboot and from a rival.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    pub holder: Holder,
    /// Rises with every open by this holder. A higher one fences the lower; a lower one is refused.
    pub attempt: u64,
    /// Drawn at a disk's first open, and repeated at each reconnect, which then gets the same generation or clone.
    pub lineage: u64,
    /// The unit was open before and the client remembers its contents, so nobody else may have written it since.
    pub resume: bool,
    /// The stamp that the client started under, once it knows one.
    pub stamp: Option<TableVersion>,
    pub role: Role,
}

/// What a server tells each client when they meet, and again whenever it changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerState {
    /// The same on all of a server's addresses, and across its restarts.
    pub server_id: u64,
    pub stamp: TableVersion,
    /// Changes at each public flush.
    pub public_flushes: u64,
    /// False after `soff`.
    pub serving: bool,
    /// 0 where UDP is not offered.
    pub udp_port: u16,
    /// 0 where RDMA is not offered.
    pub rdma_port: u16,
    /// None where RDMA is offered on every address.
    pub rdma_address: Option<IpAddr>,
}
