//! Commands are reads and writes of reserved blocks, far beyond any unit's end.
//! docs/reference/pool-protocol.md lists them.

use crate::words::{Reader, Writer};
use nd_base::{Op, Request, SECTOR};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

const ARGUMENT_BITS: u32 = 45;
/// The most servers that a [`Description`] lists, and so the most gateways that a client knows of.
pub const MAX_GATEWAYS: usize = 8;
/// The bytes of a leg's record, as it is stored and sent.
pub const RECORD_SIZE: usize = 16 << 10;
/// The bytes of the reply to [`Command::Digest`].
pub const DIGESTS_SIZE: usize = 2 << 10;

/// What a client or a server can ask of a pool's server, beside reading and writing the unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Reads a [`Description`].
    Describe,
    /// Reads a leg's record.
    Inspect,
    /// Reads a leg's epoch, and keeps its current legs as they are for a second.
    Lease,
    /// Reads the digests of a window's chunks.
    Digest {
        /// The window's number, from 0.
        window: u64,
    },
    /// Flushes a leg, whoever has written it.
    Sync,
    /// Writes a term, which no later coordinator will use.
    Promise,
    /// Writes a leg's record.
    Store,
    /// Writes a [`crate::Take`].
    Take,
    /// Reads which server has a granule of a spanned unit.
    Route {
        /// The granule's number in the unit.
        granule: u64,
        /// Whether the last answer turned out to be wrong.
        is_stale: bool,
    },
    /// Reads a report on each of a server's legs.
    Ping {
        /// The asking server's own UDP port.
        port: u16,
        /// Whether the asking server wants a read lease on the legs that it shares.
        wants_leases: bool,
    },
    /// Reads which of its units are the asker's resource groups.
    Groups,
    /// Writes an operation on a resource group, and carries it out.
    GroupRequest,
    /// Reads the reply to the last [`Self::GroupRequest`].
    GroupReply,
    /// Has a leg write its record again, and reads the revision that this makes.
    Checkpoint,
    /// Writes the revisions that have been seen of the legs. A leg that lacks its own becomes a new one.
    CheckHistory,
}

impl Command {
    /// The most bytes that any command carries.
    pub const LONGEST: usize = 128 << 10;

    /// The block request that carries the command.
    pub fn request(self) -> Request {
        const SHORT: usize = SECTOR as usize;
        let (kind, argument, op, length) = match self {
            Self::Describe => (1, 0, Op::Read, SHORT),
            Self::Inspect => (2, 0, Op::Read, RECORD_SIZE),
            Self::Lease => (3, 0, Op::Read, SHORT),
            Self::Digest { window } => (4, window, Op::Read, DIGESTS_SIZE),
            Self::Sync => (5, 0, Op::Read, SHORT),
            Self::Promise => (6, 0, Op::Write, SHORT),
            Self::Store => (7, 0, Op::Write, RECORD_SIZE),
            Self::Take => (8, 0, Op::Write, SHORT),
            Self::Route { granule, is_stale } => {
                (9, granule << 1 | u64::from(is_stale), Op::Read, SHORT)
            }
            Self::Ping { port, wants_leases } => {
                (10, u64::from(port) << 1 | u64::from(wants_leases), Op::Read, SHORT)
            }
            Self::Groups => (11, 0, Op::Read, SHORT),
            Self::GroupRequest => (12, 0, Op::Write, Self::LONGEST),
            Self::GroupReply => (13, 0, Op::Read, Self::LONGEST),
            Self::Checkpoint => (14, 0, Op::Read, SHORT),
            Self::CheckHistory => (15, 0, Op::Write, SHORT),
        };
        Request::new(
            op,
            Request::COMMANDS + (kind << ARGUMENT_BITS | argument) * SECTOR,
            length as u32,
        )
    }

    /// The command that `request` carries, if it has a command's block, direction and length. A ping may be longer.
    pub fn parse(request: &Request) -> Option<Self> {
        let block = request.offset.checked_sub(Request::COMMANDS)? / SECTOR;
        let argument = block & ((1 << ARGUMENT_BITS) - 1);
        let number: u64 = argument >> 1;
        let flag: bool = argument & 1 != 0;
        let command = match block >> ARGUMENT_BITS {
            1 => Self::Describe,
            2 => Self::Inspect,
            3 => Self::Lease,
            4 => Self::Digest { window: argument },
            5 => Self::Sync,
            6 => Self::Promise,
            7 => Self::Store,
            8 => Self::Take,
            9 => Self::Route { granule: number, is_stale: flag },
            10 => Self::Ping { port: number as u16, wants_leases: flag },
            11 => Self::Groups,
            12 => Self::GroupRequest,
            13 => Self::GroupReply,
            14 => Self::Checkpoint,
            15 => Self::CheckHistory,
            _ => return None,
        };
        let usual = command.request();
        let is_long_ping = matches!(command, Self::Ping { .. }) && request.length > usual.length;
        let fits = request.length == usual.length || is_long_ping;
        (fits && (request.op, request.offset) == (usual.op, usual.offset)).then_some(command)
    }
}

/// The ways in which a unit can live on several servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    /// Each server has a whole copy.
    Mirror = 1,
    /// Each server is a gateway to the same bytes, on Ceph.
    #[serde(rename = "fronted")]
    Gateway = 2,
    /// The servers each have a part. The one that describes the unit is its map server.
    Span = 3,
    /// Not a client's unit, but space that a server offers for spanned units.
    Group = 4,
}

/// How a unit is spread over servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// What the servers are to each other.
    pub kind: Kind,
    /// Names the unit. It is the same on all of its servers.
    pub identity: u64,
    /// The size of a spanned unit in bytes, and otherwise 0.
    pub size: u64,
    /// The servers of a mirror's legs, or the gateways.
    pub servers: [Option<SocketAddr>; MAX_GATEWAYS],
}

impl Description {
    /// A description with no size. Servers beyond [`MAX_GATEWAYS`] are left out.
    pub fn new(kind: Kind, identity: u64, servers: impl IntoIterator<Item = SocketAddr>) -> Self {
        let mut servers = servers.into_iter().fuse();
        Self { kind, identity, size: 0, servers: std::array::from_fn(|_| servers.next()) }
    }

    /// The servers that it lists, in order.
    pub fn servers(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.servers.into_iter().flatten()
    }

    /// Writes the reply to [`Command::Describe`].
    pub fn emit(&self, bytes: &mut [u8]) {
        let mut fields = Writer::new(bytes);
        fields.word(self.kind as u64).word(self.identity).word(self.size);
        for server in self.servers {
            fields.address(server);
        }
    }

    /// Reads the reply to [`Command::Describe`]. None for a kind from a later release.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader::new(bytes);
        let code = fields.word();
        let kind = [Kind::Mirror, Kind::Gateway, Kind::Span, Kind::Group]
            .into_iter()
            .find(|kind| *kind as u64 == code)?;
        Some(Self {
            kind,
            identity: fields.word(),
            size: fields.word(),
            servers: std::array::from_fn(|_| fields.address()),
        })
    }
}

/// A number for a name, the same on every machine and in every release.
pub fn identity_of(name: &str) -> u64 {
    siphasher::sip::SipHasher13::new().hash(name.as_bytes())
}
