//! RTRS 2.0 on the wire. Fields are little-endian and unaligned. Reserved bytes are sent as zero and never checked.

use crate::{Error, verbs::Remote};
use nd_base::wire::array_at;
use nix::errno::Errno;
use std::ops::Deref;

/// The port that the kernel's RNBD server and client use unless told otherwise.
pub const DEFAULT_PORT: u16 = 1234;
/// Most bytes in a request's message.
pub const MAX_MESSAGE: usize = 512;
/// Room in a chunk beyond its data. With less, the kernel's client fails fragmented reads.
pub const HEADER_ROOM: u32 = 4096;
pub const MAX_HEADER: usize = 24;
pub const INFO_REQUEST_SIZE: usize = 272;
pub const KEY_MESSAGE_SIZE: usize = 8;
pub const MAX_PATHS: usize = 128;

const MAGIC: u16 = 0x1BBD;
const VERSION: u16 = 0x0200;
const PRIVATE_DATA_SIZE: usize = 56;
const MAX_NAME: usize = 254;
const PAYLOAD_BITS: u32 = 28;
const ANSWER_CHUNK_BITS: u32 = 19;
const MAX_ERRNO: u32 = 511;
const FLAG_NEW_KEYS: u32 = 2;
const FLAG_INVALIDATE: u16 = 1;
const TYPE_INFO_REQUEST: u16 = 0;
const TYPE_INFO_RESPONSE: u16 = 1;
const TYPE_WRITE: u16 = 2;
const TYPE_READ: u16 = 3;
const TYPE_KEY: u16 = 4;

pub type Uuid = [u8; 16];

fn u16_at(bytes: &[u8], at: usize) -> Option<u16> {
    array_at(bytes, at).map(u16::from_le_bytes)
}

fn u32_at(bytes: &[u8], at: usize) -> Option<u32> {
    array_at(bytes, at).map(u32::from_le_bytes)
}

/// `fields` end to end, then zeros.
fn pack<const N: usize>(fields: &[&[u8]]) -> [u8; N] {
    let mut packet = [0; N];
    for (to, from) in packet.iter_mut().zip(fields.iter().copied().flatten()) {
        *to = *from;
    }
    packet
}

fn is_our_protocol(bytes: &[u8], at: usize) -> bool {
    bytes.len() >= PRIVATE_DATA_SIZE
        && u16_at(bytes, at) == Some(MAGIC)
        && u16_at(bytes, at + 2).is_some_and(|version| version >> 8 == VERSION >> 8)
}

/// The private data of a request to connect.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Hello {
    pub cid: u16,
    pub connections: u16,
    /// Counts the path's attempts to connect, and wraps.
    pub attempt: u16,
    pub path: Uuid,
    pub session: Uuid,
    pub may_create: bool,
}

impl Hello {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let hello = Self {
            cid: u16_at(bytes, 6)?,
            connections: u16_at(bytes, 8)?,
            attempt: u16_at(bytes, 10)?,
            path: array_at(bytes, 12)?,
            session: array_at(bytes, 28)?,
            may_create: bytes.get(44)? & 1 != 0,
        };
        (is_our_protocol(bytes, 2) && hello.cid < hello.connections).then_some(hello)
    }

    pub fn emit(&self) -> [u8; PRIVATE_DATA_SIZE] {
        let words =
            [0, MAGIC, VERSION, self.cid, self.connections, self.attempt].map(u16::to_le_bytes);
        pack(&[words.as_flattened(), &self.path, &self.session, &[self.may_create.into()]])
    }
}

/// The private data of an acceptance: the shape of the session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Terms {
    pub queue_depth: u16,
    pub max_io_size: u32,
    pub max_header_size: u32,
    /// Each answer brings its chunk's next key.
    pub new_keys: bool,
}

