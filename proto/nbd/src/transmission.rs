//! The transmission phase: requests in, reply headers out. The caller moves the data.

use crate::Violation;
use crate::wire::Header;
use nd_base::wire::Reader;
use nd_base::{Errno, Geometry, Op, Request};
use std::ops::Range;

/// Bytes in a request, not counting a write's data.
pub const REQUEST_SIZE: usize = 28;
/// The most bytes in one read or write that clients are told of. Every client may assume this much, and more is served too.
pub const MAX_PAYLOAD: u32 = 32 << 20;

/// Our number for `base:allocation`.
pub(crate) const ALLOCATION_ID: u32 = 1;
const REQUEST_MAGIC: u32 = 0x2560_9513;
const SIMPLE_REPLY_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_REPLY_MAGIC: u32 = 0x668e_33ef;

mod export_flag {
    pub const HAS_FLAGS: u16 = 1;
    pub const READ_ONLY: u16 = 1 << 1;
    pub const FLUSH: u16 = 1 << 2;
    pub const FUA: u16 = 1 << 3;
    pub const TRIM: u16 = 1 << 5;
    pub const WRITE_ZEROES: u16 = 1 << 6;
    pub const MULTI_CONN: u16 = 1 << 8;
    pub const CACHE: u16 = 1 << 10;
}

mod command {
    pub const READ: u16 = 0;
    pub const WRITE: u16 = 1;
    pub const DISCONNECT: u16 = 2;
    pub const FLUSH: u16 = 3;
    pub const TRIM: u16 = 4;
    pub const CACHE: u16 = 5;
    pub const WRITE_ZEROES: u16 = 6;
    pub const BLOCK_STATUS: u16 = 7;
    pub const FLAG_FUA: u16 = 1;
    pub const FLAG_NO_HOLE: u16 = 1 << 1;
    pub const FLAG_REQ_ONE: u16 = 1 << 3;
}

mod chunk {
    pub const FLAG_DONE: u16 = 1;
    pub const OFFSET_DATA: u16 = 1;
    pub const BLOCK_STATUS: u16 = 5;
    pub const ERROR: u16 = 1 << 15 | 1;
}

/// Why a request is refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RequestError {
    /// It would change a read-only export.
    ReadOnly,
    /// It reaches past the end of the export.
    OutOfRange,
    /// It has no length, is not in whole blocks, or has a command or flag that was not offered.
    Invalid,
}

/// A request as it came.
struct RawRequest {
    magic: u32,
    flags: u16,
    kind: u16,
    cookie: u64,
    offset: u64,
    length: u32,
}

impl RawRequest {
    fn parse(fields: &mut Reader<'_>) -> Option<Self> {
        Some(Self {
            magic: fields.u32().ok()?,
            flags: fields.u16().ok()?,
            kind: fields.u16().ok()?,
            cookie: fields.u64().ok()?,
            offset: fields.u64().ok()?,
            length: fields.u32().ok()?,
        })
    }

    fn errno_for(&self, error: RequestError) -> Errno {
        match (error, self.kind) {
            (RequestError::ReadOnly, _) => Errno::EPERM,
            (RequestError::OutOfRange, command::WRITE | command::WRITE_ZEROES) => Errno::ENOSPC,
            (RequestError::OutOfRange | RequestError::Invalid, _) => Errno::EINVAL,
        }
    }
}

/// A request that is in whole blocks of the geometry, within the export and allowed by its flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command {
    /// The client's name for the command, which its reply repeats.
    pub cookie: u64,
    /// What is to be done.
    pub request: Request,
}

/// A question about the range of a read, which is not carried out.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Inquiry {
    /// It will soon be read. Answer with [`Transmission::success`].
    Cache,
    /// Which of it is allocated. Answer with [`Transmission::before_extents`] and each [`extent`].
    Extents {
        /// The client wants only the first extent.
        just_one: bool,
    },
}

