//! What a client sends when it opens a unit, and the state that a server reports.

use serde::{Deserialize, Serialize};
use std::net::IpAddr;

/// How a client asks to open a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Access {
    /// Granted to any number of readers.
    ReadOnly,
    /// Granted while the unit has no other writer.
    ReadWrite,
    /// Granted while the unit has fewer than two writers.
    Migration,
}

impl Access {
    /// Whether this mode may change the unit.
    pub const fn writes(self) -> bool {
        !matches!(self, Self::ReadOnly)
    }
}

/// The table's version, with an epoch so that going back to an old version number does not readmit old clients.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableVersion {
    /// The number on the table's `version` line.
    pub version: u32,
    /// The epoch, which counts the changes of `version`.
    pub era: u32,
}

impl TableVersion {
    /// Whether a client that started under `self` may go on under `current`.
    pub const fn holds_under(self, current: Self) -> bool {
        self.version == current.version && self.era >= current.era
    }
}

/// Identifies the machine and boot that opens a unit. The client lets one program of a holder write a unit at a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Holder {
    /// Changes at each boot of the machine.
    pub boot: u64,
    /// Tells apart network namespaces of one boot that reach the server from one address.
    pub scope: u64,
}

/// What an open addresses, where a unit may live on several servers.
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
    /// No unit: the channel on which this server answers another server's calls.
    PeerRpc,
}

impl Role {
    /// An earlier name of [`Self::PeerRpc`].
    #[allow(non_upper_case_globals)]
    #[doc(hidden)]
    pub const Desk: Self = Self::PeerRpc;

    /// The wire form: a kind, and an id or 0.
    pub const fn to_numbers(self) -> [u64; 2] {
        match self {
            Self::Plain => [0, 0],
            Self::Pooled => [1, 0],
            Self::Part(id) => [2, id],
            Self::Peer(identity) => [3, identity],
            Self::PeerRpc => [4, 0],
        }
    }

    /// The inverse of [`Self::to_numbers`]. None for an unknown kind.
    pub fn from_numbers([kind, id]: [u64; 2]) -> Option<Self> {
        [Self::Plain, Self::Pooled, Self::Part(id), Self::Peer(id), Self::PeerRpc]
            .get(usize::try_from(kind).ok()?)
            .copied()
    }
}

/// What nd-client sends with each open, so that the server can tell a reconnect from a reboot and from another writer.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Claim {
    /// The machine and boot that asks.
    pub holder: Holder,
    /// Rises with every open by this holder. A higher one fences the lower; a lower one is refused.
    pub attempt: u64,
    /// The open id. It is drawn at a disk's first open and repeated at each reconnect, which then gets the same
    /// generation or clone.
    pub lineage: u64,
    /// The unit was open before and the client remembers its contents, so nobody else may have written it since.
    pub resume: bool,
    /// The table version that the client started under, once it knows one.
    pub stamp: Option<TableVersion>,
    /// Whether it opens a whole unit, or one server's part of one.
    pub role: Role,
}

/// What a server tells each client when it connects, and again whenever it changes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct ServerState {
    /// The same on all of a server's addresses, and across its restarts.
    pub server_id: u64,
    /// The version of the table that is in force.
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
