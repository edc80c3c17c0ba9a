//! The PDUs of NVMe/TCP. The caller moves the data, and checks it with [`digest`].

use crate::page::field;
use crate::{COMPLETION_SIZE, Command, Direction, MAX_TRANSFER, Status};

/// Most bytes of data that come with a command.
pub const IN_CAPSULE: u32 = 16 << 10;
/// Bytes in a header digest or a data digest.
pub const DIGEST_SIZE: usize = 4;
const COMMON_SIZE: usize = 8;
/// Bytes in an ICReq or an ICResp, which initialise a connection.
const IC_SIZE: usize = 128;
const SHORT_HEADER: usize = 24;
const COMMAND_HEADER: usize = 72;
/// Offsets in an ICReq.
const VERSION_AT: usize = 8;
const ALIGNMENT_AT: usize = 10;

mod kind {
    pub const IC_REQ: u8 = 0;
    pub const IC_RESP: u8 = 1;
    pub const H2C_TERM_REQ: u8 = 2;
    pub const C2H_TERM_REQ: u8 = 3;
    pub const COMMAND: u8 = 4;
    pub const RESPONSE: u8 = 5;
    pub const H2C_DATA: u8 = 6;
    pub const C2H_DATA: u8 = 7;
    pub const R2T: u8 = 9;
}

mod flag {
    pub const HEADER_DIGEST: u8 = 1;
    pub const DATA_DIGEST: u8 = 1 << 1;
    pub const LAST: u8 = 1 << 2;
}

/// The host has broken the transport. Send [`Violation::termination`], and close the connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    /// The header field at this offset is invalid.
    #[error("byte {0} of a PDU's header is wrong")]
    Header(u8),
    /// A PDU came before the ICReq, or a second ICReq came.
    #[error("a PDU came out of order")]
    Sequence,
    /// A header does not match its digest.
    #[error("a PDU's header has the wrong digest")]
    HeaderDigest,
    /// An H2CData lies outside what an R2T asked for.
    #[error("data came that was not asked for")]
    OutOfRange,
    /// A PDU's data is longer than the controller allows.
    #[error("a PDU has more data than was agreed")]
    TooLong,
    /// The ICReq has a version or an alignment that is not defined.
    #[error("the host wants a version or an alignment that does not exist")]
    Unsupported,
}

impl Violation {
    /// The whole C2HTermReq. `input` starts with the PDU at fault, whose header goes back as far as it has come.
    pub fn termination(self, input: &[u8]) -> Vec<u8> {
        const MOST_QUOTED: usize = 128;
        let claimed: usize = field::<1>(input, 2) as usize;
        let quoted: &[u8] = &input[..claimed.clamp(COMMON_SIZE, MOST_QUOTED).min(input.len())];
        let mut pdu: Vec<u8> = [self.termination_header().as_bytes(), quoted].concat();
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

    /// An earlier name of [`Self::termination_header`].
    #[doc(hidden)]
    pub fn farewell(self) -> Header {
        self.termination_header()
    }

    /// A C2HTermReq that quotes nothing.
    pub fn termination_header(self) -> Header {
        let (status, detail) = match self {
            Self::Header(offset) => (1, offset),
            Self::Sequence => (2, 0),
            Self::HeaderDigest => (3, 0),
            Self::OutOfRange => (4, 0),
            Self::TooLong => (5, 0),
            Self::Unsupported => (6, VERSION_AT as u8),
        };
        Framing::default().header(kind::C2H_TERM_REQ, 0, &[status, 0, detail], 0)
    }
}

/// A PDU from the host, without its data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Pdu {
    /// The ICReq that opens a connection. Answer it with [`Framing::ic_response`].
    Greeting,
    /// A command capsule.
    Command {
        /// The submission queue entry.
        command: Command,
        /// How many bytes of data follow in the capsule.
        carried: u32,
    },
    /// An H2CData, which brings some of what an R2T asked for.
    Data {
        /// The id of the command that the data belongs to.
        command: u16,
        /// The transfer tag of the R2T.
        tag: u16,
        /// Where these bytes start in the command's data.
        offset: u32,
        /// How many bytes follow.
        length: u32,
    },
    /// An H2CTermReq. Close the connection.
    Terminate,
}

