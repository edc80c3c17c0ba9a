//! RNBD 2.x on the wire. Fields are little-endian. The kernel leaves padding uninitialised, so none is checked.

use nd_base::{Access, Errno, Geometry, Op, Request, SECTOR, Sectors};

const MAJOR_VERSION: u8 = 2;
pub(crate) const SESSION_INFO_SIZE: usize = 36;
const OPEN_SIZE: usize = 264;
pub(crate) const MAX_NAME: usize = 254;
/// In the room for the name, far after the end of any claim: 1 if the client decides for itself whether to wait for room.
pub(crate) const CAN_WAIT_AT: usize = MAX_NAME - 1;
const IO_SIZE: usize = 32;
/// Bytes in the answer to a flush that asks for the unit's count of flushes.
pub const FLUSH_COUNT_SIZE: usize = 8;
/// Without the padding, which differs between machines.
const MIN_IO_SIZE: usize = 26;

const SESSION_INFO: u16 = 0;
const SESSION_INFO_REPLY: u16 = 1;
const OPEN: u16 = 2;
const OPEN_REPLY: u16 = 3;
const IO: u16 = 4;
const CLOSE: u16 = 5;

const MODES: [Access; 3] = [Access::ReadOnly, Access::ReadWrite, Access::Migration];
/// 4 is secure erase, which we cannot promise and do not offer.
const OPS: [(u8, Op); 5] =
    [(0, Op::Read), (1, Op::Write), (2, Op::Flush), (3, Op::Discard), (5, Op::Zero)];
const FUA: u32 = 0x200;
const PREFLUSH: u32 = 0x400;
const NO_UNMAP: u32 = 0x800;
/// FUA and write-back. Without the second, the kernel's client never flushes.
const CACHE_POLICY: u8 = 1 | 2;
/// Of the bytes that the kernel reserves in the reply to an open.
const FLUSH_COUNT_AT: usize = 48;
const PAGE: u32 = 4096;
/// The longest discard or zeroing that we send.
const MAX_RANGE: u64 = 1 << 30;

fn field<const N: usize>(bytes: &[u8], at: usize) -> Result<[u8; N], Errno> {
    nd_base::wire::array_at(bytes, at).ok_or(Errno::EINVAL)
}

/// A message of type `kind` with each of `fields` at its offset.
fn build<const N: usize>(kind: u16, fields: &[(usize, &[u8])]) -> [u8; N] {
    let mut bytes = [0; N];
    for (at, value) in [(0, &kind.to_le_bytes()[..])].iter().chain(fields) {
        for (to, from) in bytes.iter_mut().skip(*at).zip(*value) {
            *to = *from;
        }
    }
    bytes
}

/// Names an open device within its session.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct DeviceId(pub u32);

/// What a client sends.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message<'a> {
    /// The first message of a session.
    SessionInfo {
        /// The client's major version of RNBD.
        version: u8,
    },
    /// Opens a device.
    Open {
        /// Whether it is to be written.
        access: Access,
        /// Its path, with no terminating zero. See [`crate::DevicePath`].
        name: &'a [u8],
    },
    /// Closes a device.
    Close(DeviceId),
    /// A request to an open device.
    Io(DeviceId, Request),
}

impl<'a> Message<'a> {
    pub(crate) const HELLO: Self = Self::SessionInfo { version: MAJOR_VERSION };

    /// Reads a message, without a write's data. The error is the answer to give.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Errno> {
        let device = field(bytes, 4).map(|id| DeviceId(u32::from_le_bytes(id)));
        match u16::from_le_bytes(field(bytes, 0)?) {
            SESSION_INFO if bytes.len() >= SESSION_INFO_SIZE => {
                Ok(Self::SessionInfo { version: bytes[4] })
            }
            OPEN if bytes.len() >= OPEN_SIZE => {
                let access = *MODES.get(usize::from(bytes[4])).ok_or(Errno::EINVAL)?;
                let name = &bytes[6..=6 + MAX_NAME];
                let end = name.iter().position(|&byte| byte == 0).ok_or(Errno::EINVAL)?;
                Ok(Self::Open { access, name: &name[..end] })
            }
            CLOSE => device.map(Self::Close),
            IO if bytes.len() >= MIN_IO_SIZE => Ok(Self::Io(device?, parse_request(bytes)?)),
            _ => Err(Errno::EINVAL),
        }
    }

    /// Whether the bytes of an open with a claim say that the client decides for itself whether to wait for room.
    pub fn can_wait_for_room(open: &[u8]) -> bool {
        open.get(6 + CAN_WAIT_AT) == Some(&1)
    }

    /// Passes the message's bytes to `send`, with no allocation. A request's offset must be a whole number of sectors.
    pub fn emit<T>(&self, send: impl FnOnce(&[u8]) -> T) -> T {
        match *self {
            Self::SessionInfo { version } => {
                send(&build::<SESSION_INFO_SIZE>(SESSION_INFO, &[(4, &[version])]))
            }
            Self::Open { access, name } => {
                let mode = MODES.iter().position(|mode| *mode == access).unwrap_or(0) as u8;
                send(&build::<OPEN_SIZE>(OPEN, &[(4, &[mode]), (6, name)]))
            }
            Self::Close(DeviceId(id)) => send(&build::<8>(CLOSE, &[(4, &id.to_le_bytes())])),
            Self::Io(DeviceId(id), request) => {
                let code =
                    OPS.iter().find(|(_, op)| *op == request.op).map_or(u8::MAX, |(code, _)| *code);
                let flags = [
                    (request.fua, FUA),
                    (request.preflush, PREFLUSH),
                    (request.keep_allocated, NO_UNMAP),
                ];
                let word = flags
                    .iter()
                    .fold(u32::from(code), |word, &(set, flag)| word | (u32::from(set) * flag));
                let fields = [
                    (4, &id.to_le_bytes()[..]),
                    (8, &Sectors::within(request.offset).0.to_le_bytes()),
                    (16, &word.to_le_bytes()),
                    (20, &request.length.to_le_bytes()),
                ];
                send(&build::<IO_SIZE>(IO, &fields))
            }
        }
    }
}

