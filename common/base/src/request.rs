//! One block request, the same whichever protocol brought it.

use serde::{Deserialize, Serialize};

/// What a request does.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Op {
    /// Returns the range's bytes.
    Read,
    /// Replaces the range's bytes.
    Write,
    /// Makes durable every change that was acknowledged before it. It has no range.
    Flush,
    /// Says that a range is no longer needed. It may afterwards read as it was, or as zeros.
    Discard,
    /// Makes the range read as zeros, with no data sent.
    Zero,
}

impl Op {
    /// Whether it alters what the unit holds.
    pub const fn changes_data(self) -> bool {
        matches!(self, Self::Write | Self::Discard | Self::Zero)
    }

    /// Whether its `length` bytes travel with the request or its answer.
    pub const fn carries_data(self) -> bool {
        matches!(self, Self::Read | Self::Write)
    }
}

/// One block request. A write's data travels beside it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Request {
    /// What to do.
    pub op: Op,
    /// Bytes from the start of the unit.
    pub offset: u64,
    /// The range's length in bytes.
    pub length: u32,
    /// The change is durable before it is acknowledged.
    pub fua: bool,
    /// Flush before starting.
    pub preflush: bool,
    /// `Zero` must leave the range allocated.
    pub keep_allocated: bool,
}

impl Request {
    /// A flush of the whole unit.
    pub const FLUSH: Self = Self::new(Op::Flush, 0, 0);

    /// The offsets from here on are commands, to a unit that lives on several servers or has a boot set.
    pub const COMMANDS: u64 = 1 << 62;

    /// Whether it is a command and not I/O. See [`Self::COMMANDS`].
    pub const fn is_command(&self) -> bool {
        self.offset >= Self::COMMANDS
    }

    /// A request with no flags set.
    pub const fn new(op: Op, offset: u64, length: u32) -> Self {
        Self { op, offset, length, fua: false, preflush: false, keep_allocated: false }
    }

    /// The offset just past the range. It saturates, so a range that would wrap fails every bounds check.
    pub const fn end(&self) -> u64 {
        self.offset.saturating_add(self.length as u64)
    }

    /// What lies before its first whole block, its whole blocks, and what lies after them. Any may have no length.
    pub fn split_at_blocks(&self, block_size: u32) -> [Self; 3] {
        let block: u32 = block_size.max(1);
        let within: u32 = (self.offset % u64::from(block)) as u32;
        let head: u32 = self.length.min((block - within) % block);
        let tail: u32 = (self.length - head) % block;
        let part = |from: u32, to: u32| Self {
            offset: self.offset.saturating_add(from.into()),
            length: to - from,
            ..*self
        };
        [part(0, head), part(head, self.length - tail), part(self.length - tail, self.length)]
    }

    /// Whether the two ranges intersect.
    pub const fn overlaps(&self, other: &Self) -> bool {
        self.offset < other.end() && other.offset < self.end()
    }
}
