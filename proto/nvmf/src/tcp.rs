//! The PDUs of NVMe/TCP. The caller moves the data, and checks it with [`digest`].

use crate::{COMPLETION_SIZE, Command, Direction, MAX_TRANSFER, Status, field};

/// Most bytes of data that come with a command.
pub const IN_CAPSULE: u32 = 16 << 10;
pub const DIGEST_SIZE: usize = 4;
const COMMON_SIZE: usize = 8;
const GREETING_SIZE: usize = 128;
const SHORT_HEADER: usize = 24;
const COMMAND_HEADER: usize = 72;
/// In a greeting.
const VERSION_AT: usize = 8;
const ALIGNMENT_AT: usize = 10;

mod kind {
    pub const GREETING: u8 = 0;
    pub const WELCOME: u8 = 1;
    pub const HOST_TERMINATES: u8 = 2;
    pub const WE_TERMINATE: u8 = 3;
    pub const COMMAND: u8 = 4;
    pub const RESPONSE: u8 = 5;
    pub const HOST_DATA: u8 = 6;
    pub const OUR_DATA: u8 = 7;
    pub const READY: u8 = 9;
}

mod flag {
    pub const HEADER_DIGEST: u8 = 1;
    pub const DATA_DIGEST: u8 = 1 << 1;
    pub const LAST: u8 = 1 << 2;
}

/// The host has broken the transport. Send [`Violation::termination`], and close the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("byte {0} of a PDU's header is wrong")]
    Header(u8),
    #[error("a PDU came out of order")]
    Sequence,
    #[error("a PDU's header has the wrong digest")]
    HeaderDigest,
    #[error("data came that was not asked for")]
    OutOfRange,
    #[error("a PDU has more data than was agreed")]
    TooLong,
    #[error("the host wants a version or an alignment that does not exist")]
    Unsupported,
}

impl Violation {
    /// The whole C2HTermReq. `input` starts with the PDU at fault, whose header goes back as far as it has come.
    pub fn termination(self, input: &[u8]) -> Vec<u8> {
        const MOST_QUOTED: usize = 128;
        let claimed: usize = field::<1>(input, 2) as usize;
        let quoted: &[u8] = &input[..claimed.clamp(COMMON_SIZE, MOST_QUOTED).min(input.len())];
        let mut pdu: Vec<u8> = [self.farewell().as_bytes(), quoted].concat();
        let total: u32 = pdu.len() as u32;
        pdu[4..8].copy_from_slice(&total.to_le_bytes());
        let information: Option<u32> = match self {
            Self::HeaderDigest => Some(field::<DIGEST_SIZE>(input, claimed) as u32),
            Self::Unsupported if field::<2>(input, VERSION_AT) == 0 => Some(ALIGNMENT_AT as u32),
            _ => None,
        };
        if let Some(information) = information {
            pdu[10..14].copy_from_slice(&information.to_le_bytes());
        }
        pdu
    }

    /// A C2HTermReq that quotes nothing.
    pub fn farewell(self) -> Header {
        let (status, detail) = match self {
            Self::Header(offset) => (1, offset),
            Self::Sequence => (2, 0),
            Self::HeaderDigest => (3, 0),
            Self::OutOfRange => (4, 0),
            Self::TooLong => (5, 0),
            Self::Unsupported => (6, VERSION_AT as u8),
        };
        Framing::default().header(kind::WE_TERMINATE, 0, &[status, 0, detail], 0)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pdu {
    /// Send [`Framing::welcome`].
    Greeting,
    /// `carried` bytes of data follow.
    Command {
        command: Command,
        carried: u32,
    },
    /// `length` bytes follow, of those asked for under `tag`.
    Data {
        command: u16,
        tag: u16,
        offset: u32,
        length: u32,
    },
    Terminate,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// Bring this many bytes in all.
    Needs(usize),
    /// With the bytes that come before its data.
    Pdu(Pdu, usize),
}

/// All of a PDU but its data.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    bytes: [u8; GREETING_SIZE],
    length: usize,
}

impl Header {
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

pub fn digest(bytes: &[u8]) -> [u8; DIGEST_SIZE] {
    crc_fast::crc32_iscsi(bytes).to_le_bytes()
}

/// How many bytes of data a command has, given that `carried` came with it. The rest are asked for, or sent.
pub fn data_length(command: &Command, carried: u32) -> Result<u32, Status> {
    const IN_THE_CAPSULE: u8 = 0x01;
    const BY_THE_TRANSPORT: u8 = 0x5a;
    match (command.descriptor_type(), command.dword(8)) {
        (_, 0) if carried == 0 => Ok(0),
        (IN_THE_CAPSULE, _)
            if command.qword(6) != 0 || command.direction() == Direction::ToHost =>
        {
            Err(Status::INVALID_FIELD)
        }
        (IN_THE_CAPSULE, length) if length == carried => Ok(length),
        (BY_THE_TRANSPORT, length) if length > MAX_TRANSFER => Err(Status::INVALID_FIELD),
        (BY_THE_TRANSPORT, length) if carried == 0 => Ok(length),
        (IN_THE_CAPSULE | BY_THE_TRANSPORT, _) => Err(Status::SGL_LENGTH),
        _ => Err(Status::SGL_TYPE),
    }
}

/// What a connection has agreed. It starts with nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Framing {
    is_greeted: bool,
    digests: u8,
    /// The host wants data at multiples of this many dwords, less one.
    alignment: u8,
}

impl Framing {
    /// If so, each PDU's data is followed by its [`digest`].
    pub const fn digests_data(&self) -> bool {
        self.digests & flag::DATA_DIGEST != 0
    }

