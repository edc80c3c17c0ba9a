//! Submission and completion queue entries.

use crate::Status;
use crate::page::field;

/// Bytes in a submission queue entry.
pub const COMMAND_SIZE: usize = 64;
/// Bytes in a completion queue entry.
pub const COMPLETION_SIZE: usize = 16;
pub(crate) const FABRICS: u8 = 0x7f;

/// A submission queue entry, as it came from the host. Nothing in it has been checked.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Command(pub [u8; COMMAND_SIZE]);

/// Which way a command's data goes, if it has any.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    /// To the controller, as in a write.
    FromHost,
    /// From the controller, as in a read.
    ToHost,
}

impl Command {
    /// What it asks for. Admin and I/O queues number their commands separately.
    pub const fn opcode(&self) -> u8 {
        self.0[0]
    }

    /// The host's tag for it, which its completion repeats.
    pub fn id(&self) -> u16 {
        field::<2>(&self.0, 2) as u16
    }

    /// The id of the namespace that it addresses.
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

    /// Which way its data goes, if it has any.
    pub fn direction(&self) -> Direction {
        if self.fabrics_type().unwrap_or(self.opcode()) & 1 != 0 {
            Direction::FromHost
        } else {
            Direction::ToHost
        }
    }
}

/// The answer to a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Outcome {
    /// Whether it succeeded, or why not.
    pub status: Status,
    /// The first two dwords of the completion, whose meaning depends on the command.
    pub result: u64,
}

impl Outcome {
    /// A success with this result.
    pub const fn success(result: u64) -> Self {
        Self { status: Status::SUCCESS, result }
    }

    /// The completion queue entry for `command`. `head` is the head of the submission queue with the id `queue`.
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
