//! The nd datagram protocol, classic and extended. `docs/protocol.md` describes both.
//!
//! The state machines take packets and the time, and give packets and a deadline. They own no socket and no clock.
#![forbid(unsafe_code)]

pub mod classic;
pub mod extended;
mod fields;

/// nd's number in the IP header.
pub const IP_PROTOCOL: u8 = 77;
/// Where servers listen unless told otherwise.
pub const UDP_PORT: u16 = 7077;
/// Where clients listen for a public flush.
pub const NOTICE_PORT: u16 = 7078;

/// Why bytes are not what they were read as.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    #[error("it is too short")]
    Short,
    #[error("it is not extended nd")]
    NotExtended,
    #[error("its checksum is wrong")]
    Checksum,
    #[error("it has protocol version {0}")]
    Version(u8),
    #[error("it has the unknown kind {0}")]
    Kind(u8),
    #[error("its {0} is out of range")]
    Field(&'static str),
}

impl From<nd_base::wire::TooShort> for WireError {
    fn from(_: nd_base::wire::TooShort) -> Self {
        Self::Short
    }
}