/// One request from the client, parsed and checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    /// Only where the handshake offered inquiries.
    Inquiry(Command, Inquiry),
    /// Carry it out. A write's data comes next in the stream.
    Command(Command),
    /// Throw away the next `skip` bytes of the stream, then send `reply`.
    Refused {
        /// The length of a refused write, and otherwise 0.
        skip: u32,
        /// The whole error reply.
        reply: Header,
    },
    /// Finish the commands in flight, then close.
    Disconnect,
}

/// What the two sides have agreed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Transmission {
    pub(crate) geometry: Geometry,
    pub(crate) structured: bool,
    pub(crate) caches: bool,
    pub(crate) maps: bool,
}

impl Transmission {
    /// Skips the handshake. Replies are simple, and the client must be given [`Self::flags`] some other way.
    pub fn new(geometry: Geometry) -> Self {
        Self { geometry, structured: false, caches: false, maps: false }
    }

    /// The transmission flags. They promise that a flush on one connection covers the writes of all.
    pub fn flags(&self) -> u16 {
        use export_flag::*;
        let Geometry { read_only, max_discard, max_zero, .. } = self.geometry;
        let when = |condition: bool, flag: u16| if condition { flag } else { 0 };
        HAS_FLAGS
            | MULTI_CONN
            | when(self.caches, CACHE)
            | when(read_only, READ_ONLY)
            | when(!read_only, FLUSH | FUA)
            | when(!read_only && max_discard > 0, TRIM)
            | when(!read_only && max_zero > 0, WRITE_ZEROES)
    }

    /// Takes one message from the front of `input`, or nothing if it has less than [`REQUEST_SIZE`] bytes.
    pub fn parse(&self, input: &mut &[u8]) -> Result<Option<Message>, Violation> {
        let mut fields = Reader::new(input);
        let Some(raw) = RawRequest::parse(&mut fields) else { return Ok(None) };
        let RawRequest { magic, flags, kind, cookie, length, .. } = raw;
        *input = fields.rest();
        if magic != REQUEST_MAGIC {
            return Err(Violation::RequestMagic);
        }
        if kind == command::DISCONNECT {
            return Ok(Some(Message::Disconnect));
        }
        Ok(Some(match self.check(&raw) {
            Ok(request) if kind == command::CACHE => {
                Message::Inquiry(Command { cookie, request }, Inquiry::Cache)
            }
            Ok(request) if kind == command::BLOCK_STATUS => {
                let just_one = flags & command::FLAG_REQ_ONE != 0;
                Message::Inquiry(Command { cookie, request }, Inquiry::Extents { just_one })
            }
            Ok(request) => Message::Command(Command { cookie, request }),
            Err(error) => Message::Refused {
                skip: if kind == command::WRITE { length } else { 0 },
                reply: self.failure(cookie, raw.errno_for(error)),
            },
        }))
    }

    /// Why [`Self::parse`] gives [`Message::Refused`] for `input`.
    pub(crate) fn error_in(&self, input: &[u8]) -> Option<RequestError> {
        self.check(&RawRequest::parse(&mut Reader::new(input))?).err()
    }