impl Terms {
    /// A rejection is [`Error::Refused`].
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let fields = || {
            let terms = Self {
                queue_depth: u16_at(bytes, 6)?,
                max_io_size: u32_at(bytes, 8)?,
                max_header_size: u32_at(bytes, 12)?,
                new_keys: u32_at(bytes, 16)? & FLAG_NEW_KEYS != 0,
            };
            Some((u16_at(bytes, 4)?.cast_signed(), terms))
        };
        match fields().filter(|_| is_our_protocol(bytes, 0)) {
            None => Err(Error::Protocol("it is not RTRS version 2")),
            Some((0, terms)) if terms.are_usable() => Ok(terms),
            Some((0, _)) => Err(Error::Protocol("its queue depth and sizes cannot work")),
            Some((status, _)) => Err(Error::Refused(Errno::from_raw(i32::from(status).abs()))),
        }
    }

    pub fn emit(&self) -> [u8; PRIVATE_DATA_SIZE] {
        let flags = if self.new_keys { FLAG_NEW_KEYS } else { 0 };
        pack(&[
            [MAGIC, VERSION, 0, self.queue_depth].map(u16::to_le_bytes).as_flattened(),
            [self.max_io_size, self.max_header_size, flags].map(u32::to_le_bytes).as_flattened(),
        ])
    }

    pub fn rejection(errno: Errno) -> [u8; PRIVATE_DATA_SIZE] {
        pack(&[[MAGIC, VERSION, (errno as u16).wrapping_neg()]
            .map(u16::to_le_bytes)
            .as_flattened()])
    }

    /// Whether an immediate can name every byte of every chunk.
    pub fn are_usable(&self) -> bool {
        self.queue_depth >= 2
            && self.max_io_size > 0
            && self.max_header_size as usize >= MAX_MESSAGE + MAX_HEADER
            && self.chunk_size() <= 1 << self.offset_bits()
    }

    pub const fn chunk_size(&self) -> usize {
        self.max_io_size.saturating_add(self.max_header_size) as usize
    }

    const fn offset_bits(&self) -> u32 {
        PAYLOAD_BITS - (self.queue_depth as u32).next_power_of_two().ilog2()
    }
}

pub fn is_session_name(name: &[u8]) -> bool {
    (1..=MAX_NAME).contains(&name.len()) && !name.iter().any(|byte| b"/.\0".contains(byte))
}

pub fn emit_info_request(name: &str) -> [u8; INFO_REQUEST_SIZE] {
    pack(&[&TYPE_INFO_REQUEST.to_le_bytes(), name.as_bytes()])
}

