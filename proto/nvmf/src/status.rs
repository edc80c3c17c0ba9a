//! How a command ended.

use nd_base::{Errno, Op, Refusal};

/// A completion's status field: its type and code, and whether the host should not retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u16);

const DO_NOT_RETRY: u16 = 1 << 14;
const MORE: u16 = 1 << 13;

impl Status {
    /// The command was carried out.
    pub const SUCCESS: Self = Self(0);
    /// This queue has no such command.
    pub const INVALID_OPCODE: Self = Self::permanent(0x01);
    /// A field has a value that is reserved or not supported.
    pub const INVALID_FIELD: Self = Self::permanent(0x02);
    /// The command was dropped with its queue. The host may retry.
    pub const ABORTED: Self = Self(0x08);
    /// The host has no namespace with that id.
    pub const INVALID_NAMESPACE: Self = Self::permanent(0x0b);
    /// The command is not allowed in the present state of its queue or controller.
    pub const SEQUENCE_ERROR: Self = Self::permanent(0x0c);
    /// The descriptor's length is not the one that the command needs.
    pub const SGL_LENGTH: Self = Self::permanent(0x0f);
    /// The transport has no such kind of descriptor.
    pub const SGL_TYPE: Self = Self::permanent(0x11);
    /// The namespace is read-only.
    pub const WRITE_PROTECTED: Self = Self::permanent(0x20);
    /// The data was damaged on the way. The host may retry.
    pub const TRANSIENT_TRANSPORT_ERROR: Self = Self(0x22);
    /// The blocks run past the end of the namespace.
    pub const OUT_OF_RANGE: Self = Self::permanent(0x80);
    /// The server has no room for the write.
    pub const CAPACITY_EXCEEDED: Self = Self::permanent(0x81);
    /// The unit is not open at present. The host may retry.
    pub const NAMESPACE_NOT_READY: Self = Self(0x82);
    /// The controller already holds as many Asynchronous Event Requests as it allows.
    pub const TOO_MANY_EVENT_REQUESTS: Self = Self::permanent(0x105);
    /// The controller has no such log.
    pub const INVALID_LOG_PAGE: Self = Self::permanent(0x109);
    /// The feature cannot be kept across a reset.
    pub const NOT_SAVEABLE: Self = Self::permanent(0x10d);
    /// A Connect has an unknown record format.
    pub const INCOMPATIBLE_FORMAT: Self = Self::permanent(0x180);
    /// A Connect cannot be accepted now. The host may retry.
    pub const CONTROLLER_BUSY: Self = Self(0x181);
    /// A field of a Connect is wrong. The result says which.
    pub const INVALID_PARAMETERS: Self = Self::permanent(0x182);
    /// This host may not connect to the subsystem.
    pub const INVALID_HOST: Self = Self::permanent(0x184);
    /// The disk failed a change or a flush.
    pub const WRITE_FAULT: Self = Self::permanent(0x280);
    /// The disk failed a read.
    pub const READ_ERROR: Self = Self::permanent(0x281);

    const fn permanent(code: u16) -> Self {
        Self(code | DO_NOT_RETRY)
    }

    /// Says that the error log has an entry for it.
    pub(crate) const fn with_more(self) -> Self {
        Self(self.0 | MORE)
    }

    /// The status for a request of the kind `op` that the unit failed with `errno`.
    pub fn of_failure(op: Op, errno: Errno) -> Self {
        match errno {
            Errno::EROFS => Self::WRITE_PROTECTED,
            Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG => Self::CAPACITY_EXCEEDED,
            Refusal::REVOKED => Self::NAMESPACE_NOT_READY,
            _ if op == Op::Read => Self::READ_ERROR,
            _ => Self::WRITE_FAULT,
        }
    }
}