fn parse_request(bytes: &[u8]) -> Result<Request, Errno> {
    let word = u32::from_le_bytes(field(bytes, 16)?);
    let (_, op) = *OPS.iter().find(|(code, _)| *code == word as u8).ok_or(Errno::EOPNOTSUPP)?;
    if op == Op::Flush {
        // Its sector means nothing: the kernel sends all ones.
        return Ok(Request::FLUSH);
    }
    Ok(Request {
        op,
        offset: Sectors(u64::from_le_bytes(field(bytes, 8)?)).bytes(),
        length: u32::from_le_bytes(field(bytes, 20)?),
        fua: word & FUA != 0,
        preflush: word & PREFLUSH != 0,
        keep_allocated: word & NO_UNMAP != 0,
    })
}

/// The reply to a client of major version `version`.
pub fn session_info_reply(version: u8) -> [u8; SESSION_INFO_SIZE] {
    build(SESSION_INFO_REPLY, &[(4, &[version.min(MAJOR_VERSION)])])
}

/// The server's answer to an open that succeeded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct OpenReply {
    /// The id that later messages name the device by.
    pub device: DeviceId,
    /// The device's size and limits.
    pub geometry: Geometry,
}

impl OpenReply {
    /// Its length on the wire, in bytes.
    pub const SIZE: usize = 56;

    /// None if the reply is malformed. It does not repeat the session's I/O size or the open's access, so the caller
    /// gives those.
    pub fn parse(bytes: &[u8], max_io_size: u32, access: Access) -> Option<Self> {
        let bytes: [u8; Self::SIZE] = field(bytes, 0).ok()?;
        let number = |at: usize, size: usize| {
            bytes[at..at + size].iter().rfold(0, |sum, &byte| sum << 8 | u64::from(byte))
        };
        let block_size = number(38, 2) as u32;
        if number(0, 2) != OPEN_REPLY.into()
            || !block_size.is_power_of_two()
            || !(SECTOR as u32..=max_io_size).contains(&block_size)
        {
            return None;
        }
        let whole_blocks = |bytes: u32| bytes - bytes % block_size;
        let range = |at| whole_blocks(Sectors(number(at, 4)).bytes().min(MAX_RANGE) as u32);
        let geometry = Geometry {
            size: Sectors(number(8, 8)).bytes(),
            block_size,
            read_only: !access.writes(),
            max_transfer: whole_blocks(max_io_size),
            max_discard: range(24),
            max_zero: range(20),
        };
        Some(Self { device: DeviceId(number(4, 4) as u32), geometry })
    }

    /// The unit's count of flushes. It means something only in the reply to a claim, which the kernel's server never
    /// grants. Where there is one, a flush may ask for [`FLUSH_COUNT_SIZE`] bytes, and gets the count after it.
    pub fn flush_count_in(bytes: &[u8]) -> Option<u64> {
        field(bytes, FLUSH_COUNT_AT).map(u64::from_le_bytes).ok().filter(|count| *count != 0)
    }

    /// As [`Self::emit`], with the unit's count of flushes in bytes that the kernel reserves.
    pub fn emit_with_flush_count(&self, count: Option<u64>) -> [u8; Self::SIZE] {
        let mut bytes: [u8; Self::SIZE] = self.emit();
        bytes[FLUSH_COUNT_AT..].copy_from_slice(&count.unwrap_or(0).to_le_bytes());
        bytes
    }

