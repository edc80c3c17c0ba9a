//! What a session's streams carry: a 24-byte header, then `payload` bytes.

use super::packet::{read_state, write_state};
use crate::WireError;
use crate::fields::Writer;
use nd_base::wire::Reader;
use nd_base::{
    Access, Claim, Errno, Geometry, Holder, LinkEvent, Op, Refusal, Request, RequestId, Role,
    ServerState, TableVersion, UnitName,
};

pub(super) const HEADER_SIZE: usize = 24;
/// Most payload in any message but a read's answer or a write.
pub(super) const MAX_DETAILS: usize = 2048;

const OPS: [(u8, Op); 5] =
    [(1, Op::Read), (2, Op::Write), (3, Op::Flush), (4, Op::Discard), (5, Op::Zero)];
const ACCESSES: [(u8, Access); 3] =
    [(0, Access::ReadOnly), (1, Access::ReadWrite), (2, Access::Migration)];
const OPEN: u8 = 16;
const LIST: u8 = 17;
pub(super) const HELLO: u8 = 18;
pub(super) const PING: u8 = 19;
pub(super) const CLOSE: u8 = 20;
const DONE: u8 = 128;
const OPENED: u8 = 129;
const LISTING: u8 = 130;
const STATE: u8 = 131;
const REVOKED: u8 = 132;
pub(super) const WELCOME: u8 = 133;
pub(super) const HEARTBEAT: u8 = 134;

const FUA: u8 = 1;
const PREFLUSH: u8 = 2;
const KEEP_ALLOCATED: u8 = 4;
/// Tells [`Refusal::Restored`] from the other refusal that has its code.
const RESTORED: u8 = 1;
/// In an open: the client decides for itself whether to wait for room.
const CAN_WAIT: u8 = 1;
/// In the answer to an open: the unit takes commands.
const TAKES_COMMANDS: u8 = 2;

fn code_of<T: PartialEq>(codes: &[(u8, T)], value: T) -> u8 {
    codes.iter().find(|(_, known)| *known == value).map_or(0, |(code, _)| *code)
}

fn value_of<T: Copy>(codes: &[(u8, T)], code: u8) -> Option<T> {
    codes.iter().find(|(known, _)| *known == code).map(|(_, value)| *value)
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct Header {
    pub kind: u8,
    pub flags: u8,
    pub id: u16,
    pub payload: u32,
    pub offset: u64,
    pub length: u32,
    /// A Linux errno, or 0.
    pub status: u32,
}

impl Header {
    pub fn parse(bytes: &[u8]) -> Result<Self, WireError> {
        let mut fields = Reader::new(bytes);
        Ok(Self {
            kind: fields.u8()?,
            flags: fields.u8()?,
            id: fields.u16()?,
            payload: fields.u32()?,
            offset: fields.u64()?,
            length: fields.u32()?,
            status: fields.u32()?,
        })
    }

    pub fn emit(&self) -> [u8; HEADER_SIZE] {
        let mut bytes = [0; HEADER_SIZE];
        let mut fields = Writer::new(&mut bytes);
        fields
            .u8(self.kind)
            .u8(self.flags)
            .u16(self.id)
            .u32(self.payload)
            .u64(self.offset)
            .u32(self.length)
            .u32(self.status);
        bytes
    }

    pub fn of_kind(kind: u8) -> Self {
        Self { kind, ..Self::default() }
    }

    pub fn of_request(id: RequestId, request: &Request) -> Self {
        let flag = |set: bool, bit: u8| if set { bit } else { 0 };
        Self {
            kind: code_of(&OPS, request.op),
            flags: flag(request.fua, FUA)
                | flag(request.preflush, PREFLUSH)
                | flag(request.keep_allocated, KEEP_ALLOCATED),
            id: id.0,
            payload: if request.op == Op::Write { request.length } else { 0 },
            offset: request.offset,
            length: request.length,
            status: 0,
        }
    }

    /// None for a message that is not a block request.
    pub fn request(&self) -> Option<Request> {
        Some(Request {
            op: value_of(&OPS, self.kind)?,
            offset: self.offset,
            length: self.length,
            fua: self.flags & FUA != 0,
            preflush: self.flags & PREFLUSH != 0,
            keep_allocated: self.flags & KEEP_ALLOCATED != 0,
        })
    }

    /// As `request`, with an error for one that is too long or has the wrong payload.
    pub fn checked_request(&self) -> Option<Result<Request, Errno>> {
        let request: Request = self.request()?;
        let is_too_long: bool = request.op.carries_data() && request.length > super::MAX_TRANSFER;
        let payload: u32 = Self::of_request(RequestId(self.id), &request).payload;
        Some(if is_too_long || self.payload != payload { Err(Errno::EINVAL) } else { Ok(request) })
    }

    /// The answer to request `id`. A read's data is its payload.
    pub fn done(id: RequestId, result: Result<u32, Errno>) -> Self {
        Self {
            kind: DONE,
            id: id.0,
            payload: result.unwrap_or(0),
            status: result.err().map_or(0, |errno| errno as u32),
            ..Self::default()
        }
    }

    /// For the answer to a request or an open.
    pub fn with_flush_count(self, count: Option<u64>) -> Self {
        Self { offset: count.unwrap_or(0), ..self }
    }

    pub fn report_flush_count(&self, report: &mut dyn FnMut(LinkEvent<'_>)) {
        if self.offset != 0 && matches!(self.kind, DONE | OPENED) {
            report(LinkEvent::FlushCount(self.offset));
        }
    }

    /// For the answer to an open.
    pub fn with_commands(self, takes_commands: bool) -> Self {
        Self { flags: self.flags | if takes_commands { TAKES_COMMANDS } else { 0 }, ..self }
    }

    pub fn takes_commands(&self) -> bool {
        self.kind == OPENED && self.flags & TAKES_COMMANDS != 0
    }

    /// For an open.
    pub fn with_can_wait(self, can_wait: bool) -> Self {
        Self { flags: if can_wait { CAN_WAIT } else { 0 }, ..self }
    }

    pub fn can_wait(&self) -> bool {
        self.flags & CAN_WAIT != 0
    }

    pub fn is_done(&self) -> bool {
        self.kind == DONE
    }

    pub fn result(&self) -> Result<(), Errno> {
        match Errno::from_raw(self.status as i32) {
            _ if self.status == 0 => Ok(()),
            Errno::UnknownErrno => Err(Errno::EIO),
            errno => Err(errno),
        }
    }
}

/// A unit that the asker may open.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ListedUnit {
    /// The name to open it by.
    pub unit: UnitName,
    /// Its length in bytes.
    pub size: u64,
}

/// Every message that is not a block request or its answer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) enum Control {
    Open { unit: UnitName, access: Access, claim: Claim },
    List,
    Opened(Result<Geometry, Refusal>),
    Listing(Vec<ListedUnit>),
    State(ServerState),
    Revoked,
}

