//! The 28-byte header that every classic packet starts with.

use crate::WireError;
use crate::fields::Writer;
use nd_base::wire::Reader;

const KIND_MASK: u8 = 0x07;
const WAIT: u8 = 0x08;
const DONE: u8 = 0x10;

/// The operation in a packet's first byte.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A read, or its data.
    Read = 1,
    /// A write's data, or its acknowledgement.
    Write = 2,
    /// A refusal. A disk's failure is not one: it travels in `error` of an ordinary reply.
    Error = 3,
}

/// A classic packet's header. The fields have Sun's names.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Header {
    /// The operation that the packet belongs to.
    pub kind: Kind,
    /// The sender now waits: this packet ends a window or the request.
    pub wait: bool,
    /// Set on all data and acknowledgements from a server. It does not mean finished.
    pub done: bool,
    /// The unit, as [`nd_base::UnitName::minor`] gives it.
    pub minor: u8,
    /// A BSD errno, or 0.
    pub error: u8,
    /// The table's version, of which only the low four bits count.
    pub version: u8,
    /// The client's number for the request, which every packet of it repeats.
    pub seq: u32,
    /// The first sector of the whole request. Signed on a Sun.
    pub blkno: u32,
    /// Bytes in the whole request.
    pub bcount: u32,
    /// Bytes not transferred.
    pub resid: u32,
    /// Where this packet's data lies in the request.
    pub caddr: u32,
    /// Bytes of data in this packet.
    pub ccount: u32,
}

impl Header {
    /// Its length on the wire, in bytes.
    pub const SIZE: usize = 28;
    /// Reading four bytes at this `blkno` asks for the unit's size.
    pub const SIZE_QUERY: u32 = 0x1000_0000;

    /// Returns the header and whatever follows it.
    pub fn parse(packet: &[u8]) -> Result<(Self, &[u8]), WireError> {
        let mut fields = Reader::new(packet);
        let op = fields.u8()?;
        let kind = match op & KIND_MASK {
            1 => Kind::Read,
            2 => Kind::Write,
            3 => Kind::Error,
            _ => return Err(WireError::Kind(op)),
        };
        let header = Self {
            kind,
            wait: op & WAIT != 0,
            done: op & DONE != 0,
            minor: fields.u8()?,
            error: fields.u8()?,
            version: fields.u8()?,
            seq: fields.u32()?,
            blkno: fields.u32()?,
            bcount: fields.u32()?,
            resid: fields.u32()?,
            caddr: fields.u32()?,
            ccount: fields.u32()?,
        };
        Ok((header, fields.rest()))
    }

    /// Writes the header and `data` to `packet`, and returns their length.
    pub fn emit(&self, data: &[u8], packet: &mut [u8]) -> usize {
        let wait: u8 = if self.wait { WAIT } else { 0 };
        let done: u8 = if self.done { DONE } else { 0 };
        let op: u8 = self.kind as u8 | wait | done;
        let mut fields = Writer::new(packet);
        fields.u8(op).u8(self.minor).u8(self.error).u8(self.version).u32(self.seq).u32(self.blkno);
        fields
            .u32(self.bcount)
            .u32(self.resid)
            .u32(self.caddr)
            .u32(self.ccount)
            .bytes(data)
            .written()
            .len()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_proms_first_request_reads_and_writes_back() {
        let packet = [
            9, 0x40, 0, 0, 0, 0, 6, 0x72, 0, 0, 0, 0, 0, 0, 4, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0,
            0,
        ];
        let (header, data) = Header::parse(&packet).unwrap();
        assert_eq!(
            (header.kind, header.wait, header.done, header.minor),
            (Kind::Read, true, false, 0x40)
        );
        assert_eq!((header.seq, header.blkno, header.bcount, data.len()), (0x672, 0, 1024, 0));
        let mut again = [0xff; Header::SIZE];
        assert_eq!(header.emit(&[], &mut again), Header::SIZE);
        assert_eq!(again, packet);
        assert_eq!(Header::parse(&packet[..27]), Err(WireError::Short));
    }
}
