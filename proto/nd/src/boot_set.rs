//! Boot sets: the blocks of an image that a boot reads, in that order, compressed in chunks.
//!
//! A server stores a set as one file, which is a [`Header`], an index and the chunks. A client reads that file, and
//! reports what its own boot has read, by [`Command`]s to its root. Every part is padded to whole sectors.

use crate::WireError;
use crate::fields::Writer;
use nd_base::wire::Reader;
use nd_base::{Request, SECTOR};
use nd_sys::crc32c;
use std::ops::Range;

/// Bytes in a block.
pub const BLOCK: u64 = 4096;
/// Blocks in each chunk but the last. A chunk is one zstd frame, with a checksum.
pub const CHUNK_BLOCKS: usize = 128;
/// Bytes in each chunk but the last, before compression.
pub const CHUNK_BYTES: usize = CHUNK_BLOCKS * BLOCK as usize;
/// The most blocks in a set, which make 1 GiB.
pub const MOST_BLOCKS: usize = 1 << 18;
/// The most extents in a set, and in what one boot reports.
pub const MOST_EXTENTS: usize = 1 << 15;
/// The most extents in one [`Report`].
pub const REPORT_EXTENTS: usize = 2046;
/// The most bytes in one [`Report`].
pub const REPORT_BYTES: usize = 16 + 8 * REPORT_EXTENTS;
/// The length of a [`Header`] in bytes.
pub const HEADER_BYTES: usize = SECTOR as usize;

const MAGIC: [u8; 8] = *b"nd boot\0";
const FORMAT: u8 = 1;
/// The pools' commands are below this.
const COMMANDS: u64 = Request::COMMANDS | 1 << 61;
/// An extent is stored as one number, whose low bits are its count.
const COUNT_BITS: u32 = 20;
/// A set's id has this many bits.
const ID_BITS: u32 = 24;

/// The length of `bytes` bytes with their padding.
pub const fn padded(bytes: usize) -> usize {
    bytes.next_multiple_of(SECTOR as usize)
}

/// What a request at a reserved offset of a clone means.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Command {
    /// A read of the [`Header`] of its image's set. All zeros means that there is none yet.
    Describe,
    /// A read of the set's file.
    File {
        /// The set's id. The read fails if the server now has another.
        id: u32,
        /// The first byte to read.
        offset: u32,
    },
    /// A read of one bit for each block of the set, lowest bit first, which is 1 if the clone has changed that block.
    Changed {
        /// The set's id.
        id: u32,
    },
    /// A write of a [`Report`].
    Report,
}

impl Command {
    /// The offset of the request that carries it.
    pub fn offset(self) -> u64 {
        let (kind, id, offset): (u64, u32, u32) = match self {
            Self::Describe => (0, 0, 0),
            Self::File { id, offset } => (1, id, offset),
            Self::Changed { id } => (2, id, 0),
            Self::Report => (3, 0, 0),
        };
        COMMANDS | kind << (32 + ID_BITS) | u64::from(id % (1 << ID_BITS)) << 32 | u64::from(offset)
    }

    /// None for any other offset.
    pub fn at(offset: u64) -> Option<Self> {
        let id: u32 = (offset >> 32) as u32 % (1 << ID_BITS);
        let file = Self::File { id, offset: offset as u32 };
        let all: [Self; 4] = [Self::Describe, file, Self::Changed { id }, Self::Report];
        all.into_iter().find(|command| command.offset() == offset)
    }
}

/// Blocks of an image that lie together.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Extent(u64);

impl Extent {
    /// None if `blocks` is empty, or is more or further than an extent can say.
    pub fn new(blocks: Range<u64>) -> Option<Self> {
        let count: u64 = blocks.end.saturating_sub(blocks.start);
        let fits: bool =
            (1..1 << COUNT_BITS).contains(&count) && blocks.end < 1 << (64 - COUNT_BITS);
        fits.then_some(Self(blocks.start << COUNT_BITS | count))
    }

    /// The numbers of its blocks.
    pub fn blocks(self) -> Range<u64> {
        let first: u64 = self.0 >> COUNT_BITS;
        first..first + self.count() as u64
    }

    /// How many blocks it has.
    pub fn count(self) -> usize {
        (self.0 % (1 << COUNT_BITS)) as usize
    }

    /// The one extent that it makes with `next`, if that starts where it ends.
    pub fn joined(self, next: Self) -> Option<Self> {
        let both: Option<Self> = Self::new(self.blocks().start..next.blocks().end);
        both.filter(|_| self.blocks().end == next.blocks().start)
    }
}

