//! Commands' fields, each a big-endian word of 64 bits.

use nd_base::wire;
use std::net::{Ipv6Addr, SocketAddr};
use std::slice;

/// Reads a message as words, with zeros past its end.
pub struct Reader<'a>(wire::Reader<'a>);

impl<'a> Reader<'a> {
    /// Starts at the first word of `bytes`.
    pub fn new(bytes: &'a [u8]) -> Self {
        Self(wire::Reader::new(bytes))
    }

    /// Past the end there are zeros, which is what a field that came in a later release has.
    pub fn word(&mut self) -> u64 {
        self.0.u64().unwrap_or(0)
    }

    /// Reads a word, and returns whether it is other than 0.
    pub fn flag(&mut self) -> bool {
        self.word() != 0
    }

    /// Three words: the port, or 0 for no address, and an IPv6 or mapped IPv4 address.
    pub fn address(&mut self) -> Option<SocketAddr> {
        let port = self.word() as u16;
        let high: u64 = self.word();
        let low: u64 = self.word();
        let address = Ipv6Addr::from_bits(u128::from(high) << 64 | u128::from(low));
        (port != 0).then(|| SocketAddr::new(address.to_canonical(), port))
    }
}

/// Fields that do not fit are left out.
pub struct Writer<'a>(slice::IterMut<'a, [u8; 8]>);

impl<'a> Writer<'a> {
    /// Clears `bytes`.
    pub fn new(bytes: &'a mut [u8]) -> Self {
        bytes.fill(0);
        Self(bytes.as_chunks_mut().0.iter_mut())
    }

    /// Writes the next word.
    pub fn word(&mut self, value: impl Into<u64>) -> &mut Self {
        if let Some(word) = self.0.next() {
            *word = value.into().to_be_bytes();
        }
        self
    }

    /// Writes an address as three words, which are zeros for None.
    pub fn address(&mut self, address: Option<SocketAddr>) -> &mut Self {
        let bits = match address {
            Some(SocketAddr::V4(address)) => address.ip().to_ipv6_mapped().to_bits(),
            Some(SocketAddr::V6(address)) => address.ip().to_bits(),
            None => 0,
        };
        self.word(address.map_or(0, |address| address.port()))
            .word((bits >> 64) as u64)
            .word(bits as u64)
    }
}