/// What [`Framing::parse`] made of its input.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parsed {
    /// Call again with at least this many bytes in all.
    Needs(usize),
    /// A whole header, and the number of bytes that come before its data.
    Pdu(Pdu, usize),
}

/// All of a PDU but its data.
#[derive(Clone, Copy, Debug)]
pub struct Header {
    bytes: [u8; IC_SIZE],
    length: usize,
}

impl Header {
    /// The bytes to send, with any digest and padding.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// The CRC32C of `bytes`, as it goes on the wire.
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
    is_initialised: bool,
    digests: u8,
    /// The host wants data at multiples of this many dwords, less one.
    alignment: u8,
}

impl Framing {
    /// Whether each PDU's data is followed by its [`digest`].
    pub const fn digests_data(&self) -> bool {
        self.digests & flag::DATA_DIGEST != 0
    }

    const fn digest_size(&self, which: u8) -> usize {
        if self.digests & which != 0 { DIGEST_SIZE } else { 0 }
    }

    /// Reads the header of the PDU at the start of `input`. An ICReq also sets the digests and alignment.
    pub fn parse(&mut self, input: &[u8]) -> Result<Parsed, Violation> {
        let Some(&[kind, flags, header, data_at, ..]) = input.first_chunk::<COMMON_SIZE>() else {
            return Ok(Parsed::Needs(COMMON_SIZE));
        };
        let header = usize::from(header);
        let data_at = usize::from(data_at);
        let total = field::<4>(input, 4) as usize;
        let (expected, most) = match (kind, self.is_initialised) {
            (kind::H2C_TERM_REQ, _) => return Ok(Parsed::Pdu(Pdu::Terminate, 0)),
            (kind::IC_REQ, false) => (IC_SIZE, 0),
            (kind::COMMAND, true) => (COMMAND_HEADER, IN_CAPSULE),
            (kind::H2C_DATA, true) => (SHORT_HEADER, MAX_TRANSFER),
            (kind::IC_REQ | kind::COMMAND | kind::H2C_DATA, _) => {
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
            (kind::IC_REQ, _) if field::<2>(input, VERSION_AT) != 0 || input[ALIGNMENT_AT] > 31 => {
                return Err(Violation::Unsupported);
            }
            (kind::IC_REQ, _) => {
                *self = Self {
                    is_initialised: true,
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

    /// An earlier name of [`Self::ic_response`].
    #[doc(hidden)]
    pub fn welcome(&self) -> Header {
        self.ic_response()
    }

    /// The ICResp that answers the host's ICReq.
    pub fn ic_response(&self) -> Header {
        let mut bytes = [0; IC_SIZE];
        let size = IC_SIZE as u8;
        bytes[..4].copy_from_slice(&[kind::IC_RESP, 0, size, 0]);
        bytes[4..8].copy_from_slice(&u32::from(size).to_le_bytes());
        bytes[11] = self.digests;
        bytes[12..16].copy_from_slice(&MAX_TRANSFER.to_le_bytes());
        Header { bytes, length: IC_SIZE }
    }

    /// `specific` has at most 16 bytes.
    fn header(&self, kind: u8, flags: u8, specific: &[u8], data: u32) -> Header {
        let mut bytes = [0; IC_SIZE];
        let checked: usize = SHORT_HEADER + self.digest_size(flag::HEADER_DIGEST);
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

    /// The response capsule that carries `completion`.
    pub fn response(&self, completion: &[u8; COMPLETION_SIZE]) -> Header {
        self.header(kind::RESPONSE, 0, completion, 0)
    }

    /// The R2T that asks for all of a command's data.
    pub fn ready(&self, command: &Command, tag: u16, length: u32) -> Header {
        self.header(kind::R2T, 0, &transfer(command, tag, length), 0)
    }

    /// The header of the C2HData that carries all of a command's data.
    pub fn before_data(&self, command: &Command, length: u32) -> Header {
        self.header(kind::C2H_DATA, flag::LAST, &transfer(command, 0, length), length)
    }
}

fn transfer(command: &Command, tag: u16, length: u32) -> [u8; 16] {
    (u128::from(command.id()) | u128::from(tag) << 16 | u128::from(length) << 64).to_le_bytes()
}