fn read_extents(fields: &mut Reader<'_>, count: usize) -> Result<Vec<Extent>, WireError> {
    (0..count).map(|_| Ok(Extent(fields.u64()?))).collect()
}

/// The start of a set's file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Header {
    /// Tells the set from the others that its image has had.
    pub id: u32,
    /// The server's number for the image.
    pub image: u64,
    /// How many blocks the set has.
    pub blocks: usize,
    extents: usize,
    index_checksum: u32,
}

impl Header {
    /// None for all zeros.
    pub fn parse(bytes: &[u8]) -> Result<Option<Self>, WireError> {
        let mut fields = Reader::new(bytes);
        match fields.array::<8>()? {
            MAGIC => {}
            [0, 0, 0, 0, 0, 0, 0, 0] => return Ok(None),
            _ => return Err(WireError::Field("mark")),
        }
        let format: u8 = fields.u8()?;
        if format != FORMAT {
            return Err(WireError::Version(format));
        }
        let header = Self {
            id: fields.u32()?,
            image: fields.u64()?,
            blocks: fields.u32()? as usize,
            extents: fields.u32()? as usize,
            index_checksum: fields.u32()?,
        };
        let is_valid: bool = header.id < 1 << ID_BITS
            && (1..=MOST_BLOCKS).contains(&header.blocks)
            && header.extents <= MOST_EXTENTS;
        if is_valid { Ok(Some(header)) } else { Err(WireError::Field("size")) }
    }

    /// As it is stored and sent.
    pub fn emit(&self) -> [u8; HEADER_BYTES] {
        let mut bytes: [u8; HEADER_BYTES] = [0; HEADER_BYTES];
        let mut fields = Writer::new(&mut bytes);
        fields.bytes(&MAGIC).u8(FORMAT).u32(self.id).u64(self.image);
        fields.u32(self.blocks as u32).u32(self.extents as u32).u32(self.index_checksum);
        bytes
    }

    /// The length of the index, which follows the header.
    pub fn index_bytes(&self) -> usize {
        Index::bytes_for(self.extents, self.blocks)
    }

    /// The length of the answer to [`Command::Changed`].
    pub fn changed_bytes(&self) -> usize {
        padded(self.blocks.div_ceil(8))
    }
}

/// Which blocks a set has, and how long its chunks are.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Index {
    /// In the order in which the chunks hold their blocks.
    pub extents: Vec<Extent>,
    /// The bytes of each chunk's frame, without its padding.
    pub chunk_lengths: Vec<u32>,
}

impl Index {
    /// The stored length of the index of a set with so many extents and blocks.
    pub fn bytes_for(extents: usize, blocks: usize) -> usize {
        padded(8 * extents + 4 * blocks.div_ceil(CHUNK_BLOCKS))
    }

    /// Reads the [`Header::index_bytes`] bytes that follow `header`.
    pub fn parse(header: &Header, bytes: &[u8]) -> Result<Self, WireError> {
        if crc32c(bytes) != header.index_checksum {
            return Err(WireError::Checksum);
        }
        let mut fields = Reader::new(bytes);
        let extents: Vec<Extent> = read_extents(&mut fields, header.extents)?;
        let chunks: usize = header.blocks.div_ceil(CHUNK_BLOCKS);
        let chunk_lengths: Vec<u32> =
            (0..chunks).map(|_| fields.u32()).collect::<Result<_, _>>()?;
        let index = Self { extents, chunk_lengths };
        let longest: u32 = (CHUNK_BYTES + CHUNK_BYTES / 8) as u32;
        let is_valid: bool = index.block_count() == header.blocks
            && index.chunk_lengths.iter().all(|length| (1..=longest).contains(length));
        if is_valid { Ok(index) } else { Err(WireError::Field("index")) }
    }

    /// The start of the file of a set of `image`, up to its first chunk. Only the low bits of `id` count.
    pub fn emit(&self, id: u32, image: u64) -> Vec<u8> {
        let extents = self.extents.iter().flat_map(|extent| extent.0.to_be_bytes());
        let lengths = self.chunk_lengths.iter().flat_map(|length| length.to_be_bytes());
        let mut index: Vec<u8> = extents.chain(lengths).collect();
        index.resize(padded(index.len()), 0);
        let header = Header {
            id: id % (1 << ID_BITS),
            image,
            blocks: self.block_count(),
            extents: self.extents.len(),
            index_checksum: crc32c(&index),
        };
        [&header.emit()[..], &index].concat()
    }

