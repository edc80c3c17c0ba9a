//! What NVMe/RDMA adds: the private data of a connection, and keyed descriptors.

use crate::page::field;
use crate::{Command, MAX_TRANSFER, QUEUE_DEPTH, Status};

/// Why a connection is refused. The numbers are those on the wire.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    /// Its private data is too short.
    Length = 1,
    /// Its private data has an unknown record format.
    Format = 2,
    /// The queue that it asks for is too small or too large.
    QueueSize = 4,
    /// The server has no room for another queue.
    NoResources = 6,
    /// The host accepts no RDMA READs, which writes need.
    ReadDepth = 7,
}

impl Rejection {
    /// The private data of the rejection.
    pub const fn emit(self) -> [u8; 4] {
        [0, 0, self as u8, 0]
    }
}

/// How many commands the queue that a host asks for holds.
pub fn parse_request(data: &[u8]) -> Result<u16, Rejection> {
    match field::<2>(data, 6) as u16 {
        _ if data.len() < 8 => Err(Rejection::Length),
        _ if field::<2>(data, 0) != 0 => Err(Rejection::Format),
        last @ 1..QUEUE_DEPTH => Ok(last + 1),
        _ => Err(Rejection::QueueSize),
    }
}

/// The private data that accepts a queue of `depth` commands.
pub fn acceptance(depth: u16) -> [u8; 32] {
    let mut data = [0; 32];
    data[2..4].copy_from_slice(&depth.to_le_bytes());
    data
}

/// Where a command's data is in the host's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keyed {
    /// The data's first byte, in the host's registered memory.
    pub address: u64,
    /// The data's length in bytes.
    pub length: u32,
    /// The remote key that gives access to it.
    pub key: u32,
    /// The response is to invalidate the key.
    pub invalidates: bool,
}

impl Keyed {
    /// Reads the descriptor of `command`. One with no data gives the default.
    pub fn of(command: &Command) -> Result<Self, Status> {
        const KEYED: u8 = 0x40;
        const INVALIDATING: u8 = 0x4f;
        let kind: u8 = command.descriptor_type();
        let length = field::<3>(&command.0, 32) as u32;
        match kind {
            _ if length == 0 => Ok(Self::default()),
            KEYED | INVALIDATING if length > MAX_TRANSFER => Err(Status::INVALID_FIELD),
            KEYED | INVALIDATING => {
                let key = field::<4>(&command.0, 35) as u32;
                Ok(Self {
                    address: command.qword(6),
                    length,
                    key,
                    invalidates: kind == INVALIDATING,
                })
            }
            _ => Err(Status::SGL_TYPE),
        }
    }
}