    fn check(&self, raw: &RawRequest) -> Result<Request, RequestError> {
        let RawRequest { flags, kind, offset, length, .. } = *raw;
        let (op, offered) = match kind {
            command::READ => (Op::Read, true),
            command::CACHE => (Op::Read, self.caches),
            command::BLOCK_STATUS => (Op::Read, self.maps),
            command::WRITE => (Op::Write, true),
            command::FLUSH => (Op::Flush, true),
            command::TRIM => (Op::Discard, self.geometry.max_discard > 0),
            command::WRITE_ZEROES => (Op::Zero, self.geometry.max_zero > 0),
            _ => return Err(RequestError::Invalid),
        };
        let known_flags = command::FLAG_FUA
            | match kind {
                command::WRITE_ZEROES => command::FLAG_NO_HOLE,
                command::BLOCK_STATUS => command::FLAG_REQ_ONE,
                _ => 0,
            };
        let request = Request {
            fua: op.changes_data() && flags & command::FLAG_FUA != 0,
            keep_allocated: flags & command::FLAG_NO_HOLE != 0,
            ..Request::new(op, offset, length)
        };
        let aligned = |bytes: u64| bytes.is_multiple_of(self.geometry.block_size.into());
        if op.changes_data() && self.geometry.read_only {
            Err(RequestError::ReadOnly)
        } else if !offered || flags & !known_flags != 0 {
            Err(RequestError::Invalid)
        } else if op == Op::Flush {
            Ok(Request::FLUSH)
        } else if request.end() > self.geometry.size {
            Err(RequestError::OutOfRange)
        } else if length == 0 || !(aligned(offset) && aligned(length.into())) {
            Err(RequestError::Invalid)
        } else {
            Ok(request)
        }
    }

    /// The whole reply to a command that is not a read.
    pub fn success(&self, command: &Command) -> Header {
        simple_reply(command.cookie, 0)
    }

    /// What to send before `part` of a read's data. Send the parts in order, and no other reply between them.
    pub fn before_data(&self, read: &Command, part: Range<u32>) -> Header {
        if self.structured {
            let flags = if part.end == read.request.length { chunk::FLAG_DONE } else { 0 };
            let offset = read.request.offset.saturating_add(part.start.into());
            let length = (part.len() as u32).saturating_add(8);
            chunk_header(read.cookie, flags, chunk::OFFSET_DATA, length).with(offset.to_be_bytes())
        } else if part.start == 0 {
            simple_reply(read.cookie, 0)
        } else {
            Header::default()
        }
    }

    /// What to send before `count` extents, which is at least 1.
    pub fn before_extents(&self, command: &Command, count: u32) -> Header {
        let length = count.saturating_mul(8).saturating_add(4);
        chunk_header(command.cookie, chunk::FLAG_DONE, chunk::BLOCK_STATUS, length)
            .with(ALLOCATION_ID.to_be_bytes())
    }

    /// Whether a [`Self::failure`] may follow part of a read's data. If not, the only way to fail is to close.
    pub fn can_fail_after_data(&self) -> bool {
        self.structured
    }

    /// The reply that ends a command with an error.
    pub fn failure(&self, cookie: u64, errno: Errno) -> Header {
        let code: u32 = match errno {
            Errno::EPERM | Errno::EROFS => 1,
            Errno::ENOMEM => 12,
            Errno::EINVAL => 22,
            Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG => 28,
            Errno::ESHUTDOWN => 108,
            _ => 5,
        };
        if self.structured {
            let empty_message = [0; 2];
            chunk_header(cookie, chunk::FLAG_DONE, chunk::ERROR, 6)
                .with(code.to_be_bytes())
                .with(empty_message)
        } else {
            simple_reply(cookie, code)
        }
    }
}

/// One descriptor of a block status reply, for `length` bytes. A hole also reads as zeros.
pub fn extent(length: u32, is_hole: bool) -> [u8; 8] {
    const HOLE_AND_ZERO: u64 = 0b11;
    let flags: u64 = if is_hole { HOLE_AND_ZERO } else { 0 };
    (u64::from(length) << 32 | flags).to_be_bytes()
}

fn simple_reply(cookie: u64, error: u32) -> Header {
    Header::default()
        .with(SIMPLE_REPLY_MAGIC.to_be_bytes())
        .with(error.to_be_bytes())
        .with(cookie.to_be_bytes())
}

fn chunk_header(cookie: u64, flags: u16, kind: u16, length: u32) -> Header {
    Header::default()
        .with(STRUCTURED_REPLY_MAGIC.to_be_bytes())
        .with(flags.to_be_bytes())
        .with(kind.to_be_bytes())
        .with(cookie.to_be_bytes())
        .with(length.to_be_bytes())
}
