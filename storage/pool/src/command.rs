//! Commands are reads and writes of reserved blocks, far beyond any unit's end. docs/reference/pool-protocol.md lists them.

use crate::mirror::{DIGESTS_SIZE, RECORD_SIZE};
use crate::words::{Reader, Writer};
use nd_base::{Op, Request, SECTOR};
use serde::{Deserialize, Serialize};
use std::net::SocketAddr;

const ARGUMENT_BITS: u32 = 45;
pub const MAX_FRONTS: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    /// Reads a [`Description`].
    Describe,
    /// Reads a leg's record.
    Inspect,
    /// Reads a leg's epoch, and keeps its current legs as they are for a second.
    Lease,
    /// Reads the digests of a window's chunks.
    Digest { window: u64 },
    /// Flushes a leg, whoever has written it.
    Sync,
    /// Writes a term, which no later coordinator will use.
    Promise,
    /// Writes a leg's record.
    Store,
    /// Writes a [`crate::Take`].
    Take,
    /// Reads where a granule of a spanned unit is. `is_stale` says that the last answer was wrong.
    Route { granule: u64, is_stale: bool },
    /// Reads a report on each of a server's legs. `port` is the asking server's own.
    Ping { port: u16, wants_leases: bool },
    /// Reads which of its units are the asker's resource groups.
    Groups,
    /// Writes an operation on a resource group, and carries it out.
    Ask,
    /// Reads its reply.
    Answer,
    /// Has a leg write its record again, and reads the revision that this makes.
    Checkpoint,
    /// Writes the revisions that have been seen of the legs. A leg that lacks its own becomes a new one.
    Remind,
}

impl Command {
    /// The most that any carries.
    pub const LONGEST: usize = 128 << 10;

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
            Self::Ask => (12, 0, Op::Write, Self::LONGEST),
            Self::Answer => (13, 0, Op::Read, Self::LONGEST),
            Self::Checkpoint => (14, 0, Op::Read, SHORT),
            Self::Remind => (15, 0, Op::Write, SHORT),
        };
        Request::new(
            op,
            Request::COMMANDS + (kind << ARGUMENT_BITS | argument) * SECTOR,
            length as u32,
        )
    }

    /// None unless it has a command's block, direction and length. A ping may be longer.
    pub fn parse(request: &Request) -> Option<Self> {
        let block = request.offset.checked_sub(Request::COMMANDS)? / SECTOR;
        let argument = block & ((1 << ARGUMENT_BITS) - 1);
        let (number, flag) = (argument >> 1, argument & 1 != 0);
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
            12 => Self::Ask,
            13 => Self::Answer,
            14 => Self::Checkpoint,
            15 => Self::Remind,
            _ => return None,
        };
        let usual = command.request();
        let fits = request.length == usual.length
            || matches!(command, Self::Ping { .. }) && request.length > usual.length;
        (fits && (request.op, request.offset) == (usual.op, usual.offset)).then_some(command)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Mirror = 1,
    /// Any of its servers leads to the same bytes.
    Fronted = 2,
    /// The server that describes it holds its map.
    Span = 3,
    Group = 4,
}

/// How a unit is spread over servers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    pub kind: Kind,
    /// The same on all of them.
    pub identity: u64,
    /// Bytes, of a spanned unit.
    pub size: u64,
    pub servers: [Option<SocketAddr>; MAX_FRONTS],
}

impl Description {
    pub fn new(kind: Kind, identity: u64, servers: impl IntoIterator<Item = SocketAddr>) -> Self {
        let mut servers = servers.into_iter().fuse();
        Self { kind, identity, size: 0, servers: std::array::from_fn(|_| servers.next()) }
    }

    pub fn servers(&self) -> impl Iterator<Item = SocketAddr> + use<> {
        self.servers.into_iter().flatten()
    }

    pub fn emit(&self, bytes: &mut [u8]) {
        let mut fields = Writer::new(bytes);
        fields.word(self.kind as u64).word(self.identity).word(self.size);
        self.servers.iter().for_each(|server| _ = fields.address(*server));
    }

    /// None for a kind from a later release.
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let mut fields = Reader::new(bytes);
        let code = fields.word();
        let kind = [Kind::Mirror, Kind::Fronted, Kind::Span, Kind::Group]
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
