//! What NVMe/RDMA adds: the private data of a connection, and keyed descriptors.

use crate::{Command, MAX_TRANSFER, QUEUE_DEPTH, Status, field};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rejection {
    Length = 1,
    Format = 2,
    QueueSize = 4,
    NoResources = 6,
    /// The host cannot have our RDMA READs.
    ReadDepth = 7,
}

impl Rejection {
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

pub fn acceptance(depth: u16) -> [u8; 32] {
    let mut data = [0; 32];
    data[2..4].copy_from_slice(&depth.to_le_bytes());
    data
}

/// Where a command's data is in the host's memory.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Keyed {
    pub address: u64,
    pub length: u32,
    pub key: u32,
    /// The response is to invalidate the key.
    pub invalidates: bool,
}

impl Keyed {
    pub fn of(command: &Command) -> Result<Self, Status> {
        const KEYED: u8 = 0x40;
        const INVALIDATING: u8 = 0x4f;
        let (kind, length) = (command.descriptor_type(), field::<3>(&command.0, 32) as u32);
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