    fn block_count(&self) -> usize {
        self.extents.iter().map(|extent| extent.count()).sum()
    }

    /// The number in the image of each block of the set.
    pub fn blocks(&self) -> impl Iterator<Item = u64> + '_ {
        self.extents.iter().flat_map(|extent| extent.blocks())
    }

    /// Where each chunk's frame is in the file.
    pub fn chunks(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        let mut next: usize =
            HEADER_BYTES + Self::bytes_for(self.extents.len(), self.block_count());
        self.chunk_lengths.iter().map(move |length| {
            let start: usize = next;
            next += padded(*length as usize);
            start..start + *length as usize
        })
    }
}

/// More of what one boot has read, in order.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// A random number that all reports of one boot share.
    pub boot: u64,
    /// How many extents its earlier reports had.
    pub earlier: usize,
    /// What it has read since.
    pub extents: Vec<Extent>,
}

impl Report {
    /// Writes a report of at most [`REPORT_EXTENTS`] extents to `bytes`, and returns its length.
    pub fn emit(
        boot: u64,
        earlier: usize,
        extents: &[Extent],
        bytes: &mut [u8; REPORT_BYTES],
    ) -> usize {
        let mut fields = Writer::new(bytes);
        fields.u64(boot).u32(earlier as u32).u32(extents.len() as u32);
        for extent in extents {
            fields.u64(extent.0);
        }
        let length: usize = padded(fields.written().len());
        fields.pad_to(length);
        length
    }

    /// Reads what [`Self::emit`] wrote.
    pub fn parse(bytes: &[u8]) -> Result<Self, WireError> {
        let mut fields = Reader::new(bytes);
        let boot: u64 = fields.u64()?;
        let earlier: usize = fields.u32()? as usize;
        let count: usize = fields.u32()? as usize;
        if count > REPORT_EXTENTS || earlier.saturating_add(count) > MOST_EXTENTS {
            return Err(WireError::Field("count"));
        }
        Ok(Self { boot, earlier, extents: read_extents(&mut fields, count)? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn index() -> Index {
        let extents: Vec<Extent> = [9..209, 0..1].map(|blocks| Extent::new(blocks).unwrap()).into();
        Index { extents, chunk_lengths: vec![513, 40] }
    }

    #[test]
    fn a_file_has_its_documented_layout_and_a_damaged_index_is_refused() {
        let mut bytes: Vec<u8> = index().emit(5, 7);
        let fields: &[u8] = b"nd boot\0\x01\0\0\0\x05\0\0\0\0\0\0\0\x07\0\0\0\xc9\0\0\0\x02";
        assert_eq!((&bytes[..fields.len()], bytes.len()), (fields, 1024));
        assert_eq!(bytes[512..520], [0, 0, 0, 0, 0, 0x90, 0, 200]);
        let header: Header = Header::parse(&bytes).unwrap().unwrap();
        assert_eq!(Index::parse(&header, &bytes[512..]), Ok(index()));
        assert_eq!(index().chunks().collect::<Vec<_>>(), [1024..1537, 2048..2088]);
        bytes[515] ^= 1;
        assert_eq!(Index::parse(&header, &bytes[512..]), Err(WireError::Checksum));
        bytes[8] = 2;
        assert_eq!(Header::parse(&bytes), Err(WireError::Version(2)));
        assert_eq!(Header::parse(&[0; HEADER_BYTES]), Ok(None));
    }

    #[test]
    fn commands_and_reports_read_back() {
        let file = Command::File { id: (1 << ID_BITS) - 1, offset: u32::MAX };
        for command in [Command::Describe, file, Command::Changed { id: 3 }, Command::Report] {
            assert_eq!(Command::at(command.offset()), Some(command));
        }
        assert_eq!([0, Request::COMMANDS, COMMANDS + 512, u64::MAX].map(Command::at), [None; 4]);

        let extents: Vec<Extent> = index().extents.repeat(REPORT_EXTENTS / 2);
        let mut bytes: [u8; REPORT_BYTES] = [0; REPORT_BYTES];
        assert_eq!(Report::emit(8, 3, &extents, &mut bytes), REPORT_BYTES);
        assert_eq!(Report::parse(&bytes), Ok(Report { boot: 8, earlier: 3, extents }));
    }
}
