//! How a command ended.

use nd_base::{Errno, Op, Refusal};

/// Its type and code, and whether the host should not retry.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status(pub u16);

const DO_NOT_RETRY: u16 = 1 << 14;
const MORE: u16 = 1 << 13;

impl Status {
    pub const SUCCESS: Self = Self(0);
    pub const INVALID_OPCODE: Self = Self::lasting(0x01);
    pub const INVALID_FIELD: Self = Self::lasting(0x02);
    pub const ABORTED: Self = Self(0x08);
    pub const INVALID_NAMESPACE: Self = Self::lasting(0x0b);
    pub const SEQUENCE_ERROR: Self = Self::lasting(0x0c);
    pub const SGL_LENGTH: Self = Self::lasting(0x0f);
    pub const SGL_TYPE: Self = Self::lasting(0x11);
    pub const WRITE_PROTECTED: Self = Self::lasting(0x20);
    pub const TRANSIENT_TRANSPORT_ERROR: Self = Self(0x22);
    pub const OUT_OF_RANGE: Self = Self::lasting(0x80);
    pub const CAPACITY_EXCEEDED: Self = Self::lasting(0x81);
    pub const NAMESPACE_NOT_READY: Self = Self(0x82);
    pub const TOO_MANY_EVENT_REQUESTS: Self = Self::lasting(0x105);
    pub const INVALID_LOG_PAGE: Self = Self::lasting(0x109);
    pub const NOT_SAVEABLE: Self = Self::lasting(0x10d);
    pub const INCOMPATIBLE_FORMAT: Self = Self::lasting(0x180);
    pub const CONTROLLER_BUSY: Self = Self(0x181);
    pub const INVALID_PARAMETERS: Self = Self::lasting(0x182);
    pub const INVALID_HOST: Self = Self::lasting(0x184);
    pub const WRITE_FAULT: Self = Self::lasting(0x280);
    pub const READ_ERROR: Self = Self::lasting(0x281);

    const fn lasting(code: u16) -> Self {
        Self(code | DO_NOT_RETRY)
    }

    /// Says that the error log has an entry for it.
    pub(crate) const fn with_more(self) -> Self {
        Self(self.0 | MORE)
    }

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