    const fn digest_size(&self, which: u8) -> usize {
        if self.digests & which != 0 { DIGEST_SIZE } else { 0 }
    }

    pub fn parse(&mut self, input: &[u8]) -> Result<Parsed, Violation> {
        let Some(&[kind, flags, header, data_at, ..]) = input.first_chunk::<COMMON_SIZE>() else {
            return Ok(Parsed::Needs(COMMON_SIZE));
        };
        let (header, data_at, total) =
            (usize::from(header), usize::from(data_at), field::<4>(input, 4) as usize);
        let (expected, most) = match (kind, self.is_greeted) {
            (kind::HOST_TERMINATES, _) => return Ok(Parsed::Pdu(Pdu::Terminate, 0)),
            (kind::GREETING, false) => (GREETING_SIZE, 0),
            (kind::COMMAND, true) => (COMMAND_HEADER, IN_CAPSULE),
            (kind::HOST_DATA, true) => (SHORT_HEADER, MAX_TRANSFER),
            (kind::GREETING | kind::COMMAND | kind::HOST_DATA, _) => {
                return Err(Violation::Sequence);
            }
            _ => return Err(Violation::Header(0)),
        };
        let checked = header + self.digest_size(flag::HEADER_DIGEST);
        if header != expected {
            return Err(Violation::Header(2));
        } else if (flags ^ self.digests) & flag::HEADER_DIGEST != 0 {
            return Err(Violation::Header(1));
        } else if total < checked {
            return Err(Violation::Header(4));
        } else if input.len() < checked {
            return Ok(Parsed::Needs(checked));
        } else if checked > header && input[header..checked] != digest(&input[..header]) {
            return Err(Violation::HeaderDigest);
        }
        let (start, length) = match total.checked_sub(data_at + self.digest_size(flag::DATA_DIGEST))
        {
            _ if total == checked => (checked, 0),
            _ if (flags ^ self.digests) & flag::DATA_DIGEST != 0 => {
                return Err(Violation::Header(1));
            }
            Some(length @ 1..) if data_at >= checked => (data_at, length as u32),
            _ => return Err(Violation::Header(3)),
        };
        if length > most {
            return Err(Violation::TooLong);
        } else if input.len() < start {
            return Ok(Parsed::Needs(start));
        }
        let pdu = match (kind, input[COMMON_SIZE..].first_chunk()) {
            (kind::GREETING, _)
                if field::<2>(input, VERSION_AT) != 0 || input[ALIGNMENT_AT] > 31 =>
            {
                return Err(Violation::Unsupported);
            }
            (kind::GREETING, _) => {
                *self = Self {
                    is_greeted: true,
                    digests: input[11] & 0b11,
                    alignment: input[ALIGNMENT_AT],
                };
                Pdu::Greeting
            }
            (kind::COMMAND, Some(command)) => {
                Pdu::Command { command: Command(*command), carried: length }
            }
            _ if length == 0 || field::<4>(input, 16) != length.into() => {
                return Err(Violation::Header(16));
            }
            _ => Pdu::Data {
                command: field::<2>(input, 8) as u16,
                tag: field::<2>(input, 10) as u16,
                offset: field::<4>(input, 12) as u32,
                length,
            },
        };
        Ok(Parsed::Pdu(pdu, start))
    }

    pub fn welcome(&self) -> Header {
        let mut bytes = [0; GREETING_SIZE];
        let size = GREETING_SIZE as u8;
        bytes[..12].copy_from_slice(&[
            kind::WELCOME,
            0,
            size,
            0,
            size,
            0,
            0,
            0,
            0,
            0,
            0,
            self.digests,
        ]);
        bytes[12..16].copy_from_slice(&MAX_TRANSFER.to_le_bytes());
        Header { bytes, length: GREETING_SIZE }
    }

    /// `specific` has at most 16 bytes.
    fn header(&self, kind: u8, flags: u8, specific: &[u8], data: u32) -> Header {
        let (mut bytes, checked) =
            ([0; GREETING_SIZE], SHORT_HEADER + self.digest_size(flag::HEADER_DIGEST));
        let (length, digests) = match data {
            0 => (checked, self.digests & flag::HEADER_DIGEST),
            _ => (checked.next_multiple_of(4 * (usize::from(self.alignment) + 1)), self.digests),
        };
        let (data_at, trailer) =
            if data == 0 { (0, 0) } else { (length as u8, self.digest_size(flag::DATA_DIGEST)) };
        bytes[..4].copy_from_slice(&[kind, flags | digests, SHORT_HEADER as u8, data_at]);
        bytes[4..8].copy_from_slice(&((length + trailer) as u32 + data).to_le_bytes());
        bytes[8..8 + specific.len()].copy_from_slice(specific);
        if checked > SHORT_HEADER {
            let sum = digest(&bytes[..SHORT_HEADER]);
            bytes[SHORT_HEADER..checked].copy_from_slice(&sum);
        }
        Header { bytes, length }
    }

    pub fn response(&self, completion: &[u8; COMPLETION_SIZE]) -> Header {
        self.header(kind::RESPONSE, 0, completion, 0)
    }

    /// Asks for all of a command's data.
    pub fn ready(&self, command: &Command, tag: u16, length: u32) -> Header {
        self.header(kind::READY, 0, &transfer(command, tag, length), 0)
    }

    /// What to send before all of a command's data.
    pub fn before_data(&self, command: &Command, length: u32) -> Header {
        self.header(kind::OUR_DATA, flag::LAST, &transfer(command, 0, length), length)
    }
}

fn transfer(command: &Command, tag: u16, length: u32) -> [u8; 16] {
    (u128::from(command.id()) | u128::from(tag) << 16 | u128::from(length) << 64).to_le_bytes()
}
