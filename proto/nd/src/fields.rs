//! Writing big-endian fields, one after another.

/// Fields that do not fit are left out. Callers size their buffers from constants that tests check.
pub(crate) struct Writer<'a> {
    buffer: &'a mut [u8],
    length: usize,
}

impl<'a> Writer<'a> {
    pub fn new(buffer: &'a mut [u8]) -> Self {
        Self { buffer, length: 0 }
    }

    pub fn bytes(&mut self, bytes: &[u8]) -> &mut Self {
        if let Some(field) = self.buffer.get_mut(self.length..self.length + bytes.len()) {
            field.copy_from_slice(bytes);
            self.length += bytes.len();
        }
        self
    }

    /// Adds zeros until `length` bytes have been written.
    pub fn pad_to(&mut self, length: usize) -> &mut Self {
        if let Some(padding) = self.buffer.get_mut(self.length..length) {
            padding.fill(0);
            self.length = length;
        }
        self
    }

    pub fn u8(&mut self, value: u8) -> &mut Self {
        self.bytes(&[value])
    }

    pub fn u16(&mut self, value: u16) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u32(&mut self, value: u32) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn u64(&mut self, value: u64) -> &mut Self {
        self.bytes(&value.to_be_bytes())
    }

    pub fn written(&self) -> &[u8] {
        &self.buffer[..self.length]
    }
}
