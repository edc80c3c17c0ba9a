//! Submission and completion queue entries.

use crate::{Status, field};

pub const COMMAND_SIZE: usize = 64;
pub const COMPLETION_SIZE: usize = 16;
pub(crate) const FABRICS: u8 = 0x7f;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command(pub [u8; COMMAND_SIZE]);

/// Which way a command's data goes, if it has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    FromHost,
    ToHost,
}

impl Command {
    pub const fn opcode(&self) -> u8 {
        self.0[0]
    }

    pub fn id(&self) -> u16 {
        field::<2>(&self.0, 2) as u16
    }

    pub fn namespace(&self) -> u32 {
        self.dword(1)
    }

    pub(crate) fn dword(&self, number: usize) -> u32 {
        field::<4>(&self.0, 4 * number) as u32
    }

    /// Two dwords.
    pub(crate) fn qword(&self, number: usize) -> u64 {
        field::<8>(&self.0, 4 * number)
    }

    /// None unless it is a Fabrics command.
    pub(crate) fn fabrics_type(&self) -> Option<u8> {
        (self.opcode() == FABRICS).then_some(self.0[4])
    }

    pub(crate) const fn is_fused(&self) -> bool {
        self.0[1] & 0b11 != 0
    }

    pub(crate) const fn descriptor_type(&self) -> u8 {
        self.0[39]
    }

    pub fn direction(&self) -> Direction {
        if self.fabrics_type().unwrap_or(self.opcode()) & 1 != 0 {
            Direction::FromHost
        } else {
            Direction::ToHost
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    pub status: Status,
    pub result: u64,
}

impl Outcome {
    pub const fn success(result: u64) -> Self {
        Self { status: Status::SUCCESS, result }
    }

    /// `head` is the submission queue's.
    pub fn completion(self, command: &Command, queue: u16, head: u16) -> [u8; COMPLETION_SIZE] {
        let words = [head, queue, command.id(), self.status.0 << 1];
        let rest = words.iter().rev().fold(0, |all, word| all << 16 | u128::from(*word));
        (rest << 64 | u128::from(self.result)).to_le_bytes()
    }
}

impl From<Status> for Outcome {
    fn from(status: Status) -> Self {
        Self { status, result: 0 }
    }
}