    /// The reply as the kernel's server would send it.
    pub fn emit(&self) -> [u8; Self::SIZE] {
        let Geometry { size, block_size, max_transfer, max_discard, max_zero, .. } = self.geometry;
        let sectors = |bytes: u32| (bytes / SECTOR as u32).to_le_bytes();
        let fields = [
            (4, &self.device.0.to_le_bytes()[..]),
            (8, &Sectors::within(size).0.to_le_bytes()),
            (16, &sectors(max_transfer)),
            (20, &sectors(max_zero)),
            (24, &sectors(max_discard)),
            // Discard granularity, then the physical and logical block sizes, then the most segments.
            (28, &block_size.max(PAGE).to_le_bytes()),
            (36, &(block_size as u16).to_le_bytes()),
            (38, &(block_size as u16).to_le_bytes()),
            (40, &128u16.to_le_bytes()),
            (45, &[CACHE_POLICY]),
        ];
        build(OPEN_REPLY, &fields)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn io(sector: [u8; 8], word: [u8; 4], length: [u8; 4]) -> Vec<u8> {
        [&[4, 0, 0, 0, 7, 0, 0, 0][..], &sector, &word, &length, &[0; 8]].concat()
    }

    #[test]
    fn messages_both_ways() {
        let sector = [2, 1, 0, 0, 0, 0, 0, 0];
        let length = [0, 0x10, 0, 0];
        let request = |op| Request::new(op, 258 * 512, 4096);
        let on_7 = |request| Message::Io(DeviceId(7), request);
        for (bytes, message) in [
            ([&[0, 0, 0, 0, 2][..], &[0; 31]].concat(), Message::HELLO),
            (
                [&b"\x02\0\0\0\x02\0nd1"[..], &[0; 255]].concat(),
                Message::Open { access: Access::Migration, name: b"nd1" },
            ),
            (vec![5, 0, 0, 0, 9, 0, 0, 0], Message::Close(DeviceId(9))),
            (io(sector, [0; 4], length), on_7(request(Op::Read))),
            (
                io(sector, [1, 6, 0, 0], length),
                on_7(Request { fua: true, preflush: true, ..request(Op::Write) }),
            ),
            (io([0; 8], [2, 0, 0, 0], [0; 4]), on_7(Request::FLUSH)),
            (io(sector, [3, 0, 0, 0], length), on_7(request(Op::Discard))),
            (
                io(sector, [5, 8, 0, 0], length),
                on_7(Request { keep_allocated: true, ..request(Op::Zero) }),
            ),
        ] {
            assert_eq!(
                (Message::parse(&bytes), &message.emit(<[u8]>::to_vec)),
                (Ok(message), &bytes)
            );
            assert_eq!(Message::parse(&bytes[..7]), Err(Errno::EINVAL));
        }
    }

    #[test]
    fn the_mark_of_a_client_that_can_wait_is_no_part_of_the_name() {
        let mut name: [u8; MAX_NAME] = [0; MAX_NAME];
        name[..3].copy_from_slice(b"nd0");
        for can_wait in [false, true] {
            name[CAN_WAIT_AT] = can_wait.into();
            let bytes: Vec<u8> =
                Message::Open { access: Access::ReadWrite, name: &name }.emit(<[u8]>::to_vec);
            assert_eq!(Message::can_wait_for_room(&bytes), can_wait);
            assert!(matches!(Message::parse(&bytes), Ok(Message::Open { name: b"nd0", .. })));
        }
    }

    #[test]
    fn the_kernels_oddities() {
        let flush = io([0xff; 8], [2, 3, 0, 0], [0; 4]);
        assert_eq!(Message::parse(&flush[..28]), Ok(Message::Io(DeviceId(7), Request::FLUSH)));
        assert_eq!(Message::parse(&io([0; 8], [4, 0, 0, 0], [0; 4])), Err(Errno::EOPNOTSUPP));
        let far = io([0, 0, 0, 0, 0, 0, 0x80, 0], [1, 0, 0, 0], [0; 4]);
        assert!(matches!(
            Message::parse(&far),
            Ok(Message::Io(_, Request { offset: u64::MAX, .. }))
        ));
        let mut open = [&b"\x02\0\xee\xee\x01\xeend0\0"[..], &[0xee; 254]].concat();
        assert_eq!(
            Message::parse(&open),
            Ok(Message::Open { access: Access::ReadWrite, name: b"nd0" })
        );
        open[9] = b'x';
        assert_eq!(Message::parse(&open), Err(Errno::EINVAL));
        assert_eq!([session_info_reply(1)[4], session_info_reply(3)[4]], [1, 2]);
    }

    #[test]
    fn open_reply_both_ways() {
        let geometry = Geometry {
            size: 1 << 20,
            block_size: 512,
            read_only: false,
            max_transfer: 1 << 17,
            max_discard: 1 << 30,
            max_zero: 0,
        };
        let reply = OpenReply { device: DeviceId(1), geometry };
        let mut bytes = *b"\x03\0\0\0\x01\0\0\0\0\x08\0\0\0\0\0\0\0\x01\0\0\0\0\0\0\0\0\x20\0\0\x10\0\0\0\0\0\0\
                           \0\x02\0\x02\x80\0\0\0\0\x03\0\0\0\0\0\0\0\0\0\0";
        assert_eq!(
            (reply.emit(), OpenReply::parse(&bytes, 1 << 17, Access::ReadWrite)),
            (bytes, Some(reply))
        );
        assert_eq!(OpenReply::flush_count_in(&bytes), None);
        assert_eq!(OpenReply::flush_count_in(&reply.emit_with_flush_count(Some(7))), Some(7));
        bytes[39] = 0;
        assert_eq!(OpenReply::parse(&bytes, 1 << 17, Access::ReadWrite), None);
    }
}