impl Control {
    /// None for a kind from a later release.
    pub fn parse(header: &Header, details: &[u8]) -> Result<Option<Self>, WireError> {
        let fields = &mut Reader::new(details);
        let unit = |minor: u8| UnitName::from_minor(minor).ok_or(WireError::Field("unit"));
        Ok(Some(match header.kind {
            OPEN => Self::Open {
                unit: unit(fields.u8()?)?,
                access: value_of(&ACCESSES, fields.u8()?).ok_or(WireError::Field("access"))?,
                claim: read_claim(fields)?,
            },
            LIST => Self::List,
            OPENED => Self::Opened(match header.result() {
                Ok(()) => Ok(read_geometry(fields)?),
                Err(_) if header.flags & RESTORED != 0 => Err(Refusal::Restored),
                Err(errno) => Err(Refusal::from_errno(errno)),
            }),
            LISTING => {
                let mut units: Vec<ListedUnit> = Vec::new();
                while !fields.rest().is_empty() {
                    units.push(ListedUnit { unit: unit(fields.u8()?)?, size: fields.u64()? });
                }
                Self::Listing(units)
            }
            STATE => Self::State(read_state(fields)?),
            REVOKED => Self::Revoked,
            _ => return Ok(None),
        }))
    }

    /// What a client's link reports of it, if anything.
    pub fn into_event(self) -> Option<LinkEvent<'static>> {
        match self {
            Self::Opened(result) => Some(LinkEvent::Opened(result)),
            Self::State(state) => Some(LinkEvent::State(state)),
            Self::Revoked => Some(LinkEvent::Revoked),
            Self::Open { .. } | Self::List | Self::Listing(_) => None,
        }
    }

    /// Writes the details, and returns the header that goes before them.
    pub fn emit(&self, details: &mut [u8; MAX_DETAILS]) -> Header {
        let fields = &mut Writer::new(details);
        let mut status = 0;
        let mut flags: u8 = 0;
        let kind = match self {
            Self::Open { unit, access, claim } => {
                let table_version = claim.stamp.unwrap_or_default();
                fields
                    .u8(unit.minor())
                    .u8(code_of(&ACCESSES, *access))
                    .u8(claim.resume.into())
                    .u8(claim.stamp.is_some().into());
                fields
                    .u32(table_version.version)
                    .u32(table_version.era)
                    .u64(claim.holder.boot)
                    .u64(claim.holder.scope)
                    .u64(claim.attempt)
                    .u64(claim.lineage);
                let [role_kind, role_id] = claim.role.to_numbers();
                fields.u64(role_kind).u64(role_id);
                OPEN
            }
            Self::List => LIST,
            Self::Opened(Ok(geometry)) => {
                fields.u64(geometry.size).u32(geometry.block_size).u32(geometry.max_transfer);
                fields
                    .u32(geometry.max_discard)
                    .u32(geometry.max_zero)
                    .u8(geometry.read_only.into());
                OPENED
            }
            Self::Opened(Err(refusal)) => {
                status = refusal.errno() as u32;
                if *refusal == Refusal::Restored {
                    flags = RESTORED;
                }
                OPENED
            }
            Self::Listing(units) => {
                for listed in units {
                    fields.u8(listed.unit.minor()).u64(listed.size);
                }
                LISTING
            }
            Self::State(state) => {
                write_state(fields, state);
                STATE
            }
            Self::Revoked => REVOKED,
        };
        Header { kind, flags, status, payload: fields.written().len() as u32, ..Header::default() }
    }
}

