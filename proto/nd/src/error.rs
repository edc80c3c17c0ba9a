//! Why a packet or message could not be read.

/// Why bytes are not a valid packet or message. The caller says whose they were.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum WireError {
    /// They end before a field that must be there.
    #[error("it is too short")]
    Short,
    /// They do not start with the mark of an extended packet.
    #[error("it is not extended nd")]
    NotExtended,
    /// They do not match their CRC32C.
    #[error("its checksum is wrong")]
    Checksum,
    /// They have this version of the protocol, which this release does not speak.
    #[error("it has protocol version {0}")]
    Version(u8),
    /// They have this kind or op, which is not defined.
    #[error("it has the unknown kind {0}")]
    Kind(u8),
    /// The named field has a value that is not allowed.
    #[error("its {0} is out of range")]
    Field(&'static str),
}

impl From<nd_base::wire::TooShort> for WireError {
    fn from(_: nd_base::wire::TooShort) -> Self {
        Self::Short
    }
}
