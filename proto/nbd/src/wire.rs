//! Writing the big-endian fields of a reply.

/// The part of a reply that is not a read's data.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    bytes: [u8; 28],
    length: u8,
}

impl Header {
    /// No header has more fields than fit.
    pub(crate) fn with<const N: usize>(mut self, field: [u8; N]) -> Self {
        let start = usize::from(self.length);
        self.bytes[start..start + N].copy_from_slice(&field);
        self.length += N as u8;
        self
    }

    /// The bytes to send. There are none before the later parts of a simple reply to a read.
    pub fn as_bytes(&self) -> &[u8] {
        &self.bytes[..self.length.into()]
    }
}