fn read_claim(fields: &mut Reader<'_>) -> Result<Claim, WireError> {
    let resume: bool = fields.u8()? != 0;
    let has_version: bool = fields.u8()? != 0;
    let version = TableVersion { version: fields.u32()?, era: fields.u32()? };
    let holder = Holder { boot: fields.u64()?, scope: fields.u64()? };
    let attempt: u64 = fields.u64()?;
    // The rest may be absent, and then count as 0.
    let open_id: u64 = fields.u64().unwrap_or(0);
    let role_kind: u64 = fields.u64().unwrap_or(0);
    let role_id: u64 = fields.u64().unwrap_or(0);
    let role: Role = Role::from_numbers([role_kind, role_id]).ok_or(WireError::Field("role"))?;
    Ok(Claim {
        holder,
        attempt,
        lineage: open_id,
        resume,
        stamp: has_version.then_some(version),
        role,
    })
}

fn read_geometry(fields: &mut Reader<'_>) -> Result<Geometry, WireError> {
    Ok(Geometry {
        size: fields.u64()?,
        block_size: fields.u32()?,
        max_transfer: fields.u32()?,
        max_discard: fields.u32()?,
        max_zero: fields.u32()?,
        read_only: fields.u8()? != 0,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_write_has_its_documented_layout() {
        let request = Request { fua: true, ..Request::new(Op::Write, 1 << 40, 4096) };
        let bytes = [2, 1, 0, 9, 0, 0, 16, 0, 0, 0, 1, 0, 0, 0, 0, 0, 0, 0, 16, 0, 0, 0, 0, 0];
        assert_eq!(Header::of_request(RequestId(9), &request).emit(), bytes);
        assert_eq!(Header::parse(&bytes).unwrap().request(), Some(request));
    }

    #[test]
    fn every_control_message_reads_back() {
        let stamp = Some(TableVersion { version: 4, era: 5 });
        let claim = Claim {
            holder: Holder { boot: 1, scope: 2 },
            attempt: 3,
            lineage: 9,
            resume: true,
            stamp,
            role: Role::Part(7),
        };
        let geometry = Geometry {
            size: 1,
            block_size: 2,
            read_only: true,
            max_transfer: 3,
            max_discard: 4,
            max_zero: 5,
        };
        let every_unit = (0..=255)
            .filter_map(UnitName::from_minor)
            .map(|unit| ListedUnit { unit, size: 1 << 50 });
        for message in [
            Control::Open { unit: UnitName::ROOT, access: Access::Migration, claim },
            Control::List,
            Control::Opened(Ok(geometry)),
            Control::Opened(Err(Refusal::VersionChanged)),
            Control::Opened(Err(Refusal::Restored)),
            Control::Listing(every_unit.collect()),
            Control::State(ServerState { server_id: 6, ..ServerState::default() }),
            Control::Revoked,
        ] {
            let mut details = [0; MAX_DETAILS];
            let header = Header::parse(&message.emit(&mut details).emit()).unwrap();
            assert_eq!(
                Control::parse(&header, &details[..header.payload as usize]),
                Ok(Some(message))
            );
        }
    }
}
