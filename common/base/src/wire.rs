//! Bounds-checked reading of binary messages, for every protocol.
//!
//! [`Reader`] takes fields in order. [`array_at`] takes one at a fixed offset, and leaves its byte order to the caller.

/// The message ends before the field that was asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the message is too short")]
#[non_exhaustive]
pub struct TooShort;

/// Takes big-endian fields from the start of a message. A read that fails consumes nothing.
#[derive(Clone, Debug)]
pub struct Reader<'a> {
    rest: &'a [u8],
}

impl<'a> Reader<'a> {
    /// Starts at the first byte of `message`.
    #[inline]
    pub const fn new(message: &'a [u8]) -> Self {
        Self { rest: message }
    }

    /// The bytes that have not been read yet.
    #[inline]
    pub const fn rest(&self) -> &'a [u8] {
        self.rest
    }

    /// Borrows the next `count` bytes.
    #[inline]
    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], TooShort> {
        self.rest.split_off(..count).ok_or(TooShort)
    }

    /// Copies the next `N` bytes.
    #[inline]
    pub fn array<const N: usize>(&mut self) -> Result<[u8; N], TooShort> {
        let (field, rest) = self.rest.split_first_chunk::<N>().ok_or(TooShort)?;
        self.rest = rest;
        Ok(*field)
    }

    /// Reads one byte.
    #[inline]
    pub fn u8(&mut self) -> Result<u8, TooShort> {
        self.array().map(u8::from_be_bytes)
    }

    /// Reads a big-endian number of 2 bytes.
    #[inline]
    pub fn u16(&mut self) -> Result<u16, TooShort> {
        self.array().map(u16::from_be_bytes)
    }

    /// Reads a big-endian number of 4 bytes.
    #[inline]
    pub fn u32(&mut self) -> Result<u32, TooShort> {
        self.array().map(u32::from_be_bytes)
    }

    /// Reads a big-endian number of 8 bytes.
    #[inline]
    pub fn u64(&mut self) -> Result<u64, TooShort> {
        self.array().map(u64::from_be_bytes)
    }
}

/// Copies the `N` bytes at `offset` in `message`. None if they run past its end.
#[inline]
pub fn array_at<const N: usize>(message: &[u8], offset: usize) -> Option<[u8; N]> {
    Reader::new(message.get(offset..)?).array().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn fields_are_big_endian_and_a_short_read_consumes_nothing() {
        let mut reader: Reader<'_> = Reader::new(&[1, 2, 3, 4, 5, 6, 7, 8, 9]);
        assert_eq!(reader.u8(), Ok(1));
        assert_eq!(reader.u16(), Ok(0x0203));
        assert_eq!(reader.u64(), Err(TooShort));
        assert_eq!(reader.bytes(usize::MAX), Err(TooShort));
        assert_eq!(reader.u32(), Ok(0x0405_0607));
        assert_eq!(reader.bytes(1), Ok(&[8][..]));
        assert_eq!(reader.rest(), [9]);
    }

    #[test]
    fn a_field_at_an_offset_must_lie_inside_the_message() {
        assert_eq!(array_at(&[1, 2, 3], 1), Some([2, 3]));
        assert_eq!(array_at::<2>(&[1, 2, 3], 2), None);
        assert_eq!(array_at::<2>(&[1, 2, 3], usize::MAX), None);
    }
}
