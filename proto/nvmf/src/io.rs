//! The commands of an I/O queue.

use crate::page::field;
use crate::{BLOCK, Command, Namespace, Status};
use nd_base::{Op, Request};
use std::ops::Range;

pub(crate) mod opcode {
    pub const FLUSH: u8 = 0x00;
    pub const WRITE: u8 = 0x01;
    pub const READ: u8 = 0x02;
    pub const WRITE_ZEROES: u8 = 0x08;
    pub const DATASET_MANAGEMENT: u8 = 0x09;
    pub const ALL: [u8; 5] = [FLUSH, WRITE, READ, WRITE_ZEROES, DATASET_MANAGEMENT];

    pub const fn has_first_block(opcode: u8) -> bool {
        matches!(opcode, READ | WRITE | WRITE_ZEROES)
    }

    pub const fn changes_data(opcode: u8) -> bool {
        matches!(opcode, WRITE | WRITE_ZEROES | DATASET_MANAGEMENT)
    }
}

const RANGE_SIZE: usize = 16;

/// What an I/O command asks of its unit.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Work {
    /// One request. It is within the namespace, and a read or write has just the command's data.
    Request(Request),
    /// A discard of these ranges of bytes, which are within the namespace. There may be none.
    Discard(Vec<Range<u64>>),
}

impl Work {
    /// Whether it alters what the unit holds.
    pub fn changes_data(&self) -> bool {
        match self {
            Self::Request(request) => request.op.changes_data(),
            Self::Discard(ranges) => !ranges.is_empty(),
        }
    }
}

/// Refuses anything that is not a command of an I/O queue, before its namespace is looked up.
pub fn check_opcode(command: &Command) -> Result<(), Status> {
    match command.opcode() {
        _ if crate::Connect::is_one(command) => Err(Status::SEQUENCE_ERROR),
        opcode if !opcode::ALL.contains(&opcode) => Err(Status::INVALID_OPCODE),
        _ if command.is_fused() => Err(Status::INVALID_FIELD),
        _ => Ok(()),
    }
}

/// Checks `command` against `namespace`. `data` has the length that the command's descriptor gives. The error is the
/// answer to give.
pub fn interpret(command: &Command, namespace: &Namespace, data: &[u8]) -> Result<Work, Status> {
    const FUA: u32 = 1 << 30;
    const MAY_DEALLOCATE: u32 = 1 << 25;
    const DEALLOCATE: u32 = 1 << 2;
    let bytes = |first: u64, count: u64| {
        let end = first.checked_add(count).filter(|end| *end <= namespace.size / BLOCK);
        end.map(|end| first * BLOCK..end * BLOCK).ok_or(Status::OUT_OF_RANGE)
    };
    let op = match command.opcode() {
        opcode if opcode::changes_data(opcode) && namespace.is_read_only => {
            return Err(Status::WRITE_PROTECTED);
        }
        opcode::FLUSH => return Ok(Work::Request(Request::FLUSH)),
        opcode::READ => Op::Read,
        opcode::WRITE => Op::Write,
        opcode::WRITE_ZEROES => Op::Zero,
        opcode::DATASET_MANAGEMENT => {
            // Linux sends room for all 256 ranges, however many it names.
            let ranges =
                data.as_chunks::<RANGE_SIZE>().0.get(..=usize::from(command.dword(10) as u8));
            let ranges = ranges
                .ok_or(Status::SGL_LENGTH)?
                .iter()
                .filter(|_| command.dword(11) & DEALLOCATE != 0);
            let ranges = ranges.filter(|range| field::<4>(*range, 4) != 0);
            return ranges
                .map(|range| bytes(field::<8>(range, 8), field::<4>(range, 4)))
                .collect::<Result<_, _>>()
                .map(Work::Discard);
        }
        _ => return Err(Status::INVALID_OPCODE),
    };
    let flags = command.dword(12);
    let range = bytes(command.qword(10), u64::from(flags as u16) + 1)?;
    let request = Request::new(op, range.start, (range.end - range.start) as u32);
    if op.carries_data() && request.length as usize != data.len() {
        return Err(Status::SGL_LENGTH);
    }
    let keep_allocated = op == Op::Zero && flags & MAY_DEALLOCATE == 0;
    Ok(Work::Request(Request {
        fua: op.changes_data() && flags & FUA != 0,
        keep_allocated,
        ..request
    }))
}
