//! Reading and writing the little-endian fields of NVMe's structures.

/// The little-endian number in `bytes[at..at + N]`, or 0 past the end.
pub(crate) fn field<const N: usize>(bytes: &[u8], at: usize) -> u64 {
    let found: Option<[u8; N]> = nd_base::wire::array_at(bytes, at);
    found.map_or(0, |found| {
        found.iter().rev().fold(0, |number, byte| number << 8 | u64::from(*byte))
    })
}

/// A structure that is being written. It starts as zeros.
#[derive(Debug)]
pub(crate) struct Page(pub Vec<u8>);

impl Page {
    pub fn new(size: usize) -> Self {
        Self(vec![0; size])
    }

    pub fn put(&mut self, at: usize, bytes: impl AsRef<[u8]>) -> &mut Self {
        for (place, byte) in self.0.iter_mut().skip(at).zip(bytes.as_ref()) {
            *place = *byte;
        }
        self
    }

    /// Padded with spaces.
    pub fn text(&mut self, at: usize, width: usize, text: &str) -> &mut Self {
        self.put(at, format!("{text:width$.width$}"))
    }
}