/// The session's name.
pub fn parse_info_request(bytes: &[u8]) -> Option<&[u8]> {
    let name = bytes.get(2..INFO_REQUEST_SIZE)?.split(|&byte| byte == 0).next()?;
    (u16_at(bytes, 0)? == TYPE_INFO_REQUEST && is_session_name(name)).then_some(name)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Descriptor {
    pub start: Remote,
    pub length: u32,
}

impl Descriptor {
    const SIZE: usize = 16;

    fn parse(bytes: &[u8]) -> Option<Self> {
        let start =
            Remote { address: u64::from_le_bytes(array_at(bytes, 0)?), key: u32_at(bytes, 8)? };
        Some(Self { start, length: u32_at(bytes, 12)? })
    }

    fn emit(&self) -> [u8; Self::SIZE] {
        pack(&[
            &self.start.address.to_le_bytes(),
            &self.start.key.to_le_bytes(),
            &self.length.to_le_bytes(),
        ])
    }
}

pub const fn info_response_size(descriptors: u16) -> usize {
    8 + Descriptor::SIZE * descriptors as usize
}

pub fn emit_info_response(all_chunks: Descriptor) -> [u8; info_response_size(1)] {
    pack(&[[TYPE_INFO_RESPONSE, 1, 0, 0].map(u16::to_le_bytes).as_flattened(), &all_chunks.emit()])
}

/// Fills `chunks` with where each of the session's starts.
pub fn parse_info_response(bytes: &[u8], terms: &Terms, chunks: &mut Vec<Remote>) -> Option<()> {
    let depth = usize::from(terms.queue_depth);
    let size = terms.chunk_size();
    chunks.clear();
    for descriptor in bytes.get(8..info_response_size(u16_at(bytes, 2)?))?.chunks(Descriptor::SIZE)
    {
        let Descriptor { start, length } = Descriptor::parse(descriptor)?;
        let count = (length as usize).checked_div(size)?;
        if count * size != length as usize || chunks.len() + count > depth {
            return None;
        }
        chunks.extend((0..count).map(|index| start.plus((index * size) as u64)));
    }
    (u16_at(bytes, 0)? == TYPE_INFO_RESPONSE && chunks.len() == depth).then_some(())
}

/// A chunk, and its next key.
pub fn parse_key_message(bytes: &[u8]) -> Option<(u16, u32)> {
    u16_at(bytes, 2).zip(u32_at(bytes, 4)).filter(|_| u16_at(bytes, 0) == Some(TYPE_KEY))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Immediate {
    /// The request's header is at `offset` in its chunk.
    Request {
        chunk: u32,
        offset: u32,
    },
    Answer {
        chunk: u32,
        result: Result<(), Errno>,
        invalidated: bool,
    },
    Heartbeat,
    HeartbeatAck,
}

impl Immediate {
    pub fn parse(value: u32, terms: &Terms) -> Option<Self> {
        let split = |bits: u32| (value % (1 << PAYLOAD_BITS) / (1 << bits), value % (1 << bits));
        match value >> PAYLOAD_BITS {
            0 => {
                let (chunk, offset) = split(terms.offset_bits());
                Some(Self::Request { chunk, offset })
            }
            kind @ (1 | 2) => {
                let (errno, chunk) = split(ANSWER_CHUNK_BITS);
                let result = match Errno::from_raw(errno.cast_signed()) {
                    _ if errno == 0 => Ok(()),
                    Errno::UnknownErrno => Err(Errno::EIO),
                    errno => Err(errno),
                };
                Some(Self::Answer { chunk, result, invalidated: kind == 2 })
            }
            8 => Some(Self::Heartbeat),
            9 => Some(Self::HeartbeatAck),
            _ => None,
        }
    }

    pub fn emit(self, terms: &Terms) -> u32 {
        match self {
            Self::Request { chunk, offset } => chunk << terms.offset_bits() | offset,
            Self::Answer { chunk, result, invalidated } => {
                let errno = match result.map_err(|errno| errno as u32) {
                    Ok(()) => 0,
                    Err(errno @ 1..=MAX_ERRNO) => errno,
                    Err(_) => Errno::EIO as u32,
                };
                (1 + u32::from(invalidated)) << PAYLOAD_BITS | errno << ANSWER_CHUNK_BITS | chunk
            }
            Self::Heartbeat => 8 << PAYLOAD_BITS,
            Self::HeartbeatAck => 9 << PAYLOAD_BITS,
        }
    }
}

/// Which way a request's data travels.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// Data comes back with the answer.
    Read,
    /// Data goes with the request.
    Write,
}

/// What follows a request's data and message in its chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    pub direction: Direction,
    pub message_length: u16,
    /// Where a read's data goes.
    pub reply_to: Option<Descriptor>,
    /// The server must invalidate the key of `reply_to`, whatever its answer.
    pub invalidate: bool,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Option<Self> {
        let (direction, reply_to) = match (u16_at(bytes, 0)?, u16_at(bytes, 6)) {
            (TYPE_WRITE, _) => (Direction::Write, None),
            (TYPE_READ, Some(0)) => (Direction::Read, None),
            (TYPE_READ, Some(1)) => (Direction::Read, Some(Descriptor::parse(bytes.get(8..)?)?)),
            _ => return None,
        };
        let invalidate = reply_to.is_some() && u16_at(bytes, 4)? & FLAG_INVALIDATE != 0;
        Some(Self { direction, message_length: u16_at(bytes, 2)?, reply_to, invalidate })
    }

    /// The bytes, and how many of them count.
    pub fn emit(&self) -> ([u8; MAX_HEADER], usize) {
        let (kind, length) = match (self.direction, self.reply_to) {
            (Direction::Write, _) => (TYPE_WRITE, 4),
            (Direction::Read, None) => (TYPE_READ, 8),
            (Direction::Read, Some(_)) => (TYPE_READ, MAX_HEADER),
        };
        let words =
            [kind, self.message_length, self.invalidate.into(), self.reply_to.is_some().into()];
        let descriptor = self.reply_to.map(|descriptor| descriptor.emit()).unwrap_or_default();
        (pack(&[words.map(u16::to_le_bytes).as_flattened(), &descriptor]), length)
    }
}

/// A request's message, copied out of the client's reach.
#[derive(Clone, Debug)]
pub struct Message {
    bytes: [u8; MAX_MESSAGE],
    length: usize,
}

impl Message {
    pub(crate) fn filled(
        length: usize,
        fill: impl FnOnce(&mut [u8]) -> Option<()>,
    ) -> Option<Self> {
        let mut bytes = [0; MAX_MESSAGE];
        fill(bytes.get_mut(..length)?)?;
        Some(Self { bytes, length })
    }
}

impl Deref for Message {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

#[cfg(test)]
mod tests;
