//! All that a leg knows of its pool, in the one form that it is stored and sent in.

use super::map::{Map, REGIONS, Regions, WORDS};
use crate::MAX_LEGS;
use crate::words::{Reader, Writer};
use nd_base::{Request, SECTOR};
use std::net::SocketAddr;

const MAGIC: u64 = u64::from_be_bytes(*b"nd leg\0\0");
const FORMAT: u64 = 1;
const HEADER_SIZE: usize = 1024;
pub const RECORD_SIZE: usize = HEADER_SIZE + 2 * WORDS * 8;
/// The magic, the format and the checksum of the rest.
const PREAMBLE: usize = 24;
/// Bytes that are compared and copied as one, in a new pool.
pub const CHUNK: u32 = 32 << 10;
/// One command digests so many chunks.
pub const WINDOW_CHUNKS: usize = 128;

pub type Digest = [u8; 16];
pub const DIGESTS_SIZE: usize = WINDOW_CHUNKS * size_of::<Digest>();
pub const UNREADABLE: Digest = [0xff; 16];

pub fn digests(reply: &[u8]) -> &[Digest] {
    reply.as_chunks().0
}

/// Orders views. Each coordinator has a term of its own.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Epoch {
    pub term: u64,
    pub step: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Seat {
    pub address: SocketAddr,
    pub leg: u64,
    /// It has every write that was acknowledged.
    pub is_current: bool,
}

/// Who belongs to the pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct View {
    /// 0 for a leg that has not joined one.
    pub pool: u64,
    pub epoch: Epoch,
    /// The lineage of the last client to open it for writing.
    pub writer: u64,
    /// Bytes.
    pub size: u64,
    pub chunk: u32,
    pub seats: [Option<Seat>; MAX_LEGS],
}

impl View {
    pub fn seats(&self) -> impl Iterator<Item = Seat> + use<> {
        self.seats.into_iter().flatten()
    }

    pub fn current(&self) -> impl Iterator<Item = Seat> + use<> {
        self.seats().filter(|seat| seat.is_current)
    }

    pub fn is_current(&self, leg: u64) -> bool {
        self.current().any(|seat| seat.leg == leg)
    }

    pub fn has_same_current(&self, other: &Self) -> bool {
        self.current().count() == other.current().count()
            && self.current().all(|seat| other.is_current(seat.leg))
    }

    pub fn window_size(&self) -> u64 {
        u64::from(self.chunk) * WINDOW_CHUNKS as u64
    }

    /// Bytes: whole windows, and a power of two.
    pub fn region_size(&self) -> u64 {
        self.size.div_ceil(REGIONS).next_power_of_two().max(self.window_size())
    }

    pub(super) fn regions(&self, request: &Request) -> Regions {
        regions_of(request, self.region_size())
    }

    pub(super) fn all_regions(&self) -> Regions {
        0..=(self.size.saturating_sub(1) / self.region_size()) as usize
    }
}

pub(super) fn regions_of(request: &Request, region_size: u64) -> Regions {
    let region =
        |offset: u64| (offset >> region_size.trailing_zeros().min(63)).min(REGIONS - 1) as usize;
    region(request.offset)..=region(request.end().saturating_sub(1).max(request.offset))
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Header {
    /// Rises with each write to the leg's file.
    pub sequence: u64,
    /// Drawn when the leg was made, and never 0.
    pub leg: u64,
    /// Of the bytes that it is kept in.
    pub fingerprint: u64,
    /// It took an earlier leg's place, so its bytes are not those of a new pool.
    pub is_replacement: bool,
    pub promised: u64,
    /// A coordinator has not closed the pool, and so may have gone on without this leg.
    pub is_attached: bool,
    pub view: View,
    /// Bytes that remain to be compared, while a leg heals.
    pub left: u64,
    /// This and the next are as its server's table has them now. Bytes, or 0 while its disk is offline.
    pub capacity: u64,
    pub listed: [Option<SocketAddr>; MAX_LEGS],
}

impl Header {
    pub fn is_blank(&self) -> bool {
        self.view.pool == 0
    }

    pub fn lists(&self, address: SocketAddr) -> bool {
        self.listed.contains(&Some(address))
    }

    /// Whether it could hold `view`'s pool.
    pub fn suits(&self, view: &View) -> bool {
        self.capacity >= view.size.max(1) && (self.is_blank() || self.view.pool == view.pool)
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Record {
    pub header: Header,
    /// The regions that a leg which is not current may lack.
    pub(super) missed: Map,
    /// The regions that were written lately, in which any two legs may differ.
    pub(super) recent: Map,
}

impl Record {
    /// `bytes` has [`RECORD_SIZE`].
    pub fn emit(&self, bytes: &mut [u8]) {
        let (Header { view, .. }, header) = (self.header, self.header);
        let (front, maps) = bytes.split_at_mut(HEADER_SIZE);
        let mut fields = Writer::new(&mut front[PREAMBLE..]);
        fields
            .word(header.sequence)
            .word(header.leg)
            .word(header.fingerprint)
            .word(header.is_replacement);
        fields
            .word(header.promised)
            .word(header.is_attached)
            .word(header.left)
            .word(header.capacity);
        fields
            .word(view.pool)
            .word(view.epoch.term)
            .word(view.epoch.step)
            .word(view.writer)
            .word(view.size)
            .word(view.chunk);
        for seat in view.seats {
            fields
                .address(seat.map(|seat| seat.address))
                .word(seat.map_or(0, |seat| seat.leg))
                .word(seat.is_some_and(|seat| seat.is_current));
        }
        header.listed.iter().for_each(|address| _ = fields.address(*address));
        let words = self.missed.0.iter().chain(&self.recent.0);
        maps.as_chunks_mut()
            .0
            .iter_mut()
            .zip(words)
            .for_each(|(to, word)| *to = word.to_be_bytes());
        let sum = nd_sys::crc32c(&bytes[PREAMBLE..]);
        Writer::new(&mut bytes[..PREAMBLE]).word(MAGIC).word(FORMAT).word(sum);
    }

    pub fn is_of_later_release(bytes: &[u8]) -> bool {
        let mut fields = Reader::new(bytes);
        fields.word() == MAGIC && fields.word() > FORMAT
    }

    /// Takes the contents of `bytes`. False, with no change, if they are no whole record.
    pub fn read(&mut self, bytes: &[u8]) -> bool {
        let mut fields = Reader::new(bytes);
        if bytes.len() != RECORD_SIZE
            || [MAGIC, FORMAT, nd_sys::crc32c(&bytes[PREAMBLE..]).into()]
                .iter()
                .any(|word| *word != fields.word())
        {
            return false;
        }
        let header = Header {
            sequence: fields.word(),
            leg: fields.word(),
            fingerprint: fields.word(),
            is_replacement: fields.flag(),
            promised: fields.word(),
            is_attached: fields.flag(),
            left: fields.word(),
            capacity: fields.word(),
            view: View {
                pool: fields.word(),
                epoch: Epoch { term: fields.word(), step: fields.word() },
                writer: fields.word(),
                size: fields.word(),
                chunk: fields.word() as u32,
                seats: std::array::from_fn(|_| {
                    let (address, leg, is_current) =
                        (fields.address(), fields.word(), fields.flag());
                    Some(Seat { address: address?, leg, is_current })
                }),
            },
            listed: std::array::from_fn(|_| fields.address()),
        };
        let View { chunk, size, epoch, .. } = header.view;
        let is_sound = chunk.is_power_of_two()
            && (SECTOR as u32..=CHUNK).contains(&chunk)
            && size.is_multiple_of(SECTOR)
            && [size, header.capacity, header.sequence, header.promised, epoch.term, epoch.step]
                .iter()
                .all(|number| *number < Request::COMMANDS);
        if is_sound {
            self.header = header;
            let words = self.missed.0.iter_mut().chain(&mut self.recent.0);
            words
                .zip(bytes[HEADER_SIZE..].as_chunks().0)
                .for_each(|(word, from)| *word = u64::from_be_bytes(*from));
        }
        is_sound
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_record_reads_back_unless_it_is_damaged() {
        let address = "[2001:db8::1]:7077".parse().unwrap();
        let seats = [None, Some(Seat { address, leg: 9, is_current: true }), None, None];
        let view = View {
            pool: 1,
            epoch: Epoch { term: 2, step: 3 },
            writer: 4,
            size: 1 << 50,
            chunk: CHUNK,
            seats,
        };
        let listed = ["192.0.2.1:5".parse().ok(), None, None, None];
        let header = Header {
            sequence: 5,
            leg: 6,
            fingerprint: 7,
            is_replacement: true,
            promised: 8,
            is_attached: true,
            view,
            left: 10,
            capacity: 11,
            listed,
        };
        let (mut record, mut copy, mut bytes) =
            (Record { header, ..Record::default() }, Record::default(), [0; RECORD_SIZE]);
        record.missed.mark(view.all_regions());
        record.recent.mark(70..=70);
        record.emit(&mut bytes);
        assert!(copy.read(&bytes) && copy == record);
        assert_eq!(bytes[..16], *b"nd leg\0\0\0\0\0\0\0\0\0\x01");
        for at in [0, 15, 23, 24, RECORD_SIZE - 1] {
            let mut damaged = bytes;
            damaged[at] ^= 2;
            assert!(!copy.read(&damaged) && Record::is_of_later_release(&damaged) == (at == 15));
        }
    }
}
